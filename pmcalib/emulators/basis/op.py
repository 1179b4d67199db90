"""GPs conditioned on fixed sets of runs, at the field sites, as a smooth function of theta.

A product kernel splits into a part for the sites, which is stored, and a part for theta. With `k`
the correlations of the sites with the runs and `F` the stored inverse Cholesky factor, the mean is
``k alpha`` and the covariance ``prior - variance * (k F')(k F')'``. Reading `F` is the main cost,
so the value and what the gradient needs come from one pass over it.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph

from pmcalib.backend.compiled.blas import PLAIN, TRANSPOSED, add_scaled, dgemm, dot
from pmcalib.backend.compiled.function import (
    INT,
    INTEGER_MATRIX,
    INTEGERS,
    MATRIX,
    SINGLES,
    VECTOR,
    compiled,
    helper,
)
from pmcalib.backend.compiled.op import CompiledOp, dense_cotangent, disconnected, is_symbolic
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.emulators.maps.op import shifted
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.kernels import add_slopes, correlation_row

# F is stored in panels of this many rows, each as wide as its last row.
_PANEL = 32
# From this many sites, a matrix product per panel beats a loop over its rows.
MANY_SITES = 3

_TABLES = Tables(
    n_sites=INT,
    shifts=MATRIX,  # added to theta: one row for all the sites, or one for each
    # Per component: kernel, runs, rows of F, whether F is float32, then where its runs, its F and
    # its saved work start.
    sizes=INTEGER_MATRIX,
    powers=VECTOR,
    variances=VECTOR,
    rates=MATRIX,
    columns=VECTOR,
    site_factors=VECTOR,
    alpha=VECTOR,
    doubles=VECTOR,
    singles=SINGLES,
    prior=VECTOR,
)
_read = _TABLES.reader()


def pack_components(
    components: Sequence[Conditioned], sites: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """The buffer for these GPs at the `sites` and `shifts` of a `Placement`."""
    apart, shifts = (shifts, shifts) if len(shifts) else (sites, np.zeros((1, shifts.shape[1])))
    n, split = sites.shape
    x = slice(split)
    t = slice(split, None)
    panels: dict[bool, list[np.ndarray]] = {False: [np.empty(0)], True: [np.empty(0, np.float32)]}
    sizes = []
    runs = 0
    saved = 0
    prior = []
    for c in components:
        rank = len(c.inverse)
        single = c.inverse.dtype == np.float32
        start = sum(map(len, panels[single]))
        sizes.append([c.process.code, len(c.points), rank, single, runs, start, saved])
        panels[single] += [
            c.inverse[i : i + _PANEL, : i + _PANEL].ravel() for i in range(0, rank, _PANEL)
        ]
        runs = runs + len(c.points)
        saved = saved + len(c.points) * len(shifts) + n * rank
        correlation = c.process.correlation(
            apart, apart, slice(apart.shape[1])
        ) + c.process.nugget * np.eye(n)
        prior.append(c.process.variance * correlation.ravel())
    return _TABLES.pack(
        n_sites=n,
        shifts=shifts,
        sizes=[*sizes, [0, 0, 0, 0, runs, 0, saved]],
        powers=[c.process.power for c in components],
        variances=[c.process.variance for c in components],
        rates=[c.process.rates[t] for c in components],
        columns=np.concatenate([c.points[:, t].T.ravel() for c in components]),
        site_factors=np.concatenate(
            [c.process.correlation(sites, c.points[:, x], x).ravel() for c in components]
        ),
        alpha=np.concatenate([c.alpha for c in components]),
        doubles=np.concatenate(panels[False]),
        singles=np.concatenate(panels[True]),
        prior=np.concatenate(prior),
    )


@helper
def _by_rows(
    panel: np.ndarray, start: int, end: int, k: np.ndarray, v: np.ndarray, u: np.ndarray
) -> None:
    """Set ``v = k F'`` and, unless `u` is empty, add ``v F`` to it, for one panel of `F`."""
    rank = k.shape[1]
    for s in range(len(k)):
        cross = k[s]
        out = u[s * rank :]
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
                out[r] += va * a[r] + vb * b[r] + vc * c[r] + vd * d[r]
        for i in range(end - (end - start) % 4, end):
            row = panel[(i - start) * end :]
            v[s, i] = dot(row, cross, end)
            add_scaled(out, v[s, i], row, end if len(u) else 0)


@compiled(VECTOR, INTEGERS, BUFFER)
def _moments(theta: np.ndarray, save: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    t = _read(buffer)
    n = t.n_sites
    count = len(t.variances)
    inputs = len(theta)
    mean = np.empty(count * n)
    covariance = np.empty(count * n * n)
    saved = np.zeros(t.sizes[-1, 6] * save[0])
    queries = shifted(theta, t.shifts)
    for j in range(count):
        size = t.sizes[j]
        runs = size[1]
        rank = size[2]
        first = size[4]
        at = size[5]
        columns = t.columns[first * inputs : (first + runs) * inputs].reshape((inputs, runs))
        state = saved[size[6] :] if save[0] else np.empty(runs * len(queries))
        weighted = np.empty(runs)
        k = np.empty((n, rank))
        v = np.empty((n, rank))
        alpha = t.alpha[first:]
        own = state
        for s in range(n):
            if s < len(queries):
                own = state[s * runs :]
                correlation_row(
                    size[0], t.powers[j], t.rates[j], queries[s], columns, runs, own, weighted
                )
                for i in range(runs):
                    weighted[i] = own[i] * alpha[i]
            factors = t.site_factors[first * n + s * runs :]
            out = k[s]
            mean[j * n + s] = dot(factors, weighted, runs)
            for i in range(rank):
                out[i] = factors[i] * own[i]

        u = state[runs * len(queries) :][: n * rank]
        for start in range(0, rank, _PANEL):
            end = min(start + _PANEL, rank)
            rows = end - start
            if size[3]:
                _by_rows(t.singles[at:], start, end, k, v, u)
            elif n < MANY_SITES:
                _by_rows(t.doubles[at:], start, end, k, v, u)
            else:
                panel = t.doubles[at:]
                part = v[0, start:]
                dgemm(TRANSPOSED, PLAIN, rows, n, end, 1.0, panel, end, k, rank, 0.0, part, rank)
                if save[0]:
                    dgemm(PLAIN, PLAIN, end, n, rows, 1.0, panel, end, part, rank, 1.0, u, rank)
            at += rows * end

        out = covariance[j * n * n :]
        prior = t.prior[j * n * n :]
        for i in range(n * n):
            out[i] = prior[i]
        if rank:
            dgemm(TRANSPOSED, PLAIN, n, n, rank, -t.variances[j], v, rank, v, rank, 1.0, out, n)
    return mean, covariance, saved


@compiled(VECTOR, VECTOR, VECTOR, VECTOR, BUFFER)
def _pullback(
    theta: np.ndarray,
    saved: np.ndarray,
    by_mean: np.ndarray,
    by_covariance: np.ndarray,
    buffer: np.ndarray,
) -> tuple[np.ndarray]:
    t = _read(buffer)
    n = t.n_sites
    inputs = len(theta)
    queries = shifted(theta, t.shifts)
    gradient = np.zeros(inputs)
    unused = np.zeros(inputs)
    both = np.empty((n, n))
    for j in range(len(t.variances)):
        size = t.sizes[j]
        runs = size[1]
        rank = size[2]
        first = size[4]
        columns = t.columns[first * inputs : (first + runs) * inputs].reshape((inputs, runs))
        state = saved[size[6] :]
        alpha = t.alpha[first:]
        given = by_covariance[j * n * n :]
        weights = np.zeros(runs)
        terms = np.empty(runs)
        pulled = np.empty((n, rank))
        for a in range(n):
            for b in range(n):
                both[a, b] = -t.variances[j] * (given[a * n + b] + given[b * n + a])
        if rank:
            u = state[runs * len(queries) :]
            dgemm(PLAIN, PLAIN, rank, n, n, 1.0, u, rank, both, n, 0.0, pulled, rank)
        for s in range(n):
            factors = t.site_factors[first * n + s * runs :]
            row = pulled[s]
            scale = by_mean[j * n + s]
            for i in range(runs):
                weights[i] += scale * factors[i] * alpha[i]
            for i in range(rank):
                weights[i] += factors[i] * row[i]
            if len(queries) > 1 or s == n - 1:  # sites that share a query share its slopes
                q = min(s, len(queries) - 1)
                own = state[q * runs :]
                for i in range(runs):
                    terms[i] = weights[i] * own[i]
                    weights[i] = 0.0
                add_slopes(
                    size[0],
                    t.powers[j],
                    t.rates[j],
                    queries[q],
                    columns,
                    runs,
                    terms,
                    gradient,
                    unused,
                )
    return (gradient,)


class _LocalGPPullback(CompiledOp):
    function = _pullback
    ranks = (1,)


class LocalGP(CompiledOp):
    """`(unit theta, [save], pack_components(...))` to flattened means `(components, sites)`,
    covariances `(components, sites, sites)`, and the work saved for the gradient."""

    function = _moments
    ranks = (1, 1, 1)
    n_differentiable = (1, 2)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        theta, _, buffer = inputs
        given = map(dense_cotangent, cotangents[:2], outputs[:2])
        return [_LocalGPPullback()(theta, outputs[2], *given, buffer), *disconnected(2)]

    def lighten(self, graph: FunctionGraph, node: Apply) -> Sequence[Tensor] | None:
        theta, save, buffer = node.inputs
        if graph.clients[node.outputs[2]] or not (isinstance(save, Constant) and save.data[0]):
            return None
        return self.run(theta, np.zeros(1, dtype=np.int64), buffer)


def local_gp(theta: Value, buffer: np.ndarray) -> Sequence[Value]:
    """The means and covariances. Only a graph, which may be differentiated, saves its work."""
    save = pt.constant([1], dtype="int64") if is_symbolic(theta) else np.zeros(1, dtype=np.int64)
    return LocalGP().run(theta, save, buffer)[:2]
