"""The structured Gaussian log density and its gradient, in one compiled pass.

The statistics `z` of `likelihood.noise` have the residual ``r = z - mean`` and the covariance

    V = D + A K A'

where `D` is diagonal, `A` is the loading `(statistics, latent values)` and `K` is block diagonal.

1. Where a cluster has more statistics than latent values, its rows of `A` are ``Q R``, with
   orthonormal `Q` `(statistics, rank)`. Generalised least squares on `Q` shrinks it to its *core*
   ``c = N Q' D^-1 r``, whose noise is ``N = (Q' D^-1 Q)^-1``. What ``Q c`` leaves of `r` is
   independent of all else. Any other cluster is its own core, with ``c = r`` and ``N = D``.
2. The cores of the clusters that `K` joins form a *group*. Its covariance ``S = N + R K R'`` is the
   only matrix that is factorised.
3. With ``s = S^-1 c`` and ``g = V^-1 r``, the gradient by the mean is `g`, that by `D` is
   ``(g^2 - diag V^-1) / 2``, and that by `K` is ``R' (s s' - S^-1) R / 2``.

`likelihood.cores` finds the `Q` and `R` of a fixed `A` once, and `likelihood.moving` finds those of
one that follows the parameters. Small matrices are passed as flat slices, in C order.
"""

import numpy as np

from pmcalib.backend.compiled.blas import (
    PLAIN,
    TRANSPOSED,
    add_scaled,
    backward_solve,
    cholesky,
    dgemm,
    dot,
    forward_solve,
    invert_lower,
    mirror,
)
from pmcalib.backend.compiled.function import (
    FLOAT,
    INTEGER_MATRIX,
    INTEGERS,
    VECTOR,
    compiled,
    helper,
)
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.likelihood.cores import BASIS, CORE, SQUARE, STATISTIC
from pmcalib.likelihood.moving import factorise, pull_basis, pull_block

TABLES = Tables(
    constant=FLOAT,
    data=VECTOR,  # the statistics, less every offset
    spare=VECTOR,  # per noise group: degrees of freedom between replicates,
    scatter=VECTOR,  # and their sum of squares
    mean_starts=INTEGERS,  # CSR: mean to statistics
    mean_columns=INTEGERS,
    mean_values=VECTOR,
    noise_slot=INTEGERS,  # D = variances[noise_slot] + white * variances[white_slot]
    white_slot=INTEGERS,
    white=VECTOR,
    groups=INTEGER_MATRIX,  # each group's first cluster and first block; and then the ends
    clusters=INTEGER_MATRIX,  # see `Cores.clusters`
    bases=VECTOR,  # each Q', or nothing where a cluster is its own core
    blocks=INTEGER_MATRIX,  # first and end entry, first and end core row, start in K, size
    entry_rows=INTEGERS,  # R, block by block: rows count from the block's first
    entry_columns=INTEGERS,
    entry_values=VECTOR,
    move_targets=INTEGERS,  # (entry_values, bases)[targets] += scales * mean[sources]
    move_sources=INTEGERS,
    move_scales=VECTOR,
    core_entries=INTEGERS,  # where each R lies in entry_values, laid out like the core precision
)
_read = TABLES.reader()
#: What `log_density` can be asked for.
VALUE = np.array([0])
EVERYTHING = np.array([1])


@helper
def _add_sandwich(
    source: np.ndarray,
    source_stride: int,
    source_size: int,
    source_index: np.ndarray,
    target: np.ndarray,
    target_stride: int,
    target_size: int,
    target_index: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add ``R source R'`` to `target`. Both are symmetric, and their rows lie a stride apart.

    `R` is `(target_size, source_size)`, with `values` at `(target_index, source_index)`.
    """
    count = len(values)
    # Entry by entry costs count^2 scattered steps. Two sparse products vectorise, but transpose.
    # The point at which they take over was chosen by hand.
    if (
        count <= 32
        or count**2 <= count * (source_size + target_size) / 4 + source_size * target_size
    ):
        diagonal = True  # as for a GP on scalar sites, whose loop then vectorises
        for e in range(count):
            diagonal &= source_index[e] == e and target_index[e] == e
        for e in range(count):
            row = source[source_index[e] * source_stride :]
            out = target[target_index[e] * target_stride :]
            value = values[e]
            if diagonal:
                for f in range(count):
                    out[f] += value * values[f] * row[f]
                continue
            for f in range(count):
                out[np.uintp(target_index[f])] += value * values[f] * row[np.uintp(source_index[f])]
        return
    half = np.zeros((target_size, source_size))
    flipped = np.empty((source_size, target_size))
    for e in range(count):
        row = source[source_index[e] * source_stride :]
        add_scaled(half[target_index[e]], values[e], row, source_size)
    for i in range(source_size):
        for j in range(target_size):
            flipped[i, j] = half[j, i]
    for e in range(count):
        out = target[target_index[e] * target_stride :]
        add_scaled(out, values[e], flipped[source_index[e]], target_size)


@helper
def _shrink(
    basis: np.ndarray,
    variance: np.ndarray,
    residual: np.ndarray,
    core: np.ndarray,
    core_noise: np.ndarray,
) -> float:
    """Write a cluster's `c` and `N`, leave ``r - Q c`` in `residual`, and return log det N^-1.

    `basis` is `Q'`, and `variance` is the diagonal of `D`.
    """
    rank = len(core)
    count = len(residual)
    weighted = np.empty((rank, count))
    gram = np.empty((rank, rank))
    weights = np.empty(count)
    for i in range(count):
        weights[i] = 1 / variance[i]
    for a in range(rank):
        row = basis[a * count :]
        out = weighted[a]
        for i in range(count):
            out[i] = row[i] * weights[i]
        core[a] = dot(out, residual, count)
    dgemm(TRANSPOSED, PLAIN, rank, rank, count, 1.0, weighted, count, basis, count, 0.0, gram, rank)
    total = cholesky(gram)
    forward_solve(gram, core)
    backward_solve(gram, core)
    invert_lower(gram)
    mirror(gram)
    for a in range(rank):
        add_scaled(residual, -core[a], basis[a * count :], count)
        for b in range(rank):
            core_noise[a * rank + b] = gram[a, b]
    return total


@helper
def _expand(
    basis: np.ndarray,
    variance: np.ndarray,
    solved_core: np.ndarray,
    core_noise: np.ndarray,
    block: np.ndarray,
    solved: np.ndarray,
    precision: np.ndarray,
) -> None:
    """Carry the core's solve and precision back to a cluster's statistics.

    `block` goes in as the cluster's block `P` of ``S^-1``, and comes out as ``M = N P N - N``, so
    that its block of ``V^-1`` is ``D^-1 + D^-1 Q M Q' D^-1``. This adds ``Q N s`` to `solved` and
    the diagonal of ``Q M Q'`` to `precision`, and leaves the division by `D` to the caller.
    """
    rank = len(solved_core)
    count = len(solved)
    half = np.empty((rank, rank))
    spread = np.empty((rank, count))
    dgemm(PLAIN, PLAIN, rank, rank, rank, 1.0, block, rank, core_noise, rank, 0.0, half, rank)
    dgemm(PLAIN, PLAIN, rank, rank, rank, 1.0, core_noise, rank, half, rank, 0.0, block, rank)
    add_scaled(block, -1.0, core_noise, rank * rank)
    dgemm(PLAIN, PLAIN, count, rank, rank, 1.0, basis, count, block, rank, 0.0, spread, count)
    for a in range(rank):
        row = basis[a * count :]
        other = spread[a]
        add_scaled(solved, dot(core_noise[a * rank :], solved_core, rank), row, count)
        for i in range(count):
            precision[i] += row[i] * other[i]


@compiled(VECTOR, VECTOR, VECTOR, BUFFER, INTEGERS)
def log_density(
    mean: np.ndarray,
    covariances: np.ndarray,
    variances: np.ndarray,
    buffer: np.ndarray,
    wanted: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Evaluate the density. A matrix that is not positive definite, or any NaN, gives -inf.

    It takes the vectors of `FlatMoments` and a buffer of `TABLES`, and returns the fields of an
    `Evaluation`. `wanted` is `EVERYTHING`, or `VALUE` to skip the inverse and set only the value.
    """
    t = _read(buffer)
    count = len(t.data)
    value = np.zeros(1)
    by_mean = np.zeros(len(mean))
    by_covariance = np.zeros(len(covariances))
    by_variance = np.zeros(len(variances))
    solved = np.zeros(count)
    precision = np.zeros(count)
    variance = np.zeros(count)
    core_precision = np.zeros(t.clusters[-1, SQUARE])
    core_noise = np.zeros(t.clusters[-1, SQUARE])
    entry_values = t.entry_values
    bases = t.bases
    moving = len(t.move_targets) > 0
    n_entries = len(entry_values)
    moved = np.zeros(n_entries + len(bases) if moving else 0)
    pulled = np.zeros((n_entries if moving else 0, 3))
    if moving:
        add_scaled(moved, 1.0, entry_values, n_entries)
        add_scaled(moved[n_entries:], 1.0, bases, len(bases))
        for e in range(len(t.move_targets)):
            moved[t.move_targets[e]] += t.move_scales[e] * mean[t.move_sources[e]]
        factorise(t.clusters, t.core_entries, moved, moved[n_entries:])
        entry_values = moved[:n_entries]
        bases = moved[n_entries:]
    results = value, by_mean, by_covariance, by_variance, solved, precision, core_precision, moved
    value[0] = -np.inf

    # `solved` holds the residual `r` at first, and `variance` is the diagonal of `D`.
    for i in range(count):
        residual = t.data[i]
        for e in range(np.uintp(t.mean_starts[i]), np.uintp(t.mean_starts[i + 1])):
            residual -= t.mean_values[e] * mean[np.uintp(t.mean_columns[e])]
        solved[i] = residual
        variance[i] = variances[t.noise_slot[i]] + t.white[i] * variances[t.white_slot[i]]

    total = 0.0  # log det V + r' V^-1 r
    for g in range(len(t.groups) - 1):
        first = t.groups[g, 0]
        last = t.groups[g + 1, 0]
        origin = t.clusters[first, CORE]
        size = t.clusters[last, CORE] - origin
        core = np.zeros(size)
        flat = np.zeros(size * size)
        matrix = flat.reshape((size, size))

        # Step 1: `core` becomes `c`, and `matrix` becomes `N`.
        for c in range(first, last):
            here = t.clusters[c]
            after = t.clusters[c + 1]
            start = here[STATISTIC]
            end = after[STATISTIC]
            at = here[CORE] - origin
            rank = after[CORE] - here[CORE]
            if rank == end - start:
                for a in range(rank):
                    core[at + a] = solved[start + a]
                    matrix[at + a, at + a] = variance[start + a]
            elif rank:
                noise = core_noise[here[SQUARE] :]
                total += _shrink(
                    bases[here[BASIS] :],
                    variance[start:end],
                    solved[start:end],
                    core[at : at + rank],
                    noise,
                )
                for a in range(rank):
                    for b in range(rank):
                        matrix[at + a, at + b] = noise[a * rank + b]
            if rank < end - start:
                previous = -1.0
                logarithm = 0.0
                for i in range(start, end):
                    if variance[i] != previous:
                        previous = variance[i]
                        logarithm = np.log(variance[i])
                    total += solved[i] * solved[i] / variance[i] + logarithm

        # Step 2: `matrix` becomes `S`, and is factorised.
        for b in range(t.groups[g, 1], t.groups[g + 1, 1]):
            first_entry, end_entry, first_row, end_row, place, width = t.blocks[b]
            entries = slice(first_entry, end_entry)
            _add_sandwich(
                covariances[place:],
                width,
                width,
                t.entry_columns[entries],
                flat[(first_row - origin) * (size + 1) :],
                size,
                end_row - first_row,
                t.entry_rows[entries],
                entry_values[entries],
            )

        total += cholesky(matrix)
        forward_solve(matrix, core)
        total += dot(core, core, size)
        if not np.isfinite(total):
            return results
        if not wanted[0]:
            continue

        # Step 3: `core` becomes `s`, and `matrix` becomes `S^-1`.
        backward_solve(matrix, core)
        invert_lower(matrix)
        mirror(matrix)

        for c in range(first, last):
            here = t.clusters[c]
            after = t.clusters[c + 1]
            start = here[STATISTIC]
            end = after[STATISTIC]
            at = here[CORE] - origin
            rank = after[CORE] - here[CORE]
            inverse = core_precision[here[SQUARE] :]
            for a in range(rank):
                for b in range(rank):
                    inverse[a * rank + b] = matrix[at + a, at + b]
            if rank == end - start:
                for a in range(rank):
                    solved[start + a] = core[at + a]
                    precision[start + a] = matrix[at + a, at + a]
                continue
            if rank:
                _expand(
                    bases[here[BASIS] :],
                    variance[start:end],
                    core[at : at + rank],
                    core_noise[here[SQUARE] :],
                    inverse,
                    solved[start:end],
                    precision[start:end],
                )
            for i in range(start, end):
                solved[i] /= variance[i]
                precision[i] = (1 + precision[i] / variance[i]) / variance[i]

        for b in range(t.groups[g, 1], t.groups[g + 1, 1] if moving else 0):
            first_entry, end_entry, first_row, end_row, place, width = t.blocks[b]
            entries = slice(first_entry, end_entry)
            at = first_row - origin
            pull_block(
                covariances[place:],
                width,
                end_row - first_row,
                t.entry_rows[entries],
                t.entry_columns[entries],
                entry_values[entries],
                flat[at * (size + 1) :],
                size,
                core[at:],
                pulled[entries],
            )
        # `matrix` becomes the gradient by `S`, from which that by `K` follows.
        for a in range(size):
            row = matrix[a]
            value_a = core[a]
            for b in range(size):
                row[b] = (value_a * core[b] - row[b]) / 2
        for b in range(t.groups[g, 1], t.groups[g + 1, 1]):
            first_entry, end_entry, first_row, end_row, place, width = t.blocks[b]
            entries = slice(first_entry, end_entry)
            _add_sandwich(
                flat[(first_row - origin) * (size + 1) :],
                size,
                end_row - first_row,
                t.entry_rows[entries],
                by_covariance[place:],
                width,
                width,
                t.entry_columns[entries],
                entry_values[entries],
            )

    if moving and wanted[0]:
        by_moved = np.zeros(len(moved))
        for e in range(n_entries):
            by_moved[e] = pulled[e, 0]
        for c in range(len(t.clusters) - 1):
            here = t.clusters[c]
            after = t.clusters[c + 1]
            if after[BASIS] > here[BASIS]:
                pull_basis(
                    bases[here[BASIS] :],
                    after[CORE] - here[CORE],
                    variance[here[STATISTIC] : after[STATISTIC]],
                    solved[here[STATISTIC] : after[STATISTIC]],
                    core_noise[here[SQUARE] :],
                    t.core_entries[here[SQUARE] :],
                    pulled,
                    by_moved[n_entries + here[BASIS] :],
                )
        for e in range(len(t.move_targets)):
            by_mean[t.move_sources[e]] += t.move_scales[e] * by_moved[t.move_targets[e]]
    for i in range(count if wanted[0] else 0):
        for e in range(np.uintp(t.mean_starts[i]), np.uintp(t.mean_starts[i + 1])):
            by_mean[np.uintp(t.mean_columns[e])] += t.mean_values[e] * solved[i]
        slope = (solved[i] * solved[i] - precision[i]) / 2
        by_variance[t.noise_slot[i]] += slope
        by_variance[t.white_slot[i]] += slope * t.white[i]
    # The scatter between replicates is independent of the statistics.
    for g in range(len(t.spare)):
        total += t.spare[g] * np.log(variances[g]) + t.scatter[g] / variances[g]
        by_variance[g] += (t.scatter[g] / variances[g] - t.spare[g]) / (2 * variances[g])
    if np.isfinite(total):
        value[0] = t.constant - total / 2
    return results
