"""A smooth triangular map from standard normals to a posterior.

For each coordinate `p` in turn, standardised to `y` by its `Axis`,

    y = location(earlier coordinates) + exp(log_scale(earlier coordinates)) * shape(z)

The location follows curved ridges, the scale opens funnels, and the shape evens out lobes and
tails. The shape rises, so the map can be inverted, and its Jacobian is triangular. To *push* is to
go from `z` to the points, and to *pull* is to go back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from pmcalib.inference.flow.surface import ROWS, Surface, expand

#: The shape's slope passes from one value to the next about each of these, within about `BLEND`.
JOINTS = np.linspace(-3, 3, 11)
BLEND = 0.2
LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)
# On arrays, a shape and its inverse are interpolated between these values of `z`.
_GRID = np.linspace(-12, 12, 961)
# A loosened shape has at least this share of its usual slope, everywhere.
_LEAST_SLOPE = 0.8


def ramps(z: np.ndarray) -> np.ndarray:
    """Rising functions whose slopes sum to 1, `(points, len(JOINTS) + 1)`.

    Ramp `k` has a slope of about 1 between joints `k - 1` and `k`, and is flat elsewhere.
    """
    soft = BLEND * np.logaddexp(0, (z[:, None] - JOINTS) / BLEND)
    return -np.diff(np.column_stack([z, soft, 0 * z]))


_RAMPS = ramps(_GRID)
_RAMP_SLOPES = -np.diff(expit((_GRID[:, None] - np.r_[-np.inf, JOINTS, np.inf]) / BLEND))


def shape_slope(z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The slope of ``ramps(z) @ slopes``."""
    return np.interp(z, _GRID, _RAMP_SLOPES @ slopes)


@dataclass(frozen=True, eq=False)
class Conditional:
    """One coordinate given a table of those before. Its shape is ``shift + ramps(z) @ slopes``."""

    location: Surface
    log_scale: Surface
    shift: float
    slopes: np.ndarray

    @cached_property
    def _shape(self) -> np.ndarray:
        return self.shift + _RAMPS @ self.slopes

    @property
    def loosened(self) -> "Conditional":
        """With the same median, and no slope much under the usual one."""
        slopes = np.maximum(self.slopes, _LEAST_SLOPE * np.median(self.slopes[3:-3]))
        shift = self.shift + ramps(np.zeros(1))[0] @ (self.slopes - slopes)
        return replace(self, shift=shift, slopes=slopes)

    def push(self, table: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`y` `(points,)` for `z` `(points,)`, given the table of the earlier coordinates."""
        shape = np.interp(z, _GRID, self._shape)
        return self.location(table) + np.exp(self.log_scale(table)) * shape

    def pull(self, table: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `push`, held within 12, and the log of the slope of `push` there."""
        log_scale = self.log_scale(table)
        z = np.interp((y - self.location(table)) * np.exp(-log_scale), self._shape, _GRID)
        return z, log_scale + np.log(shape_slope(z, self.slopes))


class Axis(NamedTuple):
    """How a coordinate `p` is standardised to a `y`, and to a `natural` value for later ones.

        y = (p + stretch * ndtr(p) - centre) / spread
        natural = (ndtr(p) - unit_centre) / unit_spread  if it is bounded, and otherwise y

    If it is `bounded` then `p` is a probit, and what depends on it is smooth in ``ndtr(p)``. A
    large stretch undoes the probit but near the bounds, which keeps a straight ridge straight.
    """

    centre: float
    spread: float
    bounded: bool = False
    stretch: float = 0.0
    unit_centre: float = 0.0
    unit_spread: float = 1.0

    def standardise(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`y`, and the log of its slope."""
        slope = 1 + self.stretch * np.exp(-(p**2) / 2 - LOG_ROOT_TWO_PI)
        return (p + self.stretch * ndtr(p) - self.centre) / self.spread, np.log(slope / self.spread)

    def restore(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `standardise`, by interpolation and two steps of Newton's method."""
        if not self.stretch:
            return self.centre + self.spread * y
        p = np.interp(y, self.standardise(_GRID)[0], _GRID)
        for _ in range(2):
            reached, log_slope = self.standardise(p)
            p += (y - reached) * np.exp(-log_slope)
        return p

    def rows(self, p: np.ndarray) -> np.ndarray:
        """Its part of the table that later coordinates read."""
        y = self.standardise(p)[0]
        return expand((ndtr(p) - self.unit_centre) / self.unit_spread if self.bounded else y, y)


@dataclass(frozen=True, eq=False)
class Flow:
    """The map. Its `axes` and `conditionals`, and so `z`, take the coordinates in `order`."""

    order: np.ndarray
    axes: Sequence[Axis]
    conditionals: Sequence[Conditional]

    @classmethod
    def independent(cls, centre: np.ndarray, spread: np.ndarray, bounded: np.ndarray) -> "Flow":
        """The map to independent normals."""
        zero = Surface(np.empty(0, dtype=int), np.empty(0, dtype=int), np.zeros(1))
        plain = Conditional(zero, zero, 0.0, np.ones(len(JOINTS) + 1))
        axes = list(map(Axis, centre, spread, bounded))
        return cls(np.arange(len(axes)), axes, [plain] * len(axes))

    @cached_property
    def loosened(self) -> "Flow":
        """With no short tails."""
        return replace(
            self, conditionals=[conditional.loosened for conditional in self.conditionals]
        )

    def push(self, z: np.ndarray) -> np.ndarray:
        """The points `(n, d)` for standard normals `z`."""
        points = np.empty(z.shape)
        table = np.empty((len(self.axes), ROWS, len(z)))
        for i, (axis, conditional) in enumerate(zip(self.axes, self.conditionals, strict=True)):
            p = axis.restore(conditional.push(table.reshape(-1, len(z)), z[:, i]))
            points[:, self.order[i]] = p
            table[i] = axis.rows(p)
        return points

    def pull(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `push`, and the log determinant of `push` there."""
        z = np.empty(points.shape)
        log_det = np.zeros(len(points))
        table = np.empty((len(self.axes), ROWS, len(z)))
        for i, (axis, conditional) in enumerate(zip(self.axes, self.conditionals, strict=True)):
            p = points[:, self.order[i]]
            y, log_rate = axis.standardise(p)
            table[i] = axis.rows(p)
            z[:, i], log_slope = conditional.pull(table.reshape(-1, len(z)), y)
            log_det += log_slope - log_rate
        return z, log_det

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """That of pushed normals, at `(n, d)` points."""
        z, log_det = self.pull(points)
        return -np.sum(z**2 / 2 + LOG_ROOT_TWO_PI, axis=1) - log_det

    @property
    def n_terms(self) -> int:
        """How many terms its surfaces have, apart from their constants."""
        return sum(len(c.location.rows) + len(c.log_scale.rows) for c in self.conditionals)
