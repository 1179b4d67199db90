"""The one likelihood: field data that are Gaussian, with noise plus structured terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.likelihood.density import EVERYTHING, TABLES, log_density
from pmcalib.likelihood.layout import Layout, Moments
from pmcalib.likelihood.noise import Noise, Reduction
from pmcalib.runtime.rows import split_by


class Evaluation(NamedTuple):
    """What `likelihood.density.log_density` returns."""

    value: np.ndarray
    by_mean: np.ndarray
    by_covariance: np.ndarray
    by_variance: np.ndarray
    solved: np.ndarray
    precision: np.ndarray
    core_precision: np.ndarray


class Likelihood:
    """The fixed structure of the density of the measurements, given the parts' layouts.

    The density takes three flat vectors, which `pieces` collects: the parts' means, their
    covariances, and the variances (of each noise group, then the white scale of each site).

    Parameters
    ----------
    noise : Noise
    site : (cells,) int
    layouts : sequence of Layout
        At most one may have white variance at any site.
    """

    def __init__(self, noise: Noise, site: np.ndarray, layouts: Sequence[Layout]) -> None:
        cells = len(site)
        self.noise, self.site, self.layouts = noise, site, layouts
        self.n_sites = int(site.max()) + 1
        self.offset: Any = sum((layout.offset for layout in layouts), np.zeros(cells))
        self.terms = [term for layout in layouts for term in layout.terms]
        self.mean_map = _side_by_side(cells, [layout.mean_map for layout in layouts])

        self.white, self.white_slot = np.zeros(cells), np.zeros(self.n_sites, dtype=int)
        whites = [layout.white for layout in layouts if layout.white is not None]
        for position, white in enumerate(whites):
            used = np.unique(site[white > 0])
            self.white += white
            self.white_slot[used] = noise.n_groups + position * self.n_sites + used

        self.reduction = reduction = Reduction(noise, site, self.white)
        loading = _side_by_side(cells, [term.loading for term in self.terms])
        core = self._find_cores((reduction.from_cells @ loading).tocsr())
        mean_map = (reduction.from_cells @ self.mean_map).tocsr()
        self._tables = {
            "constant": reduction.log_constant,
            "spare": reduction.spare,
            "mean_starts": mean_map.indptr,
            "mean_columns": mean_map.indices,
            "mean_values": mean_map.data,
            "noise_slot": reduction.group,
            "white_slot": self.white_slot[reduction.site],
            "white": reduction.white,
            "clusters": self.clusters,
            "bases": np.concatenate([np.empty(0), *(q.T.ravel() for q in self.bases.values())]),
            **self._find_groups(core),
        }

    @property
    def largest_group(self) -> int:
        """The order of the largest matrix that an evaluation factorises."""
        return int(np.diff(self.clusters[self._tables["groups"][:, 0], 1]).max())

    def pack(self, y: np.ndarray) -> np.ndarray:
        """The buffer that `log_density` needs for the measurements `y`."""
        data, scatter = self.reduction.statistics(y - self.offset[self.noise.cell])
        squares = np.bincount(self.noise.group, scatter**2)
        return TABLES.pack(data=data, scatter=squares, **self._tables)

    def pieces(
        self, moments: Sequence[Moments], noise_variances: Sequence[Any]
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """What to flatten and join for each of the three vectors, as arrays or tensors."""
        pairs = list(zip(self.layouts, moments, strict=True))
        scales = [m.white_scale for layout, m in pairs if layout.white is not None]
        return (
            [m.mean for layout, m in pairs if layout.mean_map is not None],
            [covariance for m in moments for covariance in m.covariances],
            [*noise_variances, *(np.ones(self.n_sites) if s is None else s for s in scales)],
        )

    def solve(self, vectors: Sequence[Any], buffer: np.ndarray) -> Evaluation:
        """The density and its by-products at a posterior draw, where it must be finite."""
        result = Evaluation(*log_density(*vectors, buffer, EVERYTHING))
        if not np.isfinite(result.value[0]):
            raise ValueError(
                "The field data have zero density at one of the draws in `idata`. "
                "Pass the posterior that was sampled from this model."
            )
        return result

    def diagonal(self, variances: np.ndarray) -> np.ndarray:
        """The independent variance of each statistic."""
        t = self._tables
        return variances[t["noise_slot"]] + t["white"] * variances[t["white_slot"]]

    def _find_cores(self, loading: sparse.csr_array) -> sparse.csr_array:
        """Factor each cluster's loading as ``Q R`` where that shrinks it. Return all the `R`."""
        self.bases: dict[int, np.ndarray] = {}
        counts = np.bincount(self.reduction.cluster)
        starts = np.concatenate([[0], np.cumsum(counts)])
        ranks = np.where(np.diff(loading.indptr[starts]) > 0, counts, 0)
        pieces, done = [], 0
        for c in np.flatnonzero(ranks != 1).tolist():
            if done < starts[c]:
                pieces.append(loading[done : starts[c]])
            done = starts[c + 1]
            if not ranks[c]:
                continue
            rows = loading[starts[c] : done]
            used = np.unique(rows.indices)
            if len(used) < counts[c]:
                dense = rows[:, used].toarray()
                # Householder's Q is orthonormal even when the columns are dependent.
                self.bases[c], upper = np.linalg.qr(dense)
                ranks[c] = len(used)
                a, b = np.nonzero(upper)
                rows = sparse.csr_array((upper[a, b], (a, used[b])), (len(used), rows.shape[1]))
            pieces.append(rows)
        sizes = [counts, ranks, np.where(ranks < counts, ranks * counts, 0), ranks**2]
        self.clusters = np.vstack([np.zeros(4, int), np.cumsum(np.column_stack(sizes), axis=0)])
        return sparse.vstack([*pieces, loading[done:]], format="csr")

    def _find_groups(self, core: sparse.csr_array) -> dict[str, Any]:
        """List each block's entries, and the runs of clusters that the blocks tie together."""
        entries = core.tocoo()
        sizes = np.array([t.size for t in self.terms for _ in range(t.n_blocks)], dtype=int)
        places, end = [], 0
        for term in self.terms:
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
        rows = self.clusters[:, 1]
        before = np.searchsorted(low, rows)
        reach = np.concatenate([[0], np.maximum.accumulate(high)])[before]
        cuts = (reach <= rows) & (np.diff(rows, prepend=-1) > 0)
        cuts[-1] = True
        return {
            "groups": np.column_stack([np.flatnonzero(cuts), before[cuts]]),
            "blocks": np.column_stack(blocks),
            "entry_rows": entries.row[order] - np.repeat(low, lengths),
            "entry_columns": entries.col[order] - firsts[block[order]],
            "entry_values": entries.data[order],
        }


def _side_by_side(rows: int, matrices: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
    present = [matrix for matrix in matrices if matrix is not None]
    return sparse.hstack(present, format="csr") if present else sparse.csr_array((rows, 0))
