"""A small tempered sampler. It finds separate modes, but is too rough for inference."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import logsumexp, softmax

#: From points to the log density at which tempering starts, and the log of what it adds.
type Target = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
#: From points to new ones, and the log of the ratio of the ways back and there.
type _Proposal = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray | float, ...]]

# The effective share of the particles that each rise in temperature leaves.
_KEPT = 0.4
_MOST_STAGES = 60
_MOST_SWEEPS = 10
# Hops go on while the draws still rise.
_FEWEST_HOPS = 3
_MOST_HOPS = 15
# Proposals from one Gaussian go on while they are accepted this often.
_WORTH = 0.15
_FREEDOM = 8


class Peak(NamedTuple):
    """A Gaussian, with the covariance ``root @ root.T``."""

    centre: np.ndarray
    root: np.ndarray


def temper(
    target: Target, start: np.ndarray, moves: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` draws, or none if every start is ruled out.

    `start` holds draws of the first density, of which only the entries `moves` change.
    """
    points = start
    base, added = target(start)
    alive = np.isfinite(base + added)
    points = points[alive]
    base = base[alive]
    added = added[alive]
    if not len(points):
        return points
    beta = 0.0
    sweeps = min(3 + moves.sum() // 2, _MOST_SWEEPS) * moves.any()
    for stage in range(_MOST_STAGES):
        last = stage == _MOST_STAGES - 1
        step = 1 - beta if last else _step(added, 1 - beta, _KEPT * min(count, len(points)))
        done = step == 1 - beta
        beta = beta + step
        edges = np.cumsum(softmax(step * added))
        rows = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
        points = points[rows]
        base = base[rows]
        added = added[rows]
        afresh = moves.sum() < count / 6
        for sweep in range(sweeps):
            independent = afresh and sweep % 2 == 0
            propose = _Mixture([_fit(points[:, moves])]) if independent else _by_differences
            taken = _sweep(target, beta, (points, base, added), moves, propose, rng)
            afresh &= not independent or taken > _WORTH
        if done:
            break
    return points


def hop(
    target: Target,
    points: np.ndarray,
    peaks: Sequence[Peak],
    steers: np.ndarray,
    moves: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Let draws move to `peaks` in the entries `steers`, as far as the mass there warrants."""
    state = points.copy(), *target(points)
    # Without the draws' own place among the proposals, none could leave it.
    mixture = _Mixture([*peaks, *[_fit(points[:, steers])] * (1 + len(peaks) // 3)])
    for number in range(1, _MOST_HOPS + 1):
        before = np.mean(state[1] + state[2])
        _sweep(target, 1.0, state, steers, mixture, rng)
        _sweep(target, 1.0, state, moves, _by_differences, rng)
        if number >= _FEWEST_HOPS and np.mean(state[1] + state[2]) < before + 0.3:
            break
    return state[0]


def _sweep(
    target: Target,
    beta: float,
    state: tuple[np.ndarray, ...],
    moves: np.ndarray,
    propose: _Proposal,
    rng: np.random.Generator,
) -> float:
    """One Metropolis step for each point, in place. Return the share that moved."""
    points, base, added = state
    new = state[0].copy()
    new[:, moves], correction = propose(points[:, moves], rng)
    new_base, new_added = target(new)
    ratio = new_base - base + beta * (new_added - added) + correction
    taken = np.log(rng.random(len(points))) < ratio
    points[taken] = new[taken]
    base[taken] = new_base[taken]
    added[taken] = new_added[taken]
    return float(taken.mean())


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


def _fit(points: np.ndarray) -> Peak:
    centre = points.mean(axis=0)
    values, vectors = np.linalg.eigh((points - centre).T @ (points - centre) / len(points))
    return Peak(centre, vectors * (np.sqrt(np.maximum(values, 0)) + 1e-9))


class _Mixture:
    """Independent proposals from equal Student-t distributions, a little wider than the peaks."""

    def __init__(self, peaks: Sequence[Peak]) -> None:
        self._centres = np.array([peak.centre for peak in peaks])
        self._roots = 1.1 * np.array([peak.root for peak in peaks])

    def __call__(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        count, size = points.shape
        k = rng.integers(len(self._roots), size=count)
        scale = rng.chisquare(_FREEDOM, (count, 1))
        normal = rng.normal(size=(count, size)) / np.sqrt(scale / _FREEDOM)
        new = self._centres[k] + (self._roots[k] @ normal[..., None])[..., 0]
        return new, self._log_density(points) - self._log_density(new)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        gaps = np.linalg.solve(self._roots, (points - self._centres[:, None]).mT)
        logs = -(_FREEDOM + points.shape[1]) / 2 * np.log1p(np.sum(gaps**2, axis=1) / _FREEDOM)
        return logsumexp(logs - np.linalg.slogdet(self._roots)[1][:, None], axis=0)
