"""Leave-out conditionals of the measurements, from the likelihood's precision matrix.

With precision `P` and ``g = P (y - mean)``, the set `e` given the rest has precision ``P_ee`` and
residual ``P_ee^-1 g_e`` (Bürkner, Gabry and Vehtari 2021). In the terms of `likelihood.noise`,

    P = H' V^-1 H + (the precision of the scatter between replicates)

where `H` is `Reduction.from_measurements` and `V` is the covariance of the statistics. A set lies
within one cluster, so only the diagonal blocks of ``V^-1`` are needed, which the density gives.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.cores import STATISTIC
from pmcalib.likelihood.layout import Flat
from pmcalib.likelihood.structure import Evaluation, Likelihood


class LeftOutSets(NamedTuple):
    """Sets of measurements, each given all the measurements outside it.

    Attributes
    ----------
    residual, variance : (measurements,)
        Each one less its conditional mean, and its conditional variance.
    log_density : (sets,), or a number for a single set
    """

    residual: np.ndarray
    variance: np.ndarray
    log_density: np.ndarray


class _Set(NamedTuple):
    """Some measurements of one cluster, and their share of `H`.

    Where each has a statistic to itself, `reduce` and `within` hold only their diagonals.
    """

    rows: np.ndarray
    cluster: int
    #: Those of the cluster that the measurements enter, counted within it.
    statistics: np.ndarray
    #: `(statistics, rows)`.
    reduce: np.ndarray
    #: `(rows, rows)`: the precision of the scatter between replicates, at unit noise.
    within: np.ndarray


class _Solution(NamedTuple):
    """The density at one draw, and what follows from it for each measurement."""

    result: Evaluation
    #: `(statistics,)`: their independent variance `D`.
    diagonal: np.ndarray
    #: `(measurements,)`: `g`, and the variance between replicates.
    solved: np.ndarray
    noise: np.ndarray


def log_normal(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log density of each normal residual."""
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def from_precision(precision: np.ndarray, solved: np.ndarray) -> LeftOutSets:
    """One set, from its `P_ee` and `g_e`."""
    root = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
    z = root @ solved
    density = -np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum() - z @ z / 2
    return LeftOutSets(z @ root, np.sum(root**2, axis=0), density)


def _from_low_rank(
    base: np.ndarray, factor: np.ndarray, core: np.ndarray, solved: np.ndarray
) -> LeftOutSets:
    """`from_precision` of ``diag(base) + F M F'``. Woodbury's identity keeps its cost linear."""
    scaled = factor / base[:, None]
    small = np.eye(len(core)) + core @ (factor.T @ scaled)
    half = scaled @ np.linalg.solve(small, core)
    residual = solved / base - half @ (solved @ scaled)
    log_det = np.log(base / (2 * np.pi)).sum() + np.linalg.slogdet(small)[1]
    density = (log_det - solved @ residual) / 2
    return LeftOutSets(residual, 1 / base - np.vecdot(half, scaled), density)


def collect(sets: Iterable[tuple[np.ndarray | slice, LeftOutSets]], count: int) -> LeftOutSets:
    """Join single sets, each with its rows among `count`."""
    residual, variance = np.empty((2, count))
    densities = []
    for rows, one in sets:
        residual[rows] = one.residual
        variance[rows] = one.variance
        densities.append(one.log_density)
    return LeftOutSets(residual, variance, np.array(densities))


class Conditionals:
    """The distribution of each measurement, experiment or site, given all the others.

    Parameters
    ----------
    site : (measurements,) int, optional
        What `sites` leaves out, if that is finer than the likelihood's sites.
    """

    def __init__(
        self, likelihood: Likelihood, y: np.ndarray, site: np.ndarray | None = None
    ) -> None:
        self._likelihood = likelihood
        self._noise = likelihood.noise
        self._buffer = likelihood.pack(y)
        self.site = likelihood.site[self._noise.cell] if site is None else site
        self._prepare(y)

    def _prepare(self, y: np.ndarray) -> None:
        reduction = self._likelihood.reduction
        scatter = reduction.statistics(y - self._likelihood.offset[self._noise.cell])[1]
        # `H'`, and for each measurement its cluster and the scatter's share of `g` and of diag `P`.
        self._back = reduction.from_measurements.T.tocsr()
        self._back_squared = self._back.power(2)
        self._cluster = reduction.cluster[self._back.indices[self._back.indptr[:-1]]]
        self._scatter = reduction.whiten.T @ scatter
        has_replicates = np.bincount(self._cluster) > np.bincount(reduction.cluster)
        self._replicated = has_replicates[self._cluster]
        within = reduction.whiten.power(2).sum(axis=0) - self._back_squared.sum(axis=1)
        self._within = np.where(self._replicated, np.maximum(within, 0), 0)

    def points(self, flat: Flat) -> tuple[np.ndarray, np.ndarray]:
        """Each measurement's residual from its conditional mean, and its conditional variance."""
        solution = self._solve(flat)
        precision = self._within / solution.noise
        if not self._noise.blocks:
            precision += self._back_squared @ solution.result.precision
        else:
            for members in self._clusters:
                inverse, factor, core = self._precision(members, solution)
                precision[members.rows] += inverse @ members.reduce**2
                precision[members.rows] += np.sum(factor @ core * factor, axis=1)
        return solution.solved / precision, 1 / precision

    def points_at(self, draws: Iterable[Flat]) -> tuple[np.ndarray, np.ndarray]:
        """`points` for many draws, each result `(draws, measurements)`."""
        residual, variance = zip(*map(self.points, draws), strict=True)
        return np.array(residual), np.array(variance)

    def points_from(
        self, solved: np.ndarray, precision: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`points_at` for independent errors, from each draw's `Evaluation` and variances."""
        noise = variances[:, self._noise.group]
        precision = self._within / noise + precision @ self._back_squared.T
        return (self._scatter / noise + solved @ self._back.T) / precision, 1 / precision

    def log_experiments(self, flat: Flat) -> np.ndarray:
        """The conditional log density of each experiment that has measurements."""
        if np.bincount(self._noise.experiment).max() == 1:
            return log_normal(*self.points(flat))
        return self._leave_out(self._experiments, self._solve(flat)).log_density

    def sites(self, flat: Flat) -> LeftOutSets:
        """Each site, given the others."""
        site = self.site
        if len(site) == site.max() + 1:
            residual, variance = self.points(flat)
            return LeftOutSets(
                residual, variance, np.bincount(site, log_normal(residual, variance))
            )
        if self._noise.blocks or site.max() > self._cluster.max():
            return self._leave_out(self._sites, self._solve(flat))
        return self._sites_by_statistics(self._solve(flat))

    def _leave_out(self, sets: list[_Set], solution: _Solution) -> LeftOutSets:
        def one(members: _Set) -> LeftOutSets:
            inverse, factor, core = self._precision(members, solution)
            solved = solution.solved[members.rows]
            within = members.within / solution.noise[members.rows]
            reduce = members.reduce
            if within.ndim == 2:
                base = within + reduce.T * inverse @ reduce
            elif inverse.any() and len(core) < len(solved):
                return _from_low_rank(within + reduce**2 * inverse, factor, core, solved)
            else:
                base = np.diag(within + reduce**2 * inverse)
            return from_precision(base + factor @ core @ factor.T, solved)

        return collect(((members.rows, one(members)) for members in sets), len(self.site))

    def _sites_by_statistics(self, solution: _Solution) -> LeftOutSets:
        """`sites` where each cluster is one, at a cost that does not grow with the replicates.

        A measurement is a multiple of its statistic plus scatter, of which other sites say nothing.
        """
        result, diagonal, _, noise = solution

        def one(number: int) -> tuple[slice, LeftOutSets]:
            cores = self._likelihood.cores
            rows, basis, core = cores.cluster(number, result.core_precision, result.moved)
            if basis is None:
                return rows, from_precision(core, result.solved[rows])
            inverse = 1 / diagonal[rows]
            return rows, _from_low_rank(
                inverse, basis * inverse[:, None], core, result.solved[rows]
            )

        statistics = collect(map(one, range(self._cluster.max() + 1)), len(diagonal))
        weight = 1 / self._noise.variance
        multiple = self._back.data / weight
        scatter = self._scatter / weight
        spare = self._within / weight
        of_scatter = (
            np.log(weight) - spare * np.log(2 * np.pi * noise) - weight * scatter**2 / noise
        )
        cluster_of_site = np.empty(len(statistics.log_density), dtype=int)
        cluster_of_site[self.site] = self._cluster
        at = self._back.indices
        return LeftOutSets(
            multiple * statistics.residual[at] + scatter,
            multiple**2 * statistics.variance[at] + spare * noise / weight,
            statistics.log_density[cluster_of_site] + np.bincount(self.site, of_scatter) / 2,
        )

    def _solve(self, flat: Flat) -> _Solution:
        _, _, variances = flat
        result = self._likelihood.solve(flat, self._buffer)
        noise = variances[self._noise.group]
        if self._noise.curve is not None:  # there is no scatter, and this variance may be zero
            noise = np.ones(len(noise))
        solved = self._scatter / noise + self._back @ result.solved
        return _Solution(result, self._likelihood.diagonal(variances), solved, noise)

    def _precision(
        self, members: _Set, solution: _Solution
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(d, F, M)` such that the statistics add ``H' diag(d) H + F M F'`` to `P_ee`."""
        result = solution.result
        cores = self._likelihood.cores
        rows, basis, core = cores.cluster(members.cluster, result.core_precision, result.moved)
        if basis is None:
            inverse = np.zeros(len(members.statistics))
            spread = np.eye(len(core))[members.statistics]
        else:
            inverse = 1 / solution.diagonal[rows][members.statistics]
            spread = basis[members.statistics] * inverse[:, None]
        reduce = members.reduce
        return inverse, reduce[:, None] * spread if reduce.ndim == 1 else reduce.T @ spread, core

    @cached_property
    def _clusters(self) -> list[_Set]:
        return self._split(self._cluster)

    @cached_property
    def _experiments(self) -> list[_Set]:
        return self._split(self._noise.experiment)

    @cached_property
    def _sites(self) -> list[_Set]:
        return self._split(self.site)

    def _split(self, label: np.ndarray) -> list[_Set]:
        return [self._set(rows) for rows in split_by(label) if len(rows)]

    def _set(self, rows: np.ndarray) -> _Set:
        cluster = int(self._cluster[rows[0]])
        start = self._likelihood.cores.clusters[cluster, STATISTIC]
        back = self._back[rows]
        used = np.unique(back.indices)
        if not self._noise.blocks and len(used) == len(rows):
            return _Set(rows, cluster, back.indices - start, back.data, self._within[rows])
        reduce = back[:, used].toarray().T
        within = np.zeros((len(rows), len(rows)))
        if self._replicated[rows[0]]:
            whiten = self._likelihood.reduction.whiten[:, rows]
            within = (whiten.T @ whiten).toarray() - reduce.T @ reduce
        return _Set(rows, cluster, used - start, reduce, within)
