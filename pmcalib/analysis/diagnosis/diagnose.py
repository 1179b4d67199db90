"""Run every check on a posterior."""

import pymc as pm
import xarray as xr

from pmcalib.analysis.diagnosis.bounds import check_bounds
from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.convergence import check_convergence, measure_convergence, varies
from pmcalib.analysis.diagnosis.holes import check_design
from pmcalib.analysis.diagnosis.misfit import check_fit
from pmcalib.analysis.diagnosis.modes import check_modes
from pmcalib.analysis.diagnosis.overconfidence import check_errors
from pmcalib.analysis.diagnosis.report import CODES, Diagnosis
from pmcalib.analysis.diagnosis.runs import RunsAndDraws
from pmcalib.analysis.diagnosis.units import check_units
from pmcalib.analysis.diagnosis.widths import Widths, check_emulator_width, check_identification
from pmcalib.analysis.posterior import Posterior, find_model
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.model.planning import errors_over

#: A sampler that has tried every known mode sets this attribute of the posterior to 1.
MODES_WEIGHED = "modes_weighed"
# The draws at which approximations are compared with the exact density. Chosen by hand: they give
# an sd to about a tenth of itself, and each may take a tenth of a second.
_N_COMPARED = 64


@announcing("Diagnosing the posterior")
def diagnose(
    idata: xr.DataTree, *, model: pm.Model | None = None, name: str | None = None
) -> Diagnosis:
    """Say whether a posterior can be trusted and, if not, why and what to do next.

    It checks the chains, the fit to the measurements, the bounds, and the emulator where the
    posterior lies. Print the result, or show it in a notebook.

    Parameters
    ----------
    idata : xarray.DataTree
        From `sample`, `pm.sample`, `pm.sample_smc` or `fit_map`. It is not changed.
    model : pm.Model, optional
    name : str, optional
        Which calibration, if the model holds several.

    Returns
    -------
    Diagnosis
        `findings` is a list, each with a `code` and a `message`. The codes are `not_converged`,
        `several_modes`, `outliers`, `misfit`, `at_bound`, `outside_design`,
        `emulator_overconfident`, `emulator_dominates` and `weakly_identified`. `ok` is true if
        there is none but the last. `table` is a DataFrame with a row for each parameter: its
        `mean`, `sd` and `prior_sd`; `learned`, the share of the prior's sd that the data removed;
        the shares of its variance due to `noise`, the `emulator` and the `discrepancy`; `r_hat`
        and `ess_bulk`. `approximations` has a sentence for each shortcut that the builder took,
        with its measured error.
    """
    posterior = Posterior.read(idata, model, name)
    if posterior.intervened:
        raise ValueError(
            f"`model` has changed {listing(posterior.intervened)} since `idata` was sampled, so "
            "that is not its posterior. Pass the model that was sampled, or sample this one."
        )
    calibration = posterior.calibration
    sampled = [name for name in calibration.names.values() if name in idata["posterior"]]
    with one_blas_thread():
        context = DiagnosticContext(posterior, find_model(model))
        widths = Widths(context)
        table = widths.table()
        sd = table["sd"].to_numpy()

        stuck = len(posterior) > 1 and sd.any() and not varies(context.theta).any()
        convergence = measure_convergence(idata, sampled)
        findings = check_convergence(convergence, stuck=bool(stuck))
        findings += check_modes(context, sd, weighed=_has_weighed_modes(idata))
        findings += check_fit(context, sd)
        findings += check_bounds(context, sd) or check_units(context)
        for member, layout in zip(calibration.members, context.simulators, strict=True):
            design = RunsAndDraws.read(context, member)
            findings += check_design(design) + check_errors(context, design, widths, layout)
        findings += check_emulator_width(context, widths)
        findings += check_identification(context, widths, table)
    findings.sort(key=lambda finding: CODES.index(finding.code))
    n_chains, n_draws = posterior.shape
    draws = posterior.resample(min(n_draws, -(-_N_COMPARED // n_chains)))
    approximations = errors_over(posterior.calibration, list(draws))
    return Diagnosis(table, findings, [str(approximation) for approximation in approximations])


def _has_weighed_modes(idata: xr.DataTree) -> bool:
    tempered = "sample_stats" in idata.children and "beta" in idata["sample_stats"]
    return tempered or bool(idata["posterior"].attrs.get(MODES_WEIGHED))
