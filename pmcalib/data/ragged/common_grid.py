"""Choose one grid for curves that each have their own.

Its span is what most runs cover. Its points are the runs' own if those mostly coincide. Otherwise
the step in which straight lines fit the curves worst is halved, until all fit well.
"""

import heapq
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from pmcalib.data.grids.index import ROUNDING
from pmcalib.data.ragged.trace import METHODS, Trace

#: The relative distance between neighbouring float32 numbers is at most 1.2e-7.
SINGLE_PRECISION = 2e-7

# The rest are chosen by hand. A finer grid makes interpolation more exact, and emulation slower.
# The error of straight lines between the grid's points, as a share of the spread between runs.
_TOLERANCE = 5e-4
# The steps to start from, and the candidate points within each of those.
_FEWEST = 32
_CANDIDATES = 32
# The grid may have twice a run's points, but at least the first of these and at most the second.
_USUAL = 500
_MOST = 2000
# How many runs choose the way to interpolate, and how many the points.
_N_FOR_METHOD = 24
_N_FOR_POINTS = 200


def some_of(traces: Iterable[Trace], most: int) -> list[Trace]:
    """A fixed random choice: every n-th run of a factorial design would be a biased one."""
    usable = [trace for trace in traces if len(trace.known)]
    return [usable[i] for i in np.random.default_rng(0).permutation(len(usable))[:most]]


def choose_method(traces: Iterable[Trace]) -> str:
    """The way to interpolate that best predicts the points that it is not shown."""
    sample = some_of(traces, _N_FOR_METHOD)
    errors = {
        method: factor * sum(t.error((t.at[1:] + t.at[:-1]) / 2, method).sum() for t in sample)
        for method, factor in METHODS.items()
    }
    return min(errors, key=errors.__getitem__)


def common_span(traces: Iterable[Trace], *, keep_partial: bool) -> tuple[float, float]:
    """What half of the runs cover, or with `keep_partial` a tenth of them.

    Ends that differ by about a step are drawn in, so that those runs count as complete.
    """
    known = [at for trace in traces if len(at := trace.known)]
    starts, ends = np.array([[at[0], at[-1]] for at in known]).T
    steps = [np.diff(at) if len(at) > 1 else np.zeros(1) for at in known]
    extent = np.median(ends - starts)
    # How far short of the common end a run may stop: about one of its longest steps.
    slack = np.array([2.01 * step.max() - np.median(step) for step in steps])
    slack = np.clip(slack, 0 if keep_partial else 0.05 * extent, 0.25 * extent)
    rank = (len(known) - 1) // 2
    rank = min(rank, max(2, len(known) // 10)) if keep_partial else rank

    def furthest(reach: np.ndarray) -> float:
        usual = np.sort(reach)[::-1][rank]
        short = usual - reach
        exact = np.abs(short) <= ROUNDING * extent
        near = ~exact & (short > 0) & (short <= slack)
        # An end that many runs share was meant, and a few that miss it do not move it.
        meant = exact.sum() >= (1 if keep_partial else 3) * near.sum()
        return float(reach[exact if meant else near].min())

    return -furthest(-starts), furthest(ends)


def shared_points(traces: Iterable[Trace], low: float, high: float) -> np.ndarray | None:
    """All the runs' own points, if they mostly coincide."""
    inside = [trace.at[(trace.at >= low) & (trace.at <= high)] for trace in traces]
    points = np.unique(np.concatenate([[low, high], *inside]))
    # Points that differ by rounding, even in single precision, are one.
    close = np.minimum(SINGLE_PRECISION * np.abs(points), ROUNDING * (high - low))
    points = points[np.diff(points, prepend=-np.inf) > close]
    return points if len(points) <= 2 * max(map(len, inside)) or low == high else None


def refined_points(
    variables: Sequence[Iterable[Trace]],
    methods: Sequence[str],
    low: float,
    high: float,
    *,
    noisy: bool,
) -> np.ndarray:
    """Points between which all the curves are nearly straight, found by halving the worst step."""
    samples = [some_of(traces, _N_FOR_POINTS) for traces in variables]
    inside = [t.at[(t.at > low) & (t.at < high)] for sample in samples for t in sample]
    usual = int(np.median([len(at) for at in inside])) + 2
    pooled = np.unique(np.concatenate([[low, high], *inside]))

    def like_the_runs(count: int) -> np.ndarray:
        return np.interp(np.linspace(0, len(pooled) - 1, count), np.arange(len(pooled)), pooled)

    if noisy:  # more points would pass off one error as several independent ones
        return like_the_runs(usual)
    most = int(np.clip(2 * usual, _USUAL, _MOST))
    even = np.linspace(low, high, _CANDIDATES * _FEWEST + 1)
    points = np.union1d(even, like_the_runs(4 * most))
    curves = [
        np.array([trace.values(points, method) for trace in sample])
        for sample, method in zip(samples, methods, strict=True)
    ]
    scales = [_scale(values) for values in curves]

    def step(i: int, j: int) -> tuple[float, int, int]:
        """A step's entry in the heap, with its error negated so that the worst comes first."""
        share = (points[i + 1 : j] - points[i]) / (points[j] - points[i])
        worst = 0.0
        for y, scale in zip(curves, scales, strict=True):
            line = y[:, [i]] + share * (y[:, [j]] - y[:, [i]])
            error = root_mean_square(y[:, i + 1 : j] - line) / scale[i + 1 : j]
            worst = max(worst, error.max(initial=0))
        return -worst, i, j

    steps = [
        step(i, j) for i, j in pairwise(np.unique(np.searchsorted(points, even[::_CANDIDATES])))
    ]
    heapq.heapify(steps)
    while len(steps) + 1 < most and -steps[0][0] > _TOLERANCE:
        _, i, j = heapq.heappop(steps)
        middle = int(np.clip(np.searchsorted(points, (points[i] + points[j]) / 2), i + 1, j - 1))
        heapq.heappush(steps, step(i, middle))
        heapq.heappush(steps, step(middle, j))
    return points[np.unique([ends for _, *ends in steps])]


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """Over the runs that have a value, and 0 where none has."""
    known = ~np.isnan(values)
    return np.hypot.reduce(np.where(known, values, 0)) / np.sqrt(np.maximum(known.sum(axis=0), 1))


def _scale(curves: np.ndarray) -> np.ndarray:
    """The usual spread between runs, or less where curves of one sign are small."""
    known = ~np.isnan(curves)
    mean = np.nansum(curves, axis=0) / np.maximum(known.sum(axis=0), 1)
    size = root_mean_square(curves)
    spread = max(root_mean_square(curves - mean).mean(), 1e-3 * np.ptp(mean)) or 1.0
    if np.all(curves[known] > 0) or np.all(curves[known] < 0):
        return np.clip(size, 0.03 * spread, spread)
    return np.full(len(size), spread)
