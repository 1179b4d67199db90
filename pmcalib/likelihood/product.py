"""Multiply each of many draws by a sparse matrix, in one pass and without transposing them."""

import numpy as np
from numba.core import types
from scipy import sparse

from pmcalib.backend.compiled.function import MATRIX, VECTOR, compiled

# Unsigned indices spare the check for negative ones.
_INDICES = types.Array(types.uint64, 1, "C", readonly=True)
_NONE = np.empty((0, 0))


@compiled(types.Array(types.float64, 2, "C"), _INDICES, _INDICES, VECTOR, MATRIX, MATRIX)
def _add(
    out: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    scale: np.ndarray,
) -> None:
    """``out += scale * (x @ M')``, for the CSR matrix `M`. An empty `scale` stands for ones."""
    last = len(x) - 1
    scaled = len(scale) > 0
    for i in range(0, len(x), 4):  # four draws share each reading of the matrix
        j = min(i + 1, last)
        k = min(i + 2, last)
        m = min(i + 3, last)
        for r in range(out.shape[1]):
            a = 0.0
            b = 0.0
            c = 0.0
            d = 0.0
            e = starts[r]
            while e < starts[r + 1]:
                value = values[e]
                at = columns[e]
                a = a + value * x[i, at]
                b = b + value * x[j, at]
                c = c + value * x[k, at]
                d = d + value * x[m, at]
                e += np.uint64(1)
            if scaled:
                a = a * scale[i, r]
                b = b * scale[j, r]
                c = c * scale[k, r]
                d = d * scale[m, r]
            # All are read first, since the last draw may stand in for several.
            a = a + out[i, r]
            b = b + out[j, r]
            c = c + out[k, r]
            d = d + out[m, r]
            out[i, r] = a
            out[j, r] = b
            out[k, r] = c
            out[m, r] = d


class Product:
    """A sparse matrix that acts on arrays with a row for each draw."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        matrix = matrix.tocsr()
        self._rows, self._count = matrix.shape
        values = np.ascontiguousarray(matrix.data, dtype=float)
        self._arrays = (matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint64), values)
        is_square = self._rows == self._count
        self.is_identity = is_square and not (matrix - sparse.eye_array(self._rows)).nnz

    def add(self, out: np.ndarray, x: np.ndarray, scale: np.ndarray = _NONE) -> None:
        """Add the product with each row of `x` to `out`, after multiplying it by any `scale`."""
        assert x.shape == (len(out), self._count) and out.shape[1] == self._rows
        if not out.flags.c_contiguous:
            out += self(x, scale)
        elif self.is_identity and scale is _NONE:
            out += x
        else:
            x = np.ascontiguousarray(x, dtype=float)
            _add(out, *self._arrays, x, np.ascontiguousarray(scale, dtype=float))

    def __call__(self, x: np.ndarray, scale: np.ndarray = _NONE) -> np.ndarray:
        """That product alone, as a new array."""
        if self.is_identity and scale is _NONE:
            return np.array(x, dtype=float, order="C")
        out = np.zeros((len(x), self._rows))
        self.add(out, x, scale)
        return out
