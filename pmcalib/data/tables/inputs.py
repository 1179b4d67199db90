"""Named inputs with their ranges, and the map to the unit cube."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.backend.runtime.types import Bounds, TableLike
from pmcalib.data.tables.clock import Clock, spell
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.names import find_names, locate_names, names_any, order_by_name, tidy_names
from pmcalib.data.tables.recode import recode
from pmcalib.data.tables.table import Table, read_table, transposed_hint

# Of an input's range: room for a value that has been through float32 or a text file.
_ROUNDING = 1e-6


@saved_as(
    names="names",
    low="low",
    high="high",
    levels="levels",
    named="named",
    logged=Key("logged", since=2),
    clocks=Key("clocks", since=3),
)
@dataclass(frozen=True, eq=False)
class Inputs:
    """The calibration inputs, or the control inputs. There may be none.

    Attributes
    ----------
    names : tuple of str
    low, high : (inputs,)
    levels : dict
        From the position of each categorical input to its levels. Its values are positions there.
    named : bool
        False if we made the names up, in which case columns can only be matched by position.
    logged : tuple of int
        The positions of the inputs that the user put on a log scale. Their ranges are positive.
    clocks : dict
        As in `Table`.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    named: bool = True
    logged: tuple[int, ...] = ()
    clocks: Mapping[int, Clock] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: Table, argument: str) -> "Inputs":
        """Inputs that span the table's values. Unnamed columns become `x0`, `x1` and so on."""
        names = table.names or tuple(f"{argument}{i}" for i in range(table.values.shape[1]))
        low = table.values.min(axis=0)
        high = table.values.max(axis=0)
        return cls(names, low, high, table.levels, table.names is not None, (), table.clocks)

    @classmethod
    def from_bounds(cls, bounds: Bounds, argument: str = "bounds") -> "Inputs":
        """Inputs from a user's `bounds`."""
        if not isinstance(bounds, Mapping) or not bounds:
            raise TypeError("`bounds` must map names to ranges, as in {'g': (6, 15)}.")
        names = tidy_names(bounds, argument)
        limits = []
        for name, pair in zip(names, bounds.values(), strict=True):
            try:
                low, high = map(float, pair)
            except (TypeError, ValueError):
                low = high = np.nan
            if not -np.inf < low <= high < np.inf:
                raise ValueError(
                    f"`{argument}` gives {pair!r} for {name!r}. "
                    "Give two finite numbers (low, high), the lower first."
                )
            limits.append((low, high))
        return cls(names, *np.array(limits).T.copy())  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def are_numbers(self) -> bool:
        """Whether an array can hold them. If not, a user's function gets a DataFrame."""
        return not (self.levels or self.clocks)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The inverse of `from_bounds`."""
        ranges = zip(self.low.tolist(), self.high.tolist(), strict=True)
        return dict(zip(self.names, ranges, strict=True))

    def with_bounds(self, bounds: Bounds) -> "Inputs":
        """These inputs with the ranges in `bounds`, which also names them if they are unnamed."""
        given = Inputs.from_bounds(bounds)
        if not self.named:
            if len(given) != len(self):
                raise ValueError(
                    f"`bounds` has {len(given)} entries but `t` has {len(self)} unnamed columns. "
                    "Give one entry for each column, in order."
                )
            bounded = replace(given, logged=self.logged)
        else:
            positions = locate_names(given.names, self.names, "bounds")
            low = self.low.copy()
            high = self.high.copy()
            low[positions] = given.low
            high[positions] = given.high
            bounded = replace(self, low=low, high=high)
        bounded.require_positive_bounds()
        return bounded

    def require_positive_bounds(self) -> None:
        """Refuse a range that has no place on a log scale."""
        for i in self.logged:
            if self.low[i] <= 0:
                raise ValueError(
                    f"`log_scale` names {self.names[i]!r}, but its `bounds` start at "
                    f"{self.low[i]:.6g}, which has no logarithm. Give it a lower bound above 0, or "
                    "leave it out of `log_scale`."
                )

    def require_positive(self, values: np.ndarray, argument: str) -> None:
        """Refuse runs `(rows, inputs)` that have no place on a log scale."""
        for i in self.logged:
            if (lowest := values[:, i].min()) <= 0:
                raise ValueError(
                    f"`log_scale` names {self.names[i]!r}, but `{argument}` has the value "
                    f"{lowest:.6g} for it, which has no logarithm. Drop the rows at or below 0, or "
                    "leave it out of `log_scale`."
                )

    @property
    def is_logged(self) -> np.ndarray:
        """`logged` as a mask."""
        return np.isin(np.arange(len(self)), self.logged)

    @property
    def centre(self) -> np.ndarray:
        """The middle of each range, on its own scale."""
        middle = self.from_unit(np.full(len(self), 0.5))
        return np.where(self.is_logged, middle, (self.low + self.high) / 2)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Spread uniform numbers `(..., inputs)` over the ranges, each on its own scale.

        It is not the inverse of `encode`, which is always linear.
        """
        values = self.low + (self.high - self.low) * unit
        for i in self.logged:
            low = self.low[i]
            high = self.high[i]
            values[..., i] = np.minimum(low * (high / low) ** unit[..., i], high)
        return values

    def widened(self, share: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high`, each moved out by a `share` of the range on its own scale."""
        share = np.broadcast_to(share, len(self))
        low = self.low - share * self.width
        high = self.high + share * self.width
        for i in self.logged:
            if self.high[i] > self.low[i]:
                factor = (self.high[i] / self.low[i]) ** share[i]
                low[i] = self.low[i] / factor
                high[i] = self.high[i] * factor
        return low, high

    @property
    def width(self) -> np.ndarray:
        """The ranges. A constant input gets its own size, so that scaling is always defined."""
        return np.where(
            self.high > self.low, self.high - self.low, np.abs(self.low) + (self.low == 0)
        )

    @property
    def encoded_names(self) -> tuple[str, ...]:
        """The names of the columns of `encode`."""
        return tuple(
            name if level is None else f"{name}={level}"
            for position, name in enumerate(self.names)
            for level in self.levels.get(position, [None])
        )

    @property
    def encoded_width(self) -> np.ndarray:
        """What one unit of each column of `encode` is in natural units."""
        widths = []
        for i, width in enumerate(self.width):
            widths += [1.0] * len(self.levels[i]) if i in self.levels else [width]
        return np.array(widths)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Scale `(rows, inputs)` to the unit cube, with one indicator column per level.

        Under a product kernel, indicators correlate two levels by a factor for each of them, so
        the levels have no order.
        """
        unit = (values - self.low) / self.width
        if not self.levels:
            return unit
        columns = [
            values[:, [i]] == np.arange(len(self.levels[i])) if i in self.levels else unit[:, [i]]
            for i in range(len(self))
        ]
        return np.hstack(columns).astype(float)

    def read(self, value: TableLike | Table | None, argument: str) -> np.ndarray:
        """A user's values of these inputs as `(rows, inputs)`, matched by name where named."""
        if value is None:
            if len(self):
                raise ValueError(f"`{argument}` is missing. Give the inputs {listing(self.names)}.")
            return np.empty((1, 0))
        if not len(self):
            raise ValueError(
                f"`{argument}` was given, but the model has no control inputs. Leave it out, or "
                "build the runs and the field data with it."
            )
        value = plain(value)
        if isinstance(value, xr.DataArray) and value.ndim == 1:
            series = value.to_series()
            value = series if self.is_one_row(series) else value
        if self.is_one_row(value):
            value = pd.Series(value).to_frame().T.infer_objects()
        table = read_table(value, argument, categories=not self.are_numbers, times=True)
        if table.flat and len(self) > 1 and len(table) == len(self) and table.are_numbers:
            table = Table(table.values.T)
        table = table.as_inputs(argument)
        if not len(table):
            raise ValueError(f"`{argument}` has no rows. Give at least one.")

        count = table.values.shape[1]
        if table.names and (self.named or (find_names(table.names, self.names) >= 0).all()):
            order = order_by_name(table.names, self.names, argument)
        elif count == len(self):
            order = np.arange(count)
        else:
            raise ValueError(
                f"`{argument}` has {count} columns, but must have {len(self)}: "
                f"{listing(self.names)}." + transposed_hint(len(table) == len(self))
            )
        columns = [
            recode(
                table,
                order[i],
                argument,
                name=name,
                known_levels=self.levels.get(i),
                known_clock=self.clocks.get(i),
            )
            for i, name in enumerate(self.names)
        ]
        return np.column_stack(columns)

    def to_frame(self, values: np.ndarray) -> pd.DataFrame:
        """Values as users wrote them: named, with their categories, dates and durations."""
        frame = pd.DataFrame(values, columns=list(self.names))
        for position, levels in self.levels.items():
            codes = values[:, position].astype(int)
            frame[self.names[position]] = pd.Categorical.from_codes(codes, levels)
        for position, clock in self.clocks.items():
            frame[self.names[position]] = clock.show(values[:, position])
        return frame

    def columns(self, values: np.ndarray) -> list[np.ndarray | pd.Index]:
        """Each input: an array of numbers or of text, or a pandas index of dates or durations."""
        frame = self.to_frame(values)
        return [
            pd.Index(frame[n])
            if i in self.clocks
            else frame[n].to_numpy(dtype=str if i in self.levels else float)
            for i, n in enumerate(self.names)
        ]

    def spell(self, position: int, value: float, digits: int = 6) -> str:
        """One value of an input, for a message."""
        if position in self.levels:
            return repr(self.levels[position][int(value)])
        return spell(value, self.clocks.get(position), digits)

    def outside(self, values: np.ndarray, margin: float = 0.0) -> list[str]:
        """Describe each input that leaves its range by more than `margin` of that range."""
        share = np.where(self.high > self.low, max(margin, _ROUNDING), _ROUNDING)
        low, high = self.widened(share)
        distance = np.maximum(low - values, values - high)
        return [
            f"{name!r} reaches {self.spell(i, values[distance[:, i].argmax(), i])}, outside "
            f"[{self.spell(i, self.low[i])}, {self.spell(i, self.high[i])}]"
            for i, name in enumerate(self.names)
            if distance[:, i].max() > 0
        ]

    def is_one_row(self, series: object) -> bool:
        """Whether this is a Series whose labels are the names of inputs. A few labels tell."""
        return isinstance(series, pd.Series) and names_any(series.index[:99], self.names)


NO_INPUTS = Inputs((), np.empty(0), np.empty(0))


def with_log_scale(
    log_scale: str | Iterable[str] | None,
    parameters: Inputs,
    controls: Inputs = NO_INPUTS,
    *,
    runs: Sequence[tuple[np.ndarray, str] | None] = (None, None),
) -> tuple[Inputs, Inputs]:
    """The parameters and the controls, with those that a user's `log_scale` names as `logged`.

    `runs` has, for either that has runs, their values and the argument that they came from.
    """
    if log_scale is None:
        return parameters, controls
    if isinstance(log_scale, Mapping) or not isinstance(log_scale, Iterable):
        raise TypeError(
            f"`log_scale` is {log_scale!r}. Give the names of inputs, as in "
            f"log_scale=[{parameters.names[0]!r}]."
        )
    names = tidy_names([log_scale] if isinstance(log_scale, str) else log_scale, "log_scale")
    positions = np.sort(locate_names(names, controls.names + parameters.names, "log_scale"))
    marked = []
    for inputs, start, given in zip((parameters, controls), (len(controls), 0), runs, strict=True):
        logged = tuple(int(i) for i in positions - start if 0 <= i < len(inputs))
        if categorical := [inputs.names[i] for i in logged if i in inputs.levels]:
            raise ValueError(
                f"`log_scale` names {listing(categorical)}, which holds categories, and they have "
                "no logarithm. Leave it out of `log_scale`, or give that column as numbers."
            )
        if dated := [inputs.names[i] for i, c in inputs.clocks.items() if c.dated and i in logged]:
            raise ValueError(
                f"`log_scale` names {listing(dated)}, which holds dates, and they have no "
                "logarithm. Leave it out of `log_scale`, or give that column as durations."
            )
        marked.append(replace(inputs, logged=logged))
        if given is not None:
            marked[-1].require_positive(*given)
        marked[-1].require_positive_bounds()
    return marked[0], marked[1]


def pair_rows(x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give `x` and `t` the same rows, by repeating one that has a single row."""
    count = max(len(t), len(x))
    if {len(t), len(x)} - {1, count}:
        raise ValueError(
            f"`t` has {len(t)} rows but `x` has {len(x)}. Their lengths must match, or one of "
            "them must have a single row."
        )
    return np.broadcast_to(x, (count, x.shape[1])), np.broadcast_to(t, (count, t.shape[1]))
