"""The one likelihood, when some term reaches many sites through a basis.

The statistics' covariance is split as ``B + F S F'``. A block of latent values that stays within a
cluster is *local*, and joins the noise in the block-diagonal `B`. Any other is *wide*, and gives
`F` a few columns. Statistics that wide blocks tie together form a `Group`, which is `Factorised`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.cores import SQUARE, Cores, cluster_table
from pmcalib.likelihood.entries import Entries, list_entries
from pmcalib.likelihood.graph import tied
from pmcalib.likelihood.layout import Flat, FlatMoments, Layout, pick_rows
from pmcalib.likelihood.low_rank.factorised import Factorised
from pmcalib.likelihood.low_rank.group import Group
from pmcalib.likelihood.low_rank.local import Local, SerialErrors
from pmcalib.likelihood.low_rank.op import LowRankDensity
from pmcalib.likelihood.structure import ZERO_DENSITY, Evaluation, Likelihood


def has_basis(layouts: Sequence[Layout]) -> bool:
    """Whether any of their terms goes through knots."""
    return any(term.basis is not None for layout in layouts for term in layout.terms)


_ROUNDED = Approximation(
    Shortcut.SINGLE_PRECISION,
    "The weights that interpolate from the knots are stored as float32",
    f"that changes each by at most {np.finfo(np.float32).epsneg:.0e} of itself",
)


class _Unshrunk(Cores):
    """Tells `Conditionals` that every cluster is its own core."""

    def __init__(self, cluster: np.ndarray, groups: Sequence[Group]) -> None:
        counts = np.bincount(cluster)
        self.clusters = cluster_table(counts, counts)
        self.largest_group = max(group.size for group in groups)


class LowRankLikelihood(Likelihood):
    """Its cost is linear in the sites. The work is a few large products, so NumPy does it.

    Its buffer holds the bits of the statistics, and then of each noise group's scatter.
    """

    def _arrange(self) -> None:
        t = self._tables
        cluster = self.reduction.cluster
        count = len(cluster)
        local, wide = self._sort_blocks()
        by_variance = pick_rows(t["noise_slot"], self.n_variances)
        by_variance += sparse.diags_array(t["white"]) @ pick_rows(t["white_slot"], self.n_variances)
        spans = [(block.row, np.zeros_like(block.row)) for block in wide]
        label = tied(count, [*spans, (np.arange(count), cluster)])
        # Statistics that no wide block reaches join any group.
        reached = np.unique([label[block.row[0]] for block in wide])
        label = np.where(np.isin(label, reached), np.searchsorted(reached, label), 0)
        self.groups = []
        for rows in split_by(label):
            position = np.full(count, -1)
            position[rows] = np.arange(len(rows))
            curves = self._serial_errors(rows)
            near = Local(by_variance[rows], self.n_covariances, _within(local, position), curves)
            self.groups.append(Group(rows, near, _within(wide, position)))
        self.cores = _Unshrunk(cluster, self.groups)
        if any(group.is_rounded for group in self.groups):
            self.approximations = (_ROUNDED,)

    def _sort_blocks(self) -> tuple[list[Entries], list[Entries]]:
        """The local blocks, term by term, and each wide block by itself."""
        local = []
        wide = []
        for entries in list_entries(self.terms, self.reduction.from_cells, self.n_means):
            block = entries.block
            if entries.term.basis is None:
                cluster = self.reduction.cluster[entries.row]
                one_of_block = np.zeros(entries.term.n_blocks, dtype=int)
                one_of_block[block] = cluster
                spanning = np.unique(block[cluster != one_of_block[block]])
            else:
                spanning = np.unique(block)
            wide += [entries.take(block == number) for number in spanning]
            local.append(entries.take(~np.isin(block, spanning)))
        return local, wide

    def _serial_errors(self, rows: np.ndarray) -> SerialErrors | None:
        """Those of these statistics, each of which is then a single measurement."""
        noise = self.noise
        if noise.curve is None or noise.place is None:
            return None
        at = np.argsort(noise.cell)[self.reduction.cell[rows]]
        size = self.n_variances - noise.n_serial + noise.group[at]
        return SerialErrors(noise.curve[at], noise.place[at], size, size + noise.n_groups)

    def _new_buffer(self) -> np.ndarray:
        return np.empty(len(self.reduction.cluster) + self.noise.n_groups, dtype=np.int64)

    def _data_in(self, buffer: np.ndarray) -> Sequence[np.ndarray]:
        return np.split(buffer.view(float), [len(self.reduction.cluster)])

    def evaluate(self, flat: Flat, buffer: np.ndarray, *, gradient: bool) -> list[np.ndarray]:
        """The log density `(1,)`, and its gradients by the moments, which are empty if unwanted."""
        with np.errstate(all="ignore"):
            result = _Evaluation(self, FlatMoments(*flat), *self._data_in(buffer), exact=False)
            if gradient and np.isfinite(result.value[0]):
                return [result.value, *result.gradients]
        return [result.value, *(np.zeros(len(vector) if gradient else 0) for vector in flat)]

    def log_density(self, flat: Flat, buffer: Value) -> Value:
        if is_symbolic(buffer):
            return LowRankDensity(self.evaluate, None)(*flat, buffer)[0][0]
        if is_symbolic(*flat):
            return LowRankDensity(self.evaluate, buffer)(*flat)[0][0]
        return self.evaluate(flat, buffer, gradient=False)[0][0]

    def _solve(self, flat: Flat, buffer: np.ndarray, *, exact: bool = True) -> "_Evaluation":
        result = _Evaluation(self, FlatMoments(*flat), *self._data_in(buffer), exact=exact)
        if not np.isfinite(result.value[0]):
            raise ValueError(ZERO_DENSITY)
        return result

    def solve(self, flat: Flat, buffer: np.ndarray) -> Evaluation:
        return cast(Evaluation, self._solve(flat, buffer, exact=False))

    def pull(self, flat: Flat, buffer: np.ndarray) -> np.ndarray:
        result = self._solve(flat, buffer)
        solved = result.solved
        for group, factorised, solution in result.parts:
            solved[group.rows] = factorised.polish(*solution[:2])[:, 0]
        return solved @ self.to_means

    def _solve_statistics(self, centred: Flat, columns: np.ndarray) -> np.ndarray:
        solved = np.empty(columns.shape)
        for group, factorised, _ in self._solve(centred, self.no_misfit).parts:
            solved[group.rows] = factorised.solve(columns[group.rows])[0]
        return solved


def _within(listed: Sequence[Entries], position: np.ndarray) -> list[Entries]:
    """`Entries.within` for each of these that has any there."""
    kept = [entries.within(position) for entries in listed]
    return [entries for entries in kept if len(entries.row)]


class _Evaluation:
    """An `Evaluation` whose dearer results are computed when they are first read.

    Parameters
    ----------
    data, scatter : (statistics,) and (noise groups,)
    exact : bool
        Whether to use `Group.exact`, and not `Group.rounded`.
    """

    moved = np.empty(0)

    def __init__(
        self,
        likelihood: LowRankLikelihood,
        flat: FlatMoments,
        data: np.ndarray,
        scatter: np.ndarray,
        *,
        exact: bool,
    ) -> None:
        self._likelihood = likelihood
        self._flat = flat
        reduction = likelihood.reduction
        residual = data - likelihood.to_means @ flat.means[: likelihood.n_means]

        self._replicated = np.flatnonzero(reduction.spare)
        spare = reduction.spare[self._replicated]
        variance = flat.variances[self._replicated]
        squares = scatter[self._replicated] / variance
        total = np.sum(spare * np.log(variance) + squares)
        self._by_replicated = (squares - spare) / (2 * variance)

        self.parts = []
        self.solved = np.empty(len(data))
        try:
            for group in likelihood.groups:
                factorised = Factorised(group, group.exact if exact else group.rounded, flat)
                solution = factorised.solve(residual[group.rows, None])
                self.solved[group.rows] = solution[0][:, 0]
                self.parts.append((group, factorised, solution))
                total += factorised.log_det + factorised.squares
        except np.linalg.LinAlgError:
            total = np.inf
        value = reduction.log_constant - total / 2
        self.value = np.array([value if np.isfinite(value) else -np.inf])

    @cached_property
    def gradients(self) -> FlatMoments:
        gradients = FlatMoments(*(np.zeros(len(vector)) for vector in self._flat))
        gradients.means[: self._likelihood.n_means] = self.solved @ self._likelihood.to_means
        gradients.variances[self._replicated] = self._by_replicated
        for _, factorised, solution in self.parts:
            factorised.pull(solution, gradients)
        return gradients

    by_mean = property(lambda self: self.gradients.means)
    by_covariance = property(lambda self: self.gradients.covariances)
    by_variance = property(lambda self: self.gradients.variances)

    @cached_property
    def precision(self) -> np.ndarray:
        out = np.empty(len(self.solved))
        for group, factorised, _ in self.parts:
            out[group.rows] = factorised.precision()
        return out

    @cached_property
    def core_precision(self) -> np.ndarray:
        cluster = self._likelihood.reduction.cluster
        starts = self._likelihood.cores.clusters[:, SQUARE]
        out = np.empty(starts[-1])
        for group, factorised, _ in self.parts:
            for rows, blocks in factorised.precision_blocks(cluster[group.rows]):
                first = starts[cluster[group.rows[rows[:, :1]]]]
                out[first + np.arange(blocks[0].size)] = blocks.reshape(len(rows), -1)
        return out
