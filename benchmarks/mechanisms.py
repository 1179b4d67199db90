"""Each of our own mechanisms, beside the same work done without it.

Usage: python benchmarks/mechanisms.py [names of the functions at the end of this file]
`pool` needs POSIX, and `many_runs` needs PMCALIB_DATA.
"""

import importlib.util
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import cloudpickle
import numpy as np
from _problems import al5083, find_data
from harness import PLAIN, report, sample, seconds_per_call, stopwatch

import pmcalib as pc
from pmcalib.backend.runtime.facade import wrap

SPAWN = multiprocessing.get_context("spawn")


def apart(function, *arguments):
    """Call in a new process, since compiled code cannot be swapped once it is loaded."""
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(function, *arguments).result()


def ball_drop_model(builder="flagp_model", runs=None):
    data = pc.datasets.ball_drop(runs)
    return getattr(pc, builder)(data.runs, data.field, progressbar=False)


def bayarri_model(sites=None):
    data = pc.datasets.bayarri()
    field = data.field
    if sites:
        x = np.linspace(0.1, 3, sites)
        field = pc.FieldData(
            x=x, y=data.reality(x) + np.random.default_rng(0).normal(0, 0.3, sites)
        )
    return pc.sgasp_model(data.simulator, field, trend="constant")


def _build_with_copies(variant):
    import numba

    from pmcalib.backend.compiled import function

    if variant != "patched":
        function._SelfContained = function.Compiler
    if variant == "inlined":
        function.helper = numba.njit(no_cpython_wrapper=True, forceinline=True, **function._OPTIONS)
    start = time.process_time()
    transforms = ball_drop_model().rvs_to_transforms.values()
    return time.process_time() - start, np.concatenate([t.root.ravel() for t in transforms if t])


def copies():
    """The patch of `_optimize_final_module`, against none and against inlining every helper."""
    seconds, gaps = {}, {}
    for variant in ("patched", "plain", "inlined"):
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            (seconds[variant], cold), (_, warm) = (apart(_build_with_copies, variant) for _ in "12")
        gaps[variant] = np.abs(cold - warm).max() / np.abs(cold).max()
    for other in ("plain", "inlined"):
        note = f"a warm cache moves the result by {gaps['patched']:.1g} against {gaps[other]:.1g}"
        work = "Private helpers: build the ball drop, cold, CPU time"
        report(work, seconds["patched"], "s", seconds[other], other, accuracy=note)


def blas():
    """The native count of BLAS's users, against BLAS at its default number of threads."""
    import nutpie

    from pmcalib.backend.runtime.serial_blas import _NATIVE

    if _NATIVE is None:
        return print("| Serial BLAS: SciPy's BLAS is not OpenBLAS | | | | | |")
    model = nutpie.compile_pymc_model(bayarri_model(300))
    options = {"chains": 2, "cores": 2, "maxdepth": 3, "seed": 1, "progress_bar": False}
    seconds = {0: [], 1: []}
    for phantoms in (0, 1) * 3:
        # Beside a user that never leaves, no chain is the first in, so none sets the limit.
        _NATIVE.users.value += phantoms
        with stopwatch() as watch:
            nutpie.sample(model, draws=10, tune=10, **options)
        _NATIVE.users.value -= phantoms
        seconds[phantoms].append(watch.seconds)
    ours, plain = map(np.median, seconds.values())
    report("Serial BLAS: two short chains of S-GaSP, 300 sites", ours, "s", plain, "no limit")


@contextmanager
def _compiling(mode):
    """Make every `Interpreter` a `pytensor.function`."""
    import pytensor
    from pytensor.graph import clone_replace

    from pmcalib.backend.compiled.interpreter import Interpreter
    from pmcalib.backend.tapes.taped import Taped

    mode = mode.including("local_check_parameter_to_ninf_switch")

    def build(self, inputs, outputs):
        options = {"on_unused_input": "ignore", "accept_inplace": True}
        fresh = [variable.type() for variable in inputs]  # a shared variable cannot be an input
        outputs = clone_replace(list(outputs), dict(zip(inputs, fresh, strict=True)))
        self.function = pytensor.function(fresh, outputs, mode=mode, **options)

    def each(self, *inputs):
        return [*map(np.array, zip(*map(self, *inputs), strict=True))]

    with (
        patch.multiple(Taped, each=each, is_one_tape=False),
        patch.multiple(Interpreter, __init__=build, __call__=lambda self, *v: self.function(*v)),
        np.errstate(all="ignore"),
    ):
        yield


def interpreter():
    """Build a model for the second time, so that each way has its caches warm."""
    from pytensor.compile import Mode, get_mode

    ways = {
        "ours": nullcontext,
        "PyTensor, FAST_COMPILE": partial(_compiling, get_mode("FAST_COMPILE")),
        "PyTensor, Python without rewrites": partial(_compiling, Mode("py", "merge")),
    }
    for name, build in {"Bayarri": bayarri_model, "the ball drop": ball_drop_model}.items():
        seconds = {}
        for way, context in ways.items():
            with context():
                build()
                with stopwatch() as watch:
                    build()
            seconds[way] = watch.seconds
        for way in list(ways)[1:]:
            report(f"Interpreter: build {name}", seconds["ours"], "s", seconds[way], way)


def _seconds_to_compile(build, taped):
    from pytensor.compile import get_mode

    model, mode = build(), get_mode("NUMBA")
    start = model.initial_point()
    with stopwatch() as watch:
        function = model.logp_dlogp_function(
            ravel_inputs=True, mode=mode if taped else mode.excluding("pmcalib_tapes")
        )
        function.set_extra_values({})
        function(np.concatenate([*start.values()], axis=None))
    return watch.seconds


def tapes():
    """Compile a density and its gradient, with our functions cached and PyTensor's cache cold."""
    for name, build in {"Bayarri": bayarri_model, "the ball drop": ball_drop_model}.items():
        seconds = []
        for taped in (True, False):
            with (
                tempfile.TemporaryDirectory() as cache,
                patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={cache}"),
            ):
                seconds.append(apart(_seconds_to_compile, build, taped))
        report(f"Tapes: compile {name}", seconds[0], "s", seconds[1], "node by node")


def _libm_decay(value):
    return 0.0 if value >= 230.0 else np.exp(-value)


def _libm_log(value):
    return np.log(value) if value > 1e-300 else -1e30


def _seconds_with(replaced):
    from pmcalib.backend.compiled import elementary
    from pmcalib.backend.compiled.function import exact_helper

    if replaced:
        setattr(
            elementary, replaced, exact_helper({"decay": _libm_decay, "log": _libm_log}[replaced])
        )

    from pmcalib.emulators.nonseparable.algebra.gneiting import THREE_WAY, correlate
    from pmcalib.gp.kernels import MATERN52, correlation

    points = np.random.default_rng(0).random((500, 3))
    three_way = np.array([THREE_WAY, 0.5, 0.5]), np.full(15, 0.5), np.arange(3)
    arrays = points, points.T.copy(), np.empty((0, 0))
    return {
        "Matérn": seconds_per_call(lambda: correlation(MATERN52, np.ones(3), points, points), 0.5),
        "Gneiting": seconds_per_call(lambda: correlate(*three_way, *arrays, 0), 0.5),
    }


def elementary():
    """Our exp and log, against libm's."""
    ours, exp, log = (apart(_seconds_with, name) for name in (None, "decay", "log"))
    for name, kind, times in (
        ("exp", "Matérn", exp),
        ("exp", "Gneiting", exp),
        ("log", "Gneiting", log),
    ):
        work = f"Own {name}: 500 x 500 {kind} correlations"
        report(work, 1e3 * ours[kind], "ms", 1e3 * times[kind], "libm")


def _seconds_to_invert(lapack):
    from pmcalib.backend.compiled import blas
    from pmcalib.backend.compiled.cholesky import Factor
    from pmcalib.backend.runtime.memory import reuse_freed_memory
    from pmcalib.backend.runtime.serial_blas import one_blas_thread

    def invert(matrix):
        return Factor(matrix.copy()).inverse()

    if lapack:
        blas._LARGEST = 0
    reuse_freed_memory(1e7)
    with one_blas_thread():
        return {n: seconds_per_call(partial(invert, 1 + np.eye(n)), 0.5) for n in (100, 300)}


def panels():
    """Our Cholesky factor and inverse, against LAPACK's."""
    ours, lapack = (apart(_seconds_to_invert, own) for own in (False, True))
    for n, seconds in ours.items():
        report(f"Own factor and inverse: order {n}", 1e6 * seconds, "µs", 1e6 * lapack[n], "LAPACK")


def flow():
    """The learned map, against the linear map that other posteriors get."""
    t = np.random.default_rng(0).random((100, 2))
    y = t[:, 1] - 0.3 * np.sin(6 * t[:, 0])
    runs = pc.Ensemble(t=t, y=y, bounds={"a": (0, 1), "b": (0, 1)})
    emulator = pc.GPEmulator.fit(runs, progressbar=False)
    found = []
    for context in (nullcontext(), patch("pmcalib.model.reparametrise.learn_maps")):
        with context:
            found.append(sample(pc.flagp_model(emulator, pc.FieldData(y=[0.5], noise_sd=0.005))))
    note = " against ".join(
        f"R-hat {run.r_hat:.2f}, {int(run.idata.sample_stats['diverging'].sum())} divergences"
        for run in found
    )
    ours, plain = (run.ess_per_second for run in found)
    work = "Learned map: a sine-shaped ridge"
    report(work, ours, "ESS/s", plain, "linear map", accuracy=note, more_is_better=True)


def _build_without(shortcuts, emulator, build):
    """`build(emulator)` if it may not take `shortcuts`, its CPU time, and those that it took."""
    kind = type(emulator._core)
    layout = kind.layout

    def restricted(source, points, region):
        if region is not None:
            region = replace(region, allowed=region.allowed - set(shortcuts))
        return layout(source, points, region)

    start = time.process_time()
    with patch.object(kind, "layout", restricted):
        model = build(emulator)
    taken = model["y"].owner.op.likelihood.layouts[0].approximations
    return model, time.process_time() - start, {approximation.shortcut for approximation in taken}


def _cpu_seconds_per_gradient(model):
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.concatenate([*model.initial_point().values()], axis=None)
    times = []
    for _ in range(50):
        start = time.process_time()
        function(point)
        times.append(time.process_time() - start)
    return np.median(times)


def _compare_shortcuts(work, emulator, build, shortcuts):
    """A row for each shortcut: the whole model's gradient with all of them, and without it."""
    model, seconds, taken = _build_without([], emulator, build)
    ours = 1e3 * _cpu_seconds_per_gradient(model)
    for shortcut in shortcuts:
        if shortcut not in taken:
            print(f"| {shortcut}: {work} does not take it | | | | | |")
            continue
        other, other_seconds, _ = _build_without([shortcut], emulator, build)
        plain = 1e3 * _cpu_seconds_per_gradient(other)
        note = f"built in {seconds:.1f} s of CPU time against {other_seconds:.1f}"
        report(f"{shortcut}: a gradient of {work}", ours, "ms", plain, "without", accuracy=note)


def on_site():
    """Short variances and polynomials, at the size of `oss.py`.

    To save the fit, each of 60 sites' GPs serves five sites, which have their own measurements.
    """
    import oss

    runs, _ = oss.make_problem(60)
    few = pc.OnSiteEmulator.fit(runs, progressbar=False, **PLAIN)._core
    rng = np.random.default_rng(0)
    x = rng.random((300, oss.N_CONTROLS))
    y = np.tile(oss.simulate(few.x, oss.TRUTH), 5) + 0.3 * np.sin(3 * x[:, 10])
    field = pc.FieldData(x=x, y=rng.normal(y + 0.2 * x[:, 11] * x[:, 12], oss.NOISE_SD))
    emulator = wrap(pc.OnSiteEmulator, replace(few, x=x, sites=5 * few.sites))
    emulator._core.factors.prepare(range(300))
    build = partial(pc.oss_model, field=field)
    work = "300 on-site GPs of 1000 runs"
    _compare_shortcuts(work, emulator, build, ["polynomials", "short_variance"])


def many_sites():
    """The interpolated mean and frozen loadings, for a log-transformed emulator of `sites.py`."""
    import sites

    design = np.random.default_rng(2).random((150, 4)) * [1, 1, 2, 1.5]
    x = design[:, :2]
    t = design[:, 2:]
    runs = pc.Ensemble(x=x, t=t, y=2 + sites.function(x, t), bounds=sites.BOUNDS)
    emulator = pc.GPEmulator.fit(runs, transform="log", progressbar=False)
    rng = np.random.default_rng(0)
    x = rng.random((10_000, 2))
    field = pc.FieldData(x=x, y=rng.normal(2 + sites.reality(x), sites.NOISE))
    build = partial(pc.calibration_model, field=field, discrepancy=pc.GaSP())
    work = "a GP of 150 runs at 10,000 sites"
    _compare_shortcuts(work, emulator, build, ["interpolated_mean", "frozen_loadings"])


def many_runs():
    """A basis emulator's short variance, on Al-5083."""
    if (directory := find_data("al5083")) is None:
        return
    runs, _, measured = al5083(directory)
    emulator = pc.GPEmulator.fit(runs, progressbar=False)
    build = partial(pc.flagp_model, field=pc.FieldData(y=measured, noise_sd=0.01 * measured))
    _compare_shortcuts("Al-5083", emulator, build, ["short_variance"])


def _call_pickled(pickled):
    return cloudpickle.loads(pickled)()


def run_in(name, function, count=1, timeout=None):
    """Call `function` in one worker, stopping it as well as the pool `name` can at `timeout`."""
    if name == "ours":
        from pmcalib.design.process import Processes

        processes = Processes(cloudpickle.dumps(lambda x, theta: function()))
        results = [processes.run(np.ones(1), np.ones(1), timeout) for _ in range(count)]
        processes.close()
        return results
    with suppress(TimeoutError):
        if name == "loky":
            import loky

            executor = loky.ProcessPoolExecutor(1)
            try:
                executor.submit(int).result()  # starting does not count
                return [executor.submit(function).result(timeout) for _ in range(count)]
            finally:
                executor.shutdown(kill_workers=True)
        import pebble

        # Forking is unsafe beside threads, and not the default on macOS or from Python 3.14.
        with pebble.ProcessPool(1, context=SPAWN) as executor:
            task = partial(_call_pickled, cloudpickle.dumps(function))
            return [executor.schedule(task, timeout=timeout).result() for _ in range(count)]


_SCRIPT = """
import os, pathlib, subprocess, sys
sys.path.append({here!r})
import numpy
from mechanisms import run_in

def hang():
    program = subprocess.Popen(["sleep", "60"])
    pathlib.Path("new").write_text(f"{{os.getpid()}} {{program.pid}}")
    os.rename("new", "pids")
    program.wait()

def work():
    assert run_in({name!r}, lambda: 1.0) == [1.0]

def in_dask():
    from distributed import Client
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        client.submit(work).result()

if {guard}:
    {action}
"""


@contextmanager
def _script(name, action, guard='__name__ == "__main__"'):
    """Start a user's script in its own process group, which ends with the block."""
    with tempfile.TemporaryDirectory() as folder:
        path, here = Path(folder, "script.py"), str(Path(__file__).resolve().parent)
        path.write_text(_SCRIPT.format(here=here, name=name, action=action, guard=guard))
        options = {"cwd": folder, "stderr": subprocess.DEVNULL, "start_new_session": True}
        with subprocess.Popen([sys.executable, path], **options) as process:
            try:
                yield process, Path(folder, "pids")
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def _soon(condition, seconds):
    end = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < end:
        time.sleep(0.05)
    return met


def _has_ended(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True)
    return state.stdout.strip()[:1] in ("", "Z")


def _leaves_nothing(name, timeout):
    """Whether a run and its program end at `timeout` or, without one, when the parent is killed."""
    with _script(name, f"run_in({name!r}, hang, timeout={timeout})") as (process, pids):
        if not _soon(pids.exists, 30):
            raise RuntimeError(f"{name} did not start the run")
        if not timeout:
            process.kill()
        return _soon(lambda: all(map(_has_ended, pids.read_text().split())), (timeout or 0) + 3)


def _succeeds(name, action, seconds, **options):
    with _script(name, action, **options) as (process, _):
        return _soon(lambda: process.poll() is not None, seconds) and process.returncode == 0


def _failures(name):
    passed = {
        "a timeout": _leaves_nothing(name, 2),
        "kill -9": _leaves_nothing(name, None),
        "no main guard": _succeeds(name, "work()", 10, guard=True),
        "a Dask worker": _succeeds(name, "in_dask()", 30),
    }
    return ", ".join(check for check, ok in passed.items() if not ok) or "none"


def pool():
    """Our processes against loky's and pebble's: a run's cost, and the cases that each fails."""
    names = ["ours", *filter(importlib.util.find_spec, ("loky", "pebble"))]
    if len(names) < 3:
        print("| Process pool: `pip install loky pebble` to compare with both | | | | | |")
    seconds = {n: seconds_per_call(partial(run_in, n, lambda: 1.0, 1000), 0) for n in names}
    failures = {name: _failures(name) for name in names}
    for name in names[1:]:
        note = f"fails {failures['ours']}; {name} fails {failures[name]}"
        work = "Process pool: start, and 1000 empty runs"
        report(work, seconds["ours"], "s", seconds[name], name, accuracy=note)


if __name__ == "__main__":
    for name in sys.argv[1:] or (
        "copies",
        "blas",
        "interpreter",
        "tapes",
        "elementary",
        "panels",
        "flow",
        "on_site",
        "many_sites",
        "many_runs",
        "pool",
    ):
        globals()[name]()
