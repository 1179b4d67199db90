"""Reduce a prediction's draws to means and bands, each with the measurements that belong to it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pmcalib.data.captions import VALUE
from pmcalib.data.grids.index import Index
from pmcalib.plots.axes import evenly
from pmcalib.plots.frame import Frame, on_different_scales, one_output, site_frame
from pmcalib.plots.measured import Measured

PARTS = ("simulator", "trend", "discrepancy", "reality", "observation")
BIAS = "measurement_bias"
_MOST_SITES = 6


@dataclass(frozen=True, eq=False)
class Series:
    """One curve of each part, `(3, places)` as mean, low and high, and the data that go with it."""

    name: str
    parts: dict[str, np.ndarray]
    at: np.ndarray
    y: np.ndarray
    sd: np.ndarray | None


def _summarise(prediction: xr.Dataset, prob: float) -> dict[str, np.ndarray]:
    """Each part's mean and limits, `(3, sites, outputs)`."""
    parts = {}
    for name in [*PARTS, *({BIAS} & set(prediction))]:
        array = prediction[name].transpose(..., "site", "index", missing_dims="ignore")
        draws = array.to_numpy().reshape(-1, array.sizes["site"], array.sizes.get("index", 1))
        limits = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        parts[name] = np.concatenate([draws.mean(axis=0)[None], limits])
    return parts


def _series(
    name: str, parts: dict[str, np.ndarray], data: Measured | None, at: np.ndarray | None
) -> Series:
    """A series with the measurements whose place `at` is not NaN."""
    if data is None or at is None:
        return Series(name, parts, np.empty((0, 2)), np.empty(0), None)
    shown = ~np.isnan(at).any(axis=1)
    return Series(
        name, parts, at[shown], data.y[shown], None if data.sd is None else data.sd[shown]
    )


def _describe(controls: dict[str, np.ndarray], site: int) -> str:
    return ", ".join(
        f"{key} = {column[site]:{'.4g' if column.dtype.kind == 'f' else ''}}".removesuffix(
            " 00:00:00"
        )
        for key, column in controls.items()
    )


def over_sites(
    prediction: xr.Dataset,
    index: Index | None,
    frames: list[Frame],
    controls: dict[str, np.ndarray],
    measured: Measured | None,
    prob: float,
    captions: Mapping[str, str],
) -> tuple[Frame, list[Series]]:
    """One output, against the control inputs."""
    names = list(controls)
    columns = list(controls.values())
    at = None
    frame = site_frame(names, columns, prediction.sizes["site"])
    value = captions.get(VALUE, "")
    if measured is not None:
        drawn = [] if frame.labels is not None else [names.index(name) for name in frame.names]
        site = measured.sites_among(columns, skip=drawn)
        along = [measured.along(i, columns[i]) for i in drawn]
        at = frame.place(np.column_stack(along or [site]).astype(float))
        at[site < 0] = np.nan
    if index is not None:
        [only] = frames
        prediction = prediction.isel(index=only.columns)
        value = one_output(only, index, captions)
        if measured is not None and at is not None:
            at[
                ~np.isclose(
                    measured.place(only, index),
                    only.at,
                    rtol=1e-13 if index.clocks else 1e-9,
                    atol=0,
                )[:, 0]
            ] = np.nan
    held = {name: c for name, c in controls.items() if name not in frame.names and len(set(c)) == 1}
    frame = replace(frame, names=tuple(captions.get(n, n) for n in frame.names), variable=value)
    if 0 < len(held) <= 3 and not frame.is_image:
        frame = replace(frame, names=(f"{frame.names[0]}\nat {_describe(held, 0)}",))
    parts = {key: own[:, frame.columns, 0] for key, own in _summarise(prediction, prob).items()}
    return frame, [_series("", parts, measured, at)]


def over_outputs(
    prediction: xr.Dataset,
    index: Index,
    frame: Frame,
    controls: dict[str, np.ndarray],
    measured: Measured | None,
    prob: float,
) -> tuple[Frame, list[Series]]:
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
        here = None if measured is None else np.where((site == position)[:, None], at, np.nan)
        curves.append(_series(name, {key: p[:, k] for key, p in parts.items()}, measured, here))
    return frame, curves


def rescale(frame: Frame, curves: list[Series]) -> tuple[str, list[Series]]:
    """Put labelled outputs of very different sizes on one scale. Return the values' name too."""
    centre = np.mean([curve.parts["reality"][0] for curve in curves], axis=0)
    width = np.mean([np.ptp(curve.parts["observation"][1:], axis=0) for curve in curves], axis=0)
    if frame.labels is None or not width.all() or not on_different_scales(centre, width):
        return frame.variable or "output", curves
    scaled = []
    half = width / 2
    for curve in curves:
        place = curve.at[:, 0].astype(int)
        parts = {
            key: (part - centre * (key not in ("trend", "discrepancy", BIAS))) / half
            for key, part in curve.parts.items()
        }
        y = (curve.y - centre[place]) / half[place]
        sd = curve.sd
        scaled.append(replace(curve, parts=parts, y=y, sd=None if sd is None else sd / half[place]))
    return "from reality's mean, in half-widths\nof a new measurement's band", scaled
