"""Find the unconstrained points at which a model's theta takes given values."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

STEP = 1e-4


def prior_spread(draws: np.ndarray) -> np.ndarray:
    """A robust standard deviation of each column."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


def about(points: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Each point, and then one `STEP` from it along each entry that `moves` marks."""
    steps = np.vstack([np.zeros(len(moves)), STEP * np.eye(len(moves))[moves]])
    return (points[:, None] + steps).reshape(-1, len(moves))


def locate(
    read: Callable[[np.ndarray], np.ndarray],
    moves: np.ndarray,
    theta: np.ndarray,
    draws: np.ndarray,
) -> np.ndarray:
    """Points that `read` as nearly these rows of `theta`, by Newton's method from prior `draws`."""
    known = read(draws)
    scale = prior_spread(known)
    spread = prior_spread(draws[:, moves])
    points = draws[cdist(theta / scale, known / scale).argmin(axis=1)]
    for _ in range(5):
        found = read(about(points, moves)).reshape(len(points), -1, theta.shape[1]) / scale
        slopes = np.nan_to_num(found[:, 1:] - found[:, :1]) / STEP
        steps = (np.nan_to_num(theta / scale - found[:, 0])[:, None] @ np.linalg.pinv(slopes))[:, 0]
        points[:, moves] += np.clip(steps, -spread, spread)
    return points
