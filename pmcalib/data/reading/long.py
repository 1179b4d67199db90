"""Read a long table, which has a line for each value.

Its columns have roles: the run or experiment, the place along the curve, the variable, the value,
inputs, and further numbers for each value. The order of its lines plays no part.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.captions import INDEX, VALUE
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.reading.columns import ColumnRoles, complete_roles, read_frame
from pmcalib.data.reading.labelled import LabelledValues, has_values
from pmcalib.data.reading.labels import sorted_codes
from pmcalib.data.reading.long_inputs import match_tables, number_runs, one_for_each, split_off
from pmcalib.data.tables.clock import parse_times
from pmcalib.data.tables.codes import Missing
from pmcalib.data.tables.frames import is_blank
from pmcalib.data.tables.names import is_text, near_twins, pick, tidy
from pmcalib.data.tables.table import read_table, to_number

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
        if role not in tables and not split_off(given, role, tables, columns.free):
            input_columns[role] = columns.take(given, role)
    extra_columns = {
        role: columns.take(given, role) for role, given in extras.items() if _are_names(given)
    }
    roles = {noun: run, "index": index, "value": value, "variable": variable}
    named = [columns.take(names, role) for role, names in roles.items()]
    if extras["sd"] is None:
        extra_columns["sd"] = columns.guess("sd", "sd")
    runs, indexes, values, variables = complete_roles(columns, named, tables.values(), noun)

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
    row, labels = number_runs(frame, runs, constant, alone=not (indexes or variables), noun=noun)
    row, labels, arguments = match_tables(row, labels, runs, tables, noun)
    for role, names in input_columns.items():
        arguments[role] = one_for_each(frame[names], row, labels, role, noun)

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
            numbers[role] = _from_columns(frame[extra_columns[role]], len(values), role)
        elif given is not None:
            numbers[role] = _from_constants(given, names, variable_of, role)
    grid = _read_index(frame[indexes]).take(line) if indexes else None
    if grid is None and names:  # variables with no grid are labelled outputs
        grid = Index.from_labels(names).take(variable_of)
        names = []

    row = row[line]
    reordered = bool(np.any(np.diff(pd.unique(row)) < 0))
    place: list[Any] = [] if grid is None else list(grid.coordinates.T[::-1]) or [grid.labels]
    # By row and then by place. Repeats go by their numbers, so the lines' order plays no part.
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


def _from_constants(given: Any, names: list[str], variable_of: np.ndarray, role: str) -> np.ndarray:
    """A number for each value, from one for all or from a dict by variable."""
    if isinstance(given, Mapping) and names:
        return read_table(pick(given, names, role), role).values[variable_of, 0]
    if np.ndim(given):
        raise TypeError(f"`{role}` must be the name of a column, a number, or a dict by variable.")
    return np.full(len(variable_of), given, dtype=float)


def _from_columns(frame: pd.DataFrame, n_values: int, role: str) -> np.ndarray:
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
