"""The mean and variance of a part at each cell, as arrays or as tensors with gradients."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.function import INTEGERS, VECTOR, compiled
from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import CompiledOp, is_symbolic
from pmcalib.backend.runtime.types import Tensor, Value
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
    """The diagonal of `L K L'`: a sum over the pairs of a row's entries that share a block."""
    cells = term.loading.shape[0]
    if term.inner is not None and loading is not None:
        # One entry for each path from a cell, through a moving value, to a latent value.
        outer = term.loading.tocoo()
        paths = term.inner[outer.col].tocoo()
        where = (outer.row[paths.row], paths.col)
        position = outer.col[paths.row]
        entries = sparse.coo_array(
            (outer.data[paths.row] * paths.data, where), (cells, term.n_latent)
        )
    else:
        entries = term.loading.tocoo()
    block, within = np.divmod(entries.col.astype(int), term.size)
    groups, group = np.unique(entries.row.astype(int) * term.n_blocks + block, return_inverse=True)
    member = pick_rows(group, len(groups))
    a, b = (member @ member.T).tocoo().coords
    at = ((0 if term.shared else block[a]) * term.size + within[a]) * term.size + within[b]
    weights = entries.data[a] * entries.data[b]
    if loading is None:
        shape = cells, term.n_entries
        return times(sparse.csr_array((weights, (entries.row[a], at)), shape), covariance)
    left, right = (times(pick_rows(position[k], term.n_moving), loading) for k in (a, b))
    products = left * right * times(pick_rows(at, term.n_entries), covariance)
    return times(pick_rows(entries.row[a], cells).T * weights, products)


def times(matrix: sparse.sparray, value: Value) -> Value:
    """`matrix` times the flattened `value`."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[0])
    if not is_symbolic(value):
        return matrix @ np.ravel(value)
    entries = matrix.tocoo()
    integers = (np.array(own, dtype=np.int64) for own in (*entries.coords, matrix.shape))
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
