"""A GP's variance from a few of its runs, chosen for the places where it will be asked.

The mean costs one pass over the runs, but the variance one over their Cholesky factor. Fewer runs
can only make the variance too large, and near a posterior a few well-chosen ones explain almost all
that the whole design does.
"""

import numpy as np
from scipy import linalg

from pmcalib.gp.conditioning import Conditioned, noise_at

# A variance that needs more than this share of the runs saves too little. Chosen by hand.
_MOST_SHARE = 0.8


class GreedyRuns:
    """A pivoted Cholesky factorisation: choose up to `most` runs, by what they explain of targets.

    `cross` is the targets' correlations with the runs, `(targets, runs)`.

    Attributes
    ----------
    order : list of int
        The runs chosen so far.
    between : (targets / stride, runs)
        Given those, the covariances of every `stride`-th target with the runs.
    """

    def __init__(self, gp: Conditioned, cross: np.ndarray, most: int, stride: int = 1) -> None:
        self._gp = gp
        self._cross = cross
        self._stride = stride
        self.order: list[int] = []
        self.between = np.array(cross[::stride], order="F")
        self._unexplained = np.full(len(gp.points), 1 + gp.process.nugget) + gp.noise
        # The factor's columns so far, as rows: at the runs, and at the targets.
        self._of_runs = np.empty((most, len(gp.points)))
        self._of_targets = np.empty((most, len(cross)))

    def add(self, worth: np.ndarray) -> np.ndarray:
        """Add the run with the most `worth` per variance. Return each target's fall in variance."""
        process = self._gp.process
        points = self._gp.points
        rank = len(self.order)
        of_runs = self._of_runs
        of_targets = self._of_targets
        # In exact arithmetic no run has less variance left than the nugget.
        variance = np.maximum(self._unexplained, process.nugget / 2 + 1e-14)
        gain = worth / variance
        gain[self.order] = -1
        best = int(gain.argmax())
        root = np.sqrt(variance[best])
        known = of_runs[:rank, best]
        prior = process.correlation(points[[best]], points)[0]
        of_runs[rank] = (prior - known @ of_runs[:rank]) / root
        of_targets[rank] = (self._cross[:, best] - known @ of_targets[:rank]) / root
        self.between = linalg.blas.dger(
            -1.0, of_targets[rank, :: self._stride], of_runs[rank], a=self.between, overwrite_a=True
        )
        self._unexplained -= of_runs[rank] ** 2
        self.order.append(best)
        return of_targets[rank] ** 2


def excess_variance(
    cheap: Conditioned, full: Conditioned, targets: np.ndarray, floor: np.ndarray | float
) -> np.ndarray:
    """``(cheap variance - full variance) / (full variance + floor)`` at each target."""
    exact = full.predict(targets)[1]
    return (cheap.predict(targets)[1] - exact) / (exact + floor + 1e-300)


def shorten(
    full: Conditioned, targets: np.ndarray, floor: np.ndarray | float, tolerance: float
) -> Conditioned:
    """Take the variance from as few runs as keep the mean `excess_variance` within `tolerance`.

    Runs are picked greedily, by how much of that excess each removes.
    """
    process = full.process
    points = full.points
    n_runs = len(points)
    exact = full.predict(targets)[1]
    scale = np.sqrt(process.variance / (exact + floor + 1e-300) / len(targets))
    excess = float(np.sum(scale**2 * (1 + process.nugget - exact / process.variance)))
    runs = GreedyRuns(full, process.correlation(targets, points) * scale[:, None], n_runs)
    while excess > tolerance:
        if len(runs.order) > _MOST_SHARE * n_runs:
            return full
        excess -= runs.add(np.einsum("ij,ij->j", runs.between, runs.between)).sum()
    chosen = np.array(runs.order, dtype=int)
    rows = np.concatenate([chosen, np.setdiff1d(np.arange(n_runs), chosen)])
    inverse = process.inverse_factor(points[chosen], noise_at(full.noise, chosen))
    return Conditioned(process, points[rows], full.alpha[rows], inverse, noise_at(full.noise, rows))
