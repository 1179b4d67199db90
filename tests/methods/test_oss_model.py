from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import linalg, stats

import pmcalib as pc
from pmcalib.analysis.posterior import find_calibrations
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.datasets.oss import fragile_wave
from pmcalib.emulators.on_site import layout as site_layout
from pmcalib.inference import laplace
from pmcalib.model import planning
from tests.likelihood.dense import as_uniforms
from tests.support import PLAIN, altered, log_likelihood, posterior_at

BOUNDS = {"u1": (0, 1), "u2": (0, 1)}
POINT = {
    "theta": np.array([0.7, 0.3]),
    "noise_sd": 0.05,
    "discrepancy_sd": 0.4,
    "discrepancy_lengthscale": np.array([0.3]),
}
SITES, FIELD_X = np.array([0.3, 0.45, 0.6, 0.7]), np.array([0.6, 0.3, 0.45, 0.3, 0.6, 0.6])


def make_runs(design):
    return pc.Ensemble(x=design[["x"]], t=design[list(BOUNDS)], y=design["y"], bounds=BOUNDS)


@pytest.fixture(scope="module")
def small():
    """Failed runs, replicates, and a last site that is added later and has no field data."""
    design = pc.on_site_design({"x": SITES}, 25, BOUNDS, random_seed=2)
    design["y"] = fragile_wave(*design.to_numpy().T)
    with pytest.warns(UserWarning, match="runs failed"):
        first = pc.OnSiteEmulator.fit(
            make_runs(design[:75]), kernel="gaussian", nugget=1e-4, **PLAIN
        )
    emulator = first.add_sites(make_runs(design[75:].dropna()))
    y = np.array([0.1, 0.9, -0.4, 0.95, 0.15, 0.05])
    priors = {name: pm.LogNormal.dist(-1, 0.3) for name in list(POINT)[1:]}
    priors["theta"] = pm.Uniform.dist([0.68, 0.28], [0.72, 0.32])
    before, model = (
        pc.oss_model(e, pc.FieldData(x=FIELD_X, y=y), priors=priors, restarts=2)
        for e in (first, emulator)
    )
    return SimpleNamespace(runs=design.dropna(), emulator=emulator, y=y, model=model, before=before)


def joint(small, x, theta, noise_sd, discrepancy_sd, discrepancy_lengthscale):
    """The paper's joint mean and covariance of all the runs and of measurements at `x`.

    It takes complex parameters, for derivatives by the complex step.
    """
    site = np.searchsorted(SITES, np.concatenate([small.runs["x"], x]))
    u = np.vstack([small.runs[list(BOUNDS)], np.tile(theta, (len(x), 1))])
    fitted, n = small.emulator.summary().iloc[site], len(small.runs)
    z = u / fitted[["lengthscale[u1]", "lengthscale[u2]"]].to_numpy()
    run = np.minimum(np.arange(len(site)), n)
    correlation = np.exp(-np.sum((z[:, None] - z) ** 2, axis=-1))
    correlation += (run[:, None] == run) * fitted["nugget"].to_numpy()
    covariance = (site[:, None] == site) * correlation * fitted["sd"].to_numpy() ** 2
    gaps = (x[:, None] - x) / discrepancy_lengthscale
    field = discrepancy_sd**2 * np.exp(-(gaps**2)) + noise_sd**2 * np.eye(len(x))
    mean = small.runs.groupby("x")["y"].mean().to_numpy()[site]
    return mean, covariance + linalg.block_diag(np.zeros((n, n)), field)


def dense_density(small, **values):
    """log p(runs, field) - log p(runs), by elimination on the whole joint matrix."""
    mean, matrix = joint(small, FIELD_X, **values)
    residual, terms = np.concatenate([small.runs["y"], small.y]) - mean + 0j, []
    for i in range(len(matrix)):
        terms.append(-(residual[i] ** 2 / matrix[i, i] + np.log(2 * np.pi * matrix[i, i])) / 2)
        residual = residual - matrix[i] * residual[i] / matrix[i, i]
        matrix = matrix - np.outer(matrix[i], matrix[i]) / matrix[i, i]
    return sum(terms[len(small.runs) :])


def dense_prediction(small, x, known, **values):
    """Equations 20 and 21: measurements at `x`, given the runs and the `known` field data."""
    mean, matrix = joint(small, np.concatenate([FIELD_X[known], x]), **values)
    given = np.concatenate([small.runs["y"], small.y[known]])
    old, new = slice(len(given)), slice(len(given), None)
    weights = np.linalg.solve(matrix[old, old], matrix[old, new]).T
    return mean[new] + weights @ (given - mean[old]), matrix[new, new] - weights @ matrix[old, new]


def test_density_and_gradient_equal_the_dense_joint_gaussian(small):
    model = small.model
    assert log_likelihood(model, **POINT) == pytest.approx(
        dense_density(small, **POINT).real, abs=1e-8
    )
    variables = [model[name] for name in POINT]
    gradient = pytensor.grad(pm.logp(model["y"], small.y), variables)
    found = Interpreter(variables, gradient)(*map(np.asarray, POINT.values()))
    for (name, value), slopes in zip(POINT.items(), found, strict=True):
        steps = 1e-30j * np.eye(np.size(value)).reshape(-1, *np.shape(value))
        dense = [dense_density(small, **POINT | {name: value + h}).imag / 1e-30 for h in steps]
        np.testing.assert_allclose(np.ravel(slopes), dense, rtol=1e-8)


class Unit(np.random.Generator):
    """Normal draws that are all 0 but the one at `position`. They expose a linear map exactly."""

    def __init__(self, position):
        super().__init__(np.random.PCG64(0))
        self.position, self.count = position, 0

    def spawn(self, count):
        return [self] * count

    def random(self, size):
        return as_uniforms(self.standard_normal(size))

    def standard_normal(self, size=None):
        numbers = self.count + np.arange(np.prod(size, dtype=int)).reshape(size)
        self.count += numbers.size
        return (numbers == self.position).astype(float)


def test_prediction_at_a_new_site_equals_the_dense_joint_gaussian(small):
    idata, x = posterior_at(small.model, **POINT), np.array([0.7, 0.3])

    def draw(rng):
        return pc.predict(idata, model=small.model, x=x, random_seed=rng)["observation"][0, 0].data

    centre = draw(zeros := Unit(-1))
    root = np.array([draw(Unit(position)) - centre for position in range(zeros.count)])
    mean, covariance = dense_prediction(small, x, slice(None), **POINT)
    np.testing.assert_allclose(centre, mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=0, atol=1e-8)


def test_a_posterior_serves_the_model_with_added_sites(small):
    estimate = pc.fit_map(small.before, restarts=1)
    with pytest.raises(ValueError, match=r"no runs: \(x=0.7\).*add_sites"):
        pc.predict(estimate, model=small.before, x=[0.7])
    a, b = (
        pc.predict(estimate, model=model, x=[0.3], random_seed=0)
        for model in (small.before, small.model)
    )
    xr.testing.assert_equal(a, b)
    assert np.isfinite(pc.predict(estimate, model=small.model, x=[0.7])["reality"]).all()


def test_leaving_a_site_out_equals_the_dense_joint_gaussian(small):
    result = pc.leave_one_site_out(posterior_at(small.model, **POINT), model=small.model)
    assert list(result["measurement_site"]) == [0, 1, 2, 1, 0, 0]
    for site in SITES[:3]:
        own = np.equal(FIELD_X, site)
        mean, covariance = dense_prediction(small, FIELD_X[own], ~own, **POINT)
        np.testing.assert_allclose(result["mean"][own], mean, atol=1e-8)
        np.testing.assert_allclose(result["sd"][own], np.diag(covariance) ** 0.5, atol=1e-8)


@pytest.mark.parametrize("replicates", [1, 3])
def test_leaving_a_site_out_takes_its_pull_out_of_the_posterior(replicates):
    # An unknown constant with a flat prior, whose posterior is known with and without each site.
    rng = np.random.default_rng(0)
    x, y = np.repeat(np.arange(8.0), replicates), rng.normal(0, 1, 8 * replicates)
    simulator = pc.Simulator(lambda x, theta: theta[0] + 0 * x[:, 0], bounds={"c": (-9, 9)})
    model = pc.calibration_model(simulator, pc.FieldData(x=x, y=y, noise_sd=1))
    idata = posterior_at(model, draws=400, theta=[0.0])
    draws = stats.norm.ppf((np.arange(400) + 0.5) / 400, y.mean(), len(y) ** -0.5)
    idata["posterior"]["theta"] = idata["posterior"]["theta"].copy(data=draws[None, :, None])
    result = pc.leave_one_site_out(idata, model=model)
    np.testing.assert_allclose(result["mean"], [y[x != site].mean() for site in x], atol=0.02)
    np.testing.assert_allclose(result["sd"], np.sqrt(1 + 1 / (7 * replicates)), rtol=0.01)


def test_curves_equal_the_emulators_own_prediction():
    design, grid = pc.on_site_design({"x": SITES}, 30, BOUNDS, random_seed=0), np.linspace(0, 1, 6)
    x, u1, u2 = design.to_numpy().T[..., None]
    y = np.sin(4 * u1 * grid + x) * (x > 0.4) + u2 * grid**2 * (x > 0.4)
    runs = pc.Ensemble(x=design[["x"]], t=design[list(BOUNDS)], y=y, index=grid, bounds=BOUNDS)
    emulator = pc.OnSiteEmulator.fit(runs, n_basis=2)
    # One output a site, so that the measurements are independent.
    sites, column, measured = SITES[[2, 0, 3]], [4, 1, 2], np.full((3, 6), np.nan)
    measured[range(3), column] = values = [0.5, 0.02, 0.9]
    field = pc.FieldData(x=sites, y=measured, index=grid, noise_sd=0.1)
    model = pc.oss_model(emulator, field, discrepancy=None, priors={"theta": [0.7, 0.3]})
    mean, sd = emulator.predict(x=sites, t=[[0.7, 0.3]]).to_dataarray().data[:, range(3), column]
    expected = stats.norm.logpdf(values, mean, np.hypot(sd, 0.1)).sum()
    assert log_likelihood(model) == pytest.approx(expected, abs=1e-8)


@pytest.fixture(scope="module")
def problem():
    problem = pc.datasets.on_site_problem()
    return SimpleNamespace(**vars(problem), emulator=pc.OnSiteEmulator.fit(problem.runs))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_search_finds_the_narrow_true_mode(seed):
    problem = pc.datasets.on_site_problem(n_runs=120, random_seed=seed)
    model = pc.oss_model(problem.runs, problem.field, kernel="gaussian", restarts=8)
    start = find_calibrations(model)["y"].members[0].region.theta[0]
    np.testing.assert_allclose(start, [0.8, 0.2], atol=0.05)


@pytest.mark.parametrize("options", [{}, {"modular": True, "theta_prior": "uniform"}])
def test_posterior_covers_the_truth(problem, options):
    model = pc.oss_model(problem.emulator, problem.field, **options)
    # Theta has a long tail, and one visit to it decides the R-hat of two short chains.
    idata = pm.sample(1000, tune=500, chains=4, cores=1, model=model, random_seed=1, quiet=True)
    low, high = idata.posterior["theta"].quantile([0.025, 0.975], ["chain", "draw"])
    assert np.all((low < [0.8, 0.2]) & (high > [0.8, 0.2]) & (high - low < 0.15))
    assert az.rhat(idata, var_names="theta")["theta"].max() < 1.03
    assert ("discrepancy_sd" in idata.posterior) == (not options)
    if options:
        found = idata.constant_data
        assert found.sizes["optimum"] > 1 and np.all(np.diff(found["modular_log_density"]) < 0)
        np.testing.assert_allclose(found["modular_theta"][0], [0.8, 0.2], atol=0.03)
        fixed = find_calibrations(model)["y"].fixed
        assert fixed["discrepancy_sd"] == found["modular_discrepancy_sd"]


def test_modular_model_inside_a_users_model(problem):
    with pm.Model() as model:
        priors = {"discrepancy_sd": pm.HalfNormal("size"), "noise_sd": 0.02}
        pc.oss_model(problem.emulator, problem.field, modular=True, priors=priors, name="seal")
    assert [rv.name for rv in model.free_RVs] == ["size", "seal::theta_unit"]
    assert "seal::modular_discrepancy_lengthscale" in model.named_vars


def test_theta_priors(small):
    field = pc.FieldData(x=SITES, y=np.zeros(4), noise_sd=5)
    for name, shape in [("beta", 2), ("uniform", 1)]:
        model = pc.oss_model(small.emulator, field, discrepancy=None, theta_prior=name, restarts=1)
        found = Interpreter([], [pm.logp(model.free_RVs[0], POINT["theta"])])()[0]
        np.testing.assert_allclose(found, stats.beta.logpdf(POINT["theta"], shape, shape))


def test_separate_modes_are_reported_and_smc_weighs_them():
    # The simulator cannot tell u from -u, and the prior gives the positive mode 3 parts in 4.
    bounds, sites = {"u": (-1, 1)}, np.linspace(1, 2, 4)
    design = pc.on_site_design({"x": sites}, 20, bounds, random_seed=0)
    y = design["x"] * design["u"] ** 2
    runs = pc.Ensemble(x=design[["x"]], t=design[["u"]], y=y, bounds=bounds)
    field = pc.FieldData(x=sites, y=sites / 4, noise_sd=0.02)
    priors = {"u": pm.Triangular.dist(lower=-1, c=0.9, upper=1)}
    with pytest.warns(UserWarning, match="2 or more separate modes.*sample_smc"):
        model = pc.oss_model(runs, field, discrepancy=None, priors=priors)
    optima = pc.fit_map(model)["optima"]
    np.testing.assert_allclose(optima["theta"][:, 0], [0.5, -0.5], atol=0.01)
    idata = pm.sample_smc(1000, model=model, chains=2, cores=1, random_seed=1, progressbar=False)
    u = idata.posterior["theta"].to_numpy()
    assert np.abs(np.abs(u) - 0.5).max() < 0.05
    assert np.mean(u > 0) == pytest.approx(0.75, abs=0.06)


def test_short_variances_leave_a_large_model_as_it_was(problem, monkeypatch):
    monkeypatch.setattr(site_layout, "_CHEAP", 0)
    monkeypatch.setattr(site_layout, "_CHEAP_TO_SEARCH", 0)
    priors = {"discrepancy_sd": 0.7, "discrepancy_lengthscale": 0.5, "noise_sd": 0.02}
    short, exact = (
        pc.oss_model(emulator, problem.field, priors=priors)
        for emulator in (problem.emulator, altered(problem.emulator, tolerance=0.0))
    )
    near = [0.8, 0.2] + 0.005 * np.random.default_rng(0).standard_normal((5, 2))
    errors = np.abs(
        [
            log_likelihood(short, theta_unit=u) - log_likelihood(exact, theta_unit=u)
            for u in [*near, [0.2, 0.8]]
        ]
    )
    assert 0 < errors[:-1].max() < 0.02 and errors[-1] < 1e-12
    idata = posterior_at(short, draws=20, theta_unit=[0.8, 0.2])
    a, b = (pc.predict(idata, model=m, random_seed=0)["reality"] for m in (short, exact))
    np.testing.assert_allclose(a, b, atol=0.002)


@pytest.mark.parametrize(
    "order, misfit, correlation, learned",
    [(200, 5, 0, True), (10, 5, 0, False), (10, 50, 0, True), (10, 5, 0.8, True)],
)
def test_a_costly_and_mild_posterior_does_without_the_learned_map(
    problem, monkeypatch, order, misfit, correlation, learned
):
    monkeypatch.setattr(planning, "_COSTLY_ORDER", order)
    monkeypatch.setattr(laplace, "_misfit", lambda *_: misfit)
    monkeypatch.setattr(laplace, "_correlation", lambda *_: correlation)
    model = pc.oss_model(problem.emulator, problem.field, restarts=4)
    assert find_calibrations(model)["y"].plan.needs_map == learned


def test_mistakes_are_reported_before_the_fit(problem, monkeypatch):
    monkeypatch.delattr(pc.OnSiteEmulator, "fit")
    stray = pc.FieldData(x=pd.DataFrame({"x": [0.5]}), y=[1.0])
    for message, field, options in [
        (r"1 site with no runs: \(x=0.5\)", stray, {}),
        ("theta_prior='flat'", problem.field, {"theta_prior": "flat"}),
        ("`restarts` is 0", problem.field, {"restarts": 0}),
        ("`discrepancy` is None", problem.field, {"modular": True, "discrepancy": None}),
    ]:
        with pytest.raises(ValueError, match=message):
            pc.oss_model(problem.runs, field, **options)
