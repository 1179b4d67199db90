"""An Op for work that only Python can do."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit


class PythonCall(Op):
    """Call `function(*arrays)`, which returns one float array for each of `shapes`."""

    dtype = "float64"

    def __init__(self, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> None:
        self.function = function
        self.shapes = shapes

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype=self.dtype, shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def evaluate(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Run the function, and return fresh C-ordered arrays that the graph may overwrite."""
        return tuple(
            np.array(value, dtype=self.dtype, order="C") for value in self.function(*inputs)
        )

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        for cell, value in zip(outputs, self.evaluate(inputs), strict=True):
            cell[0] = value


@numba_funcify.register(PythonCall)
def _funcify(op: PythonCall, node: Apply, **kwargs: Any) -> Any:
    # PyTensor's own fallback does the same, but warns.
    kinds = [numba.types.Array(getattr(numba, op.dtype), len(shape), "C") for shape in op.shapes]
    single = len(kinds) == 1
    returns = kinds[0] if single else numba.types.Tuple(kinds)

    def evaluate(inputs: Any) -> Any:
        values = op.evaluate(inputs)
        return values[0] if single else values

    def python_call(*inputs: Any) -> Any:
        with numba.objmode(result=returns):
            result = evaluate(inputs)
        return result

    return numba_njit(python_call)
