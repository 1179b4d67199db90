"""What the presets share: fit the emulator, but only once everything else has been checked."""

import difflib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.points import Points
from pmcalib.data.simulator import Simulator
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.likelihood.layout import Layout, Moments
from pmcalib.model.builder import find_owner, require_settings, start_compiling
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.recipe import Recipe


class _Default:
    def __repr__(self) -> str:
        return "default"


#: For `discrepancy=`, where None means no discrepancy.
DEFAULT: Any = _Default()


@dataclass(frozen=True, eq=False)
class Unfitted(Source):
    """Has the runs' inputs and outputs, and predicts zero."""

    kind = "unfitted"

    domain: Domain

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        return Layout(lambda values: Moments(), np.zeros(len(points)))

    def why_one_theta(self) -> str | None:
        return None


class ModelOptions(TypedDict):
    """The keywords of `calibration_model`."""

    discrepancy: Discrepancy | None
    trend: TrendLike | None
    noise: Noise | None
    priors: PriorsLike | None
    approximate: bool
    reparametrize: bool
    name: str
    model: pm.Model | None


def fit_if_needed(
    source: Ensemble | Simulator | Emulator,
    emulator: Any,
    options: Mapping[str, object],
    field: FieldData,
    model: ModelOptions,
) -> Simulator | Emulator:
    """Return `source`, or `emulator.fit(source, **options)` if it is an `Ensemble`.

    A mistake in `model` or in `field` is reported before the fit.
    """
    require_settings(approximate=model["approximate"], reparametrize=model["reparametrize"])
    known = [*inspect.signature(emulator.fit).parameters, *model]
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, known, 1)
        raise TypeError(
            f"The option {name!r} is unknown. "
            + (f"Did you mean `{close[0]}=`?" if close else f"See `{emulator.__name__}.fit`.")
        )
    if not isinstance(source, Ensemble):
        unused = sorted(options.keys() - {"random_seed", "progressbar"})
        if unused:
            raise TypeError(
                f"{listing(unused)} would only apply to fitting an emulator to an `Ensemble`, but "
                f"`source` is {type_of(source)}. Pass it to `fit`, or leave it out."
            )
        return source
    unfitted = Unfitted(core(source).domain)
    parts = model["discrepancy"], model["trend"], model["noise"]
    member = Member.bind(unfitted, field, *parts, warn=False)
    owner = find_owner(model["model"], model["name"])
    Recipe.of([member], model["priors"], owner).scratch_priors()
    start_compiling()
    return emulator.fit(source, **options)
