"""Propose starts in basins that a first round of climbs has missed.

A climb that begins with poor hyperparameters often leaves a narrow basin of theta, however good,
before they have settled. With settled ones, a plain scan of theta shows where such basins lie.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import qmc

from pmcalib.sampling.objective import Objective

# For each start that is wanted: the values of theta that are scanned, and the best that are tried.
_SCANNED, _TRIED = 64, 4


def fresh_starts(
    objective: Objective, optima: Sequence[tuple[float, np.ndarray]], draws: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Up to `count` starts, best first. The caller may add to `optima` between them.

    `optima` holds the costs and places found so far, and `draws` come from the prior.
    """
    is_theta = np.zeros(draws.shape[1], dtype=bool)
    for name, at in objective.slices.items():
        is_theta[at] = name.rpartition("::")[2].startswith("theta")
    if not count or not is_theta.any():
        return
    shares = qmc.Halton(int(is_theta.sum()), rng=0).random(_SCANNED * count)
    points = np.tile(min(optima, key=lambda pair: pair[0])[1], (len(shares), 1))
    for column, share in zip(np.flatnonzero(is_theta), shares.T, strict=True):
        points[:, column] = np.quantile(draws[:, column], share)
    costs = np.array([objective.value(point) for point in points])
    width = np.ptp(points[:, is_theta], axis=0) + 1e-300
    for i in np.argsort(costs)[: _TRIED * count]:
        if not count or not np.isfinite(costs[i]):
            return
        gaps = [np.linalg.norm((place - points[i])[is_theta] / width) for _, place in optima]
        cost, place = optima[int(np.argmin(gaps))]
        # A point from which the way to a known optimum is all downhill lies in that basin.
        between = (objective.value(points[i] + s * (place - points[i])) for s in (0.5, 0.25, 0.75))
        if costs[i] < cost or any(value > costs[i] for value in between):
            count -= 1
            yield points[i]
