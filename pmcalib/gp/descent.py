"""The L-BFGS-B descent behind every search for a mode."""

from collections.abc import Callable

import numpy as np
from scipy import optimize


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
