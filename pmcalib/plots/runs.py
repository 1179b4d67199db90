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
    evenly,
    is_single,
    legend,
    make_axes,
    returned,
    wrapped_axes,
    write,
)
from pmcalib.plots.frame import Frame, on_different_scales, one_output, output_frames
from pmcalib.plots.measured import Measured, draw_data
from pmcalib.plots.times import Ruler, as_seconds

_ADVICE = ", choose one `output`"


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
    # A fixed random choice: every n-th run of a factorial design would be a biased one.
    order = np.random.default_rng(0).permutation(len(runs))
    kept = core(runs).take(np.sort(order[: require_count(max_runs, "max_runs")]))
    y = kept.outputs.read()
    index = kept.index
    y[np.isinf(y)] = np.nan
    data = None if field is None else Measured.read(field, kept.controls.names, index)
    kept = kept if field is None else kept.captioned(core(field).captions)
    captions = kept.domain.captions
    if index is None:
        if output is not None:
            raise ValueError("`output` was given, but the runs' output is scalar. Leave it out.")
        return _scalar(kept, y[:, 0], captions.get(VALUE, "output"), data, against, ax)

    frames = output_frames(index, output, captions)
    places = [None if data is None else data.place(frame, index) for frame in frames]
    if len(frames) == len(frames[0].columns) == 1:
        [column] = frames[0].columns
        [at] = places
        data = None if data is None or at is None else data.take(~np.isnan(at[:, 0]))
        return _scalar(
            kept, y[:, column], one_output(frames[0], index, captions), data, against, ax
        )
    if against is not None:
        raise ValueError("`against` needs a single output. Choose a label with `output`.")
    images = any(frame.is_image for frame in frames) and not is_single(ax)
    if images:
        axes = make_axes(ax, len(frames), 2, advice=_ADVICE * (len(frames) > 1))
    else:
        axes = wrapped_axes(ax, len(frames), advice=_ADVICE * (len(frames) > 1))[:, None]
    for row, frame, at in zip(axes, frames, places, strict=True):
        placed = None
        if data is not None and at is not None:
            shown = ~np.isnan(at).any(axis=1)
            placed = at[shown], data.take(shown)
        (_image if frame.is_image else _curves)(row, frame, y[:, frame.columns], placed)
    return returned(axes)


def _scalar(
    runs: Runs,
    y: np.ndarray,
    name: str,
    data: Measured | None,
    against: str | None,
    ax: AxesLike | None,
) -> Drawn:
    names = [*runs.controls.names, *runs.parameters.names]
    columns = [*runs.controls.columns(runs.x), *runs.t.T]
    logged = np.append(runs.controls.is_logged, runs.parameters.is_logged)
    chosen: range | np.ndarray = range(len(runs.controls) or len(names))
    if against is not None:
        chosen = locate_names([tidy(against)], names, "against")
    names = [runs.domain.captions.get(own, own) for own in names]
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
            entries["field data"] = draw_data(panel, at, data.y, data.sd)
            # A log axis would hide a measurement at or below 0.
            logged[i] = logged[i] and np.all(at > 0)
        elif data is not None:  # a measurement has no parameters, so it is a level
            for value in np.sort(data.y)[evenly(len(data.y), 50)]:
                entries["field data"] = panel.axhline(value, color="black", linewidth=0.8)
        if logged[i]:
            panel.set_xscale("log")
        if levels is None:
            ruler.mark(panel.xaxis)
            write(panel, x=ruler.name(names[i]), y=name)
        else:
            Frame.from_labels(levels, names[i]).label(panel, name)
        if panel is axes[0]:
            legend(panel, entries)
    return returned(axes)


def _moments(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's mean and sd, over the runs that have it."""
    masked = np.ma.masked_invalid(y)
    return masked.mean(axis=0).filled(np.nan), masked.std(axis=0).filled(np.nan)


def _curves(
    axes: np.ndarray, frame: Frame, y: np.ndarray, data: tuple[np.ndarray, Measured] | None
) -> None:
    ax: Axes = axes[0]
    name = frame.variable or "output"
    centre = np.zeros(y.shape[1])
    scale = np.ones(y.shape[1])
    mean, sd = _moments(y)
    if frame.labels is not None and on_different_scales(
        mean, np.ptp(np.where(np.isnan(y), mean, y), axis=0)
    ):
        name = "sds from the runs' mean"
        centre = mean
        scale = sd
        scale = np.where(scale > 0, scale, np.abs(centre) + (centre == 0))
    alpha = float(np.clip(25 / len(y), 0.1, 0.8))
    frame.line(ax, (y - centre) / scale, color="C0", alpha=alpha, linewidth=0.8)
    key = frame.line(ax, np.full(y.shape[1], np.nan), color="C0")
    entries: Legend = {"runs": key}
    if data is not None and len(data[0]):
        at = data[0][:, 0]
        measured = data[1]
        place = np.zeros(len(at), dtype=int) if frame.labels is None else at.astype(int)
        bars = None if measured.sd is None else measured.sd / scale[place]
        entries["field data"] = draw_data(ax, at, (measured.y - centre[place]) / scale[place], bars)
    frame.label(ax, name)
    legend(ax, entries)


def _image(
    axes: np.ndarray, frame: Frame, y: np.ndarray, data: tuple[np.ndarray, Measured] | None
) -> None:
    mean, sd = _moments(y)
    dots = data is not None and len(data[0]) > 0
    values = mean if data is None else np.concatenate([mean, data[1].y])
    colours = {"vmin": np.nanmin(values), "vmax": np.nanmax(values)}
    frame.image(axes[0], mean, frame.variable, **colours)
    if data is not None and dots:
        shown = np.random.default_rng(0).permutation(len(data[0]))[:150]
        edges = {"edgecolors": "white", "linewidths": 0.6}
        axes[0].scatter(*data[0][shown].T, c=data[1].y[shown], s=16, **edges, **colours)
    frame.label(axes[0], "", "Mean of the runs" + ", and field data" * dots)
    if len(axes) > 1:
        frame.image(axes[1], sd, frame.variable, cmap="magma", vmin=0)
        frame.label(axes[1], "", "Sd of the runs")
