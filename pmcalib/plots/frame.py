"""Where values go in a panel: along a line, under labels, or over an image."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation
from scipy import spatial

from pmcalib.backend.runtime.types import Labels
from pmcalib.data.captions import INDEX, VALUE, axis_captions
from pmcalib.data.grids.index import Index
from pmcalib.data.tables.clock import Clock
from pmcalib.data.tables.names import locate_names, tidy
from pmcalib.plots.axes import colour_bar, evenly, write
from pmcalib.plots.times import Ruler, as_seconds

# All chosen by eye.
_MOST_TICKS = 30
# Labels of more characters than this, all together, are slanted.
_LEVEL_CHARACTERS = 36
# Fewer sites over two control inputs are numbered, and not drawn as an image.
_FEWEST_PIXELS = 25
# Outputs whose whole range is this many times their usual spread would be drawn as specks.
_SQUASHED = 30


@dataclass(frozen=True, eq=False)
class PlotFrame:
    """The places of some values, in drawing order.

    Attributes
    ----------
    columns : (places,) int
        Which of all the values these are.
    at : (places, 1) or (places, 2)
    names : tuple of str
        One for each column of `at`.
    labels : (places,) of str, or None
        For places that have no order, and that no line may join.
    variable : str
        What the values are called, if anything.
    rulers : tuple of Ruler
        What gave each column of `at`.
    """

    columns: np.ndarray
    at: np.ndarray
    names: tuple[str, ...]
    labels: np.ndarray | None = None
    variable: str = ""
    rulers: tuple[Ruler, ...] = (Ruler(), Ruler())

    @classmethod
    def from_labels(cls, labels: Labels, name: str = "") -> "PlotFrame":
        order = np.arange(len(labels))
        return cls(order, order[:, None].astype(float), (name,), np.asarray(labels, dtype=str))

    @classmethod
    def from_numbers(
        cls,
        at: np.ndarray,
        names: Sequence[str],
        columns: np.ndarray,
        variable: str,
        clocks: Mapping[int, Clock | None],
    ) -> "PlotFrame":
        """A line or an image over the coordinates that vary, or else a line over positions."""
        drawn = np.flatnonzero(drawn_coordinates(at)).tolist()
        rulers = tuple(Ruler.over(at[:, k], clocks.get(k)) for k in drawn)
        at = _placed(rulers, at[:, drawn])
        kept = tuple(str(names[k]) for k in drawn)
        if at.shape[1] == 1:
            order = np.argsort(at[:, 0], kind="stable")
            return cls(columns[order], at[order], kept, None, variable, rulers)
        if at.shape[1] == 2 and np.linalg.matrix_rank(_unit(at) - _unit(at)[0], tol=1e-9) == 2:
            return cls(columns, at, kept, None, variable, rulers)
        return cls(columns, columns[:, None].astype(float), ("output number",), None, variable)

    @property
    def value_name(self) -> str:
        return self.variable or "output"

    @property
    def is_image(self) -> bool:
        return self.at.shape[1] == 2

    @property
    def is_line(self) -> bool:
        return self.labels is None and not self.is_image and len(self.at) > 1

    def place(self, values: np.ndarray) -> np.ndarray:
        """Where other points go, given like `at` but with dates and durations in seconds."""
        return _placed(self.rulers, values)

    def label(self, ax: Axes, y: str, title: str = "") -> None:
        """Name the axes. `y` names the values."""
        self.rulers[0].mark(ax.xaxis)
        if self.is_image:
            self.rulers[1].mark(ax.yaxis)
            y = self.rulers[1].name(self.names[1])
        write(ax, x=self.rulers[0].name(self.names[0]), y=y, title=title)
        if self.labels is not None:
            shown = evenly(len(self.labels), _MOST_TICKS)
            slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
            crowded = sum(len(label) + 2 for label in self.labels[shown]) > _LEVEL_CHARACTERS
            ax.set_xticks(shown, self.labels[shown], parse_math=False, **slant if crowded else {})
            ax.set_xlim(-0.5, len(self.labels) - 0.5)

    def line(self, ax: Axes, values: np.ndarray, **style: Any) -> Line2D:
        """Draw `(places,)` values, or each row of several. Return the first artist."""
        if not self.is_line:
            style = {"marker": "o", "markersize": 4} | style | {"linestyle": "none"}
        return ax.plot(self.at[:, 0], values.T, **style)[0]

    def band(self, ax: Axes, limits: np.ndarray, **style: Any) -> Artist:
        """Shade between `limits`, `(2, places)`."""
        if self.is_line:
            return ax.fill_between(self.at[:, 0], *limits, linewidth=0, **style)
        return ax.vlines(self.at[:, 0], *limits, linewidth=7, **style)

    def image(self, ax: Axes, values: np.ndarray, name: str = "", **style: Any) -> Collection:
        """Colour the places by `(places,)` values, and add a colour bar."""
        (across, i), (up, j) = (np.unique(column, return_inverse=True) for column in self.at.T)
        if len(across) * len(up) <= 2 * len(values):  # a grid, perhaps with holes
            grid = np.full((len(up), len(across)), np.nan)
            grid[j, i] = values
            artist: Collection = ax.pcolormesh(across, up, grid, shading="nearest", **style)
        else:
            triangles = spatial.Delaunay(_unit(self.at)).simplices
            artist = ax.tripcolor(
                Triangulation(self.at[:, 0], self.at[:, 1], triangles),
                values,
                shading="gouraud",
                **style,
            )
        artist.set_rasterized(True)
        colour_bar(ax, artist, name)
        return artist


def drawn_coordinates(at: np.ndarray) -> np.ndarray:
    """Which columns of `(places, coordinates)` get an axis: those that vary, or else the first."""
    varies = np.ptp(at, axis=0) > 0
    varies[0] |= not varies.any()
    return varies


def _placed(rulers: Sequence[Ruler], values: np.ndarray) -> np.ndarray:
    return np.column_stack([ruler.place(at) for ruler, at in zip(rulers, values.T, strict=False)])


def _unit(at: np.ndarray) -> np.ndarray:
    return (at - at.min(axis=0)) / np.ptp(at, axis=0)


def signed(values: np.ndarray) -> dict[str, Any]:
    """Colours for an image that are white at zero."""
    limit = float(np.abs(values).max()) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def output_frames(
    index: Index | None, output: str | None, captions: Mapping[str, str]
) -> list[PlotFrame]:
    """A frame for each output variable, or just for the one called `output`.

    Scalar output, whose `index` is None, is drawn as one output with a label.
    """
    if index is None and output is not None:
        raise ValueError("`output` was given, but the output is scalar. Leave it out.")
    index = Index.from_labels([captions.get(VALUE, "output")]) if index is None else index.numeric()
    if output is not None and index.labels is None:
        raise ValueError(
            "`output` names an output variable, but these have no names. Leave it out."
        )
    known = [] if index.labels is None else [str(name) for name in dict.fromkeys(index.labels)]
    wanted = known if output is None else [known[locate_names([tidy(output)], known, "output")[0]]]
    value = captions.get(VALUE, "")
    if not index.rank:
        frame = PlotFrame.from_labels(
            [captions.get(name, name) for name in wanted], captions.get(INDEX, "")
        )
        return [replace(frame, columns=np.flatnonzero(np.isin(known, wanted)), variable=value)]
    names = axis_captions(index, captions)
    groups = {name: np.flatnonzero(index.labels == name) for name in wanted}
    return [
        PlotFrame.from_numbers(
            index.coordinates[columns],
            names,
            columns,
            captions.get(name, name) or value,
            index.clocks,
        )
        for name, columns in (groups or {"": np.arange(len(index))}).items()
    ]


def one_output(frame: PlotFrame, index: Index, captions: Mapping[str, str]) -> str:
    """What to call the only output in a frame."""
    if frame.labels is not None:
        return str(frame.labels[0])
    index = index.numeric()
    names = ", ".join(axis_captions(index, captions))
    return f"{frame.value_name} at {names} = {', '.join(index.spell(frame.columns[0]))}"


def choose_one(frames: Sized) -> str:
    """The advice for a user who gave too few axes."""
    return ", choose one `output`" if len(frames) > 1 else ""


def site_frame(names: Sequence[str], columns: Sequence[np.ndarray], count: int) -> PlotFrame:
    """A frame for scalar output at `count` sites, from their control inputs."""
    varying = [i for i, column in enumerate(columns) if len(set(column)) > 1] or range(len(names))
    numeric = all(columns[i].dtype.kind in "fmM" for i in varying)
    if len(varying) == 1 and not numeric:
        return PlotFrame.from_labels(columns[varying[0]], names[varying[0]])
    if numeric and (len(varying) == 1 or (len(varying) == 2 and count >= _FEWEST_PIXELS)):
        numbers, clocks = zip(*(as_seconds(columns[i]) for i in varying), strict=True)
        at = np.column_stack(numbers)
        shown = [names[i] for i in varying]
        frame = PlotFrame.from_numbers(at, shown, np.arange(count), "", dict(enumerate(clocks)))
        if len(frame.names) == len(varying):
            return frame
    return PlotFrame.from_labels(np.arange(count), "site") if names else PlotFrame.from_labels([""])


def on_different_scales(centre: np.ndarray, spread: np.ndarray) -> bool:
    """Whether one vertical axis would squash most of these labelled outputs out of sight."""
    return len(centre) > 1 and bool(
        np.ptp(centre) + spread.max() > _SQUASHED * np.median(spread) > 0
    )
