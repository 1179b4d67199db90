"""Call a user's simulator, and read what it returns."""

import copy
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, SupportsIndex

import cloudpickle
import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import counted, listing, type_of
from pmcalib.data.grids.index import Index
from pmcalib.data.returned import Returned, by_site, named_parts, require_same_outputs
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import are_made_up, order_by_name, tidy_names
from pmcalib.data.tables.table import transposed_hint

_LOCK = threading.RLock()
# The threads and programs whose functions are being tried for pickling.
_PICKLING: set[tuple[int, int]] = set()


def in_turn[T](function: Callable[..., T], *arguments: object) -> T:
    """Make one call at a time. Chains run in threads, which LSODA, a PyTensor `scan`, and code that
    writes files cannot share."""
    with _LOCK, np.errstate(all="ignore"):
        return function(*arguments)


def _require_picklable(function: object) -> None:
    try:
        cloudpickle.dumps(function)
    except Exception as error:
        name = getattr(function, "__name__", type(function).__name__)
        raise TypeError(
            f"The simulator {name!r} cannot be pickled, to be sent to another process ({error}). "
            "Open such things inside the function, or stay in this process: pass `cores=1`, or "
            "use `pm.sample` with nutpie, whose chains are threads."
        ) from error


@dataclass(frozen=True, eq=False)
class Program:
    """The core of a `Simulator`, which describes the fields. `grids` is an `index` by variable."""

    fn: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    symbolic: bool
    parameters: Inputs
    controls: tuple[str, ...] | None
    index: Index | None
    grids: Mapping[str, Index] | None = None
    captions: Mapping[str, str] = field(default_factory=dict)
    _placed: dict[frozenset[tuple[str, int]], Returned] = field(default_factory=dict, repr=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # A function may lead back here, through an object that holds its own `Simulator`.
        if (key := (threading.get_ident(), id(self))) not in _PICKLING:
            _PICKLING.add(key)
            try:
                for function in (self.fn, self.jacobian):
                    _require_picklable(function)
            finally:
                _PICKLING.discard(key)
        return object.__reduce_ex__(self, protocol)

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        """A function that cannot be pickled can still be copied."""
        new = object.__new__(Program)
        memo[id(self)] = new  # first, since a function may lead back here
        for name, value in vars(self).items():
            object.__setattr__(new, name, copy.deepcopy(value, memo))
        return new

    def order(self, given: Inputs) -> np.ndarray:
        """Where each column that `fn` expects stands among the `given` control inputs."""
        wanted = self.controls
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

    def name_controls(self, given: Inputs) -> Inputs:
        """Control inputs that are already in order, under the names that `fn` knows."""
        return replace(given, names=self.controls, named=True) if self.controls else given

    def arrange(self, given: Inputs, x: np.ndarray) -> tuple[np.ndarray | pd.DataFrame, np.ndarray]:
        """The sites as `fn` gets them, sorted as ODE solvers need, and where each one went."""
        order = self.order(given)
        rows = np.lexsort(x.T[order[::-1]]) if x.size else np.arange(len(x))
        return self.columns(given, x[rows]), np.argsort(rows)

    def columns(self, given: Inputs, x: np.ndarray) -> np.ndarray | pd.DataFrame:
        """A copy of `x` with the columns that `fn` expects."""
        order = self.order(given)
        if given.are_numbers:
            return x.take(order, axis=1)
        frame = given.to_frame(x.copy()).iloc[:, order]
        return frame.set_axis(self.controls or frame.columns, axis=1)

    def describe(self, theta: np.ndarray) -> str:
        """One theta, with all its digits, for a message."""
        pairs = zip(self.parameters.names, theta.tolist(), strict=True)
        return f"theta = {dict(pairs)}"

    def call(self, x: np.ndarray | pd.DataFrame, theta: np.ndarray, argument: str = "fn") -> object:
        """Run the user's NumPy function on copies, and return whatever it does."""
        function = self.fn if argument == "fn" else self.jacobian
        assert function is not None
        try:
            return plain(in_turn(function, x.copy(), theta.copy()))
        except Exception as error:
            raise RuntimeError(
                f"The simulator's `{argument}` raised {type(error).__name__} at "
                f"{self.describe(theta)}, with `x` of shape {x.shape}: {error}\nMend it, narrow "
                "`bounds`, or return NaN where it cannot run."
            ) from error

    def place(self, sizes: Mapping[str, int]) -> Returned:
        """Where variables of these sizes go, in the order in which they were first returned."""
        if (key := frozenset(sizes.items())) not in self._placed:
            self._placed[key] = Returned.place(sizes, self.index, self.grids)
        return self._placed[key]

    def variables(
        self, result: object, n: int, theta: np.ndarray
    ) -> tuple[Returned, np.ndarray] | None:
        """If `fn` returned named variables for `n` sites: their places, and `(n, outputs)`."""
        if (parts := named_parts(result, n)) is None:
            if self.grids and self.index is None:
                raise ValueError(
                    f"`index` has a grid for each of {listing(self.grids)}, but the simulator's "
                    f"`fn` returned {type_of(result)}. Return a dict with those names."
                )
            return None
        parts = {name: by_site(name, self.numbers(part, theta), n) for name, part in parts.items()}
        returned = self.place({name: part.shape[1] for name, part in parts.items()})
        return returned, returned.join(parts)

    def derivatives(self, x: np.ndarray | pd.DataFrame, theta: np.ndarray) -> np.ndarray:
        """What `jacobian` returns, with any named variables laid out like those of `fn`."""
        result = self.call(x, theta, "jacobian")
        n = len(x)
        count = len(theta)
        if not isinstance(result, Mapping):
            return self.numbers(result, theta, "jacobian")
        named = zip(tidy_names(result, "jacobian(x, theta)"), result.values(), strict=True)
        parts = {name: self.numbers(part, theta, "jacobian") for name, part in named}
        sizes = frozenset((name, part.size / (n * count)) for name, part in parts.items())
        returned = self._placed.get(sizes)  # type: ignore[arg-type]
        shapes = {name: part.shape for name, part in parts.items()}
        if returned is None or any(count > 1 and s[-1:] != (count,) for s in shapes.values()):
            raise ValueError(
                f"The simulator's `jacobian` returned the shapes {shapes} at {self.describe(theta)}"
                ". It must return each variable of `fn`, with a last axis for the parameters."
            )
        return returned.join({name: part.reshape(n, -1, count) for name, part in parts.items()})

    def read(self, result: object, n: int, index: Index | None, theta: np.ndarray) -> np.ndarray:
        """What `fn` returned for `n` sites, as `(n, outputs)`."""
        if not isinstance(result, np.ndarray) and (named := self.variables(result, n, theta)):
            returned, values = named
            require_same_outputs(returned, index, self.describe(theta))
            return values
        if isinstance(result, pd.DataFrame) and index is not None and not index.rank:
            names = tidy_names(result.columns, "fn(x, theta)")
            result = result.iloc[:, order_by_name(names, index.plain_labels, "fn(x, theta)")]
        values = self.numbers(result, theta)
        outputs = 1 if index is None else len(index)
        shape = values.shape
        flat = len(shape) < 2 and 1 in (n, outputs) and values.size == n * outputs
        if shape != (n, outputs) and not flat:
            wanted = (n,) if index is None else (n, outputs)
            raise ValueError(
                f"The simulator's `fn` returned shape {shape} at {self.describe(theta)}. It must "
                f"return {wanted}: one row for each row of `x`, which is 2-D."
                + transposed_hint(shape == (outputs, n))
            )
        return values.reshape(n, outputs)

    def numbers(self, result: Any, theta: np.ndarray, argument: str = "fn") -> np.ndarray:
        """A result as a new float array. Masked and complex values are failures, so NaN."""
        try:
            if result is None:
                raise TypeError
            result = plain(result)
            if np.iscomplexobj(result):
                result = np.where(np.imag(result) == 0, np.real(result), np.nan)
            return np.array(result, dtype=float)
        except (TypeError, ValueError) as error:
            symbolic = type(result).__module__.startswith("pytensor")
            raise TypeError(
                f"The simulator's `{argument}` returned {type_of(result)} at "
                f"{self.describe(theta)}. "
                + ("Pass `symbolic=True`." if symbolic else "It must return an array of numbers.")
            ) from error
