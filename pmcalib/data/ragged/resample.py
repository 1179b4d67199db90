"""Put runs that each have their own grid on a common one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import IndexLike
from pmcalib.data.curves import Curves
from pmcalib.data.grids.index import Index, read_index
from pmcalib.data.grids.interpolation import match_text_and_times
from pmcalib.data.grids.variables import Variables, join_indexes
from pmcalib.data.ragged.common_grid import (
    choose_method,
    common_span,
    refined_points,
    root_mean_square,
    shared_points,
    some_of,
)
from pmcalib.data.ragged.trace import ROUNDING, Trace
from pmcalib.data.tables.names import order_by_name

_REPEATS = (
    "If they are different quantities, tell them apart with `variable=`, or with a dict as `y`. If "
    "they are replicates, make each a run of its own."
)


class Resampled(NamedTuple):
    """Runs on one index. `y` and `sd` are `(runs, outputs)`, with NaN in `y` for no value."""

    y: np.ndarray
    sd: np.ndarray
    grid: Index | None
    #: The root-mean-square error of interpolation about each output, if there was any.
    error: np.ndarray | None = None


def is_line(index: Index | None) -> bool:
    """Whether curves on this index can be resampled."""
    return index is not None and index.rank == 1 and not index.positional


@dataclass(frozen=True, eq=False)
class OwnGrids:
    """Runs as they came.

    Attributes
    ----------
    traces : (runs, variables) of Trace
    like : Index
        Has the variables, and the name and the clock of the coordinate.
    noisy : bool
        Whether the simulator is stochastic.
    grid : Index or None
        The common grid, if the user chose it.
    """

    traces: np.ndarray
    like: Index
    keep_partial: bool = False
    noisy: bool = False
    grid: Index | None = None

    @classmethod
    def read(cls, curves: Curves, sd: np.ndarray) -> "OwnGrids":
        """`sd` has a number for each entry of `curves`."""
        index = curves.index
        assert index is not None
        at = index.coordinates[curves.output, 0]
        count = len(index.variables) or 1
        variable = np.zeros(len(index), dtype=int)
        for k, columns in enumerate(outputs := index.by_variable()):
            variable[columns] = k
        groups = split_by(curves.row * count + variable[curves.output], curves.n_rows * count)
        traces = np.array([Trace.read(at[i], curves.values[i], sd[i]) for i in groups])
        own = cls(traces.reshape(-1, count), index.take(np.array([c[0] for c in outputs])))
        own._check(curves.row_names)
        return own

    @classmethod
    def from_matrix(cls, y: np.ndarray, sd: np.ndarray, index: Index) -> "OwnGrids":
        """Runs that share their grid."""
        at = index.coordinates[:, 0]
        outputs = index.by_variable()
        traces = [
            [Trace.read(at[c], row[c], errors[c]) for c in outputs]
            for row, errors in zip(y, sd, strict=True)
        ]
        return cls(np.array(traces), index)

    def with_grid(self, grid: IndexLike) -> "OwnGrids":
        """With a user's `grid`: one for all variables, or a dict of them."""
        given = Variables(dict.fromkeys(self.like.variables or [""])).grids(grid)
        grids = [match_text_and_times(read_index(own, "grid"), self.like) for own in given]
        if not all(is_line(own) and own.labels is None and len(own) for own in grids):
            raise ValueError("`grid` must be one column of numbers, dates or durations.")
        points = [own.coordinates_like(self.like, "`grid`", "`index`")[:, 0] for own in grids]
        return replace(self, grid=self._index([np.unique(own) for own in points]))

    def like_those_of(self, known: Index) -> np.ndarray:
        """`traces` with the variables of `known`."""
        self.like.coordinates_like(known, "The `index` of `runs`", "the earlier one")
        own = self.like.variables or ("",)
        wanted = known.variables or ("",)
        return self.traces[:, order_by_name(own, wanted, "runs.y")]

    def resample(self) -> Resampled:
        """The runs on `grid`, or else on a grid that suits them."""
        variables = [list(traces) for traces in self.traces.T]
        # Runs that share their grid need no method, and choosing one is slow.
        methods = [cache(partial(self._method, own)) for own in variables]
        index = self.grid
        shared = [False] * len(variables)
        if index is None:
            grids, shared = zip(*self._choose(variables, methods), strict=True)  # type: ignore[assignment]
            index = self._index(grids)
        y, sd = np.empty((2, len(self.traces), len(index)))
        error = np.zeros(len(index))
        for k, columns in enumerate(index.by_variable()):
            columns = columns[np.argsort(index.coordinates[columns, 0])]
            points = index.coordinates[columns, 0]
            traces = variables[k]
            y[:, columns], error[columns] = self._values(traces, points, methods[k], shared[k])
            sd[:, columns] = [
                np.interp(points, t.at, t.sd) if len(t.at) else 0 * points for t in traces
            ]
        return Resampled(y, np.where(np.isnan(y), 0, sd), index, error if error.any() else None)

    def _method(self, traces: list[Trace]) -> str:
        return "linear" if self.noisy else choose_method(traces)

    def _choose(
        self, variables: list[list[Trace]], methods: Sequence[Callable[[], str]]
    ) -> list[tuple[np.ndarray, bool]]:
        """Each variable's grid, and whether that consists of the runs' own points."""
        # Variables that the runs report together stay together.
        together = np.mean([_share_a_grid(run) for run in self.traces]) > 0.5
        count = len(variables)
        chosen = []
        for group in [slice(0, count)] if together else [slice(k, k + 1) for k in range(count)]:
            spans = [common_span(own, keep_partial=self.keep_partial) for own in variables[group]]
            low = max(low for low, _ in spans)
            high = min(high for _, high in spans)
            if low > high:
                raise ValueError(
                    "The runs' grids have no stretch in common. If each run has its own origin, "
                    "count `index` from the start of the run."
                )
            points = shared_points([trace for own in variables[group] for trace in own], low, high)
            shared = points is not None
            if points is None:
                names = [method() for method in methods[group]]
                points = refined_points(variables[group], names, low, high, noisy=self.noisy)
            chosen += [(points, shared)] * len(spans)
        return chosen

    def _values(
        self, traces: list[Trace], points: np.ndarray, method: Callable[[], str], shared: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """One variable at `points`, and the error of interpolation about each."""
        error = np.zeros(len(points))
        if shared:
            y, own = map(np.array, zip(*(_at_own_points(t, points) for t in traces), strict=True))
            # A point that nearly all runs have is a gap in the others, which an emulator can fill.
            fill = ~own & ~(self.keep_partial & (own.mean(axis=0) >= 0.75))
            for row in np.flatnonzero(fill.any(axis=1)):
                y[row, fill[row]] = traces[row].values(points[fill[row]], method())
                missed = np.where(fill[row], traces[row].error(points, method()), 0)
                error = np.hypot(error, missed / np.sqrt(len(traces)))
            return y, error
        # The field data will be compared with straight lines between the points.
        halves = np.interp(np.arange(2 * len(points) - 1) / 2, np.arange(len(points)), points)
        y = np.array([trace.values(halves, method()) for trace in traces])
        bends = np.pad(root_mean_square(y[:, 1::2] - (y[:, :-1:2] + y[:, 2::2]) / 2), 1)
        error = root_mean_square(
            np.array([t.error(points, method()) for t in some_of(traces, 100)])
        )
        # Over a step, an error that grows like a parabola has 0.73 of its peak.
        return y[:, ::2], np.hypot(error, 0.73 * np.hypot(bends[1:], bends[:-1]) / np.sqrt(2))

    def _index(self, grids: Sequence[np.ndarray]) -> Index:
        parts = [replace(self.like, coordinates=at[:, None], labels=None) for at in grids]
        return join_indexes(self.like.variables, parts)[0] if self.like.variables else parts[0]

    def _check(self, names: np.ndarray) -> None:
        clashing = np.zeros(len(names), dtype=bool)
        for name, traces in zip(self.like.variables or [""], self.traces.T, strict=True):
            subject = f"`y[{name!r}]`" if name else "`y`"
            ranges = [np.nanmax(t.y) / 2 - np.nanmin(t.y) / 2 for t in traces if len(t.known)]
            if not ranges:
                raise ValueError(f"Every value of {subject} is NaN or inf, so no run is left.")
            if 2 * sum(t.clashes for t in traces) > sum(len(t.at) for t in traces):
                raise ValueError(
                    f"The runs have several values of {subject} at most entries of their `index`. "
                    + _REPEATS
                )
            clashing |= np.array([t.clash for t in traces]) > 0.1 * np.median(ranges)
        if clashing.any():
            warn(
                f"Runs {listing(names[clashing], most=6)} have very different values at the same "
                f"entry of their `index`, which are averaged. {_REPEATS}"
            )


def pivot(curves: Curves, sd: np.ndarray) -> Resampled:
    """Runs side by side, where outputs have labels or several coordinates: none is interpolated."""
    index = curves.index
    given = np.isfinite(curves.values)
    y = np.full((curves.n_rows, 1 if index is None else len(index)), np.nan)
    errors = np.zeros(y.shape)
    where = (curves.row[given], curves.output[given])
    y[where] = curves.values[given]
    errors[where] = sd[given]
    if len(twice := np.flatnonzero(y[where] != curves.values[given])):
        row, output = (own[twice[0]] for own in where)
        place = ", and there is no `index`" if index is None else f" at {index.describe(output)}"
        raise ValueError(
            f"Run {listing(curves.row_names[[row]])} has several values{place}. {_REPEATS}"
        )
    if index is not None and index.rank and 2 * len(curves.values) < y.size:
        raise ValueError(
            f"The runs have different grids with {index.rank} coordinates, and only curves along "
            "one coordinate can be resampled. Give all runs the same `index`."
        )
    return Resampled(y, errors, index)


def _share_a_grid(traces: Sequence[Trace]) -> bool:
    return all(np.array_equal(np.unique(own.at), np.unique(traces[0].at)) for own in traces[1:])


def _at_own_points(trace: Trace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that a run has at some of the `points`, and at which."""
    y = np.full(len(points), np.nan)
    own = np.zeros(len(points), dtype=bool)
    nearest = np.rint(np.interp(trace.at, points, np.arange(len(points)))).astype(int)
    close = np.minimum(4e-7 * np.abs(points), ROUNDING * np.ptp(points))[nearest]
    same = np.abs(trace.at - points[nearest]) <= close
    y[nearest[same]] = trace.y[same]
    own[nearest[same]] = True
    return y, own
