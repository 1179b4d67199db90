"""Carry values from a simulator's outputs to the outputs that were measured or asked for."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse, spatial

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import IndexLike
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.tables.clock import Clock, parse_times, spell
from pmcalib.data.tables.names import locate_names

# Of the grid's extent. A grid saved as float32 or as text must still reach its own ends.
_ROUNDING = 1e-6


def conform(index: Index, source: Index, argument: str = "index") -> Index:
    """Express `index` in the terms of `source`: its spelling of labels, its order of columns."""
    if index.positional and index.labels is not None:
        return _by_variable(index, source)
    if index.positional:
        if len(index) != len(source):
            raise ValueError(
                f"`y` has {len(index)} outputs in each row but the simulator has {len(source)}. "
                "Give `index`, to say which outputs were measured, or transpose `y`."
            )
        return source
    index = match_text_and_times(index, source)
    if source.labels is None and index.labels is not None:
        numbers = index.as_numbers()
        if numbers is None:
            raise ValueError(
                f"`{argument}` has the labels {listing(dict.fromkeys(index.labels))}, but the "
                "simulator's outputs have none. Label both, or give both the same kind of `index`."
            )
        index = numbers
    if source.labels is not None and not source.rank and (grid := source.as_numbers()) is not None:
        # Labels that are all numbers, such as a table's header of times, are a grid.
        index = index if index.labels is None else index.as_numbers() or index
        if index.labels is None:
            return conform(index, grid, argument)
    if source.labels is not None:
        known = list(dict.fromkeys(source.labels))
        if index.labels is None and source.rank:
            # A bare grid stands for every variable.
            rows = np.repeat(np.arange(len(index)), len(known))
            index = replace(index.take(rows), labels=np.tile(known, len(index)))
        if index.labels is None:
            raise ValueError(
                f"`{argument}` holds numbers, but the simulator's outputs have the labels "
                f"{listing(known)}. Use those labels, or give the runs a numeric `index`."
            )
        given, codes = np.unique(index.labels, return_inverse=True)
        labels = np.array(known)[locate_names(list(given), known, argument)][codes]
        index = replace(index, labels=labels)
    if index.rank != source.rank:
        raise ValueError(
            f"`{argument}` has {index.rank} coordinates for each output but the simulator's index "
            f"has {source.rank}. Give it the shape (outputs, {source.rank})."
        )
    coordinates = index.coordinates_like(source, f"`{argument}`", "the simulator's index")
    if source.positional and (between := coordinates[coordinates % 1 != 0]).size:
        raise ValueError(
            f"`{argument}` has the coordinate {between[0]:.6g}, but the runs or the simulator have "
            "no `index`, so their outputs are only numbered from 0. Give them their `index` too."
        )
    return replace(index, coordinates=coordinates, names=source.names, clocks=source.clocks)


def match_text_and_times(index: Index, source: Index) -> Index:
    """If one side has dates and the other spells them as labels, give `index` the source's kind."""
    if source.clocks and not index.rank and (parsed := parse_times(index.labels)):  # type: ignore[arg-type]
        return Index(parsed[0][:, None], clocks={0: parsed[1]})
    timed = index.clocks and index.rank == 1 and index.labels is None
    if timed and not source.rank and (parsed := parse_times(source.labels)):  # type: ignore[arg-type]
        known = Index(parsed[0][:, None], clocks={0: parsed[1]})
        at = index.coordinates_like(known, "`index`", "the simulator's index")[:, 0]
        label = dict(zip(parsed[0], source.labels, strict=True))  # type: ignore[arg-type]
        return Index.from_labels([label.get(own) or spell(own, parsed[1]) for own in at])
    return index


def _by_variable(index: Index, source: Index) -> Index:
    """The source's outputs for variables that were given without a grid."""
    if not source.variables:
        raise ValueError(
            f"`y` has the output variables {listing(index.variables)}, but the simulator has no "
            "variables on a grid. Give `y` the same form as the runs' outputs."
        )
    rows = np.empty(len(index), dtype=int)
    known = source.variables
    for name, at in zip(index.variables, locate_names(index.variables, known, "y"), strict=True):
        given = np.flatnonzero(index.labels == name)
        available = np.flatnonzero(source.labels == known[at])
        if len(given) != len(available):
            raise ValueError(
                f"`y` has {len(given)} outputs of {name!r} in each row but the simulator has "
                f"{len(available)}. Give `index`, to say which outputs were measured."
            )
        rows[given] = available
    return source.take(rows)


def read_outputs(index: IndexLike | None, source: Index | None) -> Index | None:
    """A user's `index` in the terms of `source`, which is also its default."""
    if index is None:
        return source
    if source is None:
        raise ValueError("`index` was given, but the simulator's output is scalar. Leave it out.")
    return conform(read_index(index), source)


def interpolation(source: Index, target: Index, argument: str = "index") -> sparse.csr_array:
    """The matrix `(target, source)` that matches labels and interpolates over coordinates.

    `target` has been through `conform`. Outputs on the source's grid are reproduced exactly.
    """
    if target.labels is None:
        source = source.as_numbers() or source
        return _interpolate(source.coordinates, target.coordinates, argument, source.clocks)
    assert source.labels is not None
    if not source.rank:
        position = {label: i for i, label in enumerate(source.labels)}
        return sparse.eye_array(len(source), format="csr")[[position[n] for n in target.labels]]
    rows = []
    columns = []
    values = []
    for label in np.unique(target.labels):
        available = np.flatnonzero(source.labels == label)
        wanted = np.flatnonzero(target.labels == label)
        piece = _interpolate(
            source.coordinates[available], target.coordinates[wanted], argument, source.clocks
        ).tocoo()
        rows.append(wanted[piece.row])
        columns.append(available[piece.col])
        values.append(piece.data)
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), (len(target), len(source)))


def _interpolate(
    grid: np.ndarray, points: np.ndarray, argument: str, clocks: Mapping[int, Clock]
) -> sparse.csr_array:
    low = grid.min(axis=0)
    high = grid.max(axis=0)
    width = np.where(high > low, high - low, np.abs(low) + (low == 0))
    beyond = np.any(np.maximum(low - points, points - high) > _ROUNDING * width, axis=1)
    if beyond.any():
        raise _outside(points[beyond][0], low, high, argument, clocks)
    grid = (grid - low) / width
    unit = (np.clip(points, low, high) - low) / width
    distance, nearest = spatial.KDTree(grid).query(unit)
    between = np.flatnonzero(distance > 1e-12)
    exact = np.flatnonzero(distance <= 1e-12)
    columns = np.empty((0, 1), dtype=int)
    weights = np.empty((0, 1))
    if len(between):
        grid = grid[:, high > low]
        unit = unit[between][:, high > low]
        axes = [np.unique(column, return_inverse=True) for column in grid.T]
        if np.prod([float(len(axis)) for axis, _ in axes]) == len(grid):
            columns, weights = _on_a_lattice(axes, unit)
        else:
            columns, weights = _on_triangles(grid, unit)
            if (columns < 0).any():
                raise _outside(
                    points[between[columns.min(axis=1).argmin()]], low, high, argument, clocks
                )
    rows = np.concatenate([exact, np.repeat(between, columns.shape[1])])
    values = np.concatenate([np.ones(len(exact)), weights.ravel()])
    where = rows, np.concatenate([nearest[exact], columns.ravel()])
    matrix = sparse.csr_array((values, where), shape=(len(points), len(grid)))
    matrix.eliminate_zeros()
    return matrix


def _on_a_lattice(
    axes: list[tuple[np.ndarray, np.ndarray]], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Multilinear weights. They are never negative, so a sharp front cannot overshoot."""
    place = np.empty([len(axis) for axis, _ in axes], dtype=int)
    place[tuple(codes for _, codes in axes)] = np.arange(place.size)
    left = []
    share = []
    for (axis, _), values in zip(axes, points.T, strict=True):
        left.append(np.clip(np.searchsorted(axis, values) - 1, 0, len(axis) - 2))
        share.append((values - axis[left[-1]]) / np.diff(axis)[left[-1]])
    corners = np.array(list(itertools.product((0, 1), repeat=len(axes))))[:, :, None]
    columns = [place[tuple(np.array(left) + corner)] for corner in corners]
    weights = np.where(corners, share, 1 - np.array(share)).prod(axis=1)
    return np.column_stack(columns), weights.T


def _on_triangles(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric weights, with columns of -1 outside the convex hull."""
    try:
        mesh = spatial.Delaunay(grid)
    except spatial.QhullError:  # a flat grid has no inside
        return np.full((len(points), 1), -1), np.zeros((len(points), 1))
    simplex = mesh.find_simplex(points, tol=_ROUNDING)
    affine = mesh.transform[simplex]
    weights = np.einsum("nij,nj->ni", affine[:, :-1], points - affine[:, -1])
    columns = np.where(simplex[:, None] < 0, -1, mesh.simplices[simplex])
    return columns, np.column_stack([weights, 1 - weights.sum(axis=1)])


def _outside(
    point: np.ndarray, low: np.ndarray, high: np.ndarray, argument: str, clocks: Mapping[int, Clock]
) -> ValueError:
    corners = Index(np.array([point, low, high]), clocks=clocks)
    extent = " x ".join(map("[{}, {}]".format, corners.spell(1), corners.spell(2)))
    where = corners.describe(0) if clocks else listing(point)
    return ValueError(
        f"`{argument}` has the point {where}, which is outside the simulator's grid "
        f"({extent}). Check the units, drop such points, or run the simulator on a wider grid."
    )
