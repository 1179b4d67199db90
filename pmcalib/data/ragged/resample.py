"""Put runs that each have their own grid on a common one.

Each run's curve is interpolated at the common points, and the error of that is estimated for each
output. `common_grid.py` chooses the points, and `trace.py` interpolates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import IndexLike
from pmcalib.data.grids.index import ROUNDING, Index, read_index
from pmcalib.data.grids.interpolation import match_text_and_times
from pmcalib.data.grids.variables import grids_by_variable, join_indexes
from pmcalib.data.ragged.common_grid import (
    SINGLE_PRECISION,
    choose_method,
    common_span,
    refined_points,
    root_mean_square,
    shared_points,
    some_of,
)
from pmcalib.data.ragged.trace import Trace
from pmcalib.data.reading.labelled import LabelledValues
from pmcalib.data.tables.names import order_by_name

# Chosen by hand: with `keep_partial`, a point that this share of the runs have is a gap in the
# others, which an emulator can fill better than interpolation along one curve.
_NEARLY_ALL = 0.75
# Chosen by hand: repeats that differ by this share of a usual curve's range get a warning.
_CLASH = 0.1
# Chosen by hand, for speed: the runs from which the error of interpolation is estimated.
_N_JUDGED = 100
# The root mean square of the parabola 4 s (1 - s) over [0, 1], which is sqrt(8 / 15).
_PARABOLA_RMS = 0.73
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
class RaggedRuns:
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
    def read(cls, y: LabelledValues, sd: np.ndarray) -> "RaggedRuns":
        """`y` lies along a line, and `sd` is shaped like its values."""
        assert y.index is not None
        outputs = y.index.by_variable()
        variable = np.zeros(len(y.index), dtype=int)
        for k, columns in enumerate(outputs):
            variable[columns] = k
        entries = np.reshape([y.index.coordinates[y.output, 0], y.values, sd], (3, -1))
        curve = y.row * len(outputs) + variable[y.output]
        groups = split_by(curve.ravel(), y.n_rows * len(outputs))
        traces = np.array([Trace.read(*entries[:, group]) for group in groups])
        like = y.index.take(np.array([columns[0] for columns in outputs]))
        runs = cls(traces.reshape(y.n_rows, -1), like)
        runs._check(y.row_names)
        return runs

    def with_grid(self, grid: IndexLike) -> "RaggedRuns":
        """With a user's `grid`: one for all variables, or a dict of them."""
        points = []
        for given in grids_by_variable(grid, self.like.variables or [""]):
            index = match_text_and_times(read_index(given, "grid"), self.like)
            if not is_line(index) or index.labels is not None or not len(index):
                raise ValueError("`grid` must be one column of numbers, dates or durations.")
            points.append(np.unique(index.coordinates_like(self.like, "`grid`", "`index`")))
        return replace(self, grid=self._index(points))

    def like_those_of(self, known: Index) -> np.ndarray:
        """`traces` with the variables of `known`."""
        self.like.coordinates_like(known, "The `index` of `runs`", "the earlier one")
        order = order_by_name(self.like.variables or [""], known.variables or [""], "runs.y")
        return self.traces[:, order]

    def resample(self) -> Resampled:
        """The runs on `grid`, or else on a grid that suits them."""
        variables = list(self.traces.T)
        # Runs that share their grid need no method, and choosing one is slow.
        methods = [cache(partial(self._method, traces)) for traces in variables]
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

    def _method(self, traces: np.ndarray) -> str:
        return "linear" if self.noisy else choose_method(traces)

    def _choose(
        self, variables: Sequence[np.ndarray], methods: Sequence[Callable[[], str]]
    ) -> list[tuple[np.ndarray, bool]]:
        """Each variable's grid, and whether that consists of the runs' own points."""
        # Variables that the runs report together stay together.
        together = np.mean([_share_a_grid(run) for run in self.traces]) > 0.5
        count = len(variables)
        chosen = []
        for group in [slice(0, count)] if together else [slice(k, k + 1) for k in range(count)]:
            spans = [common_span(v, keep_partial=self.keep_partial) for v in variables[group]]
            low = max(low for low, _ in spans)
            high = min(high for _, high in spans)
            if low > high:
                raise ValueError(
                    "The runs' grids have no stretch in common. If each run has its own origin, "
                    "count `index` from the start of the run."
                )
            points = shared_points(self.traces.T[group].ravel(), low, high)
            shared = points is not None
            if points is None:
                names = [method() for method in methods[group]]
                points = refined_points(variables[group], names, low, high, noisy=self.noisy)
            chosen += [(points, shared)] * len(spans)
        return chosen

    def _values(
        self, traces: np.ndarray, points: np.ndarray, method: Callable[[], str], shared: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """One variable at `points`, and the error of interpolation about each."""
        error = np.zeros(len(points))
        if shared:
            y = np.full((len(traces), len(points)), np.nan)
            reported = np.zeros(y.shape, dtype=bool)
            for row, trace in enumerate(traces):
                columns, values = _at_reported_points(trace, points)
                y[row, columns] = values
                reported[row, columns] = True
            is_gap = self.keep_partial & (reported.mean(axis=0) >= _NEARLY_ALL)
            fill = ~reported & ~is_gap
            for row in np.flatnonzero(fill.any(axis=1)).tolist():
                y[row, fill[row]] = traces[row].values(points[fill[row]], method())
                missed = np.where(fill[row], traces[row].error(points, method()), 0)
                error = np.hypot(error, missed / np.sqrt(len(traces)))
            return y, error
        # The field data will be compared with straight lines between the points.
        halves = np.interp(np.arange(2 * len(points) - 1) / 2, np.arange(len(points)), points)
        y = np.array([trace.values(halves, method()) for trace in traces])
        bends = np.pad(root_mean_square(y[:, 1::2] - (y[:, :-1:2] + y[:, 2::2]) / 2), 1)
        error = root_mean_square(
            np.array([t.error(points, method()) for t in some_of(traces, _N_JUDGED)])
        )
        # A line's error is a parabola over its step, and each point stands between two steps.
        straight = _PARABOLA_RMS * np.hypot(bends[1:], bends[:-1]) / np.sqrt(2)
        return y[:, ::2], np.hypot(error, straight)

    def _index(self, grids: Sequence[np.ndarray]) -> Index:
        parts = [replace(self.like, coordinates=at[:, None], labels=None) for at in grids]
        return join_indexes(self.like.variables, parts)[0] if self.like.variables else parts[0]

    def _check(self, names: np.ndarray) -> None:
        """Refuse a variable that has no values, and tell of different values at one place."""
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
            clashing |= np.array([t.clash for t in traces]) > _CLASH * np.median(ranges)
        if clashing.any():
            warn(
                f"Runs {listing(names[clashing], most=6)} have very different values at the same "
                f"entry of their `index`, which are averaged. {_REPEATS}"
            )


def pivot(curves: LabelledValues, sd: np.ndarray) -> Resampled:
    """Runs side by side, where outputs have labels or several coordinates: none is interpolated."""
    index = curves.index
    given = np.isfinite(curves.values)
    y = np.full((curves.n_rows, 1 if index is None else len(index)), np.nan)
    errors = np.zeros(y.shape)
    where = (curves.row[given], curves.output[given])
    y[where] = curves.values[given]
    errors[where] = sd[given]
    if len(twice := np.flatnonzero(y[where] != curves.values[given])):
        row, output = np.transpose(where)[twice[0]]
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


def _share_a_grid(traces: np.ndarray) -> bool:
    return all(np.array_equal(np.unique(t.at), np.unique(traces[0].at)) for t in traces[1:])


def _at_reported_points(trace: Trace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `points` a run itself has, but for rounding, and its values there."""
    nearest = np.rint(np.interp(trace.at, points, np.arange(len(points)))).astype(int)
    close = np.minimum(2 * SINGLE_PRECISION * np.abs(points), ROUNDING * np.ptp(points))[nearest]
    same = np.abs(trace.at - points[nearest]) <= close
    return nearest[same], trace.y[same]
