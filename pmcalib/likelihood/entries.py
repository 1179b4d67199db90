"""The terms' loadings as lists of entries, from which each solver lays out its own tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmcalib.likelihood.layout import Term


@dataclass(frozen=True, eq=False)
class Entries:
    """Some entries of one term's loading, before its basis. Entries in one place add up.

    Attributes
    ----------
    first : int
        Where the term's covariances begin in `FlatMoments.covariances`.
    row, block, column, value : (entries,)
        `column` counts within the block.
    source : (entries,) int, or None
        For a moving term, the place in `FlatMoments.means` of each entry's further factor.
    """

    term: Term
    first: int
    row: np.ndarray
    block: np.ndarray
    column: np.ndarray
    value: np.ndarray
    source: np.ndarray | None

    @property
    def latent(self) -> np.ndarray:
        """Each entry's column among all of the term's."""
        return self.block * self.term.width + self.column

    def take(self, at: np.ndarray) -> "Entries":
        """Those at these positions."""
        source = None if self.source is None else self.source[at]
        arrays = (self.row[at], self.block[at], self.column[at], self.value[at])
        return Entries(self.term, self.first, *arrays, source)

    def within(self, position: np.ndarray) -> "Entries":
        """Those in a subset of the rows, given each row's `position` there, or -1."""
        kept = self.take(position[self.row] >= 0)
        return replace(kept, row=position[kept.row])

    def covariance_start(self, block: np.ndarray) -> np.ndarray:
        """Where the covariances of these blocks begin in `FlatMoments.covariances`."""
        return self.first + block * self.term.stride

    def values(self, means: np.ndarray) -> np.ndarray:
        """The entries, given `FlatMoments.means`."""
        return self.value if self.source is None else self.value * means[self.source]

    def columns(self, values: np.ndarray, count: int) -> np.ndarray:
        """For one block, its whole loading `(count, size)`, given its `values`."""
        loading = sparse.csr_array((values, (self.row, self.column)), (count, self.term.width))
        return loading.toarray() if self.term.basis is None else loading @ self.term.basis

    def pull(self, by_entry: np.ndarray, by_mean: np.ndarray) -> None:
        """Add a gradient by `values` to that by `FlatMoments.means`."""
        if self.source is not None:
            by_mean += np.bincount(self.source, self.value * by_entry, len(by_mean))


def list_entries(terms: Sequence[Term], to_rows: sparse.csr_array, n_means: int) -> list[Entries]:
    """The entries of ``to_rows @ loading`` for each term, where `to_rows` is `(rows, cells)`.

    The moving loadings follow the first `n_means` of `FlatMoments.means`.
    """
    listed = []
    first = 0
    first_source = n_means
    for term in terms:
        outer = (to_rows @ term.loading).tocoo()
        row, column = outer.coords
        value = outer.data
        source = None
        if term.inner is not None:
            # One entry for each path from a row, through a moving value, to a latent value.
            paths = term.inner[column].tocoo()
            row = row[paths.row]
            value = value[paths.row] * paths.data
            source = first_source + column[paths.row].astype(int)
            column = paths.col
        block, column = np.divmod(column.astype(int), term.width)
        listed.append(Entries(term, first, row.astype(int), block, column, value, source))
        first += term.n_entries
        first_source += term.n_moving
    return listed


def list_blocks(terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
    """The size of every block of these terms, and where its flattened covariance begins."""
    sizes = []
    starts = []
    first = 0
    for term in terms:
        sizes += [term.size] * term.n_blocks
        starts += [first + block * term.stride for block in range(term.n_blocks)]
        first += term.n_entries
    return np.array(sizes, dtype=int), np.array(starts, dtype=int)
