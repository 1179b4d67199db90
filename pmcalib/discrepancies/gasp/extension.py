"""Carry a GP's values at the measured points to a whole grid of sites and outputs.

A product kernel on a grid is a Kronecker product, so a draw factorises each side and not the grid.
Many sites are factorised only in part. Matheron's rule then makes the draw agree with the values
that are known.
"""

from dataclasses import dataclass, field

import numpy as np

from pmcalib.backend.compiled.blas import (
    PLAIN,
    TRANSPOSED,
    add_scaled,
    backward_solve,
    cholesky,
    dgemm,
    forward_solve,
)
from pmcalib.backend.compiled.function import FLOAT, INT, INTEGERS, MATRIX, STACK, compiled
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.discrepancies.gasp.partial_factor import JITTER, partial_factor
from pmcalib.gp.subsets import farthest_first
from pmcalib.likelihood.new_sites import MOST_KNOTS, TOLERANCE, Shortfall

# Up to this many new sites, the whole factor is about as quick as a part.
_FEW = 128


@compiled(INT, FLOAT, INT, FLOAT, *[MATRIX] * 4, INTEGERS, INTEGERS, MATRIX, STACK, STACK)
def _extend(
    code: int,
    power: float,
    most: int,
    tolerance: float,
    sites: np.ndarray,
    site_columns: np.ndarray,
    knots: np.ndarray,
    knot_columns: np.ndarray,
    site: np.ndarray,
    knot: np.ndarray,
    lengthscales: np.ndarray,
    known: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    s, controls = sites.shape
    m = len(knots)
    n = len(site)
    used = site[n - 1] + 1
    out = np.empty(normal.shape)
    rates = np.empty(lengthscales.shape[1])
    by_site = np.empty((used, s))
    site_root = np.empty((most, s))
    left = np.empty(s)
    by_knot = np.empty((m, m))
    knot_root = np.empty((m, m))
    none = np.empty(m)
    root = np.empty((n, n))
    weights = np.empty(n)
    pull = np.empty((used, m))
    curves = np.empty((s, m))
    shares = np.empty(len(normal))
    for draw in range(len(lengthscales)):
        for d in range(len(rates)):
            rates[d] = 1 / lengthscales[draw, d]
        rank, shares[draw] = partial_factor(
            code, power, rates[:controls], sites, site_columns, tolerance, by_site, site_root, left
        )
        partial_factor(
            code, power, rates[controls:], knots, knot_columns, 0.0, by_knot, knot_root, none
        )
        jitter = JITTER
        while jitter < 1:
            for i in range(n):
                for j in range(i + 1):
                    root[i, j] = by_site[site[i], site[j]] * by_knot[knot[i], knot[j]]
                root[i, i] += jitter
            if not np.isnan(cholesky(root)):
                break
            jitter *= 10
        for label in range(known.shape[1]):
            grid = out[draw, label]
            dgemm(PLAIN, PLAIN, m, s, m, 1.0, knot_root, m, normal[draw, label], m, 0.0, curves, m)
            dgemm(PLAIN, TRANSPOSED, m, s, rank, 1.0, curves, m, site_root, s, 0.0, grid, m)
            for i in range(rank, s):
                add_scaled(grid[i * m :], np.sqrt(left[i]), curves[i], m)
            for i in range(n):
                weights[i] = known[draw, label, i] - grid[site[i] * m + knot[i]]
            forward_solve(root, weights)
            backward_solve(root, weights)
            for i in range(used):
                for j in range(m):
                    pull[i, j] = 0.0
            for i in range(n):
                add_scaled(pull[site[i]], weights[i], by_knot[knot[i]], m)
            dgemm(PLAIN, TRANSPOSED, m, s, used, 1.0, pull, m, by_site, s, 1.0, grid, m)
    return out, shares


@dataclass(frozen=True, eq=False)
class GridProcess:
    """Independent copies of one GP on the grid of `sites` and `knots`.

    Attributes
    ----------
    code, power
        See `gp.kernels`.
    sites, knots : (points, inputs)
    site, knot : (known,) int
        Where on the grid each known value lies, with `site` in increasing order.
    """

    code: int
    power: float
    sites: np.ndarray
    knots: np.ndarray
    site: np.ndarray
    knot: np.ndarray
    _shortfall: Shortfall = field(default_factory=lambda: Shortfall("The discrepancy"))

    def draw(
        self, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Grids `(draws, values)`, from each draw's `[*sds, *lengthscales]` and known values.

        There is one sd, or one for each copy.
        """
        count, controls = self.sites.shape
        used = int(self.site[-1]) + 1
        most = min(count, used + MOST_KNOTS)
        job = f"Predicting a GP discrepancy at {count} sites"
        require_memory(16.0 * (most + used) * count, job, "Use fewer sites at a time.")
        known = known.reshape(len(parameters), -1, len(self.site))
        normal = rng.standard_normal((*known.shape[:2], count * len(self.knots)))
        sds, lengthscales = np.hsplit(
            parameters, [parameters.shape[1] - controls - self.knots.shape[1]]
        )
        normal *= sds[:, :, None]
        order = np.arange(count)
        tolerance = 0.0
        if count - used > _FEW:
            scaled = self.sites / np.median(lengthscales[:, :controls], axis=0)
            order = farthest_first(scaled.T.copy(), used, most)
            tolerance = TOLERANCE
        sites = self.sites[order]
        arrays = sites, sites.T, self.knots, self.knots.T, self.site, self.knot
        inputs = map(np.ascontiguousarray, (*arrays, lengthscales, known, normal))
        grids, shares = _extend(self.code, self.power, most, tolerance, *inputs)
        if tolerance:
            self._shortfall.check(shares.mean())
            grids = grids.reshape(*known.shape[:2], count, -1).take(np.argsort(order), axis=2)
        return grids.reshape(len(parameters), -1)
