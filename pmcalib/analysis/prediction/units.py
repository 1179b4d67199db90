"""Which units a prediction is for: measured ones, or new ones from their population."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import find_names, locate_names, tidy_names
from pmcalib.model.varying.varied import Varied

NEW = "new"


def choose_units(
    varied: Sequence[Varied], controls: Inputs, sites: np.ndarray, unit: object
) -> tuple[np.ndarray, np.ndarray]:
    """The sites, and their units `(sites, varied)`, from the `x` and `unit` of `predict`."""
    columns = []
    for parameter, labels in zip(varied, _by_parameter(varied, unit), strict=True):
        if labels is None:
            columns.append(_from_controls(parameter, controls, sites))
        else:
            columns.append(_from_labels(parameter, labels))
    count = max(len(sites), *map(len, columns))
    if wrong := [len(given) for given in (*columns, sites) if len(given) not in (1, count)]:
        raise ValueError(
            f"`unit` and the {counted(len(sites), 'site')} do not pair up, as there are {count} of "
            f"one and {wrong[0]} of another. Give one label, or one for each row of `x`."
        )
    codes = np.column_stack([np.broadcast_to(column, count) for column in columns])
    return np.broadcast_to(sites, (count, sites.shape[1])), codes


def _by_parameter(varied: Sequence[Varied], unit: object) -> list[object]:
    names = [parameter.name for parameter in varied]
    first = varied[0]
    if isinstance(unit, Mapping):
        at = locate_names(tidy_names(unit, "unit"), names, "unit").tolist()
        given = dict(zip(at, unit.values(), strict=True))
        return [given.get(k) for k in range(len(names))]
    alike = all(
        np.array_equal(parameter.unit, first.unit)
        and np.array_equal(parameter.labels, first.labels)
        for parameter in varied
    )
    if not (alike or unit is None or (isinstance(unit, str) and unit == NEW)):
        raise ValueError(
            f"{listing(names)} vary by different groups, so it is unclear whose `unit` is meant. "
            f"Give a dict by parameter, as in unit={{{names[0]!r}: {first.labels[0].item()!r}}}."
        )
    return [unit] * len(names)


def _from_controls(parameter: Varied, controls: Inputs, sites: np.ndarray) -> np.ndarray:
    """One new unit for all the sites, unless a control says which unit each is."""
    count = len(parameter.labels)
    if parameter.by is None:
        return np.array([count])
    asked = pd.Series(controls.columns(sites)[find_names([parameter.by], controls.names)[0]])
    # Either way the groups are numbered in order of appearance, so the measured ones come first.
    if parameter.labels.dtype.kind in "iuf" and asked.dtype.kind in "iuf":
        known = parameter.labels[:, None].astype(float)
        group = distinct_rows(np.vstack([known, asked.to_numpy(float)[:, None]]), like=known)[1]
    else:
        group = pd.factorize(np.append(parameter.labels.astype(str), asked.astype(str)))[0]
    unit_of_group = np.arange(group.max() + 1) + count - group[:count].max() - 1
    unit_of_group[group[:count]] = np.arange(count)
    return unit_of_group[group[count:]]


def _from_labels(parameter: Varied, labels: object) -> np.ndarray:
    known = {label: k for k, label in enumerate(parameter.labels.tolist())}
    known.setdefault(NEW, len(parameter.labels))
    given = pd.Series(np.ravel(np.asarray(labels, dtype=object)))
    codes = [known.get(label, known.get(str(label), -1)) for label in given]
    if not codes or -1 in codes:
        raise ValueError(
            f"`unit` has [{listing(given[np.less(codes, 0)])}], but the units of "
            f"{parameter.name!r} are {listing(parameter.labels.tolist())}. Give one of those, or "
            f"{NEW!r}."
        )
    return np.array(codes)


def with_new_units(
    posterior: Posterior, varied: Sequence[Varied], codes: np.ndarray, rng: np.random.Generator
) -> Posterior:
    """Each draw with as many more units as `codes` asks for, from its own population."""
    draws = dict(posterior.draws)
    values = {**posterior.calibration.fixed, **posterior.draws}
    for parameter, count in zip(varied, codes.max(axis=0) + 1, strict=True):
        if count > len(parameter.labels):
            mean = draws["theta"][:, [parameter.position] * (count - len(parameter.labels))]
            new = parameter.scale.draw(mean, np.reshape(values[parameter.spread_key], (-1, 1)), rng)
            draws[parameter.key] = np.hstack([draws[parameter.key], new])
    return replace(posterior, draws=draws)


def unit_coords(varied: Sequence[Varied], codes: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
    """Each site's label, for each varied parameter."""
    coords = {}
    for parameter, at in zip(varied, codes.T, strict=True):
        labels = (
            parameter.labels
            if at.max() < len(parameter.labels)
            else np.append(parameter.labels.astype(str), NEW)
        )
        coords[parameter.dimension] = "site", labels[np.minimum(at, len(parameter.labels))]
    return coords
