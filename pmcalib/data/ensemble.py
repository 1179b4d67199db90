"""Simulator runs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade, core, wrap
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.messages import counted, listing, type_of, warn
from pmcalib.backend.runtime.types import Bounds, IndexLike, TableLike
from pmcalib.data.captions import of_inputs, of_outputs
from pmcalib.data.curves import Curves
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.more_runs import join_runs
from pmcalib.data.overview import runs_blocks
from pmcalib.data.ragged.long import Names, one_of, read_long
from pmcalib.data.run_outputs import read_run_outputs
from pmcalib.data.runs import Runs, which_worked
from pmcalib.data.suspects import warn_of_corrupt_runs
from pmcalib.data.tables.codes import Missing, MissingLike
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, with_log_scale
from pmcalib.data.tables.names import tidy_names
from pmcalib.data.tables.outputs import Outputs
from pmcalib.data.tables.table import Table, align_rows, read_table, warn_of_near_twins


class Ensemble(Facade[Runs]):
    """Runs of a simulator, one row per run.

    Parameters
    ----------
    t : (runs, parameters)
        The calibration inputs.
    y : (runs,), (runs, outputs), (runs, outputs, variables), a list of curves, or a dict of them
        Variables are several quantities on one `index`; an xarray object names them too.
        A run with NaN or inf output has failed, and is left out with a warning. A memory-mapped or
        Dask array, or one above 128 MB, is read in chunks and never copied: leave it unchanged
        until the emulator is fitted.
    x : (runs, controls), optional
        The control inputs. A text or categorical column holds unordered categories.
    index : (outputs,), (outputs, k), or a list of grids, optional
        The outputs' coordinates or labels. The default is the column names of `y`. A dict by
        variable gives each variable a grid of its own. With a list, each run has its own, and all
        are resampled to a common one. Coordinates and control inputs may be dates or durations.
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
    missing_values : number, str or a list of them, optional
        Codes in `y` that mean no value, such as -9999. They count as NaN.
    grid : (outputs,), or a dict by variable, optional
        The common grid for runs that each have their own. The default spans what most runs cover,
        and is fine where the curves bend.

    Examples
    --------
    >>> Ensemble(t=[[1.0], [2.0], [3.0]], y=[1.0, 4.0, 9.0], bounds={"side": (1, 3)})
    Ensemble(3 runs; parameters 'side'; scalar output)
    """

    @announcing("Reading the runs")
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
        missing_values: MissingLike = None,
        grid: IndexLike | None = None,
    ) -> None:
        if reality not in (None, "mean", "run"):
            raise ValueError(
                f"reality={reality!r} is unknown. Use 'mean' if the field data measure the "
                "simulator's mean, or 'run' if they measure one run at each site, noise and all."
            )
        if not isinstance(keep_partial, bool | np.bool_):
            raise TypeError(f"`keep_partial` is {keep_partial!r}. Give True or False.")
        missing = Missing.declared(missing_values)
        y = missing.without_words(plain(y))
        index = plain(index)
        y_sd = plain(y_sd)
        tables = {"t": read_table(t, "t")}
        if x is not None:
            tables["x"] = read_table(x, "x", categories=True)
        read = read_run_outputs(
            y,
            index,
            y_sd,
            runs=len(tables["t"]),
            missing=missing,
            grid=grid,
            keep_partial=keep_partial,
            noisy=y_sd is not None or bool(reality),
        )
        outputs = read.outputs
        table = read.table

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

        counts = np.where(np.isnan(rows), 0, n_finite[np.nan_to_num(rows).astype(int)])
        labelled = isinstance(y, Curves) and len(y.row_names) == len(rows)
        names = y.row_names if labelled else np.arange(len(rows))  # type: ignore[union-attr]
        worked = which_worked(
            counts,
            outputs.shape[1],
            names,
            keep_partial=keep_partial,
            grid=read.index if read.own_grids else None,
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
        failed = np.hstack([tables[name].values[~worked] for name in ("x", "t") if name in tables])
        captions = of_inputs(t, parameters.names) | of_inputs(x, controls.names)
        captions |= of_outputs(y, index, scalar=read.index is None)
        domain = Domain(parameters, controls, read.index, covered, captions=captions)
        self._core = Runs(
            replace(
                domain,
                resampling_error=read.resampling_error,
                failed=failed if len(failed) else None,
            ),
            tables["x"].values[worked] if x is not None else np.empty((worked.sum(), 0)),
            tables["t"].values[worked],
            outputs.take(kept),
            tried=tables["t"].values,
            bounded=() if bounds is None else tidy_names(bounds, "bounds"),
            has_gaps=bool(np.any(counts[worked] < outputs.shape[1])),
            sd=None if read.sd is None else Outputs(read.sd, kept),
            reality=reality or (None if y_sd is None else "mean"),
            own_grids=read.own_grids,
        )
        _require_every_output(self._core)
        _warn_of_inputs_in(self._core, table.names or ())
        _warn_of_totals(self._core)
        warn_of_near_twins(controls.levels, controls.names)
        warn_of_corrupt_runs(self._core, names[worked])

    @classmethod
    @announcing("Reading the runs")
    def from_long(
        cls,
        table: TableLike,
        *,
        t: Names | TableLike | None = None,
        x: Names | TableLike | None = None,
        run: Names | None = None,
        index: Names | None = None,
        value: Names | None = None,
        variable: Names | None = None,
        sd: Names | float | Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        log_scale: str | Iterable[str] | None = None,
        keep_partial: bool = False,
        reality: Literal["mean", "run"] | None = None,
        missing_values: MissingLike = None,
        grid: IndexLike | None = None,
        experiment: Names | None = None,
        y_sd: Names | float | Mapping[str, float] | None = None,
    ) -> Self:
        """Runs from a table with a row for each value, in any order.

        Parameters
        ----------
        table : a pandas, Polars or Arrow table, or a dict of columns
        t, x : list of str, or a table
            Columns of `table`; or a table with a row for each run, and the run's label as a column
            or as its index. One of them may name columns of the other's table. The default for `t`
            is the names in `bounds`.
        run, index, value, variable, sd : str, optional
            The columns that hold the run's label, the place along the curve, the output, its name
            and its standard error. Each is found by itself if the names leave no doubt. Several
            columns as `value` are several variables. `sd` may also be a number, or a dict of them
            by variable.
        bounds, log_scale, keep_partial, reality, missing_values, grid
            As in `Ensemble`.
        experiment, y_sd
            Other names for `run` and `sd`.
        """
        if t is None and not isinstance(bounds, Mapping):
            raise TypeError(
                "`t` is missing. Give the names of the columns that hold the calibration inputs, "
                "or a table of them with a row for each run."
            )
        long = read_long(
            table,
            run=one_of(run=run, experiment=experiment),
            index=index,
            value=value,
            variable=variable,
            inputs={"t": list(bounds or ()) if t is None else t, "x": x},
            extras={"sd": one_of(sd=sd, y_sd=y_sd)},
            missing=Missing.declared(missing_values),
            noun="run",
        )
        given: dict[str, Any] = {"y": long.curves, "y_sd": long.extras.get("sd"), **long.inputs}
        return cls(
            **given,
            bounds=bounds,
            log_scale=log_scale,
            keep_partial=keep_partial,
            reality=reality,
            grid=grid,
        )

    def __len__(self) -> int:
        return len(self._core.t)

    def __repr__(self) -> str:
        return f"Ensemble({counted(len(self), 'run')}; {self._core.domain})"

    def _repr_html_(self) -> str:
        blocks = runs_blocks(self._core, vars(self).get("failures"))
        return card("Ensemble", counted(len(self), "run"), blocks)

    @announcing("Joining the runs")
    def extend(self, runs: "Ensemble") -> Self:
        """A new `Ensemble` of these runs followed by `runs`. Neither is changed.

        Inputs, categories and outputs are matched by name. The `bounds` and `log_scale` given to
        this ensemble carry over, and a parameter that had no `bounds` spans all the runs. Runs
        that came on their own grids are resampled together.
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
    def index(self) -> np.ndarray | pd.Index | pd.DataFrame | None:
        """Where the columns of `y` lie: numbers, labels, dates or durations.

        It is a DataFrame for several coordinates or several grids, and None for scalar output.
        """
        if (index := self._core.index) is None:
            return None
        index = (index.shared_grid() or index).as_shown()
        labels = {} if index.labels is None else {"output": index.labels}
        columns = labels | dict(zip(index.axis_names, index.columns(), strict=True))
        return pd.DataFrame(columns) if len(columns) > 1 else columns.popitem()[1].copy()

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each calibration parameter."""
        p = self._core.parameters
        return {n: (float(a), float(b)) for n, a, b in zip(p.names, p.low, p.high, strict=True)}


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
    last = runs.t[-1]
    total = runs.t[:-1].sum(axis=0)
    if len(runs) > 5 and total.all() and np.allclose(last, total, rtol=1e-4, atol=0):
        warn("The last row of `t` is the sum of the others. If it holds totals, drop that row.")
