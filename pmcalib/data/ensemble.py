"""Simulator runs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.data.curves import read_curves
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.errors import read_run_sd
from pmcalib.data.grids.index import Index, index_of_columns, require_distinct
from pmcalib.data.grids.variables import (
    Variables,
    common_rows,
    flatten_grid,
    join_indexes,
    split_variables,
)
from pmcalib.data.more_runs import join_runs
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, with_log_scale
from pmcalib.data.tables.names import tidy_names
from pmcalib.data.tables.outputs import Outputs, stays_in_place
from pmcalib.data.tables.table import Table, align_rows, read_table
from pmcalib.runtime.facade import Facade, core, wrap
from pmcalib.runtime.messages import counted, listing, type_of, warn
from pmcalib.runtime.types import Bounds, IndexLike, TableLike


class Ensemble(Facade[Runs]):
    """Runs of a simulator, one row per run.

    Parameters
    ----------
    t : (runs, parameters)
        The calibration inputs.
    y : (runs,), (runs, outputs), (runs, outputs, variables), or a dict by variable
        Variables are several quantities on one `index`; an xarray object names them too.
        A run with NaN or inf output has failed, and is left out with a warning. A memory-mapped or
        Dask array, or one above 128 MB, is read in chunks and never copied: leave it unchanged
        until the emulator is fitted.
    x : (runs, controls), optional
        The control inputs. A text or categorical column holds unordered categories.
    index : (outputs,) or (outputs, k), optional
        The outputs' coordinates or labels. The default is the column names of `y`. A dict by
        variable gives each variable a grid of its own.
    bounds : dict, optional
        From names in `t` to `(low, high)`. It names an unnamed array's columns, in order. The
        default is the range of the runs.
    log_scale : list of str, optional
        Positive inputs of `t` or `x` that span decades. They are log-uniform in default priors and
        in sensitivity analyses, and get a log axis in plots. All values stay in natural units.
    keep_partial : bool
        Keep a run that has NaN or inf in only some outputs, and use the values that it did produce.
    y_sd : float, (runs,), (outputs,) or shaped like `y`, optional
        The standard error of each value of a stochastic simulator. It may be zero.
    reality : {"mean", "run"}, optional
        Declares the simulator stochastic, and says what the field data measure: its mean, or one
        run of it with noise of its own. With `y_sd` the default is "mean". With neither, whatever
        the emulator cannot explain in the runs counts as part of reality.

    Examples
    --------
    >>> Ensemble(t=[[1.0], [2.0], [3.0]], y=[1.0, 4.0, 9.0], bounds={"side": (1, 3)})
    Ensemble(3 runs; parameters 'side'; scalar output)
    """

    def __init__(
        self,
        *,
        t: TableLike,
        y: TableLike,
        x: TableLike | None = None,
        index: IndexLike | None = None,
        bounds: Bounds | None = None,
        log_scale: str | Iterable[str] | None = None,
        keep_partial: bool = False,
        y_sd: TableLike | None = None,
        reality: Literal["mean", "run"] | None = None,
    ) -> None:
        if reality not in (None, "mean", "run"):
            raise ValueError(
                f"reality={reality!r} is unknown. Use 'mean' if the field data measure the "
                "simulator's mean, or 'run' if each experiment is like one run, noise and all."
            )
        if not isinstance(keep_partial, bool | np.bool_):
            raise TypeError(f"`keep_partial` is {keep_partial!r}. Give True or False.")
        tables = {"t": read_table(t, "t")}
        if x is not None:
            tables["x"] = read_table(x, "x", categories=True)
        if (variables := split_variables(y, index)) is None:
            outputs, table, output_index = _read_variable(flatten_grid(y), index, len(tables["t"]))
        else:
            outputs, table, output_index = _read_variables(y, variables, index, len(tables["t"]))

        # A small stand-in for y goes through the row checks: NaN if empty, else the row's number.
        finite = [np.isfinite(chunk).sum(axis=1) for chunk in outputs.chunks()]
        n_finite = np.concatenate([np.empty(0, int), *finite])
        numbers = np.where(n_finite > 0, np.arange(len(table)), np.nan)
        stand_in = Table(numbers[:, None], rows=table.rows, saved_rows=table.saved_rows)
        tables = align_rows(tables | {"y": stand_in})
        rows = tables.pop("y").values[:, 0]
        for name, inputs in tables.items():
            inputs.require_finite(name)
        if not tables["t"].values.size:
            raise ValueError("`t` is empty. Give one row per run and one column per parameter.")

        started = np.isfinite(rows)
        whole = started.copy()
        whole[started] = n_finite[rows[started].astype(int)] == outputs.shape[1]
        worked = started if keep_partial else whole
        mend = ""
        if partial := np.sum(started & ~worked):
            mend = f" `keep_partial=True` would use what {partial} of them did produce."
        if not worked.any():
            raise ValueError(
                "Every run has NaN or inf in `y`, so no run is left. If one output is never "
                "computed, drop that column." + mend
            )
        if not worked.all():
            warn(
                f"{np.sum(~worked)} of {len(worked)} runs failed (NaN or inf in `y`) and are left "
                f"out: rows {listing(np.flatnonzero(~worked), most=6)}.{mend}"
            )

        parameters = Inputs.from_table(tables["t"], "t")
        if bounds is not None:
            parameters = parameters.with_bounds(bounds)
        controls = Inputs.from_table(tables["x"], "x") if x is not None else NO_INPUTS
        if controls.named and (both := set(controls.names) & set(parameters.names)):
            raise ValueError(
                f"{listing(sorted(both))} is a column of both `t` and `x`. An input is either "
                "calibrated or controlled: drop it from one of them."
            )
        given = [(tables[name].values, name) if name in tables else None for name in ("t", "x")]
        parameters, controls = with_log_scale(log_scale, parameters, controls, runs=given)
        covered = covered_by(parameters, tables["t"].values[worked])
        kept = rows[worked].astype(int)
        self._core = Runs(
            Domain(parameters, controls, output_index, covered),
            tables["x"].values[worked] if x is not None else np.empty((worked.sum(), 0)),
            tables["t"].values[worked],
            outputs.take(kept),
            table.names[0] if table.flat and table.names else "output",
            tried=tables["t"].values,
            bounded=() if bounds is None else tidy_names(bounds, "bounds"),
            has_gaps=bool(np.any(worked & ~whole)),
            sd=None if y_sd is None else Outputs(_read_sd(y_sd, y, index, outputs.shape), kept),
            reality=reality or (None if y_sd is None else "mean"),
        )
        _require_every_output(self._core)
        _warn_of_inputs_in(self._core, table.names or ())
        _warn_of_totals(self._core)

    def __len__(self) -> int:
        return len(self._core.t)

    def __repr__(self) -> str:
        return f"Ensemble({counted(len(self), 'run')}; {self._core.domain})"

    def extend(self, runs: "Ensemble") -> Self:
        """A new `Ensemble` of these runs followed by `runs`. Neither is changed.

        Inputs, categories and outputs are matched by name. The `bounds` and `log_scale` given to
        this ensemble carry over, and a parameter that had no `bounds` spans all the runs.
        """
        if not isinstance(runs, Ensemble):
            raise TypeError(f"`runs` is {type_of(runs)}. Give an `Ensemble(t=..., y=...)`.")
        joined = wrap(type(self), join_runs(self._core, core(runs)))
        # What `run_design` returns also lists the runs that failed.
        if failures := [vars(own)["failures"] for own in (self, runs) if "failures" in vars(own)]:
            listed = [frame for frame in failures if len(frame)] or failures[:1]
            vars(joined)["failures"] = pd.concat(listed)
        return joined

    @property
    def t(self) -> pd.DataFrame:
        """A copy of the calibration inputs of the runs that worked."""
        return self._core.parameters.to_frame(self._core.t.copy())

    @property
    def x(self) -> pd.DataFrame | None:
        """A copy of the control inputs of the runs that worked, or None if there are none."""
        return (
            self._core.controls.to_frame(self._core.x.copy()) if len(self._core.controls) else None
        )

    @property
    def y(self) -> np.ndarray:
        """A copy of the outputs of the runs that worked: `(runs,)`, `(runs, outputs)` or, for
        variables on one grid, `(runs, outputs, variables)`."""
        values = self._core.outputs.read()
        if self._core.index is None:
            return values[:, 0]
        grid = self._core.index.shared_grid()
        return values if grid is None else values.reshape(len(values), len(grid), -1)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each calibration parameter."""
        p = self._core.parameters
        return {n: (float(a), float(b)) for n, a, b in zip(p.names, p.low, p.high, strict=True)}


def _read_sd(
    y_sd: TableLike, y: TableLike, index: IndexLike | None, shape: tuple[int, int]
) -> np.ndarray:
    if isinstance(y_sd, int | float) and 0 <= y_sd < np.inf:  # a large `y` stays where it lies
        return np.broadcast_to(float(y_sd), shape)
    return read_run_sd(y_sd, read_curves(y, index, has_controls=True)).reshape(shape)


def _require_every_output(runs: Runs) -> None:
    if runs.has_gaps:
        counts = np.sum([np.isfinite(chunk).sum(axis=0) for chunk in runs.outputs.chunks()], axis=0)
        if len(rare := np.flatnonzero(counts < min(3, len(runs)))):
            raise ValueError(
                f"Columns {listing(rare, most=6)} of `y` have a value in fewer than 3 runs, so "
                "nothing can be learned of them, even with `keep_partial=True`. Drop them."
            )


def _warn_of_inputs_in(runs: Runs, outputs: tuple[str, ...]) -> None:
    names = runs.controls.names + runs.parameters.names
    for name, column in zip(names, [*runs.x.T, *runs.t.T], strict=True):
        if name in outputs:
            at = outputs.index(name)
            if np.array_equal(column, np.concatenate([c[:, at] for c in runs.outputs.chunks()])):
                warn(f"The input {name!r} is also a column of `y`. Drop it from `y`.")


def _warn_of_totals(runs: Runs) -> None:
    last, total = runs.t[-1], runs.t[:-1].sum(axis=0)
    if len(runs) > 5 and total.all() and np.allclose(last, total, rtol=1e-4, atol=0):
        warn("The last row of `t` is the sum of the others. If it holds totals, drop that row.")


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
