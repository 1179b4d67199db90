"""How one part of the model (simulator, trend, discrepancy) describes itself to the likelihood.

A *cell* is one output at one site. Given the parameters, a part's values at the cells are

    offset + mean_map @ mean + sum(term.loading @ latent) + sqrt(white * white_scale[site]) * e

where each term's latent vector has a block-diagonal covariance and `e` is white noise. `Layout`
holds what is fixed, and `Moments` what depends on the parameters.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

#: Parameters by name, in natural units: all arrays, or with tensors among them.
type Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Term:
    """Zero-mean latent values in independent blocks, and their effect on the cells.

    Attributes
    ----------
    loading : sparse array, (cells, blocks * size)
    size : int
        The length of one block.
    shared : bool
        Whether one `(size, size)` covariance serves all blocks. Otherwise there is one for each.
    """

    loading: sparse.csr_array
    size: int
    shared: bool = False

    @property
    def n_blocks(self) -> int:
        return self.loading.shape[1] // self.size

    @property
    def n_entries(self) -> int:
        """The length of this term's flattened covariances."""
        return (1 if self.shared else self.n_blocks) * self.size**2


class Moments(NamedTuple):
    """Arrays or tensors, of any shape that flattens in C order to the length that is expected."""

    mean: Any = None
    #: One for each term. Each block must be symmetric, with both triangles filled.
    covariances: Sequence[Any] = ()
    #: `(sites,)`, or None for ones.
    white_scale: Any = None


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
    white : (cells,) or None
        The variance of errors that are independent between cells. For functional output only.
    """

    moments: Callable[[Values], Moments]
    offset: np.ndarray | float = 0.0
    mean_map: sparse.csr_array | None = None
    terms: Sequence[Term] = ()
    white: np.ndarray | None = None

    def mean(self, moments: Moments) -> Any:
        """The expected value at each cell, from numeric moments."""
        if self.mean_map is None:
            return self.offset
        return self.offset + self.mean_map @ np.ravel(moments.mean)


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
