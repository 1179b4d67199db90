"""Implausibilities against dense formulas, and waves."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pmcalib as pc
from tests.contracts import pairs
from tests.support import PLAIN, log_likelihood, set_most_exact_sites

QUICK = {"n_points": 100, "progressbar": False}
GRID, BOUNDS = np.linspace(0, 2, 5), {"size": (0.5, 2), "rate": (0.01, 10)}


def curves(x, t):
    return t[:, :1] * x[:, :1] * np.exp(-t[:, 1:] * GRID)


def guess(x, t):
    factor = 0.02 * np.dstack([curves(x, t), t[:, :1] * np.cos(GRID)])
    return {"mean": curves(x, t), "sd": np.hypot.reduce(factor, 2) * 1.2, "factor": factor}


@pytest.mark.parametrize("measure", ["maximum", "second", "multivariate"])
@pytest.mark.parametrize("correlated", [False, True])
def test_implausibility_is_the_dense_formula(measure, correlated):
    """With controls, a replicate, missing values and a grid of the field's own."""
    rng, x, index = np.random.default_rng(0), np.array([[1.0], [2], [1]]), [0.2, 1.0, 1.7]
    read = np.array([np.interp(index, GRID, row) for row in np.eye(5)]).T
    y = curves(x, np.array([[1.2, 0.7]])) @ read.T + 0.02 * rng.normal(size=(3, 3))
    y[0, 1] = y[1, 2] = np.nan
    noise = 0.03**2 * (np.diag([1, 2, 3]) + 0.8 * correlated)
    field, bias = pc.FieldData(x=x, y=y, index=index, noise_cov=noise), np.array([0.01, 0, 0.04])
    emulator = pc.CustomEmulator(guess, bounds=BOUNDS, index=GRID, log_scale="rate")
    match = pc.history_match(emulator, field, discrepancy_sd=bias[None], measure=measure, **QUICK)

    seen, cells = ~np.isnan(y.ravel()), [0, 1, 2, 3, 4]
    design = np.eye(6)[[0, 1, 2, 3, 4, 5, 0, 1, 2]][np.ix_(seen, cells)]
    weights = design.T @ np.linalg.inv(np.kron(np.eye(3), noise)[np.ix_(seen, seen)])
    averaged = np.linalg.inv(weights @ design)
    thetas, expected = rng.uniform([0.5, 0.1], [2, 3], (6, 2)), []
    for theta in thetas:
        answer = guess(x[:2], np.tile(theta, (2, 1)))
        errors = linalg.block_diag(*(read @ f @ f.T @ read.T for f in answer["factor"]))
        np.fill_diagonal(errors, (answer["sd"] ** 2 @ read.T).ravel())
        total = averaged + (errors + np.diag(np.tile(bias**2, 2)))[np.ix_(cells, cells)]
        r = averaged @ weights @ y.ravel()[seen] - (answer["mean"] @ read.T).ravel()[cells]
        *_, second, maximum = np.sort(np.abs(r) / np.sqrt(np.diag(total)))
        own = {"maximum": maximum, "second": second, "multivariate": r @ linalg.solve(total, r)}
        expected.append(own[measure])
    np.testing.assert_allclose(match.implausibility(thetas), expected, rtol=1e-9)
    cutoff = stats.chi2.ppf(0.9973, 5) if measure == "multivariate" else 3
    assert match.cutoff == pytest.approx(cutoff, rel=1e-4)


@pytest.mark.parametrize("curve", [False, True])
@pytest.mark.parametrize("name", ["Simulator", *pairs.EMULATORS])
def test_every_source_works_with_every_measure(name, curve):
    source, sd, rates = pairs.source(name, curve), 0.1, [0.7, 1.2, 1.9]
    y = pairs.simulate(pairs.SITES, pairs.TRUE, curve)
    field = pc.FieldData(x=pairs.SITES, y=y, index=pairs.TIMES if curve else None, noise_sd=sd)
    for measure in ("auto", "multivariate"):
        match = pc.history_match(source, field, measure=measure, **QUICK)
        z = [np.abs(y - pairs.simulate(pairs.SITES, rate, curve)).ravel() / sd for rate in rates]
        expected = np.sort(z)[:, -1 - curve] if measure == "auto" else np.square(z).sum(axis=1)
        np.testing.assert_allclose(match.implausibility(rates), expected, rtol=0.05, atol=0.1)
        assert (match.implausibility(match.sample(5, random_seed=0)) <= match.cutoff).all()


@pytest.mark.parametrize("kind", [pc.GPEmulator, pc.PPGaSPEmulator])
def test_a_fitted_emulators_error_counts_as_in_its_predictions_and_its_likelihood(kind):
    design = pc.latin_hypercube(
        14, {"x": (1, 2), "size": (0.5, 2), "rate": (0.1, 3)}, random_seed=0
    )
    x, t = design[["x"]], design[["size", "rate"]]
    runs = pc.Ensemble(x=x, t=t, y=curves(x.to_numpy(), t.to_numpy()), index=GRID)
    emulator, theta = kind.fit(runs, transform="log", progressbar=False), np.array([1.3, 0.9])
    sites = np.array([[1.3], [1.6]])
    prediction = emulator.predict(x=sites, t=theta)
    mean, sd = prediction["mean"].to_numpy(), prediction["sd"].to_numpy()
    y = mean + 0.5 * sd
    fields = [pc.FieldData(x=sites, y=values, index=GRID, noise_sd=0.01) for values in (y, mean)]
    single, joint = (
        pc.history_match(emulator, fields[0], measure=measure, **QUICK).implausibility(theta)
        for measure in ("maximum", "multivariate")
    )
    assert single == pytest.approx(np.max(0.5 * sd / np.hypot(sd, 0.01)))
    off, on = (log_likelihood(pc.calibration_model(emulator, f), theta=theta) for f in fields)
    assert joint == pytest.approx(2 * (on - off), rel=1e-3)


def identity(bounds, **options):
    order = np.argsort(list(bounds))
    return pc.CustomEmulator(lambda x, t: (t[:, order], 0), bounds=bounds, **options)


def test_a_later_wave_judges_only_its_own_box_and_volumes_are_of_the_first():
    wide, narrow = (pc.FieldData(y=[[0.5, 0.5]], noise_sd=sd) for sd in (0.1 / 3, 0.01))
    first = pc.history_match(identity({"a": (0, 1), "b": (0, 1)}), wide, progressbar=False)
    # It covers three quarters of what was left, and lists the parameters the other way round.
    later = identity({"b": (0.3, 0.7), "a": (0.45, 0.7)})
    second = pc.history_match(later, narrow, cutoff=4, previous=first, progressbar=False)
    assert first.volume == pytest.approx(0.04, rel=0.05)
    assert second.volume == pytest.approx(0.05 * 0.2 + 0.08**2, rel=0.08)
    t = {"a": [0.42, 0.2, 0.55], "b": [0.5, 0.5, 0.5]}
    np.testing.assert_allclose(second.implausibility(t), [2.4 * 4 / 3, 9 * 4 / 3, 5])
    assert "could not judge" in repr(second)
    with pytest.warns(UserWarning, match="outside the box.*'a' reaches 50"):
        assert second.implausibility([50, 0.5]) == np.inf
    with pytest.raises(ValueError, match="covers next to none"):
        pc.history_match(identity({"a": (2, 3), "b": (0, 1)}), narrow, previous=first)
    with pytest.raises(ValueError, match="'a', 'c', but `previous` has 'a', 'b'"):
        pc.history_match(identity({"a": (0, 1), "c": (0, 1)}), narrow, previous=first)


def test_log_scales_and_fixed_parameters_shape_the_box_and_failures_are_ruled_out():
    def predict(x, t):
        return np.where(t[:, 0] < 0.1, np.nan, np.log10(t[:, 0])), 0

    bounds = {"a": (1e-3, 1e3), "b": (2, 2)}
    simulator = pc.Simulator(lambda x, t: predict(x, t[None])[0], bounds=bounds, log_scale="a")
    with pytest.warns(UserWarning, match="NaN or inf"):
        match = pc.history_match(
            simulator, pc.FieldData(y=[0.0], noise_sd=2 / 3), n_points=400, progressbar=False
        )
    draws = match.sample(400, random_seed=0)
    assert match.volume == pytest.approx(0.5, abs=0.04) and (draws["b"] == 2).all()
    assert stats.kstest(np.log10(draws["a"]), "uniform", (-1, 3)).pvalue > 1e-5
    assert match.implausibility([0.05, 2]) == np.inf


def test_waves_of_runs_close_in_on_the_truth_and_survive_pickling():
    simulator = pc.Simulator(
        lambda x, t: curves(x, t[None]), bounds=BOUNDS, index=GRID, log_scale="rate"
    )
    x, truth = pd.DataFrame({"dose": [1.0, 2.0]}), np.array([[1.2, 0.7]])
    field = pc.FieldData(x=x, y=curves(x.to_numpy(), truth), index=GRID, noise_sd=0.002)
    design = pc.latin_hypercube(15, {"dose": (0.8, 2.2)} | BOUNDS, log_scale="rate", random_seed=0)
    match, volumes = None, []
    with ThreadPoolExecutor(1) as pool:
        for wave in range(3):
            runs = pc.run_design(simulator, design, executor=pool, progressbar=False)
            # The first emulator is a poor one, which leaves the later waves something to do.
            runs = runs if wave else pc.GPEmulator.fit(runs, progressbar=False, **PLAIN)
            match = pc.history_match(runs, field, previous=match, n_points=400, progressbar=False)
            match = pickle.loads(pickle.dumps(match))
            design = match.sample(20, random_seed=wave, spread=True)
            assert match.implausibility(truth) <= 3 and match.implausibility(design).max() <= 3
            volumes.append(match.volume)
    assert design["dose"].value_counts().to_dict() == {1.0: 10, 2.0: 10}
    assert list(match.sample(2, controls=False)) == list(BOUNDS)
    exact = pc.history_match(simulator, field, **QUICK).volume
    assert volumes[0] > 3 * exact and volumes[-1] == pytest.approx(exact, rel=0.3)


def test_new_runs_expose_an_emulator_that_was_too_sure():
    def runs(t):  # with a wave that the first runs all miss
        return pc.Ensemble(t={"a": t}, y=t + 0.2 * np.sin(8 * np.pi * t))

    field = pc.FieldData(y=[0.55], noise_sd=0.02)
    first = pc.history_match(runs(np.linspace(0, 1, 9)), field, **QUICK)
    with pytest.warns(UserWarning, match="wave 1 was too sure"):
        pc.history_match(runs(np.linspace(0.49, 0.61, 9)), field, previous=first, **QUICK)


@pytest.mark.parametrize("count", [1, 10, 11, 75, 1500])
def test_the_default_seldom_loses_the_truth_however_many_outputs(count):
    errors = np.random.default_rng(0).standard_normal((4000, count))
    emulator = pc.CustomEmulator(
        lambda x, t: (errors[t[:, 0].astype(int)], 0), bounds={"trial": (0, 3999.9)}
    )
    match = pc.history_match(emulator, pc.FieldData(y=np.zeros((1, count)), noise_sd=1), **QUICK)
    lost = np.mean(match.implausibility(np.arange(4000.0)) > match.cutoff)
    claimed = float(re.search(r"the truth ([\d.]+)%", repr(match))[1]) / 100
    assert claimed < 0.03 and lost == pytest.approx(claimed, abs=4 * np.sqrt(claimed / 4000))
    assert (match.cutoff == 3) == (count <= 75)


def test_a_maximum_over_many_outputs_warns_and_names_a_safe_cutoff():
    emulator = pc.CustomEmulator(lambda x, t: (t * np.ones(60), 0), bounds={"a": (-1, 1)})
    field = pc.FieldData(y=np.zeros((1, 60)), noise_sd=1)
    with pytest.warns(UserWarning, match=r"15% of the time.*cutoff=3\.8"):
        pc.history_match(emulator, field, measure="maximum", **QUICK)
    assert pc.history_match(emulator, field, measure="maximum", cutoff=3.8, **QUICK).volume == 1


def test_discrepancy_sd_goes_by_name():
    emulator = identity({"a": (0, 1), "b": (0, 1)}, index=["left", "right"])
    field = pc.FieldData(y=pd.DataFrame({"right": [0.5], "left": [0.5]}), noise_sd=0.03)
    match = pc.history_match(emulator, field, discrepancy_sd={"left": 0.04, "right": 0}, **QUICK)
    np.testing.assert_allclose(match.implausibility([[0.8, 0.5], [0.5, 0.8]]), [6, 10])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"field": pc.FieldData(y=[1.0])}, "no known noise.*`noise_sd`.*calibrate once"),
        ({"field": pc.FieldData(y=[1.0, 2.0, 3.0])}, "replicates suggest 1, on 2 degrees"),
        ({"field": [1.0]}, "`field` is a list"),
        ({"emulator": len}, "`emulator` is a builtin"),
        ({"previous": []}, "`previous` is a list"),
        ({"cutoff": np.nan}, "`cutoff` is nan"),
        ({"cutoff": 80, "measure": "multivariate"}, "in sds even for"),
        ({"measure": "max"}, "'auto', 'maximum'"),
        ({"measure": "second"}, "needs two measured values"),
        ({"discrepancy_sd": -1}, "`discrepancy_sd` is -1"),
        ({"discrepancy_sd": [1, 2]}, r"`discrepancy_sd` has shape \(2,\)"),
        ({"n_points": 5}, "`n_points` is 5"),
        ({"emulator": identity({"a": (1, 1)})}, "equal bounds"),
    ],
)
def test_bad_arguments_are_named(options, message):
    usual = {"emulator": identity({"a": (0, 2)}), "field": pc.FieldData(y=[1.0], noise_sd=0.1)}
    with pytest.raises((TypeError, ValueError), match=message):
        pc.history_match(**usual | options)


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_multivariate_misfit_at_many_sites_is_that_of_the_dense_covariance(
    transform, monkeypatch
):
    design = np.random.default_rng(0).random((14, 2))
    design[:2, 0], sites = (0, 1), np.linspace(0, 1, 60)
    y = np.exp(np.sin(4 * design[:, 0] * design[:, 1]))
    runs = pc.Ensemble(x=design[:, 0], t={"a": design[:, 1]}, y=y, bounds={"a": (0, 1)})
    emulator = pc.GPEmulator.fit(runs, transform=transform, warp=None, progressbar=False)
    field, found = pc.FieldData(x=sites, y=np.exp(np.sin(2 * sites)), noise_sd=0.1), []
    for most in 500, 30:
        set_most_exact_sites(monkeypatch, most)
        options = {"measure": "multivariate", "n_points": 100, "progressbar": False}
        match = pc.history_match(emulator, field, **options)
        found.append(match.implausibility({"a": [0.3, 0.45, 0.6]}))
    assert not np.array_equal(*found)
    np.testing.assert_allclose(*found, rtol=0.02)
