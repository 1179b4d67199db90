"""Draw one part of the model from its prior, and move the draws towards the measurements.

In the correction of `likelihood.predictor`, a term's latent values move by ``K A' pull``, and the
white noise at a measured cell by its variance times that cell's `pull`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.normals import standard_normal
from pmcalib.backend.runtime.types import Value
from pmcalib.backend.tapes.rowwise import Rows, Rowwise
from pmcalib.likelihood.draws import blockwise, colour, multiply
from pmcalib.likelihood.layout import Layout, Term, Values
from pmcalib.likelihood.product import Product


class _Measured(NamedTuple):
    """A term at the measured cells. It has the first `term.size` of each block's latent values.

    Attributes
    ----------
    used : int array or slice
        Which of the whole term's moving loadings reach those cells.
    """

    term: Term
    used: np.ndarray | slice

    @classmethod
    def of(cls, term: Term) -> "_Measured":
        used: np.ndarray | slice = slice(None)
        if term.inner is not None and term.loading.nnz:
            used = np.unique(term.loading.indices)
            term = replace(term, loading=term.loading[:, used], inner=term.inner[used])
        if term.basis is not None and term.basis.ndim == 2:
            return cls(term, used)
        name = "loading" if term.inner is None else "inner"
        matrix = getattr(term, name)
        size = 1 + int(np.max(matrix.indices % term.width, initial=0))
        kept = np.flatnonzero(np.arange(matrix.shape[1]) % term.width < size)
        return cls(replace(term, size=size, basis=None, **{name: matrix[:, kept]}), used)


class DrawnPart:
    """What all the draws of a part share.

    Parameters
    ----------
    layout : Layout
    first : sparse array, (measured cells, cells)
    rows : Rows or None
        See `Predictor`.

    Attributes
    ----------
    measured : Layout
        The part's errors at the measured cells.
    """

    def __init__(self, layout: Layout, first: sparse.csr_array, rows: Rows | None) -> None:
        self.layout = layout
        self.n_measured, self.n_cells = first.shape
        self.moments = Rowwise(partial(_flat_moments, layout), rows)
        measured = replace(layout, offset=0.0, mean_map=None, extension=None).at(first)
        self.terms = [_Measured.of(term) for term in measured.terms]
        self.measured = replace(measured, terms=[term for term, _ in self.terms])
        self.n_scales = 0
        if measured.white is not None:
            self.n_scales = 1 + int(np.max(measured.white.indices, initial=0))
            self.measured = replace(self.measured, white=measured.white[:, : self.n_scales])

        def product(matrix: sparse.csr_array | None) -> Product | None:
            return None if matrix is None else Product(matrix)

        self.mean_map = product(layout.mean_map)
        self.white = product(layout.white)
        self.to_cells = None if layout.extension is None else Product(layout.extension.to_cells)
        self.loadings = [(Product(term.loading), product(term.inner)) for term in layout.terms]
        self.limits = None if layout.limits is None else layout.limits.T.copy()

    @property
    def size(self) -> int:
        """About how many numbers one draw holds while it is being made."""
        layout = self.layout
        grid = layout.extension.to_cells.shape[1] if layout.extension else 0
        return grid + 3 * self.n_cells + sum(t.n_entries + t.n_moving for t in layout.terms)


class PartDraws:
    """A part, drawn from its prior at each of `values`. Its arrays have a row for each draw."""

    def __init__(self, part: DrawnPart, values: Sequence[Values], rng: np.random.Generator) -> None:
        mean, self._scale, *rest = part.moments(values)
        terms = part.layout.terms
        self._part = part
        count = len(mean)
        self._covariances = rest[: len(terms)]
        self._loadings = rest[len(terms) :]
        self._cells = part.mean_map(mean) if part.mean_map else np.zeros((count, part.n_cells))
        self._latents = [
            blockwise(colour, term, blocks, standard_normal(rng, (count, term.n_latent)))
            for term, blocks in zip(terms, self._covariances, strict=True)
        ]
        if part.white is not None:
            sd = part.white(self._scale)
            normal = standard_normal(rng, self._cells.shape)
            self._white = sd[:, : part.n_measured].copy()
            normal *= np.sqrt(sd, out=sd)
            self._cells += normal

    def measured(self) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray], np.ndarray]:
        """The measured cells less the offset; and the loadings, covariances and white scales of
        `DrawnPart.measured`."""
        part = self._part
        count = len(self._cells)
        loadings = []
        covariances = []
        total = self._cells[:, : part.n_measured].copy()
        for k, (whole, (term, used)) in enumerate(zip(part.layout.terms, part.terms, strict=True)):
            loadings.append(self._loadings[k][:, used])
            blocks = self._covariances[k].reshape(-1, whole.size, whole.size)
            covariances.append(blocks[:, : term.size, : term.size].reshape(count, -1))
            latent = self._latents[k].reshape(-1, whole.size)[:, : term.size]
            total += term.spread(latent.reshape(count, -1), loadings[k]).T
        return total, loadings, covariances, self._scale[:, : part.n_scales]

    def correct(self, pull: np.ndarray) -> None:
        """Move the draws by their covariance with the measured cells, times `pull`."""
        part = self._part
        for k, (whole, (term, used)) in enumerate(zip(part.layout.terms, part.terms, strict=True)):
            vectors = np.zeros(self._latents[k].shape)
            pulled = term.gather(pull, self._loadings[k][:, used])
            vectors.reshape(-1, whole.size)[:, : term.size] = pulled.reshape(-1, term.size)
            self._latents[k] += blockwise(multiply, whole, self._covariances[k], vectors)
        if part.white is not None:
            self._cells[:, : len(pull)] += self._white * pull.T

    def finish(self, values: Sequence[Values], rng: np.random.Generator) -> np.ndarray:
        """All the cells. This uses up the draws."""
        part = self._part
        layout = self._part.layout
        cells = self._cells
        for k, (loading, inner) in enumerate(part.loadings):
            latent = layout.terms[k].interpolate(self._latents[k])
            if inner is None:
                loading.add(cells, latent)
            elif loading.is_identity:
                inner.add(cells, latent, self._loadings[k])
            else:
                loading.add(cells, inner(latent, self._loadings[k]))
        if layout.extension and part.to_cells:
            known = np.hstack(self._latents[: layout.extension.n_terms])
            part.to_cells.add(cells, layout.extension.draw(values, known, rng))
        if np.any(layout.offset):
            cells += layout.offset
        if part.limits is not None:
            np.minimum(np.maximum(cells, part.limits[0], out=cells), part.limits[1], out=cells)
        return cells


def _flat_moments(layout: Layout, values: Values) -> list[Value]:
    """The mean, the white scales, and then each term's covariances and each term's loadings."""
    moments = layout.moments(values)
    nothing = np.empty(0)
    mean = nothing if layout.mean_map is None else moments.mean
    scale = moments.white_scale
    if layout.white is None or scale is None:
        scale = np.ones(0 if layout.white is None else layout.white.shape[1])
    moving = iter(moments.loadings)
    loadings = [next(moving) if term.n_moving else nothing for term in layout.terms]
    return [mean, scale, *moments.covariances, *loadings]
