"""Cholesky factors and inverses of mid-sized matrices, from products of thin panels.

At this size LAPACK shares its work among BLAS threads, which then fight the sampler's chains. BLAS
runs products this small on the calling thread. Larger matrices go to LAPACK.
"""

import numpy as np

from pmcalib.numerics.blas import PLAIN, TRANSPOSED, add_scaled, cholesky, dgemm, invert_lower
from pmcalib.numerics.compiled import helper

_PANEL, _LARGEST = 8, 200


@helper
def factorise(a: np.ndarray) -> float:
    """Replace the lower triangle by its factor. Return the log determinant, or NaN on failure."""
    n = len(a)
    if n > _LARGEST:
        return cholesky(a)
    total, panel = 0.0, np.empty((_PANEL, n))
    for start in range(0, n, _PANEL):
        width, rows = min(_PANEL, n - start), n - start
        # The panel holds these columns as rows, so that the loops along them vectorise.
        for c in range(width):
            column = panel[c]
            for i in range(rows):
                column[i] = a[start + i, start + c] if i >= c else 0.0
        if start:
            dgemm(
                TRANSPOSED, PLAIN, rows, width, start, -1.0, a[start], n, a[start], n, 1.0, panel, n
            )
        for c in range(width):
            column = panel[c]
            for k in range(c):
                add_scaled(column, -panel[k, c], panel[k], rows)
            total += np.log(column[c])
            scale = 1 / np.sqrt(column[c])
            for i in range(rows):
                column[i] *= scale
            for i in range(c, rows):
                a[start + i, start + c] = column[i]
    return total if np.isfinite(total) else np.nan


@helper
def invert(factor: np.ndarray, out: np.ndarray) -> None:
    """Write the lower triangle of the inverse of the matrix that has this lower factor."""
    n = len(factor)
    if n > _LARGEST:
        for i in range(n):
            for k in range(i + 1):
                out[i, k] = factor[i, k]
        invert_lower(out)
        return
    for start in range(0, n, _PANEL):
        end = min(start + _PANEL, n)
        if start:
            rows, target = end - start, out[start]
            dgemm(PLAIN, PLAIN, start, rows, start, -1.0, out, n, factor[start], n, 0.0, target, n)
        for i in range(start, end):
            row, scale = out[i], 1 / factor[i, i]
            for k in range(start, n):
                row[k] = 0.0
            row[i] = 1.0
            for k in range(start, i):
                add_scaled(row, -factor[i, k], out[k], end)
            for k in range(end):
                row[k] *= scale
    panel = np.empty((_PANEL, n))
    for start in range(0, n, _PANEL):
        end = min(start + _PANEL, n)
        rows, corner = end - start, out[start, start:]
        dgemm(PLAIN, TRANSPOSED, end, rows, n - start, 1.0, out[start], n, corner, n, 0.0, panel, n)
        for i in range(rows):
            row, own = panel[i], out[start + i]
            for k in range(end):
                own[k] = row[k]
