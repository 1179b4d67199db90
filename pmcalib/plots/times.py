"""Dates and durations along an axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axis import Axis

from pmcalib.data.tables.clock import Clock, read_times

_DAY = 86400.0
_UNITS = {"days": _DAY, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Ruler:
    """How values are laid along an axis: as they are, as Matplotlib's dates, or in a `unit`."""

    clock: Clock | None = None
    unit: str = ""

    @classmethod
    def over(cls, values: np.ndarray, clock: Clock | None) -> "Ruler":
        """Durations get the largest unit of which they reach a few."""
        if clock is None or clock.dated:
            return cls(clock)
        reach = np.abs(values).max()
        return cls(clock, next((name for name, size in _UNITS.items() if reach >= 3 * size), "s"))

    def place(self, values: np.ndarray) -> np.ndarray:
        """Where numbers, or the seconds of dates and durations, are drawn."""
        if self.clock is None:
            return values
        if self.unit:
            return values / _UNITS[self.unit]
        return values / _DAY + dates.date2num(np.datetime64("1970-01-01"))

    def name(self, name: str) -> str:
        """An axis' label, with the unit or the time zone after its first line."""
        zone = None if self.clock is None else self.clock.zone
        note = self.unit or zone
        first, newline, rest = name.partition("\n")
        return f"{first} ({note}){newline}{rest}".lstrip() if note else name

    def mark(self, axis: Axis) -> None:
        """Give an axis of dates its ticks."""
        if self.clock is not None and self.clock.dated:
            zone = pd.Timestamp(0, tz=self.clock.zone or "UTC").tzinfo
            axis.axis_date(zone)
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def as_seconds(column: Any) -> tuple[np.ndarray, Clock | None]:
    """A column of dates or durations as seconds. Numbers and text stay as they are."""
    times = read_times(column) if column.dtype.kind in "mM" else None
    return (column, None) if times is None else times
