"""Field measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.data.curves import read_curves
from pmcalib.data.errors import read_covariances, read_positive
from pmcalib.data.index import Index
from pmcalib.data.inputs import NO_INPUTS, Inputs
from pmcalib.data.interpolation import conform
from pmcalib.data.names import locate_names
from pmcalib.data.points import Points
from pmcalib.data.table import Table, align_rows, read_table
from pmcalib.messages import counted, listing, warn
from pmcalib.numerics.noise import Noise


class FieldData:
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
        gives each variable a grid of its own.
    noise_sd : number or array, optional
        Known noise: one value, one per experiment, one per output, or one per measurement. With
        several variables, also one per variable, or a dict by variable of any of those.
    noise_cov : array, or a list of them, optional
        Known noise: `(outputs, outputs)` for all experiments or for each, or `(n, n)` for scalar
        output. With several variables, a dict by variable, or matrices over a flattened
        `(outputs, variables)`. Without `noise_sd` or `noise_cov`, the noise is estimated.
    weights : array, optional
        Relative precisions, shaped like `noise_sd`: a variance is divided by its weight.

    Examples
    --------
    >>> FieldData(x=[1.0, 1.0, 2.0], y=[0.44, 0.47, 0.65])
    FieldData(3 experiments; 3 measurements; estimated noise)
    """

    def __init__(
        self,
        *,
        y: Any,
        x: Any = None,
        index: Any = None,
        noise_sd: Any = None,
        noise_cov: Any = None,
        weights: Any = None,
    ) -> None:
        if noise_cov is not None and (noise_sd is not None or weights is not None):
            raise ValueError(
                "`noise_cov` already gives every variance, so it cannot go with `noise_sd` or "
                "`weights`. Give one or the other."
            )
        curves = read_curves(y, index, has_controls=x is not None and not _are_one_row(x, y))
        if np.isinf(curves.values).any():
            row = curves.row[np.isinf(curves.values)][0]
            raise ValueError(
                f"`y` has inf in row {row}. Use NaN for a point that was not measured."
            )
        measured = ~np.isnan(curves.values)
        if not measured.any():
            raise ValueError("`y` has no measurements: it is empty or all NaN. Give at least one.")

        self._x: Table | None = None
        #: The user's number for each experiment that has a measurement.
        self._rows, self._experiment = np.unique(curves.row[measured], return_inverse=True)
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
            self._x = tables["x"].take(~tables["y"].empty_rows())
            self._x.require_finite("x")

        variance = np.ones(len(measured))
        if noise_sd is not None:
            variance = read_positive(noise_sd, curves, "noise_sd") ** 2
        if weights is not None:
            variance[measured] /= read_positive(weights, curves, "weights")[measured]
        position = np.cumsum(measured) - 1
        self._blocks = []
        for rows, matrix in [] if noise_cov is None else read_covariances(noise_cov, curves):
            variance[rows] = np.diag(matrix)
            if np.count_nonzero(matrix) > len(rows):
                self._blocks.append((position[rows], matrix))

        self._known_noise = noise_sd is not None or noise_cov is not None
        self._y, self._variance = curves.values[measured], variance[measured]
        self._index, self._output = curves.index, curves.output[measured]
        self._named_variables = curves.named

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self), 'experiment')}; {counted(len(self._y), 'measurement')}"
        return f"FieldData({sizes}; {'known' if self._known_noise else 'estimated'} noise)"

    def to_frame(self) -> pd.DataFrame:
        """The measurements as they were read, numbered as in the model's `y` and in LOO.

        The columns are `experiment` (the row of `y`), the control inputs, the label or coordinates
        of the output, `y`, and `noise_sd` if it is known. A name that is taken gets a `_`.
        """
        columns: dict[str, Any] = {"experiment": self._rows[self._experiment]}

        def add(name: str, values: Any) -> None:
            while name in (*columns, "y", "noise_sd"):
                name += "_"
            columns[name] = values

        if self._x is not None:
            sites = Inputs.from_table(self._x, "x").to_frame(self._x.values[self._experiment])
            for name, values in sites.items():
                add(name, values)
        if self._index is not None:
            index = self._index.as_shown().take(self._output)
            if index.labels is not None:
                add("output", index.labels)
            for name, values in zip(index.axis_names, index.coordinates.T, strict=True):
                add(name, values)
        known = {"noise_sd": np.sqrt(self._variance)} if self._known_noise else {}
        return pd.DataFrame(columns | {"y": self._y} | known, copy=True).rename_axis("measurement")

    def _locate(
        self, controls: Inputs | None, index: Index | None, *, by_variable: bool = False
    ) -> tuple[Points, Noise]:
        """Place the measurements among a source's inputs and outputs.

        `controls` is None for a source that takes whatever control inputs the field data have.
        With `by_variable`, noise that is to be estimated has a group for each output variable, in
        the order of `points.index.variables`.
        """
        if controls is None:
            controls = NO_INPUTS if self._x is None else Inputs.from_table(self._x, "x")
        if self._x is None and len(controls):
            raise ValueError(
                f"The runs have the control inputs {listing(controls.names)}, but the field data "
                "have no `x`. Give `FieldData` the value of each in each experiment."
            )
        if self._x is not None and not len(controls):
            raise ValueError(
                "The field data have `x`, but the runs have no control inputs. Give `Ensemble` "
                "its `x` too. If `x` is the position along a curve, pass it as `index`."
            )
        x = np.empty((len(self), 0)) if self._x is None else controls.read(self._x, "x")
        points, cell = Points.distinct(controls, x, self._experiment, self._outputs_in(index))
        group = np.zeros(len(cell), dtype=int)
        if by_variable and not self._known_noise and points.index and points.index.variables:
            group = pd.factorize(points.index.labels)[0][cell]
        return points, Noise(cell, self._experiment, group, self._variance, self._blocks)

    def _outputs_in(self, source: Index | None) -> Index | None:
        """The output of each measurement, in the source's terms."""
        own = self._index
        if source is None:
            if own is not None and len(own) > 1:
                raise ValueError(
                    f"The field's `y` has {len(own)} outputs per experiment, but the simulator's "
                    "output is scalar. Give a plain 1-D `y`; for replicates, repeat the row of `x`."
                )
            return None
        if own is None:
            if len(source) > 1:
                raise ValueError(
                    f"The field's `y` is 1-D, so it holds scalar experiments, but the simulator "
                    f"has {len(source)} outputs. For one curve, give `index` or pass `[y]`."
                )
            return source.take(self._output)
        known = source.variables
        if known and (not own.rank or (own.labels is None and len(known) > 1)):
            raise ValueError(
                f"The simulator has the output variables {listing(known)} on a grid, but the "
                "field's `y` does not. Give `y` as a dict by variable: of (experiments, outputs) "
                "arrays, or of single curves together with `index`."
            )
        if known and own.variables and not self._named_variables:
            if len(own.variables) != len(known):
                raise ValueError(
                    f"The field's `y` has {len(own.variables)} unnamed variables, but the "
                    f"simulator has {listing(known)}. Give `y` as a dict by variable."
                )
            rename = np.vectorize(dict(zip(own.variables, known, strict=True)).get)
            own = replace(own, labels=rename(own.labels))
        if own.positional:
            return conform(own, source).take(self._output)
        if known and own.variables:
            locate_names(own.take(self._output).variables, known, "y")
        outputs = conform(own.take(self._output), source, "y" if own.rank == 0 else "index")
        if source.positional:
            given = np.unique((own.as_numbers() or own).coordinates)
            if not np.array_equal(given, np.unique(source.coordinates)):
                warn(
                    "The runs or the simulator have no `index`, so the field's is read as column "
                    "numbers, counted from 0. Give them their `index` too; if column numbers are "
                    "what you mean, that is `np.arange(outputs)`."
                )
        return outputs


def _are_one_row(x: Any, y: Any) -> bool:
    """Whether `x` and `y` are different columns of one row of a table."""
    if not (isinstance(x, pd.Series) and isinstance(y, pd.Series)):
        return False
    named = all(isinstance(label, str) for label in (*x.index, *y.index))
    return named and not len(x.index.intersection(y.index))


def _one_row(x: Any, table: Table) -> Table:
    """The controls of a single curve, given as a vector."""
    if table.rows is not None and all(isinstance(label, str) for label in table.rows):
        return read_table(dict(x), "x", categories=True)
    return Table(table.values.T)
