"""Read measurements or runs, in any of their accepted shapes, as one flat list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.types import ArrayLike, IndexLike, TableLike
from pmcalib.data.grids.index import Index, index_of_columns, read_index
from pmcalib.data.grids.variables import (
    Variables,
    common_rows,
    count_axes,
    flatten_grid,
    join_indexes,
    split_one_experiment,
    split_variables,
)
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.table import Table, read_table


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
    row_labels, saved_rows : pandas.Index or None
        As in `Table`.
    parts : dict
        The curves of each output variable, if `y` has variables.
    order : (entries,) int
        Where each entry stands among those of all the `parts`, laid end to end.
    named : bool
        False if we made up the variables' names.
    name : str or None
        What the values are called, if they came from a long table.
    captions : dict
        What that table's columns call its values and their labels.
    """

    values: np.ndarray
    row: np.ndarray
    n_rows: int
    index: Index | None
    output: np.ndarray
    shape: tuple[int, int] | None = None
    row_labels: pd.Index | None = None
    column_names: tuple[str, ...] | None = None
    parts: Mapping[str, "Curves"] = field(default_factory=dict)
    order: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    named: bool = True
    saved_rows: pd.Index | None = None
    name: str | None = None
    captions: Mapping[str, str] = field(default_factory=dict)

    @property
    def row_names(self) -> np.ndarray:
        """What messages call each row: its label in a long table, or else its number."""
        return np.arange(self.n_rows) if self.name is None else np.asarray(self.row_labels)

    def without(self, missing: Missing) -> "Curves":
        """With NaN for the numbers that mean no value."""
        parts = {name: part.without(missing) for name, part in self.parts.items()}
        return replace(self, values=missing.without_numbers(self.values), parts=parts)

    def as_table(self) -> Table:
        """A stand-in for the row checks: each row's number, or NaN if it is empty."""
        measured = np.bincount(self.row, ~np.isnan(self.values), self.n_rows) > 0
        numbers = np.where(measured, np.arange(self.n_rows), np.nan)
        return Table(numbers[:, None], rows=self.row_labels, saved_rows=self.saved_rows)


def read_curves(y: Any, index: Any, *, has_controls: bool) -> Curves:
    """Read the `y` and `index` of `FieldData`."""
    if isinstance(y, Curves):
        return y
    if (variables := split_variables(y, index) or split_one_experiment(y, index)) is not None:
        return _read_variables(variables, index)
    y = flatten_grid(y)
    if (pairs := _with_own_grids(y, index)) is not None:
        return replace(
            _read_ragged(*pairs), row_labels=y.index if isinstance(y, pd.DataFrame) else None
        )

    table = read_table(y, "y")
    if table.flat and index is None and not has_controls:
        index = _carried_index(y)
    if table.flat and index is not None:
        labelled = isinstance(y, pd.Series) and _carried_index(y) is not None
        names = read_table(y.to_frame().T, "y").names if labelled else None
        index = _fill_blanks(index, np.isnan(table.values[:, 0]))
        table, y = Table(table.values.T, names), table.values.T
    values = table.values
    count, outputs = values.shape
    output_index = None if table.flat else index_of_columns(y, table.names, outputs, index)
    rows, columns = np.divmod(np.arange(values.size), max(outputs, 1))
    names = None if table.flat else table.names
    plain = Curves(
        values.ravel(), rows, count, output_index, columns, (count, outputs), table.rows, names
    )
    return replace(plain, saved_rows=table.saved_rows)


def has_own_grids(y: Any, index: Any) -> bool:
    """Whether each row of `y`, or of one of its variables, comes with its own grid."""
    if isinstance(y, Curves):
        return True
    if (variables := split_variables(y, index)) is None:
        return _with_own_grids(y, index) is not None
    pairs = zip(variables.values.values(), variables.grids(index), strict=True)
    return any(_with_own_grids(*pair) is not None for pair in pairs)


def _with_own_grids(y: Any, index: Any) -> tuple[Sequence[Any], Sequence[Any]] | None:
    """A list of curves and a list of their grids, if that is what these are."""
    if index is None and isinstance(y, list | tuple) and all(isinstance(c, pd.Series) for c in y):
        grids = [curve.index for curve in y]
        placed = all(grid.dtype.kind in "fmM" for grid in grids)
        return (y, grids) if placed and not all(g.equals(grids[0]) for g in grids) else None
    if count_axes(y) < 2 or count_axes(index) < 2:
        return None
    if not (isinstance(y, list | tuple) and isinstance(index, list | tuple)):
        # A matrix of grids has the shape of `y`, where one grid has a few columns.
        if len(y) != len(index) or count_axes(y) + count_axes(index) > 4:
            return None
        y, index = (
            own if isinstance(own, list | tuple) else list(np.asarray(own)) for own in (y, index)
        )
        lengths = [np.size(curve) for curve in y]
        if lengths != [len(grid) for grid in index] or (len(y) <= 3 and set(lengths) == {len(y)}):
            return None
    y, index = ([[] if item is None else item for item in own] for own in (y, index))
    return (y, index) if _is_list_of_arrays(y) and _is_list_of_grids(index, y) else None


def _read_ragged(y: Sequence[Any], index: Sequence[Any]) -> Curves:
    curves = [read_table(curve, "y").values.ravel() for curve in y]
    grids: dict[int, Index] = {}
    for row, (curve, grid) in enumerate(zip(curves, index, strict=True)):
        if len(curve) != len(grid):
            raise ValueError(
                f"Curve {row} of `y` has {len(curve)} values but its grid in `index` has "
                f"{len(grid)}. Their lengths must match."
            )
        if not (missing := np.isnan(curve)).all():
            blanks = missing.any() and not isinstance(grid, Index)
            grids[row] = read_index(_fill_blanks(grid, missing) if blanks else grid)
    # The grid of a curve with no values may hold anything.
    spare = next(iter(grids.values()), Index(np.zeros((1, 1))))
    lengths = [len(curve) for curve in curves]
    joined = Index.concatenate(
        [grids.get(row) or spare.take(np.zeros(n, dtype=int)) for row, n in enumerate(lengths)]
    )
    if not len(joined):
        raise ValueError("Every curve of `y` is empty. Give at least one value.")
    first, output = joined.distinct()
    rows = np.repeat(np.arange(len(curves)), lengths)
    return Curves(np.concatenate(curves), rows, len(curves), joined.take(first), output)


def _read_variables(variables: Variables, index: IndexLike | None) -> Curves:
    pairs = zip(variables.values.values(), variables.grids(index), strict=True)
    parts = [read_curves(y, grid, has_controls=True) for y, grid in pairs]
    names = list(variables.values)
    count = parts[0].n_rows
    labels = common_rows(names, [part.n_rows for part in parts], [p.row_labels for p in parts])
    grids = [part.index or Index.from_count(1) for part in parts]
    joined, columns = join_indexes(names, grids)
    starts = np.cumsum([0, *map(len, grids)])
    output = np.argsort(columns)[
        np.concatenate([p.output + starts[k] for k, p in enumerate(parts)])
    ]
    row = np.concatenate([p.row for p in parts])
    values = np.concatenate([p.values for p in parts])
    shape = None if any(part.shape is None for part in parts) else (count, len(joined))
    order = np.lexsort((output, row)) if shape else np.argsort(row, kind="stable")
    return Curves(
        values[order],
        row[order],
        count,
        joined,
        output[order],
        shape,
        labels,
        parts=dict(zip(names, parts, strict=True)),
        order=order,
        named=variables.named,
    )


def _fill_blanks(index: Any, missing: np.ndarray) -> IndexLike:
    """Lend the blank rows of a table another row's position, so that all keep their length."""
    if count_axes(index) not in (1, 2) or len(index) != len(missing):
        return index
    blank = missing & pd.DataFrame(np.asarray(index, dtype=object)).isna().any(axis=1).to_numpy()
    if not blank.any():
        return index
    rows = np.where(blank, blank.argmin(), np.arange(len(blank)))
    if isinstance(index, list | tuple):
        return [index[row] for row in rows]
    return index.iloc[rows] if hasattr(index, "iloc") else index[rows]


def _carried_index(y: TableLike) -> pd.Index | None:
    """The labels of a 1-D `y` that is one experiment, such as a row taken from a table."""
    if isinstance(y, xr.DataArray) and y.ndim == 1:
        return y.indexes.get(y.dims[0])
    if isinstance(y, pd.Series) and len(y) and all(isinstance(label, str) for label in y.index):
        return y.index
    return None


def _is_list_of_arrays(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(count_axes, value))


def _is_list_of_grids(index: Any, y: Sequence[ArrayLike]) -> bool:
    if not _is_list_of_arrays(index):
        return False
    lengths = [np.size(curve) for curve in y]
    if len(index) == len(y) and lengths == [len(grid) for grid in index]:
        return True
    if set(lengths) == {len(index)} and len({len(row) for row in index}) == 1:
        return False  # one (outputs, k) grid written as a list of rows
    if len(index) != len(y):
        raise ValueError(
            f"`y` has {len(y)} curves but `index` has {len(index)} grids. Give one grid per curve."
        )
    return True
