"""Evaluate a function of named values at many draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmcalib.backend.runtime.types import Value
from pmcalib.backend.tapes.taped import Taped

# With fewer rows than this, a loop ends before a tape would be ready.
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
        if rows is not None and rows.stacked and len(rows) >= _ENOUGH:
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
            stacks = stacks or [np.empty((len(rows), np.size(own))) for own in results]
            for stack, own in zip(stacks, results, strict=True):
                stack[i] = np.ravel(own)
        return stacks

    @staticmethod
    def _play(taped: Taped, rows: Rows) -> list[np.ndarray]:
        return [own.reshape(len(rows), -1) for own in taped.each(*rows.stacked.values())]

    def _record(self, rows: Rows) -> Taped | None:
        ends = rows[:: len(rows) - 1]
        wanted = self._loop(ends)
        inputs = {
            name: pt.tensor(shape=own.shape[1:], dtype="float64")
            for name, own in rows.stacked.items()
        }
        try:
            outputs = [pt.as_tensor(own) for own in self._function({**rows.fixed, **inputs})]
            taped = Taped([*inputs.values()], outputs, [v.type.shape for v in inputs.values()])
        except Exception:  # a function for new sites need not suit a graph
            return None
        if not taped.is_one_tape:
            return None
        # Nor need its graph read the values that it is given, so the two are compared.
        for found, own in zip(self._play(taped, ends), wanted, strict=True):
            tolerance = 1e-9 * np.max(np.abs(own), where=np.isfinite(own), initial=0)
            if found.shape != own.shape or not np.allclose(found, own, 0, tolerance, True):
                return None
        return taped
