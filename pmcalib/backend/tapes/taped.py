"""Evaluate a graph thousands of times, without compiling it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.tensor.blockwise import Blockwise

from pmcalib.backend.compiled.interpreter import Interpreter, Passing, Schedule, is_fixed
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.tapes.op import Play
from pmcalib.backend.tapes.program import Shape, Tape
from pmcalib.backend.tapes.rewrite import put_on_tapes

# How many values may lie between the steps of a batch of rows. Chosen by hand: larger batches
# take fewer calls from Python, and more memory.
_BATCH_VALUES = 500_000


class Taped(Interpreter):
    """An `Interpreter` for inputs of these `shapes`, which leaves all that it can to tapes.

    It takes a few hundredths of a second to make, and runs up to thirty times faster.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], shapes: Sequence[Shape]
    ) -> None:
        self._shapes = shapes
        super().__init__(inputs, outputs)

    def _rewrite(self, graph: FunctionGraph, shared: Mapping[Variable, object]) -> None:
        for variable, value in shared.items():
            if isinstance(value, np.ndarray) and not is_fixed(variable):
                graph.replace(variable, variable.type.make_constant(value))
        _unwrap(graph)
        MergeOptimizer().rewrite(graph)
        for node in graph.toposort():
            if isinstance(node.op, CompiledOp) and (lighter := node.op.lighten(graph, node)):
                _replace_outputs(graph, node, lighter)
        put_on_tapes(graph, dict(zip(graph.inputs, self._shapes, strict=False)), interpreted=True)

    def _function(self, node: Apply) -> Callable[..., Any]:
        return node.op.tape if isinstance(node.op, Play) else super()._function(node)

    @property
    def is_one_tape(self) -> bool:
        """Whether it runs without Python."""
        steps = self.schedule.steps
        return len(steps) <= 1 and all(isinstance(step.function, Tape) for step in steps)

    def each(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """The outputs for each row of the inputs. A tape goes through all the rows in one call."""
        schedule = self.schedule
        if self.is_one_tape:
            return _run_rows(schedule, inputs)[0]
        # What lies between the steps may be large, so one row shows how many fit in memory.
        first, row_size = _run_rows(schedule, [array[:1] for array in inputs])
        batches = [first]
        n_rows = max(1, _BATCH_VALUES // (1 + row_size))
        for start in range(1, len(inputs[0]), n_rows):
            rows = [array[start : start + n_rows] for array in inputs]
            batches.append(_run_rows(schedule, rows)[0])
        return [np.concatenate(pieces) for pieces in zip(*batches, strict=True)]


def _unwrap(graph: FunctionGraph) -> None:
    """Put in the place of each node that only wraps others what it wraps, for a tape to see."""
    while wrappers := [n for n in graph.toposort() if isinstance(n.op, Passing | OpFromGraph)]:
        for node in reversed(wrappers):
            if node in graph.apply_nodes:
                inside = node.inputs if isinstance(node.op, Passing) else inline_ofg_node(node)
                _replace_outputs(graph, node, inside[: node.nout])
    for node in graph.toposort():
        if isinstance(node.op, Blockwise) and not node.op.batch_ndim(node):
            _replace_outputs(graph, node, node.op.core_op.make_node(*node.inputs).outputs)


def _replace_outputs(graph: FunctionGraph, node: Apply, new: Sequence[Variable]) -> None:
    graph.replace_all(list(zip(node.outputs, new, strict=True)))


def _run_rows(schedule: Schedule, inputs: Sequence[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Take each step for all the rows. Return the outputs, and how many values the steps made."""
    values = schedule.start(inputs)
    n_rows = len(inputs[0])
    has_rows = set(range(len(inputs)))
    n_made = 0
    with np.errstate(all="ignore"):
        for function, sources, targets in schedule.steps:
            if isinstance(function, Tape):
                results = function.play([values[i] for i in sources], n_rows)
            else:
                columns = [values[i] if i in has_rows else [values[i]] * n_rows for i in sources]
                by_row = list(map(function, *columns))
                by_target = [by_row] if len(targets) == 1 else list(zip(*by_row, strict=True))
                results = [np.array(rows) for rows in by_target]
            for i, result in zip(targets, results, strict=True):
                values[i] = result
                n_made += result.size
            has_rows.update(targets)
    outputs = [
        values[i] if i in has_rows else np.broadcast_to(values[i], (n_rows, *np.shape(values[i])))
        for i in schedule.outputs
    ]
    return outputs, n_made
