"""Step 2 of `builder.py`: find the posterior's modes, without compiling anything.

The recipe is declared in a scratch model. There, default priors stand in for any that involve the
user's own variables, so that the user's model is not touched.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.inference.laplace import LaplaceFit, fit_laplace
from pmcalib.inference.modes import Estimate, warn_of_modes
from pmcalib.model.best_fit import BestFit
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member
from pmcalib.model.misfit import warn_of_misfit, warn_of_resampling
from pmcalib.model.recipe import Recipe
from pmcalib.model.resolution import refine
from pmcalib.model.varying.search import place_units
from pmcalib.priors.declaration import Priors

# A mode this share of the range beyond the design counts as inside. It is the margin that
# `priors/theta.py` allows a prior.
_MARGIN = 0.02
_STUCK_WITH_UNITS = (
    "With a `Varying` parameter, samplers and `fit_map` stay in the first. Choose one with "
    "`bounds` or `priors`, or fit each in turn."
)


@dataclass(frozen=True, eq=False)
class Search:
    """What the search found.

    Attributes
    ----------
    recipe : Recipe
        Completed by what depends on the mode: where the units (groups of experiments) of a
        `Varying` parameter lie, the slopes that a discrepancy is orthogonal to, and any knots.
    priors, calibration : Priors and Calibration
        Those of the scratch model, whose emulators may be rough.
    fit : LaplaceFit
        The Gaussian about the mode.
    estimates : list of dict
        The values at each separate mode, the highest first. With units, `fit` may not see them all.
    best_fit : BestFit or None
        The least-squares fit, if a discrepancy is orthogonal.
    """

    recipe: Recipe
    priors: Priors
    calibration: Calibration
    fit: LaplaceFit
    estimates: Sequence[Mapping[str, Estimate]]
    best_fit: BestFit | None

    def warn(self) -> None:
        """Tell the user of separate modes, and of a fit that looks like a mistake."""
        fit = self.fit
        if len(self.estimates) > len(fit.estimates):
            warn_of_modes(self.estimates, _STUCK_WITH_UNITS)
        else:
            warn_of_modes(self.estimates)
        if self.best_fit is not None:
            self.best_fit.check(fit.modes)
        members = self.recipe.members
        for member in members:
            warn_of_resampling(member, fit.values)
        # A mode outside the design has a warning of its own, and a fixed theta is no fit.
        # The first row of `fit.theta` is the mode, and the others are draws about it.
        inside = not self.recipe.domain.covered.outside(fit.theta[:1], margin=_MARGIN)
        if inside and np.ptp(fit.theta, axis=0).any() and not any(m.quiet for m in members):
            warn_of_misfit(self.calibration, fit.values)


def find_modes(recipe: Recipe, n_starts: int | None = None) -> Search:
    """Climb from several starts, and again for as long as some part proves too coarse there."""
    with announcing("Searching for the posterior's modes"):
        with_units: Sequence[Mapping[str, Estimate]] = []
        if recipe.varied:
            with one_blas_thread():
                placement, with_units = place_units(recipe)
            recipe = replace(recipe, placement=placement)

        recipe, best_fit = with_tangents(recipe)
        while True:  # each part limits the searches that it asks for
            priors, calibration = recipe.scratch_model()
            fit = fit_laplace(priors.model, priors.values, priors.stand_ins, n_starts=n_starts)
            recipe, search_again = refine(recipe, calibration, fit.values)
            if not search_again:
                break
    estimates = max(fit.estimates, with_units, key=len)
    return Search(recipe, priors, calibration, fit, estimates, best_fit)


def with_tangents(recipe: Recipe) -> tuple[Recipe, BestFit | None]:
    """The recipe whose orthogonal discrepancies know their least-squares fit, and that fit."""
    orthogonal = _orthogonal_members(recipe)
    if not orthogonal:
        return recipe, None
    best_fit = BestFit(orthogonal, recipe.scratch_priors(), recipe.domain)
    return replace(recipe, members=[best_fit.attach(m) for m in recipe.members]), best_fit


def _orthogonal_members(recipe: Recipe) -> list[Member]:
    """Those whose discrepancy, their own or the shared one, is orthogonal."""
    shared = None if recipe.shared is None else recipe.shared.part
    members = []
    for member in recipe.members:
        discrepancy = member.parts.get("discrepancy", shared)
        if discrepancy is not None and discrepancy.orthogonal:
            members.append(member)
    if any(member.noise.options.nu for member in members):
        raise ValueError(
            "`orthogonal=True` defines theta by a least-squares fit, which outliers would drag, so "
            "it cannot go with `Noise(nu=...)`. Leave one out, and set known outliers to NaN."
        )
    return members
