"""Point estimates, by optimisation from many starts."""

import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pmcalib.analysis.posterior import find_model
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.options import fit_generator, require_count
from pmcalib.backend.runtime.types import RandomSeed
from pmcalib.inference.editing import plain_copy
from pmcalib.inference.optima import climb
from pmcalib.model.varying.population import Frame, UnitsRV


@announcing("Finding the mode")
def fit_map(
    model: pm.Model | None = None,
    *,
    restarts: int = 10,
    method: str = "map",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Find the posterior's mode, in the parameters' natural units.

    A default prior on a log scale puts the mode on that scale. A prior that is an expression puts
    it in the `.dist()`s inside. The units of a `Varying` parameter are integrated out by Laplace's
    method, and reported at their mode given the rest.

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
    model = find_model(model)
    count = require_count(restarts, "restarts")
    if not model.free_RVs:
        raise ValueError("Every parameter of the model is fixed, so there is nothing to fit.")
    names = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, UnitsRV)]
    if names:
        if method == "mle":
            raise ValueError(
                "method='mle' leaves out the priors, and so the population of a `Varying` "
                "parameter. Use method='map'."
            )
        model = plain_copy(model)
        with model:
            # The volume that the units can fill. Without it, the mode has no spread at all.
            volume = sum(pt.log(Frame(*model[n].owner.inputs[-3:]).steps).sum() for n in names)
            pm.Potential("units_volume", volume)
    return climb(model, count, fit_generator(random_seed), likelihood_only=method == "mle")
