"""What a nonseparable emulator gives beyond predictions: mean responses and posterior draws."""

import numpy as np
import xarray as xr
from scipy import linalg, stats

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.types import Labels
from pmcalib.data.grids.index import Index
from pmcalib.emulators.nonseparable.algebra.matrix_normal import Solver, all_points
from pmcalib.emulators.nonseparable.options import fix
from pmcalib.emulators.nonseparable.surrogate import NonseparableSurrogate

# The uncertainty of an average costs the square of its sample, so that uses at most this many. It
# was chosen by hand.
_MOST_AVERAGED = 2048
# The most points that are held at once. It bounds memory, and changes no result.
_CHUNK = 2**16


def mean_response(
    emulator: NonseparableSurrogate, inputs: np.ndarray, index: Index | None, *, covariance: bool
) -> xr.Dataset:
    """The mean and spread over the sample `inputs`: equations 14 and 15 of Zhang et al. (2015)."""
    data = emulator.data
    grid, position, variable = data.locate(index)
    if covariance and not grid.size:
        raise ValueError("`covariance` is between positions, and the runs have no numeric `index`.")
    if covariance:
        job = f"The covariance between {len(grid)} positions"
        size = len(grid) ** 2 * data.outputs.shape[2]
        require_memory(24.0 * size, job, "Give a shorter `index`.")
    mean = emulator.predict_grid(inputs, grid)[0]
    average = mean.mean(axis=0)
    mean -= average

    sample = inputs[np.random.default_rng(0).permutation(len(inputs))[:_MOST_AVERAGED]]
    step = max(1, _CHUNK // len(sample))
    variance = []
    for part in np.split(grid, np.arange(step, len(grid), step)):
        terms = data.terms(all_points(sample, part))
        variance.append(emulator.solver.average_variance(*data.encode(sample, part), terms))
    sd = np.sqrt(np.outer(np.concatenate(variance), emulator.output_variances))

    arrays = {"mean": average, "spread": np.sqrt(np.mean(mean**2, axis=0)), "sd": sd}
    if index is None:
        return xr.Dataset({name: array[0, 0] for name, array in arrays.items()})
    result = xr.Dataset({n: ("index", array[position, variable]) for n, array in arrays.items()})
    if covariance:
        products = mean.T @ mean.transpose(2, 0, 1) / len(mean)
        result["covariance"] = ("other_index", "index"), products[variable, position].T
        result["other_index"] = grid[:, 0] if grid.shape[1] == 1 else np.arange(len(grid))
    return index.label(result)


def draw_coefficients(
    emulator: NonseparableSurrogate,
    idata: xr.DataTree | None,
    draws: int,
    rng: np.random.Generator,
    show: bool,
) -> xr.Dataset:
    """Draw the outputs' covariance, which is inverse Wishart, and then the mean's coefficients.

    That is section 3.2 of Zhang et al. (2015), at the mode or at each draw of the hyperparameters.
    """
    data = emulator.data
    correlation = emulator.correlation
    if idata is None:
        drawn = [_draw(emulator.solver, rng) for _ in range(draws)]
        coords: dict[str, Labels] = {"chain": [0], "draw": np.arange(draws)}
        shape = [1, draws]
    else:
        posterior = _read_posterior(idata, list(correlation.values))
        coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        shape = [len(labels) for labels in coords.values()]
        drawn = []
        solve = data.solver(correlation, emulator.partition)
        with progress("Drawing", shape[0] * shape[1], show=show) as advance:
            for chain, draw in np.ndindex(*shape):
                values = posterior.isel(chain=chain, draw=draw, missing_dims="ignore")
                [sampled] = fix(data, [correlation], values, "idata")
                same_factors = np.array_equal(sampled.factors(), correlation.factors())
                if emulator.partition is None and not same_factors:
                    raise ValueError("`idata` has an interaction, but this emulator is separable.")
                drawn.append(_draw(solve(sampled), rng))
                advance()

    _, whitening, trend, mixing = data.reduced
    coefficients = np.array([reduced for reduced, _ in drawn])
    roots = np.array([root for _, root in drawn])
    coefficients = whitening @ (trend + coefficients @ mixing)
    if data.mean == "linear":  # from the unit cube to natural units
        origin = [np.nan if i in data.axes.levels else 0.0 for i in range(len(data.axes))]
        coefficients[:, 0] += data.axes.encode(np.array([origin]))[0] @ coefficients[:, 1:]
        coefficients[:, 1:] /= data.axes.encoded_width[:, None]
    roots = mixing.T @ roots
    names = data.raw_terms(all_points(data.inputs[:2], data.grid[:2])).names
    outputs = list(data.variables or ["y"])
    coords |= {"term": list(names or range(len(whitening))), "output": outputs}
    arrays = {
        "coefficients": (("term", "output"), coefficients),
        "output_covariance": (("output", "other_output"), roots @ roots.swapaxes(1, 2)),
    }
    variables = {
        name: (("chain", "draw", *dims), array.reshape(*shape, *array.shape[1:]))
        for name, (dims, array) in arrays.items()
    }
    return xr.Dataset(variables, coords | {"other_output": outputs})


def _read_posterior(idata: xr.DataTree, names: list[str]) -> xr.Dataset:
    """The hyperparameters, with those that the model fixed."""
    groups = [getattr(idata, group, {}) for group in ("constant_data", "posterior")]
    values = {name: group[name] for group in groups for name in names if name in group}
    if values.keys() != set(names) or not any(name in groups[1] for name in names):
        raise ValueError(
            "`idata` does not hold this emulator's hyperparameters. Pass the result of "
            "`pm.sample(model=emulator.hyperparameter_model())`, or leave it out."
        )
    return xr.Dataset(values)


def _draw(solver: Solver, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and a root of the cross-output covariance."""
    regression = solver.regression
    count = regression.n_outputs
    knots = regression.n_knots
    root = regression.scatter_root
    if count:
        standard = stats.invwishart.rvs(regression.freedom, np.eye(count), random_state=rng)
        root = root @ np.linalg.cholesky(np.atleast_2d(standard))
    mean = regression.coefficients[knots:]
    factor = regression.precision.lower[knots:, knots:]
    normal = linalg.solve_triangular(factor, rng.standard_normal(mean.shape), lower=True, trans="T")
    return mean + normal @ root.T, root
