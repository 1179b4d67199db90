"""Assemble simulator + trend + discrepancy + noise into a PyMC model, in five steps.

1. `Recipe.of` checks what the user asked for, and can declare it in any model.
2. `find_modes` climbs the posterior in a scratch model.
3. `make_plan` chooses the approximations, and the sampler's coordinates.
4. `build` declares the recipe in the real model.
5. `reparametrise` changes the coordinates.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import pymc as pm

from pmcalib.backend.compiled.ahead import compile_ahead
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.options import require_flag, require_float64
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.inference.flow.op import FromNormal, ToNormal
from pmcalib.likelihood.density import log_density
from pmcalib.likelihood.layout import Values
from pmcalib.model import fingerprint
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.noise.weights import declare_weights
from pmcalib.model.observed import observe
from pmcalib.model.plan import Plan
from pmcalib.model.planning import make_plan, with_exact_parts
from pmcalib.model.recipe import Recipe
from pmcalib.model.reparametrise import reparametrise
from pmcalib.model.search import find_modes
from pmcalib.model.unused import warn_of_unused
from pmcalib.priors.declaration import Priors


@announcing("Building the model")
def calibration_model(
    source: Simulator | Emulator,
    field: FieldData,
    *,
    discrepancy: Discrepancy | None = None,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    priors: PriorsLike | None = None,
    approximate: bool = True,
    reparametrize: bool = True,
    name: str = "",
    model: pm.Model | None = None,
) -> pm.Model:
    """Build the model ``y = simulator(x, theta) + trend(x) + discrepancy(x) + noise``.

    Parameters
    ----------
    source : Simulator or a fitted emulator
    field : FieldData
    discrepancy : GaSP, SGaSP, BasisDiscrepancy or CovarianceDiscrepancy, optional
    trend : {"constant", "linear"} or callable, optional
        A function gets `x` as `(sites, controls)` and returns `(sites,)` or `(sites, terms)`.
    noise : Noise, optional
        For errors that are relative, differ between outputs, are autocorrelated or have outliers.
    priors : dict, optional
        From the name of a parameter or hyperparameter (or "theta", for the whole vector) to a
        `.dist()`, a variable of your own model, an expression of these, a number that fixes it, or
        an object with `create_variable`. By default each parameter is uniform over its bounds, or
        log-uniform if it is in the source's `log_scale`. `Varying()` lets it differ by experiment.
    approximate : bool
        Whether a large problem may take shortcuts, each checked about the posterior.
        `diagnose(...).approximations` lists those taken. False gives the exact density at any cost.
    reparametrize : bool
        Whether samplers start at the mode, in coordinates that suit the posterior. False leaves
        each variable its distribution's own start and transform. The posterior is the same.
    name : str
        A prefix for the variables, as in PyMC's nested models.
    model : pm.Model, optional
        The model to add to. The default is the enclosing `with pm.Model():`, or else a new one.

    Returns
    -------
    pm.Model
        With `theta`, `noise_sd` if the noise is estimated, and the observed variable `y`.
    """
    require_settings(approximate=approximate, reparametrize=reparametrize)
    owner = find_owner(model, name)
    recipe = Recipe.of([Member.bind(source, field, discrepancy, trend, noise)], priors, owner)
    return assemble(recipe, name, approximate=approximate, reparametrize=reparametrize)


def assemble(
    recipe: Recipe,
    name: str = "",
    *,
    approximate: bool = True,
    reparametrize: bool = True,
    n_starts: int | None = None,
) -> pm.Model:
    """Take a recipe through the other four steps, and warn of what they find."""
    if not approximate:
        with_exact_parts(recipe)  # a part that has no exact form says so before the search
    start_compiling()
    search = find_modes(recipe, n_starts)
    search.warn()
    recipe, plan = make_plan(search, approximate=approximate, reparametrize=reparametrize)
    recipe.check_parts(search.fit.values)
    with adding_to(recipe.owner, name) as (result, target):
        priors, calibration = build(recipe, plan, search.fit.values, target)
    reparametrise(priors, calibration)
    warn_of_unused(calibration, priors.values["theta"])
    return result


def build(recipe: Recipe, plan: Plan, mode: Values, model: pm.Model) -> tuple[Priors, Calibration]:
    """Step 4: add the variables, `y` and the fingerprint to `model`, the active context.

    `mode` has the declared values at the posterior's mode.
    """
    priors = recipe.declare(model, scratch=False)
    calibration = recipe.calibration(priors)
    tails = calibration.tails
    if tails is not None and tails.sampled:
        # A scratch model has no such variable: it takes the likeliest weights at each point.
        likeliest = tails.best(calibration.unweighted(mode), calibration.y)
        declare_weights(priors, tails, likeliest, len(calibration.y))
    approximations = plan.approximations + calibration.likelihood.approximations
    calibration = replace(calibration, plan=replace(plan, approximations=approximations))
    observe(priors, calibration)
    numbers = recipe.fingerprint(calibration.fixed)
    pm.Data(fingerprint.NAME, numbers, dims=priors.dimension("pmcalib_check", range(len(numbers))))
    return priors, calibration


def require_settings(**switches: object) -> None:
    """Check PyTensor's precision, and a user's `approximate` and `reparametrize`."""
    require_float64()
    for name, value in switches.items():
        require_flag(value, name)


def start_compiling() -> None:
    """Have another core compile the density, which takes as long as all else that a model needs."""
    compile_ahead(log_density, meanwhile=[FromNormal.function, ToNormal.function])


@contextmanager
def adding_to(owner: pm.Model | None, name: str) -> Iterator[tuple[pm.Model, pm.Model]]:
    """Enter the user's model or a new one. Yield it, and its part under the prefix `name`."""
    result = pm.Model(model=None) if owner is None else owner
    with result, pm.Model(name, model=result) if name else nullcontext(result) as target:
        yield result, target


def find_owner(model: pm.Model | None, name: str) -> pm.Model | None:
    """The user's model that a builder adds to, if any."""
    owner = pm.Model.get_context(error_if_none=False) if model is None else model
    if owner is None:
        return None
    if not isinstance(owner, pm.Model):
        raise TypeError(f"`model` is {type_of(owner)}. Give a pm.Model, or leave it out.")
    prefix = f"{owner.name_for(name)}::" if name else owner.name_for("")
    for variable in ("theta", "y"):
        if prefix + variable in owner.root.named_vars:
            raise ValueError(
                f"The model already has a variable {prefix + variable!r}. Give this calibration "
                "its own `name=`, or rename that variable."
            )
    return owner
