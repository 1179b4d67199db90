"""Modular calibration with a local GP (Hutchings, Bingham and Lawrence 2024)."""

from typing import Unpack

import pymc as pm

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.basis.emulator import LocalGPEmulator
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.options import LocalGPOptions
from pmcalib.model.builder import calibration_model
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import ModelOptions, fit_if_needed


@announcing("Building the model")
def flagp_model(
    source: Ensemble | Simulator | Emulator,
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
    **fit_options: Unpack[LocalGPOptions],
) -> pm.Model:
    """Calibrate through an emulator that is fitted to the runs alone, and then held fixed.

    Parameters
    ----------
    source : Ensemble or a fitted emulator
    field : FieldData
    discrepancy, trend, noise, priors, approximate, reparametrize, name, model
        As in `calibration_model`. There is no discrepancy by default.
    **fit_options
        For `LocalGPEmulator.fit`, such as `n_basis` and `random_seed`.
    """
    shared = ModelOptions(
        discrepancy=discrepancy,
        trend=trend,
        noise=noise,
        priors=priors,
        approximate=approximate,
        reparametrize=reparametrize,
        name=name,
        model=model,
    )
    fitted = fit_if_needed(source, LocalGPEmulator, fit_options, field, shared)
    return calibration_model(fitted, field, **shared)
