"""Inducing points, or *knots*: a few of many points, from which a GP at the rest is interpolated.

With the covariance `K`, the GP at a point `x` is taken to be ``w(x) @ f(knots)``, where

    w(x) = K(x, knots) K(knots, knots)^-1.

`Knots` chooses them and gives `w`, and `missed_variance` measures the error. Discrepancies and
emulators both use these, at measured sites and at new ones. Each brings its own covariance, its own
weight for each point, and its own rule for when there are enough.
"""

from collections.abc import Callable

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.runtime.messages import warn
from pmcalib.gp.process import invert_factor

#: From two selections of the points to the covariance matrix between them.
type CovarianceBetween = Callable[[np.ndarray, np.ndarray | slice], np.ndarray]

#: What a prediction's knots may miss, as a mean share of the variance that the measured sites
#: leave. Chosen by hand: it is 1% in sd, which is below the Monte Carlo error of 4000 draws.
NEW_SITE_TOLERANCE = 1e-4
#: The most new sites that become knots. Chosen by hand: each draw costs the cube of their number.
MOST_NEW_KNOTS = 1000
# A prediction whose knots miss a greater share gets a warning. Chosen by hand.
_NOTICEABLE = 0.1
# Each batch of knots is picked among this many points. Chosen by hand: more give slightly better
# knots, at the square of the cost.
_N_CANDIDATES = 256
# What keeps the knots' matrix definite, as a share of the greatest variance. Rounding in a Cholesky
# factor of order 2000 is about 2000 times 2e-16.
_JITTER = 1e-12
# A variance below this share is taken for rounding. It is ten times the jitter.
_FLOOR = 1e-11


class Knots:
    """A greedy, pivoted Cholesky factorisation ``K = F'F + remainder``, whose pivots are the knots.

    Parameters
    ----------
    covariance : callable
    variance : (points,)
        The diagonal of `K`.
    nugget : float
        An independent variance to add at every point.

    Attributes
    ----------
    rows : (knots,) int
        Which points are knots, in the order in which they were added.
    left : (points,)
        The variance that the knots leave, which is the remainder's diagonal.
    """

    def __init__(
        self, covariance: CovarianceBetween, variance: np.ndarray, nugget: float = 0.0
    ) -> None:
        self._covariance = covariance
        self._nugget = nugget
        self.rows = np.empty(0, dtype=int)
        self.left = variance + nugget
        self._scale = max(float(self.left.max()), 1e-200)
        self._store = np.empty((0, len(variance)))
        self._rng = np.random.default_rng(0)

    @property
    def features(self) -> np.ndarray:
        """`F`, `(knots, points)`."""
        return self._store[: len(self.rows)]

    def inverse_root(self) -> np.ndarray:
        """`L^-1`, where ``L L' = K(knots, knots)``. The weights `w` are ``F' L^-1``."""
        return invert_factor(np.tril(self.features[:, self.rows].T))

    def add(self, rows: np.ndarray) -> None:
        """Make knots of these points."""
        start = len(self.rows)
        end = start + len(rows)
        cross = self._covariance(rows, slice(None))
        cross -= self.features[:, rows].T @ self.features
        cross[np.arange(len(rows)), rows] += self._nugget + _JITTER * self._scale
        new = factorise(cross[:, rows], self._scale).whiten(cross)
        if end > len(self._store):
            old = self.features
            self._store = np.empty((end + end // 2, len(self.left)))
            self._store[:start] = old
        self._store[start:end] = new
        self.left = np.maximum(self.left - np.einsum("ij,ij->j", new, new), 0)
        self.rows = np.append(self.rows, rows)

    def grow(self, weights: np.ndarray, allowed: Callable[[int], float], most: int) -> None:
        """Add knots until ``weights @ left`` is `allowed` for their count, or is just rounding.

        There will be at least one, and at `most` so many. A point of weight 0 is not chosen.
        """
        while len(self.rows) < most and weights @ self.left > allowed(len(self.rows)):
            # A batch adds about a twelfth, so the count overshoots by no more than that.
            batch = min(max(len(self.rows) // 12, 4), 64, most - len(self.rows))
            rows = self._choose(weights, batch)
            if not len(rows):
                break
            self.add(rows)
        if not len(self.rows):
            self.add(np.argmax(self.left)[None])

    def _choose(self, weights: np.ndarray, count: int) -> np.ndarray:
        """Sample points by what they have left, and take those that explain most of the sample."""
        floor = _FLOOR * self._scale
        free = np.flatnonzero((self.left > floor) & (weights > 0))
        mass = weights[free] * self.left[free]
        sample = np.argsort(self._rng.exponential(size=len(free)) / mass)[:_N_CANDIDATES]
        rows = free[sample]
        # A point stands for itself if it was sure to be sampled, and otherwise for several.
        worth = weights[rows] * np.maximum(mass.sum() / _N_CANDIDATES / mass[sample], 1)
        known = self.features[:, rows]
        remainder = self._covariance(rows, rows) - known.T @ known
        remainder[np.diag_indices(len(rows))] += self._nugget
        chosen = []
        for _ in range(min(count, len(rows))):
            variance = remainder.diagonal()
            # A small pivot would magnify rounding in the larger ones that follow it.
            usable = variance > max(floor, 1e-3 * variance.max())
            if not usable.any():
                break
            gain = remainder**2 @ worth / np.maximum(variance, floor)
            best = np.argmax(np.where(usable, gain, -1))
            remainder = remainder - np.outer(remainder[best], remainder[best] / variance[best])
            chosen.append(best)
        return rows[chosen]


def factorise(matrix: np.ndarray, scale: float) -> Factor:
    """The Cholesky factor of a covariance, with whatever share of `scale` makes it definite."""
    jitter = _JITTER * scale
    while True:
        try:
            return Factor(matrix.copy())
        except np.linalg.LinAlgError:
            if not 0 < jitter < scale:
                raise
            matrix = matrix + jitter * np.eye(len(matrix))
            jitter *= 10


def missed_variance(
    variance: np.ndarray | float, cross: np.ndarray, inner: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """The variance of ``f(x) - w @ f(knots)`` at each point, for any weights `w`.

    It is ``K(x, x) - 2 w @ K(knots, x) + w @ K(knots, knots) @ w``. The three covariances may have
    a leading axis, for several GPs that share the weights.

    Parameters
    ----------
    variance : (points,)
    cross : (points, knots)
    inner : (knots, knots)
    basis : (points, knots)
        The weights.
    """
    return np.maximum(variance + np.vecdot(basis @ inner - 2 * cross, basis), 0)


def describe_error(share: float, in_noise_sds: float) -> str:
    """The measured error of knots, as users read it."""
    return (
        f"that misses {100 * share:.3g}% of its variance, or {in_noise_sds:.2g} noise sds in root "
        "mean square"
    )


class Shortfall:
    """Warns, once, if the knots of a prediction are far too few for `what`."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._has_warned = False

    def check(self, missed_share: float) -> None:
        if missed_share > _NOTICEABLE and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._what} has too much detail to be drawn jointly at so many new sites, so "
                "part of it is independent between them. Each site's own interval is right, but "
                "that of a sum or a difference of sites may not be. For those, ask for at most "
                f"{MOST_NEW_KNOTS} sites in `x`, or build the model with `approximate=False`."
            )
