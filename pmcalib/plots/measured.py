"""Field data as flat arrays, matched to the sites and outputs that a plot shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from scipy.spatial import KDTree

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import counted, listing, type_of
from pmcalib.data.field import FieldData
from pmcalib.data.grids.index import Index
from pmcalib.data.grids.interpolation import match_text_and_times
from pmcalib.data.measurements import Measurements
from pmcalib.data.tables.clock import require_same_kind
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.names import are_made_up, find_names, order_by_name
from pmcalib.plots.frame import PlotFrame, drawn_coordinates
from pmcalib.plots.times import as_seconds

# Of a coordinate's range: room for a value that has been through float32 or a text file.
_SAME = 1e-6
# Chosen by eye: more measurements than this get small dots and no bars.
_MANY = 200


@dataclass(frozen=True, eq=False)
class Dots:
    """The measurements in one panel.

    Attributes
    ----------
    at : (measurements, 1), or (measurements, 2) on an image
    y : (measurements,)
    sd : (measurements,), or None if the noise is unknown
    """

    at: np.ndarray
    y: np.ndarray
    sd: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def standardised(self, centre: np.ndarray, scale: np.ndarray) -> "Dots":
        """`(y - centre) / scale`, where each label of the panel has its own centre and scale."""
        label = self.at[:, 0].astype(int)
        sd = None if self.sd is None else self.sd / scale[label]
        return Dots(self.at, (self.y - centre[label]) / scale[label], sd)

    def draw(self, ax: Axes, colour: str = "black") -> ErrorbarContainer:
        """As dots, with bars of two sds if those are known and few."""
        many = len(self) > _MANY
        return ax.errorbar(
            self.at[:, 0],
            self.y,
            None if self.sd is None or many else 2 * self.sd,
            fmt="o",
            color=colour,
            markersize=1.5 if many else 4,
            markeredgewidth=0 if many else 0.6,
            markeredgecolor="black",
            elinewidth=0.8,
            zorder=4,
        )

    def draw_on_image(self, ax: Axes, **colours: Any) -> None:
        """As dots in the image's own `colours`."""
        across, up = self.at.T
        ax.scatter(across, up, c=self.y, s=16, edgecolors="white", linewidths=0.6, **colours)


NO_DOTS = Dots(np.empty((0, 2)), np.empty(0))


@dataclass(frozen=True, eq=False)
class PlottedField:
    """Each measurement, with where it was made.

    Attributes
    ----------
    y : (measurements,)
    sd : (measurements,) or None
        The noise, where it is known.
    x : list of (measurements,)
        Each control input of the plot, as `Inputs.columns` gives it.
    index : Index or None
        Each measurement's output.
    site : (measurements,) int, or None
        Each one's site in the plot, or -1, if sites differ by more than their controls.
    """

    y: np.ndarray
    sd: np.ndarray | None
    x: list[np.ndarray]
    index: Index | None
    site: np.ndarray | None = None

    @classmethod
    def read(cls, data: FieldData, controls: Sequence[str], source: Index | None) -> "PlottedField":
        """Read `field` for a plot of these control inputs and of the outputs `source`."""
        if not isinstance(data, FieldData):
            raise TypeError(f"`field` is {type_of(data)}. Give a `FieldData`.")
        field = core(data)
        index = None
        if source is not None:
            measured = field.index
            has_names = measured is not None and measured.variables and field.given.named_variables
            unnamed = source.variables and not has_names
            if measured is None or unnamed or (measured.positional and not source.positional):
                index = field.outputs_in(source)
            else:
                index = measured.take(field.output)
        sd = np.sqrt(field.variance) if field.known_noise else None
        return cls(field.y, sd, [c[field.experiment] for c in _controls(field, controls)], index)

    def take(self, rows: np.ndarray) -> "PlottedField":
        """Some of the measurements."""
        sd = None if self.sd is None else self.sd[rows]
        index = None if self.index is None else self.index.take(rows)
        site = None if self.site is None else self.site[rows]
        return PlottedField(self.y[rows], sd, [column[rows] for column in self.x], index, site)

    def dots(self, at: np.ndarray) -> Dots:
        """The measurements whose place in a panel, `(measurements, 1 or 2)`, is not NaN."""
        shown = ~np.isnan(at).any(axis=1)
        return Dots(at[shown], self.y[shown], None if self.sd is None else self.sd[shown])

    def along(self, position: int, column: np.ndarray) -> np.ndarray:
        """A control input, with dates and durations as seconds. The plot has `column` for it."""
        values, clock = as_seconds(self.x[position])
        require_same_kind(clock, as_seconds(column)[1], "The `x` of `field`", "that of the plot")
        return values

    def sites_among(self, columns: Sequence[np.ndarray], skip: Sequence[int] = ()) -> np.ndarray:
        """Each measurement's row in `columns`, or -1. The controls in `skip` need not agree."""
        rows = np.zeros(len(self.y), dtype=int)
        pairs = [(self.along(i, column), as_seconds(column)[0]) for i, column in enumerate(columns)]
        scaled = [_scaled(*pair) for i, pair in enumerate(pairs) if i not in skip]
        if scaled:
            given, sites = map(np.column_stack, zip(*scaled, strict=True))
            distinct, first = np.unique(sites, axis=0, return_index=True)
            gap, nearest = KDTree(distinct).query(given, p=np.inf)
            rows = np.where(gap <= _SAME, first[nearest], -1)
        return rows if self.site is None or skip else np.where(rows < 0, rows, self.site)

    def place(self, frame: PlotFrame, source: Index) -> np.ndarray:
        """Each measurement's place in a frame of `source`, or NaN if it has none there."""
        index = self.index
        source = source.numeric()
        assert index is not None
        index = match_text_and_times(index, source)
        index = index if frame.labels is not None else index.numeric()
        if (index.labels is None, index.rank) != (source.labels is None, source.rank):
            raise ValueError(
                "The outputs of `field` are not of the same kind as those plotted. Give both the "
                "same kind of `index`: labels, or the same number of coordinates."
            )
        inside = np.ones(len(index), dtype=bool)
        if index.labels is not None and source.labels is not None:
            known = list(dict.fromkeys(source.labels[frame.columns]))
            position = find_names(list(index.labels), known)
            inside = position >= 0
            if frame.labels is not None:
                return np.where(inside, position, np.nan)[:, None]
        at = index.coordinates_like(source, "The `index` of `field`", "that of the plot")
        grid = source.coordinates[frame.columns]
        varies = drawn_coordinates(grid)
        for k in np.flatnonzero(~varies):
            given, usual = _scaled(at[:, k], grid[:, k])
            inside &= np.abs(given - usual[0]) <= _SAME
        if varies.sum() == frame.at.shape[1]:
            return np.where(inside[:, None], frame.place(at[:, varies]), np.nan)
        # Too many coordinates to draw: the outputs are numbered, and only exact matches show.
        group = Index(np.vstack([grid, at])).distinct()[1][len(grid) :]
        number = frame.at[np.minimum(group, len(grid) - 1)]
        return np.where((inside & (group < len(grid)))[:, None], number, np.nan)


def _scaled(values: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as numbers, which lie within `_SAME` of each other if they mean the same."""
    if column.dtype.kind != "f":
        text = values if values.dtype.kind != "f" else np.char.mod("%g", values)
        both = np.char.lower(np.concatenate([text.astype(str), column.astype(str)]))
        codes = np.unique(both, return_inverse=True)[1]
        return codes[: len(values)], codes[len(values) :]
    scale = max(np.ptp(column), np.ptp(values)) or abs(column[0]) or abs(values[0]) or 1.0
    return (values - column[0]) / scale, (column - column[0]) / scale


def _controls(field: Measurements, names: Sequence[str]) -> list[np.ndarray]:
    """The field's control inputs, in the order of `names`."""
    controls = NO_INPUTS if field.x is None else Inputs.from_table(field.x, "x")
    if len(controls) != len(names):
        wanted = f"{len(names)}: {listing(names)}" if names else "0"
        raise ValueError(
            f"`field` has {counted(len(controls), 'control input')}, but the plot has {wanted}. "
            "Give the field data of the same problem."
        )
    if field.x is None:
        return []
    columns = controls.columns(field.x.values)
    if controls.named and not are_made_up(names):
        return [columns[i] for i in order_by_name(controls.names, names, "field.x")]
    return columns
