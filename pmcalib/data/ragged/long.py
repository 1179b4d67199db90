"""Read a table that has a row for each value."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.captions import INDEX, VALUE
from pmcalib.data.curves import Curves, read_curves
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.grids.variables import pick
from pmcalib.data.ragged.columns import SAVED_ROWS, Columns, is_blank, read_frame, usual_for
from pmcalib.data.ragged.labels import locate_labels, sorted_codes, split_labels
from pmcalib.data.tables.clock import parse_times
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.names import find_names, near_twins, tidy
from pmcalib.data.tables.table import Table, read_table, to_number

#: The name of a column, or of several.
type Names = str | int | Sequence[str]

_UNCLEAR_DATE = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}\b|\d\d?:\d\d\b|\w{3,9} \d\d?,? \d{4}|\d\d?\.? \w{3,9}\.? \d{4}"
)


@dataclass(frozen=True, eq=False)
class Long:
    """What a long table holds, as `Ensemble` and `FieldData` take it.

    Attributes
    ----------
    inputs : dict
        `t` and `x` where they were given, with a row for each row of `curves`.
    extras : dict
        Further numbers for each value, such as its sd, as arguments that fit `curves`.
    reordered : bool
        Whether the rows of `curves` are in another order than the table's.
    """

    curves: Curves
    inputs: Mapping[str, Table]
    extras: Mapping[str, Any]
    reordered: bool


def read_long(
    table: Any,
    *,
    run: Names | None,
    index: Names | None,
    value: Names | None,
    variable: Names | None,
    inputs: Mapping[str, Any],
    extras: Mapping[str, Any],
    missing: Missing,
    noun: str,
) -> Long:
    """`noun` is "run" or "experiment". `extras` has `sd` and the like: columns, or numbers."""
    columns = Columns(read_frame(table, "table"))
    frame = columns.frame
    given = {role: own for role, own in inputs.items() if own is not None}
    tables = {role: read_frame(own, role) for role, own in given.items() if not _are_names(own)}
    own_columns = {}
    for role in [role for role in given if role not in tables]:
        if not _split_off(given[role], role, tables, columns.free):
            own_columns[role] = columns.take(given[role], role)
    named = {role: columns.take(own, role) for role, own in extras.items() if _are_names(own)}
    roles = {noun: run, "index": index, "value": value, "variable": variable}
    found = {role: columns.take(names, role) for role, names in roles.items()}
    if extras["sd"] is None:
        named["sd"] = columns.guess("sd", "sd")
    runs, indexes, values, variables = _complete(columns, found, tables.values(), noun)

    y = np.column_stack([missing.read(frame[name], "table") for name in values])
    # Notes and totals below the table belong to no run. A row with a value must have its place.
    places = [is_blank(frame[name]) for name in (*runs, *indexes, *variables)]
    keep = ~(np.isnan(y).all(axis=1) & np.any(places, axis=0))
    frame = frame[keep]
    y = y[keep]
    if not np.isfinite(y).any():
        raise ValueError(f"Column {listing(values)} of `table` has no values. Check `value`.")
    constant = [name for names in own_columns.values() for name in names]
    row, labels = _rows(frame, runs, constant, alone=not (indexes or variables), noun=noun)
    row, labels, read = _match_tables(row, labels, runs, tables, noun)
    read |= {
        role: _one_for_each(frame[names], row, labels, role, noun)
        for role, names in own_columns.items()
    }

    numbers = {role: _numbers(frame, own, values, role) for role, own in named.items() if own}
    kind = np.zeros(len(frame), dtype=int)
    kinds = list[str]()
    if len(values) > 1:
        kind = np.tile(np.arange(len(values)), len(frame))
        kinds = values
    elif variables:
        kind, found_kinds = sorted_codes(frame[variables], "table")
        kinds = [tidy(name) for name in found_kinds]
        _check_variables(kinds, kind, row, variables[0], noun)
    for role, own in extras.items():
        if isinstance(own, Mapping) and kinds:
            numbers[role] = read_table(pick(own, kinds, role), role).values[kind, 0]
        elif own is not None and role not in numbers:
            if np.ndim(own):
                raise TypeError(
                    f"`{role}` must be the name of a column, a number, or a dict by variable."
                )
            numbers[role] = np.full(y.size, own, dtype=float)
    entry = np.repeat(np.arange(len(frame)), len(values))
    grid = _read_index(frame[indexes]).take(entry) if indexes else None
    if grid is None and kinds:
        grid = Index.from_labels(kinds).take(kind)
        kind = 0 * kind
        kinds = []
    curves, spread = _arrange(y.ravel(), row[entry], labels, grid, kind, kinds, numbers)
    reordered = bool(np.any(np.diff(pd.unique(row)) < 0))
    if grid is None and noun == "experiment":  # each number is an experiment of its own
        reordered |= not np.array_equal(curves.values, y.ravel(), equal_nan=True)
        read = {role: own.take(curves.row) for role, own in read.items()}
        flat = read_curves(curves.values, None, has_controls=True)
        spread = {role: np.concatenate(pieces) for role, pieces in spread.items()}
        curves = replace(flat, row_labels=labels[curves.row])
    captions = {VALUE: values[0]} if len(values) == 1 else {}
    if len(header := indexes or variables) == 1:
        captions[INDEX] = header[0]
    return Long(replace(curves, name=values[0], captions=captions), read, spread, reordered)


def one_of(**spellings: Any) -> Any:
    """The value of an argument that has several names."""
    given = [name for name, value in spellings.items() if value is not None]
    if len(given) > 1:
        raise TypeError(f"`{given[0]}` and `{given[1]}` mean the same. Give just one of them.")
    return spellings[given[0]] if given else None


def _are_names(value: object) -> bool:
    listed = isinstance(value, list | tuple | pd.Index) and len(value) > 0
    return isinstance(value, str) or (listed and all(isinstance(name, str) for name in value))  # type: ignore[attr-defined]


def _split_off(names: Any, role: str, tables: dict[str, pd.DataFrame], free: list[str]) -> bool:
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
        if (find_names(names, free) < 0).all():
            raise ValueError(
                f"`{role}` names {listing(names)}, but `{other}` has "
                f"{listing(frame.columns, most=40)} and `table` has {listing(free, most=40)}. Give "
                "columns of one of them."
            )
    return False


def _may_label(name: Hashable, free: list[str]) -> bool:
    return (
        bool(usual_for("run", [name]))
        or name == SAVED_ROWS
        or find_names([str(name)], free)[0] >= 0
    )


def _complete(
    columns: Columns, found: dict[str, list[str]], tables: Iterable[pd.DataFrame], noun: str
) -> tuple[list[str], list[str], list[str], list[str]]:
    """The columns of the run, the index, the value and the variable, where they leave no doubt."""
    runs, indexes, values, variables = found.values()
    frame = columns.frame
    theirs = [str(name) for table in tables for name in table.columns]
    shared = [name for name in columns.free if find_names([name], theirs)[0] >= 0]
    runs = runs or (columns.take(shared, noun) if len(shared) == 1 else columns.guess("run", noun))
    columns.free = [name for name in columns.free if name not in shared]
    if len(values) > 1 and variables:
        raise ValueError("`value` names several columns, each a variable. Leave out `variable`.")
    variables = variables or (columns.guess("variable", "variable") if len(values) < 2 else [])
    values = values or columns.guess("value", "value")
    if not indexes and (values or len(columns.free) > 1):
        timed = [name for name in columns.free if frame[name].dtype.kind in "mM"]
        indexes = columns.guess("index", "index") or columns.take(timed[: len(timed) == 1], "index")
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


def _rows(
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


def _match_tables(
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
            frame, own = split_labels(frame, runs, labels, role)
            rows = locate_labels(labels, own, role)
            if not read:
                kept = np.arange(len(own)) if noun == "run" else np.unique(rows)
                row = np.searchsorted(kept, rows)[row]
                labels = own[kept]
                rows = kept
        frame = frame.iloc[rows].drop(columns=SAVED_ROWS, errors="ignore")
        read[role] = read_table(frame.set_axis(labels), role, categories=role == "x")
    return row, labels, read


def _one_for_each(
    frame: pd.DataFrame, row: np.ndarray, labels: pd.Index, role: str, noun: str
) -> Table:
    """Columns of the long table that hold inputs, which need be given only once in each run."""
    table = read_table(frame, role, categories=role == "x")
    groups = pd.DataFrame(table.values).groupby(row)
    low, high = (own.reindex(range(len(labels))).to_numpy() for own in (groups.min(), groups.max()))
    for at, column in np.argwhere(high - low > 1e-12 * np.abs(high))[:1]:
        raise ValueError(
            f"Column {table.column_name(column)} of `table` is named in `{role}`, but changes "
            f"within {noun} {listing(labels[[at]])}. An input has one value in each {noun}. A "
            "position along a curve goes in `index`."
        )
    return replace(table, values=low, rows=labels, saved_rows=None)


def _check_variables(
    names: list[str], kind: np.ndarray, row: np.ndarray, column: str, noun: str
) -> None:
    """A misspelled name would be a variable of its own, which nearly all runs lack."""
    counts = np.bincount(np.unique(row * len(names) + kind) % len(names))
    if noun == "run" and (rare := counts < min(3, counts.max() / 2)).any():
        raise ValueError(
            f"Column {column!r} of `table` has {listing(np.array(names)[rare].tolist())} in fewer "
            f"than 3 runs, unlike {names[counts.argmax()]!r}. Correct the name, or drop those rows."
        )
    for twins in near_twins(names)[:1]:
        warn(
            f"Column {column!r} of `table` has the variables {listing(twins)}, which differ only "
            "by punctuation or Unicode form. If they are one, spell them the same."
        )


def _numbers(frame: pd.DataFrame, names: list[str], values: list[str], role: str) -> np.ndarray:
    if len(names) not in (1, len(values)):
        raise ValueError(f"`{role}` names {len(names)} columns. Give one for each in `value`.")
    return np.broadcast_to(read_table(frame[names], role).values, (len(frame), len(values))).ravel()


def _read_index(frame: pd.DataFrame) -> Index:
    """Numbers, dates or durations, even if they are held as text; or else labels."""
    columns = {}
    for name, column in frame.items():
        columns[name] = column
        if column.dtype.kind in "biufmM":
            continue
        codes, cells = pd.factorize(column)
        columns[name] = column = column.astype(object)
        if (codes < 0).any() or not all(isinstance(cell, str) for cell in cells):
            continue
        texts = [tidy(cell) for cell in cells]
        if parsed := parse_times(texts):
            columns[name] = pd.Series(parsed[1].show(parsed[0])[codes], column.index)
        elif unclear := [text for text in texts if _UNCLEAR_DATE.match(text)]:
            raise ValueError(
                f"Column {name!r} of `table` holds text such as {unclear[0]!r}, and not all of it "
                "is dates in the form 2024-12-31 23:59. Convert it with `pd.to_datetime`, and "
                "give that its `format`."
            )
        elif (
            frame.shape[1] == 1
            and all(texts)
            and all(to_number(t) is None and not re.fullmatch(r"[-+\d.,' ]+", t) for t in texts)
        ):
            return Index.from_labels(texts).take(codes)
    return read_index(pd.DataFrame(columns), "table")


def _arrange(
    y: np.ndarray,
    row: np.ndarray,
    labels: pd.Index,
    grid: Index | None,
    kind: np.ndarray,
    kinds: list[str],
    numbers: Mapping[str, np.ndarray],
) -> tuple[Curves, dict[str, Any]]:
    """A curve for each run and variable, sorted so that the order of the rows plays no part."""
    keys: list[Any] = [] if grid is None else list(grid.coordinates.T[::-1]) or [grid.labels]
    order = np.lexsort([*numbers.values(), y, *keys])
    groups = split_by((kind * len(labels) + row)[order], max(len(kinds), 1) * len(labels))

    def nested(take: Any) -> Any:
        pieces = [take(order[group]) for group in groups]
        count = len(labels)
        return {n: pieces[k * count : (k + 1) * count] for k, n in enumerate(kinds)} or pieces

    extras = {role: nested(values.take) for role, values in numbers.items()}
    if grid is None:
        order = order[np.concatenate(groups)]
        curves = Curves(y[order], row[order], len(labels), None, np.zeros(len(y), dtype=int))
    else:
        curves = read_curves(nested(y.take), nested(grid.take), has_controls=True)
    return replace(curves, row_labels=labels), extras
