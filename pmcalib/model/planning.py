"""Step 3 of `builder.py`: choose the approximations, and the sampler's coordinates.

A part offers its exact form, and perhaps cheaper ones. If the log densities of two forms differ by
`d(theta)`, then to first order the posterior mean of any `f(theta)` moves by `cov(f, d)`. That is
at most `sd(f) sd(d)`, so the sd of `d` over the posterior bounds every shift, in posterior sds.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Values
from pmcalib.model.calibration import Calibration
from pmcalib.model.plan import Plan
from pmcalib.model.recipe import Recipe
from pmcalib.model.search import Search

# The most sd of the change in log density. With an ESS of 400, at which `diagnose` is content, a
# mean's Monte Carlo error is 0.05 sd, so this is two of those.
_TOLERANCE = 0.1
# A short variance leaves the emulator's mean as it is, and refusing it can cost ten times the time.
# Chosen by hand, as twice what Al-5083 needs.
_TOLERANCE_WITH_SHORT_VARIANCE = 0.4
# A draw of the Gaussian has missed the posterior, as most do on a curved ridge, if its log
# likelihood is this far below the best. Draws of 10 parameters fall so far one time in 200.
_MISSED = 12.5
# The best so many are used even so. They measure an sd to about a quarter of itself.
_FEWEST_DRAWS = 8
# From a Cholesky factor of this order, a density takes a millisecond or more.
_COSTLY_ORDER = 200


def make_plan(search: Search, *, approximate: bool, reparametrize: bool) -> tuple[Recipe, Plan]:
    """The plan, and the recipe whose parts follow it."""
    with announcing("Suiting the likelihood to the posterior"):
        if approximate:
            recipe, plan = _choose_shortcuts(search)
        else:
            plan = Plan(allowed=frozenset())
            recipe = _suited(with_exact_parts(search.recipe), search, plan.allowed)
    modes = np.array([estimates["theta"].value for estimates in search.estimates])
    plan = replace(plan, is_multimodal=len(search.fit.modes) > 1, modes=modes)
    if not reparametrize:
        return replace(recipe, placement=None), plan

    fit = search.fit
    # Learning the map takes half the evaluations that sampling does, on one core. For a mild
    # posterior it saves none, which matters once they are costly.
    is_costly = search.calibration.likelihood.cores.largest_group >= _COSTLY_ORDER
    needs_map = fit.is_awkward and not (fit.is_mild and is_costly)
    return recipe, replace(
        plan, reparametrize=True, starts=fit.starts, needs_map=needs_map, is_thin=fit.is_thin
    )


def errors_over(calibration: Calibration, draws: Sequence[Values]) -> tuple[Approximation, ...]:
    """The plan's approximations, with their errors measured again at `draws` of the posterior.

    The Gaussian about the mode, on which they were chosen, misses any long arms.
    """
    plan = calibration.plan
    if not plan.compared or len(draws) < _FEWEST_DRAWS:
        return plan.approximations
    reference = frozenset(a.shortcut for a in plan.approximations) - plan.compared
    members = [
        replace(member, region=member.region and replace(member.region, allowed=reference))
        for member in calibration.members
    ]
    with warnings.catch_warnings(action="ignore"):  # the builder has given any already
        exact = calibration.with_members(members)
    change = _log_densities(calibration, draws) - _log_densities(exact, draws)
    where = f"over {len(draws)} draws of the posterior"
    return _with_error(plan.approximations, plan.compared, where, float(np.std(change)))


def _choose_shortcuts(search: Search) -> tuple[Recipe, Plan]:
    """Allow every shortcut. While they change the density too much, refuse the worst."""
    allowed = frozenset(Shortcut)
    offered = _suited(search.recipe, search, allowed)
    taken = _approximations(offered)
    if all(approximation.error is not None for approximation in taken):
        return offered, Plan(allowed, taken)

    @cache
    def suited(shortcuts: frozenset[Shortcut]) -> Recipe:
        return offered if shortcuts == frozenset(Shortcut) else _suited(offered, search, shortcuts)

    def log_densities(shortcuts: frozenset[Shortcut], draws: Sequence[Values]) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # a form that is dropped must not speak
            calibration = suited(shortcuts).calibration(search.priors)
        return _log_densities(calibration, draws)

    # Where the exact form is out of reach, the part has measured its own error.
    reference = frozenset(a.shortcut for a in taken if a.error is not None)
    draws = _posterior_draws(search)
    exact = log_densities(reference, draws)
    n_near = np.sum(exact > exact.max() - _MISSED)
    likeliest = np.argsort(-exact)[: max(n_near, _FEWEST_DRAWS)]

    @cache
    def error(shortcuts: frozenset[Shortcut]) -> float:
        rough = log_densities(shortcuts, [draws[i] for i in likeliest])
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(np.std(rough - exact[likeliest]), nan=np.inf))

    while compared := frozenset(a.shortcut for a in taken) - reference:
        is_short = Shortcut.SHORT_VARIANCE in compared
        if error(allowed) <= (_TOLERANCE_WITH_SHORT_VARIANCE if is_short else _TOLERANCE):
            taken = _with_error(taken, compared, "near the mode", error(allowed))
            break
        allowed = min((allowed - {kind} for kind in sorted(compared)), key=error)
        taken = _approximations(suited(allowed))
    return suited(allowed), Plan(allowed, taken, compared)


def _with_error(
    taken: Sequence[Approximation], compared: frozenset[Shortcut], where: str, sd: float
) -> tuple[Approximation, ...]:
    """Those of the kinds that were `compared` change the log density by `sd`, all together."""
    subject = "that" if len(compared) == 1 else "with the other shortcuts, that"
    error = f"{where}, {subject} could move a mean by up to about {sd:.1g} sd"
    return tuple(replace(a, error=error) if a.shortcut in compared else a for a in taken)


def _suited(recipe: Recipe, search: Search, allowed: frozenset[Shortcut]) -> Recipe:
    """The recipe whose sources know where the posterior lies, and what they may do there."""
    fit = search.fit
    members = []
    for member in recipe.members:
        region = member.region_of(fit.theta, member.noise_variance(fit.values), allowed=allowed)
        theta_map = member.theta_map.centred_at(member.view(fit.values))
        members.append(replace(member, region=region, theta_map=theta_map))
    return replace(recipe, members=members)


def with_exact_parts(recipe: Recipe) -> Recipe:
    """The recipe whose trends and discrepancies take no shortcut."""
    members = [
        replace(member, parts={name: part.exact() for name, part in member.parts.items()})
        for member in recipe.members
    ]
    shared = recipe.shared and replace(recipe.shared, part=recipe.shared.part.exact())
    return replace(recipe, members=members, shared=shared)


def _approximations(recipe: Recipe) -> tuple[Approximation, ...]:
    """Those of every source and part at the measured cells."""
    taken: list[Approximation] = []
    for member in recipe.members:
        points = member.problem.points
        layouts = [member.simulator(points), *(member.part_layout(n, points) for n in member.parts)]
        prefix = f"{member.name}: " if member.name else ""
        for layout in layouts:
            taken += [replace(a, what=prefix + a.what) for a in layout.approximations]
    if recipe.shared is not None:
        taken += recipe.shared.part.layout(recipe.shared.problem.points).approximations
    return tuple(taken)


def _posterior_draws(search: Search) -> list[Values]:
    """Draws of the Gaussian about the mode. The search held any units still, so they move here."""
    rng = np.random.default_rng(0)
    placement = search.recipe.placement
    evidence = [] if placement is None else placement.evidence
    draws: list[Values] = []
    for drawn in search.fit.draws:
        values = dict(drawn)
        for parameter, data in zip(search.recipe.varied, evidence, strict=True):
            sd = (data.diagonal + drawn[parameter.spread_key] ** -2.0) ** -0.5
            centre = parameter.scale.to(drawn[parameter.key])
            values[parameter.key] = parameter.scale.back(rng.normal(centre, sd))
        draws.append(values)
    return draws


def _log_densities(calibration: Calibration, draws: Sequence[Values]) -> np.ndarray:
    """`(draws,)`: the log likelihood."""
    likelihood = calibration.likelihood
    data = likelihood.pack(calibration.y)
    with one_blas_thread():
        return np.array([likelihood.log_density(calibration.vectors(v), data) for v in draws])
