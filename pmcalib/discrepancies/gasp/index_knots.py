"""The places at which a GP discrepancy has latent values, and how the cells are read from them.

A *place* is a pair of a site and a knot along the output index. If the index is long, as for a fine
curve or an image, the knots form a regular grid and the cells are interpolated by local cubics.
Kriging weights, as in `gp.inducing`, would tie each cell to every knot. These tie it to four for
each coordinate, which keeps the loadings of a million cells sparse.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pmcalib.data.points import Points

# The constants below were chosen by hand. A step costs the cube of the number of places.
# The most cells that get a latent value each, which is also what knots aim to stay under.
_MOST_EXACT_CELLS = 250
# The fewest and the most knots.
_KNOTS_FOR_CURVES = 8, 64
_KNOTS_FOR_IMAGES = 25, 144
# Cubic weights whose sizes sum to more are given up. On an even grid they stay under 1.7.
_WILD = 3.0


@dataclass(frozen=True, eq=False)
class Places:
    """Pairs of a site and a knot, in the order of their sites.

    Attributes
    ----------
    index_knots : (knots, coordinates)
    index_basis : sparse array, (cells, knots)
        Each cell's interpolation weights.
    site, knot : (places,) int
    inputs : (places, controls + coordinates)
    to_cells : sparse array, (cells, places)
        The same weights, on the places at each cell's site.
    """

    index_knots: np.ndarray
    index_basis: sparse.csr_array
    site: np.ndarray
    knot: np.ndarray
    inputs: np.ndarray
    to_cells: sparse.csr_array

    @classmethod
    def of(cls, points: Points, most_knots: int, start: int = 0) -> "Places":
        """Those that the cells of `points` need, from the cell `start` on."""
        knots, basis = place_knots(coordinates_of(points)[start:], most_knots)
        entries = basis.tocoo()
        pairs = points.site[start + entries.row] * len(knots) + entries.col
        distinct, place = np.unique(pairs, return_inverse=True)
        site, knot = np.divmod(distinct, max(1, len(knots)))
        inputs = np.hstack([sites_of(points)[site], knots[knot]])
        to_cells = sparse.csr_array(
            (entries.data, (entries.row, place)), shape=(basis.shape[0], len(distinct))
        )
        return cls(knots, basis, site, knot, inputs, to_cells)

    @classmethod
    def for_likelihood(cls, points: Points, n_knots: int | None) -> "Places":
        """Those of the measured cells, for the user's `n_knots` or else the default."""
        places = cls.of(points, n_knots or len(points))
        if n_knots is not None or len(points) <= _MOST_EXACT_CELLS:
            return places
        n_curves = len(np.unique(np.column_stack([points.site, labels_of(points)[1]]), axis=0))
        limits = _KNOTS_FOR_IMAGES if places.index_knots.shape[1] > 1 else _KNOTS_FOR_CURVES
        thinned = cls.of(points, int(np.clip(_MOST_EXACT_CELLS // n_curves, *limits)))
        # Many sites with a few outputs each have fewer cells than they would have knots.
        return min(places, thinned, key=len)

    def __len__(self) -> int:
        return len(self.site)

    @property
    def are_exact(self) -> bool:
        """Whether every cell lies on a knot."""
        return bool(self.index_basis.nnz == self.index_basis.shape[0])


def place_knots(coordinates: np.ndarray, most: int) -> tuple[np.ndarray, sparse.csr_array]:
    """At `most` so many knots for `(points, coordinates)`, and the weights `(points, knots)`.

    If there are no more distinct points than that, they are the knots, and nothing is lost.
    """
    distinct, position = np.unique(coordinates, axis=0, return_inverse=True)
    n = len(distinct)
    if n <= most:
        return distinct, sparse.eye_array(n, format="csr")[position.ravel()]
    axes = [np.unique(column) for column in distinct.T]
    # Short axes go first, and leave their share of the knots to the others.
    for done, d in enumerate(np.argsort([len(axis) for axis in axes], kind="stable")):
        share = max(2, int(most ** (1 / (len(axes) - done)) + 1e-9))
        if len(axes[d]) > share:
            axes[d] = axes[d][np.round(np.linspace(0, len(axes[d]) - 1, share)).astype(int)]
        most //= len(axes[d])
    knots = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    # A knot's weight is the product of its weights along the axes.
    columns = np.zeros((n, 1), dtype=int)
    weights = np.ones((n, 1))
    for axis, values in zip(axes, distinct.T, strict=True):
        nearest, factors = _cubic(axis, values)
        columns = (columns[:, :, None] * len(axis) + nearest[:, None]).reshape(n, -1)
        weights = (weights[:, :, None] * factors[:, None]).reshape(n, -1)
    starts = np.arange(n + 1) * columns.shape[1]
    basis = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (n, len(knots)))
    basis.eliminate_zeros()
    return knots, basis[position.ravel()]


def _cubic(axis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four nearest knots of each value, and their Lagrange weights, each `(values, 4)`."""
    width = min(4, len(axis))
    first = np.clip(np.searchsorted(axis, values) - 2, 0, len(axis) - width)
    nearest = first[:, None] + np.arange(width)
    near = axis[nearest]
    weights = np.ones(nearest.shape)
    for a in range(width):
        for b in range(width):
            if a != b:
                weights[:, a] *= (values - near[:, b]) / (near[:, a] - near[:, b])
    # Beside a gap in the grid a cubic swings wildly, and a straight line does not.
    wild = np.abs(weights).sum(axis=1) > _WILD
    position = np.interp(values[wild], axis, np.arange(len(axis)))
    weights[wild] = np.maximum(1 - np.abs(nearest[wild] - position[:, None]), 0)
    return nearest, weights


def sites_of(points: Points) -> np.ndarray:
    """`(sites, controls)`, in natural units, with a column for each level of a category."""
    return points.unit_x * points.controls.encoded_width


def coordinates_of(points: Points) -> np.ndarray:
    """`(cells, coordinates)`: where each cell lies on the output index."""
    return np.empty((len(points), 0)) if points.index is None else points.index.coordinates


def labels_of(points: Points) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order of appearance, and which each cell has."""
    if points.index is None or points.index.labels is None:
        return [""], np.zeros(len(points), dtype=int)
    label, labels = pd.factorize(points.index.labels)
    return labels.tolist(), label
