"""Read the `y` of an `Ensemble`, in any of its shapes, as one matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pmcalib.backend.runtime.types import IndexLike, TableLike
from pmcalib.data.curves import Curves, has_own_grids, read_curves
from pmcalib.data.errors import read_run_sd
from pmcalib.data.grids.index import Index, index_of_columns, require_distinct
from pmcalib.data.grids.variables import (
    Variables,
    common_rows,
    flatten_grid,
    join_indexes,
    split_variables,
)
from pmcalib.data.ragged.resample import OwnGrids, is_line, pivot
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.outputs import Outputs, stays_in_place
from pmcalib.data.tables.table import Table, read_table

_NO_GRID = (
    "`grid` is for runs that each have their own grid along one coordinate. Give `y` and `index` "
    "as lists with an item for each run, or leave `grid` out."
)


@dataclass(frozen=True, eq=False)
class RunOutputs:
    """A user's `y`, with a table of its names and row labels, and `y_sd` in the same shape."""

    outputs: Outputs
    table: Table
    index: Index | None
    sd: np.ndarray | None
    own_grids: OwnGrids | None = None
    resampling_error: np.ndarray | None = None


def read_run_outputs(
    y: Any,
    index: Any,
    y_sd: Any,
    *,
    runs: int,
    missing: Missing,
    grid: IndexLike | None,
    keep_partial: bool,
    noisy: bool,
) -> RunOutputs:
    """The arguments are those of `Ensemble`, whose `t` has `runs` rows."""
    if has_own_grids(y, index):
        curves = read_curves(y, index, has_controls=True).without(missing)
        return _resample(curves, y_sd, grid, keep_partial, noisy=noisy)
    if grid is not None:
        raise ValueError(_NO_GRID)
    return _read_matrix(y, index, y_sd, missing, runs)


def _read_matrix(y: Any, index: Any, y_sd: Any, missing: Missing, runs: int) -> RunOutputs:
    if (variables := split_variables(y, index)) is None:
        outputs, table, found = _read_variable(flatten_grid(y), index, runs)
    else:
        outputs, table, found = _read_variables(y, variables, index, runs)
    sd = None
    if isinstance(y_sd, int | float) and 0 <= y_sd < np.inf:  # a large `y` stays where it lies
        sd = np.broadcast_to(float(y_sd), outputs.shape)
    elif y_sd is not None:
        curves = read_curves(y, index, has_controls=True).without(missing)
        sd = read_run_sd(y_sd, curves).reshape(outputs.shape)
    return RunOutputs(replace(outputs, missing=missing), table, found, sd)


def _resample(
    curves: Curves, y_sd: Any, grid: IndexLike | None, keep_partial: bool, *, noisy: bool
) -> RunOutputs:
    sd = np.zeros(len(curves.values)) if y_sd is None else read_run_sd(y_sd, curves)
    own = None
    if is_line(curves.index):
        own = replace(OwnGrids.read(curves, sd), keep_partial=keep_partial, noisy=noisy)
        own = own if grid is None else own.with_grid(grid)
    elif grid is not None:
        raise ValueError(_NO_GRID)
    y, sd, index, error = pivot(curves, sd) if own is None else own.resample()
    names = (curves.name,) if curves.name and index is None else None
    table = Table(y[:, :0], names, curves.row_labels, flat=index is None)
    outputs = Outputs(y, np.arange(len(y)))
    return RunOutputs(outputs, table, index, None if y_sd is None else sd, own, error)


def _read_variable(
    y: TableLike, index: IndexLike | None, runs: int
) -> tuple[Outputs, Table, Index | None]:
    """`_read_outputs`, and their index: None for scalar output."""
    outputs, table = _read_outputs(y)
    if table.flat and index is None:
        return outputs, table, None
    if len(table) != runs == outputs.shape[1]:
        raise ValueError(
            f"`y` has shape {outputs.shape} but `t` has {runs} rows, so `y` looks "
            "transposed. It needs one row per run: pass `y.T`."
        )
    output_index = index_of_columns(y, table.names, outputs.shape[1], index)
    require_distinct(output_index)
    return outputs, table, output_index


def _read_variables(
    y: TableLike, variables: Variables, index: IndexLike | None, runs: int
) -> tuple[Outputs, Table, Index]:
    """`_read_variable` for several variables, side by side."""
    pairs = zip(variables.values.values(), variables.grids(index), strict=True)
    parts, tables, grids = zip(*(_read_variable(*pair, runs) for pair in pairs), strict=True)
    names = list(variables.values)
    labels = common_rows(names, [len(table) for table in tables], [t.rows for t in tables])
    output_index, order = join_indexes(names, grids)
    if isinstance(y, np.memmap) and y.flags.c_contiguous:
        matrix = y.reshape(len(y), -1)
    else:
        matrix = np.concatenate([part.matrix for part in parts], axis=1)[:, order]
    return (
        replace(parts[0], matrix=matrix),
        Table(np.empty((len(matrix), 0)), rows=labels),
        output_index,
    )


def _read_outputs(y: TableLike) -> tuple[Outputs, Table]:
    """The outputs, and a table with their names, row labels and length."""
    matrix: Any = y.data if isinstance(y, xr.DataArray) else y
    if stays_in_place(matrix):
        table = Table(np.empty((matrix.shape[0], 0)))
    else:
        table = read_table(y, "y")
        matrix = table.values
    if not matrix.shape[1]:
        raise ValueError("`y` has no columns. Give at least one output for each run.")
    return Outputs(matrix, np.arange(len(table))), table
