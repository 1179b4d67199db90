"""Inputs on a log scale, from the design to the plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmcalib as pc
from tests.support import domain_of, flat_posterior, log_likelihood, posterior_at

BOUNDS = {"top": (-1, 3), "half": (1e-3, 10)}
X = np.geomspace(0.01, 1, 6)
Y = 2 * X / (0.03 + X) + 0.05 * np.random.default_rng(0).standard_normal(6)
FIELD = pc.FieldData(x={"dose": X}, y=Y, noise_sd=0.05)


def binding(x, theta):
    return theta[0] * x[:, 0] / (theta[1] + x[:, 0])


def simulator(log_scale="half", bounds=BOUNDS):
    return pc.Simulator(binding, bounds=bounds, log_scale=log_scale)


def ensemble(**options):
    both = ["dose", "half"]
    d = pc.latin_hypercube(40, {"dose": (0.01, 1)} | BOUNDS, log_scale=both, random_seed=1)
    y = d["top"] * d["dose"] / (d["half"] + d["dose"])
    given = {"t": d[list(BOUNDS)], "x": d[["dose"]], "y": y, "bounds": BOUNDS, "log_scale": both}
    return pc.Ensemble(**given | options)


def theta_at(model, **values):
    return posterior_at(model, **values)["posterior"]["theta"].to_numpy().ravel()


@pytest.fixture(scope="module")
def emulator():
    return pc.GPEmulator.fit(ensemble(), progressbar=False)


@pytest.mark.parametrize("method", ["maximin", "orthogonal", "random"])
def test_a_design_is_the_linear_one_in_the_logarithm(method):
    options = {"method": method, "random_seed": 1}
    for make in (pc.latin_hypercube, lambda *a, **k: pc.on_site_design({"dose": [1, 2]}, *a, **k)):
        found = make(9, BOUNDS, log_scale=" Half", **options)
        plain = make(9, BOUNDS | {"half": (-3, 1)}, **options)
        pd.testing.assert_frame_equal(found, plain.assign(half=10 ** plain["half"]))


def test_run_design_passes_the_scales_on():
    design = pc.latin_hypercube(4, {"dose": (0.01, 1)} | BOUNDS, random_seed=1)
    domain = domain_of(pc.run_design(simulator(), design, progressbar=False))
    assert (domain.parameters.logged, domain.controls.logged) == ((1,), ())
    options = {"bounds": BOUNDS, "log_scale": ["half", "dose"], "progressbar": False}
    domain = domain_of(pc.run_design(binding, design, **options))
    assert (domain.parameters.logged, domain.controls.logged) == ((1,), (0,))
    with pytest.raises(TypeError, match="its own `log_scale`"):
        pc.run_design(simulator(), design, log_scale="half")
    with pytest.raises(ValueError, match="'half', but `design` has the value 0"):
        pc.run_design(simulator(), design.assign(half=[0, 1, 2, 3]))
    with pytest.raises(ValueError, match="'dose', but `design` has the value -1"):
        pc.run_design(binding, design.assign(dose=-1), **options)


def test_bounds_may_name_the_columns():
    runs = pc.Ensemble(t=[[0, 0.1], [1, 1]], y=[1, 2], bounds=BOUNDS, log_scale="half")
    assert domain_of(runs).parameters.logged == (1,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulator("top"), "'top', but its `bounds` start at -1.*above 0"),
        (lambda: simulator("halve"), "unknown name 'halve'.*'half'"),
        (lambda: simulator(True), "is True. Give the names"),
        (lambda: simulator({"half": False}), "Give the names"),
        (lambda: pc.latin_hypercube(5, {"a": (0, 1)}, log_scale="a"), "start at 0"),
        (lambda: ensemble(log_scale="top"), "'top', but `t` has the value -0.9"),
        (lambda: ensemble(bounds={"half": (0, 10)}), "start at 0"),
        (lambda: ensemble(x={"dose": np.arange(40)}), "'dose', but `x` has the value 0"),
        (lambda: ensemble(x={"dose": ["a", "b"] * 20}), "'dose', which holds categories"),
        (lambda: pc.sobol_indices(simulator(), x=[1], bounds={"half": (0, 1)}), "start at 0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=f"`log_scale`.*{message}"):
        call()


@pytest.mark.parametrize("beta", [1, 2])
def test_the_default_prior_is_in_the_logarithm(beta):
    kind = {1: "uniform", 2: "beta"}[beta]
    model = pc.oss_model(simulator(), FIELD, discrepancy=None, theta_prior=kind, restarts=3)
    np.testing.assert_allclose(theta_at(model, theta_unit=[0.75, 0.25]), [2, 0.01])
    assert theta_at(model, theta_unit=[0, 0]).tolist() == [-1, 1e-3]
    assert (theta_at(model, theta_unit=[1, 1]) <= [3, 10]).all()
    expected = stats.norm.logpdf(Y, 2 * X / (0.01 + X), 0.05).sum()
    assert log_likelihood(model, theta_unit=[0.75, 0.25]) == pytest.approx(expected)
    top, half = pm.draw(model["theta"], 1000, random_seed=1, mode="FAST_COMPILE").T
    for unit in ((top + 1) / 4, (np.log10(half) + 3) / 4):
        assert stats.kstest(unit, stats.beta(beta, beta).cdf).pvalue > 1e-3
    assert model.rvs_to_transforms[model["theta_unit"]].name == "whitened"


def test_the_sampler_sees_the_model_that_is_written_in_logarithms():
    def in_logs(x, theta):
        return binding(x, [theta[0], 10 ** theta[1]])

    plain = pc.Simulator(in_logs, bounds=BOUNDS | {"half": (-3, 1)})
    field = pc.FieldData(x=X, y=Y)
    a, b = (flat_posterior(pc.calibration_model(s, field)) for s in (simulator(), plain))
    for point in np.random.default_rng(0).standard_normal((3, 3)):
        for found, expected in zip(a(point), b(point), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_other_priors_leave_the_scale_of_the_rest():
    model = pc.calibration_model(simulator(), FIELD, priors={"top": 2})
    np.testing.assert_allclose(theta_at(model, theta_default_unit=[0.5]), [2, 0.1])
    model = pc.calibration_model(simulator(), FIELD, priors={"half": 0.03})
    np.testing.assert_allclose(theta_at(model, theta_default=[2]), [2, 0.03])
    model = pc.calibration_model(simulator(bounds=BOUNDS | {"half": (0.03, 0.03)}), FIELD)
    np.testing.assert_allclose(theta_at(model, theta_default=[2]), [2, 0.03])
    with pm.Model() as model:
        pc.calibration_model(simulator(), FIELD, priors={"half": pm.Uniform("own", 0.01, 1)})
    np.testing.assert_allclose(theta_at(model, own=0.2, theta_default=[2]), [2, 0.2])


def test_leaving_the_design_is_judged_in_the_logarithm(emulator):
    with pytest.warns(UserWarning, match="prior reaches outside the design.*half"):
        pc.calibration_model(simulator(), FIELD, priors={"half": 1e-4})
    with pytest.warns(UserWarning, match="'dose' reaches 0.001"):
        pc.sobol_indices(emulator, x=[1e-3], n_samples=8, progressbar=False)
    linear = pc.latin_hypercube(40, BOUNDS, random_seed=1)
    assert domain_of(ensemble(t=linear)).covered.low[1] > 2e-3
    assert domain_of(ensemble()).covered.low[1] == 1e-3


def test_failures_are_looked_for_in_every_decade():
    def fragile(x, theta):
        return binding(x, theta) * (np.nan if theta[1] < 3e-3 else 1)

    with pytest.warns(UserWarning, match="NaN or inf at [78] of 64"):
        pc.calibration_model(pc.Simulator(fragile, bounds=BOUNDS, log_scale="half"), FIELD)


def test_several_sources_must_agree():
    other = pc.Simulator(
        lambda x, t: binding(x, [2, t[0]]), bounds={"Half": (0.01, 100)}, log_scale="half"
    )
    sources = {"a": (simulator(), FIELD), "b": (other, FIELD)}
    model = pc.multi_source_model(sources, discrepancy=None)
    np.testing.assert_allclose(theta_at(model, theta_unit=[0.5, 1 / 3]), [1, 0.1])
    with pytest.raises(ValueError, match="'b' has 'half' in its `log_scale`, but 'a' does not"):
        pc.multi_source_model(sources | {"a": (simulator(None), FIELD)})


def test_the_scales_are_saved(emulator, tmp_path):
    emulator.save(tmp_path / "emulator.nc")
    domain = domain_of(pc.load_emulator(tmp_path / "emulator.nc"))
    assert domain.parameters.logged == domain.covered.logged == (1,)
    assert domain.controls.logged == (0,)


def test_sobol_indices_are_log_uniform():
    def predict(x, t):
        return np.log10(x[:, 0]) + t[:, 0] + np.log10(t[:, 1]), 0

    custom = pc.CustomEmulator(
        predict, bounds=BOUNDS, controls={"dose": (0.01, 1)}, log_scale=["half", "dose"]
    )
    for bounds, widths in [(None, [2, 4, 4]), ({"half": (1, 10)}, [2, 4, 1])]:
        found = pc.sobol_indices(custom, bounds=bounds, n_samples=1024, progressbar=False)
        np.testing.assert_allclose(
            found["main"], np.square(widths) / np.dot(widths, widths), atol=0.01
        )


def test_plots_get_log_axes(emulator):
    options = {"n_samples": 4, "progressbar": False}
    axes = pc.plot_main_effects(emulator, **options).ravel()
    assert [ax.get_xscale() for ax in axes] == ["log", "linear", "log"]
    np.testing.assert_allclose(axes[2].lines[0].get_xdata(), np.geomspace(1e-3, 10, 21))
    curve = pc.Simulator(
        lambda x, t: binding(X[:, None], t), bounds=BOUNDS, index=X, log_scale="half"
    )
    figure = pc.plot_main_effects(curve, **options).flat[0].figure
    assert [ax.get_yscale() for ax in figure.axes[2:]] == ["linear", "log"]
    runs = ensemble()
    assert pc.plot_runs(runs, FIELD).get_xscale() == "log"
    assert pc.plot_runs(runs, against="half").get_xscale() == "log"
    assert pc.plot_runs(runs, against="top").get_xscale() == "linear"
    assert pc.plot_runs(runs, pc.FieldData(x=[0, 1], y=[0, 1])).get_xscale() == "linear"
    plt.close("all")
