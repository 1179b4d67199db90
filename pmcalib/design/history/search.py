"""Uniform points in the part of the unit cube where a score is at most 1, and that part's volume.

The search is `smc` on a `Truncated` target. This module says when it gives up, when its proposal
gets finer, and whether its result can be believed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.inference.bridge import bridge_log_mass
from pmcalib.inference.mixture import Mixture
from pmcalib.inference.particles import Particles, Truncated, move, smc

# The constants were chosen by hand; validation/history.py tests them.
# A search gives up after this many levels, which keep 1e-78 of the volume.
_MOST_LEVELS = 150
# It also does when its level has stalled this many times running, or, in a volume so small that a
# well is unlikely to hide there, this many.
_MOST_STALLS = 20
_MOST_STALLS_IF_TINY = 3
_TINY_VOLUME = 1e-9
# The steps for each dimension, at a level and at the end. More help only on thin, curved ridges.
_MOST_STEPS = 3
_MOST_FINAL_STEPS = 12
# If a level takes more steps than this, the next ones get a fine mixture, which costs more a step.
_SLOW = 8
# Down to this volume, plain rejection takes no more evaluations than Metropolis steps do.
_LARGE_VOLUME = 0.05


@dataclass(frozen=True, eq=False)
class Remainder:
    """The part of the unit cube that is not ruled out.

    Attributes
    ----------
    points : (points, d)
        Uniform over it. If `volume` is 0, those that came nearest, the best first.
    n_steps, step_size
        The Metropolis steps that make a point forget its start, as in `Particles`.
    fine : bool
        Whether it needs a fine mixture.
    mixed : bool
        False if most points could not travel along it.
    """

    points: np.ndarray
    volume: float
    n_steps: int = 1
    step_size: float = 1.0
    fine: bool = False
    mixed: bool = True

    def draw(self, target: Truncated, count: int, rng: np.random.Generator) -> np.ndarray:
        """New points, uniform and distinct, `(count, d)`."""
        d = self.points.shape[1]
        if self.volume >= _LARGE_VOLUME:
            draws = np.empty((0, d))
            while len(draws) < count:
                tried = rng.random((min(int(count / self.volume) + 20, 200_000), d))
                draws = np.vstack([draws, tried[target.function(tried, 1) <= 1]])
            return draws[:count]

        def all_moved(particles: Particles) -> bool:
            return particles.n_steps >= self.n_steps and bool(np.all(particles.travel))

        draws = self.points[np.resize(rng.permutation(len(self.points)), count)]
        mixture = Mixture.fit(self.points, rng, fine=self.fine)
        for batch in np.array_split(draws, 1 + count // 4000):  # to bound the memory
            zeros = np.zeros(len(batch))
            copies = Particles(batch, zeros, zeros, 1.0, step_size=self.step_size)
            batch[:] = move(target, mixture, copies, self.n_steps + 200, rng, all_moved).points
        return draws


def search(
    target: Truncated,
    start: Remainder,
    count: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> Remainder:
    """Find what is left with `count` points. `start` holds it, and outside that the cost is inf."""
    fine = start.fine
    effort = max(5, start.points.shape[1])

    def proposal(points: np.ndarray) -> Mixture:
        return Mixture.fit(points, rng, fine=fine)

    particles = replace(Particles.at(target, start.points), step_size=start.step_size)
    levels = smc(target, proposal, particles, count, _MOST_STEPS * effort, rng)
    n_stalls = 0
    n_stuck = 0
    for depth, particles in zip(range(_MOST_LEVELS), levels, strict=False):
        advance()
        fine |= particles.n_steps > _SLOW
        # Copies that stay together level after level end in a few clumps, which mix well inside.
        n_stuck += particles.mean_travel < 0.25
        share = float(np.exp(particles.log_mass))
        if particles.level == 1:
            # A second mixture has all the points to learn from.
            mixture = proposal(particles.points)
            most = _MOST_FINAL_STEPS * effort
            last = move(target, mixture, particles, most, rng, lambda p: p.mean_travel >= 0.9)
            mixed = last.mean_travel > 0.3 and n_stuck < 3
            volume = share * start.volume
            counted = depth == 0 and share > 0.3  # a plain count of so many is as exact
            if mixed and last.mean_travel > 0.8 and not counted:
                bridged = _bridged_volume(target, rng.permutation(last.points), proposal, rng)
                volume = min(bridged or volume, start.volume)
            return Remainder(last.points, volume, last.n_steps, last.step_size, fine, mixed)
        least = particles.cost.min()
        stalled = particles.level - least < 0.05 * (least - 1)
        n_stalls = n_stalls + 1 if stalled else 0
        if n_stalls >= (_MOST_STALLS_IF_TINY if share < _TINY_VOLUME else _MOST_STALLS):
            break
    return Remainder(particles.points[np.argsort(particles.cost)[:count]], 0.0)


def _bridged_volume(
    target: Truncated,
    points: np.ndarray,
    proposal: Callable[[np.ndarray], Mixture],
    rng: np.random.Generator,
) -> float | None:
    """The volume by bridge sampling, in which the errors of the earlier levels do not add up.

    It is None if too few of the mixture's draws land inside for an error of about a tenth.
    """
    # A mixture is too dense at the points that it was fitted to, so the others judge it.
    mixture = proposal(points[::2])
    count = len(points)
    at_draws = np.empty(0)
    while np.isfinite(at_draws).sum() < 2 * count and len(at_draws) < 30 * count:
        draws = mixture.draw(count, rng)
        log_weights = target.log_weight(target.evaluate(draws, 1)[1], 1)
        at_draws = np.append(at_draws, log_weights - mixture.log_density(draws))
    if np.isfinite(at_draws).sum() < 100:
        return None
    return float(np.exp(bridge_log_mass(-mixture.log_density(points[1::2]), at_draws)))
