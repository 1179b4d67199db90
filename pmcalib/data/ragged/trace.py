"""One run's curve on its own grid, and its values elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from pmcalib.data.grids.index import ROUNDING

#: For each way to interpolate, the least factor by which its error falls when the steps are halved:
#: that of a second-order method, and of a third-order one for the spline.
METHODS = {"linear": 4.0, "monotone": 4.0, "spline": 8.0}
# Chosen by hand. Two values at one place are a jump if they differ by this many times the steps to
# their neighbours, and a spline may overshoot a curve's range by this share of it.
_JUMP = 3
_OVERSHOOT = 0.05


@dataclass(frozen=True, eq=False)
class Trace:
    """Values at increasing places.

    Attributes
    ----------
    at, y, sd : (points,)
        A place stands twice at a jump. NaN in `y` is a gap, which is never bridged.
    clashes : int
        At how many places different values were averaged.
    clash : float
        The largest such difference.
    """

    at: np.ndarray
    y: np.ndarray
    sd: np.ndarray
    clashes: int = 0
    clash: float = 0.0

    @classmethod
    def read(cls, at: np.ndarray, y: np.ndarray, sd: np.ndarray) -> "Trace":
        """From points in any order, perhaps with repeats, whose order plays no part."""
        y = np.where(np.isfinite(y), y, np.nan)
        order = np.lexsort((y, at))
        # NaN sorts last, and is a gap only at a place that has no value.
        keep = order[~np.isnan(y[order]) | (np.diff(at[order], prepend=-np.inf) > 0)]
        at = at[keep]
        y = y[keep]
        sd = sd[keep]
        places, first, counts = np.unique(at, return_index=True, return_counts=True)
        if len(places) == len(at):
            return cls(at, y, sd)
        low = y[first]
        high = y[first + counts - 1]
        sd = np.add.reduceat(sd, first) / counts
        mean = np.where(high > low, np.add.reduceat(y, first) / counts, low)
        # A solver reports both sides of an event. Each then carries on from its own neighbour.
        before = np.append(np.nan, mean[:-1])
        after = np.append(mean[1:], np.nan)
        left, right = np.where(before < after, [low, high], [high, low])
        jump = high - low > _JUMP * np.maximum(np.abs(left - before), np.abs(right - after))
        clash = np.where(jump | np.isnan(low), 0, high - low)
        where = np.flatnonzero(jump)
        return cls(
            np.insert(places, where, places[where]),
            np.insert(np.where(jump, right, mean), where, left[where]),
            np.insert(sd, where, sd[where]),
            int(np.count_nonzero(clash)),
            clash.max(),
        )

    @property
    def known(self) -> np.ndarray:
        """The places that have a value."""
        return self.at[~np.isnan(self.y)]

    def values(self, points: np.ndarray, method: str) -> np.ndarray:
        """The curve at `points`, with NaN in its gaps and beyond its ends."""
        if np.array_equal(points, self.at):
            return self.y
        values = np.full(len(points), np.nan)
        for at, y in self._pieces():
            slack = ROUNDING * (self.at[-1] - self.at[0])
            low = at[0] - slack * (at[0] == self.at[0])
            high = at[-1] + slack * (at[-1] == self.at[-1])
            inside = (points >= low) & (points <= high)
            values[inside] = _interpolate(at, y, np.clip(points[inside], at[0], at[-1]), method)
        return values

    def error(self, points: np.ndarray, method: str) -> np.ndarray:
        """The likely error of `values`, from how well every other point predicts the rest."""
        error = np.zeros(len(points))
        for at, y in self._pieces():
            if len(at) < 3:
                continue
            missed = np.zeros(len(at))
            for start in (1, 2):
                out = np.isin(np.arange(len(at)), np.arange(start, len(at) - 1, 2))
                missed[out] = _interpolate(at[~out], y[~out], at[out], method) - y[out]
            inside = (points >= at[0]) & (points <= at[-1])
            share = np.interp(points[inside], at, np.arange(len(at))) % 1
            size = np.interp(points[inside], at[1:-1], np.abs(missed[1:-1])) / METHODS[method]
            # The error is 0 at the run's own points, and rises as a parabola between them.
            error[inside] = 4 * share * (1 - share) * size
        return error

    def _pieces(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The stretches between gaps and jumps."""
        gap = np.isnan(self.y)
        cuts = 1 + np.flatnonzero(gap[1:] | gap[:-1] | (np.diff(self.at) == 0))
        for start, stop in pairwise([0, *cuts, len(gap)]):
            if stop > start and not gap[start]:
                yield self.at[start:stop], self.y[start:stop]


def _interpolate(at: np.ndarray, y: np.ndarray, points: np.ndarray, method: str) -> np.ndarray:
    if method == "linear" or len(at) < 3:
        return np.interp(points, at, y)
    low = y.min()
    high = y.max()
    with np.errstate(all="ignore"):
        if method == "spline" and high - low < 1e100:
            values = CubicSpline(at, y)(points)
            room = _OVERSHOOT * (high - low)
            # A spline may ring, and must not take a curve across zero if it never crosses itself.
            floor = low - room if low < 0 else max(low - room, low / 2)
            ceiling = high + room if high > 0 else min(high + room, high / 2)
            if np.all((values >= floor) & (values <= ceiling)):
                return values
        size = max(high, -low) or 1.0
        return np.clip(size * PchipInterpolator(at, y / size)(points), low, high)
