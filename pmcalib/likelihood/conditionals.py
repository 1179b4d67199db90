"""Leave-out conditionals of the measurements, from the likelihood's precision matrix.

With precision `P` and ``g = P (y - mean)``, the set `e` given the rest has precision ``P_ee`` and
residual ``P_ee^-1 g_e`` (Bürkner, Gabry and Vehtari 2021).
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.structure import Evaluation, Likelihood


class _Piece(NamedTuple):
    """Some measurements of one cluster."""

    rows: np.ndarray
    cluster: int
    statistics: np.ndarray  # those of the cluster that the measurements enter, counted within it
    # Matrices, or their diagonals where each measurement has a statistic of its own:
    reduce: np.ndarray  # measurements to statistics
    within: np.ndarray  # the precision of the scatter between replicates, at unit noise


def log_normal(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log density of each normal residual."""
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def _dense(
    piece: _Piece,
    within: np.ndarray,
    inverse: np.ndarray,
    factor: np.ndarray,
    core: np.ndarray,
    solved: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """A piece's residuals, variances and joint log density, from its whole precision matrix."""
    reduce = piece.reduce
    if within.ndim == 1:
        within = np.diag(within)
        reduce = np.diag(reduce)
    precision = within + reduce.T * inverse @ reduce + factor @ core @ factor.T
    return from_precision(precision, solved)


def from_precision(
    precision: np.ndarray, solved: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The residuals, variances and joint log density of a set, from its `P_ee` and `g_e`."""
    root = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
    z = root @ solved
    density = -np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum() - z @ z / 2
    return z @ root, np.sum(root**2, axis=0), density


def _from_low_rank(
    base: np.ndarray, factor: np.ndarray, core: np.ndarray, solved: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """`from_precision` of ``diag(base) + F M F'``. Woodbury's identity keeps its cost linear."""
    scaled = factor / base[:, None]
    small = np.eye(len(core)) + core @ (factor.T @ scaled)
    half = scaled @ np.linalg.solve(small, core)
    residual = solved / base - half @ (solved @ scaled)
    log_det = np.log(base / (2 * np.pi)).sum() + np.linalg.slogdet(small)[1]
    return residual, 1 / base - np.vecdot(half, scaled), (log_det - solved @ residual) / 2


class Conditionals:
    """The distribution of each measurement, experiment or site, given all the others."""

    def __init__(self, likelihood: Likelihood, y: np.ndarray) -> None:
        self._likelihood = likelihood
        self._noise = likelihood.noise
        self._starts = likelihood.cores.clusters
        self._reduction = reduction = likelihood.reduction
        self._buffer = likelihood.pack(y)
        scatter = reduction.statistics(y - likelihood.offset[self._noise.cell])[1]
        self._scatter = reduction.whiten.T @ scatter
        self._back = reduction.from_measurements.T.tocsr()
        self._back_squared = self._back.power(2)
        self._cluster = reduction.cluster[self._back.indices[self._back.indptr[:-1]]]
        self._replicated = (np.bincount(self._cluster) > np.bincount(reduction.cluster))[
            self._cluster
        ]
        within = reduction.whiten.power(2).sum(axis=0) - self._back_squared.sum(axis=1)
        self._within = np.where(self._replicated, np.maximum(within, 0), 0)

    def points(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each measurement's residual from its conditional mean, and its conditional variance."""
        if not self._noise.blocks:
            residual, variance = self.points_at([vectors])
            return residual[0], variance[0]
        result, solved, noise = self._solve(vectors)
        precision = self._within / noise
        diagonal = self._likelihood.diagonal(vectors[2])
        for piece in self._clusters:
            inverse, factor, core = self._precision(piece, result, diagonal)
            reduce = piece.reduce**2
            precision[piece.rows] += reduce * inverse if reduce.ndim == 1 else inverse @ reduce
            precision[piece.rows] += np.sum(factor @ core * factor, axis=1)
        return solved / precision, 1 / precision

    def points_at(self, draws: Iterable[Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """`points` for many draws at once, each result `(draws, measurements)`."""
        if self._noise.blocks:
            residual, variance = zip(*map(self.points, draws), strict=True)
            return np.array(residual), np.array(variance)
        results = ((self._likelihood.solve(v, self._buffer), v[2]) for v in draws)
        rows = [(result.solved, result.precision, variances) for result, variances in results]
        return self.points_from(*map(np.array, zip(*rows, strict=True)))

    def points_from(
        self, solved: np.ndarray, precision: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`points_at`, from rows of those results and of the third vector. It knows no `blocks`."""
        noise = self._between(variances[:, self._noise.group])
        precision = self._within / noise + precision @ self._back_squared.T
        return (self._scatter / noise + solved @ self._back.T) / precision, 1 / precision

    def log_points(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """The conditional log density of each measurement."""
        return log_normal(*self.points(vectors))

    def log_experiments(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """The conditional log density of each experiment that has measurements."""
        if np.bincount(self._noise.experiment).max() == 1:
            return self.log_points(vectors)
        result, solved, noise = self._solve(vectors)
        diagonal = self._likelihood.diagonal(vectors[2])
        out = np.empty(len(self._experiments))
        for e, piece in enumerate(self._experiments):
            inverse, factor, core = self._precision(piece, result, diagonal)
            g = solved[piece.rows]
            own = piece.within / noise[piece.rows]
            shrunk = len(core) < np.ptp(self._starts[piece.cluster : piece.cluster + 2, 0])
            if own.ndim == 1 and shrunk and len(core) < len(g):
                out[e] = _from_low_rank(own + piece.reduce**2 * inverse, factor, core, g)[2]
            else:
                out[e] = _dense(piece, own, inverse, factor, core, g)[2]
        return out

    def sites(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Leaving out whole sites: each measurement's residual and variance, and each site's log
        density."""
        site = self._likelihood.site[self._noise.cell]
        if len(site) == self._likelihood.n_sites:
            residual, variance = self.points(vectors)
            return residual, variance, np.bincount(site, log_normal(residual, variance))
        result, solved, noise = self._solve(vectors)
        diagonal = self._likelihood.diagonal(vectors[2])
        if not self._noise.blocks:
            return self._sites_by_statistics(result, diagonal, noise)
        residual, variance = np.empty((2, len(site)))
        density = np.empty(len(self._sites))
        for s, piece in enumerate(self._sites):
            rows = piece.rows
            parts = self._precision(piece, result, diagonal)
            found = _dense(piece, piece.within / noise[rows], *parts, solved[rows])
            residual[rows], variance[rows], density[s] = found
        return residual, variance, density

    def _sites_by_statistics(
        self, result: Evaluation, diagonal: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`sites` for independent errors, where each cluster is a site.

        A measurement is a multiple of its statistic plus scatter, of which other sites say nothing.
        """
        residual, variance = np.empty((2, len(diagonal)))
        density = []
        for c, (here, after) in enumerate(pairwise(self._starts)):
            at = slice(here[0], after[0])
            count, rank = (after - here)[:2]
            core = result.core_precision[here[3] : after[3]].reshape(rank, rank)
            g = result.solved[at]
            if rank == count:
                found = from_precision(core, g)
            else:
                factor = self._likelihood.cores.basis(c, result.moved) / diagonal[at, None]
                found = _from_low_rank(1 / diagonal[at], factor, core, g)
            residual[at], variance[at] = found[:2]
            density.append(found[2])
        weight = self._reduction.whiten.diagonal() ** 2
        statistic = self._back.indices
        multiple, scatter, spare = (
            a / weight for a in (self._back.data, self._scatter, self._within)
        )
        own = np.log(weight) - spare * np.log(2 * np.pi * noise) - weight * scatter**2 / noise
        site = self._likelihood.site[self._noise.cell]
        joint = np.bincount(site, own) / 2
        joint[self._likelihood.site[self._reduction.cell[self._starts[:-1, 0]]]] += density
        variance = multiple**2 * variance[statistic] + spare * noise / weight
        return multiple * residual[statistic] + scatter, variance, joint

    def _between(self, noise: np.ndarray) -> np.ndarray:
        """The variance between replicates. Errors along curves may leave none, and no scatter."""
        return noise if self._noise.curve is None else np.ones(noise.shape)

    def _solve(self, vectors: Sequence[np.ndarray]) -> tuple[Evaluation, np.ndarray, np.ndarray]:
        result = self._likelihood.solve(vectors, self._buffer)
        noise = self._between(vectors[2][self._noise.group])
        return result, self._scatter / noise + self._back @ result.solved, noise

    def _precision(
        self, piece: _Piece, result: Evaluation, diagonal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(d, F, M)` such that the statistics add ``T' diag(d) T + F M F'`` to the precision."""
        here, after = self._starts[piece.cluster : piece.cluster + 2]
        count, rank = (after - here)[:2]
        core = result.core_precision[here[3] : after[3]].reshape(rank, rank)
        if rank == count:
            inverse = np.zeros(len(piece.statistics))
            spread = np.eye(count)[piece.statistics]
        else:
            inverse = 1 / diagonal[here[0] + piece.statistics]
            basis = self._likelihood.cores.basis(piece.cluster, result.moved)
            spread = basis[piece.statistics] * inverse[:, None]
        reduce = piece.reduce
        return inverse, reduce[:, None] * spread if reduce.ndim == 1 else reduce.T @ spread, core

    @cached_property
    def _clusters(self) -> list[_Piece]:
        return [self._piece(rows) for rows in split_by(self._cluster)]

    @cached_property
    def _experiments(self) -> list[_Piece]:
        return [self._piece(rows) for rows in split_by(self._noise.experiment) if len(rows)]

    @cached_property
    def _sites(self) -> list[_Piece]:
        return [self._piece(rows) for rows in split_by(self._likelihood.site[self._noise.cell])]

    def _piece(self, rows: np.ndarray) -> _Piece:
        cluster = int(self._cluster[rows[0]])
        start = self._starts[cluster, 0]
        back = self._back[rows]
        used = np.unique(back.indices)
        if not self._noise.blocks and len(used) == len(rows):
            return _Piece(rows, cluster, back.indices - start, back.data, self._within[rows])
        reduce = back[:, used].toarray().T
        within = np.zeros((len(rows),) * 2)
        if self._replicated[rows[0]]:
            whiten = self._reduction.whiten[:, rows]
            within = (whiten.T @ whiten).toarray() - reduce.T @ reduce
        return _Piece(rows, cluster, used - start, reduce, within)
