"""A tape as an Op."""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit
from pytensor.tensor import TensorType

from pmcalib.backend.compiled.function import FLOAT, Lowering, as_argument
from pmcalib.backend.tapes.machine import play
from pmcalib.backend.tapes.program import FAILED, Tape

_WORD = ir.IntType(64)


class Play(Op):
    """Plays a tape, whose outputs have these types. It has no gradient, so it comes in last."""

    def __init__(self, tape: Tape, kinds: Sequence[TensorType]) -> None:
        self.tape = tape
        self._kinds = kinds

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [kind() for kind in self._kinds])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        for cell, value in zip(outputs, self.tape.play(inputs), strict=True):
            cell[0] = value

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


@numba_funcify.register(Play)
def _funcify(op: Play, node: Apply, **kwargs: object) -> Dispatcher:
    """The code holds the program's address, so it has no cache key, and it keeps the tape alive."""
    tape = op.tape
    emit = play.emitter()[0]
    kinds = [types.Array(FLOAT, view.at.ndim, "C") for view in tape.outputs]

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        [given] = signature.args
        fits = cgutils.true_bit
        arrays = []
        borrowed = []
        items = zip(cgutils.unpack_tuple(builder, values[0]), given, tape.inputs, strict=True)
        for value, kind, view in items:
            wanted = types.Array(FLOAT, view.at.ndim, "C", readonly=True)
            borrowed.append((wanted, as_argument(context, builder, value, kind, wanted)))
            arrays.append(context.make_array(wanted)(context, builder, borrowed[-1][1]))
            fits = builder.and_(
                fits, builder.icmp_signed("==", arrays[-1].nitems, _WORD(view.at.size))
            )
        outputs = [_empty(context, builder, view.at.shape) for view in tape.outputs]
        arrays += outputs
        ports = cgutils.alloca_once(builder, _WORD, 2 * len(arrays))
        for i, array in enumerate(arrays):
            builder.store(builder.ptrtoint(array.data, _WORD), cgutils.gep(builder, ports, 2 * i))
            builder.store(_WORD(0), cgutils.gep(builder, ports, 2 * i + 1))
        scratch = context.nrt.allocate(builder, _WORD(8 * tape.program.scratch))
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (ports, scratch)]
        rows = builder.zext(fits, _WORD)  # none if an input has the wrong size
        worked = emit(builder, [_WORD(tape.program.address), *addresses, rows])[1]
        context.nrt.free(builder, scratch)
        for kind, value in borrowed:
            context.nrt.decref(builder, kind, value)
        members = [array._getvalue() for array in outputs]  # noqa: SLF001
        result = context.make_tuple(builder, signature.return_type, members)
        with cgutils.if_unlikely(builder, builder.not_(builder.and_(fits, worked))):
            context.nrt.decref(builder, signature.return_type, result)
            context.call_conv.return_user_exc(builder, RuntimeError, (FAILED,))
        return result

    @intrinsic
    def call(typing_context: Context, given: types.Type) -> Lowering:
        return types.Tuple(kinds)(given), generate  # type: ignore[attr-defined]

    def all_outputs(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return call(inputs)

    def only_output(*inputs: np.ndarray) -> np.ndarray:
        return call(inputs)[0]

    return numba_njit(only_output if len(kinds) == 1 else all_outputs)


def _empty(
    context: BaseContext, builder: ir.IRBuilder, shape: tuple[int, ...]
) -> cgutils.Structure:
    """Write the code of `np.empty(shape)`."""
    like = np.empty(shape)
    owner = context.nrt.meminfo_alloc_aligned(builder, _WORD(like.nbytes), 32)
    data = builder.bitcast(context.nrt.meminfo_data(builder, owner), ir.DoubleType().as_pointer())
    array = context.make_array(types.Array(FLOAT, len(shape), "C"))(context, builder)
    lengths = [_WORD(length) for length in shape]
    strides = [_WORD(stride) for stride in like.strides]
    populate_array(array, data, lengths, strides, 8, owner)
    return array
