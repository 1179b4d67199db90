"""GPs whose hyperparameters are sampled: the density of their runs, and their values at the sites.

The runs of a component have covariance ``sd^2 C``, where `C` is the correlation matrix plus a
diagonal: the nugget, a jitter, and the truncation error's share. `RunsDensity` factorises each `C`
once, and `SiteMoments` and its gradient reuse that factor. With `w` the runs' weights, `k` the
sites' correlations with the runs and `S` those with each other, the weights at the sites are

    Normal(k C^-1 w, sd^2 (S + nugget I - k C^-1 k'))

The hyperparameters are one vector: the sds, the lengthscales `(components, inputs)`, the nuggets
and, if the basis leaves anything out, the truncation sd. The `state` has a row for each component:
the factor of `C`, then ``C^-1 w``, then the correlations below the diagonal. `t` is the `DESIGN`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmcalib.backend.compiled.blas import (
    LEFT,
    NON_UNIT,
    PLAIN,
    TRANSPOSED,
    UPPER,
    add_scaled,
    backward_solve,
    cholesky,
    copy_lower,
    dgemm,
    dot,
    dtrsm,
    forward_solve,
    invert_lower,
)
from pmcalib.backend.compiled.function import FLOAT, INTEGERS, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor
from pmcalib.gp.kernels import add_slopes, correlation_row
from pmcalib.gp.process import MIN_NUGGET

DESIGN = Tables(
    codes=INTEGERS,
    power=FLOAT,
    points=MATRIX,  # (runs, inputs), on the unit cube
    columns=MATRIX,  # their transpose
    widths=VECTOR,  # of the unit cube, in the lengthscales' units
    norms=VECTOR,  # the squared length of each standardised basis vector
    spare=FLOAT,  # how many of the runs' values lie outside the basis
)
_read = DESIGN.reader()
_LOG_2PI = float(np.log(2 * np.pi))


@helper
def _unpack(t: Any, hyper: np.ndarray, j: int) -> tuple[np.ndarray, float, float, float]:
    """Component `j`'s rates and variance, and its nugget and truncation error relative to that."""
    count = len(t.codes)
    inputs = len(t.widths)
    rates = np.empty(inputs)
    for d in range(inputs):
        rates[d] = t.widths[d] / hyper[count + j * inputs + d]
    variance = hyper[j] * hyper[j]
    nugget = hyper[count * (inputs + 1) + j] + MIN_NUGGET
    truncation = hyper[-1] * hyper[-1] if len(hyper) > count * (inputs + 2) else 0.0
    return rates, variance, nugget, truncation / (t.norms[j] * variance)


@helper
def _collect(
    t: Any,
    hyper: np.ndarray,
    j: int,
    state: np.ndarray,
    vector: np.ndarray,
    matrix: np.ndarray,
    by_log_rate: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` component `j`'s gradient through `C`, and through `by_log_rate` besides.

    The gradient by `C`, plus its transpose, is ``C^-1 w vector' - matrix`` in the lower triangle.
    """
    count = len(t.codes)
    n, inputs = t.points.shape
    rates, _, _, truncation = _unpack(t, hyper, j)
    alpha = state[j, n * n :]
    weights = np.empty(n)
    unused = np.zeros(inputs)
    by_diagonal = 0.0
    for i in range(n):
        correlations = state[j, n * n + n + i * (i - 1) // 2 :]
        for k in range(i):
            weights[k] = (alpha[i] * vector[k] - matrix[i, k]) * correlations[k]
        add_slopes(
            t.codes[j], t.power, rates, t.points[i], t.columns, i, weights, unused, by_log_rate
        )
        by_diagonal += (alpha[i] * vector[i] - matrix[i, i]) / 2
    for d in range(inputs):
        out[count + j * inputs + d] -= by_log_rate[d] / hyper[count + j * inputs + d]
    out[count * (inputs + 1) + j] += by_diagonal
    out[j] -= 2 * by_diagonal * truncation / hyper[j]
    if truncation > 0:
        out[-1] += 2 * by_diagonal * truncation / hyper[-1]


@compiled(VECTOR, VECTOR, INTEGERS, BUFFER)
def _density(
    hyper: np.ndarray, statistics: np.ndarray, slopes: np.ndarray, buffer: np.ndarray
) -> tuple[np.ndarray, ...]:
    t = _read(buffer)
    count = len(t.codes)
    n, inputs = t.points.shape
    value = np.zeros(1)
    gradient = np.zeros(len(hyper))
    # The state may become a constant, which PyTensor sums, so no part may stay unset.
    state = np.zeros((count, n * n + n + n * (n - 1) // 2))
    work = np.empty(n)
    inverse = np.empty((n * slopes[0], n * slopes[0]))
    total = 0.0
    for j in range(count):
        rates, variance, nugget, truncation = _unpack(t, hyper, j)
        factor = state[j, : n * n].reshape((n, n))
        alpha = state[j, n * n : n * n + n]
        packed = state[j, n * n + n :]
        for i in range(n):
            row = packed[i * (i - 1) // 2 :]
            lower = factor[i]
            correlation_row(t.codes[j], t.power, rates, t.points[i], t.columns, i, row, work)
            for k in range(i):
                lower[k] = row[k]
            lower[i] = 1 + nugget + truncation
            alpha[i] = statistics[j * n + i]
        log_det = cholesky(factor)
        forward_solve(factor, alpha)
        if np.isnan(log_det):
            alpha[-1] = np.nan
        square = dot(alpha, alpha, n) / variance
        backward_solve(factor, alpha)
        total += n * (_LOG_2PI + np.log(variance * t.norms[j])) + log_det + square
        if not slopes[0] or np.isnan(log_det):
            continue

        copy_lower(factor, inverse)
        invert_lower(inverse)
        gradient[j] = (square - n) / hyper[j]
        _collect(t, hyper, j, state, alpha / variance, inverse, np.zeros(inputs), gradient)
    if t.spare > 0:
        ratio = (statistics[-1] / hyper[-1]) ** 2
        total += t.spare * (_LOG_2PI + 2 * np.log(hyper[-1]) + ratio)
        gradient[-1] += t.spare * (ratio - 1) / hyper[-1]
    value[0] = -total / 2 if np.isfinite(total) else -np.inf
    return value, gradient, state


@helper
def _queries(sites: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site followed by theta, as rows and as columns."""
    m, split = sites.shape
    rows = np.empty((m, split + len(theta)))
    columns = np.empty((split + len(theta), m))
    for s in range(m):
        for d in range(len(columns)):
            rows[s, d] = columns[d, s] = sites[s, d] if d < split else theta[d - split]
    return rows, columns


@compiled(VECTOR, VECTOR, MATRIX, MATRIX, BUFFER)
def _moments(
    theta: np.ndarray, hyper: np.ndarray, state: np.ndarray, sites: np.ndarray, buffer: np.ndarray
) -> tuple[np.ndarray, ...]:
    t = _read(buffer)
    count = len(t.codes)
    n = len(t.points)
    m = len(sites)
    mean = np.empty(count * m)
    covariance = np.empty(count * m * m)
    # Per component: the sites' correlations with the runs, then those solved by the factor.
    saved = np.empty((count, 2 * m * n))
    work = np.empty(max(n, m))
    rows, columns = _queries(sites, theta)
    for j in range(count):
        rates, variance, nugget, _ = _unpack(t, hyper, j)
        solved = saved[j, m * n :]
        out = covariance[j * m * m :]
        for s in range(m):
            cross = saved[j, s * n :]
            whitened = solved[s * n :]
            correlation_row(t.codes[j], t.power, rates, rows[s], t.columns, n, cross, work)
            mean[j * m + s] = dot(cross, state[j, n * n :], n)
            for i in range(n):
                whitened[i] = cross[i]
            correlation_row(t.codes[j], t.power, rates, rows[s], columns, m, out[s * m :], work)
            out[s * m + s] += nugget
        dtrsm(LEFT, UPPER, TRANSPOSED, NON_UNIT, n, m, 1.0, state[j], n, solved, n)
        dgemm(TRANSPOSED, PLAIN, m, m, n, -variance, solved, n, solved, n, variance, out, m)
    return mean, covariance, saved


@compiled(VECTOR, VECTOR, MATRIX, MATRIX, BUFFER, VECTOR, MATRIX, VECTOR, VECTOR)
def _pullback(
    theta: np.ndarray,
    hyper: np.ndarray,
    state: np.ndarray,
    sites: np.ndarray,
    buffer: np.ndarray,
    covariance: np.ndarray,
    saved: np.ndarray,
    by_mean: np.ndarray,
    by_covariance: np.ndarray,
) -> tuple[np.ndarray, ...]:
    t = _read(buffer)
    count = len(t.codes)
    n, inputs = t.points.shape
    m = len(sites)
    by_point = np.zeros(inputs)
    by_hyper = np.zeros(len(hyper))
    unused = np.zeros(inputs)
    work = np.empty(max(n, m))
    other = np.empty(m)
    both = np.empty((m, m))
    by_cross = np.empty((m, n))
    pairs = np.empty((n, n))
    rows, columns = _queries(sites, theta)
    for j in range(count):
        rates, variance, _, _ = _unpack(t, hyper, j)
        code = t.codes[j]
        alpha = state[j, n * n :]
        given = by_covariance[j * m * m :]
        solved = saved[j, m * n :].copy()
        by_log_rate = np.zeros(inputs)
        pulled = np.zeros(n)  # minus C^-1 k' by_mean
        by_hyper[j] = 2 * dot(given, covariance[j * m * m :], m * m) / hyper[j]
        dtrsm(LEFT, UPPER, PLAIN, NON_UNIT, n, m, 1.0, state[j], n, solved, n)
        for s in range(m):
            correlation_row(code, t.power, rates, rows[s], columns, s, other, work)
            for r in range(m):
                both[s, r] = variance * (given[s * m + r] + given[r * m + s])
            for r in range(s):
                other[r] *= both[s, r]
            add_slopes(code, t.power, rates, rows[s], columns, s, other, unused, by_log_rate)
            by_hyper[count * (inputs + 1) + j] += both[s, s] / 2
        dgemm(PLAIN, PLAIN, n, m, m, -1.0, solved, n, both, m, 0.0, by_cross, n)
        for s in range(m):
            row = by_cross[s]
            cross = saved[j, s * n :]
            add_scaled(row, by_mean[j * m + s], alpha, n)
            add_scaled(pulled, -by_mean[j * m + s], solved[s * n :], n)
            for i in range(n):
                work[i] = row[i] * cross[i]
            add_slopes(code, t.power, rates, rows[s], t.columns, n, work, by_point, by_log_rate)
        dgemm(PLAIN, TRANSPOSED, n, n, m, 1.0, by_cross, n, solved, n, 0.0, pairs, n)
        _collect(t, hyper, j, state, pulled, pairs, by_log_rate, by_hyper)
    return by_point[sites.shape[1] :], by_hyper


class RunsDensity(CompiledOp):
    """`(hyperparameters, statistics, [slopes], DESIGN.pack(...))` to the runs' log density `(1,)`,
    its gradient if `slopes` is 1, and the factors.

    The statistics are the weights `(components, runs)`, then the root mean square of what the basis
    leaves out, if it leaves anything.
    """

    function = _density
    ranks = (1, 1, 2)
    n_differentiable = (1, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [cotangents[0][0] * outputs[1]]


class SiteMoments(CompiledOp):
    """`(unit theta, hyperparameters, their factors, unit sites, DESIGN.pack(...))` to flattened
    means `(components, sites)`, covariances `(components, sites, sites)`, and saved work.

    The gradient by the hyperparameters includes their effect through the factors.
    """

    function = _moments
    ranks = (1, 1, 2)
    n_differentiable = (2, 2)
    derived = ((2, 1),)
    gradient_function = _pullback
    saved = (1, 2)
