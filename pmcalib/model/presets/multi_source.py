"""Calibrate against several sources of data at once."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcalib.backend.runtime.facade import Facade, core
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.domain import Domain
from pmcalib.data.field import FieldData
from pmcalib.data.grids.index import safe_name
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import find_names, locate_names, tidy_names
from pmcalib.discrepancies.covariance.part import require_one_meaning
from pmcalib.discrepancies.gasp.discrepancy import GaSP, SGaSP
from pmcalib.discrepancies.gasp.robust_prior import reference_noise
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.inference.laplace import LaplaceFit
from pmcalib.model.builder import as_source, assemble, find_owner
from pmcalib.model.calibration import Calibration, Member
from pmcalib.model.fingerprint import fingerprint
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import DEFAULT
from pmcalib.model.recipe import Recipe, describe, require_discrepancy
from pmcalib.model.shared import Shared
from pmcalib.priors.book import Priors
from pmcalib.priors.scope import Scope
from pmcalib.priors.theta import declare_theta

# mypy infers their common base for a dict that holds both a simulator and an emulator.
type Sources = Mapping[str, tuple[Simulator | Emulator | Facade[object], FieldData]]
#: One for all the sources, or a dict by source.
type BySource[T] = T | Mapping[str, T]


def multi_source_model(
    sources: Sources,
    *,
    discrepancy: BySource[Discrepancy | None] = DEFAULT,
    measurement_bias: BySource[bool | GaSP | None] = None,
    trend: BySource[TrendLike | None] = None,
    noise: BySource[Noise | None] = None,
    priors: PriorsLike | None = None,
    name: str = "",
    model: pm.Model | None = None,
) -> pm.Model:
    """Calibrate one set of parameters against several sources of field data.

    Each source has its own simulator, sites, noise, trend and discrepancy. With `measurement_bias`
    the discrepancy is instead common to them all, and each has a bias of its own:
    ``y = simulator + trend + discrepancy + measurement_bias + noise``.

    Parameters
    ----------
    sources : dict
        From each source's name to a pair: a `Simulator` or fitted emulator, and its `FieldData`.
        Parameters with the same name are one parameter, which must lie within all its bounds.
    discrepancy : any discrepancy, None, or a dict of these by source
        The default is `SGaSP()`. A shared `SGaSP` without a `scaling` gets 100 times the root of
        the number of distinct points.
    measurement_bias : bool, GaSP, SGaSP, or a dict of these by source, optional
        True means `GaSP()`.
    trend : {"constant", "linear"}, callable, or a dict of these by source, optional
    noise : Noise, or a dict of them by source, optional
    priors : dict, optional
        As in `calibration_model`. A name such as "noise_sd" applies to every source, and
        "gps::noise_sd" to the source "gps" alone.
    name, model
        As in `calibration_model`.

    Returns
    -------
    pm.Model
        With `theta`, `noise_sd` by source, and `y`, which holds the sources end to end.
    """
    owner = find_owner(model, name)
    return assemble(
        _MultiRecipe(sources, discrepancy, measurement_bias, trend, noise), priors, name, owner
    )


class _MultiRecipe(Recipe):
    def __init__(
        self,
        sources: Sources,
        discrepancy: BySource[Discrepancy | None],
        bias: BySource[bool | GaSP | None],
        trend: BySource[TrendLike | None],
        noise: BySource[Noise | None] = None,
    ) -> None:
        names = _read_names(sources)
        biases = [_read_bias(entry) for entry in _by_source(bias, names, "measurement_bias")]
        share = any(biases)
        if share and isinstance(discrepancy, Mapping):
            raise ValueError(
                "With `measurement_bias` the sources share one discrepancy, so `discrepancy` "
                "cannot be a dict. Give one, or None."
            )
        default = SGaSP()
        discrepancy = default if discrepancy is DEFAULT else discrepancy
        discrepancies = _by_source(None if share else discrepancy, names, "discrepancy", default)
        rows = zip(sources.values(), discrepancies, _by_source(trend, names, "trend"), strict=True)
        noises = dict(zip(names, _by_source(noise, names, "noise"), strict=True))
        self._recipes: dict[str, Recipe] = {}
        self.kinds = []
        for key, source_bias, ((source, field), *parts) in zip(names, biases, rows, strict=True):
            with _naming(key):
                recipe = Recipe(
                    as_source(source),
                    field,
                    *parts,
                    noise=noises[key],
                    noise_prior=reference_noise,
                    integrate_trend=share,
                )
                if source_bias is not None:
                    part = core(source_bias).bind(recipe.problem, "measurement_bias")
                    recipe.parts["measurement_bias"] = part
            self._recipes[key] = recipe
            self.kinds += [key, *recipe.kinds, describe(source_bias)]

        self.quiet = any(recipe.quiet for recipe in self._recipes.values())
        _require_one_order(self._recipes)
        require_one_meaning({key: r.parts.get("discrepancy") for key, r in self._recipes.items()})
        self._shared = None
        if share and discrepancy is not None:
            assert not isinstance(discrepancy, Mapping)
            require_discrepancy(discrepancy)
            self._shared = shared = Shared({key: r.problem for key, r in self._recipes.items()})
            if isinstance(discrepancy, SGaSP) and core(discrepancy).scaling is None:
                scaling = 100 * len(shared.problem.points) ** 0.5
                shared.part = replace(core(discrepancy), scaling=scaling).bind(shared.problem)
            else:
                shared.part = core(discrepancy).bind(shared.problem)
            self.kinds.append(describe(discrepancy))

        self._domain = _common_domain({key: r.problem.domain for key, r in self._recipes.items()})
        self._members, known = [], self._domain.parameters.names
        for key, recipe in self._recipes.items():
            at = find_names(recipe.problem.domain.parameters.names, known)
            theta = None if np.array_equal(at, np.arange(len(known))) else at
            self._members.append(
                Member(recipe.problem, recipe.parts, None, key, theta, noise=recipe.noise)
            )

    @property
    def jumps(self) -> bool:
        return any(recipe.jumps for recipe in self._recipes.values())

    def declare(self, priors: Priors) -> None:
        declare_theta(priors, self._domain)
        for member, recipe in zip(self._members, self._recipes.values(), strict=True):
            recipe.declare_own(Scope(priors, member.name, member.view(priors.values)))
        if self._shared is not None:
            # Only while it declares itself does the part see the noise under the bare name.
            name = self._shared.problem.noise_name
            priors.values[name] = self._shared.view(priors.values)[name]
            self._shared.part.declare(priors)
            del priors.values[name]
        priors.finish()
        noise = {
            key: priors.values[f"{key}::noise_sd"]
            for key, recipe in self._recipes.items()
            if f"{key}::noise_sd" in priors.names and recipe.problem.noise.n_groups == 1
        }
        if noise and not priors.is_pilot:
            dims = priors.dimension("source", list(noise))
            pm.Deterministic("noise_sd", pt.stack(list(noise.values())), dims=dims)

    def calibration(self, priors: Priors, pilot: LaplaceFit | None) -> Calibration:
        shared = self._shared
        if pilot is not None and shared is not None:
            shared.part.check(shared.view(pilot.values))
        return self._build(self._members, shared, self._domain, priors, pilot)

    def fingerprint(self, calibration: Calibration) -> np.ndarray:
        return fingerprint([m.problem for m in self._members], self.kinds, calibration.fixed)


def _read_names(sources: Sources) -> tuple[str, ...]:
    pairs = sources.values() if isinstance(sources, Mapping) else [None]
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise TypeError(
            "`sources` must map each name to a pair, as in {'gps': (simulator, field)}, and have "
            "at least one."
        )
    names = tidy_names(sources, "sources")
    for name in names:
        if not name or safe_name(name) != name:
            raise ValueError(
                f"`sources` has the name {name!r}, which cannot prefix a variable. Give a name "
                "that is not empty and has no '/' or ':'."
            )
    return names


def _require_one_order(recipes: Mapping[str, Recipe]) -> None:
    """A function gets `x` by position, so the sources that share it must agree on the order."""
    seen: dict[tuple[int, frozenset[str]], tuple[str, ...]] = {}
    for key, recipe in recipes.items():
        controls = recipe.problem.points.controls
        program = getattr(recipe.problem.source, "program", None)
        if program is not None and program.controls is None and not controls.levels:
            first = seen.setdefault((id(program.fn), frozenset(controls.names)), controls.names)
            if first != controls.names:
                raise ValueError(
                    f"The columns of `x` in the source {key!r} are {listing(controls.names)}, but "
                    f"another source gives the same function {listing(first)}. Use one order, or "
                    "name the simulator's `controls`."
                )


def _by_source(
    value: object, names: tuple[str, ...], argument: str, default: object = None
) -> list[Any]:
    if not isinstance(value, Mapping):
        return [value] * len(names)
    at = locate_names(tidy_names(value, argument), names, argument)
    given = dict(zip(at.tolist(), value.values(), strict=True))
    return [given.get(i, default) for i in range(len(names))]


def _read_bias(bias: object) -> GaSP | None:
    if bias is None or isinstance(bias, bool | np.bool_):
        return GaSP() if bias else None
    if not isinstance(bias, GaSP):
        raise TypeError(f"`measurement_bias` is {bias!r}. Give True, False, `GaSP()` or `SGaSP()`.")
    if core(bias).orthogonal:
        raise ValueError(
            "`measurement_bias` has `orthogonal=True`, but a bias is no part of reality, so the "
            "best fit says nothing of it. Give `orthogonal=True` to `discrepancy` alone."
        )
    return bias


@contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This is about the source {source!r}.")
        raise


def _common_scales(domains: Mapping[str, Domain], names: list[str]) -> tuple[int, ...]:
    """Which of `names` are on a log scale. The sources that take one must agree."""
    first: dict[int, tuple[str, bool]] = {}
    for key, domain in domains.items():
        p = domain.parameters
        for at, logged in zip(find_names(p.names, names).tolist(), p.is_logged, strict=True):
            other, expected = first.setdefault(at, (key, logged))
            if logged != expected:
                has, lacks = (key, other) if logged else (other, key)
                raise ValueError(
                    f"The source {has!r} has {names[at]!r} in its `log_scale`, but {lacks!r} does "
                    "not. Parameters with one name are one parameter, with one default prior: "
                    "name it in the `log_scale` of both, or of neither."
                )
    return tuple(at for at, (_, logged) in sorted(first.items()) if logged)


def _common_domain(domains: Mapping[str, Domain]) -> Domain:
    """Every source's parameters, each within the bounds of all the sources that take it."""
    every = [domain.parameters for domain in domains.values()]
    if not all(p.named for p in every) and len({p.names for p in every}) > 1:
        unnamed = [key for key, domain in domains.items() if not domain.parameters.named]
        raise ValueError(
            f"The parameters of {listing(unnamed)} have no names, so it is unclear which of them "
            "the other sources share. Name them with `Ensemble(bounds=...)`."
        )
    names: list[str] = []
    for p in every:
        names += [n for n, at in zip(p.names, find_names(p.names, names), strict=True) if at < 0]
    logged = _common_scales(domains, names)

    def intersect(ranges: list[Inputs]) -> Inputs:
        low = np.full(len(names), -np.inf)
        high = np.full(len(names), np.inf)
        for inputs in ranges:
            at = find_names(inputs.names, names)
            low[at] = np.maximum(low[at], inputs.low)
            high[at] = np.minimum(high[at], inputs.high)
        return Inputs(tuple(names), low, high, logged=logged)

    parameters = intersect(every)
    apart = [n for n, a, b in zip(names, parameters.low, parameters.high, strict=True) if a > b]
    if apart:
        raise ValueError(
            f"The sources' bounds for {listing(apart)} do not overlap. Parameters with one name "
            "are one parameter: check the units, or rename it in one source."
        )
    covered = intersect([domain.covered for domain in domains.values()])
    return replace(next(iter(domains.values())), parameters=parameters, covered=covered)
