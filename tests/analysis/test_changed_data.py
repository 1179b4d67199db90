"""A symbolic simulator may read a `pm.Data`, and every analysis then uses the model's value."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pmcalib as pc
from tests.support import posterior_at

X = np.linspace(0.2, 2, 6)
Y = 2 * X + 0.05 * np.sin(9 * X)
FIELD = pc.FieldData(x=X, y=Y, noise_sd=0.05)
BOUNDS = {"a": (0, 3)}


def line(gain):
    return pc.Simulator(lambda x, t: gain * t[0] * x[:, 0], bounds=BOUNDS, symbolic=True)


def build(**options):
    """The simulator's gain is 1, through a deterministic."""
    with pm.Model() as model:
        gain = pm.Deterministic("gain", pm.Data("tenths", 10.0) / 10)
        pc.calibration_model(line(gain), FIELD, **options)
    return model


def doubled(model):
    pm.set_data({"tenths": 20.0}, model=model)
    return model


def copied_before_another_change(model):
    copy = doubled(model).copy()
    pm.set_data({"tenths": 70.0}, model=model)
    return copy


#: Ways to a model whose gain is 2.
CHANGES = {
    "set_data": doubled,
    "set_data on a copy": lambda model: doubled(model.copy()),
    "set_data on a pickle": lambda model: doubled(cloudpickle.loads(cloudpickle.dumps(model))),
    "the original moves on": copied_before_another_change,
    "frozen": lambda model: freeze_dims_and_data(doubled(model.copy())),
    "do on the data": lambda model: pm.do(model, {"tenths": 20.0}),
    "do on the deterministic": lambda model: pm.do(model, {"gain": 2.0}),
}


def spread_posterior(model, count):
    """The exact posterior for a gain of 2, as quantiles."""
    sd = 0.05 / np.linalg.norm(2 * X)
    theta = stats.norm.ppf((np.arange(count) + 0.5) / count, X @ Y / (2 * X @ X), sd)
    idata = posterior_at(model, count, theta=[1.0])
    posterior = idata["posterior"].to_dataset()
    posterior["theta"] = posterior["theta"].copy(data=theta[None, :, None])
    return xr.DataTree.from_dict({"posterior": posterior}), theta[:, None]


@pytest.mark.parametrize("change", CHANGES)
def test_densities_predictions_and_the_mode_follow(change):
    model = CHANGES[change](build())
    idata, theta = spread_posterior(model, 200)  # enough for a tape
    pc.compute_log_likelihood(idata, model=model)
    expected = stats.norm.logpdf(Y, 2 * theta * X, 0.05)
    np.testing.assert_allclose(idata.log_likelihood["y"][0], expected, rtol=1e-9, atol=1e-9)
    for x in (None, [3.0, 4.0]):
        simulator = pc.predict(idata, model=model, x=x)["simulator"][0]
        np.testing.assert_allclose(simulator, 2 * theta * np.array(x or X))
    mode = pc.fit_map(model).posterior["theta"].item()
    assert mode == pytest.approx(X @ Y / (2 * X @ X), abs=1e-5)


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("change", ["set_data", "do on the data"])
def test_the_other_analyses_agree_with_a_model_built_for_the_new_value(change):
    def analyse(model):
        idata, _ = spread_posterior(model, 200)
        sites = pc.leave_one_site_out(idata, model=model)
        findings = [finding.code for finding in pc.diagnose(idata, model=model).findings]
        return pc.loo_pit(idata, model=model), sites, findings

    pit, sites, findings = analyse(CHANGES[change](build()))
    expected = analyse(pc.calibration_model(line(2.0), FIELD))
    xr.testing.assert_allclose(pit, expected[0])
    xr.testing.assert_allclose(sites, expected[1])
    assert findings == expected[2]


def test_a_formula_of_other_data_is_followed():
    model = build()
    changed = pm.do(model, {"gain": model["tenths"] / 5}).copy()
    prediction = pc.predict(posterior_at(changed, theta=[1.0]), model=changed)
    np.testing.assert_allclose(prediction["simulator"][0, 0], 2 * X)


def test_a_varying_parameter_and_named_outputs_follow():
    def outputs(x, t):
        return {"up": gain * t[0] * x[:, 0], "down": -gain * t[0] * x[:, 0]}

    field = pc.FieldData(x=X, y={"up": Y, "down": -Y}, noise_sd=0.05)
    with pm.Model() as model:
        gain = pm.Data("gain", 1.0)
        simulator = pc.Simulator(outputs, bounds=BOUNDS, symbolic=True)
        pc.calibration_model(simulator, field, priors={"a": pc.Varying(by=[0, 0, 0, 1, 1, 1])})
    idata = pc.fit_map(model)
    before = pc.predict(idata, model=model)["simulator"]
    after = pc.predict(idata, model=pm.do(model, {"gain": 3.0}))["simulator"]
    xr.testing.assert_allclose(after, 3 * before)


def test_a_prior_and_a_covariance_follow():
    with pm.Model() as model:
        size = pm.Data("size", 1.0)
        discrepancy = pc.CovarianceDiscrepancy(size**2 * pm.gp.cov.ExpQuad(1, 0.5))
        prior = pm.Normal("slope", pm.Data("guess", 0.5), 0.01)
        pc.calibration_model(line(1.0), FIELD, discrepancy=discrepancy, priors={"a": prior})
    pc.fit_map(model)
    for changed in (model.copy(), model):
        pm.set_data({"size": 0.3, "guess": 1.5}, model=changed)
        idata = pc.compute_log_likelihood(pc.fit_map(changed), model=changed)
        slope = idata.posterior["slope"].item()
        assert slope == pytest.approx(1.5, abs=0.01)
        covariance = 0.09 * np.exp(-2 * np.subtract.outer(X, X) ** 2) + 0.05**2 * np.eye(len(X))
        expected = stats.multivariate_normal.logpdf(Y, slope * X, covariance)
        assert idata["joint_log_likelihood"]["y"].item() == pytest.approx(expected)


def test_leaving_out_warns_if_the_data_changed_after_sampling():
    model = build()
    idata = pc.fit_map(model)
    pc.compute_log_likelihood(idata, model=model)
    with pytest.warns(UserWarning, match="has changed .*'gain'"):
        pc.compute_log_likelihood(idata, model=doubled(model))


def test_data_that_differ_between_draws_are_refused():
    with pm.Model() as model:
        factor = pm.Normal("factor", 1.0, 0.01)
        pc.calibration_model(line(pm.Data("gain", 1.0)), FIELD)
    idata = posterior_at(model, 2, factor=1.0, theta=[1.0])
    idata["posterior"]["factor"] = xr.DataArray([[1.0, 1.1]], dims=("chain", "draw"))
    with pytest.raises(ValueError, match="reads 'gain', which `model` sets to something that diff"):
        pc.predict(idata, model=pm.do(model, {"gain": pt.exp(factor)}))


def test_an_orthogonal_discrepancy_needs_a_new_model():
    model = build(discrepancy=pc.GaSP(orthogonal=True))
    idata = pc.fit_map(model)
    pc.predict(idata, model=model.copy())
    with pytest.raises(ValueError, match="no longer orthogonal"):
        pc.predict(idata, model=doubled(model))
