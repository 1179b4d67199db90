"""The simulators are closures, so that workers get them by value and import nothing from here."""

import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pmcalib as pc
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.serial_blas import one_blas_thread

BOUNDS = {"a": (0.0, 1.0), "b": (2.0, 4.0)}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def design():
    return pc.on_site_design({"h": [1.0, 2.0, 5.0]}, 8, BOUNDS, random_seed=0)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["default", "threads", "pool", "client"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(3) as threads:
            yield threads
    else:
        yield None if request.param == "default" else request.getfixturevalue(request.param)


def expected(design):
    return (design["h"] * design["a"] + design["b"]).to_numpy()


def simulator(design, special=None, log=None):
    """``h a + b``, except in the rows that `special` maps to a function to call instead."""
    rows = {a: row for row, a in enumerate(design["a"])}

    def fn(x, theta):
        row = rows[theta[0]]
        if log is not None:
            with open(log, "a") as file:
                print(row, file=file)
        return special[row]() if row in (special or {}) else x[:, 0] * theta[0] + theta[1]

    return pc.Simulator(fn, bounds=BOUNDS)


def logged(path):
    return sorted(map(int, path.read_text().split())) if path.exists() else []


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise TimeoutError


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


def test_failed_runs_are_recorded_and_the_rest_go_on(design, executor):
    special = {
        1: lambda: 1 / 0,
        4: lambda: np.nan,
        5: lambda: sys.exit(3),
        9: lambda: [1.0, 2.0],
        11: lambda: None,
    }
    with pytest.warns(UserWarning, match="5 of 24 runs failed.*ZeroDivisionError") as caught:
        runs = pc.run_design(simulator(design, special), design, executor=executor)
    good = design.drop(list(special))
    assert len(caught) == 1 and isinstance(runs, pc.Ensemble) and runs.bounds == BOUNDS
    np.testing.assert_array_equal(runs.y, expected(good))
    np.testing.assert_array_equal(pd.concat([runs.x, runs.t], axis=1), good)
    assert runs.failures["cause"].to_dict() == {
        1: "raised ZeroDivisionError: division by zero",
        4: "returned NaN or inf",
        5: "raised SystemExit: 3",
        9: "returned 2 outputs, not 1",
        11: "returned None",
    }


@posix
def test_time_limit_ends_the_run_and_its_programs(design, executor, tmp_path):
    def hang():
        program = subprocess.Popen(["sleep", "600"])
        (tmp_path / "pid").write_text(str(program.pid))
        program.wait()

    special = {2: hang, 7: lambda: os._exit(1)}
    with pytest.warns(UserWarning, match="2 of 24"):
        runs = pc.run_design(simulator(design, special), design, timeout=2, executor=executor)
    assert list(runs.failures["cause"]) == ["passed the time limit of 2.0 s", "crashed its process"]
    np.testing.assert_array_equal(runs.y, expected(design.drop([2, 7])))
    wait_for(lambda: not is_running(int((tmp_path / "pid").read_text())))


def test_default_workers_are_processes_with_serial_blas_that_may_print(design, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")

    def fn(x, theta):
        print("step 1", flush=True)
        return [os.getpid(), max([1, *(library["num_threads"] for library in threadpool_info())])]

    pids, threads = pc.run_design(fn, design, bounds=BOUNDS).y.T
    assert os.getpid() not in pids and np.all(threads == 1)


@posix
def test_dask_repeats_the_run_of_a_worker_that_is_killed(design, client, tmp_path):
    def kill_worker_once():
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return answer

    answer, before = expected(design)[10], set(client.run(os.getpid).values())
    own = simulator(design, {10: kill_worker_once})
    runs = pc.run_design(own, design, executor=client, checkpoint=tmp_path / "runs")
    np.testing.assert_array_equal(runs.y, expected(design))
    wait_for(lambda: not all(map(is_running, before)))


@posix
def test_a_run_that_kills_every_dask_worker_fails_alone(design, client):
    own = simulator(design, {10: lambda: os.kill(os.getpid(), signal.SIGKILL)})
    with pytest.warns(UserWarning, match="1 of 24 runs failed.*crashed its process"):
        runs = pc.run_design(own, design, executor=client)
    np.testing.assert_array_equal(runs.y, np.delete(expected(design), 10))


@posix
def test_runs_that_dask_blames_with_the_guilty_are_cleared(design):
    distributed = pytest.importorskip("distributed")
    dask, guilty = pytest.importorskip("dask"), [2, 4]
    # With no second chance, whatever waits on a worker is blamed for its first death.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    own = simulator(design, dict.fromkeys(guilty, lambda: os.kill(os.getpid(), signal.SIGKILL)))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        pytest.warns(UserWarning, match="2 of 8 runs failed.*crashed its process"),
    ):
        runs = pc.run_design(own, design[:8], executor=client.get_executor())
    np.testing.assert_array_equal(runs.y, np.delete(expected(design[:8]), guilty))


def test_a_crash_in_a_process_pool_fails_alone_and_the_initializer_still_runs(design, tmp_path):
    def fn(x, theta):
        if theta[0] in guilty:
            os._exit(1)
        return theta[0] * os.path.exists("marker")

    guilty, context = list(design["a"][[2, 9]]), multiprocessing.get_context("spawn")
    (tmp_path / "marker").touch()
    with (
        ProcessPoolExecutor(1, context, os.chdir, (tmp_path,)) as pool,
        pytest.warns(UserWarning, match="2 of 24 runs failed.*crashed its process"),
    ):
        runs = pc.run_design(fn, design, bounds=BOUNDS, executor=pool)
    np.testing.assert_array_equal(runs.y, design["a"].drop([2, 9]))


def test_a_cluster_without_workers_is_reported(design, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("pmcalib.backend.runtime.cluster._PATIENCE", 0.0)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        # The suite turns the warning into an error, which ends the wait.
        with pytest.raises(UserWarning, match="no workers"):
            pc.run_design(simulator(design), design, executor=client)
        with pytest.raises(UserWarning, match="no workers"):
            map_tasks(abs, [(1,)], executor=client)


@posix
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_finished_runs_survive_a_kill(design, tmp_path, stop):
    design.to_csv(tmp_path / "design.csv")
    script = f"""
import os, pathlib, signal, time, pandas as pd, pmcalib as pc
signal.signal(signal.SIGINT, signal.default_int_handler)
def fn(x, theta):
    if x[0, 0] == 5:
        pathlib.Path(f"worker{{os.getpid()}}").touch()
        time.sleep(600)
    return x[:, 0] * theta[0] + theta[1]
pc.run_design(fn, pd.read_csv("design.csv"), bounds={BOUNDS}, checkpoint="runs")
"""

    def stored():
        with closing(sqlite3.connect(tmp_path / "runs", timeout=60)) as file:
            return file.execute("SELECT count(*) FROM runs").fetchone()[0]

    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        try:
            wait_for(lambda: any(tmp_path.glob("worker*")) and stored() == 16)
            process.send_signal(getattr(signal, stop))
            assert process.wait(60) != 0
        finally:
            process.kill()
    wait_for(lambda: not any(is_running(int(p.name[6:])) for p in tmp_path.glob("worker*")))
    own = simulator(design, log=tmp_path / "log")
    runs = pc.run_design(own, design, checkpoint=tmp_path / "runs")
    assert logged(tmp_path / "log") == list(range(16, 24))
    np.testing.assert_allclose(runs.y, expected(design), rtol=1e-14)


def test_failures_in_a_checkpoint_are_repeated_only_on_request(design, tmp_path):
    options, log = {"checkpoint": tmp_path / "runs"}, tmp_path / "log"
    with pytest.warns(UserWarning, match="1 of 24"):
        pc.run_design(simulator(design, {3: lambda: np.inf}), design, **options)
    with pytest.warns(UserWarning, match="1 of 24"):
        pc.run_design(simulator(design, log=log), design[["b", "h", "a"]], **options)
    assert logged(log) == []
    runs = pc.run_design(simulator(design, log=log), design, retry_failed=True, **options)
    assert logged(log) == [3] and runs.failures.empty


def test_foreign_checkpoints_are_refused_and_left_alone(design, tmp_path):
    own = simulator(design)
    pc.run_design(own, design, checkpoint=tmp_path / "runs")
    (tmp_path / "notes").write_text("a year of measurements\n" * 20)
    with closing(sqlite3.connect(tmp_path / "other")) as file:
        file.execute("CREATE TABLE samples (value)")
    moved = design.assign(b=design["b"] + 1e-8 * (design.index == 6))
    for name, other, message in [
        ("runs", moved, "another design, which differs in row 6"),
        ("runs", design[:-1], "another design, of 24 runs"),
        ("runs", design.rename(columns={"h": "w"}), "another design, with other inputs"),
        ("notes", design, "not a checkpoint"),
        ("other", design, "not a checkpoint"),
    ]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=message):
            pc.run_design(own, other, checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


def test_inputs_and_outputs_are_matched_by_name():
    design = pd.DataFrame({"b": [2.0, 3.0], "gas": ["air", "argon"], "a": [0.1, 0.2]})

    def fn(x, theta):
        return pd.DataFrame({"lift": theta[1], "drag": theta[0] + (x["gas"] == "argon")})

    runs = pc.run_design(fn, design, bounds=BOUNDS, index=["drag", "lift"])
    np.testing.assert_array_equal(runs.y, [[0.1, 2.0], [1.2, 3.0]])
    assert list(runs.x["gas"]) == ["air", "argon"]


def test_large_design_of_curves_without_controls():
    design = pc.latin_hypercube(9000, BOUNDS, method="random", random_seed=0)
    grid = np.linspace(0, 1, 3)
    runs = pc.run_design(lambda x, t: t[0] + t[1] * grid, design, bounds=BOUNDS, index=grid)
    np.testing.assert_array_equal(runs.y, design[["a"]].to_numpy() + np.outer(design["b"], grid))
    assert runs.x is None


def test_symbolic_simulator(design):
    own = pc.Simulator(lambda x, t: x[:, 0] * t[0] + t[1], bounds=BOUNDS, symbolic=True)
    with ThreadPoolExecutor(1) as threads:
        np.testing.assert_allclose(pc.run_design(own, design, executor=threads).y, expected(design))


def test_mistakes_are_explained(design, tmp_path):
    own, lock = simulator(design), threading.Lock()
    for error, message, arguments, options in [
        (TypeError, "`bounds` is missing", (lambda x, t: 0, design), {}),
        (TypeError, "`simulator` is a DataFrame", (design, own), {}),
        (TypeError, "`executor` is an int", (own, design), {"executor": 4}),
        (TypeError, "cannot be sent", (lambda x, t: lock, design), {"bounds": BOUNDS}),
        (ValueError, "no column for 'b'", (own, design[["h", "a"]]), {}),
        (ValueError, "3 unnamed columns", (own, design.to_numpy()), {}),
        (ValueError, "'b' of `design` lies wholly outside", (own, design.assign(b=0.5)), {}),
        (ValueError, "`timeout` is 0", (own, design), {"timeout": 0}),
        (FileNotFoundError, "Create it", (own, design), {"checkpoint": tmp_path / "a" / "b"}),
        (RuntimeError, "All 24 runs failed.*TypeError", (lambda t: 0, design), {"bounds": BOUNDS}),
    ]:
        with pytest.raises(error, match=message):
            pc.run_design(*arguments, **options)


@pytest.mark.parametrize("kind", [name for name in pc.__all__ if hasattr(getattr(pc, name), "fit")])
def test_fits_do_not_depend_on_the_executor(kind, pool, client):
    design = pc.on_site_design({"h": [1.0, 2.0, 5.0]}, 15, BOUNDS, random_seed=0)
    x, t, grid = design[["h"]], design[["a", "b"]], np.linspace(0, 1, 4)
    y = np.sin(np.outer(expected(design), grid)) + design[["a"]].to_numpy()
    runs = pc.Ensemble(x=x, t=t, y=y, index=grid)
    first, *others = (
        getattr(pc, kind).fit(runs, random_seed=1, executor=executor).predict(x=x, t=0.99 * t)
        for executor in (None, pool, client)
    )
    assert all(first.identical(other) for other in others)


def test_tasks_may_be_closures_and_their_errors_come_back(executor):
    offset = 3
    assert map_tasks(lambda i: i + offset, [(1,), (2,)], executor=executor) == [4, 5]
    with pytest.raises(ZeroDivisionError):
        map_tasks(lambda i: 1 / i, [(1,), (0,)], executor=executor)


def test_blas_stays_serial_until_its_last_user_leaves():
    def threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        first.__enter__(), second.__enter__(), first.__exit__()
        during = threads()
        second.__exit__()
        assert (during, threads()) == ({1}, before)
