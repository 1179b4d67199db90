"""The one compiled function that plays every tape. It sees memory as 8-byte words at addresses.

A program is three counts (steps, ports, slots) and then `STEP_WORDS` for each step:

    word 0           its `Code`
    word 1           its length, or for a call the address of its record (see `_call`)
    words 2 to 5     the target: a slot, a start in bytes from that slot's address, a stride, and
                     the address of a table of offsets, which if it is not 0 reports the stride
    words 6 to 17    three sources, likewise

A *slot* holds the address of an array. Slot 0 is address zero, for constants, and slot 1 the
temporary values. The *ports*, which are the inputs and the outputs, come next, and then whatever
compiled functions return.
"""

import math
from enum import IntEnum, auto

from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmcalib.backend.compiled.function import FLOAT, INT, Lowering, compiled, exact_helper

HEADER_WORDS = 3
STEP_WORDS = 18
#: The most words that a compiled function's arguments may fill, and likewise its results.
CALL_WORDS = 96
#: How Numba lays out an array. The shape and the strides have a word for each axis.
ARRAY_FIELDS = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")
_SIZE = ARRAY_FIELDS.index("nitems")
_DATA = ARRAY_FIELDS.index("data")
_WORD = ir.IntType(64)


def array_words(ndim: int) -> int:
    """How many words stand for an array with `ndim` axes."""
    return len(ARRAY_FIELDS) - 2 + 2 * ndim


class Code(IntEnum):
    """What a step does. Apart from the first two, these are PyTensor's scalar Ops, by name."""

    Call = auto()
    Copy = auto()
    Add = auto()
    Mul = auto()
    Sub = auto()
    TrueDiv = auto()
    Switch = auto()
    Exp = auto()
    Log = auto()
    Log1p = auto()
    Expm1 = auto()
    Sqrt = auto()
    Pow = auto()
    Abs = auto()
    Sign = auto()
    Sigmoid = auto()
    Softplus = auto()
    Tanh = auto()
    Sin = auto()
    Cos = auto()
    Erf = auto()
    Erfc = auto()
    GammaLn = auto()
    Maximum = auto()
    Minimum = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    NEQ = auto()


def _at(builder: ir.IRBuilder, values: list[ir.Value], kind: ir.Type) -> ir.Value:
    return builder.gep(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])


@intrinsic
def _word(typing_context: Context, address: types.Type, index: types.Type) -> Lowering:
    return INT(INT, INT), lambda _, builder, __, values: builder.load(_at(builder, values, _WORD))


@intrinsic
def _number(typing_context: Context, address: types.Type, index: types.Type) -> Lowering:
    kind = ir.DoubleType()
    return FLOAT(INT, INT), lambda _, builder, __, values: builder.load(_at(builder, values, kind))


@intrinsic
def _put(
    typing_context: Context, address: types.Type, index: types.Type, value: types.Type
) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        builder.store(values[2], _at(builder, values, values[2].type))
        return context.get_dummy_value()

    return types.none(INT, INT, FLOAT if value == FLOAT else INT), generate


@intrinsic
def _release(typing_context: Context, owner: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        kind = types.MemInfoPointer(types.voidptr)  # type: ignore[attr-defined]
        context.nrt.decref(builder, kind, builder.inttoptr(values[0], context.get_value_type(kind)))
        return context.get_dummy_value()

    return types.none(INT), generate


@intrinsic
def _invoke(typing_context: Context, function: types.Type, words: types.Type) -> Lowering:
    """Call a function with `CALL_WORDS` arguments. As in C, it ignores those that it lacks."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.IntType(32), [_WORD] * CALL_WORDS)
        words = [_at(builder, [values[1], _WORD(i)], _WORD) for i in range(CALL_WORDS)]
        function = builder.inttoptr(values[0], kind.as_pointer())
        return builder.call(function, [builder.load(word) for word in words])

    return types.int32(INT, INT), generate


@exact_helper
def _apply(code: int, a: float, b: float, c: float) -> float:
    if code == Code.Copy:
        return a
    if code == Code.Add:
        return a + b
    if code == Code.Mul:
        return a * b
    if code == Code.Sub:
        return a - b
    if code == Code.TrueDiv:
        return a / b
    if code == Code.Switch:
        return b if a != 0 else c
    if code == Code.Exp:
        return math.exp(a)
    if code == Code.Log:
        return math.log(a)
    if code == Code.Log1p:
        return math.log1p(a)
    if code == Code.Expm1:
        return math.expm1(a)
    if code == Code.Sqrt:
        return math.sqrt(a)
    if code == Code.Pow:
        return math.pow(a, b)
    if code == Code.Abs:
        return math.fabs(a)
    if code == Code.Sign:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if code == Code.Sigmoid:
        return 1 / (1 + math.exp(-a))
    if code == Code.Softplus:
        return (a if a > 0 else 0.0) + math.log1p(math.exp(-math.fabs(a)))
    if code == Code.Tanh:
        return math.tanh(a)
    if code == Code.Sin:
        return math.sin(a)
    if code == Code.Cos:
        return math.cos(a)
    if code == Code.Erf:
        return math.erf(a)
    if code == Code.Erfc:
        return math.erfc(a)
    if code == Code.GammaLn:
        return math.lgamma(a)
    if code == Code.Maximum:
        return a if a > b or a != a else b
    if code == Code.Minimum:
        return a if a < b or a != a else b
    if code == Code.LT:
        return 1.0 if a < b else 0.0
    if code == Code.LE:
        return 1.0 if a <= b else 0.0
    return 1.0 if (a == b) == (code == Code.EQ) else 0.0


@exact_helper
def _offset(step: int, operand: int, i: int) -> int:
    """Where element `i` of an operand lies, in floats from its start. The target is operand 0."""
    table = _word(step, 4 * operand + 5)
    return _word(table, i) if table else i * _word(step, 4 * operand + 4)


@exact_helper
def _step(step: int, slots: int) -> None:
    """Set ``out[i] = code(a[i], b[i], c[i])`` for each `i` in turn."""
    code = _word(step, 0)
    count = _word(step, 1)
    out = _word(slots, _word(step, 2)) + _word(step, 3)
    a = _word(slots, _word(step, 6)) + _word(step, 7)
    b = _word(slots, _word(step, 10)) + _word(step, 11)
    c = _word(slots, _word(step, 14)) + _word(step, 15)
    # Copying and scaling are all that happens to most long vectors. These loops vectorise.
    contiguous = count > 8 and _word(step, 4) == 1 and _word(step, 8) == 1
    i = 0
    if contiguous and code == Code.Copy:
        while i < count:
            _put(out, i, _number(a, i))
            i += 1
    elif contiguous and code == Code.Mul and _word(step, 12) == 0 and _word(step, 13) == 0:
        scale = _number(b, 0)
        while i < count:
            _put(out, i, scale * _number(a, i))
            i += 1
    while i < count:
        x = _number(a, _offset(step, 1, i))
        y = _number(b, _offset(step, 2, i))
        _put(out, _offset(step, 0, i), _apply(code, x, y, _number(c, _offset(step, 3, i))))
        i += 1


@exact_helper
def _call(record: int, slots: int, owners: int, words: int) -> bool:
    """Return whether the call worked, and gave results of the sizes that were recorded.

    `record` has the function and two counts, then a slot and a start for each word of the
    arguments, and then the position, slot and size of each result.
    """
    count = _word(record, 1)
    results = words + 8 * CALL_WORDS
    i = 0
    _put(words, 0, results)
    _put(words, 1, results + 8 * CALL_WORDS)  # where Numba describes an exception
    while i < count:
        _put(words, 2 + i, _word(slots, _word(record, 3 + 2 * i)) + _word(record, 4 + 2 * i))
        i += 1
    if _invoke(_word(record, 0), words) != 0:
        return False
    entry = record + 8 * (3 + 2 * count)
    fits = True
    end = entry + 24 * _word(record, 2)
    while entry < end:
        array = results + 8 * _word(entry, 0)
        slot = _word(entry, 1)
        _put(owners, slot, _word(array, 0))
        _put(slots, slot, _word(array, _DATA))
        fits = fits and _word(array, _SIZE) == _word(entry, 2)
        entry += 24
    return fits


def count_scratch(slots: int, temporaries: int) -> int:
    """How many words of memory `play` needs."""
    return 2 * slots + 2 * CALL_WORDS + 1 + temporaries


@compiled(INT, INT, INT, INT)
def play(program: int, ports: int, scratch: int, rows: int) -> bool:
    """Run the program `rows` times, and return whether every call in it worked.

    For each port, `ports` has its address and the bytes from one of its rows to the next.
    """
    n_ports = _word(program, 1)
    n_slots = _word(program, 2)
    # The scratch memory holds each slot's address, then the owner of its memory, which is released
    # after each row, then the arguments and results of a call, and last the temporary values.
    slots = scratch
    owners = scratch + 8 * n_slots
    words = scratch + 16 * n_slots
    _put(slots, 0, 0)
    _put(slots, 1, words + 8 * (2 * CALL_WORDS + 1))
    worked = True
    row = 0
    while worked and row < rows:
        slot = 2
        while slot < n_slots:
            _put(owners, slot, 0)
            if slot < 2 + n_ports:
                _put(slots, slot, _word(ports, 2 * slot - 4) + row * _word(ports, 2 * slot - 3))
            slot += 1
        step = program + 8 * HEADER_WORDS
        end = step + 8 * STEP_WORDS * _word(program, 0)
        while worked and step < end:
            if _word(step, 0) == Code.Call:
                worked = _call(_word(step, 1), slots, owners, words)
            else:
                _step(step, slots)
            step += 8 * STEP_WORDS
        while slot > 2 + n_ports:
            slot -= 1
            _release(_word(owners, slot))
        row += 1
    return worked
