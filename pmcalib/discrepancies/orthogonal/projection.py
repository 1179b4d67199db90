"""The layout of ``delta - directions @ c``, where ``c = reader @ delta`` at the measured cells.

With `reader` a least-squares fit of the directions, what is left is orthogonal to them. The few
numbers `c` join the latent values `u`, so the loadings stay sparse: for ``c = C u`` the covariance
of the two together is `K` with a border, ``[[K, K C'], [C K, C K C']]``.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.blas import add_scaled, dot
from pmcalib.backend.compiled.function import INTEGERS, MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.likelihood.entries import list_blocks
from pmcalib.likelihood.layout import Extension, Layout, Moments, Term, Values, total_offset
from pmcalib.likelihood.low_rank.structure import has_basis

# For each block: its first latent value, its size, where its covariance begins, a factor on that.
_BLOCKS = Tables(firsts=INTEGERS, sizes=INTEGERS, places=INTEGERS, factors=VECTOR, reader=MATRIX)
_read = _BLOCKS.reader()


def project(
    layouts: Sequence[Layout], directions: np.ndarray, reader: np.ndarray, precision: np.ndarray
) -> Layout:
    """The sum of some zero-mean parts, less its fit by `directions`.

    Parameters
    ----------
    layouts : sequence of Layout
        With fixed loadings. An extension gets the latent values of all its layout's terms.
    directions : (cells, count)
    reader : (count, measured cells)
    precision : (measured cells,)
        Roughly that of the noise, or 0 at cells that the parts do not reach.
    """
    terms = [term.without_basis() for layout in layouts for term in layout.terms]
    sizes, places = list_blocks(terms)
    size = int(sizes.sum()) + len(reader)
    require_memory(
        48.0 * size**2,
        f"An orthogonal discrepancy with {size} latent values",
        "Use fewer distinct sites, basis vectors or knots.",
    )
    # One matrix holds them all, so parts in different units must first be made alike in size.
    scales = np.concatenate([_scales(term, precision) for term in terms])
    scale = np.repeat(scales, sizes)
    loading = sparse.hstack([t.loading for t in terms], "csr") @ sparse.diags_array(1 / scale)
    buffer = _BLOCKS.pack(
        firsts=np.cumsum(sizes) - sizes,
        sizes=sizes,
        places=places,
        factors=scales**2,
        reader=reader @ loading.tocsr()[: len(precision)],
    )

    def moments(values: Values) -> Moments:
        flat = join([c for layout in layouts for c in layout.moments(values).covariances])
        return Moments(None, Bordered().run(flat, buffer))

    term = Term(sparse.hstack([loading, sparse.csr_array(-directions)], "csr"), size)
    if has_basis(layouts):
        cells = sparse.eye_array(len(directions), format="csr")
        term = Term(cells, size, basis=term.loading.toarray())
    offset = total_offset(layouts, len(directions))
    return Layout(moments, offset, terms=[term], extension=_extension(layouts, scale))


def _scales(term: Term, precision: np.ndarray) -> np.ndarray:
    """For each block, the inverse of the typical noise where it acts."""
    entries = term.loading[: len(precision)].tocoo()
    usual = np.log(precision[precision > 0]).mean()
    block = np.zeros_like(entries.col) if term.shared else entries.col // term.size
    count = np.bincount(block, minlength=term.n_blocks)
    total = np.bincount(block, np.log(precision[entries.row]), term.n_blocks)
    logs = np.where(count > 0, total / np.maximum(count, 1), usual)
    return np.exp((np.full(term.n_blocks, logs[0]) if term.shared else logs) / 2)


def _extension(layouts: Sequence[Layout], scale: np.ndarray) -> Extension | None:
    """The layouts' extensions as one, which reads latent values that `scale` has multiplied."""
    extended = []
    start = 0
    for layout in layouts:
        end = start + sum(term.n_latent for term in layout.terms)
        if layout.extension is not None:
            extended.append((layout.extension, slice(start, end)))
        start = end
    if not extended:
        return None

    def draw(each: Sequence[Values], latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([one.draw(each, latent[:, at] / scale[at], rng) for one, at in extended])

    return Extension(draw, sparse.hstack([one.to_cells for one, _ in extended], "csr"))


@compiled(VECTOR, BUFFER)
def _bordered(covariances: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    """``[[K, K C'], [C K, C K C']]``, flattened, where `C` is the reader, `(count, n)`."""
    t = _read(buffer)
    count, n = t.reader.shape
    size = n + count
    out = np.zeros(size * size)
    for b in range(len(t.sizes)):
        first = t.firsts[b]
        length = t.sizes[b]
        for i in range(first, first + length):
            row = out[i * size :]
            add_scaled(
                row[first:], t.factors[b], covariances[t.places[b] + (i - first) * length :], length
            )
            for a in range(count):
                row[n + a] = dot(row[first:], t.reader[a][first:], length)
                out[(n + a) * size + i] = row[n + a]
    for a in range(count):
        for c in range(a + 1):
            corner = dot(out[(n + a) * size :], t.reader[c], n)
            out[(n + a) * size + n + c] = corner
            out[(n + c) * size + n + a] = corner
    return (out,)


@compiled(VECTOR, BUFFER, VECTOR)
def _bordered_pullback(
    covariances: np.ndarray, buffer: np.ndarray, cotangent: np.ndarray
) -> tuple[np.ndarray]:
    """The blocks of ``[I, C'] cotangent [I, C']'``, which is the gradient by `K`."""
    t = _read(buffer)
    count, n = t.reader.shape
    size = n + count
    out = np.zeros(len(covariances))
    for b in range(len(t.sizes)):
        first = t.firsts[b]
        length = t.sizes[b]
        factor = t.factors[b]
        for i in range(first, first + length):
            row = out[t.places[b] + (i - first) * length :]
            add_scaled(row, factor, cotangent[i * size + first :], length)
            for a in range(count):
                weight = cotangent[i * size + n + a]
                for c in range(count):
                    weight += t.reader[c, i] * cotangent[(n + c) * size + n + a]
                add_scaled(row, factor * weight, t.reader[a][first:], length)
                edge = cotangent[(n + a) * size + first :]
                add_scaled(row, factor * t.reader[a, i], edge, length)
    return (out,)


class Bordered(CompiledOp):
    """`(the blocks' covariances, buffer)` to the flattened covariance of `u` and `c`."""

    function = _bordered
    ranks = (1,)
    n_differentiable = (1, 1)
    gradient_function = _bordered_pullback
