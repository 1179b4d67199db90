"""The simulator's runs, with the field data on top."""

import numpy as np
from matplotlib.axes import Axes

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.options import require_count
from pmcalib.data.captions import VALUE
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.runs import Runs
from pmcalib.data.tables.names import locate_names, tidy
from pmcalib.plots.axes import (
    AxesLike,
    Drawn,
    Legend,
    at_random,
    evenly,
    is_single,
    legend,
    make_axes,
    returned,
    wrapped_axes,
    write,
)
from pmcalib.plots.frame import (
    PlotFrame,
    choose_one,
    on_different_scales,
    one_output,
    output_frames,
)
from pmcalib.plots.measured import NO_DOTS, Dots, PlottedField
from pmcalib.plots.times import Ruler, as_seconds

# Chosen by eye: the most measurements to draw as levels, and over an image.
_MOST_LEVELS = 50
_MOST_ON_IMAGE = 150


@announcing("Plotting")
def plot_runs(
    runs: Ensemble,
    field: FieldData | None = None,
    *,
    against: str | None = None,
    output: str | None = None,
    max_runs: int = 300,
    ax: AxesLike | None = None,
) -> Drawn:
    """Plot the runs and the field data, to see whether the runs surround the measurements.

    Curves and labelled outputs are drawn run by run, and images as their mean and sd over the
    runs. Labelled outputs of very different sizes are each scaled by the runs' mean and sd.

    Parameters
    ----------
    runs : Ensemble
    field : FieldData, optional
    against : str, optional
        The input that a scalar output is plotted against. The default is a panel for each control
        input or, if there are none, for each parameter.
    output : str, optional
        One output variable or label. The default is a panel for each variable.
    max_runs : int
        Draw at most this many runs.
    ax : matplotlib axes, optional
        One for each panel, or a single one for the first.

    Returns
    -------
    matplotlib axes, or an array of them
    """
    if not isinstance(runs, Ensemble):
        raise TypeError(f"`runs` is {type_of(runs)}. Give an `Ensemble(t=..., y=...)`.")
    kept = core(runs).take(np.sort(at_random(len(runs), require_count(max_runs, "max_runs"))))
    y = kept.outputs.read()
    index = kept.index
    y[np.isinf(y)] = np.nan
    data = None if field is None else PlottedField.read(field, kept.controls.names, index)
    kept = kept if field is None else kept.captioned(core(field).captions)
    captions = kept.domain.captions
    frames = output_frames(index, output, captions)
    if index is None:
        return _scalar(kept, y[:, 0], captions.get(VALUE, "output"), data, against, ax)
    if len(frames) == len(frames[0].columns) == 1:
        [frame] = frames
        data = None if data is None else data.take(~np.isnan(data.place(frame, index)[:, 0]))
        name = one_output(frame, index, captions)
        return _scalar(kept, y[:, frame.columns[0]], name, data, against, ax)

    dots = [NO_DOTS if data is None else data.dots(data.place(frame, index)) for frame in frames]
    if against is not None:
        raise ValueError("`against` needs a single output. Choose a label with `output`.")
    if any(frame.is_image for frame in frames) and not is_single(ax):
        axes = make_axes(ax, len(frames), 2, advice=choose_one(frames))
    else:
        axes = wrapped_axes(ax, len(frames), advice=choose_one(frames))[:, None]
    for row, frame, measured in zip(axes, frames, dots, strict=True):
        draw = _image if frame.is_image else _curves
        draw(row, frame, y[:, frame.columns], measured)
    return returned(axes)


def _scalar(
    runs: Runs,
    y: np.ndarray,
    name: str,
    data: PlottedField | None,
    against: str | None,
    ax: AxesLike | None,
) -> Drawn:
    """A single output `(runs,)`, in a panel for each input."""
    names = [*runs.controls.names, *runs.parameters.names]
    columns = [*runs.controls.columns(runs.x), *runs.t.T]
    logged = np.append(runs.controls.is_logged, runs.parameters.is_logged)
    chosen: range | np.ndarray = range(len(runs.controls) or len(names))
    if against is not None:
        chosen = locate_names([tidy(against)], names, "against")
    names = [runs.domain.captions.get(key, key) for key in names]
    chosen = chosen[:1] if is_single(ax) else chosen
    axes = wrapped_axes(ax, len(chosen), advice=", choose an input with `against`")
    for panel, i in zip(axes, chosen, strict=True):
        levels = runs.controls.levels.get(i)
        values, clock = as_seconds(columns[i])
        ruler = Ruler.over(values, clock)
        across = ruler.place(values) if levels is None else runs.x[:, i] - 0.1
        entries: Legend = {"runs": panel.scatter(across, y, s=10, color="C0", alpha=0.5)}
        if data is not None and i < len(runs.controls):
            at = ruler.place(data.along(i, columns[i]))
            if levels is not None:
                given, codes = np.unique(at.astype(str), return_inverse=True)
                spelled = [
                    text.removesuffix(".0") if at.dtype.kind == "f" else text for text in given
                ]
                at = locate_names(spelled, levels, "field.x")[codes] + 0.1
            entries["field data"] = data.dots(at[:, None]).draw(panel)
            # A log axis would hide a measurement at or below 0.
            logged[i] &= np.all(at > 0)
        elif data is not None:  # a measurement has no parameters, so it is a level
            for value in np.sort(data.y)[evenly(len(data.y), _MOST_LEVELS)]:
                entries["field data"] = panel.axhline(value, color="black", linewidth=0.8)
        if logged[i]:
            panel.set_xscale("log")
        if levels is None:
            ruler.mark(panel.xaxis)
            write(panel, x=ruler.name(names[i]), y=name)
        else:
            PlotFrame.from_labels(levels, names[i]).label(panel, name)
        if panel is axes[0]:
            legend(panel, entries)
    return returned(axes)


def _moments(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's mean and sd, over the runs that have it."""
    masked = np.ma.masked_invalid(y)
    return masked.mean(axis=0).filled(np.nan), masked.std(axis=0).filled(np.nan)


def _curves(axes: np.ndarray, frame: PlotFrame, y: np.ndarray, dots: Dots) -> None:
    ax: Axes = axes[0]
    name = frame.value_name
    mean, sd = _moments(y)
    spread = np.ptp(np.where(np.isnan(y), mean, y), axis=0)
    if frame.labels is not None and on_different_scales(mean, spread):
        name = "sds from the runs' mean"
        scale = np.where(sd > 0, sd, np.abs(mean) + (mean == 0))
        y = (y - mean) / scale
        dots = dots.standardised(mean, scale)
    frame.line(ax, y, color="C0", alpha=float(np.clip(25 / len(y), 0.1, 0.8)), linewidth=0.8)
    # The legend gets an empty line, which is not faded.
    entries: Legend = {"runs": frame.line(ax, np.full(y.shape[1], np.nan), color="C0")}
    if dots:
        entries["field data"] = dots.draw(ax)
    frame.label(ax, name)
    legend(ax, entries)


def _image(axes: np.ndarray, frame: PlotFrame, y: np.ndarray, dots: Dots) -> None:
    mean, sd = _moments(y)
    values = np.concatenate([mean, dots.y])
    colours = {"vmin": np.nanmin(values), "vmax": np.nanmax(values)}
    frame.image(axes[0], mean, frame.variable, **colours)
    if dots:
        shown = at_random(len(dots), _MOST_ON_IMAGE)
        Dots(dots.at[shown], dots.y[shown]).draw_on_image(axes[0], **colours)
    frame.label(axes[0], "", "Mean of the runs, and field data" if dots else "Mean of the runs")
    if len(axes) > 1:
        frame.image(axes[1], sd, frame.variable, cmap="magma", vmin=0)
        frame.label(axes[1], "", "Sd of the runs")
