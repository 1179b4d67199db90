"""The chance that a run works, from those that did and did not."""

import numpy as np
from scipy.special import ndtr

from pmcalib.data.domain import Domain
from pmcalib.gp.conditioning import condition
from pmcalib.gp.fit import fit_process
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.kernels import MATERN32
from pmcalib.gp.subsets import spread_out

# The runs of each kind that the lengthscales are fitted to. Chosen by hand, for a quick fit.
_MOST_OF_EACH = 150
# A smooth GP is sure that an edge lies midway between two runs, when it may lie anywhere there.
# So this sd is added to its own. Chosen by hand: more keeps runs farther from the failures.
_BLUR = 0.4


class SuccessChance:
    """A GP on 1 for each run that worked and -1 for each that failed, and its chance of being > 0.

    Its lengthscales find the inputs that decide, and its nugget takes failures that have no
    pattern, such as those of a cluster's nodes, which then repel nothing.

    Parameters
    ----------
    worked : (runs, inputs)
        Through `Domain.encode`. The failed runs are those of `domain`.
    """

    def __init__(self, domain: Domain, worked: np.ndarray) -> None:
        self._domain = domain
        self._gp = None
        self.usual = 1.0
        if domain.failed is None:
            return
        failed = domain.encode(*domain.failed_inputs())
        if domain.warp is not None:  # a log scale matters here too, but a mixing would mislead
            worked = self._warped(worked)
            failed = self._warped(failed)
        rng = np.random.default_rng(0)
        kept = [runs[spread_out(runs, _MOST_OF_EACH, rng)] for runs in (worked, failed)]
        #: The share of the runs that worked.
        self.usual = len(worked) / (len(worked) + len(failed))
        points = np.vstack(kept)
        labels = np.repeat([1.0, -1.0], [len(runs) for runs in kept])
        order = spread_out(points, len(points), rng)
        self._mean = labels.mean()
        centred = labels[order] - self._mean
        hyperprior = Hyperprior([MATERN32], least_nugget=1e-3)
        process = fit_process(points[order], centred, hyperprior, widen=False)
        # Each failure must repel, so the GP is conditioned on more of them than it was fitted to.
        points = np.vstack([kept[0], failed[:1000]])
        labels = np.where(np.arange(len(points)) < len(kept[0]), 1.0, -1.0)
        self._gp = condition(process, points, labels - self._mean)

    def __call__(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        if self._gp is None:
            return np.ones(len(t))
        mean, variance = self._gp.predict(self._warped(self._domain.encode(x, t)))
        return ndtr((self._mean + mean) / np.sqrt(variance + _BLUR**2))

    def _warped(self, unit: np.ndarray) -> np.ndarray:
        warp = self._domain.warp
        if warp is None:
            return unit
        return np.hstack([unit[:, : -len(warp)], warp.bent(unit[:, -len(warp) :])])
