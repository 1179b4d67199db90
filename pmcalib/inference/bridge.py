"""The mass of a density or of one of its modes, from draws that exist already.

Bridge sampling (Meng and Wong 1996) moves no point. It compares draws of the density with draws
of a proposal whose mass is known to be 1.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import chdtri, logsumexp, softmax

from pmcalib.inference.flow.fit import choose_order, fit_flow
from pmcalib.inference.flow.map import Flow

# The most draws of one mode at which the density is evaluated. Chosen by hand: the error of a mass
# is then a few percent.
_MOST_DRAWS = 1000
# Chosen by hand. The iteration settles in a few if the proposal is any good.
_N_ITERATIONS = 30
#: A mode with less of the mass than this cannot move a summary, however its chains behave.
SLIGHT = 0.01


def bridge_log_mass(at_target: np.ndarray, at_proposal: np.ndarray) -> float:
    """The log of the mass `Z` of a density `p`, given a normalised proposal `q`.

    The arguments are ``log(p / q)`` at `m` draws of `p`, and at `n` draws of `q`. With these
    ratios as `a` and `b`, and ``s = n / m``, the optimal bridge is the fixed point of

        Z = mean(b / (b + s Z)) / mean(1 / (a + s Z))
    """
    log_s = np.log(len(at_proposal) / len(at_target))
    log_mass = float(np.median(at_target))
    if not np.isfinite(log_mass):
        return log_mass
    for _ in range(_N_ITERATIONS):
        above = logsumexp(at_proposal - np.logaddexp(at_proposal, log_s + log_mass))
        below = logsumexp(-np.logaddexp(at_target, log_s + log_mass))
        log_mass = above - below - log_s
    return log_mass


def visits(points: np.ndarray, mode: np.ndarray, root: np.ndarray) -> bool:
    """Whether some of the draws lie in the inner half of the Gaussian about a mode."""
    squares = np.sum(np.linalg.solve(root, (points - mode).T) ** 2, axis=0)
    return bool(np.mean(squares < chdtri(len(mode), 0.5)) > SLIGHT)


def mode_shares(
    cost: Callable[[np.ndarray], float], samples: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Each mode's share of the mass, given `(draws, d)` of each and the negative log density.

    A bridge leads from half of a mode's draws to a flow that is fitted to the other half. A point
    counts only for the mode whose flow makes the most of it.
    """
    halves = [np.array_split(points, 2) for points in samples]
    flows = [_fit(first, rng) for first, _ in halves]

    def log_ratios(k: int, points: np.ndarray) -> np.ndarray:
        proposed = np.array([flow.log_density(points) for flow in flows])
        costs = np.full(len(points), np.inf)
        belongs = proposed.argmax(axis=0) == k
        costs[belongs] = [cost(point) for point in points[belongs]]
        return -costs - proposed[k]

    log_masses = []
    for k, (_, second) in enumerate(halves):
        draws = second[:: int(np.ceil(len(second) / _MOST_DRAWS))]
        proposed = flows[k].push(rng.standard_normal(draws.shape))
        log_masses.append(bridge_log_mass(log_ratios(k, draws), log_ratios(k, proposed)))
    return softmax(log_masses)


def _fit(points: np.ndarray, rng: np.random.Generator) -> Flow:
    count, d = points.shape
    # A chain that never moved must not give a flow of no width.
    points = points + 1e-12 * (1 + np.abs(points)) * rng.standard_normal(points.shape)
    weights = np.full((d, count), 1 / count)
    bounded = np.zeros(d, dtype=bool)
    order = choose_order(points, weights[0], [slice(0, d)], bounded) if d <= 12 else np.arange(d)
    return fit_flow(points, weights, order, bounded)
