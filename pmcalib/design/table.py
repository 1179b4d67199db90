"""Read a user's design, and put the simulator in the form that its runs need."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.program import Program
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import Inputs, with_log_scale
from pmcalib.data.tables.names import are_made_up, find_names, order_by_name, tidy_names
from pmcalib.data.tables.table import Table, read_table


@dataclass(frozen=True, eq=False)
class DesignTable:
    """A design, split into its control inputs `x` and its parameters `t`."""

    controls: Inputs
    parameters: Inputs
    x: np.ndarray
    t: np.ndarray
    #: The user's row labels, if any.
    labels: pd.Index | None

    @classmethod
    def read(
        cls, design: TableLike, program: Program, log_scale: str | Iterable[str] | None = None
    ) -> "DesignTable":
        """Check all that would otherwise spoil the result only once the runs were done."""
        table = read_table(design, "design", categories=True).as_inputs("design")
        parameters = program.parameters
        if not table.values.size:
            raise ValueError("`design` is empty. Give one row for each run.")
        if table.names is None and table.values.shape[1] != len(parameters):
            raise ValueError(
                f"`design` has {table.values.shape[1]} unnamed columns, and `bounds` has "
                f"{len(parameters)} parameters. Give a DataFrame, so that they can be told from "
                "the control inputs."
            )
        names = table.names or parameters.names
        positions = find_names(parameters.names, names)
        if (positions < 0).any():
            absent = [name for name, at in zip(parameters.names, positions, strict=True) if at < 0]
            raise ValueError(
                f"`design` has no column for {listing(absent)} of `bounds`. Its columns are "
                f"{listing(names)}."
            )
        # Without its row labels, so that `parameters.read` keeps every row.
        columns = replace(table, names=names, rows=None, saved_rows=None, flat=False)
        t = parameters.read(columns.select(positions), "design")
        apart = (t.min(axis=0) > parameters.high) | (t.max(axis=0) < parameters.low)
        if apart.any():
            raise ValueError(
                f"Column {parameters.names[apart.argmax()]!r} of `design` lies wholly outside its "
                "`bounds`. Give the design in natural units."
            )
        rest = np.setdiff1d(np.arange(len(names)), positions)
        order = program.order(Inputs.from_table(columns.select(rest), "x"))
        x = columns.select(rest[order])
        controls = program.name_controls(Inputs.from_table(x, "x"))
        given = None, (x.values, "design")
        parameters, controls = with_log_scale(log_scale, parameters, controls, runs=given)
        parameters.require_positive(t, "design")
        return cls(controls, parameters, x.values, t, table.rows)

    @property
    def log_scale(self) -> list[str]:
        """The names of the inputs that are on a log scale."""
        return [part.names[i] for part in (self.controls, self.parameters) for i in part.logged]

    @property
    def values(self) -> np.ndarray:
        """`(runs, controls + parameters)`."""
        return np.hstack([self.x, self.t])

    @property
    def inputs(self) -> Inputs:
        """The columns of `values`."""
        names = self.controls.names + self.parameters.names
        values = self.values
        low = values.min(axis=0)
        high = values.max(axis=0)
        return Inputs(names, low, high, self.controls.levels, clocks=self.controls.clocks)

    def frame(self) -> pd.DataFrame:
        """The design as the user would write it."""
        frame = self.inputs.to_frame(self.values)
        return frame if self.labels is None else frame.set_axis(self.labels)

    def x_table(self) -> Table:
        """The control inputs. The names that `on_site_design` makes up count as no names."""
        controls = self.controls
        names = None if are_made_up(controls.names) else controls.names
        return Table(self.x, names, levels=controls.levels, clocks=controls.clocks)


def adapt(program: Program, controls: Inputs) -> Callable[..., object]:
    """A function of two arrays. Where that can be the user's own, workers need not import ours."""
    function = program.fn
    index = program.index
    symbolic = program.symbolic
    labels = () if index is None else index.plain_labels
    if controls.are_numbers and not (labels or symbolic):
        return function

    def adapted(x: np.ndarray, theta: np.ndarray) -> object:
        given = x if controls.are_numbers else controls.to_frame(x)
        result = _evaluate(function, given, theta) if symbolic else plain(function(given, theta))
        if labels and isinstance(result, pd.Series) and isinstance(result.index[0], str):
            result = dict(result)
        if labels and isinstance(result, pd.DataFrame | Mapping) and _are_scalars(result):
            order = order_by_name(tidy_names(result, "fn(x, theta)"), labels, "fn(x, theta)")
            return np.ma.hstack([np.ravel(result[name]) for name in result])[order]
        return result

    return adapted


def _are_scalars(result: pd.DataFrame | Mapping) -> bool:
    return all(np.size(part) == 1 for _, part in result.items())


def _evaluate(
    function: Callable[..., object], x: np.ndarray | pd.DataFrame, theta: np.ndarray
) -> object:
    """Run PyTensor code once, without compiling it."""
    import pytensor.tensor as pt

    from pmcalib.backend.compiled.interpreter import Interpreter

    symbol = pt.vector(shape=theta.shape, dtype="float64")
    sites = x if isinstance(x, pd.DataFrame) else pt.constant(x)
    result = function(sites, symbol)
    parts = result if isinstance(result, Mapping) else {"": result}
    values = Interpreter([symbol], [pt.as_tensor(part) for part in parts.values()])(theta)
    return dict(zip(parts, values, strict=True)) if parts is result else values[0]
