"""Fit a Gaussian process to runs that each have a noise variance of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmcalib.gp.descent import descend, until_flat
from pmcalib.gp.fit import LOG_RATES, weak_prior
from pmcalib.gp.kernels import slopes_by_log_rate
from pmcalib.gp.process import Process

_N_PILOT = 200
# What a nugget beside the noise must gain, in log likelihood. By chance, one always gains a little.
_WORTH = 2.0


class NoisyProcess(NamedTuple):
    """A GP, and the factor on the given variances that makes them the runs' noise."""

    process: Process
    factor: float


def log_likelihood(
    process: Process, points: np.ndarray, y: np.ndarray, noise: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Given each run's `noise` variance. Also the leave-one-out errors, and the gradient by the
    logs of the rates, the variance, the nugget's own variance and a factor on the noise."""
    signal = process.variance * process.correlation(points, points)
    white = process.variance * process.nugget
    factor, failed = linalg.lapack.dpotrf(signal + np.diag(white + noise), lower=True)
    if failed:
        return -np.inf, y, np.zeros(len(process.rates) + 3)
    half = linalg.lapack.dtrtri(factor, lower=True)[0]
    precision = half.T @ half
    solved = precision @ y
    twice = np.outer(solved, solved) - precision
    diagonal = np.diag(twice) / 2
    weights = twice * signal
    by_rates = slopes_by_log_rate(process.code, process.power, process.rates, points, weights)
    gradient = np.append(by_rates, [weights.sum() / 2, white * diagonal.sum(), diagonal @ noise])
    value = -(y @ solved) / 2 - np.log(np.diag(factor)).sum()
    return float(value), solved / np.diag(precision), gradient


def fit_noisy(
    points: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    factors: tuple[float, float],
    codes: Sequence[int],
    power: float,
    rates: np.ndarray | None,
    nugget: float | None,
    least_nugget: float,
) -> NoisyProcess:
    """Fit to `y`, of mean square about 1, whose noise is `noise` times a factor within `factors`.

    The nugget is what that noise cannot account for. Given `rates` or `nugget` stay fixed.
    """
    inputs = points.shape[1]
    varies = np.ptp(points, axis=0) > 0
    size = noise.mean() + 1e-300
    low, high = np.log(np.clip(np.multiply(factors, size), 1e-14, 1e3))
    least = np.log(least_nugget if nugget is None else max(nugget, 1e-300))
    limits = np.array([*[LOG_RATES] * inputs, np.log([1e-4, 1e6]), [least, 10.0], [low, high]])

    def unpack(code: int, z: np.ndarray) -> NoisyProcess:
        variance, share, level = np.exp(z[inputs:])
        process = Process(code, power, np.exp(z[:inputs]), float(share), float(variance))
        return NoisyProcess(process, float(level / size))

    def climb(code: int, start: np.ndarray, rows: slice, rough: bool) -> tuple[float, np.ndarray]:
        free = np.append(varies & (rates is None), [True, rough, high > low])

        def cost(moved: np.ndarray) -> tuple[float, np.ndarray]:
            z = start.copy()
            z[free] = moved
            process, factor = unpack(code, z)
            value, _, gradient = log_likelihood(
                process, points[rows], y[rows], factor * noise[rows]
            )
            if not np.isfinite(value):
                return 1e6 * len(y), np.zeros(len(moved))
            prior, slope = weak_prior(z[:inputs])
            gradient[:inputs] += slope
            gradient[inputs] += gradient[inputs + 1]  # the nugget is a share of the variance
            return -value - prior, -gradient[free]

        options = {"gtol": 0.02, "maxfun": 100, "maxls": 8}
        stop = until_flat(3, 0.03)
        scale = len(y[rows])
        found = descend(cost, start[free], limits=limits[free], scale=scale, stop=stop, **options)
        z = start.copy()
        z[free] = found.x
        return -found.fun, z

    def begin(rate: float) -> np.ndarray:
        own = np.where(varies, rate / np.sqrt(inputs), 1.0) if rates is None else rates
        level = np.clip(np.log(min(size, 0.1) if np.isinf(factors[1]) else size), low, high)
        return np.append(np.log(own), [0.0, least, level])

    first = slice(_N_PILOT if len(y) > 1.5 * _N_PILOT else None)
    starts = [(code, begin(2.0)) for code in codes] + [(codes[0], begin(6.0))]
    fits = [(*climb(code, start, first, False), code) for code, start in starts]
    value, z, code = max(fits, key=lambda fit: fit[0])
    if first.stop:
        value, z = climb(code, z, slice(None), False)
    if nugget is None and z[-1] > high - 0.1:
        start = np.append(np.minimum(z[:inputs], begin(2.0)[:inputs]), [0.0, -4.0, z[-1]])
        start[:inputs] = start[:inputs] if rates is None else z[:inputs]
        other, rough = climb(code, start, slice(None), True)
        z = rough if other > value + _WORTH else z
    process, factor = unpack(code, z)
    errors = log_likelihood(process, points, y, factor * noise)[1]
    return NoisyProcess(replace(process, error=float(np.mean(errors**2))), factor)
