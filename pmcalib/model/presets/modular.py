"""Modular calibration: estimate the discrepancy's hyperparameters, and then hold them fixed."""

import warnings

import pymc as pm
import xarray as xr

from pmcalib.backend.runtime.options import fit_generator
from pmcalib.backend.runtime.types import PriorsLike
from pmcalib.data.tables.names import find_names, tidy
from pmcalib.inference.optima import climb
from pmcalib.model.builder import assemble, scratch_model, settled_pilot
from pmcalib.model.recipe import Recipe
from pmcalib.priors.book import Priors


def assemble_modular(
    recipe: Recipe, priors: PriorsLike | None, name: str, owner: pm.Model | None, *, n_starts: int
) -> pm.Model:
    """Like `assemble`, with the hyperparameters fixed at the best of `n_starts` optimisations."""
    for part in recipe.parts.values():
        part.require_modular()
    with warnings.catch_warnings():
        # This pilot only focuses the emulator. The final model's speaks for the final posterior.
        warnings.simplefilter("ignore", UserWarning)
        pilot = settled_pilot(recipe, priors, owner)
    book = scratch_model(recipe, priors, owner, pilot)
    # A hyperparameter that belongs to the user's own model is theirs to sample.
    keys = [k for k in book.names if k.startswith("discrepancy") and k not in book.stand_ins]
    if not keys:
        return assemble(recipe, priors, name, owner, n_starts=n_starts)

    optima = climb(book.model, n_starts, fit_generator(None))["optima"].to_dataset()
    estimates = {key: optima[key][0] for key in keys}
    kept = {k: v for k, v in (priors or {}).items() if find_names([tidy(k)], keys)[0] < 0}
    fixed = {key: value.to_numpy() for key, value in estimates.items()}
    model = assemble(recipe, kept | fixed, name, owner, n_starts=n_starts)
    _report(model, name, estimates | {key: optima[key] for key in ("theta", "log_density")})
    return model


def _report(model: pm.Model, name: str, arrays: dict[str, xr.DataArray]) -> None:
    """Keep the results as constant data, which travel with the posterior."""
    with pm.Model(name, model=model) as target:
        book = Priors(target, None, None)
        for key, array in arrays.items():
            dims = [book.dimension(str(dim), array[dim].to_numpy().tolist()) for dim in array.dims]
            pm.Data(f"modular_{key}", array.to_numpy(), dims=dims or None)
