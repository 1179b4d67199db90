"""A closure test: each posterior against its truth, and the truths' ranks."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from pmcalib.data.captions import attached
from pmcalib.data.tables.names import locate_names
from pmcalib.plots.axes import (
    GUIDE,
    AxesLike,
    Drawn,
    Legend,
    is_single,
    legend,
    line_style,
    returned,
    wrapped_axes,
    write,
)
from pmcalib.plots.results import require_result

_NEEDED = ["true", "mean", "lower", "upper", "rank", "covered", "converged", "chance_lower"]


def plot_closure(result: xr.Dataset, parameter: str | None, ax: AxesLike | None) -> Drawn:
    """A panel for each parameter and one for the ranks, which alone go in a single `ax`."""
    require_result(result, "result", _NEEDED, "closure_test")
    if "parameter" not in result.dims:
        result = result.expand_dims("parameter")
    names = [str(name) for name in result["parameter"].to_numpy()]
    if parameter is not None:
        result = result.isel(parameter=locate_names([parameter], names, "output"))
    count = 0 if is_single(ax) else result.sizes["parameter"]
    axes = wrapped_axes(ax, count + 1, advice=", or one for the ranks alone")
    entries: Legend = {}
    for i in range(count):
        entries |= _errors(axes[i], result.isel(parameter=i))
    legend(axes[0], entries)
    _ranks(axes[-1], result.isel(test=result["converged"].to_numpy().astype(bool)))
    return returned(axes)


def _errors(ax: Axes, result: xr.Dataset) -> Legend:
    """Differences from the truth, since a posterior is often too thin to see beside the prior."""
    true = result["true"].to_numpy()
    name = str(result["parameter"].item())
    name = attached(result).get(name, name)
    logged = bool(result.get("log_scale", False))
    mean, lower, upper = (
        result[key].to_numpy() / true if logged else result[key].to_numpy() - true
        for key in ("mean", "lower", "upper")
    )
    covered, converged = (result[key].to_numpy().astype(bool) for key in ("covered", "converged"))
    kinds = {
        f"{result.attrs['prob']:.0%} interval covers": (converged & covered, "C0", "o"),
        "misses": (converged & ~covered, "C3", "D"),
        "not converged": (~converged, "grey", "x"),
    }
    ax.axhline(float(logged), zorder=0, **GUIDE)
    entries: Legend = {}
    for key, (rows, colour, marker) in kinds.items():
        if rows.any():
            ax.vlines(true[rows], lower[rows], upper[rows], color=colour, linewidth=0.8)
            [entries[key]] = ax.plot(true[rows], mean[rows], marker, color=colour, markersize=3)
    if logged:
        ax.set_xscale("log")
    title = "no test converged"
    count = int(converged.sum())
    if count:
        low, high = (count * float(result[key]) for key in ("chance_lower", "chance_upper"))
        title = f"covers {np.sum(covered & converged)} of {count}; chance: {low:.0f} to {high:.0f}"
    write(ax, x=f"true {name}", y=f"posterior {'/' if logged else 'less'} truth", title=title)
    return entries


def _ranks(ax: Axes, result: xr.Dataset) -> None:
    """Cumulative ranks, in a band that holds those of all the parameters 95% of the time."""
    count = result.sizes["test"]
    size = result.sizes["parameter"]
    entries: Legend = {}
    title = "no test converged"
    if count:
        grid = np.linspace(0, 1, 201)
        reach = stats.kstwo.isf(0.05 / size, count)
        band = np.clip([grid - reach, grid + reach], 0, 1)
        entries["chance"] = ax.fill_between(grid, *band, color="0.9", linewidth=0)
        for i, name in enumerate(result["parameter"].to_numpy()):
            steps = np.r_[0, np.sort(result["rank"].isel(parameter=i)), 1]
            shares = np.r_[np.arange(count + 1) / count, 1]
            [entries[str(name)]] = ax.step(steps, shares, where="post", **line_style(i))  # type: ignore[arg-type]
        title = f"{result.attrs['prob']:.0%} intervals cover {float(result['covered'].mean()):.0%}"
    ax.plot([0, 1], [0, 1], **GUIDE)
    write(ax, x="the truth's rank in its posterior", y="share of tests below", title=title)
    legend(ax, entries)
