"""Tell whether a discrete variable never moved because it is known, or because it is stuck."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.vartypes import discrete_types

from pmcalib.analysis.diagnosis.report import Finding
from pmcalib.backend.runtime.messages import listing
from pmcalib.inference.guided import detached_copy
from pmcalib.inference.modes import find_optima, laplace_root, prior_spread
from pmcalib.inference.objective import Objective

_N_STARTS = 4
_MOST_VARIABLES = 4
# A level that was never drawn matters if it has this share of the drawn one's mass.
_SHARE = 0.05


def check_levels(idata: xr.DataTree, model: pm.Model) -> list[Finding]:
    """A step moves such a variable with the others held, so R-hat may have nothing to show."""
    names = [rv.name for rv in model.free_RVs if rv.dtype in discrete_types]
    draws = {name: idata["posterior"][name].to_numpy() for name in names}
    still = [name for name, own in draws.items() if own.ndim == 2 and own.min() == own.max()]
    if not still or len(names) == len(model.free_RVs):
        return []
    plain = detached_copy(model)
    last = {name: own[0, -1] for name, own in draws.items()}
    drawn = _log_mass(plain, last)
    findings = []
    for name in still[:_MOST_VARIABLES] if np.isfinite(drawn) else ():
        near = int(last[name]) - 1, int(last[name]) + 1
        if rivals := [
            k for k in near if _log_mass(plain, last | {name: k}) > drawn + np.log(_SHARE)
        ]:
            message = (
                f"{name!r} is {last[name]} in every draw, yet {listing(rivals)} would fit too if "
                "the other variables moved with it, which the sampler cannot do. Use "
                "`pm.sample_smc`, or fix it at each value in turn."
            )
            findings.append(Finding("not_converged", message))
    return findings


def _log_mass(model: pm.Model, levels: dict[str, np.ndarray | int]) -> float:
    """By Laplace's method, with the discrete variables at these `levels`."""
    given = {name: np.asarray(level, model[name].dtype) for name, level in levels.items()}
    try:
        objective = Objective(pm.observe(model, given), jacobian=True)
        draws = objective.prior_draws(np.random.default_rng(0), 4 * _N_STARTS)
        cost, mode = find_optima(objective, draws, _N_STARTS, rough=True)[0]
        root = laplace_root(objective, mode, 1.2 * prior_spread(draws))
    except (ValueError, IndexError, NotImplementedError):  # the prior rules that level out
        return -np.inf
    return float(np.linalg.slogdet(root)[1] - cost)
