"""The correlation function of a stationary discrepancy."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.gp.inducing import Knots, missed_variance
from pmcalib.gp.kernels import correlation

# An interpolation's error is averaged over this many points. Chosen by hand, for an estimate that
# is good to a few percent.
_N_CHECKED = 2000


class Kernel(NamedTuple):
    """One of `gp.kernels`. Points are `(points, inputs)`, and lengthscales `(inputs,)`."""

    code: int
    power: float

    def between(self, a: np.ndarray, b: np.ndarray, lengthscales: np.ndarray) -> np.ndarray:
        """The correlations `(len(a), len(b))`."""
        return correlation(self.code, 1 / lengthscales, a, b, self.power)

    def knots(self, points: np.ndarray, lengthscales: np.ndarray, nugget: float = 0.0) -> Knots:
        """An empty set of knots among the `points`."""
        return Knots(
            lambda a, b: self.between(points[a], points[b], lengthscales),
            np.ones(len(points)),
            nugget,
        )

    def missed_share(
        self,
        points: np.ndarray,
        knots: np.ndarray,
        basis: np.ndarray | sparse.csr_array,
        lengthscales: np.ndarray,
        weights: np.ndarray,
    ) -> float:
        """The share of the variance that `basis` misses, as a mean over the weighted `points`."""
        ends = np.cumsum(weights)
        at = np.searchsorted(ends, (np.arange(_N_CHECKED) + 0.5) * (ends[-1] / _N_CHECKED))
        cross = self.between(points[at], knots, lengthscales)
        inner = self.between(knots, knots, lengthscales)
        rows = basis[at] if isinstance(basis, np.ndarray) else basis[at].toarray()
        return float(missed_variance(1.0, cross, inner, rows).mean())
