"""Put a user's column in the terms of a known input: its categories, or its kind of time."""

from collections.abc import Sequence

import numpy as np

from pmcalib.backend.runtime.messages import listing
from pmcalib.data.tables.clock import Clock, parse_times, require_same_kind
from pmcalib.data.tables.names import find_names, locate_names
from pmcalib.data.tables.table import Table, to_number


def recode(
    table: Table,
    position: int,
    argument: str,
    *,
    name: str,
    known_levels: Sequence[str] | None,
    known_clock: Clock | None,
) -> np.ndarray:
    """A column of `table` as the input `name` holds it: numbers, seconds or positions of levels."""
    column = table.values[:, position]
    levels = table.levels.get(position)
    clock = table.clocks.get(position)
    where = f"Column {name!r} of `{argument}`"
    if known_clock is not None and levels:
        if (parsed := parse_times(levels)) is None:
            raise ValueError(
                f"{where} holds the text {levels[0]!r}, but that input is a date or a duration. "
                "Convert it with `pd.to_datetime` or `pd.to_timedelta`."
            )
        seconds, clock = parsed
        column = seconds[column.astype(int)]
        levels = None
    if known_levels is None:
        if levels:
            raise ValueError(
                f"{where} holds the categories {listing(levels)}, but that input is a number. "
                "Give numbers."
            )
        require_same_kind(clock, known_clock, where, "the simulator's input")
        return column
    if clock:
        raise ValueError(
            f"{where} holds dates or durations, but that input has the categories "
            f"{listing(known_levels, most=4)}. Give both as dates, with `pd.to_datetime`."
        )
    used, codes = np.unique(column, return_inverse=True)
    values = [levels[int(code)] for code in used] if levels else used.tolist()
    return _locate_levels(values, known_levels, f"{argument}[{name!r}]")[codes]


def _locate_levels(
    values: Sequence[str | float], levels: Sequence[str], argument: str
) -> np.ndarray:
    """The position of each value among the levels, by its name or else as a number."""
    by_number: dict[float, list[str]] = {}
    for level in levels:
        if (number := to_number(level)) is not None and not np.isnan(number):
            by_number.setdefault(number, []).append(level)
    names = [value if isinstance(value, str) else f"{value:g}" for value in values]
    for at, (value, position) in enumerate(zip(values, find_names(names, levels), strict=True)):
        if isinstance(value, str) and position >= 0:
            continue
        number = to_number(value) if isinstance(value, str) else value
        if number is not None and (equal := by_number.get(number)):
            if len(equal) > 1:
                raise ValueError(
                    f"`{argument}` has the number {names[at]}, which could be any of the "
                    f"categories {listing(equal)}. Give them as text, with `.astype('category')`."
                )
            names[at] = equal[0]
    return locate_names(names, levels, argument).astype(float)
