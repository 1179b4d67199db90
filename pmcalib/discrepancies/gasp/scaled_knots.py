"""The covariance of a scaled GP at its knots, from which `W` interpolates the measured points.

With the knots' correlation `R` and ``N = c (W'W)^-1`` it is ``sd^2 (R - R (R + N)^-1 R)``, for
the `c` of `scaled_op`.
"""

from collections.abc import Callable

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.compiled.python_call import PythonGradient
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.discrepancies.gasp.site_knots import SiteKnots
from pmcalib.gp.kernels import slopes_by_log_rate


def scaled_at_knots(
    code: int,
    power: float,
    knots: SiteKnots,
    ranges: np.ndarray,
    count: float,
    scaling: float | None,
) -> PythonGradient:
    """The Op from `[noise_sd, sd, *lengthscales]` to the flattened covariance."""
    places = knots.places[knots.rows]
    n = len(knots.places)
    spread = Factor(knots.basis.T @ knots.basis).inverse()

    def covariance(parameters: np.ndarray) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
        noise, sd = parameters[:2]
        lengthscales = parameters[2:]
        with one_blas_thread(), np.errstate(all="ignore"):
            squares = (ranges / lengthscales) ** 2
            ridge = n / (scaling or np.sqrt(count * np.sqrt(squares.sum())) * sd / noise)
            plain = knots.correlation(lengthscales, places, places)
            try:
                factor = Factor(plain + ridge * spread)
            except np.linalg.LinAlgError:
                return np.full(plain.size, np.nan), lambda _: np.full(len(parameters), np.nan)
            half = factor.whiten(plain)
            out = sd**2 * (plain - half.T @ half).ravel()

        def pullback(cotangent: np.ndarray) -> np.ndarray:
            with one_blas_thread(), np.errstate(all="ignore"):
                shrink = np.eye(len(plain)) - factor.whiten(half, transposed=True)
                weights = shrink @ cotangent.reshape(plain.shape) @ shrink.T * (sd**2 * plain)
                slopes = slopes_by_log_rate(
                    code, power, 1 / lengthscales, places, weights + weights.T
                )
                whole = out @ cotangent
                # Scaling R and c together scales the covariance, which gives the slope by log(c).
                by_ridge = 0.0 if scaling else whole - weights.sum()
                by_logs = by_ridge * squares / (2 * squares.sum()) - slopes
                return np.array([by_ridge, 2 * whole - by_ridge, *by_logs]) / parameters

        return out, pullback

    return PythonGradient(covariance, 2 + len(ranges), [(len(places) ** 2,)])
