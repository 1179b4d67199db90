"""Loadings that depend on the parameters: their factors, and the density's gradient by them.

The notation is that of `likelihood.density`. With ``u = K R' s`` and ``W = S^-1 R K``, the gradient
by the `A` of a cluster that is shrunk is ``g u' - D^-1 Q N W``. For one that is its own core it is
``s u' - W``. So nothing is differentiated through the QR factors.
"""

import numpy as np

from pmcalib.backend.compiled.blas import PLAIN, add_scaled, dgemm, dot, routine
from pmcalib.backend.compiled.function import helper
from pmcalib.likelihood.cores import BASIS, CORE, SQUARE, STATISTIC

_dgeqrf = routine("dgeqrf", "lapack")
_dorgqr = routine("dorgqr", "lapack")


@helper
def factorise(
    clusters: np.ndarray, core_entries: np.ndarray, entries: np.ndarray, bases: np.ndarray
) -> None:
    """Replace each shrunk cluster's `A'` in `bases` by its `Q'`, and put its `R` in `entries`."""
    for c in range(len(clusters) - 1):
        here = clusters[c]
        after = clusters[c + 1]
        count = after[STATISTIC] - here[STATISTIC]
        rank = after[CORE] - here[CORE]
        if 0 < rank < count:
            basis = bases[here[BASIS] :]
            at = core_entries[here[SQUARE] :]
            scales = np.empty(rank)
            work = np.empty(32 * rank)  # LAPACK's usual block size
            _dgeqrf(count, rank, basis, count, scales, work, len(work))
            for a in range(rank):
                for b in range(rank):
                    entries[at[a * rank + b]] = basis[b * count + a] if a <= b else 0.0
            _dorgqr(count, rank, rank, basis, count, scales, work, len(work))


@helper
def pull_block(
    covariance: np.ndarray,
    size: int,
    height: int,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    stride: int,
    core: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ``s u' - W``, `u` and `W` at each entry of `R` that one block of `K` acts on.

    `covariance` is that block, `(size, size)`, and `out` is `(entries, 3)`. The block reaches
    `height` rows of the group. `inverse` (``S^-1``) and `core` (`s`) start at the first of them.
    """
    product = np.zeros((size, height))
    for e in range(len(values)):
        source = covariance[columns[e] * size :]
        for k in range(size):
            product[k, rows[e]] += values[e] * source[k]
    for e in range(len(values)):
        column = product[columns[e]]
        out[e, 1] = dot(column, core, height)
        out[e, 2] = dot(column, inverse[rows[e] * stride :], height)
        out[e, 0] = core[rows[e]] * out[e, 1] - out[e, 2]


@helper
def pull_basis(
    basis: np.ndarray,
    rank: int,
    variance: np.ndarray,
    solved: np.ndarray,
    core_noise: np.ndarray,
    core_entries: np.ndarray,
    pulled: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the gradient `(rank, statistics)` by a shrunk cluster's `A'`, after `pull_block`."""
    count = len(solved)
    weights = np.zeros((rank, rank))
    for b in range(rank):
        for a in range(rank):
            add_scaled(
                weights[b], pulled[core_entries[a * rank + b], 2], core_noise[a * rank :], rank
            )
    dgemm(PLAIN, PLAIN, count, rank, rank, 1.0, basis, count, weights, rank, 0.0, out, count)
    for b in range(rank):
        row = out[b * count :]
        scale = pulled[core_entries[b], 1]
        for i in range(count):
            row[i] = scale * solved[i] - row[i] / variance[i]
