"""Ways to exercise a model without the ten seconds that compiling one takes.

A test of behaviour reaches the package's private parts through this file, so that moving one
breaks little. Only a test of the private part itself imports it.
"""

import re
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import join_nonshared_inputs
from pytensor.gradient import hessian_vector_product

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime import memory
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.design.sequential.loop import _Runs
from pmcalib.emulators.many_sites import knots
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.laplace import whitening_starts
from pmcalib.inference.search import ModeSearch
from pmcalib.inference.start import whiten
from pmcalib.likelihood.marginals import marginals

#: The options of a `fit` that give the published emulator.
PLAIN = {"transform": None, "warp": None, "align": None}


def interpret(inputs, outputs):
    """Like `pytensor.function`, for a list of outputs, with nothing compiled."""
    return Interpreter(inputs, outputs)


def evaluate(*graphs):
    """The values of graphs that have no inputs."""
    return interpret([], graphs)()


def values_at(model, outputs, values):
    """`outputs` at natural values of the model's free variables, given by name."""
    given = [np.asarray(values[rv.name], dtype=float) for rv in model.free_RVs]
    return interpret(model.free_RVs, outputs)(*given)


def flat_posterior(model, **options):
    """From one unconstrained vector to minus the log density, and its gradient.

    The default is the density that a sampler sees, and `jacobian=False` gives the natural one.
    """
    return FlatPosterior(model, **options)


def mean_and_variance(layout, count, values):
    """Of each of the `count` outputs of a layout, as the likelihood sees them."""
    return marginals(layout, count, values)


def log_likelihood(model, name="y", **values):
    """The joint log density of `name`, at natural values of the model's free variables."""
    density = pm.logp(model[name], model.rvs_to_values[model[name]])
    return float(values_at(model, [density], values)[0])


def posterior_at(model, draws=1, **values):
    """A posterior that repeats one point, given by the natural values of the free variables."""
    variables = model.free_RVs + model.deterministics
    arrays = {}
    for variable, value in zip(variables, values_at(model, variables, values), strict=True):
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


def domain_of(source):
    """The inputs of an ensemble or an emulator, with their scales and the box that runs cover."""
    return core(source).domain


def noise_of_runs(runs):
    """The `y_sd` of an ensemble, `(runs, outputs)`."""
    return core(runs).sd.read()


def as_sequential_result(runs, *, failures, rounds, converged):
    """What `sequential_design` would return, with nothing run."""
    result = wrap(_Runs, core(runs))
    result.failures = failures
    result.rounds = rounds
    result.converged = converged
    return result


def set_memory(monkeypatch, n_bytes):
    """Pretend that the machine has this much."""
    monkeypatch.setattr(memory, "total_memory", lambda: n_bytes)


def set_most_exact_sites(monkeypatch, count):
    """Above this many sites, an emulator's error is interpolated from knots."""
    monkeypatch.setattr(knots, "MOST_EXACT_SITES", count)


def forbid_search(monkeypatch):
    """Make any search for a mode fail."""
    monkeypatch.delattr(FlatPosterior, "minimise")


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


def fall_time(distance, radius, drag):
    """The ball drop's law, `(balls, distances)`."""
    rate = np.reshape(drag, (-1, 1)) / np.reshape(radius, (-1, 1))
    return np.arccosh(np.exp(rate * np.asarray(distance))) / np.sqrt(9.8 * rate)


def number_after(words, message):
    """The number that follows these words, to be compared within a tolerance and not by digits."""
    match = re.search(re.escape(words) + r" (-?\d+(\.\d+)?(e[-+]?\d+)?)", message)
    assert match, f"No number follows {words!r} in {message!r}"
    return float(match[1])
