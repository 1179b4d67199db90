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
from pmcalib.design.sequential.density import Density
from pmcalib.design.sequential.errors import find_surrogate
from pmcalib.design.sequential.region import Constraint, Region
from pmcalib.design.sequential.space import Space
from pmcalib.design.sequential.start import fill_prior
from pmcalib.design.sequential.stopping import MOST_MISFIT, find_surprise, judge
from pmcalib.design.sequential.survey import N_STARTS, Survey
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import Source, Surrogate
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import Unfitted
from pmcalib.model.recipe import Recipe
from pmcalib.model.search import with_tangents
from pmcalib.priors.book import Priors
from pmcalib.priors.varying import Varying

# With more runs than this, a layout that has no region may take its variance from only some.
_MOST_UNFOCUSED = 256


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

    def declare(self, source: Source) -> tuple[Recipe, Priors]:
        """The variables, in a model of their own."""
        member = Member.bind(
            source, self.field, self.discrepancy, self.trend, self.noise, warn=False
        )
        recipe = Recipe.of([member], self.priors)
        with pm.Model(model=None) as model:
            book = recipe.declare(model, scratch=False)
        return recipe, book

    def prior(self, domain: Domain) -> tuple[Space, Region]:
        """Check all that can be checked before any run is made."""
        given = self.priors.values() if isinstance(self.priors, dict) else ()
        if any(isinstance(prior, Varying) for prior in given):
            raise ValueError(
                "`sequential_design` cannot take a `Varying` prior. Sample that model yourself, "
                "and use `propose_runs`."
            )
        recipe, book = self.declare(Unfitted(domain))
        recipe.members[0].problem.points.from_outputs(
            domain.index
        )  # refuses outputs that no run will have
        space = _space(book, whole=False)
        if not space.steers.any():
            raise ValueError(
                "`priors` or `bounds` fix every parameter, so there is nothing to choose. Leave "
                "one free, or use `run_design`."
            )
        return space, Region(recipe.members[0], self.constraint)

    def emulate(self, runs: Ensemble) -> Surrogate:
        emulator = self.fit(runs)
        surrogate = find_surrogate(core(emulator), {}) if isinstance(emulator, Emulator) else None
        if surrogate is None:
            raise TypeError(
                f"`fit` returned {type_of(emulator)}. It must fit a built-in emulator to the "
                "`Ensemble` that it is given, as `PPGaSPEmulator.fit` does."
            )
        return surrogate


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
        recipe, book = setting.declare(self.surrogate)
        recipe = with_tangents(recipe)[0]
        calibration = recipe.calibration(book)
        space = _space(book, whole=True)
        [member] = calibration.members
        made = self.surrogate.run_inputs()
        survey = Survey(space, Density(calibration), Region(member, setting.constraint), made)
        starts = space.draw(N_STARTS, rng)
        posterior = _require_some(survey.posterior(starts, rng))
        if len(runs) > _MOST_UNFOCUSED:
            values = space.evaluate(posterior)[2]
            theta = np.array([own["theta"] for own in values])
            member = replace(
                member, region=member.region_of(theta, member.noise_variance(values[0]))
            )
            density = Density(replace(recipe, members=[member]).calibration(book))
            survey = Survey(space, density, Region(member, setting.constraint), made)
            posterior = _require_some(survey.posterior(starts, rng))
        self._survey = survey
        self._posterior = posterior
        self._plausible = survey.plausible(starts, posterior, rng)

        surprise = np.nan
        if before is not None and before[1] < len(runs):
            latest = core(runs).take(np.arange(before[1], len(runs)))
            surprise = find_surprise(survey, survey.typical(posterior)[0], before[0], latest)
        self.verdict = judge(survey, starts, posterior, self._plausible, surprise, rng)

    def choose(self, count: int) -> pd.DataFrame:
        """The next batch. While nothing fits, half of it searches the prior blindly."""
        survey = self._survey
        rng = self._rng
        blind = count // 2 * (self.verdict.misfit > MOST_MISFIT)
        draws = self._posterior, self._plausible
        x, t = choose_batch(survey, self.surrogate, *draws, count - blind, rng, eager=True)
        if len(t) < count:
            domain = survey.region.domain
            made = [domain.encode(*own) for own in ((x, t), domain.failed_inputs())]
            made.append(survey.runs)
            more = fill_prior(survey.space, survey.region, count - len(t), np.vstack(made), rng)
            x = np.vstack([x, more[0]])
            t = np.vstack([t, more[1]])
        return survey.region.frame(x, t)


def _space(book: Priors, *, whole: bool) -> Space:
    fixed = {key: value for key, value in book.values.items() if key not in book.names}
    return Space(book.model, book.names, fixed, whole=whole)


def _require_some(posterior: np.ndarray) -> np.ndarray:
    if not len(posterior):
        raise ValueError(
            f"The field data have zero density at all of {N_STARTS} draws of the prior. Check "
            "`priors` and `constraint`, and the units of the field data."
        )
    return posterior
