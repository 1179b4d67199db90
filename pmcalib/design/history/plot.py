"""A history match as a matrix of pairs."""

from collections.abc import Iterable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, TwoSlopeNorm

from pmcalib.data.tables.names import locate_names, tidy_names
from pmcalib.design.history.projection import project
from pmcalib.design.history.search import Remainder
from pmcalib.design.history.waves import Waves
from pmcalib.plots.axes import AxesLike, Drawn, make_axes, returned, set_range, write

# Chosen by hand: more panels are too small to read.
_MOST_SHOWN = 5
# Chosen by eye: the colours span implausibilities up to this many cutoffs, and shares down to the
# greatest over this.
_CUTOFFS_SHOWN = 3
_SHARES_SHOWN = 300


def plot_match(
    waves: Waves,
    remainder: Remainder,
    parameters: str | Iterable[str] | None,
    zoom: bool,
    ax: AxesLike | None,
) -> Drawn:
    """Each bin's least implausibility over the hidden parameters, below the diagonal.

    On and above it is the share of each bin that no wave has ruled out, or its optical depth.
    """
    shown = _choose(waves, remainder, parameters)
    count = len(shown)
    box = waves.box
    cutoff = waves.cutoff
    if ax is None and count > 1:
        size = 2.2 * count + 2.2, 2.2 * count + 0.4
        axes = plt.subplots(count, count, figsize=size, layout="constrained")[1]
    else:
        axes = make_axes(ax, count, count, advice=", or choose `parameters`")
    projection = project(waves, remainder, shown, zoom=zoom)
    columns = waves.free[shown]
    captions = waves.each[-1].source.domain.captions
    names = [captions.get(box.names[i], box.names[i]) for i in columns]
    unit = np.zeros((projection.edges.shape[1], len(waves.free)))
    unit[:, shown] = projection.edges.T
    edges = waves.natural(unit)[:, columns].T

    least = np.concatenate([grid.ravel() for grid in projection.least.values()])
    top = (
        max(_CUTOFFS_SHOWN * cutoff, 2 * least.min())
        if np.isfinite(least.min())
        else _CUTOFFS_SHOWN * cutoff
    )
    implausible = TwoSlopeNorm(cutoff, 0, top)
    most = max((grid.max() for key, grid in projection.share.items() if len(key) == 2), default=0)
    remaining = LogNorm((most or 1) / _SHARES_SHOWN, most or 1)
    colour_bars = {}
    for (row, column), panel in np.ndenumerate(axes):
        x = edges[column]
        y = edges[row]
        if row == column:
            panel.stairs(projection.share[(row,)], x, fill=True, color="C2", alpha=0.7)
            panel.set_ylim(0, None if remainder.volume else 1)
            panel.ticklabel_format(axis="y", scilimits=(-2, 3))
        elif row > column:
            values = np.minimum(projection.least[column, row].T, 2 * top)
            colour_bars["least implausibility"] = panel.pcolormesh(
                x, y, values, norm=implausible, cmap="RdBu_r"
            )
            _outline(panel, x, y, values <= cutoff)
        else:
            values = np.ma.masked_equal(projection.share[row, column], 0)
            mesh = panel.pcolormesh(x, y, values, norm=remaining, cmap="viridis")
            if remainder.volume:
                colour_bars["share left"] = mesh
        set_range(panel, "x", x[[0, -1]], logged=columns[column] in box.logged)
        if row != column:
            set_range(panel, "y", y[[0, -1]], logged=columns[row] in box.logged)
        name = "share left" if row == column else names[row]
        write(panel, x=names[column], y=name)
    for name, mesh in colour_bars.items():
        beyond = "min" if name == "share left" else "max"
        bar = axes[0, 0].figure.colorbar(mesh, ax=axes, label=name, extend=beyond, aspect=35)
        if beyond == "max":
            bar.ax.axhline(cutoff, color="black")
    if ax is None:
        left = f"{remainder.volume:.3g} of the box" if remainder.volume else "Nothing"
        axes[0, 0].figure.suptitle(f"{left} is left after wave {len(waves.each)}")
    return returned(axes)


def _choose(
    waves: Waves, remainder: Remainder, parameters: str | Iterable[str] | None
) -> np.ndarray:
    """Axes of the unit cube: those named, or else those along which what is left is narrowest."""
    if parameters is None:
        return np.sort(np.argsort(remainder.points.std(axis=0))[:_MOST_SHOWN])
    names = tidy_names([parameters] if isinstance(parameters, str) else parameters, "parameters")
    if not names:
        raise ValueError("`parameters` is empty. Name at least one, or leave it out.")
    return locate_names(names, [waves.box.names[i] for i in waves.free], "parameters")


def _outline(ax: Axes, x: np.ndarray, y: np.ndarray, inside: np.ndarray) -> None:
    """Draw the edges between the bins that are left and those that are not."""
    row, column = np.nonzero(np.diff(inside, axis=1))
    ax.vlines(x[column + 1], y[row], y[row + 1], color="black", linewidth=1)
    row, column = np.nonzero(np.diff(inside, axis=0))
    ax.hlines(y[row + 1], x[column], x[column + 1], color="black", linewidth=1)
