"""Krige many outputs that share a correlation, each with its own mean and variance."""

from dataclasses import replace

import numpy as np

from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.gp.process import Process

# Outputs are handled this many at a time, so that the work stays in cache.
_CHUNK = 2048


class Whitener:
    """The runs' correlation `K`, with a flat prior on a constant.

    Attributes
    ----------
    inverse : (runs, runs)
        The inverse `F` of its Cholesky factor.
    constant : (runs,)
        ``F 1``, scaled to length 1.
    size : float
        The length of ``F 1``.
    """

    def __init__(self, process: Process, points: np.ndarray) -> None:
        self._process = process
        self._points = points
        self.inverse = process.inverse_factor(points)
        ones = self.inverse.sum(axis=1)
        self.size = float(np.linalg.norm(ones))
        self.constant = ones / self.size
        #: Whitens, and removes the constant. Its square is the precision that `leave_out` takes.
        self.contrast = self.inverse - np.outer(self.constant, self.constant @ self.inverse)

    @property
    def mean_weights(self) -> np.ndarray:
        """The weights of the runs in the constant's estimate."""
        return self.constant @ self.inverse / self.size

    def kriging_gp(self, y: np.ndarray) -> KrigingGP:
        """The GPs of the outputs `y`, `(runs, outputs)`, less their estimated constants."""
        alpha = (self.contrast @ y).T @ self.contrast
        level_weights = self.constant @ self.inverse
        # Each output has a variance of its own, which multiplies this GP's.
        process = replace(self._process, variance=1.0)
        return KrigingGP(process, self._points, alpha, self.inverse, 1 / self.size, level_weights)

    def krige(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The runs' weights `(queries, runs)` in the departure from the constant, and the error's
        variance as a share of the process variance."""
        whitened = self._process.correlation(queries, self._points) @ self.inverse.T
        gap = 1 / self.size - whitened @ self.constant
        error = 1 + self._process.nugget - np.sum(whitened**2, axis=1) + gap**2
        return whitened @ self.contrast, np.maximum(error, 0)


def scale_outputs(
    whitener: Whitener, residuals: np.ndarray, n_shapes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each output's variance, and up to `n_shapes` vectors that hold most of their covariance.

    A variance is that of the Student-t predictive, or the leave-one-out estimate if that is larger,
    as it is when the correlation does not suit the output.
    """
    n, outputs = residuals.shape
    precision = whitener.contrast.T @ whitener.contrast
    variance = np.empty(outputs)
    squares = np.empty(outputs)
    gram = np.zeros((n, n))
    for start in range(0, outputs, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        white = whitener.contrast @ residuals[:, chunk]
        squares[chunk] = np.einsum("ij,ij->j", white, white)
        left_out = (whitener.contrast.T @ white) ** 2 / np.diag(precision)[:, None]
        variance[chunk] = np.maximum(squares[chunk] / (n - 3), left_out.mean(axis=0))
        squares[chunk] += squares[chunk] == 0
        white /= np.sqrt(squares[chunk])
        gram += white @ white.T
    values, vectors = np.linalg.eigh(gram)
    count = min(n_shapes, outputs, max(1, int(np.sum(np.cumsum(values) > 1e-3 * values.sum()))))
    shapes = residuals.T @ (whitener.contrast.T @ vectors[:, ::-1][:, :count])
    return variance, shapes * np.sqrt(variance / squares)[:, None]
