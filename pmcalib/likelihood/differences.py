"""Second-order finite differences that never leave a box."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

_RATIOS = 10.0 ** -np.arange(2, 10)
_USUAL = _RATIOS[3]
# About the cube root of single precision's rounding error.
_SINGLE = 3e-3


@dataclass(frozen=True, eq=False)
class Differences:
    """The Jacobian of a function from vectors in `[low, high]` to vectors.

    Attributes
    ----------
    function : callable
        From `(points, inputs)` to `(points, outputs)`. A Jacobian takes one call, unless it fails.
    ratios : (inputs,) or None
        Each step, as a share of its input's scale.
    single : bool
        Whether the function is known to work in single precision.
    """

    function: Callable[[np.ndarray], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    ratios: np.ndarray | None = None
    single: bool = False

    def jacobian(self, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The derivatives `(outputs, inputs)`, given the function's `value` at `point`."""
        ratios = np.full(len(point), _USUAL) if self.ratios is None else self.ratios
        ratios = np.maximum(ratios, _SINGLE * self.single)
        return self._slopes(point, value, list(enumerate(ratios))).T

    def tuned(self, point: np.ndarray) -> "Differences":
        """With the steps at which truncation and the function's own noise balance near `point`.

        An adaptive solver or single precision needs long steps, and a sharp function short ones.
        """
        value = self.function(point[None])[0]
        ratios = np.full(len(point), _USUAL)
        if self.single or not np.isfinite(value).all():
            return self
        for i in range(len(point)):
            slopes = self._slopes(point, value, [(i, ratio) for ratio in _RATIOS])
            with np.errstate(all="ignore"):
                change = np.linalg.norm(np.diff(slopes, axis=0), axis=1)
                change /= np.linalg.norm(slopes[1:], axis=1)
            change[np.isnan(change)] = np.inf
            if change[2] > 1e-6 and np.isfinite(change).any():
                ratios[i] = _RATIOS[change.argmin()] / 3
        return replace(self, ratios=ratios)

    def forward_steps(self, points: np.ndarray) -> np.ndarray:
        """Steps into the box from each of `(points, inputs)`, for first-order differences."""
        ratios = np.full(len(self.low), _USUAL) if self.ratios is None else self.ratios
        low = self.low
        high = self.high
        size = np.abs(points)
        least = np.where(low * high, 0, (0.1 if self.single else 1e-3) * (high - low))
        scale = np.where(low * high >= 0, np.minimum(high - low, size.clip(least)), high - low)
        spacing = np.spacing(size.astype(np.float32) if self.single else size)
        steps = np.maximum(np.maximum(ratios, _SINGLE * self.single) ** 1.5 * scale, 64 * spacing)
        return np.where(points + steps > high, -steps, steps)

    def _slopes(
        self, point: np.ndarray, value: np.ndarray, steps: list[tuple[int, float]]
    ) -> np.ndarray:
        """A row for each pair of an input and a ratio, or zeros where no stencil works."""
        slopes = np.zeros((len(steps), len(value)))
        waiting = {k: self._stencils(i, point[i], ratio) for k, (i, ratio) in enumerate(steps)}
        seen: dict[tuple[int, float], np.ndarray] = {}
        while tried := {k: pair for k, rest in waiting.items() if (pair := next(rest, None))}:
            moves = [(steps[k][0], place) for k, pair in tried.items() for place in pair]
            if moves := [move for move in dict.fromkeys(moves) if move not in seen]:
                moved = np.tile(point, (len(moves), 1))
                for row, (i, place) in zip(moved, moves, strict=True):
                    row[i] = place
                seen.update(zip(moves, self.function(moved) - value, strict=True))
            for k, (a, b) in tried.items():
                i = steps[k][0]
                p = a - point[i]
                q = b - point[i]
                slope = (seen[i, a] * (q / p) - seen[i, b] * (p / q)) / (q - p)
                if np.isfinite(slope).all():
                    slopes[k] = slope
                    del waiting[k]
        return slopes

    def _stencils(self, i: int, centre: float, ratio: float) -> Iterator[tuple[float, float]]:
        """Pairs of places inside the box: on both sides if possible, and then on one."""
        low = self.low[i]
        high = self.high[i]
        scale = high - low
        if low * high >= 0:  # a range of one sign may span decades
            least = 0.0 if low * high else (0.1 if self.single else 1e-3) * scale
            scale = min(scale, max(abs(centre), least))
        kind = np.float32 if self.single else np.float64
        step = max(ratio * scale, 4 * float(np.spacing(kind(abs(centre)))))
        if not low <= centre <= high:  # the user's prior leads here
            low = -np.inf
            high = np.inf
        for multiples in ((1, -1), (1, 2), (-1, -2)):
            # Rounded as the function will round them, so that the steps are the true ones.
            a, b = (float(kind(centre + multiple * step)) for multiple in multiples)
            if low <= min(a, b) and max(a, b) <= high:
                yield a, b
