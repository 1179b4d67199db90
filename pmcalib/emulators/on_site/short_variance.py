"""An on-site GP's variance from a few of its runs, within an ellipsoid where it has been checked.

The runs are picked as in `kriging/short_variance.py`. There, the short variance serves everywhere,
so it may only be too large. Here the exact one takes over outside the ellipsoid, so the short one
may be scaled to fit. With hundreds of sites, an excess that they all share would add up.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from pmcalib.emulators.kriging.short_variance import GreedyRuns
from pmcalib.gp.conditioning import Conditioned

# These constants were chosen by hand. Each trades accuracy for the time of a build or a step.
# The points of an ellipsoid. Half of them choose the runs, and all of them check the result.
_N_TARGETS = 256
#: An ellipsoid reaches this many times as far as the farthest draw.
MARGIN = 1.2
# A GP keeps its short variance out to this many times the ellipsoid's radius, if it needs only so
# many runs there. A chain that strays then pays for the exact variance of rough GPs alone.
_WIDE = 3.0
_FEW = 16
# The variance to check against comes from so many runs at a time, to this share of the tolerance.
_STRIP = 128
_SLACK = 0.05
#: Where nothing was measured, this share of the variance that theta gives stands in for the noise.
UNMEASURED_FLOOR = 0.1


def in_unit_ball(count: int, inputs: int) -> np.ndarray:
    """The same `count` points each time, drawn uniformly from the unit ball."""
    rng = np.random.default_rng(0)
    ball = rng.standard_normal((count, inputs))
    ball /= np.linalg.norm(ball, axis=1, keepdims=True)
    return ball * rng.random((count, 1)) ** (1 / inputs)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The ellipsoid ``|whiten @ (u - centre)| <= 1``.

    Its `targets` are spread through it, and `far_targets` through one `_WIDE` times as wide.
    """

    centre: np.ndarray
    whiten: np.ndarray
    targets: np.ndarray
    far_targets: np.ndarray

    @classmethod
    def everywhere(cls, inputs: int) -> "Ellipsoid":
        """All of space, with points in the unit cube."""
        targets = qmc.LatinHypercube(inputs, rng=0).random(_N_TARGETS // 2)
        return cls(np.zeros(inputs), np.zeros((0, inputs)), targets, targets[:0])

    @classmethod
    def around(cls, draws: np.ndarray) -> "Ellipsoid":
        """An ellipsoid that holds `draws` of the unit cube, `(draws, inputs)`."""
        centre = draws.mean(axis=0)
        inputs = draws.shape[1]
        gaps = draws - centre
        root = np.linalg.cholesky(gaps.T @ gaps / len(gaps) + 1e-12 * np.eye(inputs))
        root *= MARGIN * max(1.0, np.linalg.norm(np.linalg.solve(root, gaps.T), axis=0).max())
        ball = in_unit_ball(_N_TARGETS, inputs)
        # A face of the cube that no draw crosses is taken to bound the prior.
        low = np.where(draws.min(axis=0) < 0, -np.inf, 0)
        high = np.where(draws.max(axis=0) > 1, np.inf, 1)
        near, far = (np.clip(centre + reach * ball @ root.T, low, high) for reach in (1, _WIDE))
        return cls(centre, np.linalg.inv(root), near, far)


@dataclass(frozen=True, eq=False)
class ShortVariance:
    """The variance is ``variance * (nugget + scale * (1 - |inverse @ k|^2))``.

    Here `k` holds the correlations with `points`, a few of the runs. Fewer runs leave too much
    variance, and `scale` takes out the part of that excess which is common to the ellipsoid. It
    holds out to `reach` times the ellipsoid's radius.
    """

    points: np.ndarray
    inverse: np.ndarray
    scale: float
    reach: float = 1.0


def shorten_variance(
    gp: Conditioned, ellipsoid: Ellipsoid, floor: float, tolerance: float, limit: int | None = None
) -> ShortVariance | None:
    """The fewest runs that err by at most `tolerance` times the variance plus `floor`.

    None means that no subset pays. A `limit` on the runs overrides the tolerance.
    """
    process = gp.process
    half = len(gp.points) // 2
    cross = process.correlation(np.vstack([ellipsoid.targets, ellipsoid.far_targets]), gp.points)
    least = process.nugget + floor / process.variance + 1e-300
    exact = _unexplained(gp.inverse, cross, _SLACK * tolerance * least)
    weight = 1 / (exact + least)
    tolerance = (1 - _SLACK) * tolerance
    if len(ellipsoid.far_targets):
        short, error = _choose(gp, cross, exact, weight, tolerance, min(_FEW, half))
        if error <= tolerance:
            return replace(short, reach=_WIDE)
    near = slice(len(ellipsoid.targets))
    most = half if limit is None else min(limit, half)
    short, error = _choose(gp, cross[near], exact[near], weight[near], tolerance, most)
    return short if error <= tolerance or limit is not None else None


def _unexplained(inverse: np.ndarray, cross: np.ndarray, slack: float) -> np.ndarray:
    """``1 - |inverse @ k|^2`` for each row `k`, or up to `slack` more.

    Each strip of runs only lowers it, so most smooth GPs need the first few strips alone.
    """
    left = np.ones(len(cross))
    for end in range(_STRIP, len(inverse) + _STRIP, _STRIP):
        strip = cross[:, :end] @ inverse[end - _STRIP : end, :end].T
        left -= np.vecdot(strip, strip)
        if left.max() <= slack:
            break
    return np.maximum(left, 0)


def _choose(
    gp: Conditioned,
    cross: np.ndarray,
    exact: np.ndarray,
    weight: np.ndarray,
    tolerance: float,
    most: int,
) -> tuple[ShortVariance, float]:
    """Add up to `most` runs greedily, until the scaled variance is within `tolerance`.

    The `exact` unexplained variance and the `weight` of an error are `(targets,)`. Also return the
    worst weighted error.
    """
    runs = GreedyRuns(gp, cross, most, stride=2)
    wanted = exact * weight
    latent = np.ones(len(cross))
    for rank in range(most + 1):
        short = latent * weight
        scale = float(short @ wanted / (short @ short + 1e-300))
        error = float(np.abs(scale * short - wanted).max())
        if error <= tolerance or rank == most:
            break
        # Targets that are still far off count for more.
        worth = (weight * np.abs(short - wanted))[::2] @ runs.between**2
        latent = np.maximum(latent - runs.add(worth), 0)
    points = gp.points[runs.order]
    return ShortVariance(points, gp.process.inverse_factor(points), scale), error
