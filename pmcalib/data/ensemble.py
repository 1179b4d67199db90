"""Simulator runs."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.data.domain import Domain
from pmcalib.data.index import Index, index_of_columns, require_distinct
from pmcalib.data.inputs import NO_INPUTS, Inputs
from pmcalib.data.outputs import Outputs, stays_in_place
from pmcalib.data.table import Table, align_rows, read_table
from pmcalib.messages import counted, listing, warn


class Ensemble:
    """Runs of a simulator, one row per run.

    Parameters
    ----------
    t : (runs, parameters)
        The calibration inputs.
    y : (runs,) or (runs, outputs)
        A run with NaN or inf output has failed, and is left out with a warning. A memory-mapped or
        Dask array, or one above 128 MB, is read in chunks and never copied: leave it unchanged
        until the emulator is fitted.
    x : (runs, controls), optional
        The control inputs. A text or categorical column holds unordered categories.
    index : (outputs,) or (outputs, k), optional
        The outputs' coordinates or labels. The default is the column names of `y`.
    bounds : dict, optional
        From names in `t` to `(low, high)`. It names an unnamed array's columns, in order. The
        default is the range of the runs.

    Examples
    --------
    >>> Ensemble(t=[[1.0], [2.0], [3.0]], y=[1.0, 4.0, 9.0], bounds={"side": (1, 3)})
    Ensemble(3 runs; parameters 'side'; scalar output)
    """

    def __init__(
        self,
        *,
        t: Any,
        y: Any,
        x: Any = None,
        index: Any = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        tables = {"t": read_table(t, "t")}
        if x is not None:
            tables["x"] = read_table(x, "x", categories=True)
        outputs, table = _read_outputs(y)
        self._index: Index | None = None
        if not table.flat or index is not None:
            count = outputs.shape[1]
            if len(table) != len(tables["t"]) == count:
                raise ValueError(
                    f"`y` has shape {outputs.shape} but `t` has {count} rows, so `y` looks "
                    "transposed. It needs one row per run: pass `y.T`."
                )
            self._index = index_of_columns(y, table.names, count, index)
            require_distinct(self._index)

        # A small stand-in for y goes through the row checks: NaN if empty, else the row's number.
        finite = [np.isfinite(chunk).sum(axis=1) for chunk in outputs.chunks()]
        n_finite = np.concatenate([np.empty(0, int), *finite])
        numbers = np.where(n_finite > 0, np.arange(len(table)), np.nan)
        tables = align_rows(tables | {"y": Table(numbers[:, None], rows=table.rows)})
        rows = tables.pop("y").values[:, 0]
        for name, inputs in tables.items():
            inputs.require_finite(name)
        if not tables["t"].values.size:
            raise ValueError("`t` is empty. Give one row per run and one column per parameter.")

        worked = np.isfinite(rows)
        worked[worked] = n_finite[rows[worked].astype(int)] == outputs.shape[1]
        if not worked.any():
            raise ValueError(
                "Every run has NaN or inf in `y`, so no run is left. If one output is never "
                "computed, drop that column."
            )
        if not worked.all():
            warn(
                f"{np.sum(~worked)} of {len(worked)} runs failed (NaN or inf in `y`) and are left "
                f"out: rows {listing(np.flatnonzero(~worked), most=6)}."
            )

        self._parameters = Inputs.from_table(tables["t"], "t")
        if bounds is not None:
            self._parameters = self._parameters.with_bounds(bounds)
        covered = _covered(self._parameters, tables["t"].values)
        self._controls = Inputs.from_table(tables["x"], "x") if x is not None else NO_INPUTS
        if self._controls.named and (both := set(self._controls.names) & set(self.bounds)):
            raise ValueError(
                f"{listing(sorted(both))} is a column of both `t` and `x`. An input is either "
                "calibrated or controlled: drop it from one of them."
            )
        self._domain = Domain(self._parameters, self._controls, self._index, covered)
        self._t = tables["t"].values[worked]
        self._x = tables["x"].values[worked] if x is not None else np.empty((worked.sum(), 0))
        self._outputs = outputs.take(rows[worked].astype(int))

    def __len__(self) -> int:
        return len(self._t)

    def __repr__(self) -> str:
        return f"Ensemble({counted(len(self), 'run')}; {self._domain})"

    @property
    def t(self) -> pd.DataFrame:
        """A copy of the calibration inputs of the runs that worked."""
        return self._parameters.to_frame(self._t.copy())

    @property
    def x(self) -> pd.DataFrame | None:
        """A copy of the control inputs of the runs that worked, or None if there are none."""
        return self._controls.to_frame(self._x.copy()) if len(self._controls) else None

    @property
    def y(self) -> np.ndarray:
        """A copy of the outputs of the runs that worked, `(runs,)` or `(runs, outputs)`."""
        values = self._outputs.read()
        return values[:, 0] if self._index is None else values

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each calibration parameter."""
        p = self._parameters
        return {n: (float(a), float(b)) for n, a, b in zip(p.names, p.low, p.high, strict=True)}

    def _take(self, rows: np.ndarray) -> "Ensemble":
        """Some of the runs (a mask, or increasing positions), with the same names and scaling."""
        part = copy.copy(self)
        part._t, part._x, part._outputs = self._t[rows], self._x[rows], self._outputs.take(rows)
        return part

    def _distinct(self) -> "Ensemble":
        """Without exact repeats, which say nothing new and would make an emulator too sure."""
        inputs = np.hstack([self._x, self._t])
        _, group, counts = np.unique(inputs, axis=0, return_inverse=True, return_counts=True)
        suspects = np.flatnonzero(counts[group.ravel()] > 1)
        if not len(suspects):
            return self
        rows = np.hstack([inputs[suspects], self._outputs.take(suspects).read()])
        keep = counts[group.ravel()] == 1
        keep[suspects[np.unique(rows, axis=0, return_index=True)[1]]] = True
        return self._take(keep)

    def _unit_inputs(self) -> np.ndarray:
        """The encoded control inputs, then the calibration inputs, on the unit cube."""
        return np.hstack([self._controls.encode(self._x), self._parameters.encode(self._t)])


def _read_outputs(y: Any) -> tuple[Outputs, Table]:
    """The outputs, and a table with their names, row labels and length."""
    matrix = y.data if isinstance(y, xr.DataArray) else y
    if stays_in_place(matrix):
        table = Table(np.empty((matrix.shape[0], 0)))
    else:
        table = read_table(y, "y")
        matrix = table.values
    if not matrix.shape[1]:
        raise ValueError("`y` has no columns. Give at least one output for each run.")
    return Outputs(matrix, np.arange(len(table))), table


def _covered(bounds: Inputs, t: np.ndarray) -> Inputs:
    """The range of the runs, stretched towards the bounds by the gap that a design may leave."""
    low, high = t.min(axis=0), t.max(axis=0)
    apart = (low > bounds.high) | (high < bounds.low)
    if apart.any():
        i = int(apart.argmax())
        raise ValueError(
            f"`bounds` gives [{bounds.low[i]:.6g}, {bounds.high[i]:.6g}] for {bounds.names[i]!r}, "
            f"but its runs lie in [{low[i]:.6g}, {high[i]:.6g}]. Check the units and the order of "
            "the names."
        )
    levels = np.array([len(np.unique(column)) for column in t.T])
    gap = (high - low) * np.clip(8 / levels, 0.1, 0.5)
    low, high = np.clip(bounds.low, low - gap, low), np.clip(bounds.high, high, high + gap)
    return replace(bounds, low=low, high=high)
