import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.backend.tapes.recorder import Recorder
from pmcalib.emulators.joint import source as joint_emulator
from pmcalib.emulators.joint.op import RunsDensity
from tests.support import PLAIN, fall_time, flat_posterior

GRID, SITES = np.linspace(0.2, 1, 5), np.array([0.2, 0.5, 0.8])
BOUNDS = {"height": (1.0, 3.0), "rate": (0.5, 2.5)}
QUIET = {"random_seed": 1, "chains": 2, "cores": 1, "draws": 500, "quiet": True}


def simulate(x, t, grid=GRID):
    height, rate = np.atleast_2d(t).T[:, :, None]
    return height * np.exp(-rate * grid * (0.5 + np.reshape(x, (-1, 1))))


def make_runs(count=24, unit=1.0, offset=0.0):
    design = qmc.scale(qmc.LatinHypercube(3, rng=0).random(count), [0, 1, 0.5], [1, 3, 2.5])
    y = offset + unit * simulate(design[:, 0], design[:, 1:])
    return pc.Ensemble(x=unit * design[:, 0], t=design[:, 1:], y=y, index=GRID, bounds=BOUNDS)


def make_field(theta=(2.0, 1.2), unit=1.0, offset=0.0, seed=0):
    y = np.random.default_rng(seed).normal(simulate(SITES, theta), 0.02)
    return pc.FieldData(x=unit * SITES, y=offset + unit * y, index=GRID)


RUNS, FIELD = make_runs(), make_field()


def mode(model, name="theta"):
    return pc.fit_map(model, restarts=2, random_seed=0).posterior[name].values[0, 0]


def sampler_mode(model, name="theta"):
    objective = flat_posterior(model)
    point = objective.minimise(objective.centre, np.ones(len(objective.centre)))[1]
    return objective.evaluator([model[name]])(point)[0]


@pytest.fixture(scope="module")
def sampled():
    model = pc.svdgp_model(RUNS, FIELD, n_basis=3)
    return model, pm.sample(model=model, **QUIET)


def test_the_joint_model_recovers_theta(sampled):
    _, idata = sampled
    theta = idata.posterior["theta"]
    assert az.rhat(idata, var_names="theta")["theta"].max() < 1.02
    assert np.all(
        abs(theta.mean(("chain", "draw")) - [2.0, 1.2]) < 3 * theta.std(("chain", "draw"))
    )
    assert np.all(theta.std(("chain", "draw")) < 0.1)
    lengthscale = idata.posterior["emulator_lengthscale"]
    assert lengthscale.dims[2:] == ("component", "input") and lengthscale.std("draw").min() > 0
    assert lengthscale["input"].values.tolist() == ["x0", "height", "rate"]


def test_only_the_field_data_count_in_loo(sampled):
    model, idata = sampled[0], sampled[1].copy()
    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    assert list(idata.log_likelihood.data_vars) == ["y"]
    assert idata.log_likelihood["y"].shape == (2, 500, 15)


def test_predictions_average_over_the_hyperparameters(sampled):
    model, idata = sampled
    options = {"model": model, "x": [0.35], "draws": 100, "random_seed": 0, "progressbar": False}
    for found, theta in [
        (pc.predict(idata, **options)["reality"], [2.0, 1.2]),
        (pc.predict(idata, t={"rate": 2.0, "height": 1.5}, **options)["simulator"], [1.5, 2.0]),
    ]:
        error = found.mean(("chain", "draw")) - simulate(0.35, theta)
        assert np.all(abs(error) < 3.5 * found.std(("chain", "draw"))) and abs(error).max() < 0.05


def test_prior_and_posterior_predictive_draws_work_without_a_warning(sampled):
    model, idata = sampled
    quick = {"model": model, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    prior = pm.sample_prior_predictive(20, **quick).prior_predictive
    assert np.isfinite(prior["y"]).all() and np.isfinite(prior["emulator_runs"]).all()
    few = idata.isel(draw=slice(20))
    y = pm.sample_posterior_predictive(few, progressbar=False, **quick).posterior_predictive["y"]
    np.testing.assert_allclose(y.mean(("chain", "draw")), idata.observed_data["y"], atol=0.08)


def test_an_evaluation_factorises_each_component_once(sampled, monkeypatch):
    objective, calls, record = flat_posterior(sampled[0]), [], Recorder.record

    def counting(recorder, node, inputs):
        calls.append(node.op)
        return record(recorder, node, inputs)

    monkeypatch.setattr(Recorder, "record", counting)
    assert np.isfinite(objective(objective.centre)[0])
    assert sum(isinstance(op, RunsDensity) for op in calls) == 1


def test_fixed_hyperparameters_are_a_fitted_emulator():
    models = [
        pc.svdgp_model(RUNS, FIELD, hyperparameters="fixed", n_basis=3),
        pc.svdgp_model(pc.GPEmulator.fit(RUNS, n_basis=3), FIELD),
    ]
    for model in models:
        assert [rv.name for rv in model.basic_RVs] == ["theta", "noise_sd", "y"]
    np.testing.assert_array_equal(*map(mode, models))


@pytest.mark.parametrize(("maps", "rtol"), [(PLAIN, 1e-4), ({}, 1e-2)])
def test_units_and_offsets_change_nothing(maps, rtol):
    runs, field = make_runs(24, 1e9, 1e12), make_field(unit=1e9, offset=1e12)
    scaled, plain = (
        pc.svdgp_model(*data, n_basis=3, **maps) for data in [(runs, field), (RUNS, FIELD)]
    )
    np.testing.assert_allclose(sampler_mode(scaled), sampler_mode(plain), rtol=rtol)


def test_the_default_discrepancy_is_for_scalar_output_alone():
    scalar = pc.Ensemble(x=RUNS.x, t=RUNS.t, y=RUNS.y[:, 0])
    field = pc.FieldData(x=SITES, y=simulate(SITES, [2.0, 1.2])[:, 0], noise_sd=0.05)
    model = pc.svdgp_model(scalar, field)
    assert "discrepancy_lengthscale" in model and "truncation_sd" not in model
    assert "discrepancy_sd" not in pc.svdgp_model(scalar, field, discrepancy=None)
    assert "discrepancy_sd" not in pc.svdgp_model(RUNS, FIELD, n_basis=1)


@pytest.mark.parametrize(
    "priors",
    [
        {"emulator_nugget": 0},
        {"emulator_lengthscale": [1.0, 4.0, 3.0], "truncation_sd": 0.01},
        {"emulator_sd": 2.0, "emulator_lengthscale": 2.0, "emulator_nugget": 1e-4},
        {"emulator_sd": 2, "emulator_lengthscale": 2, "emulator_nugget": 0, "truncation_sd": 0.01},
    ],
)
def test_hyperparameters_can_be_fixed(priors):
    model = pc.svdgp_model(RUNS, FIELD, n_basis=3, priors=priors)
    assert not priors.keys() & model.named_vars.keys()
    np.testing.assert_allclose(mode(model), [2.0, 1.2], atol=0.15)


def test_an_emulator_without_field_data():
    model = pc.svdgp_model(RUNS, n_basis=4, name="alone")
    assert "alone::y" not in model
    idata, t = pc.fit_map(model, restarts=1), [[1.5, 1.0], [2.5, 2.0]]
    options = {"model": model, "x": 0.4, "draws": 200, "random_seed": 0, "progressbar": False}
    found = pc.predict(idata, t=t, **options)["simulator"]
    assert found.dims == ("chain", "draw", "site", "index")
    np.testing.assert_allclose(found.mean(("chain", "draw")), simulate([0.4, 0.4], t), atol=0.02)
    with pytest.warns(UserWarning, match="'rate' reaches 9"):
        pc.predict(idata, t=[2.0, 9.0], **options)
    own = pc.predict(idata, **options)["simulator"].mean(("chain", "draw"))
    theta = idata.posterior["alone::theta"].values[0, 0]
    np.testing.assert_allclose(own, simulate(0.4, theta), atol=0.05)
    with pytest.raises(ValueError, match="different model"):
        pc.predict(idata, **options | {"model": pc.svdgp_model(make_runs(20), name="alone")})


def test_a_model_that_would_take_hours_says_so_before_it_fits_anything(monkeypatch):
    monkeypatch.setattr(joint_emulator, "fit_components", None)
    with pytest.raises(UserWarning, match=r'hours.*hyperparameters="fixed"'):
        pc.svdgp_model(make_runs(1000), FIELD, n_basis=4)
    with pytest.raises(MemoryError, match='hyperparameters="fixed"'):
        pc.svdgp_model(make_runs(200_000), FIELD)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hyperparameters": "map"}, "'joint' or 'fixed'"),
        ({"nugget": 0.1}, "emulator_nugget"),
        ({"hyperparameters": "fixed", "truncation_error": False}, "joint model alone"),
        ({"hyperparameters": "fixed", "field": None}, "`field` is missing"),
        ({"field": None, "trend": "linear"}, "needs field data"),
        ({"priors": {"emulator_size": 1.0}}, "'emulator_sd'"),
        ({"priors": {"emulator_nugget": -1.0}}, "0 or more"),
        ({"priors": {"emulator_sd": [1.0, 2.0]}}, r"shape \(1,\)"),
        ({"priors": {"hieght": 1.0}}, "'height'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pc.svdgp_model(RUNS, **{"field": FIELD, "n_basis": 1} | arguments)


def test_a_fitted_emulator_has_nothing_to_sample():
    emulator = pc.GPEmulator.fit(RUNS, n_basis=2)
    with pytest.raises(TypeError, match="Pass the `Ensemble`"):
        pc.svdgp_model(emulator, FIELD, hyperparameters="joint")
    model = pc.svdgp_model(emulator, FIELD)
    with pytest.raises(ValueError, match="its own `predict"):
        pc.predict(pc.fit_map(model, restarts=1), model=model, x=0.5, t=[2.0, 1.0])


@pytest.mark.parametrize("kind", ["joint", "GPEmulator", "LocalGPEmulator", "PPGaSPEmulator"])
def test_categorical_controls_have_no_order(kind):
    def output(metal, t):
        return simulate(pd.Series(metal).map({"iron": 0.1, "lead": 0.9, "tin": 0.2}), t)

    t = qmc.scale(qmc.LatinHypercube(2, rng=1).random(45), [1, 0.5], [3, 2.5])
    metal, measured = np.resize(["iron", "lead", "tin"], 45), ["tin", "lead"]
    field = pc.FieldData(
        x={"metal": measured}, y=output(measured, [2.0, 1.2]), index=GRID, noise_sd=0.02
    )
    modes = []
    for column in (metal, pd.Categorical(metal, ["lead", "tin", "iron"])):
        source = pc.Ensemble(
            x={"metal": column}, t=t, y=output(metal, t), index=GRID, bounds=BOUNDS
        )
        model = pc.svdgp_model(source if kind == "joint" else getattr(pc, kind).fit(source), field)
        modes.append(mode(model))
    np.testing.assert_allclose(modes[0], [2.0, 1.2], atol=0.03)
    np.testing.assert_allclose(*modes, atol=3e-3)
    options = {"model": model, "draws": 50, "random_seed": 0, "progressbar": False}
    found = pc.predict(pc.fit_map(model, restarts=1), x={"metal": ["iron"]}, **options)
    assert found["metal"].values.tolist() == ["iron"]
    np.testing.assert_allclose(
        found["reality"].mean("draw")[0], output(["iron"], modes[1]), atol=0.03
    )
    with pytest.raises(ValueError, match="gold"):
        pc.svdgp_model(source, pc.FieldData(x={"metal": ["gold"]}, y=[GRID], index=GRID))


def test_shared_hierarchical_and_constrained_parameters():
    emulator, rates = pc.GPEmulator.fit(RUNS), [1.0, 1.2, 1.5]
    with pm.Model():
        height = pm.Uniform("height", 1, 3)
        centre = pm.Uniform("centre", 0.8, 2.0)
        own = pm.TruncatedNormal("rates", centre, 0.3, lower=0.5, upper=2.5, shape=3)
        for i, rate in enumerate(rates):
            field, priors = make_field((2.0, rate), seed=i), {"height": height, "rate": own[i]}
            pc.svdgp_model(emulator, field, priors=priors | {"noise_sd": 0.02}, name=f"batch{i}")
        # The truth breaks this constraint, so the posterior must press against it.
        limit = pm.Uniform("limited", 0.5, height - 0.5)
        priors = {"height": height, "rate": limit, "noise_sd": 0.3}
        pc.svdgp_model(emulator, make_field((2.0, 2.2)), priors=priors, name="capped")
        draws = pm.sample(**QUIET).posterior
    theta = np.array([draws[f"batch{i}::theta"].values for i in range(3)])
    assert np.all(theta[..., 0] == draws["height"].values)
    np.testing.assert_allclose(theta.mean(axis=(1, 2)), [[2.0, r] for r in rates], atol=0.06)
    assert draws["centre"].mean() == pytest.approx(np.mean(rates), abs=0.1)
    slack = -draws["capped::theta"].diff("parameter") - 0.5
    assert slack.min() > 0 and slack.mean() < 0.15


def test_two_joint_models_share_a_parameter_and_a_hyperparameter():
    with pm.Model() as model:
        priors = {"height": pm.Uniform("height", 1, 3), "emulator_sd": pm.LogNormal("sd", 0, 1)}
        for name, rate in {"a": 1.0, "b": 1.6}.items():
            pc.svdgp_model(RUNS, make_field((2.0, rate)), priors=priors, name=name, n_basis=3)
    found = pc.fit_map(model, restarts=1)
    theta = [found.posterior[f"{name}::theta"].values[0, 0] for name in "ab"]
    np.testing.assert_allclose(theta, [[2.0, 1.0], [2.0, 1.6]], atol=0.08)
    with pytest.raises(ValueError, match="`name=`"):
        pc.predict(found, model=model, x=0.5, t=[2.0, 1.0])
    assert pc.predict(found, model=model, name="b", x=0.5, t=[2.0, 1.0]).sizes["index"] == 5


def test_the_cylinder_finds_the_angular_discrepancy_between_photographs():
    problem = pc.datasets.imploding_cylinder()
    assert np.ptp(problem.runs.y.reshape(36, 20, 26), axis=2).max() == 0
    options = {"n_kernels": [3, 8], "width": {"angle": 22.5}, "period": {"angle": 360}}
    discrepancy = pc.BasisDiscrepancy("kernels", **options)
    model = pc.svdgp_model(problem.runs, problem.field, discrepancy=discrepancy, n_basis=2)
    idata = pc.fit_map(model, restarts=1)
    np.testing.assert_allclose(idata.posterior["theta"][0, 0], [0.16, 0.9], rtol=0.08)
    found = pc.predict(idata, model=model, x=[30.0], draws=100, random_seed=0, progressbar=False)
    truth, mean = problem.reality(30.0)[0], found.mean(("chain", "draw", "site"))
    assert np.sqrt(np.mean((mean["reality"] - truth) ** 2)) < 0.012
    late = [np.reshape(part, (20, 26))[-3] for part in (mean["discrepancy"].values, truth)]
    assert np.corrcoef(late)[0, 1] > 0.9


def test_the_ball_drop_agrees_with_sepia(reference):
    data = reference("ball_drop_svdgp")
    y = fall_time(data["index"], data["runs"]["x"], data["runs"]["t"])
    runs = pc.Ensemble(**data["runs"], y=y, index=data["index"], bounds={"C": data["t_bounds"][0]})
    field = pc.FieldData(**{key: data["field"][key] for key in ("x", "y", "index")})
    basis = np.array(data["discrepancy_basis"])
    # SEPIA's priors, as in docs/svdgp.md.
    unit = np.sqrt(y.var(axis=0, ddof=1).mean())
    unit *= np.sqrt(np.sum(basis**2) / len(basis) / np.sum(basis**2, axis=0).max())
    rho = 1 - pm.Uniform.dist(0.001**0.1, 1) ** 10
    width = np.ptp(runs.x.to_numpy(), axis=0)
    priors = {
        "discrepancy_sd": unit * pm.Gamma.dist(1, 0.001) ** -0.5,
        "discrepancy_lengthscale": width / 2 * (-pm.math.log(rho)) ** -0.5,
    }
    discrepancy = pc.BasisDiscrepancy(basis)
    model = pc.svdgp_model(runs, field, n_basis=2, discrepancy=discrepancy, priors=priors)
    idata = pm.sample(model=model, **QUIET | {"draws": 1000})
    theta, sepia = idata.posterior["theta"], data["sepia"]["discrepancy"]["theta"]["C"]
    assert abs(theta.mean() - sepia["mean"]) < 0.75 * sepia["sd"]
    assert 1 / 1.5 < theta.std() / sepia["sd"] < 1.5
