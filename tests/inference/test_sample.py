"""`pc.sample`: it carries on until the chains converge, and weighs separate modes."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmcalib as pc
from pmcalib.analysis.sample.landscape import Landscape
from pmcalib.analysis.sample.levels import check_levels

QUIET = {"quiet": True, "random_seed": 1, "cores": 1}
X = np.linspace(0.1, 1, 12)
LINE = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"slope": (0, 4)}, symbolic=True)
Y = np.random.default_rng(0).normal(2 * X, 0.1)
FIELD = pc.FieldData(x=X, y=Y, noise_sd=0.1)


def test_modes_of_unequal_height_and_width_get_their_weights(tmp_path):
    def simulate(x, t):
        return t[0] ** 2 * pm.math.exp(t[0] / 2)

    source = pc.Simulator(simulate, bounds={"a": (-2, 2)}, symbolic=True)
    with pytest.warns(UserWarning, match="separate modes.*pc.sample"):
        model = pc.calibration_model(source, pc.FieldData(y=[0.6], noise_sd=0.02))
    with pytest.warns(UserWarning, match="several_modes.*chains agree"):
        idata = pc.sample(model, **QUIET)
    grid = np.linspace(-2, 2, 20001)
    weights = stats.norm.pdf(grid**2 * np.exp(grid / 2), 0.6, 0.02)
    theta = idata.posterior["theta"].to_numpy()
    assert theta.shape == (4, 1000, 1) == (*idata.sample_stats["diverging"].shape, 1)
    assert np.mean(theta < 0) == pytest.approx(np.average(grid < 0, weights=weights), abs=0.01)
    for side in (-1, 1):
        sd = np.sqrt(np.cov(grid, aweights=weights * (side * grid > 0)))
        assert theta[side * theta > 0].std() == pytest.approx(sd, rel=0.12)
    idata.to_netcdf(tmp_path / "modes.nc")
    saved = az.from_netcdf(tmp_path / "modes.nc")
    assert "not_converged" not in saved.posterior.attrs["findings"]
    assert pc.predict(saved, model=model, draws=2).sizes["chain"] == 4


def test_too_few_draws_are_made_up():
    with pc.calibration_model(LINE, FIELD):
        idata = pc.sample(draws=30, **QUIET)
    assert idata.posterior.sizes["draw"] == 1000 and idata.posterior.attrs["findings"] == ""
    assert idata.posterior["theta"].std() == pytest.approx(0.1 / np.linalg.norm(X), rel=0.1)


@pytest.fixture
def scripted(monkeypatch):
    """Replaces `pm.sample` by exact draws, spoilt as `faults` says for each call in turn."""
    calls, faults = [], []

    def sample(model, draws=1000, chains=4, random_seed=None, **options):
        fault = faults[len(calls)] if len(calls) < len(faults) else ""
        calls.append({"draws": draws, "seed": random_seed, **options})
        mean, sd = X @ Y / (X @ X), 0.1 / np.linalg.norm(X)
        theta = np.random.default_rng(random_seed).normal(mean, sd, (chains, draws, 1))
        theta[0] += sd * (fault == "apart")
        diverging = np.arange(chains * draws).reshape(chains, draws) % 100 < (fault == "divergent")
        groups = {
            "posterior": xr.Dataset(
                {"theta": (("chain", "draw", "parameter"), theta)}, {"parameter": ["slope"]}
            ),
            "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), diverging)}),
        }
        coords = {"chain": range(chains), "draw": range(draws // (1 + (fault == "stopped")))}
        return xr.DataTree.from_dict(
            {k: v.isel(draw=coords["draw"]).assign_coords(coords) for k, v in groups.items()}
        )

    monkeypatch.setattr(pm, "sample", sample)
    return pc.calibration_model(LINE, FIELD), calls, faults


def test_divergences_get_smaller_steps_and_no_more_draws(scripted):
    model, calls, faults = scripted
    faults += ["divergent"] * 2
    nuts = {"max_treedepth": 8}
    pc.sample(model, nuts=nuts, **QUIET)
    assert [call["nuts"].get("target_accept") for call in calls] == [None, 0.95, 0.97]
    assert {call["draws"] for call in calls} == {1000} and nuts == {"max_treedepth": 8}
    seeds = [call["seed"] for call in calls]
    calls.clear()
    pc.sample(model, nuts=nuts, **QUIET)
    assert seeds == [call["seed"] for call in calls] and seeds[0] == 1 and len(set(seeds)) == 3


def test_it_stops_at_the_cap_and_says_so(scripted):
    model, calls, faults = scripted
    faults += ["apart"] * 9
    with pytest.warns(UserWarning, match="not_converged.*R-hat is 1.[01]"):
        idata = pc.sample(model, max_draws=6000, **QUIET)
    assert [call["draws"] for call in calls] == [1000, 4000, 6000]
    assert idata.posterior.attrs["findings"] == "not_converged"


def test_an_interrupt_ends_it(scripted):
    model, calls, faults = scripted
    faults += ["stopped"]
    assert pc.sample(model, draws=40, **QUIET).posterior.sizes["draw"] == 20 and len(calls) == 1


def test_the_neck_of_a_funnel_is_no_mode():
    def hierarchy(sd):
        with pm.Model() as model:
            mean, spread = pm.Normal("mean", 0, 5), pm.HalfCauchy("spread", 5)
            own = pm.Normal("own", mean, spread, shape=6)
            pm.Normal("seen", own, sd, observed=[8, 3, -3, 7, -1, 1])
        return model

    assert Landscape.search(hierarchy(12), 1).modes == []
    assert len(Landscape.search(hierarchy(0.3), 1).modes) == 1


@pytest.mark.filterwarnings("ignore:The prior reaches outside")
def test_a_prior_whose_centre_is_no_start():
    source = pc.Simulator(lambda x, t: t[1] * x[:, 0] + t[0], bounds={"b": (-9, 9), "a": (-9, 9)})
    with pm.Model() as model:
        pair = pm.Normal("pair", 0, 2, shape=2, transform=pm.distributions.transforms.ordered)
        pc.calibration_model(source, FIELD, priors={"theta": pair})
    found = pc.fit_map(model, restarts=1).posterior["theta"]
    np.testing.assert_allclose(np.ravel(found), np.polyfit(X, Y, 1)[::-1], atol=0.02)

    with pm.Model() as narrow:
        low = pm.Flat("low")
        pm.Uniform("seen", low, low + 1, observed=[100.0, 100.5])
    assert Landscape.search(narrow, 1) is None
    narrow.set_initval(low, 99.8)
    assert 99.5 <= pc.fit_map(narrow, restarts=1).posterior["low"].item() <= 100


@pytest.mark.parametrize(("low", "stuck"), [(1.95, True), (0.1, False)])
def test_a_discrete_variable_that_never_moves_is_stuck_or_known(low, stuck):
    x = np.linspace(low, 2, 12)
    source = pc.Simulator(lambda x, t: t[0] * x[:, 0] ** t[1], bounds={"c": (0, 4), "n": (1, 6)})
    field = pc.FieldData(x=x, y=1.5 * x**3, noise_sd=0.2)
    with pm.Model() as model:
        pc.calibration_model(source, field, priors={"n": pm.DiscreteUniform("power", 1, 6)})
    found = check_levels(az.from_dict({"posterior": {"power": np.full((2, 9), 3)}}), model)
    assert ["yet 2, 4 would fit" in finding.message for finding in found] == [True] * stuck


def test_bad_arguments():
    model = pc.calibration_model(LINE, FIELD)
    with pytest.raises(TypeError, match=r"pc.sample\(draws=500\)"):
        pc.sample(500)
    with pytest.raises(ValueError, match="`max_draws`"):
        pc.sample(model, max_draws=0)
    with pytest.raises(ValueError, match="return_inferencedata"):
        pc.sample(model, return_inferencedata=False)
    with pytest.raises(ValueError, match="'slope'"):
        pc.sample(model, var_names=["slope"])
