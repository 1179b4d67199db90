"""The Ops of the warp, the error's scale and the transform.

`Warp`, `ErrorScale` and `Transform` have the equations, and evaluate them on arrays.
"""

import numpy as np

from pmcalib.backend.compiled.blas import add_scaled, dot
from pmcalib.backend.compiled.elementary import decay
from pmcalib.backend.compiled.function import FLOAT, INT, INTEGERS, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.data.tables.inputs import Inputs
from pmcalib.emulators.maps.error_scale import ErrorScale
from pmcalib.emulators.maps.transform import ASINH, LARGEST, LOG, PLAIN, SQRT
from pmcalib.gp.kernels import GAUSSIAN, correlation
from pmcalib.gp.warp import LEAST_BEND, Warp

WARP = Tables(low=VECTOR, width=VECTOR, bends=VECTOR, mixing=MATRIX)
_SCALE = Tables(
    metric=VECTOR,
    columns=MATRIX,
    ratios=VECTOR,
    prior=FLOAT,
    shifts=MATRIX,  # `Placement.shifts`
    site_factors=MATRIX,  # a row for each site, or else one for all
)
TRANSFORM = Tables(
    offset=VECTOR,  # with the next three, as CSR: from the mean to each node's z
    starts=INTEGERS,
    columns=INTEGERS,
    values=VECTOR,
    codes=INTEGERS,
    origins=VECTOR,
    units=VECTOR,
    site=INTEGERS,
    n_cells=INT,
    white_cells=INTEGERS,  # white[cells] += values * slope[nodes]^2 * vector[slots]
    white_nodes=INTEGERS,
    white_slots=INTEGERS,
    white_values=VECTOR,
)
_read_warp = WARP.reader()
_read_scale = _SCALE.reader()
_read_transform = TRANSFORM.reader()


@compiled(VECTOR, BUFFER, MATRIX, VECTOR)
def _pullback_by_site(
    theta: np.ndarray, buffer: np.ndarray, jacobian: np.ndarray, cotangent: np.ndarray
) -> tuple[np.ndarray]:
    n_results, n_inputs = jacobian.shape
    per_theta = n_results // (len(theta) // n_inputs)
    gradient = np.zeros(len(theta))
    for i in range(n_results):
        add_scaled(gradient[i // per_theta * n_inputs :], cotangent[i], jacobian[i], n_inputs)
    return (gradient,)


class _BySite(CompiledOp):
    """From one theta, or one for each site end to end, to a vector and its Jacobian.

    Each theta gives an equal share of the vector, in order. The Jacobian has the slopes of each
    entry by its own theta alone.
    """

    gradient_function = _pullback_by_site
    ranks = (1, 2)
    n_differentiable = (1, 1)
    saved = (1,)


@helper
def warp_point(
    theta: np.ndarray, low: np.ndarray, width: np.ndarray, bends: np.ndarray, mixing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Warp.forward` of one point, and its Jacobian."""
    count = mixing.shape[1]
    out = np.zeros(count)
    jacobian = np.empty((count, len(theta)))
    for d in range(len(theta)):
        size = max(abs(bends[d]), LEAST_BEND)
        unit = (theta[d] - low[d]) / width[d]
        near = 1 - unit if bends[d] < 0 else unit
        growth = np.expm1(size)
        inside = min(max(near, 0.0), 1.0)
        slope = growth / size / (1 + growth * inside)
        bent = np.log1p(growth * inside) / size + (near - inside) * slope
        add_scaled(out, 1 - bent if bends[d] < 0 else bent, mixing[d], count)
        for k in range(count):
            jacobian[k, d] = mixing[d, k] * slope / width[d]
    return out, jacobian


def pack_warp(parameters: Inputs, warp: Warp, mixing: np.ndarray) -> np.ndarray:
    """The buffer that bends theta, in natural units, as `warp` does and multiplies by `mixing`."""
    t = slice(len(warp) - len(parameters), None)
    low = parameters.low + parameters.width * warp.low[t]
    width = parameters.width * warp.width[t]
    return WARP.pack(low=low, width=width, bends=warp.bends[t], mixing=mixing)


@compiled(VECTOR, BUFFER)
def _warp(theta: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = _read_warp(buffer)
    n_parameters, count = t.mixing.shape
    n_thetas = len(theta) // n_parameters
    out = np.empty(n_thetas * count)
    jacobian = np.empty((n_thetas * count, n_parameters))
    for s in range(n_thetas):
        one = theta[s * n_parameters : (s + 1) * n_parameters]
        point, slopes = warp_point(one, t.low, t.width, t.bends, t.mixing)
        for k in range(count):
            out[s * count + k] = point[k]
            for d in range(n_parameters):
                jacobian[s * count + k, d] = slopes[k, d]
    return out, jacobian


class WarpTheta(_BySite):
    """From `(theta, pack_warp(...))` to its share of the GPs' coordinates."""

    function = _warp


@helper
def shifted(theta: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each row of `shifts`, plus the one theta or else its own among several end to end."""
    n_queries, n_inputs = shifts.shape
    stride = n_inputs if len(theta) > n_inputs else 0
    queries = np.empty(shifts.shape)
    for s in range(n_queries):
        for d in range(n_inputs):
            queries[s, d] = theta[s * stride + d] + shifts[s, d]
    return queries


@compiled(VECTOR, BUFFER)
def _error_gain(theta: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``sqrt(top / bottom)``, with `top` the weighted sum of the ratios and `bottom` that of 1."""
    t = _read_scale(buffer)
    queries = shifted(theta, t.shifts)
    factors = t.site_factors
    ratios = t.ratios
    n = max(len(queries), len(factors))
    inputs, count = t.columns.shape
    weights = np.empty(count)
    weighted = np.empty(count)
    gaps = np.empty((inputs, count))
    out = np.empty(n)
    jacobian = np.empty((n, inputs))
    for s in range(n):
        if s < len(queries):
            for i in range(count):
                weights[i] = 0.0
            for d in range(inputs):
                column = t.columns[d]
                gap = gaps[d]
                centre = queries[s, d] * t.metric[d]
                for i in range(count):
                    gap[i] = centre - column[i]
                    weights[i] += gap[i] * gap[i]
            for i in range(count):
                weights[i] = decay(weights[i])
            for i in range(count):
                weighted[i] = weights[i] * ratios[i]
        row = factors[min(s, len(factors) - 1)]
        top = t.prior + dot(row, weighted, count)
        bottom = t.prior + dot(row, weights, count)
        out[s] = np.sqrt(top / bottom)
        up = 1 / top
        down = 1 / bottom
        for d in range(inputs):
            gap = gaps[d]
            slope = 0.0
            for i in range(count):
                slope += row[i] * gap[i] * (weights[i] * down - weighted[i] * up)
            jacobian[s, d] = out[s] * t.metric[d] * slope
    return out, jacobian


def pack_scale(scale: ErrorScale, sites: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The buffer of `ErrorGain`, at the `distinct_sites` and `shifts` of a `Placement`."""
    n_fixed = sites.shape[1]
    fixed = slice(n_fixed)
    moving = slice(n_fixed, None)
    scaled = sites * scale.metric[fixed]
    return _SCALE.pack(
        metric=scale.metric[moving],
        columns=scale.points[:, moving].T,
        ratios=scale.ratios,
        prior=scale.prior,
        shifts=shifts,
        site_factors=correlation(GAUSSIAN, np.ones(n_fixed), scaled, scale.points[:, fixed]),
    )


class ErrorGain(_BySite):
    """From `(Placement.theta(...), pack_scale(...))` to each site's factor on the sd."""

    function = _error_gain


@helper
def _node(buffer: np.ndarray, vector: np.ndarray, node: int) -> tuple[float, float, float]:
    """One node's output, as the inverse transform of the GPs' mean `z`, and two slopes by `z`."""
    t = _read_transform(buffer)
    z = t.offset[node]
    code = t.codes[node]
    for e in range(t.starts[node], t.starts[node + 1]):
        z += t.values[e] * vector[t.columns[e]]
    if code == PLAIN:
        return z, 1.0, 0.0
    if abs(z) > LARGEST:
        z = LARGEST if z > 0 else -LARGEST
    if code == SQRT:
        value = z * z
        slope = 2 * z
        curve = 2.0
    elif code == LOG:
        value = slope = curve = np.exp(z)
    elif code == ASINH:
        value = np.sinh(z)
        slope = np.cosh(z)
        curve = np.sinh(z)
    else:
        value = 1 / (1 + np.exp(-z))
        rest = 1 / (1 + np.exp(z))
        slope = value * rest
        curve = value * rest * (rest - value)
    return t.origins[node] + t.units[node] * value, t.units[node] * slope, t.units[node] * curve


@compiled(VECTOR, VECTOR, BUFFER)
def _transform(vector: np.ndarray, gains: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    t = _read_transform(buffer)
    mean = np.empty(len(t.site))
    slopes = np.empty(len(t.site))
    white = np.zeros(t.n_cells)
    for node in range(len(mean)):
        mean[node], slope, _ = _node(buffer, vector, node)
        slopes[node] = slope * gains[t.site[node]]
    for e in range(len(t.white_cells)):
        slope = slopes[t.white_nodes[e]]
        white[t.white_cells[e]] += t.white_values[e] * slope * slope * vector[t.white_slots[e]]
    return mean, slopes, white


@compiled(VECTOR, VECTOR, BUFFER, VECTOR, VECTOR, VECTOR, VECTOR)
def _pullback(
    vector: np.ndarray,
    gains: np.ndarray,
    buffer: np.ndarray,
    slopes: np.ndarray,
    by_mean: np.ndarray,
    by_slopes: np.ndarray,
    by_white: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    t = _read_transform(buffer)
    by_vector = np.zeros(len(vector))
    by_gains = np.zeros(len(gains))
    pulled = np.zeros(len(slopes))
    for e in range(len(t.white_cells)):
        node = t.white_nodes[e]
        slot = t.white_slots[e]
        common = by_white[t.white_cells[e]] * t.white_values[e] * slopes[node]
        pulled[node] += 2 * common * vector[slot]
        by_vector[slot] += common * slopes[node]
    for node in range(len(slopes)):
        _, slope, curve = _node(buffer, vector, node)
        by_slope = pulled[node] + by_slopes[node]
        by_gains[t.site[node]] += by_slope * slope
        by_z = by_mean[node] * slope + by_slope * curve * gains[t.site[node]]
        for e in range(t.starts[node], t.starts[node + 1]):
            by_vector[t.columns[e]] += t.values[e] * by_z
    return by_vector, by_gains


class Linearise(CompiledOp):
    """From `([*mean, *white scales], site gains, TRANSFORM.pack(...))` to three vectors.

    They are each node's output, the factor on its errors (the transform's slope times its site's
    gain), and each cell's white variance.
    """

    function = _transform
    gradient_function = _pullback
    ranks = (1, 1, 1)
    n_differentiable = (2, 3)
    saved = (1,)
