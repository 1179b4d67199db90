"""BLAS and LAPACK for compiled functions: in place, cacheable, and without exceptions.

The raw routines take Fortran's arguments in Fortran's order, with plain numbers for scalars and an
array (or a slice that starts at the right element) for each pointer. Fortran sees a C-ordered
matrix transposed, so our lower triangle is its upper one.

The helpers work on the lower triangle of a symmetric `(n, n)` matrix ``A = L L^T``. `cholesky`
turns `A` into `L`, and `invert_lower` turns `L` into ``A^-1``. Indices are cast to `np.uintp` where
Numba's check for a negative index would keep a loop from vectorising.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from pmcalib.backend.compiled.function import Lowering, helper
from pmcalib.backend.compiled.panel import WIDTH, substitute

# Fortran's one-letter options.
UPPER = ord("U")
LEFT = ord("L")
RIGHT = ord("R")
PLAIN = ord("N")
TRANSPOSED = ord("T")
NON_UNIT = ord("N")
# Up to this order a factor stays in the processor's cache, and thin panels are faster than LAPACK.
# The limit was chosen by hand. `benchmarks/mechanisms.py panels` measures the gain below it.
_LARGEST = 640


def routine(name: str, library: str = "blas") -> Callable[..., int]:
    """Bind a routine of SciPy's BLAS or LAPACK. A LAPACK routine returns its `info`."""
    symbol = f"pmcalib_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    pointer = ir.IntType(8).as_pointer()
    integer = ir.IntType(32)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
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
    def call(typing_context: Context, *arguments: types.Type) -> Lowering:
        return types.int32(types.StarArgTuple.from_types(arguments)), generate  # type: ignore[attr-defined]

    return call


dgemm = routine("dgemm")
dtrmm = routine("dtrmm")
dtrsm = routine("dtrsm")
dpotrf = routine("dpotrf", "lapack")
dtrtri = routine("dtrtri", "lapack")
dlauum = routine("dlauum", "lapack")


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
def _new_panel(rows: int) -> tuple[np.ndarray, int]:
    """Room for a panel, and a start in it from which no vector straddles two lines of the cache."""
    room = np.empty(rows * WIDTH + 8)
    return room, (64 - int(room.ctypes.data % 64)) // 8


@helper
def cholesky(a: np.ndarray) -> float:
    """Replace the lower triangle by its factor. Return the log determinant, or NaN on failure."""
    n = len(a)
    total = 0.0
    if n > _LARGEST:
        total = 0.0 if dpotrf(UPPER, n, a, n) == 0 else np.nan
    else:
        panel, origin = _new_panel(n)
        # The panel holds some rows as its columns. The short one comes first, where it costs least.
        for end in range((n - 1) % WIDTH + 1, n + 1, WIDTH):
            start = max(end - WIDTH, 0)
            for k in range(start * WIDTH, end * WIDTH):
                panel[np.uintp(origin + k)] = 0.0
            for i in range(start, end):
                for k in range(i + 1):
                    panel[np.uintp(origin + k * WIDTH + i - start)] = a[np.uintp(i), k]
            substitute(a, 0, n, 1, panel, origin, WIDTH, 0, start, False)
            substitute(panel, origin - start, 1, WIDTH, panel, origin, WIDTH, start, end, True)
            for i in range(start, end):
                for k in range(i + 1):
                    a[np.uintp(i), k] = panel[np.uintp(origin + k * WIDTH + i - start)]
    for i in range(n):
        total += 2 * np.log(a[i, i])
    return total if np.isfinite(total) else np.nan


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
    for top in range(n % 4, n, 4):  # four rows at a time make whole vectors, in a third of the time
        for j in range(np.uintp(top)):
            for r in range(4):
                a[j, np.uintp(top + r)] = a[np.uintp(top + r), j]
    for i in range(n):
        for back in range(min((i - n) % 4, i)):
            a[i - 1 - back, i] = a[i, i - 1 - back]


@helper
def copy_lower(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a lower triangle."""
    for i in range(len(source)):
        for k in range(i + 1):
            target[i, k] = source[i, k]


@helper
def invert_triangle(out: np.ndarray) -> None:
    """Invert a lower triangle by halves, in two thirds of the time that `dtrtri` takes."""
    # The inverse of [[A, 0], [B, C]] is [[A^-1, 0], [-C^-1 B A^-1, C^-1]].
    n = width = len(out)
    while width > 32:
        width = (width + 1) // 2
    for k in range(1, (n - 1) // width + 2):
        start = (k - 1) * width
        middle = min(k * width, n)
        dtrtri(UPPER, NON_UNIT, middle - start, out[start, start:], n)
        # The half that ends here is inverted, and its partner is not yet.
        half = (k & -k) * width  # the largest power of two that divides k
        if middle < n:
            start = middle - half
            rows = min(half, n - middle)
            first = out[start, start:]
            below = out[middle, start:]
            second = out[middle, middle:]
            dtrmm(LEFT, UPPER, PLAIN, NON_UNIT, half, rows, -1.0, first, n, below, n)
            dtrsm(RIGHT, UPPER, PLAIN, NON_UNIT, half, rows, 1.0, second, n, below, n)


@helper
def invert_lower(out: np.ndarray) -> None:
    """Replace a lower Cholesky factor by the lower triangle of its matrix's inverse."""
    n = len(out)
    if n > _LARGEST:
        invert_triangle(out)
        dlauum(UPPER, n, out, n)
        return
    panel, origin = _new_panel(n)
    # Solve for some columns of the identity. Later ones need none of the factor that these replace.
    for start in range(0, n, WIDTH):
        rows = n - start
        for k in range(rows * WIDTH):
            panel[np.uintp(origin + k)] = 0.0
        for c in range(min(WIDTH, rows)):
            panel[np.uintp(origin + c * (WIDTH + 1))] = 1.0
        substitute(out, start * (n + 1), n, 1, panel, origin, WIDTH, 0, rows, False)
        last = origin + (rows - 1) * WIDTH
        substitute(out, n * n - 1, -1, -n, panel, last, -WIDTH, 0, rows, False)
        for i in range(rows):
            row = np.uintp(start + i)
            at = origin + i * WIDTH
            for c in range(min(WIDTH, i + 1)):
                out[row, np.uintp(start + c)] = panel[np.uintp(at + c)]
