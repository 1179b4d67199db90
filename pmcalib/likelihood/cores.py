"""Find, once, the few directions in which each cluster depends on the latent values."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.layout import Term
from pmcalib.likelihood.noise import Reduction


class Cores:
    """Each cluster's loading as ``Q R``, where that shrinks it, and the groups that are factorised.

    If a term moves, the tables hold the loading's fixed part and say how to add the rest, and the
    density finds `Q` and `R` at each evaluation.

    Parameters
    ----------
    first : int
        Where the moving loadings begin in the density's first vector.

    Attributes
    ----------
    tables : dict
        Its share of `likelihood.density.TABLES`.
    """

    def __init__(self, reduction: Reduction, terms: Sequence[Term], first: int) -> None:
        self._moving = any(term.n_moving for term in terms)
        loading, moves = _reduce(reduction, terms, first)
        counts = np.bincount(reduction.cluster)
        starts = np.concatenate([[0], np.cumsum(counts)])
        ranks = np.where(np.diff(loading.indptr[starts]) > 0, counts, 0)
        pieces = []
        bases = [np.empty(0)]
        done = 0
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
                dense = rows[:, used].toarray()
                # Householder's Q is orthonormal even when the columns are dependent.
                basis, upper = (dense, dense[: len(used)]) if self._moving else np.linalg.qr(dense)
                bases.append(basis.T.ravel())
                a, b = np.nonzero(np.ones(upper.shape) if self._moving else upper)
                rows = sparse.csr_array((upper[a, b], (a, used[b])), (len(used), rows.shape[1]))
            pieces.append(rows)
        sizes = [counts, ranks, np.where(ranks < counts, ranks * counts, 0), ranks**2]
        self.clusters = np.vstack([np.zeros(4, int), np.cumsum(np.column_stack(sizes), axis=0)])
        core = sparse.vstack([*pieces, loading[done:]], format="csr").tocoo()
        order, self.tables = _find_groups(core, terms, self.clusters)
        self.tables |= {"clusters": self.clusters, "bases": np.concatenate(bases)}
        self.tables |= self._place(moves, core, order, reduction.cluster)

    @property
    def largest_group(self) -> int:
        """The order of the largest matrix that an evaluation factorises."""
        return int(np.diff(self.clusters[self.tables["groups"][:, 0], 1]).max())

    def basis(self, cluster: int, moved: np.ndarray) -> np.ndarray:
        """The `Q` of a cluster that is shrunk, given the `moved` of an evaluation."""
        here, after = self.clusters[cluster : cluster + 2]
        bases = moved[len(self.tables["entry_values"]) :] if len(moved) else self.tables["bases"]
        return bases[here[2] : after[2]].reshape(-1, after[0] - here[0]).T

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
            entry = np.zeros(self.clusters[-1, 3], dtype=int)
            within = statistic - self.clusters[owner, 0]
            whole = ~np.isin(owner, list(self._used))
            target[whole] = find((self.clusters[owner, 1] + within)[whole], latent[whole])
            members = split_by(owner, len(self.clusters))
            for c, used in self._used.items():
                here, after = self.clusters[c : c + 2]
                at = members[c]
                column = np.searchsorted(used, latent[at])
                target[at] = len(keys) + here[2] + column * (after[0] - here[0]) + within[at]
                rows = np.arange(here[1], after[1])[:, None]
                entry[here[3] : after[3]] = find(rows, used).ravel()
        return {
            "move_targets": target,
            "move_sources": source,
            "move_scales": moves[3],
            "core_entries": entry,
        }


def _reduce(
    reduction: Reduction, terms: Sequence[Term], first: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The statistics' loading, with explicit zeros where it moves, and the moves.

    A move is a statistic, a latent value, a place in the first vector, and a factor on that.
    """
    from_cells = reduction.from_cells.tocsr()
    start = 0
    entries = [np.empty((3, 0))]
    moves = [np.empty((4, 0))]
    for term in terms:
        if term.inner is not None:
            given = term.inner.tocoo()
            reach = (from_cells @ term.loading).tocsc()[:, given.row].tocoo()
            latent = start + given.col[reach.col]
            source = first + given.row[reach.col]
            moves.append(np.array([reach.row, latent, source, reach.data * given.data[reach.col]]))
            entries.append(np.array([reach.row, latent, 0 * latent]))
        else:
            fixed = (from_cells @ term.loading).tocoo()
            entries.append(np.array([fixed.row, start + fixed.col, fixed.data]))
        start = start + term.n_latent
        first = first + term.n_moving
    rows, columns, values = np.hstack(entries)
    where = rows.astype(int), columns.astype(int)
    return sparse.csr_array((values, where), (from_cells.shape[0], start)), np.hstack(moves)


def _find_groups(
    entries: sparse.coo_array, terms: Sequence[Term], clusters: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Order the entries by block, and find the runs of clusters that the blocks tie together."""
    sizes = np.array([t.size for t in terms for _ in range(t.n_blocks)], dtype=int)
    places = []
    end = 0
    for term in terms:
        places += [end + b * term.size**2 * (not term.shared) for b in range(term.n_blocks)]
        end += term.n_entries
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
    blocks = [ends - lengths, ends, low, high, np.array(places, int)[which], sizes[which]]

    # A group may end where no block reaches across. Clusters with no core join the next.
    rows = clusters[:, 1]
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
