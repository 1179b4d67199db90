"""A GP given its runs, in the form that kriging at the field sites needs."""

from typing import NamedTuple

import numpy as np

from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.process import Process


class KrigingGP(NamedTuple):
    """One kernel and one set of runs, which any number of outputs may share.

    With `k` the correlations of some queries with the runs, `(queries, runs)`, and `P` those among
    the queries, with the nugget:

        mean = k alpha'
        covariance = variance * (P - v v' + g g'),   v = k[:, :rank] F',   g = level - k w

    The term in `g` is the price of not knowing the GP's constant mean (ordinary kriging). With `K`
    the runs' correlation, ``level = (1' K^-1 1)^(-1/2)`` and ``w = level K^-1 1``. For a known
    mean, both are zero.

    Attributes
    ----------
    points : (runs, inputs)
    alpha : (outputs, runs)
        ``K^-1 y`` for each output `y`, less its constant.
    inverse : (rank, rank)
        `F`: the inverse Cholesky factor of the first `rank` runs.
    level : float
    level_weights : (runs,)
        `w`.
    """

    process: Process
    points: np.ndarray
    alpha: np.ndarray
    inverse: np.ndarray
    level: float
    level_weights: np.ndarray

    @classmethod
    def with_known_mean(cls, gp: Conditioned) -> "KrigingGP":
        """A zero-mean GP of one output."""
        return cls(gp.process, gp.points, gp.alpha[None], gp.inverse, 0.0, np.zeros(len(gp.points)))

    def explained(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matrices `A` and `B`, with a row for each query, for which ``A B' = v v' - g g'``."""
        cross = self.process.correlation(queries, self.points)
        whitened = cross[:, : len(self.inverse)] @ self.inverse.T
        gap = self.level - cross @ self.level_weights
        return np.column_stack([whitened, gap]), np.column_stack([whitened, -gap])
