"""Ops for work that only Python can do."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pmcalib.backend.compiled.object_mode import ObjectModeOp
from pmcalib.backend.compiled.op import CompiledOp, dense_cotangent, is_symbolic
from pmcalib.backend.compiled.smooth import SmoothOp
from pmcalib.backend.runtime.types import Tensor, Value

#: From a vector to its outputs, followed by a function from their cotangents to its gradient.
type Differentiable = Callable[[np.ndarray], Sequence[Any]]


class PythonCall(ObjectModeOp, SmoothOp):
    """Call `function(*arrays)`, which returns one float array for each of `shapes`.

    A subclass that defines `pullback` has first and second derivatives.
    """


class CapturedArrays(PythonCall):
    """A `CompiledOp` whose last inputs stay out of the graph, since a sampler copies those twice.

    A tape reads the `captured` arrays in place. Anywhere else the call goes through Python.
    """

    def __init__(
        self, op: CompiledOp, captured: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
    ) -> None:
        super().__init__(partial(_run_with, op, captured), shapes)
        self.op = op
        self.captured = captured


def _run_with(
    op: CompiledOp, captured: Sequence[np.ndarray], *inputs: np.ndarray
) -> Sequence[Value]:
    return op.run(*inputs, *captured)


class _LastPass:
    """Keeps each thread's last forward pass for the backward one, which repeats it if it must."""

    def __init__(self, function: Differentiable) -> None:
        self.function = function
        self._last: dict[int, tuple[bytes, Callable[..., np.ndarray]]] = {}

    def __reduce__(self) -> tuple[type["_LastPass"], tuple[Differentiable]]:
        return _LastPass, (self.function,)

    def forward(self, vector: np.ndarray) -> Sequence[np.ndarray]:
        self._last.pop(threading.get_ident(), None)
        # The graph may overwrite its own array before the backward pass.
        *outputs, pullback = self.function(vector.copy())
        self._last[threading.get_ident()] = vector.tobytes(), pullback
        return outputs

    def backward(self, vector: np.ndarray, *cotangents: np.ndarray) -> list[np.ndarray]:
        key, pullback = self._last.pop(threading.get_ident(), (None, None))
        if pullback is None or key != vector.tobytes():
            pullback = self.function(vector)[-1]
        return [pullback(*cotangents)]


class PythonGradient(PythonCall):
    """A `Differentiable` of a vector of length `size`, whose outputs have the given `shapes`."""

    def __init__(self, function: Differentiable, size: int, shapes: list[tuple[int, ...]]) -> None:
        self._passes = _LastPass(function)
        super().__init__(self._passes.forward, shapes)
        self._backward = PythonCall(self._passes.backward, [(size,)])

    def run(self, vector: Value) -> Sequence[Value]:
        """All outputs: tensors for a tensor, and otherwise arrays, at once."""
        if is_symbolic(vector):
            return self.make_node(vector).outputs
        return self._passes.function(np.asarray(vector, dtype=float))[:-1]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [self._backward(inputs[0], *map(dense_cotangent, cotangents, outputs))]
