"""What a `Simulator` and a `CustomEmulator` share in trying out a user's function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
import pandas as pd
from scipy.stats import qmc

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.grids.index import Index
from pmcalib.data.measurements import Measurements
from pmcalib.data.program import Program
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.names import tidy_names
from pmcalib.data.tables.table import Table, read_table


def probes(parameters: Inputs, count: int) -> np.ndarray:
    """Values of theta that spread over the bounds."""
    unit = qmc.Halton(len(parameters), scramble=False).random(count + 1)[1:]
    return parameters.from_unit(unit)


def find_ignored(
    function: Callable[[np.ndarray], np.ndarray], parameters: Inputs, among: list[int]
) -> list[int]:
    """Those parameters whose change leaves `function` exactly as it was, all over the bounds.

    One that matters usually costs a single call.
    """
    thetas = probes(parameters, 32)
    # A switch may act only at an end of its range.
    others = np.vstack([thetas[::-1], *[[parameters.low, parameters.high]] * 2])
    worked = False
    axes = np.eye(len(parameters), dtype=bool)
    for theta, other in zip(cycle(thetas), others, strict=False):
        moved = np.where(axes, other + 1e-3 * (theta - other), theta)
        if not among:
            break
        try:
            value = function(theta)
            if np.isfinite(value).any():
                same = partial(np.array_equal, value, equal_nan=True)
                worked = True
                among = [i for i in among if same(function(moved[i]))]
        except RuntimeError:  # the function raised, at a point that a fit may never visit
            return []
    return among if worked else []


def name_columns(program: Program, x: Table) -> Table:
    """Unnamed columns take the function's names, so that `predict` matches by those."""
    names = program.controls
    if names and x.names is None and x.values.shape[1] == len(names):
        return replace(x, names=names)
    return x


def read_sites(program: Program, x: TableLike | Table | None) -> tuple[Inputs, np.ndarray]:
    """The control inputs that `x` has, and its rows, for a function that takes any."""
    names = program.controls or ()
    if x is None:
        wanted = Inputs(names, np.zeros(len(names)), np.ones(len(names)))
        return NO_INPUTS, wanted.read(None, "x")
    if isinstance(x, pd.Series) and set(names) & set(x.index):
        x = x.to_frame().T.infer_objects()
    table = x if isinstance(x, Table) else read_table(x, "x", categories=True)
    if table.flat and len(table) == len(names) > 1 and table.are_numbers:
        table = Table(table.values.T)
    table = name_columns(program, table)
    controls = Inputs.from_table(table, "x")
    return controls, controls.read(table, "x")


def index_of(result: object, count: int, call: str) -> Index:
    """The index of `count` outputs that have none: a DataFrame's labels, or else positions."""
    if isinstance(result, pd.DataFrame) and not isinstance(result.columns, pd.RangeIndex):
        return Index.from_labels(tidy_names(result.columns, call))
    return Index.from_count(count)


def require_index(field: Measurements, outputs: Index | None, kind: str) -> None:
    """Refuse field data that name or place outputs which only have positions."""
    measured = field.index
    if measured is None or measured.positional or outputs is None or not outputs.positional:
        return
    if measured.rank != 1 or not np.isin(measured.coordinates, outputs.coordinates).all():
        raise ValueError(
            f"The field data name or place their outputs, but the simulator's {len(outputs)} "
            f"outputs have no `index`. Give `{kind}` one."
        )


def check_jacobian(
    program: Program, theta: np.ndarray, given: np.ndarray, differenced: np.ndarray, spread: float
) -> None:
    """Warn if a user's Jacobian, `(values, parameters)`, is not the `differenced` one.

    `spread` is the outputs' sd over the bounds. The margins were chosen by hand, to be well above
    the error of differences and well below that of a slip in a formula.
    """
    p = program.parameters
    error = np.linalg.norm((given - differenced) * (p.high - p.low), axis=0)
    size = np.linalg.norm(differenced * (p.high - p.low), axis=0)
    for i in np.flatnonzero(~(error <= 0.05 * size + 1e-4 * spread))[:1]:
        warn(
            f"`jacobian` disagrees with finite differences for {p.names[i]!r} at "
            f"{program.describe(theta)}. Mend it, or leave it out."
        )
