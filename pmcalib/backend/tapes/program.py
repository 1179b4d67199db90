"""A tape: steps on arrays of known shapes, and the program that `machine.play` reads for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from pmcalib.backend.compiled.function import Compiled
from pmcalib.backend.tapes.machine import STEP_WORDS, Code, array_words, count_scratch, play

type Shape = tuple[int, ...]

FAILED = "A compiled function failed, or an array does not have the shape that it had before."


@dataclass(frozen=True, eq=False)
class Store:
    """Memory for `size` floats. It holds `constant`, if that is given."""

    size: int
    constant: np.ndarray | None = None


class View(NamedTuple):
    """An array, by where each element lies in a store. Slicing or reshaping it costs no step.

    `at` has the array's shape, and holds each element's position in the store.
    """

    store: Store
    at: np.ndarray

    @classmethod
    def new(cls, shape: Shape, constant: np.ndarray | None = None) -> "View":
        """The whole of a new store."""
        size = math.prod(shape)
        return cls(Store(size, constant), np.arange(size).reshape(shape))

    @property
    def stride(self) -> int | None:
        """From each element to the next, if that is even."""
        if self.at.size < 2:
            return 0
        gaps = np.diff(self.at.ravel())
        return int(gaps[0]) if (gaps == gaps[0]).all() else None


class Step(NamedTuple):
    """Set each element of `target` in turn, from the same element of each of `sources`."""

    code: Code
    target: View
    sources: Sequence[View]


class Call(NamedTuple):
    """Call a compiled function, on constant arrays and contiguous views."""

    function: Compiled
    sources: Sequence[View | np.ndarray]
    results: Sequence[View]


def needed_steps(steps: Sequence[Step | Call], outputs: Sequence[View]) -> list[Step | Call]:
    """Those on which the outputs depend."""
    needed = {view.store for view in outputs}
    kept = []
    for step in reversed(steps):
        targets = step.results if isinstance(step, Call) else [step.target]
        if any(view.store in needed for view in targets):
            needed.update(view.store for view in step.sources if isinstance(view, View))
            kept.append(step)
    return kept[::-1]


class Tape:
    """A function from float arrays to float arrays. It releases the GIL."""

    def __init__(
        self, inputs: Sequence[View], outputs: Sequence[View], steps: Sequence[Step | Call]
    ) -> None:
        self.inputs = inputs
        self.outputs = outputs
        self.steps = steps

    def __reduce__(self) -> tuple[type["Tape"], tuple[object, ...]]:
        """The program stays behind, since it holds this process's addresses."""
        return Tape, (self.inputs, self.outputs, self.steps)

    @cached_property
    def program(self) -> "EncodedTape":
        return EncodedTape(self)

    def __call__(self, *inputs: np.ndarray) -> np.ndarray | list[np.ndarray]:
        outputs = self.play(inputs)
        return outputs[0] if len(outputs) == 1 else outputs

    def play(self, inputs: Sequence[np.ndarray], rows: int | None = None) -> list[np.ndarray]:
        """With `rows`, the outputs have a first axis of that length, and so may any input."""
        program = self.program
        lead = () if rows is None else (rows,)
        arrays = [np.asarray(value, float, order="C") for value in inputs]
        outputs = [np.empty(lead + view.at.shape) for view in self.outputs]
        ports: list[int] = []
        for array, view in zip(arrays + outputs, (*self.inputs, *self.outputs), strict=True):
            if array.shape not in (view.at.shape, lead + view.at.shape):
                raise ValueError(f"Expected an array of shape {view.at.shape}, not {array.shape}.")
            row_bytes = 8 * view.at.size if array.ndim > view.at.ndim else 0
            ports += [_address(array), row_bytes]
        scratch = np.empty(len(ports) + program.scratch, np.int64)
        scratch[: len(ports)] = ports
        start = _address(scratch)
        if not play(program.address, start, start + 8 * len(ports), math.prod(lead)):
            raise RuntimeError(FAILED)
        return outputs


class EncodedTape:
    """A tape as words. It keeps alive all that they point to.

    Attributes
    ----------
    address : int
    scratch : int
        How many words of memory a run needs.
    """

    def __init__(self, tape: Tape) -> None:
        self._kept: list[np.ndarray] = []
        ports = [*tape.inputs, *tape.outputs]
        results = [view for step in tape.steps if isinstance(step, Call) for view in step.results]
        self._where = {view.store: (slot, 0) for slot, view in enumerate(ports + results, 2)}
        self._temporaries = 0
        slots = 2 + len(ports) + len(results)
        words = [len(tape.steps), len(ports), slots]
        for step in tape.steps:
            encoded = self._call(step) if isinstance(step, Call) else self._step(step)
            words += encoded + [0] * (STEP_WORDS - len(encoded))
        self.address = self._keep(np.array(words, np.int64))
        self.scratch = count_scratch(slots, self._temporaries)

    def _keep(self, array: np.ndarray) -> int:
        self._kept.append(np.asarray(array, order="C"))
        return _address(self._kept[-1])

    def _start(self, view: View) -> tuple[int, int]:
        """The slot, and the bytes from there to the first element."""
        store = view.store
        if store.constant is not None and store not in self._where:
            self._where[store] = 0, self._keep(np.asarray(store.constant, float))
        elif store not in self._where:
            self._where[store] = 1, 8 * self._temporaries
            self._temporaries += store.size
        slot, start = self._where[store]
        return slot, start + (8 * int(view.at.flat[0]) if view.at.size else 0)

    def _step(self, step: Step) -> list[int]:
        operands = []
        for view in (step.target, *step.sources):
            stride = view.stride
            table = 0
            if stride is None:
                table = self._keep((view.at - view.at.flat[0]).astype(np.int64))
            operands.append([*self._start(view), stride or 0, table])
        if step.code == Code.Mul and operands[1][2] == 0:  # the machine looks for a factor last
            operands[1:] = operands[:0:-1]
        # The machine always reads three sources, so the unused ones must point somewhere too.
        unused = [*operands[1][:2], 0, 0] * (4 - len(operands))
        return [step.code, step.target.at.size, *chain.from_iterable(operands), *unused]

    def _call(self, call: Call) -> list[int]:
        # Each word of the arguments is a slot's address plus a number, in `ARRAY_FIELDS`' order.
        pairs = []
        for source in call.sources:
            if isinstance(source, View):
                shape = source.at.shape
                item = 8
                data = self._start(source)
            else:
                shape = source.shape
                item = source.itemsize
                data = (0, self._keep(source))
            strides = [item * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            pairs += [(0, 0), (0, 0), (0, math.prod(shape)), (0, item), data]
            pairs += [(0, word) for word in (*shape, *strides)]
        record = [call.function.address, len(pairs), len(call.results)]
        record += [word for pair in pairs for word in pair]
        position = 0
        for view in call.results:
            record += position, self._where[view.store][0], view.at.size
            position += array_words(view.at.ndim)
        return [Code.Call, self._keep(np.array(record, np.int64))]


def _address(array: np.ndarray) -> int:
    return array.ctypes.data
