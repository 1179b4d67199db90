"""What plots call things, where that is more than the names by which they are matched.

Captions go from the name of an input, a coordinate or an output variable to its text on an axis,
with any units. They play no part in matching, in fingerprints or in the names within results.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from pmcalib.data.grids.index import Index
from pmcalib.data.tables.names import tidy

#: The keys for the values of `y`, and for an `index` that has no name of its own.
VALUE = "(output)"
INDEX = "(index)"
_ATTRIBUTE = "captions"


def of_outputs(y: Any, index: Any, *, scalar: bool) -> dict[str, str]:
    """The captions that a user's `y` and `index` carry. `scalar` is how they have been read."""
    captions = _described(y)
    if index is None:
        captions |= _caption(INDEX, _header(y))
    else:
        grid = index[0] if _is_list_of(index, pd.Series | pd.Index | xr.DataArray) else index
        captions |= _described(grid)
        if isinstance(grid, pd.Series | pd.Index | xr.DataArray):
            captions |= _caption(INDEX, grid.name, grid)
    curves = y if _is_list_of(y, pd.Series | xr.DataArray) else [y]
    first = curves[0]
    # A row that was taken from a table has that row's label as its name.
    is_row = isinstance(first, pd.Series) and not scalar and first.index.inferred_type == "string"
    if isinstance(first, pd.Series | xr.DataArray) and not is_row:
        shared = all(curve.name == first.name for curve in curves)
        captions |= _caption(VALUE, first.name if shared else None, first)
    return captions


def of_inputs(value: Any, names: tuple[str, ...]) -> dict[str, str]:
    """The captions that a user's `t` or `x` carries, once its columns have these `names`."""
    if isinstance(value, xr.DataArray):
        is_one_input = value.ndim == len(names) == 1
        return _caption(names[0], value.name or names[0], value) if is_one_input else {}
    return _described(value)


def axis_captions(index: Index, captions: Mapping[str, str]) -> list[str]:
    """What to call each coordinate."""
    if index.names is None and index.rank == 1:
        return [captions.get(INDEX, "output number" if index.positional else "index")]
    return [captions.get(name, name) for name in index.axis_names]


def in_common(each: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """The captions on which several sources do not disagree."""
    pairs = [pair for captions in each for pair in captions.items()]
    joined = dict(pairs)
    disputed = {name for name, text in pairs if text != joined[name]}
    return {name: text for name, text in joined.items() if name not in disputed}


def attach(result: xr.Dataset, captions: Mapping[str, str]) -> xr.Dataset:
    """Let a result take its captions to the plots, in a form that netCDF can hold."""
    text = json.dumps(dict(captions), ensure_ascii=False)
    return result.assign_attrs({_ATTRIBUTE: text}) if captions else result


def attached(result: xr.Dataset) -> dict[str, str]:
    """The inverse of `attach`."""
    return json.loads(result.attrs.get(_ATTRIBUTE, "{}"))


def _caption(key: str, name: Hashable, holder: object = None) -> dict[str, str]:
    """A name, or xarray's `long_name` for it, with its `units`. Empty if that adds nothing."""
    attrs = holder.attrs if isinstance(holder, xr.DataArray) else {}
    text = tidy(attrs.get("long_name", "")) or (tidy(name) if isinstance(name, str) else "")
    if (units := tidy(attrs.get("units", ""))) not in ("", "1"):
        text = f"{text or key.strip('()')} ({units})"
    return {key: text} if text not in ("", key) else {}


def _described(value: Any) -> dict[str, str]:
    """Those of xarray's variables and coordinates, under their own names."""
    captions: dict[str, str] = {}
    named = {value.name: value} if isinstance(value, xr.DataArray) else value
    for name, array in named.items() if isinstance(named, Mapping) else ():
        if isinstance(array, xr.DataArray):
            for key, part in [*array.coords.items(), (name, array)]:
                captions |= {} if key is None else _caption(tidy(key), tidy(key), part)
    return captions


def _header(y: Any) -> Hashable:
    """The name of what runs along the columns of `y`."""
    if isinstance(y, Mapping):
        names = {_header(part) for part in y.values()}
        return names.pop() if len(names) == 1 else None
    if isinstance(y, xr.DataArray) and y.ndim == 2:
        return None if re.fullmatch(r"dim_\d+", str(y.dims[1])) else y.dims[1]
    return y.columns.name if isinstance(y, pd.DataFrame) else None


def _is_list_of(value: object, kind: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(item, kind) for item in value)
