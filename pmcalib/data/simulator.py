"""A computer model that is cheap enough to call."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmcalib.data.index import Index, read_index, require_distinct
from pmcalib.data.inputs import Inputs
from pmcalib.data.names import are_made_up, order_by_name, tidy_names
from pmcalib.messages import counted, listing, type_of

_LOCK = threading.RLock()


def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make one call at a time. Chains run in threads, which LSODA, a PyTensor `scan`, and code that
    writes files cannot share."""
    with _LOCK, np.errstate(all="ignore"):
        return function(*arguments)


class Simulator:
    """A function to calibrate directly, with no emulator.

    Parameters
    ----------
    fn : callable
        `fn(x, theta)` gets distinct sites `x`, `(n, controls)` in increasing order, and `theta` as
        a vector in the order of `bounds`. It returns `(n,)` or `(n, outputs)`, with NaN where it
        fails. With categories among the controls, `x` is a DataFrame. Without control inputs `x` is
        `(1, 0)`, and one curve may be returned as 1-D.
    bounds : dict
        From each parameter's name to `(low, high)`.
    controls : list of str, optional
        The names of the columns of `x`, in the order that `fn` expects. Without them it gets the
        columns in whatever order the field data or the design have.
    index : (outputs,) or (outputs, k), optional
        The outputs' coordinates or labels.
    symbolic : bool
        True if `fn` is PyTensor code, which gets exact gradients and compiles with the model.
    jacobian : callable, optional
        For NumPy code: `jacobian(x, theta)` returns `(n, parameters)` or
        `(n, outputs, parameters)`. The default is finite differences that stay within `bounds`.

    Examples
    --------
    >>> Simulator(lambda x, theta: np.sqrt(2 * x[:, 0] / theta[0]), bounds={"g": (6, 15)})
    Simulator(NumPy; parameters 'g')
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        bounds: Mapping[str, tuple[float, float]],
        controls: Sequence[str] | None = None,
        index: Any = None,
        symbolic: bool = False,
        jacobian: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` is {type_of(fn)}. Give a function `fn(x, theta)`.")
        if jacobian is not None and not callable(jacobian):
            raise TypeError(
                f"`jacobian` is {type_of(jacobian)}. Give a function "
                "`jacobian(x, theta)`, or leave it out."
            )
        if jacobian is not None and symbolic:
            raise ValueError("PyTensor code has exact gradients already. Leave out `jacobian`.")
        self._fn, self._jacobian, self._symbolic = fn, jacobian, bool(symbolic)
        self._parameters = Inputs.from_bounds(bounds)
        controls = [controls] if isinstance(controls, str) else controls
        self._controls = None if controls is None else tidy_names(controls, "controls")
        self._index: Index | None = None if index is None else read_index(index)
        if self._index is not None:
            require_distinct(self._index)

    def __repr__(self) -> str:
        kind = "PyTensor" if self._symbolic else "NumPy"
        outputs = "" if self._index is None else f"; {counted(len(self._index), 'output')}"
        return f"Simulator({kind}; parameters {listing(self._parameters.names, most=4)}{outputs})"

    def _order(self, given: Inputs) -> np.ndarray:
        """Where each column that `fn` expects stands among the `given` control inputs."""
        wanted = self._controls
        if wanted is None:
            return np.arange(len(given))
        if len(given) and (not are_made_up(given.names) or set(given.names) == set(wanted)):
            return order_by_name(given.names, wanted, "x")
        if len(wanted) != len(given):
            raise ValueError(
                f"`x` has {counted(len(given), 'column')}, but the simulator's `controls` are "
                f"{listing(wanted)}. Give a column for each."
            )
        return np.arange(len(given))

    def _name(self, given: Inputs) -> Inputs:
        """Control inputs that are already in order, under the names that `fn` knows."""
        return replace(given, names=self._controls, named=True) if self._controls else given

    def _arrange(self, given: Inputs, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """The sites as `fn` gets them, sorted as ODE solvers need, and where each one went."""
        columns = self._order(given)
        rows = np.lexsort(x.T[columns[::-1]]) if x.size else np.arange(len(x))
        if not given.levels:
            return x[np.ix_(rows, columns)], np.argsort(rows)
        frame = given.to_frame(x[rows]).iloc[:, columns]
        return frame.set_axis(self._controls or frame.columns, axis=1), np.argsort(rows)

    def _describe(self, theta: np.ndarray) -> str:
        """One theta, with all its digits, for a message."""
        pairs = zip(self._parameters.names, theta.tolist(), strict=True)
        return f"theta = {dict(pairs)}"

    def _call(self, x: Any, theta: np.ndarray, argument: str = "fn") -> Any:
        """Run the user's NumPy function on copies, and return whatever it does."""
        function: Any = self._fn if argument == "fn" else self._jacobian
        try:
            return in_turn(function, x.copy(), theta.copy())
        except Exception as error:
            raise RuntimeError(
                f"The simulator's `{argument}` raised {type(error).__name__} at "
                f"{self._describe(theta)}, with `x` of shape {x.shape}: {error}\nMend it, narrow "
                "`bounds`, or return NaN where it cannot run."
            ) from error

    def _read(self, result: Any, n: int, index: Index | None, theta: np.ndarray) -> np.ndarray:
        """What `fn` returned for `n` sites, as `(n, outputs)`."""
        if isinstance(result, pd.DataFrame) and index is not None and not index.rank:
            names = tidy_names(result.columns, "fn(x, theta)")
            result = result.iloc[:, order_by_name(names, list(index.labels), "fn(x, theta)")]  # type: ignore[arg-type]
        values, outputs = self._numbers(result, theta), 1 if index is None else len(index)
        shape = values.shape
        flat = len(shape) < 2 and 1 in (n, outputs) and values.size == n * outputs
        if shape != (n, outputs) and not flat:
            wanted = (n,) if index is None else (n, outputs)
            raise ValueError(
                f"The simulator's `fn` returned shape {shape} at {self._describe(theta)}. It must "
                f"return {wanted}: one row for each row of `x`, which is 2-D."
                + " It looks transposed."
                * (shape == (outputs, n))
            )
        return values.reshape(n, outputs)

    def _numbers(self, result: Any, theta: np.ndarray, argument: str = "fn") -> np.ndarray:
        """A result as a new float array. Masked and complex values are failures, so NaN."""
        try:
            if result is None:
                raise TypeError
            if np.iscomplexobj(result):
                result = np.where(np.imag(result) == 0, np.real(result), np.nan)
            if np.ma.isMaskedArray(result):
                result = np.ma.filled(result.astype(float), np.nan)
            return np.array(result, dtype=float)
        except (TypeError, ValueError) as error:
            symbolic = type(result).__module__.startswith("pytensor")
            raise TypeError(
                f"The simulator's `{argument}` returned {type_of(result)} at "
                f"{self._describe(theta)}. "
                + ("Pass `symbolic=True`." if symbolic else "It must return an array of numbers.")
            ) from error
