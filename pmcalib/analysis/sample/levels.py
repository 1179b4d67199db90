"""Tell whether a discrete variable never moved because it is known, or because it is stuck."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.vartypes import discrete_types

from pmcalib.analysis.diagnosis.report import Finding
from pmcalib.backend.runtime.messages import listing
from pmcalib.inference.editing import plain_copy
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.modes import LEAST_SHARE
from pmcalib.inference.search import ModeSearch

# Chosen by hand to bound the cost, since each variable takes two searches from this many starts.
_N_STARTS = 4
_MOST_VARIABLES = 4


def check_levels(idata: xr.DataTree, model: pm.Model) -> list[Finding]:
    """A step moves such a variable with the others held, so R-hat may have nothing to show."""
    names = [rv.name for rv in model.free_RVs if rv.dtype in discrete_types]
    draws = {name: idata["posterior"][name].to_numpy() for name in names}
    still = [name for name, array in draws.items() if array.ndim == 2 and not np.ptp(array)]
    if not still or len(names) == len(model.free_RVs):
        return []
    plain = plain_copy(model)
    last = {name: array[0, -1] for name, array in draws.items()}
    drawn = _log_mass(plain, last)
    if not np.isfinite(drawn):
        return []
    least = drawn + np.log(LEAST_SHARE)
    findings = []
    for name in still[:_MOST_VARIABLES]:
        neighbours = int(last[name]) - 1, int(last[name]) + 1
        rivals = [level for level in neighbours if _log_mass(plain, last | {name: level}) > least]
        if rivals:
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
        posterior = FlatPosterior(pm.observe(model, given))
        search = ModeSearch(posterior, np.random.default_rng(0), _N_STARTS)
        return search.mode_at(search.optima[0]).log_mass
    except (ValueError, IndexError, NotImplementedError):  # the prior rules that level out
        return -np.inf
