"""Each option of `Noise` has uniform ranks and converges, and Student-t errors resist outliers.

The errors come from formulas written out here, not from the library. Name parts as arguments to
study only those: ranks, outliers, convergence.
"""

import sys
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from _compiled import Refitter
from _report import Report
from _sbc import check
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.analysis.sample.rounds import judge

BOUNDS = {"height": (1.0, 3.0), "rate": (0.5, 2.5)}
LOW, HIGH = np.array(list(BOUNDS.values())).T
MIDDLE = (LOW + HIGH) / 2
OPTIONS = {
    "`relative`": {"relative": True},
    "`per_output`": {"per_output": True},
    "`autocorrelated`": {"autocorrelated": True},
    "`nu=4`": {"nu": 4},
    "All four": {"relative": True, "per_output": True, "autocorrelated": True, "nu": 4},
}
# The default priors scale with the data, so these replace them: the median and the sd of the log.
NOISE_SD, LENGTHSCALE = (0.1, 0.4), (0.4, 0.5)
DISCREPANCY_SD, DISCREPANCY_LENGTHSCALE = 0.1, 0.5
N_SETS, N_BROKEN, BROKEN_POWER, N_CONTAMINATED = 150, 40, 3.0, 40


def uneven(count):
    return 1.5 * np.linspace(0.05, 1, count) ** 1.5


def curve(times, t, exp=np.exp):
    return t[..., :1] * exp(-t[..., 1:] * times)


def simulator(times):
    def fn(x, t):
        return curve(times, t, pt.exp)

    return pc.Simulator(fn, bounds=BOUNDS, index=times, symbolic=True)


@cache
def emulator(count):
    times, t = uneven(count), qmc.scale(qmc.LatinHypercube(2, rng=0).random(30), LOW, HIGH)
    runs = pc.Ensemble(t=t, y=curve(times, t), index=times, bounds=BOUNDS)
    return pc.GPEmulator.fit(runs, progressbar=False, random_seed=0)


def measure(rng, times, mean, repeats, options, sd, share=0.0, lengthscale=1.0):
    """`(repeats, times)`."""
    shape, nu = (repeats, len(times)), options.get("nu")
    errors = rng.standard_t(nu, shape) if nu else rng.standard_normal(shape)
    if options.get("autocorrelated"):
        correlation = np.exp(-np.abs(times[:, None] - times) / lengthscale)
        serial = rng.multivariate_normal(0 * times, correlation, repeats)
        errors = np.sqrt(1 - share) * errors + np.sqrt(share) * serial
    return mean + sd * errors * (mean if options.get("relative") else 1)


def refitter(source, times, y, options, **others):
    field = pc.FieldData(y=y, index=times)
    model = pc.calibration_model(source, field, noise=pc.Noise(**options), **others)
    return Refitter(model)


def simulate(times, repeats, options, has_discrepancy, rng):
    theta = rng.uniform(LOW, HIGH)
    count = len(times) if options.get("per_output") else 1
    values = [rng.lognormal(np.log(NOISE_SD[0]), NOISE_SD[1], count)]
    if options.get("autocorrelated"):
        values += [rng.uniform(), rng.lognormal(np.log(LENGTHSCALE[0]), LENGTHSCALE[1])]
    mean = curve(times, theta)
    if has_discrepancy:
        correlation = np.exp(-(((times[:, None] - times) / DISCREPANCY_LENGTHSCALE) ** 2) / 2)
        mean = mean + DISCREPANCY_SD * rng.multivariate_normal(0 * times, correlation)
    return np.hstack([theta, *values]), measure(rng, times, mean, repeats, options, *values)


def ranks():
    columns = "Values ranked", "Ranks of `noise_sd`, in tenths", "Least p", "Divergent"
    report = Report("Noise", *columns, "Least p when broken")
    cases = [(label, options, False) for label, options in OPTIONS.items()]
    for label, options, has_discrepancy in [*cases, ("`nu=4`, a discrepancy", {"nu": 4}, True)]:
        count, repeats = (4, 9) if options.get("per_output") else (12, 3)
        times, discrepancy = uneven(count), None
        priors = {"noise_sd": pm.LogNormal.dist(np.log(NOISE_SD[0]), NOISE_SD[1])}
        names = ["theta", "noise_sd"]
        if options.get("autocorrelated"):
            priors["noise_lengthscale"] = pm.LogNormal.dist(np.log(LENGTHSCALE[0]), LENGTHSCALE[1])
            names += ["noise_correlation", "noise_lengthscale"]
        if has_discrepancy:
            covariance = DISCREPANCY_SD**2 * pm.gp.cov.ExpQuad(1, DISCREPANCY_LENGTHSCALE)
            discrepancy = pc.CovarianceDiscrepancy(covariance)
        first = np.random.default_rng(0).normal(curve(times, MIDDLE), 0.1, (repeats, count))
        own = refitter(
            simulator(times), times, first, options, priors=priors, discrepancy=discrepancy
        )
        draw = partial(simulate, times, repeats, options, has_discrepancy)
        counts, p, shrinkage, divergent = check(own, draw, N_SETS, names=names)
        broken = check(own, draw, N_BROKEN, power=BROKEN_POWER, names=names)[1].min()
        histogram = " ".join(map(str, counts[len(BOUNDS)]))
        report.row(label, len(p), histogram, f"{p.min():.2g}", f"{divergent:.2%}", f"{broken:.1g}")
        # One test for both: 5% over the 28 values of the six cases.
        report.require(p.min() > 0.05 / 28, f"{label}: p = {p.min():.2g}")
        report.require(broken < 0.05 / 28, f"{label}, broken: p = {broken:.2g}")
        report.require(shrinkage[:3].max() < 0.8, f"{label}: the data taught it little")
    return report


def contaminate(rng, y, sd):
    """Move 6% of the values by 10 to 100 sds. All go up, so that they do not cancel."""
    wild, result = rng.choice(y.size, round(0.06 * y.size), replace=False), y.copy()
    result.flat[wild] += (sd * np.ones(y.shape)).flat[wild] * 10 ** rng.uniform(1, 2, len(wild))
    return result


def outliers():
    times, sd, sets = uneven(50), 0.03, []
    for seed in range(N_CONTAMINATED):
        rng = np.random.default_rng(seed)
        theta = rng.uniform(LOW + 0.2, HIGH - 0.2)
        clean = measure(rng, times, curve(times, theta), 2, {}, sd)
        sets.append((theta, clean, contaminate(rng, clean, sd)))
    truths, clean, dirty = map(np.array, zip(*sets, strict=True))

    def intervals(own, data):
        fits = (own.sample(y, draws=2000, tune=200, seed=k + 1) for k, y in enumerate(data))
        ends = [np.quantile(fit.posterior["theta"][0], [0.05, 0.95], axis=0) for fit in fits]
        low, high = np.swapaxes(ends, 0, 1)
        return high - low, np.mean((low < truths) & (truths < high))

    gaussian = refitter(emulator(50), times, clean[0], {})
    report = Report("Data", "Errors", "Median width", "Greatest width", "Coverage of 90% intervals")
    usual, coverage = intervals(gaussian, clean)
    report.row("Clean", "Gaussian", 1, 1, f"{coverage:.0%}")
    for label, own in {
        "Gaussian": gaussian,
        "`nu=4`, `Simulator`": refitter(simulator(times), times, dirty[0], {"nu": 4}),
        "`nu=4`, `GPEmulator`": refitter(emulator(50), times, dirty[0], {"nu": 4}),
    }.items():
        widths, coverage = intervals(own, dirty)
        middle, most = np.median(widths / usual), np.max(widths / usual)
        report.row("6% outliers", label, f"{middle:.2f}", f"{most:.2f}", f"{coverage:.0%}")
        report.require((most < 1.5) == (own is not gaussian), f"{label}: up to {most:.2f} as wide")
        report.require(own is gaussian or coverage > 0.8, f"{label}: it covers {coverage:.0%}")
    return report


def convergence(labels=OPTIONS):
    report = Report("Noise", "Values sampled", "R-hat", "Bulk ESS", "Divergent", "`diagnose` finds")
    for label in labels:
        options, rng = OPTIONS[label], np.random.default_rng(0)
        count, repeats = (10, 30) if label == "`per_output`" else (100, 3)
        times, sd = uneven(count), 0.03
        if label == "All four":
            options, sd = options | {"per_output": ["a", "b", "c"]}, np.c_[[0.02, 0.03, 0.06]]
        elif options.get("per_output"):
            sd = np.geomspace(0.01, 0.1, count)
        mean = curve(times, np.array([2.2, 1.2]))
        y = measure(rng, times, mean, repeats, options | {"nu": None}, sd, 0.7, 0.1)
        if options.get("nu"):
            y = contaminate(rng, y, sd * (mean if options.get("relative") else 1))
        field = pc.FieldData(y=y, index=times)
        with pc.calibration_model(emulator(count), field, noise=pc.Noise(**options)) as model:
            idata = pm.sample(chains=4, cores=1, random_seed=0, quiet=True)
            codes = [finding.code for finding in pc.diagnose(idata).findings]
        found = judge(idata, model)
        size = sum(idata.posterior[v.name][0, 0].size for v in model.free_RVs)
        figures = f"{found.rhat:.3f}", f"{found.ess:.0f}", f"{found.divergent:.2%}"
        report.row(label, size, *figures, ", ".join(codes) or "Nothing")
        report.require(found.ok and not codes, f"{label}: {found}, {codes}")
    return report


def main(names):
    parts, failures = {part.__name__: part for part in (ranks, outliers, convergence)}, []
    for name in names or parts:
        report = parts[name]()
        failures += report.failures
        print()
    report.failures = failures
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
