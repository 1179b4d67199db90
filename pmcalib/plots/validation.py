"""An emulator's predictions against the runs that it was not shown."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from pmcalib.backend.runtime.announce import announcing
from pmcalib.data.captions import attached
from pmcalib.data.grids.index import Index
from pmcalib.plots.axes import (
    GUIDE,
    AxesLike,
    Drawn,
    at_random,
    is_single,
    legend,
    make_axes,
    returned,
    write,
)
from pmcalib.plots.closure import plot_closure
from pmcalib.plots.frame import choose_one, on_different_scales, output_frames
from pmcalib.plots.results import require_result, unlabel

# Both chosen by eye: the dots to draw, and the end of the histogram's axis in sds.
_MOST_POINTS = 2000
_REACH = 5.0


@announcing("Plotting")
def plot_validation(
    result: xr.Dataset, *, output: str | None = None, ax: AxesLike | None = None
) -> Drawn:
    """Plot predicted against true with intervals, and the errors in predicted sds.

    The figures in the titles are for all the values, of which at most 2000 are drawn. A closure
    test gets a panel for each parameter, with its posteriors against the truths, and one of ranks.

    Parameters
    ----------
    result : xarray.Dataset
        From `cross_validate` or `closure_test`.
    output : str, optional
        One output variable or label, or a closure test's parameter. The default is all of them.
    ax : matplotlib axes, optional
        One for each panel, or a single one for predicted against true, or for a closure's ranks.

    Returns
    -------
    matplotlib axes, or an array of them
    """
    if isinstance(result, xr.Dataset) and "test" in result.dims:
        return plot_closure(result, output, ax)
    require_result(result, "result", ["true", "mean", "sd"], "cross_validate")
    prob = result.attrs.get("prob", 0.95)
    result, index = unlabel(result)
    frames = output_frames(index or Index.from_count(1), output, attached(result))
    axes = make_axes(ax, len(frames), 1 if is_single(ax) else 2, advice=choose_one(frames))
    arrays = np.array([result[key].transpose("run", ...) for key in ("true", "mean", "sd")])
    arrays = arrays.reshape(3, result.sizes["run"], -1)
    for row, frame in zip(axes, frames, strict=True):
        true, mean, sd = arrays[:, :, frame.columns]
        name = frame.value_name
        if frame.labels is not None and len(frame.labels) == 1:
            name = str(frame.labels[0])
        made = ~np.isnan(true)
        true = np.where(made, true, mean)
        centre = true.mean(axis=0)
        scale = true.std(axis=0)
        if frame.labels is not None and on_different_scales(centre, np.ptp(true, axis=0)):
            scale = np.where(scale > 0, scale, 1)
            name = f"{name}, standardised"
            true = (true - centre) / scale
            mean = (mean - centre) / scale
            sd = sd / scale
        true = true[made]
        mean = mean[made]
        sd = sd[made]
        _scatter(row[0], true, mean, sd, name, prob)
        if len(row) > 1:
            _errors(row[1], (true - mean)[sd > 0] / sd[sd > 0], prob)
    return returned(axes)


def _scatter(
    ax: Axes, true: np.ndarray, mean: np.ndarray, sd: np.ndarray, name: str, prob: float
) -> None:
    title = f"RMSE {np.sqrt(np.mean((true - mean) ** 2)):.3g}"
    shown = at_random(len(true), _MOST_POINTS)
    true = true[shown]
    mean = mean[shown]
    half = stats.norm.ppf((1 + prob) / 2) * sd[shown]
    missed = np.abs(true - mean) > half + 8 * np.spacing(np.abs(true))
    ends = [true.min(), true.max()]
    ax.plot(ends, ends, zorder=0, **GUIDE)
    style = {"fmt": "o", "markersize": 3 if len(true) < 300 else 1.5, "elinewidth": 0.6}
    kinds = {f"{prob:.0%} interval covers": (~missed, "C0"), "misses": (missed, "C3")}
    entries = {
        key: ax.errorbar(true[rows], mean[rows], half[rows], color=colour, **style)  # type: ignore[arg-type]
        for key, (rows, colour) in kinds.items()
        if rows.any()
    }
    write(ax, x=f"true {name}", y=f"predicted {name}", title=title)
    legend(ax, entries)


def _errors(ax: Axes, z: np.ndarray, prob: float) -> None:
    title = ""
    if len(z):
        # Errors beyond the axis pile up in the end bars, so that none is hidden.
        bins = np.linspace(-_REACH, _REACH, 21 if len(z) < 500 else 41)
        ax.hist(np.clip(z, -_REACH, _REACH), list(bins), density=True, color="C0", alpha=0.6)
        covered = np.mean(np.abs(z) <= stats.norm.ppf((1 + prob) / 2))
        title = f"{prob:.0%} intervals cover {covered:.1%}"
    grid = np.linspace(-_REACH, _REACH, 201)
    [ideal] = ax.plot(grid, stats.norm.pdf(grid), color="black", linewidth=1)
    write(ax, x="error, in predicted sds", y="density", title=title)
    legend(ax, {"ideal": ideal})
