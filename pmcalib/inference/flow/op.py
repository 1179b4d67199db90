"""A `Flow` as Ops, for one block of its coordinates given those before it.

This is `map.py` again, exact and with a Jacobian, and with a further step at each end:

    x  ->  z  ->  y  ->  the coordinate, as a logit if it is bounded

The sampler moves `x`. With a ripple ``u = x + height * sin(wave_number * x) / wave_number``,

    z = floor * u + (1 - floor) * knee * arctan(u / knee)
"""

import math

import numpy as np

from pmcalib.backend.compiled.blas import add_scaled
from pmcalib.backend.compiled.function import INT, INTEGERS, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.compiled.op import CompiledOp, JacobianOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.inference.flow.map import BLEND, JOINTS, LOG_ROOT_TWO_PI, Flow
from pmcalib.inference.flow.surface import GENTLE, KNOTS, ROWS, WIDTHS

_TABLES = Tables(
    n_given=INT,
    ripple=VECTOR,  # its height in log density, its wave number, and the tails' least slope
    # These follow the flow's order:
    order=INTEGERS,
    axes=MATRIX,  # the fields of each `Axis`
    shapes=MATRIX,  # the shift, then the slopes
    starts=INTEGERS,  # of each location's terms, and of each log scale's
    parents=INTEGERS,
    rows=INTEGERS,
    coefficients=VECTOR,
)
_read = _TABLES.reader()
# A logit beyond this has been rounded onto its bound.
_FARTHEST = 700.0
# The flow is least sure in its tails, where a sampler should take small steps. So the sampler moves
# an `x`, by which the slope of `z` falls from 1 to `_FLOOR` beyond about `_KNEE`.
_KNEE = 2.0
_FLOOR = 0.15
# A model cannot set its sampler's step size. But with a faint ripple in the map, NUTS settles on
# steps of about 2 / _WAVE_NUMBER. Unlike a narrow axis, a ripple can never make it diverge. Steps
# that short are mostly safe in the tails too, where a falling slope only holds chains longer.
_RIPPLE = 0.2
_WAVE_NUMBER = 14.0


def pack_flow(flow: Flow, block: slice, *, slow: bool = False, steep: bool = False) -> np.ndarray:
    """The buffer for the coordinates in `block`, which the flow's order must keep in place.

    Along a bounded axis the Ops take and give a logit, where the flow has the matching probit.
    `slow` makes a sampler take about a third of the steps' usual length. Its tails then keep their
    slope, unless density drops are `steep` enough to need both guards.
    """
    order = flow.order[: block.stop]
    parts = flow.conditionals[block]
    surfaces = [surface for part in parts for surface in (part.location, part.log_scale)]
    floor = 1.0 if slow and not steep else _FLOOR
    height = _RIPPLE / np.sqrt(len(flow.order)) if slow else 0.0
    return _TABLES.pack(
        n_given=block.start,
        ripple=[height, _WAVE_NUMBER, floor],
        order=order,
        axes=flow.axes[: block.stop],
        shapes=[np.r_[part.shift, part.slopes] for part in parts],
        starts=np.cumsum([0, *(len(s.coefficients) for s in surfaces)]),
        parents=np.concatenate([np.r_[0, s.parents] for s in surfaces]),
        rows=np.concatenate([np.r_[0, s.rows] for s in surfaces]),
        coefficients=np.concatenate([s.coefficients for s in surfaces]),
    )


@helper
def _log_normal(x: float) -> float:
    return -x * x / 2 - LOG_ROOT_TWO_PI


@helper
def _cdf(x: float) -> float:
    return math.erfc(-x / np.sqrt(2.0)) / 2


@helper
def _log_cdf(x: float) -> float:
    """Far out, where the distribution function would underflow, by its asymptotic series."""
    if x > -30:
        return np.log(_cdf(x))
    r = 1 / (x * x)
    return _log_normal(x) - np.log(-x) + np.log1p(r * (-1 + r * (3 + r * (-15 + r * 105))))


@helper
def _quantile(log_p: float) -> float:
    """The inverse of `_log_cdf`, for probabilities up to about a half."""
    t = np.sqrt(-2 * log_p)
    # Abramowitz and Stegun 26.2.22, then Newton's method.
    x = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(3):
        reached = _log_cdf(x)
        x -= (reached - log_p) * np.exp(reached - _log_normal(x))
    return x


@helper
def _probit(logit: float) -> float:
    """The normal quantile of the probability that has this logit."""
    size = min(abs(logit), _FARTHEST)
    return -np.sign(logit) * _quantile(-size - np.log1p(np.exp(-size)))


@helper
def _unstretch(value: float, stretch: float) -> float:
    """Solve ``y + stretch * cdf(y) = value``. From zero, Newton's method never overshoots."""
    y = 0.0
    for _ in range(100):
        step = (value - y - stretch * _cdf(y)) / (1 + stretch * np.exp(_log_normal(y)))
        y += step
        if not abs(step) > 1e-9:
            break
    return y


@helper
def _logit(y: float, stretch: float) -> tuple[float, float, float]:
    """A probit's logit, the log of its slope by the stretched probit, and the slope of that."""
    low = _log_cdf(y)
    high = _log_cdf(-y)
    density = _log_normal(y)
    slope = 1 + stretch * np.exp(density)
    curve = np.exp(density - high) - np.exp(density - low) - y / slope
    return low - high, density - low - high - np.log(slope), curve / slope


@helper
def _shape(x: float, shape: np.ndarray, ripple: np.ndarray) -> tuple[float, float, float]:
    """A shape's value at the `z` of `x`, and its first two derivatives by `x`."""
    height = ripple[0]
    wave_number = ripple[1]
    floor = ripple[2]
    sine = height * np.sin(wave_number * x)
    u = x + sine / wave_number
    u_by_x = 1 + height * np.cos(wave_number * x)
    z = floor * u + (1 - floor) * _KNEE * np.arctan(u / _KNEE)
    fall = 1 / (1 + (u / _KNEE) ** 2)
    z_by_u = floor + (1 - floor) * fall
    z_bend = (floor - 1) * 2 * u * (fall / _KNEE) ** 2
    # At each joint a softplus changes the slope. These three are by `z`.
    value = shape[0] + shape[1] * z
    slope = shape[1]
    bend = 0.0
    for j in range(len(JOINTS)):
        past = (z - JOINTS[j]) / BLEND
        change = shape[j + 2] - shape[j + 1]
        small = np.exp(-abs(past))
        value += change * BLEND * (max(past, 0.0) + np.log1p(small))
        slope += change * (1.0 if past > 0 else small) / (1 + small)
        bend += change * small / (1 + small) ** 2 / BLEND
    slope_by_u = slope * z_by_u
    bend_by_u = bend * z_by_u**2 + slope * z_bend
    return value, slope_by_u * u_by_x, bend_by_u * u_by_x**2 - slope_by_u * wave_number * sine


@helper
def _unshape(value: float, shape: np.ndarray, ripple: np.ndarray) -> float:
    """The inverse of `_shape`, by bisection. It only sets starts, and need not be quick."""
    least = np.inf
    for j in range(1, len(shape)):
        least = min(least, shape[j])
    x = 0.0
    step = abs(value - _shape(0.0, shape, ripple)[0]) / (least * _FLOOR * (1 - ripple[0]))
    for _ in range(80):
        step /= 2
        x += step if _shape(x, shape, ripple)[0] < value else -step
    return x


@helper
def _fill_rows(axis: np.ndarray, p: float, y: float, rows: np.ndarray, slopes: np.ndarray) -> None:
    """What `Axis.rows` gives, and its slopes by `y`."""
    spread = axis[1]
    bounded = axis[2]
    stretch = axis[3]
    unit_centre = axis[4]
    unit_spread = axis[5]
    rows[0] = y
    slopes[0] = 1.0
    rows[1] = y
    slopes[1] = 1.0
    if bounded:
        density = np.exp(_log_normal(p))
        rows[0] = (_cdf(p) - unit_centre) / unit_spread
        slopes[0] = density / (1 + stretch * density) * spread / unit_spread
    rows[2] = np.tanh(rows[0] / GENTLE)
    slopes[2] = (1 - rows[2] ** 2) / GENTLE * slopes[0]
    for k in range(len(KNOTS)):
        step = 1 - 2 / (1 + np.exp(2 * (y - KNOTS[k]) / WIDTHS[k]))  # tanh
        rows[k + 3] = step
        slopes[k + 3] = (1 - step * step) / WIDTHS[k]


@helper
def _surface(
    buffer: np.ndarray, which: int, table: np.ndarray, work: np.ndarray, gradient: np.ndarray
) -> float:
    """A surface's value. It sets `gradient` `(d,)` to the slope by each earlier `y`.

    `table` `(2, d * ROWS)` holds the features and their slopes.
    """
    t = _read(buffer)
    first = t.starts[which]
    count = t.starts[which + 1] - t.starts[which]
    terms = work[0]
    by_term = work[1]
    value = t.coefficients[first]
    terms[0] = 1.0
    for k in range(1, count):
        terms[k] = terms[t.parents[first + k]] * table[0, t.rows[first + k]]
        by_term[k] = t.coefficients[first + k]
        value += by_term[k] * terms[k]
    for j in range(len(gradient)):
        gradient[j] = 0.0
    for k in range(count - 1, 0, -1):
        parent = t.parents[first + k]
        row = t.rows[first + k]
        by_term[parent] += by_term[k] * table[0, row]
        gradient[row // ROWS] += by_term[k] * terms[parent] * table[1, row]
    return value


@helper
def _map(given: np.ndarray, buffer: np.ndarray, inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    """Map one coordinate after another: from `x`, with the Jacobian, or if `inverse` to it.

    Returns
    -------
    out : (block + 1,)
        The block's coordinates, and then the log determinant.
    jacobian : (block + 1, earlier + block)
    """
    t = _read(buffer)
    d = len(given)
    first = t.n_given
    out = np.zeros(d - first + 1)
    jacobian = np.zeros((d - first + 1, d))
    table = np.zeros((2, d * ROWS))
    work = np.zeros((2, len(t.rows)))
    # Row i is the gradient of the flow's `y` number i by what was given.
    by_given = np.zeros((d, d))
    gradients = np.zeros((2, d))
    for i in range(d):
        at = t.order[i]
        in_block = i - first
        p = 0.0
        y = 0.0
        centre = t.axes[i, 0]
        spread = t.axes[i, 1]
        bounded = t.axes[i, 2]
        stretch = t.axes[i, 3]
        if in_block < 0 or inverse:
            # `pm.do` may have put an earlier variable outside its support.
            is_missing = in_block < 0 and given[at] != given[at]
            y = 0.0 if is_missing else min(max(given[at], -1e100), 1e100)
            by_given[i, at] = 1 / spread
            if bounded:
                p = _probit(y)
                by_given[i, at] *= np.exp(-_logit(p, stretch)[1])
                y = p + stretch * _cdf(p)
            y = (y - centre) / spread
        if in_block >= 0:
            location = _surface(buffer, 2 * in_block, table, work, gradients[0])
            log_scale = _surface(buffer, 2 * in_block + 1, table, work, gradients[1])
            scale = np.exp(log_scale)
            if inverse:
                out[at - first] = _unshape((y - location) / scale, t.shapes[in_block], t.ripple)
            else:
                shape, slope, bend = _shape(given[at], t.shapes[in_block], t.ripple)
                y = location + scale * shape
                by_given[i, at] = scale * slope
                for j in range(i):
                    both = gradients[0, j] + scale * shape * gradients[1, j]
                    add_scaled(by_given[i], both, by_given[j], d)
                    add_scaled(jacobian[-1], gradients[1, j], by_given[j], d)
                value = centre + spread * y
                log_slope = 0.0
                curve = 0.0
                if bounded:
                    p = _unstretch(value, stretch)
                    value, log_slope, curve = _logit(p, stretch)
                out[at - first] = value
                out[-1] += log_scale + np.log(slope * spread) + log_slope
                add_scaled(jacobian[at - first], spread * np.exp(log_slope), by_given[i], d)
                add_scaled(jacobian[-1], spread * curve, by_given[i], d)
                jacobian[-1, at] += bend / slope
        if i < d - 1:
            _fill_rows(t.axes[i], p, y, table[0, i * ROWS :], table[1, i * ROWS :])
    return out, jacobian


@compiled(VECTOR, BUFFER)
def _from_normal(given: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # For a literal False or True, Numba would compile `_map` once more.
    return _map(given, buffer, len(given) < 0)


@compiled(VECTOR, BUFFER)
def _to_normal(given: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _map(given, buffer, len(given) > 0)


class FromNormal(JacobianOp):
    """From the earlier coordinates and then `x`, to the block and then the log determinant."""

    function = _from_normal


class ToNormal(CompiledOp):
    """From the earlier coordinates and then the block, to `x` and then a zero."""

    function = _to_normal
    ranks = (1, 2)
