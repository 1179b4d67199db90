"""The mean and variance of a part at each cell, as arrays or as tensors with gradients."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.function import INTEGERS, VECTOR, compiled
from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import CompiledOp, is_symbolic
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.likelihood.entries import list_entries
from pmcalib.likelihood.layout import Layout, Term, Values, pick_rows


def marginals(layout: Layout, cells: int, values: Values) -> tuple[Value, Value]:
    """The mean and the variance, each `(cells,)`."""
    moments = layout.moments(values)
    mean = layout.offset + np.zeros(cells)
    variance = np.zeros(cells)
    if layout.mean_map is not None and moments.mean is not None:
        mean = times(layout.mean_map, moments.mean) + mean
    loadings = iter(moments.loadings)
    for term, covariance in zip(layout.terms, moments.covariances, strict=True):
        loading = next(loadings) if term.n_moving else None
        if term.loading.nnz:
            variance = _variance(term.without_basis(), covariance, loading) + variance
    if layout.white is not None:
        scale = moments.white_scale
        scale = np.ones(layout.white.shape[1]) if scale is None else scale
        variance = times(layout.white, scale) + variance
    return mean, variance


def _variance(term: Term, covariance: Value, loading: Value | None) -> Value:
    """``(L K L')[i, i] = sum L[i, a] K[a, b] L[i, b]``, over the `a` and `b` that share a block."""
    cells = term.loading.shape[0]
    [entries] = list_entries([term], sparse.eye_array(cells, format="csr"), 0)
    groups, group = np.unique(entries.row * term.n_blocks + entries.block, return_inverse=True)
    member = pick_rows(group, len(groups))
    a, b = (member @ member.T).tocoo().coords
    row = entries.row[a]
    start = entries.covariance_start(entries.block[a])
    place = start + entries.column[a] * term.size + entries.column[b]
    weights = entries.value[a] * entries.value[b]
    if entries.source is None or loading is None:
        return times(sparse.csr_array((weights, (row, place)), (cells, term.n_entries)), covariance)
    left = times(pick_rows(entries.source[a], term.n_moving), loading)
    right = times(pick_rows(entries.source[b], term.n_moving), loading)
    products = left * right * times(pick_rows(place, term.n_entries), covariance)
    return times(pick_rows(row, cells).T * weights, products)


def times(matrix: sparse.sparray, value: Value) -> Value:
    """`matrix` times the flattened `value`, which is an array or a tensor."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[0])
    if not is_symbolic(value):
        return matrix @ np.ravel(value)
    entries = matrix.tocoo()
    integers = (np.array(table, dtype=np.int64) for table in (*entries.coords, matrix.shape))
    return SparseProduct().run(join([value]), entries.data.astype(float), *integers)[0]


@compiled(VECTOR, VECTOR, INTEGERS, INTEGERS, INTEGERS)
def _product(
    vector: np.ndarray, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray]:
    out = np.zeros(shape[0])
    for e in range(len(values)):
        out[rows[e]] += values[e] * vector[columns[e]]
    return (out,)


class SparseProduct(CompiledOp):
    """`(vector, values, rows, columns, shape)` to that fixed sparse matrix times the vector."""

    function = _product
    ranks = (1,)
    n_differentiable = (1, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        _, values, rows, columns, shape = inputs
        return [self.run(cotangents[0], values, columns, rows, shape[::-1])[0]]
