"""Fit one zero-mean Gaussian process by its marginal likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, optimize

from pmcalib.compiled.blas import backward_solve, cholesky, dot, forward_solve, invert_lower
from pmcalib.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled
from pmcalib.gp.kernels import DEFAULT_POWER, add_slopes, correlation_row
from pmcalib.gp.process import MIN_NUGGET, Process

# The first runs, which should be spread out, give each kernel a cheap start.
_N_PILOT = 200
_LOG_RATES = np.log(1e-4), np.log(300.0)
_LOG_NUGGET = np.log(MIN_NUGGET), np.log(1e3)

#: From log rates to a log prior density and its gradient.
type RatePrior = Callable[[np.ndarray], tuple[float, np.ndarray]]


@compiled(INT, FLOAT, VECTOR, FLOAT, MATRIX, MATRIX, VECTOR)
def _profile(
    code: int,
    power: float,
    rates: np.ndarray,
    nugget: float,
    points: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log likelihood with the variance profiled out, and its gradient by the logs of the rates
    and the nugget. Also ``K^-1 y`` and the diagonal of ``K^-1``."""
    n, inputs = points.shape
    matrix, packed, work = np.empty((n, n)), np.empty(n * (n + 1) // 2), np.empty(n)
    solved, diagonal = np.empty(n), np.empty(n)
    gradient, unused = np.zeros(inputs + 1), np.zeros(inputs)
    for i in range(n):
        row, own = packed[i * (i + 1) // 2 :], matrix[i]
        correlation_row(code, power, rates, points[i], columns, i, row, work)
        for j in range(i):
            own[j] = row[j]
        own[i], solved[i] = 1 + nugget, y[i]
    log_det = cholesky(matrix)
    if np.isnan(log_det):
        return -np.inf, gradient, solved, diagonal
    forward_solve(matrix, solved)
    variance = dot(solved, solved, n) / n + 1e-300
    backward_solve(matrix, solved)
    invert_lower(matrix)
    for i in range(n):
        row, own, scaled = packed[i * (i + 1) // 2 :], matrix[i], solved[i] / variance
        for j in range(i):
            work[j] = (scaled * solved[j] - own[j]) * row[j]
        add_slopes(code, power, rates, points[i], columns, i, work, unused, gradient)
        gradient[inputs] += nugget * (scaled * solved[i] - own[i]) / 2
        diagonal[i] = own[i]
    return -(n * np.log(variance) + log_det) / 2, gradient, solved, diagonal


def weak_prior(log_rates: np.ndarray) -> tuple[float, np.ndarray]:
    """Lengthscales of about the input's range, give or take a factor of 50."""
    z = (log_rates + 0.5) / 2
    return -float(z @ z) / 2, -z / 2


def score(process: Process, points: np.ndarray, y: np.ndarray) -> tuple[float, Process]:
    """The profile log likelihood, and the process with its variance and error set.

    The variance is the larger of the maximum-likelihood and the leave-one-out estimates: when the
    kernel does not suit the function, the first is often too small.
    """
    value, _, solved, diagonal = _evaluate(process, points, y)
    if not np.isfinite(value):
        return value, process
    variance = max(float(y @ solved) / len(y), float(np.mean(solved**2 / diagonal)))
    return value, replace(
        process, variance=variance, error=float(np.mean((solved / diagonal) ** 2))
    )


def _evaluate(process: Process, points: np.ndarray, y: np.ndarray) -> tuple:
    arrays = map(np.ascontiguousarray, (points, points.T, y))
    return _profile(process.code, process.power, process.rates, process.nugget, *arrays)


class LogSpace:
    """The logs of the rates and nugget that `free` marks. The rest stay as in `start`."""

    def __init__(self, start: Process, free: np.ndarray) -> None:
        self._start, self._free = start, free
        self._origin = np.log(np.append(start.rates, max(start.nugget, 1e-300)))
        self.limits = np.array([_LOG_RATES] * len(start.rates) + [_LOG_NUGGET])[free]
        self.first = np.clip(self._origin[free], *self.limits.T)

    def unpack(self, z: np.ndarray) -> tuple[np.ndarray, Process]:
        """The logs of all the rates, and the process."""
        logs = self._origin.copy()
        logs[self._free] = z
        nugget = float(np.exp(logs[-1])) if self._free[-1] else self._start.nugget
        return logs[:-1], replace(self._start, rates=np.exp(logs[:-1]), nugget=nugget)


def akaike_factor(runs: int, fitted: int) -> float:
    """Akaike's final prediction error, over the variance on the runs that `fitted` numbers fit."""
    count = min(fitted, runs / 2)
    return (runs + count) / (runs - count)


def singular_error(nugget: float | None) -> ValueError:
    """For a `nugget` that is too small."""
    return ValueError(
        f"With `nugget={nugget!r}` the runs' covariance is not positive definite. "
        "Give a larger nugget, or leave it out to have it estimated."
    )


def optimise(
    start: Process,
    points: np.ndarray,
    y: np.ndarray,
    *,
    prior: RatePrior = weak_prior,
    fit_rates: bool = True,
    fit_nugget: bool = True,
    tolerance: float = 0.01,
) -> tuple[float, Process]:
    """Climb from `start` to a mode of the rates and nugget. Return its log density and itself.

    It stops when three steps in a row gain less than `tolerance` each.
    """
    free = np.append(np.full(len(start.rates), fit_rates), fit_nugget)
    space = LogSpace(start, free)
    # L-BFGS-B's first step is the gradient itself, which grows with the number of runs.
    scale = float(len(y))

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        log_rates, process = space.unpack(z)
        value, gradient, *_ = _evaluate(process, points, y)
        if not np.isfinite(value):
            return 1e6, np.zeros(len(z))
        log_prior, slope = prior(log_rates)
        gradient[:-1] += slope
        return -(value + log_prior) / scale, -gradient[free] / scale

    history: list[float] = []

    def stop_when_flat(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun * scale)
        if len(history) > 3 and history[-4] - history[-1] < 3 * tolerance:
            raise StopIteration

    if not free.any():
        return -objective(space.first)[0] * scale, start
    result = optimize.minimize(
        objective,
        space.first,
        jac=True,
        method="L-BFGS-B",
        bounds=space.limits,
        callback=stop_when_flat,
        options={"maxfun": 150, "maxcor": 30, "maxls": 8, "gtol": tolerance / scale},
    )
    return -result.fun * scale, space.unpack(result.x)[1]


def fit_process(
    points: np.ndarray,
    y: np.ndarray,
    codes: Sequence[int],
    *,
    power: float = DEFAULT_POWER,
    rates: np.ndarray | None = None,
    nugget: float | None = None,
    prior: RatePrior = weak_prior,
    widen: bool = True,
) -> Process:
    """Fit a GP with the best of the kernels in `codes`. Given `rates` or `nugget` stay fixed.

    Each kernel is fitted to the first runs. All runs then choose between the kernels and refine the
    winner. With `widen`, the variance allows for the error of the fitted hyperparameters.
    """
    inputs, varies = points.shape[1], np.ptp(points, axis=0) > 0
    if rates is None and varies.any() and not varies.all():
        # A constant input says nothing of its own lengthscale, and must not sway the others.
        process = fit_process(
            points[:, varies], y, codes, power=power, nugget=nugget, prior=prior, widen=widen
        )
        rates = np.ones(inputs)
        rates[varies] = process.rates
        return replace(process, rates=rates)
    fixed: dict[str, Any] = {
        "prior": prior,
        "fit_rates": rates is None,
        "fit_nugget": nugget is None,
    }
    n_pilot = max(_N_PILOT, 15 * inputs)
    first = slice(n_pilot if len(y) > 1.5 * n_pilot else len(y))

    def begin(code: int, rate: float, guess: float) -> tuple[float, Process]:
        own = np.full(inputs, rate / np.sqrt(inputs)) if rates is None else rates
        start = Process(code, power, own, guess if nugget is None else nugget)
        return optimise(start, points[first], y[first], **fixed)

    candidates = [begin(code, 2.0, 1e-3) for code in codes]
    leader = score(max(candidates, key=lambda pair: pair[0])[1], points[first], y[first])[1]
    # A fit that explains little may have taken fine detail for noise, or noise for fine detail.
    if rates is None and leader.nugget > 1e-2:
        candidates += [begin(code, 10.0, 1e-5) for code in codes]
    elif nugget is None and leader.error > 0.1 * np.mean(y[first] ** 2):
        candidates += [begin(code, 2.0, 0.5) for code in codes]
    if len(y) > first.stop and len(candidates) > 1:
        candidates = [(score(process, points, y)[0], process) for _, process in candidates]
    best = max(candidates, key=lambda pair: pair[0])[1]
    if len(y) > first.stop:
        best = _refine(best, points, y, fixed)
    value, best = score(best, points, y)
    if not np.isfinite(value):
        raise singular_error(nugget)
    if widen and rates is None:
        best = replace(best, variance=best.variance * _optimism(best, points, y, fixed))
    return best


def _refine(start: Process, points: np.ndarray, y: np.ndarray, fixed: dict[str, Any]) -> Process:
    """Climb on all the runs. A poorly predicted response also gets a start that calls it noise.

    The likelihood is flat in the log of a small nugget, so a climb cannot find that for itself.
    """
    starts = [start]
    if fixed["fit_rates"] and fixed["fit_nugget"] and start.nugget < 0.1:
        share = score(start, points, y)[1].error / (np.mean(y**2) + 1e-300)
        if share > 0.25:
            starts.append(replace(start, rates=np.minimum(start.rates, 1.0), nugget=share))
    climbs = [optimise(own, points, y, tolerance=len(y) / 4000, **fixed) for own in starts]
    return max(climbs, key=lambda pair: pair[0])[1]


def _optimism(process: Process, points: np.ndarray, y: np.ndarray, fixed: dict[str, Any]) -> float:
    """How much too small a variance is that comes from the runs which also set the lengthscales.

    It is Akaike's final prediction error or, if greater, what refits without each fifth of a small
    design show. Without it, 95% intervals from 40 runs cover about 85%.
    """
    n, least = len(y), akaike_factor(len(y), points.shape[1] + 2)
    if not 10 <= n <= 200:
        return least
    squares = []
    for fold in range(5):
        out = np.arange(n) % 5 == fold
        rest = points[~out], y[~out]
        own = score(optimise(process, *rest, tolerance=0.03, **fixed)[1], *rest)[1]
        right = np.column_stack([y[~out], own.correlation(points[~out], points[out])])
        solved = linalg.solve_triangular(own.factor(points[~out]), right, lower=True)
        spread = np.maximum(1 + own.nugget - np.sum(solved[:, 1:] ** 2, axis=0), MIN_NUGGET)
        squares.append(
            (y[out] - solved[:, 0] @ solved[:, 1:]) ** 2 / (own.variance * spread + 1e-300)
        )
    return max(least, float(np.mean(np.concatenate(squares))))
