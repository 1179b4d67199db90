"""Field measurements."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.messages import counted
from pmcalib.backend.runtime.types import ArrayLike, IndexLike, TableLike
from pmcalib.data.captions import INDEX, of_inputs, of_outputs
from pmcalib.data.curves import read_curves
from pmcalib.data.errors import read_covariances, read_positive
from pmcalib.data.measurements import Measurements
from pmcalib.data.overview import field_blocks
from pmcalib.data.ragged.long import Names, one_of, read_long
from pmcalib.data.tables.codes import Missing, MissingLike
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.table import Table, align_rows, read_table, warn_of_near_twins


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
        y, x, index, noise_sd, noise_cov, weights = map(
            plain, (y, x, index, noise_sd, noise_cov, weights)
        )
        missing = Missing.declared(missing_values)
        y = missing.without_words(y)
        curves = read_curves(y, index, has_controls=x is not None and not _are_one_row(x, y))
        curves = curves.without(missing)
        if np.isinf(curves.values).any():
            row = curves.row[np.isinf(curves.values)][0]
            raise ValueError(
                f"`y` has inf in row {row}. Use NaN for a point that was not measured."
            )
        measured = ~np.isnan(curves.values)
        if not measured.any():
            raise ValueError("`y` has no measurements: it is empty or all NaN. Give at least one.")

        sites = None
        if x is not None:
            table = read_table(x, "x", categories=True)
            one = curves.n_rows == 1 < len(table) or _are_one_row(x, y)
            if table.flat and one and curves.index is not None:
                table = _one_row(x, table)
            if curves.shape and curves.shape[1] == len(table) != curves.n_rows:
                raise ValueError(
                    f"`y` has shape {curves.shape} but `x` has {len(table)} rows, so `y` looks "
                    "transposed. It needs one row per experiment: pass `y.T`."
                )
            tables = align_rows({"x": table, "y": curves.as_table()})
            sites = tables["x"].take(~tables["y"].empty_rows())
            sites.require_finite("x")
            warn_of_near_twins(sites.levels, sites.names)

        variance = np.ones(len(measured))
        if noise_sd is not None:
            variance = read_positive(noise_sd, curves, "noise_sd") ** 2
        if weights is not None:
            variance[measured] /= read_positive(weights, curves, "weights")[measured]
        position = np.cumsum(measured) - 1
        blocks = []
        for rows, matrix in [] if noise_cov is None else read_covariances(noise_cov, curves):
            variance[rows] = np.diag(matrix)
            if np.count_nonzero(matrix) > len(rows):
                blocks.append((position[rows], matrix))

        captions = of_outputs(y, index, scalar=curves.index is None)
        if sites is not None:
            captions |= of_inputs(x, Inputs.from_table(sites, "x").names)
        if curves.index is not None and len(names := curves.index.names or ()) == 1:
            captions[INDEX] = captions.get(names[0], names[0])  # the source's may have no name

        numbers, experiment = np.unique(curves.row[measured], return_inverse=True)
        self._core = Measurements(
            y=curves.values[measured],
            variance=variance[measured],
            experiment=experiment,
            output=curves.output[measured],
            blocks=blocks,
            rows=numbers,
            x=sites,
            index=curves.index,
            curves=curves,
            known_noise=noise_sd is not None or noise_cov is not None,
            named_variables=curves.named,
            n_rows=curves.n_rows,
            labels=None if curves.name is None else pd.Index(curves.row_labels)[numbers],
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
        long = read_long(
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
        given: dict[str, Any] = {"y": long.curves, **long.inputs}
        field = cls(**given, noise_sd=long.extras.get("sd"), weights=long.extras.get("weights"))
        field._core = replace(field._core, reordered=long.reordered)
        return field

    def __len__(self) -> int:
        return len(self._core.rows)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self), 'experiment')}; {counted(len(self._core.y), 'measurement')}"
        return f"FieldData({sizes}; {'known' if self._core.known_noise else 'estimated'} noise)"

    def _repr_html_(self) -> str:
        sizes = f"{counted(len(self), 'experiment')}, {counted(len(self._core.y), 'measurement')}"
        return card("FieldData", sizes, field_blocks(self._core))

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


def _are_one_row(x: TableLike, y: TableLike) -> bool:
    """Whether `x` and `y` are different columns of one row of a table."""
    if not (isinstance(x, pd.Series) and isinstance(y, pd.Series)):
        return False
    named = all(isinstance(label, str) for label in (*x.index, *y.index))
    return named and not len(x.index.intersection(y.index))


def _one_row(x: TableLike, table: Table) -> Table:
    """The controls of a single curve, given as a vector."""
    x = x.to_series() if isinstance(x, xr.DataArray) else x
    if isinstance(x, pd.Series) and all(isinstance(label, str) for label in x.index):
        return read_table(dict(x), "x", categories=True)
    clocks = {k: clock for k in range(len(table)) for clock in table.clocks.values()}
    return Table(table.values.T, clocks=clocks)
