"""Modular calibration: estimate the discrepancy's hyperparameters, and then hold them fixed."""

import warnings
from dataclasses import replace

import pymc as pm
import xarray as xr

from pmcalib.backend.runtime.options import fit_generator
from pmcalib.data.tables.names import find_names, tidy
from pmcalib.inference.optima import climb
from pmcalib.model.builder import adding_to
from pmcalib.model.planning import make_plan
from pmcalib.model.recipe import Recipe
from pmcalib.model.search import find_modes
from pmcalib.priors.declaration import Priors

#: Each hyperparameter at the best optimum, with theta and the log density at every optimum.
type Estimates = dict[str, xr.DataArray]


def fix_hyperparameters(
    recipe: Recipe, n_starts: int, *, approximate: bool
) -> tuple[Recipe, Estimates]:
    """The recipe with its discrepancy's hyperparameters at the best of `n_starts` optimisations."""
    for member in recipe.members:
        for part in member.parts.values():
            part.require_modular()
    with warnings.catch_warnings():
        # This search only suits the emulator to the posterior. The final model's has the last word.
        warnings.simplefilter("ignore", UserWarning)
        planned = make_plan(find_modes(recipe), approximate=approximate, reparametrize=True)[0]
        priors = planned.scratch_model()[0]
    # A hyperparameter that belongs to the user's own model is theirs to sample.
    others = priors.stand_ins | {key for v in recipe.varied for key in (v.key, v.spread_key)}
    keys = [key for key in priors.names if key.startswith("discrepancy") and key not in others]
    if not keys:
        return recipe, {}

    optima = climb(priors.model, n_starts, fit_generator(None))["optima"].to_dataset()
    estimates = {key: optima[key][0] for key in keys}
    given = {k: v for k, v in (recipe.given or {}).items() if find_names([tidy(k)], keys)[0] < 0}
    given |= {key: estimate.to_numpy() for key, estimate in estimates.items()}
    pooled = recipe.pooled and replace(recipe.pooled, given=given)
    estimates |= {key: optima[key] for key in ("theta", "log_density")}
    return replace(recipe, given=given, pooled=pooled), estimates


def report_estimates(model: pm.Model, name: str, estimates: Estimates) -> None:
    """Keep them as constant data, which travel with the posterior."""
    with adding_to(model, name) as (_, target):
        priors = Priors(target, None, None, scratch=False)
        for key, array in estimates.items():
            dims = [
                priors.dimension(str(dim), array[dim].to_numpy().tolist()) for dim in array.dims
            ]
            pm.Data(f"modular_{key}", array.to_numpy(), dims=dims or None)
