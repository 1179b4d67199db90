"""Fit a `Flow` to weighted draws, one coordinate after another.

For each, the location is a weighted regression on the earlier ones, the log scale is a regression
of the residuals' sizes, and the shape matches the scaled residuals' quantiles to a normal's.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from pmcalib.inference.flow.map import (
    JOINTS,
    LOG_ROOT_TWO_PI,
    Axis,
    Conditional,
    Flow,
    ramps,
    shape_slope,
)
from pmcalib.inference.flow.surface import Surface, fit_surface

# A probit that is narrower than this, given the earlier coordinates, may do better stretched.
_THIN = 0.3
# The others predict a coordinate closely if they leave under this share of its sd.
_CLOSE = 0.45
# A bound cuts a coordinate off if over this share of the draws lie within a tenth of an sd of it.
_CUT = 0.01
# Thinning keeps each draw whose weight is over this share of one effective draw's.
_LIGHT = 0.4
# The least slope of a shape, which keeps the map invertible.
_LEAST_SLOPE = 0.02


def fit_flow(
    points: np.ndarray, weights: np.ndarray, order: np.ndarray, bounded: np.ndarray
) -> Flow:
    """Fit `(n, d)` points, taking their coordinates in `order`. The `bounded` ones are probits.

    `weights` `(d, n)` has a row for each coordinate, which sums to 1. The first row weighs the
    points to the target. A later one may differ from it by any function of the coordinates before,
    since that does not change the conditional.
    """
    axes: list[Axis] = []
    conditionals = []
    for at, row in zip(order, weights, strict=True):
        used, shares = thin(row)
        earlier = [axis.rows(points[used, j]) for j, axis in zip(order, axes, strict=False)]
        table = np.vstack([np.empty((0, len(used))), *earlier])
        p = points[used, at]
        axis = _fit_axis(p, shares, bounded[at])
        log_width, conditional = _fit_along(axis, table, p, shares)
        if axes and axis.bounded and log_width < np.log(_THIN):
            # What is left of the probit then acts within two widths of the bounds.
            stretch = np.exp(min(shares @ p**2 / 2, 8) - log_width + LOG_ROOT_TWO_PI) / 2
            stretched = _fit_axis(p, shares, True, stretch)
            stretched_width, along_stretched = _fit_along(stretched, table, p, shares)
            if stretched_width < log_width:
                axis = stretched
                conditional = along_stretched
        axes.append(axis)
        conditionals.append(conditional)
    return Flow(order, axes, conditionals)


def _fit_axis(p: np.ndarray, weights: np.ndarray, bounded: bool, stretch: float = 0.0) -> Axis:
    """The axis under which `p` `(n,)` has a weighted mean of 0 and an sd of 1."""
    both = np.array([p + stretch * ndtr(p), ndtr(p)])
    centre = both @ weights
    spread = np.sqrt((both - centre[:, None]) ** 2 @ weights) + 1e-14 * np.abs(centre) + 1e-300
    return Axis(centre[0], spread[0], bounded, stretch, centre[1], spread[1])


def _fit_along(
    axis: Axis, table: np.ndarray, p: np.ndarray, weights: np.ndarray
) -> tuple[float, Conditional]:
    """The log of the sd of a normal with the same entropy as the fit, and the fit."""
    y, log_rate = axis.standardise(p)
    location, log_scale = _fit_moments(table, y, weights)
    residuals = (y - location(table)) * np.exp(-log_scale(table))
    conditional = Conditional(location, log_scale, *_fit_shape(residuals, weights))
    z, log_slope = conditional.pull(table, y)
    return weights @ (log_slope - log_rate + (z**2 - 1) / 2), conditional


def thin(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, and their new weights. One of several light draws stands for them all."""
    least = _LIGHT * (weights @ weights)
    used = np.flatnonzero(np.diff(np.floor(np.cumsum(np.minimum(weights / least, 1))), prepend=0))
    kept = np.maximum(weights[used], least)
    return used, kept / kept.sum()


def _fit_moments(table: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[Surface, Surface]:
    """The location and the log scale, each fitted in turn given the other."""
    n_effective = 1 / (weights @ weights)
    logs = np.zeros(len(y))
    for _ in range(3):
        location = fit_surface(table, y, weights * np.exp(-2 * logs), n_effective, linear=True)
        size = np.abs(y - location(table)) + 1e-12
        # Fisher scoring for the mean absolute residual, which a few far points do not rule.
        logs += np.log(weights @ (size * np.exp(-logs)))
        for _ in range(2):
            working = logs + np.minimum(size * np.exp(-logs) - 1, 3)
            log_scale = fit_surface(table, working, weights, n_effective, linear=False)
            logs = log_scale(table)
        if not len(log_scale.rows):
            break
    return location, log_scale


def _fit_shape(residuals: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The shift and the slopes for which ``shape(z)`` matches the residuals' quantiles.

    `z` is each residual's normal score. It is least squares, with a penalty on the change from each
    slope to the next that fades as the effective draws grow.
    """
    order = np.argsort(residuals)
    values = residuals[order]
    weights = weights[order]
    z = ndtri(np.clip(np.cumsum(weights) - weights / 2, 1e-9, 1 - 1e-9))
    # A tail's quantiles count for more than their mass, since samplers fail there.
    design = np.column_stack([np.ones(len(z)), ramps(z), values])
    design *= np.sqrt(weights * np.exp(z**2 / 2))[:, None]
    changes = 2 * np.sqrt(weights @ weights) * np.diff(np.eye(len(JOINTS) + 3)[1:-1], axis=0)
    slopes = np.ones(len(JOINTS) + 1)
    low = np.r_[-np.inf, _LEAST_SLOPE * slopes]
    for _ in range(3):
        # Errors and changes are both relative to the local slope.
        between = np.sqrt(slopes[1:] * slopes[:-1])
        rows = np.vstack([design / shape_slope(z, slopes)[:, None], changes / between[:, None]])
        upper = np.linalg.qr(rows, mode="r")
        solution = optimize.lsq_linear(upper[:, :-1], upper[:, -1], (low, np.inf), "bvls").x
        slopes = solution[1:]
    return float(solution[0]), slopes


def choose_order(
    points: np.ndarray, weights: np.ndarray, blocks: Sequence[slice], bounded: np.ndarray
) -> np.ndarray:
    """An order within each block. Last come the coordinates that the others predict closely.

    But one that a bound cuts off gives way to any that is not: late in the order, it would end a
    thin ridge in a sudden drop of the density. Of the rest, those come first that do best at the
    head of a pair, as one does that bends or widens the other.
    """
    used, weights = thin(weights)
    columns = points[used].T
    axes = [_fit_axis(p, weights, flag) for p, flag in zip(columns, bounded, strict=True)]
    tables = [axis.rows(p) for axis, p in zip(axes, columns, strict=True)]

    cut = [
        axis.bounded and weights @ (ndtr(-np.abs(p)) < 0.1 * axis.unit_spread) > _CUT
        for axis, p in zip(axes, columns, strict=True)
    ]

    def log_width(i: int, given: list[int]) -> float:
        """The mean log scale of coordinate `i` given those others, against its spread alone."""
        table = np.vstack([tables[j] for j in given if j != i])
        return weights @ _fit_moments(table, tables[i][0], weights)[1](table)

    @cache
    def entropy(i: int, given: int | None = None) -> float:
        table = np.empty((0, len(used))) if given is None else tables[given]
        return _fit_along(axes[i], table, columns[i], weights)[0]

    def loss_as_head(i: int, block: slice) -> float:
        """How much worse its pairs fit with coordinate `i` first than with it second."""
        others = (j for j in range(block.start, block.stop) if j != i)
        return sum(entropy(i) + entropy(j, i) - entropy(j) - entropy(i, j) for j in others)

    order: list[int] = []
    for block in blocks:
        left = list(range(block.start, block.stop))
        last: list[int] = []
        close = list(left)
        while len(left) > 1:
            # With fewer to go by, a prediction cannot become close.
            widths = {i: log_width(i, order + left) for i in close if i in left}
            close = [i for i in widths if widths[i] < np.log(_CLOSE)]
            if not close:
                left.sort(key=partial(loss_as_head, block=block))
                break
            last.insert(0, min((cut[i], widths[i], i) for i in close)[2])
            left.remove(last[0])
        order += left + last
    return np.array(order)
