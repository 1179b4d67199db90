"""What a tape does for each kind of node.

A tape holds every value as a float64. So it does arithmetic only for nodes of that type. A node of
another type goes on a tape only if it moves, picks or compares values, and only if a float64 holds
those exactly.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

from pmcalib.backend.compiled.interpreter import node_function
from pmcalib.backend.compiled.join import Concatenate
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.python_call import CapturedArrays
from pmcalib.backend.tapes.machine import Code
from pmcalib.backend.tapes.program import Call, Step, View
from pmcalib.backend.tapes.switch import can_call

#: A view, or a constant.
type Operand = View | np.ndarray

#: The types whose every value is a float64 too. A 64-bit integer is one only up to 2^53.
EXACT_DTYPES = frozenset({"bool", "int8", "int16", "int32", "float32", "float64"})

# These only rearrange the elements of their first input.
_MOVES = (
    DimShuffle,
    TypeCastingOp,
    basic.ExtractDiag,
    basic.Split,
    Reshape,
    SpecifyShape,
    subtensor.AdvancedSubtensor,
    subtensor.Subtensor,
)
# Scalar Ops as others: the code, and its sources by position or as numbers.
_SPELLINGS: dict[type, tuple[Code, list[int | float]]] = {
    scalar.Neg: (Code.Mul, [0, -1.0]),
    scalar.Sqr: (Code.Mul, [0, 0]),
    scalar.Reciprocal: (Code.TrueDiv, [1.0, 0]),
    scalar.GT: (Code.LT, [1, 0]),
    scalar.GE: (Code.LE, [1, 0]),
    scalar.IsNan: (Code.NEQ, [0, 0]),
    scalar.Invert: (Code.EQ, [0, 0.0]),
}
_CODES = {getattr(scalar, code.name, None): code for code in Code}
_CODES |= {scalar.AND: Code.Minimum, scalar.OR: Code.Maximum}
# Where a reduction starts.
_NEUTRAL = {Code.Add: 0.0, Code.Mul: 1.0, Code.Maximum: -np.inf, Code.Minimum: np.inf}
# These give one of their inputs, or 0 or 1, and so are exact in any type.
_EXACT = (scalar.LogicalComparison, scalar.FixedLogicalComparison, scalar.Switch, scalar.Sign)
_BITWISE = (scalar.AND, scalar.OR, scalar.Invert)


class Recorder:
    """Collects steps.

    Parameters
    ----------
    rejects : bool
        Whether a distribution's failed parameter check gives -inf.
    """

    def __init__(self, *, rejects: bool) -> None:
        self.steps: list[Step | Call] = []
        self._rejects = rejects

    def record(self, node: Apply, inputs: Sequence[Operand]) -> Sequence[View]:
        """The node's outputs. It raises `NotImplementedError` for a node that no tape can run."""
        op = node.op
        first = inputs[0]
        if isinstance(op, CompiledOp):
            return self._call(op, inputs)
        if isinstance(op, CapturedArrays):
            return self._call(op.op, [*inputs, *op.captured])
        if isinstance(op, Elemwise):
            return [self._elementwise(node, [as_view(operand) for operand in inputs])]
        if isinstance(op, CAReduce):
            _require(op.acc_dtype in (None, "bool", "float64"))
            code = _code(op.scalar_op, node)
            return [self._reduce(code, as_view(first), op.axis)]
        if isinstance(op, basic.Join | basic.MakeVector | Concatenate):
            return [self._join([as_view(piece) for piece in inputs], getattr(op, "axis", 0))]
        if isinstance(op, Dot):
            a, b = map(as_view, inputs)
            _require(_gives_doubles(node))
            _require(a.at.ndim == b.at.ndim == 2 and a.at.shape[1] == len(b.at))
            products = self.apply(Code.Mul, a._replace(at=a.at[..., None]), b)
            return [self._reduce(Code.Add, products, [1])]
        if isinstance(op, CheckAndRaise):
            result = as_view(first)
            for check in inputs[1:]:
                if isinstance(check, View) or not np.all(check):
                    _require(self._rejects and getattr(op, "can_be_replaced_by_ninf", False))
                    result = self.apply(Code.Switch, check, result, -np.inf)
            return [result]
        if isinstance(op, subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor):
            return [self._update(node, as_view(first), as_view(inputs[1]), inputs[2:])]
        _require(isinstance(op, (basic.Alloc, *_MOVES)))
        _require(not any(isinstance(operand, View) for operand in inputs[1:]))
        store, at = as_view(first)
        if isinstance(op, basic.Alloc):
            return [View(store, np.broadcast_to(at, [int(np.asarray(n)) for n in inputs[1:]]))]
        moved = node_function(node)(at, *inputs[1:])
        return [View(store, np.asarray(part)) for part in ([moved] if node.nout == 1 else moved)]

    def apply(self, code: Code, *sources: Operand | float, to: View | None = None) -> View:
        """One step, with broadcasting. Its target is a new view, unless `to` is given."""
        views = [as_view(source) for source in sources]
        if to is None:
            to = View.new(np.broadcast_shapes(*(view.at.shape for view in views)))
        if to.at.size:
            self.steps.append(Step(code, to, [_spread(view, to.at.shape) for view in views]))
        return to

    def _elementwise(self, node: Apply, inputs: Sequence[View]) -> View:
        op = node.op.scalar_op
        whole = np.broadcast_shapes(*(view.at.shape for view in inputs))
        for view, variable in zip(inputs, node.inputs, strict=True):
            # PyTensor refuses to broadcast a length that the type does not show to be 1.
            lengths = zip(view.at.shape, whole, variable.type.shape, strict=True)
            _require(all(length == wanted or static == 1 for length, wanted, static in lengths))
        if isinstance(op, scalar.Cast):
            _require(np.can_cast(node.inputs[0].dtype, node.outputs[0].dtype))
        if isinstance(op, scalar.Cast | scalar.Identity | scalar.Second):
            return _spread(inputs[-1], whole)
        if isinstance(op, scalar.IsInf):
            return self.apply(Code.EQ, self.apply(Code.Abs, *inputs), np.inf)
        if isinstance(op, scalar.Log1mexp):
            _require(_gives_doubles(node))
            far = self.apply(Code.Log1p, self.apply(Code.Mul, self.apply(Code.Exp, *inputs), -1.0))
            near = self.apply(Code.Log, self.apply(Code.Mul, self.apply(Code.Expm1, *inputs), -1.0))
            return self.apply(Code.Switch, self.apply(Code.LT, *inputs, np.log(0.5)), far, near)
        if isinstance(op, scalar.Clip):
            value, low, high = inputs
            below = self.apply(Code.Switch, self.apply(Code.LT, high, value), high, value)
            return self.apply(Code.Switch, self.apply(Code.LT, value, low), low, below)
        code = _code(op, node)
        if type(op) in _SPELLINGS:
            sources = _SPELLINGS[type(op)][1]
            return self.apply(code, *(inputs[i] if isinstance(i, int) else i for i in sources))
        if code in _NEUTRAL:
            return reduce(lambda a, b: self.apply(code, a, b), inputs)
        return self.apply(code, *inputs)

    def _reduce(self, code: Code, source: View, axes: Sequence[int] | None) -> View:
        _require(code in _NEUTRAL and source.at.size > 0)
        axes = range(source.at.ndim) if axes is None else axes
        lengths = source.at.shape
        kept = tuple(1 if axis in axes else length for axis, length in enumerate(lengths))
        if kept != lengths:
            total = self.apply(Code.Copy, _NEUTRAL[code], to=View.new(kept))
            self.apply(code, total, source, to=_spread(total, lengths))
            source = total
        return source._replace(at=source.at.squeeze(tuple(axes)))

    def _join(self, pieces: Sequence[View], axis: int) -> View:
        positions = [np.atleast_1d(piece.at) for piece in pieces]
        whole = View.new(np.concatenate(positions, axis).shape)
        ends = np.cumsum([at.shape[axis] for at in positions])
        for piece, at in zip(pieces, np.split(whole.at, ends[:-1], axis), strict=True):
            self.apply(Code.Copy, piece, to=whole._replace(at=at))
        return whole

    def _update(self, node: Apply, old: View, change: View, indices: Sequence[Operand]) -> View:
        op = node.op
        _require(not any(isinstance(index, View) for index in indices))
        _require(_gives_doubles(node) and not getattr(op, "ignore_duplicates", False))
        new = self.apply(Code.Copy, old)
        where = subtensor.unflatten_index_variables(indices, op.idx_list)
        part = new._replace(at=np.asarray(new.at[tuple(where)]))
        if op.set_instead_of_inc:
            self.apply(Code.Copy, change, to=part)
        else:
            self.apply(Code.Add, part, change, to=part)
        return new

    def _call(self, op: CompiledOp, inputs: Sequence[Operand]) -> list[View]:
        _require(can_call(op.function))
        sources: list[Operand] = []
        examples = []
        for source, kind in zip(inputs, op.function.arguments, strict=True):
            if isinstance(source, View):
                _require(str(kind.dtype) == "float64")  # type: ignore[attr-defined]
                is_contiguous = source.at.size < 2 or source.stride == 1
                sources.append(source if is_contiguous else self.apply(Code.Copy, source))
                examples.append(np.full(source.at.shape, 0.5))
            else:
                sources.append(source)
                examples.append(source)
        # The shapes of its results follow from those of its inputs, and from its constants.
        results = [View.new(result.shape) for result in op.run(*examples)]
        self.steps.append(Call(op.function, sources, results))
        return results


def as_view(value: Operand | float) -> View:
    """A view as it is, or that of a constant."""
    if isinstance(value, View):
        return value
    array = np.asarray(value)
    if array.dtype.name not in EXACT_DTYPES:
        _require(array.dtype.kind in "iu")
        _require(
            all(abs(int(end)) <= 2**53 for end in (array.min(initial=0), array.max(initial=0)))
        )
    return View.new(array.shape, array)


def _gives_doubles(node: Apply) -> bool:
    return node.outputs[0].dtype == "float64"


def _spread(view: View, lengths: tuple[int, ...]) -> View:
    return view if view.at.shape == lengths else View(view.store, np.broadcast_to(view.at, lengths))


def _code(op: scalar.ScalarOp, node: Apply) -> Code:
    code = _SPELLINGS[type(op)][0] if type(op) in _SPELLINGS else _CODES.get(type(op))
    if isinstance(op, _BITWISE):
        exact = all(variable.dtype == "bool" for variable in node.inputs)
    else:
        exact = _gives_doubles(node) or isinstance(op, _EXACT)
    if code is None or not exact:
        raise NotImplementedError
    return code


def _require(condition: bool) -> None:
    if not condition:
        raise NotImplementedError
