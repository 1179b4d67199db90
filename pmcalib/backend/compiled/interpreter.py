"""Evaluate a PyTensor graph node by node, for the few hundred evaluations that an optimiser needs.

Compiling takes seconds. PyTensor's own Python mode takes a good part of one, and then checks so
much at each node that it runs several times slower than this.
"""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast, Identity, Second, Switch
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape

#: A node's function, and the slots of its inputs and of its outputs.
type _Step = tuple[Callable[..., Any], list[int], list[int]]


class Passing:
    """Marks an Op whose outputs are its first inputs, so that the rest need not be evaluated."""


class Direct:
    """Marks an Op that has its own `node_function`."""

    direct: Callable[..., object]


class PassThrough(Op, Passing):
    """Returns its first `count` inputs. The rest are there only for PyTensor to see."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.view_map = {i: [i] for i in range(count)}

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [variable.type() for variable in inputs[: self.count]])

    def perform(self, node: Apply, inputs: Sequence[object], outputs: list[list[object]]) -> None:
        for cell, value in zip(outputs, inputs, strict=False):
            cell[0] = value


class Interpreter:
    """A function from the values of `inputs` to those of `outputs`.

    Shared variables are read once. A distribution's failed parameter check gives -inf.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        leaves = graph_inputs(outputs, blockers=inputs)
        shared = [v for v in leaves if isinstance(v, SharedVariable) and v not in inputs]
        graph = FunctionGraph([*inputs, *shared], list(outputs), clone=True)
        held = [v.get_value(borrow=True) for v in shared]
        self._rewrite(graph, dict(zip(graph.inputs[len(inputs) :], held, strict=True)))
        slots = {variable: i for i, variable in enumerate(graph.inputs)}
        self._values: list[Any] = [None] * len(inputs) + held
        known = set(graph.inputs[len(inputs) :])

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(self._values)
                self._values.append(variable.data if isinstance(variable, Constant) else None)
                if isinstance(variable, Constant):
                    known.add(variable)
            return slots[variable]

        self._steps: list[_Step] = []
        for node in graph.toposort():
            if isinstance(node.op, Passing):
                for output, source in zip(node.outputs, node.inputs, strict=False):
                    slots[output] = slot(source)
                    known.update([output] * (source in known))
                continue
            step = node_function(node), [*map(slot, node.inputs)], [*map(slot, node.outputs)]
            if isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
                self._values[step[2][0]] = np.array(node.inputs[0].type.shape, dtype=np.int64)
            elif known.issuperset(node.inputs):
                _run([step], self._values)
            else:
                self._steps.append(step)
                continue
            known.update(node.outputs)
        self._outputs = [*map(slot, graph.outputs)]
        needed = set(self._outputs)
        steps = self._steps
        self._steps = []
        for step in reversed(steps):
            if needed.intersection(step[2]):
                needed.update(step[1])
                self._steps.insert(0, step)

    def _rewrite(self, graph: FunctionGraph, shared: dict[Variable, object]) -> None:
        MergeOptimizer().rewrite(graph)

    def __call__(self, *inputs: object) -> list[Any]:
        values = [*inputs, *self._values[len(inputs) :]]
        _run(self._steps, values)
        return [values[i] for i in self._outputs]


def _run(steps: Sequence[_Step], values: list[object]) -> None:
    with np.errstate(all="ignore"):
        for function, sources, targets in steps:
            result = function(*[values[i] for i in sources])
            if len(targets) == 1:
                values[targets[0]] = result
            else:
                for i, value in zip(targets, result, strict=True):
                    values[i] = value


def node_function(node: Apply) -> Callable[..., Any]:
    """From the values of its inputs to its output, or to a list if it has several."""
    try:
        return _shortcut(node)
    except (AttributeError, ImportError, TypeError, ValueError):  # PyTensor's Ops have changed
        return _compiled(node)


def _shortcut(node: Apply) -> Callable[..., object]:
    op = node.op
    if isinstance(op, Direct):
        return op.direct
    if isinstance(op, Elemwise) and (function := _elementwise(node)) is not None:
        return function
    if isinstance(op, CheckAndRaise) and getattr(op, "can_be_replaced_by_ninf", False):
        return lambda value, *checks: value if all(checks) else np.full_like(value, -np.inf)
    if isinstance(op, OpFromGraph):
        graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
        inner = Interpreter(graph.inputs, graph.outputs)
        return inner if len(node.outputs) > 1 else lambda *inputs: inner(*inputs)[0]
    op.prepare_node(node, None, None, "py")
    if isinstance(op, HasInnerGraph) or type(op).__name__ == "IfElse":
        return _compiled(node)
    tensors = [hasattr(variable.type, "shape") for variable in node.inputs]

    def perform(*inputs: object) -> object:
        cells: list[list[object]] = [[None] for _ in node.outputs]
        op.perform(
            node, [np.asarray(v) if t else v for v, t in zip(inputs, tensors, strict=True)], cells
        )
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


def _compiled(node: Apply) -> Callable[..., object]:
    """Leave one node to PyTensor. Ops such as `Scan` have no `perform` of their own."""
    inputs = [variable.type() for variable in node.inputs]
    outputs = node.op.make_node(*inputs).outputs
    single = len(outputs) == 1
    with warnings.catch_warnings():
        # A loop's body is linked as C. The sampler's Numba code does not use that BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return pytensor.function(
            inputs, outputs[0] if single else outputs, mode="FAST_COMPILE", on_unused_input="ignore"
        )


def _elementwise(node: Apply) -> Callable[..., object] | None:
    scalar = node.op.scalar_op
    dtype = node.outputs[0].dtype
    if isinstance(scalar, Identity):
        return lambda value: value
    if isinstance(scalar, Cast):
        return lambda value: np.asarray(value, dtype=dtype)
    if isinstance(scalar, Second):
        return lambda like, value: np.full(np.broadcast(like, value).shape, value, dtype)
    if isinstance(scalar, Switch):
        return np.where
    name, n_inputs, n_outputs = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    if n_outputs != 1 or n_inputs != len(node.inputs):
        return None
    module, _, attribute = name.rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), attribute)
    if all(variable.dtype == "float64" for variable in node.inputs) and dtype in (
        "float64",
        "bool",
    ):
        return function
    if dtype.startswith("float"):
        return lambda *inputs: np.asarray(function(*(np.asarray(v, dtype) for v in inputs)), dtype)
    return lambda *inputs: np.asarray(function(*inputs), dtype)
