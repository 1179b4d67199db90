"""Fit one correlation to many outputs, each with its own mean and variance (Gu and Berger 2016)."""

import numpy as np
from scipy import linalg

from pmcalib.gp.fit import climb
from pmcalib.gp.kernels import slopes_by_log_rate
from pmcalib.gp.process import Process

# Outputs are handled this many at a time, so that the work stays in cache.
_CHUNK = 2048
# The exponent of the jointly robust prior that Gu (2019) recommends for emulation.
_EXPONENT = 0.2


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

    def krige(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The runs' weights `(queries, runs)` in the departure from the constant, and the error's
        variance as a share of the process variance."""
        whitened = self._process.correlation(queries, self._points) @ self.inverse.T
        gap = 1 / self.size - whitened @ self.constant
        error = 1 + self._process.nugget - np.sum(whitened**2, axis=1) + gap**2
        return whitened @ self.contrast, np.maximum(error, 0)


def log_marginal(process: Process, points: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The log likelihood of `y`, `(runs, outputs)`, with the means and variances integrated out.

    Also its gradient by the logarithms of the rates and of the nugget. No output may be constant.
    """
    n, outputs = y.shape
    whitener = Whitener(process, points)
    gram = np.zeros((n, n))
    total = 0.0
    for start in range(0, outputs, _CHUNK):
        white = whitener.contrast @ y[:, start : start + _CHUNK]
        squares = np.einsum("ij,ij->j", white, white)
        white /= np.sqrt(squares)
        gram += white @ white.T
        total += np.log(squares).sum()
    half_log_det = np.log(whitener.size) - np.log(np.diag(whitener.inverse)).sum()
    gram *= n - 1
    gram.flat[:: n + 1] -= outputs
    twice = whitener.contrast.T @ gram @ whitener.contrast
    weights = twice * process.correlation(points, points)
    slopes = slopes_by_log_rate(process.code, process.power, process.rates, points, weights)
    gradient = np.append(slopes, process.nugget * np.trace(twice) / 2)
    return -outputs * half_log_det - (n - 1) * total / 2, gradient


def log_prior(rates: np.ndarray, nugget: float, runs: int) -> tuple[float, np.ndarray]:
    """The jointly robust prior, and its gradient as in `log_marginal`."""
    spacing = runs ** (-1 / len(rates))
    terms = np.append(spacing * rates, nugget)
    rate = spacing * (_EXPONENT + len(rates))
    total = terms.sum()
    return _EXPONENT * np.log(total) - rate * total, terms * (_EXPONENT / total - rate)


def find_mode(
    start: Process, points: np.ndarray, y: np.ndarray, free: np.ndarray, weight: float = 1.0
) -> tuple[float, Process]:
    """Climb to a mode of the marginal posterior. Return its log density and itself.

    `free` marks which of the rates and the nugget may move. Each output counts `weight` times.
    """

    def log_density(process: Process, log_rates: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, gradient = log_marginal(process, points, y)
        except linalg.LinAlgError:
            return -np.inf, np.zeros(len(free))
        prior, slope = log_prior(process.rates, process.nugget, len(points))
        return weight * value + prior, weight * gradient + slope

    scale = weight * y.size
    gtol = 0.02 * scale / len(y)
    return climb(log_density, start, free, scale=scale, wall=1e3, gtol=gtol, ftol=1e-7)


def refit_errors(
    process: Process,
    points: np.ndarray,
    y: np.ndarray,
    free: np.ndarray,
    weight: float,
    out: np.ndarray,
) -> np.ndarray:
    """Squared standardised errors `(out, outputs)` of a fit that never saw the runs `out`."""
    moves = np.ptp(y[~out], axis=0) > 0
    rest = points[~out]
    seen = y[~out][:, moves]
    errors = np.full((out.sum(), y.shape[1]), np.nan)
    if moves.any():
        process = find_mode(process, rest, seen, free, weight)[1]
        whitener = Whitener(process, rest)
        mean = whitener.mean_weights @ seen
        weights, error = whitener.krige(points[out])
        variance = np.outer(error, scale_outputs(whitener, seen - mean, 1)[0])
        errors[:, moves] = (y[out][:, moves] - mean - weights @ seen) ** 2 / (variance + 1e-300)
    return errors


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
