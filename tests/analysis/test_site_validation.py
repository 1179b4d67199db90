"""`leave_one_site_out` with `Varying`, against posteriors that are known without each site."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.gp import cov
from scipy import stats
from scipy.special import softmax

import pmcalib as pc
from tests.support import posterior_at

SD = 0.1
BOUNDS = {"a": (-99, 99), "b": (-99, 99)}
LINE = pc.Simulator(lambda x, t: t[0] + t[1] * x[:, 0], bounds=BOUNDS)
# The last experiment repeats the one before. The batches r and s have one site each.
X = np.array([1.0, 2, 3, 1, 2, 3, 1, 2, 3, 2, 1, 2, 3, 1.5, 1.5])
BATCH = np.array(list("pppppppppr") + list("qqqss"))
SPECIMEN = np.append(np.arange(14), 13)
Y = np.cos(2.4 * SPECIMEN) + SD * np.sin(np.arange(len(X)))


def with_draws(model, **draws):
    """A posterior from `(draws, ...)` of theta and of the units."""
    first = {rv.name: np.zeros(rv.type.shape) + 0.5 for rv in model.free_RVs}
    posterior = posterior_at(model, len(draws["theta"]), **first)["posterior"].to_dataset()
    changed = {name: posterior[name].copy(data=values[None]) for name, values in draws.items()}
    theta = draws["theta"]
    changed |= {
        f"theta[{name}]": posterior[f"theta[{name}]"].copy(data=theta[None, :, j])
        for j, name in enumerate(model.coords["parameter"])
    }
    return xr.DataTree.from_dict({"posterior": posterior.assign(changed)})


def conjugate(model, design, prior, errors):
    """Exact draws of ``b ~ N(0, prior)`` given ``Y ~ N(design @ b, errors)``."""
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ np.linalg.solve(errors, design))
    mean = covariance @ design.T @ np.linalg.solve(errors, Y)
    draws = stats.qmc.MultivariateNormalQMC(mean, covariance, rng=0).random(512)
    names = [name for name in ("a_units", "b_units") if name in model]
    ends = np.cumsum([2, *(model[name].type.shape[0] for name in names)])[:-1]
    return with_draws(model, **dict(zip(["theta", *names], np.hsplit(draws, ends), strict=True)))


def assert_gaussian_conditionals(result, covariance, tolerance):
    for s in result["site"].to_numpy():
        at = result["measurement_site"].to_numpy() == s
        gain = np.linalg.solve(covariance[np.ix_(~at, ~at)], covariance[np.ix_(~at, at)]).T
        sd = np.sqrt(np.diag(covariance[np.ix_(at, at)] - gain @ covariance[np.ix_(~at, at)]))
        assert np.all(abs(result["mean"][at] - gain @ Y[~at]) < tolerance * sd)
        np.testing.assert_allclose(result["sd"][at], sd, rtol=tolerance)


@pytest.mark.parametrize("kind", ["plain", "biased", "two sources"])
def test_a_lone_unit_comes_from_the_population(kind):
    """The data pin `a` ten times as tightly as its spread. `b` is lone in two batches as well."""
    priors = {
        "a": pc.Varying(mean=pm.Normal.dist(0, 0.4), spread=1.0, by=SPECIMEN),
        "b": pc.Varying(mean=pm.Normal.dist(0, 0.4), spread=0.2, by=BATCH),
    }
    errors = SD**2 * np.eye(len(X))
    if kind == "two sources":
        halves = {"lab": slice(9), "plant": slice(9, None)}
        fields = {name: pc.FieldData(x=X[at], y=Y[at], noise_sd=SD) for name, at in halves.items()}
        sources = {name: (LINE, field) for name, field in fields.items()}
        model = pc.multi_source_model(sources, discrepancy=None, priors=priors)
    else:
        bias = None
        if kind == "biased":
            bias = pc.CovarianceDiscrepancy(0.5**2 * cov.ExpQuad(1, 1.0))
            errors += 0.5**2 * np.exp(-(np.subtract.outer(X, X) ** 2) / 2)
        field = pc.FieldData(x=X, y=Y, noise_sd=SD)
        model = pc.calibration_model(LINE, field, priors=priors, discrepancy=bias)
    batch = np.unique(BATCH, return_inverse=True)[1]
    design = np.hstack([np.zeros((len(X), 2)), np.eye(14)[SPECIMEN], np.eye(4)[batch] * X[:, None]])
    mean_of = np.eye(2)[np.repeat([0, 1, 0, 1], [1, 1, 14, 4])]
    prior = 0.4**2 * mean_of @ mean_of.T + np.diag(np.repeat([0, 1.0, 0.2**2], [2, 14, 4]))
    idata = conjugate(model, design, prior, errors)

    result = pc.leave_one_site_out(idata, model=model, progressbar=False)
    np.testing.assert_array_equal(result["measurement_site"], SPECIMEN)
    # Three standard errors, if the weights leave 300 of the 512 draws.
    assert_gaussian_conditionals(result, design @ prior @ design.T + errors, 0.17)


def test_a_unit_with_other_sites_is_learned_from_them():
    # With this much noise, no site has a strong hold on its unit.
    noise_sd = 2.0
    unit = np.arange(len(X)) // 5
    x = np.tile(np.linspace(1, 3, 5), 3)
    priors = {"a": pc.Varying(mean=pm.Normal.dist(0, 10), spread=1.0, by=unit)}
    priors["b"] = pm.Normal.dist(0, 10)
    model = pc.calibration_model(LINE, pc.FieldData(x=x, y=Y, noise_sd=noise_sd), priors=priors)
    design = np.column_stack([0 * x, x, np.eye(3)[unit]])
    mean_of = np.eye(2)[[0, 1, 0, 0, 0]]
    prior = 10**2 * mean_of @ mean_of.T + np.diag([0, 0, 1.0, 1, 1])
    errors = noise_sd**2 * np.eye(len(x))
    result = pc.leave_one_site_out(conjugate(model, design, prior, errors), model=model)
    assert_gaussian_conditionals(result, design @ prior @ design.T + errors, 0.1)


def test_a_curved_simulator_with_bounds_agrees_with_quadrature():
    low, high, spread, noise_sd = 0.0, 2.0, 0.6, 0.15
    y = np.exp([0.03, 0.2, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1.1, 1.3, 1.5, 1.7])
    source = pc.Simulator(lambda x, t: np.exp(t[0]) + 0 * x[:, 0], bounds={"a": (low, high)})
    priors = {"a": pc.Varying(mean=pm.Uniform.dist(low, high), spread=spread)}
    field = pc.FieldData(x=np.arange(len(y)), y=y, noise_sd=noise_sd)
    model = pc.calibration_model(source, field, priors=priors)

    grid = np.linspace(low, high, 802)[1:-1]
    population = softmax(-((grid - grid[:, None]) ** 2) / (2 * spread**2), axis=1)
    fit = stats.norm.pdf(y[:, None], np.exp(grid), noise_sd)
    evidence = np.log(population @ fit.T)  # (population's mean, sites)
    quantiles = stats.qmc.Sobol(1 + len(y), rng=0).random(512)

    def pick(weights, quantile):
        return np.sum(weights.cumsum(axis=-1) < quantile * weights.sum(axis=-1)[..., None], axis=-1)

    centre = pick(softmax(evidence.sum(axis=1)), quantiles[:, :1])
    units = pick(population[centre, None] * fit, quantiles[:, 1:, None])
    idata = with_draws(model, theta=grid[centre, None], a_units=grid[units])
    result = pc.leave_one_site_out(idata, model=model, progressbar=False)

    new = softmax(evidence.sum(axis=1, keepdims=True) - evidence, axis=0).T @ population
    mean = new @ np.exp(grid)
    sd = np.sqrt(new @ np.exp(2 * grid) - mean**2 + noise_sd**2)
    assert np.all(abs(result["mean"] - mean) < 0.15 * sd)
    np.testing.assert_allclose(result["sd"], sd, rtol=0.15)

    # One draw still gets the whole population.
    point = with_draws(model, theta=grid[None, [300]], a_units=np.log(y)[None])
    result = pc.leave_one_site_out(point, model=model, progressbar=False)
    np.testing.assert_allclose(result["mean"], population[300] @ np.exp(grid), rtol=0.01)


def test_a_new_unit_has_the_emulators_error_there_and_student_errors_keep_their_tails():
    def predict(x, t):
        return t[:, 0], 0.5 * np.abs(t[:, 0])

    source = pc.CustomEmulator(predict, bounds={"a": (-99, 99)})
    field = pc.FieldData(x=np.arange(4), y=[-1.0, 0.1, 0.2, 1.5])
    priors = {"a": pc.Varying(mean=pm.Normal.dist(0, 1), spread=1.0), "noise_sd": 0.5}
    model = pc.calibration_model(source, field, priors=priors, noise=pc.Noise(nu=4))
    idata = with_draws(model, theta=np.zeros((1, 1)), a_units=np.array([[-1.0, 0.1, 0.2, 1.5]]))
    result = pc.leave_one_site_out(idata, model=model, progressbar=False)
    np.testing.assert_allclose(result["mean"], 0, atol=0.02)
    np.testing.assert_allclose(result["sd"], np.sqrt(1 + 0.5**2 + 2 * 0.5**2), rtol=0.03)
