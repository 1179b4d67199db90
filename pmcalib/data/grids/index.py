"""Where each output lies: on a grid, under a label, or both."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.backend.runtime.types import ArrayLike, IndexLike
from pmcalib.data.grids.zoned import savable
from pmcalib.data.tables.clock import Clock, require_same_kind, spell
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.names import is_text, order_by_name, tidy
from pmcalib.data.tables.table import read_table

#: Of a grid's extent. One that was saved as float32, or as text with seven digits, must still
#: reach its own ends.
ROUNDING = 1e-6


@saved_as(
    coordinates="coordinates",
    labels="labels",
    names="names",
    positional="positional",
    clocks=Key("clocks", since=3),
)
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
    clocks : dict
        From the position of each coordinate of dates or durations, held as seconds, to its clock.
    """

    coordinates: np.ndarray
    labels: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    positional: bool = False
    clocks: Mapping[int, Clock] = field(default_factory=dict)

    @classmethod
    def from_labels(cls, labels: Sequence[str]) -> "Index":
        return cls(np.empty((len(labels), 0)), np.array(labels, dtype=str))

    @classmethod
    def from_count(cls, count: int) -> "Index":
        return cls(np.arange(float(count))[:, None], positional=True)

    @classmethod
    def concatenate(cls, parts: Sequence["Index"]) -> "Index":
        """Join indexes of one kind."""
        parts = [part for part in parts if len(part)] or parts
        first = parts[0]
        if any((p.rank, p.labels is None) != (first.rank, first.labels is None) for p in parts):
            raise ValueError(
                "The grids in `index` are of different kinds. "
                "Give all as labels, or all as numbers with the same number of columns."
            )
        labels = None if first.labels is None else np.concatenate([p.labels for p in parts])
        coordinates = [p.coordinates_like(first, "One grid in `index`", "another") for p in parts]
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

    @property
    def plain_labels(self) -> tuple[str, ...]:
        """The labels, if the outputs have no coordinates."""
        return () if self.labels is None or self.rank else tuple(self.labels.tolist())

    def by_variable(self) -> list[np.ndarray]:
        """The outputs of each variable, or all of them together."""
        return split_by(pd.factorize(self.labels)[0]) if self.variables else [np.arange(len(self))]

    def coordinates_like(self, known: "Index", subject: str, other: str) -> np.ndarray:
        """The coordinates in the order of those of `known`, whose kinds they must have."""
        order = list(range(self.rank))
        if self.names and known.names and self.rank > 1:
            order = order_by_name(self.names, known.names, "index").tolist()
        for position, given in enumerate(order):
            require_same_kind(self.clocks.get(given), known.clocks.get(position), subject, other)
        return self.coordinates[:, order]

    def columns(self) -> list[np.ndarray | pd.Index]:
        """Each coordinate, with dates and durations as such."""
        pairs = enumerate(self.coordinates.T)
        return [self.clocks[k].show(at) if k in self.clocks else at for k, at in pairs]

    def spell(self, position: int, digits: int = 6) -> list[str]:
        """The coordinates of one output, for a message."""
        pairs = enumerate(self.coordinates[position])
        return [spell(at, self.clocks.get(k), digits) for k, at in pairs]

    def shared_grid(self) -> "Index | None":
        """The variables' grid, if these outputs are a flattened `(grid, variables)` array."""
        names = self.variables
        if not names or len(self) % len(names):
            return None
        assert self.labels is not None
        stacked = self.coordinates.reshape(-1, len(names), self.rank)
        rounding = 1e-12 * np.abs(stacked).max(axis=(0, 1))
        alternate = np.all(self.labels.reshape(-1, len(names)) == names)
        if not alternate or np.any(np.abs(stacked - stacked[:, :1]) > rounding):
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
        return ", ".join([*label, *self.spell(position)])

    def as_numbers(self) -> "Index | None":
        """Plain labels such as '0.5' read as a grid, or None if they are not all numbers."""
        if self.rank or self.labels is None:
            return None
        numbers = pd.to_numeric(pd.Series(self.labels), errors="coerce").to_numpy(dtype=float)
        return Index(numbers[:, None]) if np.isfinite(numbers).all() else None

    def numeric(self) -> "Index":
        """`as_numbers` where that is possible, and otherwise this index."""
        return self.as_numbers() or self

    def as_shown(self) -> "Index":
        """As results show it: a header of numbers is a grid, but '007' is a name."""
        padded = any(re.match(r"0\d", label) for label in self.plain_labels)
        return self if padded else self.numeric()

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
        if self.plain_labels:
            if (grid := self.as_shown()) is not self:
                return grid.label(result)
            return result.assign_coords(index=self.labels)
        if self.labels is None and self.rank == 1:
            [values] = self.columns()
            values = values if self.clocks else values.astype(int if self.positional else float)
            attrs = {"long_name": self.names[0]} if self.names else {}
            return savable(result.assign_coords(index=("index", values, attrs)))
        names = self.names or tuple(f"index{k}" for k in range(self.rank))
        coords: dict[str, object] = {"index": np.arange(len(self))}
        coords |= named_coords("index", names, self.columns())
        if self.labels is not None:
            coords["output"] = ("index", self.labels)
        return savable(result.assign_coords(coords))


# The dimensions and variables of our results, which a user's coordinate must not replace.
_RESERVED = {"chain", "draw", "site", "point", "index", "output", "mean", "sd", "simulator"}
_RESERVED |= {"trend", "discrepancy", "reality", "observation", "source", "measurement_bias"}
_RESERVED |= {"spread", "covariance", "other_index"}


def safe_name(name: str) -> str:
    """A user's name in a form that PyMC and netCDF accept for a variable."""
    return name.replace("/", "_per_").replace(":", "_")


def named_coords(
    dim: str, names: Sequence[str], columns: Iterable[ArrayLike]
) -> dict[str, tuple[str, ArrayLike, dict[str, str]]]:
    """Extra coordinates along `dim`, under users' names where netCDF and our results allow."""
    return {
        (f"{name}_" if name in _RESERVED else safe_name(name)): (dim, column, {"long_name": name})
        for name, column in zip(names, columns, strict=True)
    }


def read_index(value: IndexLike | Index, argument: str = "index") -> Index:
    """A user's `index`: numbers `(outputs,)` or `(outputs, k)`, or labels."""
    if isinstance(value, Index):
        return value
    value = plain(value)
    if isinstance(value, xr.DataArray) and value.ndim == 1:
        value = value.to_index() if value.name in value.indexes else value.to_series()
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame(index=False)
    if isinstance(value, str):
        value = [value]
    if isinstance(value, list | tuple | np.ndarray | pd.Series | pd.Index) and is_text(value):
        return Index.from_labels([tidy(item) for item in value])
    table = read_table(value, argument, times=True)
    table.require_finite(argument)
    return Index(table.values, names=table.names, clocks=table.clocks)


def require_distinct(index: Index) -> None:
    """Refuse a simulator's index that names one output twice."""
    first, group = index.distinct()
    if len(first) < len(index):
        twice = int(np.flatnonzero(np.bincount(group)[group] > 1)[0])
        raise ValueError(
            f"`index` has the duplicate entry {index.describe(twice)}. Give each output its own "
            "entry; to join several curves, add a column that tells them apart."
        )
