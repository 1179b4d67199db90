"""The chance that a run works, from those that did and did not."""

import numpy as np
from scipy.special import ndtr

from pmcalib.data.domain import Domain
from pmcalib.gp.conditioning import condition
from pmcalib.gp.fit import fit_process
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.kernels import MATERN32
from pmcalib.gp.subsets import spread_out

_MOST_OF_EACH = 150
# A smooth GP is sure that an edge lies midway between two runs, when it may lie anywhere there.
_BLUR = 0.4


class Success:
    """A GP on 1 for each run that worked and -1 for each that failed.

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
            worked, failed = map(self._bent, (worked, failed))
        rng = np.random.default_rng(0)
        kept = [own[spread_out(own, _MOST_OF_EACH, rng)] for own in (worked, failed)]
        #: The share of the runs that worked.
        self.usual = len(worked) / (len(worked) + len(failed))
        points = np.vstack(kept)
        labels = np.repeat([1.0, -1.0], [*map(len, kept)])
        order = spread_out(points, len(points), rng)
        self._mean = labels.mean()
        centred = labels[order] - self._mean
        hyperprior = Hyperprior([MATERN32], least_nugget=1e-3)
        process = fit_process(points[order], centred, hyperprior, widen=False)
        points = np.vstack([kept[0], failed[:1000]])
        labels = np.ones(len(kept[0]))
        labels = np.append(labels, -np.ones(len(points) - len(labels)))
        self._gp = condition(process, points, labels - self._mean)

    def __call__(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        if self._gp is None:
            return np.ones(len(t))
        mean, variance = self._gp.predict(self._bent(self._domain.encode(x, t)))
        return ndtr((self._mean + mean) / np.sqrt(variance + _BLUR**2))

    def _bent(self, unit: np.ndarray) -> np.ndarray:
        if (warp := self._domain.warp) is None:
            return unit
        return np.hstack([unit[:, : -len(warp)], warp.bent(unit[:, -len(warp) :])])
