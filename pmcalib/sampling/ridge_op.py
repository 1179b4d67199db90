"""The change of variables of a `sampling.ridge.Ridge`, with its Jacobian."""

import numpy as np

from pmcalib.compiled.blas import add_scaled, dot, forward_solve
from pmcalib.compiled.function import FLOAT, INTEGERS, MATRIX, VECTOR, compiled, helper
from pmcalib.compiled.op import CompiledOp, JacobianOp
from pmcalib.compiled.tables import BUFFER, Tables
from pmcalib.gp.kernels import MATERN52, add_slopes, correlation_row
from pmcalib.sampling.ridge import SQUASH, Ridge

_TABLES = Tables(
    constant=FLOAT,
    low=VECTOR,
    width=VECTOR,
    soft=INTEGERS,
    stiff=INTEGERS,
    centre=VECTOR,
    scale=VECTOR,
    root=MATRIX,
    margin=VECTOR,
    offset=VECTOR,
    rates=MATRIX,
    alpha=MATRIX,
    columns=MATRIX,
)
_read = _TABLES.reader()


def pack_ridge(ridge: Ridge, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The buffer for a ridge whose unit cube stands for the box from `low` to `high`."""
    factors = [high - low, ridge.scale, np.diag(ridge.root), -np.expm1(-1 / ridge.margin)]
    shared = ("soft", "stiff", "centre", "scale", "root", "margin", "offset")
    return _TABLES.pack(
        constant=np.log(np.concatenate(factors)).sum(),
        low=low,
        width=high - low,
        rates=[surface.process.rates for surface in ridge.surfaces],
        alpha=[surface.alpha for surface in ridge.surfaces],
        columns=ridge.surfaces[0].points.T,
        **{name: getattr(ridge, name) for name in shared},
    )


@helper
def _softplus(x: float) -> float:
    return max(x, 0.0) + np.log1p(np.exp(-abs(x)))


@helper
def _expit(x: float) -> float:
    return 1 / (1 + np.exp(-x))


@helper
def _surfaces(buffer: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The GPs' means and their gradients by `z`, of which only the soft part is read."""
    t = _read(buffer)
    k, n = t.columns.shape
    point, row, work = np.empty(k), np.empty(n), np.empty(n)
    heights, slopes = np.empty(len(t.offset)), np.zeros((len(t.offset), len(z)))
    for a in range(k):
        point[a] = _expit((t.centre[a] + t.scale[a] * z[t.soft[a]]) / SQUASH)
    for j in range(len(t.offset)):
        correlation_row(MATERN52, 0.0, t.rates[j], point, t.columns, n, row, work)
        heights[j] = t.offset[j] + dot(row, t.alpha[j], n)
        for i in range(n):
            row[i] *= t.alpha[j, i]
        by_point, unused = np.zeros(k), np.zeros(k)
        add_slopes(MATERN52, 0.0, t.rates[j], point, t.columns, n, row, by_point, unused)
        for a in range(k):
            slopes[j, t.soft[a]] = by_point[a] * point[a] * (1 - point[a]) * t.scale[a] / SQUASH
    return heights, slopes


@compiled(VECTOR, BUFFER)
def _to_box(z: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t = _read(buffer)
    d, m = len(z), len(t.stiff)
    out, jacobian = np.zeros(d + 1), np.zeros((d + 1, d))
    heights, slopes = _surfaces(buffer, z)
    spread = np.exp(heights[m])
    out[d] = t.constant + m * heights[m]
    add_scaled(jacobian[d], float(m), slopes[m], d)
    for a in range(len(t.soft)):
        i = t.soft[a]
        u = t.centre[a] + t.scale[a] * z[i]
        p = _expit(u)
        out[i], jacobian[i, i] = t.low[i] + t.width[i] * p, t.width[i] * p * _expit(-u) * t.scale[a]
        out[d] -= _softplus(u) + _softplus(-u)
        jacobian[d, i] += (1 - 2 * p) * t.scale[a]
    for a in range(m):
        i, w, v, by_z = t.stiff[a], t.margin[a], 0.0, np.zeros(d)
        for b in range(a + 1):
            across = spread * z[t.stiff[b]]
            v += t.root[a, b] * (heights[b] + across)
            add_scaled(by_z, t.root[a, b], slopes[b], d)
            add_scaled(by_z, t.root[a, b] * across, slopes[m], d)
            by_z[t.stiff[b]] += t.root[a, b] * spread
        clipped = min(w * (_softplus(v / w) - _softplus((v - 1) / w)), 1.0)
        stretch = _expit(v / w) * _expit((1 - v) / w) * -np.expm1(-1 / w)
        out[i] = t.low[i] + t.width[i] * clipped
        out[d] -= _softplus(-v / w) + _softplus((v - 1) / w)
        add_scaled(jacobian[i], t.width[i] * stretch, by_z, d)
        add_scaled(jacobian[d], (_expit(-v / w) - _expit((v - 1) / w)) / w, by_z, d)
    return out, jacobian


@compiled(VECTOR, BUFFER)
def _from_box(theta: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    t = _read(buffer)
    m = len(t.stiff)
    z, v = np.zeros(len(theta)), np.empty(m)
    for a in range(len(t.soft)):
        i = t.soft[a]
        p = (theta[i] - t.low[i]) / t.width[i]
        z[i] = (np.log(p / (1 - p)) - t.centre[a]) / t.scale[a]
    heights, _ = _surfaces(buffer, z)
    for a in range(m):
        i, w = t.stiff[a], t.margin[a]
        p = (theta[i] - t.low[i]) / t.width[i]
        v[a] = p + w * np.log(np.expm1(-p / w) / np.expm1((p - 1) / w))
    forward_solve(t.root, v)
    for a in range(m):
        z[t.stiff[a]] = (v[a] - heights[a]) / np.exp(heights[m])
    return (z,)


class ToBox(JacobianOp):
    """`(z, pack_ridge(...))` to the point followed by the log determinant, and their Jacobian."""

    function = _to_box


class FromBox(CompiledOp):
    """The inverse of `ToBox`."""

    function = _from_box
    ranks = (1,)
