"""Learn a `Flow` by importance sampling, while the target cools from a wide Gaussian.

The target at a `power` between 0 and 1 is ``first^(1 - power) * posterior^power``, where `first` is
the first flow. Starting wide finds the arms and lobes that a walk from the mode would miss. Each
round draws from the latest flow, and weighs all recent draws against the mixture of their proposals
(Cornuet and others 2012):

    weight(x) = target(x) / sum over rounds r of count_r * proposal_r(x)

It then raises the power as far as the weights allow, and fits a new flow. A round is *cold* once
the power is 1. It needs no gradient.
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
# This share of its draws lie about the `z` of the heaviest points.
_NEAR = 0.25
# Their sd about those centres, which are drawn in toward zero by the second factor.
_NEAR_SD = 0.75
_NEAR_SHRINKAGE = 0.8
# How many such centres there are.
_N_HEAVIEST = 8
# This share come from the flow with its short tails let out. Otherwise the end of a thin ridge that
# one round has missed would be lost for good.
_LOOSE = 0.25
# A target that must start below this power is a very thin ridge, whose ends few draws would lose.
_THIN_RIDGE_POWER = 1e-3
# Up to this many dimensions, where draws are few and fits quick, such a ridge gets more draws.
_FEW_DIMENSIONS = 6
_MORE_DRAWS = 4
# A flow is fitted only if the draws with a positive density come to this share of a round.
_LEAST_POSITIVE = 0.2
# The power rises until the effective sample size is this share of a round. Less cools faster, and
# fits each flow worse.
_ESS_SHARE = 0.6
# The most rounds while cooling.
_MOST_ROUNDS = 28
# How many earlier rounds' draws are weighed with the latest. Each cold round adds one.
_N_KEPT = 5
# The cold rounds have these multiples of the draws.
_COLD_SIZES = (1, 1, 2, 3, 5, 8)
# They end early at an effective sample size of the first, plus the second for each term.
_LEAST_ESS = 500
_ESS_A_TERM = 30
# A flow *neglects* the draws where the target exceeds it by this much in log density.
_EXCESS = 3.0
# While their share is above this the flow is still spreading, and the third cold round is repeated.
_NEGLECTED = 0.003
_MOST_REPEATS = 6


class Stage(NamedTuple):
    """A flow, and the draws that it was fitted to.

    Attributes
    ----------
    points : (n, d)
    weights : (n,)
    power : float
        Of the target that the weighted draws follow.
    """

    flow: Flow
    points: np.ndarray
    weights: np.ndarray
    power: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """A flow with heavy tails, which also draws near the `z` of some points that it neglects.

    Attributes
    ----------
    centres : (centres, d)
        Those values of `z`.
    count : int
        How many draws it makes.
    """

    flow: Flow
    centres: np.ndarray
    count: int

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """`(count, d)`: first those near the centres, and last those of the loosened flow."""
        z = rng.standard_normal((self.count, len(self.flow.order)))
        near = round(_NEAR * self.count)
        loose = round(_LOOSE * self.count)
        z[near:] *= np.where(rng.random(z[near:].shape) < _chance_of_wider(z), _WIDER, 1)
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
        self._proposals: list[Proposal] = []
        self._log_intensities = np.empty((0, 0))

    def add(self, proposal: Proposal, points: np.ndarray, log_target: np.ndarray) -> None:
        earlier = np.reshape([p.log_intensity(points) for p in self._proposals], (-1, len(points)))
        self.points = np.vstack([self.points, points])
        self.log_target = np.r_[self.log_target, log_target]
        self._log_intensities = np.block(
            [[self._log_intensities, earlier], [proposal.log_intensity(self.points)]]
        )
        self._proposals.append(proposal)

    def keep(self, rounds: int) -> None:
        """Forget all but the last `rounds`."""
        while len(self._proposals) > rounds:
            count = self._proposals.pop(0).count
            self.points = self.points[count:]
            self.log_target = self.log_target[count:]
            self._log_intensities = self._log_intensities[1:, count:]

    @property
    def log_proposed(self) -> np.ndarray:
        """The log intensity of all the proposals together, at each point."""
        return np.logaddexp.reduce(self._log_intensities)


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
    for done in range(_MOST_ROUNDS + len(_COLD_SIZES) + _MOST_REPEATS):
        pool.keep(_N_KEPT + cold)
        new = proposal.draw(rng)
        pool.add(proposal, new, log_density(new))
        if np.isfinite(pool.log_target).sum() < _LEAST_POSITIVE * count:
            if done >= _N_KEPT:
                return
            continue
        # The log weights are ``base + power * ratio``.
        log_first = first.log_density(pool.points)
        base = log_first - pool.log_proposed
        ratio = pool.log_target - log_first
        power = next_power(partial(_tempered_weights, base, ratio), power, _ESS_SHARE * count)
        if power < _THIN_RIDGE_POWER and d <= _FEW_DIMENSIONS:
            count = _MORE_DRAWS * count_draws(d)
        log_weights = base + power * ratio
        weights = _weights(log_weights)

        flow = refit(pool.points, log_weights, proposal.flow, proposal.flow.order, bounded)
        # Choosing an order takes as long as many fits, so only some rounds try a new one.
        reorders = (cold in (1, 3) and repeats % 3 == 0) if cold else done % 4 == 1
        if reorders:
            order = choose_order(pool.points, weights, blocks, bounded)
            if not np.array_equal(order, flow.order):
                other = refit(pool.points, log_weights, proposal.flow, order, bounded)
                flow = max(flow, other, key=lambda f: weights @ f.log_density(pool.points))
        yield Stage(flow, pool.points, weights, power)

        if cold == 3 and repeats < _MOST_REPEATS and _neglected(pool, flow, weights) > _NEGLECTED:
            repeats += 1
        elif power == 1:
            cold += 1
        enough = cold > 3 and 1 / (weights @ weights) > _LEAST_ESS + _ESS_A_TERM * flow.n_terms
        if enough or cold > len(_COLD_SIZES) or (not cold and done >= _MOST_ROUNDS):
            return
        heaviest = flow.pull(pool.points[np.argsort(log_weights)[-_N_HEAVIEST:]])[0]
        multiple = _COLD_SIZES[cold - 1] if cold else 1
        proposal = Proposal(flow, _NEAR_SHRINKAGE * heaviest, multiple * count)


def count_draws(d: int) -> int:
    """How many make a round, in `d` dimensions."""
    return 100 + 40 * d


def refit(
    points: np.ndarray, log_weights: np.ndarray, last: Flow, order: np.ndarray, bounded: np.ndarray
) -> Flow:
    """Fit a flow in `order` to `(n, d)` points with these log weights.

    Each conditional must hold far out in the tails of those before it too. So its fit gives more
    weight to points whose earlier `z`, under the `last` flow, are large.
    """
    z = np.empty(points.shape)
    z[:, last.order] = np.clip(last.pull(points)[0], -4, 4)
    boosts = _log_widening(z[:, order])
    rows = log_weights + (np.cumsum(boosts, axis=1) - boosts).T
    return fit_flow(points, np.array([_weights(row) for row in rows]), order, bounded)


def _neglected(pool: _Pool, flow: Flow, weights: np.ndarray) -> float:
    """The share of the posterior that the flow neglects."""
    used = weights > 0
    gaps = (pool.log_target - flow.log_density(pool.points))[used]
    uncut = softmax(pool.log_target[used] - pool.log_proposed[used])
    return float(uncut @ (gaps > weights[used] @ gaps + _EXCESS))


def _chance_of_wider(z: np.ndarray) -> float:
    """The chance that a coordinate of these points is drawn wider."""
    return min(0.4, 1.5 / z.shape[1])


def _log_wide(z: np.ndarray) -> np.ndarray:
    """The heavy-tailed log density of each row, up to the normal's constant."""
    return np.sum(_log_widening(z) - z**2 / 2, axis=1)


def _log_widening(z: np.ndarray) -> np.ndarray:
    """The log ratio of the heavy-tailed density to the normal one, for each coordinate."""
    wide = np.log(_chance_of_wider(z) / _WIDER) + z**2 * (1 - _WIDER**-2) / 2
    return np.logaddexp(np.log1p(-_chance_of_wider(z)), wide)


def _weights(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1. The greatest few are cut to one level, so that none rules a fit."""
    rank = max(int(np.sqrt(len(log_weights)) / 2), 20)
    weights = np.exp(np.minimum(log_weights - np.partition(log_weights, -rank)[-rank], 0))
    return weights / weights.sum()


def _tempered_weights(base: np.ndarray, ratio: np.ndarray, power: float) -> np.ndarray:
    return _weights(base + power * ratio)
