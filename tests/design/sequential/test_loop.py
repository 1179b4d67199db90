"""`sequential_design`. The simulators are closures, so that workers get them by value."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy.special import softmax

import pmcalib as pc
from tests.design.sequential.test_propose import weigh
from tests.support import noise_of_runs

TIMES, BOUNDS = np.linspace(0.2, 8, 12), {"rate": (0.1, 2.0)}
FIELD = pc.FieldData(y=np.exp(-0.6 * TIMES), index=TIMES, noise_sd=0.01)
budget = pytest.mark.filterwarnings("ignore:The budget")


def decay(before=lambda rate: None):
    times = TIMES

    def fn(x, theta):
        before(theta[0])
        return np.exp(-theta[0] * times)

    return pc.Simulator(fn, bounds=BOUNDS, index=TIMES)


def design(simulator, field=FIELD, **options):
    with ThreadPoolExecutor(1) as threads:
        usual = {"max_runs": 16, "executor": threads, "random_seed": 0, "progressbar": False}
        return pc.sequential_design(simulator, field, **usual | options)


@cache
def plain():
    return design(decay())


def test_it_stops_early_and_compiles_nothing(monkeypatch):
    monkeypatch.setattr(pytensor, "function", None)
    runs = design(decay(), max_runs=40)
    assert runs.converged and len(runs) < 25 and runs.failures.empty
    assert list(runs.rounds.index) == [12, 16] and np.isnan(runs.rounds["surprise"][12])
    np.testing.assert_array_equal(runs.y, np.exp(-runs.t.to_numpy() * TIMES))
    assert np.abs(runs.t["rate"][12:] - 0.6).max() < 0.1


@budget
def test_another_seed_gives_other_runs():  # that the same gives the same is tested with Dask
    first, second = (design(decay(), max_runs=4, random_seed=seed).t for seed in (0, 1))
    assert not first.equals(second)


@pytest.mark.filterwarnings("ignore:The posterior has 2 or more")
def test_both_modes_come_out_exact_through_flagp_model():
    def swap(t):
        return np.exp(-t[..., :1] * TIMES) + np.exp(-t[..., 1:] * TIMES)

    truth, bounds = np.array([0.3, 1.4]), {"a": (0.1, 2), "b": (0.1, 2)}
    field = pc.FieldData(y=swap(truth), index=TIMES, noise_sd=0.005)
    runs = design(lambda x, t: swap(t), field, bounds=bounds, index=TIMES, max_runs=40)
    assert runs.converged
    near = truth + np.random.default_rng(0).uniform(-1, 1, (600, 2)) * [0.008, 0.08]
    theta = np.vstack([near, near[:, ::-1]])
    exact = softmax(-np.sum((swap(theta) - swap(truth)) ** 2, axis=1) / 2 / 0.005**2)
    found = weigh(pc.flagp_model(runs, field, progressbar=False), theta, bounds)
    assert np.abs(found - exact).sum() / 2 < 0.1


def test_it_leaves_a_false_mode_where_all_the_given_runs_lie():
    def wave(t):
        return np.sin(t * TIMES)

    t = np.linspace(2.0, 2.3, 8)[:, None]
    given = pc.Ensemble(t={"speed": t[:, 0]}, y=wave(t), index=TIMES)
    field = pc.FieldData(y=wave(1.1), index=TIMES, noise_sd=0.02)
    simulator = pc.Simulator(lambda x, t: wave(t), bounds={"speed": (0.5, 3)}, index=TIMES)
    runs = design(simulator, field, runs=given, max_runs=36)
    assert runs.converged and np.abs(runs.t["speed"] - 1.1).min() < 0.02
    assert runs.bounds == {"speed": (0.5, 3)} and given.bounds == {"speed": (2.0, 2.3)}
    np.testing.assert_array_equal(runs.t[:8], t)


def test_it_says_why_the_budget_ran_out():
    shifted = pc.FieldData(y=np.exp(-0.6 * TIMES) + 0.3, index=TIMES, noise_sd=0.01)
    with pytest.warns(UserWarning, match="budget of 12 runs ran out.*misses the data"):
        runs = design(decay(), shifted, max_runs=12, batch_size=6)
    assert len(runs) == 12 and not runs.converged


def test_an_emulator_that_is_wrongly_sure_is_not_believed():
    def fn(x, theta):  # the first runs miss the bump
        return np.exp(-theta[0] * TIMES) + 0.05 * np.exp(-(((theta[0] - 0.6) / 0.05) ** 8))

    t = np.linspace(0.1, 2, 14)[:, None]
    given = pc.Ensemble(t=t, y=[fn(None, row) for row in t], index=TIMES, bounds=BOUNDS)
    with pytest.warns(UserWarning, match="missed one of the latest runs"):
        runs = design(fn, bounds=BOUNDS, index=TIMES, runs=given, max_runs=18)
    assert runs.rounds["widening"][14] < 1.02 and runs.rounds["surprise"][18] > 3


def test_controls_a_discrepancy_and_estimated_noise():
    x = pd.DataFrame({"metal": ["tin", "iron"] * 3, "load": np.repeat([1.0, 2.0, 4.0], 2)})

    def fn(x, theta):
        assert list(x) == ["load", "metal"]
        return np.sqrt(x["load"] * theta[0]) + (x["metal"] == "tin")

    y = fn(x[["load", "metal"]], [0.8]) + 0.03 * x["load"] + 0.01 * np.array([1, -1, 0, 1, -1, 0])
    simulator = pc.Simulator(fn, bounds=BOUNDS, controls=["load", "metal"])
    field, discrepancy = pc.FieldData(x=x, y=y), pc.GaSP()
    runs = design(simulator, field, discrepancy=discrepancy, max_runs=50, batch_size=8)
    assert runs.converged and len(runs.x.astype({"metal": str}).merge(x)) == len(runs)
    np.testing.assert_allclose(runs.y, fn(runs.x, [runs.t["rate"]]))


def test_with_a_varying_parameter_the_emulator_becomes_exact_at_every_unit():
    speeds = np.array([[0.8], [1.1], [2.6]])  # their mean is far from them all
    exact = np.sin(speeds * TIMES)
    y = np.random.default_rng(0).normal(exact, 0.01)
    field = pc.FieldData(y=y, index=TIMES, noise_sd=0.01)
    simulator = pc.Simulator(lambda x, t: np.sin(t * TIMES), bounds={"k": (0.5, 3)}, index=TIMES)
    runs = design(simulator, field, priors={"k": pc.Varying()}, max_runs=40)
    assert runs.converged and runs.rounds["widening"].iloc[0] > 1.1
    gaps = np.abs(runs.t[12:].to_numpy() - speeds.T)
    assert np.median(gaps.min(axis=1)) < 0.05
    # To first order, an error `e` moves a unit's posterior by ``J' e / (|J| noise_sd)`` of its sds.
    errors = pc.LocalGPEmulator.fit(runs, progressbar=False).predict(t=speeds)["mean"] - exact
    slopes = TIMES * np.cos(speeds * TIMES)
    shifts = np.vecdot(slopes, errors.to_numpy()) / np.linalg.norm(slopes, axis=1) / 0.01
    assert np.abs(shifts).max() < 0.5


@budget
def test_new_runs_take_the_y_sd_of_the_nearest_and_their_noise_averages_away():
    rng = np.random.default_rng(0)

    def sd(rate):
        return np.where(rate < 1.2, 0.02, 0.05)

    def fn(x, theta):
        return rng.normal(np.exp(-theta[0] * TIMES), sd(theta[0]))

    t = np.linspace(0.1, 2, 14)[:, None]
    y_sd = sd(t) * np.ones(len(TIMES))
    given = pc.Ensemble(t=t, y=[fn(None, row) for row in t], y_sd=y_sd, index=TIMES, bounds=BOUNDS)
    runs = design(fn, bounds=BOUNDS, index=TIMES, runs=given, max_runs=54, batch_size=20)
    near = np.abs(runs.t["rate"] - 0.6) < 0.3
    assert near[14:].mean() > 0.7 and runs.rounds["surprise"].max() < 3
    np.testing.assert_allclose(noise_of_runs(runs)[near], 0.02)
    np.testing.assert_array_equal(noise_of_runs(runs)[:14], y_sd)
    # The mean of 30 runs has an sd of 0.02 / sqrt(30), and one run has 0.02.
    prediction = pc.LocalGPEmulator.fit(runs, progressbar=False).predict(t=[0.6])
    for error in prediction["sd"], prediction["mean"] - np.exp(-0.6 * TIMES):
        assert np.sqrt(np.mean(error**2)) < 0.008


@budget
def test_a_prior_that_creates_its_variable_is_obeyed():
    class Narrow:
        def create_variable(self, name):
            return pm.Uniform(name, 0.55, 0.7)

    runs = design(decay(), priors={"rate": Narrow()}, max_runs=10)
    assert len(runs.rounds) > 1 and runs.t["rate"].between(0.55, 0.7).all()


@budget
def test_priors_constraints_noise_and_another_emulator():
    bounds = {"rate": (0.1, 2.0), "size": (0.1, 10), "floor": (0, 1)}
    runs = design(
        lambda x, t: t[1] * np.exp(-t[0] * TIMES) + t[2],
        pc.FieldData(y=np.exp(-0.6 * TIMES) * (1 + 0.02 * np.cos(9 * TIMES)), index=TIMES),
        bounds=bounds,
        index=TIMES,
        log_scale="size",
        priors={"rate": pm.Normal.dist(0.5, 0.5), "floor": 0.0},
        noise=pc.Noise(relative=True),
        constraint=lambda runs: runs["rate"] < runs["size"],
        fit=partial(pc.PPGaSPEmulator.fit, progressbar=False),
        max_runs=20,
        batch_size=10,
    )
    t = runs.t
    assert (t["rate"] < t["size"]).all() and (t["floor"] == 0).all() and t["rate"].min() >= 0.1
    assert runs.rounds["widening"][20] < runs.rounds["widening"][10] / 10 and len(t) == 20


@budget
def test_failures_count_are_listed_once_and_are_avoided():
    def fail(rate):
        if rate > 0.62:
            raise ArithmeticError("diverged")

    with pytest.warns(UserWarning, match="runs failed.*diverged") as caught:
        runs = design(decay(fail), max_runs=24)
    assert sum("runs failed" in str(w.message) for w in caught) == 1
    assert runs.converged and (runs.failures["rate"] > 0.62).all()
    assert len(runs) + len(runs.failures) == runs.rounds.index[-1]
    assert (runs.failures.index >= runs.rounds.index[0]).sum() <= 1


def test_a_simulator_that_always_fails_costs_one_batch():
    calls = []
    with pytest.raises(RuntimeError, match="All 8 runs failed"):
        design(decay(lambda rate: calls.append(rate) or 1 / 0))
    assert len(calls) == 8


def test_an_error_in_a_round_hands_over_the_runs():
    with pytest.raises(TypeError, match="`fit` returned") as caught:
        design(decay(), fit=lambda runs: None)
    assert caught.value.runs.t.equals(plain().t[:8])


@budget
def test_a_timeout_fails_its_run_alone():
    slow = decay(lambda rate: rate > 1.9 and time.sleep(600))
    with pytest.warns(UserWarning, match="1 of 4 runs failed.*time"):
        runs = design(slow, max_runs=4, timeout=3, executor=None)
    assert len(runs) == 3


@budget
def test_a_process_pool_that_one_round_broke_serves_the_next():
    crashing = decay(lambda rate: rate > 1.9 and os._exit(1))
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="runs failed.*crashed"),
    ):
        runs = design(crashing, executor=pool, max_runs=10)
    assert len(runs.rounds) >= 2 and (runs.failures["rate"] > 1.9).all()


def test_dask_gives_the_same_runs():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert design(decay(), executor=client).t.equals(plain().t)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_after_a_kill_it_repeats_no_run_and_ends_as_it_would_have(tmp_path):
    script = f"""
import os, signal, sqlite3, time, numpy as np, pmcalib as pc
from concurrent.futures import ThreadPoolExecutor
times, calls = np.array({TIMES.tolist()}), []
def fn(x, theta):
    if len(calls) == 10:  # within the second batch
        while sqlite3.connect("runs").execute("SELECT count(*) FROM runs").fetchone()[0] < 10:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGKILL)
    calls.append(theta)
    return np.exp(-theta[0] * times)
field = pc.FieldData(y=np.exp(-0.6 * times), index=times, noise_sd=0.01)
pc.sequential_design(fn, field, bounds={BOUNDS}, index=times, max_runs=16, checkpoint="runs",
                     executor=ThreadPoolExecutor(1), random_seed=0)
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == -9
    )
    calls = []
    runs = design(decay(calls.append), checkpoint=tmp_path / "runs", random_seed=None)
    assert runs.t.equals(plain().t) and calls == list(plain().t["rate"][10:])
    pd.testing.assert_frame_equal(runs.rounds[-1:], plain().rounds[-1:])
    assert design(decay(calls.append), checkpoint=tmp_path / "runs").converged
    assert len(calls) == len(runs) - 10


@budget
def test_a_checkpoint_takes_a_greater_budget_retries_failures_and_refuses_other_work(tmp_path):
    path, calls = tmp_path / "runs", []
    with pytest.warns(UserWarning, match="1 of 4 runs failed"):
        first = design(decay(lambda rate: rate > 1.9 and 1 / 0), max_runs=4, checkpoint=path)
    runs = design(decay(calls.append), max_runs=8, checkpoint=path, retry_failed=True)
    assert len(runs) == 8 and len(calls) == 5 and not first.t["rate"].isin(calls).any()
    with pytest.raises(ValueError, match="another problem, with other `bounds`"):
        design(lambda x, t: t, bounds={"rate": (0, 1)}, index=TIMES, checkpoint=path)
    with pytest.raises(ValueError, match="belongs to `sequential_design`"):
        pc.run_design(decay(), runs.t, checkpoint=path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_runs": 2}, "`max_runs` is 2"),
        ({"batch_size": 0}, "`batch_size` is 0"),
        ({"timeout": -1}, "`timeout` is -1"),
        ({"field": TIMES}, "`field` is an ndarray"),
        ({"field": pc.FieldData(y=[[1.0, 2.0]], index=[1.0, 99.0])}, "index"),
        ({"runs": TIMES}, "`runs` is an ndarray"),
        ({"runs": pc.Ensemble(t={"k": TIMES}, y=np.eye(12), index=TIMES)}, "parameters 'k'"),
        ({"runs": pc.Ensemble(t=TIMES / 5, y=np.eye(12), index=TIMES), "max_runs": 5}, "give 17"),
        ({"priors": {"rote": 1.0}}, "unknown name 'rote'"),
        ({"priors": {"rate": 1.0}}, "fix every parameter"),
        ({"priors": {"rate": pc.Varying()}}, "one unit"),
        ({"constraint": lambda runs: runs["rate"] > 5}, "obey `constraint`"),
        ({"discrepancy": "GaSP"}, "`discrepancy` is"),
        ({"fit": "GPEmulator"}, "`fit` is a str"),
    ],
)
def test_mistakes_are_named_before_any_run(options, words):
    calls = []
    with pytest.raises((TypeError, ValueError), match=words):
        design(decay(calls.append), **options)
    assert not calls
