"""Second-order finite differences that never leave a box."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

_RATIOS = 10.0 ** -np.arange(2, 10)
_USUAL = _RATIOS[3]


@dataclass(frozen=True, eq=False)
class Differences:
    """The Jacobian of `function`, from vectors in `[low, high]` to vectors.

    Attributes
    ----------
    ratios : (inputs,) or None
        Each step, as a share of its input's scale.
    """

    function: Callable[[np.ndarray], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    ratios: np.ndarray | None = None

    def jacobian(self, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The derivatives `(outputs, inputs)`, given the function's `value` at `point`."""
        ratios = np.full(len(point), _USUAL) if self.ratios is None else self.ratios
        return np.array([self._slope(point, value, i, r) for i, r in enumerate(ratios)]).T

    def tuned(self, point: np.ndarray) -> "Differences":
        """With the steps at which truncation and the function's own noise balance near `point`.

        An adaptive solver or single precision needs long steps, and a sharp function short ones.
        """
        value, ratios = self.function(point), np.full(len(point), _USUAL)
        if not np.isfinite(value).all():
            return self
        for i in range(len(point)):
            slopes = np.array([self._slope(point, value, i, ratio) for ratio in _RATIOS])
            with np.errstate(all="ignore"):
                change = np.linalg.norm(np.diff(slopes, axis=0), axis=1)
                change /= np.linalg.norm(slopes[1:], axis=1)
            change[np.isnan(change)] = np.inf
            if change[2] > 1e-6 and np.isfinite(change).any():
                ratios[i] = _RATIOS[change.argmin()] / 3
        return replace(self, ratios=ratios)

    def _slope(self, point: np.ndarray, value: np.ndarray, i: int, ratio: float) -> np.ndarray:
        low, high, centre = self.low[i], self.high[i], point[i]
        scale = high - low
        if low * high >= 0:  # a range of one sign may span decades
            scale = min(scale, max(abs(centre), 0.0 if low * high else 1e-3 * scale))
        step = max(ratio * scale, 4 * np.spacing(abs(centre)))
        if not low <= centre <= high:  # the user's prior leads here
            low, high = -np.inf, np.inf
        seen: dict[float, np.ndarray] = {}
        # Central if both sides are inside and work, and otherwise one-sided.
        for multiples in ((1, -1), (1, 2), (-1, -2)):
            a, b = (centre + multiple * step for multiple in multiples)
            if min(a, b) < low or max(a, b) > high:
                continue
            for place in (a, b):
                if place not in seen:
                    moved = point.copy()
                    moved[i] = place
                    seen[place] = self.function(moved) - value
            p, q = a - centre, b - centre
            slope = (seen[a] * (q / p) - seen[b] * (p / q)) / (q - p)
            if np.isfinite(slope).all():
                return slope
        return np.zeros(len(value))
