"""Results whose dates have a time zone, which xarray can hold but cannot write to a file."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

_ZONE = "time_zone"


class Dataset(xr.Dataset):
    """Saves such dates in UTC, with their zone as the attribute `time_zone`.

    It keeps the name of xarray's class, which every printed result shows.
    """

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return _in_utc(self).to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return _in_utc(self).to_zarr(*args, **kwargs)


def savable(result: xr.Dataset) -> xr.Dataset:
    """`result`, able to save any time zones that it has."""
    return Dataset(result.data_vars, result.coords, result.attrs) if _zoned(result) else result


def with_zone(coordinate: xr.DataArray) -> pd.Index:
    """The dates or durations of a coordinate, in their zone even if they have been in a file."""
    values = coordinate.to_index()
    zone = coordinate.attrs.get(_ZONE)
    return values.tz_localize("UTC").tz_convert(zone) if zone else values


def _zoned(result: xr.Dataset) -> list[Hashable]:
    return [name for name, a in result.coords.items() if isinstance(a.dtype, pd.DatetimeTZDtype)]


def _in_utc(result: xr.Dataset) -> xr.Dataset:
    coords = {}
    for name in _zoned(result):
        coordinate = result[name].variable
        dates = pd.DatetimeIndex(coordinate.to_index())
        values = dates.tz_convert(None).to_numpy()
        coords[name] = coordinate.dims, values, coordinate.attrs | {_ZONE: str(dates.tz)}
    result = result.assign_coords(coords)
    return xr.Dataset(result.data_vars, result.coords, result.attrs)
