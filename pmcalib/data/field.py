"""Field measurements."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.messages import counted
from pmcalib.backend.runtime.types import ArrayLike, IndexLike, TableLike
from pmcalib.data.captions import INDEX, of_inputs
from pmcalib.data.measurements import Measurements
from pmcalib.data.overview import field_blocks
from pmcalib.data.reading.labelled import LabelledValues
from pmcalib.data.reading.long import Names, one_of, read_long
from pmcalib.data.reading.per_value import read_covariances, read_sizes
from pmcalib.data.reading.wide import read_values
from pmcalib.data.tables.codes import Missing, MissingLike
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import is_text
from pmcalib.data.tables.table import Table, read_table, shared_rows, warn_of_near_twins


class FieldData(Facade[Measurements]):
    """Measurements of the real system, one row per experiment.

    Parameters
    ----------
    y : (n,), (n, outputs), a list of curves, (n, outputs, variables), or a dict by variable
        NaN means not measured. A 1-D `y` with an `index` is one curve. A dict or an xarray object
        may hold just some of the simulator's output variables.
    x : (n, controls), optional
        The control inputs. Repeated rows are replicates.
    index : (outputs,), (outputs, k), or a list of grids, optional
        Numeric coordinates are interpolated from the simulator's, and labels are matched. The
        default is the column names of `y`, or else the simulator's own index. A dict by variable
        gives each variable a grid of its own. Coordinates and control inputs may be dates or
        durations.
    noise_sd : number or array, optional
        Known noise: one value, one per experiment, one per output, or one per measurement. With
        several variables, also one per variable, or a dict by variable of any of those.
    noise_cov : array, or a list of them, optional
        Known noise: `(outputs, outputs)` for all experiments or for each, or `(n, n)` for scalar
        output. With several variables, a dict by variable, or matrices over a flattened
        `(outputs, variables)`. Without `noise_sd` or `noise_cov`, the noise is estimated.
    weights : array, optional
        Relative precisions, shaped like `noise_sd`: a variance is divided by its weight.
    missing_values : number, str or a list of them, optional
        Codes in `y` that mean not measured, such as -9999.

    Examples
    --------
    >>> FieldData(x=[1.0, 1.0, 2.0], y=[0.44, 0.47, 0.65])
    FieldData(3 experiments; 3 measurements; estimated noise)
    """

    @announcing("Reading the field data")
    def __init__(
        self,
        *,
        y: TableLike,
        x: TableLike | None = None,
        index: IndexLike | None = None,
        noise_sd: TableLike | None = None,
        noise_cov: TableLike | None = None,
        weights: TableLike | None = None,
        missing_values: MissingLike = None,
    ) -> None:
        if noise_cov is not None and (noise_sd is not None or weights is not None):
            raise ValueError(
                "`noise_cov` already gives every variance, so it cannot go with `noise_sd` or "
                "`weights`. Give one or the other."
            )
        missing = Missing.declared(missing_values)
        x = plain(x)
        is_one_row = _are_one_row(x, y)
        has_inputs = x is not None and not is_one_row
        given = read_values(y, index, missing, may_be_one_curve=True, has_inputs=has_inputs)
        given = given.loaded(missing)
        for row in given.row[np.isinf(given.values)]:
            raise ValueError(
                f"`y` has inf in row {row}. Use NaN for a point that was not measured."
            )
        measured = ~np.isnan(given.values)
        if not measured.any():
            raise ValueError("`y` has no measurements: it is empty or all NaN. Give at least one.")
        rows, experiment = np.unique(given.row[measured], return_inverse=True)

        sites = None
        captions = dict(given.captions)
        if x is not None:
            sites = _read_sites(x, given, is_one_row).take(rows)
            sites.require_finite("x")
            warn_of_near_twins(sites.levels, sites.names)
            captions |= of_inputs(x, Inputs.from_table(sites, "x").names)
        if given.index is not None and len(names := given.index.names or ()) == 1:
            captions[INDEX] = captions.get(names[0], names[0])  # the source's may have no name

        variance = np.ones(len(experiment))
        if noise_sd is not None:
            variance = read_sizes(noise_sd, given, "noise_sd")[measured] ** 2
        if weights is not None:
            variance /= read_sizes(weights, given, "weights")[measured]
        blocks = []
        if noise_cov is not None:
            number = np.cumsum(measured) - 1  # of each entry among the measurements
            for entries, matrix in read_covariances(plain(noise_cov), given):
                variance[number[entries]] = np.diag(matrix)
                if np.count_nonzero(matrix) > len(entries):
                    blocks.append((number[entries], matrix))

        self._core = Measurements(
            y=given.values[measured],
            variance=variance,
            experiment=experiment,
            output=given.output[measured],
            blocks=blocks,
            rows=rows,
            x=sites,
            index=given.index,
            given=given,
            known_noise=noise_sd is not None or noise_cov is not None,
            n_rows=given.n_rows,
            labels=pd.Index(given.row_labels)[rows] if given.from_long else None,
            captions=captions,
        )

    @classmethod
    @announcing("Reading the field data")
    def from_long(
        cls,
        table: TableLike,
        *,
        x: Names | TableLike | None = None,
        experiment: Names | None = None,
        index: Names | None = None,
        value: Names | None = None,
        variable: Names | None = None,
        sd: Names | float | Mapping[str, float] | None = None,
        weights: Names | Mapping[str, float] | None = None,
        missing_values: MissingLike = None,
        run: Names | None = None,
        noise_sd: Names | float | Mapping[str, float] | None = None,
    ) -> Self:
        """Measurements from a table with a row for each, in any order.

        Parameters
        ----------
        table : a pandas, Polars or Arrow table, or a dict of columns
        x : list of str, or a table, optional
            Columns of `table`; or a table with a row for each experiment, and its label as a column
            or as the index.
        experiment, index, value, variable, sd : str, optional
            The columns that hold the experiment's label, the place along the curve, the value,
            its name and its known noise. Each is found by itself if the names leave no doubt.
            Without an `experiment`, rows with the same `x` are one. Several columns as `value` are
            several variables. `sd` may also be a number, or a dict of them by variable.
        weights : str, optional
            A column of relative precisions.
        missing_values
            As in `FieldData`.
        run, noise_sd
            Other names for `experiment` and `sd`.
        """
        given = read_long(
            table,
            run=one_of(experiment=experiment, run=run),
            index=index,
            value=value,
            variable=variable,
            inputs={"x": x},
            extras={"sd": one_of(sd=sd, noise_sd=noise_sd), "weights": weights},
            missing=Missing.declared(missing_values),
            noun="experiment",
        )
        return cls(noise_sd=given.pop("sd", None), **given)

    def __len__(self) -> int:
        return len(self._core.rows)

    def _sizes(self) -> list[str]:
        return [counted(len(self), "experiment"), counted(len(self._core.y), "measurement")]

    def __repr__(self) -> str:
        noise = "known" if self._core.known_noise else "estimated"
        return f"FieldData({'; '.join(self._sizes())}; {noise} noise)"

    def _repr_html_(self) -> str:
        return card("FieldData", ", ".join(self._sizes()), field_blocks(self._core))

    def to_frame(self) -> pd.DataFrame:
        """The measurements as they were read, numbered as in the model's `y` and in LOO.

        The columns are `experiment` (the row of `y`, or its label in a long table), the control
        inputs, the label or coordinates of the output, `y`, and `noise_sd` if it is known. A name
        that is taken gets a `_`.
        """
        data = self._core
        labels = data.rows if data.labels is None else data.labels
        columns: dict[str, ArrayLike] = {"experiment": labels[data.experiment]}

        def add(name: str, values: ArrayLike) -> None:
            while name in (*columns, "y", "noise_sd"):
                name += "_"
            columns[name] = values

        if data.x is not None:
            sites = Inputs.from_table(data.x, "x").to_frame(data.x.values[data.experiment])
            for name, values in sites.items():
                add(name, values)
        if data.index is not None:
            index = data.index.as_shown().take(data.output)
            if index.labels is not None:
                add("output", index.labels)
            for name, values in zip(index.axis_names, index.columns(), strict=True):
                add(name, values)
        known = {"noise_sd": np.sqrt(data.variance)} if data.known_noise else {}
        return pd.DataFrame(columns | {"y": data.y} | known, copy=True).rename_axis("measurement")


def _are_one_row(x: TableLike | None, y: TableLike) -> bool:
    """Whether `x` and `y` are different columns of one row of a table."""
    if not (isinstance(x, pd.Series) and isinstance(y, pd.Series)):
        return False
    return is_text(x.index) and is_text(y.index) and x.index.intersection(y.index).empty


def _read_sites(x: TableLike, y: LabelledValues, is_one_row: bool) -> Table:
    """`x` with a row for each row of `y`. For a single curve, it may come as a vector."""
    table = read_table(x, "x", categories=True)
    if table.flat and y.index is not None and (is_one_row or y.n_rows == 1 < len(table)):
        x = x.to_series() if isinstance(x, xr.DataArray) else x
        if isinstance(x, pd.Series) and is_text(x.index):
            table = read_table(dict(x), "x", categories=True)
        else:
            clocks = {k: clock for k in range(len(table)) for clock in table.clocks.values()}
            table = Table(table.values.T, clocks=clocks)
    y.refuse_transposed(table, "x", "experiment")
    shared_rows({"x": table, "y": y.as_rows(y.filled_rows())})
    return table
