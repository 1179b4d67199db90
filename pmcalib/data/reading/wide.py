"""Read a `y` that has a row, or a curve, for each run or experiment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.types import IndexLike, TableLike
from pmcalib.data.captions import of_outputs
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.grids.variables import grids_by_variable
from pmcalib.data.reading.labelled import LabelledValues, has_values
from pmcalib.data.reading.variables import (
    count_axes,
    flatten_image,
    split_one_experiment,
    split_variables,
)
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.names import is_text
from pmcalib.data.tables.outputs import stays_in_place
from pmcalib.data.tables.table import Table, read_table


def read_values(
    y: Any,
    index: Any,
    missing: Missing,
    *,
    may_be_one_curve: bool = False,
    has_inputs: bool = True,
) -> LabelledValues:
    """A user's `y` and `index`, with NaN for the `missing` words. `loaded` sees to the numbers.

    A 1-D `y` has a number for each row. With `may_be_one_curve` it is a single row instead, if it
    has an `index`. Unless it `has_inputs` for its rows, its own labels count as an `index`.
    """
    if isinstance(y, LabelledValues):
        return y
    y = missing.without_words(plain(y))
    index = plain(index)
    grid = _labels_of_vector(y) if index is None and not has_inputs else index
    values = _read_variables(y, grid, may_be_one_curve)
    return replace(values, captions=of_outputs(y, index, scalar=values.index is None))


def _read_variables(y: Any, index: Any, may_be_one_curve: bool) -> LabelledValues:
    """One variable, or several. Each of those may hold several in turn, which join their names."""
    split = split_variables(y, index)
    if split is None and may_be_one_curve:
        split = split_one_experiment(y, index)
    if split is None:
        return _read_one_variable(flatten_image(y), index, may_be_one_curve)
    grids = grids_by_variable(index, list(split.values))
    variables = {
        name: _read_variables(part, grid, may_be_one_curve)
        for (name, part), grid in zip(split.values.items(), grids, strict=True)
    }
    return replace(LabelledValues.from_variables(variables, y), named_variables=split.named)


def _read_one_variable(y: Any, index: Any, may_be_one_curve: bool) -> LabelledValues:
    if (ragged := _curves_and_grids(y, index)) is not None:
        labels = y.index if isinstance(y, pd.DataFrame) else None
        return replace(_read_ragged(*ragged), row_labels=labels)

    matrix = y.data if isinstance(y, xr.DataArray) else y
    table = Table(matrix) if stays_in_place(matrix) else read_table(y, "y")
    if table.flat and index is not None and may_be_one_curve:
        index = _fill_blanks(index, table.empty_rows())
        labelled = isinstance(y, pd.Series) and is_text(y.index)
        table = Table(table.values.T, read_table(y.to_frame().T, "y").names if labelled else None)
        y = table.values
    outputs = None if table.flat and index is None else _index_of_columns(y, table, index)
    return replace(
        LabelledValues.from_matrix(table.values, outputs),
        row_labels=table.rows,
        saved_rows=table.saved_rows,
        column_names=table.names,
    )


def _index_of_columns(y: Any, table: Table, index: IndexLike | None) -> Index:
    """The user's `index` for the columns of `y`, or else the one that `y` carries."""
    names = table.names
    count = table.values.shape[1]
    header = y.columns if isinstance(y, pd.DataFrame) else None
    dated = isinstance(header, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    if index is None and dated:
        index = header
    if index is None and isinstance(y, xr.DataArray):
        index = y.indexes.get(y.dims[-1])
    if index is None:
        return Index.from_count(count) if names is None else Index.from_labels(names)

    given = read_index(index)
    if len(given) != count:
        hint = ""
        if len(given) == len(table) > 1:
            hint = " `y` looks transposed: try `.T`."
            hint += " If its columns are variables on `index`, pass `dict(y)`." if names else ""
        raise ValueError(
            f"`index` has {len(given)} entries but `y` has {count} outputs in each row. Give one "
            f"entry per output.{hint}"
        )
    if names is None:
        return given
    # A header that has the same labels or numbers as `index`, in any order, says which is where.
    labelled = Index.from_labels(names)
    if given.labels is not None and not given.rank and set(given.labels) == set(names):
        return labelled
    numbers = read_index(header) if dated else labelled.as_numbers()
    if numbers is not None and given.rank == 1 and bool(given.clocks) == dated:
        in_header, in_index = np.sort([numbers.coordinates, given.coordinates], axis=1)
        if np.allclose(in_header, in_index, rtol=1e-12, atol=0):
            return replace(given, coordinates=numbers.coordinates)
    return given


def _labels_of_vector(y: TableLike) -> pd.Index | None:
    """The labels of a 1-D `y` that is one experiment, such as a row taken from a table."""
    if isinstance(y, xr.DataArray) and y.ndim == 1:
        return y.indexes.get(y.dims[0])
    return y.index if isinstance(y, pd.Series) and is_text(y.index) else None


def _curves_and_grids(y: Any, index: Any) -> tuple[Sequence[Any], Sequence[Any]] | None:
    """A list of curves and a list of their grids, if that is what `y` and `index` are."""
    if index is None and isinstance(y, list | tuple) and all(isinstance(c, pd.Series) for c in y):
        grids = [curve.index for curve in y]
        are_places = all(grid.dtype.kind in "fmM" for grid in grids)
        return (y, grids) if are_places and not all(g.equals(grids[0]) for g in grids) else None
    if count_axes(y) < 2 or count_axes(index) < 2:
        return None
    are_lists = isinstance(y, list | tuple) and isinstance(index, list | tuple)
    if not are_lists and (len(y) != len(index) or count_axes(y) + count_axes(index) > 4):
        return None
    curves = _rows_of(y)
    grids = _rows_of(index)
    if not all(count_axes(item) for item in curves + grids):
        return None
    lengths = [np.size(curve) for curve in curves]
    fit = lengths == [len(grid) for grid in grids]
    # `index` may also be one grid `(outputs, k)`, with a row for each output and few columns.
    may_be_one_grid = set(lengths) == {len(grids)} and len({len(grid) for grid in grids}) == 1
    if are_lists:
        return (curves, grids) if fit or not may_be_one_grid else None
    return (curves, grids) if fit and not (may_be_one_grid and len(grids) <= 3) else None


def _rows_of(value: Any) -> list[Any]:
    rows = value if isinstance(value, list | tuple) else np.asarray(value)
    return [[] if row is None else row for row in rows]


def _read_ragged(y: Sequence[Any], index: Sequence[Any]) -> LabelledValues:
    if len(index) != len(y):
        raise ValueError(
            f"`y` has {len(y)} curves but `index` has {len(index)} grids. Give one grid per curve."
        )
    curves = [read_table(curve, "y").values.ravel() for curve in y]
    grids = []
    for row, (curve, grid) in enumerate(zip(curves, index, strict=True)):
        if len(curve) != len(grid):
            raise ValueError(
                f"Curve {row} of `y` has {len(curve)} values but its grid in `index` has "
                f"{len(grid)}. Their lengths must match."
            )
        if has_values(curve):
            grids.append(read_index(_fill_blanks(grid, np.isnan(curve))))
    if not any(map(len, curves)):
        raise ValueError("Every curve of `y` is empty. Give at least one value.")
    return LabelledValues.from_curves(curves, grids)


def _fill_blanks(index: Any, gaps: np.ndarray) -> IndexLike:
    """Give a blank line of a table, which has neither a value nor a place, another line's place."""
    if not gaps.any() or count_axes(index) not in (1, 2) or len(index) != len(gaps):
        return index
    blank = gaps & pd.DataFrame(np.asarray(index, dtype=object)).isna().any(axis=1).to_numpy()
    if not blank.any():
        return index
    rows = np.where(blank, blank.argmin(), np.arange(len(blank)))
    if isinstance(index, list | tuple):
        return [index[row] for row in rows]
    return getattr(index, "iloc", index)[rows]
