"""Read back the coordinates that `predict` and `cross_validate` put on their results."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pmcalib.backend.runtime.messages import type_of
from pmcalib.data.grids.index import Index
from pmcalib.data.grids.zoned import with_zone
from pmcalib.plots.times import as_seconds


def require_result(result: object, argument: str, variables: list[str], maker: str) -> None:
    """Refuse anything but the result of the function `maker`."""
    if not isinstance(result, xr.Dataset) or not set(variables) <= set(result.data_vars):
        raise TypeError(
            f"`{argument}` must be the result of `{maker}`, with all its variables, but it is "
            f"{type_of(result)}. Call `{maker}` first."
        )


def named_columns(result: xr.Dataset, dim: str) -> dict[str, np.ndarray]:
    """The extra coordinates along `dim`, as numbers, text or times, under users' names."""
    return {
        coord.attrs["long_name"]: _column(coord)
        for name, coord in result.coords.items()
        if coord.dims == (dim,) and name != dim and "long_name" in coord.attrs
    }


def _column(coord: xr.DataArray) -> np.ndarray:
    if coord.dtype.kind in "mM":
        return with_zone(coord)  # type: ignore[return-value]
    return coord.to_numpy().astype(float if coord.dtype.kind in "fiu" else str)


def unlabel(result: xr.Dataset) -> tuple[xr.Dataset, Index | None]:
    """The inverse of `Index.label`: the result with all its outputs along `index`, and those."""
    # A netCDF file turns a coordinate with a space in its name into a variable.
    named = [name for name, a in result.data_vars.items() if a.ndim == 1 and "long_name" in a.attrs]
    result = result.set_coords(named)
    if "index" not in result.dims:
        return result, None
    if "output" not in result.coords or result["output"].dims == ("index",):
        return result, _index_of(result)
    grid = _index_of(result.drop_vars("output"))
    names = np.atleast_1d(result["output"]).astype(str)
    arrays = {}
    for name, array in result.data_vars.items():
        if "index" in array.dims:
            array = array.transpose(..., "index", "output", missing_dims="ignore")
            dims = [dim for dim in array.dims if dim != "output"]
            arrays[name] = dims, array.to_numpy().reshape(*array.shape[: len(dims) - 1], -1)
    flat = result.drop_vars("output").drop_dims("index").assign(arrays)
    index = grid.take(np.repeat(np.arange(len(grid)), len(names)))
    return flat, replace(index, labels=np.tile(names, len(grid)))


def _index_of(result: xr.Dataset) -> Index:
    coordinate = result["index"]
    columns = named_columns(result, "index")
    labels = None
    names: tuple[str, ...] | None = tuple(columns)
    if columns:
        labels = result["output"].to_numpy().astype(str) if "output" in result.coords else None
        if names == tuple(f"index{k}" for k in range(len(columns))):  # we made them up
            names = None
    elif coordinate.dtype.kind in "fiumM":
        name = coordinate.attrs.get("long_name")
        names = (name,) if name else None
    else:
        return Index.from_labels(list(coordinate.to_numpy().astype(str)))
    numbers, clocks = zip(*map(as_seconds, columns.values() or [_column(coordinate)]), strict=True)
    positional = not columns and coordinate.dtype.kind in "iu"
    timed = {k: clock for k, clock in enumerate(clocks) if clock}
    return Index(np.column_stack(numbers), labels, names, positional, timed)
