"""Compiled correlations in which groups of coordinates interact, and their gradients.

Coordinates come divided by their lengthscales, and each belongs to one of three groups, whose
squared distances are `d_0`, `d_1` and `d_2`. Each family takes those `distances`, `(3, points)`,
and writes the first `n` correlations to `out`. If it is given room for them, it writes the slopes
of their logs too: by the three log distances and then by its parameters `shape`, a row for each.

The loops are short, since a log or an exponential has to wait for any before it in its loop.
"""

import numpy as np

from pmcalib.backend.compiled.blas import dot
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

#: The first of `correlate`'s `settings`, which names the family.
TWO_WAY = 0.0
THREE_WAY = 1.0
# Where each kind of the three-way family's parameters begins among the rows of its slopes.
_BETA, _ALPHA, _SCALE, _GAMMA = range(3, 18, 4)


@helper
def _log_psi(scale: float, alpha: float, log_u: np.ndarray, n: int, out: np.ndarray) -> None:
    """Write the log of ``psi = 1 + scale u^alpha``."""
    for j in range(n):
        out[j] = log(1 + scale * decay(-alpha * log_u[j]))


@exact_helper
def _psi_slope(scale: float, alpha: float, log_u: float) -> float:
    """The slope of that log by the log of `scale`."""
    power = scale * decay(-alpha * log_u)
    return power / (1 + power)


@helper
def _two_way(
    settings: np.ndarray,
    shape: np.ndarray,
    distances: np.ndarray,
    n: int,
    out: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
) -> None:
    """Gneiting's (2002) family. With ``psi = 1 + d_1^alpha`` and ``r = d_0 / psi^beta``, it is

        psi^-tail (1 + c1 s + c2 s^2) exp(-s)

    where ``s = sqrt(2 nu r)`` for the Matérn. For the Gaussian, ``s = r`` and `2 nu` is given as 0.
    """
    _, tail, twice_nu, c1, c2 = settings
    beta, alpha = shape
    log_d1 = work[0]
    log_psi = work[1]
    s = work[2]
    for j in range(n):
        log_d1[j] = log(distances[1, j])
    _log_psi(1.0, alpha, log_d1, n, log_psi)
    for j in range(n):
        r = distances[0, j] * decay(beta * log_psi[j])
        s[j] = np.sqrt(twice_nu * r) if twice_nu else r
    for j in range(n):
        out[j] = (1 + s[j] * (c1 + c2 * s[j])) * decay(s[j] + tail * log_psi[j])
    if not len(slopes):
        return

    for j in range(n):
        by_s = (c1 - 1 + s[j] * (2 * c2 - c1 - c2 * s[j])) / (1 + s[j] * (c1 + c2 * s[j]))
        by_log_r = by_s * s[j] * (0.5 if twice_nu else 1.0)
        by_log_scale = -(tail + beta * by_log_r) * _psi_slope(1.0, alpha, log_d1[j])
        slopes[0, j] = by_log_r
        slopes[1, j] = by_log_scale * alpha
        slopes[3, j] = -by_log_r * log_psi[j]
        slopes[4, j] = by_log_scale * log_d1[j]


@helper
def _three_way(
    settings: np.ndarray,
    shape: np.ndarray,
    distances: np.ndarray,
    n: int,
    out: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
) -> None:
    """Equation 4 of Zhang et al. (2015), for inputs, space and time. Minus its log is

        sum_g [(d_g / psi_g^beta_g)^gamma_g + h_g beta_g log psi_g] + h_1 beta_3 log psi_3

    over the three groups, where `h_g` is half the number of coordinates in one, and

        psi_k = 1 + scale_k u_k^alpha_k,        u = (d_1 / psi_3^beta_3, d_2, d_0, d_2)

    `shape` is the four betas, the four alphas, the four scales and the three gammas.
    """
    _, h_0, h_1 = settings
    beta_3, alpha_3, scale_3 = shape[3::4]
    log_d = work[:3]
    by_log_u = work[3:6]
    log_psi = work[6]
    log_psi_3 = work[7]
    log_u_0 = work[8]
    term = work[9]
    for g in range(3):
        for j in range(n):
            log_d[g, j] = log(distances[g, j])
    _log_psi(scale_3, alpha_3, log_d[2], n, log_psi_3)
    for j in range(n):
        log_u_0[j] = log_d[1, j] - beta_3 * log_psi_3[j]
        out[j] = h_1 * beta_3 * log_psi_3[j]

    for g, (h, log_u) in enumerate(((h_0, log_u_0), (h_1, log_d[2]), (0.5, log_d[0]))):
        beta, alpha, scale, gamma = shape[g::4]
        _log_psi(scale, alpha, log_u, n, log_psi)
        for j in range(n):
            term[j] = decay(gamma * (beta * log_psi[j] - log_d[g, j]))
            out[j] += term[j] + h * beta * log_psi[j]
        if not len(slopes):
            continue
        for j in range(n):
            by_exponent = gamma * term[j] - h  # by beta log psi
            by_log_scale = by_exponent * beta * _psi_slope(scale, alpha, log_u[j])
            by_log_u[g, j] = by_log_scale * alpha
            slopes[g, j] = -gamma * term[j]
            slopes[_BETA + g, j] = by_exponent * log_psi[j]
            slopes[_ALPHA + g, j] = by_log_scale * log_u[j]
            slopes[_SCALE + g, j] = by_log_scale / scale
            slopes[_GAMMA + g, j] = term[j] * (beta * log_psi[j] - log_d[g, j])
    for j in range(n):
        out[j] = decay(out[j])
    if not len(slopes):
        return

    for j in range(n):
        by_exponent = -h_1 - by_log_u[0, j]
        by_log_scale = by_exponent * beta_3 * _psi_slope(scale_3, alpha_3, log_d[2, j])
        slopes[0, j] += by_log_u[2, j]
        slopes[1, j] += by_log_u[0, j]
        slopes[2, j] += by_log_u[1, j] + by_log_scale * alpha_3
        slopes[_BETA + 3, j] = by_exponent * log_psi_3[j]
        slopes[_ALPHA + 3, j] = by_log_scale * log_d[2, j]
        slopes[_SCALE + 3, j] = by_log_scale / scale_3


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

    They are `(n, coordinates)` and `(coordinates, m)`. Given `weights`, `(n, m)`, it returns
    instead the gradients of the correlations' weighted sum: by the logs of the lengthscales, by
    `shape`, and by a shift of all the `points`.
    """
    m = columns.shape[1]
    with_slopes = len(weights) > 0
    out = np.zeros((0 if with_slopes else len(points), m))
    row = np.empty(m)
    distances = np.empty((3, m))
    slopes = np.empty((3 + len(shape) if with_slopes else 0, m))
    work = np.empty((10, m))
    by_scale = np.zeros(len(groups))
    by_shape = np.zeros(len(shape))
    by_shift = np.zeros(len(groups))
    for i in range(len(points)):
        count = i if lower else m
        distances.fill(0.0)
        for d, g in enumerate(groups):
            centre = points[i, d]
            for j in range(count):
                distances[g, j] += (centre - columns[d, j]) ** 2
        target = row if with_slopes else out[i]
        if settings[0] == TWO_WAY:
            _two_way(settings, shape, distances, count, target, slopes, work)
        else:
            _three_way(settings, shape, distances, count, target, slopes, work)
        if not with_slopes:
            continue

        for j in range(count):
            row[j] *= weights[i, j]
        for k in range(len(shape)):
            by_shape[k] += dot(row, slopes[3 + k], count)
        for d, g in enumerate(groups):
            centre = points[i, d]
            first = 0.0
            second = 0.0
            for j in range(count):
                gap = centre - columns[d, j]
                pull = row[j] * slopes[g, j] * gap / max(distances[g, j], 1e-300)
                first += pull
                second += pull * gap
            by_shift[d] += 2 * first
            by_scale[d] -= 2 * second
    return out, by_scale, by_shape, by_shift
