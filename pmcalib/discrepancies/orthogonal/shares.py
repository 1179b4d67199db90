"""Weights that turn a sum over the measured cells into an integral over the box that they span."""

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.data.points import Points

# Scattered places are weighed by counting 2^this probes. Chosen by hand: it gives each of 500 sites
# about 65 of them.
_LOG2_PROBES = 15


def cell_shares(points: Points) -> np.ndarray:
    """How much of the controls' box and of its own curve lies nearest each cell. They average 1.

    Each level of a categorical control and each labelled output has a box of its own.
    """
    levelled = np.isin(np.arange(len(points.controls)), list(points.controls.levels))
    shares = _by_group(points.x[:, ~levelled], points.x[:, levelled])[points.site]
    index = points.index
    if index is not None:
        index = index.numeric()
    if index is not None and index.rank and not index.positional:
        labels = [] if index.labels is None else [np.unique(index.labels, return_inverse=True)[1]]
        shares = shares * _by_group(index.coordinates, np.column_stack([points.site, *labels]))
    return shares / shares.mean()


def _by_group(places: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The volumes about `(places, axes)` among the places with the same `keys`, averaging 1."""
    shares = np.empty(len(places))
    known = {}
    for rows in split_by(distinct_rows(keys, tolerance=0)[1]):
        # Curves and images usually share one grid.
        key = places[rows].tobytes()
        if key not in known:
            known[key] = _nearest_volumes(places[rows])
        shares[rows] = known[key] / known[key].mean()
    return shares


def _nearest_volumes(places: np.ndarray) -> np.ndarray:
    """In proportion to the volumes of the Voronoi cells. On a grid that is the trapezoidal rule."""
    axes = []
    volumes = np.ones(len(places))
    for column in places.T:
        first, position = distinct_rows(column[:, None])
        if len(first) > 1:
            unit = (column[first] - column.min()) / np.ptp(column)
            order = np.argsort(unit)
            edges = np.concatenate([[0], (unit[order][1:] + unit[order][:-1]) / 2, [1]])
            volumes *= np.diff(edges)[np.argsort(order)][position]
            axes.append(unit[position])
    if np.prod([float(len(np.unique(axis))) for axis in axes]) <= len(places):
        return volumes
    # The order of the user's columns must not matter.
    axes.sort(key=lambda axis: round(float(np.mean(np.exp(axis))), 9))
    probes = qmc.Sobol(len(axes), rng=0).random_base2(_LOG2_PROBES)
    nearest = KDTree(np.column_stack(axes)).query(probes)[1]
    return np.bincount(nearest, minlength=len(places)) + 0.5
