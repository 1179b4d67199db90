"""Find the run of each line of a long table, and a row of `t` and of `x` for each run.

Inputs are columns of the long table itself, or tables with a row for each run. The same goes for
experiments: `noun` says which the messages speak of.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing
from pmcalib.data.reading.columns import SAVED_ROWS, usual_for
from pmcalib.data.reading.labels import locate_labels, sorted_codes, split_labels
from pmcalib.data.tables.names import find_names, names_any, tidy
from pmcalib.data.tables.table import Table, read_table


def split_off(names: Any, role: str, tables: dict[str, pd.DataFrame], free: list[str]) -> bool:
    """Move the columns `names` out of the other table of inputs, if that is where they are."""
    names = [tidy(name) for name in ([names] if isinstance(names, str) else names)]
    for other, frame in list(tables.items()):
        at = find_names(names, [str(name) for name in frame.columns])
        if (at >= 0).all():
            moved = list(frame.columns[at])
            labels = [n for n in frame.columns if n not in moved and _may_label(n, free)]
            tables[role] = frame[labels + moved]
            tables[other] = frame.drop(columns=moved)
            return True
        if not names_any(names, free):
            raise ValueError(
                f"`{role}` names {listing(names)}, but `{other}` has "
                f"{listing(frame.columns, most=40)} and `table` has {listing(free, most=40)}. Give "
                "columns of one of them."
            )
    return False


def _may_label(name: Hashable, free: list[str]) -> bool:
    """Whether a column of a table of inputs may hold the runs' labels."""
    return name == SAVED_ROWS or bool(usual_for("run", [name])) or names_any([name], free)


def number_runs(
    frame: pd.DataFrame, runs: list[str], inputs: list[str], *, alone: bool, noun: str
) -> tuple[np.ndarray, pd.Index]:
    """The run of each row, and the runs' labels. With `alone`, a row holds a whole run."""
    if runs:
        return sorted_codes(frame[runs], "table")
    row = np.zeros(len(frame), dtype=int)
    if inputs and alone:
        row = np.arange(len(frame))
    elif inputs:
        row = sorted_codes(frame[inputs], "table")[0]
    elif noun == "run":
        raise ValueError(
            "It is unclear which column of `table` tells the runs apart. Give `run=`: its columns "
            f"are {listing(frame.columns, most=40)}."
        )
    return row, pd.RangeIndex(row.max() + 1)


def match_tables(
    row: np.ndarray, labels: pd.Index, runs: list[str], tables: dict[str, pd.DataFrame], noun: str
) -> tuple[np.ndarray, pd.Index, dict[str, Table]]:
    """Put the runs in the order of the first table of inputs, where some may have no values."""
    read: dict[str, Table] = {}
    for role, frame in tables.items():
        if not runs and len(frame) > 1:
            raise ValueError(
                f"`{role}` has {len(frame)} rows, but no column of `table` says which {noun} a "
                f"value belongs to. Give `{noun}=`, or name columns of `table` in `{role}`."
            )
        rows = np.zeros(len(labels), dtype=int)
        if runs and (len(frame) > 1 or len(labels) > 1 or any(_may_label(n, runs) for n in frame)):
            frame, row_labels = split_labels(frame, runs, labels, role)
            rows = locate_labels(labels, row_labels, role)
            if not read:
                kept = np.arange(len(row_labels)) if noun == "run" else np.unique(rows)
                row = np.searchsorted(kept, rows)[row]
                labels = row_labels[kept]
                rows = kept
        frame = frame.iloc[rows].drop(columns=SAVED_ROWS, errors="ignore")
        read[role] = read_table(frame.set_axis(labels), role, categories=role == "x")
    return row, labels, read


def one_for_each(
    frame: pd.DataFrame, row: np.ndarray, labels: pd.Index, role: str, noun: str
) -> Table:
    """Columns of the long table that hold inputs, which need be given only once in each run."""
    table = read_table(frame, role, categories=role == "x")
    groups = pd.DataFrame(table.values).groupby(row)
    low = groups.min().reindex(range(len(labels))).to_numpy()
    high = groups.max().reindex(range(len(labels))).to_numpy()
    for at, column in np.argwhere(high - low > 1e-12 * np.abs(high))[:1]:
        raise ValueError(
            f"Column {table.column_name(column)} of `table` is named in `{role}`, but changes "
            f"within {noun} {listing(labels[[at]])}. An input has one value in each {noun}. A "
            "position along a curve goes in `index`."
        )
    return replace(table, values=low, rows=labels, saved_rows=None)
