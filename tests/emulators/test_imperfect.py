"""Emulators of runs with gaps, and of stochastic simulators."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.backend.runtime.facade import core
from pmcalib.emulators.imperfect.plug_in_sd import steady_variances
from pmcalib.emulators.imperfect.replicates import merge_replicates
from tests.model.test_varying import assert_gradient, by_unit
from tests.support import PLAIN, interpret, log_likelihood, mean_and_variance, posterior_at

TIMES, BOUNDS = np.linspace(0.1, 3, 16), {"a": (0, 1), "b": (0, 1)}
NEW = np.random.default_rng(9).uniform(0.05, 0.95, (200, 2))


def decay(t):
    return (
        (1 + t[:, :1]) * np.exp(-(0.3 + t[:, 1:]) * TIMES) + 0.3 * np.sin(3 * t[:, :1] + TIMES) + 1
    )


def design(n, inputs=2):
    return stats.qmc.LatinHypercube(inputs, rng=0).random(n)


def noise_sd(t):
    return 0.02 * np.exp(2 * t[:, :1]) * np.ones(len(TIMES))


def noisy(t, seed=0):
    """Half of the noise's variance is common to a curve."""
    normal = np.random.default_rng(seed).standard_normal((len(t), 1 + len(TIMES)))
    return decay(t) + noise_sd(t) * (normal[:, :1] + normal[:, 1:]) / np.sqrt(2)


def ensemble(t, y, **options):
    return pc.Ensemble(t=t, y=y, index=TIMES, bounds=BOUNDS, **options)


@cache
def runs_with(kind, reality="run"):
    if kind == "noise":
        t = np.repeat(design(30), 3, axis=0)
        return ensemble(t, noisy(t), reality=reality)
    y = decay(t := design(30))
    y[::2, 11:], y[1, 3], y[5, 0] = np.nan, np.nan, np.inf
    return ensemble(t, y, keep_partial=True)


@cache
def fitted(kind, reality="run"):
    if kind == "gaps":
        return pc.GPEmulator.fit(runs_with(kind), progressbar=False)
    options = {"n_global": 15, "n_neighbors": 10, "progressbar": False}
    return pc.LocalGPEmulator.fit(runs_with(kind, reality), **options)


@cache
def exact(kind, *, of_mean=False):
    """With every run global, a model takes no short cut."""
    if kind == "gaps":
        return fitted(kind)
    return pc.GPEmulator.fit(runs_with(kind, "mean" if of_mean else "run"), progressbar=False)


def scores(emulator, true, t=NEW):
    found = emulator.predict(t=t)
    errors = found["mean"].values - true
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.96 * found["sd"].values)


def test_gaps_cost_little_and_leave_the_runs_as_they_were():
    error, coverage = scores(fitted("gaps"), decay(NEW))
    assert error < 1e-3
    assert coverage > 0.88
    assert "77 values filled in" in repr(fitted("gaps"))
    assert np.sum(~np.isfinite(runs_with("gaps").y)) == 77
    error, coverage = scores(pc.PPGaSPEmulator.fit(runs_with("gaps"), **PLAIN), decay(NEW))
    assert error < 5e-3
    assert coverage > 0.88


def test_a_region_where_every_run_stops_stays_uncertain():
    def simulate(t):  # the second output owes nothing to the first
        return np.column_stack([t[:, 0] + t[:, 1], np.sin(9 * t[:, 0]) * np.cos(5 * t[:, 1])])

    y = simulate(t := design(50))
    y[t[:, 0] > 0.6, 1] = np.nan
    with pytest.warns(UserWarning, match="runs lack outputs in a region of the inputs"):
        emulator = pc.GPEmulator.fit(pc.Ensemble(t=t, y=y, keep_partial=True), progressbar=False)
    found, far, near = emulator.predict(t=NEW), NEW[:, 0] > 0.7, NEW[:, 0] < 0.4
    sd = found["sd"].values[:, 1]
    assert np.mean(np.abs(found["mean"].values - simulate(NEW))[far, 1] < 1.96 * sd[far]) > 0.8
    assert np.median(sd[near]) < np.median(sd[far]) / 3


def test_cross_validation_and_plots_skip_the_gaps():
    runs, emulator = runs_with("gaps"), fitted("gaps")
    for result in (pc.cross_validate(emulator), pc.cross_validate(emulator, runs)):
        np.testing.assert_array_equal(np.isnan(result["true"]), ~np.isfinite(runs.y))
        assert 0.85 < result["coverage"] <= 1
    squares = (result["true"] - result["mean"]).values ** 2
    assert result["rmse"] == pytest.approx(np.sqrt(np.nanmean(squares)))
    assert pc.plot_validation(result)[0].get_title() == f"RMSE {float(result['rmse']):.3g}"
    assert np.isfinite(pc.plot_runs(runs).get_ylim()).all()
    plt.close("all")


@pytest.mark.parametrize("given", ["y_sd", "replicates", "nothing"])
def test_noise_averages_away_from_the_mean_but_not_from_a_run(given):
    t = np.repeat(design(40), 3, axis=0) if given == "replicates" else design(120)
    runs = ensemble(t, noisy(t), y_sd=noise_sd(t) if given == "y_sd" else None, reality="run")
    emulator = pc.GPEmulator.fit(runs, warp=None, align=None, progressbar=False)
    mean, variance = core(emulator).predict_mean(np.empty((len(NEW), 0)), NEW)
    assert np.mean(np.abs(mean - decay(NEW)) < 1.96 * np.sqrt(variance)) > 0.88
    assert np.median(np.sqrt(variance) / noise_sd(NEW)) < 0.55
    ratios = emulator.predict(t=NEW)["sd"].values / noise_sd(NEW)
    for half in (NEW[:, 0] < 0.3, NEW[:, 0] > 0.7):  # their noise differs fourfold
        assert 0.8 < np.median(ratios[half]) < 1.45


def test_without_y_sd_or_reality_the_noise_stays_part_of_reality():
    y = (t := design(80))[:, 0] + 0.1 * np.random.default_rng(0).standard_normal(80)

    def sd(**options):
        emulator = pc.GPEmulator.fit(pc.Ensemble(t=t, y=y, **options), **PLAIN)
        return float(emulator.predict(t=NEW)["sd"].median())

    assert sd() == pytest.approx(0.1, rel=0.25)
    assert sd(y_sd=0.1, reality="run") == pytest.approx(0.1, rel=0.15)
    assert max(sd(y_sd=0.1), sd(reality="mean")) < 0.035
    assert sd(y_sd=0.01) == pytest.approx(0.1, rel=0.25)  # understated, so the rest is an error


def test_a_logarithm_does_not_bias_the_mean():
    t, s = design(300, 1), 0.4
    y = np.exp(3 * t[:, 0] + s * stats.norm.ppf((np.arange(300) * 0.618034 + 0.3) % 1) - s**2 / 2)
    emulator = pc.GPEmulator.fit(pc.Ensemble(t=t, y=y, reality="mean"), transform="log", warp=None)
    ratio = emulator.predict(t=NEW[:, :1])["mean"].values / np.exp(3 * NEW[:, 0])
    assert ratio.mean() == pytest.approx(1, abs=0.025)  # uncorrected, it is 0.92


def test_an_sd_from_the_noisy_value_itself_does_not_favour_lucky_runs():
    def chance(t):
        return 1 / (1 + np.exp(4 - 8 * t[:, 0]))

    shares = np.random.default_rng(0).binomial(20, chance(t := design(120, 1))) / 20
    sd = np.sqrt(shares * (1 - shares) / 20)
    assert np.sum(sd == 0) > 10
    emulator = pc.GPEmulator.fit(pc.Ensemble(t=t, y=shares, y_sd=sd), **PLAIN)
    error, coverage = scores(emulator, chance(NEW), NEW[:, :1])
    assert error < 0.025
    assert coverage > 0.8


def test_only_sds_that_follow_their_own_noise_are_replaced():
    mean = 1 + 9 * (t := design(200, 1))
    counts = np.random.default_rng(0).poisson(mean)

    def steadied(variance):
        data = merge_replicates(core(pc.Ensemble(t=t, y=counts, y_sd=np.sqrt(variance))))
        found = steady_variances(data, lambda own: (1 + 9 * own.runs.t, np.zeros((200, 1))))
        return found is data, found.variance / (1 + 9 * data.runs.t)

    assert steadied(mean)[0]
    np.testing.assert_allclose(steadied(counts)[1], 1, rtol=1e-6)


def test_replicates_reduce_to_their_means_and_scatter():
    rng = np.random.default_rng(0)
    t, y = rng.integers(4, size=(15, 1)), rng.random((15, 2))
    data = merge_replicates(core(pc.Ensemble(t=t, y=y, y_sd=0.3)))
    for k, level in enumerate(data.runs.t[:, 0]):
        own, contrasts = y[t[:, 0] == level], data.contrasts[data.owner == k]
        np.testing.assert_allclose(data.runs.outputs.read()[k], own.mean(axis=0))
        np.testing.assert_allclose(contrasts.T @ contrasts, len(own) * np.cov(own.T, bias=True))
        np.testing.assert_allclose(data.variance[k], 0.09 / len(own))


def test_cross_validation_counts_the_noise_once_under_both_meanings():
    runs, fresh = runs_with("noise"), ensemble(NEW, noisy(NEW, 1))
    for arguments in ([runs], [fresh]):
        mean, run = (pc.cross_validate(fitted("noise", r), *arguments) for r in ("mean", "run"))
        np.testing.assert_allclose(mean["sd"], run["sd"])
        assert 0.9 < mean["coverage"] < 0.99
    refits = pc.cross_validate(pc.GPEmulator, runs, folds=2, progressbar=False, **PLAIN)
    assert 0.88 < refits["coverage"] < 0.995


@pytest.mark.parametrize("kind", ["gaps", "noise"])
def test_the_likelihood_has_the_variance_of_predict_and_its_gradient(kind, tmp_path):
    fitted(kind).save(tmp_path / "e.nc")
    emulator, theta = pc.load_emulator(tmp_path / "e.nc"), np.array([0.7, 0.4])
    found = emulator.predict(t=[theta])
    assert found.identical(fitted(kind).predict(t=[theta]))
    if kind == "noise":
        emulator = exact(kind)
        found = emulator.predict(t=[theta])
        assert core(emulator).maps.noise.level is not None
    mean, sd = (float(found[key][0, 13]) for key in ("mean", "sd"))
    field = pc.FieldData(y=[mean + sd], index=TIMES[13:14], noise_sd=sd)
    model = pc.calibration_model(emulator, field)
    expected = stats.norm.logpdf(sd, scale=sd * np.sqrt(2))
    assert log_likelihood(model, theta=theta) == pytest.approx(expected, abs=1e-3)

    field = pc.FieldData(y=decay(theta[None]), index=TIMES, noise_sd=0.02)
    model = pc.calibration_model(emulator, field)
    logp = pm.logp(model["y"], model.rvs_to_values[model["y"]])
    both = interpret(model.free_RVs, [logp, pytensor.grad(logp, model["theta"])])
    at = theta + 0.01
    slopes = [(both(at + step)[0] - both(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], slopes, rtol=5e-3)


def test_remeasuring_one_run_does_not_average_its_noise_away():
    theta, real = np.array([0.7, 0.4]), noisy(np.array([[0.7, 0.4]]), 3)
    field = pc.FieldData(y=np.repeat(real, 50, axis=0), index=TIMES, noise_sd=0.01)
    model = pc.calibration_model(fitted("noise"), field)
    values = [log_likelihood(model, theta=theta + np.array([step, 0])) for step in (-0.01, 0, 0.01)]
    assert 0.01 / np.sqrt(-np.diff(values, 2)[0]) > 0.015  # the field's noise alone leaves 0.0005
    draws = pc.predict(posterior_at(model, 50, theta=theta), model=model, progressbar=False)
    np.testing.assert_allclose(draws["reality"].mean(["chain", "draw"]), real, atol=2e-3)


@pytest.mark.parametrize("kind", ["gaps", "noise"])
def test_each_unit_of_a_varying_parameter_has_the_variance_of_predict(kind):
    emulator, a = exact(kind), np.array([0.15, 0.5, 0.9])
    field = pc.FieldData(y=decay(NEW[:3]), index=TIMES)
    problem = by_unit(emulator, field, a=pc.Varying())[0]
    values = {"theta": np.array([0.5, 0.4]), "a_units": a}
    expected = emulator.predict(t=np.column_stack([a, np.full(3, 0.4)]))
    mean, variance = mean_and_variance(problem.layout, len(problem.points), values)
    np.testing.assert_allclose(mean, np.ravel(expected["mean"]), rtol=1e-6)
    np.testing.assert_allclose(variance, np.ravel(expected["sd"]) ** 2, rtol=0.02)
    if kind == "noise":
        assert_gradient(problem.layout, values, "a_units", tolerance=0.01)


def test_diagnose_does_not_blame_the_emulator_for_the_noise_of_a_run():
    theta = np.array([0.7, 0.4])
    field = pc.FieldData(y=noisy(theta[None], 3), index=TIMES, noise_sd=0.003)

    def diagnose(**options):
        model = pc.calibration_model(exact("noise", **options), field)
        return pc.diagnose(posterior_at(model, theta=theta), model=model)

    assert (found := diagnose()).ok
    assert found.table["noise"].min() > 0.6
    with pytest.warns(UserWarning, match="misses the field data"):  # they are not the mean
        assert "emulator_dominates" in [finding.code for finding in diagnose(of_mean=True).findings]


def test_a_posterior_tells_whether_reality_was_a_run_or_the_mean():
    theta = np.array([0.7, 0.4])
    field = pc.FieldData(y=decay(theta[None]), index=TIMES, noise_sd=0.05)
    of_mean = pc.calibration_model(exact("noise", of_mean=True), field)
    idata = pc.fit_map(pc.calibration_model(exact("noise"), field), restarts=1)
    with pytest.raises(ValueError, match=r"different model.*`reality`"):
        pc.predict(idata, model=of_mean, progressbar=False)


def test_gaps_and_noise_go_together():
    y = noisy(t := design(60))
    y[::3, 12:] = np.nan
    runs = ensemble(t, y, y_sd=noise_sd(t), keep_partial=True)
    error, coverage = scores(pc.GPEmulator.fit(runs, **PLAIN), decay(NEW))
    assert error < 0.6 * noise_sd(NEW).mean()
    assert coverage > 0.88


@pytest.mark.parametrize(("kind", "word"), [("gaps", "keep_partial"), ("noise", "y_sd")])
def test_what_cannot_take_them_refuses_by_name(kind, word):
    runs, field = runs_with(kind), pc.FieldData(y=decay(NEW[:1]), index=TIMES, noise_sd=0.1)
    for emulator in [pc.OnSiteEmulator, pc.NonseparableEmulator] + [pc.PPGaSPEmulator] * (
        kind == "noise"
    ):
        with pytest.raises(ValueError, match=f"`{emulator.__name__}` cannot .*`{word}`"):
            emulator.fit(runs)
    with pytest.raises(ValueError, match=f"'joint'` cannot .*`{word}`"):
        pc.svdgp_model(runs, field, hyperparameters="joint")
    if kind == "noise":
        with pytest.raises(ValueError, match=r"'paper'.*`y_sd`"):
            pc.LocalGPEmulator.fit(runs, algorithm="paper")
        with pytest.raises(ValueError, match="reality='run'"):
            pc.closure_test(runs_with(kind, "mean"), field)


def test_components_of_noise_get_no_pattern_by_chance():
    rng = np.random.default_rng(0)
    t = rng.random((50, 4))
    clean = np.outer(t[:, 0], TIMES) + np.outer(np.sin(3 * t[:, 1]), TIMES**2)
    runs = pc.Ensemble(t=t, y=rng.normal(clean, 0.05), index=TIMES)
    kept = [p for p in core(pc.GPEmulator.fit(runs, progressbar=False)).processes if p.nugget < 100]
    assert 2 <= len(kept) <= 3
    published = core(pc.GPEmulator.fit(runs, **PLAIN)).processes
    assert sum(p.nugget < 100 for p in published) > 3
