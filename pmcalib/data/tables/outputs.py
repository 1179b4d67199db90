"""The outputs of an ensemble, read in chunks so that they need not fit in memory twice."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.forms import plain

if TYPE_CHECKING:
    import dask.array as da

# Both chosen by hand. A chunk is large enough for BLAS to be fast, and small beside any memory.
_CHUNK_BYTES = 2**25
# Up to this size a copy is cheap, and frees the user to change the array.
_COPY_BYTES = 2**27


def stays_in_place(value: object) -> bool:
    """Whether `value` is a numeric matrix that we read where it lies instead of copying."""
    if getattr(value, "ndim", 0) != 2 or np.ma.isMaskedArray(value):
        return False
    if isinstance(value, np.ndarray):
        large = isinstance(value, np.memmap) or value.nbytes > _COPY_BYTES
        return large and value.dtype.kind in "biuf"
    return type(value).__module__.startswith("dask.array")


def in_memory(array: Any) -> np.ndarray:
    """A NumPy or Dask array as floats, with NaN where it is masked. It may not be a copy."""
    return np.asarray(plain(array.compute() if hasattr(array, "compute") else array), float)


@dataclass(frozen=True, eq=False)
class Outputs:
    """Some rows of a NumPy, memory-mapped or Dask matrix, in increasing order.

    Each chunk has NaN put for the `missing` codes, goes `through` a function if there is one, and
    then keeps only its `columns`.
    """

    matrix: "np.ndarray | da.Array"
    rows: np.ndarray
    through: Callable[[np.ndarray], np.ndarray] | None = None
    columns: np.ndarray | None = None
    missing: Missing | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.matrix.shape[1] if self.columns is None else len(self.columns)

    def take(self, rows: np.ndarray) -> "Outputs":
        """Some of the rows, by a mask or by increasing positions."""
        return replace(self, rows=self.rows[rows])

    def chunks(self) -> Iterator[np.ndarray]:
        """Consecutive rows as float arrays, which the caller must not change."""
        step = max(1, _CHUNK_BYTES // (8 * self.matrix.shape[1]))
        for start in range(0, len(self.rows), step):
            rows = self.rows[start : start + step]
            adjacent = rows[-1] - rows[0] == len(rows) - 1
            chunk = in_memory(self.matrix[slice(rows[0], rows[-1] + 1) if adjacent else rows])
            chunk = chunk if self.missing is None else self.missing.without_numbers(chunk)
            chunk = chunk if self.through is None else self.through(chunk)
            yield chunk if self.columns is None else chunk[:, self.columns]

    def read(self) -> np.ndarray:
        """All the rows, as a new array."""
        return np.concatenate([np.empty((0, self.shape[1])), *self.chunks()])
