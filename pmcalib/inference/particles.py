"""Sequential Monte Carlo: one loop that reweights, resamples and moves particles.

A `Target` is a family of densities ``prior(x) * weight(cost(x), level)``. Its level falls from
infinity, where the density is the prior, to 1, where it is the one wanted:

    Tempered     weight = exp(-cost / level)         a posterior
    Truncated    weight = 1 if cost <= level, or 0   a region, however small (Au and Beck 2001)

The moves are Metropolis steps, whose proposal is a `Mixture` that the caller fits. A proposal
that is fitted to the particles themselves drains their outskirts a little at each level. So the
draws are good enough to place runs, but not for inference. Points are `(particles, d)` throughout.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from pmcalib.inference.mixture import Mixture, log_row_sums

# The constants were chosen by hand; validation/history.py and validation/sequential.py test them.
# The effective share of the particles that a fall in temperature leaves, and the share that a fall
# in threshold does. Less takes fewer levels, but loses small modes more often.
_KEPT_BY_TEMPERING = 0.4
_KEPT_BY_TRUNCATION = 0.3
# The share of the proposals that are jumps to a draw of the mixture. The rest are local steps.
_JUMPS = 0.6
# The step size is tuned until this share of the local steps are accepted.
_ACCEPTED = 0.3
# Between levels, particles move until their mean `travel` is this. More costs evaluations.
_TRAVEL = 0.6
# `hop` goes on while each round of so many steps raises the mean log density by `_RISE`.
_STEPS_PER_HOP = 3
_MOST_HOPS = 10
_RISE = 0.3


@dataclass(frozen=True)
class Tempered:
    """`function` takes points to their log prior and their cost, which is inf if ruled out."""

    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    #: No log density is higher.
    ceiling: ClassVar[float] = np.inf

    def evaluate(self, points: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and the cost of each point."""
        return self.function(points)

    def log_weight(self, cost: np.ndarray, level: float, before: float = np.inf) -> np.ndarray:
        """The log ratio of the densities at `level` and at a higher one."""
        return (1 / before - 1 / level) * cost

    def next_level(self, particles: "Particles", count: int) -> float:
        """The temperature that leaves enough of `count` particles."""
        cost = particles.cost[np.isfinite(particles.cost)]
        if not len(cost):
            return 1.0
        last = 1 / particles.level
        enough = _KEPT_BY_TEMPERING * min(count, len(cost))
        return 1 / next_power(lambda power: softmax((last - power) * cost), last, enough)


@dataclass(frozen=True)
class Truncated:
    """Uniform in the unit cube, with the methods of `Tempered`.

    `function` takes points and a level to their costs. Those above the level need not be exact.
    """

    function: Callable[[np.ndarray, float], np.ndarray]
    ceiling: ClassVar[float] = 0.0

    def evaluate(self, points: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        inside = np.all((points >= 0) & (points <= 1), axis=1)
        cost = np.full(len(points), np.inf)
        cost[inside] = self.function(points[inside], level)
        return np.zeros(len(points)), cost

    def log_weight(self, cost: np.ndarray, level: float, before: float = np.inf) -> np.ndarray:
        return np.where(cost <= level, 0.0, -np.inf)

    def next_level(self, particles: "Particles", count: int) -> float:
        """A quantile of the costs. It falls below a plateau if any particle has."""
        cost = particles.cost
        finite = np.sort(cost[np.isfinite(cost)])
        if not len(finite):
            return 1.0
        level = finite[min(int(_KEPT_BY_TRUNCATION * len(cost)), len(finite) - 1)]
        if np.mean(cost <= level) > 0.9 and finite[0] < level:
            level = finite[finite < level][-1]
        return max(float(level), 1.0)


type Target = Tempered | Truncated


@dataclass(frozen=True, eq=False)
class Particles:
    """Equally weighted draws of a target at one `level`.

    Attributes
    ----------
    log_prior, cost : (particles,)
    log_mass : float
        A rough estimate of the log of the mean weight under the first particles.
    step_size : float
        Of a local step, in the widths of a component of the proposal.
    n_steps, travel
        The steps of the latest `move`, and how far each particle went in it. A jump counts 1, and
        a local step half its squared length in widths. At 1, a particle has forgotten its start.
    """

    points: np.ndarray
    log_prior: np.ndarray
    cost: np.ndarray
    level: float
    log_mass: float = 0.0
    step_size: float = 1.0
    n_steps: int = 0
    travel: np.ndarray | float = 0.0

    @classmethod
    def at(cls, target: Target, points: np.ndarray, level: float = np.inf) -> "Particles":
        """From draws of the target at this level, which by default are draws of the prior."""
        return cls(points, *target.evaluate(points, level), level)

    def take(self, rows: np.ndarray) -> "Particles":
        """Copies of some."""
        return replace(
            self, points=self.points[rows], log_prior=self.log_prior[rows], cost=self.cost[rows]
        )

    @property
    def mean_travel(self) -> float:
        """How much of their starts the particles forgot in the latest move, from 0 to 1."""
        return float(np.minimum(self.travel, 1).mean())


def smc(
    target: Target,
    proposal: Callable[[np.ndarray], Mixture],
    particles: Particles,
    count: int,
    most_steps: int,
    rng: np.random.Generator,
) -> Iterator[Particles]:
    """Yield `count` particles at each level down to 1. It ends early if none has any weight.

    `proposal` gets the resampled points of each level, which then take up to `most_steps` steps.
    """
    while particles.level > 1:
        level = target.next_level(particles, count)
        log_weights = target.log_weight(particles.cost, level, particles.level)
        top = log_weights.max()
        if top == -np.inf:
            return
        weights = np.exp(log_weights - top)
        log_mass = particles.log_mass + top + np.log(weights.mean())
        particles = replace(particles, level=level, log_mass=log_mass)
        particles = particles.take(_resample(weights, count, rng))
        particles = move(target, proposal(particles.points), particles, most_steps, rng)
        yield particles


def move(
    target: Target,
    proposal: Mixture,
    particles: Particles,
    most_steps: int,
    rng: np.random.Generator,
    until: Callable[[Particles], bool] = lambda particles: particles.mean_travel >= _TRAVEL,
) -> Particles:
    """Metropolis steps at the particles' level, until a condition holds or for `most_steps`.

    A jump to a draw `y` of the proposal `q` has the Hastings ratio ``q(x) / q(y)``. A local step
    has the shape of a component `k`, which is drawn by its share ``r_k(x)`` of ``q(x)``, and so
    the ratio ``r_k(y) / r_k(x)``.
    """
    count, d = particles.points.shape
    rows = np.arange(count)
    level = particles.level
    particles = replace(particles.take(rows), n_steps=0, travel=np.zeros(count))
    terms = proposal.log_terms(particles.points)
    while particles.n_steps < most_steps and not until(particles):
        jumps = np.less(rng.random(count), _JUMPS)
        components = np.argmax(terms + rng.gumbel(size=terms.shape), axis=1)
        # Lengths spread over a factor of 15 serve both the wide and the narrow parts of a target.
        lengths = particles.step_size * np.exp(rng.uniform(-2, 0.7, count)) / np.sqrt(d)
        new = particles.points + lengths[:, None] * proposal.steps(components, rng)
        new[jumps] = proposal.draw(jumps.sum(), rng)
        new_terms = proposal.log_terms(new)
        hastings = log_row_sums(terms) - log_row_sums(new_terms)
        hastings += np.where(jumps, 0, (new_terms - terms)[rows, components])

        # A proposal is accepted if its log density is above this. One that cannot be costs nothing.
        needed = particles.log_prior + target.log_weight(particles.cost, level)
        needed -= hastings + rng.exponential(size=count)
        tried = rows[needed < target.ceiling]
        log_prior, cost = target.evaluate(new[tried], level)
        accepted = log_prior + target.log_weight(cost, level) > needed[tried]
        moved = tried[accepted]
        particles.points[moved] = new[moved]
        particles.log_prior[moved] = log_prior[accepted]
        particles.cost[moved] = cost[accepted]
        terms[moved] = new_terms[moved]

        rate = int(np.sum(~jumps[moved])) / max(int(np.sum(~jumps)), 1)
        particles = replace(
            particles,
            step_size=min(particles.step_size * np.exp(3 * (rate - _ACCEPTED)), 1.0),
            n_steps=particles.n_steps + 1,
            travel=particles.travel + np.isin(rows, moved) * np.where(jumps, 1, lengths**2 / 2),
        )
    return particles


def hop(
    target: Target, modes: Mixture, particles: Particles, rng: np.random.Generator
) -> Particles:
    """Let the particles move to `modes` that they missed, as far as the mass there warrants."""
    height = -np.inf
    for _ in range(_MOST_HOPS):
        # Without the particles' own places in the proposal, none could leave them.
        proposal = Mixture.fit(particles.points, rng, fine=True).joined(modes)
        particles = move(target, proposal, particles, _STEPS_PER_HOP, rng, until=lambda _: False)
        before = height
        height = np.mean(particles.log_prior + target.log_weight(particles.cost, particles.level))
        if height < before + _RISE:
            break
    return particles


def next_power(weights_at: Callable[[float], np.ndarray], last: float, enough: float) -> float:
    """The greatest power of a likelihood, up to 1, whose weights are worth `enough` draws.

    `weights_at` gives weights `w` that sum to 1, which are worth ``1 / sum(w^2)``. The powers tried
    are a fifth apart, and the result is above the `last` one, so that tempering ends.
    """
    power = 1.0
    while power > max(1.25 * last, 1e-12):
        weights = weights_at(power)
        if 1 / (weights @ weights) >= enough:
            break
        power /= 1.2
    return power


def _resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: each row comes within one of its expected number of times."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
