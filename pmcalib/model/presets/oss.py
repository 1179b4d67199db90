"""Kennedy-O'Hagan calibration with on-site surrogates (Huang, Gramacy, Binois and Libraschi)."""

from typing import Unpack

import pymc as pm

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.data.sites import locate_sites
from pmcalib.discrepancies.gasp.discrepancy import GaSP
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.on_site.emulator import OnSiteEmulator
from pmcalib.emulators.options import OnSiteOptions
from pmcalib.model.builder import assemble, find_owner
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.modular import Estimates, fix_hyperparameters, report_estimates
from pmcalib.model.presets.preset import DEFAULT, ModelOptions, fit_if_needed
from pmcalib.model.recipe import Recipe

_THETA_PRIORS = {"beta": 2.0, "uniform": 1.0}


@announcing("Building the model")
def oss_model(
    source: Ensemble | Simulator | Emulator,
    field: FieldData,
    *,
    discrepancy: Discrepancy | None = DEFAULT,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    priors: PriorsLike | None = None,
    theta_prior: str = "beta",
    modular: bool = False,
    restarts: int = 12,
    approximate: bool = True,
    reparametrize: bool = True,
    name: str = "",
    model: pm.Model | None = None,
    **fit_options: Unpack[OnSiteOptions],
) -> pm.Model:
    """Calibrate through an independent surrogate at each field site.

    Parameters
    ----------
    source : Ensemble or a fitted emulator
        With runs at every site of the field data, as from `on_site_design`.
    field : FieldData
    discrepancy, trend, noise, priors, approximate, reparametrize, name, model
        As in `calibration_model`. The default discrepancy is `GaSP(kernel="gaussian")`.
    theta_prior : {"beta", "uniform"}
        The prior of each parameter that `priors` leaves out: Beta(2, 2) or flat, over its bounds.
    modular : bool
        Fix the discrepancy's hyperparameters at the posterior's highest mode, as the paper does,
        instead of sampling them. The model's constant data then hold those estimates, and
        `modular_theta` and `modular_log_density` list every distinct optimum found, best first.
    restarts : int
        How many starts the search for that mode climbs from. The chains begin at the best.
    **fit_options
        For `OnSiteEmulator.fit`, such as `executor` and `random_seed`.
    """
    if theta_prior not in _THETA_PRIORS:
        raise ValueError(
            f"theta_prior={theta_prior!r} is unknown. Use 'beta' or 'uniform', or set any other "
            "prior through `priors`."
        )
    restarts = require_count(restarts, "restarts")
    discrepancy = GaSP(kernel="gaussian") if discrepancy is DEFAULT else discrepancy
    if modular and discrepancy is None:
        raise ValueError(
            "`modular=True` fixes the discrepancy's hyperparameters, but `discrepancy` is None. "
            "Leave one of them out."
        )
    runs = core(source) if isinstance(source, Ensemble) else None
    if runs is not None and isinstance(field, FieldData) and len(runs.controls):
        # A field site without runs is reported before the fit.
        sites = runs.x[distinct_rows(runs.x)[0]]
        locate_sites(runs.controls, sites, core(field).locate(runs.controls, runs.index)[0].x)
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
    fitted = fit_if_needed(source, OnSiteEmulator, fit_options, field, shared)
    member = Member.bind(fitted, field, discrepancy, trend, noise)
    owner = find_owner(model, name)
    recipe = Recipe.of([member], priors, owner, theta_beta=_THETA_PRIORS[theta_prior])
    estimates: Estimates = {}
    if modular:
        recipe, estimates = fix_hyperparameters(recipe, restarts, approximate=approximate)
    result = assemble(
        recipe, name, approximate=approximate, reparametrize=reparametrize, n_starts=restarts
    )
    report_estimates(result, name, estimates)
    return result
