"""The L-BFGS-B descent behind every search for a mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

#: From a point to a log density, and its gradient there.
type LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

# SciPy's default is 20. Near a singular covariance, rounding makes the later trials futile.
_MOST_LINE_TRIALS = 8


class Summit(NamedTuple):
    """The best point of a `climb`. Its log density is -inf if the climb could not start."""

    log_density: float
    point: np.ndarray
    n_evaluations: int


def until_flat(steps: int, gain: float, *earlier: float) -> Callable[[float], bool]:
    """A `stop` for `descend`: whether the last `steps` steps together gained less than `gain`."""
    costs = list(earlier)

    def stop(cost: float) -> bool:
        costs.append(cost)
        return len(costs) > steps and costs[-steps - 1] - cost < gain

    return stop


def descend(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    *,
    limits: np.ndarray | None = None,
    scale: float = 1.0,
    stop: Callable[[float], bool] | None = None,
    gtol: float,
    **options: float,
) -> optimize.OptimizeResult:
    """Minimise `cost`, which returns a value and its gradient, within `limits`, `(size, 2)`.

    The first step is the gradient itself, which grows with the data, so the search divides the cost
    by `scale`. `stop`, `gtol` and the result's `fun` are undivided. `options` are SciPy's.
    """

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = cost(z)
        return value / scale, gradient / scale

    def after_step(intermediate_result: optimize.OptimizeResult) -> None:
        if stop and stop(intermediate_result.fun * scale):
            raise StopIteration

    result = optimize.minimize(
        scaled,
        start if limits is None else np.clip(start, *limits.T),
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        callback=after_step,
        options={"maxcor": 30, "gtol": gtol / scale, **options},
    )
    result.fun *= scale
    return result


def climb(
    log_density: LogDensity,
    start: np.ndarray,
    free: np.ndarray,
    limits: np.ndarray,
    *,
    scale: float,
    tolerance: float,
    patience: int = 3,
    most: int = 150,
) -> Summit:
    """Climb to a mode of a GP's hyperparameters.

    Parameters
    ----------
    log_density : callable
        It is -inf where the covariance is not positive definite.
    start : (size,)
    free : (size,) bool
        Which entries may move.
    limits : (size, 2)
    scale : float
        The number of values that are fitted. See `descend`.
    tolerance, patience, most
        The climb ends when no slope exceeds `tolerance`, when `patience` steps in a row gain less
        than that on average, or after about `most` evaluations.
    """
    if not free.any():
        return Summit(log_density(start)[0], start, 1)
    best = Summit(-np.inf, start, 0)

    def cost(moved: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = start.copy()
        point[free] = moved
        value, gradient = log_density(point)
        if not np.isfinite(value):
            # A wall that line searches back away from. They cannot interpolate an infinite one.
            ground = best.log_density if np.isfinite(best.log_density) else 0.0
            return scale - ground, np.zeros(len(moved))
        if value > best.log_density:
            best = Summit(value, point, 0)
        return -value, -gradient[free]

    result = descend(
        cost,
        start[free],
        limits=limits[free],
        scale=scale,
        stop=until_flat(patience, patience * tolerance),
        gtol=tolerance,
        ftol=0.0,
        maxfun=most,
        maxls=_MOST_LINE_TRIALS,
    )
    return best._replace(n_evaluations=result.nfev)
