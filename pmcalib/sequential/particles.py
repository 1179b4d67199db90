"""A small tempered sampler. It finds separate modes, but is too rough for inference."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.special import softmax

#: From points to the log density at which tempering starts, and the log of what it adds.
type Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The effective share of the particles that each rise in temperature leaves.
_KEPT = 0.4
_MOST_STAGES, _MOST_SWEEPS = 60, 10
# Proposals from one Gaussian go on while they are accepted this often.
_WORTH = 0.15
_FREEDOM = 8


def temper(
    target: Target, start: np.ndarray, moves: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`count` draws, and the log of what was added at each. There are none if all are ruled out.

    `start` holds draws of the first density, of which only the entries `moves` change.
    """
    points, (base, added) = start, target(start)
    alive = np.isfinite(base + added)
    points, base, added = points[alive], base[alive], added[alive]
    if not len(points):
        return points, added
    beta, sweeps = 0.0, min(3 + moves.sum() // 2, _MOST_SWEEPS) * moves.any()
    for stage in range(_MOST_STAGES):
        last = stage == _MOST_STAGES - 1
        step = 1 - beta if last else _step(added, 1 - beta, _KEPT * min(count, len(points)))
        done, beta = step == 1 - beta, beta + step
        edges = np.cumsum(softmax(step * added))
        rows = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
        points, base, added = points[rows], base[rows], added[rows]
        afresh = moves.sum() < count / 6
        for sweep in range(sweeps + 2 * (done and sweeps > 0)):
            new, independent = points.copy(), afresh and sweep % 2 == 0
            propose = _from_gaussian if independent else _by_differences
            new[:, moves], correction = propose(points[:, moves], rng)
            new_base, new_added = target(new)
            ratio = new_base - base + beta * (new_added - added) + correction
            taken = np.log(rng.random(count)) < ratio
            points[taken], base[taken], added[taken] = new[taken], new_base[taken], new_added[taken]
            afresh &= not independent or taken.mean() > _WORTH
        if done:
            break
    return points, added


def _step(logs: np.ndarray, most: float, wanted: float) -> float:
    """The power of ``exp(logs)``, up to `most`, that leaves `wanted` effective draws."""

    def excess(log_step: float) -> float:
        return 1 / np.sum(softmax(np.exp(log_step) * logs) ** 2) - wanted

    high = np.log(most)
    if excess(high) >= 0:
        return most
    low = high - np.log1p(np.ptp(logs)) - 5
    return float(np.exp(optimize.brentq(excess, low, high, xtol=0.01)))


def _by_differences(points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Differential evolution (ter Braak 2006). A whole difference jumps between modes."""
    count, size = points.shape
    scale = np.exp(rng.uniform(-1.7, 0.2, (count, 1))) * 2.4 / np.sqrt(2 * size)
    scale[rng.random(count) < 0.1] = 1
    gaps = points[rng.permutation(count)] - points[rng.permutation(count)]
    # Copies of one point have no differences, and a few span only a plane.
    jitter = 1e-2 * (gaps.std(axis=0) + 1e-3 * ~gaps.any(axis=0)) * rng.normal(size=points.shape)
    return points + scale * (gaps + jitter), 0.0


def _from_gaussian(points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws of a Student-t that fits the points, and the log ratio of its densities."""
    count, size = points.shape
    centre = points.mean(axis=0)
    _, widths, axes = np.linalg.svd((points - centre) / np.sqrt(count), full_matrices=False)
    widths = 1.1 * widths + 1e-9
    new = rng.normal(size=points.shape) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
    old = (points - centre) @ axes.T / widths
    before, after = (np.log1p(np.sum(own**2, axis=1) / _FREEDOM) for own in (old, new))
    return centre + (new * widths) @ axes, (_FREEDOM + size) / 2 * (after - before)
