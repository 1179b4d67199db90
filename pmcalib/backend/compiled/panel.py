"""A triangular solve for a thin panel of right-hand sides, whose sums stay in vector registers.

On matrices that fit in the cache, LAPACK spends half its time copying blocks and in its slow
triangular kernels. Numba cannot keep a tile in registers, so this one loop is written in LLVM's
own vectors, which suit any processor. It also compiles in a moment.
"""

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmcalib.backend.compiled.function import Lowering

# Twelve sums, three operands and one multiplier fill the sixteen registers of AVX2.
_ROWS = 4
_VECTORS = 3
_LANES = 4
#: The number of right-hand sides.
WIDTH = _VECTORS * _LANES
_WORD = ir.IntType(64)
_REAL = ir.DoubleType()
_VECTOR = ir.VectorType(_REAL, _LANES)
_POINTER = _REAL.as_pointer()
_KIND = ir.FunctionType(ir.VoidType(), [_POINTER, _WORD, _WORD, _POINTER, *[_WORD] * 4])
_FUSED = ("contract",)


@intrinsic
def substitute(typing_context: Context, *arguments: types.Type) -> Lowering:
    """`(matrix, corner, down, across, panel, origin, step, first, end, root)`: solve ``L X = B``.

    In the flattened arrays, ``L[i, k]`` is ``matrix[corner + i * down + k * across]``, and row `i`
    of `B` starts at ``panel[origin + i * step]``. Its rows from `first` to `end` become those of
    `X`, as the earlier ones already have. With `root`, `L` lies in the panel itself and is found
    on the way, as in Cholesky's method.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        given = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for value, kind in zip(
                cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True
            )
        ]
        matrix, corner, down, across, panel, origin, *rest = given
        function = cgutils.get_or_insert_function(builder.module, _KIND, "pmcalib_substitute")
        if function.is_declaration:
            _define(function)
        matrix = builder.gep(matrix, [corner])
        panel = builder.gep(panel, [origin])
        builder.call(function, [matrix, down, across, panel, *rest])

    return types.void(types.StarArgTuple.from_types(arguments)), generate  # type: ignore[attr-defined]


def _define(function: ir.Function) -> None:
    # Forward substitution, X[i] = (B[i] - sum over k < i of L[i, k] X[k]) / L[i, i], for a tile
    # of `_ROWS` rows at a time.
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    b = ir.IRBuilder(function.append_basic_block())
    matrix, down, across, panel, step, first, end, root = function.args
    sums = [[b.alloca(_VECTOR) for _ in range(_VECTORS)] for _ in range(_ROWS)]
    square_root = b.module.declare_intrinsic("llvm.sqrt", [_REAL])

    def places(row: ir.Value) -> list[ir.Value]:
        start = b.gep(panel, [b.mul(row, step)])
        starts = (b.gep(start, [_WORD(v * _LANES)]) for v in range(_VECTORS))
        return [b.bitcast(pointer, _VECTOR.as_pointer()) for pointer in starts]

    def read(pointers: list[ir.Value]) -> list[ir.Value]:
        return [b.load(pointer, align=8) for pointer in pointers]

    def write(vectors: list[ir.Value], pointers: list[ir.Value]) -> None:
        for vector, pointer in zip(vectors, pointers, strict=True):
            b.store(vector, pointer, align=8)

    def spread(value: ir.Value) -> ir.Value:
        one = b.insert_element(_VECTOR(ir.Undefined), value, cgutils.int32_t(0))
        return b.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, _LANES)(None))

    def entry(row: ir.Value, column: ir.Value) -> ir.Value:
        return b.load(b.gep(b.gep(matrix, [b.mul(row, down)]), [b.mul(column, across)]))

    def eliminate(r: int, column: ir.Value, solved: list[ir.Value]) -> None:
        scale = spread(entry(rows[r], column))
        pairs = zip(read(sums[r]), solved, strict=True)
        write([b.fsub(s, b.fmul(scale, x, flags=_FUSED), flags=_FUSED) for s, x in pairs], sums[r])

    with cgutils.for_range_slice(b, first, end, _WORD(_ROWS)) as (top, _):
        # A tile that overhangs the end repeats the last row, and does not store the repeats.
        wanted = [b.add(top, _WORD(r)) for r in range(_ROWS)]
        last = b.sub(end, _WORD(1))
        rows = [b.select(b.icmp_signed("<", row, end), row, last) for row in wanted]
        for r in range(_ROWS):
            write(read(places(rows[r])), sums[r])
        with cgutils.for_range(b, top) as loop:
            solved = read(places(loop.index))
            for r in range(_ROWS):
                eliminate(r, loop.index, solved)
        for r, row in enumerate(wanted):
            with b.if_then(b.icmp_signed("<", row, end), likely=True):
                with b.if_else(b.icmp_signed("!=", root, _WORD(0))) as (unknown, known):
                    with unknown:
                        write(read(sums[r]), places(row))
                        computed = b.call(square_root, [entry(row, row)]), b.block
                    with known:
                        given = entry(row, row), b.block
                pivot = b.phi(_REAL)
                pivot.add_incoming(*computed)
                pivot.add_incoming(*given)
                scale = spread(b.fdiv(_REAL(1), pivot))
                solved = [b.fmul(total, scale) for total in read(sums[r])]
                write(solved, places(row))
                for later in range(r + 1, _ROWS):
                    eliminate(later, row, solved)
    b.ret_void()
