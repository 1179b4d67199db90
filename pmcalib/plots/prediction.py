"""The split of a prediction into calibrated simulator, discrepancy and reality."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.options import require_probability
from pmcalib.data.captions import attached
from pmcalib.data.field import FieldData
from pmcalib.data.grids.index import Index
from pmcalib.plots.axes import (
    GUIDE,
    AxesLike,
    Drawn,
    Legend,
    is_single,
    legend,
    make_axes,
    returned,
)
from pmcalib.plots.bands import BIAS, PARTS, Bands, over_outputs, over_sites, rescale
from pmcalib.plots.frame import PlotFrame, choose_one, output_frames, signed
from pmcalib.plots.measured import Dots, PlottedField
from pmcalib.plots.results import named_columns, require_result, unlabel

_LEVELS = ("simulator", "reality")
_RESIDUAL = "residual"
# Chosen by eye: more dots than this would hide an image.
_MOST_ON_IMAGE = 400
_COLOURS = {
    _RESIDUAL: "C7",
    "simulator": "C1",
    "trend": "C4",
    "discrepancy": "C2",
    BIAS: "C5",
    "reality": "C0",
}


@announcing("Plotting")
def plot_prediction(
    prediction: xr.Dataset,
    field: FieldData | None = None,
    *,
    output: str | None = None,
    prob: float = 0.95,
    residuals: bool = False,
    ax: AxesLike | None = None,
) -> Drawn:
    """Plot the calibrated simulator, the trend, the discrepancy and reality, with bands and data.

    A measurement bias gets a panel too, and parts that the model lacks get none. Curves are drawn
    for up to six sites, and images for the first: choose others with ``prediction.isel``.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `predict`.
    field : FieldData, optional
        Measurements at the sites shown are drawn as dots. Beside the discrepancy, they appear less
        the means of the other parts.
    output : str, optional
        One output variable or label. The default is a row of panels for each variable.
    prob : float
        The probability of the bands. The palest is for a new measurement.
    residuals : bool
        Add a panel of `field` less the fit, within the band of a new measurement. It shows
        errors that are too small to see beside the output's range. Images have none.
    ax : matplotlib axes, optional
        One for each panel, or a single one, on which the simulator and reality are overlaid.

    Returns
    -------
    matplotlib axes, or an array of them
    """
    require_result(prediction, "prediction", list(PARTS), "predict")
    require_probability(prob)
    if "source" in prediction.dims:
        raise ValueError(
            "`prediction` holds several sources. Choose one, as in "
            f"`prediction.sel(source={str(prediction['source'].values[0])!r})`."
        )
    for dim in ("site", "index"):
        if dim in prediction.coords and dim not in prediction.dims:
            raise ValueError(
                f"`prediction` has lost its {dim!r} dimension. Select with a list, as in "
                f"`prediction.isel({dim}=[0])`."
            )
    prediction, index = unlabel(prediction)
    controls = named_columns(prediction, "site")
    measured = None if field is None else _read_field(field, prediction, list(controls), index)
    extra = [name for name in ("trend", "discrepancy", BIAS) if np.any(prediction.get(name, 0))]
    names = ["simulator", *extra, "reality"] if extra else ["reality"]

    captions = {**({} if field is None else core(field).captions), **attached(prediction)}
    frames = output_frames(index, output, captions)
    by_site = index is None or len(frames[0].columns) == len(frames) == 1 < prediction.sizes["site"]
    if index is None or by_site:
        rows = [over_sites(prediction, index, frames[0], controls, measured, prob, captions)]
    else:
        rows = [over_outputs(prediction, index, f, controls, measured, prob) for f in frames]
    panels = (
        [[name for name in names if name in _LEVELS]] if is_single(ax) else [[n] for n in names]
    )
    if residuals:
        if field is None or any(frame.is_image for frame, _ in rows):
            raise ValueError("`residuals` needs `field`, and output that is not an image.")
        panels = [[_RESIDUAL]] if is_single(ax) else [*panels, [_RESIDUAL]]
    # An image has no room for a band, so a second row shows the band's width.
    heights = [2 if frame.is_image and not is_single(ax) else 1 for frame, _ in rows]
    axes = make_axes(ax, sum(heights), len(panels), advice=choose_one(rows))
    for block, (frame, curves) in zip(np.split(axes, np.cumsum(heights)[:-1]), rows, strict=True):
        row = block[0]
        shown = [panel[-1] for panel in panels]
        if frame.is_image:
            _draw_images(row, frame, curves[0], shown, bool(extra))
            for cell, name in zip(block[1:].flat, shown, strict=False):
                width = np.ptp(curves[0].parts[name][1:], axis=0)
                frame.image(cell, width, frame.variable, cmap="magma", vmin=0)
                frame.label(cell, "", f"Width of its {prob:.0%} band")
            continue
        name, curves = (frame.value_name, curves) if by_site else rescale(frame, curves)
        for curve in curves:
            curve.parts[_RESIDUAL] = curve.parts["observation"] - curve.parts["observation"][0]
        for cell, panel in zip(row, panels, strict=True):
            entries = _draw(cell, frame, curves, panel, prob)
            frame.label(cell, name if cell is row[0] else "", _title(panel, bool(extra)))
        if row[0] is axes[0, 0]:
            title = f"means, {prob:.0%} bands" if len(curves) > 1 else None
            legend(row[-1], entries, title, beside=ax is None and len(curves) > 1)
        if extra and ax is None:
            limits = [*row[0].get_ylim(), *row[len(names) - 1].get_ylim()]
            row[0].sharey(row[len(names) - 1])
            row[0].set_ylim(min(limits), max(limits))
    return returned(axes)


def _read_field(
    field: FieldData, prediction: xr.Dataset, controls: list[str], index: Index | None
) -> PlottedField:
    measured = core(field).index if isinstance(field, FieldData) else None
    if (
        measured is not None
        and index is not None
        and measured.positional
        and not index.positional
        and (prediction.attrs.get("index_given") or len(measured) != len(index))
    ):
        raise ValueError(
            "`field` has no `index`, and `prediction` is not on the simulator's own outputs, so "
            "they cannot be matched. Give `FieldData` its `index`."
        )
    data = PlottedField.read(field, controls, index)
    site = prediction.attrs.get("experiment_site")
    if site is None or np.size(site) != len(field):
        return data
    shown = prediction.indexes["site"].get_indexer(np.ravel(site))
    return replace(data, site=shown[core(field).experiment])


def _title(panel: list[str], has_others: bool) -> str:
    if len(panel) > 1:
        return ""
    if panel == [_RESIDUAL]:
        return "Field data less the fit"
    calibrated = panel == ["simulator"] or not has_others
    return "Calibrated simulator" if calibrated else panel[0].replace("_", " ").capitalize()


def _draw(ax: Axes, frame: PlotFrame, curves: list[Bands], panel: list[str], prob: float) -> Legend:
    """Draw the parts named in `panel`, and return the entries for a legend."""
    entries: Legend = {}
    step = 0.0 if frame.labels is None else min(0.25, 0.8 / (len(curves) * len(panel)))
    fade = 0.4 if frame.is_line and len(curves) > 2 else 1.0  # bands that overlap would merge
    for k, curve in enumerate(curves):
        for j, name in enumerate(panel):
            colour = _COLOURS[name] if len(curves) == 1 else f"C{k}"
            shift = step * (k * len(panel) + j - (len(curves) * len(panel) - 1) / 2)
            shifted = replace(frame, at=frame.at + shift)
            if name == "reality":
                limits = curve.parts["observation"][1:]
                pale = shifted.band(ax, limits, color=colour, alpha=0.15 * fade)
            band = shifted.band(ax, curve.parts[name][1:], color=colour, alpha=0.35 * fade)
            dashes, marker = ("-", "_") if name == panel[-1] else ("--", "x")
            marks = {} if shifted.is_line else {"marker": marker, "markersize": 8}
            line = shifted.line(ax, curve.parts[name][0], color=colour, linestyle=dashes, **marks)
            if len(curves) > 1:
                entries[curve.name] = line
            else:
                what = "new measurement" if name == _RESIDUAL else "mean"
                entries[f"{name if len(panel) > 1 else what}, {prob:.0%} band"] = band, line
                if name == "reality":
                    entries["new measurement"] = pale
        # The measurements go with the panel's last part.
        at = curve.dots.at
        y = curve.dots.y
        if name in ("discrepancy", BIAS, _RESIDUAL):
            others = {"simulator", "trend", "discrepancy", BIAS} - {name}
            rest = np.sum([part[0] for key, part in curve.parts.items() if key in others], axis=0)
            y = y - np.interp(at[:, 0], frame.at[:, 0], rest, left=np.nan, right=np.nan)
        if len(y) and name != "trend":
            sd = None if name == _RESIDUAL else curve.dots.sd  # that band holds the noise already
            dots = Dots(at + shift, y, sd).draw(ax, "black" if len(curves) == 1 else colour)
            if len(curves) == 1:
                entries["field data"] = dots
    if name not in _LEVELS:
        ax.axhline(0, zorder=0, **GUIDE)
    if len(curves) > 1 and len(panel) > 1:
        key: Any = {"linestyle": "--"} if frame.is_line else {"marker": "x", "linestyle": "none"}
        entries["simulator"] = Line2D([], [], color="grey", **key)
    return entries


def _draw_images(
    axes: np.ndarray, frame: PlotFrame, curve: Bands, names: list[str], has_others: bool
) -> None:
    """Each part's mean. Measurements are dots in the same colours, unless they would hide it."""
    levels = np.concatenate([curve.parts[name][0] for name in _LEVELS])
    for ax, name in zip(axes, names, strict=True):
        mean = curve.parts[name][0]
        style = {"vmin": levels.min(), "vmax": levels.max()} if name in _LEVELS else signed(mean)
        frame.image(ax, mean, frame.variable, **style)
        if name in _LEVELS and 0 < len(curve.dots) <= _MOST_ON_IMAGE:
            curve.dots.draw_on_image(ax, **style)
        frame.label(ax, "", f"{_title([name], has_others)}\n{curve.name}".rstrip())
