"""Point estimates, by optimisation from many starts."""

from typing import Any

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pmcalib.analysis.posterior import find_model
from pmcalib.emulators.emulator import fit_generator, require_count
from pmcalib.models.modes import find_optima, is_separate
from pmcalib.models.objective import Objective
from pmcalib.numerics.parallel import one_blas_thread


def fit_map(
    model: Any = None, *, restarts: int = 10, method: str = "map", random_seed: Any = None
) -> xr.DataTree:
    """Find the posterior's mode, in the parameters' natural units.

    Parameters
    ----------
    model : pm.Model
    restarts : int
        How many starts to climb from.
    method : {"map", "mle"}
        "mle" maximises the likelihood instead, within the priors' support.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataTree
        Its `posterior` has one draw, and `predict` takes it. Its `optima` lists every distinct
        optimum, best first, with its `log_density` and the `n_starts` that reached it.
    """
    from arviz_base import dict_to_dataset

    if method not in ("map", "mle"):
        raise ValueError(f"method={method!r} is unknown. Use 'map' or 'mle'.")
    model, count = find_model(model), require_count(restarts, "restarts")
    if not model.free_RVs:
        raise ValueError("Every parameter of the model is fixed, so there is nothing to fit.")
    with one_blas_thread():
        objective = Objective(model, jacobian=False, likelihood_only=method == "mle")
        draws = objective.prior_draws(fit_generator(random_seed), 4 * count)
        optima: list[tuple[float, np.ndarray]] = []
        hits: list[int] = []
        for found in find_optima(objective, draws, count, rough=False):
            same = [i for i, o in enumerate(optima) if not is_separate(objective, o, found, 0.05)]
            if same:
                hits[same[0]] += 1
            else:
                optima.append(found)
                hits.append(1)

    variables = model.free_RVs + model.deterministics
    evaluate = objective.evaluator(variables)
    rows = zip(variables, zip(*(evaluate(point) for _, point in optima), strict=True), strict=True)
    values = {variable.name: np.array(row) for variable, row in rows}
    coords, dims = coords_and_dims_for_inferencedata(model)

    def group(data: dict[str, Any], *sample_dims: str) -> xr.Dataset:
        return dict_to_dataset(data, coords=coords, dims=dims, sample_dims=list(sample_dims))

    summary = {"log_density": -np.array([cost for cost, _ in optima]), "n_starts": np.array(hits)}
    groups = {
        "posterior": group({name: row[None, :1] for name, row in values.items()}, "chain", "draw"),
        "optima": group(values | summary, "optimum"),
        "observed_data": group(find_observations(model)),
        "constant_data": group(find_constants(model)),
    }
    return xr.DataTree.from_dict(groups)
