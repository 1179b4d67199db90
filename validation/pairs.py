"""Every source, with every discrepancy, builds, samples, predicts and gives LOO.

The field data have a bias, so `az.compare` must put every model that lacks a discrepancy last.
Name sources to study only those.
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
from tests.contracts.pairs import DISCREPANCIES, SOURCES, build, data


def main(names):
    report, results = Report("Source", *DISCREPANCIES), {}
    # A model that cannot fit has high Pareto k. `loo_refits.py` is the check of LOO's accuracy.
    warnings.filterwarnings("ignore", "Estimated shape parameter")
    # The models with a discrepancy are all but equal.
    warnings.filterwarnings("ignore", "Difference in performance")
    for name in names or SOURCES:
        cells = []
        for discrepancy in DISCREPANCIES:
            pair = f"{name} with {discrepancy}"
            with build(name, discrepancy, curve=True):
                idata = pm.sample(chains=2, random_seed=1, quiet=True)
                pc.compute_log_likelihood(idata, progressbar=False)
                prediction = pc.predict(idata, draws=100, random_seed=1, progressbar=False)
            results[pair] = loo = az.loo(idata, pointwise=True)
            error = prediction.reality.mean(["chain", "draw"]).to_numpy() - data(True)[2]
            error, theta = np.sqrt(np.mean(error**2)), idata.posterior["theta"]
            cells.append(f"**{loo.elpd:.1f}**; {theta.mean():.2f} ± {theta.std():.2f}; {error:.3f}")
            size = float(az.ess(idata, var_names=["theta"])["theta"].min())
            report.require(size > 100, f"{pair} has an effective size of {size:.0f}")
            report.require(discrepancy == "none" or error < 0.02, f"{pair} misses reality")
        report.row(name, *cells)
    print("\nEach cell: elpd; the mean and sd of theta; RMSE of the predicted reality.")
    order = [pair.endswith("none") for pair in az.compare(results, method="pseudo-BMA").index]
    report.require(order == sorted(order), "a model with no discrepancy beats one with")
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
