"""`Varying` with several sources, and with a modular fit."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmcalib as pc
from tests.support import log_likelihood, posterior_at

SD, SLOPES = 0.05, {"p": 1.0, "q": 1.5, "r": 2.0, "s": 1.2}
LINE = pc.Simulator(
    lambda x, t: t[0] + t[1] * x[:, 0], bounds={"level": (-2, 2), "slope": (-4, 7)}, symbolic=True
)
SQUARE = pc.Simulator(lambda x, t: t[0] * x[:, 0] ** 2, bounds={"slope": (-4, 7)}, symbolic=True)
FLAT = pc.Simulator(lambda x, t: t[0] + 0 * x[:, 0], bounds={"level": (-2, 2)}, symbolic=True)
# The sources share the specimens q and r, and some sites. The first does not take the slope.
X = {"flat": [0.2, 0.9], "line": [0.2, 0.6, 0.2, 1.0, 0.6, 1.0], "square": [0.6, 1.0, 0.8, 0.6]}
SPECIMENS = list("pqrpqr") + list("rqss")
SITES = np.concatenate(list(X.values()))
# The measurements are linear in the level and in the units' slopes.
DESIGN = np.zeros((12, 5))
DESIGN[:8, 0] = 1
DESIGN[np.arange(2, 12), [1 + list(SLOPES).index(s) for s in SPECIMENS]] = np.append(
    X["line"], np.square(X["square"])
)
TRUTH = np.array([0.3, *SLOPES.values()])
Y = np.random.default_rng(0).normal(DESIGN @ TRUTH, SD)
POINT = {"theta": [0.3, 1.4], "slope_units": TRUTH[1:]}


def sources():
    pieces = np.split(Y, [2, 8])
    rows = zip(X.items(), (FLAT, LINE, SQUARE), pieces, strict=True)
    return {name: (s, pc.FieldData(x={"x": x}, y=y, noise_sd=SD)) for (name, x), s, y in rows}


@cache
def specimens():
    priors = {"slope": pc.Varying(by=SPECIMENS, spread=0.4)}
    return pc.multi_source_model(sources(), discrepancy=None, priors=priors)


def test_sources_share_the_units_that_have_one_label():
    model = specimens()
    assert model.coords["slope_unit"] == tuple(SLOPES)
    expected = stats.norm.logpdf(Y, DESIGN @ TRUTH, SD)
    assert log_likelihood(model, **POINT) == pytest.approx(expected.sum())
    idata = pc.compute_log_likelihood(posterior_at(model, **POINT), model=model, progressbar=False)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected)


def test_the_posterior_is_the_conjugate_one():
    # The bounds are too far away to matter. The order is level, population mean, units.
    design = np.insert(DESIGN, 1, 0, axis=1)
    gaps = np.c_[np.zeros(4), -np.ones(4), np.eye(4)] / 0.4
    covariance = np.linalg.inv(design.T @ design / SD**2 + gaps.T @ gaps)
    mean, sd = covariance @ design.T @ Y / SD**2, np.sqrt(np.diag(covariance))
    model = specimens()
    idata = pm.sample(model=model, chains=2, quiet=True, random_seed=0)
    draws = np.concatenate([idata.posterior[k].to_numpy() for k in ("theta", "slope_units")], -1)
    assert np.all(abs(draws.mean(axis=(0, 1)) - mean) < 0.25 * sd)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.2)
    assert list(pc.diagnose(idata, model=model).table.index) == ["level", "slope"]


def test_each_source_predicts_any_unit():
    model = specimens()
    idata = posterior_at(model, draws=400, **POINT)
    options = {"model": model, "random_seed": 0, "progressbar": False}
    # The line never measured s.
    both = pc.predict(idata, x=[[0.5]], unit="s", **options)["simulator"]
    np.testing.assert_allclose(both[0, 0, :, 0], [0.3, 0.3 + 0.5 * 1.2, 0.25 * 1.2])
    new = pc.predict(idata, x=[[1.0]], **options)["simulator"][0, :, :, 0]
    np.testing.assert_allclose(new.sel(source="line") - 0.3, new.sel(source="square"))
    assert new.sel(source="square").std() == pytest.approx(0.4, rel=0.2)
    measured = pc.predict(idata, source="square", **options)
    np.testing.assert_allclose(measured["simulator"][0, 0], (DESIGN @ TRUTH)[8:])
    assert list(measured["slope_unit"]) == SPECIMENS[6:]
    with pytest.raises(ValueError, match="`unit` only applies"):
        pc.predict(idata, source="flat", unit="s", **options)


def test_a_shared_discrepancy_is_the_same_for_all_the_units_at_a_site():
    priors = {
        "slope": pc.Varying(by=SPECIMENS, spread=0.4),
        "discrepancy_sd": 0.1,
        "discrepancy_lengthscale": 0.5,
        "measurement_bias_sd": 0.03,
        "measurement_bias_lengthscale": 0.5,
    }
    gasp = pc.GaSP(kernel="matern32")
    model = pc.multi_source_model(sources(), discrepancy=gasp, measurement_bias=gasp, priors=priors)
    r = np.sqrt(3) * abs(SITES[:, None] - SITES) / 0.5
    source = np.repeat([0, 1, 2], [2, 6, 4])
    scale = 0.1**2 + 0.03**2 * (source[:, None] == source)
    covariance = scale * (1 + r) * np.exp(-r) + SD**2 * np.eye(12)
    expected = stats.multivariate_normal(DESIGN @ TRUTH, covariance).logpdf(Y)
    assert log_likelihood(model, **POINT) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("by", "labels"),
    [
        (None, [f"line::{i}" for i in range(6)] + [f"square::{i}" for i in range(4)]),
        ("x", [0.2, 0.6, 0.8, 1.0]),
    ],
)
def test_units_by_experiment_or_by_a_control(by, labels):
    # The data do not vary by x, so they need more noise than they state.
    priors = {"slope": pc.Varying(by=by), "noise_scale": 8.0}
    model = pc.multi_source_model(sources(), discrepancy=None, priors=priors)
    assert list(model.coords["slope_unit"]) == labels


def test_a_modular_fit_fixes_the_discrepancy_and_samples_the_units():
    x, batch = np.tile(np.linspace(0.1, 1, 8), 3), np.repeat([0, 1, 2], 8)
    slopes = np.array([1.0, 1.5, 2.0])
    y = np.random.default_rng(0).normal(slopes[batch] * x**2 + 0.2 * np.cos(7 * x), 0.02)
    field = pc.FieldData(x=x, y=y, noise_sd=0.02)
    priors = {"slope": pc.Varying(by=batch)}
    model = pc.oss_model(SQUARE, field, priors=priors, modular=True, restarts=2)
    assert {rv.name for rv in model.free_RVs} == {"theta_unit", "slope_spread", "slope_units"}
    assert 0.05 < model["modular_discrepancy_sd"].get_value() < 1
    units = pc.fit_map(model, restarts=1).posterior["slope_units"].to_numpy().ravel()
    np.testing.assert_allclose(np.diff(units), 0.5, atol=0.08)
