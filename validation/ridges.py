"""Plain `pm.sample` on very thin ridges that end at the bounds, each with a map of its own.

python validation/ridges.py [FIRST_SEED [COUNT]]

A seed sets the truth and the noise. With an odd one, a parameter has a prior of its own, which
limits the orders that a map can take. A case passes as in `convergence.py`.
"""

import sys

import numpy as np
import pymc as pm
from _report import Report
from pymc.math import exp

import pmcalib as pc
from pmcalib.analysis.sample.rounds import judge

S, NOISE_SD = np.linspace(0.1, 1, 20), 0.002
#: The number of parameters, and the simulator.
SIMULATORS = {
    "product": (3, lambda t: (0.5 + t[0]) * (0.5 + t[1]) * S + t[2] * S**2),
    "ratio": (3, lambda t: exp(-S * (0.3 + t[0]) / (0.5 + t[1])) * (1 + t[2])),
    "saturation": (3, lambda t: (0.2 + t[0]) * S / (2 + 5 * t[1] + S) + 0.1 * t[2]),
    "sum": (4, lambda t: (t[0] + 0.5 * t[1] + 0.2 * t[2]) * S + t[3]),
    "arrhenius": (
        4,
        lambda t: exp(-S * exp(4 * t[0] - 3 * t[1] * (1 + S / 20))) * (1 + t[2]) + 0.3 * t[3] * S,
    ),
    "two ridges": (
        5,
        lambda t: (t[0] + 0.3 * t[1]) * S + (t[2] * (0.5 + t[3]) + 0.2 * t[1]) * S**3 + t[4],
    ),
}


def build(count, function, seed):
    rng, bounds = np.random.default_rng(seed), {f"p{i}": (0, 1) for i in range(count)}
    clean = function(pm.math.constant(rng.uniform(0.15, 0.85, count))).eval(mode="FAST_COMPILE")
    simulator = pc.Simulator(lambda x, t: function(t), bounds=bounds, index=S, symbolic=True)
    field = pc.FieldData(y=[rng.normal(clean, NOISE_SD)], index=S, noise_sd=NOISE_SD)
    priors = {"p1": pm.Beta.dist(1.5, 1.5)} if seed % 2 else None
    return pc.calibration_model(simulator, field, priors=priors)


def main(first=2, count=4):
    report = Report("Simulator", "Cases that pass", "Worst R-hat", "Least ESS", "Most divergent")
    for name, simulator in SIMULATORS.items():
        models = (build(*simulator, seed) for seed in range(first, first + count))
        found = [judge(pm.sample(model=m, chains=4, random_seed=0, quiet=True), m) for m in models]
        report.row(
            name,
            f"{sum(each.ok for each in found)} of {count}",
            f"{max(each.rhat for each in found):.3f}",
            f"{min(each.ess for each in found):.0f}",
            f"{max(each.divergent for each in found):.2%}",
        )
        report.require(max(each.rhat for each in found) < 1.05, f"{name} is far from converged")
    report.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
