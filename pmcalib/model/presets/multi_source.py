"""Calibrate against several sources of data at once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade, core
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.field import FieldData
from pmcalib.data.grids.index import safe_name
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.names import locate_names, tidy_names
from pmcalib.discrepancies.covariance.part import require_one_meaning
from pmcalib.discrepancies.gasp.discrepancy import GaSP, SGaSP
from pmcalib.discrepancies.gasp.robust_prior import reference_noise
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.model.builder import assemble, find_owner, require_settings
from pmcalib.model.member import Member, describe, require_discrepancy
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import DEFAULT
from pmcalib.model.recipe import Recipe
from pmcalib.model.shared import Shared

# mypy infers their common base for a dict that holds both a simulator and an emulator.
type Sources = Mapping[str, tuple[Simulator | Emulator | Facade[object], FieldData]]
#: One for all the sources, or a dict by source.
type BySource[T] = T | Mapping[str, T]


@announcing("Building the model")
def multi_source_model(
    sources: Sources,
    *,
    discrepancy: BySource[Discrepancy | None] = DEFAULT,
    measurement_bias: BySource[bool | GaSP | None] = None,
    trend: BySource[TrendLike | None] = None,
    noise: BySource[Noise | None] = None,
    priors: PriorsLike | None = None,
    approximate: bool = True,
    reparametrize: bool = True,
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
        "gps::noise_sd" to the source "gps" alone. A `Varying` parameter has a unit for each
        experiment of each source, unless its `by` gives experiments the same label.
    approximate, reparametrize, name, model
        As in `calibration_model`.

    Returns
    -------
    pm.Model
        With `theta`, `noise_sd` by source, and `y`, which holds the sources end to end.
    """
    require_settings(approximate=approximate, reparametrize=reparametrize)
    owner = find_owner(model, name)
    recipe = read_sources(sources, discrepancy, measurement_bias, trend, noise, priors, owner)
    return assemble(recipe, name, approximate=approximate, reparametrize=reparametrize)


def read_sources(
    sources: Sources,
    discrepancy: BySource[Discrepancy | None],
    bias: BySource[bool | GaSP | None],
    trend: BySource[TrendLike | None],
    noise: BySource[Noise | None] = None,
    priors: PriorsLike | None = None,
    owner: pm.Model | None = None,
) -> Recipe:
    """The recipe for the arguments of `multi_source_model`."""
    names = _read_names(sources)
    biases = [_read_bias(entry) for entry in _by_source(bias, names, "measurement_bias")]
    share = any(biases)
    if share and isinstance(discrepancy, Mapping):
        raise ValueError(
            "With `measurement_bias` the sources share one discrepancy, so `discrepancy` "
            "cannot be a dict. Give one, or None."
        )
    discrepancy = SGaSP() if discrepancy is DEFAULT else discrepancy
    discrepancies = _by_source(None if share else discrepancy, names, "discrepancy", SGaSP())
    trends = _by_source(trend, names, "trend")
    noises = _by_source(noise, names, "noise")

    members = []
    for i, (name, (source, field)) in enumerate(zip(names, sources.values(), strict=True)):
        with _naming(name):
            member = Member.bind(
                source,
                field,
                discrepancies[i],
                trends[i],
                noises[i],
                noise_prior=reference_noise,
                integrate_trend=share,
            )
            members.append(_as_one_of_several(member, name, biases[i]))
    _require_one_order(members)
    require_one_meaning({member.name: member.parts.get("discrepancy") for member in members})

    shared = None
    if share and discrepancy is not None:
        assert not isinstance(discrepancy, Mapping)
        require_discrepancy(discrepancy)
        shared = Shared.bind(members, discrepancy)
    return Recipe.of(members, priors, owner, shared=shared)


def _as_one_of_several(member: Member, name: str, bias: GaSP | None) -> Member:
    """The member under its name, with any measurement bias."""
    parts = dict(member.parts)
    if bias is not None:
        parts["measurement_bias"] = core(bias).bind(member.problem, "measurement_bias")
    return replace(member, name=name, parts=parts, kinds=(name, *member.kinds, describe(bias)))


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


def _require_one_order(members: Sequence[Member]) -> None:
    """A function gets `x` by position, so the sources that share it must agree on the order."""
    seen: dict[tuple[int, frozenset[str]], tuple[str, ...]] = {}
    for member in members:
        controls = member.problem.points.controls
        program = getattr(member.problem.source, "program", None)
        if program is not None and program.controls is None and not controls.levels:
            first = seen.setdefault((id(program.fn), frozenset(controls.names)), controls.names)
            if first != controls.names:
                raise ValueError(
                    f"The columns of `x` in the source {member.name!r} are "
                    f"{listing(controls.names)}, but another source gives the same function "
                    f"{listing(first)}. Use one order, or name the simulator's `controls`."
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
