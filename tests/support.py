"""Ways to exercise a model without the ten seconds that compiling one takes."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import join_nonshared_inputs
from pytensor.gradient import hessian_vector_product

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.laplace import whitening_starts
from pmcalib.inference.search import ModeSearch
from pmcalib.inference.start import whiten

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


def about_the_mode(model):
    """The flat posterior, whose origin is the mode and whose unit is about the sd there."""
    if not model["y"].owner.op.calibration.plan.reparametrize:
        model = model.copy()
        source = model["y"].owner.op.calibration.problem.source
        if "emulator_raw" in model:
            # From its prior's centre, a joint emulator climbs to a poor mode.
            model.set_initval(model["emulator_raw"], list(source.starts.values())[-1].value)
        plain = FlatPosterior(model)
        search = ModeSearch(plain, np.random.default_rng(0), 2)
        cost, point = best = search.optima[0]
        if plain.has_gradient:
            root = search.mode_at(best).root
        else:
            steps = 0.1 * np.eye(len(point))
            rises = [plain.cost(point + s) + plain.cost(point - s) - 2 * cost for s in steps]
            root = steps / np.sqrt(rises)
        for name, start in whitening_starts(plain, point, root).items():
            whiten(model, model[name], start)
            model.set_initval(model[name], None)
    return FlatPosterior(model)


def altered(emulator, **fields):
    """An emulator with some fields of its core replaced."""
    return wrap(type(emulator), replace(core(emulator), **fields))


def curvature(cost, variables, point):
    """The Hessian of `cost` by PyTensor, and by differences of its gradient, at a dict `point`."""
    [cost], flat = join_nonshared_inputs(point, [cost], variables)
    direction, at = flat.type(), np.concatenate([point[v.name] for v in variables], axis=None)
    gradient = Interpreter([flat], [pytensor.grad(cost, flat)])
    product = Interpreter([flat, direction], [hessian_vector_product(cost, flat, direction)])

    def differences(step):
        moves = step * np.eye(len(at))
        return np.array([gradient(at + m)[0] - gradient(at - m)[0] for m in moves]) / (2 * step)

    found = np.array([product(at, row)[0] for row in np.eye(len(at))])
    return found, (4 * differences(0.002) - differences(0.004)) / 3


def assert_same_hessian(found, expected, tolerance):
    """Each entry is judged against the diagonal, so that units do not matter."""
    scale = np.outer(*[np.sqrt(np.abs(np.diag(expected)))] * 2)
    np.testing.assert_allclose(found / scale, expected / scale, atol=tolerance, rtol=tolerance)
