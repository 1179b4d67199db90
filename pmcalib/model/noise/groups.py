"""Which measurements share a `noise_sd`, and which one a new measurement takes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import spatial

from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.experiments import match_experiments
from pmcalib.data.points import Points
from pmcalib.data.tables.names import find_names, locate_names, tidy
from pmcalib.discrepancies.problem import Problem
from pmcalib.model.noise.options import Grouping, NoiseOptions

# Enough to break a tie between sites, and no more.
_UNIT_STEP = 1e-9


def in_order(options: NoiseOptions, problem: Problem) -> NoiseOptions:
    """The options with any list of groups by row of `y` or, if it is indexed so, by output."""
    by = options.per_output
    field = problem.field
    index = problem.points.index
    if not isinstance(by, tuple):
        return options
    keys = pd.RangeIndex(len(by)) if options.keys is None else options.keys
    if index is not None and index.labels is not None and keys.dtype.kind not in "iuf":
        names = [tidy(key) for key in keys]
        if (find_names(np.unique(index.labels).tolist(), names) >= 0).all():
            return replace(options, per_output=dict(zip(names, by, strict=True)))
    at = match_experiments(field, keys, "per_output")
    if at is None:
        return options
    groups = np.full(field.n_rows, "", dtype=object)
    groups[field.rows] = np.array(by, dtype=object)[at]
    return replace(options, per_output=tuple(groups))


def find_groups(problem: Problem, by: Grouping) -> tuple[np.ndarray, dict[str, tuple[str, ...]]]:
    """The group of each measurement, and the groups' dimension with its labels."""
    noise = problem.noise
    field = problem.field
    index = problem.points.index
    _check(problem, by)
    names = _kinds(problem.points, by)[noise.cell]
    if isinstance(by, tuple):
        names = _joined(names, np.array(by)[field.rows[noise.experiment]])
    elif by is True and index is not None and index.labels is None:
        first, output = index.distinct()
        names = np.array([", ".join(index.spell(i, digits=14)) for i in first])
        names = names[output[noise.cell]]
    group, labels = pd.factorize(names)
    dim = "noise_group"
    if by is True:
        dim = "output" if index is not None and index.variables else "noise_output"
    return group, {dim: tuple(map(str, labels))}


def groups_at(problem: Problem, by: Grouping, points: Points, cells: np.ndarray) -> np.ndarray:
    """The group of the nearest measurement of the same kind as each of `cells`, or else -1.

    `points` begin with the measured cells.
    """
    noise = problem.noise
    index = points.index
    place = np.zeros((len(points), 1))
    if isinstance(by, tuple):
        place = np.hstack([place, points.unit_x[points.site]])
        if points.unit is not None:  # a measured unit of a `Varying` parameter keeps its group
            place = np.hstack([place, _UNIT_STEP * points.unit[points.site]])
    elif by is True and index is not None and index.labels is None:
        place = index.coordinates
    elif isinstance(by, dict) and index is not None and index.labels is None:
        # The labels are numbers, and are now asked for as a grid.
        by = False
        place = index.coordinates
    kind = pd.factorize(_kinds(points, by))[0]
    groups = np.full(len(cells), -1)
    measured, first = np.unique(noise.cell, return_index=True)
    for k, at in enumerate(split_by(kind[measured])):
        wanted = kind[cells] == k
        if len(at) and wanted.any():
            nearest = spatial.KDTree(place[measured[at]]).query(place[cells[wanted]])[1]
            groups[wanted] = noise.group[first[at[nearest]]]
    return groups


def variables_at(points: Points) -> np.ndarray:
    """The output variable of each cell, or '' if there are none."""
    index = points.index
    if index is None or index.labels is None or not index.variables:
        return np.full(len(points), "")
    return index.labels


def _kinds(points: Points, by: Grouping) -> np.ndarray:
    """For each cell, what all the members of its group have in common."""
    labels = None if points.index is None else points.index.labels
    if by is True and labels is not None:
        return labels
    if isinstance(by, dict) and labels is not None:
        names, label = np.unique(labels, return_inverse=True)
        return np.array([*by.values(), ""])[find_names(names.tolist(), list(by))][label]
    if isinstance(by, str):
        [j] = find_names([by], points.controls.names)
        column = points.controls.columns(points.x)[j]
        levels = [str(v) if j in points.controls.levels else f"{v:.14g}" for v in column]
        return _joined(variables_at(points), np.array(levels)[points.site])
    return variables_at(points)


def _joined(variables: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Variables have their own units, so they never share an sd unless the user says so."""
    several = len(np.unique(variables)) > 1
    return np.char.add(np.char.add(variables, ", "), groups) if several else groups


def _check(problem: Problem, by: Grouping) -> None:
    points = problem.points
    index = problem.domain.index
    if isinstance(by, str) and find_names([by], points.controls.names)[0] < 0:
        known = listing(points.controls.names) if len(points.controls) else "none"
        raise ValueError(
            f"per_output={by!r} is not a control input: the field data have {known}. For groups "
            "that the simulator does not see, give one label for each row of `y`."
        )
    if isinstance(by, tuple) and len(by) != problem.field.n_rows:
        raise ValueError(
            f"`per_output` has {counted(len(by), 'label')}, but the field's `y` has "
            f"{counted(problem.field.n_rows, 'row')}. Give one for each row or, to group the "
            "outputs, a dict from each output to its group."
        )
    if isinstance(by, dict):
        if points.index is None or points.index.labels is None:
            raise ValueError(
                "`per_output` is a dict by output, but the outputs have no labels. Name them, or "
                "give `per_output=True`."
            )
        measured = pd.unique(points.index.labels).tolist()
        every = measured if index is None or index.labels is None else index.labels.tolist()
        locate_names(list(by), list(dict.fromkeys([*every, *measured])), "per_output")
        at = find_names(measured, list(by))
        if missing := [name for name, i in zip(measured, at, strict=True) if i < 0]:
            raise ValueError(f"`per_output` lacks {listing(missing)}. Give each output a group.")
