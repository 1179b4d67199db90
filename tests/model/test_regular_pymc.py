"""A model that needs the learned map is still a plain one, until a sampler takes it."""

import itertools

import arviz as az
import cloudpickle
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model_graph import ModelGraph

import pmcalib as pc
from tests.support import interpret, log_likelihood

X = np.linspace(0.1, 1, 8)
Y = 2 * X + 0.05 * np.sin(40 * X)
FIELD = pc.FieldData(x=X, y=Y)
BOUNDS = {"a": (0.5, 4), "b": (0.5, 4)}
PRODUCT = pc.Simulator(lambda x, t: t[0] * t[1] * x[:, 0], bounds=BOUNDS, symbolic=True)
QUIET = {"quiet": True, "random_seed": 1, "compute_convergence_checks": False}


def ridge():
    priors = {name: pm.Uniform.dist(*ends) for name, ends in BOUNDS.items()}
    return pc.calibration_model(PRODUCT, FIELD, priors=priors)


def test_any_variable_can_be_set_from_any_other():
    model = ridge()
    point = {"theta[a]": 1.1, "theta[b]": 1.7, "noise_sd": 0.6}
    for target, cause in itertools.permutations(point, 2):
        changed = pm.do(model, {target: 1 + model[cause]})
        expected = log_likelihood(model, **point | {target: 1 + point[cause]})
        assert log_likelihood(changed, **point) == pytest.approx(expected)


def test_the_graph_has_only_the_models_own_edges():
    parents = ModelGraph(ridge()).make_compute_graph()
    assert not any(parents[name] for name in ("theta[a]", "theta[b]", "noise_sd"))


def test_plain_sample_follows_a_ridge_and_set_data_resizes_a_variable():
    with pm.Model(coords={"batch": [0, 1]}) as model:
        effect = pm.Normal("effect", 2, 1, dims="batch", initval="prior")
        pm.Normal("assay", effect, 0.3, observed=pm.Data("z", [1, 2.0], dims="batch"), dims="batch")
        prior = pm.TruncatedNormal.dist(effect.mean(), 1, lower=0.5, upper=4)
        pc.calibration_model(PRODUCT, FIELD, priors={"a": prior, "noise_sd": 0.02})
        pm.set_data({"z": [1.0, 2.0, 3.0]}, coords={"batch": [0, 1, 2]})
    model = cloudpickle.loads(cloudpickle.dumps(model))
    idata = pm.sample(500, model=model, initvals={model["effect"]: np.full(3, 2.0)}, **QUIET)
    assert idata.posterior.sizes["batch"] == 3
    # Whitening alone takes hundreds of steps for a draw on this ridge.
    assert idata.sample_stats["n_steps"].mean() < 40
    assert az.ess(idata)["theta"].min() > 100
    product = idata.posterior["theta"].prod("parameter")
    slope = X @ Y / (X @ X)
    assert product.mean() == pytest.approx(slope, abs=0.005)
    assert product.std() == pytest.approx(0.02 / np.linalg.norm(X), rel=0.3)


def test_nutpie_is_given_other_models_as_they_are(monkeypatch):
    seen = []
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda model, **_: seen.append(model))
    awkward = ridge()
    plain = pc.calibration_model(PRODUCT, FIELD, reparametrize=False)
    with pm.Model() as other:
        pm.Normal("child", pm.Normal("parent"))
    for model in (other, plain, awkward, awkward):
        nutpie.compile_pymc_model(model)
    assert seen[0] is other and seen[1] is plain
    assert seen[2] is seen[3] is not awkward
    assert all(v.name.endswith("_whitened__") for v in awkward.value_vars)


def given_to_nutpie(monkeypatch, make):
    """What nutpie is asked to compile, for the model that `make` returns."""
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda model, **_: model)
    model = make()
    return model, nutpie.compile_pymc_model(model)


def start_of(model):
    """The natural values at which samplers start, and the log density there."""
    start = pm.initial_point.make_initial_point_fn(model=model, return_transformed=True)(0)
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    density, *values = interpret(model.value_vars, outputs)(
        *(start[v.name] for v in model.value_vars)
    )
    return density, {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}


def test_an_unpickled_model_brings_its_map_to_a_new_process(monkeypatch):
    pickled = cloudpickle.dumps(ridge())
    _, compiled = given_to_nutpie(monkeypatch, lambda: cloudpickle.loads(pickled))
    assert all(v.name.endswith("_straightened__") for v in compiled.value_vars)


def test_a_user_who_removes_the_transforms_gets_no_map(monkeypatch):
    model, compiled = given_to_nutpie(monkeypatch, lambda: remove_value_transforms(ridge()))
    assert compiled is model


# An improper prior may reach anywhere.
@pytest.mark.filterwarnings("ignore:The prior reaches outside")
def test_the_map_is_learned_from_the_users_initval(monkeypatch):
    def far_away():
        with pm.Model():
            k = pm.Flat("k", initval=5000.0)
            pm.Normal("z", k, 1, observed=[5000.0])
            return pc.calibration_model(PRODUCT, FIELD, priors={"a": pm.Normal("a", k / 4000, 0.1)})

    model, compiled = given_to_nutpie(monkeypatch, far_away)
    density, values = start_of(compiled)
    assert compiled is not model and np.isfinite(density)
    assert values["k"] == pytest.approx(5000, abs=0.01)


def test_a_calibration_whose_prior_reads_another_shares_its_map(monkeypatch):
    def chained():
        with pm.Model() as model:
            noise = {"noise_sd": pm.HalfNormal("s", 0.1)}
            pc.calibration_model(PRODUCT, FIELD, priors=noise, name="A")
            a = pm.TruncatedNormal.dist(model["A::theta"][0], 0.1, lower=0.5, upper=4)
            pc.calibration_model(PRODUCT, FIELD, priors=noise | {"a": a}, name="B")
        return model.copy()  # which lists its variables in another order

    density, values = start_of(given_to_nutpie(monkeypatch, chained)[1])
    assert np.isfinite(density)
    assert values["B::theta[a]"] == pytest.approx(values["A::theta"][0], abs=0.3)


def test_a_float32_prior_is_not_called_discrete():
    prior = pm.HalfNormal.dist(0.1, dtype="float32")
    with pytest.raises(TypeError, match=r"'noise_sd' is a `.dist\(\)` of float32.*floatX"):
        pc.calibration_model(PRODUCT, FIELD, priors={"noise_sd": prior})
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="floatX"):
        pc.calibration_model(PRODUCT, FIELD)


def test_a_dimension_without_labels_and_a_mean_over_chains_are_read():
    with pm.Model() as model:
        model.add_coord("part", length=2)
        parts = pm.Uniform("parts", 0.5, 1.5, dims="part")
        pc.calibration_model(PRODUCT, FIELD, priors={"a": parts.sum(), "b": 1.0})
    fit = pc.fit_map(model, restarts=1)
    averaged = fit.assign(posterior=xr.DataTree(fit["posterior"].to_dataset().mean("chain")))
    moved = pm.do(model, {"theta": pm.math.stack([parts[0], 1.0])})
    found = pc.predict(averaged, model=moved, x=[[1.0]])["simulator"]
    assert found.item() == pytest.approx(fit.posterior["parts"][0, 0, 0].item())
