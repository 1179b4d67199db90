"""Match the runs of a long table to the rows of a table of inputs, by their labels."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing
from pmcalib.data.reading.columns import SAVED_ROWS, usual_for
from pmcalib.data.tables.frames import is_blank
from pmcalib.data.tables.names import find_names, tidy


def sorted_codes(columns: pd.DataFrame, argument: str) -> tuple[np.ndarray, pd.Index]:
    """Number the distinct rows in the natural order of their labels: 'r2' before 'r10'."""
    codes = np.zeros(len(columns), dtype=int)
    labels = []
    for name, column in columns.items():
        if (blank := is_blank(column)).any():
            raise ValueError(
                f"Column {name!r} of `{argument}` is empty in row {column.index[blank][0]}, so it "
                "is unclear where that row belongs. Fill it in, or drop the row."
            )
        cell, cells = pd.factorize(column)
        keys = [_key(label) for label in cells]
        if cells.dtype.kind in "biufmM":
            ordered = [keys[i] for i in np.argsort(cells)]
        else:
            ordered = sorted(keys, key=_natural)
            cells = [tidy(label) if isinstance(label, str) else label for label in cells]
        rank = pd.Index(ordered).unique().get_indexer(keys)[cell]
        codes = np.unique(codes * len(keys) + rank, return_inverse=True)[1]
        labels.append(pd.Series(cells).take(cell))
    first = np.unique(codes, return_index=True)[1]
    shown = [pd.Index(column.iloc[first].tolist()) for column in labels]
    return codes, shown[0] if len(shown) == 1 else pd.MultiIndex.from_arrays(shown).to_flat_index()


def split_labels(
    frame: pd.DataFrame, names: Sequence[str], labels: pd.Index, argument: str
) -> tuple[pd.DataFrame, pd.Index]:
    """A table of inputs without its labels, and those. The long table has `labels` in `names`."""
    known = [str(name) for name in frame.columns]
    at = find_names(names, known)
    if (at < 0).all() and len(names) == 1:
        others = [n for n in usual_for("run", known) or [SAVED_ROWS] if n in known]
        at = np.array([known.index(others[0]) if len(others) == 1 else -1])
    if (at >= 0).all():
        codes, row_labels = sorted_codes(frame.iloc[:, at], argument)
        frame = frame.iloc[:, np.setdiff1d(range(len(known)), at)]
        row_labels = row_labels[codes]
    else:
        row_labels = frame.index
        if row_labels.equals(pd.RangeIndex(len(row_labels))):
            _require_row_numbers(frame, names, labels, argument)
    keys = pd.Index([_key(label) for label in row_labels])
    if keys.has_duplicates:
        repeated = listing(row_labels[keys.duplicated()].unique(), most=6)
        raise ValueError(
            f"`{argument}` has several rows for {repeated}. Give one row for each label."
        )
    return frame, row_labels


def locate_labels(labels: pd.Index, known: pd.Index, argument: str) -> np.ndarray:
    """The row of a table of inputs, whose labels are `known`, for each of the `labels`."""
    rows = find_names([_key(label) for label in labels], [_key(label) for label in known])
    if (rows < 0).any():
        raise ValueError(
            f"`{argument}` has no row for {listing(labels[rows < 0], most=6)}; its labels are "
            f"{listing(known, most=6)}. Give it a row for each, with the label as a column or as "
            "its index."
        )
    return rows


def _require_row_numbers(
    frame: pd.DataFrame, names: Sequence[str], labels: Iterable[object], argument: str
) -> None:
    """Row numbers are labels only if the runs count from 0, and no column has the labels."""
    keys = set(map(_key, labels))
    rivals = [
        name
        for name, column in frame.items()
        if column.dtype.kind != "f" and column.is_unique and keys <= set(map(_key, column))
    ]
    if "0" not in keys or (rivals and len(keys) > 2):
        raise ValueError(
            f"`{argument}` has no column {listing(names)} and no row labels, so it is unclear "
            "which of its rows belongs to which label. Give it that column"
            + (f", perhaps by renaming {rivals[0]!r}." if rivals else ", or set its index.")
        )


def _key(label: object) -> str:
    """A label as text, the same for 7, 7.0 and '007'."""
    if isinstance(label, tuple):
        return "\t".join(map(_key, label))
    whole = re.fullmatch(r"([-+]?\d+)(\.0*)?", text := tidy(label))
    return str(int(whole[1])) if whole else text


def _natural(key: str) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", key))]
