"""The prior against the posterior, for each parameter and each pair, with the runs on top."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from pmcalib.analysis.diagnosis.report import to_precision
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.options import require_count
from pmcalib.plots.axes import (
    AxesLike,
    Drawn,
    Legend,
    evenly,
    is_single,
    legend,
    make_axes,
    returned,
    set_range,
    write,
)
from pmcalib.plots.comparison import Comparison

_PRIOR = "C0"
_POSTERIOR = "C1"
_TRUTH = "C2"
_FAILED = "C3"
_UNITS = "C4"
_RUNS = ("0.2", "C4", "C5", "C6", "C9", "C8")
_KEY = "Below the diagonal, the whole range. Above it, a close-up."
# Both chosen by eye: the dots in a panel, and the share of both axes below which a posterior gets
# a ring around it.
_MOST_DRAWS = 1500
_SPECK = 0.12


@announcing("Plotting")
def plot_pairs(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    parameters: str | Iterable[str] | None = None,
    truth: Mapping[str, float] | None = None,
    name: str | None = None,
    max_runs: int = 300,
    ax: AxesLike | None = None,
) -> Drawn:
    """Plot the calibration parameters' prior against their posterior, with the simulator's runs.

    The diagonal has each parameter's two densities, scaled to the same height. Below it is each
    pair over its whole range, and above it a close-up on the posterior. A single parameter gets
    its whole range and a close-up. The prior includes any `pm.Potential` on the parameters.

    Parameters
    ----------
    idata : xarray.DataTree
        From `pm.sample`, `sample` or `fit_map`.
    model : pm.Model, optional
        The default is the enclosing model.
    parameters : list of str, optional
        The default is all that are not fixed, or the twelve that the data have narrowed most.
    truth : dict, optional
        Values to mark, by parameter.
    name : str, optional
        Which calibration, if the model holds several.
    max_runs : int
        Draw at most this many runs in a panel. A close-up chooses among all that fall in it.
    ax : matplotlib axes, optional
        One for each panel, or a single one for the first two parameters' whole range.

    Returns
    -------
    matplotlib axes, or an array of them
    """
    max_runs = require_count(max_runs, "max_runs")
    data = Comparison.read(idata, model, name, truth)
    shown = data.choose(parameters)[: 2 if is_single(ax) else None]
    count = len(shown)
    panels = _Panels(data, shown, max_runs)
    if is_single(ax) or count == 1:
        axes = make_axes(ax, 1, 1 if is_single(ax) else 2, advice=", give one")
        draw = panels.single if count == 1 else panels.pair
        y = "density, scaled" if count == 1 else data.label(shown[1])
        draw(axes[0, 0], *shown, close=False)
        write(axes[0, 0], x=data.label(shown[0]), y=y, title="Whole range" if axes.size > 1 else "")
        if axes.size > 1:
            draw(axes[0, 1], *shown, close=True)
            write(axes[0, 1], x=data.label(shown[0]), y="", title="Close-up")
    else:
        axes = _grid(ax, count)
        for (row, column), panel in np.ndenumerate(axes):
            if row == column:
                panels.single(panel, shown[row], close=False)
            else:
                panels.pair(panel, shown[column], shown[row], close=row < column)
            _label_edges(panel, row, column, [data.label(i) for i in shown])
    if ax is None:
        figure = axes[0, 0].figure
        key = _KEY if count > 1 else None
        figure.align_labels()
        columns = int(figure.get_figwidth() // 1.5)
        legend(figure, panels.entries, key, loc="outside upper center", ncols=columns)
    else:
        legend(axes[0, 0], panels.entries)
    return returned(axes)


def _grid(ax: AxesLike | None, count: int) -> np.ndarray:
    if ax is not None:
        return make_axes(ax, count, count, advice=", give one, choose `parameters`")
    side = 1.4 + count * float(np.clip(7 / count, 1.2, 2.4))
    return plt.subplots(count, count, figsize=(side, side + 0.5), layout="constrained")[1]


def _label_edges(ax: Axes, row: int, column: int, names: list[str]) -> None:
    """Whole ranges are marked at the left and the bottom, and close-ups at the top and right."""
    last = len(names) - 1
    close = row < column
    edges = (row == 0, column == last) if close else (row == last, column == 0 < row)
    if close:
        ax.xaxis.set(ticks_position="top", label_position="top")
        ax.yaxis.set(ticks_position="right", label_position="right")
    for axis, i, outer in zip((ax.xaxis, ax.yaxis), (column, row), edges, strict=True):
        if outer:
            text = textwrap.fill(names[i], 14 if last > 3 else 26)
            axis.set_label_text(text, parse_math=False, fontsize="small" if last > 3 else None)
        else:
            axis.set_ticks([])
            axis.set_ticks([], minor=True)
    ax.tick_params(labelsize="small")
    ax.tick_params("x", labelrotation=90 if last > 2 else 0)


def _smooth_histogram(
    values: np.ndarray, weights: np.ndarray, edges: np.ndarray, widest: float
) -> np.ndarray:
    """As smooth as lets each half of the draws best predict the other, so a flat prior is flat."""
    # The halves are made of stretches, since a chain's neighbouring draws are alike.
    odd = np.arange(len(values)) * 32 // len(values) % 2 == 1
    a, b = (np.histogram(values[half], edges, weights=weights[half])[0] for half in (odd, ~odd))

    def error(width: float) -> float:
        pairs = (a, b), (b, a)
        return sum(np.sum((ndimage.gaussian_filter1d(u, width) - v) ** 2) for u, v in pairs)

    return ndimage.gaussian_filter1d(a + b, min(np.geomspace(0.7, widest, 14), key=error))


class _Panels:
    """Draws the panels, and gathers what they show in `entries`."""

    def __init__(self, data: Comparison, shown: list[int], max_runs: int) -> None:
        self._data = data
        self._max_runs = max_runs
        self._size = float(np.clip(24 / len(shown), 3, 9))
        self._limits = {
            False: {i: data.whole_range(i) for i in shown},
            True: {i: data.close_range(i) for i in shown},
        }
        self._prior_ranges = {i: data.prior_range(i) for i in shown}
        # A fixed random choice: every n-th run of a factorial design would be a biased one.
        mix = np.random.default_rng(0).permutation
        self._runs = [
            (name, mix(t), {"color": _RUNS[k % len(_RUNS)], "marker": "o", "linewidths": 0})
            for k, (name, t) in enumerate(data.runs.items())
        ]
        failed = {"color": _FAILED, "marker": "x", "linewidths": 0.7}
        self._runs.append(("failed runs", mix(data.failed), failed))
        self.entries: Legend = {}
        if any(ends is not None for ends in self._prior_ranges.values()):
            prior = "prior" if data.prior.complete else "prior, without its constraints"
            self.entries[prior] = Patch(color=_PRIOR, alpha=0.35, linewidth=0)
        is_point = not np.ptp(data.posterior, axis=0).any()
        self.entries["estimate" if is_point else "posterior"] = Patch(color=_POSTERIOR, linewidth=0)

    def single(self, ax: Axes, i: int, *, close: bool) -> None:
        """One parameter's densities, above a tick for each run."""
        data = self._data
        draws = self._data.posterior[:, i]
        prior = self._prior_ranges[i]
        if prior is not None and not close:
            self._density(ax, i, data.prior.values[:, i], data.prior.weights, prior, _PRIOR)
        ends = np.clip([draws.min(), draws.max()], *self._limits[True][i])
        self._density(ax, i, draws, np.ones(len(draws)), ends, _POSTERIOR)
        for t, style in self._visible_runs([i], close):
            ticks = {"color": style["color"], "linewidth": 0.6, "alpha": 0.6}
            ax.vlines(t[:, 0], -0.1, -0.03, **ticks)
        if i in data.units:
            at = data.units[i]
            [self.entries["each unit's mean"]] = ax.plot(
                at, np.full(len(at), 0.05), "v", color=_UNITS, markersize=4, alpha=0.7
            )
        self._mark_truth(ax, [i])
        mean = draws.mean()
        sd = draws.std() if np.ptp(draws) else 0.0
        note = to_precision(mean, sd)
        if sd:
            note += f" ± {sd:.2g}"
        if prior is None and not close:
            note += "\nprior cannot be drawn"
        size = "small" if self._size > 4 else "x-small"
        box = {"facecolor": ax.get_facecolor(), "linewidth": 0, "pad": 1, "alpha": 0.8}
        place: dict[str, Any] = {"ha": "center", "va": "top", "transform": ax.transAxes}
        ax.text(0.5, 0.97, note, fontsize=size, bbox=box, in_layout=False, **place)
        ax.set(ylim=(-0.13, 1.4), yticks=[])
        set_range(ax, "x", self._limits[close][i], logged=data.is_logged(i))

    def pair(self, ax: Axes, i: int, j: int, *, close: bool) -> None:
        """The prior as a shade, and the posterior and the runs as dots."""
        data = self._data
        limits = self._limits[close]
        if not close:
            self._shade(ax, i, j)
        draws = data.posterior[evenly(len(data.posterior), _MOST_DRAWS)][:, [i, j]]
        alpha = float(np.clip(400 / len(draws), 0, 1))
        size = self._size if np.ptp(draws, axis=0).any() else 30
        dots: dict[str, Any] = {"color": _POSTERIOR, "linewidths": 0, "rasterized": True}
        ax.scatter(draws[:, 0], draws[:, 1], s=size, alpha=alpha, **dots)
        for t, style in self._visible_runs([i, j], close):
            size = self._size * (1.5 if len(t) < 100 else 0.7)
            ax.scatter(t[:, 0], t[:, 1], s=size, alpha=0.75, **style)
        if not close and self._is_speck(i) and self._is_speck(j):
            ring: dict[str, Any] = {"markersize": 14, "fillstyle": "none", "markeredgewidth": 2}
            ax.plot(*np.median(draws, axis=0), "o", color=_POSTERIOR, zorder=4, **ring)
        self._mark_truth(ax, [i, j])
        set_range(ax, "x", limits[i], logged=data.is_logged(i))
        set_range(ax, "y", limits[j], logged=data.is_logged(j))

    def _is_speck(self, i: int) -> bool:
        """Whether a parameter's close-up is a small part of its whole range."""
        whole, close = (np.ptp(self._data.scaled(i, ends[i])) for ends in self._limits.values())
        return close < _SPECK * whole

    def _visible_runs(self, at: list[int], close: bool) -> list[tuple[np.ndarray, dict[str, Any]]]:
        """Each set of runs within a panel, with its style."""
        low, high = np.transpose([self._limits[close][i] for i in at])
        visible = []
        for name, t, style in self._runs:
            inside = t[:, at][np.all((t[:, at] >= low) & (t[:, at] <= high), axis=1)]
            if len(inside):
                visible.append((inside[: self._max_runs], style))
                if len(t) > self._max_runs:
                    name += f" ({self._max_runs} of {len(t)})"
                key: dict[str, Any] = {
                    "color": style["color"],
                    "marker": style["marker"],
                    "markersize": 3,
                }
                if len(self._prior_ranges) == 1:  # the runs are ticks
                    key.update(marker="|", markersize=8)
                self.entries[name] = Line2D([], [], linestyle="none", **key)
        return visible

    def _mark_truth(self, ax: Axes, at: list[int]) -> None:
        for line, value in zip((ax.axvline, ax.axhline), self._data.truth[at], strict=False):
            if not np.isnan(value):
                self.entries["truth"] = line(
                    value, color=_TRUTH, linewidth=0.9, linestyle="--", zorder=1.5
                )

    def _density(
        self, ax: Axes, i: int, values: np.ndarray, weights: np.ndarray, ends: np.ndarray, hue: str
    ) -> None:
        """Its outline starts and ends at zero, so that the narrowest still shows as a line."""
        data = self._data
        at = ends
        height = np.ones(2)
        if np.ptp(ends) > 1e-12 * np.abs(ends).max():
            # A short chain cannot vouch for its shape, which must not be taken for flatness.
            widest = 60 if hue == _PRIOR else 7
            height = _smooth_histogram(values, weights, data.spaced(i, ends, 121), widest)
            at = data.spaced(i, ends, len(height))
        at = np.r_[at[0], at, at[-1]]
        height = np.r_[0, height / height.max(), 0]
        ax.fill(at, height, color=hue, alpha=0.3, linewidth=0)
        ax.plot(at, height, color=hue, linewidth=1.6 if hue == _POSTERIOR else 0.8)

    def _shade(self, ax: Axes, i: int, j: int) -> None:
        data = self._data
        prior = self._data.prior
        ranges = self._prior_ranges
        across = ranges[i]
        up = ranges[j]
        if across is None or up is None or not (np.ptp(across) and np.ptp(up)):
            return
        bins = int(np.clip(np.sqrt(prior.effective / 8), 6, 48))
        edges = data.spaced(i, across, bins + 1), data.spaced(j, up, bins + 1)
        x, y = prior.values[:, [i, j]].T
        mass = np.histogram2d(x, y, edges, weights=prior.weights)[0].T
        # Smoothing only among the bins that have draws keeps the edge of a constraint sharp.
        occupied = ndimage.binary_closing(np.pad(mass > 0, 1, mode="edge"))[1:-1, 1:-1] | (mass > 0)
        smooth = ndimage.gaussian_filter(mass, 2.0)
        share = ndimage.gaussian_filter(occupied.astype(float), 2.0)
        density = np.ma.masked_array(smooth / np.where(occupied, share, 1), ~occupied)
        colours = LinearSegmentedColormap.from_list("", [to_rgba(_PRIOR, a) for a in (0.02, 0.35)])
        ax.pcolormesh(*edges, density, cmap=colours, vmin=0, rasterized=True, zorder=0)
