"""Carry values from a simulator's outputs to the outputs that were measured or asked for.

Labels are matched by name. Over coordinates, `values_at_targets = W @ values_on_grid`, where each
row of the sparse `W` holds linear weights that sum to 1.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse, spatial
from scipy.interpolate import NdBSpline

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import IndexLike
from pmcalib.data.grids.index import ROUNDING, Index, read_index
from pmcalib.data.tables.clock import parse_times, spell
from pmcalib.data.tables.names import locate_names

# Of the grid's extent: a point this near to one of the grid's differs from it only by rounding.
_SAME_POINT = 1e-12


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
    # Labels that are all numbers, such as a table's header of times, are a grid.
    if (grid := source.as_numbers()) is not None and index.numeric().labels is None:
        return conform(index.numeric(), grid, argument)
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
    if source.clocks:
        return _as_times(index) or index
    known = _as_times(source) if index.clocks and index.rank == 1 and index.labels is None else None
    if known is None:
        return index
    times = index.coordinates_like(known, "`index`", "the simulator's index")[:, 0]
    label = dict(zip(known.coordinates[:, 0], source.plain_labels, strict=True))
    return Index.from_labels([label.get(time) or spell(time, known.clocks[0]) for time in times])


def _as_times(index: Index) -> Index | None:
    """Plain labels read as dates or durations, or None if they are not."""
    if (parsed := parse_times(index.plain_labels)) is None:
        return None
    seconds, clock = parsed
    return Index(seconds[:, None], clocks={0: clock})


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
        return _interpolate(source.numeric(), target.coordinates, argument)
    if not source.rank:
        position = {label: i for i, label in enumerate(source.plain_labels)}
        return sparse.eye_array(len(source), format="csr")[[position[n] for n in target.labels]]
    pieces = []
    for label in np.unique(target.labels):
        available = np.flatnonzero(source.labels == label)
        wanted = np.flatnonzero(target.labels == label)
        piece = _interpolate(source.take(available), target.coordinates[wanted], argument).tocoo()
        pieces.append((piece.data, wanted[piece.row], available[piece.col]))
    weights, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((weights, (rows, columns)), (len(target), len(source)))


def _interpolate(source: Index, points: np.ndarray, argument: str) -> sparse.csr_array:
    """The weights `(points, source)` over coordinates alone."""
    low = source.coordinates.min(axis=0)
    high = source.coordinates.max(axis=0)

    def refuse(outside: np.ndarray) -> None:
        for point in outside:
            corners = Index(np.array([point, low, high]), clocks=source.clocks)
            extent = " x ".join(map("[{}, {}]".format, corners.spell(1), corners.spell(2)))
            where = corners.describe(0) if source.clocks else listing(point)
            raise ValueError(
                f"`{argument}` has the point {where}, which is outside the simulator's grid "
                f"({extent}). Check the units, drop such points, or run the simulator on a wider "
                "grid."
            )

    varies = high > low
    width = np.where(varies, high - low, np.abs(low) + (low == 0))
    refuse(points[np.any(np.maximum(low - points, points - high) > ROUNDING * width, axis=1)])
    grid = (source.coordinates - low) / width
    unit = (np.clip(points, low, high) - low) / width
    distance, columns = spatial.KDTree(grid).query(unit)
    rows = np.flatnonzero(distance <= _SAME_POINT)
    columns = columns[rows]
    weights = np.ones(len(rows))
    if len(between := np.flatnonzero(distance > _SAME_POINT)):
        grid = grid[:, varies]
        is_lattice = math.prod(len(np.unique(column)) for column in grid.T) == len(grid)
        method = _on_a_lattice if is_lattice else _on_triangles
        corners, shares = method(grid, unit[between][:, varies])
        refuse(points[between[corners.min(axis=1) < 0]])
        rows = np.append(rows, np.repeat(between, corners.shape[1]))
        columns = np.append(columns, corners)
        weights = np.append(weights, shares)
    matrix = sparse.csr_array((weights, (rows, columns)), shape=(len(points), len(grid)))
    matrix.eliminate_zeros()
    return matrix


def _on_a_lattice(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each point's cell and their multilinear weights, each `(points, corners)`.

    These are B-splines of degree 1. They are never negative, so a sharp front cannot overshoot.
    """
    knots = tuple(np.pad(np.unique(column), 1, mode="edge") for column in grid.T)
    weights = NdBSpline.design_matrix(np.ascontiguousarray(points), knots, 1)
    corners = np.lexsort(grid.T[::-1])[weights.indices]
    return corners.reshape(len(points), -1), weights.data.reshape(len(points), -1)


def _on_triangles(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_on_a_lattice`, with barycentric weights. Outside the convex hull a corner is -1."""
    try:
        mesh = spatial.Delaunay(grid)
    except spatial.QhullError:  # a flat grid has no inside
        return np.full((len(points), 1), -1), np.zeros((len(points), 1))
    simplex = mesh.find_simplex(points, tol=ROUNDING)
    affine = mesh.transform[simplex]
    weights = np.einsum("nij,nj->ni", affine[:, :-1], points - affine[:, -1])
    columns = np.where(simplex[:, None] < 0, -1, mesh.simplices[simplex])
    return columns, np.column_stack([weights, 1 - weights.sum(axis=1)])
