"""Tell which column of a long table holds what."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.frames import (
    as_frame,
    clean_frame,
    has_header,
    is_blank,
    is_unnamed,
    refuse_renamed_twins,
)
from pmcalib.data.tables.names import find_names, names_any, tidy
from pmcalib.data.tables.table import has_labels

#: What a column is called if its role is beyond doubt, but for a unit or an `id` after the name.
_USUAL = {
    "run": "run experiment exp id member sample sim simulation case shot trial test specimen",
    "variable": "variable var quantity channel",
    "sd": "sd std stderr noise_sd y_sd",
    "value": "value values y measurement",
    "index": "index time times t date datetime timestamp",
}
#: The column in which pandas reads back the row labels that it has saved.
SAVED_ROWS = "Unnamed: 0"


def read_frame(value: Any, argument: str) -> pd.DataFrame:
    """A table with tidy names and no empty rows, in which named row labels are columns."""
    value = plain(value)
    value = value.to_dataframe() if hasattr(value, "to_dataframe") else value
    try:
        frame = as_frame(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{argument}` is {type_of(value)}, which cannot be read as a table ({error}). Give a "
            "DataFrame, as from `pd.read_csv`, or a dict of columns."
        ) from None
    frame = clean_frame(frame, argument)
    if has_labels(frame.index):
        levels = [name for name in frame.index.names if name not in (None, *frame.columns)]
        frame = frame.reset_index(levels) if levels else frame
    if has_header(frame):
        frame = frame.set_axis([tidy(name) for name in frame.columns], axis=1)
    n_unnamed = sum(map(is_unnamed, frame.columns))
    if n_unnamed > max(1, frame.shape[1] / 2) or "sep=" in frame.columns[:1]:
        raise ValueError(
            f"`{argument}` has the columns {listing(frame.columns, most=4)}, so the file's first "
            "line is not its header. Skip the lines above that, as with `skiprows=`."
        )
    filled = ~np.all([is_blank(column) for _, column in frame.items()], axis=0)
    if not filled.any():
        raise ValueError(f"`{argument}` is empty. Give a table with a header and at least one row.")
    return frame[filled]


def usual_for(role: str, names: Iterable[Hashable]) -> list[str]:
    """Those of the names that are usual for a role."""
    tail = r"[ _]?(id|no\.?|number|#)?" if role == "run" else r"( ?[(\[].*[)\]])?"
    pattern = re.compile(f"({_USUAL[role].replace(' ', '|')}){tail}$")
    # A capital T is more often a temperature than a time.
    return [n for n in map(str, names) if pattern.match(n if n[:2].strip() == "T" else n.lower())]


class ColumnRoles:
    """Hands out a table's columns, each to one role."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.rename(columns=str)
        self.free = [name for name in self.frame.columns if not is_unnamed(name)]

    def take(self, given: Hashable | Sequence[Hashable] | None, argument: str) -> list[str]:
        """The columns that the user names in `argument`."""
        if given is None:
            return []
        names = given if isinstance(given, list | tuple | pd.Index) else [given]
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
            column = known[at]
            if known.count(column) > 1:
                raise ValueError(f"`table` has two columns {name!r}. Rename or drop one of them.")
            refuse_renamed_twins([n for n in known if n in (column, f"{column}.1")], "table")
            if column in self.free:
                self.free.remove(column)
            elif not is_unnamed(column):
                raise ValueError(
                    f"The column {name!r} has two roles. Name another in `{argument}`."
                )
            taken.append(column)
        return taken

    def guess(self, role: str, argument: str) -> list[str]:
        """The one free column whose name is usual for `role`, if there is any."""
        usual = usual_for(role, self.free)
        if len(usual) > 1:
            raise ValueError(
                f"Any of the columns {listing(usual)} of `table` could be the {argument}. Say "
                f"which, as in `{argument}={usual[0]!r}`."
            )
        return self.take(usual, argument)


def complete_roles(
    columns: ColumnRoles, named: list[list[str]], tables: Iterable[pd.DataFrame], noun: str
) -> tuple[list[str], list[str], list[str], list[str]]:
    """The columns of the run, the index, the value and the variable, where they leave no doubt."""
    runs, indexes, values, variables = named
    frame = columns.frame
    theirs = [str(name) for table in tables for name in table.columns]
    shared = [name for name in columns.free if names_any([name], theirs)]
    runs = runs or (columns.take(shared, noun) if len(shared) == 1 else columns.guess("run", noun))
    columns.free = [name for name in columns.free if name not in shared]
    if len(values) > 1 and variables:
        raise ValueError("`value` names several columns, each a variable. Leave out `variable`.")
    variables = variables or (columns.guess("variable", "variable") if len(values) < 2 else [])
    values = values or columns.guess("value", "value")
    if not indexes and (values or len(columns.free) > 1):
        timed = [name for name in columns.free if frame[name].dtype.kind in "mM"]
        indexes = columns.guess("index", "index")
        if not indexes and len(timed) == 1:
            indexes = columns.take(timed, "index")
        # What never changes along a run, such as the day on which it was made, is not its index.
        if (
            indexes
            and runs
            and not variables
            and not frame.duplicated(runs).any()
            and frame[indexes[0]].nunique() > 1
        ):
            indexes = []
    if not values:
        if len(columns.free) != 1:
            raise ValueError(
                "It is unclear which column of `table` holds the values. Give `value=`, and "
                f"`index=` for a curve: its columns are {listing(frame.columns, most=40)}."
            )
        values = columns.take(columns.free, "value")
    if not indexes and runs and frame.duplicated(runs + variables).any():
        groups = frame.groupby(runs + variables, observed=True)
        moving = [name for name in columns.free if (groups[name].nunique() > 1).any()]
        if len(moving) > 1:
            raise ValueError(
                f"Any of the columns {listing(moving)} of `table` could be the index. Say which, "
                f"as in `index={moving[0]!r}`, or drop them."
            )
        indexes = columns.take(moving, "index")
    return runs, indexes, values, variables
