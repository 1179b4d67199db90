"""Predict from a GP's runs, and from each query's own neighbours among further runs.

Given the base's runs, the process is again a GP. Its covariance is ``k(a, b) - w(a)' w(b)``, where
``w(a) = L^-1 k(runs, a)``. Each query is kriged under that from its neighbours' residuals.
"""

import numpy as np

from pmcalib.backend.compiled.blas import (
    LEFT,
    NON_UNIT,
    TRANSPOSED,
    UPPER,
    cholesky,
    dot,
    dtrmm,
    forward_solve,
    routine,
)
from pmcalib.backend.compiled.function import FLOAT, INT, INTEGER_MATRIX, MATRIX, VECTOR, compiled
from pmcalib.gp.conditioning import Conditioned, noise_at
from pmcalib.gp.kernels import correlation_row

_dsyrk = routine("dsyrk")
# The most whitened correlations of neighbours that are held at once, and the most queries. They
# bound memory, and change no result.
_MOST_HELD = 20_000_000
_CHUNK = 512


def predict_with_neighbours(
    base: Conditioned,
    points: np.ndarray,
    y: np.ndarray,
    queries: np.ndarray,
    rows: np.ndarray,
    noise: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Predict each query from the base's runs and its own `rows` of the further runs `points`."""
    process = base.process
    held = _MOST_HELD // max(len(base.inverse), 1)
    mean, variance = np.empty((2, len(queries)))
    # Whitening a neighbour is most of the cost, so each is whitened once if all of them fit.
    step = len(queries) if len(np.unique(rows)) <= held else held // rows.shape[1]
    for start in range(0, len(queries), max(step, 1)):
        block = slice(start, start + max(step, 1))
        used, position = np.unique(rows[block], return_inverse=True)
        position = position.reshape(-1, rows.shape[1])
        predicted, whitened = _project(base, points[used])
        extra = np.zeros(len(used)) + noise_at(noise, used)
        neighbours = points[used].astype(float), whitened, y[used] - predicted, extra
        for first in range(0, len(position), _CHUNK):
            chunk = np.ascontiguousarray(queries[block][first : first + _CHUNK], dtype=float)
            centre, at_queries = _project(base, chunk)
            kernel = process.code, process.power, process.nugget, np.array(process.rates)
            near = np.ascontiguousarray(position[first : first + _CHUNK])
            shift, left = _correct(*kernel, *neighbours, chunk, at_queries, near)
            out = slice(start + first, start + first + len(chunk))
            mean[out] = centre + shift
            variance[out] = process.variance * left
    return mean, variance


def _project(base: Conditioned, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The base's mean at these points, and their whitened correlations with its runs."""
    process = base.process
    runs = base.points.T
    arrays = (process.rates, runs, base.alpha, base.inverse, points)
    mean, whitened = _whiten(
        process.code, process.power, *(np.ascontiguousarray(a, dtype=float) for a in arrays)
    )
    return mean, whitened


@compiled(INT, FLOAT, VECTOR, MATRIX, VECTOR, MATRIX, MATRIX)
def _whiten(
    code: int,
    power: float,
    rates: np.ndarray,
    columns: np.ndarray,
    alpha: np.ndarray,
    inverse: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Unlike SciPy's BLAS, this lets the other components run meanwhile."""
    n = len(alpha)
    rank = len(inverse)
    mean = np.empty(len(points))
    whitened = np.empty((len(points), rank))
    cross = np.empty(n)
    work = np.empty(n)
    for i in range(len(points)):
        correlation_row(code, power, rates, points[i], columns, n, cross, work)
        mean[i] = dot(cross, alpha, n)
        row = whitened[i]
        for k in range(rank):
            row[k] = cross[k]
    if rank and len(points):
        dtrmm(
            LEFT, UPPER, TRANSPOSED, NON_UNIT, rank, len(points), 1.0, inverse, rank, whitened, rank
        )
    return mean, whitened


@compiled(INT, FLOAT, FLOAT, VECTOR, MATRIX, MATRIX, VECTOR, VECTOR, MATRIX, MATRIX, INTEGER_MATRIX)
def _correct(
    code: int,
    power: float,
    nugget: float,
    rates: np.ndarray,
    points: np.ndarray,
    whitened: np.ndarray,
    residuals: np.ndarray,
    noise: np.ndarray,
    queries: np.ndarray,
    at_queries: np.ndarray,
    near: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What each query's neighbours add to its mean, and the share of its variance that is left.

    That is the last row of a block Cholesky factor: the neighbours and the query, given the base.
    """
    m = near.shape[1]
    rank = whitened.shape[1]
    shift = np.zeros(len(queries))
    left = np.empty(len(queries))
    both = np.empty((m + 1, len(rates)))
    columns = np.empty((len(rates), m + 1))
    explained = np.empty((m + 1, rank))
    matrix = np.empty((m + 1, m + 1))
    work = np.empty(m + 1)
    solved = np.empty(m + 1)
    for q in range(len(queries)):
        for i in range(m + 1):
            at = near[q, min(i, m - 1)]
            point = points[at] if i < m else queries[q]
            for d in range(len(rates)):
                both[i, d] = columns[d, i] = point[d]
            row = explained[i]
            source = whitened[at] if i < m else at_queries[q]
            for k in range(rank):
                row[k] = source[k]
            correlation_row(code, power, rates, both[i], columns, i + 1, matrix[i], work)
            matrix[i, i] += nugget + noise[at] * (i < m)
            solved[i] = residuals[at]
        if rank:
            _dsyrk(UPPER, TRANSPOSED, m + 1, rank, -1.0, explained, rank, 1.0, matrix, m + 1)
        left[q] = max(float(matrix[m, m]), 0.0)
        if not np.isnan(cholesky(matrix)):
            forward_solve(matrix, solved)
            shift[q] = dot(matrix[m], solved, m)
            left[q] = matrix[m, m] ** 2
    return shift, left
