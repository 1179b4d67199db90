"""Each finding appears with its fault, and stays away without it."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.optimize import least_squares

import pmcalib as pc
from tests.analysis.diagnosed import (
    BOUNDS,
    STARTS,
    TIMES,
    codes,
    cool,
    field,
    measure,
    message,
    resampled,
    with_theta,
)
from tests.discrepancies.gasp_support import unstarted
from tests.support import PLAIN, altered, number_after, posterior_at

SIMULATOR = pc.Simulator(lambda x, t: cool(x, *t), bounds=BOUNDS, index=TIMES)


def runs(n=40, keep=slice(None)):
    design = pc.latin_hypercube(n, {"start": (50, 90), **BOUNDS}, random_seed=1)
    design = design.loc[keep]
    y = cool(design["start"], design["k"], design["a"])
    return pc.Ensemble(x=design[["start"]], t=design[list(BOUNDS)], y=y, index=TIMES, bounds=BOUNDS)


def diagnose(data, source=SIMULATOR, *, build=unstarted, **options):
    model = build(source, data, **options)
    return pc.diagnose(resampled(model), model=model)


def best_fit(y):
    """`k` and `a` by least squares within their bounds, leaving out NaN, and the residuals."""

    def residuals(theta):
        return (y - cool(STARTS, *theta))[~np.isnan(y)]

    fit = least_squares(residuals, [0.3, 18], bounds=np.transpose(list(BOUNDS.values())))
    return fit.x, fit.fun


@cache
def sound():
    model = pc.flagp_model(runs(), field(measure(), noise_sd=0.3), progressbar=False)
    return model, resampled(model)


def test_a_sound_posterior_passes_and_is_left_as_it_was(tmp_path):
    model, idata = sound()
    before = idata.copy(deep=True)
    found = pc.diagnose(idata, model=model)
    assert found.ok and not found.findings and idata.identical(before)
    table, theta = found.table, idata.posterior["theta"]
    assert list(table.index) == ["k", "a"]
    np.testing.assert_allclose(table["sd"], theta.std(["chain", "draw"]))
    np.testing.assert_allclose(table["prior_sd"], np.array([0.5, 20]) / 12**0.5, rtol=0.06)
    assert (table["learned"] > 0.97).all() and (table["noise"] > 0.95).all()

    idata.to_netcdf(tmp_path / "posterior.nc")
    with xr.open_datatree(tmp_path / "posterior.nc") as loaded:
        assert repr(pc.diagnose(loaded, model=model)) == repr(found)
    point = pc.diagnose(pc.fit_map(model, restarts=1), model=model)
    assert not point.findings
    np.testing.assert_allclose(point.table["sd"], table["sd"], rtol=0.15)


def test_chains_that_disagree_or_never_move_have_not_converged():
    model, idata = sound()
    theta = idata.posterior["theta"].to_numpy().copy()
    theta[0, :, 1] += theta[..., 1].std()
    found = pc.diagnose(with_theta(idata, theta), model=model)
    assert codes(found) == {"not_converged"} and not found.ok
    assert "for theta[a]" in message(found, "not_converged")
    stuck = pc.diagnose(with_theta(idata, 0 * theta + theta[1, 0]), model=model)
    assert "same value in every draw" in message(stuck, "not_converged")


def test_a_gross_misfit_warns_at_once_and_is_diagnosed():
    y = measure()[:, ::-1]
    with pytest.warns(UserWarning, match=r"misses the field data by [\d.]+ noise sds") as caught:
        found = diagnose(field(y, noise_sd=0.3), build=pc.calibration_model)
    expected = pytest.approx(np.sqrt(np.mean(best_fit(y)[1] ** 2)) / 0.3, rel=0.005)
    assert number_after("misses the field data by", str(caught[0].message)) == expected
    assert number_after("misses by", message(found, "misfit")) == expected
    assert "outliers" not in codes(found)


@pytest.mark.parametrize("noise", [{"noise_sd": 0.3}, {}], ids=["known", "estimated"])
def test_a_code_for_missing_values_warns_at_once_and_is_diagnosed(noise):
    y = measure()
    y[0, 5] = y[1, 9] = y[2, 15] = -1.2345
    with pytest.warns(UserWarning, match="3 values far from the runs and from the rest"):
        found = diagnose(field(y, **noise), build=pc.calibration_model)
    assert codes(found) == {"outliers"}
    text = message(found, "outliers")
    assert "3 measurements of 63" in text and "row 1 (start = 70) at index = 4.5" in text
    (k, _), _ = best_fit(np.where(y == -1.2345, np.nan, y))
    assert number_after("'k' would be about", text) == pytest.approx(k, abs=0.001)


def test_mild_faults_in_the_data_are_found_though_the_build_is_silent():
    y = measure()
    y[1, 3] += 2
    assert codes(diagnose(field(y, noise_sd=0.3), build=pc.calibration_model)) == {"outliers"}
    found = diagnose(field(measure(), noise_sd=0.15), build=pc.calibration_model)
    assert "The best fit misses by" in message(found, "misfit")
    y = measure(k=[0.3, 0.3, 0.32])
    text = message(diagnose(field(y)), "misfit")
    assert re.search(r"row 2 \(start = 85\) would have 'k' about [\d.]+ higher", text)
    apart = least_squares(lambda p: np.ravel(y - cool(STARTS, p[[0, 0, 1]], p[2])), [0.3, 0.3, 18])
    assert number_after("'k' about", text) == pytest.approx(apart.x[1] - apart.x[0], abs=0.001)


def test_correlated_errors_are_a_misfit_until_they_are_declared():
    covariance = 0.3**2 * 0.85 ** np.abs(np.subtract.outer(TIMES, TIMES) * 2)
    errors = np.random.default_rng(1).multivariate_normal(0 * TIMES, covariance, 3)
    y = cool(STARTS, 0.3, 18) + errors
    assert "have a correlation of" in message(diagnose(field(y)), "misfit")
    assert not diagnose(field(y, noise_cov=covariance)).findings


def test_noiseless_data_are_no_misfit():
    assert not diagnose(field(cool(STARTS, 0.3, 18) + 0.01 * np.sin(TIMES), noise_sd=0.3)).findings


def test_bounds_and_priors_that_the_data_strain():
    data = field(measure(a=30.3), noise_sd=0.3)
    assert "'a' is piled on its upper bound of 30," in message(diagnose(data), "at_bound")
    data = field(measure(), noise_sd=0.3)
    found = diagnose(data, priors={"a": pm.Uniform.dist(18, 25)})
    assert "'a' is piled on its lower bound of 18," in message(found, "at_bound")
    assert "prior conflict" in message(
        diagnose(data, priors={"a": pm.Normal.dist(24, 1)}), "at_bound"
    )
    assert not diagnose(data, priors={"a": pm.Uniform.dist(17.4, 25)}).findings


def test_a_vague_prior_does_not_spoil_the_slopes():
    with pytest.warns(UserWarning, match="prior reaches outside"):
        priors = {"k": pm.HalfCauchy.dist(0.3)}
        model = pc.calibration_model(SIMULATOR, field(measure(), noise_sd=0.3), priors=priors)
    found = pc.diagnose(
        posterior_at(model, **{"theta[k]": 0.2976, "theta_default": [17.85]}), model=model
    )
    np.testing.assert_allclose(
        found.table["sd"], sound()[1].posterior["theta"].std(["chain", "draw"]), rtol=0.15
    )
    assert not found.findings


def test_too_few_runs_make_most_of_the_width():
    data = field(measure(), noise_sd=0.3)
    found = diagnose(data, pc.GPEmulator.fit(runs(10), progressbar=False, **PLAIN))
    assert "emulator_dominates" in codes(found) and (found.table["emulator"] > 0.75).all()


def test_an_emulator_that_understates_an_error_that_matters():
    data = field(measure(), noise_sd=0.3)

    def shrunk(emulator):
        processes = [replace(p, variance=p.variance / 100) for p in emulator._core.processes]
        return altered(emulator, processes=tuple(processes))

    rough, fine = (pc.GPEmulator.fit(runs(n), progressbar=False, **PLAIN) for n in (13, 60))
    assert "emulator_overconfident" not in codes(diagnose(data, rough))
    assert "emulator_overconfident" in codes(diagnose(data, shrunk(rough)))
    assert not diagnose(data, shrunk(fine)).findings


def test_a_posterior_across_a_constraint_of_the_design():
    kept = runs(80, lambda d: (d["k"] - 0.1) / 0.5 > (d["a"] - 10) / 20)
    emulator = pc.GPEmulator.fit(kept, progressbar=False)
    found = diagnose(field(measure(0.28, 24), noise_sd=0.3), emulator)
    assert "holds none of the" in message(found, "outside_design")
    assert diagnose(field(measure(0.4, 16), noise_sd=0.3), emulator).ok


def test_an_order_that_every_run_keeps_is_named():
    t = np.random.default_rng(0).random((30, 2))
    t = {"low": t.min(axis=1), "high": t.max(axis=1)}
    ordered = pc.Ensemble(t=t, y=np.column_stack([t["low"], t["high"] ** 2]))
    data = pc.FieldData(y=[[0.52, 0.25]], noise_sd=0.01)
    found = diagnose(data, pc.GPEmulator.fit(ordered, progressbar=False))
    assert "of it has low > high, which no run has" in message(found, "outside_design")


def test_runs_that_failed_are_no_part_of_the_design():
    whole = runs()
    y = np.where(whole.t[["k"]] > 0.3, np.nan, whole.y)
    with pytest.warns(UserWarning, match="runs failed"):
        failed = pc.Ensemble(x=whole.x, t=whole.t, y=y, index=TIMES)
    with pytest.warns(UserWarning, match="The prior reaches outside the design"):
        model = pc.flagp_model(failed, field(measure(0.5), noise_sd=0.3), progressbar=False)
    found = pc.diagnose(resampled(model), model=model)
    assert "'k' well outside the design's" in message(found, "outside_design")


@pytest.mark.parametrize("kind", [pc.LocalGPEmulator, pc.NonseparableEmulator])
def test_an_emulator_warns_when_it_extrapolates(kind):
    emulator = kind.fit(runs(15), progressbar=False)
    emulator.predict(t={"k": 0.6, "a": 10}, x={"start": [50, 90]})
    with pytest.warns(UserWarning, match="outside the design: 'start' reaches 200"):
        emulator.predict(t={"k": 0.3, "a": 18}, x={"start": [200]})
    with pytest.warns(UserWarning, match="outside the design: 'k' reaches 3"):
        emulator.predict(t={"k": 3, "a": 18}, x={"start": [70]})


def test_weak_parameters_are_notes_that_say_why():
    x, bounds = np.linspace(0, 1, 12), dict.fromkeys(["a", "b", "<i>c", "d", "e"], (0, 1))
    simulator = pc.Simulator(
        lambda x, t: (t[0] + t[1]) * x[:, 0] + 0.001 * t[2] * x[:, 0] ** 2 + t[3] + t[4],
        bounds=bounds,
    )
    data = pc.FieldData(x=x, y=np.random.default_rng(0).normal(x + 1, 0.02), noise_sd=0.02)
    model = pc.calibration_model(simulator, data, priors={"e": 0.5})
    found = pc.diagnose(pc.fit_map(model, restarts=1), model=model)
    text = message(found, "weakly_identified")
    assert "hardly respond to '<i>c'" in text and "trades off against 'b'" in text
    assert "'d'" not in text and "'e'" not in text
    assert found.table.loc["e", "sd"] == 0 and np.isnan(found.table.loc["e", "learned"])
    html = found._repr_html_()
    assert "<i>" not in html and html.count("&lt;i&gt;c") >= 2

    model = pc.calibration_model(simulator, data, trend="constant", priors={"e": 0.5, "a": 0.5})
    found = pc.diagnose(resampled(model), model=model)
    assert "trend can mimic a change in theta, which widens 'd'" in message(
        found, "weakly_identified"
    )


def test_modes_are_worded_by_whether_the_chains_cross():
    square = pc.Simulator(lambda x, t: t**2, bounds={"s": (-1, 1)})
    with pytest.warns(UserWarning, match="separate modes"):
        model = pc.calibration_model(square, pc.FieldData(y=[0.25], noise_sd=0.01))
    rng, like = np.random.default_rng(0), resampled(model, 20)
    one = rng.normal(0.5, 0.01, (4, 600, 1))

    def text(theta, **attrs):
        idata = with_theta(like, theta)
        idata["posterior"].attrs |= attrs
        return "".join(f.message for f in pc.diagnose(idata, model=model).findings)

    missed = number_after("misses 1 that the search found when the model was built: s =", text(one))
    assert missed == pytest.approx(-0.5, abs=0.002)
    assert text(one, modes_weighed=1) == ""
    assert "seldom or never cross" in text(one * np.array([1, 1, -1, 1])[:, None, None])
    mixed = text(one * rng.choice([-1, 1], one.shape))
    assert "agree on these weights" in mixed and "pc.sample" not in mixed


def test_several_sources_in_a_named_calibration():
    sources = {
        "lab": (SIMULATOR, field(measure(), noise_sd=0.3)),
        "plant": (SIMULATOR, field(measure(0.315, seed=1), noise_sd=0.3)),
    }
    with pm.Model() as model:
        pc.multi_source_model(sources, discrepancy=None, name="both")
        pc.calibration_model(*sources["lab"], name="one")
    idata = resampled(model)
    assert "the source '" in message(pc.diagnose(idata, model=model, name="both"), "misfit")
    assert not pc.diagnose(idata, model=model, name="one").findings
    with pytest.raises(ValueError, match="Say which with `name=`"):
        pc.diagnose(idata, model=model)


def test_units_that_several_sources_share_count_in_the_width():
    x, batch = np.tile([0.5, 1.0], 4), np.repeat(range(4), 2)
    slope = {"slope": (-9, 9)}
    flat = pc.Simulator(lambda x, t: t[0] + 0 * x[:, 0], bounds={"level": (-9, 9)})
    line = pc.Simulator(lambda x, t: t[0] + t[1] * x[:, 0], bounds={"level": (-9, 9), **slope})
    square = pc.Simulator(lambda x, t: t[0] * x[:, 0] ** 2, bounds=slope)
    # The columns are the level and the units. The first source does not take the slope.
    design = np.zeros((24, 5))
    design[:16, 0] = 1
    design[8:, 1:] = np.eye(4)[np.tile(batch, 2)] * np.append(x, x**2)[:, None]
    y = design @ [0.3, 1.0, 1.5, 2.0, 1.2] + 0.1 * np.sin(2.4 * np.arange(24))

    def diagnosis(y):
        simulators = {"flat": flat, "line": line, "square": square}
        fields = [pc.FieldData(x=x, y=piece, noise_sd=0.1) for piece in np.split(y, 3)]
        sources = dict(zip(simulators, zip(simulators.values(), fields, strict=True), strict=True))
        priors = {"slope": pc.Varying(by=np.tile(batch, 2), spread=0.4)}
        model = pc.multi_source_model(sources, discrepancy=None, priors=priors)
        return pc.diagnose(pc.fit_map(model, restarts=1), model=model)

    sound = diagnosis(y)
    assert not sound.findings
    moves = np.column_stack([design[:, 0], design[:, 1:].sum(axis=1)])
    covariance = 0.1**2 * np.eye(24) + 0.4**2 * design[:, 1:] @ design[:, 1:].T
    expected = np.sqrt(np.diag(np.linalg.inv(moves.T @ np.linalg.solve(covariance, moves))))
    np.testing.assert_allclose(sound.table["sd"], expected, rtol=0.01)
    y[21] += 0.8
    assert "row 5 (x0 = 1) of the source 'square'" in message(diagnosis(y), "outliers")
