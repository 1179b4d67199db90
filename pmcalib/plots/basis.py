"""An emulator's basis vectors, and the variance that each explains."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.options import require_count
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.basis.emulator import BasisEmulator
from pmcalib.emulators.emulator import Emulator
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
from pmcalib.plots.frame import PlotFrame, output_frames, signed


@announcing("Plotting")
def plot_basis(
    emulator: Emulator,
    *,
    output: str | None = None,
    max_vectors: int = 5,
    ax: AxesLike | None = None,
) -> Drawn:
    """Plot the leading basis vectors, and then the share of the variance that each explains.

    A vector is drawn as the change in the output for one sd of its weight. For labelled outputs
    that change is in sds of each output.

    Parameters
    ----------
    emulator : an emulator with a basis, such as `GPEmulator` or `LocalGPEmulator`
    output : str, optional
        One output variable. The default is a panel for each.
    max_vectors : int
    ax : matplotlib axes, optional
        One for each panel, or a single one for the first.

    Returns
    -------
    matplotlib axes, or an array of them
    """
    if not isinstance(emulator, BasisEmulator):
        raise TypeError(
            f"`emulator` is {type_of(emulator)}, which has no basis. Give a fitted "
            "`GPEmulator` or `LocalGPEmulator`."
        )
    basis = replace(core(emulator).basis, vectors=core(emulator).vectors)
    count = min(basis.vectors.shape[1], require_count(max_vectors, "max_vectors"))
    if not count:
        raise ValueError("The emulator has no basis vectors, because its runs are all the same.")
    names = [f"{j + 1}: {100 * share:.3g}%" for j, share in enumerate(basis.shares[:count])]
    domain = core(emulator).domain
    frames = output_frames(domain.index, output, domain.captions)
    # A line shows all the vectors in one panel, and an image needs a panel for each.
    panels = [(f, j) for f in frames for j in (range(count) if f.is_image else [None])]
    if is_single(ax):
        axes = wrapped_axes(ax, 1)
        panels = panels[:1]
    else:
        axes = wrapped_axes(ax, len(panels) + 1, advice=", give one")
        _shares(axes[-1], basis)
    for panel, (frame, j) in zip(axes, panels, strict=False):
        if j is None:
            _vectors(panel, frame, basis, names)
        else:
            vector = basis.vectors[frame.columns, j]
            frame.image(panel, vector, frame.variable, **signed(vector))
            frame.label(panel, "", f"Vector {names[j]}")
    return returned(axes)


def _vectors(ax: Axes, frame: PlotFrame, basis: Basis, names: list[str]) -> None:
    vectors = basis.vectors[frame.columns]
    name = f"change in {frame.value_name}"
    if frame.labels is not None:
        sd = np.sqrt(np.sum(vectors**2, axis=1) + basis.truncation_variance[frame.columns])
        vectors = vectors / np.where(sd > 0, sd, 1)[:, None]
        name = "change, in sds of the output"
    ax.axhline(0, **GUIDE)
    entries = {key: frame.line(ax, vectors[:, j], **line_style(j)) for j, key in enumerate(names)}
    frame.label(ax, name, "Basis vectors")
    legend(ax, entries)


def _shares(ax: Axes, basis: Basis) -> None:
    kept = basis.vectors.shape[1]
    shares = 100 * basis.shares
    number = np.arange(1, len(shares) + 1)
    ax.set_yscale("log" if shares[0] > 30 * shares[-1] else "linear")
    entries: Legend = {"kept": ax.bar(number[:kept], shares[:kept], color="C0")}
    if len(shares) > kept:
        entries["counted as error"] = ax.bar(number[kept:], shares[kept:], color="silver")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    title = f"The basis explains {shares[:kept].sum():.6g}%"
    write(ax, x="basis vector", y="explained variance (%)", title=title)
    legend(ax, entries)
