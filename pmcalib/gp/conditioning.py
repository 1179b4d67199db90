"""Condition a fitted GP on runs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pmcalib.gp.process import Process, invert_factor

# The queries that are predicted at once. It bounds memory, and changes no result.
_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A GP given some runs.

    Attributes
    ----------
    points : (runs, inputs)
    alpha : (runs,)
        ``K^-1 y``.
    inverse : (rank, rank)
        The inverse Cholesky factor of the first `rank` runs. The mean uses every run; a variance
        from fewer can only be too large.
    noise : (runs,) or float
        The variance of each run's noise, as a share of the process variance. Unlike the nugget, it
        is no part of what is predicted.
    """

    process: Process
    points: np.ndarray
    alpha: np.ndarray
    inverse: np.ndarray
    noise: np.ndarray | float = 0.0

    def predict(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance at each query."""
        mean = np.empty(len(queries))
        variance = np.empty(len(queries))
        for start in range(0, len(queries), _CHUNK):
            rows = slice(start, start + _CHUNK)
            cross = self.process.correlation(queries[rows], self.points)
            mean[rows] = cross @ self.alpha
            whitened = self.whiten(cross)
            variance[rows] = 1 + self.process.nugget - np.einsum("ij,ij->i", whitened, whitened)
        return mean, np.maximum(self.process.variance * variance, 0)

    def cut(self, rank: int) -> "Conditioned":
        """With the variance from the first `rank` runs at most."""
        return replace(self, inverse=self.inverse[:rank, :rank].copy())

    def whiten(self, cross: np.ndarray) -> np.ndarray:
        """``cross @ inverse'``, for correlations `(queries, runs)`."""
        if not len(self.inverse):
            return cross[:, :0]
        return linalg.blas.dtrmm(1.0, self.inverse.T, cross[:, : len(self.inverse)].T, trans_a=1).T


def condition(
    process: Process, points: np.ndarray, y: np.ndarray, noise: np.ndarray | float = 0.0
) -> Conditioned:
    """The GP given all these runs."""
    factor = process.factor(points, noise)
    alpha = linalg.cho_solve((factor.T, False), y, check_finite=False)
    return Conditioned(process, points, alpha, invert_factor(factor), noise)


def noise_at(noise: np.ndarray | float, rows: np.ndarray | slice) -> np.ndarray | float:
    """`Conditioned.noise` of some of the runs."""
    return noise[rows] if isinstance(noise, np.ndarray) else noise
