"""Sobol' indices: bars for each input, and a triangle for each pair."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pmcalib.data.captions import attached
from pmcalib.plots.axes import (
    AxesLike,
    Drawn,
    colour_bar,
    is_single,
    legend,
    make_axes,
    returned,
    write,
)
from pmcalib.plots.frame import PlotFrame
from pmcalib.plots.results import require_result

_SHARE = "share of the variance"
# Chosen by eye: with more rows, the numbers do not fit in their squares.
_MOST_NUMBERED = 8


def plot_indices(result: xr.Dataset, ax: AxesLike | None) -> Drawn:
    """The overall indices. A single `ax` gets the bars alone."""
    require_result(result, "source", ["main", "total"], "sobol_indices")
    if "input" not in result.dims:
        result = result.expand_dims("input")
    captions = attached(result)
    names = result["input"].to_numpy()
    frame = PlotFrame.from_labels([captions.get(name, name) for name in map(str, names)])
    paired = "pairwise" in result and len(names) > 1 and not is_single(ax)
    axes = make_axes(ax, 1, 2 if paired else 1, advice=", give one")
    if ax is None and paired:
        axes[0, 0].figure.set_size_inches(10, 4.2)
    bars = axes[0, 0]
    at = frame.at[:, 0]
    total = bars.bar(at, result["total"], color="C0", alpha=0.35)
    main = bars.bar(at, result["main"], color="C0", width=0.5)
    frame.label(bars, _SHARE, "Each input")
    legend(bars, {"alone": main, "with its interactions": total})
    if paired:
        _pairs(axes[0, 1], frame, result["pairwise"].sel(other_input=names).to_numpy())
    return returned(axes)


def _pairs(ax: Axes, frame: PlotFrame, shares: np.ndarray) -> None:
    assert frame.labels is not None
    count = len(shares) - 1
    below = np.ma.masked_array(shares[1:, :-1], ~np.tri(count, dtype=bool))
    # Without a floor, the noise in indices that are all zero would look like a pattern.
    top = max(float(below.max()), 0.05)
    colour_bar(ax, ax.imshow(below, cmap="Blues", vmin=0, vmax=top, aspect="auto"), _SHARE)
    for row, column in np.argwhere(~below.mask) if count <= _MOST_NUMBERED else ():
        share = float(below[row, column])
        colour = "white" if share > 0.6 * top else "black"
        ax.text(column, row, f"{share:z.2f}", ha="center", va="center", color=colour)
    PlotFrame.from_labels(frame.labels[:-1]).label(ax, "")
    ax.set_yticks(range(count), frame.labels[1:], parse_math=False)
    write(ax, title="Each pair, beyond its two inputs alone")
