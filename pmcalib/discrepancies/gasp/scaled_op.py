"""The covariance of a scaled GP (Gu and Wang 2018), from that of the plain one.

Scaling weighs the GP's density by ``exp(-|f|^2 / (2 v))``, where `f` holds its values at the
measured places and `v` is the *ridge*. If ``f = W u`` for latent values `u` of covariance `K`, then
with ``P = (W'W)^-1`` their scaled covariance is

    C = (K^-1 + (v P)^-1)^-1 = M K = v (P - M P),    where    M = P (K / v + P)^-1.

Without knots among the sites, `W` and `P` are the identity.
"""

import numpy as np

from pmcalib.backend.compiled.blas import (
    PLAIN,
    TRANSPOSED,
    cholesky,
    dgemm,
    dot,
    invert_lower,
    mirror,
)
from pmcalib.backend.compiled.function import MATRIX, VECTOR, compiled, helper
from pmcalib.backend.compiled.op import CompiledOp

#: Stands for ``P = I``, which saves two products.
IDENTITY = np.empty((0, 0))
# The gradient forms a product this many rows at a time, to skip its upper triangle. Chosen by hand.
_PANEL = 64


@helper
def _product(a: np.ndarray, b: np.ndarray, n: int) -> np.ndarray:
    """``a @ b``, for matrices `(n, n)` that may be flattened."""
    out = np.empty((n, n))
    dgemm(PLAIN, PLAIN, n, n, n, 1.0, b, n, a, n, 0.0, out, n)
    return out


@compiled(VECTOR, VECTOR, MATRIX)
def _scale(
    plain: np.ndarray, ridge: np.ndarray, inverse_gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n = int(np.sqrt(len(plain)) + 0.5)
    has_knots = len(inverse_gram) > 0
    v = ridge[0]
    shrink = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            p = inverse_gram[i, j] if has_knots else (1.0 if i == j else 0.0)
            shrink[i, j] = plain[i * n + j] / v + p
    v += 0 * cholesky(shrink)  # NaN if it fails
    invert_lower(shrink)
    mirror(shrink)
    if has_knots:
        shrink = _product(inverse_gram, shrink, n)

    if plain[0] < 1e-3 * v * (inverse_gram[0, 0] if has_knots else 1.0):
        # M is so near the identity that the difference below would lose its digits.
        out = _product(shrink, plain, n)
    else:
        out = _product(shrink, inverse_gram, n) if has_knots else shrink.copy()
        for i in range(n):
            for j in range(i + 1):
                p = inverse_gram[i, j] if has_knots else (1.0 if i == j else 0.0)
                out[i, j] = v * (p - out[i, j])
    mirror(out)
    return out.reshape(n * n), shrink


@compiled(VECTOR, VECTOR, MATRIX, VECTOR, MATRIX, VECTOR)
def _gradient(
    plain: np.ndarray,
    ridge: np.ndarray,
    inverse_gram: np.ndarray,
    scaled: np.ndarray,
    shrink: np.ndarray,
    cotangent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Given the cotangent `G` of `C`, that of `K` is ``M' G M``."""
    n = len(shrink)
    half = _product(cotangent, shrink, n)
    by_plain = np.empty((n, n))
    for start in range(0, n, _PANEL):
        end = min(n, start + _PANEL)
        columns = shrink[0, start:]
        rows = by_plain[start]
        dgemm(PLAIN, TRANSPOSED, end, end - start, n, 1.0, half, n, columns, n, 0.0, rows, n)
    mirror(by_plain)
    flat = by_plain.reshape(n * n)
    # Multiplying K and v by one factor multiplies C by it, which gives the slope by v.
    by_ridge = np.empty(1)
    by_ridge[0] = (dot(scaled, cotangent, n * n) - dot(plain, flat, n * n)) / ridge[0]
    return flat, by_ridge


class ScaledCovariance(CompiledOp):
    """`(K, [v], P)` to `C` and `M`. `K` and `C` are flattened.

    The cotangent of `C` must be symmetric, as the likelihood's is.
    """

    function = _scale
    ranks = (1, 2)
    n_differentiable = (2, 1)
    gradient_function = _gradient
    saved = (0, 1)
