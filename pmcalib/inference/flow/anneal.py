"""Learn a `Flow` by importance sampling, while the target cools from a wide Gaussian.

Starting wide finds the arms and lobes that a walk from the mode would miss. Each round draws from
the latest flow, and weighs all recent draws against the mixture of their proposals (Cornuet and
others 2012). It needs no gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pmcalib.inference.flow.fit import choose_order, fit_flow
from pmcalib.inference.flow.map import Flow
from pmcalib.inference.particles import next_power

# Some of a proposal's `z` are this much wider, so that its draws reach beyond the flow.
_WIDER = 2.0
# This share of its draws lie about the `z` of the heaviest points, with this sd.
_NEAR = 0.25
_NEAR_SD = 0.75
_N_HEAVIEST = 8
# This share come from the flow with its short tails let out. Otherwise the end of a thin ridge that
# one round has missed would be lost for good.
_LOOSE = 0.25
# A target that must start below this power is a very thin ridge, whose ends few draws would lose.
# Up to `_FEW` dimensions, where draws are few and fits quick, it gets `_MORE` times as many.
_THIN = 1e-3
_FEW = 6
_MORE = 4
# While cooling: the most rounds, and how many of them are remembered.
_MOST_ROUNDS = 28
_N_KEPT = 5
# Once cold, the rounds have these multiples of the draws, until each term has enough of them.
_COLD = (1, 1, 2, 3, 5, 8)
_ESS_A_TERM = 30
# A flow *neglects* the draws where the target exceeds it by this much in log density. While their
# share is above `_NEGLECTED` it is still spreading, and the third cold round may be repeated.
_EXCESS = 3.0
_NEGLECTED = 0.003
_MOST_REPEATS = 6


class Stage(NamedTuple):
    """A flow, and the draws that it was fitted to.

    Attributes
    ----------
    power : float
        Of the target that the weighted draws follow.
    """

    flow: Flow
    points: np.ndarray
    weights: np.ndarray
    power: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """A flow with heavy tails, which also draws near the `z` of some points that it neglects."""

    flow: Flow
    centres: np.ndarray
    count: int

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((self.count, len(self.flow.order)))
        near = round(_NEAR * self.count)
        loose = round(_LOOSE * self.count)
        z[near:] *= np.where(rng.random(z[near:].shape) < _often(z), _WIDER, 1)
        z[:near] = _NEAR_SD * z[:near] + np.resize(self.centres, z[:near].shape)
        return np.vstack([self.flow.push(z[:-loose]), self.flow.loosened.push(z[-loose:])])

    def log_intensity(self, points: np.ndarray) -> np.ndarray:
        """The log of `count` times its density, up to a constant."""
        z, log_det = self.flow.pull(points)
        wide = _log_wide(z) + np.log1p(-_NEAR - _LOOSE)
        near = np.logaddexp.reduce(-cdist(self.centres, z, "sqeuclidean") / (2 * _NEAR_SD**2))
        near += np.log(_NEAR / len(self.centres)) - z.shape[1] * np.log(_NEAR_SD)
        other, other_log_det = self.flow.loosened.pull(points)
        loose = _log_wide(other) + np.log(_LOOSE) - other_log_det
        return np.logaddexp(np.logaddexp(wide, near) - log_det, loose) + np.log(self.count)


class _Pool:
    """The draws of the recent rounds, with the log intensity of each round's proposal at them."""

    def __init__(self, d: int) -> None:
        self.points = np.empty((0, d))
        self.log_target = np.empty(0)
        self._proposals = list[Proposal]()
        self._logs = np.empty((0, 0))

    def add(self, proposal: Proposal, points: np.ndarray, log_target: np.ndarray) -> None:
        earlier = np.reshape([p.log_intensity(points) for p in self._proposals], (-1, len(points)))
        self.points = np.vstack([self.points, points])
        self.log_target = np.r_[self.log_target, log_target]
        self._logs = np.block([[self._logs, earlier], [proposal.log_intensity(self.points)]])
        self._proposals.append(proposal)

    def keep(self, rounds: int) -> None:
        while len(self._proposals) > rounds:
            count = self._proposals.pop(0).count
            self.points, self.log_target = self.points[count:], self.log_target[count:]
            self._logs = self._logs[1:, count:]

    @property
    def log_proposed(self) -> np.ndarray:
        return np.logaddexp.reduce(self._logs)


def anneal(
    log_density: Callable[[np.ndarray], np.ndarray],
    first: Flow,
    blocks: Sequence[slice],
    bounded: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Stage]:
    """Ever better flows, from `first` on. They end early if the density is zero nearly everywhere.

    `log_density` takes rows of points, whose `bounded` coordinates are probits. A flow may take
    the coordinates within each of the `blocks` in any order.
    """
    d = len(first.order)
    count = count_draws(d)
    pool = _Pool(d)
    power = 0.0
    cold = 0
    repeats = 0
    proposal = Proposal(first, np.zeros((1, d)), count)
    for done in range(_MOST_ROUNDS + len(_COLD) + _MOST_REPEATS):
        pool.keep(_N_KEPT + cold)
        new = proposal.draw(rng)
        pool.add(proposal, new, log_density(new))
        if np.isfinite(pool.log_target).sum() < 0.2 * count:
            if done >= _N_KEPT:
                return
            continue
        start = first.log_density(pool.points)
        base = start - pool.log_proposed
        ratio = pool.log_target - start
        power = next_power(partial(_tempered_weights, base, ratio), power, 0.6 * count)
        if power < _THIN and d <= _FEW:
            count = _MORE * count_draws(d)
        logs = base + power * ratio
        weights = _weights(logs)

        flow = refit(pool.points, logs, proposal.flow, proposal.flow.order, bounded)
        if (cold in (1, 3) and repeats % 3 == 0) or (not cold and done % 4 == 1):
            order = choose_order(pool.points, weights, blocks, bounded)
            if not np.array_equal(order, flow.order):
                other = refit(pool.points, logs, proposal.flow, order, bounded)
                flow = max(flow, other, key=lambda f: weights @ f.log_density(pool.points))
        yield Stage(flow, pool.points, weights, power)

        if cold == 3 and repeats < _MOST_REPEATS and _neglected(pool, flow, weights) > _NEGLECTED:
            repeats += 1
        else:
            cold += power == 1
        enough = cold > 3 and 1 / (weights @ weights) > 500 + _ESS_A_TERM * flow.n_terms
        if enough or cold > len(_COLD) or (not cold and done >= _MOST_ROUNDS):
            return
        heaviest = flow.pull(pool.points[np.argsort(logs)[-_N_HEAVIEST:]])[0]
        proposal = Proposal(flow, 0.8 * heaviest, count * (_COLD[cold - 1] if cold else 1))


def count_draws(d: int) -> int:
    """How many make a round, in `d` dimensions."""
    return 100 + 40 * d


def refit(
    points: np.ndarray, logs: np.ndarray, last: Flow, order: np.ndarray, bounded: np.ndarray
) -> Flow:
    """Each conditional is fitted far out in the tails of those before it, as well as within."""
    z = np.empty(points.shape)
    z[:, last.order] = np.clip(last.pull(points)[0], -4, 4)
    boosts = _log_widening(z[:, order])
    rows = logs + (np.cumsum(boosts, axis=1) - boosts).T
    return fit_flow(points, np.array([_weights(row) for row in rows]), order, bounded)


def _neglected(pool: _Pool, flow: Flow, weights: np.ndarray) -> float:
    used = weights > 0
    gaps = (pool.log_target - flow.log_density(pool.points))[used]
    logs = pool.log_target[used]
    return float(softmax(logs - pool.log_proposed[used]) @ (gaps > weights[used] @ gaps + _EXCESS))


def _often(z: np.ndarray) -> float:
    """The chance that a coordinate of these points is drawn wider."""
    return min(0.4, 1.5 / z.shape[1])


def _log_wide(z: np.ndarray) -> np.ndarray:
    return np.sum(_log_widening(z) - z**2 / 2, axis=1)


def _log_widening(z: np.ndarray) -> np.ndarray:
    """The log ratio of the heavy-tailed density to the normal one, for each coordinate."""
    wide = np.log(_often(z) / _WIDER) + z**2 * (1 - _WIDER**-2) / 2
    return np.logaddexp(np.log1p(-_often(z)), wide)


def _weights(logs: np.ndarray) -> np.ndarray:
    """The greatest few are cut to one level, so that no single draw rules a fit."""
    rank = max(int(np.sqrt(len(logs)) / 2), 20)
    weights = np.exp(np.minimum(logs - np.partition(logs, -rank)[-rank], 0))
    return weights / weights.sum()


def _tempered_weights(base: np.ndarray, ratio: np.ndarray, power: float) -> np.ndarray:
    return _weights(base + power * ratio)
