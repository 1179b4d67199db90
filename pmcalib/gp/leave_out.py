"""Predict a GP's runs from the runs outside their folds, without refitting.

With precision `P`, the runs `f` given the rest have covariance ``P_ff^-1`` and residual
``P_ff^-1 (P y)_f`` (Dubrule 1983).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmcalib.gp.conditioning import Conditioned, noise_at
from pmcalib.gp.neighbours import nearest

# The most neighbours whose correlations are held at once. It bounds memory, and changes no result.
_MOST_NEIGHBOURS = 16384


class LeftOut(NamedTuple):
    """What a surrogate's `leave_out` returns, in natural units.

    Attributes
    ----------
    true, mean, variance : (rows, outputs)
    unseen : (outputs,), (rows, outputs) or None
        The variance of a part of the outputs that the emulator does not store, and that `true`
        and `variance` therefore both lack.
    noise : (rows, outputs) or None
        The part of `variance` that is the runs' own noise, if the simulator is stochastic.
    filled : (rows, outputs) bool or None
        Where `true` is no value of the run, but was filled into a gap.
    """

    true: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    unseen: np.ndarray | None = None
    noise: np.ndarray | None = None
    filled: np.ndarray | None = None


def leave_fold_out(precision: np.ndarray, solved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One fold's residuals and variances, from ``P_ff`` and ``(P y)_f``."""
    # Most folds are tiny, and the checks around these routines would cost more than they do.
    factor, failed = linalg.lapack.dpotrf(precision.T)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    residual = linalg.lapack.dpotrs(factor, solved)[0]
    return residual, linalg.lapack.dpotri(factor, overwrite_c=True)[0].diagonal()


def leave_out(
    precision: np.ndarray, solved: np.ndarray, fold: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's residual and variance, given the runs of the other folds.

    Parameters
    ----------
    precision : (runs, runs)
        With a flat prior on a trend `H`, pass ``K^-1 - K^-1 H (H' K^-1 H)^-1 H' K^-1``.
    solved : (runs,) or (runs, outputs)
        ``precision @ y``.
    fold : (runs,) int

    Returns
    -------
    residual : shaped like `solved`
        The run minus its prediction.
    variance : (runs,)
    """
    variance = 1 / np.diag(precision)
    residual = (solved.T * variance).T
    labels, sizes = np.unique(fold, return_counts=True)
    for label in labels[sizes > 1]:
        rows = np.flatnonzero(fold == label)
        residual[rows], variance[rows] = leave_fold_out(precision[np.ix_(rows, rows)], solved[rows])
    return residual, variance


def predict_left_out(
    gp: Conditioned, y: np.ndarray, rows: np.ndarray, fold: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at `rows` of the runs `y` that `gp` was given, from other folds."""
    residual, variance = leave_out(gp.inverse.T @ gp.inverse, gp.alpha, fold)
    return y[rows] - residual[rows], gp.process.variance * variance[rows]


def nearest_outside_fold(
    points: np.ndarray,
    rates: np.ndarray,
    candidates: np.ndarray,
    rows: np.ndarray,
    fold: np.ndarray,
    count: int,
) -> list[np.ndarray]:
    """For each of `rows`, the nearest `count` of `candidates` that lie in other folds."""
    wanted = min(len(candidates), count + int(np.bincount(fold).max()))
    nearby = candidates[nearest(points[candidates], rates[None], points[rows], wanted)[:, 0]]
    chosen = []
    for row, near in zip(rows, nearby, strict=True):
        near = near[fold[near] != fold[row]]
        distance = np.sum(((points[near] - points[row]) * rates) ** 2, axis=1)
        chosen.append(near[np.argsort(distance)[:count]])
    return chosen


def leave_out_with_neighbours(
    base: Conditioned,
    base_rows: np.ndarray,
    points: np.ndarray,
    y: np.ndarray,
    rows: np.ndarray,
    fold: np.ndarray,
    neighbours: list[np.ndarray],
    noise: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """`predict_left_out`, with each row from the GP on the base's runs and its own `neighbours`.

    With the base's inverse factor `F` and ``W = K(extra, base) F'``, the joint inverse factor is
    ``[[F, 0], [-S^-1 W F, S^-1]]``, where ``S S' = K(extra, extra) - W W'``. Its columns for the
    runs that are left out give their block of the precision.
    """
    process = base.process
    in_base = np.isin(rows, base_rows)
    extras = [
        near if inside else np.append(near, row)
        for near, row, inside in zip(neighbours, rows, in_base, strict=True)
    ]
    residual = np.empty(len(rows))
    variance = np.empty(len(rows))
    step = max(1, _MOST_NEIGHBOURS // max(1, *map(len, extras)))
    for start in range(0, len(rows), step):
        used = np.unique(np.concatenate(extras[start : start + step]))
        cross = process.correlation(points[used], base.points)
        surprise = y[used] - cross @ base.alpha
        whitened = base.whiten(cross)
        for i, extra in enumerate(extras[start : start + step], start):
            at = np.searchsorted(used, extra)
            mates = fold[base_rows] == fold[rows[i]]
            schur = process.correlation(points[extra], points[extra])
            schur -= whitened[at] @ whitened[at].T
            schur.flat[:: len(extra) + 1] += process.nugget + noise_at(noise, extra)
            # The columns, for the runs left out, of the joint inverse Cholesky factor.
            top = base.inverse[:, mates]
            itself = np.eye(len(extra))[:, extra == rows[i]]
            sides = np.column_stack([-whitened[at] @ top, itself, surprise[at]])
            bottom = linalg.solve_triangular(np.linalg.cholesky(schur), sides, lower=True)
            precision = bottom[:, :-1].T @ bottom[:, :-1]
            solved = bottom[:, :-1].T @ bottom[:, -1]
            precision[: top.shape[1], : top.shape[1]] += top.T @ top
            solved[: top.shape[1]] += base.alpha[mates]
            k = int(np.argmax(base_rows[mates] == rows[i])) if in_base[i] else -1
            residuals, variances = leave_fold_out(precision, solved)
            residual[i] = residuals[k]
            variance[i] = variances[k]
    return y[rows] - residual, process.variance * variance
