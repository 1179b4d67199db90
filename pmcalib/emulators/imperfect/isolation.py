"""Tell when runs lack an output throughout a region, so that filling it in extrapolates.

No error on other runs can then vouch for the result.
"""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

# These were chosen by hand, and `validation/imperfect_runs.py` checks the coverage that they give.
# The level of both tests against gaps that fall at random.
_CHANCE = 1e-3
# The spacing of the runs comes from this many of the nearest.
_MOST_COMPARED = 200
# Isolation is complete this many sds, or this many of their wider spacings, beyond the others.
_FAR = 1.5


def isolation(coordinates: np.ndarray, has: np.ndarray, run: int) -> float:
    """From 0 if `run` lies among the runs that `has` marks, to 1 if it lies far from them all."""
    if np.sum(~has) < 3:  # a lone run is no region
        return 0.0
    depth = max(_beyond_a_plane(coordinates, has, run), _in_a_hole(coordinates, has, run))
    return float(np.clip(depth / _FAR, 0, 1))


def _beyond_a_plane(coordinates: np.ndarray, has: np.ndarray, run: int) -> float:
    """Along the direction that best tells the two sets apart, if chance would give none as good."""
    centred = coordinates - coordinates.mean(axis=0)
    label = has.mean() - has
    direction, _, rank, _ = np.linalg.lstsq(centred, label)
    along = centred @ direction
    spare = len(has) - rank - 1
    if along[run] <= along[has].max() or spare < 1:
        return 0.0
    if stats.beta.sf(along @ along / (label @ label), rank / 2, spare / 2) > _CHANCE:
        return 0.0
    return float((along[run] - along[has].max()) / (along[has].std() + 1e-100))


def _in_a_hole(coordinates: np.ndarray, has: np.ndarray, run: int) -> float:
    """By its distance from them, if more of its neighbours lack the output than chance allows."""
    distance = cdist(coordinates[[run]], coordinates)[0]
    nearest = distance[has].min()
    inside = len(np.unique(distance[distance < nearest])) - 1
    if np.mean(~has) ** max(inside, 0) > _CHANCE:
        return 0.0
    others = coordinates[has][np.argsort(distance[has])[:_MOST_COMPARED]]
    apart = cdist(others, others)
    spacing = np.median(np.min(apart, axis=1, where=apart > 0, initial=apart.max()))
    return float(nearest / (spacing + 1e-100) - 1)
