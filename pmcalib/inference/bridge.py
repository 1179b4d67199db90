"""The mass of a mode, from draws of it."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import chdtri, logsumexp, softmax

from pmcalib.inference.flow.fit import choose_order, fit_flow
from pmcalib.inference.flow.map import Flow

# The most draws of one mode at which the density is evaluated.
_MOST_DRAWS = 1000
#: A mode with less of the mass than this cannot move a summary, however its chains behave.
SLIGHT = 0.01


def visits(points: np.ndarray, mode: np.ndarray, root: np.ndarray) -> bool:
    """Whether some of the draws lie in the inner half of the Gaussian about a mode."""
    squares = np.sum(np.linalg.solve(root, (points - mode).T) ** 2, axis=0)
    return bool(np.mean(squares < chdtri(len(mode), 0.5)) > SLIGHT)


def mode_shares(
    cost: Callable[[np.ndarray], float], samples: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Each mode's share of the mass, given rows of draws from each and the negative log density.

    A bridge leads from half of a mode's draws to a flow that is fitted to the other half (Meng and
    Wong 1996). A point counts only for the mode whose flow makes the most of it.
    """
    halves = [np.array_split(points, 2) for points in samples]
    flows = [_fit(first, rng) for first, _ in halves]

    def log_ratios(k: int, points: np.ndarray) -> np.ndarray:
        proposed = np.array([flow.log_density(points) for flow in flows])
        costs = np.full(len(points), np.inf)
        own = proposed.argmax(axis=0) == k
        costs[own] = [cost(point) for point in points[own]]
        return -costs - proposed[k]

    masses = []
    for k, (_, second) in enumerate(halves):
        drawn = second[:: -(-len(second) // _MOST_DRAWS)]
        own, other = (
            log_ratios(k, points)
            for points in (drawn, flows[k].push(rng.standard_normal(drawn.shape)))
        )
        mass = float(np.median(own))
        for _ in range(30 if np.isfinite(mass) else 0):
            mass = logsumexp(other - np.logaddexp(other, mass)) - logsumexp(
                -np.logaddexp(own, mass)
            )
        masses.append(mass)
    return softmax(masses)


def _fit(points: np.ndarray, rng: np.random.Generator) -> Flow:
    count, d = points.shape
    # A chain that never moved must not give a flow of no width.
    points = points + 1e-12 * (1 + np.abs(points)) * rng.standard_normal(points.shape)
    weights = np.full((d, count), 1 / count)
    bounded = np.zeros(d, dtype=bool)
    order = choose_order(points, weights[0], [slice(0, d)], bounded) if d <= 12 else np.arange(d)
    return fit_flow(points, weights, order, bounded)
