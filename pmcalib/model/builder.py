"""Assemble simulator + trend + discrepancy + noise into a PyMC model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import pymc as pm

from pmcalib.backend.compiled.ahead import compile_ahead
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.memory import require_memory, reuse_freed_memory
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import PriorsLike, Tensor, TrendLike, Value
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import Source
from pmcalib.inference.flow.op import FromNormal, ToNormal
from pmcalib.inference.guide import guide_variables
from pmcalib.inference.laplace import LaplaceFit, fit_laplace
from pmcalib.inference.metropolis import prefer_metropolis
from pmcalib.inference.modes import warn_of_modes
from pmcalib.inference.variables import free_parents
from pmcalib.likelihood.density import log_density
from pmcalib.model import fingerprint
from pmcalib.model.calibration import Calibration
from pmcalib.model.noise.options import Noise
from pmcalib.model.observed import field_distribution
from pmcalib.model.recipe import Recipe
from pmcalib.model.resolution import refine
from pmcalib.model.unused import warn_of_unused
from pmcalib.model.varying.recipe import with_units
from pmcalib.priors.book import Priors

_COSTLY_ORDER = 200


def calibration_model(
    source: Simulator | Emulator,
    field: FieldData,
    *,
    discrepancy: Discrepancy | None = None,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    priors: PriorsLike | None = None,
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
    name : str
        A prefix for the variables, as in PyMC's nested models.
    model : pm.Model, optional
        The model to add to. The default is the enclosing `with pm.Model():`, or else a new one.

    Returns
    -------
    pm.Model
        With `theta`, `noise_sd` if the noise is estimated, and the observed variable `y`.
    """
    owner = find_owner(model, name)
    recipe = Recipe(as_source(source), field, discrepancy, trend, noise=noise)
    return assemble(recipe, priors, name, owner)


def assemble(
    recipe: Recipe,
    priors: PriorsLike | None,
    name: str,
    owner: pm.Model | None,
    *,
    n_starts: int | None = None,
) -> pm.Model:
    """Build a scratch model to find the mode, then the real one, started and tuned there."""
    start_compiling()
    recipe, priors = with_units(recipe, priors, lambda r, p: scratch_model(r, p, owner, None))
    pilot = settled_pilot(recipe, priors, owner, n_starts)
    warn_of_modes(pilot.estimates)

    with adding_to(owner, name) as (result, target):
        recipe.declare(book := Priors(target, priors, owner, pilot.starts))
        calibration = replace(recipe.calibration(book, pilot), modes=recipe.modes(pilot))
        y = observe(book, calibration)
        numbers = recipe.fingerprint(calibration)
        pm.Data(
            fingerprint.NAME, numbers, dims=book.dimension("pmcalib_check", range(len(numbers)))
        )
    _guide(result.root, y, book.values["theta"], pilot, target.name_for)
    warn_of_unused(calibration, book.values["theta"])
    if recipe.jumps:
        prefer_metropolis(result, y)
    return result


def start_compiling() -> None:
    """Have another core compile the density, which takes as long as all else that a model needs."""
    compile_ahead(log_density, meanwhile=[FromNormal.function, ToNormal.function])


def settled_pilot(
    recipe: Recipe, priors: PriorsLike | None, owner: pm.Model | None, n_starts: int | None = None
) -> LaplaceFit:
    """Run the pilot, and again for as long as some part proves too coarse at its mode."""
    while True:
        book = scratch_model(recipe, priors, owner, None)
        pilot = fit_laplace(book.model, book.values, book.stand_ins, n_starts=n_starts)
        if not refine(book.model["y"].owner.op.calibration, pilot.values):
            return pilot


def _guide(
    model: pm.Model, y: Tensor, theta: Value, pilot: LaplaceFit, full_name: Callable[[str], str]
) -> None:
    """Ask for a flow, unless whitening each variable will do or the modes lie apart."""
    behind = free_parents(model, [y])
    hierarchy = any(len(free_parents(model, [rv])) > 1 for rv in behind)
    # Learning takes half the evaluations that sampling does, on one core. For a mild posterior it
    # saves none, which matters once each takes milliseconds.
    spared = pilot.is_mild and y.owner.op.likelihood.cores.largest_group >= _COSTLY_ORDER
    if len(pilot.modes) == 1 and (hierarchy or (pilot.is_awkward and not spared)):
        first = free_parents(model, [theta]) if is_symbolic(theta) else []
        starts = {full_name(name): start for name, start in pilot.starts.items()}
        guide_variables(model, first, behind, starts, reorder=pilot.is_thin)


@contextmanager
def adding_to(owner: pm.Model | None, name: str) -> Iterator[tuple[pm.Model, pm.Model]]:
    """Enter the user's model or a new one. Yield it, and its part under the prefix `name`."""
    result = pm.Model(model=None) if owner is None else owner
    with result, pm.Model(name, model=result) if name else nullcontext(result) as target:
        yield result, target


def scratch_model(
    recipe: Recipe, priors: PriorsLike | None, owner: pm.Model | None, pilot: LaplaceFit | None
) -> Priors:
    """Declare the recipe in a model of its own, which leaves the user's untouched."""
    with pm.Model(model=None) as scratch:
        recipe.declare(book := Priors(scratch, priors, owner))
        observe(book, recipe.calibration(book, pilot))
    return book


def observe(book: Priors, calibration: Calibration) -> Tensor:
    """Add the observed variable."""
    order = calibration.likelihood.cores.largest_group
    reuse_freed_memory(48.0 * order**2)
    require_memory(
        32.0 * order**2,
        f"A likelihood that ties together {order} values",
        "Use fewer distinct sites, or fewer basis vectors.",
    )
    dist = field_distribution(calibration, book.values)
    dims = (book.dimension("measurement", range(len(calibration.y))),)
    return book.model.register_rv(dist, "y", observed=calibration.y, dims=dims)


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


def as_source(source: object) -> Source:
    """Check a user's `source`."""
    if isinstance(source, Source):
        return source
    if isinstance(source, Emulator):
        return core(source)
    if isinstance(source, Simulator):
        return DirectSource(core(source))
    advice = "Give a `Simulator` or a fitted emulator."
    if isinstance(source, Ensemble):
        advice = "Fit an emulator first, as in `GPEmulator.fit(runs)`, or use `flagp_model`."
    raise TypeError(f"`source` is {type_of(source)}. {advice}")
