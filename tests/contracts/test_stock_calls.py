"""Every stock call of PyMC and ArviZ, on every preset. Python mode spares the compiling."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.compile.mode import Mode
from scipy.special import logsumexp, softmax

import pmcalib as pc
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.inference.flat import FlatPosterior
from tests.contracts.pairs import SITES, data, free_model, simulate, source
from tests.support import about_the_mode, assert_same_hessian, curvature, log_likelihood

N_DRAWS, SAMPLE = 200, ("chain", "draw")
QUIET = {"progressbar": False}


def preset(name, emulator):
    return lambda: getattr(pc, name)(source(emulator, False), data(False)[1])


def two_sources():
    pairs = {key: (source(key, False), data(False)[1]) for key in ("Simulator", "PPGaSPEmulator")}
    return pc.multi_source_model(pairs, discrepancy={"Simulator": None})


PRESETS = {
    "calibration_model": lambda: free_model("Simulator", "none", False),
    "flagp_model": preset("flagp_model", "LocalGPEmulator"),
    "sgasp_model": preset("sgasp_model", "PPGaSPEmulator"),
    "oss_model": preset("oss_model", "OnSiteEmulator"),
    "svdgp_model": lambda: free_model("joint SVDGP", "BasisDiscrepancy", False),
    "multi_source_model": two_sources,
}


def test_every_preset_is_listed():
    assert set(PRESETS) == {name for name in dir(pc) if name.endswith("_model")}


def near_the_start(model):
    """Draws about the mode, where the builder has scaled each variable to the posterior."""
    objective = about_the_mode(model)
    variables = objective.model.free_RVs + objective.model.deterministics
    points = objective.centre + 0.5 * np.random.default_rng(0).normal(
        size=(N_DRAWS, len(objective.centre))
    )
    columns = zip(*map(objective.evaluator(variables), points), strict=True)
    posterior = {
        v.name: np.reshape(column, (2, -1, *np.shape(column[0])))
        for v, column in zip(variables, columns, strict=True)
    }
    y = model.rvs_to_values[model["y"]].data
    idata = az.from_dict(
        {"posterior": posterior, "observed_data": {"y": y}},
        coords={dim: list(labels) for dim, labels in model.coords.items()},
        dims={key: list(dims) for key, dims in model.named_vars_to_dims.items()},
    )
    first = {name: draws[0, :1] for name, draws in posterior.items()}
    own = FlatPosterior(model)
    start = own.split(own.points_of({rv.name: first[rv.name] for rv in model.free_RVs})[0])
    return idata, Interpreter(model.value_vars, [model.logp()])(*start)[0], start


@pytest.fixture
def python_mode():
    with pytensor.config.change_flags(mode=Mode("py", None)):
        yield


# So few draws make the estimate of k itself noisy. The last warning comes from inside ArviZ.
@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:DataTree.ds is deprecated")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
# Rounding can end a line search at the mode. The Hessian is checked wherever it ends.
@pytest.mark.filterwarnings("ignore:The optimizer did not converge. ABNORMAL")
@pytest.mark.parametrize("name", PRESETS)
def test_stock_calls(name, python_mode, tmp_path):
    model = PRESETS[name]()
    idata, density, start = near_the_start(model)
    first = {rv.name: idata.posterior[rv.name].to_numpy()[0, 0] for rv in model.free_RVs}
    assert "Gaussian" in model.str_repr() and "Gaussian" in model.str_repr("latex")

    check_copies(model, density, start, first)
    check_laplace(model, first)
    check_predictive(model, idata)
    check_scores(model, idata, first)
    check_do_and_smc(model, idata, first)

    summary = az.summary(idata, var_names="theta", kind="stats", round_to="none")
    assert summary["mean"].item() == pytest.approx(float(idata.posterior["theta"].mean()))
    idata.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_datatree(tmp_path / "fit.nc"), idata)


def check_copies(model, density, start, first):
    pickled = cloudpickle.loads(cloudpickle.dumps(model))
    for copy in (model.copy(), freeze_dims_and_data(model), pickled):
        point = dict(zip((v.name for v in model.value_vars), start, strict=True))
        run = Interpreter(copy.value_vars, [copy.logp()])
        assert run(*(point[v.name] for v in copy.value_vars))[0] == pytest.approx(density)
    plain = remove_value_transforms(model)
    assert log_likelihood(plain, **first) == pytest.approx(log_likelihood(model, **first))


def check_laplace(model, first):
    options = {"return_inferencedata": True, "jitter": False, "initvals": first, **QUIET}
    fit = pm.find_MAP(model=model, compute_hessian=True, **options)
    shapes = [np.shape(fit.posterior[rv.name])[2:] for rv in model.free_RVs]
    pieces = np.split(
        fit["fit"]["mean_vector"].to_numpy(), np.cumsum([*map(np.prod, shapes)], dtype=int)
    )
    mode = {v.name: a.reshape(s) for v, a, s in zip(model.value_vars, pieces, shapes, strict=False)}
    expected = curvature(-model.logp(jacobian=False), model.value_vars, mode)[1]
    assert_same_hessian(np.linalg.inv(fit["fit"]["covariance_matrix"]), expected, 0.01)
    reality = pc.predict(fit, model=model, draws=20, random_seed=0, **QUIET)["reality"]
    assert abs(reality.mean(SAMPLE) - data(False)[2]).max() < 0.12


def check_predictive(model, idata):
    prior = pm.sample_prior_predictive(20, model=model, random_seed=0)
    assert np.isfinite(prior.prior_predictive["y"]).all()
    assert 0.5 <= prior.prior["theta"].min() < prior.prior["theta"].max() <= 2
    few = idata.isel(draw=slice(20))
    y = pm.sample_posterior_predictive(few, model, random_seed=0, **QUIET).posterior_predictive["y"]
    # A new discrepancy has mean zero, so these centre on the simulator.
    expected = simulate(np.repeat(SITES, 6), float(few.posterior["theta"].mean()), False)
    error = y.mean(SAMPLE) - np.resize(expected, y.shape[-1])
    assert np.all(abs(error) < y.std(SAMPLE))


def check_scores(model, idata, first):
    pm.stats.compute_log_prior(idata, model=model, **QUIET)
    for rv in model.free_RVs:
        found = idata.log_prior[rv.name].to_numpy()[0, 0]
        np.testing.assert_allclose(found, Interpreter([], [pm.logp(rv, first[rv.name])])()[0])
    stock = pm.compute_log_likelihood(idata.copy(), model=model, var_names=["y"], **QUIET)
    assert stock.log_likelihood["y"][0, 0] == pytest.approx(log_likelihood(model, **first))

    pc.compute_log_likelihood(idata, model=model, predictive=True, random_seed=0, **QUIET)
    np.testing.assert_allclose(idata.joint_log_likelihood["y"], stock.log_likelihood["y"])
    assert "idata['joint_log_likelihood']" in idata.log_likelihood.attrs["psense"]
    ours, theirs = (
        az.psense_summary(tree, var_names=["theta"])
        for tree in (idata.assign(log_likelihood=idata["joint_log_likelihood"]), stock)
    )
    assert ours.equals(theirs) and ours["likelihood"].item() > 0

    terms = idata.log_likelihood["y"].to_numpy()
    elpd = np.sum(np.log(N_DRAWS) - logsumexp(-terms, axis=(0, 1)))
    assert az.loo(idata).elpd == pytest.approx(elpd, abs=0.3)
    worse = idata.assign(log_likelihood=xr.DataTree(idata.log_likelihood.to_dataset() - 1))
    assert az.compare({"worse": worse, "fit": idata}).index.tolist() == ["fit", "worse"]
    exact = pc.loo_pit(idata, model=model, **QUIET)["y"]
    np.testing.assert_allclose(az.loo_pit(idata)["y"], exact, atol=0.14)


def check_do_and_smc(model, idata, first):
    moved = pc.predict(
        idata, model=pm.do(model, {"theta": [1.5]}), draws=10, **QUIET, random_seed=0
    )
    expected = simulate(SITES, 1.5, False)
    assert abs(moved["simulator"].mean(SAMPLE) - expected).max() < 0.01

    # With the rest held, theta's posterior is a sum over a grid.
    fixed = pm.do(model, {key: v for key, v in first.items() if not key.startswith("theta")})
    objective = about_the_mode(fixed)
    nodes, theta = (
        objective.centre + np.linspace(-6, 6, 41)[:, None],
        objective.evaluator([objective.model["theta"]]),
    )
    mass, grid = softmax([-objective.cost(z) for z in nodes]), np.ravel([*map(theta, nodes)])
    fit = pm.sample_smc(
        50,
        chains=1,
        model=fixed,
        random_seed=0,
        compute_convergence_checks=False,
        correlation_threshold=0.9,
        **QUIET,
    )
    mean = mass @ grid
    assert abs(fit.posterior["theta"].mean() - mean) < 0.7 * np.sqrt(mass @ (grid - mean) ** 2)
    assert np.isfinite(pc.predict(fit, model=fixed, draws=2, **QUIET)["reality"]).all()
