"""Where each output lies: on a grid, under a label, or both."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.data.tables.names import order_by_name, tidy
from pmcalib.data.tables.table import read_table
from pmcalib.runtime.records import saved_as
from pmcalib.runtime.rows import distinct_rows
from pmcalib.runtime.types import ArrayLike, IndexLike


@saved_as(coordinates="coordinates", labels="labels", names="names", positional="positional")
@dataclass(frozen=True, eq=False)
class Index:
    """The coordinates of a set of outputs.

    Attributes
    ----------
    coordinates : (outputs, k)
        `k` is 0 for plain labels.
    labels : (outputs,) of str, or None
        With coordinates too, these name the output variable of each output.
    names : tuple of str, or None
        The names of the coordinates.
    positional : bool
        True if the user gave no index, so that the coordinates are just 0, 1, 2 and so on.
    """

    coordinates: np.ndarray
    labels: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    positional: bool = False

    @classmethod
    def from_labels(cls, labels: Sequence[str]) -> "Index":
        return cls(np.empty((len(labels), 0)), np.array(labels, dtype=str))

    @classmethod
    def from_count(cls, count: int) -> "Index":
        return cls(np.arange(float(count))[:, None], positional=True)

    @classmethod
    def concatenate(cls, parts: Sequence["Index"]) -> "Index":
        """Join indexes of one kind."""
        first = parts[0]
        if any((p.rank, p.labels is None) != (first.rank, first.labels is None) for p in parts):
            raise ValueError(
                "The grids in `index` are of different kinds. "
                "Give all as labels, or all as numbers with the same number of columns."
            )
        labels = None if first.labels is None else np.concatenate([p.labels for p in parts])
        coordinates = [
            p.coordinates[:, order_by_name(p.names, first.names, "index")]
            if p.names and first.names and p.rank > 1
            else p.coordinates
            for p in parts
        ]
        return replace(first, coordinates=np.vstack(coordinates), labels=labels)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def rank(self) -> int:
        """The number of numeric coordinates."""
        return self.coordinates.shape[1]

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The names of the coordinates, made up if the user gave none."""
        made_up = ("index",) if self.rank == 1 else tuple(f"index{k}" for k in range(self.rank))
        return self.names or made_up

    @property
    def variables(self) -> tuple[str, ...]:
        """The output variables in order of appearance, if there are labels on a grid."""
        if self.labels is None or not self.rank:
            return ()
        return tuple(map(str, pd.unique(self.labels)))

    def shared_grid(self) -> "Index | None":
        """The variables' grid, if these outputs are a flattened `(grid, variables)` array."""
        names = self.variables
        if not names or len(self) % len(names):
            return None
        assert self.labels is not None
        stacked = self.coordinates.reshape(-1, len(names), self.rank)
        slack = 1e-12 * np.abs(stacked).max(axis=(0, 1))
        if (self.labels.reshape(-1, len(names)) != np.array(names)).any() or (
            np.abs(stacked - stacked[:, :1]) > slack
        ).any():
            return None
        return replace(self, coordinates=stacked[:, 0].copy(), labels=None)

    def take(self, rows: np.ndarray) -> "Index":
        """Some of the outputs."""
        labels = None if self.labels is None else self.labels[rows]
        return replace(self, coordinates=self.coordinates[rows], labels=labels)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """`distinct_rows` for the outputs."""
        codes = [] if self.labels is None else [np.unique(self.labels, return_inverse=True)[1]]
        return distinct_rows(np.column_stack([self.coordinates, *codes]), tolerance=1e-13)

    def describe(self, position: int) -> str:
        """One output, for a message."""
        label = [] if self.labels is None else [repr(str(self.labels[position]))]
        return ", ".join([*label, *(f"{value:.6g}" for value in self.coordinates[position])])

    def as_numbers(self) -> "Index | None":
        """Plain labels such as '0.5' read as a grid, or None if they are not all numbers."""
        if self.rank or self.labels is None:
            return None
        numbers = pd.to_numeric(pd.Series(self.labels), errors="coerce").to_numpy(dtype=float)
        return Index(numbers[:, None]) if np.isfinite(numbers).all() else None

    def as_shown(self) -> "Index":
        """As results show it: a header of numbers is a grid, but '007' is a name."""
        padded = self.labels is not None and any(re.match(r"0\d", name) for name in self.labels)
        return self if padded else self.as_numbers() or self

    def label(self, result: xr.Dataset) -> xr.Dataset:
        """Give a result, whose last dimension `index` runs over these outputs, its coordinates.

        Variables on one grid get a further dimension, `output`.
        """
        if (grid := self.shared_grid()) is not None:
            shape = len(grid), len(self.variables)
            arrays = {
                name: ((*a.dims, "output"), a.data.reshape(*a.shape[:-1], *shape), a.attrs)
                if "index" in a.dims
                else a
                for name, a in result.data_vars.items()
            }
            split = xr.Dataset(arrays, result.coords, result.attrs)
            return grid.label(split.assign_coords(output=list(self.variables)))
        if self.labels is not None and not self.rank:
            if (grid := self.as_shown()) is not self:
                return grid.label(result)
            return result.assign_coords(index=self.labels)
        if self.labels is None and self.rank == 1:
            values = self.coordinates[:, 0].astype(int if self.positional else float)
            attrs = {"long_name": self.names[0]} if self.names else {}
            return result.assign_coords(index=("index", values, attrs))
        names = self.names or tuple(f"index{k}" for k in range(self.rank))
        coords: dict[str, object] = {"index": np.arange(len(self))}
        coords |= named_coords("index", names, self.coordinates.T)
        if self.labels is not None:
            coords["output"] = ("index", self.labels)
        return result.assign_coords(coords)


_RESERVED = {"chain", "draw", "site", "point", "index", "output", "mean", "sd", "simulator"}
_RESERVED |= {"trend", "discrepancy", "reality", "observation", "source", "measurement_bias"}
_RESERVED |= {"spread", "covariance", "other_index"}


def safe_name(name: str) -> str:
    """A user's name in a form that PyMC and netCDF accept for a variable."""
    return name.replace("/", "_per_").replace(":", "_")


def named_coords(
    dim: str, names: Sequence[str], columns: Iterable[ArrayLike]
) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
    """Extra coordinates along `dim`, under users' names where netCDF and our results allow."""
    return {
        safe_name(name) + "_" * (name in _RESERVED): (dim, np.asarray(column), {"long_name": name})
        for name, column in zip(names, columns, strict=True)
    }


def read_index(value: IndexLike | Index, argument: str = "index") -> Index:
    """A user's `index`: numbers `(outputs,)` or `(outputs, k)`, or labels."""
    if isinstance(value, Index):
        return value
    if isinstance(value, xr.DataArray) and value.ndim == 1:
        value = value.to_index() if value.name in value.indexes else value.to_series()
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame(index=False)
    if isinstance(value, str):
        value = [value]
    if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index) and len(value):
        items = np.asarray(value, dtype=object)
        if items.ndim == 1 and all(isinstance(item, str) for item in items):
            return Index.from_labels([tidy(item) for item in items])
    table = read_table(value, argument)
    table.require_finite(argument)
    return Index(table.values, names=table.names)


def index_of_columns(
    y: Any, names: tuple[str, ...] | None, count: int, index: IndexLike | None
) -> Index:
    """The index of the `count` columns of `y`: the user's, or else the one that `y` carries."""
    if index is None and isinstance(y, xr.DataArray) and y.dims[-1] in y.indexes:
        index = y.indexes[y.dims[-1]]
    if index is None:
        return Index.from_count(count) if names is None else Index.from_labels(names)
    given = read_index(index)
    if len(given) != count:
        hint = " `y` looks transposed: try `.T`."
        hint += " If its columns are variables on `index`, pass `dict(y)`." * bool(names)
        raise ValueError(
            f"`index` has {len(given)} entries but `y` has {count} outputs in each row. Give one "
            "entry per output." + hint * (len(given) == len(y) > 1)
        )
    if names is not None:
        labelled = Index.from_labels(names)
        # Columns that carry the same names in another order go by their names.
        if given.labels is not None and not given.rank and set(given.labels) == set(names):
            return labelled
        numbers = labelled.as_numbers()
        if numbers is not None and given.rank == 1:
            grids = np.sort(numbers.coordinates, axis=0), np.sort(given.coordinates, axis=0)
            if np.allclose(*grids, rtol=1e-12, atol=0):
                return replace(numbers, names=given.names)
    return given


def require_distinct(index: Index) -> None:
    """Refuse a simulator's index that names one output twice."""
    first, group = index.distinct()
    if len(first) < len(index):
        twice = int(np.flatnonzero(np.bincount(group)[group] > 1)[0])
        raise ValueError(
            f"`index` has the duplicate entry {index.describe(twice)}. Give each output its own "
            "entry; to join several curves, add a column that tells them apart."
        )
