"""A GP with an unknown constant, at the field sites, as a function of theta.

With `k` the correlations of the sites with the runs, ``v = k F'`` and ``g = 1 / size - v h`` (see
`emulators.ppgasp.algebra.Whitener`, whose `constant` is `h`), the error's correlation is
``prior - v v' + g g'``.
"""

from collections.abc import Sequence

import numpy as np

from pmcalib.backend.compiled.blas import (
    LEFT,
    NON_UNIT,
    PLAIN,
    TRANSPOSED,
    UPPER,
    add_scaled,
    dgemm,
    dot,
    dtrmm,
)
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.op import CompiledOp, dense_cotangent, disconnected
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor
from pmcalib.emulators.maps.op import shifted
from pmcalib.emulators.ppgasp.algebra import Whitener
from pmcalib.gp.kernels import add_slopes, correlation_row
from pmcalib.gp.process import Process

_TABLES = Tables(
    code=INT,
    power=FLOAT,
    rates=VECTOR,
    shifts=MATRIX,  # added to theta: one row for all the sites, or one for each
    columns=MATRIX,
    site_factors=MATRIX,
    inverse=MATRIX,
    constant=VECTOR,
    size=FLOAT,
    prior=VECTOR,
)
_read = _TABLES.reader()


def pack_runs(
    process: Process, points: np.ndarray, whitener: Whitener, sites: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """The buffer for runs at `points` and the `sites` and `shifts` of a `Placement`."""
    x = slice(sites.shape[1])
    t = slice(sites.shape[1], None)
    apart, shifts = (shifts, shifts) if len(shifts) else (sites, np.zeros((1, shifts.shape[1])))
    prior = process.correlation(apart, apart, slice(apart.shape[1])) + process.nugget * np.eye(
        len(sites)
    )
    return _TABLES.pack(
        code=process.code,
        power=process.power,
        rates=process.rates[t],
        columns=points[:, t].T,
        site_factors=process.correlation(sites, points[:, x], x),
        inverse=whitener.inverse,
        constant=whitener.constant,
        size=whitener.size,
        shifts=shifts,
        prior=prior.ravel(),
    )


@compiled(VECTOR, BUFFER)
def _kriging(theta: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    t = _read(buffer)
    n, runs = t.site_factors.shape
    cross = np.empty(n * runs)
    error = np.empty(n * n)
    diagonal = np.empty(n)
    whitened = np.empty((n, runs))
    of_theta = np.empty(runs)
    gap = np.empty(n)
    queries = shifted(theta, t.shifts)
    for s in range(n):
        if s < len(queries):
            correlation_row(
                t.code, t.power, t.rates, queries[s], t.columns, runs, of_theta, whitened[s]
            )
        for i in range(runs):
            cross[s * runs + i] = whitened[s, i] = t.site_factors[s, i] * of_theta[i]
    dtrmm(LEFT, UPPER, TRANSPOSED, NON_UNIT, runs, n, 1.0, t.inverse, runs, whitened, runs)
    for s in range(n):
        gap[s] = 1 / t.size - dot(whitened[s], t.constant, runs)
    for a in range(n):
        for b in range(n):
            error[a * n + b] = t.prior[a * n + b] + gap[a] * gap[b]
    dgemm(TRANSPOSED, PLAIN, n, n, runs, -1.0, whitened, runs, whitened, runs, 1.0, error, n)
    for s in range(n):
        diagonal[s] = max(error[s * n + s], 0.0)
    return cross, error, diagonal, whitened


@compiled(VECTOR, VECTOR, MATRIX, VECTOR, VECTOR, VECTOR, BUFFER)
def _kriging_pullback(
    theta: np.ndarray,
    cross: np.ndarray,
    whitened: np.ndarray,
    by_cross: np.ndarray,
    by_error: np.ndarray,
    by_diagonal: np.ndarray,
    buffer: np.ndarray,
) -> tuple[np.ndarray]:
    t = _read(buffer)
    n, runs = whitened.shape
    both = np.empty((n, n))
    pulled = np.empty((n, runs))
    gap = np.empty(n)
    weights = np.zeros(runs)
    gradient = np.zeros(len(theta))
    unused = np.zeros(len(theta))
    for a in range(n):
        gap[a] = 1 / t.size - dot(whitened[a], t.constant, runs)
        for b in range(n):
            both[a, b] = by_error[a * n + b] + by_error[b * n + a]
        both[a, a] += 2 * by_diagonal[a]
    dgemm(PLAIN, PLAIN, runs, n, n, -1.0, whitened, runs, both, n, 0.0, pulled, runs)
    for s in range(n):
        add_scaled(pulled[s], -dot(both[s], gap, n), t.constant, runs)
    dtrmm(LEFT, UPPER, PLAIN, NON_UNIT, runs, n, 1.0, t.inverse, runs, pulled, runs)
    queries = shifted(theta, t.shifts)
    for s in range(n):
        for i in range(runs):
            weights[i] = (pulled[s, i] + by_cross[s * runs + i]) * cross[s * runs + i]
        query = queries[min(s, len(queries) - 1)]
        add_slopes(t.code, t.power, t.rates, query, t.columns, runs, weights, gradient, unused)
    return (gradient,)


class _KrigingPullback(CompiledOp):
    function = _kriging_pullback
    ranks = (1,)


class Kriging(CompiledOp):
    """`(unit theta, pack_runs(...))` to the flattened `k`, the error's flattened correlation
    `(sites, sites)`, that matrix's diagonal, and `v`."""

    function = _kriging
    ranks = (1, 1, 1, 2)
    n_differentiable = (1, 3)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        theta, buffer = inputs
        given = map(dense_cotangent, cotangents[:3], outputs[:3])
        gradient = _KrigingPullback()(theta, outputs[0], outputs[3], *given, buffer)
        return [gradient, *disconnected(1)]
