"""Turn arrays, pandas and xarray objects into numbers with optional names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.tables.clock import Clock, read_times
from pmcalib.data.tables.forms import NO_LABELS, plain
from pmcalib.data.tables.frames import (
    as_frame,
    clean_frame,
    has_header,
    is_blank,
    is_unnamed,
    refuse_renamed_twins,
)
from pmcalib.data.tables.names import near_twins, tidy, tidy_names

_COMMA_NUMBER = re.compile(r"[-+]?[\d. ]*\d,\d[\d,.]*([eE][-+]?\d+)?$")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "<na>", "none", "null")


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of numbers.

    Attributes
    ----------
    values : (rows, columns)
        NaN where missing. A categorical column holds positions in its `levels`.
    names : tuple of str, or None
    rows : pandas.Index or None
        The row labels of a pandas object.
    levels : dict
        From the position of each categorical column to its levels.
    flat : bool
        Whether the user gave one dimension only.
    saved_rows : pandas.Index or None
        The row labels that a file brought along in an unnamed column.
    clocks : dict
        From the position of each column of dates or durations, which holds seconds, to its clock.
    """

    values: np.ndarray
    names: tuple[str, ...] | None = None
    rows: pd.Index | None = None
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    flat: bool = False
    saved_rows: pd.Index | None = None
    clocks: Mapping[int, Clock] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_numbers(self) -> bool:
        """Whether no column holds categories, dates or durations."""
        return not (self.levels or self.clocks)

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows."""
        labels, saved = (None if at is None else at[rows] for at in (self.rows, self.saved_rows))
        return replace(self, values=self.values[rows], rows=labels, saved_rows=saved)

    def select(self, columns: Sequence[int] | np.ndarray) -> "Table":
        """Some of the columns."""
        return replace(
            self,
            values=self.values[:, columns],
            names=None if self.names is None else tuple(self.names[i] for i in columns),
            levels={new: self.levels[old] for new, old in enumerate(columns) if old in self.levels},
            clocks={new: self.clocks[old] for new, old in enumerate(columns) if old in self.clocks},
        )

    def empty_rows(self) -> np.ndarray:
        """Whether each row holds nothing at all."""
        return np.all(np.isnan(self.values), axis=1)

    def column_name(self, position: int) -> str:
        """A column as an error message names it."""
        return repr(self.names[position]) if self.names else str(position)

    def require_finite(self, argument: str) -> None:
        """Refuse NaN and inf."""
        bad = np.argwhere(~np.isfinite(self.values))
        if len(bad):
            row, column = bad[0]
            raise ValueError(
                f"`{argument}` has NaN or inf in column {self.column_name(column)}, row "
                f"{row if self.rows is None else self.rows[row]}. Inputs must be finite: "
                "fill it in, or drop that row from every argument."
            )

    def as_inputs(self, argument: str) -> "Table":
        """The rows of inputs that stand alone: all finite, but for a file's blank lines."""
        table = self if self.rows is None else self.take(~self.empty_rows())
        table.require_finite(argument)
        return table


def read_table(
    value: TableLike | Table, argument: str, *, categories: bool = False, times: bool = False
) -> Table:
    """Copy `value` into a `Table`.

    With `categories`, text columns are categorical. With that or `times`, columns may hold dates
    and durations.
    """
    if isinstance(value, Table):
        return value
    table = _read_table(plain(value), argument, categories)
    if table.clocks and not (categories or times):
        raise ValueError(
            f"Column {table.column_name(min(table.clocks))} of `{argument}` holds dates or "
            "durations, which only control inputs and an `index` may. Convert them, for instance "
            "to seconds since the start."
        )
    return table


def _read_table(value: TableLike, argument: str, categories: bool) -> Table:
    if isinstance(value, xr.Dataset):
        value = {name: column.to_numpy() for name, column in value.data_vars.items()}
    if isinstance(value, Mapping):
        try:
            frame = as_frame(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{argument}` must hold 1-D columns of one length: {error}") from None
        return replace(_read_frame(frame, argument, categories), rows=None)
    if isinstance(value, pd.DataFrame):
        return _read_frame(value, argument, categories)
    if isinstance(value, pd.Series | pd.Index | pd.Categorical):
        series = pd.Series(value)
        name = series.name if isinstance(series.name, str) else 0
        table = _read_frame(series.to_frame(name), argument, categories)
        return replace(table, flat=True, rows=table.rows if isinstance(value, pd.Series) else None)

    names = None
    if isinstance(value, xr.DataArray):
        labels = value.indexes.get(value.dims[-1]) if value.ndim == 2 else None
        if labels is not None and not pd.api.types.is_numeric_dtype(labels):
            names = tidy_names(labels, argument)
    array = _as_array(value, argument)
    if array.dtype.names:
        columns = {name: _as_array(array[name], argument) for name in array.dtype.names}
        return _read_table(columns, argument, categories)
    if array.ndim > 2:
        raise ValueError(
            f"`{argument}` has shape {array.shape}, but must have one row per run or experiment. "
            f"Flatten the other axes, as in `{argument}.reshape(len({argument}), -1)`."
        )
    flat = array.ndim < 2
    array = array.reshape(-1, 1) if flat else array
    if array.dtype.kind in "biuf":
        return Table(np.array(array, dtype=float, order="C"), names, flat=flat)
    table = _read_frame(pd.DataFrame(array), argument, categories)
    return replace(table, names=names, rows=None, flat=flat)


def shared_rows(tables: Mapping[str, Table]) -> np.ndarray:
    """Check that tables belong side by side, and return the rows in which any has a value.

    Their lengths may differ only by empty rows at the end: anything else would need a guess.
    """
    rows = np.unique(np.concatenate([np.flatnonzero(~t.empty_rows()) for t in tables.values()]))
    if any(len(table) <= rows.max(initial=-1) for table in tables.values()):
        (first, a), *others = tables.items()
        second, b = next((name, table) for name, table in others if len(table) != len(a))
        transposed = b.values.shape[1] == len(a) or a.values.shape[1] == len(b)
        raise ValueError(
            f"`{first}` has {len(a)} rows but `{second}` has {len(b)}: their lengths must match, "
            "with one row per run or experiment."
            + (" One of them looks transposed: try `.T`." if transposed else "")
        )
    _require_same_labels({name: table.rows for name, table in tables.items()}, rows)
    _require_same_labels({name: table.saved_rows for name, table in tables.items()}, rows)
    return rows


def transposed_hint(looks_so: bool) -> str:
    """The end of a message about a wrong shape."""
    return " It looks transposed." if looks_so else ""


def has_labels(rows: pd.Index | None) -> bool:
    """Whether these row labels are the user's."""
    return rows is not None and rows.name != NO_LABELS


def _require_same_labels(by_argument: Mapping[str, Any], rows: np.ndarray) -> None:
    labelled = [(name, labels[rows]) for name, labels in by_argument.items() if has_labels(labels)]
    for (first, a), (second, b) in pairwise(labelled):
        differ = np.flatnonzero(np.asarray(a, object) != np.asarray(b, object))
        if len(differ) and not a.equals(b):
            at = differ[0]
            raise ValueError(
                f"The row labels of `{first}` and `{second}` disagree: at position {at} they are "
                f"{listing([a[at], b[at]])}. Sort both the same way or, if the order is right, use "
                "`.reset_index(drop=True)` and drop any 'Unnamed: 0' column."
            )


def _as_array(value: object, argument: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return plain(value)
    if isinstance(value, xr.DataArray):
        value = value.to_numpy() if value.chunks is None else value.data
    if type(value).__module__.startswith("dask.array"):
        return plain(value.compute())  # type: ignore[attr-defined]
    listed = isinstance(value, list | tuple)
    try:
        array = np.asarray(value)
        # Beside text, NumPy would turn NaN into the word "nan".
        return np.asarray(value, dtype=object) if listed and array.dtype.kind in "SU" else array
    except ValueError:
        raise ValueError(
            f"The rows of `{argument}` differ in length. Pad them with NaN, or "
            "give one grid for each curve in `index`."
        ) from None


def _read_frame(frame: pd.DataFrame, argument: str, categories: bool) -> Table:
    frame = clean_frame(frame, argument)
    saved_rows = None
    # Each time that a table is saved with its row labels, it gains a first column with no name.
    while frame.shape[1] and is_unnamed(frame.columns[0]) and _is_row_labels(frame.iloc[:, 0]):
        saved_rows = pd.Index(frame.iloc[:, 0])
        frame = frame.iloc[:, 1:]
    for name in filter(is_unnamed, frame.columns):
        raise ValueError(
            f"Column {name!r} of `{argument}` has values but no name, so it is unclear what it "
            "holds. Name it or drop it, and check the file's header row."
        )
    names = tidy_names(frame.columns, argument) if has_header(frame) else None
    refuse_renamed_twins(names or (), argument)
    table = Table(np.empty(frame.shape), names, frame.index, saved_rows=saved_rows)
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes):
        table.values[:] = frame.to_numpy(dtype=float)
        return table

    levels = {}
    clocks = {}
    for position, (_, column) in enumerate(frame.items()):
        where = f"Column {table.column_name(position)} of `{argument}`"
        if times := read_times(column, where):
            table.values[:, position], clocks[position] = times
            continue
        table.values[:, position], categories_read = _read_column(column, where, categories)
        if categories_read:
            levels[position] = categories_read
    return replace(table, levels=levels, clocks=clocks)


def _is_row_labels(column: pd.Series) -> bool:
    """Whether a column holds text or whole numbers, as the index that `to_csv` writes does."""
    numbers = pd.to_numeric(column[~is_blank(column)], errors="coerce")
    return bool(numbers.isna().all() or (numbers % 1 == 0).all())


def _read_column(
    column: pd.Series, where: str, categories: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A column as numbers, or as positions among its levels. Those come second, if it has any."""
    if column.dtype.kind == "c":
        raise ValueError(
            f"{where} holds {column.dtype} values, which have no single value as a real number. "
            "Convert them, for instance to their real and imaginary parts."
        )
    declared = categories and isinstance(column.dtype, pd.CategoricalDtype)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan), ()
    text = column.astype(object).map(lambda cell: "" if cell is np.ma.masked else tidy(cell))
    missing = column.isna().to_numpy() | (text == "").to_numpy()
    if not declared:
        numbers = np.array([to_number(item) for item in text.where(~missing, "")], dtype=object)
        failed = text[[number is None for number in numbers]]
        # A column of nothing but words such as "none" holds a category, not missing numbers.
        spelled = [number is not None and not np.isnan(number) for number in numbers]
        words = categories and not missing.all() and not any(spelled)
        if not len(failed) and not words:
            return numbers.astype(float), ()
        commas = [item for item in failed if _COMMA_NUMBER.match(item)]
        if commas:
            raise ValueError(
                f"{where} holds {commas[0]!r}, whose comma could be a decimal comma or mark "
                "thousands. Read the file with `decimal=','` or `thousands=','`."
            )
        if not categories or any(spelled):
            hint = " If the column holds categories, use `.astype('category')`."
            raise ValueError(
                f"{where} holds the text {failed.iloc[0]!r}, which is not a number. Correct it, or "
                f"leave it empty if it is missing.{hint if categories else ''}"
            )
    # Levels that differ only by case are one level, spelled as it first appears.
    folded = text.map(str.casefold)
    spelling = dict(zip(folded[~missing][::-1], text[~missing][::-1], strict=True))
    codes = {level: float(code) for code, level in enumerate(sorted(spelling))}
    return np.where(missing, np.nan, folded.map(codes)), tuple(spelling[level] for level in codes)


def warn_of_near_twins(levels: Mapping[int, Sequence[str]], names: Sequence[str] | None) -> None:
    """Warn of categories of `x` that are probably one, misspelled."""
    for position, categories in levels.items():
        for twins in near_twins(categories)[:1]:
            warn(
                f"Column {repr(names[position]) if names else position} of `x` has the categories "
                f"{listing(twins)}, which differ only by punctuation or Unicode form. They count "
                "as different: if they are one, spell them the same."
            )


def to_number(text: str) -> float | None:
    """The number that a cell spells: NaN if it is missing, and None if it is other text."""
    if text.casefold() in _MISSING:
        return np.nan
    try:
        return None if "_" in text else float(text.replace("\u2212", "-"))
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(text.casefold())
