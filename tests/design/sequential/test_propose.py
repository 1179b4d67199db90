"""`propose_runs`. Posteriors come from quadrature or from `fit_map`, so nothing is compiled."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import pdist
from scipy.special import logit, softmax

import pmcalib as pc
from tests.contracts import pairs
from tests.support import flat_posterior

TIMES, BOUNDS = np.linspace(0.2, 6, 15), {"rate": (0.1, 2.0), "speed": (0.5, 3.0)}
TRUTH = np.array([0.6, 1.7])
# So few runs make a rough posterior, which is the point.
pytestmark = pytest.mark.filterwarnings("ignore:The p(oste)?rior (has|reaches)")
PLAIN = {"transform": None, "warp": None, "align": None, "progressbar": False}


def simulate(t):
    t = np.asarray(t)
    return np.exp(-t[:, :1] * TIMES) * np.cos(t[:, 1:] * TIMES)


FIELD = pc.FieldData(y=simulate([TRUTH])[0], index=TIMES, noise_sd=0.01)


def ensemble(t):
    return pc.Ensemble(t=t, y=simulate(t), index=TIMES, bounds=BOUNDS)


def as_idata(**draws):
    posterior = az.dict_to_dataset({name: rows[None] for name, rows in draws.items()})
    return xr.DataTree.from_dict({"posterior": posterior})


def weigh(model, theta, bounds=BOUNDS):
    """The likelihood's share at each row, in a model whose only variable is theta."""
    flat = flat_posterior(model, jacobian=False, terms=[model["y"]], free=model.free_RVs)
    low, high = np.transpose(list(bounds.values()))
    return softmax(-flat.costs(logit((theta - low) / (high - low))))


def posterior(model, allowed=lambda theta: True):
    rng = np.random.default_rng(0)
    theta = TRUTH + rng.uniform(-0.4, 0.4, (3000, 2))
    weights = weigh(model, theta) * allowed(theta)
    return as_idata(theta=rng.choice(theta, 200, p=weights / weights.sum()))


@cache
def start():
    runs = ensemble(pc.latin_hypercube(12, BOUNDS, random_seed=0))
    emulator = pc.GPEmulator.fit(runs, **PLAIN)
    model = pc.calibration_model(emulator, FIELD)
    return runs, emulator, model, posterior(model)


def test_a_batch_is_spread_about_the_posterior_and_beats_one_that_fills_the_box():
    runs, _, model, idata = start()
    batch = pc.propose_runs(idata, model=model, n_runs=10, random_seed=0)
    assert list(batch) == list(BOUNDS) and len(batch) == 10
    assert np.mean(np.abs(batch - TRUTH).max(axis=1) < 0.4) >= 0.5
    assert pdist(batch).min() > 0.005
    errors, draws = [], idata.posterior["theta"].values[0]
    for more in batch, pc.latin_hypercube(10, BOUNDS, random_seed=1):
        emulator = pc.GPEmulator.fit(runs.extend(ensemble(more)), **PLAIN)
        errors.append(np.abs(emulator.predict(t=draws)["mean"] - simulate(draws)).mean())
    assert errors[0] < errors[1] / 3


def test_the_seed_decides():
    _, _, model, idata = start()
    with model:
        a, b, c = (
            pc.propose_runs(idata, n_runs=3, explore=False, random_seed=s) for s in (1, 1, 2)
        )
    pd.testing.assert_frame_equal(a, b)
    assert not a.equals(c)


def test_a_mode_will_do_for_a_posterior():
    model = start()[2]
    batch = pc.propose_runs(pc.fit_map(model), model=model, n_runs=4, explore=False, random_seed=0)
    assert np.median(np.abs(batch - TRUTH)) < 0.3 and pdist(batch).min() > 0.005


def test_potentials_and_constraints_hold():
    def allowed(theta):
        return theta[..., 0] + theta[..., 1] < TRUTH.sum()

    with pc.calibration_model(start()[1], FIELD) as model:
        pm.Potential("wall", pm.math.switch(allowed(model["theta"]), 0, -np.inf))
        options = {"n_runs": 20, "constraint": lambda runs: runs["rate"] > 0.5, "random_seed": 0}
        batch = pc.propose_runs(posterior(model, allowed), **options)
    assert len(batch) == 20 and allowed(batch.to_numpy()).all() and (batch["rate"] > 0.5).all()


def test_priors_hold():
    priors = {"rate": pm.Uniform.dist(0.55, 0.62), "speed": 1.7}
    model = pc.calibration_model(start()[1], FIELD, priors=priors)
    batch = pc.propose_runs(pc.fit_map(model), model=model, n_runs=5, random_seed=0)
    assert batch["rate"].between(0.55, 0.62).all() and (batch["speed"] == 1.7).all()
    assert batch["rate"].nunique() == 5


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_runs_avoid_where_others_failed_even_from_a_saved_emulator(tmp_path):
    def fails(t):
        return np.asarray(t)[:, 1] > 1.72

    near = pd.DataFrame(
        TRUTH + np.c_[[-0.2, 0.1, 0.2, 0], [0.05, 0.04, 0.1, -0.3]], columns=[*BOUNDS]
    )
    first = pc.latin_hypercube(20, BOUNDS, random_seed=0)
    parts = [
        pc.Ensemble(
            t=t, y=np.where(fails(t)[:, None], np.nan, simulate(t)), index=TIMES, bounds=BOUNDS
        )
        for t in (first, near)
    ]
    runs = parts[0].extend(parts[1])
    pc.GPEmulator.fit(runs, **PLAIN).save(tmp_path / "emulator.nc")
    unaware = pc.GPEmulator.fit(ensemble(runs.t), **PLAIN)
    counts = []
    for emulator in pc.load_emulator(tmp_path / "emulator.nc"), unaware:
        model = pc.calibration_model(emulator, FIELD)
        batch = pc.propose_runs(posterior(model), model=model, n_runs=12, random_seed=0)
        counts.append(np.sum(fails(batch) & (batch["rate"] < 1)))  # where failures are known
    assert counts[0] == 0 and counts[1] >= 3


CASES = [
    ("GPEmulator", "orthogonal", True),
    ("LocalGPEmulator", "BasisDiscrepancy", True),
    ("LocalGPEmulator, paper", "none", False),
    ("PPGaSPEmulator", "CovarianceDiscrepancy", True),
    ("OnSiteEmulator", "SGaSP", False),
    ("NonseparableEmulator", "none", False),
    ("joint SVDGP", "none", True),
]


@pytest.mark.parametrize(("name", "discrepancy", "curve"), CASES)
def test_each_emulator_gets_runs_at_the_sites_and_near_the_posterior(name, discrepancy, curve):
    model = pairs.free_model(name, discrepancy, curve)
    idata = spread(model)
    batch = pc.propose_runs(idata, model=model, n_runs=6, explore=False, random_seed=0)
    assert list(batch) == ["x0", "rate"] and not batch.duplicated().any()
    assert batch["x0"].isin(pairs.SITES).all() and batch["x0"].nunique() > 1
    assert np.abs(batch["rate"] - idata.posterior["theta"].mean().item()).max() < 0.4


def spread(model):
    """Draws about the model's start, in its parameters alone."""
    flat = flat_posterior(model)
    draws, at = np.tile(flat.centre, (30, 1)), flat.slices["theta"]
    draws[:, at] += np.linspace(-1, 1, 30)[:, None]
    variables = model.free_RVs + model.deterministics
    columns = zip(*map(flat.evaluator(variables), draws), strict=True)
    return as_idata(**{v.name: np.array(rows) for v, rows in zip(variables, columns, strict=True)})


@pytest.mark.parametrize("name", ["Simulator", "CustomEmulator"])
def test_a_source_without_runs_is_refused_by_name(name):
    model = pairs.free_model(name, "none", False)
    with pytest.raises(TypeError, match=f"`{name}`"):
        pc.propose_runs(spread(model), model=model, n_runs=2)


def test_the_site_that_is_measured_best_gets_the_runs():
    x = pd.DataFrame({"metal": np.repeat(["tin", "iron"], 6)})
    t = np.tile(np.linspace(0.5, 2, 6), 2)
    y = np.sin(5 * t + 2 * (x["metal"] == "tin"))
    runs = pc.Ensemble(x=x, t=t, y=y, bounds=pairs.BOUNDS)
    field = pc.FieldData(x={"metal": ["iron", "tin"]}, y=[0.0, 0.5], noise_sd=[3.0, 0.01])
    priors = {"rate": pm.Uniform.dist(0.85, 1.05)}
    model = pc.calibration_model(pc.GPEmulator.fit(runs, **PLAIN), field, priors=priors)
    batch = pc.propose_runs(pc.fit_map(model), model=model, n_runs=2, random_seed=0)
    assert list(batch["metal"]) == ["tin", "tin"]


def test_one_of_several_sources_is_named():
    field = pairs.data(False)[1]
    emulator = pairs.source("GPEmulator", False)
    model = pc.multi_source_model({"a": (emulator, field), "b": (emulator, field)})
    idata = spread(model)
    with pytest.raises(ValueError, match="'a', 'b' all take runs"):
        pc.propose_runs(idata, model=model, n_runs=2)
    assert pc.propose_runs(idata, model=model, n_runs=2, source="b", explore=False).shape == (2, 2)


def test_each_unit_of_a_varying_parameter_gets_runs_at_its_own_value():
    rates, x = np.array([0.8, 1.7, 0.8, 1.7]), pairs.SITES
    field = pc.FieldData(x=x, y=pairs.simulate(x, rates, True), index=pairs.TIMES, noise_sd=0.002)
    emulator = pairs.source("GPEmulator", True)
    model = pc.calibration_model(emulator, field, priors={"rate": pc.Varying()})
    batch = pc.propose_runs(spread(model), model=model, n_runs=4, explore=False, random_seed=0)
    np.testing.assert_allclose(batch["rate"], rates[np.searchsorted(x, batch["x0"])], atol=0.15)


def test_units_that_share_a_site_each_get_runs_and_their_mean_gets_none():
    speeds = np.resize([1.0, 2.5], 80)  # more units than a batch looks at, or tempering moves
    t = np.linspace(0.5, 3, 9)[:, None]
    runs = pc.Ensemble(t={"speed": t[:, 0]}, y=np.sin(t * TIMES), index=TIMES)
    field = pc.FieldData(y=np.sin(speeds[:, None] * TIMES), index=TIMES, noise_sd=0.01)
    priors = {"speed": pc.Varying()}
    model = pc.calibration_model(pc.GPEmulator.fit(runs, **PLAIN), field, priors=priors)
    batch = pc.propose_runs(pc.fit_map(model), model=model, n_runs=4, random_seed=0)
    gaps = np.abs(batch[["speed"]].to_numpy() - [1.0, 2.5])
    assert gaps.min(axis=0).max() < 0.1 and gaps.min(axis=1).max() < 0.3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_runs": 0}, "`n_runs` is 0"),
        ({"constraint": 1}, "`constraint` is an int"),
        ({"constraint": lambda runs: 1.0}, "True or False for each row"),
        ({"constraint": lambda runs: runs["rate"] > 1.9}, "against `constraint`"),
        ({"source": "a"}, "source='a' is unknown"),
    ],
)
def test_mistakes_are_named(options, words):
    _, _, model, idata = start()
    with pytest.raises((TypeError, ValueError), match=words):
        pc.propose_runs(idata, model=model, **{"n_runs": 2} | options)
