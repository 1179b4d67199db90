"""The one likelihood, applied to measurements that have first been whitened.

With the errors' covariance `C` and its whitening `T` from `serial.whiten`, so that ``T C T' = I``,

    log Normal(r; 0, C + A K A') = log Normal(T r; 0, I + (T A) K (T A)') + log det T

The right side is a plain `Likelihood`, with unit noise and a loading ``T A`` that moves.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.entries import list_entries
from pmcalib.likelihood.graph import components
from pmcalib.likelihood.layout import (
    MOST_EXACT_SITES,
    Flat,
    FlatMoments,
    Layout,
    Moments,
    Term,
    pick_rows,
)
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.serial.whiten import TABLES, Whiten, pull_back, whiten
from pmcalib.likelihood.structure import Evaluation, Likelihood, splits_cells

_UNIT = np.ones(1)
# If an exact process ties this share of the cells together, the low-rank core is nearly as large as
# they are, and the compiled solver is the better one. Chosen by hand.
_MOSTLY_TIED = 0.7


def likelihood_of(noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> Likelihood:
    """The quickest form of the likelihood that these errors allow."""
    return kind_of(noise, site, layouts)(noise, site, layouts)


def kind_of(noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> type[Likelihood]:
    """The class of `likelihood_of`."""
    terms = [term for layout in layouts for term in layout.terms]
    serial = needs_whitening(noise, site, layouts)
    if not any(term.basis is not None and term.basis.ndim == 2 for term in terms):
        return SerialLikelihood if serial else Likelihood
    tied = sum(t.n_latent for t in terms if t.basis is None and t.size > MOST_EXACT_SITES)
    return Likelihood if tied > _MOSTLY_TIED * len(site) and not serial else LowRankLikelihood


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
        Of the whitened rows. Its `FlatMoments.means` are the first result of `whiten`.
    """

    def __init__(self, noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> None:
        self._describe(noise, site, layouts)
        count = len(noise.cell)
        before, gap = noise.steps()
        entries, values = _sparse_errors(noise, self.white)
        chained = np.flatnonzero(before >= 0)
        links = np.hstack([entries[:, :2].T, [chained, before[chained]]])
        segment = components(count, links)
        cluster = components(count, np.hstack([links, [range(count), count + site[noise.cell]]]))
        place = np.zeros(count) if noise.place is None else noise.place
        order = np.lexsort([place, segment, cluster])
        self.order = order
        self.cluster = cluster[order]
        self.segment = np.cumsum(np.diff(segment[order], prepend=-1) != 0) - 1
        row = np.append(np.argsort(order), -1)

        previous = row[before[order]]
        following = np.full(count, -1)
        following[row[before[chained]]] = row[chained]
        entries[:, :2] = row[entries[:, :2]]
        # The first column in each row of the band of W C W'.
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
        self.cores = self.whitened.cores

    def _lay_out_columns(self) -> list[Term]:
        """Add the columns to the tables, and return the terms that read them once whitened.

        There is a column for the misfit, and one for each latent value in each segment it reaches.
        """
        cell = self.noise.cell[self.order]
        bounds = np.cumsum([0, *np.bincount(self.segment)])
        count = len(cell)
        means = self.mean_map[cell].tocoo()
        moves = [np.array([means.row, means.col, means.data])]
        fixed = [np.zeros(count)]
        columns = [np.array([[0, count, 0]])]
        terms = []
        end = count
        for entries in list_entries(self.terms, pick_rows(cell, len(self.site)), self.n_means):
            term = entries.term
            keys = self.segment[entries.row] * term.n_latent + entries.latent
            keys, column = np.unique(keys, return_inverse=True)
            segment, latent = np.divmod(keys, term.n_latent)
            lengths = np.diff(bounds)[segment]
            size = int(lengths.sum())
            # Among this term's values, row i of a column lies at the column's origin plus i.
            origin = np.cumsum(lengths) - lengths - bounds[segment]
            place = origin[column] + entries.row
            columns.append(np.column_stack([bounds[segment], bounds[segment + 1], end + origin]))
            if entries.source is None:
                fixed.append(np.bincount(place, entries.value, size))
            else:
                fixed.append(np.zeros(size))
                moves.append(np.array([end + place, entries.source, entries.value]))
            loading = pick_rows(np.arange(size) - origin.repeat(lengths), count).T.tocsr()
            inner = pick_rows(latent.repeat(lengths), term.n_latent)
            empty = Term(sparse.csr_array((count, term.n_latent)), term.size, term.shared)
            terms.append(Term(loading, term.size, term.shared, inner) if size else empty)
            end += size
        self._tables |= dict(zip(("targets", "sources", "scales"), np.hstack(moves), strict=True))
        self._tables |= {"fixed": np.concatenate(fixed), "columns": np.vstack(columns)}
        return terms

    def _new_buffer(self) -> np.ndarray:
        return TABLES.pack(**self._tables)

    def repack(self, buffer: np.ndarray, residual: np.ndarray) -> None:
        TABLES.view(buffer, "fixed")[: len(residual)] = -residual[self.order]

    def log_density(self, flat: Flat, buffer: Value) -> Value:
        means, covariances, variances = flat
        out, log_det, *_ = Whiten().run(means, variances, buffer)
        whitened = FlatMoments(out, covariances, _UNIT)
        return self.whitened.log_density(whitened, self.whitened.no_misfit) - log_det[0]

    def solve(self, flat: Flat, buffer: np.ndarray) -> Evaluation:
        """`solved` and `precision` are by measurement, and the cores are those of `whitened`."""
        means, covariances, variances = flat
        out, log_det, factor, raw = whiten(means, variances, buffer)
        inner = self.whitened.solve(FlatMoments(out, covariances, _UNIT), self.whitened.no_misfit)
        by_mean, by_variance, by_row, by_diagonal = pull_back(
            means, variances, buffer, out, factor, raw, inner.by_mean, -_UNIT
        )
        solved = np.empty(len(by_row))
        solved[self.order] = by_row
        return inner._replace(
            value=inner.value - log_det,
            by_mean=by_mean,
            by_variance=by_variance,
            solved=solved,
            # The gradient by a measurement's variance is (solved^2 - precision) / 2.
            precision=solved**2 - 2 * by_diagonal,
        )

    def precision_times(self, flat: Flat, columns: np.ndarray) -> np.ndarray:
        centred = self.centred(flat)
        buffer = self._new_buffer()
        solved = np.empty(columns.shape)
        for k, column in enumerate(columns.T):
            self.repack(buffer, column)
            solved[:, k] = self.solve(centred, buffer).solved
        return solved

    def factorise(
        self, flat: Flat, buffer: np.ndarray
    ) -> tuple[FlatMoments, np.ndarray, np.ndarray]:
        """The moments of `whitened`, the banded factor `L`, and the logarithms of its diagonal."""
        means, covariances, variances = flat
        out, _, factor, _ = whiten(means, variances, buffer)
        diagonal = factor[self._tables["origin"] + np.arange(len(self.order))]
        return FlatMoments(out, covariances, _UNIT), factor, np.log(diagonal)

    def factors(
        self, variances: np.ndarray, factor: np.ndarray
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`L` and `W`, both lower triangular, such that ``L^-1 W`` whitens the rows."""
        t = self._tables
        count = len(self.order)
        widths = np.arange(count) - t["low"] + 1
        shape = (count, count)
        columns = np.arange(len(factor)) - t["origin"].repeat(widths)
        lower = sparse.csr_array((factor, columns, np.append(0, np.cumsum(widths))), shape)
        later = np.flatnonzero(t["previous"] >= 0)
        earlier = t["previous"][later]
        slot = t["serial_slot"]
        serial = t["variance"] * variances[slot]
        decay = np.exp(-t["gap"][later] * variances[slot[later] + self.noise.n_groups])
        steps = decay * np.sqrt(serial[later] / serial[earlier])
        identity = sparse.eye_array(count, format="csr")
        return lower, identity - sparse.csr_array((steps, (later, earlier)), shape)


def _sparse_errors(noise: Errors, white: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The `N` of `serial.whiten`: each entry's `(row, column, slot)`, and each one's value."""
    every = np.arange(len(noise.cell))
    pieces = [np.array([every, every, noise.group, noise.variance])]
    for rows, matrix in noise.blocks:
        a, b = np.nonzero(matrix - np.diag(np.diag(matrix)))
        pieces.append(np.array([rows[a], rows[b], noise.group[rows[a]], matrix[a, b]]))
    # A cell's white variance is shared by each pair of its replicates.
    pick = pick_rows(noise.cell, white.shape[0])
    a, b = (pick @ pick.T).tocoo().coords if white.nnz else (every[:0], every[:0])
    shared = white[noise.cell[a]].tocoo()
    slots = noise.n_groups + shared.col
    pieces.append(np.array([a[shared.row], b[shared.row], slots, shared.data]))
    table = np.hstack(pieces)
    return np.ascontiguousarray(table[:3].T, dtype=int), table[3]
