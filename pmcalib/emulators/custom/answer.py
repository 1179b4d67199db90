"""Call a user's `predict`, and check what it returns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.data.grids.index import Index
from pmcalib.data.program import Program, in_turn
from pmcalib.data.sites import describe_site
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import order_by_name, tidy_names
from pmcalib.emulators.direct.checks import index_of

_KEYS = ("mean", "sd", "factor", "jacobian")
_SUBJECT = "The `CustomEmulator`'s `predict`"
# The share by which rounding in single precision may put a factor's variance above the total.
_ROUNDING = 1e-4


class Answer(NamedTuple):
    """What a user's `predict` said."""

    #: `(points, outputs)`.
    mean: np.ndarray
    variance: np.ndarray
    #: `(points, outputs, rank)`, where the rank may be 0.
    factor: np.ndarray
    #: `(points, outputs, parameters)`.
    jacobian: np.ndarray | None
    #: Whether the mean came in single precision.
    single: bool


class CustomCall:
    """One call of a user's `predict`, with a row of `x` and of `t` for each point."""

    def __init__(self, program: Program, controls: Inputs, x: np.ndarray, t: np.ndarray) -> None:
        self._program = program
        self._controls = controls
        self._x = x
        self._t = t
        sites = program.columns(controls, x)
        try:
            result = in_turn(program.fn, sites, np.array(t, order="C"))
        except Exception as error:
            hint = "" if len(controls) else "\nIf it needs control inputs, give `x`."
            raise RuntimeError(
                f"{_SUBJECT} raised {type(error).__name__} for `x` of shape {x.shape} and `t` of "
                f"shape {t.shape}, which have a row for each point: {error}{hint}"
            ) from error
        self._parts = plain(_by_name(result))

    def index(self) -> Index | None:
        """The outputs that the mean's shape implies."""
        shape = self._numbers("mean").shape
        if len(shape) != 2 or shape[1] < 2 or shape[0] != len(self._t):
            return None
        return index_of(self._parts["mean"], shape[1], "predict(x, t)")

    def answer(self, index: Index | None, *, finite: bool = True) -> Answer:
        """The checked result. Without `finite`, it may hold NaN."""
        mean = self._read("mean", index)
        sd = self._read("sd", index)
        factor = np.empty((*mean.shape, 0))
        jacobian = None
        if "factor" in self._parts:
            factor = self._numbers("factor")
            if factor.shape[:-1] != mean.shape:
                raise self._misshapen("factor", factor.shape, f"({len(mean)}, {sd.shape[1]}, rank)")
        if "jacobian" in self._parts:
            jacobian = self._read("jacobian", index, self._t.shape[1])
        for key, values in zip(_KEYS, (mean, sd, factor, jacobian), strict=True):
            if finite and values is not None:
                mend = "Mend it, or narrow `bounds` to where it works."
                self._refuse(~np.isfinite(values), f"NaN or inf in `{key}`", mend)
        self._refuse(sd < 0, "a negative `sd`", "Return `(mean, sd)` in that order, with sd >= 0.")
        with np.errstate(over="ignore"):
            variance = sd**2
            self._refuse(
                np.sum(factor**2, axis=2) > (1 + _ROUNDING) * variance,
                "a `factor` that is larger than `sd`",
                "`sd` is the total, so `sd**2` must be at least `(factor**2).sum(axis=-1)`.",
            )
        single = np.asarray(self._parts["mean"]).dtype == np.float32
        return Answer(mean, variance, factor, jacobian, single)

    def _numbers(self, key: str) -> np.ndarray:
        try:
            return self._program.numbers(self._parts[key], self._t[0])
        except TypeError as error:
            hint = " For no uncertainty, return 0." if key == "sd" else ""
            raise TypeError(
                f"{_SUBJECT} returned {type_of(self._parts[key])} as `{key}`. It must be an array "
                f"of numbers.{hint}"
            ) from error.__cause__

    def _read(self, key: str, index: Index | None, *last: int) -> np.ndarray:
        """One array as `(points, outputs, *last)`. An axis of length 1 may be left out."""
        values = self._numbers(key)
        given = self._parts[key]
        shape = (len(self._t), 1 if index is None else len(index), *last)
        if key == "sd" and not values.ndim:
            return np.full(shape, values)
        if np.squeeze(values).shape != tuple(length for length in shape if length != 1):
            wanted = shape if index is not None else (shape[0], *last)
            raise self._misshapen(key, values.shape, str(wanted))
        values = values.reshape(shape)
        if index is None or index.labels is None or index.rank:
            return values
        if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
            names = tidy_names(given.columns, "predict(x, t)")
            return values[:, order_by_name(names, list(index.labels), "predict(x, t)")]
        return values

    def _misshapen(self, key: str, shape: tuple[int, ...], wanted: str) -> ValueError:
        transposed = len(shape) == 2 and str(shape[::-1]) == wanted
        hint = " It looks transposed." if transposed else ""
        return ValueError(
            f"{_SUBJECT} returned `{key}` with shape {shape}. It must have shape {wanted}: one row "
            f"for each row of `x` and `t`, which are both 2-D.{hint}"
        )

    def _refuse(self, wrong: np.ndarray, what: str, mend: str) -> None:
        if wrong.any():
            rows = np.flatnonzero(wrong.reshape(len(wrong), -1).any(axis=1))
            where = self._program.describe(self._t[rows[0]])
            if len(self._controls):
                where += f" and x = {describe_site(self._controls, self._x[rows[0]])}"
            raise ValueError(
                f"{_SUBJECT} returned {what} at {len(rows)} of {len(wrong)} points, such as "
                f"{where}. {mend}"
            )


def _by_name(result: object) -> dict[str, object]:
    if isinstance(result, tuple | list) and len(result) == 2:
        return dict(zip(_KEYS, result, strict=False))
    if not isinstance(result, Mapping):
        got = f"{len(result)} values" if isinstance(result, tuple) else type_of(result)
        raise TypeError(
            f"{_SUBJECT} returned {got}. It must return `(mean, sd)`, or a dict with 'mean', 'sd' "
            "and optionally 'factor' and 'jacobian'. For no uncertainty, return `(mean, 0)`."
        )
    if not {"mean", "sd"} <= set(result) <= set(_KEYS):
        raise ValueError(
            f"{_SUBJECT} returned a dict with {listing(result)}. It must have 'mean' and 'sd', "
            "and may have 'factor' and 'jacobian'."
        )
    return {key: value for key, value in result.items() if value is not None or key in _KEYS[:2]}
