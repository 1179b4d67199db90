"""Condition a fitted GP on runs, and make its variance cheap where that costs no accuracy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pmcalib.gp.process import Process, invert_factor

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A GP given some runs.

    Attributes
    ----------
    points : (runs, inputs)
    alpha : (runs,)
        ``K^-1 y``.
    inverse : (rank, rank)
        The inverse Cholesky factor of the first `rank` runs. The mean uses every run; a variance
        from fewer can only be too large.
    noise : (runs,) or float
        The variance of each run's noise, as a share of the process variance. Unlike the nugget, it
        is no part of what is predicted.
    """

    process: Process
    points: np.ndarray
    alpha: np.ndarray
    inverse: np.ndarray
    noise: np.ndarray | float = 0.0

    def predict(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance at each query."""
        mean = np.empty(len(queries))
        variance = np.empty(len(queries))
        for start in range(0, len(queries), _CHUNK):
            rows = slice(start, start + _CHUNK)
            cross = self.process.correlation(queries[rows], self.points)
            mean[rows] = cross @ self.alpha
            whitened = self.whiten(cross)
            variance[rows] = 1 + self.process.nugget - np.einsum("ij,ij->i", whitened, whitened)
        return mean, np.maximum(self.process.variance * variance, 0)

    def cut(self, rank: int) -> "Conditioned":
        """With the variance from the first `rank` runs at most."""
        return replace(self, inverse=self.inverse[:rank, :rank].copy())

    def whiten(self, cross: np.ndarray) -> np.ndarray:
        """``cross @ inverse'``, for correlations `(queries, runs)`."""
        if not len(self.inverse):
            return cross[:, :0]
        return linalg.blas.dtrmm(1.0, self.inverse.T, cross[:, : len(self.inverse)].T, trans_a=1).T


def condition(
    process: Process, points: np.ndarray, y: np.ndarray, noise: np.ndarray | float = 0.0
) -> Conditioned:
    """The GP given all these runs."""
    factor = process.factor(points, noise)
    alpha = linalg.cho_solve((factor.T, False), y, check_finite=False)
    return Conditioned(process, points, alpha, invert_factor(factor), noise)


def noise_at(noise: np.ndarray | float, rows: np.ndarray | slice) -> np.ndarray | float:
    """`Conditioned.noise` of some of the runs."""
    return noise[rows] if isinstance(noise, np.ndarray) else noise


def excess_variance(
    cheap: Conditioned, full: Conditioned, targets: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """The cheap variance's excess at each target, relative to the full one plus `floor`."""
    exact = full.predict(targets)[1]
    return (cheap.predict(targets)[1] - exact) / (exact + floor + 1e-300)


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
        self._of_runs = np.empty((most, len(gp.points)))
        self._of_targets = np.empty((most, len(cross)))

    def add(self, worth: np.ndarray) -> np.ndarray:
        """Add the run with the most `worth` per variance. Return each target's fall in variance."""
        process = self._gp.process
        points = self._gp.points
        rank = len(self.order)
        of_runs = self._of_runs
        of_targets = self._of_targets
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


def shorten(
    full: Conditioned, targets: np.ndarray, floor: np.ndarray, tolerance: float
) -> Conditioned:
    """Take the variance from as few runs as keep the mean `excess_variance` within `tolerance`.

    Runs are picked greedily, by how much of that excess each removes.
    """
    process = full.process
    points = full.points
    n = len(points)
    exact = full.predict(targets)[1]
    scale = np.sqrt(process.variance / (exact + floor + 1e-300) / len(targets))
    excess = float(np.sum(scale**2 * (1 + process.nugget - exact / process.variance)))
    runs = GreedyRuns(full, process.correlation(targets, points) * scale[:, None], n)
    while excess > tolerance:
        if len(runs.order) > 0.8 * n:
            return full
        excess -= runs.add(np.einsum("ij,ij->j", runs.between, runs.between)).sum()
    rows = np.concatenate([runs.order, np.setdiff1d(np.arange(n), runs.order)]).astype(int)
    chosen = rows[: len(runs.order)]
    inverse = process.inverse_factor(points[chosen], noise_at(full.noise, chosen))
    return Conditioned(process, points[rows], full.alpha[rows], inverse, noise_at(full.noise, rows))


def in_single_precision(exact: Conditioned, targets: np.ndarray) -> Conditioned:
    """Halve the memory traffic, if that changes no target's variance by 1 part in 1000."""
    rounded = replace(exact, inverse=exact.inverse.astype(np.float32))
    error = rounded.predict(targets)[1] - (variance := exact.predict(targets)[1])
    # The second test keeps the variance positive at a run, where it is least.
    floor = exact.process.variance * exact.process.nugget
    return rounded if np.all(np.abs(error) < np.minimum(1e-3 * variance, 0.05 * floor)) else exact
