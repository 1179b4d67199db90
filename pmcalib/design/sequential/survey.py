"""Where the posterior lies under an emulator, and where else it might.

Both are found by tempering particles from the prior. Once the emulator is sharp at a mode, that
mode is too narrow for a few particles to find, so they then hop to the modes that a search found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pmcalib.design.sequential.errors import with_emulator_error
from pmcalib.design.sequential.failures import SuccessChance
from pmcalib.design.sequential.run_map import RunMap
from pmcalib.inference.mixture import Mixture
from pmcalib.inference.modes import Mode
from pmcalib.inference.particles import Particles, Tempered, hop, smc
from pmcalib.inference.search import ModeSearch
from pmcalib.likelihood.layout import Values
from pmcalib.model.calibration import Calibration

# The constants were chosen by hand; validation/sequential.py tests them. More draws, particles,
# steps or modes find small modes more often, and each round takes longer in proportion.
N_PRIOR_DRAWS = 256
_PARTICLES_PER_ENTRY = 14
_FEWEST_PARTICLES = 64
_MOST_PARTICLES = 128
_MOST_STEPS = 12
_MOST_MODES = 5
#: In more dimensions the particles cannot learn a covariance, so they only look about the modes.
MOST_TEMPERED = 30
# A mode whose log mass is this far below the best is not worth proposals. The others' Gaussians
# are widened by this factor, to cover their tails.
_NEGLIGIBLE = 12.0
_INFLATION = 1.3
# A theta is plausible if it fits with the emulator's variance taken this many times.
_DOUBT = 4.0
# Below this share of the usual chance of success, a run is taken as bound to fail.
_HOPELESS = 0.7


def best_optima(search: ModeSearch) -> list[Mode]:
    """The highest few, however little mass they have under an emulator that may yet change."""
    return [search.mode_at(optimum) for optimum, _ in search.distinct_optima()[:_MOST_MODES]]


@dataclass(frozen=True, eq=False)
class Survey:
    """One source of a calibration, under one emulator. Draws are points, `(draws, size)`.

    Attributes
    ----------
    runs : (runs, inputs)
        Those that worked, through `Domain.encode`.
    prior_draws : (draws, size)
    moves : (size,) bool
        The entries that the posterior's draws vary. The others are the same in all `prior_draws`.
    modes : sequence of Mode
        In those entries.
    """

    run_map: RunMap
    calibration: Calibration
    runs: np.ndarray
    prior_draws: np.ndarray
    moves: np.ndarray
    modes: Sequence[Mode]

    @cached_property
    def success(self) -> SuccessChance:
        return SuccessChance(self.run_map.domain, self.runs)

    def posterior(self, rng: np.random.Generator) -> np.ndarray:
        """Rough draws of the posterior, where runs are allowed."""
        run_map = self.run_map

        def prior_and_cost(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_prior = run_map.log_densities(points)[0]
            allowed = run_map.passes_somewhere(run_map.values(points), run_map.allows)
            allowed &= np.isfinite(log_prior)
            cost = np.full(len(points), np.inf)
            cost[allowed] = run_map.flat.costs(points[allowed]) + log_prior[allowed]
            return log_prior, cost

        return self._sample(prior_and_cost, self.moves, self.prior_draws[0], _MOST_PARTICLES, rng)

    def plausible(
        self, posterior: np.ndarray, rng: np.random.Generator, most: int = _MOST_PARTICLES
    ) -> np.ndarray:
        """Draws of all that could fit as well as the `posterior` does, as in history matching.

        The likelihood charges for the emulator's variance, so beside one well-known mode it gives
        next to nothing to another that is known roughly. This density makes no such charge:

            prior * exp(-max(chi_squared - typical chi_squared, 0) / 2)
        """
        run_map = self.run_map
        if run_map.is_parameter.sum() > MOST_TEMPERED:
            return posterior[:0]
        typical, usual = self.typical(posterior)

        def prior_and_cost(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_prior, log_others = run_map.log_densities(points)
            values = run_map.values(points)
            allowed = run_map.passes_somewhere(values, self.worth_trying)
            cost = np.full(len(points), np.inf)
            for i in np.flatnonzero(allowed & np.isfinite(log_prior + log_others)):
                cost[i] = max(self.chi_squared(values[i], _DOUBT) - usual, 0) / 2 - log_others[i]
            return log_prior, cost

        # Noise and discrepancy stay as they are, or they would grow to excuse anything.
        return self._sample(prior_and_cost, run_map.is_parameter, typical, most, rng)

    def chi_squared(self, values: Values, factor: float = 1.0) -> float:
        """The data's squared Mahalanobis distance, with the emulators' variance times `factor`."""
        return with_emulator_error(self.calibration, values, factor).chi_squared(self._data)

    def typical(self, posterior: np.ndarray) -> tuple[np.ndarray, float]:
        """Among some 15 of the draws, the one with the median `chi_squared`, and that value."""
        some = posterior[:: int(np.ceil(len(posterior) / 15))]
        squares = [self.chi_squared(values) for values in self.run_map.values(some)]
        middle = np.argsort(squares)[len(some) // 2]
        return some[middle], squares[middle]

    def worth_trying(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Which runs are allowed, and not bound to fail."""
        allowed = self.run_map.allows(x, t)
        allowed[allowed] = self.success(x[allowed], t[allowed]) > _HOPELESS * self.success.usual
        return allowed

    @cached_property
    def _data(self) -> np.ndarray:
        return self.calibration.likelihood.pack(self.calibration.y)

    def _sample(
        self,
        prior_and_cost: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        moves: np.ndarray,
        held: np.ndarray,
        most: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """From none to `most` draws, which differ from the point `held` in the entries `moves`."""
        size = int(moves.sum())
        count = int(np.clip(_PARTICLES_PER_ENTRY * size, _FEWEST_PARTICLES, most))

        def whole(moving: np.ndarray) -> np.ndarray:
            points = np.tile(held, (len(moving), 1))
            points[:, moves] = moving
            return points

        target = Tempered(lambda moving: prior_and_cost(whole(moving)))
        with np.errstate(all="ignore"):
            modes = self._mode_mixture(target, moves[self.moves])
            if size > MOST_TEMPERED:
                particles = Particles.at(target, modes.draw(count, rng), 1.0)
            else:
                first = Particles.at(target, self.prior_draws[:, moves])
                proposal = partial(Mixture.fit, rng=rng, fine=True)
                levels = list(smc(target, proposal, first, count, min(4 + size, _MOST_STEPS), rng))
                if not levels:
                    return self.prior_draws[:0]
                particles = hop(target, modes, levels[-1], rng)
        return whole(particles.points[np.isfinite(particles.cost)])

    def _mode_mixture(self, target: Tempered, entries: np.ndarray) -> Mixture:
        """The marginal Gaussians, in some `entries`, of the modes that matter under `target`."""
        means = np.array([mode.point[entries] for mode in self.modes])
        roots = np.array([np.linalg.qr(mode.root[entries].T, mode="r").T for mode in self.modes])
        log_prior, cost = target.function(means)
        log_masses = log_prior - cost + np.linalg.slogdet(roots)[1]
        kept = log_masses >= log_masses.max() - _NEGLIGIBLE
        return Mixture(np.full(kept.sum(), 1 / kept.sum()), means[kept], _INFLATION * roots[kept])
