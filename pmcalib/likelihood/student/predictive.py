"""The distribution of a measurement that is left out: a Gaussian plus any Student-t error.

p(residual) = integral of Normal(residual; 0, variance + scale^2 / w) Gamma(w; nu/2, nu/2) dw
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pmcalib.likelihood.conditionals import log_normal

# The quadrature leaves out weights whose share of the integral is below about exp(-this), or 1e-7.
_DEPTH = 16.0
# The most terms of the quadrature at one time. Chosen by hand, to bound the memory.
_SIZE = 200_000


class Predictive(NamedTuple):
    """Each array has the measurements last.

    Attributes
    ----------
    residual : array
        The measurement, less the distribution's centre.
    variance : array
        Of the Gaussian part.
    squared_scale : array or None
        Of the Student-t part, like `variance`.
    nu : (measurements,) or None
        Infinite where there is no such part.
    """

    residual: np.ndarray
    variance: np.ndarray
    squared_scale: np.ndarray | None = None
    nu: np.ndarray | None = None

    def log_density(self) -> np.ndarray:
        """At the measurement."""
        return self._mix(log_normal, stats.t.logpdf)

    def cdf(self) -> np.ndarray:
        """The probability of a value below the measurement."""
        if self.nu is None:
            return special.ndtr(self.residual / np.sqrt(self.variance))
        # The lesser tail is the one that the quadrature resolves.
        tail = np.exp(self._mix(_log_normal_tail, _log_student_tail))
        return np.where(self.residual < 0, tail, 1 - tail)

    def total_variance(self) -> np.ndarray:
        """It is infinite for a `nu` of 2 or less."""
        if self.nu is None:
            return self.variance
        factor = np.divide(1, 1 - 2 / self.nu, np.full(len(self.nu), np.inf), where=self.nu > 2)
        return self.variance + self.squared_scale * factor

    def draw(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New values in place of the measurements `y`."""
        new = rng.normal(y - self.residual, np.sqrt(self.variance))
        if self.nu is None or self.squared_scale is None:
            return new
        nu = np.where(np.isfinite(self.nu), self.nu, 1e3)
        return new + np.sqrt(self.squared_scale) * rng.standard_t(nu, new.shape)

    def _mix(
        self, normal: Callable[..., np.ndarray], student: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """The logarithm of the mean of `exp(normal(residual, variance))` over the weight."""
        if self.nu is None or self.squared_scale is None:
            return normal(self.residual, self.variance)
        out = np.empty(self.residual.shape)
        for nu in np.unique(self.nu):
            at = ..., self.nu == nu
            residual = self.residual[at]
            variance = self.variance[at]
            scale = self.squared_scale[at]
            if np.isinf(nu):
                out[at] = normal(residual, variance)
            elif not variance.any():
                out[at] = student(residual, nu, 0, np.sqrt(scale))
            else:
                out[at] = _integrate(normal, residual, variance, scale, nu)
        return out


def _log_normal_tail(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return special.log_ndtr(-np.abs(residual) / np.sqrt(variance))


def _log_student_tail(residual: np.ndarray, nu: float, at: float, scale: np.ndarray) -> np.ndarray:
    return stats.t.logcdf(-np.abs(residual), nu, at, scale)


def _integrate(
    normal: Callable[..., np.ndarray],
    residual: np.ndarray,
    variance: np.ndarray,
    scale: np.ndarray,
    nu: float,
) -> np.ndarray:
    """The trapezoid rule in the weight's logarithm, down past where each residual would put it."""
    shape = nu / 2
    out = np.empty(residual.shape)
    # The weight's logarithm has an sd of about shape^-1/2.
    step = 0.75 / np.sqrt(shape + 1)
    spread = np.sqrt(2 * _DEPTH / shape)
    high = np.log(1 + spread + _DEPTH / shape)
    residual = residual.ravel()
    variance = variance.ravel()
    scale = scale.ravel()
    low = -np.log1p(residual**2 / (nu * scale)) - max(spread, _DEPTH / shape + 1)
    # Those that need a like number of nodes go together, so that a wild value slows no other.
    counts = 8 * np.ceil((high - low) / step / 8).astype(int)
    for count in np.unique(counts):
        logs = high - step * np.arange(count)[:, None]
        prior = shape * (np.log(shape) + logs - np.exp(logs)) - special.gammaln(shape)
        alike = np.flatnonzero(counts == count)
        for at in np.array_split(alike, 1 + len(alike) * count // _SIZE):
            terms = prior + normal(residual[at], variance[at] + scale[at] * np.exp(-logs))
            top = terms.max(axis=0)
            out.flat[at] = top + np.log(step * np.exp(terms - top).sum(axis=0))
    return out
