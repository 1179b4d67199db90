"""`closure_test`. Two tests sample. In the others, the prior or a grid stands in for the chains."""

from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, softmax

import pmcalib as pc
from pmcalib.analysis.closure import run
from pmcalib.analysis.closure.calibrate import Calibrated
from pmcalib.analysis.diagnosis.convergence import Convergence
from tests.contracts import pairs
from tests.support import PLAIN, flat_posterior

TIMES, BOUNDS = np.linspace(0.5, 2, 4), {"rate": (0.5, 2.0)}
QUIET = {"progressbar": False}


def decay(rate, x=1.0):
    return np.exp(-np.reshape(rate * x, (-1, 1)) * TIMES)


def make_runs(count, x=None):
    rate = 0.5 + 1.5 * stats.qmc.LatinHypercube(1, rng=1).random(count)[:, 0]
    y = decay(rate, 1.0 if x is None else x)
    return pc.Ensemble(t=rate, x=x, y=y, index=TIMES, bounds=BOUNDS)


def make_field(**noise):
    return pc.FieldData(y=decay(1.2), index=TIMES, **noise)


def biased(bias, sd):
    """An emulator whose error is `bias` times a wave in the rate, and which claims `sd`."""

    def predict(x, t):
        mean = decay(t[:, 0], x[:, 0] if np.size(x) else 1.0)
        shift = np.ones((*mean.shape, 1))
        mean = mean + bias * np.sqrt(2) * np.sin(3 * t)
        return {"mean": mean, "sd": 1.001 * sd + 0 * mean, "factor": sd * shift}

    return pc.CustomEmulator(predict, bounds=BOUNDS, index=TIMES)


@pytest.fixture
def unsampled(monkeypatch):
    """Each posterior is uniform over the bounds, with a noise sd of 0.01 and no correlation."""

    def calibrate(recipe, draws, rng):
        theta = recipe.domain.parameters.from_unit(np.linspace(0, 1, 200)[:, None])
        noise = {"noise_sd": np.full(200, 0.01), "noise_correlation": np.zeros(200)}
        return Calibrated({"theta": theta, **noise}, Convergence(), n_steps=10 * draws)

    monkeypatch.setattr(run, "calibrate", calibrate)


@pytest.fixture
def gridded(monkeypatch):
    """The posterior of the rate, as quantiles from ever finer grids of its logit."""

    def calibrate(recipe, draws, rng):
        posterior = flat_posterior(recipe.scratch_model()[0].model)
        points = np.linspace(-7, 7, 15)
        for count in (20, 40):
            costs = posterior.costs(points[:, None])
            near = points[costs < costs.min() + 6]
            step = points[1] - points[0]
            points = np.linspace(near.min() - step, near.max() + step, count)
        mass = softmax(-posterior.costs(points[:, None]))
        logits = np.interp(np.linspace(0.001, 0.999, 500), np.cumsum(mass) - mass / 2, points)
        return Calibrated({"theta": 0.5 + 1.5 * expit(logits)[:, None]}, Convergence())

    monkeypatch.setattr(run, "calibrate", calibrate)


@pytest.fixture
def fits(monkeypatch):
    """The runs and the result of each fit."""
    seen, fit = [], run.fit_if_needed

    def spy(runs, *rest):
        seen.append((runs, fit(runs, *rest)))
        return seen[-1][1]

    monkeypatch.setattr(run, "fit_if_needed", spy)
    return seen


def test_the_users_sampler_gives_each_test_its_exact_posterior(monkeypatch, fits, tmp_path):
    sampled = []
    sample = pm.sample
    monkeypatch.setattr(pm, "sample", lambda **k: sampled.append(sample(**k)) or sampled[-1])
    runs, field = make_runs(16), make_field(noise_sd=0.002)
    before = runs.y, field.to_frame()
    result = pc.closure_test(runs, field, n_tests=2, **PLAIN, **QUIET)
    [(kept, emulator)] = fits
    assert len(kept) == 14 and result["converged"].all() and (result["n_modes"] == 1).all()
    np.testing.assert_array_equal(sampled[-1].observed_data["y"], result["y"][-1])
    assert sampled[-1].posterior.attrs["inference_library"] == "nutpie"
    assert not np.isin(result["true"], kept.t).any()
    np.testing.assert_array_equal(result["true"], runs.t.to_numpy()[result["run"]])
    assert np.array_equal(runs.y, before[0]) and field.to_frame().equals(before[1])

    for test in (result.isel(test=i, parameter=0) for i in range(2)):
        # The emulator's error is far below the noise, so the simulator gives the answer.
        grid = np.linspace(0.5, 2, 20001)
        mass = softmax(-0.5 * np.sum((decay(grid) - test["y"].to_numpy()) ** 2, axis=1) / 0.002**2)
        sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
        error = 5 / np.sqrt(float(test["ess"]))
        assert abs(test["mean"] - mass @ grid) < error * sd and abs(test["sd"] / sd - 1) < error
        assert abs(test["rank"] - mass[grid < float(test["true"])].sum()) < error / 2
    assert isinstance(emulator, pc.GPEmulator) and "In 2 tests" in result.summary

    result.to_netcdf(tmp_path / "closure.nc")
    loaded = xr.load_dataset(tmp_path / "closure.nc")
    xr.testing.assert_identical(loaded, result)
    errors, ranks = pc.plot_validation(loaded)
    assert errors.get_title().startswith(f"covers {int(result['covered'].sum())} of 2")
    np.testing.assert_array_equal(ranks.lines[0].get_xdata()[1:-1], np.sort(result["rank"][:, 0]))
    assert pc.plot_validation(result, output="rate", ax=ranks) is ranks
    plt.close("all")


def test_a_varying_parameter_with_relative_errors_is_sampled():
    field = pc.FieldData(y=decay(np.full(5, 1.2)), index=TIMES)
    priors = {"rate": pc.Varying(spread=0.05), "noise_sd": 0.01}
    options = {"noise": pc.Noise(relative=True), "priors": priors, "n_tests": 1, "draws": 800}
    result = pc.closure_test(make_runs(16), field, **options, **PLAIN, **QUIET)
    assert result.attrs["data"] == "carried" and result["converged"].all()
    # Five units that are measured well give their mean to 0.05 / sqrt(5), away from the bounds.
    assert 0.015 < result["sd"].item() < 0.05
    assert abs(result["mean"] - result["true"]).item() < 0.12


def test_each_test_draws_its_own_units_about_the_truth(unsampled):
    field = pc.FieldData(y=decay(np.full(200, 1.2)), index=TIMES, noise_sd=1e-6)
    varying = pc.Varying(mean=pm.Uniform.dist(1.0, 1.5), spread=0.1)
    options = {"priors": {"rate": varying}, "n_tests": 2, **PLAIN, **QUIET}
    result = pc.closure_test(make_runs(30), field, **options)
    rates = -np.log(result["y"].to_numpy().reshape(2, 200, 4)) / TIMES
    assert np.ptp(rates, axis=2).max() < 0.02
    z = (rates.mean(axis=2) - result["true"].to_numpy()) / 0.1
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4 and abs(np.corrcoef(z)[0, 1]) < 0.35


@pytest.mark.parametrize("kind", ["relative", "per_output", "autocorrelated", "nu"])
def test_the_errors_are_drawn_as_noise_describes_them(unsampled, kind):
    field = pc.FieldData(y=decay(np.full(400, 1.2)), index=TIMES)
    noise = pc.Noise(**{kind: 3 if kind == "nu" else True})
    sd = np.array([0.01, 0.02, 0.03, 0.04]) if kind == "per_output" else 0.01
    priors = (
        {"noise_correlation": 0.9, "noise_lengthscale": 2.0} if kind == "autocorrelated" else {}
    )
    options = {"noise": noise, "noise_sd": sd, "priors": priors, "n_tests": 1, **QUIET}
    result = pc.closure_test(make_runs(20), field, emulator=biased(0, 1e-5), **options)
    np.testing.assert_array_equal(result["noise_sd"][0], sd)
    clean = decay(result["true"].item())
    z = (result["y"].to_numpy().reshape(400, 4) - clean) / (
        sd * clean if kind == "relative" else sd
    )
    correlation = np.eye(4)
    if kind == "autocorrelated":
        correlation = 0.1 * np.eye(4) + 0.9 * np.exp(-np.abs(TIMES - TIMES[:, None]) / 2)
    white = np.linalg.solve(np.linalg.cholesky(correlation), z.T).ravel()
    assert stats.kstest(white, (stats.t(3) if kind == "nu" else stats.norm).cdf).pvalue > 1e-4
    assert (np.abs(white).max() > 5.5) == (kind == "nu")


def test_what_is_unknown_of_the_noise_comes_from_the_fields_posterior(unsampled):
    options = {"emulator": biased(0, 1e-5), "n_tests": 1, **QUIET}
    test = partial(pc.closure_test, make_runs(20), **options)
    result = test(make_field())
    assert result["noise_sd"].item() == 0.01
    assert "a noise sd drawn from the posterior" in result.summary.replace("\n", " ")
    noise = pc.Noise(autocorrelated=True)
    result = test(make_field(noise_sd=0.1), noise=noise, priors={"noise_lengthscale": 1.0})
    assert "known noise and a correlation drawn" in result.summary.replace("\n", " ")


@pytest.mark.parametrize("controls", [False, True])
def test_it_passes_a_sound_calibration_and_fails_an_overconfident_one(gridded, controls):
    x = np.random.default_rng(0).uniform(0.6, 1.4, 14) if controls else None
    runs = make_runs(14, x)
    field = pc.FieldData(y=decay(1.2), x=[1.0] if controls else None, index=TIMES, noise_sd=0.003)
    sound, wrong = (
        pc.closure_test(runs, field, emulator=biased(0.03, sd), **QUIET) for sd in (0.03, 0.001)
    )
    assert sound.attrs["data"] == ("carried" if controls else "runs")
    assert sound["chance_lower"] <= sound["coverage"] and "miss too often" not in sound.summary
    assert wrong["coverage"] < 0.5 < wrong["chance_lower"]
    assert "miss too often" in wrong.summary and "emulator's errors" in wrong.summary.replace(
        "\n", " "
    )


def test_understated_noise_fails(gridded):
    options = {"emulator": biased(0, 1e-5), "priors": {"noise_sd": 0.002}, "noise_sd": 0.02}
    result = pc.closure_test(make_runs(14), make_field(), **options, **QUIET)
    assert result["coverage"] < 0.5 and "miss too often" in result.summary


def test_a_crossed_design_is_measured_like_the_field(unsampled, fits):
    sites, rate = np.array([0.5, 1.0, 1.5]), np.linspace(0.55, 1.95, 12)
    x, t = np.tile(sites, 12), np.repeat(rate, 3)
    runs = pc.Ensemble(x=x, t=t, y=decay(t, x), index=TIMES, bounds=BOUNDS)
    y = np.array([[0.5, np.nan], [0.4, 0.3], [0.4, 0.3]])
    field = pc.FieldData(x=[1.5, 0.5, 0.5], y=y, index=[0.75, 2.0], noise_sd=1e-9)
    result = pc.closure_test(runs, field, n_tests=8, **PLAIN, **QUIET)
    assert result.attrs["data"] == "runs" and len(fits) == 2
    for fold, (kept, _) in enumerate(fits):
        assert len(kept) == 24 and not np.isin(result["true"][result["fold"] == fold], kept.t).any()
    far, near = (decay(result["true"].to_numpy(), site) for site in (1.5, 0.5))
    replicate = [near[:, :2].mean(axis=1), near[:, 3]]
    expected = np.column_stack([far[:, :2].mean(axis=1), *replicate, *replicate])
    np.testing.assert_allclose(result["y"], expected, atol=1e-7)


def test_the_noise_is_the_fields(unsampled):
    runs, options = make_runs(150), {"emulator": biased(0, 1e-5), "n_tests": 140, **QUIET}
    covariance = 1e-4 * 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    result = pc.closure_test(runs, make_field(noise_cov=covariance), **options)
    errors = result["y"].to_numpy() - decay(result["true"].to_numpy())
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    np.testing.assert_allclose(np.cov(white), np.eye(4), atol=0.35)

    y = np.random.default_rng(0).normal(decay(np.full(5, 1.2)) + 0.3, 0.01)
    options["n_tests"] = 3
    first, again = (pc.closure_test(runs, pc.FieldData(y=y, index=TIMES), **options) for _ in "ab")
    np.testing.assert_allclose(first["noise_sd"], np.sqrt(y.var(axis=0, ddof=1).mean()))
    xr.testing.assert_identical(first, again)


def test_truths_follow_the_prior(unsampled):
    runs, field = make_runs(300), make_field(noise_sd=0.01)
    prior = pm.TruncatedNormal.dist(1.0, 0.15, lower=0.8, upper=2)
    options = {"emulator": biased(0, 1e-5), "priors": {"rate": prior}, **QUIET}
    true = pc.closure_test(runs, field, **options)["true"].to_numpy().ravel()
    assert len(true) == 40 and true.min() > 0.8
    assert stats.kstest(true, stats.truncnorm(-4 / 3, 20 / 3, 1, 0.15).cdf).pvalue > 0.02
    with pytest.warns(UserWarning, match="do not follow the prior of 'rate'"):
        pc.closure_test(runs, field, n_tests=115, **options)


def test_a_test_that_did_not_converge_is_reported_and_not_counted(unsampled, monkeypatch):
    stuck = {"convergence": Convergence(rhat=1.3), "draws": {"theta": np.linspace([8], [9])}}
    faults = iter([{}, stuck, {}])
    plain = run.calibrate
    monkeypatch.setattr(run, "calibrate", lambda *a: plain(*a)._replace(**next(faults)))
    options = {"emulator": biased(0, 1e-5), "n_tests": 3, "prob": 0.99, **QUIET}
    with pytest.warns(UserWarning, match=r"did not converge in 1 of 3 tests \(1\)"):
        result = pc.closure_test(make_runs(20), make_field(noise_sd=0.01), **options)
    assert result["coverage"] == result["covered"][[0, 2]].mean() > result["covered"].mean()
    assert "In 2 tests" in result.summary and "did not converge" in result.summary


def test_by_default_costly_tests_end_early(unsampled, monkeypatch):
    monkeypatch.setattr(run, "_STEPS_PER_DRAW", 1)
    test = partial(pc.closure_test, make_runs(12), make_field(noise_sd=0.01), **QUIET)
    result = test(emulator=biased(0, 1e-5))
    assert result.sizes["test"] == 8 and "early" in result.summary
    assert test(emulator=biased(0, 1e-5), n_tests=10).sizes["test"] == 10


def test_an_interrupt_ends_every_test(monkeypatch):
    def stopped(draws, chains, **options):
        theta = np.ones((chains, draws // 2, 1))
        return az.from_dict({"posterior": {"theta": theta}, "sample_stats": {"lp": theta[..., 0]}})

    monkeypatch.setattr(pm, "sample", stopped)
    with pytest.raises(KeyboardInterrupt):
        pc.closure_test(make_runs(12), make_field(noise_sd=0.01), emulator=biased(0, 1e-5), **QUIET)


@pytest.mark.parametrize(
    ("emulator", "parts"),
    [
        (pc.OnSiteEmulator, {"discrepancy": pc.GaSP(), "trend": "linear"}),
        (pc.PPGaSPEmulator, {"discrepancy": pc.SGaSP()}),
        (pc.LocalGPEmulator, {"trend": "constant"}),
        (pc.LocalGPEmulator, {"algorithm": "paper"}),
        (pc.GPEmulator, {"discrepancy": pc.GaSP(orthogonal=True)}),
        (pc.NonseparableEmulator, {"discrepancy": pairs.covariance(False)}),
    ],
)
def test_runs_are_carried_to_the_sites_by_every_emulator(unsampled, emulator, parts):
    runs, field, _ = pairs.data(False)
    options = {"emulator": emulator, "n_tests": 2, "noise_sd": 1e-6, **parts, **PLAIN, **QUIET}
    result = pc.closure_test(runs, field, **options)
    x = field.to_frame()["x0"].to_numpy()
    for y, rate in zip(result["y"].to_numpy(), result["true"].to_numpy(), strict=True):
        rest = y - pairs.simulate(x, rate, False)
        trend = np.polyval(np.polyfit(x, rest, 1), x) if "trend" in parts else 0
        np.testing.assert_allclose(rest, trend, atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_tests": 17}, "only 1[56] of the 16"),
        ({"n_tests": 12, "folds": 1}, "at least 2 `folds`"),
        ({"noise_sd": 0.1}, "states its own"),
        ({"priors": {"rate": 1.0}}, "nothing to recover"),
        ({"priors": {"rate": pm.Uniform.dist(1, 1 + 1e-6)}}, "None of the runs"),
        ({"emulator": pc.flagp_model}, "For a preset"),
        ({"n_bases": 2}, "Did you mean `n_basis=`"),
        ({"priors": {"rate": pc.Varying(spread=pm.HalfFlat.dist())}}, "cannot be drawn from"),
        ({"noise": 0.1}, "Give None or a `Noise"),
    ],
)
def test_refusals(unsampled, options, message):
    field = pc.FieldData(y=decay(np.full(3, 1.2)), index=TIMES, noise_sd=0.01)
    with pytest.raises((TypeError, ValueError), match=message):
        pc.closure_test(make_runs(16), field, **options, **QUIET)


def test_a_fitted_emulator_is_tested_only_on_runs_that_it_has_not_seen(unsampled):
    runs, field = make_runs(16), make_field(noise_sd=0.01)
    first = pc.Ensemble(t=runs.t[:10], y=runs.y[:10], index=TIMES, bounds=BOUNDS)
    emulator = pc.GPEmulator.fit(first, **PLAIN, **QUIET)
    result = pc.closure_test(runs, field, emulator=emulator, **QUIET)
    assert result.sizes["test"] > 1 and result["run"].min() >= 10
    with pytest.raises(ValueError, match="fitted to all of `runs`"):
        pc.closure_test(first, field, emulator=emulator)
