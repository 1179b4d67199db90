"""How the output changes with each input, on average over the others."""

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib import cm, colors
from matplotlib.axes import Axes

from pmcalib.analysis.response import Response
from pmcalib.analysis.sensitivity import main_effects
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.options import fit_generator, require_count
from pmcalib.backend.runtime.types import Bounds, RandomSeed, TableLike
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.inputs import Inputs
from pmcalib.emulators.emulator import Emulator
from pmcalib.plots.axes import (
    AxesLike,
    Drawn,
    colour_bar,
    is_single,
    legend,
    line_style,
    make_axes,
    returned,
    wrapped_axes,
    write,
)
from pmcalib.plots.frame import PlotFrame, choose_one, output_frames
from pmcalib.plots.indices import plot_indices
from pmcalib.plots.times import Ruler

# The values of each input. Chosen by eye: enough for a smooth line, and with one at each quartile.
_N_LEVELS = 21

#: For each input, its levels and the mean output at each, `(levels, outputs)`.
type _Effects = list[tuple[np.ndarray, np.ndarray]]


@announcing("Plotting")
def plot_main_effects(
    source: Simulator | Emulator | xr.Dataset,
    *,
    x: TableLike | None = None,
    bounds: Bounds | None = None,
    output: str | None = None,
    n_samples: int = 128,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    ax: AxesLike | None = None,
) -> Drawn:
    """Plot each input's main effect: the output as it varies, averaged over the other inputs.

    There is a panel for each input. A scalar output is drawn against the input, and labelled
    outputs as their change from the mean. A curve's change is drawn for five values of the input.
    An image shows the sd of the effect. The result of `sobol_indices` is drawn as bars of the
    overall indices, with a second panel for any pairwise ones.

    Parameters
    ----------
    source : Simulator, a fitted emulator, or the result of `sobol_indices`
    x, bounds
        As in `sobol_indices`, but `x` is a single site.
    output : str, optional
        One output variable or label. The default is a row of panels for each variable.
    n_samples : int
        How many values of the other inputs to average over.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    ax : matplotlib axes, optional
        One for each panel, or a single one, on which the inputs are compared.

    Returns
    -------
    matplotlib axes, or an array of them
    """
    if isinstance(source, xr.Dataset):
        if not (x is None and bounds is None and output is None):
            raise ValueError(
                "`source` holds finished indices, which `x`, `bounds` and `output` cannot change. "
                "Leave them out, and give `x` or `bounds` to `sobol_indices`."
            )
        return plot_indices(source, ax)
    response = Response(source, x, bounds)
    n_samples = require_count(n_samples, "n_samples")
    if response.n_sites > 1:
        raise ValueError(f"There are {response.n_sites} sites. Give the one to plot as `x`.")
    captions = response.captions
    frames = output_frames(response.index, output, captions)
    inputs = replace(
        response.inputs, names=tuple(captions.get(n, n) for n in response.inputs.names)
    )
    effects = main_effects(response, _N_LEVELS, n_samples, fit_generator(random_seed), progressbar)
    count = 1 if is_single(ax) else len(inputs)
    if len(frames) == 1:
        axes = wrapped_axes(ax, count, advice=", give one")[None]
    else:
        axes = make_axes(ax, len(frames), count, advice=choose_one(frames))

    for row, frame in zip(axes, frames, strict=True):
        in_frame = [(levels, y[:, frame.columns]) for levels, y in effects]
        if count < len(inputs):
            _compare(row[0], frame, inputs, in_frame)
            continue
        if frame.is_image:
            _images(row, frame, inputs, in_frame)
            continue
        draw = _curves if frame.labels is None else _labelled
        draw(row, frame, inputs, in_frame)
        limits = np.ravel([panel.get_ylim() for panel in row])
        for panel in row:
            panel.set_ylim(limits.min(), limits.max())
    return returned(axes)


def _change(y: np.ndarray, *, numeric: bool) -> np.ndarray:
    """`(levels, outputs)` less its mean over the input. The ends of a range count by half."""
    return y - _mean(y, numeric)


def _mean(y: np.ndarray, numeric: bool) -> np.ndarray:
    return np.trapezoid(y, axis=0) / (len(y) - 1) if numeric else y.mean(axis=0)


def _sds(inputs: Inputs, effects: _Effects) -> np.ndarray:
    """The sd of each main effect, `(inputs, outputs)`."""
    kinds = [(y, i not in inputs.levels) for i, (_, y) in enumerate(effects)]
    return np.sqrt([_mean(_change(y, numeric=numeric) ** 2, numeric) for y, numeric in kinds])


def _label_scale(inputs: Inputs, effects: _Effects) -> tuple[np.ndarray, str]:
    """What to divide labelled outputs' effects by, and how to say so."""
    size = np.sqrt(np.sum(_sds(inputs, effects) ** 2, axis=0))
    if size.max() > 10 * size.min():
        return np.where(size > 0, size, 1), ",\nin sds of all its main effects"
    return np.ones(len(size)), ""


def _labelled(axes: np.ndarray, frame: PlotFrame, inputs: Inputs, effects: _Effects) -> None:
    assert frame.labels is not None
    several = len(frame.labels) > 1
    scale, unit = _label_scale(inputs, effects)
    for i, (ax, (levels, y)) in enumerate(zip(axes, effects, strict=True)):
        ruler = Ruler.over(levels, inputs.clocks.get(i))
        at = ruler.place(levels)[:, None]
        across = PlotFrame(np.arange(len(levels)), at, (inputs.names[i],), rulers=(ruler,))
        if i in inputs.levels:
            across = PlotFrame.from_labels(inputs.levels[i], inputs.names[i])
        if several:
            y = _change(y, numeric=i not in inputs.levels) / scale
        if i in inputs.logged:
            ax.set_xscale("log")
        lines = [across.line(ax, column, **line_style(k)) for k, column in enumerate(y.T)]
        across.label(ax, f"change in {frame.value_name}{unit}" if several else str(frame.labels[0]))
    if 1 < len(lines) <= 20:
        legend(axes[-1], dict(zip(frame.labels, lines, strict=True)))


def _curves(axes: np.ndarray, frame: PlotFrame, inputs: Inputs, effects: _Effects) -> None:
    for i, (ax, (levels, y)) in enumerate(zip(axes, effects, strict=True)):
        change = _change(y, numeric=i not in inputs.levels)
        if i in inputs.levels:
            lines = [frame.line(ax, row, **line_style(k)) for k, row in enumerate(change)]
            legend(ax, dict(zip(inputs.levels[i], lines, strict=True)))
        else:
            ruler = Ruler.over(levels, inputs.clocks.get(i))
            levels = ruler.place(levels)
            norm = colors.LogNorm if i in inputs.logged else colors.Normalize
            key = cm.ScalarMappable(norm(levels[0], levels[-1]), "viridis")
            for k in range(0, len(levels), len(levels) // 4):
                frame.line(ax, change[k], color=key.to_rgba(levels[k]))
            ruler.mark(colour_bar(ax, key, ruler.name("")))
        frame.label(ax, f"change in {frame.value_name}", inputs.names[i])


def _images(axes: np.ndarray, frame: PlotFrame, inputs: Inputs, effects: _Effects) -> None:
    sds = _sds(inputs, effects)
    name = f"sd of the effect on {frame.value_name}"
    for ax, title, sd in zip(axes, inputs.names, sds, strict=True):
        frame.image(ax, sd, name, cmap="magma", vmin=0, vmax=sds.max() or 1)
        frame.label(ax, "", title)


def _compare(ax: Axes, frame: PlotFrame, inputs: Inputs, effects: _Effects) -> None:
    """All the inputs on one axes."""
    sds = _sds(inputs, effects)
    name = frame.value_name
    if frame.is_image:
        ax.bar(np.arange(len(inputs)), np.sqrt(np.mean(sds**2, axis=1)))
        PlotFrame.from_labels(inputs.names).label(ax, f"root mean square effect on {name}")
        return
    if frame.labels is not None and len(frame.labels) == 1:
        lines = []
        for i, (_, y) in enumerate(effects):
            style = line_style(i) | (
                {"marker": "o", "linestyle": "none"} if i in inputs.levels else {}
            )
            lines += ax.plot(np.linspace(0, 1, len(y)), y[:, 0], **style)  # type: ignore[arg-type]
        write(ax, x="position in the input's range", y=str(frame.labels[0]))
    else:
        scale, unit = (1.0, "") if frame.labels is None else _label_scale(inputs, effects)
        lines = [frame.line(ax, sd / scale, **line_style(i)) for i, sd in enumerate(sds)]
        frame.label(ax, f"sd of the effect on {name}{unit}")
    legend(ax, dict(zip(inputs.names, lines, strict=True)))
