"""Stand in for a GP at many points by its values at a few of them.

The other points are interpolated with weights that are fixed, so that a sampler's step never
evaluates the kernel at them. They are the kriging weights at reference lengthscales. Other
lengthscales would give nearly the same ones, since the knots are close beside either.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.gp.kernels import correlation
from pmcalib.gp.pivots import Pivots

_N_CHECKED = 2000
# The fewest and the most further knots of a prediction.
_FURTHER = 200, 600


class SiteKnots:
    """Knots among `places`, `(points, inputs)`, for the kernel of `code` and `power`.

    They are added until their `error` under `weights` is `allowed`, or there are `most`.

    Attributes
    ----------
    rows : (knots,) int
    basis : (points, knots)
    """

    def __init__(
        self,
        code: int,
        power: float,
        places: np.ndarray,
        lengthscales: np.ndarray,
        weights: np.ndarray,
        allowed: Callable[[int], float],
        most: int,
    ) -> None:
        self._code = code
        self._power = power
        self.places = places
        self._reference = lengthscales
        pivots = self.pivots(places)
        pivots.grow(weights, allowed, most)
        self.rows = pivots.rows
        self.basis = pivots.weights()

    def __len__(self) -> int:
        return len(self.rows)

    def correlation(self, lengthscales: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return correlation(self._code, 1 / lengthscales, a, b, self._power)

    def pivots(self, places: np.ndarray) -> Pivots:
        """An empty factorisation of the reference correlation at `places`."""
        return Pivots(
            lambda a, b: self.correlation(self._reference, places[a], places[b]),
            np.ones(len(places)),
        )

    def error(self, lengthscales: np.ndarray, weights: np.ndarray) -> float:
        """The weighted sum of the interpolation's error variances, for a GP of variance 1."""
        ends = np.cumsum(weights)
        at = np.searchsorted(ends, (np.arange(_N_CHECKED) + 0.5) * (ends[-1] / _N_CHECKED))
        knots = self.places[self.rows]
        basis = self.basis[at]
        cross, own = (self.correlation(lengthscales, z, knots) for z in (self.places[at], knots))
        return float(ends[-1] * np.mean(1 + np.vecdot(basis @ own - 2 * cross, basis)))


class Remainder:
    """For prediction: what the knots leave out at the measured points, and the GP at `new` ones.

    Further knots are drawn given the first, at each draw's own lengthscales. The little that they
    leave in turn is drawn as independent.
    """

    def __init__(self, knots: SiteKnots, new: np.ndarray) -> None:
        self._knots = knots
        self._new = new

    @cached_property
    def _parts(self) -> tuple[np.ndarray, ...]:
        """Not found before the first draw, since a likelihood never needs them."""
        knots = self._knots
        places = np.vstack([self._knots.places, self._new])
        measured = len(knots.places)
        most = len(knots) + int(np.clip(len(knots), *_FURTHER))
        job = f"Predicting a GP discrepancy at {len(places)} places"
        require_memory(24.0 * most * len(places), job, "Use fewer sites or outputs at a time.")
        pivots = knots.pivots(places)
        pivots.add(knots.rows)
        weights = np.ones(len(places))
        weights[measured:] = max(1, measured / max(1, len(self._new)))
        allowed = 0.05 * pivots.left[:measured].sum()
        pivots.grow(weights, lambda count: allowed, most)
        first, further = np.split(pivots.features, [len(knots)])
        features = first[:, measured:].copy(), further.copy()
        return places[pivots.rows], pivots.inverse_root(), *features, np.sqrt(pivots.left)

    def draw(
        self, sds: np.ndarray, lengthscales: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """`(draws, copies * points)`, given the `known` values `(draws, copies * knots)`.

        `sds` has one column, or one for each copy.
        """
        places, inverse, first, further, left = self._parts
        count = len(self._knots)
        known = known.reshape(len(sds), -1, count)
        normal = rng.standard_normal((*known.shape[:2], len(places))) * sds[:, :, None]
        out = rng.standard_normal((*known.shape[:2], len(left))) * sds[:, :, None] * left
        for i, own in enumerate(lengthscales):
            factor = _factor(self._knots.correlation(own, places, places))
            root = factor.lower
            padded = np.pad(known[i], [(0, 0), (0, len(places) - count)])
            normal[i, :, :count] = factor.whiten_rows(padded)[:, :count]
            normal[i] = normal[i] @ root.T @ inverse.T
            # The last knots show how this draw's fine detail compares with the reference's.
            out[i] *= np.median((root.diagonal() * inverse.diagonal())[-1 - len(places) // 8 :])
        flat = normal.reshape(-1, len(places))
        out = out.reshape(-1, len(left))
        out += flat[:, count:] @ further
        out[:, len(self._knots.places) :] += flat[:, :count] @ first
        return out.reshape(len(sds), -1)


def _factor(matrix: np.ndarray) -> Factor:
    for jitter in 10.0 ** np.arange(-12, 0):
        try:
            return Factor(matrix + jitter * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            continue
    raise ValueError("A draw in `idata` has lengthscales that are not finite.")


def likeness(places: np.ndarray, group: np.ndarray, residuals: np.ndarray) -> float:
    """How alike the residuals of near neighbours in each `group` are, in standard errors."""
    apart = np.column_stack([places, group * (1 + 2 * np.ptp(places, axis=0).sum())])
    near = KDTree(apart).query(apart, k=min(13, len(apart)))[1][:, 1:]
    centred = np.clip(residuals, *np.quantile(residuals, [0.01, 0.99]))
    products = centred[:, None] * centred[near] * (group[:, None] == group[near])
    # Most pairs appear twice.
    return max(
        float(own.sum() / np.sqrt(2 * np.sum(own**2) + 1e-300))
        for own in (products[:, :2], products)
    )
