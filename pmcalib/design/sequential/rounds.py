"""One round of a sequential design: fit, look at the posterior, judge it, and choose a batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.design.sequential.batch import choose_batch
from pmcalib.design.sequential.errors import find_surrogate
from pmcalib.design.sequential.run_map import Constraint, RunMap, points_of
from pmcalib.design.sequential.stopping import find_surprise, judge
from pmcalib.design.sequential.survey import N_PRIOR_DRAWS, Survey, best_optima
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import Source, Surrogate
from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.modes import Mode, laplace_root
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.observed import observe
from pmcalib.model.planning import make_plan
from pmcalib.model.presets.preset import Unfitted
from pmcalib.model.recipe import Recipe
from pmcalib.model.search import find_modes

# With more runs than this, the emulator of a scratch model may take its variance from only some.
_MOST_UNPLANNED_RUNS = 256


@dataclass(frozen=True, eq=False)
class Setting:
    """The user's calibration, but for its emulator."""

    field: FieldData
    discrepancy: Discrepancy | None
    trend: TrendLike | None
    noise: Noise | None
    priors: PriorsLike | None
    constraint: Constraint | None
    fit: Callable[[Ensemble], Emulator]

    def recipe(self, source: Source) -> Recipe:
        """The calibration with this source."""
        parts = self.discrepancy, self.trend, self.noise
        return Recipe.of([Member.bind(source, self.field, *parts, warn=False)], self.priors)

    def prior_map(self, domain: Domain) -> RunMap:
        """The runs that the prior asks for. It checks all that can be, before any run is made."""
        recipe = self.recipe(Unfitted(domain))
        [member] = recipe.members
        member.problem.points.from_outputs(domain.index)  # refuses outputs that no run will have
        with pm.Model(model=None) as model:
            priors = recipe.declare(model, scratch=False)
        flat = FlatPosterior(model)
        run_map = RunMap(flat, member, priors.names, priors.fixed, self.constraint)
        if not run_map.parameters:
            raise ValueError(
                "`priors` or `bounds` fix every parameter, so there is nothing to choose. Leave "
                "one free, or use `run_design`."
            )
        return run_map

    def emulate(self, runs: Ensemble) -> Surrogate:
        """Call the user's `fit`, and check its result."""
        emulator = self.fit(runs)
        surrogate = find_surrogate(core(emulator), {}) if isinstance(emulator, Emulator) else None
        if surrogate is None:
            raise TypeError(
                f"`fit` returned {type_of(emulator)}. It must fit a built-in emulator to the "
                "`Ensemble` that it is given, as `PPGaSPEmulator.fit` does."
            )
        return surrogate

    def survey(self, surrogate: Surrogate, rng: np.random.Generator) -> Survey:
        """Take the builders' steps with this emulator, as far as particles need them."""
        search = find_modes(self.recipe(surrogate))
        climbs = search.fit.search
        assert climbs is not None
        calibration = search.calibration
        flat = climbs.posterior
        modes = best_optima(climbs)
        runs = surrogate.run_inputs()
        # The search's model will do, unless it holds units still, has stand-ins for some priors or
        # has a rough emulator.
        is_rough = len(runs) > _MOST_UNPLANNED_RUNS
        if search.recipe.varied or search.priors.stand_ins or is_rough:
            recipe = replace(search.recipe, placement=None)
            if is_rough:  # only then, since a plan's shortcuts are poor far from the posterior
                recipe = make_plan(search, approximate=True, reparametrize=False)[0]
            with pm.Model(model=None) as model:
                priors = recipe.declare(model, scratch=False)
                calibration = recipe.calibration(priors)
                observe(priors, calibration)
            flat = FlatPosterior(model)
            modes = _carry(modes, climbs.posterior, flat, rng)
        [member] = calibration.members
        run_map = RunMap(flat, member, calibration.names, calibration.fixed, self.constraint)
        draws = flat.prior_draws(rng, N_PRIOR_DRAWS)
        return Survey(run_map, calibration, runs, draws, flat.mask(flat.free), modes)


def _carry(
    modes: list[Mode], old: FlatPosterior, new: FlatPosterior, rng: np.random.Generator
) -> list[Mode]:
    """Gaussians of `new` about the modes of `old`. A variable that `old` lacks is at its start."""
    starts = new.evaluator(new.free)(new.centre)
    draws = {rv.name: np.array([v] * len(modes)) for rv, v in zip(new.free, starts, strict=True)}
    common = [name for name in draws if name in old.model.named_vars]
    evaluate = old.batch_evaluator([old.model[name] for name in common])
    draws |= zip(common, evaluate(np.array([mode.point for mode in modes])), strict=True)
    widest = prior_spread(new.prior_draws(rng))
    return [Mode(new.cost(at), at, laplace_root(new, at, widest)) for at in points_of(new, draws)]


class Round:
    """What follows from the runs so far. `before` is the emulator of the first so many."""

    def __init__(
        self,
        setting: Setting,
        runs: Ensemble,
        before: tuple[Surrogate, int] | None,
        rng: np.random.Generator,
    ) -> None:
        self.surrogate = setting.emulate(runs)
        self._rng = rng
        self._survey = survey = setting.survey(self.surrogate, rng)
        self._posterior = posterior = survey.posterior(rng)
        if not len(posterior):
            raise ValueError(
                f"The field data have zero density at all of {N_PRIOR_DRAWS} draws of the prior. "
                "Check `priors` and `constraint`, and the units of the field data."
            )
        self._plausible = survey.plausible(posterior, rng)

        surprise = np.nan
        if before is not None and before[1] < len(runs):
            latest = core(runs).take(np.arange(before[1], len(runs)))
            surprise = find_surprise(survey, posterior, before[0], latest)
        self.verdict = judge(survey, posterior, self._plausible, surprise, rng)

    def choose(self, count: int) -> pd.DataFrame:
        """The `count` most useful runs, or fewer if there are no more that differ."""
        draws = self._posterior, self._plausible
        return choose_batch(self._survey, self.surrogate, *draws, count, self._rng, eager=True)
