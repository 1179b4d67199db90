"""Where the posterior lies under an emulator, and where else it might."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pmcalib.design.sequential.density import Density
from pmcalib.design.sequential.failures import Success
from pmcalib.design.sequential.peaks import find_peaks
from pmcalib.design.sequential.region import Region
from pmcalib.design.sequential.space import Space
from pmcalib.inference.flat import prior_spread
from pmcalib.inference.locate import STEP, about, locate
from pmcalib.inference.mixture import Mixture
from pmcalib.inference.particles import Particles, Tempered, hop, smc
from pmcalib.likelihood.layout import Values

N_STARTS = 256
_PER_ENTRY = 14
_FEWEST = 64
_MOST = 128
# A theta is plausible if it fits with the emulator's variance taken this many times.
_DOUBT = 4.0
# Below this share of the usual chance, a run is taken as bound to fail.
_HOPELESS = 0.7
_N_LATEST = 120


@dataclass(frozen=True, eq=False)
class Survey:
    """One member of a calibration, under one emulator. Draws are points of `space`."""

    space: Space
    density: Density
    region: Region
    #: Those that worked, through `Domain.encode`.
    runs: np.ndarray

    @cached_property
    def success(self) -> Success:
        return Success(self.region.domain, self.runs)

    def posterior(self, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rough draws of the posterior, from `starts` of the prior."""
        search = _Search(self.density.log_likelihood, 1.0, self.region.allows, self.space.moves)
        return self._sample(search, starts, rng)

    def plausible(
        self,
        starts: np.ndarray,
        posterior: np.ndarray,
        rng: np.random.Generator,
        *,
        briefly: bool = False,
    ) -> np.ndarray:
        """Draws of all that could fit as well as the `posterior` does, as in history matching.

        The likelihood charges for the emulator's variance, so beside one well-known mode it gives
        next to nothing to another that is known roughly. This density makes no such charge.
        """
        typical, misfit = self.typical(posterior)
        # Noise and discrepancy stay as they are, or they would grow to excuse anything.
        starts = np.where(self.space.steers, starts, typical)

        def score(values: Values) -> float:
            return -max(self.density.misfit(values, _DOUBT) - misfit, 0.0) / 2

        search = _Search(score, _DOUBT, self.worth_trying, self.space.steers)
        return self._sample(search, starts, rng, briefly)

    def typical(self, posterior: np.ndarray) -> tuple[np.ndarray, float]:
        """The draw with the median misfit, and that misfit."""
        some = posterior[:: -(-len(posterior) // 15)]
        misfits = [self.density.misfit(values) for values in self.space.evaluate(some)[2]]
        middle = np.argsort(misfits)[len(some) // 2]
        return some[middle], misfits[middle]

    def worth_trying(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Which runs are allowed, and not bound to fail."""
        allowed = self.region.allows(x, t)
        allowed[allowed] = self.success(x[allowed], t[allowed]) > _HOPELESS * self.success.usual
        return allowed

    def _sample(
        self, search: "_Search", starts: np.ndarray, rng: np.random.Generator, briefly: bool = False
    ) -> np.ndarray:
        space = self.space
        count = (
            _FEWEST if briefly else int(np.clip(_PER_ENTRY * search.moves.sum(), _FEWEST, _MOST))
        )

        moves = search.moves

        def target(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            prior, added, values = space.evaluate(points)
            added[~(np.isfinite(prior) & self.region.best_site(values, search.allowed))] = -np.inf
            for i in np.flatnonzero(np.isfinite(added)):
                added[i] += search.score(values[i])
            return prior, np.where(np.isfinite(added), added, -np.inf)

        def slope(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = space.evaluate(about(point[None], space.steers))[2]
            information, gradient = self.density.linearise(values, search.factor)
            return information / STEP**2, gradient / STEP

        def whole(moving: np.ndarray) -> np.ndarray:
            points = np.tile(starts[0], (len(moving), 1))
            points[:, moves] = moving
            return points

        def prior_and_cost(moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            prior, added = target(whole(moving))
            return prior, -added

        tempered = Tempered(prior_and_cost)
        proposal = partial(Mixture.fit, rng=rng, fine=True)
        with np.errstate(all="ignore"):
            first = Particles.at(tempered, starts[:, moves])
            levels = list(smc(tempered, proposal, first, count, min(4 + moves.sum(), 12), rng))
            if not levels:
                return starts[:0]
            draws = whole(levels[-1].points)
            pool = np.vstack([self._runs_as_points(starts), starts[:count]])
            pool = np.where(space.steers, pool, np.median(draws, axis=0))
            peaks = find_peaks(space, target, slope, pool, prior_spread(starts[:, space.steers]))
            if not peaks:
                return draws
            steers = np.flatnonzero(space.steers[moves])
            means = np.tile(np.median(levels[-1].points, axis=0), (len(peaks), 1))
            roots = np.tile(np.diag(levels[-1].points.std(axis=0) + 1e-9), (len(peaks), 1, 1))
            means[:, steers] = [peak.centre for peak in peaks]
            roots[:, steers[:, None], steers] = [1.2 * peak.root for peak in peaks]
            modes = Mixture(np.full(len(peaks), 1 / len(peaks)), means, roots)
            return whole(hop(tempered, modes, levels[-1], rng).points)

    def _runs_as_points(self, starts: np.ndarray) -> np.ndarray:
        """The latest runs, which are the likeliest to lie at a mode."""
        p = self.region.domain.parameters
        theta = p.low + p.width * self.runs[-_N_LATEST:, -len(p) :]

        def read(points: np.ndarray) -> np.ndarray:
            return self.region.thetas(self.space.evaluate(points)[2])[:, 0]

        return locate(read, self.space.steers, theta, starts)


class _Search(NamedTuple):
    """A density: the prior times ``exp(score)`` where `allowed`. `factor` is that in its misfit."""

    score: Callable[[Values], float]
    factor: float
    allowed: Callable[[np.ndarray, np.ndarray], np.ndarray]
    moves: np.ndarray
