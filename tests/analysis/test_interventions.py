"""After `pm.do` and its kin, an analysis equals that of a posterior edited by hand."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data

import pmcalib as pc
from tests.contracts.pairs import SITES, free_model, simulate
from tests.support import posterior_at

X = np.linspace(0.1, 1, 8)
LINE = pc.Simulator(
    lambda x, t: t[0] + t[1] * x[:, 0], bounds={"a": (-99, 99), "b": (-99, 99)}, symbolic=True
)
POINT = {
    "mu": 0.1,
    "z": 0.5,
    "fit::theta[b]": 2.0,
    "fit::noise_sd": 0.2,
    "fit::discrepancy_lengthscale": [0.4],
}
OPTIONS = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        centre = pm.Deterministic("centre", pm.Normal("mu") + pm.Data("shift", 1.0))
        priors = {
            "a": centre,
            "b": pm.Normal.dist(),
            "noise_sd": pm.HalfNormal.dist(),
            "discrepancy_sd": pm.HalfNormal("z", pm.Data("wide", 1.0)),
            "discrepancy_lengthscale": pm.LogNormal.dist(),
        }
        field = pc.FieldData(x=X, y=1 + 2 * X + 0.2 * np.sin(9 * X))
        pc.calibration_model(LINE, field, discrepancy=pc.GaSP(), priors=priors, name="fit")
    return model


def fitted(model, draws=3):
    """What sampling would store, with the data and the interventions in `constant_data`."""
    if others := [rv for rv in model.observed_RVs if rv.name != "fit::y"]:
        model = pm.do(model, {rv: model.rvs_to_values[rv].data for rv in others})
    idata = posterior_at(model, draws, **POINT)
    constants = pm.backends.arviz.find_constants(model)
    arrays = {k: ([f"{k}_dim"] * np.ndim(v), v) for k, v in constants.items()}
    return idata.assign(constant_data=xr.DataTree(xr.Dataset(arrays)))


def edited(idata, **values):
    posterior = idata["posterior"].to_dataset()
    changes = {f"fit::{k}": 0 * posterior[f"fit::{k}"] + np.array(v) for k, v in values.items()}
    return idata.assign(posterior=xr.DataTree(posterior.assign(changes)))


def with_data(model, **values):
    pm.set_data(values, model=(copy := model.copy()))
    return copy


CHANGES = {
    "theta": (lambda m: pm.do(m, {"fit::theta": [3.0, 4.0]}), {"theta": [3, 4]}),
    "pruned": (lambda m: pm.do(m, {"fit::theta": [3.0, 4.0]}, prune_vars=True), {"theta": [3, 4]}),
    "one parameter": (lambda m: pm.do(m, {"fit::theta[b]": 5.0}), {"theta": [1.1, 5]}),
    "constant": (
        lambda m: pm.do(m, {"fit::noise_sd": 0.5}, make_interventions_shared=False),
        {"noise_sd": 0.5},
    ),
    "upstream": (lambda m: pm.do(m, {"z": 0.7}), {"discrepancy_sd": 0.7}),
    "expression": (lambda m: pm.do(m, {"fit::noise_sd": m["z"] / 5}), {"noise_sd": 0.1}),
    "new formula": (lambda m: pm.do(m, {"centre": m["mu"] - m["shift"]}), {"theta": [-0.9, 2]}),
    "itself": (lambda m: pm.do(m, {"fit::theta": m["fit::theta"] + 1}), {"theta": [2.1, 3]}),
    "observe": (lambda m: pm.observe(m, {"fit::theta[b]": 5.0}), {"theta": [1.1, 5]}),
    "set_data": (lambda m: with_data(m, shift=2.0), {"theta": [2.1, 2]}),
    "frozen": (lambda m: freeze_dims_and_data(pm.do(m, {"centre": 7.0})), {"theta": [7, 2]}),
}


@pytest.mark.filterwarnings("ignore:Intervention expression references")
@pytest.mark.parametrize("change", CHANGES)
def test_analyses_follow_a_change(model, change):
    make, values = CHANGES[change]
    changed, original = make(model), fitted(model)
    by_hand = edited(original, **values)
    expected = pc.predict(by_hand, model=model, **OPTIONS)
    terms = pc.compute_log_likelihood(by_hand, model=model, **OPTIONS).log_likelihood["fit::y"]

    for idata in (original, own := fitted(changed)):
        xr.testing.assert_allclose(pc.predict(idata, model=changed, **OPTIONS), expected)
    pc.compute_log_likelihood(own, model=changed, **OPTIONS)
    with pytest.warns(UserWarning, match="leave-out estimates need the model's own posterior"):
        pc.compute_log_likelihood(original, model=changed, **OPTIONS)
    for idata in (original, own):
        np.testing.assert_allclose(idata.log_likelihood["fit::y"], terms)


@pytest.mark.parametrize("copy", [pm.Model.copy, freeze_dims_and_data, remove_value_transforms])
def test_a_copy_needs_no_raw_variables(model, copy):
    idata = edited(fitted(model), theta=[8, 9])
    idata["posterior"] = idata["posterior"].to_dataset().drop_vars(["mu", "z", "centre"])
    copied = copy(model)
    simulator = pc.predict(idata, model=copied, **OPTIONS)["simulator"]
    np.testing.assert_allclose(simulator[0], [8 + 9 * X] * 3, rtol=1e-12)
    # This warns if it takes the copy for an intervention.
    pc.compute_log_likelihood(idata, model=copied, **OPTIONS)


def test_each_draw_follows_and_leaving_out_warns(model):
    idata, z = fitted(model, 100), np.linspace(0.4, 0.6, 100)
    idata["posterior"]["z"] = idata["posterior"]["z"].copy(data=z[None])
    changed = pm.do(model, {"fit::noise_sd": model["z"] / 5})
    expected = pc.predict(edited(idata, noise_sd=z / 5), model=model, **OPTIONS)
    xr.testing.assert_allclose(pc.predict(idata, model=changed, **OPTIONS), expected, rtol=1e-7)
    for analysis in (pc.loo_pit, pc.leave_one_site_out):
        with pytest.warns(UserWarning) as caught:
            analysis(idata, model=changed, progressbar=False)
        assert "has changed 'fit::noise_sd'" in str(caught[0].message)


def test_what_draws_cannot_follow(model):
    idata = fitted(model)
    with pytest.warns(UserWarning, match="The prior of 'z' depends on 'wide'"):
        pc.predict(idata, model=with_data(model, wide=3.0), **OPTIONS)
    with pytest.raises(ValueError, match=r"is set to a `.dist\(\)`"):
        pc.predict(idata, model=pm.do(model, {"centre": pm.Normal.dist()}), **OPTIONS)
    with pytest.raises(ValueError, match="were replaced"):
        pc.predict(idata, model=pm.observe(model, {"fit::y": X}), **OPTIONS)


def test_the_joint_emulator_follows_too():
    model = free_model("joint SVDGP", "none", False)
    idata = pc.fit_map(model, restarts=1)
    with pytest.warns(UserWarning, match="sets theta outside the design"):
        pc.predict(idata, model=pm.do(model, {"theta": [9.0]}), **OPTIONS)
    options = {"t": [1.5], "x": SITES, "draws": 30, **OPTIONS}
    usual = pc.predict(idata, model=model, **options)["simulator"]
    np.testing.assert_allclose(usual.mean("draw")[0], simulate(SITES, 1.5, False), atol=0.01)
    rough = pm.do(model, {"emulator_nugget": np.array([0.1])})
    assert pc.predict(idata, model=rough, **options)["simulator"].std("draw").min() > 0.01
