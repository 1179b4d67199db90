"""Factorise a correlation at many sites, up to where the rest of them hardly depend on each other.

The factor's first columns are exact, and what they leave of each variance is kept. So each site's
variance is exact, as is its covariance with every site that has a column.
"""

import numpy as np

from pmcalib.backend.compiled.blas import (
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    cholesky,
    dgemm,
    dtrsm,
)
from pmcalib.backend.compiled.function import helper
from pmcalib.gp.kernels import correlation_row

JITTER = 1e-11
_BLOCK = 16


@helper
def _eliminate(root: np.ndarray, start: int, end: int, left: np.ndarray) -> bool:
    """Turn these rows of correlations into columns of the factor, if they are definite."""
    n = root.shape[1]
    width = end - start
    done = root[0, start:]
    block = np.empty((width, width))
    if start:
        panel = root[start, start:]
        dgemm(PLAIN, TRANSPOSED, n - start, width, start, -1.0, done, n, done, n, 1.0, panel, n)
    for i in range(width):
        for j in range(i + 1):
            block[i, j] = root[start + j, start + i]
    if np.isnan(cholesky(block)):
        return False
    if end < n:
        dtrsm(
            RIGHT, UPPER, PLAIN, NON_UNIT, n - end, width, 1.0, block, width, root[start, end:], n
        )
    for j in range(start, end):
        row = root[j]
        rest = root[j, end:]
        below = left[end:]
        for i in range(j):
            row[i] = 0.0
        for i in range(j, end):
            row[i] = block[i - start, j - start]
        for i in range(n - end):
            below[i] = max(below[i] - rest[i] * rest[i], 0.0)
        left[j] = 0.0
    return True


@helper
def partial_factor(
    code: int,
    power: float,
    rates: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    tolerance: float,
    cross: np.ndarray,
    root: np.ndarray,
    left: np.ndarray,
) -> tuple[int, float]:
    """Fill `cross` with the correlation's first rows, and rows of `root` with the factor's columns.

    Those first points all get a column. It goes on until `root` is full, or the variance `left` at
    the others is on average `tolerance` of what the first left. It returns the rank and that share.
    """
    n = len(points)
    known = len(cross)
    jitter = JITTER
    work = np.empty(n)
    given = np.ones(n)
    rank = 0
    share = 1.0
    while rank < len(root) and (rank <= known or share >= tolerance):
        for i in range(0 if rank else n):
            left[i] = 1.0
        end = min(rank + _BLOCK, known if rank < known else len(root))
        for i in range(rank, end):
            correlation_row(code, power, rates, points[i], columns, n, root[i], work)
            for j in range(n if i < known else 0):
                cross[i, j] = root[i, j]
            root[i, i] += jitter
        if not _eliminate(root, rank, end, left) and jitter < 1:
            rank = 0
            jitter = 10 * jitter
            continue
        rank = end
        share = 0.0
        for i in range(n if rank == known else 0):
            given[i] = left[i] + 1e5 * jitter
        for i in range(n):
            share += left[i] / given[i]
        share /= max(n - known, 1)
    return rank, share
