"""The covariance matrix of a stationary GP at fixed points, as a function of its parameters."""

import numpy as np

from pmcalib.backend.compiled.blas import mirror
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.gp.kernels import DEFAULT_POWER, add_slopes, correlation_row

_POINTS = Tables(code=INT, power=FLOAT, points=MATRIX, columns=MATRIX)
_read = _POINTS.reader()


def pack_points(code: int, points: np.ndarray, power: float = DEFAULT_POWER) -> np.ndarray:
    """The buffer for `points`, `(n, inputs)`, under one of the kernels in `gp.kernels`."""
    return _POINTS.pack(code=code, power=power, points=points, columns=points.T)


@compiled(VECTOR, BUFFER)
def _covariance(parameters: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    t = _read(buffer)
    n, inputs = t.points.shape
    out = np.empty(n * n)
    work = np.empty(n)
    rates = np.empty(inputs)
    for d in range(inputs):
        rates[d] = 1 / parameters[1 + d]
    variance = parameters[0] * parameters[0]
    for i in range(n):
        row = out[i * n :]
        correlation_row(t.code, t.power, rates, t.points[i], t.columns, i + 1, row, work)
        for j in range(i + 1):
            row[j] *= variance
    mirror(out.reshape((n, n)))
    return (out,)


@compiled(VECTOR, BUFFER, VECTOR, VECTOR)
def _pullback(
    parameters: np.ndarray, buffer: np.ndarray, covariance: np.ndarray, cotangent: np.ndarray
) -> tuple[np.ndarray]:
    t = _read(buffer)
    n, inputs = t.points.shape
    weights = np.empty(n)
    rates = np.empty(inputs)
    unused = np.zeros(inputs)
    out = np.zeros(1 + inputs)
    for d in range(inputs):
        rates[d] = 1 / parameters[1 + d]
    for i in range(n):
        row = covariance[i * n :]
        given = cotangent[i * n :]
        total = 0.0
        for j in range(i):
            weights[j] = row[j] * (given[j] + cotangent[np.uintp(j * n + i)])
            total += weights[j]
        out[0] += 2 * (total + row[i] * given[i]) / parameters[0]
        add_slopes(t.code, t.power, rates, t.points[i], t.columns, i, weights, unused, out[1:])
    for d in range(inputs):
        out[1 + d] *= -rates[d]
    return (out,)


class Covariance(CompiledOp):
    """`([sd, *lengthscales], pack_points(...))` to the flattened `(n, n)` covariance."""

    function = _covariance
    ranks = (1,)
    n_differentiable = (1, 1)
    gradient_function = _pullback
    saved = (0,)
