"""The structured Gaussian log density and its gradient, in one compiled pass.

The statistics of `likelihood.noise` have covariance ``D + A K A'``, with `D` diagonal and `K` block
diagonal. Where a cluster has more statistics than latent values, its rows of `A` are ``Q R`` with
orthonormal `Q`, and generalised least squares on `Q` shrinks it to a few *core* values. The cores
of clusters that `K` joins form a *group*, the only thing that is factorised. A fixed `A` has
its `Q` and `R` found once, and `likelihood.moving` finds those of one that follows the parameters.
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
    groups=INTEGER_MATRIX,  # starts of: clusters, blocks
    clusters=INTEGER_MATRIX,  # starts of: statistics, core values, Q', core precision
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
VALUE, EVERYTHING = np.array([[0], [1]])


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
    """Add ``R source R'`` to `target`, for sparse `R` and flattened symmetric matrices."""
    count = len(values)
    # Entry by entry costs count^2 scattered steps. Two sparse products vectorise, but transpose.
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
    """Fit a cluster's core, leave the misfit in `residual`, and return log det(Q' D^-1 Q)."""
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

    `block` goes in as the core's precision, and comes out as the `M` in
    ``precision = D^-1 + D^-1 Q M Q' D^-1``.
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

    `wanted` is `EVERYTHING`, or `VALUE` to skip the inverse and leave the other results unset.

    Returns
    -------
    log density : (1,)
    gradients
        By `mean`, `covariances` and `variances`.
    solved, precision : (statistics,)
        The precision matrix times the residual, and that matrix's diagonal.
    core_precision
        Flattened, for each cluster: its block of the precision matrix if it is its own core, and
        otherwise the `M` of `_expand`.
    moved
        If `A` moves, the entries of `R` and then each `Q'`.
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
    core_precision = np.zeros(t.clusters[-1, 3])
    core_noise = np.zeros(t.clusters[-1, 3])
    entry_values = t.entry_values
    bases = t.bases
    moving = len(t.move_targets) > 0
    n_entries = len(entry_values)
    moved = np.zeros((n_entries + len(bases)) * moving)
    pulled = np.zeros((n_entries * moving, 3))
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

    for i in range(count):
        residual = t.data[i]
        for e in range(np.uintp(t.mean_starts[i]), np.uintp(t.mean_starts[i + 1])):
            residual -= t.mean_values[e] * mean[np.uintp(t.mean_columns[e])]
        solved[i] = residual
        variance[i] = variances[t.noise_slot[i]] + t.white[i] * variances[t.white_slot[i]]

    total = 0.0
    for g in range(len(t.groups) - 1):
        first = t.groups[g, 0]
        last = t.groups[g + 1, 0]
        origin = t.clusters[first, 1]
        size = t.clusters[last, 1] - origin
        core = np.zeros(size)
        flat = np.zeros(size * size)
        matrix = flat.reshape((size, size))

        for c in range(first, last):
            here = t.clusters[c]
            after = t.clusters[c + 1]
            start = here[0]
            end = after[0]
            at = here[1] - origin
            rank = after[1] - here[1]
            if rank == end - start:
                for a in range(rank):
                    core[at + a] = solved[start + a]
                    matrix[at + a, at + a] = variance[start + a]
            elif rank:
                noise = core_noise[here[3] :]
                total += _shrink(
                    bases[here[2] :],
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

        for b in range(t.groups[g, 1], t.groups[g + 1, 1]):
            block = t.blocks[b]
            entries = slice(block[0], block[1])
            _add_sandwich(
                covariances[block[4] :],
                block[5],
                block[5],
                t.entry_columns[entries],
                flat[(block[2] - origin) * (size + 1) :],
                size,
                block[3] - block[2],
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
        backward_solve(matrix, core)
        invert_lower(matrix)
        mirror(matrix)

        for c in range(first, last):
            here = t.clusters[c]
            after = t.clusters[c + 1]
            start = here[0]
            end = after[0]
            at = here[1] - origin
            rank = after[1] - here[1]
            own = core_precision[here[3] :]
            for a in range(rank):
                for b in range(rank):
                    own[a * rank + b] = matrix[at + a, at + b]
            if rank == end - start:
                for a in range(rank):
                    solved[start + a] = core[at + a]
                    precision[start + a] = matrix[at + a, at + a]
                continue
            if rank:
                _expand(
                    bases[here[2] :],
                    variance[start:end],
                    core[at : at + rank],
                    core_noise[here[3] :],
                    own,
                    solved[start:end],
                    precision[start:end],
                )
            for i in range(start, end):
                solved[i] /= variance[i]
                precision[i] = (1 + precision[i] / variance[i]) / variance[i]

        for b in range(t.groups[g, 1], t.groups[g + 1, 1] * moving):
            block = t.blocks[b]
            entries = slice(block[0], block[1])
            at = block[2] - origin
            pull_block(
                covariances[block[4] :],
                block[5],
                block[3] - block[2],
                t.entry_rows[entries],
                t.entry_columns[entries],
                entry_values[entries],
                flat[at * (size + 1) :],
                size,
                core[at:],
                pulled[entries],
            )
        for a in range(size):
            row = matrix[a]
            value_a = core[a]
            for b in range(size):
                row[b] = (value_a * core[b] - row[b]) / 2
        for b in range(t.groups[g, 1], t.groups[g + 1, 1]):
            block = t.blocks[b]
            entries = slice(block[0], block[1])
            _add_sandwich(
                flat[(block[2] - origin) * (size + 1) :],
                size,
                block[3] - block[2],
                t.entry_rows[entries],
                by_covariance[block[4] :],
                block[5],
                block[5],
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
            if after[2] > here[2]:
                pull_basis(
                    bases[here[2] :],
                    after[1] - here[1],
                    variance[here[0] : after[0]],
                    solved[here[0] : after[0]],
                    core_noise[here[3] :],
                    t.core_entries[here[3] :],
                    pulled,
                    by_moved[n_entries + here[2] :],
                )
        for e in range(len(t.move_targets)):
            by_mean[t.move_sources[e]] += t.move_scales[e] * by_moved[t.move_targets[e]]
    for i in range(count if wanted[0] else 0):
        for e in range(np.uintp(t.mean_starts[i]), np.uintp(t.mean_starts[i + 1])):
            by_mean[np.uintp(t.mean_columns[e])] += t.mean_values[e] * solved[i]
        slope = (solved[i] * solved[i] - precision[i]) / 2
        by_variance[t.noise_slot[i]] += slope
        by_variance[t.white_slot[i]] += slope * t.white[i]
    for g in range(len(t.spare)):
        total += t.spare[g] * np.log(variances[g]) + t.scatter[g] / variances[g]
        by_variance[g] += (t.scatter[g] / variances[g] - t.spare[g]) / (2 * variances[g])
    if np.isfinite(total):
        value[0] = t.constant - total / 2
    return results
