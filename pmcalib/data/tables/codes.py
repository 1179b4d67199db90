"""Codes that stand for a missing value: those that the user declares, and those that look it."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.data.tables.forms import map_arrays
from pmcalib.data.tables.names import tidy
from pmcalib.data.tables.table import read_table, to_number

#: A user's `missing_values`.
type MissingLike = float | str | Iterable[float | str] | None


def with_single_precision(codes: Iterable[float]) -> np.ndarray:
    """The codes, and what they become in a float32 file."""
    exact = np.array(list(codes), dtype=float)
    with np.errstate(over="ignore"):
        single = exact.astype(np.float32)
    return np.union1d(exact, single[np.isfinite(single) & (single != 0)])


@dataclass(frozen=True, eq=False)
class Missing:
    """The numbers and the words that mean no value."""

    numbers: np.ndarray
    words: frozenset[str]

    @classmethod
    def declared(cls, given: Any) -> "Missing":
        """From a user's `missing_values`."""
        codes = [] if given is None else [given]
        if np.iterable(given) and not isinstance(given, str | dict):
            codes = list(given)
        if not all(isinstance(code, Real | str) and not isinstance(code, bool) for code in codes):
            raise TypeError(
                f"`missing_values` is {given!r}. Give a number or a word, or a list of them, as in "
                "[-9999, 'failed']."
            )
        words = frozenset(tidy(code).casefold() for code in codes if isinstance(code, str))
        numbers = [to_number(code) if isinstance(code, str) else code for code in codes]
        return cls(with_single_precision(n for n in numbers if n is not None), words)

    def without_words(self, y: Any) -> Any:
        """A user's `y`, in any form, with NaN for the words."""
        return map_arrays(self._blank, y, text=True) if self.words else y

    def without_numbers(self, values: np.ndarray) -> np.ndarray:
        """With NaN for the numbers. The array itself is not changed."""
        return (
            np.where(np.isin(values, self.numbers), np.nan, values) if len(self.numbers) else values
        )

    def read(self, column: pd.Series, argument: str) -> np.ndarray:
        """A column of values."""
        return self.without_numbers(read_table(self.without_words(column), argument).values[:, 0])

    def _blank(self, value: Any) -> Any:
        if isinstance(value, str):
            return np.nan if tidy(value).casefold() in self.words else value
        if isinstance(value, pd.DataFrame):
            return value.apply(self._blank)
        if isinstance(value, pd.Series) and value.dtype.kind not in "biuf":
            return value.astype(object).map(self._blank)
        if isinstance(value, np.ndarray) and value.dtype.kind in "OUT":
            return np.frompyfunc(self._blank, 1, 1)(value.astype(object))
        return value
