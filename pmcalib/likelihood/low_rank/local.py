"""The block-diagonal covariance `B`: the noise, and every term that stays within a cluster.

    B = diag(noise + white) + sum of A K A' + (the errors along curves)

It is `(statistics, statistics)`. Blocks of one size are inverted together, as one batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.likelihood.entries import Entries
from pmcalib.likelihood.graph import tied
from pmcalib.likelihood.layout import FlatMoments


class SerialErrors(NamedTuple):
    """The errors along curves, by statistic. See `Errors`."""

    curve: np.ndarray
    place: np.ndarray
    #: Where each one's variance and rate of decay lie in `FlatMoments.variances`.
    size: np.ndarray
    rate: np.ndarray


def batches(label: np.ndarray) -> list[np.ndarray]:
    """The rows with each label, as one array `(labels, rows)` for each number of rows."""
    counts = np.bincount(label)
    order = np.argsort(label, kind="stable")
    starts = np.cumsum(counts) - counts
    return [order[starts[counts == c, None] + np.arange(c)] for c in np.unique(counts[counts > 0])]


class Local:
    """The fixed structure of `B`.

    Parameters
    ----------
    by_variance : sparse array, (statistics, variances)
        From `FlatMoments.variances` to the noise and the white variance.
    n_entries : int
        The length of `FlatMoments.covariances`.

    Attributes
    ----------
    diagonal : pair of sparse arrays
        From the covariances and from the variances to what is independent between statistics.
    terms : list of Entries
        The others.
    batches : list of (blocks, size) int
        The statistics in each block of `B`, or nothing if `diagonal` is all there is.
    """

    def __init__(
        self,
        by_variance: sparse.csr_array,
        n_entries: int,
        terms: Sequence[Entries],
        curves: SerialErrors | None,
    ) -> None:
        count = by_variance.shape[0]
        by_covariance = sparse.csr_array((count, n_entries))
        self.terms = []
        for entries in terms:
            if (
                entries.source is None
                and np.bincount(entries.block).max() == entries.term.size == 1
            ):
                where = entries.row, entries.covariance_start(entries.block)
                by_covariance += sparse.csr_array((entries.value**2, where), (count, n_entries))
            else:
                self.terms.append(entries)
        self.diagonal = (by_covariance, by_variance)
        self.curves = curves
        self.count = count
        sets = [(entries.row, entries.block) for entries in self.terms]
        if curves is not None:
            sets.append((np.flatnonzero(curves.curve >= 0), curves.curve[curves.curve >= 0]))
        label = tied(count, sets)
        sizes = np.bincount(label).astype(float)
        require_memory(
            100 * sizes @ sizes,
            f"An emulator's error or `Noise(autocorrelated=True)`, over {len(sizes)} sets of up to "
            f"{sizes.max():.0f} measurements,",
            "Thin the curves, or use fewer sites.",
        )
        self.batches = batches(label) if sets else []
        pairs = [np.broadcast_arrays(rows[:, :, None], rows[:, None]) for rows in self.batches]
        #: The row and column of each entry of the blocks.
        self.pairs = np.hstack([np.empty((2, 0), int), *(np.reshape(p, (2, -1)) for p in pairs)])

    def classes(self) -> np.ndarray | None:
        """If `B` is diagonal, a label for each statistic, shared by those whose variance is."""
        if self.batches:
            return None
        # Variances that agree at random moments agree at all of them.
        rng = np.random.default_rng(0)
        generic = sum(part @ (1 + rng.random(part.shape[1])) for part in self.diagonal)
        return np.unique(generic, return_inverse=True)[1]


class Diagonal:
    """`B` at given moments, if it is diagonal. It raises `LinAlgError` unless that is positive."""

    def __init__(self, local: Local, flat: FlatMoments) -> None:
        self.local = local
        self.variance = local.diagonal[0] @ flat.covariances + local.diagonal[1] @ flat.variances
        self._factorise(flat)

    def _factorise(self, flat: FlatMoments) -> None:
        if not self.variance.min() > 0:
            raise np.linalg.LinAlgError("A variance is not positive.")
        self.log_det = np.log(self.variance).sum()

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """`B^-1` times `(statistics, columns)`."""
        return columns / self.variance[:, None]

    def inverse_diagonal(self) -> np.ndarray:
        return 1 / self.variance

    def pull_diagonal(self, slope: np.ndarray, gradients: FlatMoments) -> None:
        """Add a gradient by the diagonal to those by the moments."""
        for part, out in zip(self.local.diagonal, gradients[1:], strict=True):
            if part.nnz:
                out += slope @ part


class Blocks(Diagonal):
    """`B` at given moments, block by block.

    Attributes
    ----------
    inverses : list of (blocks, size, size)
        One for each of `Local.batches`.
    """

    def _factorise(self, flat: FlatMoments) -> None:
        local = self.local
        a, b = self.local.pairs
        # The entries of the blocks, end to end.
        packed = np.where(a == b, self.variance[a], 0)
        self._terms = []
        for entries in local.terms:
            term = entries.term
            where = entries.row, entries.latent
            loading = sparse.csr_array(
                (entries.values(flat.means), where), (local.count, term.n_latent)
            )
            block, i, j = np.indices((term.n_blocks, term.size, term.size)).reshape(3, -1)
            at = block * term.size + [i, j]
            places = entries.covariance_start(block) + i * term.size + j
            half = loading @ sparse.csr_array((flat.covariances[places], tuple(at)))
            packed += _read(half @ loading.T, a, b)
            self._terms.append((entries, where, loading, half, at, places))
        curves = local.curves
        if curves is not None:
            self._size, rate = (
                np.where(curves.curve < 0, 0, flat.variances[at])
                for at in (curves.size, curves.rate)
            )
            self._gap = np.abs(curves.place[a] - curves.place[b])
            root = np.sqrt(self._size)
            self._serial = root[a] * root[b] * np.exp(-self._gap * rate[a])
            self._serial[curves.curve[a] != curves.curve[b]] = 0
            packed += self._serial
        self.log_det = 0.0
        self.inverses = []
        end = 0
        for count, size in map(np.shape, local.batches):
            matrices = packed[end : end + count * size**2].reshape(count, size, size)
            end += matrices.size
            roots = np.diagonal(np.linalg.cholesky(matrices), axis1=1, axis2=2)
            self.log_det += 2 * np.log(roots).sum()
            self.inverses.append(np.linalg.inv(matrices) if size > 1 else 1 / matrices)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        out = np.empty(columns.shape)
        for rows, inverse in zip(self.local.batches, self.inverses, strict=True):
            out[rows] = inverse @ columns[rows] if rows.shape[1] > 1 else inverse * columns[rows]
        return out

    def inverse_diagonal(self) -> np.ndarray:
        out = np.empty(self.local.count)
        for rows, inverse in zip(self.local.batches, self.inverses, strict=True):
            out[rows] = np.diagonal(inverse, axis1=1, axis2=2)
        return out

    def pull(self, slope: np.ndarray, gradients: FlatMoments) -> None:
        """Add a symmetric gradient by the entries at `Local.pairs` to those by the moments."""
        local = self.local
        a, b = self.local.pairs
        by_mean, by_covariance, by_variance = gradients
        matrix = sparse.csr_array((slope, (a, b)), (local.count, local.count))
        self.pull_diagonal(matrix.diagonal(), gradients)
        for entries, where, loading, half, at, places in self._terms:
            np.add.at(by_covariance, places, _read(loading.T @ (matrix @ loading), *at))
            if entries.source is not None:
                entries.pull(2 * _read(matrix @ half, *where), by_mean)
        curves = local.curves
        if curves is not None:
            share = slope * self._serial
            size = np.where(self._size > 0, self._size, np.inf)
            by_variance += np.bincount(curves.size[a], share / size[a], len(by_variance))
            by_variance -= np.bincount(curves.rate[a], share * self._gap, len(by_variance))


def _read(matrix: sparse.sparray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries at `(rows, columns)`."""
    matrix = matrix.tocsr()
    matrix.sum_duplicates()  # sorted rows can be bisected
    return matrix[rows, columns]
