"""Second-order finite differences that never leave a box.

From the changes `f_p` and `f_q` of a function at the offsets `p` and `q`, its slope is

    (f_p q / p - f_q p / q) / (q - p)

which is exact for a quadratic, whether the offsets lie on both sides or on one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

# The steps among which `tuned` chooses, as shares of an input's scale.
_RATIOS = 10.0 ** -np.arange(2, 10)
# About the cube root of double precision's rounding error, where that balances truncation.
_USUAL = 1e-5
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
        return self._slopes(point, value, list(enumerate(self._ratios))).T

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
            # The usual step stays if one ten times as long agrees with it to six digits.
            if change[2] > 1e-6 and np.isfinite(change).any():
                ratios[i] = _RATIOS[change.argmin()] / 3
        return replace(self, ratios=ratios)

    def forward_steps(self, points: np.ndarray) -> np.ndarray:
        """Steps into the box from each of `(points, inputs)`, for first-order differences."""
        size = np.abs(points)
        spacing = np.spacing(size.astype(np.float32) if self.single else size)
        # A first-order difference is best at the square root of the error, and not its cube root.
        steps = np.maximum(self._ratios**1.5 * self._scales(points), 64 * spacing)
        return np.where(points + steps > self.high, -steps, steps)

    @property
    def _ratios(self) -> np.ndarray:
        ratios = np.full(len(self.low), _USUAL) if self.ratios is None else self.ratios
        return np.maximum(ratios, _SINGLE) if self.single else ratios

    def _scales(self, points: np.ndarray) -> np.ndarray:
        """Each input's range, or its size if a range of one sign might span decades."""
        width = self.high - self.low
        product = self.low * self.high
        # Where a range ends at zero, the size needs a floor. The shares are chosen by hand.
        least = np.where(product == 0, (0.1 if self.single else 1e-3) * width, 0)
        return np.where(product >= 0, np.minimum(width, np.maximum(np.abs(points), least)), width)

    def _slopes(
        self, point: np.ndarray, value: np.ndarray, steps: list[tuple[int, float]]
    ) -> np.ndarray:
        """A row for each pair of an input and a ratio, or zeros where no stencil works."""
        slopes = np.zeros((len(steps), len(value)))
        scales = self._scales(point)
        waiting = {
            k: self._stencils(i, point[i], ratio * scales[i]) for k, (i, ratio) in enumerate(steps)
        }
        seen: dict[tuple[int, float], np.ndarray] = {}
        while True:
            pairs = {k: next(stencils, None) for k, stencils in waiting.items()}
            tried = {k: pair for k, pair in pairs.items() if pair is not None}
            if not tried:
                return slopes
            moves = [(steps[k][0], place) for k, pair in tried.items() for place in pair]
            moves = [move for move in dict.fromkeys(moves) if move not in seen]
            if moves:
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

    def _stencils(self, i: int, centre: float, step: float) -> Iterator[tuple[float, float]]:
        """Pairs of places inside the box: on both sides if possible, and then on one."""
        low = self.low[i]
        high = self.high[i]
        kind = np.float32 if self.single else np.float64
        step = max(step, 4 * float(np.spacing(kind(abs(centre)))))
        if not low <= centre <= high:  # the user's prior leads here
            low = -np.inf
            high = np.inf
        for multiples in ((1, -1), (1, 2), (-1, -2)):
            # Rounded as the function will round them, so that the steps are the true ones.
            a, b = (float(kind(centre + multiple * step)) for multiple in multiples)
            if low <= min(a, b) and max(a, b) <= high:
                yield a, b
