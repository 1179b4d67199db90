"""For prediction: carry a GP's known values to a whole grid of sites and outputs.

On a grid, a product kernel is the Kronecker product of the correlation `S` between sites and the
correlation `T` along the index. So with standard normals `Z`, `(sites, outputs)`, a prior draw is
``chol(S) Z chol(T)'``. Matheron's rule then makes it agree with the known values:

    draw = prior + K(grid, known) K(known, known)^-1 (known - prior at the known points)

Of many sites, only the first columns of ``chol(S)`` are computed, with the sites in the order of
farthest first. What those leave of each site's variance is drawn as independent. So each variance
is exact, as is each covariance with a site that has a column.

Every draw has its own lengthscales, and so its own factor and number of columns. Choosing those
afresh with `gp.inducing.Knots` would take two to four times as long.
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
from pmcalib.backend.compiled.function import FLOAT, INT, INTEGERS, MATRIX, STACK, compiled, helper
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.gp.inducing import MOST_NEW_KNOTS, NEW_SITE_TOLERANCE, Shortfall
from pmcalib.gp.kernels import correlation_row
from pmcalib.gp.subsets import farthest_first

#: The nugget that keeps a correlation matrix definite. It is 3e-6 in sd, and above the rounding in
#: a Cholesky factor of any order that fits in memory.
JITTER = 1e-11
# Up to this many new sites, the whole factor is about as quick as a part. Chosen by hand.
_FEW = 128
# The factor grows by this many columns at a time. Chosen by hand: more suit BLAS, but overshoot.
_BLOCK = 16


@helper
def _partial_factor(
    code: int,
    power: float,
    rates: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    tolerance: float,
    cross: np.ndarray,
    root: np.ndarray,
    left: np.ndarray,
) -> tuple[int, float]:
    """Fill `cross` with the correlation's first rows, and rows of `root` with the factor's columns.

    Those first points all get a column. It goes on until `root` is full, or the variance `left` at
    the others is on average `tolerance` of what the first left. It returns the rank and that share.
    """
    n = len(points)
    n_known = len(cross)
    work = np.empty(n)
    given = np.ones(n)
    for i in range(n):
        left[i] = 1.0
    end = 0
    share = 1.0
    while end < len(root) and (end <= n_known or share >= tolerance):
        start = end
        end = min(start + _BLOCK, len(root))
        for j in range(start, end):
            correlation_row(code, power, rates, points[j], columns, n, root[j], work)
            for i in range(n if j < n_known else 0):
                cross[j, i] = root[j, i]
        # Take off what the earlier blocks explain, and then what this block's earlier columns do.
        done = root[0, start:]
        block = root[start, start:]
        dgemm(
            PLAIN, TRANSPOSED, n - start, end - start, start, -1.0, done, n, done, n, 1.0, block, n
        )
        for j in range(start, end):
            column = root[j, j:]
            below = left[j:]
            for i in range(start, j):
                add_scaled(column, -root[i, j], root[i, j:], n - j)
            column[0] = max(column[0], 0.0) + JITTER
            scale = 1 / np.sqrt(column[0])
            for i in range(n - j):
                column[i] *= scale
                below[i] = max(below[i] - column[i] * column[i], 0.0)
            for i in range(j):
                root[j, i] = 0.0
            for i in range(n if j == n_known - 1 else 0):
                given[i] = left[i] + 1e5 * JITTER
        share = 0.0
        for i in range(n):
            share += left[i] / given[i]
        share /= max(n - n_known, 1)
    return end, share


@compiled(INT, FLOAT, INT, FLOAT, *[MATRIX] * 4, INTEGERS, INTEGERS, MATRIX, STACK, STACK)
def _draw_on_grid(
    code: int,
    power: float,
    most: int,
    tolerance: float,
    sites: np.ndarray,
    site_columns: np.ndarray,
    index: np.ndarray,
    index_columns: np.ndarray,
    known_site: np.ndarray,
    known_output: np.ndarray,
    rates: np.ndarray,
    known: np.ndarray,
    normal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The module's equation, for each row of `rates` and each copy of the process.

    `normal` is `(draws, copies, sites * outputs)`, and so is the first result. The second is the
    share of the variance that each draw takes as independent between sites.
    """
    s, controls = sites.shape
    m = len(index)
    n = len(known_site)
    used = known_site[n - 1] + 1
    out = np.empty(normal.shape)
    shares = np.empty(len(normal))
    by_site = np.empty((used, s))
    site_root = np.empty((most, s))
    left = np.empty(s)
    by_index = np.empty((m, m))
    index_root = np.empty((m, m))
    unused = np.empty(m)
    known_root = np.empty((n, n))
    weights = np.empty(n)
    pull = np.empty((used, m))
    curves = np.empty((s, m))
    for draw in range(len(rates)):
        site_rates = rates[draw, :controls]
        index_rates = rates[draw, controls:]
        rank, shares[draw] = _partial_factor(
            code, power, site_rates, sites, site_columns, tolerance, by_site, site_root, left
        )
        _partial_factor(
            code, power, index_rates, index, index_columns, 0.0, by_index, index_root, unused
        )
        jitter = JITTER
        while jitter < 1:
            for i in range(n):
                site_row = by_site[known_site[i]]
                index_row = by_index[known_output[i]]
                for j in range(i + 1):
                    known_root[i, j] = site_row[known_site[j]] * index_row[known_output[j]]
                known_root[i, i] += jitter
            if not np.isnan(cholesky(known_root)):
                break
            jitter *= 10

        for copy in range(known.shape[1]):
            # A draw from the prior: first along the index, and then between sites.
            grid = out[draw, copy]
            dgemm(PLAIN, PLAIN, m, s, m, 1.0, index_root, m, normal[draw, copy], m, 0.0, curves, m)
            dgemm(PLAIN, TRANSPOSED, m, s, rank, 1.0, curves, m, site_root, s, 0.0, grid, m)
            for i in range(rank, s):
                add_scaled(grid[i * m :], np.sqrt(left[i]), curves[i], m)
            # Matheron's correction, likewise.
            for i in range(n):
                weights[i] = known[draw, copy, i] - grid[known_site[i] * m + known_output[i]]
            forward_solve(known_root, weights)
            backward_solve(known_root, weights)
            for i in range(used):
                for j in range(m):
                    pull[i, j] = 0.0
            for i in range(n):
                add_scaled(pull[known_site[i]], weights[i], by_index[known_output[i]], m)
            dgemm(PLAIN, TRANSPOSED, m, s, used, 1.0, pull, m, by_site, s, 1.0, grid, m)
    return out, shares


@dataclass(frozen=True, eq=False)
class GridProcess:
    """Independent copies of one GP on the grid of `sites` and `index`.

    Attributes
    ----------
    sites : (sites, controls)
        Those with known values come first.
    index : (outputs, coordinates)
    known_site, known_output : (known,) int
        Where on the grid each known value lies, with `known_site` in increasing order.
    is_exact : bool
        Whether to factorise all the sites, however many there are.
    """

    kernel: Kernel
    sites: np.ndarray
    index: np.ndarray
    known_site: np.ndarray
    known_output: np.ndarray
    is_exact: bool = False
    _shortfall: Shortfall = field(default_factory=lambda: Shortfall("The discrepancy"))

    @classmethod
    def of_sites(
        cls, kernel: Kernel, sites: np.ndarray, n_known: int, is_exact: bool
    ) -> "GridProcess":
        """A process with no index, which is known at the first of the `sites`."""
        return cls(
            kernel, sites, np.empty((1, 0)), np.arange(n_known), np.zeros(n_known, int), is_exact
        )

    def draw(
        self, sds: np.ndarray, lengthscales: np.ndarray, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws `(draws, copies, sites * outputs)`.

        Parameters
        ----------
        sds : (draws, 1) or (draws, copies)
        lengthscales : (draws, controls + coordinates)
        known : (draws, copies * known)
        """
        n_sites, controls = self.sites.shape
        n_outputs = len(self.index)
        used = int(self.known_site[-1]) + 1
        most = n_sites if self.is_exact else min(n_sites, used + MOST_NEW_KNOTS)
        require_memory(
            16.0 * ((most + used) * n_sites + n_outputs**2),
            f"Predicting a GP discrepancy at {n_sites} sites",
            "Use fewer sites or outputs at a time, or leave out any `approximate=False`.",
        )
        known = known.reshape(len(sds), -1, len(self.known_site))
        normal = rng.standard_normal((*known.shape[:2], n_sites * n_outputs))
        normal *= sds[:, :, None]
        order = np.arange(n_sites)
        tolerance = 0.0
        if n_sites - used > _FEW and not self.is_exact:
            scaled = self.sites / np.median(lengthscales[:, :controls], axis=0)
            order = farthest_first(scaled.T.copy(), used, most)
            tolerance = NEW_SITE_TOLERANCE
        sites = self.sites[order]
        grid = sites, sites.T, self.index, self.index.T, self.known_site, self.known_output
        arrays = map(np.ascontiguousarray, (*grid, 1 / lengthscales, known, normal))
        drawn, shares = _draw_on_grid(*self.kernel, most, tolerance, *arrays)
        if tolerance:
            self._shortfall.check(shares.mean())
            drawn = drawn.reshape(-1, n_sites, n_outputs).take(np.argsort(order), axis=1)
        return drawn.reshape(normal.shape)
