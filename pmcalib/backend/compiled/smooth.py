"""Second derivatives for every Op that has first ones.

An Op's `pullback` reads saved work and calls other Ops, none of which can be differentiated. So its
gradients pass through a marker, which compiling removes. Asked for its own gradient, the marker
takes differences of that Op's value and analytic gradient. PyTensor's chain rule does the rest.

For an Op ``y = f(x)`` with Jacobian `J` and a cotangent `c`, the gradient is ``g = J(x)^T c``. For
a cotangent `d` of `g`, the marker returns two slopes along `d`:

    by x:   d/dh g(x + h d)        which is (the Hessian of c^T f) d
    by c:   d/dh f(x + h d)        which is J d
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, NullType, grad_not_implemented
from pytensor.graph import Apply, Constant, FunctionGraph, Op, graph_replace, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.tensor.blockwise import Blockwise, BlockwiseWithCoreShape
from pytensor.tensor.rewriting.basic import register_specialize

from pmcalib.backend.compiled.interpreter import Interpreter, PassThrough
from pmcalib.backend.compiled.object_mode import ObjectModeOp
from pmcalib.backend.compiled.slope import Box, slope
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Tensor

type _Tensors = Sequence[Tensor]
type _Pullback = Callable[[Any, _Tensors, _Tensors, _Tensors], list[Tensor]]


class SmoothOp(Op):
    """The base of our Ops. A subclass that defines `pullback` gets second derivatives from it.

    That `pullback` need return only the gradients of the differentiable inputs.
    A derivative that it cannot give is an error, and never a silent zero.
    """

    #: The leading inputs and outputs that `pullback` covers, if not all.
    n_differentiable: ClassVar[tuple[int, int] | None] = None
    #: Pairs of an input and the one it is computed from, whose gradient includes both effects.
    derived: ClassVar[tuple[tuple[int, int], ...]] = ()
    #: Limits that differences must respect, for an Op with one differentiable input.
    box: Box | None = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "pullback" in vars(cls):
            cls.pullback = _marking(cls.pullback)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i not in dict(self.derived)] * len(node.outputs) for i in range(len(node.inputs))]


def _is_given(cotangent: Tensor) -> bool:
    return not isinstance(cotangent.type, DisconnectedType | NullType)


def _no_gradients(op: SmoothOp, inputs: _Tensors, start: int) -> list[Tensor]:
    """For the inputs from `start` on: an error if the cost turns out to need them."""
    return [
        DisconnectedType()() if i in dict(op.derived) else grad_not_implemented(op, i, inputs[i])
        for i in range(start, len(inputs))
    ]


def _marking(pullback: _Pullback) -> _Pullback:
    @wraps(pullback)
    def marked(
        op: SmoothOp, inputs: _Tensors, outputs: _Tensors, cotangents: _Tensors
    ) -> list[Tensor]:
        n_inputs, n_outputs = op.n_differentiable or (len(inputs), len(outputs))
        if any(map(_is_given, cotangents[n_outputs:])) or not any(map(_is_given, cotangents)):
            return _no_gradients(op, inputs, 0)
        used = tuple(j for j, cotangent in enumerate(cotangents) if _is_given(cotangent))
        given = [c if _is_given(c) else DisconnectedType()() for c in cotangents]
        gradients = pullback(op, inputs, outputs, given)[:n_inputs]
        marker = _Gradients(op, n_inputs, used)
        node = marker.make_node(*gradients, *inputs, *(cotangents[j] for j in used))
        return [*node.outputs, *_no_gradients(op, inputs, n_inputs)]

    return marked


class _Gradients(PassThrough):
    """`(*gradients, *inputs, *cotangents)` to the `count` gradients of one use of `op`.

    The cotangents are those of its outputs `used`.
    """

    __props__ = ("op", "count", "used")

    def __init__(self, op: SmoothOp, count: int, used: tuple[int, ...]) -> None:
        super().__init__(count)
        self.op = op
        self.used = used

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        apart = {*range(self.count), *(self.count + i for i, _ in self.op.derived)}
        return [[i not in apart] * self.count for i in range(len(node.inputs))]

    def pullback(self, inputs: _Tensors, outputs: _Tensors, cotangents: _Tensors) -> list[Tensor]:
        """The Hessian is symmetric, so the cotangents of the gradients are a direction to step in.

        Along it, the gradients' slopes go to the inputs, and the outputs' to their cotangents.
        """
        count = self.count
        n_used = len(self.used)
        op_inputs = inputs[count:-n_used]
        given = inputs[-n_used:]
        moving = [i for i in range(count) if _is_given(cotangents[i])]
        # The Op may read its constants while it builds its gradient.
        stand_ins = [
            v if isinstance(v, Constant) and i not in moving else v.type()
            for i, v in enumerate(op_inputs)
        ]
        arguments = list(stand_ins)
        for i, source in self.op.derived:
            if source in moving:
                arguments[i] = graph_replace(op_inputs[i], {op_inputs[source]: stand_ins[source]})
        values = self.op.make_node(*arguments).outputs
        weights = {j: cotangent.type() for j, cotangent in zip(self.used, given, strict=True)}
        every = [weights.get(j, DisconnectedType()()) for j in range(len(values))]
        gradients = self.op.pullback(arguments, values, every)[:count]

        fixed = [i for i, v in enumerate(stand_ins) if i not in moving and v is not op_inputs[i]]
        run = Interpreter(
            [*(stand_ins[i] for i in moving + fixed), *weights.values()],
            [*gradients, *(values[j] for j in self.used)],
        )
        shapes = [v.type.shape for v in (*op_inputs[:count], *given)]
        call = ObjectModeOp(_Slopes(run, len(moving), count, self.op.box), shapes)
        slopes = call.make_node(
            *(cotangents[i] for i in moving), *(op_inputs[i] for i in moving + fixed), *given
        ).outputs
        unused = [DisconnectedType()() for _ in range(count)]
        return [
            *unused,
            *slopes[:count],
            *_no_gradients(self.op, op_inputs, count),
            *slopes[count:],
        ]


@dataclass(frozen=True, eq=False)
class _Slopes:
    """From directions for the first `n_moving` inputs of `run`, and all its inputs, to the slopes
    of its outputs. The first `n_gradients` of those are gradients."""

    run: Interpreter
    n_moving: int
    n_gradients: int
    box: Box | None

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        n = self.n_moving
        directions = arrays[:n]
        point = arrays[n : 2 * n]
        rest = arrays[2 * n :]

        def function(vector: np.ndarray) -> np.ndarray:
            return np.concatenate(self.run(*_split(vector, point), *rest), axis=None)

        with one_blas_thread():
            results = self.run(*point, *rest)
            watched = sum(np.size(result) for result in results[: self.n_gradients])
            start, direction = (np.concatenate(part, axis=None) for part in (point, directions))
            return _split(slope(function, start, direction, self.box, watched), results)


def _split(vector: np.ndarray, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    pieces = np.split(vector, np.cumsum([np.size(array) for array in like])[:-1])
    return [piece.reshape(np.shape(array)) for piece, array in zip(pieces, like, strict=True)]


@_vectorize_node.register(_Gradients)
def _vectorize(op: _Gradients, node: Apply, *batched: Tensor) -> list[Tensor]:
    """A batch has first derivatives only."""
    return list(batched[: op.count])


@register_specialize
@node_rewriter([_Gradients])
def _unmark_pmcalib_gradients(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    """By this stage every derivative has been taken."""
    return node.inputs[: node.op.count]


@node_rewriter([Blockwise])
def _shape_pmcalib_batch(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Numba loops over a batch only if it knows the shapes of a result. The first shows them."""
    core_op = node.op.core_op
    if not isinstance(core_op, SmoothOp):
        return None
    first = (0,) * node.op.batch_ndim(node)
    results = core_op.make_node(*(batch[first] for batch in node.inputs)).outputs
    inputs = [*node.inputs, *(pt.shape(result) for result in results)]
    return BlockwiseWithCoreShape(inputs, node.outputs)(*inputs, return_list=True)


# Just after PyTensor has done the same for each Op that can infer its shapes.
optdb.register(
    "pmcalib_batches",
    dfs_rewriter(_shape_pmcalib_batch),
    "numba",
    position=100.1,
    overwrite_existing=True,
)
