"""Fit a zero-mean Gaussian process to one output: its kernel, hyperparameters and variance.

The marginal likelihood has several modes, so each fit climbs from a few starts. A start is a pair:
the norm of the rates, and the nugget. The starts and thresholds here were chosen by hand, to trade
time against the risk of a poor mode. `validation/unseen.py` and `emulator_coverage.py` check them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmcalib.gp.conditioning import Conditioned, condition
from pmcalib.gp.hyperprior import MOST_NUGGET, Hyperprior, ProcessMode, best_mode
from pmcalib.gp.marginal import KnownNoise, Marginal
from pmcalib.gp.process import MIN_NUGGET, Process

#: Starts that take the runs for a smooth function, and for one with fine detail.
SMOOTH_START = 2.0, 1e-3
DETAILED_START = 10.0, 1e-5
# A start that takes them for a smooth function with much noise.
_NOISY_START = 2.0, 0.5
# The starts climb on this many of the first runs, which should be spread out.
_N_SUBSAMPLE = 200
# A fit by chance leaves more than this share of the variance in its leave-one-out errors.
_POOR = 0.6
# What a nugget beside known noise must gain, in log likelihood. By chance, one gains a little.
_NUGGET_WORTH = 2.0


class NoisyProcess(NamedTuple):
    """A GP, and the factor on the given variances that makes them the runs' noise."""

    process: Process
    factor: float


def fit_process(
    points: np.ndarray, y: np.ndarray, hyperprior: Hyperprior, *, widen: bool = True
) -> Process:
    """Fit to `y`, `(runs,)`, at `points`, `(runs, inputs)`.

    Each kernel is fitted to the first runs. All runs then choose between the kernels and refine the
    winner. With `widen`, the variance allows for the error of the fitted hyperparameters.
    """
    marginal = Marginal(points, y)
    first = _subsample(marginal)

    def climb_from(rate: float, nugget: float) -> list[ProcessMode]:
        starts = [hyperprior.start(points, code, rate, nugget) for code in hyperprior.codes]
        return [hyperprior.find_mode(first, start) for start in starts]

    modes = climb_from(*SMOOTH_START)
    leader = estimate_variance(best_mode(modes).process, first.points, first.y)
    # A fit that explains little may have taken fine detail for noise, or noise for fine detail.
    if hyperprior.rates is None and leader.nugget > 1e-2:
        modes += climb_from(*DETAILED_START)
    elif hyperprior.nugget is None and leader.error > 0.1 * np.mean(first.y**2):
        modes += climb_from(*_NOISY_START)

    best = best_mode(modes).process
    if first is not marginal:
        if len(modes) > 1:
            best = max((mode.process for mode in modes), key=lambda p: marginal.evaluate(p).value)
        best = _refine(best, marginal, hyperprior)
    best = estimate_variance(best, points, y)
    if widen and hyperprior.rates is None:
        best = replace(best, variance=best.variance * _optimism(best, marginal, hyperprior))
    return best


def fit_noisy(
    points: np.ndarray,
    y: np.ndarray,
    variances: np.ndarray,
    factors: tuple[float, float],
    hyperprior: Hyperprior,
) -> NoisyProcess:
    """Fit to `y`, of mean square about 1, with noise of `variances` times one within `factors`.

    The nugget is what that noise cannot account for, so at first it is held at its least.
    """
    stated = variances.mean() + 1e-300
    least, most = np.clip(np.multiply(factors, stated), 1e-14, 1e3)
    marginal = Marginal(points, y, noise=KnownNoise(variances / stated, least, most))
    first = _subsample(marginal)
    held = hyperprior
    if hyperprior.nugget is None:
        held = replace(hyperprior, nugget=hyperprior.least_nugget)

    level = np.clip(min(stated, 0.1) if np.isinf(factors[1]) else stated, least, most)
    starts = [held.start(points, code, *SMOOTH_START) for code in held.codes]
    starts.append(held.start(points, held.codes[0], *DETAILED_START))
    best = best_mode([held.find_mode(first, start, level) for start in starts])
    if first is not marginal:
        best = held.find_mode(marginal, best.process, best.ratio)

    def variance_at(mode: ProcessMode) -> float:
        return marginal.evaluate(mode.process, mode.ratio).variance

    level = best.ratio * variance_at(best)
    if hyperprior.nugget is None and level > 0.9 * most:  # the noise can account for no more
        rates = np.minimum(best.process.rates, starts[0].rates)
        rough = hyperprior.find_mode(
            marginal, replace(best.process, rates=rates, nugget=0.02), level
        )
        if rough.log_density > best.log_density + _NUGGET_WORTH:
            best = rough
    noise = best.ratio * variances / stated
    process = replace(estimate_variance(best.process, points, y, noise), variance=variance_at(best))
    return NoisyProcess(process, float(best.ratio * process.variance / stated))


def estimate_variance(
    process: Process, points: np.ndarray, y: np.ndarray, noise: np.ndarray | float = 0.0
) -> Process:
    """The process with its variance and its leave-one-out error set. See `_with_variance`."""
    return _with_variance(process, points, y, noise).process


def _with_variance(
    process: Process, points: np.ndarray, y: np.ndarray, noise: np.ndarray | float = 0.0
) -> Conditioned:
    """The GP given these runs, with a variance that is estimated from them.

    With ``a = K^-1 y``, the variance is the larger of the maximum-likelihood estimate ``y' a / n``
    and the leave-one-out one, the mean of ``a^2 / diag(K^-1)``. When the kernel does not suit the
    function, the first is often too small.
    """
    try:
        gp = condition(process, points, y, noise)
    except np.linalg.LinAlgError:
        raise singular_error(process.nugget) from None
    precision = np.einsum("ij,ij->j", gp.inverse, gp.inverse)
    errors = gp.alpha / precision
    variance = max(y @ gp.alpha, errors @ gp.alpha) / len(y)
    process = replace(process, variance=float(variance), error=float(errors @ errors / len(y)))
    return replace(gp, process=process)


def unless_by_chance(process: Process, points: np.ndarray, y: np.ndarray) -> Process:
    """The process, or plain noise if it fits `y` no better than it could fit noise.

    The best of many lengthscales finds a pattern in any noise, and that would ripple a posterior.
    """
    square = float(np.mean(y**2))
    if not process.error > _POOR * square > 0:
        return process
    as_noise = -len(y) * (np.log(2 * np.pi * square) + 1) / 2
    gain = Marginal(points, y).evaluate(process).value - as_noise
    if gain > points.shape[1] + 2:  # Akaike's criterion
        return process
    rates = np.minimum(process.rates, 1)
    variance = square / (1 + MOST_NUGGET)
    return replace(process, rates=rates, nugget=MOST_NUGGET, variance=variance, error=square)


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


def _subsample(marginal: Marginal) -> Marginal:
    """The first runs, with at least 15 for each input. If that saves little, `marginal` itself."""
    count = max(_N_SUBSAMPLE, 15 * marginal.points.shape[1])
    return marginal.take(slice(count)) if len(marginal) > 1.5 * count else marginal


def _refine(start: Process, marginal: Marginal, hyperprior: Hyperprior) -> Process:
    """Climb on all the runs. A poorly predicted response also gets a start that calls it noise.

    The likelihood is flat in the log of a small nugget, so a climb cannot find that for itself.
    """
    starts = [start]
    if hyperprior.rates is None and hyperprior.nugget is None and start.nugget < 0.1:
        error = estimate_variance(start, marginal.points, marginal.y).error
        share = error / (np.mean(marginal.y**2) + 1e-300)
        if share > 0.25:
            starts.append(replace(start, rates=np.minimum(start.rates, 1.0), nugget=share))
    tolerance = len(marginal) / 4000
    return best_mode(
        [hyperprior.find_mode(marginal, s, tolerance=tolerance) for s in starts]
    ).process


def _optimism(process: Process, marginal: Marginal, hyperprior: Hyperprior) -> float:
    """How much too small a variance is that comes from the runs which also set the lengthscales.

    It is Akaike's final prediction error or, if greater, what refits without each fifth of a small
    design show. Without it, 95% intervals from 40 runs cover about 85%.
    """
    least = akaike_factor(len(marginal), hyperprior.free_rates(marginal.points).sum() + 2)
    squares = []
    for out in fifths(len(marginal), _N_SUBSAMPLE):
        rest = marginal.take(~out)
        refit = hyperprior.find_mode(rest, process, tolerance=0.03).process
        gp = _with_variance(refit, rest.points, rest.y)
        mean, variance = gp.predict(marginal.points[out])
        floor = gp.process.variance * MIN_NUGGET + 1e-300
        squares.append((marginal.y[out] - mean) ** 2 / np.maximum(variance, floor))
    return max(least, float(np.mean(np.concatenate(squares)))) if squares else least
