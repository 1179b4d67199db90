"""Which statistics each block of latent values reaches, and the groups that this ties together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcalib.likelihood.layout import Term
from pmcalib.likelihood.noise import Reduction


@dataclass(frozen=True, eq=False)
class Reach:
    """Some entries of one term's loading on the statistics, before its basis.

    Attributes
    ----------
    first : int
        Where the term's covariances begin in the density's second vector.
    row, block, column, value : (entries,)
        `column` counts within the block.
    source : (entries,) int, or None
        For a moving term, the place in the first vector of each entry's further factor.
    """

    term: Term
    first: int
    row: np.ndarray
    block: np.ndarray
    column: np.ndarray
    value: np.ndarray
    source: np.ndarray | None

    def take(self, at: np.ndarray) -> "Reach":
        own = {name: getattr(self, name)[at] for name in ("row", "block", "column", "value")}
        return replace(self, source=None if self.source is None else self.source[at], **own)

    def within(self, position: np.ndarray) -> "Reach":
        """The entries in one group, given each statistic's `position` there, or -1."""
        kept = self.take(position[self.row] >= 0)
        return replace(kept, row=position[kept.row])

    def place(self, block: np.ndarray) -> np.ndarray:
        """Where the covariances of these blocks begin."""
        return self.first + block * (self.term.size**2 * (not self.term.shared))

    def values(self, mean: np.ndarray) -> np.ndarray:
        """The entries, given the first vector."""
        return self.value if self.source is None else self.value * mean[self.source]

    def columns(self, values: np.ndarray, count: int) -> np.ndarray:
        """For one block, its whole loading `(count, size)`, given its `values`."""
        loading = sparse.csr_array((values, (self.row, self.column)), (count, self.term.width))
        return loading.toarray() if self.term.basis is None else loading @ self.term.basis

    def pull(self, by_entry: np.ndarray, by_mean: np.ndarray) -> None:
        """Add a gradient by `values` to that by the first vector."""
        if self.source is not None:
            by_mean += np.bincount(self.source, self.value * by_entry, len(by_mean))


def sort_terms(
    reduction: Reduction, terms: Sequence[Term], source: int
) -> tuple[list[Reach], list[Reach]]:
    """The blocks that stay within one cluster, term by term, and each of the others by itself.

    `source` is where the moving loadings begin in the first vector.
    """
    local = []
    wide = []
    first = 0
    for term in terms:
        outer = (reduction.from_cells @ term.loading).tocoo()
        row = outer.row
        column = outer.col
        value = outer.data
        moving = None
        if term.inner is not None:
            paths = term.inner[outer.col].tocoo()
            row = row[paths.row]
            column = paths.col
            value = value[paths.row] * paths.data
            moving = source + outer.col[paths.row].astype(int)
        block, column = np.divmod(column.astype(int), term.width)
        reach = Reach(term, first, row.astype(int), block, column, value, moving)
        one = np.zeros(term.n_blocks, dtype=int)
        one[block] = cluster = reduction.cluster[row]
        spanning = np.unique(block[cluster != one[block]] if term.basis is None else block)
        wide += [reach.take(block == b) for b in spanning]
        local.append(reach.take(~np.isin(block, spanning)))
        first = first + term.n_entries
        source = source + term.n_moving
    return [reach for reach in local if len(reach.row)], wide


def tied(count: int, sets: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """A label for each of `count` rows, which they share if some `(rows, keys)` gives one key."""
    links = [np.empty((2, 0), dtype=int)]
    end = count
    for rows, keys in sets:
        links.append(np.array([rows, end + keys]))
        end += int(keys.max(initial=0)) + 1
    a, b = np.hstack(links)
    graph = sparse.coo_array((np.ones(len(a)), (a, b)), (end, end))
    return np.unique(connected_components(graph, directed=False)[1][:count], return_inverse=True)[1]
