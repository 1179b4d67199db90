"""Read the options that choose a nonseparable emulator's correlation, and show its values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import Labels
from pmcalib.data.tables.names import find_names, locate_names, order_by_name, tidy, tidy_names
from pmcalib.emulators.nonseparable.algebra.correlation import FAMILIES, SMOOTHNESS, Correlation
from pmcalib.emulators.nonseparable.grid_runs import GridRuns
from pmcalib.emulators.nonseparable.mode import valid_range

# With scalar output and at most this many inputs, each is tried in the role of time. It was
# chosen by hand, since each costs a fit.
_MOST_TRIED = 3


def candidates(
    data: GridRuns, kernel: str | None, smoothness: float | None, time: str | None
) -> list[Correlation]:
    """The correlations that the options leave open."""
    if kernel not in (None, *FAMILIES):
        raise ValueError(f"kernel={kernel!r} is unknown. Use one of {listing(FAMILIES)}.")
    if smoothness not in (None, *SMOOTHNESS):
        raise ValueError(f"smoothness={smoothness!r} is unknown. Use 0.5, 1.5, 2.5 or np.inf.")
    if kernel in ("three_way", "squared_exponential") and smoothness is not None:
        raise ValueError(f"kernel={kernel!r} has no `smoothness` to choose. Leave it out.")
    names = data.axes.encoded_names
    n_inputs = data.unit[0].shape[1]
    place = np.arange(len(names))
    grid = place >= n_inputs
    if time is not None:
        times = place == locate_names([tidy(time)], names, "time")[0]
    else:
        times = grid & (place == find_names(["time"], names)[0])

    # A split marks the coordinates that act as time in a two-way kernel.
    splits = [grid | times]
    if not splits[0].any() and 1 < n_inputs <= _MOST_TRIED:
        splits = [place == k for k in place]
    splits = [split for split in splits if split.any() and not split.all()]
    groups = {
        "input_time": splits,
        "input_space": [~split for split in splits],
        "three_way": [np.where(times, 2, grid)] if times.any() and (grid & ~times).any() else [],
        "matern": [0 * place],
        "squared_exponential": [0 * place],
    }
    groups["three_way"] = [group for group in groups["three_way"] if (group == 0).any()]
    if kernel is None:
        families = ["input_time" if splits else "matern"]
        if grid.any():
            families.append("input_space")
        if smoothness is None:
            families.append("three_way")
    elif groups[kernel]:
        families = [kernel]
    else:
        needs = "inputs, space and time" if kernel == "three_way" else "inputs and an `index`"
        raise ValueError(
            f"kernel={kernel!r} needs {needs}. Name with `time=` which of {listing(names)} acts as "
            "time, or choose another kernel."
        )
    orders = list(SMOOTHNESS) if smoothness is None else [float(smoothness)]
    return [
        Correlation.start(family, order, group.astype(int))
        for family in families
        for group in groups[family]
        for order in {"three_way": [0.5], "squared_exponential": [np.inf]}.get(family, orders)
    ]


def separate(options: list[Correlation], kernel: str | None) -> list[Correlation]:
    """The separable case of each option."""
    if kernel == "matern":
        raise ValueError(
            "kernel='matern' has no separable case. Use 'input_time' with `separable`."
        )
    if any("interaction" in o.fixed and o.values["interaction"].any() for o in options):
        raise ValueError("`separable` fixes the interaction at 0, so do not give another.")
    return [option.separated() for option in options]


def labels(data: GridRuns, correlation: Correlation, name: str) -> dict[str, Labels]:
    """The dimension of a hyperparameter with its labels, or nothing for a number."""
    if name == "lengthscale":
        return {"coordinate": list(data.axes.encoded_names)}
    if name == "power":
        return {"part": ["inputs", "space", "time"]}
    return {"psi": [1, 2, 3, 4]} if len(correlation.values[name]) > 1 else {}


def unit_of(data: GridRuns, name: str) -> np.ndarray | float:
    """A hyperparameter in natural units, over its value on the unit cube."""
    return data.axes.encoded_width if name == "lengthscale" else 1.0


def show(data: GridRuns, correlation: Correlation) -> xr.Dataset:
    """The hyperparameters in natural units."""
    arrays = {}
    for name, value in correlation.values.items():
        coords = labels(data, correlation, name)
        value = value * unit_of(data, name)
        arrays[name] = xr.DataArray(value if coords else value[0], coords, list(coords))
    return xr.Dataset(arrays)


def fix(
    data: GridRuns, options: list[Correlation], given: object, argument: str
) -> list[Correlation]:
    """Those of `options` that have the `given` hyperparameters, with these fixed."""
    if not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` must be a dict, as in {{'interaction': 1.0}}.")
    known = list(dict.fromkeys(name for option in options for name in option.values))
    names = [known[i] for i in locate_names(tidy_names(given, argument), known, argument)]
    values = dict(zip(names, given.values(), strict=True))
    return [
        option.fix({n: _read(data, option, n, v, argument) for n, v in values.items()})
        for option in options
        if values.keys() <= option.values.keys()
    ]


def _read(data: GridRuns, like: Correlation, name: str, value: Any, argument: str) -> np.ndarray:
    """Check a user's `value` of one hyperparameter, and return it on the unit cube."""
    where = name if name == argument else f"{argument}[{name!r}]"
    count = len(like.values[name])
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] in value.indexes:
        value = value.to_series()
    if hasattr(value, "items") and labels(data, like, name):
        [wanted] = labels(data, like, name).values()
        given = dict(value.items())
        order = order_by_name(tidy_names(given, where), [str(n) for n in wanted], where)
        value = np.array(list(given.values()))[order]
    try:
        array = np.broadcast_to(np.asarray(value, dtype=float), count)
    except (TypeError, ValueError):
        array = np.full(count, np.nan)
    may_be_zero, high = valid_range(name)
    above = array >= 0 if may_be_zero else array > 0
    if not np.all(np.isfinite(array) & above & (array <= high)):
        opening = "[0" if may_be_zero else "(0"
        closing = "1]" if high == 1 else "inf)"
        amount = f"a number, or {count} numbers," if count > 1 else "a number"
        raise ValueError(f"`{where}` is {value!r}. Give {amount} in {opening}, {closing}.")
    return array / unit_of(data, name)
