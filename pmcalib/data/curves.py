"""Read field measurements, in any of their accepted shapes, as one flat list."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.data.index import Index, index_of_columns, read_index
from pmcalib.data.names import order_by_name
from pmcalib.data.table import Table, read_table


@dataclass(frozen=True, eq=False)
class Curves:
    """Every entry of `y`, measured or not, row after row.

    Attributes
    ----------
    values, row : (entries,)
    index : Index or None
        The distinct outputs, or None for scalar output.
    output : (entries,) int
        Positions in `index`.
    shape : tuple or None
        `(rows, outputs)`, or None for curves on grids of their own.
    row_labels : pandas.Index or None
    """

    values: np.ndarray
    row: np.ndarray
    n_rows: int
    index: Index | None
    output: np.ndarray
    shape: tuple[int, int] | None = None
    row_labels: Any = None
    column_names: tuple[str, ...] | None = None

    def as_table(self) -> Table:
        """A stand-in for the row checks: each row's number, or NaN if it is empty."""
        measured = np.bincount(self.row, ~np.isnan(self.values), self.n_rows) > 0
        numbers = np.where(measured, np.arange(self.n_rows), np.nan)
        return Table(numbers[:, None], rows=self.row_labels)


def read_curves(y: Any, index: Any, *, has_controls: bool) -> Curves:
    """Read the `y` and `index` of `FieldData`."""
    if _is_list_of_arrays(y) and _is_list_of_grids(index, y):
        grids = [read_index(grid) for grid in index]
        curves = [read_table(curve, "y").values.ravel() for curve in y]
        lengths = [len(curve) for curve in curves]
        for row, (length, grid) in enumerate(zip(lengths, grids, strict=True)):
            if length != len(grid):
                raise ValueError(
                    f"Curve {row} of `y` has {length} values but its grid in `index` has "
                    f"{len(grid)}. Their lengths must match."
                )
        for row, grid in enumerate(grids):
            if grid.names and grids[0].names and grid.rank > 1:
                order = order_by_name(grid.names, grids[0].names, "index")
                grids[row] = Index(grid.coordinates[:, order], grid.labels, grids[0].names)
        joined = Index.concatenate(grids)
        first, output = joined.distinct()
        rows = np.repeat(np.arange(len(curves)), lengths)
        return Curves(np.concatenate(curves), rows, len(curves), joined.take(first), output)

    table = read_table(y, "y")
    if table.flat and index is None and not has_controls:
        index = _own_index(y)
    if table.flat and index is not None:
        labelled = isinstance(y, pd.Series) and _own_index(y) is not None
        names = read_table(y.to_frame().T, "y").names if labelled else None
        table, y = Table(table.values.T, names), table.values.T
    values = table.values
    count, outputs = values.shape
    own = None if table.flat else index_of_columns(y, table.names, outputs, index)
    rows, columns = np.divmod(np.arange(values.size), max(outputs, 1))
    names = None if table.flat else table.names
    return Curves(values.ravel(), rows, count, own, columns, (count, outputs), table.rows, names)


def _own_index(y: Any) -> Any:
    """The labels of a 1-D `y` that is one experiment, such as a row taken from a table."""
    if isinstance(y, xr.DataArray) and y.ndim == 1:
        return y.indexes.get(y.dims[0])
    if isinstance(y, pd.Series) and len(y) and all(isinstance(label, str) for label in y.index):
        return y.index
    return None


def _is_list_of_arrays(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(np.ndim(v) for v in value)


def _is_list_of_grids(index: Any, y: Any) -> bool:
    if not _is_list_of_arrays(index):
        return False
    lengths = [np.size(curve) for curve in y]
    if len(index) == len(y) and lengths == [len(grid) for grid in index]:
        return True
    if set(lengths) == {len(index)} and len({np.shape(row) for row in index}) == 1:
        return False  # one (outputs, k) grid written as a list of rows
    if len(index) != len(y):
        raise ValueError(
            f"`y` has {len(y)} curves but `index` has {len(index)} grids. Give one grid per curve."
        )
    return True
