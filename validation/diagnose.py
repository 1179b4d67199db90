"""`diagnose` flags the posteriors that are wrong or needlessly wide, and passes the sound ones.

python validation/diagnose.py [known|development|held_out|NAME ...] [--cases NAME ...]

Each problem is calibrated as it is, and with each of several planted faults. Every posterior is
scored against the exact one for the true simulator, the whole bounds and the uncorrupted data. It
is bad if its widening is above 2 or its shift above 3. It is sound if nothing was planted and it
is within the suite's own claims. Draws come from importance sampling, so convergence is not tested.
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import xarray as xr
from _importance import importance_sample
from _report import Report
from suite.problem import compare
from unseen import GROUPS, PROBLEMS

import pmcalib as pc
from pmcalib.backend.runtime.facade import core, wrap

BAD_WIDENING, BAD_SHIFT, SOUND_WIDENING = 2, 3, 1.5
LEAST_CAUGHT, MOST_ALARMS = 0.95, 0.05


def fit(runs, **options):
    return pc.LocalGPEmulator.fit(runs, progressbar=False, **options)


@cache
def usual_emulator(name):
    return fit(PROBLEMS[name].ensemble())


@cache
def exact(name, truth):
    return PROBLEMS[name].variants(truth + 1)[truth].exact(n=1000)


def measured(problem, y):
    """The problem with other measurements, and the same stated noise."""
    changed = replace(problem)
    vars(changed)["data"] = y, problem.data[1]
    return changed


def best_known(name):
    """The parameters, from the narrowest posterior to the widest."""
    return np.argsort(exact(name, 0).std(axis=0))


# A fault takes a problem's name, the problem and a generator. It returns a problem, and an emulator
# unless the usual one serves.


def few_runs(name, problem, rng):
    return problem, fit(problem.ensemble(*problem.design(problem.n_runs // 3)))


def hole(name, problem, rng):
    """A linear constraint on two parameters keeps the runs away from the truth."""
    x, t = problem.design(2 * problem.n_runs)
    at, truth = best_known(name)[:2], problem.unit(problem.truth)
    normal = np.where(truth[at] > 0.5, 1, -1)
    kept = np.flatnonzero((problem.unit(t) - truth)[:, at] @ normal < -0.25)[: problem.n_runs]
    return problem, fit(problem.ensemble(x[kept], t[kept]))


def jump(name, problem, rng):
    """The simulator has a step close to the truth, in a direction along no axis."""
    truth, normal = problem.unit(problem.truth), rng.normal(size=len(problem.bounds))
    size = 12 * exact(name, 0).std(axis=0) * rng.choice([-1, 1], len(truth))

    def stepped(*inputs):
        unit = problem.unit(inputs[-1])
        beyond = (unit - truth) @ normal > 0.05 * np.linalg.norm(normal)
        moved = np.clip(unit + np.outer(beyond, np.clip(size, -0.2, 0.2)), 0, 1)
        return problem.simulator(*inputs[:-1], problem.natural(moved))

    return problem, fit(replace(problem, simulator=stepped).ensemble())


def overconfident(name, problem, rng):
    """An emulator on half the runs claims a tenth of its true sd."""
    own = core(fit(problem.ensemble(*problem.design(problem.n_runs // 2, seed=4))))
    sure = own.widened(np.full(len(own.basis.mean), 0.01), own.maps)
    return problem, wrap(pc.LocalGPEmulator, sure)


def beyond_bound(name, problem, rng):
    """The prior of one parameter stops 5 sds short of the exact posterior's mean."""
    j, draws = best_known(name)[0], exact(name, 0)
    ends, centre = np.array([[0.0], [1.0]]).repeat(draws.shape[1], axis=1), draws[:, j].mean()
    upper = int(centre > 0.5)
    ends[upper, j] = centre + (5 - 10 * upper) * draws[:, j].std()
    bounds = dict(zip(problem.bounds, map(tuple, problem.natural(ends).T), strict=True))
    return measured(replace(problem, bounds=bounds), problem.data[0]), None


def understated_noise(name, problem, rng):
    y, sd = problem.data
    return measured(problem, y + 2.5 * sd * rng.standard_normal(len(y))), None


def correlated_noise(name, problem, rng):
    clean, sd = problem.clean(problem.truth)[0], problem.data[1]
    lags = np.abs(np.subtract.outer(*[np.arange(len(sd))] * 2))
    errors = np.linalg.cholesky(0.8**lags) @ rng.standard_normal(len(sd))
    return measured(problem, clean + sd * errors), None


def discrepancy(name, problem, rng):
    """A smooth error with a root mean square of 1.5 noise sds."""
    y, sd = problem.data
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, len(y)), np.arange(6))) @ rng.normal(size=6)
    return measured(problem, y + 1.5 * sd * waves / np.sqrt(np.mean(waves**2))), None


def outliers(name, problem, rng):
    y, sd = problem.data
    wild = np.isin(np.arange(len(y)), rng.choice(len(y), 1 + len(y) // 40, replace=False))
    return measured(problem, y + 25 * sd * wild), None


def disagreement(name, problem, rng):
    """The last third of the measurements come from a theta that is 8 sds away."""
    y, draws = problem.data[0], exact(name, 0)
    step = 8 * draws.std(axis=0) * np.eye(draws.shape[1])[best_known(name)[0]]
    truth = problem.unit(problem.truth)
    other = problem.natural(np.clip(truth + step * np.sign(0.5 - truth), 0, 1))
    change = (problem.clean(other) - problem.clean(problem.truth))[0]
    return measured(problem, y + change * (np.arange(len(y)) >= 2 * len(y) / 3)), None


FAULTS = [few_runs, hole, jump, overconfident, beyond_bound]
FAULTS += [understated_noise, correlated_noise, discrepancy, outliers, disagreement]
CASES = {f"truth_{i}": i for i in range(3)} | {fault.__name__: fault for fault in FAULTS}


def calibrate(name, case):
    """A model, its posterior, and that posterior's widening and shift."""
    truth = CASES[case] if case.startswith("truth") else 0
    whole = PROBLEMS[name].variants(truth + 1)[truth]
    problem, emulator = whole, None
    if not case.startswith("truth"):
        problem, emulator = CASES[case](name, whole, np.random.default_rng([*name.encode()]))
    priors = problem.priors()
    if problem.bounds != whole.bounds:
        priors = {key: pm.Uniform.dist(*ends) for key, ends in problem.bounds.items()} | priors
    model = pc.calibration_model(emulator or usual_emulator(name), problem.field(), priors=priors)

    start = problem.unit(whole.natural(exact(name, truth)))
    start += np.clip(start.mean(axis=0), 0.002, 0.998) - start.mean(axis=0)
    points, weights, *_ = importance_sample(problem, model, start)
    rows = np.random.default_rng(0).choice(len(points), (4, 1000), p=weights)
    theta = problem.natural(points[rows])
    coords = {"chain": range(4), "draw": range(1000), "parameter": list(problem.bounds)}
    posterior = xr.Dataset({"theta": (list(coords), theta)}, coords)
    scores = compare(whole.unit(theta.reshape(4000, -1)), exact(name, truth))
    return model, xr.DataTree.from_dict({"posterior": posterior}), *scores


def summarise(results):
    """`results` has a case, a widening, a shift and a diagnosis for each posterior."""
    report = Report("Case", "Posteriors", "Flagged", "Bad", "Bad and flagged", "Commonest code")
    bad, sound = [], []
    for case in dict.fromkeys("as it is" if c.startswith("truth") else c for c, *_ in results):
        own = [r for r in results if r[0].startswith("truth" if case == "as it is" else case)]
        flags = [not d.ok for _, w, s, d in own if w > BAD_WIDENING or s > BAD_SHIFT]
        codes = Counter(f.code for *_, d in own for f in d.findings if not d.ok)
        commonest = "".join(code for code, _ in codes.most_common(1))
        flagged = sum(not d.ok for *_, d in own)
        report.row(case, len(own), flagged, len(flags), sum(flags), commonest)
        bad += flags
        if case == "as it is":
            sound = [not d.ok for _, w, s, d in own if w <= SOUND_WIDENING and s <= BAD_SHIFT]
    print(f"\nFlagged {sum(bad)} of {len(bad)} bad posteriors, {sum(sound)} of {len(sound)} sound.")
    report.require(sum(bad) >= LEAST_CAUGHT * len(bad), "too many bad posteriors pass")
    report.require(sum(sound) <= MOST_ALARMS * len(sound), "too many sound posteriors are flagged")
    return report


def main(names, cases, calibrate=calibrate):
    results, seconds = [], []
    for name in dict.fromkeys(name for given in names for name in GROUPS.get(given, [given])):
        for case in cases:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                model, idata, widening, shift = calibrate(name, case)
            start = time.process_time()
            found = pc.diagnose(idata, model=model)
            seconds.append(time.process_time() - start)
            results.append((case, widening, shift, found))
            codes = " ".join(finding.code for finding in found.findings)
            print(
                f"{name}, {case}: widening {widening:.2f}, shift {shift:.1f}; {codes}", flush=True
            )
    print(f"\nCPU seconds to diagnose: median {np.median(seconds):.2f}, most {max(seconds):.2f}\n")
    summarise(results).finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["known", "development"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in GROUPS | PROBLEMS]:
        parser.error(f"nothing is called {', '.join(unknown)}.")
    main(arguments.names, arguments.cases)
