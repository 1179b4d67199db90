"""Find the unconstrained points at which a model's theta takes given values."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.inference.flat import prior_spread

#: Of a finite difference. Chosen by hand, for unconstrained variables whose scale is about 1.
STEP = 1e-4
# Chosen by hand: the result is only a start, and the map to theta is smooth.
_NEWTON_STEPS = 5


def about(points: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Each point, and then one `STEP` from it along each entry that `moves` marks."""
    steps = np.vstack([np.zeros(len(moves)), STEP * np.eye(len(moves))[moves]])
    return (points[:, None] + steps).reshape(-1, len(moves))


def locate(
    theta_at: Callable[[np.ndarray], np.ndarray],
    moves: np.ndarray,
    targets: np.ndarray,
    draws: np.ndarray,
) -> np.ndarray:
    """Solve ``theta_at(points) = targets`` by Newton's method, each from the nearest prior draw.

    `targets` is `(rows, parameters)`, and the result `(rows, size)`. Only the entries that `moves`
    marks differ from those of the `draws`.
    """
    known = theta_at(draws)
    scale = prior_spread(known)
    longest = prior_spread(draws[:, moves])
    points = draws[cdist(targets / scale, known / scale).argmin(axis=1)]
    for _ in range(_NEWTON_STEPS):
        theta = theta_at(about(points, moves)).reshape(len(points), -1, len(scale)) / scale
        slopes = np.nan_to_num(theta[:, 1:] - theta[:, :1]) / STEP
        gaps = np.nan_to_num(targets / scale - theta[:, 0])
        steps = (gaps[:, None] @ np.linalg.pinv(slopes))[:, 0]
        points[:, moves] += np.clip(steps, -longest, longest)
    return points
