"""The inputs and outputs of a simulator or of its stand-in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import counted, listing, warn
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.grids.index import Index
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, pair_rows
from pmcalib.data.tables.table import read_table, shared_rows
from pmcalib.gp.warp import Warp

#: How far beyond the runs an emulator is trusted, as a share of their range. Chosen by hand: more
#: lets a wrong unit pass, and less warns of sites that a sparse design merely missed.
MARGIN = 0.05


@saved_as(
    parameters="parameters",
    controls="controls",
    index="index",
    covered="covered",
    warp=Key("warp", since=2),
    resampling_error=Key("resampling_error", since=3),
    failed=Key("failed", since=3),
    captions=Key("captions", since=3, optional=True),
)
@dataclass(frozen=True, eq=False)
class Domain:
    """What a source takes and gives.

    Attributes
    ----------
    parameters : Inputs
        The calibration inputs, with their bounds.
    controls : Inputs or None
        None for a source that takes whatever control inputs the field data have.
    index : Index or None
        None for scalar output.
    covered : Inputs
        The range of the parameters over which the source can be trusted.
    warp : Warp or None
        From the unit cube to the coordinates of an emulator's GPs.
    resampling_error : (outputs,) or None
        For runs that came on grids of their own, the typical error of interpolation.
    failed : (runs, controls + parameters) or None
        The inputs of the runs that failed, if any did, in natural units.
    captions : dict
        What plots call its inputs and outputs.
    """

    parameters: Inputs
    controls: Inputs | None
    index: Index | None
    covered: Inputs
    warp: Warp | None = None
    resampling_error: np.ndarray | None = None
    failed: np.ndarray | None = None
    captions: Mapping[str, str] = field(default_factory=dict)

    def read(self, x: TableLike | None, t: TableLike) -> tuple[np.ndarray, np.ndarray]:
        """A user's control and calibration inputs, row for row."""
        x = plain(x)
        t = plain(t)
        if (
            isinstance(x, pd.DataFrame | pd.Series)
            and isinstance(t, pd.DataFrame | pd.Series)
            and len(x) == len(t) > 1
            and not self.parameters.is_one_row(t)
        ):
            tables = {"x": read_table(x, "x", categories=True), "t": read_table(t, "t")}
            rows = shared_rows(tables)
            x, t = (replace(table.take(rows), rows=None) for table in tables.values())
        t = self.parameters.read(t, "t")
        return pair_rows((self.controls or NO_INPUTS).read(x, "x"), t)

    def encode(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The controls and then the parameters, on the unit cube."""
        return np.hstack([(self.controls or NO_INPUTS).encode(x), self.parameters.encode(t)])

    def failed_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The `x` and `t` of the runs that failed. There may be none."""
        count = len(self.controls or NO_INPUTS)
        failed = np.empty((0, count + len(self.parameters))) if self.failed is None else self.failed
        return failed[:, :count], failed[:, count:]

    def place(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The controls and then the parameters, where the GPs see them."""
        unit = self.encode(x, t)
        return unit if self.warp is None else self.warp.forward(unit)

    def unplace(self, placed: np.ndarray) -> np.ndarray:
        """From the runs as `place` gives them to the unit cube."""
        return placed if self.warp is None else self.warp.backward(placed)

    def warn_of_sites(self, x: np.ndarray, subject: str, margin: float = MARGIN) -> bool:
        """Warn of sites that an emulator can only extrapolate to, and say if there are any."""
        outside = self.controls.outside(x, margin) if self.controls else []
        if outside:
            warn(
                f"{subject} outside the design: {'; '.join(outside)}. The emulator extrapolates "
                "there, so check the units of `x`, or add runs."
            )
        return bool(outside)

    def warn_of_parameters(self, t: np.ndarray, margin: float = MARGIN) -> None:
        """Warn of a user's `t` that an emulator can only extrapolate to."""
        if t.size and (outside := self.covered.outside(t, margin)):
            warn(
                f"`t` lies outside the design: {'; '.join(outside)}. The emulator extrapolates "
                "there, so check the units of `t`, or add runs."
            )

    def __str__(self) -> str:
        parts = [f"parameters {listing(self.parameters.names, most=4)}"]
        if self.controls:
            parts.append(f"controls {listing(self.controls.names, most=4)}")
        parts.append("scalar output" if self.index is None else counted(len(self.index), "output"))
        return "; ".join(parts)


def covered_by(bounds: Inputs, t: np.ndarray) -> Inputs:
    """The range of the runs, stretched towards the bounds by the gap that a design may leave."""
    low = t.min(axis=0)
    high = t.max(axis=0)
    apart = (low > bounds.high) | (high < bounds.low)
    if apart.any():
        i = int(apart.argmax())
        raise ValueError(
            f"`bounds` gives [{bounds.low[i]:.6g}, {bounds.high[i]:.6g}] for {bounds.names[i]!r}, "
            f"but its runs lie in [{low[i]:.6g}, {high[i]:.6g}]. Check the units and the order of "
            "the names."
        )
    levels = np.array([len(np.unique(column)) for column in t.T])
    # A design of n levels ends about 1 / n short of a bound. The factor 8 and the limits are
    # chosen by hand, so that an unlucky random design still counts as covering its bounds.
    gap = np.clip(8 / levels, 0.1, 0.5) * (high > low)
    lowest, highest = replace(bounds, low=low, high=high).widened(gap)
    low = np.clip(bounds.low, lowest, low)
    high = np.clip(bounds.high, high, highest)
    return replace(bounds, low=low, high=high)
