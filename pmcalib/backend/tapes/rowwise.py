"""Evaluate a function of named values at many draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmcalib.backend.runtime.types import Value
from pmcalib.backend.tapes.switch import tapes_are_on
from pmcalib.backend.tapes.taped import Taped

# With fewer rows than this, a loop ends before a tape would be ready. Chosen by hand.
_ENOUGH = 200


@dataclass(frozen=True, eq=False)
class Rows(Sequence[dict[str, np.ndarray]]):
    """`count` sets of named values: the `fixed` ones, and a row of each that is `stacked`."""

    fixed: Mapping[str, np.ndarray]
    stacked: Mapping[str, np.ndarray]
    count: int  # type: ignore[assignment]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, at: int | slice) -> Any:
        rows = range(self.count)[at]
        picked = {name: values[at] for name, values in self.stacked.items()}
        if isinstance(rows, range):
            return replace(self, stacked=picked, count=len(rows))
        return {**self.fixed, **picked}

    def column(self, name: str) -> np.ndarray:
        """One of the values, as `(count, its size)`."""
        if name in self.stacked:
            return self.stacked[name].reshape(self.count, -1)
        return np.tile(np.ravel(self.fixed[name]), (self.count, 1))


class Rowwise:
    """Calls a function that takes arrays or tensors, and stacks its flattened results.

    Given the `rows` that are to come, it tries to put the whole function on one tape, which runs
    without Python and so on all the cores. Several threads may call it at once.
    """

    def __init__(
        self, function: Callable[[Mapping[str, Value]], Sequence[Value]], rows: Rows | None = None
    ) -> None:
        self._function = function
        self._taped = None
        if rows is not None and rows.stacked and len(rows) >= _ENOUGH and tapes_are_on():
            self._taped = self._record(rows)

    @property
    def is_taped(self) -> bool:
        return self._taped is not None

    def __call__(self, rows: Sequence[Mapping[str, Value]]) -> list[np.ndarray]:
        if self._taped is None or not isinstance(rows, Rows):
            return self._loop(rows)
        return self._play(self._taped, rows)

    def _loop(self, rows: Sequence[Mapping[str, Value]]) -> list[np.ndarray]:
        stacks: list[np.ndarray] = []
        for i, results in enumerate(map(self._function, rows)):
            if i == 0:
                stacks = [np.empty((len(rows), np.size(result))) for result in results]
            for stack, result in zip(stacks, results, strict=True):
                stack[i] = np.ravel(result)
        return stacks

    @staticmethod
    def _play(taped: Taped, rows: Rows) -> list[np.ndarray]:
        return [stack.reshape(len(rows), -1) for stack in taped.each(*rows.stacked.values())]

    def _record(self, rows: Rows) -> Taped | None:
        """The function as one tape, if that gives the same at the first and the last row."""
        ends = rows[:: len(rows) - 1]
        expected = self._loop(ends)
        inputs = {
            name: pt.tensor(shape=stack.shape[1:], dtype="float64")
            for name, stack in rows.stacked.items()
        }
        try:
            outputs = [pt.as_tensor(result) for result in self._function({**rows.fixed, **inputs})]
            taped = Taped(list(inputs.values()), outputs, [v.type.shape for v in inputs.values()])
        except Exception:  # a function for new sites need not suit a graph
            return None
        if not taped.is_one_tape:
            return None
        # Nor need its graph read the values that it is given, so the two are compared.
        return taped if all(map(_agree, self._play(taped, ends), expected)) else None


def _agree(played: np.ndarray, looped: np.ndarray) -> bool:
    """Whether they differ only by rounding."""
    if played.shape != looped.shape:
        return False
    largest = np.max(np.abs(looped), where=np.isfinite(looped), initial=0)
    return np.allclose(played, looped, rtol=0, atol=1e-9 * largest, equal_nan=True)
