"""A change of the unit cube's coordinates, after which a stationary GP suits a simulator better.

Each input is bent by ``log(1 + (e^a - 1) u) / a``, or by its mirror image for a negative `a`. That
is the logarithm of an input whose ends differ `e^a` times, and a straight line for ``a = 0``. The
bent inputs are then mixed, so that a ridge in any direction can lie along an axis.
"""

from dataclasses import dataclass

import numpy as np

from pmcalib.backend.runtime.records import saved_as

#: Bends nearer to zero than this count as this, which spares the formulas a special case.
LEAST_BEND = 1e-6


def bend(unit: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bend each column, going on straight beyond 0 and 1.

    Also return the derivative of each value by its column's bend, which holds from 0 to 1 alone.
    Both are shaped like `unit`, `(runs, inputs)`.
    """
    size = np.maximum(np.abs(bends), LEAST_BEND)
    growth = np.expm1(size)
    near = np.where(bends < 0, 1 - unit, unit)
    inside = np.clip(near, 0, 1)
    bent = np.log1p(growth * inside) / size
    stretch = 1 / (1 + growth * inside)
    by_bend = (inside * (growth + 1) * stretch - bent) / size
    bent += (near - inside) * growth / size * stretch
    return np.where(bends < 0, 1 - bent, bent), by_bend


def evening_bends(unit: np.ndarray) -> np.ndarray:
    """For each column, the bend that spreads its values most evenly, if that gains much."""
    sizes = np.arange(0.25, 20, 0.25)
    options = np.concatenate([[0], sizes, -sizes])
    bends = []
    for column in unit.T:
        # By the gaps between values, since a density would grow without limit at a run on a bound.
        levels = np.unique(np.round(np.append(column, [0, 1]), 12))
        gaps = np.diff(bend(levels[:, None], options)[0], axis=0)
        gains = np.log(np.maximum(gaps, 1e-300)).sum(axis=0) - np.minimum(2 * np.abs(options), 3)
        bends.append(options[gains.argmax()])
    return np.array(bends)


@saved_as(low="low", width="width", bends="bends", mixing="mixing")
@dataclass(frozen=True, eq=False)
class Warp:
    """``bend((u - low) / width, bends) @ mixing``, for the last `len(bends)` columns `u`."""

    low: np.ndarray
    width: np.ndarray
    bends: np.ndarray
    mixing: np.ndarray

    def __len__(self) -> int:
        return len(self.bends)

    @property
    def mixes(self) -> bool:
        return bool(np.count_nonzero(self.mixing) > len(self))

    def bent(self, unit: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """Some of its columns, before mixing."""
        return bend((unit - self.low[columns]) / self.width[columns], self.bends[columns])[0]

    def forward(self, unit: np.ndarray) -> np.ndarray:
        kept, last = np.split(unit, [unit.shape[1] - len(self)], axis=1)
        return np.hstack([kept, self.bent(last) @ self.mixing])

    def backward(self, warped: np.ndarray) -> np.ndarray:
        """The inverse of `forward`, within the range of the runs."""
        kept, last = np.split(warped, [warped.shape[1] - len(self)], axis=1)
        bent = last @ np.linalg.inv(self.mixing)
        size = np.maximum(np.abs(self.bends), LEAST_BEND)
        near = np.expm1(size * np.where(self.bends < 0, 1 - bent, bent)) / np.expm1(size)
        return np.hstack([kept, self.low + self.width * np.where(self.bends < 0, 1 - near, near)])
