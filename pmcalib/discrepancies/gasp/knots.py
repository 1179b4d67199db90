"""Stand in for many output coordinates by a few knots and cubic interpolation."""

import numpy as np
from scipy import sparse


def place_knots(coordinates: np.ndarray, count: int) -> tuple[np.ndarray, sparse.csr_array]:
    """At most `count` knots for `(points, k)`, and the matrix `(points, knots)` that reads them.

    If there are no more distinct points than that, they are the knots, and nothing is lost.
    """
    distinct, position = np.unique(coordinates, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return distinct, sparse.eye_array(len(distinct), format="csr")[position.ravel()]
    axes = [np.unique(column) for column in distinct.T]
    columns, weights = np.zeros((len(distinct), 1), dtype=int), np.ones((len(distinct), 1))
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
    near, weights = axis[columns], np.ones(columns.shape)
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
