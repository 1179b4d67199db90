"""Make or accept axes, and write users' names on them exactly as they are spelled."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator, NullFormatter

from pmcalib.backend.runtime.messages import counted, type_of

#: A user's `ax=`: one axes, or one for each panel.
type AxesLike = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray
#: One axes or an array of them. The data decide which, so as with `plt.subplots` both must pass.
type Drawn = Any
type Handle = Artist | tuple[Artist, ...]
#: What a legend shows, by name.
type Legend = dict[str, Handle]

#: The style of a line that only guides the eye, such as that at zero.
GUIDE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}


def is_single(ax: AxesLike | None) -> bool:
    """Whether the user gave one axes, and so gets a plot's compact form."""
    return ax is not None and np.size(np.asarray(ax, dtype=object)) == 1


def make_axes(ax: AxesLike | None, rows: int, columns: int, *, advice: str = "") -> np.ndarray:
    """The user's `ax` as `(rows, columns)`, or the axes of a new figure."""
    if ax is None:
        width, height = (6.4, 4.2) if rows * columns == 1 else (4.0, 3.2)
        size = width * columns, height * rows
        axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
        for panel in axes.flat:
            panel.ticklabel_format(scilimits=(-3, 5))  # longer labels run into each other
        return axes
    axes = np.asarray(ax, dtype=object)
    if not all(isinstance(item, Axes) for item in axes.flat):
        raise TypeError(f"`ax` is {type_of(ax)}. Give matplotlib axes, or leave it out.")
    if axes.size != rows * columns:
        raise ValueError(
            f"`ax` has {axes.size} axes, but this plot has {counted(rows * columns, 'panel')} "
            f"({rows} by {columns}). Give that many{advice}, or leave `ax` out."
        )
    return axes.reshape(rows, columns)


def wrapped_axes(ax: AxesLike | None, count: int, *, advice: str = "") -> np.ndarray:
    """`count` axes, `(count,)`, in rows of at most four."""
    if ax is not None:
        return make_axes(ax, 1, count, advice=advice).ravel()
    rows = math.ceil(count / 4)
    axes = make_axes(None, rows, math.ceil(count / rows)).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def returned(axes: np.ndarray) -> Drawn:
    """One axes by itself, or an array of them, as `plt.subplots` would return."""
    return axes.flat[0] if axes.size == 1 else axes.squeeze()


def write(ax: Axes, *, x: str | None = None, y: str | None = None, title: str = "") -> None:
    """Label axes. A `$` in a name must not start a formula."""
    if x is not None:
        ax.set_xlabel(x, parse_math=False)
    if y is not None:
        ax.set_ylabel(y, parse_math=False)
    if title:
        ax.set_title(title, parse_math=False, fontsize="medium")


def legend(
    ax: Axes | FigureBase,
    entries: Mapping[str, Handle],
    title: str | None = None,
    *,
    beside: bool = False,
    **placing: Any,
) -> None:
    """A legend of these artists, by name. `beside` widens the figure to make room for it."""
    if not entries:
        return
    placing.setdefault("ncols", 2 if len(entries) > 8 else 1)
    if beside:
        placing.update(loc="upper left", bbox_to_anchor=(1, 1))
    # Matplotlib hides a name that starts with an underscore, so the names go in afterwards.
    box = ax.legend(
        list[Any](entries.values()),
        ["-"] * len(entries),
        title=title,
        fontsize="small",
        title_fontsize="small",
        framealpha=0.7,
        **placing,
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)
    box.get_title().set_parse_math(False)
    if beside:
        figure: Any = ax.figure
        figure.set_figwidth(figure.get_figwidth() + box.get_window_extent().width / figure.dpi)


def set_range(ax: Axes, which: str, limits: np.ndarray, *, logged: bool) -> None:
    """Give the "x" or "y" axis of a small panel its limits, and a few ticks that tell them."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    if logged:
        ax.set(**{f"{which}scale": "log"})
        axis.set_minor_formatter(NullFormatter())
    ax.set(**{f"{which}lim": limits})
    if not logged or limits[1] < 30 * limits[0]:  # too short a range for powers of ten
        # Each label is whole, since a shared offset or power has no room between panels.
        digits = 3 + int(np.log10(np.abs(limits).max() / np.ptp(limits)))
        axis.set_major_locator(MaxNLocator(4 if digits < 5 else 2, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(f"{{x:.{max(digits, 5)}g}}")


def colour_bar(ax: Axes, artist: ScalarMappable, name: str = "") -> Axis:
    """Put a key to the colours of `artist` beside `ax`, and return its axis."""
    bar = ax.figure.colorbar(artist, ax=ax)
    bar.set_label(name, parse_math=False)
    return bar.ax.yaxis


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` positions out of `count`, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def at_random(count: int, most: int) -> np.ndarray:
    """At most `most` positions, the same each time. Every n-th run of a design may be biased."""
    return np.random.default_rng(0).permutation(count)[:most]


def line_style(position: int) -> dict[str, str]:
    """A colour and line style that tell up to forty lines apart."""
    return {"color": f"C{position % 10}", "linestyle": ("-", "--", ":", "-.")[position // 10 % 4]}
