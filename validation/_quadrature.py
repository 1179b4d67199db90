"""The posterior of a model with few parameters, on a grid."""

import numpy as np
from scipy import integrate, interpolate, special

from pmcalib.inference.flat import FlatPosterior

# In the sampler's space, where the posterior is about standard normal. The tails get few nodes.
_REACH = 30.0


def grid_posterior(model, name, sizes):
    """The variable `name` at each node, and each node's posterior mass. `sizes` is by axis."""
    objective = FlatPosterior(model, jacobian=True)
    steps = [np.linspace(-1, 1, size) * np.arcsinh(_REACH) for size in sizes]
    grid = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, len(sizes))
    nodes = np.sinh(grid)
    log_mass = np.log(np.cosh(grid)).sum(axis=1) - [objective(node)[0] for node in nodes]
    weights = special.softmax(log_mass).reshape(sizes)
    inner = weights[(slice(1, -1),) * len(sizes)].sum()
    assert inner > 1 - 1e-4 and weights.max() < 0.25, "the grid does not resolve the posterior"
    evaluate = objective.evaluator([model[name]])
    values = np.array([evaluate(node)[0] for node in nodes])
    return values.reshape(*sizes, *values.shape[1:]), weights


def quantiles(values, weights, probabilities):
    """Quantiles from the increasing `values` of one axis of the grid, and their masses."""
    nodes = np.arange(len(values))
    fine = np.linspace(0, nodes[-1], 20 * len(nodes))
    density = np.maximum(interpolate.CubicSpline(nodes, weights)(fine), 0)
    cumulative = integrate.cumulative_trapezoid(density, initial=0)
    at = np.interp(probabilities, cumulative / cumulative[-1], fine)
    return interpolate.PchipInterpolator(nodes, values)(at)
