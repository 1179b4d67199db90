"""Put tapes in the place of a graph's nodes.

Numba takes a fifth of a second to compile each node, and a model has a hundred that move or
combine a few numbers. A tape is data, so it needs no compiling. Nodes that no tape can run stay,
and divide the graph into *stages*, each with its own tape.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from pytensor.compile import SharedVariable, optdb
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Add, Mul, Second
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc, ScalarFromTensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from pmcalib.backend.compiled.interpreter import is_fixed, node_function
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.python_call import CapturedArrays
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.tapes.machine import Code
from pmcalib.backend.tapes.op import Play
from pmcalib.backend.tapes.program import Shape, Tape, View, needed_steps
from pmcalib.backend.tapes.recorder import EXACT_DTYPES, Operand, Recorder
from pmcalib.backend.tapes.switch import tapes_are_on

# These three were chosen by hand. On arrays longer than the first, PyTensor's fused loops are
# faster than a tape, unless the arrays are only copied, scaled or added.
_SHORT = 64
# The same for an interpreted graph, where each call of NumPy takes microseconds.
_SHORT_IF_INTERPRETED = 512
# A tape frees nothing until it ends. With an array longer than this, a graph stays as it is.
_LONGEST = 100_000


class _Stage(Recorder):
    """A recorder, with the views of the variables that it has made and of those that it reads."""

    def __init__(self, *, rejects: bool) -> None:
        super().__init__(rejects=rejects)
        self.made: dict[Variable, View] = {}
        self.read: dict[Variable, View] = {}

    def replacements(
        self, graph: FunctionGraph, nodes: set[Apply]
    ) -> list[tuple[Variable, Variable]]:
        """For each variable that is used outside its `nodes`, an output of a new tape."""
        wanted = [v for v in self.made if any(n not in nodes for n, _ in graph.clients.get(v, ()))]
        outputs = [self.apply(Code.Copy, self.made[v]) for v in wanted]
        steps = needed_steps(self.steps, outputs)
        used = {view.store for step in steps for view in step.sources if isinstance(view, View)}
        read = {v: view for v, view in self.read.items() if view.store in used}
        kinds = [v.type.clone(dtype="float64") for v in wanted]
        op = Play(Tape(list(read.values()), outputs, steps), kinds)
        new = op.make_node(*(v.astype("float64") for v in read)).outputs
        return [(v, out.astype(v.dtype)) for v, out in zip(wanted, new, strict=True)]


class _Staging:
    """Goes through a graph in order, and finds each node's stage and each variable's shape.

    A variable's *level* is the most nodes that stay with PyTensor on any path to it. All the other
    nodes of one level make a stage.
    """

    def __init__(self, shapes: Mapping[Variable, Shape], *, interpreted: bool) -> None:
        self._shapes = dict(shapes)
        self._interpreted = interpreted
        self._level: dict[Variable, int] = defaultdict(int)
        self.constants: dict[Variable, np.ndarray] = {}
        self.stages: dict[int, _Stage] = defaultdict(lambda: _Stage(rejects=interpreted))
        self.nodes: dict[int, set[Apply]] = defaultdict(set)

    def add(self, node: Apply) -> int:
        """Return the length of the node's longest output on a tape."""
        sources = node.inputs
        if isinstance(node.op, CheckAndRaise):  # it takes its conditions as scalars
            sources = [
                v.owner.inputs[0] if v.owner and isinstance(v.owner.op, ScalarFromTensor) else v
                for v in sources
            ]
        level = max((self._level[v] for v in sources), default=0)
        try:
            if self._fold(node):
                return 0
            stage = self.stages[level]
            inputs = [self._operand(v, stage) for v in sources]
            if not (all(map(_is_real, node.outputs)) and self._gains(node, inputs)):
                raise NotImplementedError
            views = stage.record(node, inputs)
        except Exception:  # the node stays, and raises any error when it is run
            self._level.update(dict.fromkeys(node.outputs, level + 1))
            return 0
        self.nodes[level].add(node)
        for variable, view in zip(node.outputs, views, strict=True):
            stage.made[variable] = view
            self._shapes[variable] = view.at.shape
            self._level[variable] = level
        return max(view.at.size for view in views)

    def _shape(self, variable: Variable) -> Shape:
        if variable in self.constants:
            return self.constants[variable].shape
        known = self._shapes.get(variable, variable.type.shape)
        if None in known:
            raise NotImplementedError
        return known

    def _is_constant(self, variable: Variable) -> bool:
        return variable in self.constants or isinstance(variable, Constant) or is_fixed(variable)

    def _value(self, variable: Variable) -> np.ndarray:
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        return variable.data if isinstance(variable, Constant) else self.constants[variable]

    def _fold(self, node: Apply) -> bool:
        """Compute the node's outputs now if they are constant, and return whether they are."""
        op = node.op
        inputs = node.inputs
        if isinstance(op, ShapeOp | Shape_i):
            values = [np.array(self._shape(inputs[0]), np.int64)[getattr(op, "i", slice(None))]]
        elif all(map(self._is_constant, inputs)) and not isinstance(op, CompiledOp | Alloc):
            if not op.do_constant_folding(None, node):
                return False
            values = node_function(node)(*map(self._value, inputs))
            values = [values] if node.nout == 1 else values
        else:
            return False
        arrays = [np.asarray(a, v.type.dtype) for v, a in zip(node.outputs, values, strict=True)]
        self.constants.update(zip(node.outputs, arrays, strict=True))
        return True

    def _operand(self, variable: Variable, stage: _Stage) -> Operand:
        if self._is_constant(variable):
            return self._value(variable)
        if variable in stage.made:
            return stage.made[variable]
        if not (_is_real(variable) and variable.dtype in EXACT_DTYPES):
            raise NotImplementedError
        if math.prod(self._shape(variable)) > _LONGEST:
            raise NotImplementedError
        if variable not in stage.read:
            stage.read[variable] = View.new(self._shape(variable))
        return stage.read[variable]

    def _gains(self, node: Apply, inputs: list[Operand]) -> bool:
        """Whether a tape is about as fast as what PyTensor would make of the node."""
        if isinstance(node.op, CompiledOp | CapturedArrays):
            return True
        shapes = [np.shape(item.at if isinstance(item, View) else item) for item in inputs]
        size = max(map(math.prod, shapes))
        if isinstance(node.op, Dot):
            size = math.prod(shapes[0]) * shapes[1][-1]
        elif isinstance(node.op, Elemwise):
            size = math.prod(np.broadcast_shapes(*shapes))
        if size <= (_SHORT_IF_INTERPRETED if self._interpreted else _SHORT):
            return True
        # Long arrays stay on a tape that has them already, but only for the simplest work.
        pairs = zip(node.inputs, shapes, strict=True)
        long = [v for v, shape in pairs if math.prod(shape) > _SHORT and not self._is_constant(v)]
        if isinstance(node.op, Dot) or not all(v in self._shapes for v in long):
            return False
        if not hasattr(node.op, "scalar_op"):  # it only moves values
            return True
        return bool(long) and isinstance(node.op.scalar_op, Add | Mul | Second)


def _is_real(variable: Variable) -> bool:
    return isinstance(variable.type, TensorType) and np.dtype(variable.dtype).kind in "bif"


def put_on_tapes(
    graph: FunctionGraph, shapes: Mapping[Variable, Shape], *, interpreted: bool
) -> None:
    """Rewrite `graph` in place. `shapes` has those of any inputs whose types do not show them.

    If it is to be `interpreted`, a distribution's failed parameter check gives -inf. While tapes
    are off, nothing changes.
    """
    if not tapes_are_on():
        return
    # Those first that no other process is compiling.
    for node in graph.toposort():
        if isinstance(node.op, CompiledOp) and not node.op.function.awaited:
            node.op.function.prepare()
    staging = _Staging(shapes, interpreted=interpreted)
    with one_blas_thread(), np.errstate(all="ignore"):
        if any(staging.add(node) > _LONGEST for node in graph.toposort()):
            return
    for variable, value in reversed(staging.constants.items()):
        if variable in graph.clients:
            graph.replace(variable, variable.type.make_constant(value), "tape")
    for level in sorted(staging.nodes, reverse=True):
        pairs = staging.stages[level].replacements(graph, staging.nodes[level])
        for old, new in pairs:
            if old in graph.clients:
                graph.replace(old, new, "tape")


class _OnTapes(GraphRewriter):
    """Only for graphs that have one of our Ops."""

    def apply(self, fgraph: FunctionGraph) -> None:
        if any(isinstance(node.op, CompiledOp) for node in fgraph.apply_nodes):
            with announcing("Compiling the model"):
                put_on_tapes(fgraph, {}, interpreted=False)


# After the rewrites that simplify and stabilise, and before those that fuse.
optdb.register("pmcalib_tapes", _OnTapes(), "numba", position=40, overwrite_existing=True)
