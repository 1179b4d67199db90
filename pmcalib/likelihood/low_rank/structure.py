"""The one likelihood, when some term reaches many sites through a basis."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.cores import Cores
from pmcalib.likelihood.layout import Layout, pick_rows
from pmcalib.likelihood.low_rank.factorised import Factorised
from pmcalib.likelihood.low_rank.group import Group
from pmcalib.likelihood.low_rank.local import Curves, Local, Vectors
from pmcalib.likelihood.low_rank.op import LowRankDensity
from pmcalib.likelihood.low_rank.reach import sort_terms, tied
from pmcalib.likelihood.structure import ZERO_DENSITY, Evaluation, Likelihood


def has_basis(layouts: Sequence[Layout]) -> bool:
    """Whether any of their terms goes through knots."""
    return any(term.basis is not None for layout in layouts for term in layout.terms)


class _Unshrunk(Cores):
    """Tells `Conditionals` that every cluster is its own core."""

    def __init__(self, cluster: np.ndarray, groups: Sequence[Group]) -> None:
        counts = np.bincount(cluster)
        sizes = np.column_stack([counts, counts, 0 * counts, counts**2])
        self.clusters = np.vstack([np.zeros(4, int), np.cumsum(sizes, axis=0)])
        self._largest = max(group.size for group in groups)

    @property
    def largest_group(self) -> int:
        return self._largest


class LowRankLikelihood(Likelihood):
    """Its cost is linear in the sites. The work is a few large products, so NumPy does it.

    Its buffer holds the bits of the statistics, and then of each noise group's scatter.
    """

    def _arrange(self) -> None:
        reduction = self.reduction
        noise = self.noise
        t = self._tables
        count = len(reduction.cluster)
        cluster = reduction.cluster
        self.to_means = (reduction.from_cells @ self.mean_map).tocsr()
        local, wide = sort_terms(reduction, self.terms, self.mean_map.shape[1])
        by_variance = pick_rows(t["noise_slot"], self.n_variances)
        by_variance += sparse.diags_array(t["white"]) @ pick_rows(t["white_slot"], self.n_variances)
        curves = None
        if noise.curve is not None and noise.place is not None:
            at = np.argsort(noise.cell)[reduction.cell]
            size = self.n_variances - noise.n_serial + noise.group[at]
            curves = Curves(noise.curve[at], noise.place[at], size, size + noise.n_groups)
        spans = [(block.row, 0 * block.row) for block in wide]
        label = tied(count, [*spans, (np.arange(count), cluster)])
        # Statistics that no wide block reaches join any group.
        reached = np.unique([label[block.row[0]] for block in wide])
        label = np.where(np.isin(label, reached), np.searchsorted(reached, label), 0)
        self.groups, n_entries = [], sum(term.n_entries for term in self.terms)
        for rows in split_by(label):
            position = np.full(count, -1)
            position[rows] = np.arange(len(rows))
            near, far = (
                [own for reach in each if len((own := reach.within(position)).row)]
                for each in (local, wide)
            )
            along = curves and Curves(*(own[rows] for own in curves))
            self.groups.append(Group(rows, Local(by_variance[rows], n_entries, near, along), far))
        self.cores = _Unshrunk(cluster, self.groups)

    def pack(self, y: np.ndarray) -> np.ndarray:
        buffer = np.empty(len(self.reduction.cluster) + self.noise.n_groups, dtype=np.int64)
        self.repack(buffer, y - self.offset[self.noise.cell])
        return buffer

    def repack(self, buffer: np.ndarray, residual: np.ndarray) -> None:
        """Put other measurements, less their offsets, in a buffer."""
        data, scatter = self.reduction.statistics(residual)
        buffer.view(float)[:] = np.append(data, np.bincount(self.noise.group, scatter**2))

    def evaluate(self, vectors: Vectors, buffer: np.ndarray, *, gradient: bool) -> list[np.ndarray]:
        """The log density `(1,)`, and the gradients by the vectors, which are zero if unwanted."""
        with np.errstate(all="ignore"):
            result = _Evaluation(self, vectors, buffer)
            if gradient and np.isfinite(result.value[0]):
                return [result.value, *result.gradients]
        return [result.value, *(np.zeros(len(vector) * gradient) for vector in vectors)]

    def log_density(self, vectors: Sequence[Value], buffer: Value) -> Value:
        if is_symbolic(buffer):
            return LowRankDensity(self.evaluate, None)(*vectors, buffer)[0][0]
        if is_symbolic(*vectors):
            return LowRankDensity(self.evaluate, buffer)(*vectors)[0][0]
        return self.evaluate(vectors, buffer, gradient=False)[0][0]

    def _solve(self, vectors: Vectors, buffer: np.ndarray, *, exact: bool = True) -> "_Evaluation":
        result = _Evaluation(self, vectors, buffer, exact=exact)
        if not np.isfinite(result.value[0]):
            raise ValueError(ZERO_DENSITY)
        return result

    def solve(self, vectors: Vectors, buffer: np.ndarray) -> Evaluation:
        return cast(Evaluation, self._solve(vectors, buffer, exact=False))

    def pull(self, vectors: Vectors, buffer: np.ndarray) -> np.ndarray:
        solved = (result := self._solve(vectors, buffer)).solved
        for group, factorised, solution in result.parts:
            solved[group.rows] = factorised.polish(*solution[:2])[:, 0]
        return solved @ self.to_means

    def _solve_statistics(self, vectors: Vectors, columns: np.ndarray) -> np.ndarray:
        solved = np.empty(columns.shape)
        result = self._solve(vectors, self.no_misfit)
        for group, factorised, _ in result.parts:
            solved[group.rows] = factorised.solve(columns[group.rows])[0]
        return solved


class _Evaluation:
    """An `Evaluation` whose dearer results are found when they are first read."""

    moved = np.empty(0)

    def __init__(
        self,
        likelihood: LowRankLikelihood,
        vectors: Vectors,
        buffer: np.ndarray,
        *,
        exact: bool = False,
    ) -> None:
        self._likelihood = likelihood
        self._vectors = vectors
        reduction = likelihood.reduction
        data, scatter = np.split(buffer.view(float), [len(reduction.cluster)])
        residual = data - likelihood.to_means @ vectors[0][: likelihood.to_means.shape[1]]
        self._spare = at = np.flatnonzero(reduction.spare)
        spare = reduction.spare[at]
        variance = vectors[2][at]
        total = np.sum(spare * np.log(variance) + scatter[at] / variance)
        self._by_spare = (scatter[at] / variance - spare) / (2 * variance)
        self.parts = []
        self.solved = np.empty(len(data))
        try:
            for group in likelihood.groups:
                factorised = Factorised(group, group.exact if exact else group.rounded, vectors)
                solution = factorised.solve(residual[group.rows, None])
                self.solved[group.rows] = solution[0][:, 0]
                self.parts.append((group, factorised, solution))
                total += factorised.log_det + factorised.squares
        except np.linalg.LinAlgError:
            total = np.inf
        self.value = np.full(
            1, reduction.log_constant - total / 2 if np.isfinite(total) else -np.inf
        )

    @cached_property
    def gradients(self) -> list[np.ndarray]:
        gradients = [np.zeros(len(vector)) for vector in self._vectors]
        by_mean = self.solved @ self._likelihood.to_means
        gradients[0][: len(by_mean)] = by_mean
        gradients[2][self._spare] = self._by_spare
        for _, factorised, solution in self.parts:
            factorised.pull(solution, gradients)
        return gradients

    by_mean = property(lambda self: self.gradients[0])
    by_covariance = property(lambda self: self.gradients[1])
    by_variance = property(lambda self: self.gradients[2])

    @cached_property
    def precision(self) -> np.ndarray:
        out = np.empty(len(self.solved))
        for group, factorised, _ in self.parts:
            out[group.rows] = factorised.precision()
        return out

    @cached_property
    def core_precision(self) -> np.ndarray:
        cluster = self._likelihood.reduction.cluster
        starts = self._likelihood.cores.clusters[:, 3]
        out = np.empty(starts[-1])
        for group, factorised, _ in self.parts:
            for rows, blocks in factorised.precision_blocks(cluster[group.rows]):
                first = starts[cluster[group.rows[rows[:, :1]]]]
                out[first + np.arange(blocks[0].size)] = blocks.reshape(len(rows), -1)
        return out
