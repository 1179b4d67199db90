"""The call that finishes the job of `pm.sample`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.diagnosis.convergence import Convergence, check_convergence
from pmcalib.analysis.diagnosis.diagnose import MODES_WEIGHED, diagnose
from pmcalib.analysis.diagnosis.report import Finding
from pmcalib.analysis.posterior import Posterior, find_model
from pmcalib.analysis.sample.levels import check_levels
from pmcalib.analysis.sample.modes import Landscape, mix
from pmcalib.analysis.sample.rounds import Rounds, judge
from pmcalib.backend.runtime.announce import announcing, silenced
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.inference.bridge import SLIGHT
from pmcalib.inference.learned_map import has_map
from pmcalib.model.observed import FieldRV
from pmcalib.model.reparametrise import initvals_by_name, with_learned_map

_MOST_MODES = 16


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
    plans = [rv.owner.op.calibration.plan for rv in fields]
    expected = max([1, *(len(plan.modes) for plan in plans)])
    reparametrize = all(plan.reparametrize for plan in plans)

    with silenced() if rounds.options.get("quiet") else announcing("Sampling"):
        idata, convergence = _converge(model, rounds, expected, reparametrize)
        if not rounds.interrupted:
            _report(idata, model, [rv.name for rv in fields], convergence, rounds)
    if kept is not None:
        posterior = idata["posterior"].to_dataset()
        idata["posterior"] = xr.DataTree(posterior[[name for name in kept if name in posterior]])
    return idata


def _converge(
    model: pm.Model, rounds: Rounds, expected: int, reparametrize: bool
) -> tuple[xr.DataTree, Convergence]:
    """The draws, and the worst convergence of any mode among them."""
    with one_blas_thread():
        own_steps = rounds.options.get("step") is not None
        landscape = None if own_steps else Landscape.search(model, expected)

    def mend(idata: xr.DataTree) -> pm.Model | None:
        if landscape is None:
            return sampled
        with one_blas_thread():
            landscape.follow(idata)
        if len(landscape.modes) > 1:
            return None
        return landscape.with_flow(idata) if reparametrize and not has_map(sampled) else sampled

    if landscape is None or len(landscape.modes) <= 1:
        # A user's `step` belongs to their own model's variables, and not to a copy's.
        sampled = model if own_steps else with_learned_map(model)
        if initvals := rounds.options.get("initvals"):
            rounds.options["initvals"] = initvals_by_name(model, initvals)
        idata = rounds.run(sampled, mend)
        if landscape is None or len(landscape.modes) <= 1:
            return idata, judge(idata, model)

    rounds.options.pop("initvals", None)
    count = min(len(landscape.modes), _MOST_MODES)
    results = dict[int, xr.DataTree]()
    for k in range(count):
        # Chains may find a way round a valley, and their draws then stand for both modes.
        if any(landscape.is_visited(k, idata) for idata in results.values()):
            continue
        rounds.say(f"Sampling mode {k + 1} of {count}.")
        idata = rounds.run(landscape.about(k))
        if rounds.interrupted:
            warn("Sampling was stopped, so these draws are of one of several modes.")
            return idata, Convergence()
        # Those that left their own mode for good have shown that it is slight.
        if not results or landscape.is_visited(k, idata):
            results = {j: r for j, r in results.items() if not landscape.is_visited(j, idata)}
            results[k] = idata
    parts = list(results.values())
    with one_blas_thread():
        shares = landscape.weigh(parts) if len(parts) > 1 else np.ones(1)
    idata = mix(parts, shares, np.random.default_rng(0))
    idata["posterior"].attrs[MODES_WEIGHED] = int(expected <= len(landscape.modes) <= count)
    if len(landscape.modes) > count:
        warn(f"Only the highest {count} of {len(landscape.modes)} modes were sampled.")
    # Once the modes are mixed, their distance hides whatever is amiss within one.
    verdicts = [judge(part, model) for part, s in zip(parts, shares, strict=True) if s >= SLIGHT]
    return idata, max(verdicts, key=lambda verdict: (not verdict.ok, verdict.rhat))


def _report(
    idata: xr.DataTree,
    model: pm.Model,
    observed: Sequence[str],
    convergence: Convergence,
    rounds: Rounds,
) -> None:
    findings: list[Finding] = check_convergence(convergence, stuck=False)
    with one_blas_thread():
        findings += check_levels(idata, model)
    problems = [str(finding) for finding in findings]
    notes = list[str]()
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
        lines = [f"{name}: " * bool(name) + str(finding) for finding in new]
        (notes if diagnosis.ok else problems).extend(lines)
    idata["posterior"].attrs["findings"] = " ".join(dict.fromkeys(f.code for f in findings))
    for note in notes:
        rounds.say(note)
    if problems:
        warn("\n\n".join(["Read this before you use the result.", *problems]))
