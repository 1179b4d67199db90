"""Evaluate a PyTensor graph node by node, for the few hundred evaluations that an optimiser needs.

Compiling takes seconds. PyTensor's own Python mode takes a good part of one, and then checks so
much at each node that it runs several times slower than this.
"""

import importlib
import pickle
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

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
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape


class Passing:
    """Marks an Op whose outputs are its first inputs, so that the rest need not be evaluated."""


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


def is_fixed(variable: Variable) -> bool:
    """Whether it is a shared variable that only stands for a large constant. See `as_input`."""
    return isinstance(variable, SharedVariable) and hasattr(variable.tag, "pmcalib_fixed")


def is_data(variable: Variable) -> bool:
    """Whether it is a shared array that a user may change, such as a `pm.Data`."""
    is_array = isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType)
    return is_array and not is_fixed(variable)


class _Step(NamedTuple):
    """A node's function, and the slots of its inputs and of its outputs."""

    function: Callable[..., Any]
    sources: list[int]
    targets: list[int]


class Schedule(NamedTuple):
    """A graph as steps on a list of values, in which each variable has a slot.

    Attributes
    ----------
    values : list
        Those that do not depend on the inputs, and None for the rest. The inputs come first.
    outputs : list of int
        Their slots.
    """

    steps: list[_Step]
    values: list[Any]
    outputs: list[int]

    def start(self, inputs: Sequence[object]) -> list[Any]:
        """The values before the first step."""
        return [*inputs, *self.values[len(inputs) :]]


class Interpreter:
    """A function from the values of `inputs` to those of `outputs`.

    All that does not depend on the inputs is computed once, and again only after `pm.set_data` has
    changed something that it reads. A distribution's failed parameter check gives -inf.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs = list(inputs)
        self._outputs = list(outputs)
        leaves = graph_inputs(outputs, blockers=inputs)
        self._shared = [v for v in leaves if isinstance(v, SharedVariable) and v not in inputs]
        self._data = [v for v in self._shared if is_data(v)]
        self._latest = (self._snapshot(), self._make_schedule())

    def __call__(self, *inputs: object) -> list[Any]:
        schedule = self.schedule
        values = schedule.start(inputs)
        _run(schedule.steps, values)
        return [values[i] for i in schedule.outputs]

    @property
    def schedule(self) -> Schedule:
        """For the data as they are now."""
        snapshot, schedule = self._latest
        if self._data and (now := self._snapshot()) != snapshot:
            schedule = self._make_schedule()
            self._latest = (now, schedule)
        return schedule

    def _snapshot(self) -> list[bytes]:
        return [pickle.dumps(variable.get_value(borrow=True)) for variable in self._data]

    def _make_schedule(self) -> Schedule:
        n_inputs = len(self._inputs)
        graph = FunctionGraph([*self._inputs, *self._shared], list(self._outputs), clone=True)
        shared_values = [v.get_value(borrow=True) for v in self._shared]
        self._rewrite(graph, dict(zip(graph.inputs[n_inputs:], shared_values, strict=True)))
        slots = {variable: i for i, variable in enumerate(graph.inputs)}
        values: list[Any] = [None] * n_inputs + shared_values
        known = set(range(n_inputs, len(values)))

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(values)
                values.append(variable.data if isinstance(variable, Constant) else None)
                if isinstance(variable, Constant):
                    known.add(slots[variable])
            return slots[variable]

        steps = []
        for node in graph.toposort():
            sources = [slot(variable) for variable in node.inputs]
            if isinstance(node.op, Passing):
                slots.update(zip(node.outputs, sources, strict=False))
                continue
            step = _Step(self._function(node), sources, [slot(v) for v in node.outputs])
            if isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
                values[step.targets[0]] = np.array(node.inputs[0].type.shape, dtype=np.int64)
                known.update(step.targets)
            elif known.issuperset(sources):
                _run([step], values)
                known.update(step.targets)
            else:
                steps.append(step)
        outputs = [slot(variable) for variable in graph.outputs]
        return Schedule(_needed(steps, outputs), values, outputs)

    def _rewrite(self, graph: FunctionGraph, shared: Mapping[Variable, object]) -> None:
        """Simplify a private copy of the graph, whose `shared` inputs have these values."""
        MergeOptimizer().rewrite(graph)

    def _function(self, node: Apply) -> Callable[..., Any]:
        return node_function(node)


def _needed(steps: Sequence[_Step], outputs: Sequence[int]) -> list[_Step]:
    """The steps on which the outputs depend."""
    needed = set(outputs)
    kept = []
    for step in reversed(steps):
        if needed.intersection(step.targets):
            needed.update(step.sources)
            kept.append(step)
    return kept[::-1]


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
    is_array = [hasattr(variable.type, "shape") for variable in node.inputs]

    def perform(*inputs: object) -> object:
        cells: list[list[object]] = [[None] for _ in node.outputs]
        pairs = zip(inputs, is_array, strict=True)
        op.perform(node, [np.asarray(value) if array else value for value, array in pairs], cells)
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
    """The NumPy or SciPy function of an `Elemwise` node, if it has one."""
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
    takes_doubles = all(variable.dtype == "float64" for variable in node.inputs)
    if takes_doubles and dtype in ("float64", "bool"):
        return function
    if dtype.startswith("float"):
        return lambda *inputs: np.asarray(function(*(np.asarray(v, dtype) for v in inputs)), dtype)
    return lambda *inputs: np.asarray(function(*inputs), dtype)
