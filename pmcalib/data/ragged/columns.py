"""Tell which column of a long table holds what."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.names import find_names, tidy
from pmcalib.data.tables.table import has_labels, refuse_renamed_twins, refuse_unsplit

#: What a column is called if its role is beyond doubt, but for a unit or an `id` after the name.
_USUAL = {
    "run": "run experiment exp id member sample sim simulation case shot trial test specimen",
    "variable": "variable var quantity channel",
    "sd": "sd std stderr noise_sd y_sd",
    "value": "value values y measurement",
    "index": "index time times t date datetime timestamp",
}
SAVED_ROWS = "Unnamed: 0"


def read_frame(value: Any, argument: str) -> pd.DataFrame:
    """A table with tidy names and no empty rows, in which named row labels are columns."""
    value = plain(value)
    value = value.to_dataframe() if hasattr(value, "to_dataframe") else value
    if isinstance(value, Mapping) and all(np.ndim(cell) == 0 for cell in value.values()):
        value = [value]
    try:
        frame = pd.DataFrame(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{argument}` is {type_of(value)}, which cannot be read as a table ({error}). Give a "
            "DataFrame, as from `pd.read_csv`, or a dict of columns."
        ) from None
    refuse_unsplit(frame, argument)
    if has_labels(frame.index) and (levels := [n for n in frame.index.names if n is not None]):
        frame = frame.reset_index([name for name in levels if name not in frame.columns])
    if not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        frame = frame.set_axis([tidy(name) for name in frame.columns], axis=1)
    blank = np.array([is_blank(column) for _, column in frame.items()]).reshape(frame.shape[::-1])
    nameless = [bool(re.match(r"(Unnamed: \d+)?(\.\d+)?$", str(name))) for name in frame.columns]
    frame = frame.iloc[~blank.all(axis=0), ~(blank.all(axis=1) & np.array(nameless, dtype=bool))]
    unnamed = sum(str(name).startswith("Unnamed: ") for name in frame.columns)
    if unnamed > max(1, frame.shape[1] / 2) or list(frame.columns[:1]) == ["sep="]:
        raise ValueError(
            f"`{argument}` has the columns {listing(frame.columns, most=4)}, so the file's first "
            "line is not its header. Skip the lines above that, as with `skiprows=`."
        )
    if frame.empty:
        raise ValueError(f"`{argument}` is empty. Give a table with a header and at least one row.")
    return frame


def is_blank(column: pd.Series) -> np.ndarray:
    """Which cells are missing, or hold nothing but spaces."""
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    codes, cells = pd.factorize(column)
    return np.array([*(not tidy(cell) for cell in cells), True])[codes]


def usual_for(role: str, names: Iterable[Hashable]) -> list[str]:
    """Those of the names that are usual for a role."""
    tail = r"[ _]?(id|no\.?|number|#)?" if role == "run" else r"( ?[(\[].*[)\]])?"
    pattern = re.compile(f"({_USUAL[role].replace(' ', '|')}){tail}$")
    # A capital T is more often a temperature than a time.
    return [n for n in map(str, names) if pattern.match(n if n[:2].strip() == "T" else n.lower())]


class Columns:
    """Hands out a table's columns, each to one role."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
        self.free = [name for name in self.frame.columns if not name.startswith("Unnamed: ")]

    def take(self, given: Hashable | Sequence[Hashable] | None, argument: str) -> list[str]:
        """The columns that the user names in `argument`."""
        names = (
            list(given)
            if isinstance(given, list | tuple | pd.Index)
            else [given] * (given is not None)
        )
        if not all(isinstance(name, str | int | np.integer) for name in names):
            raise TypeError(
                f"`{argument}` is {type_of(given)}. Give the name of a column of `table`."
            )
        known = list(self.frame.columns)
        taken = []
        for name, at in zip(names, find_names([tidy(n) for n in names], known), strict=True):
            if at < 0:
                raise ValueError(
                    f"`{argument}` names the column {name!r}, but `table` has "
                    f"{listing(known, most=40)}. Give one of those, or check the file's header."
                )
            if known.count(known[at]) > 1:
                raise ValueError(f"`table` has two columns {name!r}. Rename or drop one of them.")
            refuse_renamed_twins([n for n in known if n in (known[at], f"{known[at]}.1")], "table")
            if known[at] not in self.free and not known[at].startswith("Unnamed: "):
                raise ValueError(
                    f"The column {name!r} has two roles. Name another in `{argument}`."
                )
            self.free = [other for other in self.free if other != known[at]]
            taken.append(known[at])
        return taken

    def guess(self, role: str, argument: str) -> list[str]:
        """The one free column whose name is usual for `role`, if there is any."""
        if len(found := usual_for(role, self.free)) > 1:
            raise ValueError(
                f"Any of the columns {listing(found)} of `table` could be the {argument}. Say "
                f"which, as in `{argument}={found[0]!r}`."
            )
        return self.take(found, argument)
