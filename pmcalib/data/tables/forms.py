"""Bring the many forms of a user's data down to NumPy, pandas and xarray, with NaN for a gap."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

#: The name of the row index of a table that came without one, and so agrees with any other.
NO_LABELS = "(row number)"

_SCALARS = {float, int, str, bool, np.float64, type(None)}
# Objects of these packages need no conversion, so narwhals is not imported for them.
_NATIVE = {"builtins", "numpy", "pandas", "xarray", "dask", "pytensor", "pmcalib", "datetime"}


def plain(value: Any) -> Any:
    """`value` with masked arrays filled, and Polars and Arrow tables as pandas', at any depth.

    What needs no change is not copied.
    """
    return map_arrays(_plain, value)


def map_arrays(function: Callable[[Any], Any], value: Any, *, text: bool = False) -> Any:
    """Apply `function` to all that lists, tuples and dicts hold, but for plain numbers and text."""
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return {key: map_arrays(function, item, text=text) for key, item in value.items()}
    if _holds_arrays(value):
        value = list(value)
    if not isinstance(value, list | tuple):
        return function(value)
    if set(map(type, value)) <= (_SCALARS - {str} if text else _SCALARS):
        return value
    return [map_arrays(function, item, text=text) for item in value]


def _holds_arrays(value: object) -> bool:
    """Whether this is a vector or a Series with an array in a cell."""
    return (
        isinstance(value, np.ndarray | pd.Series)
        and value.dtype == object
        and value.ndim == 1
        and any(isinstance(item, np.ndarray | list | pd.Series) for item in value)
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return _filled(value)
    if type(value).__module__.partition(".")[0] in _NATIVE:
        return value
    import narwhals.stable.v2 as nw

    if arrow := sys.modules.get("pyarrow"):
        value = arrow.chunked_array([value]) if isinstance(value, arrow.Array) else value
        value = arrow.table(value) if isinstance(value, arrow.RecordBatch) else value
        if isinstance(value, arrow.Table):  # narwhals refuses a repeated name
            names = []
            seen = Counter[str]()
            for name in value.column_names:
                names.append(f"{name}_duplicated_{seen[name] - 1}" if seen[name] else name)
                seen[name] += 1
            value = value.rename_columns(names)
    table = nw.from_native(value, allow_series=True, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if table is value or table.implementation.is_pandas():
        return value
    rows = pd.RangeIndex(len(table), name=NO_LABELS)
    if isinstance(table, nw.Series):
        return plain(_column(table).set_axis(rows).rename(table.name or None))
    frame = pd.DataFrame(dict(enumerate(map(_column, table.iter_columns())))).set_axis(rows)
    if table.columns == [f"column_{k}" for k in frame]:  # Polars' names for an array's columns
        return frame.set_axis(pd.RangeIndex(frame.shape[1]), axis=1)
    # Blank and repeated headers as pandas spells them, so that they meet the same checks.
    names = [
        re.sub(r"_duplicated_(\d+)$", lambda m: f".{int(m[1]) + 1}", name) or f"Unnamed: {k}"
        for k, name in enumerate(re.sub(r"^_duplicated_\d+$", "", name) for name in table.columns)
    ]
    return frame.set_axis(names, axis=1)


def _column(column: Any) -> pd.Series:
    """A narwhals Series in pandas. Its own `to_pandas` would need PyArrow for Polars."""
    import narwhals.stable.v2 as nw

    kind = column.dtype
    if kind == nw.Datetime and kind.time_zone:
        naive = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(naive).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind in (nw.Datetime, nw.Duration) or (kind.is_numeric() and kind != nw.Decimal):
        return pd.Series(column.to_numpy())
    if kind == nw.Binary:
        try:
            return pd.Series([cell.decode() if cell else cell for cell in column.to_list()])
        except UnicodeDecodeError as error:
            raise ValueError(
                f"Column {column.name!r} holds {error.object!r}, which is not UTF-8 text. Read the "
                "file with its `encoding`."
            ) from None
    categorical = kind in (nw.Categorical, nw.Enum)
    return pd.Series(column.to_list(), dtype="category" if categorical else None)


def _filled(value: np.ma.MaskedArray) -> np.ndarray:
    if value.dtype.names:  # `read_table` takes these field by field
        return value
    mask = np.ma.getmaskarray(value)
    data = np.asarray(value.data)
    if data.dtype.kind in "mM":
        return np.where(mask, np.array("NaT", data.dtype), data)
    return np.where(mask, np.nan, data if data.dtype.kind in "biufc" else data.astype(object))[()]
