"""Split outputs that hold several variables into one plain `y` for each, and join them again."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import IndexLike, TableLike
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.tables.names import find_names, order_by_name, tidy, tidy_names
from pmcalib.data.tables.table import Table, align_rows


@dataclass(frozen=True, eq=False)
class Variables:
    """The user's values of each variable, by name. `named` is False if we made the names up."""

    values: Mapping[str, Any]
    named: bool = True

    def grids(self, index: IndexLike | None) -> list[IndexLike | None]:
        """The user's `index` for each variable: one for all, or a dict by variable."""
        if isinstance(index, Mapping) and names_any(index, list(self.values)):
            return pick(index, list(self.values), "index")
        return [index] * len(self.values)


def pick(
    value: Mapping | pd.Series | pd.DataFrame, names: Sequence[str], argument: str
) -> list[Any]:
    """The entries of a dict by variable, in the order of `names`."""
    given = dict(value.items())
    entries = list(given.values())
    return [entries[i] for i in order_by_name(tidy_names(given, argument), names, argument)]


def names_any(labels: Iterable[Hashable], names: Sequence[str]) -> bool:
    """Whether any of the labels is one of the variables' `names`."""
    return bool((find_names([tidy(label) for label in labels], names) >= 0).any())


def flatten_grid[T](y: T) -> T | xr.DataArray:
    """An xarray image or movie of one variable as `(rows, outputs)`. Anything else is unchanged."""
    if isinstance(y, xr.DataArray) and y.ndim > 2 and _variable_dim(y) is None:
        return y.stack({"_outputs": y.dims[1:]})
    return y


def split_variables(y: Any, index: Any = None, argument: str = "y") -> Variables | None:
    """The variables of a 3-D array or of a dict of matrices, or None for any other `y`."""
    if isinstance(y, xr.DataArray):
        dim = _variable_dim(y) if y.ndim > 2 else None
        if dim is None:
            return None
        parts = [y.isel({dim: k}, drop=True) for k in range(y.sizes[dim])]
        parts = [p.stack({"_outputs": p.dims[1:]}) if p.ndim > 2 else p for p in parts]
        return _variables(parts, y.indexes.get(dim), argument)
    if isinstance(y, Mapping):
        ranks = [count_axes(value) for value in y.values()]
        if max(ranks, default=0) < 2:
            return None
        if min(ranks) < 2:
            flat = [str(name) for name, rank in zip(y, ranks, strict=True) if rank < 2]
            raise ValueError(
                f"In `{argument}`, {listing(flat)} has one dimension and other variables have "
                "more. Give each variable as (rows, outputs), or drop those that are not curves."
            )
        return _variables(_in_one_layout(list(y.values())), list(y), argument)
    if _are_tables_on_grids(y, index):
        if isinstance(y[0], np.ndarray):
            return _variables(list(zip(*(own.T for own in y), strict=True)), None, argument)
        names = tidy_names(y[0], argument)
        return _variables(
            list(zip(*(pick(own, names, argument) for own in y), strict=True)), names, argument
        )
    # A list of columns, each `(outputs, 1)`, is a list of curves.
    if count_axes(y) != 3 or (isinstance(y, list | tuple) and np.shape(y[0])[1] == 1):
        return None
    if not hasattr(y, "ndim") and len({np.shape(row) for row in y}) > 1:
        raise ValueError(
            f"The rows of `{argument}` differ in shape. Pad them with NaN, or give one grid for "
            "each in `index`."
        )
    array = y if hasattr(y, "ndim") else np.asarray(y)
    if count_axes(index) and len(index) == array.shape[1] * array.shape[2] != array.shape[1]:
        raise ValueError(
            f"`y` has shape {array.shape}, which is read as (rows, outputs, variables), but "
            f"`index` has {len(index)} entries. Flatten an image, as in `y.reshape(len(y), -1)`."
        )
    return _variables([array[:, :, k] for k in range(array.shape[2])], None, argument)


def split_one_experiment(y: Any, index: Any) -> Variables | None:
    """The variables of a dict of curves on `index`. With one entry per key, it is a plain table."""
    if isinstance(y, xr.DataArray) and y.ndim == 2 and _is_text(y.indexes.get(y.dims[1])):
        y = y.to_dataset(y.dims[1])
    if not isinstance(y, Mapping) or index is None or {*map(count_axes, y.values())} != {1}:
        return None
    variables = _variables(list(y.values()), list(y), "y")
    if isinstance(index, Mapping) and names_any(index, list(variables.values)):
        return variables
    count = len(index if count_axes(index) else read_index(index))
    return variables if count != len(y) and count == len(next(iter(y.values()))) else None


def join_indexes(names: Sequence[str], grids: Sequence[Index]) -> tuple[Index, np.ndarray]:
    """One index for all variables, and the order that it puts their concatenated outputs in.

    Variables that share a grid alternate, as in a flattened `(outputs, variables)` array.
    """
    grids = [grid.as_numbers() or grid for grid in grids]
    if len({grid.positional for grid in grids}) > 1:
        raise ValueError("Only some variables of `y` carry coordinates. Give `index` for them all.")
    joined = Index.concatenate(grids)
    first, position = joined.distinct()
    variable = np.repeat(np.arange(len(names)), [len(grid) for grid in grids])
    shared = len(first) * len(names) == len(joined)
    order = np.lexsort((variable, position)) if shared else np.arange(len(joined))
    labels = np.array(names, dtype=str)[variable]
    if joined.labels is not None:
        labels = np.char.add(np.char.add(labels, " "), joined.labels)
    return replace(joined, labels=labels).take(order), order


def common_rows(
    names: Sequence[str], counts: Sequence[int], labels: Sequence[pd.Index | None]
) -> pd.Index | None:
    """Check that the variables have the same rows, and return their labels if they have any."""
    tables = {
        f"y[{name!r}]": Table(np.zeros((count, 1)), rows=rows)
        for name, count, rows in zip(names, counts, labels, strict=True)
    }
    align_rows(tables)
    return next((rows for rows in labels if rows is not None), None)


def count_axes(value: object) -> int:
    """Like `np.ndim`, but it loads nothing and allows lists of uneven rows."""
    if isinstance(value, list | tuple):
        return 1 + count_axes(next((item for item in value if item is not None), None))
    if isinstance(value, Index):
        return 1
    return getattr(value, "ndim", 0)


def _are_tables_on_grids(y: Any, index: Any) -> bool:
    """Whether each item of `y` has the same variables, on the grid that `index` has for it."""
    if not (isinstance(y, list | tuple) and isinstance(index, list | tuple)):
        return False
    if len(y) != len(index) or count_axes(index) != 2:
        return False
    if all(isinstance(own, Mapping | pd.DataFrame) for own in y):
        return len(y[0].keys()) > 1
    shapes = {own.shape if isinstance(own, np.ndarray) else () for own in y}
    widths = {shape[1:] for shape in shapes}
    return len(shapes) > len(widths) == 1 and len(width := widths.pop()) == 1 and max(width) > 1


def _variables(
    parts: Sequence[TableLike], names: Iterable[Hashable] | None, argument: str
) -> Variables:
    if not parts:
        raise ValueError(f"`{argument}` has no variables. Give at least one.")
    tidied = [f"y{k}" for k in range(len(parts))] if names is None else tidy_names(names, argument)
    return Variables(dict(zip(tidied, parts, strict=True)), names is not None)


def _in_one_layout(parts: list[TableLike]) -> list[TableLike]:
    """xarray variables with their dimensions in the first one's order, and their grids flat."""
    order = getattr(parts[0], "dims", ())
    for k, part in enumerate(parts):
        if isinstance(part, xr.DataArray):
            known = order if set(order) == set(part.dims) else order[:1]
            part = part.transpose(*known, ..., missing_dims="ignore")
            parts[k] = part.stack({"_outputs": part.dims[1:]}) if part.ndim > 2 else part
    return parts


def _variable_dim(y: xr.DataArray) -> Hashable | None:
    for dim in y.dims[:0:-1]:
        if dim in ("output", "variable") or _is_text(y.indexes.get(dim)):
            return dim
    return None if y.dims[-1] in y.indexes else y.dims[-1]


def _is_text(labels: pd.Index | None) -> bool:
    return labels is not None and all(isinstance(label, str) for label in labels)
