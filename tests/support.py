"""Ways to exercise a model without the ten seconds that compiling one takes."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.compiled.interpreter import Interpreter
from pmcalib.runtime.facade import core, wrap

#: The options of a `fit` that give the published emulator.
PLAIN = {"transform": None, "warp": None, "align": None}


def log_likelihood(model, name="y", **values):
    """The joint log density of `name`, at natural values of the model's free variables."""
    density = pm.logp(model[name], model.rvs_to_values[model[name]])
    given = [np.asarray(values[rv.name], dtype=float) for rv in model.free_RVs]
    return float(Interpreter(model.free_RVs, [density])(*given)[0])


def posterior_at(model, draws=1, **values):
    """A posterior that repeats one point, given by the natural values of the free variables."""
    variables = model.free_RVs + model.deterministics
    given = [np.asarray(values[rv.name], dtype=float) for rv in model.free_RVs]
    arrays = {}
    for variable, value in zip(
        variables, Interpreter(model.free_RVs, variables)(*given), strict=True
    ):
        name, shape = variable.name, np.shape(value)
        dims = model.named_vars_to_dims.get(name) or [f"{name}_{k}" for k in range(len(shape))]
        coords = {dim: list(model.coords[dim]) for dim in dims if dim in model.coords}
        repeated = np.broadcast_to(value, (1, draws, *shape))
        arrays[name] = xr.DataArray(repeated, coords, ("chain", "draw", *dims))
    posterior = xr.Dataset(arrays, {"chain": [0], "draw": np.arange(draws)})
    return xr.DataTree.from_dict({"posterior": posterior})


def altered(emulator, **fields):
    """An emulator with some fields of its core replaced."""
    return wrap(type(emulator), replace(core(emulator), **fields))
