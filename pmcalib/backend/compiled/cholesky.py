"""Cholesky factors whose solves release the GIL, as SciPy's wrappers do not.

BLAS reads a C-ordered array as its transpose. So it sees the lower factor `L` as the upper `L'`,
and `b` as `b'`, and ``L^-1 b`` is the solve ``b' (L')^-1`` from the right.
"""

import numpy as np
from numba.core import types

from pmcalib.backend.compiled.blas import (
    LEFT,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    cholesky,
    dtrsm,
    invert_lower,
    mirror,
)
from pmcalib.backend.compiled.function import INT, MATRIX, compiled

_WRITABLE = types.Array(types.float64, 2, "C")


@compiled(_WRITABLE)
def _factorise(matrix: np.ndarray) -> float:
    return cholesky(matrix)


@compiled(_WRITABLE)
def _invert(factor: np.ndarray) -> None:
    invert_lower(factor)  # the lower triangle of the inverse of L L'
    mirror(factor)


@compiled(INT, INT, MATRIX, _WRITABLE)
def _solve(side: int, operation: int, factor: np.ndarray, b: np.ndarray) -> None:
    rows, columns = b.shape
    dtrsm(side, UPPER, operation, NON_UNIT, columns, rows, 1.0, factor, len(factor), b, columns)


class Factor:
    """The lower Cholesky factor `L` of a matrix, whose lower triangle it reads and may overwrite.

    `log_det` is that of the matrix. It raises `LinAlgError` unless that is positive definite.
    Each `b` is a matrix whose shape fits the product, which is not checked.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._lower = np.ascontiguousarray(matrix)
        self.log_det = _factorise(self._lower)
        if np.isnan(self.log_det):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    @property
    def lower(self) -> np.ndarray:
        """A copy of `L`."""
        return np.tril(self._lower)

    def inverse(self) -> np.ndarray:
        """The inverse of the matrix."""
        inverse = self._lower.copy()
        _invert(inverse)
        return inverse

    def whiten(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """``L^-1 b``, or ``L^-T b``."""
        return self._apply(RIGHT, TRANSPOSED if transposed else PLAIN, b)

    def whiten_rows(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """`whiten` for each row: ``b L^-T``, or ``b L^-1``."""
        return self._apply(LEFT, PLAIN if transposed else TRANSPOSED, b)

    def _apply(self, side: int, operation: int, b: np.ndarray) -> np.ndarray:
        out = np.array(b, dtype=float, order="C")
        if out.size:
            _solve(side, operation, self._lower, out)
        return out
