"""Every source, with every discrepancy, builds, samples, predicts and gives LOO.

The field data have a bias, so `az.compare` must put every model that lacks a discrepancy last.
Each pair is compiled, which takes most of the time. Name sources as arguments to study only those.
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


def main(names):
    report, results = Report("Source", *DISCREPANCIES), {}
    for name in names or SOURCES:
        cells = []
        for discrepancy in DISCREPANCIES:
            pair = f"{name} with {discrepancy}"
            with build(name, discrepancy, curve=True):
                idata = pm.sample(500, tune=500, chains=2, random_seed=1, quiet=True)
                pc.compute_log_likelihood(idata, progressbar=False)
                prediction = pc.predict(idata, draws=100, random_seed=1, progressbar=False)
            with warnings.catch_warnings():  # the table gives Pareto k
                warnings.filterwarnings("ignore", "Estimated shape parameter")
                results[pair] = loo = az.loo(idata, pointwise=True)
            r_hat = float(az.rhat(idata, var_names=["theta"])["theta"].max())
            error = prediction.reality.mean(["chain", "draw"]).to_numpy() - data(True)[2]
            error, k = np.sqrt(np.mean(error**2)), float(loo.pareto_k.max())
            cells.append(f"**{loo.elpd:.1f}**; {k:.2f}; {r_hat:.2f}; {error:.3f}")
            report.require(r_hat < 1.05, f"{pair} has R-hat {r_hat:.2f}")
            report.require(discrepancy == "none" or error < 0.02, f"{pair} misses reality")
        report.row(name, *cells)
    print("\nEach cell: elpd; largest Pareto k; R-hat of theta; RMSE of the predicted reality.")
    order = [pair.endswith("none") for pair in az.compare(results, method="pseudo-BMA").index]
    report.require(order == sorted(order), "a model with no discrepancy beats one with")
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
