"""`sequential_design` gives nearly the exact posterior within 20 runs a parameter.

python validation/sequential.py [known|development|held_out|NAME ...] [--seeds N] [--first N]

Each result is scored through plain `flagp_model`, by importance sampling; the shift is inf if
that model would start its chains outside the exact posterior. Seed 0 has the problem's
own truth and noise, and so have the others unless `--truths` is given.
"""

import argparse
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from _importance import importance_sample
from _report import Report
from suite.problem import compare
from unseen import GROUPS, PROBLEMS

import pmcalib as pc

RUNS_PER_PARAMETER, WIDENING, MOST_SHIFT = 20, (0.85, 1.15), 0.5
# A posterior is wrong, and not just rough, beyond these.
WRONG_WIDENING, WRONG_SHIFT = (0.8, 1.25), 1.0


def design(problem, seed):
    """The runs, and the CPU seconds of all but the simulator."""
    spent, names = [], problem.variables

    def simulate(x, theta):
        start = time.process_time()
        y = problem.simulate(x, theta[None])[0]
        spent.append(time.process_time() - start)
        return dict(zip(names, np.split(y, len(names)), strict=True)) if names else y

    simulator = pc.Simulator(
        simulate, bounds=problem.bounds, index=problem.index, log_scale=problem.log
    )
    start = time.process_time()
    with ThreadPoolExecutor(1) as executor, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The budget")
        runs = pc.sequential_design(
            simulator,
            problem.field(),
            max_runs=RUNS_PER_PARAMETER * len(problem.bounds),
            executor=executor,
            random_seed=seed,
            progressbar=False,
        )
    return runs, time.process_time() - start - sum(spent)


def score(problem, runs, exact):
    model = pc.flagp_model(runs, problem.field(), priors=problem.priors(), progressbar=False)
    # The ends of the exact posterior lie in different modes, if it has two.
    along = (exact - exact.mean(axis=0)) @ np.linalg.eigh(np.cov(exact.T))[1][:, -1]
    ends = exact[np.argsort(along)[[len(exact) // 10, -len(exact) // 10]]]
    points, weights, ess, _ = importance_sample(problem, model, exact, also=ends)
    # Chains start at the model's own best mode, so that must lie in the exact posterior.
    gap = problem.unit(model["y"].owner.op.calibration.plan.modes[0]) - exact.mean(axis=0)
    distances = [d @ np.linalg.solve(np.cov(exact.T), d) for d in [gap, *(exact - exact.mean(0))]]
    widening, shift = compare(points, exact, weights)
    return widening, shift if distances[0] <= max(distances[1:]) else np.inf, ess


def main(names, seeds, truths):
    report = Report("Problem", "Seed", "Runs", "Stopped", "Widening", "Shift", "ESS", "CPU (s)")
    met, stops = [], []
    design(PROBLEMS["binding"], 0)  # loads the compiled code, which no time should include
    for name in dict.fromkeys(name for given in names for name in GROUPS.get(given, [given])):
        variants, exact = PROBLEMS[name].variants(max(seeds) + 1), None
        for seed in seeds:
            problem = variants[seed if truths else 0]
            exact = problem.exact() if truths or exact is None else exact
            runs, seconds = design(problem, seed)
            widening, shift, ess = score(problem, runs, exact)
            cells = f"{widening:.2f}", f"{shift:.2f}", f"{ess:.0f}", f"{seconds:.1f}"
            report.row(name, seed, len(runs), "yes" if runs.converged else "no", *cells)
            met.append(WIDENING[0] <= widening <= WIDENING[1] and shift < MOST_SHIFT)
            if runs.converged:
                right = WRONG_WIDENING[0] <= widening <= WRONG_WIDENING[1] and shift < WRONG_SHIFT
                stops.append((not met[-1], not right))
    missed, wrong = np.sum(np.reshape(stops, (-1, 2)), axis=0, dtype=int)
    print(f"\nWithin the aims: {sum(met)} of {len(met)}")
    print(f"Stopped by the rule: {len(stops)}, of which {missed} missed the aims, {wrong} wrongly")
    report.require(np.mean(met) >= 0.9, f"only {sum(met)} of {len(met)} are within the aims")
    report.require(wrong <= 0.02 * len(stops), f"{wrong} of {len(stops)} stops were wrong")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["known"], help="groups or problems")
    parser.add_argument("--seeds", type=int, default=10, metavar="N", help="for each problem")
    parser.add_argument("--first", type=int, default=0, metavar="N", help="the first seed")
    parser.add_argument("--truths", action="store_true", help="a new truth for each seed")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in GROUPS | PROBLEMS]:
        parser.error(f"nothing is called {', '.join(unknown)}.")
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    main(arguments.names, seeds, arguments.truths)
