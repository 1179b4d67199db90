"""Condition a fitted GP on runs, and make its variance cheap where that costs no accuracy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pmcalib.gp.process import Process, invert_factor

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A GP given some runs.

    Attributes
    ----------
    points : (runs, inputs)
    alpha : (runs,)
        ``K^-1 y``.
    inverse : (rank, rank)
        The inverse Cholesky factor of the first `rank` runs. The mean uses every run; a variance
        from fewer can only be too large.
    """

    process: Process
    points: np.ndarray
    alpha: np.ndarray
    inverse: np.ndarray

    def predict(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance at each query."""
        mean, variance = np.empty(len(queries)), np.empty(len(queries))
        for start in range(0, len(queries), _CHUNK):
            rows = slice(start, start + _CHUNK)
            cross = self.process.correlation(queries[rows], self.points)
            mean[rows] = cross @ self.alpha
            variance[rows] = self._variance(self.whiten(cross))
        return mean, np.maximum(variance, 0)

    def cut(self, rank: int) -> "Conditioned":
        """With the variance from the first `rank` runs at most."""
        return replace(self, inverse=self.inverse[:rank, :rank].copy())

    def whiten(self, cross: np.ndarray) -> np.ndarray:
        """``cross @ inverse'``, for correlations `(queries, runs)`."""
        if not len(self.inverse):
            return cross[:, :0]
        return linalg.blas.dtrmm(1.0, self.inverse.T, cross[:, : len(self.inverse)].T, trans_a=1).T

    def _variance(self, whitened: np.ndarray) -> np.ndarray:
        explained = np.einsum("ij,ij->i", whitened, whitened)
        return self.process.variance * (1 + self.process.nugget - explained)


def condition(process: Process, points: np.ndarray, y: np.ndarray) -> Conditioned:
    """The GP given all these runs."""
    factor = process.factor(points)
    alpha = linalg.cho_solve((factor.T, False), y, check_finite=False)
    return Conditioned(process, points, alpha, invert_factor(factor))


def excess_variance(
    cheap: Conditioned, full: Conditioned, targets: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """The cheap variance's excess at each target, relative to the full one plus `floor`."""
    exact = full.predict(targets)[1]
    return (cheap.predict(targets)[1] - exact) / (exact + floor + 1e-300)


def shorten(
    full: Conditioned, targets: np.ndarray, floor: np.ndarray, tolerance: float
) -> Conditioned:
    """Take the variance from as few runs as keep the mean `excess_variance` within `tolerance`.

    Runs are picked greedily, by how much of that excess each removes.
    """
    process, points = full.process, full.points
    n = len(points)
    exact = full.predict(targets)[1]
    scale = np.sqrt(process.variance / (exact + floor + 1e-300) / len(targets))
    excess = float(np.sum(scale**2 * (1 + process.nugget - exact / process.variance)))
    cross = process.correlation(points, targets) * scale
    prior = process.correlation(points, points)
    prior.flat[:: n + 1] += process.nugget
    left, factor = np.diag(prior).copy(), np.empty((n, n))
    order: list[int] = []
    while excess > tolerance:
        if len(order) > 0.8 * n:
            return full
        gain = np.einsum("ij,ij->i", cross, cross) / np.maximum(left, process.nugget / 2 + 1e-14)
        gain[order] = -1
        best, rank = int(gain.argmax()), len(order)
        root = np.sqrt(max(left[best], process.nugget / 2 + 1e-14))
        factor[rank] = column = (prior[best] - factor[:rank, best] @ factor[:rank]) / root
        cross = linalg.blas.dger(-1.0, cross[best] / root, column, a=cross.T, overwrite_a=True).T
        left -= column**2
        excess -= gain[best]
        order.append(best)
    rows = np.concatenate([order, np.setdiff1d(np.arange(n), order)]).astype(int)
    inverse = invert_factor(process.factor(points[order])) if order else np.empty((0, 0))
    return Conditioned(process, points[rows], full.alpha[rows], inverse)


def in_single_precision(exact: Conditioned, targets: np.ndarray) -> Conditioned:
    """Halve the memory traffic, if that changes no target's variance by 1 part in 1000."""
    rounded = replace(exact, inverse=exact.inverse.astype(np.float32))
    error = rounded.predict(targets)[1] - (variance := exact.predict(targets)[1])
    # The second test keeps the variance positive at a run, where it is least.
    floor = exact.process.variance * exact.process.nugget
    return rounded if np.all(np.abs(error) < np.minimum(1e-3 * variance, 0.05 * floor)) else exact


def predict_with_neighbours(
    base: Conditioned, points: np.ndarray, y: np.ndarray, queries: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predict each query from the base's runs and its own `rows` of the further runs `points`."""
    process = base.process
    mean, variance = base.predict(queries)
    step = max(1, 8 * _CHUNK // rows.shape[1])
    for start in range(0, len(queries), step):
        used, position = np.unique(rows[start : start + step], return_inverse=True)
        cross = process.correlation(points[used], base.points)
        residual, whitened = y[used] - cross @ base.alpha, base.whiten(cross)
        own = base.whiten(process.correlation(queries[start : start + step], base.points))
        for i, near in enumerate(position.reshape(len(own), -1), start):
            # The block Cholesky factor: the neighbours and the query, given the base.
            both = np.vstack([points[used[near]], queries[i]])
            explained = np.vstack([whitened[near], own[i - start]])
            matrix = process.correlation(both, both) - explained @ explained.T
            matrix.flat[:: len(both) + 1] += process.nugget
            factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
            if not failed:
                solved = linalg.blas.dtrsv(factor[:-1, :-1], residual[near], lower=True)
                mean[i] += factor[-1, :-1] @ solved
                variance[i] = process.variance * factor[-1, -1] ** 2
    return mean, variance
