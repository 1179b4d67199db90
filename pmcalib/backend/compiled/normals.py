"""Standard normals by Box and Muller's transform, which vectorises as NumPy's ziggurat cannot.

    (z1, z2) = sqrt(-2 log(1 - u1)) * (cos 2a, sin 2a),    with a = pi (u2 - 1/2)

The half angle `a` is within pi / 2, where ten terms of each series give full precision.
"""

import math

import numpy as np
from numba.core import types

from pmcalib.backend.compiled.elementary import log
from pmcalib.backend.compiled.function import compiled, exact_helper

# Taylor coefficients in the square of the angle, highest power first.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_WRITABLE = types.Array(types.float64, 1, "C")


@exact_helper
def _series(c: tuple[float, ...], z: float) -> float:
    p = (((c[0] * z + c[1]) * z + c[2]) * z + c[3]) * z + c[4]
    return ((((p * z + c[5]) * z + c[6]) * z + c[7]) * z + c[8]) * z + c[9]


@compiled(_WRITABLE, _WRITABLE)
def _transform(first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(first)):
        radius = np.sqrt(-2 * log(1 - first[i]))
        half = np.pi * (second[i] - 0.5)
        cosine = _series(_COSINE, half * half)
        sine = half * _series(_SINE, half * half)
        first[i] = radius * (cosine * cosine - sine * sine)
        second[i] = 2 * radius * sine * cosine


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Distributed as `rng.standard_normal(shape)`."""
    size = math.prod(shape)
    pairs = rng.random((2, (size + 1) // 2))
    _transform(pairs[0], pairs[1])
    return pairs.ravel()[:size].reshape(shape)
