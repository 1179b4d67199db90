"""Product correlation functions and their derivatives.

With `u = rate * |distance|` along each input, the factors are ``exp(-u^2)`` (Gaussian),
``(1 + s) exp(-s)`` with ``s = sqrt(3) u`` (Matérn 3/2), ``(1 + s + s^2 / 3) exp(-s)`` with
``s = sqrt(5) u`` (Matérn 5/2) and ``exp(-u^power)``. Compiled functions take points as
columns, `(inputs, points)`, so that the inner loops vectorise.
"""

import numpy as np

from pmcalib.backend.compiled.elementary import decay
from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.runtime.messages import listing

KERNELS = ("gaussian", "matern32", "matern52", "power_exponential")
GAUSSIAN, MATERN32, MATERN52, POWER_EXPONENTIAL = range(4)
#: Of the power-exponential kernel: nearly Gaussian, but far better conditioned.
DEFAULT_POWER = 1.9
_ROOT3 = 3**0.5
_ROOT5 = 5**0.5


def kernel_code(name: str, power: float = DEFAULT_POWER) -> int:
    """Check a user's `kernel=` and `power=`, and return the kernel's code."""
    if name not in KERNELS:
        raise ValueError(f"kernel={name!r} is unknown. Use one of {listing(KERNELS)}.")
    if not 0 < power <= 2:
        raise ValueError(f"power={power!r} gives no valid correlation. Use a value in (0, 2].")
    return KERNELS.index(name)


@helper
def correlation_row(
    code: int,
    power: float,
    rates: np.ndarray,
    point: np.ndarray,
    columns: np.ndarray,
    count: int,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """Write the correlations of `point` with the first `count` columns. `work` is scratch."""
    for i in range(count):
        out[i] = 1.0
        work[i] = 0.0
    for d in range(len(rates)):
        row = columns[d]
        centre = point[d]
        rate = rates[d]
        if code == GAUSSIAN:
            for i in range(count):
                u = rate * (row[i] - centre)
                work[i] += u * u
        elif code == POWER_EXPONENTIAL:
            for i in range(count):
                work[i] += (rate * abs(row[i] - centre)) ** power
        else:
            rate *= _ROOT3 if code == MATERN32 else _ROOT5
            curve = 0.0 if code == MATERN32 else 1 / 3
            for i in range(count):
                u = rate * abs(row[i] - centre)
                work[i] += u
                out[i] *= 1 + u * (1 + curve * u)
    for i in range(count):
        out[i] = min(out[i], 1e200) * decay(work[i])


@helper
def add_slopes(
    code: int,
    power: float,
    rates: np.ndarray,
    point: np.ndarray,
    columns: np.ndarray,
    count: int,
    weights: np.ndarray,
    by_point: np.ndarray,
    by_log_rate: np.ndarray,
) -> None:
    """Add the gradient of ``sum(weights * log(correlation))`` by `point` and by `log(rates)`."""
    for d in range(len(rates)):
        row = columns[d]
        centre = point[d]
        rate = rates[d]
        first = 0.0
        second = 0.0
        if code == GAUSSIAN:
            scale = 2 * rate * rate
            for i in range(count):
                gap = centre - row[i]
                first += weights[i] * gap
                second += weights[i] * gap * gap
        elif code == POWER_EXPONENTIAL:
            scale = power
            for i in range(count):
                gap = centre - row[i]
                if gap != 0:
                    term = weights[i] * (rate * abs(gap)) ** power
                    first += term / gap
                    second += term
        else:
            rate *= _ROOT3 if code == MATERN32 else _ROOT5
            scale = rate * rate
            curve = 0.0 if code == MATERN32 else 1 / 3
            for i in range(count):
                gap = centre - row[i]
                u = rate * abs(gap)
                term = weights[i] * gap * (1 - 2 * curve + curve * u) / (1 + u * (1 + curve * u))
                first += term
                second += term * gap
        by_point[d] -= scale * first
        by_log_rate[d] -= scale * second


@compiled(INT, FLOAT, VECTOR, MATRIX, MATRIX)
def _correlation(
    code: int, power: float, rates: np.ndarray, points: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    count = columns.shape[1]
    out = np.empty((len(points), count))
    work = np.empty(count)
    for i in range(len(points)):
        correlation_row(code, power, rates, points[i], columns, count, out[i], work)
    return out


def correlation(
    code: int, rates: np.ndarray, a: np.ndarray, b: np.ndarray, power: float = DEFAULT_POWER
) -> np.ndarray:
    """Correlations `(len(a), len(b))` between two sets of points, each `(points, inputs)`."""
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (rates, a, b.T))
    return _correlation(code, power, *arrays)
