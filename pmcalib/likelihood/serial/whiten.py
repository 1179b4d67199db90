"""Whiten the misfit and the loadings by the errors' covariance, and the gradient of that.

That covariance is ``C = S + N``. `S` is an Ornstein-Uhlenbeck process along each curve, and the
sparse `N` holds the independent errors and the white variance that replicates share. Taking from
each row its prediction by the one before is a bidiagonal `W` that makes `S` diagonal. So ``W C W'``
is banded, and with its Cholesky factor `L`, the whitening is ``L^-1 W``.

For a row `i` that follows the row `p` at a distance `gap`, with ``rho = exp(-rate * gap)``,

    W[i, p] = -rho sqrt(S[i, i] / S[p, p])        (W S W')[i, i] = S[i, i] (1 - rho^2)

The *columns* that are whitened are the misfit, and each latent value's loading on each segment.
"""

from collections.abc import Sequence

import numpy as np

from pmcalib.backend.compiled.function import (
    INT,
    INTEGER_MATRIX,
    INTEGERS,
    VECTOR,
    compiled,
    helper,
)
from pmcalib.backend.compiled.op import CompiledOp, dense_cotangent
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor

TABLES = Tables(
    fixed=VECTOR,  # the columns end to end, of which the first is the offsets less the data
    targets=INTEGERS,  # columns[targets] += scales * mean[sources]
    sources=INTEGERS,
    scales=VECTOR,
    columns=INTEGER_MATRIX,  # first row, end row, and the place of row i less i
    previous=INTEGERS,  # the rows before and after along a curve, or -1
    following=INTEGERS,
    gap=VECTOR,
    variance=VECTOR,  # S has the diagonal variance * variances[serial_slot], if that is not -1,
    serial_slot=INTEGERS,
    n_groups=INT,  # and decays at the rate variances[serial_slot + n_groups]
    entries=INTEGER_MATRIX,  # N[row, column] += value * variances[slot]; the diagonal comes first
    entry_values=VECTOR,
    low=INTEGERS,  # each row of L begins at this column,
    origin=INTEGERS,  # and its column j lies at origin + j
)
_read = TABLES.reader()


@helper
def _steps(variances: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """`(rows, 3)`: each row's ``-W[i, p]``, its ``(W S W')[i, i]``, and its `rho`."""
    t = _read(buffer)
    out = np.zeros((len(t.gap), 3))
    for i in range(len(out)):
        slot = t.serial_slot[i]
        p = t.previous[i]
        if slot >= 0:
            serial = t.variance[i] * variances[slot]
            out[i, 1] = serial
            if p >= 0:
                decay = np.expm1(-t.gap[i] * variances[slot + t.n_groups])
                ratio = serial / (t.variance[p] * variances[t.serial_slot[p]])
                out[i, 2] = 1 + decay
                out[i, 0] = out[i, 2] * np.sqrt(ratio)
                out[i, 1] = -serial * decay * (2 + decay)
    return out


@compiled(VECTOR, VECTOR, BUFFER)
def whiten(mean: np.ndarray, variances: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the whitened columns and log det `L`; then `L`, and the columns as they were."""
    t = _read(buffer)
    steps = _steps(variances, buffer)
    low = t.low
    origin = t.origin
    count = len(steps)
    factor = np.zeros(origin[count - 1] + count)
    inverse = np.empty(count)
    log_det = np.zeros(1)
    # The lower triangle of W N W'. An entry of N reaches its row and column, and those that follow.
    for e in range(len(t.entry_values)):
        i = t.entries[e, 0]
        j = t.entries[e, 1]
        value = t.entry_values[e] * variances[t.entries[e, 2]]
        p = t.following[i]
        q = t.following[j]
        if i >= j:
            factor[origin[i] + j] += value
        if p >= j:
            factor[origin[p] + j] -= value * steps[p, 0]
        if i >= q >= 0:
            factor[origin[i] + q] -= value * steps[q, 0]
        if p >= q >= 0:
            factor[origin[p] + q] += value * steps[p, 0] * steps[q, 0]
    # Add the diagonal W S W', and factorise row by row.
    for i in range(count):
        row = origin[i]
        factor[row + i] += steps[i, 1]
        for j in range(low[i], i + 1):
            left = factor[row + j]
            for k in range(max(low[i], low[j]), j):
                left -= factor[np.uintp(row + k)] * factor[np.uintp(origin[j] + k)]
            factor[row + j] = left * inverse[j] if j < i else np.sqrt(left)
        inverse[i] = 1 / factor[row + i]
        log_det[0] += np.log(factor[row + i])
    if not np.isfinite(log_det[0]):
        log_det[0] = np.inf  # which gives a density of zero, and not NaN

    # Assemble the columns, and apply L^-1 W to each.
    raw = np.empty(len(t.fixed))
    out = np.empty(len(t.fixed))
    for i in range(len(raw)):
        raw[i] = t.fixed[i]
    for e in range(len(t.scales)):
        raw[t.targets[e]] += t.scales[e] * mean[t.sources[e]]
    for c in range(len(t.columns)):
        at = t.columns[c, 2]
        for i in range(t.columns[c, 0], t.columns[c, 1]):
            left = raw[at + i]
            if t.previous[i] >= 0:
                left -= steps[i, 0] * raw[at + t.previous[i]]
            for k in range(low[i], i):
                left -= factor[np.uintp(origin[i] + k)] * out[np.uintp(at + k)]
            out[at + i] = left * inverse[i]
    return out, log_det, factor, raw


@compiled(VECTOR, VECTOR, BUFFER, VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)
def pull_back(
    mean: np.ndarray,
    variances: np.ndarray,
    buffer: np.ndarray,
    out: np.ndarray,
    factor: np.ndarray,
    raw: np.ndarray,
    by_out: np.ndarray,
    by_log_det: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """`whiten` backwards, given its results and the gradients by the first two of those.

    It returns the gradients by `mean`, by `variances`, by the first column and by diag `N`.
    """
    t = _read(buffer)
    steps = _steps(variances, buffer)
    low = t.low
    origin = t.origin
    count = len(steps)
    by_mean = np.zeros(len(mean))
    by_variance = np.zeros(len(variances))
    by_factor = np.zeros(len(factor))
    by_step = np.zeros(count)
    by_raw = np.zeros(len(raw))
    work = np.empty(count)
    inverse = np.empty(count)
    by_diagonal = np.empty(count)
    for i in range(count):
        inverse[i] = 1 / factor[origin[i] + i]
        by_factor[origin[i] + i] = by_log_det[0] * inverse[i]
    # Back through the whitening of each column.
    for c in range(len(t.columns)):
        first = t.columns[c, 0]
        end = t.columns[c, 1]
        at = t.columns[c, 2]
        for i in range(first, end):
            work[i] = by_out[at + i]
        for i in range(end - 1, first - 1, -1):
            pull = work[i] * inverse[i]
            row = origin[i]
            p = t.previous[i]
            by_factor[row + i] -= pull * out[at + i]
            for k in range(low[i], i):
                work[np.uintp(k)] -= pull * factor[np.uintp(row + k)]
                by_factor[np.uintp(row + k)] -= pull * out[np.uintp(at + k)]
            by_raw[at + i] += pull
            if p >= 0:
                by_raw[at + p] -= pull * steps[i, 0]
                by_step[i] -= pull * raw[at + p]
    for e in range(len(t.scales)):
        by_mean[t.sources[e]] += t.scales[e] * by_raw[t.targets[e]]

    # From here on `by_factor` turns into the gradient by the matrix that was factorised.
    for i in range(count - 1, -1, -1):
        row = origin[i]
        for j in range(i, low[i] - 1, -1):
            pull = by_factor[row + j] * inverse[j] * (1.0 if j < i else 0.5)
            by_factor[row + j] = pull
            if j < i:
                by_factor[origin[j] + j] -= pull * factor[row + j]
            for k in range(max(low[i], low[j]), j):
                by_factor[np.uintp(row + k)] -= pull * factor[np.uintp(origin[j] + k)]
                by_factor[np.uintp(origin[j] + k)] -= pull * factor[np.uintp(row + k)]
    # Back through W N W'.
    for e in range(len(t.entry_values)):
        i = t.entries[e, 0]
        j = t.entries[e, 1]
        slot = t.entries[e, 2]
        value = t.entry_values[e] * variances[slot]
        p = t.following[i]
        q = t.following[j]
        pull = by_factor[origin[i] + j] if i >= j else 0.0
        if p >= j:
            pull -= by_factor[origin[p] + j] * steps[p, 0]
            by_step[p] -= by_factor[origin[p] + j] * value
        if i >= q >= 0:
            pull -= by_factor[origin[i] + q] * steps[q, 0]
            by_step[q] -= by_factor[origin[i] + q] * value
        if p >= q >= 0:
            both = by_factor[origin[p] + q]
            pull += both * steps[p, 0] * steps[q, 0]
            by_step[p] += both * value * steps[q, 0]
            by_step[q] += both * value * steps[p, 0]
        by_variance[slot] += pull * t.entry_values[e]
        if e < count:
            by_diagonal[e] = pull
    # Back through `_steps`, to the variances and the rates of decay.
    for i in range(count):
        slot = t.serial_slot[i]
        p = t.previous[i]
        by_new = by_factor[origin[i] + i]
        if slot >= 0:
            by_log_step = by_step[i] * steps[i, 0]
            serial = t.variance[i] * variances[slot]
            by_variance[slot] += (by_new * steps[i, 1] + by_log_step / 2) / variances[slot]
            if p >= 0:
                by_variance[t.serial_slot[p]] -= by_log_step / 2 / variances[t.serial_slot[p]]
                by_decay = by_log_step - 2 * by_new * serial * steps[i, 2] * steps[i, 2]
                by_variance[slot + t.n_groups] -= t.gap[i] * by_decay
    for i in range(count):
        work[i] = by_raw[i]
    return by_mean, by_variance, work, by_diagonal


class _PullBack(CompiledOp):
    """It has two results beyond the gradients, and so is no `gradient_function`."""

    function = pull_back
    ranks = (1,) * 4


class Whiten(CompiledOp):
    """`(mean, variances, SerialLikelihood.pack(y))` to the results of `whiten`."""

    function = whiten
    ranks = (1,) * 4
    n_differentiable = (2, 2)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        given = map(dense_cotangent, cotangents[:2], outputs)
        return list(_PullBack().run(*inputs, outputs[0], *outputs[2:], *given)[:2])
