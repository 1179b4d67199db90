"""Whether tapes are used: not if `PMCALIB_TAPES` is 0, nor if Numba has changed under them.

The machine calls compiled functions by address, with arrays that it lays out word by word, and a
mistake there would crash the process. So the self-test first reads what Numba declares, and makes
a real call only if that is what the machine assumes:

    int32 function(results *, exception **, word, word, ...)

Each array among the arguments and the results is the words of `ARRAY_FIELDS`, and 0 means success.
"""

import os
import threading
from functools import cache

import numpy as np
from llvmlite import ir
from numba.core import callconv

from pmcalib.backend.compiled.function import FLOAT, INTEGER_MATRIX, VECTOR, Compiled, compiled
from pmcalib.backend.runtime.messages import LOG
from pmcalib.backend.tapes.machine import ARRAY_FIELDS, CALL_WORDS, Code, array_words, play
from pmcalib.backend.tapes.program import Call, Step, Tape, View

_LOCK = threading.Lock()


def tapes_are_on() -> bool:
    """Ask before making a tape. The environment is read anew each time."""
    setting = os.environ.get("PMCALIB_TAPES") or "1"
    if setting not in ("0", "1"):
        raise ValueError(
            f"The environment variable `PMCALIB_TAPES` is {setting!r}. "
            "Set it to 0 to turn tapes off, or to 1 to leave them on."
        )
    if setting == "0":
        return False
    with _LOCK:
        return _passes_self_test()


@cache
def _passes_self_test() -> bool:
    try:
        play.emitter()
        passed = _follows_convention(_probe) and _probe_is_called_rightly()
    except Exception:  # Numba's internals have moved
        passed = False
    if not passed:
        LOG.info(
            "This version of Numba does not call functions as pmcalib's tapes expect, so they are "
            "off. Results are the same, but models take longer to build and to compile."
        )
    return passed


@cache
def can_call(function: Compiled) -> bool:
    """Whether the machine can call a function of arrays. It is compiled, but not called."""
    return _follows_convention(function)


def _follows_convention(function: Compiled) -> bool:
    result = function.result
    context = result.target_context
    returns = result.signature.return_type
    arguments = result.signature.args
    for array in (*arguments, *returns):
        model = context.data_model_manager[array]
        positions = [model.get_field_position(field) for field in ARRAY_FIELDS]
        if positions != list(range(len(ARRAY_FIELDS))) or array.layout != "C":
            return False
    n_argument_words = sum(array_words(array.ndim) for array in arguments)
    n_result_words = sum(array_words(array.ndim) for array in returns)
    declared = context.call_conv.get_function_type(returns, arguments)
    return (
        declared.return_type == ir.IntType(32)
        and callconv.RETCODE_OK.constant == 0
        and len(declared.args) == 2 + n_argument_words <= CALL_WORDS
        and declared.args[0] == context.call_conv.get_return_type(returns)
        and all(isinstance(pointer, ir.PointerType) for pointer in declared.args[:2])
        and all(_is_word(kind) and context.get_abi_sizeof(kind) == 8 for kind in declared.args)
        and all(array.dtype == FLOAT for array in returns)
        and context.get_abi_sizeof(context.get_data_type(returns)) == 8 * n_result_words
        and n_result_words <= CALL_WORDS
        and bool(function.address)
    )


def _is_word(kind: ir.Type) -> bool:
    """Floats would travel in other registers."""
    return isinstance(kind, ir.PointerType | ir.IntType)


@compiled(VECTOR, INTEGER_MATRIX)
def _probe(vector: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Report what it was given, in results of two ranks."""
    layout = np.empty((2, 3))
    for axis in range(2):
        layout[axis, 0] = matrix.shape[axis]
        layout[axis, 1] = matrix.strides[axis]
    layout[0, 2] = matrix.size
    layout[1, 2] = matrix.itemsize
    values = np.empty(2)
    values[0] = vector[1]
    values[1] = matrix[1, 2]
    return layout, values


def _probe_is_called_rightly() -> bool:
    """Whether `_probe` gives the same on a tape as through Numba's own wrapper."""
    vector = np.array([0.5, -1.5])
    matrix = np.arange(15).reshape(3, 5)
    expected = _probe(vector, matrix)
    source = View.new(vector.shape)
    results = [View.new(array.shape) for array in expected]
    outputs = [View.new(array.shape) for array in expected]
    steps: list[Step | Call] = [Call(_probe, [source, matrix], results)]
    for output, result in zip(outputs, results, strict=True):
        steps.append(Step(Code.Copy, output, [result]))
    return all(map(np.array_equal, Tape([source], outputs, steps).play([vector]), expected))
