"""Climb to the peaks of a density by Gauss-Newton steps, from the runs and from the prior.

Once the emulator is sharp at a mode, that mode is too narrow for a few particles to find.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.design.sequential.space import Space
from pmcalib.inference.locate import STEP, about

type Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
#: From a point to the likelihood's information and gradient there, along the entries that steer.
type Slope = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_N_CLIMBS = 10
_MOST_STEPS = 8
# Starts lie this far apart, and steps are at most this long, in sds of the prior.
_APART = 0.6
_LONGEST = 1.0
# A peak whose log mass is this far below the best is not worth proposals.
_NEGLIGIBLE = 12.0


class Peak(NamedTuple):
    """A Gaussian, with the covariance ``root @ root.T``."""

    centre: np.ndarray
    root: np.ndarray


def find_peaks(
    space: Space, target: Target, slope: Slope, pool: np.ndarray, spread: np.ndarray
) -> list[Peak]:
    """The peaks that matter, from the best of a `pool` of points. `spread` is the prior's."""
    steers = space.steers
    heights = np.add(*target(pool))
    found: list[tuple[float, Peak]] = []
    while np.isfinite(heights).any() and len(found) < _N_CLIMBS:
        best = int(heights.argmax())
        found.append(_climb(space, target, slope, pool[best], heights[best], spread))
        near = cdist(pool[:, steers] / spread, pool[[best]][:, steers] / spread)[:, 0] < _APART
        heights[near] = -np.inf
    peaks: list[Peak] = []
    found.sort(key=lambda pair: -pair[0])
    for mass, peak in found:
        gaps = (np.linalg.solve(own.root, peak.centre - own.centre) for own in peaks)
        if mass > found[0][0] - _NEGLIGIBLE and all(gap @ gap > 1 for gap in gaps):
            peaks.append(peak)
    return peaks


def _climb(
    space: Space, target: Target, slope: Slope, at: np.ndarray, height: float, spread: np.ndarray
) -> tuple[float, Peak]:
    """The peak above a point, after its log mass."""
    steers = space.steers
    root = np.diag(spread)
    for _ in range(_MOST_STEPS):
        prior = space.evaluate(about(at[None], steers))[0]
        information, gradient = slope(at)
        gradient = gradient + (prior[1:] - prior[0]) / STEP
        if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
            break
        values, vectors = np.linalg.eigh(information * np.outer(spread, spread))
        root = spread[:, None] * vectors / np.sqrt(1 + np.maximum(values, 0))
        step = root @ (root.T @ gradient)
        trials = np.tile(at, (3, 1))
        trials[:, steers] += np.outer(
            [1, 0.4, 0.1], step / max(np.linalg.norm(step / spread) / _LONGEST, 1)
        )
        heights = np.add(*target(trials))
        if not (rise := heights.max() - height) > 0:
            break
        at = trials[heights.argmax()]
        height = heights.max()
        if rise < 0.3:
            break
    return height + np.linalg.slogdet(root)[1], Peak(at[steers], root)
