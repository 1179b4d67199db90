"""Find, once, the few directions in which each cluster depends on the latent values.

The notation is that of `likelihood.density`, whose tables these are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.entries import list_blocks, list_entries
from pmcalib.likelihood.layout import Term
from pmcalib.likelihood.noise import Reduction

#: The columns of `Cores.clusters`.
STATISTIC, CORE, BASIS, SQUARE = range(4)


class ClusterPrecision(NamedTuple):
    """One cluster's diagonal block of the statistics' precision ``V^-1``.

    Attributes
    ----------
    rows : slice
        Its statistics.
    basis : (statistics, rank), or None
        Its `Q`, unless it is its own core.
    precision : (rank, rank)
        Without a basis, the block itself. With one, the `M` of ``D^-1 + D^-1 Q M Q' D^-1``.
    """

    rows: slice
    basis: np.ndarray | None
    precision: np.ndarray


def cluster_table(counts: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """`Cores.clusters`, from each cluster's number of statistics and of core values."""
    sizes = np.column_stack([counts, ranks, np.where(ranks < counts, ranks * counts, 0), ranks**2])
    return np.vstack([np.zeros(4, int), np.cumsum(sizes, axis=0)])


class Cores:
    """Each cluster's loading as ``Q R``, where that shrinks it, and the groups that are factorised.

    If a term moves, the tables hold the loading's fixed part and say how to add the rest, and the
    density finds `Q` and `R` at each evaluation.

    Parameters
    ----------
    n_means : int
        Where the moving loadings begin in `FlatMoments.means`.

    Attributes
    ----------
    clusters : (clusters + 1, 4) int
        Where each cluster begins among the statistics, among the core values, in the flattened
        bases `Q'`, and in a flat array of `(rank, rank)` matrices. The last row has the ends.
    largest_group : int
        The order of the largest matrix that an evaluation factorises.
    tables : dict
        Its share of `likelihood.density.TABLES`.
    """

    def __init__(self, reduction: Reduction, terms: Sequence[Term], n_means: int) -> None:
        self._moving = any(term.n_moving for term in terms)
        loading, moves = _reduce(reduction, terms, n_means)
        counts = np.bincount(reduction.cluster)
        starts = np.concatenate([[0], np.cumsum(counts)])
        ranks = np.where(np.diff(loading.indptr[starts]) > 0, counts, 0)
        pieces = []
        bases = [np.empty(0)]
        done = 0
        # For each cluster that is shrunk, the latent values that it depends on.
        self._used: dict[int, np.ndarray] = {}
        for c in np.flatnonzero(ranks != 1).tolist():
            if done < starts[c]:
                pieces.append(loading[done : starts[c]])
            done = starts[c + 1]
            if not ranks[c]:
                continue
            rows = loading[starts[c] : done]
            used = np.unique(rows.indices)
            if len(used) < counts[c]:
                self._used[c] = used
                ranks[c] = len(used)
                basis = rows[:, used].toarray()
                if self._moving:  # the density fills in all of this `R`
                    upper = np.ones((len(used), len(used)))
                else:  # Householder's Q is orthonormal even when the columns are dependent
                    basis, upper = np.linalg.qr(basis)
                bases.append(basis.T.ravel())
                a, b = np.nonzero(upper)
                rows = sparse.csr_array((upper[a, b], (a, used[b])), (len(used), rows.shape[1]))
            pieces.append(rows)
        self.clusters = cluster_table(counts, ranks)
        core = sparse.vstack([*pieces, loading[done:]], format="csr").tocoo()
        order, self.tables = _find_groups(core, terms, self.clusters)
        self.tables |= {"clusters": self.clusters, "bases": np.concatenate(bases)}
        self.tables |= self._place(moves, core, order, reduction.cluster)
        self.largest_group = int(np.diff(self.clusters[self.tables["groups"][:, 0], CORE]).max())

    def cluster(
        self, number: int, core_precision: np.ndarray, moved: np.ndarray
    ) -> ClusterPrecision:
        """One cluster's precision, given these two fields of an `Evaluation`."""
        here, after = self.clusters[number : number + 2]
        count = after[STATISTIC] - here[STATISTIC]
        rank = after[CORE] - here[CORE]
        basis = None
        if rank < count:
            tables = self.tables
            bases = moved[len(tables["entry_values"]) :] if len(moved) else tables["bases"]
            basis = bases[here[BASIS] : after[BASIS]].reshape(rank, count).T
        precision = core_precision[here[SQUARE] : after[SQUARE]].reshape(rank, rank)
        return ClusterPrecision(slice(here[STATISTIC], after[STATISTIC]), basis, precision)

    def _place(
        self, moves: np.ndarray, core: sparse.coo_array, order: np.ndarray, cluster: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Where each of the `moves` goes among the entries of `R` and then the bases."""
        statistic, latent, source = moves[:3].astype(int)
        target = np.empty(len(source), dtype=int)
        entry = np.empty(0, dtype=int)
        if self._moving:
            keys = core.row[order].astype(np.int64) * core.shape[1] + core.col[order]
            by_key = np.argsort(keys)

            def find(row: np.ndarray, column: np.ndarray) -> np.ndarray:
                return by_key[np.searchsorted(keys[by_key], row * core.shape[1] + column)]

            owner = cluster[statistic]
            entry = np.zeros(self.clusters[-1, SQUARE], dtype=int)
            within = statistic - self.clusters[owner, STATISTIC]
            whole = ~np.isin(owner, list(self._used))
            target[whole] = find((self.clusters[owner, CORE] + within)[whole], latent[whole])
            members = split_by(owner, len(self.clusters))
            for c, used in self._used.items():
                here, after = self.clusters[c : c + 2]
                at = members[c]
                count = after[STATISTIC] - here[STATISTIC]
                column = np.searchsorted(used, latent[at])
                target[at] = len(keys) + here[BASIS] + column * count + within[at]
                rows = np.arange(here[CORE], after[CORE])[:, None]
                entry[here[SQUARE] : after[SQUARE]] = find(rows, used).ravel()
        return {
            "move_targets": target,
            "move_sources": source,
            "move_scales": moves[3],
            "core_entries": entry,
        }


def _reduce(
    reduction: Reduction, terms: Sequence[Term], n_means: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The statistics' loading, with explicit zeros where it moves, and the moves.

    A column of the moves `(4, moves)` has a statistic, a latent value, a place in
    `FlatMoments.means`, and a factor on that.
    """
    start = 0
    fixed = [np.empty((3, 0))]
    moves = [np.empty((4, 0))]
    for entries in list_entries(terms, reduction.from_cells, n_means):
        latent = start + entries.latent
        if entries.source is None:
            fixed.append(np.array([entries.row, latent, entries.value]))
        else:
            fixed.append(np.array([entries.row, latent, np.zeros(len(latent))]))
            moves.append(np.array([entries.row, latent, entries.source, entries.value]))
        start += entries.term.n_latent
    rows, columns, values = np.hstack(fixed)
    where = (rows.astype(int), columns.astype(int))
    return sparse.csr_array((values, where), (len(reduction.cluster), start)), np.hstack(moves)


def _find_groups(
    entries: sparse.coo_array, terms: Sequence[Term], clusters: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Order the entries of `R` by block, and find the runs of clusters that blocks tie."""
    sizes, places = list_blocks(terms)
    firsts = np.cumsum(sizes) - sizes
    block = np.searchsorted(firsts, entries.col, side="right") - 1

    members = [at for at in split_by(block) if len(at)]
    members.sort(key=lambda at: entries.row[at].min())
    order = np.concatenate([np.empty(0, int), *members])
    lengths = np.array([len(at) for at in members], dtype=int)
    low = np.array([entries.row[at].min() for at in members], dtype=int)
    high = np.array([entries.row[at].max() + 1 for at in members], dtype=int)
    which = np.array([block[at[0]] for at in members], dtype=int)
    ends = np.cumsum(lengths)
    blocks = [ends - lengths, ends, low, high, places[which], sizes[which]]

    # A group may end where no block reaches across. Clusters with no core join the next.
    rows = clusters[:, CORE]
    before = np.searchsorted(low, rows)
    reach = np.concatenate([[0], np.maximum.accumulate(high)])[before]
    cuts = (reach <= rows) & (np.diff(rows, prepend=-1) > 0)
    cuts[-1] = True
    return order, {
        "groups": np.column_stack([np.flatnonzero(cuts), before[cuts]]),
        "blocks": np.column_stack(blocks),
        "entry_rows": entries.row[order] - np.repeat(low, lengths),
        "entry_columns": entries.col[order] - firsts[block[order]],
        "entry_values": entries.data[order],
    }
