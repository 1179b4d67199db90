"""How one part of the model (simulator, trend, discrepancy) describes itself to the likelihood.

A *cell* is one output at one site. Given the parameters, a part's values at the cells are

    offset + mean_map @ mean + sum(term.loading @ latent) + sqrt(white @ white_scale) * e

where each term's latent vector has a block-diagonal covariance and `e` is white noise. `Layout`
holds what is fixed, and `Moments` what depends on the parameters. A loading is usually fixed, which
is the fast case, but that of a *moving* term depends on the parameters too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.approximation import Approximation

#: Beyond this many measured sites, parts that can do so go through a `Term.basis`. Chosen by hand:
#: an exact GP there costs a few milliseconds a gradient (benchmarks/sites.py), and grows as a cube.
MOST_EXACT_SITES = 500

#: Parameters by name, in natural units: all arrays, or with tensors among them.
type Values = Mapping[str, Value]


@dataclass(frozen=True, eq=False)
class Term:
    """Zero-mean latent values in independent blocks, and their effect on the cells.

    Attributes
    ----------
    loading : sparse array, (cells, blocks * size)
        A moving term's whole loading is ``loading @ diag(v) @ inner``, for its `Moments.loadings`.
    size : int
        The length of one block.
    shared : bool
        Whether one `(size, size)` covariance serves all blocks. Otherwise there is one for each.
    inner : sparse array, (length of v, blocks * size), or None for a fixed loading
    basis : (width, size), or None
        Interpolates each block to `width` values, on which `inner` or `loading` then act. A term
        that ties many sites together needs one, if the likelihood's cost is to stay linear.
        For `Predictor` alone it may be `(blocks or 1, width, size)`. The measured cells then load
        only on the first values of each block, which that basis must leave as they are.
    """

    loading: sparse.csr_array
    size: int
    shared: bool = False
    inner: sparse.csr_array | None = None
    basis: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.size if self.basis is None else self.basis.shape[-2]

    @property
    def n_latent(self) -> int:
        return self.n_blocks * self.size

    @property
    def n_moving(self) -> int:
        return 0 if self.inner is None else self.inner.shape[0]

    @property
    def n_blocks(self) -> int:
        return (self.loading if self.inner is None else self.inner).shape[1] // self.width

    @property
    def n_entries(self) -> int:
        """The length of this term's flattened covariances."""
        return (1 if self.shared else self.n_blocks) * self.size**2

    @property
    def stride(self) -> int:
        """How far apart those of two successive blocks lie."""
        return 0 if self.shared else self.size**2

    def interpolate(self, latent: np.ndarray) -> np.ndarray:
        """Take each row of `latent` through any basis."""
        if self.basis is None:
            return latent
        bases = self.basis.reshape(-1, self.width, self.size)
        blocks = latent.reshape(-1, len(bases), self.size).swapaxes(0, 1)
        return (blocks @ bases.mT).swapaxes(0, 1).reshape(len(latent), -1)

    def spread(self, latent: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """The effect `(cells, draws)` of `latent`. It and `loadings` have a row for each draw."""
        latent = self.interpolate(latent)
        if self.inner is None:
            return self.loading @ latent.T
        return self.loading @ (loadings.T * (self.inner @ latent.T))

    def gather(self, cells: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """The transpose of `spread`: from `(cells, draws)` to `(draws, latent values)`."""
        pulled = self.loading.T @ cells
        pulled = (pulled if self.inner is None else self.inner.T @ (loadings.T * pulled)).T
        if self.basis is None:
            return pulled
        return (pulled.reshape(-1, self.width) @ self.basis).reshape(len(pulled), -1)

    def without_basis(self) -> "Term":
        """The same term, with any basis multiplied into a loading."""
        if self.basis is None:
            return self
        blocks = sparse.block_diag([sparse.csr_array(self.basis)] * self.n_blocks, format="csr")
        if self.inner is None:
            return replace(self, loading=self.loading @ blocks, basis=None)
        return replace(self, inner=self.inner @ blocks, basis=None)


class Moments(NamedTuple):
    """Arrays or tensors, of any shape that flattens in C order to the length that is expected."""

    mean: Value | None = None
    #: One for each term. Each block must be symmetric, with both triangles filled.
    covariances: Sequence[Value] = ()
    #: One for each column of `Layout.white`, or None for ones.
    white_scale: Value | None = None
    #: One for each moving term.
    loadings: Sequence[Value] = ()


class FlatMoments(NamedTuple):
    """All that the density needs of the parameters: every part's `Moments`, and the noise.

    Each is a flat array or tensor, in the order of the layouts.

    Attributes
    ----------
    means
        Each `Moments.mean`, and then each of `Moments.loadings`.
    covariances
        Each of `Moments.covariances`.
    variances
        The noise variance of each group of `Errors`, and each `Moments.white_scale`. With errors
        along curves, each group's variance of those follows, and then each group's rate of decay.
    """

    means: Value
    covariances: Value
    variances: Value


#: A `FlatMoments`, or any sequence of its three vectors.
type Flat = Sequence[Value]


class Extension(NamedTuple):
    """For prediction: how a part whose terms load on the measured cells reaches the others."""

    #: From each draw's values, and the latent ones of the first `n_terms`, to `(draws, grid)`.
    draw: Callable[[Sequence[Values], np.ndarray, np.random.Generator], np.ndarray]
    #: `(cells, grid)`.
    to_cells: sparse.csr_array
    n_terms: int = 1


@dataclass(frozen=True, eq=False)
class Layout:
    """One part of the model at a set of cells.

    Attributes
    ----------
    moments : callable
        From parameter values to `Moments`. It serves the PyMC graph with tensors and prediction
        with arrays, so build it from arithmetic, `CompiledOp.run` and `compiled.join.join`.
    offset : (cells,) or float
    mean_map : sparse array, (cells, length of the mean), or None
    terms : sequence of Term
    white : sparse array, (cells, scales), or None
        From `white_noise`: the variance of errors that are independent between cells.
    extension : Extension or None
    limits : (cells, 2) or None
        The least and greatest values that the part can take, to which predictions are held.
    approximations : tuple of Approximation
        The shortcuts that it takes. A layout that wraps another passes them on.
    """

    moments: Callable[[Values], Moments]
    offset: np.ndarray | float = 0.0
    mean_map: sparse.csr_array | None = None
    terms: Sequence[Term] = ()
    white: sparse.csr_array | None = None
    extension: Extension | None = None
    limits: np.ndarray | None = None
    approximations: tuple[Approximation, ...] = ()

    def mean(self, moments: Moments) -> np.ndarray | float:
        """The expected value at each cell, from numeric moments."""
        if self.mean_map is None or moments.mean is None:
            return self.offset
        return self.offset + self.mean_map @ np.ravel(moments.mean)

    def at(self, pick: sparse.csr_array) -> "Layout":
        """The layout at other cells, each of which `pick` takes from at most one of these."""
        extension = self.extension
        if extension is not None:
            extension = extension._replace(to_cells=pick @ extension.to_cells)
        return Layout(
            self.moments,
            pick @ np.broadcast_to(self.offset, pick.shape[1]),
            None if self.mean_map is None else pick @ self.mean_map,
            [replace(term, loading=pick @ term.loading) for term in self.terms],
            None if self.white is None else pick @ self.white,
            extension,
            None if self.limits is None else pick @ self.limits,
            self.approximations,
        )

    def seen_through(self, view: Callable[[Values], Values]) -> "Layout":
        """The layout that reads `view(values)`."""
        extension = self.extension
        if extension is not None:
            draw = extension.draw
            extension = extension._replace(
                draw=lambda each, *rest: draw([view(values) for values in each], *rest)
            )
        return replace(self, moments=lambda values: self.moments(view(values)), extension=extension)

    def listing(self, *approximations: Approximation) -> "Layout":
        """The same layout, which lists these approximations too."""
        return replace(self, approximations=(*self.approximations, *approximations))

    def without_white(self) -> "Layout":
        """The same part, with a latent value for each cell in place of its white variance."""
        if self.white is None:
            return self
        entries = self.white.tocoo()
        loading = pick_rows(entries.row, entries.shape[0]).T.tocsr()

        def moments(values: Values) -> Moments:
            plain = self.moments(values)
            scale = 1.0 if plain.white_scale is None else plain.white_scale.ravel()[entries.col]
            covariances = [*plain.covariances, scale * entries.data]
            return plain._replace(covariances=covariances, white_scale=None)

        return replace(self, moments=moments, terms=[*self.terms, Term(loading, 1)], white=None)


def total_offset(layouts: Sequence[Layout], cells: int) -> np.ndarray:
    """The sum of the parts' offsets."""
    return np.sum([np.broadcast_to(layout.offset, cells) for layout in layouts], axis=0)


def side_by_side(rows: int, matrices: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
    """Those of `matrices` that are present, as one with this many rows."""
    present = [matrix for matrix in matrices if matrix is not None]
    return sparse.hstack(present, format="csr") if present else sparse.csr_array((rows, 0))


def pick_rows(rows: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix `(len(rows), count)` that takes these rows of another."""
    return sparse.csr_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), count)
    )


def white_noise(variance: np.ndarray, slot: np.ndarray | None = None) -> sparse.csr_array | None:
    """`Layout.white` for cells of this `variance`, each scaled by its `slot` of `white_scale`."""
    if not variance.any():
        return None
    slot = np.zeros(len(variance), dtype=int) if slot is None else slot
    return sparse.diags_array(variance, format="csr") @ pick_rows(slot, int(slot.max()) + 1)


def moving_term(
    site: np.ndarray, n_sites: int, n_vectors: int, size: int, *, shared: bool = False
) -> Term:
    """A term like that of `basis_loading`, whose basis `(cells, vectors)` moves."""
    cell, vector = np.divmod(np.arange(len(site) * n_vectors), n_vectors)
    inner = pick_rows(vector * n_sites + site[cell], n_vectors * n_sites)
    return Term(pick_rows(cell, len(site)).T.tocsr(), size, shared, inner)


def basis_loading(basis: np.ndarray, site: np.ndarray, n_sites: int) -> sparse.csr_array:
    """Map weights `(vectors, sites)`, flattened, to cells, given the basis `(cells, vectors)`."""
    cells, vectors = basis.shape
    columns = np.arange(vectors) * n_sites + site[:, None]
    loading = sparse.csr_array(
        (basis.flatten(), columns.ravel(), np.arange(cells + 1) * vectors),
        shape=(cells, vectors * n_sites),
    )
    loading.eliminate_zeros()
    return loading
