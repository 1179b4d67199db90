"""Compiled correlations in which groups of coordinates interact, and their gradients.

Coordinates come divided by their lengthscales, and each belongs to one of three groups. With the
groups' squared distances `d0`, `d1`, `d2`, Gneiting's (2002) family is

    psi^-decay * matern(d0 / psi^beta),    psi = 1 + d1^alpha

and the three-way family is equation 4 of Zhang et al. (2015), for inputs, space and time.
"""

import numpy as np

from pmcalib.backend.compiled.elementary import decay, log
from pmcalib.backend.compiled.function import (
    INT,
    INTEGERS,
    MATRIX,
    VECTOR,
    compiled,
    exact_helper,
    helper,
)

#: The first of `correlate`'s `settings`. The rest are `decay, 2 nu, c1, c2`, where the Matérn
#: polynomial is ``1 + c1 s + c2 s^2`` and `2 nu` is 0 for the Gaussian; or, for the three-way
#: family, half the number of input and of space coordinates.
TWO_WAY = 0.0
THREE_WAY = 1.0


@exact_helper
def _over(numerator: float, distance: float) -> float:
    return numerator / distance if distance > 1e-300 else 0.0


@helper
def _distances(
    groups: np.ndarray, point: np.ndarray, columns: np.ndarray, count: int, out: np.ndarray
) -> None:
    for g in range(3):
        total = out[g]
        for j in range(count):
            total[j] = 0.0
    for d in range(len(groups)):
        row = columns[d]
        centre = point[d]
        total = out[groups[d]]
        for j in range(count):
            total[j] += (row[j] - centre) ** 2


@helper
def _log_psi(scale: float, alpha: float, logs: np.ndarray, count: int, out: np.ndarray) -> None:
    for j in range(count):
        out[j] = log(1 + scale * decay(-alpha * logs[j]))


@helper
def _two_way(
    settings: np.ndarray, shape: np.ndarray, work: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Leaves in `work`, after the distances: log d1, log psi, and the slope by log d0."""
    tail = settings[1]
    twice_nu = settings[2]
    c1 = settings[3]
    c2 = settings[4]
    beta = shape[0]
    d0 = work[0]
    d1 = work[1]
    log_d1 = work[3]
    log_psi = work[4]
    slope = work[5]
    for j in range(count):
        log_d1[j] = log(d1[j])
    _log_psi(1.0, shape[1], log_d1, count, log_psi)
    for j in range(count):
        slope[j] = d0[j] * decay(beta * log_psi[j])
    if twice_nu == 0:
        for j in range(count):
            out[j] = decay(slope[j] + tail * log_psi[j])
            slope[j] *= -out[j]
        return
    for j in range(count):
        s = np.sqrt(twice_nu * slope[j])
        factor = decay(s + tail * log_psi[j])
        out[j] = (1 + s * (c1 + c2 * s)) * factor
        slope[j] = s / 2 * (c1 - 1 + s * (2 * c2 - c1 - c2 * s)) * factor


@helper
def _two_way_slopes(
    settings: np.ndarray,
    shape: np.ndarray,
    work: np.ndarray,
    count: int,
    value: np.ndarray,
    weights: np.ndarray,
    by_shape: np.ndarray,
) -> None:
    """Add to `by_shape`, and replace the distances by the gradient with respect to them."""
    tail = settings[1]
    beta = shape[0]
    alpha = shape[1]
    d0 = work[0]
    d1 = work[1]
    log_d1 = work[3]
    log_psi = work[4]
    slope = work[5]
    by_beta = 0.0
    by_alpha = 0.0
    for j in range(count):
        slope[j] *= weights[j]
        by_beta -= slope[j] * log_psi[j]
        d0[j] = _over(slope[j], d0[j])
    for j in range(count):
        power = decay(-alpha * log_d1[j])
        pull = -(tail * weights[j] * value[j] + beta * slope[j]) * power / (1 + power)
        by_alpha += pull * log_d1[j]
        d1[j] = _over(pull * alpha, d1[j])
    by_shape[0] += by_beta
    by_shape[1] += by_alpha


@helper
def _three_way(
    settings: np.ndarray, shape: np.ndarray, work: np.ndarray, count: int, out: np.ndarray
) -> None:
    """`shape` is four betas, four alphas, four scales and three gammas. Leaves in `work`: the log
    distances (rows 3 to 5), psi 1's log argument (6), log psis (7 to 10) and exponents (11 on)."""
    for g in range(3):
        distance = work[g]
        logs = work[3 + g]
        for j in range(count):
            logs[j] = log(distance[j])
    for k, source in ((3, 5), (2, 3), (1, 5), (0, 6)):
        if k == 0:
            argument = work[6]
            space = work[4]
            log_psi = work[10]
            beta = shape[3]
            for j in range(count):
                argument[j] = space[j] - beta * log_psi[j]
        _log_psi(shape[8 + k], shape[4 + k], work[source], count, work[7 + k])
    log_psi = work[10]
    tail = shape[3] * settings[2]
    for j in range(count):
        out[j] = tail * log_psi[j]
    for g in range(3):
        logs = work[3 + g]
        log_psi = work[7 + g]
        exponent = work[11 + g]
        beta = shape[g]
        gamma = shape[12 + g]
        half = settings[1 + g] if g < 2 else 0.5
        for j in range(count):
            exponent[j] = decay(gamma * (beta * log_psi[j] - logs[j]))
            out[j] += exponent[j] + half * beta * log_psi[j]
    for j in range(count):
        out[j] = decay(out[j])


@helper
def _three_way_slopes(
    settings: np.ndarray,
    shape: np.ndarray,
    work: np.ndarray,
    count: int,
    value: np.ndarray,
    weights: np.ndarray,
    by_shape: np.ndarray,
) -> None:
    """Like `_two_way_slopes`. Row `k + 11` of `work` gathers the gradient by row `k`."""
    for j in range(count):
        value[j] *= -weights[j]
        work[17, j] = 0.0
    for g in range(3):
        logs = work[3 + g]
        log_psi = work[7 + g]
        exponent = work[11 + g]
        by_logs = work[14 + g]
        by_psi = work[18 + g]
        by_beta = 0.0
        by_gamma = 0.0
        beta = shape[g]
        gamma = shape[12 + g]
        half = settings[1 + g] if g < 2 else 0.5
        for j in range(count):
            pull = value[j] * exponent[j]
            by_gamma += pull * (logs[j] - beta * log_psi[j])
            by_logs[j] = pull * gamma
            both = value[j] * half - pull * gamma
            by_beta += both * log_psi[j]
            by_psi[j] = both * beta
        by_shape[g] += by_beta
        by_shape[12 + g] += by_gamma
    for k, source in ((0, 6), (1, 5), (2, 3), (3, 5)):
        logs = work[source]
        by_logs = work[source + 11]
        by_psi = work[18 + k]
        alpha = shape[4 + k]
        scale = shape[8 + k]
        by_alpha = 0.0
        by_scale = 0.0
        if k == 3:
            for j in range(count):
                both = value[j] * settings[2] - work[17, j]
                by_shape[3] += both * work[10, j]
                by_psi[j] = both * shape[3]
                work[15, j] += work[17, j]
        for j in range(count):
            power = scale * decay(-alpha * logs[j])
            pull = by_psi[j] * power / (1 + power)
            by_alpha += pull * logs[j]
            by_scale += pull
            by_logs[j] += pull * alpha
        by_shape[4 + k] += by_alpha
        by_shape[8 + k] += by_scale / scale
    for g in range(3):
        distance = work[g]
        by_logs = work[14 + g]
        for j in range(count):
            distance[j] = _over(by_logs[j], distance[j])


@compiled(VECTOR, VECTOR, INTEGERS, MATRIX, MATRIX, MATRIX, INT)
def correlate(
    settings: np.ndarray,
    shape: np.ndarray,
    groups: np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    lower: int,
) -> tuple[np.ndarray, ...]:
    """Correlations of `points` with `columns`: all of them, or those below the diagonal.

    Given `weights`, it returns instead the gradients of the correlations' weighted sum: by the
    logs of the lengthscales, by `shape`, and by a shift of all the `points`.
    """
    n = len(points)
    total = columns.shape[1]
    pull = len(weights) > 0
    out = np.zeros((1 if pull else n, total))
    work = np.empty((22, total))
    by_scale = np.zeros(len(groups))
    by_shape = np.zeros(15)
    by_shift = np.zeros(len(groups))
    for i in range(n):
        count = i if lower else total
        row = out[0 if pull else i]
        _distances(groups, points[i], columns, count, work)
        if settings[0] == TWO_WAY:
            _two_way(settings, shape, work, count, row)
        else:
            _three_way(settings, shape, work, count, row)
        if not pull:
            continue
        if settings[0] == TWO_WAY:
            _two_way_slopes(settings, shape, work, count, row, weights[i], by_shape)
        else:
            _three_way_slopes(settings, shape, work, count, row, weights[i], by_shape)
        for d in range(len(groups)):
            slope = work[groups[d]]
            column = columns[d]
            centre = points[i, d]
            first = 0.0
            second = 0.0
            for j in range(count):
                gap = centre - column[j]
                first += slope[j] * gap
                second += slope[j] * gap * gap
            by_shift[d] += 2 * first
            by_scale[d] -= 2 * second
    return out, by_scale, by_shape, by_shift
