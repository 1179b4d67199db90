"""PyMC's samplers and tools on our models."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pmcalib as pc
from tests.support import fall_time, log_likelihood

QUIET = {"quiet": True, "random_seed": 1}


def assert_near(idata, mean, sd):
    theta = idata.posterior["theta"]
    assert abs(theta.mean() - mean) < 0.25 * sd
    assert theta.std() == pytest.approx(sd, rel=0.2)


def by_quadrature(model):
    grid = np.linspace(0.085, 0.115, 61)
    log_density = np.array([log_likelihood(model, theta=[value]) for value in grid])
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.fixture(scope="module")
def data():
    return pc.datasets.ball_drop(100)


@pytest.fixture(scope="module")
def model(data):
    return pc.flagp_model(data.runs, data.field, priors={"noise_sd": 0.1}, progressbar=False)


@pytest.fixture(scope="module")
def exact(model):
    return by_quadrature(model)


def test_the_ball_drop_matches_the_exact_posterior(reference):
    r = reference("ball_drop_flagp")
    design = np.array(r["sim_X"])
    y = fall_time(r["sim_d"], *design.T)
    runs = pc.Ensemble(x=design[:, 0], t=design[:, 1], y=y, index=r["sim_d"])
    with pc.flagp_model(runs, pc.FieldData(x=r["field_R"], y=r["field_y"], index=r["field_d"])):
        idata = pm.sample(chains=4, **QUIET)
    assert az.rhat(idata)["theta"].max() <= 1.01
    assert_near(idata, r["exact_posterior"]["mean"], r["exact_posterior"]["sd"])


def test_the_whole_workflow_with_nutpie(model, exact, tmp_path):
    with model:
        idata = pm.sample(**QUIET)
        assert idata.posterior.attrs["inference_library"] == "nutpie"
        assert_near(idata, *exact)

        joint = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)["y"]
        assert joint.dims == ("chain", "draw")
        assert joint[0, 0] == pytest.approx(
            log_likelihood(model, theta=idata.posterior["theta"][0, 0])
        )
        pc.compute_log_likelihood(idata)
        assert az.loo(idata).n_data_points == 20

        drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=0)
        z = (drawn.posterior_predictive["y"] - idata.observed_data["y"]).mean(
            ("chain", "draw")
        ) / 0.1
        assert 0.5 < z.std() < 1.5
        prior = pm.sample_prior_predictive(300, random_seed=0)
        assert prior.prior["theta"].std() == pytest.approx(0.1 / np.sqrt(12), rel=0.15)
        assert (
            np.corrcoef(prior.prior["theta"][0, :, 0], prior.prior_predictive["y"][0, :, 3])[0, 1]
            > 0.95
        )

    idata.to_netcdf(tmp_path / "posterior.nc")
    reloaded = az.from_netcdf(tmp_path / "posterior.nc")
    a, b = (pc.predict(i, model=model, draws=20, random_seed=0) for i in (idata, reloaded))
    assert a.identical(b)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_pymcs_nuts_in_other_processes(model, exact, method):
    idata = pm.sample(
        600, tune=200, cores=2, nuts_sampler="pymc", mp_ctx=method, model=model, **QUIET
    )
    assert_near(idata, *exact)


def test_smc_and_find_map(model, exact):
    idata = pm.sample_smc(500, chains=2, cores=1, model=model, random_seed=1, progressbar=False)
    assert_near(idata, *exact)
    assert pc.predict(idata, model=model, draws=3).sizes["chain"] == 2
    found = pm.find_MAP(
        model=model,
        progressbar=False,
        initvals={"theta": [0.07]},
        jitter=False,
        return_inferencedata=True,
    )
    found = found["posterior"]["theta"].item()
    assert found == pytest.approx(pc.fit_map(model, restarts=1).posterior["theta"].item(), abs=1e-5)


def test_the_moving_neighbourhood_gets_adaptive_metropolis(data):
    options = {"algorithm": "paper", "n_basis": 2, "n_neighbors": 20, "priors": {"noise_sd": 0.1}}
    with pc.flagp_model(data.runs, data.field, **options) as model:
        idata = pm.sample(tune=300, chains=4, cores=1, **QUIET)
        with pytest.raises(ValueError, match="differentiable"):
            pm.sample(nuts_sampler="nutpie")
    mean, sd = by_quadrature(model)
    assert "scaling" in idata.sample_stats and az.ess(idata)["theta"].min() > 400
    assert_near(idata, mean, sd)
    assert pc.fit_map(model, restarts=2).posterior["theta"].item() == pytest.approx(mean, abs=sd)

    with pm.Model() as other:
        pm.Normal("a")
        pm.Poisson("b", 3)
    assert set(pm.sampling.mcmc.assign_step_methods(other)[1]) == {pm.NUTS, pm.Metropolis}
