"""Choose a few knots among many points, from which a GP at the others can be interpolated."""

from collections.abc import Callable

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.gp.process import invert_factor

_N_CANDIDATES = 256
# As shares of the greatest variance: what keeps the knots' matrix definite, and what is rounding.
_JITTER = 1e-12
_FLOOR = 1e-11


class Pivots:
    """A pivoted Cholesky factorisation, in batches of random candidates.

    Parameters
    ----------
    covariance : callable
        From two selections of the points to the matrix between them.
    variance : (points,)

    Attributes
    ----------
    rows : (knots,) int
    left : (points,)
        The variance that the knots leave.
    """

    def __init__(
        self,
        covariance: Callable[[np.ndarray, np.ndarray | slice], np.ndarray],
        variance: np.ndarray,
    ) -> None:
        self._covariance = covariance
        self._scale = max(float(variance.max()), 1e-200)
        self.rows = np.empty(0, dtype=int)
        self.left = variance.copy()
        self._store = np.empty((0, len(variance)))
        self._rng = np.random.default_rng(0)

    @property
    def features(self) -> np.ndarray:
        """`(knots, points)`: the factor's columns."""
        return self._store[: len(self.rows)]

    def add(self, rows: np.ndarray) -> None:
        """Make knots of these points."""
        done = len(self.rows)
        end = len(self.rows) + len(rows)
        cross = self._covariance(rows, slice(None)) - self.features[:, rows].T @ self.features
        cross[np.arange(len(rows)), rows] += _JITTER * self._scale
        if end > len(self._store):
            old = self.features
            self._store = np.empty((end + end // 2, len(self.left)))
            self._store[:done] = old
        self._store[done:end] = new = Factor(cross[:, rows]).whiten(cross)
        self.left = np.maximum(self.left - np.einsum("ij,ij->j", new, new), 0)
        self.rows = np.append(self.rows, rows)

    def grow(self, weights: np.ndarray, allowed: Callable[[int], float], most: int) -> None:
        """Add knots until ``weights @ left`` is `allowed` for their count, or is just rounding.

        There will be at least one, and at `most` so many.
        """
        while len(self.rows) < most and weights @ self.left > allowed(len(self.rows)):
            count = min(most - len(self.rows), int(np.clip(len(self.rows) // 12, 4, 64)))
            if not len(rows := self._choose(weights, count)):
                break
            self.add(rows)
        if not len(self.rows):
            self.add(np.argmax(self.left)[None])

    def _choose(self, weights: np.ndarray, count: int) -> np.ndarray:
        """Sample points by what they have left, and take those that explain most of the sample."""
        floor = _FLOOR * self._scale
        free = np.flatnonzero((self.left > floor) & (weights > 0))
        mass = weights[free] * self.left[free]
        keys = self._rng.exponential(size=len(free)) / mass
        sample = np.argsort(keys)[:_N_CANDIDATES]
        rows = free[sample]
        chosen = []
        # A point stands for itself if it was sure to be sampled, and otherwise for several.
        worth = weights[rows] * np.maximum(mass.sum() / _N_CANDIDATES / mass[sample], 1)
        known = self.features[:, rows]
        matrix = self._covariance(rows, rows) - known.T @ known
        for _ in range(min(count, len(rows))):
            variance = matrix.diagonal()
            # A small pivot would magnify rounding in the larger ones that follow it.
            usable = variance > max(floor, 1e-3 * variance.max())
            if not usable.any():
                break
            best = np.argmax(np.where(usable, matrix**2 @ worth / np.maximum(variance, floor), -1))
            matrix = matrix - np.outer(matrix[best], matrix[best] / variance[best])
            chosen.append(best)
        return rows[chosen]

    def inverse_root(self) -> np.ndarray:
        """The lower triangle that takes the knots' values to independent standard ones."""
        return invert_factor(np.tril(self.features[:, self.rows].T))

    def weights(self) -> np.ndarray:
        """`(points, knots)`: those of the knots in each point's conditional mean."""
        return self.features.T @ self.inverse_root()
