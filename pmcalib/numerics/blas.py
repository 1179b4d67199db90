"""BLAS and LAPACK for kernels: in place, cacheable, and without exceptions.

The raw routines take Fortran's arguments in Fortran's order, with plain numbers for scalars and an
array (or a slice that starts at the right element) for each pointer. Fortran sees a C-ordered
matrix transposed, so our lower triangle is its upper one.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from pmcalib.numerics.compiled import helper

UPPER, LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = map(ord, "ULLRNTN")
# Below this size a plain loop beats the cost of calling LAPACK.
_SMALL = 12


def routine(name: str, library: str = "blas") -> Any:
    """Bind a routine of SciPy's BLAS or LAPACK. A LAPACK routine returns its `info`."""
    symbol = f"pmcalib_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = []
        items = cgutils.unpack_tuple(builder, values[0])
        for value, kind in zip(items, signature.args[0], strict=True):
            if isinstance(kind, types.Array):
                addresses.append(context.make_array(kind)(context, builder, value).data)
            else:
                target = types.float64 if isinstance(kind, types.Float) else types.int32
                value = context.cast(builder, value, kind, target)
                addresses.append(cgutils.alloca_once_value(builder, value))
        info = cgutils.alloca_once_value(builder, integer(0))
        if library == "lapack":
            addresses.append(info)
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(addresses))
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        builder.call(function, [builder.bitcast(address, pointer) for address in addresses])
        return builder.load(info)

    @intrinsic
    def call(typing_context: Any, *arguments: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(arguments)), generate  # type: ignore[attr-defined]

    return call


dgemm, dsyrk, dtrmm, dtrsm = map(routine, ("dgemm", "dsyrk", "dtrmm", "dtrsm"))
dpotrf, dtrtri, dlauum = (routine(name, "lapack") for name in ("dpotrf", "dtrtri", "dlauum"))


@helper
def dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    """Inner product of the first `count` elements."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@helper
def add_scaled(out: np.ndarray, scale: float, a: np.ndarray, count: int) -> None:
    """Add `scale * a` to the first `count` elements of `out`."""
    for i in range(count):
        out[i] += scale * a[i]


@helper
def cholesky(a: np.ndarray) -> float:
    """Replace the lower triangle by its factor. Return the log determinant, or NaN on failure."""
    n = len(a)
    if n <= _SMALL:
        for i in range(n):
            for j in range(i + 1):
                value = a[i, j]
                for k in range(j):
                    value -= a[i, k] * a[j, k]
                a[i, j] = np.sqrt(value) if i == j else value / a[j, j]
    elif dpotrf(UPPER, n, a, n) != 0:
        return np.nan
    total = 0.0
    for i in range(n):
        total += np.log(a[i, i])
    return 2 * total if np.isfinite(total) else np.nan


@helper
def forward_solve(factor: np.ndarray, b: np.ndarray) -> None:
    """Replace `b` by `L^-1 b`."""
    for i in range(len(factor)):
        b[i] = (b[i] - dot(factor[i], b, i)) / factor[i, i]


@helper
def backward_solve(factor: np.ndarray, b: np.ndarray) -> None:
    """Replace `b` by `L^-T b`."""
    for i in range(len(factor) - 1, -1, -1):
        b[i] /= factor[i, i]
        add_scaled(b, -b[i], factor[i], i)


@helper
def mirror(a: np.ndarray) -> None:
    """Copy the lower triangle to the upper one."""
    n = len(a)
    for start in range(0, n, 16):  # in strips, to stay in cache
        for i in range(start, n):
            for j in range(start, min(start + 16, i)):
                a[j, i] = a[i, j]


@helper
def invert_lower(factor: np.ndarray) -> None:
    """Replace a lower Cholesky factor by the lower triangle of its matrix's inverse."""
    n = len(factor)
    if n > _SMALL:
        dtrtri(UPPER, NON_UNIT, n, factor, n)
        dlauum(UPPER, n, factor, n)
        return
    for j in range(n):
        factor[j, j] = 1 / factor[j, j]
        for i in range(j + 1, n):
            value = 0.0
            for k in range(j, i):
                value -= factor[i, k] * factor[k, j]
            factor[i, j] = value / factor[i, i]
    for i in range(n):
        for j in range(i + 1):
            value = 0.0
            for k in range(i, n):
                value += factor[k, i] * factor[k, j]
            factor[i, j] = value
