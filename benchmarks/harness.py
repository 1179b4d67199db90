"""What the benchmarks share: measuring, and the rows of the one table.

Each benchmark is a script that calls `report` for each row. `run.py` gives each its own process, so
that the peak memory is its own.
"""

import resource
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

HEADER = "| Work | Ours | Baseline | Ratio | Accuracy | Peak memory |\n|---|---|---|---|---|---|"
#: The options of a `fit` that give the published emulator.
PLAIN = {"transform": None, "warp": None, "align": None}


@contextmanager
def stopwatch():
    """Yield an object whose `seconds` is set, in wall time, when the block ends."""
    watch, start = SimpleNamespace(seconds=None), time.perf_counter()
    yield watch
    watch.seconds = time.perf_counter() - start


def seconds_per_call(function, budget=1.0):
    """The median wall time of `function()`, after a first call that may compile."""
    function()
    times = []
    while len(times) < 3 or sum(times) < budget:
        with stopwatch() as watch:
            function()
        times.append(watch.seconds)
    return sorted(times)[len(times) // 2]


def seconds_per_gradient(model):
    """The time of one compiled density and gradient, at the model's starting point."""
    from pymc.blocking import DictToArrayBijection

    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = DictToArrayBijection.map(model.initial_point()).data
    return seconds_per_call(lambda: function(point))


def sample(model, **options):
    """Four chains of plain `pm.sample`, and how they went for theta.

    `seconds` is the sampler's own wall time, warm-up included, and `compile_seconds` the rest.
    The peers' figures are for one thread, so `ess_per_second` divides by the cores used.
    """
    import arviz as az
    import pymc as pm

    options = {"chains": 4, "cores": 2, "random_seed": 1, "quiet": True} | options
    with stopwatch() as watch:
        idata = pm.sample(model=model, **options)
    seconds = idata.posterior.attrs["sampling_time"]
    ess = float(az.ess(idata, var_names="theta")["theta"].min())
    return SimpleNamespace(
        idata=idata,
        seconds=seconds,
        compile_seconds=watch.seconds - seconds,
        ess=ess,
        r_hat=float(az.rhat(idata, var_names="theta")["theta"].max()),
        ess_per_second=ess / seconds / options["cores"],
    )


def report_afterwards(name, model, run, x):
    """`predict` at the sites `x`, and the log-likelihood, beside the `sample` that gave `run`."""
    import pmcalib as pc

    options = {"model": model, "progressbar": False}
    calls = {
        f"`predict` at {len(x)} sites": lambda: pc.predict(run.idata, x=x, **options),
        "log-likelihood": lambda: pc.compute_log_likelihood(run.idata, **options),
    }
    note = f"`pm.sample` took {run.seconds + run.compile_seconds:.1f} s, with compiling"
    for work, call in calls.items():
        with stopwatch() as watch:
            call()
        work = f"{name}, {work}, 4000 draws"
        report(work, watch.seconds, "s", run.seconds, "the sampler", accuracy=note)


def peak_gigabytes():
    """The most memory that this process, or one that it started, has held."""
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def report(work, ours, unit, baseline=None, source="", *, accuracy="", more_is_better=False):
    """Print a row. The ratio is how many times better `ours` is than `baseline`, from `source`."""
    against = ratio = ""
    if baseline is not None:
        against = f"{_rounded(baseline)} {unit} ({source})"
        ratio = _rounded(ours / baseline if more_is_better else baseline / ours)
    cells = [
        work,
        f"{_rounded(ours)} {unit}",
        against,
        ratio,
        accuracy,
        f"{peak_gigabytes():.2f} GB",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def _rounded(value):
    return f"{float(f'{value:.3g}'):g}"
