"""Every source, with every discrepancy, builds, samples, predicts and gives LOO.

The field data have a bias, so `az.compare` must put every model that lacks a discrepancy last.
Compiling a pair takes longer than sampling it, so by default each gets one short chain of PyMC's
own sampler on the uncompiled graph. Pass `--compiled` for plain `pm.sample`, and name sources to
study only those.
"""

import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from _report import Report

import pmcalib as pc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.pairs import DISCREPANCIES, SOURCES, build, data


def sample(name, compiled):
    # Metropolis, which the paper's local GP gets, needs more steps than NUTS.
    length = 1000 if name.endswith("paper") else 100
    if compiled:
        return pm.sample(random_seed=1, quiet=True)
    plain = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return pm.sample(2 * length, tune=length, chains=1, random_seed=1, quiet=True, **plain)


def main(names, compiled):
    report, results = Report("Source", *DISCREPANCIES), {}
    # Short chains give a noisy Pareto k. `loo_refits.py` is the check of LOO's accuracy.
    warnings.filterwarnings("ignore", "Estimated shape parameter")
    for name in names or SOURCES:
        cells = []
        for discrepancy in DISCREPANCIES:
            pair = f"{name} with {discrepancy}"
            with build(name, discrepancy, curve=True):
                idata = pc.compute_log_likelihood(sample(name, compiled), progressbar=False)
                prediction = pc.predict(idata, draws=100, random_seed=1, progressbar=False)
            results[pair] = loo = az.loo(idata, pointwise=True)
            error = prediction.reality.mean(["chain", "draw"]).to_numpy() - data(True)[2]
            error, theta = np.sqrt(np.mean(error**2)), idata.posterior["theta"]
            cells.append(f"**{loo.elpd:.1f}**; {theta.mean():.2f} ± {theta.std():.2f}; {error:.3f}")
            size = float(az.ess(idata, var_names=["theta"])["theta"].min())
            report.require(size > 20, f"{pair} has an effective size of {size:.0f}")
            report.require(discrepancy == "none" or error < 0.02, f"{pair} misses reality")
        report.row(name, *cells)
    print("\nEach cell: elpd; the mean and sd of theta; RMSE of the predicted reality.")
    order = [pair.endswith("none") for pair in az.compare(results, method="pseudo-BMA").index]
    report.require(order == sorted(order), "a model with no discrepancy beats one with")
    report.finish()


if __name__ == "__main__":
    main([name for name in sys.argv[1:] if name != "--compiled"], "--compiled" in sys.argv)
