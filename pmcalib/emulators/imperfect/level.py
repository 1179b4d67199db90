"""How the size of an error varies with the inputs: a regression of its log variance."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.records import saved_as
from pmcalib.backend.runtime.types import Value
from pmcalib.gp.subsets import spread_out

# These were chosen by hand, and `validation/imperfect_runs.py` checks the coverage that they give.
# The log evidence by which a level that varies must beat a constant one.
_WORTH = 0.7
# Evenly spaced bumps that each depend on one input,
_BUMPS_PER_INPUT = 6
# and bumps in all the inputs, centred on runs.
_RADIAL_BUMPS = 30
# Prior sds of the slopes, the bumps along each input and the radial bumps. The first is a constant.
_PRIORS = np.array([(0, 0, 0), (2, 0, 0), (2, 0.4, 0), (2, 1.2, 0), (2, 0, 0.4), (2, 0.4, 1.2)])
# Squares are never quite chi-squared, so none is trusted beyond this.
_MOST_FREEDOM = 30.0


@saved_as(
    centres="centres",
    sharpness="sharpness",
    heights="heights",
    slopes="slopes",
    offsets="offsets",
    part="part",
)
@dataclass(frozen=True, eq=False)
class Level:
    """A factor on the variance of each part of the outputs. Its log is a plane plus bumps.

    Attributes
    ----------
    centres, sharpness : (bumps, inputs)
        A bump is ``exp(-sum(sharpness * (query - centre)^2))``.
    heights : (bumps, parts)
    slopes : (inputs, parts)
    offsets : (parts,)
    part : (outputs,) int
    """

    centres: np.ndarray
    sharpness: np.ndarray
    heights: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    part: np.ndarray

    def logs(self, queries: Value) -> Value:
        """`(queries, parts)`, from an array or a tensor."""
        logs = queries @ self.slopes + self.offsets
        if len(self.centres):
            logs = logs + _bumps(queries, self.centres, self.sharpness) @ self.heights
        return logs

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        """The factors `(queries, outputs)`."""
        return np.exp(self.logs(queries))[:, self.part]


def _bumps(queries: Value, centres: np.ndarray, sharpness: np.ndarray) -> Value:
    inner = queries @ (2 * sharpness * centres).T - queries**2 @ sharpness.T
    return np.e ** (inner - np.sum(sharpness * centres**2, axis=1))


def fit_level(
    points: np.ndarray, squares: np.ndarray, freedom: np.ndarray, part: np.ndarray
) -> Level | None:
    """The level of `squares`, or None if a constant one will do.

    Parameters
    ----------
    points : (runs, inputs)
    squares, freedom : (runs, 1 + parts)
        Mean squares about 1 and their degrees of freedom: of all the outputs, then of each part.
        A part departs from the whole only where it clearly must.
    part : (outputs,) int
    """
    inputs = points.shape[1]
    low = points.min(axis=0)
    width = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    steps = np.linspace(0, 1, _BUMPS_PER_INPUT)
    along = np.repeat(np.eye(inputs), len(steps), axis=0)
    radial = points[spread_out((points - low) / width, _RADIAL_BUMPS, np.random.default_rng(0))]
    centres = np.vstack([low + width * np.tile(steps, inputs)[:, None], radial])
    sharpness = np.vstack([16.0 * along, np.full(radial.shape, 12.0 / inputs)]) / width**2
    features = np.hstack([(points - low) / width, _bumps(points, centres, sharpness)])
    middle = features.mean(axis=0)
    features = np.column_stack([features - middle, np.ones(len(points))])
    priors = np.repeat(_PRIORS, [inputs, len(along), len(radial)], axis=1)
    priors = np.column_stack([priors, np.full(len(priors), 10.0)])
    squares = np.maximum(squares, 1e-4)
    freedom = np.minimum(freedom, _MOST_FREEDOM)

    def best(values: np.ndarray, freedom: np.ndarray, worth: float) -> np.ndarray:
        fits = [_regress(features, sds, values, freedom) for sds in priors]
        evidence, coefficients = max(fits, key=lambda fit: fit[0])
        return coefficients if evidence > fits[0][0] + worth else np.zeros(len(coefficients))

    whole = best(squares[:, 0], freedom[:, 0], _WORTH)
    count = squares.shape[1] - 1
    by_part = np.tile(whole[:, None], count)
    for k in range(count if count > 1 else 0):
        rest = squares[:, k + 1] / np.exp(features @ whole)
        by_part[:, k] += best(rest, freedom[:, k + 1], _WORTH + np.log(count))
    if not by_part.any():
        return None
    slopes = by_part[:inputs] / width[:, None]
    heights = by_part[inputs:-1]
    offsets = by_part[-1] - middle @ by_part[:-1] - low @ slopes
    used = heights.any(axis=1)
    return Level(centres[used], sharpness[used], heights[used], slopes, offsets, part)


def _regress(
    features: np.ndarray, sds: np.ndarray, squares: np.ndarray, freedom: np.ndarray
) -> tuple[float, np.ndarray]:
    """A gamma regression by Fisher scoring: Laplace's log evidence, and the coefficients.

    ``squares ~ exp(features @ b) chi^2(freedom) / freedom``, with ``b ~ Normal(0, sds^2)``.
    """
    design = (features * sds)[:, sds > 0]
    half = freedom / 2
    factor = linalg.cho_factor((design.T * half) @ design + np.eye(design.shape[1]))

    def density(z: np.ndarray) -> float:
        logs = np.clip(design @ z, -50, 50)
        return float(-half @ (logs + squares * np.exp(-logs)) - z @ z / 2)

    z = np.zeros(design.shape[1])
    value = density(z)
    for _ in range(50):
        step = linalg.cho_solve(factor, design.T @ (half * (squares / np.exp(design @ z) - 1)) - z)
        step /= max(1.0, np.abs(design @ step).max() / 2)
        gain = density(z + step) - value
        while gain < -1e-3:
            step /= 2
            gain = density(z + step) - value
        z = z + step
        value = value + gain
        if gain < 1e-2:
            break
    coefficients = np.zeros(len(sds))
    coefficients[sds > 0] = z * sds[sds > 0]
    return value - np.log(np.diag(factor[0])).sum(), coefficients
