"""The marginal likelihood of a Gaussian process, and its gradient.

Each of the `m` outputs is observed at the same `n` runs, and all share one correlation matrix `R`:

    y_j ~ Normal(H b_j, v_j K),        K = R + nugget I + ratio diag(noise)

The `p` coefficients `b_j` of the mean's basis `H` have a flat prior, and are integrated out. With
``P = K^-1 - K^-1 H (H' K^-1 H)^-1 H' K^-1`` and ``q_j = y_j' P y_j``, the log likelihood for each
output, at the likeliest variance ``v = q / (n - p)``, is

    -((n - p) log(2 pi v) + q / v + log|K| + log|H' K^-1 H|) / 2

Here `q` is a power mean of the `q_j`. The geometric mean gives each output a variance of its own,
and the arithmetic mean gives them one. The gradient by `K` is

    (sum_j c_j P y_j y_j' P - P) / 2,        c_j = (dq / dq_j) / v
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmcalib.backend.compiled.blas import (
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    add_scaled,
    cholesky,
    dtrsm,
    invert_lower,
    routine,
)
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled, helper
from pmcalib.gp.kernels import add_slopes, correlation_row
from pmcalib.gp.process import Process

_dsyrk = routine("dsyrk")


class KnownNoise(NamedTuple):
    """Noise whose variance at each run is `pattern`, `(runs,)`, times a level within limits."""

    pattern: np.ndarray
    least: float
    most: float


class MarginalValue(NamedTuple):
    """The marginal likelihood at one value of the hyperparameters.

    Attributes
    ----------
    value : float
        The log likelihood for each output, which is -inf if `K` is not positive definite.
    gradient : (inputs + 2,)
        By the logs of the rates, of the nugget and of the noise's ratio.
    variance : float
        `v`.
    by_log_correlation : (runs, runs)
        The gradient by the log of each pair's correlation, below the diagonal. The rest is 0.
    """

    value: float
    gradient: np.ndarray
    variance: float
    by_log_correlation: np.ndarray


@dataclass(frozen=True, eq=False)
class Marginal:
    """Some runs, as the marginal likelihood of a GP sees them.

    Attributes
    ----------
    points : (runs, inputs)
    y : (runs,) or (runs, outputs)
    basis : (runs, terms) or None
        `H`. Without it, the mean is zero.
    noise : KnownNoise or None
        Its level is ``ratio * v``, so its limits may keep `v` from its likeliest value.
    pooling : float
        The exponent of the power mean: 0 for the geometric mean, and 1 for the arithmetic.
    """

    points: np.ndarray
    y: np.ndarray
    basis: np.ndarray | None = None
    noise: KnownNoise | None = None
    pooling: float = 0.0

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: np.ndarray | slice) -> "Marginal":
        """The likelihood of some of the runs."""
        basis = None if self.basis is None else self.basis[rows]
        noise = self.noise
        if noise is not None:
            noise = noise._replace(pattern=noise.pattern[rows])
        return replace(self, points=self.points[rows], y=self.y[rows], basis=basis, noise=noise)

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
        """The arguments of `_evaluate` that no hyperparameter changes."""
        n = len(self)
        basis = np.empty((n, 0)) if self.basis is None else self.basis
        return (
            np.ascontiguousarray(self.points),
            np.ascontiguousarray(self.points.T),
            np.zeros(n) if self.noise is None else np.ascontiguousarray(self.noise.pattern),
            np.ascontiguousarray(np.column_stack([basis, self.y])),
            basis.shape[1],
        )

    def evaluate(self, process: Process, ratio: float = 1.0) -> MarginalValue:
        """At the rates and nugget of `process`, and this `ratio` of the noise's level to `v`."""
        least = 0.0 if self.noise is None else self.noise.least
        most = np.inf if self.noise is None else self.noise.most
        hyperparameters = process.code, process.power, process.rates, process.nugget, ratio
        limits = least / ratio, most / ratio
        return MarginalValue(*_evaluate(*hyperparameters, *self._arrays, self.pooling, *limits))


@helper
def _remove_mean(white: np.ndarray, terms: int) -> tuple[float, np.ndarray]:
    """Make the first `terms` columns of ``L^-1 [H, Y]`` orthonormal, and take them from the rest.

    This is Gram and Schmidt's method, in place. Return ``log|H' K^-1 H|`` and each column's `q`.
    """
    n, width = white.shape
    log_det = 0.0
    for k in range(terms):
        products = np.zeros(width)
        for i in range(n):
            add_scaled(products, white[i, k], white[i], width)
        log_det += np.log(products[k])
        for i in range(n):
            add_scaled(
                white[i, k + 1 :], -white[i, k] / products[k], products[k + 1 :], width - k - 1
            )
            white[i, k] /= np.sqrt(products[k])
    squares = np.full(width, 1e-300)  # an output may be zero throughout
    for i in range(n):
        row = white[i]
        for j in range(width):
            squares[j] += row[j] * row[j]
    return log_det, squares


@helper
def _power_mean(squares: np.ndarray, exponent: float) -> tuple[float, np.ndarray]:
    """The power mean, and the gradient of its log."""
    count = len(squares)
    total = 0.0
    total_log = 0.0
    for j in range(count):
        total += squares[j] ** exponent
        total_log += np.log(squares[j])
    slopes = np.empty(count)
    for j in range(count):
        slopes[j] = squares[j] ** (exponent - 1) / total
    if exponent == 0:
        return np.exp(total_log / count), slopes
    return (total / count) ** (1 / exponent), slopes


@compiled(
    INT, FLOAT, VECTOR, FLOAT, FLOAT, MATRIX, MATRIX, VECTOR, MATRIX, INT, FLOAT, FLOAT, FLOAT
)
def _evaluate(
    code: int,
    power: float,
    rates: np.ndarray,
    nugget: float,
    ratio: float,
    points: np.ndarray,
    columns: np.ndarray,
    noise: np.ndarray,
    values: np.ndarray,
    terms: int,
    pooling: float,
    least_variance: float,
    most_variance: float,
) -> tuple[float, np.ndarray, float, np.ndarray]:
    """The fields of a `MarginalValue`. `values` is ``[H, Y]``, and `columns` is ``points'``."""
    n, inputs = points.shape
    width = values.shape[1]
    gradient = np.zeros(inputs + 2)
    scratch = np.empty(n)

    # The lower triangle of `matrix` is K, then its factor L, its inverse, and the gradient by it.
    matrix = np.zeros((n, n))
    correlations = np.empty(n * (n + 1) // 2)
    for i in range(n):
        row = correlations[i * (i + 1) // 2 :]
        correlation_row(code, power, rates, points[i], columns, i, row, scratch)
        add_scaled(matrix[i], 1.0, row, i)
        matrix[i, i] = 1 + nugget + ratio * noise[i]
    log_det = cholesky(matrix)
    if np.isnan(log_det):
        return -np.inf, gradient, 1.0, matrix

    white = values.copy()
    dtrsm(RIGHT, UPPER, PLAIN, NON_UNIT, width, n, 1.0, matrix, n, white, width)
    basis_log_det, squares = _remove_mean(white, terms)
    square, slopes = _power_mean(squares[terms:], pooling)
    freedom = n - terms
    variance = min(max(square / freedom, least_variance), most_variance)
    value = (
        -(freedom * np.log(2 * np.pi * variance) + square / variance + log_det + basis_log_det) / 2
    )

    # With each output's column times the root of its c, A = L^-T white has A A' - K^-1 as twice
    # the gradient by K. The columns of the basis turn K^-1 into P.
    for j in range(len(slopes)):
        slopes[j] = np.sqrt(slopes[j] * square / variance)
    for i in range(n):
        row = white[i, terms:]
        for j in range(len(slopes)):
            row[j] *= slopes[j]
    dtrsm(RIGHT, UPPER, TRANSPOSED, NON_UNIT, width, n, 1.0, matrix, n, white, width)
    invert_lower(matrix)
    _dsyrk(UPPER, TRANSPOSED, n, width, 1.0, white, width, -1.0, matrix, n)

    by_point = np.zeros(inputs)
    for i in range(n):
        row = correlations[i * (i + 1) // 2 :]
        weights = matrix[i]
        for j in range(i):
            weights[j] *= row[j]
        add_slopes(code, power, rates, points[i], columns, i, weights, by_point, gradient)
        gradient[inputs] += nugget * weights[i] / 2
        gradient[inputs + 1] += ratio * noise[i] * weights[i] / 2
        weights[i] = 0.0
    # This is zero unless the variance is at a limit, where it falls as the ratio rises.
    gradient[inputs + 1] -= (square / variance - freedom) / 2
    return value, gradient, variance, matrix
