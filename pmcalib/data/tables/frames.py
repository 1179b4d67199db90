"""Clear a table of what saving and loading it has left behind, before its columns get a meaning."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.data.tables.names import tidy

# How pandas reads an empty header, and one of spaces. It adds ".1" and so on to a repeated one.
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?$")
_SPACES = re.compile(r"\s+\.\d+$")


def as_frame(value: Any) -> pd.DataFrame:
    """Whatever pandas takes for a table. A dict holds columns, or else the cells of one row."""
    if not isinstance(value, Mapping):
        return pd.DataFrame(value)
    is_one_row = all(np.ndim(cell) == 0 for cell in value.values())
    return pd.DataFrame(dict(value), index=[0] if is_one_row else None)


def clean_frame(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """A table without the columns that have neither a name nor a value."""
    _refuse_unsplit(frame, argument)
    keep = [
        not (_is_nameless(name) and is_blank(frame.iloc[:, position]).all())
        for position, name in enumerate(frame.columns)
    ]
    # Select only where it is needed, since pandas 2 cannot select from big-endian columns.
    return frame if all(keep) else frame.loc[:, keep]


def has_header(frame: pd.DataFrame) -> bool:
    """Whether the columns have names, and not just the numbers that pandas gives an array's."""
    return not frame.columns.equals(pd.RangeIndex(frame.shape[1]))


def is_unnamed(name: object) -> bool:
    """Whether this is what pandas calls a column whose header is empty."""
    return isinstance(name, str) and bool(_UNNAMED.match(name))


def is_blank(column: pd.Series) -> np.ndarray:
    """Which cells are missing, or hold nothing but spaces."""
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    codes, cells = pd.factorize(column)  # a missing cell has the code -1
    return np.array([not tidy(cell) for cell in cells] + [True])[codes]


def refuse_renamed_twins(names: Sequence[str], argument: str) -> None:
    """pandas reads a repeated header "a" as "a.1". A series such as a, a.1, a.2 looks the same."""
    present = set(names)
    for name in names:
        if f"{name}.1" in present and not re.search(r"\d$", name):
            raise ValueError(
                f"`{argument}` has columns {name!r} and '{name}.1', which is how pandas reads a "
                "duplicate name. Rename or drop one of them."
            )


def _is_nameless(name: object) -> bool:
    return isinstance(name, str) and bool(is_unnamed(name) or _SPACES.match(name) or not tidy(name))


def _refuse_unsplit(frame: pd.DataFrame, argument: str) -> None:
    """Refuse a file that was read with the wrong separator."""
    if frame.shape[1] == 1 and len(frame) and isinstance(name := frame.columns[0], str):
        for mark in ";\t":
            # At a decimal comma, pandas moves the start of the line to the row's label.
            if f"{frame.index[0]}{frame.iat[0, 0]}".count(mark) == name.count(mark) > 0:
                raise ValueError(
                    f"`{argument}` has the one column {name!r}, so the file's lines were not "
                    f"split. Read it with `sep={mark!r}`."
                )
