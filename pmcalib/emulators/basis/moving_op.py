"""The FlaGP paper's local GP, whose neighbours move with theta.

Given the `m` nearest runs, with weights `y`, correlation `K` among them and `k` with the query, the
prediction is a Student-t on `m` degrees of freedom. Its moments are

    mean = k' K^-1 y,   variance = (y' K^-1 y) / (m - 2) * (1 + nugget - k' K^-1 k)
"""

from collections.abc import Sequence

import numpy as np

from pmcalib.backend.compiled.blas import cholesky, dot, forward_solve
from pmcalib.backend.compiled.function import (
    INT,
    INTEGER_MATRIX,
    INTEGERS,
    MATRIX,
    VECTOR,
    compiled,
    helper,
)
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.gp.kernels import correlation_row
from pmcalib.gp.neighbours import find_nearest, pack_tiles
from pmcalib.gp.process import Process

_TABLES = Tables(
    n_neighbors=INT,
    codes=INTEGERS,
    powers=VECTOR,
    nuggets=VECTOR,
    rates=MATRIX,
    points=MATRIX,
    tiles=BUFFER,
    weights=MATRIX,
    sites=MATRIX,
)
_read = _TABLES.reader()


def pack_runs(
    processes: Sequence[Process],
    points: np.ndarray,
    weights: np.ndarray,
    n_neighbors: int,
    sites: np.ndarray,
) -> np.ndarray:
    """The buffer for runs `points`, their `weights` `(runs, components)`, and encoded sites."""
    rates = np.array([process.rates for process in processes])
    return _TABLES.pack(
        n_neighbors=n_neighbors,
        codes=[process.code for process in processes],
        powers=[process.power for process in processes],
        nuggets=[process.nugget for process in processes],
        rates=rates,
        points=points,
        tiles=pack_tiles(points, rates) if len(sites) else [],
        weights=weights.T,
        sites=sites,
    )


@helper
def _student(
    buffer: np.ndarray, j: int, rows: np.ndarray, point: np.ndarray
) -> tuple[float, float]:
    """The mean and variance of component `j`'s Student-t prediction from the runs `rows`."""
    t = _read(buffer)
    m = len(rows)
    inputs = len(point)
    columns = np.empty((inputs, m))
    matrix = np.empty((m, m))
    other = np.empty(inputs)
    cross = np.empty(m)
    y = np.empty(m)
    work = np.empty(m)
    code = t.codes[j]
    power = t.powers[j]
    rates = t.rates[j]
    for i in range(m):
        for d in range(inputs):
            other[d] = columns[d, i] = t.points[rows[i], d]
        correlation_row(code, power, rates, other, columns, i, matrix[i], work)
        matrix[i, i] = 1 + t.nuggets[j]
        y[i] = t.weights[j, rows[i]]
    for d in range(inputs):
        other[d] = point[d]
    correlation_row(code, power, rates, other, columns, m, cross, work)
    if np.isnan(cholesky(matrix)):
        return np.nan, np.nan
    forward_solve(matrix, cross)
    forward_solve(matrix, y)
    spread = max(1 + t.nuggets[j] - dot(cross, cross, m), 0.0)
    return dot(cross, y, m), dot(y, y, m) / (m - 2) * spread


@compiled(MATRIX, INTEGER_MATRIX, BUFFER)
def predict_from_neighbours(
    queries: np.ndarray, rows: np.ndarray, buffer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances `(queries, components)`, given rows `(queries * components, m)`."""
    count = len(_read(buffer).codes)
    mean = np.empty((len(queries), count))
    variance = np.empty((len(queries), count))
    for i in range(len(queries)):
        for j in range(count):
            mean[i, j], variance[i, j] = _student(buffer, j, rows[i * count + j], queries[i])
    return mean, variance


@compiled(VECTOR, BUFFER)
def _moments(theta: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = _read(buffer)
    n, controls = t.sites.shape
    count = len(t.codes)
    mean = np.empty(count * n)
    variance = np.empty(count * n)
    point = np.empty(controls + len(theta))
    rows = np.empty((count, t.n_neighbors), np.int64)
    for s in range(n):
        for d in range(len(point)):
            point[d] = t.sites[s, d] if d < controls else theta[d - controls]
        find_nearest(t.tiles, point, rows)
        for j in range(count):
            mean[j * n + s], variance[j * n + s] = _student(buffer, j, rows[j], point)
    return mean, variance


class MovingGP(CompiledOp):
    """`(unit theta, pack_runs(...))` to flattened means and variances, `(components, sites)`.

    It jumps when the neighbours change, so it offers no gradient for NUTS to trust.
    """

    function = _moments
    ranks = (1, 1)
