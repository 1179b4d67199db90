"""Uniform points in the part of the unit cube where a score is at most 1, however small it is.

Subset simulation (Au and Beck 2001): lower a level until it reaches 1, and after each fall copy the
points that remain and move them apart, by Metropolis steps that keep them uniform.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmcalib.design.history.mixture import Mixture, log_total

#: From points and a level to their scores. A score above the level need not be exact.
type Score = Callable[[np.ndarray, float], np.ndarray]

# The share of the points that each level keeps.
_KEPT = 0.3
# A search gives up once its level has stalled in less than this volume, or after this many levels.
_LEAST_VOLUME = 1e-9
_MOST_LEVELS = 150
# For each dimension.
_MOST_STEPS = 3
_MOST_FINAL_STEPS = 12
# If a level takes more steps than this, the next ones get a finer mixture.
_SLOW = 8
# Down to this volume, draws come from plain rejection.
_LARGE = 0.05


@dataclass(frozen=True, eq=False)
class Region:
    """What a search found.

    Attributes
    ----------
    points : (points, d)
        Uniform over the region. If `volume` is 0, those that came nearest, the best first.
    steps : int
        How many moves make a point forget where it started.
    scale : float
        The size of a step that is often accepted, in the widths of a cluster.
    fine : bool
        Whether it needs a fine mixture.
    mixed : bool
        False if most points could not travel along the region.
    """

    points: np.ndarray
    volume: float
    steps: int = 1
    scale: float = 1.0
    fine: bool = False
    mixed: bool = True

    def draw(self, score: Score, count: int, rng: np.random.Generator) -> np.ndarray:
        """New points, uniform and distinct."""
        d = self.points.shape[1]
        if self.volume >= _LARGE:
            found = np.empty((0, d))
            while (missing := count - len(found)) > 0:
                tried = rng.random((min(int(1.2 * missing / self.volume) + 20, 200_000), d))
                found = np.vstack([found, tried[score(tried, 1) <= 1]])
            return found[:count]
        starts = self.points[np.resize(rng.permutation(len(self.points)), count)]
        mixture = Mixture.fit(self.points, rng, fine=self.fine)
        for part in np.array_split(starts, 1 + count // 4000):
            walkers = _Walkers(score, 1, part, np.zeros(len(part)), mixture, self.scale)
            for done in range(self.steps + 200):
                if done >= self.steps and walkers.travel.all():
                    break
                walkers.step(rng)
            part[:] = walkers.points
        return starts


def search(
    score: Score, start: Region, count: int, rng: np.random.Generator, advance: Callable[[], None]
) -> Region:
    """Find the region with `count` points. `start` holds it, and outside that the score is inf."""
    points = start.points
    volume = start.volume
    scale = start.scale
    stalls = 0
    scores = score(points, np.inf)
    fine = start.fine
    stuck = 0
    effort = max(5, points.shape[1])
    for depth in range(_MOST_LEVELS):
        level = _next_level(scores)
        kept = np.flatnonzero(scores <= level)
        if not len(kept):
            break
        volume *= len(kept) / len(scores)
        rows = np.resize(rng.permutation(kept), count)
        mixture = Mixture.fit(points[kept], rng, fine=fine)
        walkers = _Walkers(score, level, points[rows], scores[rows], mixture, scale)
        fine |= walkers.mix(0.6, _MOST_STEPS * effort, rng) > _SLOW
        # Copies that stay together level after level end in a few clumps, which mix well inside.
        scale = walkers.scale
        stuck = stuck + (walkers.forgotten < 0.25)
        advance()
        if level == 1:
            # A second mixture has all the points to learn from.
            mixture = Mixture.fit(walkers.points, rng, fine=fine)
            walkers = _Walkers(score, 1, walkers.points, walkers.scores, mixture, scale)
            steps = walkers.mix(0.9, _MOST_FINAL_STEPS * effort, rng)
            mixed = walkers.forgotten > 0.3 and stuck < 3
            counted = not depth and len(kept) > _KEPT * len(scores)
            if mixed and walkers.forgotten > 0.8 and not counted:
                bridged = _bridge(score, rng.permutation(walkers.points), fine, rng)
                volume = min(bridged or volume, start.volume)
            return Region(walkers.points, volume, steps, walkers.scale, fine, mixed)
        points = walkers.points
        scores = walkers.scores
        least = walkers.scores.min()
        stalls = stalls + 1 if level - least < 0.05 * (least - 1) else 0
        if stalls >= (3 if volume < _LEAST_VOLUME * start.volume else 20):
            break
    return Region(points[np.argsort(scores)[:count]], 0.0)


def _next_level(scores: np.ndarray) -> float:
    """It falls below a plateau if any point has."""
    finite = scores[np.isfinite(scores)]
    if not len(finite):
        return 1.0
    level = np.sort(finite)[min(int(_KEPT * len(scores)), len(finite) - 1)]
    if np.mean(scores <= level) > 0.9 and (lower := finite[finite < level]).size:
        level = lower.max()
    return max(float(level), 1.0)


class _Walkers:
    """Points that move within a level, by jumps to a draw of the mixture and by local steps."""

    def __init__(
        self,
        score: Score,
        level: float,
        points: np.ndarray,
        scores: np.ndarray,
        mixture: Mixture,
        scale: float,
    ) -> None:
        self._score = score
        self._level = level
        self._mixture = mixture
        self.points = points.copy()
        self.scores = scores.copy()
        self.scale = scale
        self._parts = mixture.log_parts(points)
        #: How far each has come. A jump counts 1, and a step its square in the cluster's widths.
        self.travel = np.zeros(len(points))

    def step(self, rng: np.random.Generator) -> float:
        """Try one move of each point, and return the share of the local steps that were made."""
        count, d = self.points.shape
        mixture = self._mixture
        parts = self._parts
        rows = np.arange(count)
        jumps = rng.random(len(rows)) < 0.6
        # A step takes the shape of a cluster that the point may belong to.
        cluster = np.argmax(parts + rng.gumbel(size=parts.shape), axis=1)
        size = self.scale * np.exp(rng.uniform(-2, 0.7, count)) / np.sqrt(d)
        new = self.points + size[:, None] * mixture.steps(cluster, rng)
        new[jumps] = mixture.draw(int(jumps.sum()), rng)
        new_parts = mixture.log_parts(new)
        ratio = log_total(parts) - log_total(new_parts)
        ratio += np.where(jumps, 0, new_parts[rows, cluster] - parts[rows, cluster])
        tried = rows[(-rng.exponential(size=count) < ratio) & _in_cube(new)]
        scores = self._score(new[tried], self._level)
        moved = tried[scores <= self._level]
        self.points[moved] = new[moved]
        self._parts[moved] = new_parts[moved]
        self.scores[moved] = scores[scores <= self._level]
        self.travel[moved] += np.where(jumps, 1, size**2 / 2)[moved]
        return int(np.sum(~jumps[moved])) / max(1, int(np.sum(~jumps)))

    @property
    def forgotten(self) -> float:
        """How much of the points' starts, from 0 to 1."""
        return float(np.minimum(self.travel, 1).mean())

    def mix(self, share: float, most: int, rng: np.random.Generator) -> int:
        """Step until this share of the points' starts is forgotten, and count the steps."""
        for steps in range(1, most + 1):
            accepted = self.step(rng)
            self.scale = min(1.0, self.scale * np.exp(3 * (accepted - 0.3)))
            if self.forgotten >= share:
                return steps
        return most


def _bridge(score: Score, points: np.ndarray, fine: bool, rng: np.random.Generator) -> float | None:
    """The volume, by a bridge between uniform points and a mixture (Meng and Wong 1996).

    Its terms are bounded, and the errors of the earlier levels do not add up in it. It is None if
    too few of the mixture's draws land in the region.
    """
    # A mixture is too dense at the points that it was fitted to, so the others judge it.
    mixture = Mixture.fit(points[::2], rng, fine=fine)
    count = len(points)
    own = mixture.log_density(points[1::2])
    knee = np.quantile(own, 0.2)
    hits = 0.0
    tried = 0
    while hits < count and tried < 30 * count:
        draws = mixture.draw(count, rng)
        tried = tried + count
        draws = draws[_in_cube(draws)]
        inside = mixture.log_density(draws[score(draws, 1) <= 1])
        hits += np.exp(np.minimum(knee - inside, 0)).sum()
    below = np.exp(np.minimum(own - knee, 0)).mean()
    return float(np.exp(-knee) * hits / tried / below) if hits > 50 else None


def _in_cube(points: np.ndarray) -> np.ndarray:
    return np.all((points >= 0) & (points <= 1), axis=1)
