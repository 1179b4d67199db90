"""Evaluate a graph thousands of times, without compiling it."""

from collections.abc import Sequence

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.tensor.blockwise import Blockwise

from pmcalib.backend.compiled.interpreter import Interpreter, Passing
from pmcalib.backend.compiled.op import CompiledOp, is_fixed
from pmcalib.backend.tapes.program import Shape, Tape
from pmcalib.backend.tapes.rewrite import put_on_tapes

_BATCH = 500_000


class Taped(Interpreter):
    """An `Interpreter` for inputs of these `shapes`, which leaves all that it can to tapes.

    It takes a few hundredths of a second to make, and runs up to thirty times faster.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], shapes: Sequence[Shape]
    ) -> None:
        self._shapes = shapes
        super().__init__(inputs, outputs)

    def _rewrite(self, graph: FunctionGraph, shared: dict[Variable, object]) -> None:
        for variable, value in shared.items():
            if isinstance(value, np.ndarray) and not is_fixed(variable):
                graph.replace(variable, variable.type.make_constant(value))
        while wrappers := [n for n in graph.toposort() if isinstance(n.op, Passing | OpFromGraph)]:
            for node in reversed(wrappers):
                if node in graph.apply_nodes:
                    inside = node.inputs if isinstance(node.op, Passing) else inline_ofg_node(node)
                    graph.replace_all([*zip(node.outputs, inside, strict=False)])
        for node in graph.toposort():
            if isinstance(node.op, Blockwise) and not node.op.batch_ndim(node):
                outputs = node.op.core_op.make_node(*node.inputs).outputs
                graph.replace_all([*zip(node.outputs, outputs, strict=True)])
        MergeOptimizer().rewrite(graph)
        for node in graph.toposort():
            if isinstance(node.op, CompiledOp) and (lighter := node.op.lighten(graph, node)):
                graph.replace_all([*zip(node.outputs, lighter, strict=True)])
        put_on_tapes(graph, dict(zip(graph.inputs, self._shapes, strict=False)), interpreted=True)

    @property
    def is_one_tape(self) -> bool:
        """Whether it runs without Python."""
        return len(self._steps) <= 1 and all(isinstance(step[0], Tape) for step in self._steps)

    def each(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """The outputs for each row of the inputs. A tape goes through all the rows in one call."""
        count = len(inputs[0])
        if self.is_one_tape:
            return self._together(inputs)
        # What lies between the steps may be large, so one row shows how many fit in memory.
        sizes: list[int] = []
        parts = [self._together([own[:1] for own in inputs], sizes)]
        step = max(1, _BATCH // (1 + sum(sizes)))
        parts += [
            self._together([own[i : i + step] for own in inputs]) for i in range(1, count, step)
        ]
        return [*map(np.concatenate, zip(*parts, strict=True))]

    def _together(
        self, inputs: Sequence[np.ndarray], sizes: list[int] | None = None
    ) -> list[np.ndarray]:
        values = [*inputs, *self._values[len(inputs) :]]
        count = len(inputs[0])
        rows = set(range(len(inputs)))
        with np.errstate(all="ignore"):
            for function, sources, targets in self._steps:
                if isinstance(function, Tape):
                    results = function.play([values[i] for i in sources], count)
                else:
                    found = [
                        *map(
                            function,
                            *(values[i] if i in rows else [values[i]] * count for i in sources),
                        )
                    ]
                    results = [
                        *map(np.array, [found] if len(targets) == 1 else zip(*found, strict=True))
                    ]
                for i, value in zip(targets, results, strict=True):
                    values[i] = value
                rows.update(targets)
                if sizes is not None:
                    sizes += map(np.size, results)
        return [
            values[i] if i in rows else np.broadcast_to(values[i], (count, *np.shape(values[i])))
            for i in self._outputs
        ]
