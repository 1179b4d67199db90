"""The call that finishes the job of `pm.sample`."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import xarray as xr

from pmcalib.analysis.diagnosis.convergence import Convergence, check_convergence
from pmcalib.analysis.diagnosis.diagnose import diagnose
from pmcalib.analysis.diagnosis.report import Finding
from pmcalib.analysis.posterior import Posterior, find_model
from pmcalib.analysis.sample.converge import converge
from pmcalib.analysis.sample.levels import check_levels
from pmcalib.analysis.sample.rounds import Rounds
from pmcalib.backend.runtime.announce import announcing, silenced
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.model.observed import FieldRV


def sample(model: pm.Model | None = None, *, max_draws: int = 16_000, **kwargs: Any) -> xr.DataTree:
    """Sample a posterior until the chains converge, with any separate modes rightly weighted.

    It calls `pm.sample`, with 4 chains by default. If R-hat is above 1.01, the bulk ESS is under
    400, or 0.1% of the draws diverge, it samples afresh with more draws and smaller steps, up to
    three times. Separate modes are sampled one by one, and their draws are mixed in proportion to
    their mass. It ends by warning of what `diagnose` finds, if anything.

    Parameters
    ----------
    model : pm.Model, optional
    max_draws : int
        The most draws in a chain.
    **kwargs
        For `pm.sample`, such as `draws`, `cores`, `random_seed` and `quiet`. With a `step`, it
        only adds draws.

    Returns
    -------
    xarray.DataTree
        As from `pm.sample`. The attribute `findings` of its posterior lists their codes.
    """
    if isinstance(model, int):
        raise TypeError(f"The first argument is the model. Write `pc.sample(draws={model})`.")
    model = find_model(model).root
    if not kwargs.get("return_inferencedata", True) or kwargs.get("trace") is not None:
        raise ValueError(
            "`pc.sample` judges the DataTree that `pm.sample` returns. Leave out "
            "`return_inferencedata` and `trace`."
        )
    kept = kwargs.pop("var_names", None)
    kept = [kept] if isinstance(kept, str) else kept
    if unknown := [name for name in kept or () if name not in model.named_vars]:
        raise ValueError(f"`var_names` has {listing(unknown)}, which the model does not.")
    rounds = Rounds(kwargs, require_count(max_draws, "max_draws"))
    fields = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, FieldRV)]

    with silenced() if rounds.options.get("quiet") else announcing("Sampling"):
        idata, convergence, _ = converge(model, rounds)
        if not rounds.interrupted:
            _report(idata, model, [rv.name for rv in fields], convergence, rounds)
    if kept is not None:
        posterior = idata["posterior"].to_dataset()
        idata["posterior"] = xr.DataTree(posterior[[name for name in kept if name in posterior]])
    return idata


def _report(
    idata: xr.DataTree,
    model: pm.Model,
    observed: Sequence[str],
    convergence: Convergence,
    rounds: Rounds,
) -> None:
    """Diagnose the calibration of each `observed` variable. Warn of problems, and log the rest."""
    findings: list[Finding] = check_convergence(convergence, stuck=False)
    with one_blas_thread():
        findings += check_levels(idata, model)
    problems = [str(finding) for finding in findings]
    notes: list[str] = []
    for name in (key.rpartition("::")[0] for key in observed):
        try:
            Posterior.read(idata, model, name).check_region()
            diagnosis = diagnose(idata, model=model, name=name)
        except Warning:
            raise
        except Exception as error:  # the draws may have taken hours
            problems.append(f"`diagnose` failed, so the result is unchecked: {error!r}")
            continue
        new = [f for f in diagnosis.findings if convergence.ok or f.code != "not_converged"]
        findings += new
        lines = [f"{name}: {finding}" if name else str(finding) for finding in new]
        (notes if diagnosis.ok else problems).extend(lines)
    idata["posterior"].attrs["findings"] = " ".join(dict.fromkeys(f.code for f in findings))
    for note in notes:
        rounds.say(note)
    if problems:
        warn("\n\n".join(["Read this before you use the result.", *problems]))
