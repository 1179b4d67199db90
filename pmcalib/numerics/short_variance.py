"""A GP's variance from a few of its runs, within a region where the error has been checked."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from pmcalib.numerics.conditioning import Conditioned
from pmcalib.numerics.gp import invert_factor

# Half of these choose the runs. All of them check the result.
_N_TARGETS = 256
# The region reaches this many times as far as the farthest draw.
MARGIN = 1.2


@dataclass(frozen=True, eq=False)
class Region:
    """The ellipsoid ``|whiten @ (u - centre)| <= 1``, and points spread through it."""

    centre: np.ndarray
    whiten: np.ndarray
    targets: np.ndarray

    @classmethod
    def everywhere(cls, inputs: int) -> "Region":
        """All of space, with points in the unit cube."""
        targets = qmc.Halton(inputs, rng=0).random(_N_TARGETS // 2)
        return cls(np.zeros(inputs), np.zeros((0, inputs)), targets)

    @classmethod
    def around(cls, draws: np.ndarray) -> "Region":
        """A region that holds `draws` of the unit cube, `(draws, inputs)`."""
        centre, inputs = draws.mean(axis=0), draws.shape[1]
        gaps = draws - centre
        root = np.linalg.cholesky(gaps.T @ gaps / len(gaps) + 1e-12 * np.eye(inputs))
        root *= MARGIN * max(1.0, np.linalg.norm(np.linalg.solve(root, gaps.T), axis=0).max())
        rng = np.random.default_rng(0)
        ball = rng.standard_normal((_N_TARGETS, inputs))
        ball /= np.linalg.norm(ball, axis=1, keepdims=True)
        ball *= rng.random((_N_TARGETS, 1)) ** (1 / inputs)
        # A face of the cube that no draw crosses is taken to bound the prior.
        low = np.where(draws.min(axis=0) < 0, -np.inf, 0)
        high = np.where(draws.max(axis=0) > 1, np.inf, 1)
        return cls(centre, np.linalg.inv(root), np.clip(centre + ball @ root.T, low, high))


@dataclass(frozen=True, eq=False)
class ShortVariance:
    """The variance is ``variance * (nugget + scale * (1 - |inverse @ k|^2))``.

    Here `k` holds the correlations with `points`, a few of the runs. Fewer runs leave too much
    variance, and `scale` takes out the part of that excess which is common to the region.
    """

    points: np.ndarray
    inverse: np.ndarray
    scale: float


def shorten_variance(
    gp: Conditioned, targets: np.ndarray, floor: float, tolerance: float, limit: int | None = None
) -> ShortVariance | None:
    """The fewest runs that err by at most `tolerance` times the variance plus `floor`.

    Runs are picked greedily, by how much variance each explains. None means that no subset pays.
    A `limit` on the runs overrides the tolerance.
    """
    process, points = gp.process, gp.points
    cross = process.correlation(targets, points)
    exact = np.maximum(1 - np.sum(gp.whiten(cross) ** 2, axis=1), 0)
    weight = 1 / (exact + process.nugget + floor / process.variance + 1e-300)
    half, least = len(targets) // 2, process.nugget / 2 + 1e-14
    # Given the runs chosen so far: the targets' variances, the runs', and their covariances.
    latent, left = np.ones(len(targets)), np.full(len(points), 1 + process.nugget)
    between = np.asfortranarray(cross[:half])
    most = len(points) // 2 if limit is None else min(limit + 1, len(points) // 2)
    of_runs, of_targets = np.empty((most, len(points))), np.empty((most, len(targets)))
    order: list[int] = []
    for rank in range(most):
        short, wanted = latent * weight, exact * weight
        scale = float(short @ wanted / (short @ short + 1e-300))
        if np.abs(scale * short - wanted).max() <= tolerance or rank == limit:
            inverse = invert_factor(process.factor(points[order])) if order else np.empty((0, 0))
            return ShortVariance(points[order], inverse, scale)
        # Targets that are still far off count for more.
        gain = (weight * np.abs(short - wanted))[:half] @ between**2 / np.maximum(left, least)
        gain[order] = -1
        best = int(gain.argmax())
        root, known = np.sqrt(max(left[best], least)), of_runs[:rank, best]
        prior = process.correlation(points[[best]], points)[0]
        of_runs[rank] = (prior - known @ of_runs[:rank]) / root
        of_targets[rank] = (cross[:, best] - known @ of_targets[:rank]) / root
        between = linalg.blas.dger(
            -1.0, of_targets[rank, :half], of_runs[rank], a=between, overwrite_a=True
        )
        left -= of_runs[rank] ** 2
        latent = np.maximum(latent - of_targets[rank] ** 2, 0)
        order.append(best)
    return None
