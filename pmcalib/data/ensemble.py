"""Simulator runs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade, core, wrap
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.messages import counted, listing, type_of
from pmcalib.backend.runtime.types import Bounds, IndexLike, TableLike
from pmcalib.data.captions import of_inputs
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.grids.index import Index, require_distinct
from pmcalib.data.more_runs import join_runs
from pmcalib.data.overview import runs_blocks
from pmcalib.data.ragged.resample import RaggedRuns, Resampled, is_line, pivot
from pmcalib.data.reading.labelled import LabelledValues
from pmcalib.data.reading.long import Names, one_of, read_long
from pmcalib.data.reading.per_value import read_sizes
from pmcalib.data.reading.wide import read_values
from pmcalib.data.runs import Runs, count_values, which_worked
from pmcalib.data.suspects import warn_of_corrupt_runs, warn_of_stray_cells
from pmcalib.data.tables.codes import Missing, MissingLike
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, with_log_scale
from pmcalib.data.tables.names import tidy_names
from pmcalib.data.tables.outputs import Outputs
from pmcalib.data.tables.table import Table, read_table, shared_rows, warn_of_near_twins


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
        values = read_values(y, index, missing)
        tables = {"t": read_table(t, "t")}
        if x is not None:
            tables["x"] = read_table(x, "x", categories=True)
        values.refuse_transposed(tables["t"], "t", "run")
        if y_sd is not None:
            reality = reality or "mean"

        ragged = None
        sd = _read_sd(y_sd, values, missing)
        if values.is_ragged and is_line(values.index):
            ragged = RaggedRuns.read(values.loaded(missing), sd)
            ragged = replace(ragged, keep_partial=keep_partial, noisy=reality is not None)
            ragged = ragged if grid is None else ragged.with_grid(grid)
        elif grid is not None:
            raise ValueError(
                "`grid` is for runs that each have their own grid along one coordinate. Give `y` "
                "and `index` as lists with an item for each run, or leave `grid` out."
            )
        matrix = _side_by_side(values, sd, missing) if ragged is None else ragged.resample()
        codes = None if values.is_ragged else missing
        outputs = Outputs(matrix.y, np.arange(values.n_rows), missing=codes)
        n_outputs = outputs.shape[1]

        counts = count_values(outputs)
        rows = shared_rows(tables | {"y": values.as_rows(counts > 0)})
        tables = {name: table.take(rows) for name, table in tables.items()}
        parameters, controls = _read_inputs(tables, bounds, log_scale)
        worked = which_worked(
            counts[rows],
            n_outputs,
            values.row_names[rows],
            keep_partial=keep_partial,
            grid=None if ragged is None else matrix.grid,
        )
        kept = rows[worked]
        sites = np.empty((len(rows), 0)) if x is None else tables["x"].values
        thetas = tables["t"].values
        captions = of_inputs(t, parameters.names) | of_inputs(x, controls.names)
        domain = Domain(
            parameters,
            controls,
            matrix.grid,
            covered_by(parameters, thetas[worked]),
            resampling_error=matrix.error,
            failed=None if worked.all() else np.hstack([sites, thetas])[~worked],
            captions={**captions, **values.captions},
        )
        self._core = Runs(
            domain,
            sites[worked],
            thetas[worked],
            outputs.take(kept),
            tried=thetas,
            bounded=tidy_names(bounds or (), "bounds"),
            has_gaps=bool(np.any(counts[kept] < n_outputs)),
            sd=None if y_sd is None else Outputs(matrix.sd, kept),
            reality=reality,
            ragged=ragged,
        )
        _require_every_output(self._core)
        warn_of_stray_cells(self._core, values.column_names or ())
        warn_of_near_twins(controls.levels, controls.names)
        warn_of_corrupt_runs(self._core, values.row_names[kept])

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
        given = read_long(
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
        return cls(
            y_sd=given.pop("sd", None),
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
        failures = [vars(part)["failures"] for part in (self, runs) if "failures" in vars(part)]
        if failures:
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
        controls = self._core.controls
        return controls.to_frame(self._core.x.copy()) if controls else None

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
        return self._core.parameters.bounds


def _read_sd(y_sd: TableLike | None, y: LabelledValues, missing: Missing) -> np.ndarray:
    """`y_sd` for each value, or zeros. A single number leaves a large `y` where it lies."""
    sd = 0 if y_sd is None else y_sd
    if isinstance(sd, int | float) and 0 <= sd < np.inf:
        return np.broadcast_to(float(sd), y.values.shape)
    return read_sizes(sd, y.loaded(missing), "y_sd")


def _side_by_side(y: LabelledValues, sd: np.ndarray, missing: Missing) -> Resampled:
    """The runs as a matrix, where that needs no interpolation."""
    if y.is_ragged:
        return pivot(y.loaded(missing), sd)
    for name, part in y.variables.items():
        if part.variables:
            raise ValueError(
                f"`y[{name!r}]` has more than two axes, but must be (runs, outputs). Flatten the "
                "other axes, or give each of its variables a key in `y`."
            )
    for part in y.variables.values() or [y]:
        if not part.values.shape[1]:
            raise ValueError("`y` has no columns. Give at least one output for each run.")
        require_distinct(part.index or Index.from_count(1))
    return Resampled(y.values, sd, y.index)


def _read_inputs(
    tables: Mapping[str, Table], bounds: Bounds | None, log_scale: str | Iterable[str] | None
) -> tuple[Inputs, Inputs]:
    """The parameters and the controls, from the tables "t" and perhaps "x"."""
    for name, table in tables.items():
        table.require_finite(name)
    if not tables["t"].values.size:
        raise ValueError("`t` is empty. Give one row per run and one column per parameter.")
    parameters = Inputs.from_table(tables["t"], "t")
    if bounds is not None:
        parameters = parameters.with_bounds(bounds)
    controls = Inputs.from_table(tables["x"], "x") if "x" in tables else NO_INPUTS
    if controls.named and (both := set(controls.names) & set(parameters.names)):
        raise ValueError(
            f"{listing(sorted(both))} is a column of both `t` and `x`. An input is either "
            "calibrated or controlled: drop it from one of them."
        )
    runs = [(tables[name].values, name) if name in tables else None for name in ("t", "x")]
    return with_log_scale(log_scale, parameters, controls, runs=runs)


def _require_every_output(runs: Runs) -> None:
    if runs.has_gaps:
        counts = np.sum([np.isfinite(chunk).sum(axis=0) for chunk in runs.outputs.chunks()], axis=0)
        if len(rare := np.flatnonzero(counts < min(3, len(runs)))):
            raise ValueError(
                f"Columns {listing(rare, most=6)} of `y` have a value in fewer than 3 runs, so "
                "nothing can be learned of them, even with `keep_partial=True`. Drop them."
            )
