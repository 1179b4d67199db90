"""Estimate a `Scatter` from draws of the error.

Its level, which says how the error's size varies with the inputs, is a regression of the log
variance. Its shapes are the principal components of the draws that stand clear of chance.
"""

import numpy as np
from scipy import linalg

from pmcalib.emulators.maps.scatter import Level, Scatter, bumps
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
# Each shape costs the likelihood a latent value at every site.
_MOST_SHAPES = 12
# One group of outputs is cut into this many parts, each with a level of its own.
_N_PARTS = 6
# More groups than this are treated as one.
_MOST_PARTS = 30


def split_outputs(groups: np.ndarray) -> np.ndarray:
    """A part for each output: its group of one scale, or a stretch of that group."""
    count = groups.max() + 1
    if count > _MOST_PARTS:
        groups = np.zeros_like(groups)
        count = 1
    pieces = max(1, _N_PARTS // count)
    part = np.empty(len(groups), dtype=int)
    for group in range(count):
        size = np.sum(groups == group)
        part[groups == group] = group * pieces + np.arange(size) * pieces // size
    return np.unique(part, return_inverse=True)[1]


def independent_outputs(errors: np.ndarray, part: np.ndarray) -> np.ndarray:
    """How many independent values one row of `errors` is worth: in all, then in each part."""
    unit = errors / (np.sqrt(np.mean(errors**2, axis=0)) + 1e-300)
    counts = []
    for columns in (unit, *(unit[:, part == k] for k in np.unique(part))):
        gram = columns @ columns.T
        sizes = np.diag(gram)
        pairs = max(len(gram) * (len(gram) - 1), 1)
        # Different rows give an estimate that has no bias when the rows are few.
        across = (np.sum(gram**2) - sizes @ sizes) / pairs
        alike = (sizes.sum() ** 2 - sizes @ sizes) / pairs
        counts.append(np.clip(alike / (across + 1e-300), 1, columns.shape[1]))
    return np.array(counts)


def from_errors(errors: np.ndarray, level: Level | None) -> Scatter:
    """The scatter of which `errors`, `(draws, outputs)`, are draws where the level is 1.

    It keeps the correlations that stand clear of those which so few draws show by chance.
    """
    sd = np.sqrt(np.mean(errors**2, axis=0))
    unit = errors / np.where(sd > 0, sd, 1)
    n_varying = np.count_nonzero(sd)
    _, values, right = linalg.svd(unit / np.sqrt(len(unit)), full_matrices=False)
    shares = values[: max(0, min(_MOST_SHAPES, n_varying - 1, len(unit) // 2))] ** 2
    left = n_varying - np.arange(len(shares))
    # The mean eigenvalue after each, and Marchenko and Pastur's edge.
    rest = np.maximum(n_varying - np.cumsum(shares), 0) / (left - 1)
    edge = (1 + np.sqrt(left / len(unit))) ** 2 * (shares + rest * (left - 1)) / left
    count = int(np.cumprod((shares > 1.05 * edge) & (shares > 1e-9)).sum())
    shapes = right[:count].T * np.sqrt(shares[:count] - (rest[count - 1] if count else 0))
    white = np.maximum(1 - np.sum(shapes**2, axis=1), 0)
    return Scatter(shapes * sd[:, None], white * sd**2, level)


def level_of(
    points: np.ndarray, squares: np.ndarray, freedom: np.ndarray, part: np.ndarray
) -> Level | None:
    """The level of `squares`, or None if a constant one will do.

    Parameters
    ----------
    points : (runs, inputs)
    squares : (runs, outputs)
    freedom : (runs, 1 + parts)
        That of their mean: over all the outputs, then over each part. A part departs from the
        whole only where it clearly must.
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
    features = np.hstack([(points - low) / width, bumps(points, centres, sharpness)])
    middle = features.mean(axis=0)
    features = np.column_stack([features - middle, np.ones(len(points))])
    priors = np.repeat(_PRIORS, [inputs, len(along), len(radial)], axis=1)
    priors = np.column_stack([priors, np.full(len(priors), 10.0)])
    squares = _pool(squares, part)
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


def _pool(squares: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Mean squares about 1, `(runs, 1 + parts)`: of all the outputs, then of each part."""
    usual = squares.mean(axis=0)
    varies = usual > 0
    members = np.column_stack([varies, (part[:, None] == np.unique(part)) & varies[:, None]])
    pooled = squares / np.where(varies, usual, 1) @ members / np.maximum(members.sum(axis=0), 1)
    return np.where(members.any(axis=0), np.maximum(pooled, 1e-4), 1)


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
