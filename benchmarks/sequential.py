"""The runs that a posterior needs: `sequential_design` beside PyVBMC and a one-shot design.

python benchmarks/sequential.py [PROBLEM ...] [--seeds N] [--share S] [--plot FILE]

Widening and shift are against the exact posterior, as in `validation/unseen.py`. A time runs from
the problem to its draws, less the simulator's own; ours includes `flagp_model` and `pm.sample`.
Each method runs once. For the plot, PyVBMC keeps the posterior of each iteration, and we refit to
the runs that we had after some rounds. Those refits, and the one-shot designs, are scored by
importance sampling. The plot of all five problems at the full budget goes into the docs.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from harness import report, stopwatch
from matplotlib.ticker import LogLocator, NullFormatter
from pyvbmc import VBMC

import pmcalib as pc

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "validation"))
from _importance import importance_sample  # noqa: E402
from suite.known import PROBLEMS  # noqa: E402
from suite.problem import compare  # noqa: E402

# In runs for each parameter: our budget, the points on our way there, and the one-shot designs.
BUDGET, ON_THE_WAY, ONE_SHOT = 20, (6, 11), (10, 20, 60)
N_DRAWS = 4000


class Outcome(NamedTuple):
    """`curve` has rows of runs, widening and shift. The last is the method's answer."""

    curve: list
    seconds: float = np.nan
    converged: bool = True


class Timed:
    """A function that adds up the time spent in it."""

    def __init__(self, function):
        self.function, self.seconds = function, 0.0

    def __call__(self, *arguments):
        start = time.perf_counter()
        result = self.function(*arguments)
        self.seconds += time.perf_counter() - start
        return result


def pyvbmc(problem, exact, seed, share):
    """With its default budget, on the unit cube, and the plausible box that its manual advises."""
    d = len(problem.bounds)
    density = Timed(lambda unit: float(problem.log_likelihood(np.atleast_2d(unit))[0]))
    start, low, high, *plausible = (np.full((1, d), at) for at in (0.5, 0.0, 1.0, 0.16, 0.84))
    options = {"display": "off", "max_fun_evals": round(50 * (d + 2) * share)}
    with stopwatch() as watch:
        method = VBMC(density, start, low, high, *plausible, options=options, seed=seed)
        posterior, results = method.optimize()
        draws = posterior.sample(N_DRAWS)[0]
    history = zip(
        *(method.iteration_history[key][:-1] for key in ("func_count", "vp")), strict=True
    )
    curve = [(runs, *compare(own.sample(N_DRAWS)[0], exact)) for runs, own in history]
    curve.append((results["func_count"], *compare(draws, exact)))
    return Outcome(curve, watch.seconds - density.seconds, bool(results["success_flag"]))


def weighed(problem, exact, t):
    """The point of the curve for plain `flagp_model` on runs at `t`."""
    options = {"bounds": problem.bounds, "index": problem.index, "log_scale": problem.log}
    runs = pc.Ensemble(t=t, y=problem.simulator(t), **options)
    model = pc.flagp_model(runs, problem.field(), priors=problem.priors(), progressbar=False)
    points, weights, *_ = importance_sample(problem, model, exact)
    return len(t), *compare(points, exact, weights)


def sequential(problem, exact, seed, share):
    d, field = len(problem.bounds), problem.field()
    function = Timed(lambda x, theta: problem.simulator(theta[None]))
    options = {"bounds": problem.bounds, "index": problem.index, "log_scale": problem.log}
    with stopwatch() as watch, ThreadPoolExecutor(1) as pool:
        runs = pc.sequential_design(
            pc.Simulator(function, **options),
            field,
            max_runs=round(BUDGET * d * share),
            executor=pool,
            random_seed=seed,
            progressbar=False,
        )
        model = pc.flagp_model(runs, field, progressbar=False)
        idata = pm.sample(model=model, chains=4, random_seed=seed, quiet=True)
    draws, t = problem.unit(idata.posterior["theta"].values.reshape(-1, d)), runs.t.to_numpy()
    rounds = runs.rounds.index.to_numpy()
    earlier = {rounds[np.abs(rounds - count * d).argmin()] for count in ON_THE_WAY} - {len(t)}
    curve = [weighed(problem, exact, t[:count]) for count in sorted(earlier)]
    curve.append((len(t) + len(runs.failures), *compare(draws, exact)))
    return Outcome(curve, watch.seconds - function.seconds, runs.converged)


def one_shot(problem, exact, seed, share):
    counts = [round(count * len(problem.bounds) * share) for count in ONE_SHOT]
    options = {"log_scale": problem.log, "random_seed": seed}
    designs = (pc.latin_hypercube(count, problem.bounds, **options) for count in counts)
    return Outcome([weighed(problem, exact, design.to_numpy()) for design in designs])


METHODS = {"sequential_design": sequential, "PyVBMC": pyvbmc, "one-shot design": one_shot}


def summary(outcomes, point=-1):
    """The median runs over the seeds, and the rest in words."""
    runs, widening, shift = np.median([outcome.curve[point] for outcome in outcomes], axis=0)
    words = f"widening {widening:.2f}, shift {shift:.2f}"
    if failed := sum(not outcome.converged for outcome in outcomes):
        words += f", {failed} of {len(outcomes)} not converged"
    return runs, words


def report_problem(name, found):
    (ours, accuracy), (theirs, peer) = (summary(found[key]) for key in list(METHODS)[:2])
    work = f"{name}, `sequential_design`"
    report(work, ours, "runs", theirs, "PyVBMC", accuracy=f"{accuracy}; PyVBMC: {peer}")
    seconds = [np.median([own.seconds for own in found[key]]) for key in list(METHODS)[:2]]
    report(f"{work}, computing time", seconds[0], "s", seconds[1], "PyVBMC")
    for point in range(len(ONE_SHOT)):
        runs, accuracy = summary(found["one-shot design"], point)
        report(f"{name}, one-shot design", runs, "runs", accuracy=accuracy)


def plot(results, path):
    """A line for each method and seed. A narrow posterior in the wrong place gets a cross."""
    columns = min(3, len(results) + 1)
    rows = len(results) // columns + 1
    figure, axes = plt.subplots(rows, columns, figsize=(3.6 * columns, 3 * rows), layout="tight")
    key = {}
    for ax, (name, found) in zip(axes.flat, results.items(), strict=False):
        key["within 15% of the exact width"] = ax.axhspan(0.85, 1.15, color="0.88", linewidth=0)
        for number, (method, outcomes) in enumerate(found.items()):
            for outcome in outcomes:
                runs, widening, shift = np.array(outcome.curve, dtype=float).T
                [key[method]] = ax.loglog(runs, widening, ".-", color=f"C{number}", linewidth=1)
                ax.plot(runs[shift > 3], widening[shift > 3], "x", color=f"C{number}")
        ax.set(title=name, xlabel="simulator runs", ylabel="widening")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    for spare in axes.flat[len(results) :]:
        spare.axis("off")
    [key["shift above 3 sds"]] = axes.flat[-1].plot([], [], "x", color="black")
    axes.flat[-1].legend(key.values(), key, loc="center", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, default=1, help="figures are medians over them")
    parser.add_argument("--share", type=float, default=1.0, help="of each budget, for a quick try")
    parser.add_argument("--plot", type=Path, help="the file for the plot")
    given = parser.parse_args()
    if unknown := set(given.names) - set(PROBLEMS):
        parser.error(f"no problem is called {', '.join(unknown)}")
    warnings.simplefilter("ignore")  # of budgets that ran out, which the rows report
    results = {}
    for name in given.names or PROBLEMS:
        problem, exact = PROBLEMS[name], PROBLEMS[name].exact()
        # The one-shot design is not timed, so it goes first and loads the compiled code.
        found = {
            key: [METHODS[key](problem, exact, seed, given.share) for seed in range(given.seeds)]
            for key in reversed(METHODS)
        }
        results[name] = {key: found[key] for key in METHODS}
        report_problem(name, results[name])
    whole = len(results) == len(PROBLEMS) and given.share == 1
    if path := given.plot or (whole and ROOT / "docs" / "sequential.png"):
        plot(results, path)


if __name__ == "__main__":
    main()
