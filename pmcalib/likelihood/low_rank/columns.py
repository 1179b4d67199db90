"""The fixed columns of a group: how they are found, and how they are read."""

from collections.abc import Sequence

import numpy as np
from numba.core import types
from scipy import linalg

from pmcalib.backend.compiled.blas import add_scaled, dot
from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.compiled.function import VECTOR, compiled

_SINGLES = types.Array(types.float32, 2, "C", readonly=True)
# A block is kept as it is while the scaled Gram matrix has eigenvalues within this ratio. Chosen by
# hand: a solve then loses at most five of its sixteen digits.
_WELL_CONDITIONED = 1e-5
# What unit columns add to the span below this singular value is rounding. Chosen by hand.
_NEGLIGIBLE = 1e-12


def solve(factor: Factor, columns: np.ndarray) -> np.ndarray:
    """The inverse of the factor's matrix, times `columns`."""
    return factor.whiten(factor.whiten(columns), transposed=True)


def span(blocks: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, list[int | np.ndarray]]:
    """Well-conditioned columns `F` that span the blocks, each of which is `(count, size)`.

    Returns
    -------
    F : (count, columns)
    where : list
        For each block, its first column in `F` if it is there unchanged. Otherwise the matrix `T`
        such that the block is ``F[:, :len(T)] @ T``.
    """
    kept = np.empty((count, 0))
    where: dict[int, int | np.ndarray] = {}
    for k in sorted(range(len(blocks)), key=lambda k: -blocks[k].shape[1]):
        block = blocks[k]
        norms = np.linalg.norm(block, axis=0)
        both = np.hstack([kept, block]) if kept.size else block
        if norms.all() and both.shape[1] <= count:
            gram = both.T @ both
            scale = np.diag(gram) ** -0.5
            values = linalg.eigvalsh(gram * scale * scale[:, None])
            if values[0] > _WELL_CONDITIONED * values[-1]:
                where[k] = kept.shape[1]
                kept = both
                continue
        norms[norms == 0] = 1
        left = block / norms
        along = np.zeros((kept.shape[1], block.shape[1]))
        if kept.size:
            factor = Factor(kept.T @ kept)
            for _ in range(2):  # the second projection removes the rounding of the first
                step = solve(factor, kept.T @ left)
                left = left - kept @ step
                along = along + step
        new, values, right = linalg.svd(left, full_matrices=False)
        large = values > _NEGLIGIBLE
        kept = np.hstack([kept, new[:, large]])
        where[k] = np.vstack([along, values[large, None] * right[large]]) * norms
    return kept, [where[k] for k in range(len(blocks))]


@compiled(_SINGLES, VECTOR)
def _gather(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.zeros(matrix.shape[1])
    for i in range(len(matrix)):
        add_scaled(out, weights[i], matrix[i], len(out))
    return out


@compiled(_SINGLES, VECTOR)
def _spread(matrix: np.ndarray, latent: np.ndarray) -> np.ndarray:
    out = np.empty(len(matrix))
    for i in range(len(matrix)):
        out[i] = dot(matrix[i], latent, len(latent))
    return out


class FixedColumns:
    """A tall matrix. One in single precision is quicker to read, and is still summed in double.

    Attributes
    ----------
    matrix : (statistics, columns)
    grams : list of (columns, columns)
        Its product with itself over each of the `classes` of rows.
    unit : (inverse, log determinant), or None
        Of the only one of those, if it is to be `inverted`.
    """

    def __init__(
        self, matrix: np.ndarray, classes: Sequence[np.ndarray | slice], *, inverted: bool
    ) -> None:
        self.matrix = np.ascontiguousarray(matrix)
        self.unit = None
        parts = (matrix[at].astype(float, copy=False) for at in classes)
        self.grams = [part.T @ part for part in parts]
        if inverted:
            factor = Factor(self.grams[0].copy())
            self.unit = factor.inverse(), factor.log_det

    def gather(self, columns: np.ndarray) -> np.ndarray:
        """Its transpose times `(statistics, k)`. In single precision, `k` is 1."""
        if self.matrix.dtype == float:
            return (columns.T @ self.matrix).T
        return _gather(self.matrix, columns.ravel())[:, None]

    def spread(self, latent: np.ndarray) -> np.ndarray:
        """It times `(columns, k)`, likewise."""
        if self.matrix.dtype == float:
            return self.matrix @ latent
        return _spread(self.matrix, latent.ravel())[:, None]
