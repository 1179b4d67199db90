"""The covariance matrix of a scaled GP (Gu and Wang 2018) at its own discretisation points.

With correlation `R` and ``c = n / scaling`` it is ``sd^2 M R``, where ``M = c (R + c I)^-1``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmcalib.backend.compiled.blas import PLAIN, cholesky, dgemm, dot, invert_lower, mirror
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.compiled.op import CompiledOp, disconnected
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor
from pmcalib.gp.kernels import add_slopes, correlation_row

_POINTS = Tables(
    code=INT, power=FLOAT, points=MATRIX, columns=MATRIX, ranges=VECTOR, count=FLOAT, scaling=FLOAT
)
_read = _POINTS.reader()
_PANEL = 64


def pack_scaled(
    code: int,
    power: float,
    points: np.ndarray,
    ranges: np.ndarray,
    count: float,
    scaling: float | None,
) -> np.ndarray:
    """The buffer for `points`, `(n, inputs)`, whose inputs span `ranges`.

    Without a `scaling` it is ``sqrt(count * |ranges / lengthscales|) * sd / noise_sd``.
    """
    return _POINTS.pack(
        code=code,
        power=power,
        points=points,
        columns=points.T,
        ranges=ranges,
        count=count,
        scaling=scaling or 0.0,
    )


@helper
def _ridge(parameters: np.ndarray, t: Any, rates: np.ndarray) -> tuple[float, float]:
    """Fill in the rates. Return `c`, and the squared norm of ``ranges * rates``."""
    norm = 0.0 if len(rates) else 1.0
    for d in range(len(rates)):
        rates[d] = 1 / parameters[2 + d]
        norm += (t.ranges[d] * rates[d]) ** 2
    default = np.sqrt(t.count * np.sqrt(norm)) * parameters[1] / parameters[0]
    return len(t.points) / (t.scaling if t.scaling > 0 else default), norm


@compiled(VECTOR, BUFFER)
def _scaled_covariance(parameters: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = _read(buffer)
    n, inputs = t.points.shape
    out = np.empty(n * n)
    shrink = np.empty((n, n))
    work = np.empty(n)
    rates = np.empty(inputs)
    ridge = _ridge(parameters, t, rates)[0]
    variance = parameters[1] ** 2
    for i in range(n):
        row = shrink[i]
        correlation_row(t.code, t.power, rates, t.points[i], t.columns, i + 1, row, work)
        for j in range(i + 1):
            row[j] /= ridge
        row[i] += 1
    variance += 0 * cholesky(shrink)  # NaN if it fails
    invert_lower(shrink)
    mirror(shrink)
    if ridge < 1e3:
        for i in range(n):
            row = out[i * n :]
            own = shrink[i]
            for j in range(n):
                row[j] = -variance * ridge * own[j]
            row[i] += variance * ridge
    else:  # M is so near the identity that c (I - M) would lose its digits
        plain = np.empty((n, n))
        for i in range(n):
            correlation_row(t.code, t.power, rates, t.points[i], t.columns, n, plain[i], work)
        dgemm(PLAIN, PLAIN, n, n, n, variance, shrink, n, plain, n, 0.0, out, n)
        mirror(out.reshape((n, n)))
    return out, shrink


@compiled(VECTOR, VECTOR, MATRIX, VECTOR, BUFFER)
def _scaled_pullback(
    parameters: np.ndarray,
    covariance: np.ndarray,
    shrink: np.ndarray,
    cotangent: np.ndarray,
    buffer: np.ndarray,
) -> tuple[np.ndarray]:
    t = _read(buffer)
    n, inputs = t.points.shape
    half = np.empty((n, n))
    panel = np.empty((min(n, _PANEL), n))
    row = np.empty(n)
    work = np.empty(n)
    rates = np.empty(inputs)
    unused = np.zeros(inputs)
    out = np.zeros(2 + inputs)
    norm = _ridge(parameters, t, rates)[1]
    variance = parameters[1] ** 2
    # The cotangent of R is sd^2 M G M, of which one triangle is enough for a symmetric G.
    dgemm(PLAIN, PLAIN, n, n, n, variance, cotangent, n, shrink, n, 0.0, half, n)
    by_scale = 0.0
    for start in range(0, n, _PANEL):
        end = min(n, start + _PANEL)
        dgemm(PLAIN, PLAIN, end, end - start, n, 2.0, shrink, n, half[start], n, 0.0, panel, n)
        for i in range(start, end):
            correlation_row(t.code, t.power, rates, t.points[i], t.columns, i, row, work)
            own = panel[i - start]
            by_scale += own[i] / 2
            for j in range(i):
                row[j] *= own[j]
                by_scale += row[j]
            add_slopes(t.code, t.power, rates, t.points[i], t.columns, i, row, unused, out[2:])
    whole = dot(covariance, cotangent, n * n)
    # Scaling R and c together scales the covariance, which gives the slope by log(c).
    by_ridge = 0.0 if t.scaling > 0 else whole - by_scale
    out[0] = by_ridge / parameters[0]
    out[1] = (2 * whole - by_ridge) / parameters[1]
    for d in range(inputs):
        out[2 + d] -= by_ridge * (t.ranges[d] * rates[d]) ** 2 / (2 * norm)
        out[2 + d] *= -rates[d]
    return (out,)


class _ScaledPullback(CompiledOp):
    function = _scaled_pullback
    ranks = (1,)


class ScaledCovariance(CompiledOp):
    """`([noise_sd, sd, *lengthscales], pack_scaled(...))` to the flattened covariance, and `M`.

    The covariance's cotangent must be symmetric, as the likelihood's is.
    """

    function = _scaled_covariance
    ranks = (1, 2)
    n_differentiable = (1, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        parameters, buffer = inputs
        return [_ScaledPullback()(parameters, *outputs, cotangents[0], buffer), *disconnected(1)]
