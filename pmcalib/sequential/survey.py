"""Where the posterior lies under an emulator, and where else it might."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmcalib.likelihood.layout import Values
from pmcalib.sequential.density import Density
from pmcalib.sequential.failures import Success
from pmcalib.sequential.particles import temper
from pmcalib.sequential.region import Region
from pmcalib.sequential.space import Space

N_PARTICLES = 96
N_STARTS = 3 * N_PARTICLES
# A theta is plausible if it fits with the emulator's variance taken this many times.
_DOUBT = 4.0
# Below this share of the usual chance, a run is taken as bound to fail.
_HOPELESS = 0.4


@dataclass(frozen=True, eq=False)
class Survey:
    """One member of a calibration, under one emulator. Draws are points of `space`."""

    space: Space
    density: Density
    region: Region
    success: Success

    def posterior(self, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rough draws of the posterior, from `starts` of the prior."""
        score, allowed = self.density.log_likelihood, self.region.allows
        return self._sample(score, allowed, starts, self.space.moves, N_PARTICLES, rng)

    def plausible(
        self,
        starts: np.ndarray,
        posterior: np.ndarray,
        rng: np.random.Generator,
        count: int = N_PARTICLES,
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

        return self._sample(score, self.worth_trying, starts, self.space.steers, count, rng)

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
        self,
        score: Callable[[Values], float],
        allowed: Callable[[np.ndarray, np.ndarray], np.ndarray],
        starts: np.ndarray,
        moves: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        def target(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            prior, added, values = self.space.evaluate(points)
            added[~(np.isfinite(prior) & self.region.best_site(values, allowed))] = -np.inf
            for i in np.flatnonzero(np.isfinite(added)):
                added[i] += score(values[i])
            return prior, np.where(np.isfinite(added), added, -np.inf)

        with np.errstate(all="ignore"):
            return temper(target, starts, moves, count, rng)[0]
