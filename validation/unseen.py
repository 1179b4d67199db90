"""The default emulator gives nearly the exact posterior on ordinary problems.

python validation/unseen.py [known|development|held_out|NAME ...] [--quick] [--truths N]

Widening is the ratio of the posterior's width to the exact one's, and shift is the largest gap
between their means in the posterior's sds. The held-out problems run only when they are named.
"""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm
from _importance import importance_sample
from _report import Report
from suite import development, held_out, known
from suite.problem import compare

import pmcalib as pc

GROUPS = {
    "known": known.PROBLEMS,
    "development": development.PROBLEMS,
    "held_out": held_out.PROBLEMS,
}
PROBLEMS = {name: problem for group in GROUPS.values() for name, problem in group.items()}
MOST_MEAN_WIDENING, LEAST_WIDENING, MOST_SHIFT = 1.3, 0.8, 3


def sampled(problem, model):
    """The widening, the shift, and theta's worst R-hat and bulk ESS."""
    idata = pm.sample(model=model, chains=4, random_seed=1, quiet=True)
    draws = problem.unit(idata.posterior["theta"].values.reshape(-1, len(problem.bounds)))
    rhat, ess = (stat(idata, var_names="theta")["theta"].values for stat in (az.rhat, az.ess))
    return *compare(draws, problem.exact()), f"{rhat.max():.3f}", ess.min()


def weighted(problem, model):
    """The widening, the shift, the number of modes, and the importance weights' ESS."""
    exact = problem.exact()
    points, weights, ess, n_modes = importance_sample(problem, model, exact)
    return *compare(points, exact, weights), n_modes, ess


def main(names, quick, n_truths):
    score, check = (weighted, "Modes") if quick else (sampled, "R-hat")
    report = Report("Problem", "Truth", "Widening", "Shift", check, "ESS", "Fit (s)", "Emulator")
    widenings, shifts = {}, {}
    # A first fit loads the compiled code, which no problem's time should include.
    pc.LocalGPEmulator.fit(known.PROBLEMS["growth"].ensemble(), progressbar=False)
    for name in dict.fromkeys(name for given in names for name in GROUPS.get(given, [given])):
        runs, start = PROBLEMS[name].ensemble(), time.perf_counter()
        emulator = pc.LocalGPEmulator.fit(runs, progressbar=False)
        fit = f"{time.perf_counter() - start:.2f}", " ".join(repr(emulator).split())
        for i, problem in enumerate(PROBLEMS[name].variants(n_truths)):
            model = pc.flagp_model(emulator, problem.field(), priors=problem.priors())
            widening, shift, checked, ess = score(problem, model)
            cells = f"{widening:.2f}", f"{shift:.2f}", checked, f"{ess:.0f}"
            report.row(name, i, *cells, *(("", "") if i else fit))
            case = f"{name} at truth {i}"
            widenings[case], shifts[case] = widening, shift
            report.require(widening >= LEAST_WIDENING, f"{case} has a widening of {widening:.2f}")
            report.require(shift <= MOST_SHIFT, f"{case} has a shift of {shift:.2f}")
    mean = np.exp(np.mean(np.log(list(widenings.values()))))
    least, largest = min(widenings, key=widenings.get), max(shifts, key=shifts.get)
    print(f"\nGeometric mean widening: {mean:.2f}")
    print(f"Least widening: {widenings[least]:.2f} ({least})")
    print(f"Largest shift: {shifts[largest]:.2f} ({largest})")
    if "held_out" in names:
        report.require(mean <= MOST_MEAN_WIDENING, f"the geometric mean widening is {mean:.2f}")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", default=["known", "development"], help="groups or problems"
    )
    parser.add_argument(
        "--quick", action="store_true", help="importance sampling; compiles no model"
    )
    parser.add_argument(
        "--truths", type=int, default=1, metavar="N", help="truths for each problem"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in GROUPS | PROBLEMS]:
        parser.error(
            f"nothing is called {', '.join(unknown)}. Choose from: {', '.join(GROUPS | PROBLEMS)}."
        )
    if arguments.truths < 1:
        parser.error("--truths must be at least 1.")
    main(arguments.names, arguments.quick, arguments.truths)
