"""Point estimates, by optimisation from many starts."""

import pymc as pm
import xarray as xr

from pmcalib.analysis.posterior import find_model
from pmcalib.runtime.options import fit_generator, require_count
from pmcalib.runtime.types import RandomSeed
from pmcalib.sampling.optima import climb


def fit_map(
    model: pm.Model | None = None,
    *,
    restarts: int = 10,
    method: str = "map",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Find the posterior's mode, in the parameters' natural units.

    A default prior on a log scale puts the mode on that scale. A prior that is an expression puts
    it in the `.dist()`s inside.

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
    if method not in ("map", "mle"):
        raise ValueError(f"method={method!r} is unknown. Use 'map' or 'mle'.")
    model, count = find_model(model), require_count(restarts, "restarts")
    if not model.free_RVs:
        raise ValueError("Every parameter of the model is fixed, so there is nothing to fit.")
    return climb(model, count, fit_generator(random_seed), likelihood_only=method == "mle")
