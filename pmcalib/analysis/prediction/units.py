"""Which units a prediction is for: measured ones, or new ones from their population."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.data.points import Points
from pmcalib.data.tables.names import locate_names, tidy_names
from pmcalib.model.varying.units import Units, Varied

NEW = "new"


def choose_units(
    units: Units, measured: Points, sites: np.ndarray | None, unit: object
) -> tuple[np.ndarray, np.ndarray]:
    """The sites and their `Points.unit`, from the `x` and `unit` of `predict`."""
    if sites is None and unit is None:
        assert measured.unit is not None
        return measured.x, measured.unit
    sites = units.pooled.x if sites is None else sites
    given = _by_parameter(units, unit)
    columns = [
        _from_controls(own, k, measured, sites) if labels is None else _from_labels(own, labels)
        for k, (own, labels) in enumerate(zip(units.varied, given, strict=True))
    ]
    count = max(len(sites), *map(len, columns))
    if wrong := [len(own) for own in (*columns, sites) if len(own) not in (1, count)]:
        raise ValueError(
            f"`unit` and the {counted(len(sites), 'site')} do not pair up, as there are {count} of "
            f"one and {wrong[0]} of another. Give one label, or one for each row of `x`."
        )
    codes = np.column_stack([np.broadcast_to(column, count) for column in columns])
    return np.broadcast_to(sites, (count, sites.shape[1])), codes


def _by_parameter(units: Units, unit: object) -> list[object]:
    names = [own.name for own in units.varied]
    first = units.varied[0]
    if isinstance(unit, Mapping):
        at = locate_names(tidy_names(unit, "unit"), names, "unit").tolist()
        given = dict(zip(at, unit.values(), strict=True))
        return [given.get(k) for k in range(len(names))]
    alike = all(
        np.array_equal(own.unit, first.unit) and np.array_equal(own.labels, first.labels)
        for own in units.varied
    )
    if not (alike or unit is None or (isinstance(unit, str) and unit == NEW)):
        raise ValueError(
            f"{listing(names)} vary by different groups, so it is unclear whose `unit` is meant. "
            f"Give a dict by parameter, as in unit={{{names[0]!r}: {first.labels[0].item()!r}}}."
        )
    return [unit] * len(names)


def _from_controls(own: Varied, k: int, measured: Points, sites: np.ndarray) -> np.ndarray:
    """One new unit for all the sites, unless a control says which unit each is."""
    if own.control is None or measured.unit is None:
        return np.array([len(own.labels)])
    known = measured.x[:, [own.control]]
    # The groups are numbered in order of appearance, so the measured ones come first.
    group = distinct_rows(np.vstack([known, sites[:, [own.control]]]), like=known)[1]
    of_group = np.arange(group.max() + 1) + len(own.labels) - group[: len(known)].max() - 1
    of_group[group[: len(known)]] = measured.unit[:, k]
    return of_group[group[len(known) :]]


def _from_labels(own: Varied, labels: object) -> np.ndarray:
    known = {label: k for k, label in enumerate(own.labels.tolist())}
    known.setdefault(NEW, len(own.labels))
    given = pd.Series(np.ravel(np.asarray(labels, dtype=object)))
    codes = [known.get(label, known.get(str(label), -1)) for label in given]
    if not codes or -1 in codes:
        raise ValueError(
            f"`unit` has [{listing(given[np.less(codes, 0)])}], but the units of {own.name!r} are "
            f"{listing(own.labels.tolist())}. Give one of those, or {NEW!r}."
        )
    return np.array(codes)


def with_new_units(
    posterior: Posterior, units: Units, codes: np.ndarray, rng: np.random.Generator
) -> Posterior:
    """Each draw with as many more units as `codes` asks for, from its own population."""
    draws = dict(posterior.draws)
    values = {**posterior.calibration.fixed, **posterior.draws}
    for own, count in zip(units.varied, codes.max(axis=0) + 1, strict=True):
        if count > len(own.labels):
            mean = draws["theta"][:, [own.position] * (count - len(own.labels))]
            new = own.scale.draw(mean, np.reshape(values[own.spread_key], (-1, 1)), rng)
            draws[own.key] = np.hstack([draws[own.key], new])
    return replace(posterior, draws=draws)


def unit_coords(units: Units, codes: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
    """Each site's label, for each varied parameter."""
    coords = {}
    for own, at in zip(units.varied, codes.T, strict=True):
        labels = (
            own.labels if at.max() < len(own.labels) else np.append(own.labels.astype(str), NEW)
        )
        coords[own.dimension] = "site", labels[np.minimum(at, len(own.labels))]
    return coords
