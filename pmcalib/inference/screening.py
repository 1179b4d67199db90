"""Propose starts in basins that a first round of climbs has missed.

A climb that begins with poor hyperparameters often leaves a narrow basin of theta, however good,
before they have settled. With settled ones, a plain scan of theta shows where such basins lie.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.stats import qmc

from pmcalib.inference.locate import locate, prior_spread
from pmcalib.inference.objective import Objective

# For each start that is wanted: the values of theta that are scanned, and the best that are tried.
_SCANNED = 64
_TRIED = 4


@runtime_checkable
class HasLandmarks(Protocol):
    """The Op of an observed variable that knows where its modes may lie."""

    def landmarks(self) -> tuple[str, np.ndarray]:
        """The name of theta in the model, and some values of it."""


def fresh_starts(
    objective: Objective, optima: Sequence[tuple[float, np.ndarray]], draws: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Up to `count` starts, best first. The caller may add to `optima` between them.

    `optima` holds the costs and places found so far, and `draws` come from the prior.
    """
    is_theta = _theta_entries(objective)
    if not count or not is_theta.any():
        return
    shares = qmc.Halton(int(is_theta.sum()), rng=0).random(_SCANNED * count)
    points = np.tile(min(optima, key=lambda pair: pair[0])[1], (len(shares), 1))
    for column, share in zip(np.flatnonzero(is_theta), shares.T, strict=True):
        points[:, column] = np.quantile(draws[:, column], share)
    costs = np.array(objective.map(objective.value, points))
    width = np.ptp(points[:, is_theta], axis=0) + 1e-300
    for i in np.argsort(costs)[: _TRIED * count]:
        if not count or not np.isfinite(costs[i]):
            return
        if _is_new(objective, optima, points[i], costs[i], is_theta, width):
            count -= 1
            yield points[i]


def landmark_starts(
    objective: Objective, optima: Sequence[tuple[float, np.ndarray]], draws: np.ndarray
) -> Iterator[np.ndarray]:
    """Like `fresh_starts`, at the values of theta that the model's observed variables point to."""
    model = objective.model
    is_theta = _theta_entries(objective)
    points = np.where(is_theta, draws, min(optima, key=lambda pair: pair[0])[1])
    for op in (rv.owner.op for rv in model.observed_RVs if is_theta.any()):
        name, thetas = op.landmarks() if isinstance(op, HasLandmarks) else ("", ())
        if not len(thetas) or name not in model.named_vars:
            continue
        read = np.vectorize(_first(objective.evaluator([model[name]])), signature="(n)->(p)")
        for start in locate(read, is_theta, np.asarray(thetas), points):
            cost = objective.value(start)
            width = prior_spread(points[:, is_theta])
            if np.isfinite(cost) and _is_new(objective, optima, start, cost, is_theta, width):
                yield start


def _first(run: Callable[[np.ndarray], list[np.ndarray]]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda point: run(point)[0]


def _theta_entries(objective: Objective) -> np.ndarray:
    is_theta = np.zeros(len(objective.centre), dtype=bool)
    for name, at in objective.slices.items():
        is_theta[at] = name.rpartition("::")[2].startswith("theta")
    return is_theta


def _is_new(
    objective: Objective,
    optima: Sequence[tuple[float, np.ndarray]],
    point: np.ndarray,
    cost: float,
    is_theta: np.ndarray,
    width: np.ndarray,
) -> bool:
    """A point from which the way to the nearest known optimum is all downhill lies in its basin."""
    gaps = [np.linalg.norm((place - point)[is_theta] / width) for _, place in optima]
    known, place = optima[int(np.argmin(gaps))]
    between = (objective.value(point + s * (place - point)) for s in (0.5, 0.25, 0.75))
    return cost < known or any(value > cost for value in between)
