"""Split a `y` that holds several output variables into a plain `y` for each."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.messages import listing
from pmcalib.data.grids.index import read_index
from pmcalib.data.tables.names import is_text, names_any, pick, tidy_names


class Split(NamedTuple):
    """The user's values of each variable, by name. `named` is False if we made the names up."""

    values: dict[str, Any]
    named: bool


def count_axes(value: object) -> int:
    """Like `np.ndim`, but it loads nothing and allows lists of uneven rows."""
    if isinstance(value, list | tuple):
        return 1 + count_axes(next((item for item in value if item is not None), None))
    return getattr(value, "ndim", 0)


def flatten_image(y: Any) -> Any:
    """An xarray image or movie as `(rows, outputs)`. Anything else is unchanged."""
    return y.stack(_outputs=y.dims[1:]) if isinstance(y, xr.DataArray) and y.ndim > 2 else y


def split_variables(y: Any, index: Any = None, argument: str = "y") -> Split | None:
    """The variables of a 3-D array, a dict of matrices or a list of tables, or else None."""
    if isinstance(y, xr.DataArray):
        dim = _variable_dim(y) if y.ndim > 2 else None
        if dim is None:
            return None
        parts = [y.isel({dim: k}, drop=True) for k in range(y.sizes[dim])]
        return _split(parts, y.indexes.get(dim), argument)
    if isinstance(y, Mapping):
        vectors = [str(name) for name, part in y.items() if count_axes(part) < 2]
        if len(vectors) == len(y):
            return None
        if vectors:
            raise ValueError(
                f"In `{argument}`, {listing(vectors)} has one dimension and other variables have "
                "more. Give each variable as (rows, outputs), or drop those that are not curves."
            )
        dims = getattr(next(iter(y.values())), "dims", ())
        return _split([_transposed(part, dims) for part in y.values()], y, argument)
    if _are_tables_on_grids(y, index):
        names = None if isinstance(y[0], np.ndarray) else tidy_names(y[0], argument)
        columns = [table.T if names is None else pick(table, names, argument) for table in y]
        return _split(zip(*columns, strict=True), names, argument)

    # A list of columns, each `(outputs, 1)`, is a list of curves.
    if count_axes(y) != 3 or (isinstance(y, list | tuple) and np.shape(y[0])[1] == 1):
        return None
    if isinstance(y, list | tuple):
        if len({np.shape(row) for row in y}) > 1:
            raise ValueError(
                f"The rows of `{argument}` differ in shape. Pad them with NaN, or give one grid "
                "for each in `index`."
            )
        y = np.asarray(y)
    _, n_outputs, n_variables = y.shape
    if count_axes(index) and len(index) == n_outputs * n_variables != n_outputs:
        raise ValueError(
            f"`y` has shape {y.shape}, which is read as (rows, outputs, variables), but "
            f"`index` has {len(index)} entries. Flatten an image, as in `y.reshape(len(y), -1)`."
        )
    return _split([y[:, :, k] for k in range(n_variables)], None, argument)


def split_one_experiment(y: Any, index: Any) -> Split | None:
    """The variables of a dict of curves on `index`. With one entry per key, it is a plain table."""
    if isinstance(y, xr.DataArray) and y.ndim == 2 and is_text(y.indexes.get(y.dims[1])):
        y = y.to_dataset(y.dims[1])
    if not isinstance(y, Mapping) or index is None or {count_axes(c) for c in y.values()} != {1}:
        return None
    split = _split(y.values(), y, "y")
    if isinstance(index, Mapping) and names_any(index, list(split.values)):
        return split
    count = len(index if count_axes(index) else read_index(index))
    return split if len(y) != count == len(next(iter(y.values()))) else None


def _split(parts: Iterable[Any], names: Iterable[Hashable] | None, argument: str) -> Split:
    parts = [flatten_image(part) for part in parts]
    if not parts:
        raise ValueError(f"`{argument}` has no variables. Give at least one.")
    keys = [f"y{k}" for k in range(len(parts))] if names is None else tidy_names(names, argument)
    return Split(dict(zip(keys, parts, strict=True)), names is not None)


def _are_tables_on_grids(y: Any, index: Any) -> bool:
    """Whether each item of `y` has a column for each variable, and its own grid in `index`."""
    if not (isinstance(y, list | tuple) and isinstance(index, list | tuple)):
        return False
    if len(y) != len(index) or count_axes(index) != 2:
        return False
    if all(isinstance(table, Mapping | pd.DataFrame) for table in y):
        return len(y[0].keys()) > 1
    if not all(isinstance(table, np.ndarray) and table.ndim == 2 for table in y):
        return False
    # Arrays of one shape are a plain 3-D array.
    lengths, widths = np.transpose([table.shape for table in y])
    return bool(np.ptp(lengths) > 0 and widths.min() == widths.max() > 1)


def _transposed(part: Any, dims: tuple[Hashable, ...]) -> Any:
    """An xarray variable with its dimensions in the order `dims`, or at least with those rows."""
    if not isinstance(part, xr.DataArray):
        return part
    leading = dims if set(dims) == set(part.dims) else dims[:1]
    return part.transpose(*leading, ..., missing_dims="ignore")


def _variable_dim(y: xr.DataArray) -> Hashable | None:
    """The last dimension that names variables, or else a last one that has no coordinates."""
    for dim in reversed(y.dims[1:]):
        if dim in ("output", "variable") or is_text(y.indexes.get(dim)):
            return dim
    return None if y.dims[-1] in y.indexes else y.dims[-1]
