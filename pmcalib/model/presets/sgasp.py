"""Calibration with a scaled Gaussian process (Gu and Wang 2018), as in RobustCalibration."""

from typing import Unpack

import pymc as pm

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.discrepancies.gasp.discrepancy import SGaSP
from pmcalib.discrepancies.gasp.robust_prior import reference_noise
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.options import PPGaSPOptions
from pmcalib.emulators.ppgasp.emulator import PPGaSPEmulator
from pmcalib.model.builder import assemble, find_owner
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import DEFAULT, ModelOptions, fit_if_needed
from pmcalib.model.recipe import Recipe


@announcing("Building the model")
def sgasp_model(
    source: Ensemble | Simulator | Emulator,
    field: FieldData,
    *,
    discrepancy: Discrepancy | None = DEFAULT,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    priors: PriorsLike | None = None,
    approximate: bool = True,
    reparametrize: bool = True,
    name: str = "",
    model: pm.Model | None = None,
    **fit_options: Unpack[PPGaSPOptions],
) -> pm.Model:
    """Calibrate with an S-GaSP discrepancy and objective priors.

    Parameters
    ----------
    source : Simulator, Ensemble or a fitted emulator
    field : FieldData
    discrepancy : SGaSP, GaSP, BasisDiscrepancy, CovarianceDiscrepancy or None
        The default is `SGaSP()`.
    trend, noise, priors, approximate, reparametrize, name, model
        As in `calibration_model`, but the prior of `noise_sd` is always flat in its logarithm.
    **fit_options
        For `PPGaSPEmulator.fit`, such as `kernel` and `nugget`.
    """
    discrepancy = SGaSP() if discrepancy is DEFAULT else discrepancy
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
    fitted = fit_if_needed(source, PPGaSPEmulator, fit_options, field, shared)
    member = Member.bind(fitted, field, discrepancy, trend, noise, noise_prior=reference_noise)
    recipe = Recipe.of([member], priors, find_owner(model, name))
    return assemble(recipe, name, approximate=approximate, reparametrize=reparametrize)
