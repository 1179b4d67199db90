"""A model's distinct optima, laid out like a posterior."""

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.search import ModeSearch


def climb(
    model: pm.Model, n_starts: int, rng: np.random.Generator, *, likelihood_only: bool = False
) -> xr.DataTree:
    """Optimise the natural parameters from `n_starts`, and return what `fit_map` describes."""
    terms = model.observed_RVs + model.potentials if likelihood_only else None
    with one_blas_thread():
        posterior = FlatPosterior(model, jacobian=False, terms=terms)
        distinct = ModeSearch(posterior, rng, n_starts, rough=False).distinct_optima()

    variables = model.free_RVs + model.deterministics
    evaluate = posterior.evaluator(variables)
    rows = [evaluate(optimum.point) for optimum, _ in distinct]
    values = {v.name: np.array([row[i] for row in rows]) for i, v in enumerate(variables)}
    summary = {
        "log_density": np.array([-optimum.cost for optimum, _ in distinct]),
        "n_starts": np.array([count for _, count in distinct]),
    }
    coords, dims = coords_and_dims_for_inferencedata(model)

    def group(data: dict[str, np.ndarray], *sample_dims: str) -> xr.Dataset:
        return dict_to_dataset(data, coords=coords, dims=dims, sample_dims=list(sample_dims))

    groups = {
        "posterior": group({name: row[None, :1] for name, row in values.items()}, "chain", "draw"),
        "optima": group(values | summary, "optimum"),
        "observed_data": group(find_observations(model)),
        "constant_data": group(find_constants(model)),
    }
    return xr.DataTree.from_dict(groups)
