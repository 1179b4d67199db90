"""Stand in for many output coordinates by a few knots and cubic interpolation."""

import numpy as np
import pandas as pd
from scipy import sparse

from pmcalib.data.points import Points

# The most cells that get a latent value each, which is also what knots aim to stay under.
_EXACT = 250
# The fewest and the most knots, for curves and for images.
_KNOTS = (8, 64), (25, 144)


def place_knots(coordinates: np.ndarray, count: int) -> tuple[np.ndarray, sparse.csr_array]:
    """At most `count` knots for `(points, k)`, and the matrix `(points, knots)` that reads them.

    If there are no more distinct points than that, they are the knots, and nothing is lost.
    """
    distinct, position = np.unique(coordinates, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return distinct, sparse.eye_array(len(distinct), format="csr")[position.ravel()]
    axes = [np.unique(column) for column in distinct.T]
    columns = np.zeros((len(distinct), 1), dtype=int)
    weights = np.ones((len(distinct), 1))
    # Short axes go first, and leave their share of the knots to the others.
    for done, d in enumerate(np.argsort([len(axis) for axis in axes], kind="stable")):
        share = max(2, int(count ** (1 / (len(axes) - done)) + 1e-9))
        if len(axes[d]) > share:
            axes[d] = axes[d][np.round(np.linspace(0, len(axes[d]) - 1, share)).astype(int)]
        count //= len(axes[d])
    for axis, column in zip(axes, distinct.T, strict=True):
        own, factors = _cubic(axis, column)
        columns = (columns[:, :, None] * len(axis) + own[:, None]).reshape(len(distinct), -1)
        weights = (weights[:, :, None] * factors[:, None]).reshape(len(distinct), -1)
    knots = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    starts = np.arange(len(distinct) + 1) * columns.shape[1]
    read = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(distinct), len(knots)))
    read.eliminate_zeros()
    return knots, read[position.ravel()]


def _cubic(axis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four nearest knots of each value, and their Lagrange weights."""
    width = min(4, len(axis))
    first = np.clip(np.searchsorted(axis, values) - 2, 0, len(axis) - width)
    columns = first[:, None] + np.arange(width)
    near = axis[columns]
    weights = np.ones(columns.shape)
    for a in range(width):
        for b in range(width):
            if a != b:
                weights[:, a] *= (values - near[:, b]) / (near[:, a] - near[:, b])
    # Beside a gap in the grid a cubic swings wildly, and a straight line does not.
    wild = np.abs(weights).sum(axis=1) > 3
    for a in range(width):
        hat = np.zeros(len(axis))
        for knot in np.unique(columns[wild, a]):
            rows = wild & (columns[:, a] == knot)
            hat[knot] = 1
            weights[rows, a] = np.interp(values[rows], axis, hat)
            hat[knot] = 0
    return columns, weights


def choose_knots(points: Points, count: int | None) -> tuple[np.ndarray, sparse.coo_array]:
    """The knots, and the matrix `(cells, knots)` that reads them."""
    coordinates = coordinates_of(points)
    options = [count or len(points)]
    if count is None and len(points) > _EXACT:
        curves = len(np.unique(np.column_stack([points.site, labels_of(points)[1]]), axis=0))
        options.append(int(np.clip(_EXACT // curves, *_KNOTS[coordinates.shape[1] > 1])))
    # Many sites with a few outputs each have fewer cells than they would have knots.
    found = [
        (knots, read.tocoo()) for knots, read in (place_knots(coordinates, n) for n in options)
    ]
    return min(found, key=lambda f: len(np.unique(points.site[f[1].row] * len(f[0]) + f[1].col)))


def sites_of(points: Points) -> np.ndarray:
    return points.unit_x * points.controls.encoded_width


def coordinates_of(points: Points) -> np.ndarray:
    return np.empty((len(points), 0)) if points.index is None else points.index.coordinates


def labels_of(points: Points) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order of appearance, and which each cell has."""
    if points.index is None or points.index.labels is None:
        return [""], np.zeros(len(points), dtype=int)
    label, labels = pd.factorize(points.index.labels)
    return labels.tolist(), label
