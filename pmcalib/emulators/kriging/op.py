"""The kriging Op: the means and covariances of GPs at the field sites, as a function of theta.

`KrigingGP` has the equations. A product kernel splits into a factor for the sites' controls, which
is stored, and a factor for the coordinates that move with theta:

    k[s, i] = site_factors[s, i] * correlation(query[s], run[i])

With `B` the cotangent of the covariance plus its transpose, and ``u = v F + g w'`` the kriging
weights, the covariance's gradient by `k` is ``-variance * B u``. Reading `F` is the main cost, so
one pass over it gives both `v` and `u`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph

from pmcalib.backend.compiled.blas import PLAIN, TRANSPOSED, add_scaled, dgemm, dot
from pmcalib.backend.compiled.function import (
    INT,
    INTEGER_MATRIX,
    INTEGERS,
    MATRIX,
    VECTOR,
    compiled,
    helper,
)
from pmcalib.backend.compiled.op import CompiledOp, is_symbolic
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.maps.op import shifted
from pmcalib.emulators.maps.placement import Placement
from pmcalib.gp.kernels import add_slopes, correlation_row

# `F` is stored in panels of this many rows, each as wide as its last row. Chosen by hand: taller
# panels suit matrix products, but hold more of the triangle's zeros.
_PANEL = 32
# From this many sites, a matrix product for each panel beats a loop over its rows. Chosen by hand.
_SITES_FOR_BLAS = 3

# The columns of `sizes`, whose last row holds only the totals of the last three.
_CODE, _N_RUNS, _RANK, _FIRST_RUN, _FIRST_PANEL, _FIRST_SAVED = range(6)
# The columns of `numbers`.
_POWER, _VARIANCE, _NUGGET, _LEVEL = range(4)

# Each vector holds one GP's array after another.
_TABLES = Tables(
    n_joint=INT,  # the sites of the covariance: all of them, or none
    n_factor_rows=INT,  # of `site_factors`: one for each site, or one for all
    n_outputs=INT,
    shifts=MATRIX,  # `Placement.shifts`
    first_mean=INTEGERS,  # (sites + 1,): where each site's means start among `mean_output`
    mean_output=INTEGERS,
    sizes=INTEGER_MATRIX,
    numbers=MATRIX,
    rates=MATRIX,  # (GPs, moving coordinates)
    columns=VECTOR,  # (moving coordinates, runs)
    site_factors=VECTOR,  # (n_factor_rows, runs)
    alpha=VECTOR,  # (outputs, runs)
    level_weights=VECTOR,  # (runs,)
    panels=VECTOR,
    prior=VECTOR,  # (n_joint, n_joint): the sites' correlation when they all have the same theta
)
_read = _TABLES.reader()


class Pairs(NamedTuple):
    """Where means are wanted: each is one `output` at one `site`. The sites must be in order."""

    site: np.ndarray
    output: np.ndarray

    @classmethod
    def one_output(cls, n_sites: int) -> "Pairs":
        """The first output at every site."""
        return cls(np.arange(n_sites), np.zeros(n_sites, dtype=int))


NO_MEANS = Pairs.one_output(0)


def pack_gps(
    gps: Sequence[KrigingGP], placement: Placement, pairs: Pairs, *, covariance: bool = True
) -> np.ndarray:
    """The buffer for each GP's means at the `pairs` and, if wanted, its covariance at the sites."""
    n_sites, n_fixed = placement.sites.shape
    fixed = slice(n_fixed)
    moving = slice(n_fixed, None)
    n_joint = n_sites if covariance else 0
    outputs, mean_output = np.unique(pairs.output, return_inverse=True)
    joint_sites = placement.queries(np.zeros(placement.shifts.shape[1]))[:n_joint]

    sizes = []
    panels = [np.empty(0)]
    first_run = 0
    first_panel = 0
    first_saved = 0
    for gp in gps:
        n_runs = len(gp.points)
        rank = len(gp.inverse) if covariance else 0
        sizes.append([gp.process.code, n_runs, rank, first_run, first_panel, first_saved])
        for start in range(0, rank, _PANEL):
            panels.append(gp.inverse[start : start + _PANEL, : start + _PANEL].ravel())
            first_panel += len(panels[-1])
        first_run += n_runs
        if covariance:
            first_saved += len(placement.shifts) * n_runs + n_sites * rank

    def joined(array_of: Callable[[KrigingGP], np.ndarray]) -> np.ndarray:
        return np.concatenate([array_of(gp) for gp in gps], axis=None)

    sites = placement.distinct_sites
    return _TABLES.pack(
        n_joint=n_joint,
        n_factor_rows=len(sites),
        n_outputs=len(outputs),
        shifts=placement.shifts,
        first_mean=np.searchsorted(pairs.site, np.arange(n_sites + 1)),
        mean_output=mean_output,
        sizes=[*sizes, [0, 0, 0, first_run, first_panel, first_saved]],
        numbers=[
            [gp.process.power, gp.process.variance, gp.process.nugget, gp.level] for gp in gps
        ],
        rates=[gp.process.rates[moving] for gp in gps],
        columns=joined(lambda gp: gp.points[:, moving].T),
        site_factors=joined(lambda gp: gp.process.correlation(sites, gp.points[:, fixed], fixed)),
        alpha=joined(lambda gp: gp.alpha[outputs]),
        level_weights=joined(lambda gp: gp.level_weights),
        panels=np.concatenate(panels),
        prior=joined(lambda gp: gp.process.correlation(joint_sites, joint_sites)),
    )


@helper
def _triple_dot(a: np.ndarray, b: np.ndarray, c: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i] * c[i]
    return total


@helper
def _panel_by_rows(
    panel: np.ndarray, start: int, end: int, k: np.ndarray, v: np.ndarray, u: np.ndarray
) -> None:
    """`_whiten` for the rows of `F` from `start` to `end`, four at a time."""
    rank = k.shape[1]
    for s in range(len(k)):
        cross = k[s]
        weights = u[s * rank :]
        for i in range(start, end - 3, 4):
            at = (i - start) * end
            a = panel[at:]
            b = panel[at + end :]
            c = panel[at + 2 * end :]
            d = panel[at + 3 * end :]
            va = 0.0
            vb = 0.0
            vc = 0.0
            vd = 0.0
            for r in range(end):
                va += a[r] * cross[r]
                vb += b[r] * cross[r]
                vc += c[r] * cross[r]
                vd += d[r] * cross[r]
            v[s, i] = va
            v[s, i + 1] = vb
            v[s, i + 2] = vc
            v[s, i + 3] = vd
            for r in range(end if len(u) else 0):
                weights[r] += va * a[r] + vb * b[r] + vc * c[r] + vd * d[r]
        for i in range(end - (end - start) % 4, end):
            row = panel[(i - start) * end :]
            v[s, i] = dot(row, cross, end)
            add_scaled(weights, v[s, i], row, end if len(u) else 0)


@helper
def _whiten(panels: np.ndarray, k: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return ``v = k F'``, `(sites, rank)`. Unless it is empty, add ``v F`` to the flat `u`."""
    n, rank = k.shape
    v = np.empty((n, rank))
    at = 0
    for start in range(0, rank, _PANEL):
        end = min(start + _PANEL, rank)
        rows = end - start
        panel = panels[at:]
        if n < _SITES_FOR_BLAS:
            _panel_by_rows(panel, start, end, k, v, u)
        else:
            part = v[0, start:]
            dgemm(TRANSPOSED, PLAIN, rows, n, end, 1.0, panel, end, k, rank, 0.0, part, rank)
            if len(u):
                dgemm(PLAIN, PLAIN, end, n, rows, 1.0, panel, end, part, rank, 1.0, u, rank)
        at += rows * end
    return v


@helper
def _transposed(queries: np.ndarray) -> np.ndarray:
    columns = np.empty((queries.shape[1], len(queries)))
    for s in range(len(queries)):
        for d in range(queries.shape[1]):
            columns[d, s] = queries[s, d]
    return columns


@compiled(VECTOR, INTEGERS, BUFFER)
def _moments(theta: np.ndarray, save: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    """See `Kriging`. Each GP saves its queries' correlations with the runs, and then `u`."""
    t = _read(buffer)
    n = t.n_joint
    n_gps = len(t.numbers)
    n_means = len(t.mean_output)
    queries = shifted(theta, t.shifts)
    n_queries, n_moving = queries.shape
    saving = save[0] != 0 and n > 0
    mean = np.empty(n_gps * n_means)
    covariance = np.empty(n_gps * n * n)
    variances = np.empty(n_gps * n)
    saved = np.zeros(t.sizes[-1, _FIRST_SAVED] if saving else 0)
    # Sites that each have a theta move apart, which changes their prior correlation.
    apart = n > 0 and len(theta) > n_moving
    query_columns = _transposed(queries[: n if apart else 0])
    among = np.ones(n)
    gap = np.empty(n)
    for j in range(n_gps):
        code = t.sizes[j, _CODE]
        runs = t.sizes[j, _N_RUNS]
        rank = t.sizes[j, _RANK]
        first = t.sizes[j, _FIRST_RUN]
        power = t.numbers[j, _POWER]
        variance = t.numbers[j, _VARIANCE]
        level = t.numbers[j, _LEVEL]
        columns = t.columns[first * n_moving : (first + runs) * n_moving].reshape((n_moving, runs))
        level_weights = t.level_weights[first:]
        rows = saved[t.sizes[j, _FIRST_SAVED] :] if saving else np.empty(runs)
        u = rows[n_queries * runs :][: n * rank]
        work = np.empty(max(runs, n))
        k = np.empty((n, rank))

        row = rows
        for s in range(len(t.first_mean) - 1):
            if s < n_queries:
                row = rows[s * runs if saving else 0 :]
                correlation_row(code, power, t.rates[j], queries[s], columns, runs, row, work)
            factors = t.site_factors[first * t.n_factor_rows + s % t.n_factor_rows * runs :]
            for pair in range(t.first_mean[s], t.first_mean[s + 1]):
                alpha = t.alpha[first * t.n_outputs + t.mean_output[pair] * runs :]
                mean[j * n_means + pair] = _triple_dot(factors, row, alpha, runs)
            if n:
                cross = k[s]
                for i in range(rank):
                    cross[i] = factors[i] * row[i]
                gap[s] = level - dot(cross, level_weights, rank if level else 0)
                add_scaled(u[s * rank :], gap[s], level_weights, rank if saving and level else 0)

        out = covariance[j * n * n :]
        for a in range(n):
            if apart:
                correlation_row(code, power, t.rates[j], queries[a], query_columns, n, among, work)
            prior = t.prior[(j * n + a) * n :]
            out_row = out[a * n :]
            for b in range(n):
                out_row[b] = variance * (prior[b] * among[b] + gap[a] * gap[b])
            out_row[a] += variance * t.numbers[j, _NUGGET]
        if rank:
            v = _whiten(t.panels[t.sizes[j, _FIRST_PANEL] :], k, u)
            dgemm(TRANSPOSED, PLAIN, n, n, rank, -variance, v, rank, v, rank, 1.0, out, n)
        for a in range(n):
            variances[j * n + a] = max(out[a * n + a], 0.0)
    return mean, covariance, variances, saved


@compiled(VECTOR, INTEGERS, BUFFER, VECTOR, VECTOR, VECTOR, VECTOR)
def _pullback(
    theta: np.ndarray,
    save: np.ndarray,
    buffer: np.ndarray,
    saved: np.ndarray,
    by_mean: np.ndarray,
    by_covariance: np.ndarray,
    by_variances: np.ndarray,
) -> tuple[np.ndarray]:
    """The gradient by `theta`, through that by each query's correlations with the runs."""
    t = _read(buffer)
    n = t.n_joint
    n_sites = len(t.first_mean) - 1
    n_means = len(t.mean_output)
    queries = shifted(theta, t.shifts)
    n_queries, n_moving = queries.shape
    apart = n > 0 and len(theta) > n_moving
    query_columns = _transposed(queries[: n if apart else 0])
    gradient = np.zeros(len(theta))
    unused = np.zeros(n_moving)
    both = np.empty((n, n))
    for j in range(len(t.numbers)):
        code = t.sizes[j, _CODE]
        runs = t.sizes[j, _N_RUNS]
        rank = t.sizes[j, _RANK]
        first = t.sizes[j, _FIRST_RUN]
        power = t.numbers[j, _POWER]
        variance = t.numbers[j, _VARIANCE]
        rates = t.rates[j]
        columns = t.columns[first * n_moving : (first + runs) * n_moving].reshape((n_moving, runs))
        rows = saved[t.sizes[j, _FIRST_SAVED] :]
        by_row = np.zeros(runs)
        scratch = np.empty(max(runs, n))
        work = np.empty(max(runs, n))
        by_k = np.empty((n, rank))

        given = by_covariance[j * n * n :]
        for a in range(n):
            for b in range(n):
                both[a, b] = variance * (given[a * n + b] + given[b * n + a])
            both[a, a] += 2 * variance * by_variances[j * n + a]
        if rank:
            u = rows[n_queries * runs :]
            dgemm(PLAIN, PLAIN, rank, n, n, -1.0, u, rank, both, n, 0.0, by_k, rank)

        for s in range(n_sites):
            factors = t.site_factors[first * t.n_factor_rows + s % t.n_factor_rows * runs :]
            for pair in range(t.first_mean[s], t.first_mean[s + 1]):
                alpha = t.alpha[first * t.n_outputs + t.mean_output[pair] * runs :]
                scale = by_mean[j * n_means + pair]
                for i in range(runs):
                    by_row[i] += scale * factors[i] * alpha[i]
            if n:
                by_cross = by_k[s]
                for i in range(rank):
                    by_row[i] += factors[i] * by_cross[i]
            if n_queries == 1 and s < n_sites - 1:
                continue  # sites that share a query share its slopes

            q = s % n_queries
            query = queries[q]
            by_theta = gradient[q * n_moving % len(theta) :]
            row = rows[q * runs :] if n else scratch
            if not n:  # means alone save nothing, since their sites may be very many
                correlation_row(code, power, rates, query, columns, runs, scratch, work)
            for i in range(runs):
                work[i] = row[i] * by_row[i]
                by_row[i] = 0.0
            add_slopes(code, power, rates, query, columns, runs, work, by_theta, unused)
            if apart:
                correlation_row(code, power, rates, query, query_columns, n, scratch, work)
                prior = t.prior[(j * n + s) * n :]
                for b in range(n):
                    scratch[b] *= both[s, b] * prior[b]
                add_slopes(code, power, rates, query, query_columns, n, scratch, by_theta, unused)
    return (gradient,)


class Kriging(CompiledOp):
    """From `(Placement.theta(...), [whether to save], pack_gps(...))` to four flat arrays.

    They are the means `(GPs, pairs)`, the covariances `(GPs, sites, sites)`, their diagonals
    `(GPs, sites)`, which are never negative, and the work that is saved for the gradient.
    """

    function = _moments
    gradient_function = _pullback
    ranks = (1, 1, 1, 1)
    n_differentiable = (1, 3)
    saved = (3,)

    def lighten(self, graph: FunctionGraph, node: Apply) -> Sequence[Tensor] | None:
        """A graph with no gradient need not save its work."""
        theta, save, buffer = node.inputs
        if graph.clients[node.outputs[3]] or not (isinstance(save, Constant) and save.data[0]):
            return None
        return self.run(theta, np.zeros(1, dtype=np.int64), buffer)


def krige(theta: Value, buffer: np.ndarray) -> Sequence[Value]:
    """The means, covariances and variances of `Kriging`, from a tensor or an array."""
    save = pt.constant([1], dtype="int64") if is_symbolic(theta) else np.zeros(1, dtype=np.int64)
    return Kriging().run(theta, save, buffer)[:3]


def krige_with_pullback(
    theta: np.ndarray, buffer: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """Outside any graph: the means, the covariances, and the gradient from their cotangents."""
    save = np.ones(1, dtype=np.int64)
    mean, covariance, variances, saved = _moments(theta, save, buffer)

    def pullback(by_mean: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
        by_variances = np.zeros(len(variances))
        cotangents = by_mean.ravel(), by_covariance.ravel(), by_variances
        return _pullback(theta, save, buffer, saved, *cotangents)[0]

    return mean, covariance, pullback
