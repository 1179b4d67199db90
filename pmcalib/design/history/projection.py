"""A history match as seen along pairs of parameters: the least implausibility, and the share left.

The least in each bin comes from one search for all the bins. Every point that it tries serves every
grid, and the best of each bin breed, as in MAP-Elites (Mouret and Clune 2015).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pmcalib.design.history.search import Remainder
from pmcalib.design.history.waves import Waves
from pmcalib.inference.mixture import Mixture
from pmcalib.inference.particles import Truncated

# Chosen by hand, for a picture that is smooth to the eye within seconds: the bins along an axis,
# the draws that fill them with some 20 each, and the rounds of the search.
N_BINS = 24
_N_DRAWS = 12_000
_N_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Projection:
    """Grids over some axes of the unit cube, which are numbered here by their place among those.

    Attributes
    ----------
    edges : (axes, bins + 1)
    least, share : dict
        From one axis `(i,)` or two `(i, j)` to the grid over them. `least` is the least
        implausibility that a search found in each bin, so it can only be too high.
    """

    edges: np.ndarray
    least: dict[tuple[int, ...], np.ndarray]
    share: dict[tuple[int, ...], np.ndarray]


def project(waves: Waves, remainder: Remainder, axes: np.ndarray, *, zoom: bool) -> Projection:
    """Over the whole box, or with `zoom` about what is left."""
    rng = np.random.default_rng(0)
    d = remainder.points.shape[1]
    low = np.zeros(d)
    high = np.ones(d)
    draws = np.empty((0, d))
    if remainder.volume:
        draws = remainder.draw(Truncated(waves.score), _N_DRAWS, rng)
        if zoom:
            margin = 0.3 * np.ptp(draws, axis=0)
            low, high = np.clip([draws.min(axis=0) - margin, draws.max(axis=0) + margin], 0, 1)
    singles = combinations(range(len(axes)), 1)
    pairs = list(combinations(range(len(axes)), 2))
    grids = {key: _Grid(axes[list(key)], low, high) for key in (*singles, *pairs)}
    searched = [grids[key] for key in pairs or grids]

    def offer(points: np.ndarray) -> None:
        values = waves.implausibility(waves.natural(points))
        for grid in grids.values():
            grid.offer(points, values)

    firsts = [draws[np.unique(grid.bins(draws), return_index=True)[1]] for grid in searched]
    offer(np.vstack([*firsts, remainder.points, rng.uniform(low, high, (4000, d))]))
    mixture = Mixture.fit(remainder.points, rng)
    for _ in range(_N_ROUNDS):
        offer(np.vstack([grid.propose(mixture, rng) for grid in searched]))
    return Projection(
        np.linspace(low[axes], high[axes], N_BINS + 1, axis=1),
        {key: grid.least.reshape(grid.shape) for key, grid in grids.items()},
        {key: grid.share(draws, remainder.volume) for key, grid in grids.items()},
    )


class _Grid:
    """Bins over one or two axes, each with the best point so far."""

    def __init__(self, axes: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._axes = axes
        self._low = low[axes]
        self._width = (high - low)[axes] / N_BINS
        self.shape = (N_BINS,) * len(axes)
        self._places = np.indices(self.shape).reshape(len(axes), -1).T
        self.least = np.full(len(self._places), np.inf)
        self._best = np.tile((low + high) / 2, (len(self._places), 1))

    def bins(self, points: np.ndarray) -> np.ndarray:
        """Each point's bin, or -1."""
        place = np.floor((points[:, self._axes] - self._low) / self._width).astype(int)
        inside = np.all((place >= 0) & (place < N_BINS), axis=1)
        return np.where(inside, self._number(place), -1)

    def offer(self, points: np.ndarray, values: np.ndarray) -> None:
        """Keep each point whose value is the least so far in its bin."""
        order = np.argsort(values)
        bins, first = np.unique(self.bins(points[order]), return_index=True)
        better = (bins >= 0) & (values[order[first]] < self.least[bins])
        bins = bins[better]
        rows = order[first[better]]
        self.least[bins] = values[rows]
        self._best[bins] = points[rows]

    def propose(self, mixture: Mixture, rng: np.random.Generator) -> np.ndarray:
        """A point for each bin: the line through two neighbours carried on, or its best, shaken."""
        places = self._places
        count = len(self._places)
        shift = rng.integers(-1, 2, places.shape)
        near, far = (self._best[self._number(places + k * shift)] for k in (1, 2))
        size = np.exp(rng.uniform(-3, 0.5, (count, 1)))
        steps = size * mixture.steps(rng.integers(len(mixture.weights), size=count), rng)
        carried = near + rng.integers(2, size=(count, 1)) * (near - far) + 0.1 * steps
        new = np.where(rng.random((count, 1)) < 0.5, carried, self._best + steps)
        within = np.clip((new[:, self._axes] - self._low) / self._width - places, 0.001, 0.999)
        new[:, self._axes] = self._low + (places + within) * self._width
        return np.clip(new, 0, 1)

    def share(self, draws: np.ndarray, volume: float) -> np.ndarray:
        """Of each bin, taken with the whole range of the other parameters."""
        bins = self.bins(draws)
        counts = np.bincount(bins[bins >= 0], minlength=len(self.least)).reshape(self.shape)
        return np.minimum(counts / max(len(draws), 1) * volume / self._width.prod(), 1)

    def _number(self, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(places.T), self.shape, mode="clip")
