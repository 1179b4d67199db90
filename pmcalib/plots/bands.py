"""Reduce a prediction's draws to means and bands, each with the measurements that belong to it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pmcalib.data.captions import VALUE
from pmcalib.data.grids.index import Index
from pmcalib.plots.axes import evenly
from pmcalib.plots.frame import PlotFrame, on_different_scales, one_output, site_frame
from pmcalib.plots.measured import NO_DOTS, Dots, PlottedField

PARTS = ("simulator", "trend", "discrepancy", "reality", "observation")
BIAS = "measurement_bias"
# Chosen by eye: the bands of more sites hide each other.
_MOST_SITES = 6


@dataclass(frozen=True, eq=False)
class Bands:
    """One curve of each part, `(3, places)` as mean, low and high, and the data that go with it."""

    name: str
    parts: dict[str, np.ndarray]
    dots: Dots


def _summarise(prediction: xr.Dataset, prob: float) -> dict[str, np.ndarray]:
    """Each part's mean and limits, `(3, sites, outputs)`."""
    parts = {}
    for name in [*PARTS, *({BIAS} & set(prediction))]:
        array = prediction[name].transpose(..., "site", "index", missing_dims="ignore")
        draws = array.to_numpy().reshape(-1, array.sizes["site"], array.sizes.get("index", 1))
        limits = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        parts[name] = np.concatenate([draws.mean(axis=0)[None], limits])
    return parts


def _describe(controls: dict[str, np.ndarray], site: int) -> str:
    """As in 'load = 2, metal = tin'."""
    words = []
    for name, column in controls.items():
        value = f"{column[site]:.4g}" if column.dtype.kind == "f" else str(column[site])
        words.append(f"{name} = {value.removesuffix(' 00:00:00')}")
    return ", ".join(words)


def over_sites(
    prediction: xr.Dataset,
    index: Index | None,
    only: PlotFrame,
    controls: dict[str, np.ndarray],
    measured: PlottedField | None,
    prob: float,
    captions: Mapping[str, str],
) -> tuple[PlotFrame, list[Bands]]:
    """The one output in the frame `only`, against the control inputs."""
    names = list(controls)
    columns = list(controls.values())
    frame = site_frame(names, columns, prediction.sizes["site"])
    value = captions.get(VALUE, "")
    if index is not None:
        prediction = prediction.isel(index=only.columns)
        value = one_output(only, index, captions)
    dots = NO_DOTS
    if measured is not None:
        drawn = [] if frame.labels is not None else [names.index(name) for name in frame.names]
        site = measured.sites_among(columns, skip=drawn)
        along = [measured.along(i, columns[i]) for i in drawn]
        at = frame.place(np.column_stack(along or [site]).astype(float))
        at[site < 0] = np.nan
        if index is not None:
            rounding = 1e-13 if index.clocks else 1e-9  # dates are large numbers
            same = np.isclose(measured.place(only, index), only.at, rtol=rounding, atol=0)
            at[~same[:, 0]] = np.nan
        dots = measured.dots(at)
    held = {name: c for name, c in controls.items() if name not in frame.names and len(set(c)) == 1}
    frame = replace(frame, names=tuple(captions.get(n, n) for n in frame.names), variable=value)
    if 0 < len(held) <= 3 and not frame.is_image:
        frame = replace(frame, names=(f"{frame.names[0]}\nat {_describe(held, 0)}",))
    parts = {key: part[:, frame.columns, 0] for key, part in _summarise(prediction, prob).items()}
    return frame, [Bands("", parts, dots)]


def over_outputs(
    prediction: xr.Dataset,
    index: Index,
    frame: PlotFrame,
    controls: dict[str, np.ndarray],
    measured: PlottedField | None,
    prob: float,
) -> tuple[PlotFrame, list[Bands]]:
    """A few sites, each against the outputs."""
    sites = evenly(prediction.sizes["site"], 1 if frame.is_image else _MOST_SITES)
    parts = _summarise(prediction.isel(site=sites, index=frame.columns), prob)
    if measured is not None:
        at = measured.place(frame, index)
        site = measured.sites_among(list(controls.values()))
    curves = []
    for k, position in enumerate(sites):
        name = _describe(controls, position)
        name = name if len(name) <= 40 else f"site {int(prediction['site'][position])}"
        dots = NO_DOTS
        if measured is not None:
            dots = measured.dots(np.where((site == position)[:, None], at, np.nan))
        curves.append(Bands(name, {key: part[:, k] for key, part in parts.items()}, dots))
    return frame, curves


def rescale(frame: PlotFrame, curves: list[Bands]) -> tuple[str, list[Bands]]:
    """Put labelled outputs of very different sizes on one scale. Return the values' name too."""
    centre = np.mean([curve.parts["reality"][0] for curve in curves], axis=0)
    width = np.mean([np.ptp(curve.parts["observation"][1:], axis=0) for curve in curves], axis=0)
    if frame.labels is None or not width.all() or not on_different_scales(centre, width):
        return frame.value_name, curves
    scaled = []
    half = width / 2
    for curve in curves:
        # A difference has no level to take away.
        parts = {
            key: (part if key in ("trend", "discrepancy", BIAS) else part - centre) / half
            for key, part in curve.parts.items()
        }
        scaled.append(Bands(curve.name, parts, curve.dots.standardised(centre, half)))
    return "from reality's mean, in half-widths\nof a new measurement's band", scaled
