"""Read a long table, which has a line for each value.

Its columns have roles: the run or experiment, the place along the curve, the variable, the value,
inputs, and further numbers for each value. The order of its lines plays no part.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.captions import INDEX, VALUE
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.reading.columns import SAVED_ROWS, ColumnRoles, read_frame, usual_for
from pmcalib.data.reading.labelled import LabelledValues, has_values
from pmcalib.data.reading.labels import locate_labels, sorted_codes, split_labels
from pmcalib.data.tables.clock import parse_times
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.frames import is_blank
from pmcalib.data.tables.names import find_names, is_text, names_any, near_twins, pick, tidy
from pmcalib.data.tables.table import Table, read_table, to_number

#: The name of a column, or of several.
type Names = str | int | Sequence[str]

_UNCLEAR_DATE = re.compile(
    r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}\b|\d\d?:\d\d\b|\w{3,9} \d\d?,? \d{4}|\d\d?\.? \w{3,9}\.? \d{4}"
)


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
) -> dict[str, Any]:
    """Arguments for `Ensemble` or `FieldData`, whose rows are each a `noun`: "run" or "experiment".

    Returns
    -------
    dict
        "y" as `LabelledValues`, a `Table` for each of the `inputs` that was given, and
        `LabelledValues` for each of the `extras`, such as "sd", that was given or found.
    """
    columns = ColumnRoles(read_frame(table, "table"))
    inputs = {role: given for role, given in inputs.items() if given is not None}
    tables = {
        role: read_frame(given, role) for role, given in inputs.items() if not _are_names(given)
    }
    input_columns = {}
    for role, given in inputs.items():
        if role not in tables and not _split_off(given, role, tables, columns.free):
            input_columns[role] = columns.take(given, role)
    extra_columns = {
        role: columns.take(given, role) for role, given in extras.items() if _are_names(given)
    }
    roles = {noun: run, "index": index, "value": value, "variable": variable}
    named = [columns.take(names, role) for role, names in roles.items()]
    if extras["sd"] is None:
        extra_columns["sd"] = columns.guess("sd", "sd")
    runs, indexes, values, variables = _complete(columns, named, tables.values(), noun)

    frame = columns.frame
    y = np.column_stack([missing.read(frame[name], "table") for name in values])
    # Notes and totals below the table belong to no run. A line with a value must have its place.
    placeless = np.any([is_blank(frame[name]) for name in runs + indexes + variables], axis=0)
    keep = ~(np.isnan(y).all(axis=1) & placeless)
    frame = frame[keep]
    y = y[keep].ravel()
    if not np.isfinite(y).any():
        raise ValueError(f"Column {listing(values)} of `table` has no values. Check `value`.")
    constant = [name for names in input_columns.values() for name in names]
    row, labels = _rows(frame, runs, constant, alone=not (indexes or variables), noun=noun)
    row, labels, arguments = _match_tables(row, labels, runs, tables, noun)
    for role, names in input_columns.items():
        arguments[role] = _one_for_each(frame[names], row, labels, role, noun)

    # From here on the arrays have an item for each value: with several columns, several to a line.
    line, variable_of = np.divmod(np.arange(len(y)), len(values))
    names = values if len(values) > 1 else []
    if variables:
        variable_of, spellings = sorted_codes(frame[variables], "table")
        names = [tidy(name) for name in spellings]
        _check_variables(names, variable_of, row, variables[0], noun)
    numbers = {}
    for role, given in extras.items():
        if extra_columns.get(role):
            numbers[role] = _numbers(frame[extra_columns[role]], len(values), role)
        elif isinstance(given, Mapping) and names:
            numbers[role] = read_table(pick(given, names, role), role).values[variable_of, 0]
        elif np.ndim(given):
            raise TypeError(
                f"`{role}` must be the name of a column, a number, or a dict by variable."
            )
        elif given is not None:
            numbers[role] = np.full(len(y), given, dtype=float)
    grid = _read_index(frame[indexes]).take(line) if indexes else None
    if grid is None and names:  # variables with no grid are labelled outputs
        grid = Index.from_labels(names).take(variable_of)
        names = []

    row = row[line]
    reordered = bool(np.any(np.diff(pd.unique(row)) < 0))
    place: list[Any] = [] if grid is None else list(grid.coordinates.T[::-1]) or [grid.labels]
    order = np.lexsort([*numbers.values(), y, *place, row])
    if grid is None and noun == "experiment":  # each number is an experiment of its own
        reordered |= not np.array_equal(y[order], y, equal_nan=True)
        arguments = {role: table.take(row[order]) for role, table in arguments.items()}
        labels = labels[row[order]]
        order = order[:, None]
        read = LabelledValues.from_matrix(y[order], None)
    elif grid is None:
        read = LabelledValues(y[order], row[order], np.zeros_like(row), len(labels), None)
    elif names:
        orders = [order[variable_of[order] == k] for k in range(len(names))]
        parts = [_curves(y[at], row[at], grid.take(at), len(labels)) for at in orders]
        read = LabelledValues.from_variables(dict(zip(names, parts, strict=True)))
        order = read.join(orders)
    else:
        read = _curves(y[order], row[order], grid.take(order), len(labels))

    captions = {VALUE: values[0]} if len(values) == 1 else {}
    if len(header := indexes or variables) == 1:
        captions[INDEX] = header[0]
    read = replace(
        read,
        row_labels=labels,
        column_names=(values[0],) if grid is None else None,
        from_long=True,
        reordered=reordered,
        captions=captions,
    )
    extras = {role: replace(read, values=column[order]) for role, column in numbers.items()}
    return {"y": read, **arguments, **extras}


def one_of(**spellings: Any) -> Any:
    """The value of an argument that has several names."""
    given = [name for name, value in spellings.items() if value is not None]
    if len(given) > 1:
        raise TypeError(f"`{given[0]}` and `{given[1]}` mean the same. Give just one of them.")
    return spellings[given[0]] if given else None


def _are_names(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, list | tuple | pd.Index) and is_text(value))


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


def _complete(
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


def _one_for_each(
    frame: pd.DataFrame, row: np.ndarray, labels: pd.Index, role: str, noun: str
) -> Table:
    """ColumnRoles of the long table that hold inputs, which need be given only once in each run."""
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


def _check_variables(
    names: list[str], variable_of: np.ndarray, row: np.ndarray, column: str, noun: str
) -> None:
    """A misspelled name would be a variable of its own, which nearly all runs lack."""
    counts = np.bincount(np.unique(row * len(names) + variable_of) % len(names))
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


def _numbers(frame: pd.DataFrame, n_values: int, role: str) -> np.ndarray:
    """A number for each value, from one column or from one for each column of values."""
    if frame.shape[1] not in (1, n_values):
        raise ValueError(f"`{role}` names {frame.shape[1]} columns. Give one for each in `value`.")
    return np.broadcast_to(read_table(frame, role).values, (len(frame), n_values)).ravel()


def _read_index(frame: pd.DataFrame) -> Index:
    """Numbers, dates or durations, even if they are held as text; or else labels."""
    columns = {}
    for name, column in frame.items():
        columns[name] = column
        if column.dtype.kind in "biufmM":
            continue
        codes, cells = pd.factorize(column)
        columns[name] = column.astype(object)
        if (codes < 0).any() or not is_text(cells):
            continue
        texts = [tidy(cell) for cell in cells]
        if parsed := parse_times(texts):
            seconds, clock = parsed
            columns[name] = pd.Series(clock.show(seconds)[codes], column.index)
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


def _curves(y: np.ndarray, row: np.ndarray, grid: Index, n_rows: int) -> LabelledValues:
    """One variable, from each value's row and place."""
    groups = split_by(row, n_rows)
    grids = [grid.take(group) for group in groups if has_values(y[group])]
    return LabelledValues.from_curves([y[group] for group in groups], grids)
