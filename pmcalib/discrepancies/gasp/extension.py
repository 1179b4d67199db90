"""Carry a GP's values at the measured points to a whole grid of sites and outputs.

A product kernel on a grid is a Kronecker product, so a draw costs the cube of each side and not of
the grid. Matheron's rule then makes it agree with the values that are known.
"""

from dataclasses import dataclass

import numpy as np

from pmcalib.compiled.blas import (
    LEFT,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    add_scaled,
    backward_solve,
    cholesky,
    dgemm,
    dtrmm,
    forward_solve,
)
from pmcalib.compiled.function import FLOAT, INT, INTEGERS, MATRIX, STACK, compiled, helper
from pmcalib.gp.kernels import correlation_row

_JITTER = 1e-11


@helper
def _factor(
    code: int,
    power: float,
    rates: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    cross: np.ndarray,
    root: np.ndarray,
) -> None:
    """Fill `root` with the correlation's lower factor, and `cross` with its first rows."""
    n, work, jitter = len(points), np.empty(len(points)), _JITTER
    for i in range(len(cross)):
        correlation_row(code, power, rates, points[i], columns, n, cross[i], work)
    while jitter < 1:
        for i in range(n):
            correlation_row(code, power, rates, points[i], columns, i + 1, root[i], work)
            root[i, i] += jitter
        if not np.isnan(cholesky(root)):
            return
        jitter *= 10


@compiled(INT, FLOAT, MATRIX, MATRIX, MATRIX, MATRIX, INTEGERS, INTEGERS, MATRIX, STACK, STACK)
def _extend(
    code: int,
    power: float,
    sites: np.ndarray,
    site_columns: np.ndarray,
    knots: np.ndarray,
    knot_columns: np.ndarray,
    site: np.ndarray,
    knot: np.ndarray,
    lengthscales: np.ndarray,
    known: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    (s, controls), m, n = sites.shape, len(knots), len(site)
    used = site[n - 1] + 1
    out, rates = np.empty(normal.shape), np.empty(lengthscales.shape[1])
    by_site, site_root = np.empty((used, s)), np.empty((s, s))
    by_knot, knot_root = np.empty((m, m)), np.empty((m, m))
    root, weights, pull = np.empty((n, n)), np.empty(n), np.empty((used, m))
    for draw in range(len(lengthscales)):
        for d in range(len(rates)):
            rates[d] = 1 / lengthscales[draw, d]
        _factor(code, power, rates[:controls], sites, site_columns, by_site, site_root)
        _factor(code, power, rates[controls:], knots, knot_columns, by_knot, knot_root)
        jitter = _JITTER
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
            for i in range(s * m):
                grid[i] = normal[draw, label, i]
            dtrmm(LEFT, UPPER, TRANSPOSED, NON_UNIT, m, s, 1.0, knot_root, m, grid, m)
            dtrmm(RIGHT, UPPER, PLAIN, NON_UNIT, m, s, 1.0, site_root, s, grid, m)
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
    return out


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

    def draw(
        self, parameters: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Grids `(draws, values)`, from each draw's `[*sds, *lengthscales]` and known values.

        There is one sd, or one for each copy.
        """
        known = known.reshape(len(parameters), -1, len(self.site))
        normal = rng.standard_normal((*known.shape[:2], len(self.sites) * len(self.knots)))
        n_sds = parameters.shape[1] - self.sites.shape[1] - self.knots.shape[1]
        normal *= parameters[:, :n_sds, None]
        arrays = self.sites, self.sites.T, self.knots, self.knots.T, self.site, self.knot
        inputs = map(np.ascontiguousarray, (*arrays, parameters[:, n_sds:], known, normal))
        return _extend(self.code, self.power, *inputs).reshape(len(parameters), -1)
