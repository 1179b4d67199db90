"""What our Ops share: type checks, a Numba implementation, and a direct path for plain arrays."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core import types
from numba.core.dispatcher import Dispatcher
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from pmcalib.backend.compiled.function import Compiled
from pmcalib.backend.compiled.object_mode import in_object_mode
from pmcalib.backend.compiled.smooth import SmoothOp
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Tensor, Value

_PLAIN = frozenset({np.ndarray, np.float64, float, list})
# An array up to this many bytes enters a graph as a constant, since nutpie takes half a second to
# compile each shared variable. Numba is slow to compile a larger constant, and cannot cache one.
# The limit was chosen by hand.
_LARGEST_CONSTANT = 250_000


def is_symbolic(*values: object) -> bool:
    """Whether any of the values is a PyTensor variable."""
    # The first test is many times faster, which counts when draws are evaluated one by one.
    return not _PLAIN.issuperset(map(type, values)) and any(isinstance(v, Variable) for v in values)


def dense_cotangent(cotangent: Variable, output: Variable) -> Variable:
    """The cotangent of an output, or zeros if the cost does not use that output."""
    return pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent


def as_input(value: Value) -> Tensor:
    """A tensor as it is, or one that stands for a fixed array."""
    if is_symbolic(value) or np.asarray(value).nbytes <= _LARGEST_CONSTANT:
        return pt.as_tensor(value)
    tensor = pytensor.shared(value, borrow=True)
    tensor.tag.pmcalib_fixed = True
    return tensor


class CompiledOp(SmoothOp):
    """An Op that runs one `Compiled`, in nopython mode under the Numba back end.

    A subclass sets `function`, whose arguments are all arrays of at least one dimension and which
    returns a tuple of float arrays, and `ranks`, the number of dimensions of each.

    To have a gradient it sets `n_differentiable`, and `gradient_function`, another `Compiled`:

        gradient_function(*inputs, *the outputs numbered in `saved`, *cotangents) -> gradients

    There is a cotangent for each differentiable output, of zeros if the cost does not use it, and
    a gradient for each differentiable input. An Op whose gradient is simpler defines `pullback`.
    """

    __props__ = ()
    function: Compiled
    ranks: tuple[int, ...]
    gradient_function: ClassVar[Compiled | None] = None
    saved: ClassVar[tuple[int, ...]] = ()

    def run(self, *inputs: Value) -> Sequence[Value]:
        """Return all outputs: tensors if any input is one, and otherwise arrays, at once."""
        if not is_symbolic(*inputs):
            return self.function(*map(np.ascontiguousarray, inputs))
        return self.make_node(*map(as_input, inputs)).outputs

    def make_node(self, *inputs: Value) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        for position, (tensor, kind) in enumerate(
            zip(tensors, self.function.arguments, strict=True)
        ):
            assert isinstance(kind, types.Array)
            if (tensor.dtype, tensor.ndim) != (str(kind.dtype), kind.ndim):
                raise TypeError(
                    f"Input {position} of {self} must be {kind.dtype} with {kind.ndim} "
                    f"dimensions, not {tensor.dtype} with {tensor.ndim}."
                )
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks]
        return Apply(self, tensors, outputs)

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        for cell, value in zip(outputs, self.run(*inputs), strict=True):
            cell[0] = value

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        if self.gradient_function is None or self.n_differentiable is None:
            raise NotImplementedError(f"{self} has no gradient.")
        n_inputs, n_outputs = self.n_differentiable
        op = _Gradient(self.gradient_function, tuple(v.ndim for v in inputs[:n_inputs]))
        dense = map(dense_cotangent, cotangents[:n_outputs], outputs)
        return op.make_node(*inputs, *(outputs[j] for j in self.saved), *dense).outputs

    def lighten(self, graph: FunctionGraph, node: Apply) -> Sequence[Tensor] | None:
        """Outputs to use instead, if less work gives all those that `graph` uses."""
        return None

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


class _Gradient(CompiledOp):
    """The `gradient_function` of another Op."""

    __props__ = ("function", "ranks")  # type: ignore[assignment]

    def __init__(self, function: Compiled, ranks: tuple[int, ...]) -> None:
        self.function = function
        self.ranks = ranks

    def __str__(self) -> str:
        return f"Gradient{{{self.function.function.__module__}}}"


@register_specialize
@node_rewriter([CompiledOp])
def _lighten_pmcalib_op(fgraph: FunctionGraph, node: Apply) -> Sequence[Tensor] | None:
    return node.op.lighten(fgraph, node)


@register_funcify_and_cache_key(CompiledOp)
def _funcify(op: CompiledOp, node: Apply, **kwargs: object) -> tuple[Dispatcher, str | None]:
    def evaluate(inputs: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        with one_blas_thread():
            return op.run(*inputs)

    try:
        call, symbol = op.function.link()
    except (AttributeError, TypeError):  # Numba has changed: slower, but the same values
        return in_object_mode(evaluate, node), None

    def all_outputs(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return call(inputs)

    def only_output(*inputs: np.ndarray) -> np.ndarray:
        return call(inputs)[0]

    return numba_njit(only_output if len(op.ranks) == 1 else all_outputs), symbol


class JacobianOp(CompiledOp):
    """An Op from a vector and a buffer to a vector and its Jacobian, which gives the gradient."""

    ranks = (1, 2)
    n_differentiable = (1, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        gradient = (cotangents[0][:, None] * outputs[1]).sum(axis=0)
        return [pt.specify_shape(gradient, inputs[0].type.shape)]
