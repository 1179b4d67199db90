"""A model's distinct optima, laid out like a posterior."""

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.inference.modes import find_optima, is_separate
from pmcalib.inference.objective import Objective


def climb(
    model: pm.Model, count: int, rng: np.random.Generator, *, likelihood_only: bool = False
) -> xr.DataTree:
    """Optimise from `count` starts, and return what `fit_map` describes."""
    with one_blas_thread():
        objective = Objective(model, jacobian=False, likelihood_only=likelihood_only)
        draws = objective.prior_draws(rng, 4 * count)
        optima: list[tuple[float, np.ndarray]] = []
        hits: list[int] = []
        for optimum in find_optima(objective, draws, count, rough=False):
            same = [i for i, o in enumerate(optima) if not is_separate(objective, o, optimum, 0.05)]
            if same:
                hits[same[0]] += 1
            else:
                optima.append(optimum)
                hits.append(1)

    variables = model.free_RVs + model.deterministics
    evaluate = objective.evaluator(variables)
    rows = zip(variables, zip(*(evaluate(point) for _, point in optima), strict=True), strict=True)
    values = {variable.name: np.array(row) for variable, row in rows}
    coords, dims = coords_and_dims_for_inferencedata(model)

    def group(data: dict[str, np.ndarray], *sample_dims: str) -> xr.Dataset:
        return dict_to_dataset(data, coords=coords, dims=dims, sample_dims=list(sample_dims))

    summary = {"log_density": -np.array([cost for cost, _ in optima]), "n_starts": np.array(hits)}
    groups = {
        "posterior": group({name: row[None, :1] for name, row in values.items()}, "chain", "draw"),
        "optima": group(values | summary, "optimum"),
        "observed_data": group(find_observations(model)),
        "constant_data": group(find_constants(model)),
    }
    return xr.DataTree.from_dict(groups)
