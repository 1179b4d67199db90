"""Learn a `Flow` by importance sampling, while the target cools from a wide Gaussian.

Starting wide finds the arms and lobes that a walk from the mode would miss. Each round draws from
the latest flow, and weighs all recent draws against the mixture of their proposals (Cornuet and
others 2012). It needs no gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.sampling.flow.fit import choose_order, fit_flow
from pmcalib.sampling.flow.map import Flow

# Some of a proposal's `z` are this much wider, so that its draws reach beyond the flow.
_WIDER = 2.0
# This share of its draws lie about the `z` of the heaviest points, with this sd.
_NEAR, _NEAR_SD, _N_HEAVIEST = 0.25, 0.75, 8
# While cooling: the most rounds, and how many of them are remembered.
_MOST_ROUNDS, _N_KEPT = 28, 5
# Once cold, the rounds have these multiples of the draws, until each term has enough of them.
_COLD, _ESS_A_TERM = (1, 1, 2, 3, 5, 8), 30
# A fall in log density from which a sampler's usual step cannot recover. From a lesser one it
# mostly does, but more draws find those, which makes their share the steadier estimate.
_FALL, _LESSER_FALL, _LESSER_WEIGHT = 100.0, 30.0, 3e-3


class Stage(NamedTuple):
    """A flow, and the draws that it was fitted to.

    Attributes
    ----------
    power : float
        Of the target that the weighted draws follow.
    cliff : float
        The share of the flow's mass where the target has all but vanished, as it does where a thin
        ridge runs into a bound.
    """

    flow: Flow
    points: np.ndarray
    weights: np.ndarray
    power: float
    cliff: float


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A flow with heavy tails, which also draws near the `z` of some points that it neglects."""

    flow: Flow
    centres: np.ndarray
    count: int

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((self.count, len(self.flow.order)))
        near = round(_NEAR * self.count)
        z[near:] *= np.where(rng.random(z[near:].shape) < _often(z), _WIDER, 1)
        z[:near] = _NEAR_SD * z[:near] + np.resize(self.centres, z[:near].shape)
        return self.flow.push(z)

    def log_intensity(self, points: np.ndarray) -> np.ndarray:
        """The log of `count` times its density, up to a constant."""
        z, log_det = self.flow.pull(points)
        wide = np.sum(_log_widening(z) - z**2 / 2, axis=1) + np.log1p(-_NEAR)
        near = np.logaddexp.reduce(-cdist(self.centres, z, "sqeuclidean") / (2 * _NEAR_SD**2))
        near += np.log(_NEAR / len(self.centres)) - z.shape[1] * np.log(_NEAR_SD)
        return np.logaddexp(wide, near) - log_det + np.log(self.count)


class _Pool:
    """The draws of the recent rounds, with the log intensity of each round's proposal at them."""

    def __init__(self, d: int) -> None:
        self.points, self.log_target = np.empty((0, d)), np.empty(0)
        self._proposals, self._logs = list[_Proposal](), np.empty((0, 0))

    def add(self, proposal: _Proposal, points: np.ndarray, log_target: np.ndarray) -> None:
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
    count, pool, power, cold = 100 + 40 * d, _Pool(d), 0.0, 0
    proposal = _Proposal(first, np.zeros((1, d)), count)
    for done in range(_MOST_ROUNDS + len(_COLD)):
        pool.keep(_N_KEPT + cold)
        new = proposal.draw(rng)
        pool.add(proposal, new, log_density(new))
        if np.isfinite(pool.log_target).sum() < 0.2 * count:
            if done >= _N_KEPT:
                return
            continue
        start = first.log_density(pool.points)
        base, ratio = start - pool.log_proposed, pool.log_target - start
        power = _next_power(base, ratio, power, 0.6 * count)
        logs = base + power * ratio
        weights = _weights(logs)

        flow = _fit(pool.points, logs, proposal.flow, proposal.flow.order, bounded)
        if cold in (1, 3) or (not cold and done % 4 == 1):
            order = choose_order(pool.points, weights, blocks, bounded)
            if not np.array_equal(order, flow.order):
                other = _fit(pool.points, logs, proposal.flow, order, bounded)
                flow = max(flow, other, key=lambda f: weights @ f.log_density(pool.points))
        yield Stage(flow, pool.points, weights, power, _cliff(pool, flow, weights))

        cold += power == 1
        enough = cold > 2 and 1 / (weights @ weights) > 500 + _ESS_A_TERM * flow.n_terms
        if enough or cold > len(_COLD) or (not cold and done >= _MOST_ROUNDS):
            return
        heaviest = flow.pull(pool.points[np.argsort(logs)[-_N_HEAVIEST:]])[0]
        proposal = _Proposal(flow, 0.8 * heaviest, count * (_COLD[cold - 1] if cold else 1))


def _fit(
    points: np.ndarray, logs: np.ndarray, last: Flow, order: np.ndarray, bounded: np.ndarray
) -> Flow:
    """Each conditional is fitted far out in the tails of those before it, as well as within."""
    z = np.empty(points.shape)
    z[:, last.order] = np.clip(last.pull(points)[0], -4, 4)
    boosts = _log_widening(z[:, order])
    rows = logs + (np.cumsum(boosts, axis=1) - boosts).T
    return fit_flow(points, np.array([_weights(row) for row in rows]), order, bounded)


def _cliff(pool: _Pool, flow: Flow, weights: np.ndarray) -> float:
    own, finite = flow.log_density(pool.points), np.isfinite(pool.log_target)
    gaps = (pool.log_target - own)[finite]
    shares = _weights(own - pool.log_proposed)[finite]
    falls = weights[finite] @ gaps - gaps
    return float(shares @ np.where(falls > _FALL, 1, _LESSER_WEIGHT * (falls > _LESSER_FALL)))


def _often(z: np.ndarray) -> float:
    """The chance that a coordinate of these points is drawn wider."""
    return min(0.4, 1.5 / z.shape[1])


def _log_widening(z: np.ndarray) -> np.ndarray:
    """The log ratio of the heavy-tailed density to the normal one, for each coordinate."""
    wide = np.log(_often(z) / _WIDER) + z**2 * (1 - _WIDER**-2) / 2
    return np.logaddexp(np.log1p(-_often(z)), wide)


def _weights(logs: np.ndarray) -> np.ndarray:
    """The greatest few are cut to one level, so that no single draw rules a fit."""
    rank = max(int(np.sqrt(len(logs)) / 2), 20)
    weights = np.exp(np.minimum(logs - np.partition(logs, -rank)[-rank], 0))
    return weights / weights.sum()


def _next_power(base: np.ndarray, ratio: np.ndarray, last: float, ess: float) -> float:
    """The greatest power of `ratio`, both in logs, whose weights are worth `ess` draws."""
    power = 1.0
    while power > max(1.25 * last, 1e-12):
        weights = _weights(base + power * ratio)
        if 1 / (weights @ weights) >= ess:
            break
        power /= 1.2
    return power
