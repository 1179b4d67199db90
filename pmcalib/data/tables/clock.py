"""Dates and durations. Inside they are seconds, and a `Clock` gives them back."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.records import saved_as

_ISO_DATE = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?(?P<zone>Z|[-+][\d:]+)?)?$"
)
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?$|-?\d+ days?$")


@saved_as(dated="dated", zone="zone")
@dataclass(frozen=True)
class Clock:
    """What a column of seconds stands for.

    Attributes
    ----------
    dated : bool
        True for dates, which count from 1970, and False for durations.
    zone : str or None
        The time zone in which dates are shown. Their seconds are then those of UTC.
    """

    dated: bool
    zone: str | None = None

    def show(self, seconds: np.ndarray) -> pd.Index:
        """Dates to the microsecond, or durations to the last digit that the seconds hold."""
        seconds = np.asarray(seconds, dtype=float)
        # A float64 below 1e6 seconds still resolves a nanosecond.
        fine = not self.dated and np.abs(seconds).max(initial=0) < 1e6
        unit, ticks = ("ns", 10**9) if fine else ("us", 10**6)
        whole = np.floor(seconds)
        count = whole.astype(np.int64) * ticks + np.rint((seconds - whole) * ticks).astype(np.int64)
        if not self.dated:
            spans = pd.TimedeltaIndex(count.astype(f"m8[{unit}]"))
            return spans if fine and (count % 1000).any() else spans.as_unit("us")
        dates = pd.DatetimeIndex(count.astype("M8[us]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


def spell(value: float, clock: Clock | None, digits: int = 6) -> str:
    """A number, date or duration, for a message."""
    if clock is None:
        return f"{value:.{digits}g}"
    return str(clock.show(np.array([value]))[0]).removesuffix(" 00:00:00")


def kind_of(clock: Clock | None) -> str:
    """Values can be compared only with others of the same kind."""
    if clock is None:
        return "numbers"
    if not clock.dated:
        return "durations"
    return f"dates {'with' if clock.zone else 'without'} a time zone"


def require_same_kind(given: Clock | None, known: Clock | None, subject: str, other: str) -> None:
    """Refuse to guess a unit, an origin or a time zone."""
    if kind_of(given) != kind_of(known):
        dates = all(clock is not None and clock.dated for clock in (given, known))
        mend = "`tz_localize`" if dates else "`pd.to_datetime` or `pd.to_timedelta`"
        raise ValueError(
            f"{subject} holds {kind_of(given)}, but {other} holds {kind_of(known)}. Give both the "
            f"same kind, with {mend}."
        )


def read_times(values: object, where: str = "A column") -> tuple[np.ndarray, Clock] | None:
    """Dates or durations as seconds, with NaN where missing. None for any other column."""
    column = pd.Series(values)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind in "mM":
        column = column.astype(object)  # backed by Arrow
    if column.dtype == object:
        column = _from_objects(column, where)
    if column.dtype.kind not in "mM":
        return None
    zone = _zone_of(column) if isinstance(column.dtype, pd.DatetimeTZDtype) else None
    stamps = (column.dt.tz_convert(None) if zone else column).to_numpy()
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[np.datetime_data(stamps.dtype)[0]]
    whole, part = np.divmod(stamps.astype(np.int64), ticks)
    seconds = np.where(np.isnat(stamps), np.nan, whole + part / ticks)
    dated = stamps.dtype.kind == "M"
    if dated and ticks > 10**6 and np.any(np.diff(np.unique(stamps)) < np.timedelta64(1, "us")):
        raise ValueError(
            f"{where} has dates less than a microsecond apart, which cannot be told apart. "
            "Subtract the time of the start, and give durations."
        )
    return seconds, Clock(dated, zone)


def parse_times(texts: Iterable[str]) -> tuple[np.ndarray, Clock] | None:
    """`read_times` for text that leaves no doubt: dates with the year first, or as in '0:01:30'."""
    texts = [str(text) for text in texts]
    dates = [_ISO_DATE.match(text) for text in texts]
    try:
        if texts and all(dates):
            zones = {date["zone"] for date in dates if date}
            if None in zones and len(zones) > 1:
                return None
            return read_times(pd.to_datetime(texts, format="ISO8601", utc=len(zones) > 1))
        if texts and all(map(_DURATION.match, texts)):
            return read_times(pd.to_timedelta(texts))
    except ValueError:  # such as a 13th month
        pass
    return None


def _from_objects(column: pd.Series, where: str) -> pd.Series:
    cells = column.dropna()
    if len(cells) and all(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in cells):
        return pd.to_timedelta(column)
    if not len(cells) or not all(isinstance(c, datetime.date | np.datetime64) for c in cells):
        return column
    zones = [getattr(cell, "tzinfo", None) for cell in cells]
    if len({zone is None for zone in zones}) > 1:
        raise ValueError(f"{where} has dates with and without a time zone. Give all of them one.")
    dates = pd.to_datetime(column, utc=zones[0] is not None)
    return dates if zones[0] is None else dates.dt.tz_convert(zones[0])


def _zone_of(column: pd.Series) -> str:
    """A name that pandas reads back, or else the offset of the first date."""
    zone = column.dt.tz
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError, OSError):
        dates = column.dropna()
        return str(datetime.timezone(dates.iloc[0].utcoffset())) if len(dates) else "UTC"
    return str(zone)
