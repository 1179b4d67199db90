"""The ranks of theta are uniform under each preset, and are not if its likelihood is broken.

The data come from the true simulator and from discrepancies written out here, not from the
library. The broken likelihood counts every measurement three times, as one that ignored the
dependence between them might. Name presets as arguments to study only those.
"""

import sys
from functools import partial

import numpy as np
import pymc as pm
from _compiled import Refitter
from _report import Report
from _sbc import check
from scipy.stats import qmc

import pmcalib as pc

BOUNDS = {"height": (1.0, 3.0), "rate": (0.5, 2.5)}
LOW, HIGH = np.array(list(BOUNDS.values())).T
SITES, TIMES = np.linspace(0.1, 1, 6), np.linspace(0.25, 1, 4)
X = np.repeat(SITES, 2)
# The default priors scale with the data, so these replace them: the median and the sd of the log.
PRIORS = {
    "noise_sd": (0.1, 0.3),
    "discrepancy_sd": (0.12, 0.3),
    "discrepancy_lengthscale": (0.3, 0.3),
}
N_SETS, N_BROKEN, BROKEN_POWER = 150, 60, 3.0


def scalar(x, t):
    return t[..., 0] * np.exp(-t[..., 1] * x)


def curve(x, t):
    return scalar(x[:, None] * TIMES, t[..., None, :])


def gaussian(distance, values):
    return np.exp(-((distance / values["discrepancy_lengthscale"]) ** 2))


def scaled_matern(distance, values):
    """The S-GaSP correlation of Gu and Wang (2018), with the default scaling."""
    lengthscale, n = values["discrepancy_lengthscale"], len(SITES)
    u = np.sqrt(5) * distance / lengthscale
    plain, eta = (
        (1 + u + u**2 / 3) * np.exp(-u),
        (values["noise_sd"] / values["discrepancy_sd"]) ** 2,
    )
    scaling = np.sqrt(len(X) * np.ptp(SITES) / lengthscale / eta)
    return np.linalg.solve(np.eye(n) + scaling * plain / n, plain)


# The simulator, the runs, the discrepancy's correlation, theta's Beta prior, and fit options.
CASES = {
    "flagp_model": (curve, 400, None, 1, {"n_global": 60, "n_neighbors": 10, "n_basis": 3}),
    "svdgp_model": (scalar, 30, gaussian, 1, {}),
    "oss_model": (scalar, 20 * len(SITES), gaussian, 2, {}),
    "sgasp_model": (scalar, 50, scaled_matern, 1, {}),
}


def simulate(simulator, correlation, beta, rng):
    theta = LOW + (HIGH - LOW) * rng.beta(beta, beta, len(LOW))
    values = {name: rng.lognormal(np.log(median), sd) for name, (median, sd) in PRIORS.items()}
    y = simulator(X, theta)
    if correlation is not None:
        matrix = correlation(np.abs(SITES[:, None] - SITES), values)
        error = values["discrepancy_sd"] * rng.multivariate_normal(0 * SITES, matrix)
        y = y + error[np.searchsorted(SITES, X)]
    return theta, rng.normal(y, values["noise_sd"])


def build(preset, simulator, n_runs, options, y):
    unit = qmc.LatinHypercube(3, rng=0).random(n_runs)
    x = np.resize(SITES, n_runs) if preset == "oss_model" else 0.05 + unit[:, 0]
    t, index = qmc.scale(unit[:, 1:], LOW, HIGH), TIMES if simulator is curve else None
    runs = pc.Ensemble(x=x, t=t, y=simulator(x, t), index=index, bounds=BOUNDS)
    names = ["noise_sd"] if preset == "flagp_model" else PRIORS
    priors = {name: pm.LogNormal.dist(np.log(PRIORS[name][0]), PRIORS[name][1]) for name in names}
    field = pc.FieldData(x=X, y=y, index=index)
    return getattr(pc, preset)(runs, field, priors=priors, progressbar=False, **options)


def main(names):
    columns = "Data sets", "Ranks of `height`, in tenths", "p", "Posterior / prior sd", "Divergent"
    report = Report("Preset", "Likelihood", *columns)
    for preset in names or CASES:
        simulator, n_runs, correlation, beta, options = CASES[preset]
        draw = partial(simulate, simulator, correlation, beta)
        first = np.random.default_rng(0).normal(simulator(X, (LOW + HIGH) / 2), 0.1)
        refitter = Refitter(build(preset, simulator, n_runs, options, first))
        for kind, n_sets, power in [("ours", N_SETS, 1.0), ("broken", N_BROKEN, BROKEN_POWER)]:
            counts, p, shrinkage, divergent = check(refitter, draw, n_sets, power=power)
            pairs = (", ".join(f"{value:.2g}" for value in pair) for pair in (p, shrinkage))
            histogram = " ".join(map(str, counts[0]))
            report.row(f"`{preset}`", kind, n_sets, histogram, *pairs, f"{divergent:.2%}")
            # One test for both: 5% over the eight parameters of the four presets.
            uniform = p.min() > 0.05 / 8
            report.require(uniform == (kind == "ours"), f"{preset}, {kind}: p = {p.min():.2g}")
            report.require(shrinkage.max() < 0.7, f"{preset}, {kind}: the data taught it little")
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
