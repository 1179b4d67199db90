"""Fit one zero-mean Gaussian process by its marginal likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from pmcalib.backend.compiled.blas import backward_solve, cholesky, dot, forward_solve, invert_lower
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled
from pmcalib.gp.conditioning import condition
from pmcalib.gp.descent import descend, until_flat
from pmcalib.gp.kernels import DEFAULT_POWER, add_slopes, correlation_row
from pmcalib.gp.process import MIN_NUGGET, Process

# The first runs, which should be spread out, give each kernel a cheap start.
_N_PILOT = 200
LOG_RATES = np.log(1e-4), np.log(300.0)
_MOST_NUGGET = 1e3
# A fit by chance leaves more than this share of the variance in its leave-one-out errors.
_POOR = 0.6

#: From log rates to a log prior density and its gradient.
type RatePrior = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Search(TypedDict):
    """The options of `optimise` that every climb of one fit shares."""

    prior: RatePrior
    fit_rates: bool
    fit_nugget: bool
    least_nugget: float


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
    matrix = np.empty((n, n))
    packed = np.empty(n * (n + 1) // 2)
    work = np.empty(n)
    solved = np.empty(n)
    diagonal = np.empty(n)
    gradient = np.zeros(inputs + 1)
    unused = np.zeros(inputs)
    for i in range(n):
        row = packed[i * (i + 1) // 2 :]
        matrix_row = matrix[i]
        correlation_row(code, power, rates, points[i], columns, i, row, work)
        for j in range(i):
            matrix_row[j] = row[j]
        matrix_row[i] = 1 + nugget
        solved[i] = y[i]
    log_det = cholesky(matrix)
    if np.isnan(log_det):
        return -np.inf, gradient, solved, diagonal
    forward_solve(matrix, solved)
    variance = dot(solved, solved, n) / n + 1e-300
    backward_solve(matrix, solved)
    invert_lower(matrix)
    for i in range(n):
        row = packed[i * (i + 1) // 2 :]
        matrix_row = matrix[i]
        scaled = solved[i] / variance
        for j in range(i):
            work[j] = (scaled * solved[j] - matrix_row[j]) * row[j]
        add_slopes(code, power, rates, points[i], columns, i, work, unused, gradient)
        gradient[inputs] += nugget * (scaled * solved[i] - matrix_row[i]) / 2
        diagonal[i] = matrix_row[i]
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


def climb(
    log_density: Callable[[Process, np.ndarray], tuple[float, np.ndarray]],
    start: Process,
    free: np.ndarray,
    *,
    scale: float,
    wall: float,
    stop: Callable[[float], bool] | None = None,
    gtol: float,
    ftol: float = 1e7 * np.finfo(float).eps,
    least_nugget: float = MIN_NUGGET,
) -> tuple[float, Process]:
    """Climb to a mode of the rates and nugget that `free` marks. Return its log density and itself.

    `log_density(process, log rates)` also returns its gradient by the logs of the rates and nugget.
    Where it is not finite, line searches meet a cost of ``wall * scale``. See `descend`.
    """
    origin = np.log(np.append(start.rates, max(start.nugget, 1e-300)))
    limits = np.array([LOG_RATES] * len(start.rates) + [np.log([least_nugget, _MOST_NUGGET])])[free]

    def unpack(z: np.ndarray) -> tuple[Process, np.ndarray]:
        logs = origin.copy()
        logs[free] = z
        nugget = float(np.exp(logs[-1])) if free[-1] else start.nugget
        return replace(start, rates=np.exp(logs[:-1]), nugget=nugget), logs[:-1]

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(*unpack(z))
        return (-value, -gradient[free]) if np.isfinite(value) else (wall * scale, np.zeros(len(z)))

    if not free.any():
        return -cost(np.empty(0))[0], start
    options = {"gtol": gtol, "ftol": ftol, "maxfun": 150, "maxls": 8}
    result = descend(cost, origin[free], limits=limits, scale=scale, stop=stop, **options)
    return -result.fun, unpack(result.x)[0]


def fifths(runs: int, most: int) -> list[np.ndarray]:
    """Masks of the runs to leave out of each refit. There are none for over `most` runs."""
    return [np.arange(runs) % 5 == k for k in range(5) if 10 <= runs <= most]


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
    least_nugget: float = MIN_NUGGET,
    tolerance: float = 0.01,
) -> tuple[float, Process]:
    """`climb` the posterior until three steps in a row gain less than `tolerance` each."""

    def log_density(process: Process, log_rates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, *_ = _evaluate(process, points, y)
        log_prior, slope = prior(log_rates)
        gradient[:-1] += slope
        return value + log_prior, gradient

    free = np.append(np.full(len(start.rates), fit_rates), fit_nugget)
    stop = until_flat(3, 3 * tolerance)
    return climb(
        log_density,
        start,
        free,
        scale=len(y),
        wall=1e6,
        stop=stop,
        gtol=tolerance,
        least_nugget=least_nugget,
    )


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
    least_nugget: float = MIN_NUGGET,
) -> Process:
    """Fit a GP with the best of the kernels in `codes`. Given `rates` or `nugget` stay fixed.

    Each kernel is fitted to the first runs. All runs then choose between the kernels and refine the
    winner. With `widen`, the variance allows for the error of the fitted hyperparameters.
    """
    inputs = points.shape[1]
    varies = np.ptp(points, axis=0) > 0
    if rates is None and varies.any() and not varies.all():
        # A constant input says nothing of its own lengthscale, and must not sway the others.
        process = fit_process(
            points[:, varies],
            y,
            codes,
            power=power,
            nugget=nugget,
            prior=prior,
            widen=widen,
            least_nugget=least_nugget,
        )
        rates = np.ones(inputs)
        rates[varies] = process.rates
        return replace(process, rates=rates)
    search = _Search(
        prior=prior, fit_rates=rates is None, fit_nugget=nugget is None, least_nugget=least_nugget
    )
    n_pilot = max(_N_PILOT, 15 * inputs)
    first = slice(n_pilot if len(y) > 1.5 * n_pilot else len(y))

    def begin(code: int, rate: float, guess: float) -> tuple[float, Process]:
        first_rates = np.full(inputs, rate / np.sqrt(inputs)) if rates is None else rates
        start = Process(code, power, first_rates, guess if nugget is None else nugget)
        return optimise(start, points[first], y[first], **search)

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
        best = _refine(best, points, y, search)
    value, best = score(best, points, y)
    if not np.isfinite(value):
        raise singular_error(nugget)
    if widen and rates is None:
        best = replace(best, variance=best.variance * _optimism(best, points, y, search))
    return best


def unless_by_chance(process: Process, points: np.ndarray, y: np.ndarray) -> Process:
    """The process, or plain noise if it fits `y` no better than it could fit noise.

    The best of many lengthscales finds a pattern in any noise, and that would ripple a posterior.
    """
    square = float(np.mean(y**2))
    if not process.error > _POOR * square > 0:
        return process
    gain = _evaluate(process, points, y)[0] + len(y) * np.log(square) / 2
    if gain > points.shape[1] + 2:  # Akaike's criterion
        return process
    rates = np.minimum(process.rates, 1)
    variance = square / (1 + _MOST_NUGGET)
    return replace(process, rates=rates, nugget=_MOST_NUGGET, variance=variance, error=square)


def _refine(start: Process, points: np.ndarray, y: np.ndarray, search: _Search) -> Process:
    """Climb on all the runs. A poorly predicted response also gets a start that calls it noise.

    The likelihood is flat in the log of a small nugget, so a climb cannot find that for itself.
    """
    starts = [start]
    if search["fit_rates"] and search["fit_nugget"] and start.nugget < 0.1:
        share = score(start, points, y)[1].error / (np.mean(y**2) + 1e-300)
        if share > 0.25:
            starts.append(replace(start, rates=np.minimum(start.rates, 1.0), nugget=share))
    climbs = [optimise(each, points, y, tolerance=len(y) / 4000, **search) for each in starts]
    return max(climbs, key=lambda pair: pair[0])[1]


def _optimism(process: Process, points: np.ndarray, y: np.ndarray, search: _Search) -> float:
    """How much too small a variance is that comes from the runs which also set the lengthscales.

    It is Akaike's final prediction error or, if greater, what refits without each fifth of a small
    design show. Without it, 95% intervals from 40 runs cover about 85%.
    """
    least = akaike_factor(len(y), points.shape[1] + 2)
    squares = []
    for out in fifths(len(y), 200):
        rest = points[~out], y[~out]
        refit = score(optimise(process, *rest, tolerance=0.03, **search)[1], *rest)[1]
        mean, variance = condition(refit, *rest).predict(points[out])
        floor = refit.variance * MIN_NUGGET + 1e-300
        squares.append((y[out] - mean) ** 2 / np.maximum(variance, floor))
    return max(least, float(np.mean(np.concatenate(squares)))) if squares else least
