"""A basis of aligned curves, read at the outputs and linearised about its weights' means.

With ``u = (s - shift) / stretch`` an output is `A(u)`, so its loading on a vector `V` is
``V(u) + A'(u) du``, where `du` is what that vector's own shift and stretch do to `u`.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.blas import dot
from pmcalib.backend.compiled.function import FLOAT, INT, INTEGERS, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Value
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.maps.alignment import Alignment
from pmcalib.emulators.maps.choice.registration import STRETCHES
from pmcalib.likelihood.layout import Layout, Moments, Values, moving_term

_TABLES = Tables(
    rows=MATRIX,  # for the shift, the stretch and each knot: the vectors, leftover, mean and white
    n_sites=INT,
    n_knots=INT,
    origin=FLOAT,
    step=FLOAT,
    site=INTEGERS,  # of each node, with its position and its variable's first row
    position=VECTOR,
    first=INTEGERS,
)
_read = _TABLES.reader()
# The first two of the `rows`, and their last two columns.
_SHIFT = 0
_STRETCH = 1
_MEAN = -2
_WHITE = -1
# A GP may extrapolate a stretch to zero. It is kept above half the least that a fit tries.
_LEAST_STRETCH = STRETCHES[0] / 2


@helper
def _at_node(
    buffer: np.ndarray, weights: np.ndarray, node: int, at_site: np.ndarray, splines: np.ndarray
) -> tuple[float, float]:
    """Return one node's `u` and its stretch, and fill two arrays.

    `at_site` gets the weights at its site. `splines`, which is `(3, columns)`, gets each column's
    cubic B-spline at `u`, and then its first and second derivatives. Beyond the knots it is flat.
    """
    t = _read(buffer)
    count = len(at_site)
    width = t.rows.shape[1]
    for j in range(count):
        at_site[j] = weights[j * t.n_sites + t.site[node]]
    stretch = max(t.rows[_STRETCH, _MEAN] + dot(t.rows[_STRETCH], at_site, count), _LEAST_STRETCH)
    u = (t.position[node] - t.rows[_SHIFT, _MEAN] - dot(t.rows[_SHIFT], at_site, count)) / stretch
    place = (u - t.origin) / t.step
    inside = min(place, t.n_knots - 2.0) if place > 1 else 1.0
    knot = min(int(inside), t.n_knots - 3)
    f = inside - knot
    rate = (inside == place) / t.step
    at = t.first[node] + knot
    for k in range(width):
        a = t.rows[at - 1, k]
        b = t.rows[at, k]
        c = t.rows[at + 1, k]
        d = t.rows[at + 2, k]
        linear = (c - a) / 2
        square = (a + c) / 2 - b
        cube = (d - a) / 6 + (b - c) / 2
        splines[0, k] = (a + 4 * b + c) / 6 + f * (linear + f * (square + f * cube))
        splines[1, k] = (linear + f * (2 * square + 3 * f * cube)) * rate
        splines[2, k] = (2 * square + 6 * f * cube) * rate * rate
    return u, stretch


@compiled(VECTOR, BUFFER)
def _outputs(weights: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    t = _read(buffer)
    n = len(t.site)
    count = len(weights) // t.n_sites
    width = t.rows.shape[1]
    mean = np.empty(n)
    white = np.empty(n)
    kept = np.empty((n, count))
    leftover = np.empty((n, width - 2 - count))
    at_site = np.empty(count)
    splines = np.empty((3, width))
    for node in range(n):
        u, stretch = _at_node(buffer, weights, node, at_site, splines)
        mean[node] = splines[0, _MEAN] + dot(splines[0], at_site, count)
        white[node] = splines[0, _WHITE]
        slope = splines[1, _MEAN] + dot(splines[1], at_site, count)
        for j in range(count):
            kept[node, j] = (
                splines[0, j] - slope * (t.rows[_SHIFT, j] + u * t.rows[_STRETCH, j]) / stretch
            )
        for j in range(width - 2 - count):
            leftover[node, j] = splines[0, count + j]
    return mean, kept, leftover, white


@compiled(VECTOR, BUFFER, VECTOR, MATRIX, MATRIX, VECTOR)
def _pullback(
    weights: np.ndarray,
    buffer: np.ndarray,
    by_mean: np.ndarray,
    by_kept: np.ndarray,
    by_leftover: np.ndarray,
    by_white: np.ndarray,
) -> tuple[np.ndarray]:
    t = _read(buffer)
    count = by_kept.shape[1]
    gradient = np.zeros(len(weights))
    at_site = np.empty(count)
    splines = np.empty((3, t.rows.shape[1]))
    for node in range(len(t.site)):
        u, stretch = _at_node(buffer, weights, node, at_site, splines)
        slope = splines[1, _MEAN] + dot(splines[1], at_site, count)
        curve = splines[2, _MEAN] + dot(splines[2], at_site, count)
        shifts = dot(by_kept[node], t.rows[_SHIFT], count)
        stretches = dot(by_kept[node], t.rows[_STRETCH], count)
        by_slope = -(shifts + u * stretches) / stretch
        by_u = by_mean[node] * slope + by_slope * curve - slope * stretches / stretch
        by_u += dot(by_kept[node], splines[1], count) + by_white[node] * splines[1, _WHITE]
        by_u += dot(by_leftover[node], splines[1, count:], by_leftover.shape[1])
        by_stretch = -(by_u * u + by_slope * slope) / stretch * (stretch > _LEAST_STRETCH)
        for j in range(count):
            gradient[j * t.n_sites + t.site[node]] += (
                by_mean[node] * splines[0, j]
                + by_slope * splines[1, j]
                - by_u / stretch * t.rows[_SHIFT, j]
                + by_stretch * t.rows[_STRETCH, j]
            )
    return (gradient,)


class AlignedOutputs(CompiledOp):
    """From the flattened weights, `(vectors, sites)`, and a buffer to four arrays.

    They are each node's mean, its loadings on the vectors and on the leftover, and its white
    variance.
    """

    function = _outputs
    gradient_function = _pullback
    ranks = (1, 2, 2, 1)
    n_differentiable = (1, 4)


def aligned_layout(
    basis: Basis,
    alignment: Alignment,
    site: np.ndarray,
    output: np.ndarray,
    weights: Callable[[Values], Sequence[Value]],
    block_size: int,
) -> Layout:
    """Like `basis_layout`, at the simulator's own `output`s."""
    n_sites = int(site.max()) + 1
    n_knots = (len(basis.mean) - 2) // alignment.n_variables
    position, variable = np.divmod(output, alignment.n_variables)
    buffer = _TABLES.pack(
        rows=np.column_stack([basis.vectors, basis.leftover, basis.mean, basis.white]),
        n_sites=n_sites,
        n_knots=n_knots,
        origin=alignment.origin,
        step=alignment.step,
        site=site,
        position=alignment.positions[position],
        first=2 + variable * n_knots,
    )
    terms = [
        moving_term(site, n_sites, basis.vectors.shape[1], block_size),
        moving_term(site, n_sites, basis.leftover.shape[1], 1, shared=True),
    ]

    def moments(values: Values) -> Moments:
        means, covariance, *_ = weights(values)
        mean, kept, leftover, white = AlignedOutputs().run(means, buffer)
        return Moments(mean, [covariance, np.ones(1)], white, [kept, leftover])

    nodes = sparse.eye_array(len(site), format="csr")
    return Layout(moments, 0.0, nodes, terms, nodes)
