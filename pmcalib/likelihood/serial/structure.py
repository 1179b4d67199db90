"""The one likelihood, applied to measurements that have first been whitened."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.layout import MOST_EXACT_SITES, Layout, Moments, Term, pick_rows
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.serial.whiten import TABLES, Whiten, pull_back, whiten
from pmcalib.likelihood.structure import Evaluation, Likelihood, splits_cells

_UNIT = np.ones(1)


def likelihood_of(noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> Likelihood:
    """The quickest form of the likelihood that these errors allow."""
    return kind_of(noise, site, layouts)(noise, site, layouts)


def kind_of(noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> type[Likelihood]:
    """The class of `likelihood_of`."""
    terms = [term for layout in layouts for term in layout.terms]
    serial = needs_whitening(noise, site, layouts)
    if not any(term.basis is not None and term.basis.ndim == 2 for term in terms):
        return SerialLikelihood if serial else Likelihood
    # If an exact process ties most cells together anyway, the core is as large as they are.
    tied = sum(t.n_latent for t in terms if t.basis is None and t.size > MOST_EXACT_SITES)
    return Likelihood if tied > 0.7 * len(site) and not serial else LowRankLikelihood


def needs_whitening(noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> bool:
    """Whether no statistics that are fixed in advance keep the cost of a curve linear."""
    white = any(layout.white is not None for layout in layouts)
    return noise.curve is not None or (white and splits_cells(noise) and len(site) > site.max() + 1)


class SerialLikelihood(Likelihood):
    """Whitens at each evaluation, which leaves unit noise and loadings that move.

    Its *rows* are the measurements in an order that keeps the errors' covariance banded. A
    *segment* is a run of rows that this covariance joins: a curve, or the replicates of one if they
    share white variance. The whitening mixes rows only within a segment.

    Attributes
    ----------
    order : (rows,) int
        The measurement in each row.
    segment, cluster : (rows,) int
        A cluster is a site, or the sites that correlated errors join.
    whitened : Likelihood
        Of the whitened rows. Its first vector is the first result of `whiten`.
    """

    def __init__(self, noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> None:
        self._describe(noise, site, layouts)
        count = len(noise.cell)
        before, gap = noise.steps()
        entries, values = _entries(noise, self.white)
        chained = np.flatnonzero(before >= 0)
        links = np.hstack([entries[:, :2].T, [chained, before[chained]]])
        segment = _components(links, count)
        cluster = _components(np.hstack([links, [range(count), count + site[noise.cell]]]), count)
        place = np.zeros(count) if noise.place is None else noise.place
        self.order = order = np.lexsort([place, segment, cluster])
        self.cluster = cluster[order]
        self.segment = np.cumsum(np.diff(segment[order], prepend=-1) != 0) - 1
        row = np.append(np.argsort(order), -1)

        previous = row[before[order]]
        following = np.full(count, -1)
        following[row[before[chained]]] = row[chained]
        entries[:, :2] = row[entries[:, :2]]
        low = np.arange(count)
        for rows in entries[:, 0], np.maximum(following[entries[:, 0]], entries[:, 0]):
            np.minimum.at(low, rows, entries[:, 1])
        slots = noise.n_groups + self.white.shape[1] + noise.group
        slots = np.full(count, -1) if noise.curve is None else np.where(noise.curve < 0, -1, slots)
        self._tables = {
            "previous": previous,
            "following": following,
            "gap": gap[order],
            "variance": noise.variance[order],
            "serial_slot": slots[order],
            "n_groups": noise.n_groups,
            "entries": entries,
            "entry_values": values,
            "low": low,
            "origin": np.cumsum(np.arange(count) - low + 1) - 1 - np.arange(count),
        }
        terms = self._lay_out_columns()
        identity = sparse.eye_array(count, format="csr")
        rows = np.arange(count)
        layout = Layout(lambda values: Moments(), mean_map=identity, terms=terms)
        unit = Errors(rows, noise.experiment[order], 0 * rows, np.ones(count))
        self.whitened = Likelihood(unit, self.cluster, [layout])
        self.cores, self._zeros = self.whitened.cores, self.whitened.pack(np.zeros(count))

    def _lay_out_columns(self) -> list[Term]:
        """A column for the misfit, and one for each latent value in each segment it reaches."""
        cell = self.noise.cell[self.order]
        bounds = np.cumsum([0, *np.bincount(self.segment)])
        count = len(cell)
        first = self.mean_map.shape[1]
        means = self.mean_map[cell].tocoo()
        moves = [np.array([means.row, means.col, means.data])]
        fixed = [np.zeros(count)]
        columns = [np.array([[0, count, 0]])]
        terms = []
        end = count
        for term in self.terms:
            reach = term.loading[cell].tocoo()
            row = reach.row
            latent = reach.col
            value = reach.data
            if term.inner is not None:
                paths = term.inner[reach.col].tocoo()
                row = row[paths.row]
                latent = paths.col
                value = value[paths.row] * paths.data
            keys, column = np.unique(
                self.segment[row] * term.n_latent + latent, return_inverse=True
            )
            segment, latent = np.divmod(keys, term.n_latent)
            lengths = np.diff(bounds)[segment]
            at = np.cumsum(lengths) - lengths - bounds[segment]
            size = int(lengths.sum())
            columns.append(np.column_stack([bounds[segment], bounds[segment + 1], end + at]))
            if term.inner is None:
                fixed.append(np.bincount(at[column] + row, value, size))
            else:
                fixed.append(np.zeros(size))
                moves.append(
                    np.array([end + at[column] + row, first + reach.col[paths.row], value])
                )
            loading = pick_rows(np.arange(size) - at.repeat(lengths), count).T.tocsr()
            inner = pick_rows(latent.repeat(lengths), term.n_latent)
            empty = Term(sparse.csr_array((count, term.n_latent)), term.size, term.shared)
            terms.append(Term(loading, term.size, term.shared, inner) if size else empty)
            first = first + term.n_moving
            end = end + size
        self._tables |= dict(zip(("targets", "sources", "scales"), np.hstack(moves), strict=True))
        self._tables |= {"fixed": np.concatenate(fixed), "columns": np.vstack(columns)}
        return terms

    def pack(self, y: np.ndarray) -> np.ndarray:
        buffer = TABLES.pack(**self._tables)
        self.repack(buffer, y - self.offset[self.noise.cell])
        return buffer

    def repack(self, buffer: np.ndarray, residual: np.ndarray) -> None:
        """Put other measurements, less their offsets, in a buffer."""
        TABLES.view(buffer, "fixed")[: len(residual)] = -residual[self.order]

    def log_density(self, vectors: Sequence[Value], buffer: Value) -> Value:
        out, log_det, *_ = Whiten().run(vectors[0], vectors[2], buffer)
        return self.whitened.log_density([out, vectors[1], _UNIT], self._zeros) - log_det[0]

    def solve(self, vectors: Sequence[np.ndarray], buffer: np.ndarray) -> Evaluation:
        """`solved` and `precision` are by measurement, and the cores are those of `whitened`."""
        mean, covariances, variances = vectors
        out, log_det, factor, raw = whiten(mean, variances, buffer)
        inner = self.whitened.solve([out, covariances, _UNIT], self._zeros)
        by_mean, by_variance, by_row, by_diagonal = pull_back(
            mean, variances, buffer, out, factor, raw, inner.by_mean, -_UNIT
        )
        solved = np.empty(len(by_row))
        solved[self.order] = by_row
        return inner._replace(
            value=inner.value - log_det,
            by_mean=by_mean,
            by_variance=by_variance,
            solved=solved,
            precision=solved**2 - 2 * by_diagonal,
        )

    def precision_times(self, vectors: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
        vectors = self.centred(vectors)
        buffer = TABLES.pack(**self._tables)
        solved = np.empty(columns.shape)
        for k, column in enumerate(columns.T):
            self.repack(buffer, column)
            solved[:, k] = self.solve(vectors, buffer).solved
        return solved

    def factorise(
        self, vectors: Sequence[np.ndarray], buffer: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The vectors of `whitened`, the banded factor, and the logarithms of its diagonal."""
        out, _, factor, _ = whiten(vectors[0], vectors[2], buffer)
        diagonal = factor[self._tables["origin"] + np.arange(len(self.order))]
        return [out, vectors[1], _UNIT], factor, np.log(diagonal)

    def factors(
        self, variances: np.ndarray, factor: np.ndarray
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`L` and `W`, both lower triangular, such that ``L^-1 W`` whitens the rows."""
        t = self._tables
        own = np.arange(len(self.order))
        widths = own - t["low"] + 1
        shape = (len(own),) * 2
        columns = np.arange(len(factor)) - t["origin"].repeat(widths)
        lower = sparse.csr_array((factor, columns, np.append(0, np.cumsum(widths))), shape)
        later = own[t["previous"] >= 0]
        earlier = t["previous"][later]
        slot = t["serial_slot"]
        sizes = [t["variance"][at] * variances[slot[at]] for at in (later, earlier)]
        decay = np.exp(-t["gap"][later] * variances[slot[later] + self.noise.n_groups])
        steps = sparse.csr_array((decay * np.sqrt(sizes[0] / sizes[1]), (later, earlier)), shape)
        return lower, sparse.eye_array(len(own), format="csr") - steps


def _entries(noise: Errors, white: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """All but the serial part of the covariance: `(row, column, slot)` and a value for each."""
    own = np.arange(len(noise.cell))
    found = [np.array([own, own, noise.group, noise.variance])]
    for rows, matrix in noise.blocks:
        a, b = np.nonzero(matrix - np.diag(np.diag(matrix)))
        found.append(np.array([rows[a], rows[b], noise.group[rows[a]], matrix[a, b]]))
    scales = white.tocoo()
    pick = pick_rows(noise.cell, white.shape[0])
    reached = (pick @ pick_rows(scales.row, white.shape[0]).T).tocoo()
    pairs = pick.T.tocsr()[noise.cell[reached.row]].tocoo()
    scale = reached.col[pairs.row]
    slots = noise.n_groups + scales.col[scale]
    found.append(np.array([reached.row[pairs.row], pairs.col, slots, scales.data[scale]]))
    table = np.hstack(found)
    return np.ascontiguousarray(table[:3].T, dtype=int), table[3]


def _components(links: np.ndarray, count: int) -> np.ndarray:
    """The connected component of each of the first `count` nodes."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (links.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1][:count].astype(int)
