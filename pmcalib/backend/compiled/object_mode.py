"""A Python function as a node of a graph, which Numba calls in object mode without a warning."""

import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from pmcalib.backend.runtime.types import ArrayLike, Value

type _Evaluate = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]


class ObjectModeOp(Op):
    """Call `function(*arrays)`, which returns one array of `dtype` for each of `shapes`."""

    dtype = "float64"

    def __init__(
        self, function: Callable[..., Iterable[ArrayLike]], shapes: Sequence[tuple[int, ...]]
    ) -> None:
        self.function = function
        self.shapes = shapes

    def make_node(self, *inputs: Value) -> Apply:
        outputs = [pt.tensor(dtype=self.dtype, shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def evaluate(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Run the function, and return fresh C-ordered arrays that the graph may overwrite."""
        return tuple(
            np.array(value, dtype=self.dtype, order="C") for value in self.function(*inputs)
        )

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        for cell, value in zip(outputs, self.evaluate(inputs), strict=True):
            cell[0] = value


class _ByReference:
    """Numba pickles what object mode calls into its machine code. This spares it large arrays."""

    def __init__(self, evaluate: _Evaluate) -> None:
        self._evaluate = evaluate
        self._key = uuid.uuid4().hex
        _LIVE[self._key] = self

    def __reduce__(self) -> tuple[Callable[[str], "_ByReference"], tuple[str]]:
        return _find, (self._key,)

    def __call__(self, inputs: Sequence[np.ndarray]) -> np.ndarray | Sequence[np.ndarray]:
        values = self._evaluate(inputs)
        return values[0] if len(values) == 1 else values


_LIVE: weakref.WeakValueDictionary[str, _ByReference] = weakref.WeakValueDictionary()


def _find(key: str) -> _ByReference:
    return _LIVE[key]


def in_object_mode(evaluate: _Evaluate, node: Apply) -> Dispatcher:
    """A Numba implementation of `node` that calls Python. PyTensor's own does too, but warns."""
    kinds = [numba.types.Array(getattr(numba, out.dtype), out.ndim, "C") for out in node.outputs]
    returns = kinds[0] if len(kinds) == 1 else numba.types.Tuple(kinds)
    outputs = _ByReference(evaluate)

    def python_call(*inputs: np.ndarray) -> np.ndarray | Sequence[np.ndarray]:
        with numba.objmode(result=returns):
            result = outputs(inputs)
        return result

    return numba_njit(python_call)


@numba_funcify.register(ObjectModeOp)
def _funcify(op: ObjectModeOp, node: Apply, **kwargs: object) -> Dispatcher:
    return in_object_mode(op.evaluate, node)
