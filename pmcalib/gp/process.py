"""One zero-mean Gaussian process, and its factor at a set of runs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.records import saved_as
from pmcalib.gp.kernels import correlation

# Below this, rounding shows in the predictive variance and makes the posterior rough.
MIN_NUGGET = 1e-8


@saved_as(
    code="code", power="power", rates="rates", nugget="nugget", variance="variance", error="error"
)
@dataclass(frozen=True, eq=False)
class Process:
    """A GP with covariance ``variance * (correlation + nugget * same run)`` on the unit cube.

    Attributes
    ----------
    code, power
        See `gp.kernels`.
    rates : (inputs,)
        Inverse lengthscales.
    error : float
        The mean squared leave-one-out error on the runs it was fitted to.
    """

    code: int
    power: float
    rates: np.ndarray
    nugget: float
    variance: float = 1.0
    error: float = 0.0

    def correlation(self, a: np.ndarray, b: np.ndarray, inputs: slice = slice(None)) -> np.ndarray:
        """Correlations between rows of `a` and of `b`, which hold just the given `inputs`."""
        return correlation(self.code, self.rates[inputs], a, b, self.power)

    def factor(self, points: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The lower Cholesky factor of the runs' correlation, with the nugget and their `noise`."""
        matrix = self.correlation(points, points)
        matrix.flat[:: len(matrix) + 1] += self.nugget + noise
        return linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T

    def inverse_factor(self, points: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The inverse of `factor`."""
        return invert_factor(self.factor(points, noise)) if len(points) else np.empty((0, 0))


def invert_factor(factor: np.ndarray) -> np.ndarray:
    """The inverse of a lower triangular matrix."""
    return linalg.lapack.dtrtri(factor.T)[0].T if len(factor) else factor
