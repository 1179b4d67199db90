"""The derivative of a function along one direction, when the scale of nothing is known.

Steps shrink from too long to too short, and each entry of the result takes the one at which
neighbouring steps agree best. That suits any units, offset or rounding error.

    D(h) = (f(x + h d) - f(x - h d)) / (2 h)            or one-sided, near a wall or a NaN
    estimate(h) = D(h) + (D(h) - D(4 h)) / 15           Richardson's rule

The constants were chosen by hand, for the cases in `tests/backend/compiled/test_hessians.py`.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from pmcalib.backend.runtime.messages import warn

type Function = Callable[[np.ndarray], np.ndarray]
#: The least and the greatest value of each input.
type Box = tuple[np.ndarray, np.ndarray]

# From each step to the next shorter one.
_RATIO = 4.0
# The longest step, as a share of the inputs' size.
_LONGEST = 0.03
# No step earns more trust than this over its share of the inputs' size. A short one can look
# smooth only because single precision has not noticed it.
_ROUNDING = 1e-13
# An entry whose steps never agree this well is zero, to within the function's own noise.
_RESOLVED = 0.03


def slope(
    function: Function, point: np.ndarray, direction: np.ndarray, box: Box | None, n_watched: int
) -> np.ndarray:
    """The derivative of `function(point + h * direction)` at 0, or NaN where there is none.

    The function is never called outside a `box` that holds the point. Its first `n_watched` results
    show whether a step is long enough to matter.
    """
    centre = function(point)
    moves = direction != 0
    if not (np.isfinite(centre).all() and np.isfinite(direction).all()):
        return np.full(len(centre), np.nan)
    if not moves.any():
        return np.zeros(len(centre))
    length = np.abs(direction).max()
    line = _Line(function, point, direction / length, centre)
    if box is not None and np.all(((box[0] <= point) & (point <= box[1]))[moves]):
        return length * line.within(*box)
    longest = line.longest_step(n_watched)
    for side in (0, 1, -1):
        result = line.descend(longest, side)
        if np.isfinite(result).all():
            break
    return length * result


class _Line:
    """`function` along `direction` from `point`, where its value is `centre`."""

    def __init__(
        self, function: Function, point: np.ndarray, direction: np.ndarray, centre: np.ndarray
    ) -> None:
        self._function = function
        self._point = point
        self._centre = centre
        self._direction = direction
        sized = (direction != 0) & (point != 0)
        # The step that doubles the first input to double, and the one that doubles a typical input.
        self._size = float(np.abs(point) @ np.abs(direction) / (direction @ direction)) or 1.0
        self._least = np.abs(point[sized] / direction[sized]).min(initial=self._size)

    def _change(self, step: float) -> np.ndarray:
        values = self._function(self._point + step * self._direction)
        return values - self._centre if np.isfinite(values).all() else np.full(len(values), np.nan)

    def longest_step(self, n_watched: int) -> float:
        """Inputs that happen to be near zero say nothing of their scale, so the function must."""
        step = _LONGEST * self._size
        watched = slice(n_watched if self._centre[:n_watched].any() else None)
        size = np.abs(self._centre[watched])
        for _ in range(10):
            if not np.all(np.abs(self._change(step)[watched]) <= 1e-6 * size):
                break
            step *= 1e3
        return step

    def within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The slope, from steps that stay in a box."""
        speed = np.abs(self._direction)
        moves = (speed > 0) & (high > low)
        if not moves.any():
            return np.zeros(len(self._centre))
        up = high - self._point
        down = self._point - low
        longest = _LONGEST * np.min((high - low)[moves] / speed[moves])
        room = np.min(np.minimum(up, down)[moves] / speed[moves]) / 2
        if room > longest / 30:
            return self._toward(moves).descend(min(longest, room), 0)
        # Near a wall, each input steps away from the wall that is closer to it.
        forward = (up > down) == (self._direction > 0)
        parts = ((moves & forward, 1), (moves & ~forward, -1))
        slopes = [self._toward(part).descend(longest, side) for part, side in parts if part.any()]
        return np.sum(slopes, axis=0)

    def _toward(self, kept: np.ndarray) -> "_Line":
        """The line along which only the `kept` inputs move."""
        return _Line(self._function, self._point, self._direction * kept, self._centre)

    def _difference(self, side: int, step: float) -> np.ndarray:
        """Of second order: central if `side` is 0, and otherwise on that side."""
        if not side:
            return (self._change(step) - self._change(-step)) / (2 * step)
        return (4 * self._change(side * step / 2) - self._change(side * step)) / (side * step)

    def descend(self, step: float, side: int) -> np.ndarray:
        """The slope, from `step` and ever shorter ones."""
        difference = partial(self._difference, side)
        count = len(self._centre)
        # For each entry: the best estimate so far, its relative error, and its step.
        best = np.zeros(count)
        error = np.full(count, np.inf)
        chosen = np.zeros(count)
        estimates: deque[np.ndarray] = deque(maxlen=3)
        least = min(self._least, step / _LONGEST)
        moved = np.zeros(count, bool)
        finite_steps = []
        longer = difference(step)
        while (floor := _ROUNDING * least / step) < _RESOLVED:
            step /= _RATIO
            shorter = difference(step)
            estimates.append(_extrapolate(longer, shorter))
            longer = shorter
            if len(estimates) < 3 or not np.isfinite(estimates).all():
                continue
            finite_steps.append(step * _RATIO)
            before, middle, after = estimates
            moved |= middle != 0
            gap = np.maximum(np.abs(before - middle), np.abs(after - middle))
            gap += np.spacing(np.abs(self._centre)) / step
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                doubt = gap / np.abs(middle) + floor
            better = doubt < error
            best[better] = middle[better]
            error[better] = doubt[better]
            chosen[better] = finite_steps[-1]
            if np.all(error[moved] <= max(_RATIO * floor, 1e-10)):
                break
        if not finite_steps:
            return np.full(count, np.nan)
        resolved = error < _RESOLVED
        unresolved = moved & ~resolved
        if unresolved.any():
            # These take the step that suits the others.
            step = float(np.median(chosen[resolved])) if resolved.any() else finite_steps[0]
            best[unresolved] = _extrapolate(difference(_RATIO * step), difference(step))[unresolved]
            if not resolved.any() and np.any(np.abs(best) * step > 1e-6 * np.abs(self._centre)):
                warn(
                    "The model is too rough here for second derivatives, so this Hessian is "
                    "unreliable. Tighten the simulator's tolerances, or fit an emulator to runs."
                )
        return best


def _extrapolate(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """Richardson's rule, which cancels the error of second order."""
    return shorter + (shorter - longer) / (_RATIO**2 - 1)
