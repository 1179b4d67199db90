"""`closure_test`. One test compiles and samples; in the others a grid stands in for the chains."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from scipy import stats
from scipy.special import logit, softmax

import pmcalib as pc
from pmcalib.analysis.closure import chains, density, run, truths
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.inference.flat import FlatPosterior
from tests.contracts import pairs
from tests.support import PLAIN, log_likelihood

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


def interpreted(inputs, outputs, **options):
    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    function = Interpreter([*inputs, *shared], outputs)
    return lambda point: function(point, *(v.get_value(borrow=True) for v in shared))


@pytest.fixture
def unsampled(monkeypatch):
    """Nothing is compiled, and each posterior is the prior."""
    monkeypatch.setattr(density, "compile_function", interpreted)
    monkeypatch.setattr(truths, "_N_PRIOR", 500)

    def sample(objective, prior, draws, rng):
        assert np.isfinite(objective(objective.centre)[0])
        return chains.Sample(prior, np.full(len(prior), 1 / len(prior)), 1.0, 1000.0, 0.0)

    monkeypatch.setattr(density, "sample", sample)


@pytest.fixture
def gridded(unsampled, monkeypatch):
    """The posterior of one parameter, by a coarse grid and then a fine one."""

    def sample(objective, prior, draws, rng):
        points = np.linspace(-7, 7, 15)
        for reach in (1, 2, 0):
            costs = np.array([objective.cost(point[None]) for point in points])
            if reach:
                near, step = points[costs < costs.min() + 6], points[1] - points[0]
                points = np.linspace(near.min() - step, near.max() + step, 20 * reach)
        return chains.Sample(points[:, None], softmax(-costs), 1.0, 1000.0, 0.0)

    monkeypatch.setattr(density, "sample", sample)


@pytest.fixture
def fits(monkeypatch):
    """The runs and the result of each fit."""
    seen, fit = [], run.fit_if_needed

    def spy(runs, *rest):
        seen.append((runs, fit(runs, *rest)))
        return seen[-1][1]

    monkeypatch.setattr(run, "fit_if_needed", spy)
    return seen


def test_one_compiled_model_gives_each_test_its_own_exact_posterior(monkeypatch, fits, tmp_path):
    compiled, original = [], density.compile_function
    monkeypatch.setattr(
        density, "compile_function", lambda *a, **k: compiled.append(1) or original(*a, **k)
    )
    runs, field = make_runs(16), make_field(noise_sd=0.002)
    before = runs.y, field.to_frame()
    result = pc.closure_test(runs, field, **PLAIN, **QUIET)
    [(kept, emulator)] = fits
    assert len(compiled) == 1 and len(kept) == 12 and result["converged"].sum() == 4
    assert not np.isin(result["true"], kept.t).any()
    np.testing.assert_array_equal(result["true"], runs.t.to_numpy()[result["run"]])
    assert np.array_equal(runs.y, before[0]) and field.to_frame().equals(before[1])

    for test in (result.isel(test=i, parameter=0) for i in range(4)):
        # The emulator's error is far below the noise, so the simulator gives the answer.
        grid = np.linspace(0.5, 2, 20001)
        mass = softmax(-0.5 * np.sum((decay(grid) - test["y"].to_numpy()) ** 2, axis=1) / 0.002**2)
        sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
        assert abs(test["mean"] - mass @ grid) < 0.25 * sd and 0.8 < test["sd"] / sd < 1.2
        assert abs(test["rank"] - mass[grid < float(test["true"])].sum()) < 0.1
    assert isinstance(emulator, pc.GPEmulator) and "no sign of a fault" in result.summary

    result.to_netcdf(tmp_path / "closure.nc")
    loaded = xr.load_dataset(tmp_path / "closure.nc")
    xr.testing.assert_identical(loaded, result)
    errors, ranks = pc.plot_validation(loaded)
    assert errors.get_title().startswith(f"covers {int(result['covered'].sum())} of 4")
    np.testing.assert_array_equal(ranks.lines[0].get_xdata()[1:-1], np.sort(result["rank"][:, 0]))
    assert pc.plot_validation(result, output="rate", ax=ranks) is ranks
    plt.close("all")


def test_swapped_data_give_the_density_of_a_model_built_on_them(unsampled):
    _, field, _ = pairs.data(True)
    emulator, frame = pairs.source("GPEmulator", True), field.to_frame()
    priors = {"noise_sd": 0.03, "discrepancy_sd": 0.05, "discrepancy_lengthscale": 0.4}
    discrepancy, rates = pc.BasisDiscrepancy("constant"), np.array([0.7, 1.1, 1.9])
    recipe = run.Member.bind(emulator, field, discrepancy)
    swapped = density.Density(recipe, priors, rates[:, None])
    y = np.random.default_rng(1).normal(frame["y"], 0.1)
    swapped.observe(y)
    other = pc.FieldData(x=frame["x0"][::5].to_numpy(), y=y.reshape(-1, 5), index=pairs.TIMES)
    model = pc.calibration_model(emulator, other, discrepancy=discrepancy, priors=priors)
    for rate, unit in zip(rates, (rates - 0.5) / 1.5, strict=True):
        expected = log_likelihood(model, theta=[rate]) + np.log(unit * (1 - unit))
        assert -swapped.cost(logit([unit])) == pytest.approx(expected, rel=1e-6)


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
    faults, plain = iter([{}, {"r_hat": 1.3, "points": np.full((48, 1), 9.0)}, {}]), density.sample
    monkeypatch.setattr(density, "sample", lambda *a: plain(*a)._replace(**next(faults)))
    options = {"emulator": biased(0, 1e-5), "n_tests": 3, "prob": 0.99, **QUIET}
    with pytest.warns(UserWarning, match=r"did not converge in 1 of 3 tests \(1\)"):
        result = pc.closure_test(make_runs(20), make_field(noise_sd=0.01), **options)
    assert result["coverage"] == result["covered"][[0, 2]].mean() > result["covered"].mean()
    assert "In 2 tests" in result.summary and "did not converge" in result.summary


def test_by_default_costly_tests_end_early(unsampled, monkeypatch):
    monkeypatch.setattr(run, "_EVALUATIONS_PER_DRAW", 0)
    test = partial(pc.closure_test, make_runs(12), make_field(noise_sd=0.01), **QUIET)
    result = test(emulator=biased(0, 1e-5))
    assert result.sizes["test"] == 8 and "early" in result.summary
    assert test(emulator=biased(0, 1e-5), n_tests=10).sizes["test"] == 10


def test_an_orthogonal_discrepancy_is_laid_out_for_each_tests_data(unsampled, monkeypatch):
    seen, plain = [], density.sample
    monkeypatch.setattr(density, "sample", lambda *a: seen.append(a[0].member) or plain(*a))
    options = {"emulator": biased(0, 1e-5), "discrepancy": pc.GaSP(orthogonal=True), **QUIET}
    result = pc.closure_test(make_runs(12), make_field(noise_sd=1e-3), n_tests=2, **options)
    np.testing.assert_allclose([member.tangent.theta for member in seen], result["true"], atol=0.03)


def test_separate_modes_get_their_own_weights():
    class Mixture(FlatPosterior):
        def __call__(self, point):
            z = (point - np.array([[-1.0], [1.0]])) / (sds := np.array([[0.03], [0.05]]))
            logs = np.log([0.25, 0.75] / sds[:, 0] ** 2) - np.sum(z**2, axis=1) / 2
            return -np.logaddexp(*logs), softmax(logs) @ (z / sds)

        def cost(self, point):
            return self(point)[0]

    with pm.Model() as model:
        pm.Normal("theta", shape=2)
    objective, rng = Mixture(model, jacobian=True), np.random.default_rng(0)
    found = chains.sample(objective, 400, rng)
    assert found.converged and found.n_modes == 2
    assert found.weights @ (found.points[:, 0] < 0) == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("emulator", "parts"),
    [
        (pc.OnSiteEmulator, {"discrepancy": pc.GaSP(), "trend": "linear"}),
        (pc.PPGaSPEmulator, {"discrepancy": pc.SGaSP()}),
        (pc.LocalGPEmulator, {"trend": "constant"}),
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
        ({"emulator": pc.LocalGPEmulator, "algorithm": "paper"}, "has none"),
    ],
)
def test_refusals(unsampled, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pc.closure_test(make_runs(16), make_field(noise_sd=0.01), **options, **QUIET)


def test_a_fitted_emulator_is_tested_only_on_runs_that_it_has_not_seen(unsampled):
    runs, field = make_runs(16), make_field(noise_sd=0.01)
    first = pc.Ensemble(t=runs.t[:10], y=runs.y[:10], index=TIMES, bounds=BOUNDS)
    emulator = pc.GPEmulator.fit(first, **PLAIN, **QUIET)
    result = pc.closure_test(runs, field, emulator=emulator, **QUIET)
    assert result.sizes["test"] > 1 and result["run"].min() >= 10
    with pytest.raises(ValueError, match="fitted to all of `runs`"):
        pc.closure_test(first, field, emulator=emulator)
