"""Simulator runs, checked and in plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.data.domain import Domain
from pmcalib.data.grids.index import Index
from pmcalib.data.ragged.resample import RaggedRuns
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.outputs import Outputs


@dataclass(frozen=True, eq=False)
class Runs:
    """The core of an `Ensemble`: the runs that worked, in natural units.

    Attributes
    ----------
    x : (runs, controls)
    t : (runs, parameters)
    blocks : (outputs,) int or None
        Outputs in different blocks share no basis vector. The best predicted are in block 0.
    tried : (runs and failed runs, parameters) or None
    bounded : tuple of str
        The parameters whose bounds the user gave.
    has_gaps : bool
        Whether `outputs` may hold NaN or inf, which mark what a run did not produce.
    sd : Outputs or None
        The known sd of each value's sampling noise, shaped like `outputs`.
    reality : {"mean", "run"} or None
        What the field data measure, if the simulator is declared to be stochastic.
    ragged : RaggedRuns or None
        The runs as they came, if each had its own grid: one for each row of `outputs.matrix`.
    """

    domain: Domain
    x: np.ndarray
    t: np.ndarray
    outputs: Outputs
    blocks: np.ndarray | None = None
    tried: np.ndarray | None = None
    bounded: tuple[str, ...] = ()
    has_gaps: bool = False
    sd: Outputs | None = None
    reality: str | None = None
    ragged: RaggedRuns | None = None

    def __len__(self) -> int:
        return len(self.t)

    @property
    def parameters(self) -> Inputs:
        return self.domain.parameters

    @property
    def controls(self) -> Inputs:
        return self.domain.controls or NO_INPUTS

    @property
    def index(self) -> Index | None:
        return self.domain.index

    def take(self, rows: np.ndarray) -> "Runs":
        """Some of the runs (a mask, or increasing positions), with the same names and scaling."""
        sd = None if self.sd is None else self.sd.take(rows)
        return replace(self, x=self.x[rows], t=self.t[rows], outputs=self.outputs.take(rows), sd=sd)

    def captioned(self, captions: Mapping[str, str]) -> "Runs":
        """The runs, with these captions for whatever has none."""
        captions = {**captions, **self.domain.captions}
        return replace(self, domain=replace(self.domain, captions=captions))

    def distinct(self) -> "Runs":
        """Without exact repeats, which say nothing new and would make an emulator too sure."""
        inputs = np.hstack([self.x, self.t])
        _, group, counts = np.unique(inputs, axis=0, return_inverse=True, return_counts=True)
        keep = counts[group.ravel()] == 1
        suspects = np.flatnonzero(~keep)
        if not len(suspects):
            return self
        rows = np.hstack([inputs[suspects], self.outputs.take(suspects).read()])
        keep[suspects[np.unique(rows, axis=0, return_index=True)[1]]] = True
        return self.take(keep)

    def unit_inputs(self) -> np.ndarray:
        """The encoded control inputs, then the calibration inputs, on the unit cube."""
        return self.domain.encode(self.x, self.t)

    def placed_inputs(self) -> np.ndarray:
        """The inputs where the GPs see them."""
        return self.domain.place(self.x, self.t)


def count_values(outputs: Outputs) -> np.ndarray:
    """How many finite values each run has."""
    counts = [np.isfinite(chunk).sum(axis=1) for chunk in outputs.chunks()]
    return np.concatenate([np.empty(0, int), *counts])


def which_worked(
    counts: np.ndarray, outputs: int, names: np.ndarray, *, keep_partial: bool, grid: Index | None
) -> np.ndarray:
    """Which runs to keep, from their `counts` of values. `grid` is one they were resampled to."""
    worked = counts > 0 if keep_partial else counts == outputs
    cause = "NaN or inf in `y`"
    mend = ""
    if partial := np.sum((counts > 0) & ~worked):
        mend = f" `keep_partial=True` would use what {partial} of them did produce."
    if grid is not None:
        first, last = (grid.spell(int(at(grid.coordinates)))[0] for at in (np.argmin, np.argmax))
        cause += f", or values that do not reach from {first} to {last}"
        mend += " `grid=` can set a shorter common grid." if partial else ""
    if not worked.any():
        raise ValueError(
            f"Every run has {cause}, so no run is left. If one output is never computed, drop that "
            "column." + mend
        )
    if not worked.all():
        warn(
            f"{np.sum(~worked)} of {len(worked)} runs failed ({cause}) and are left out: rows "
            f"{listing(names[~worked], most=6)}.{mend}"
        )
    return worked
