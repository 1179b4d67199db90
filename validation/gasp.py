"""Plain `pm.sample` matches posteriors from quadrature, for the examples of RobustCalibration.

The expected values come from grid integration of the same models, and agree with long chains of
RobustCalibration 0.5.6.

Usage: python validation/gasp.py [SEEDS [DRAWS]]

The default is 4 chains of 2000 draws. With 1000, Bayarri GaSP misses R-hat 1.01 in some runs.
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from _report import Report

import pmcalib as pc

sys.path.append(str(Path(__file__).parents[1]))
from tests.discrepancies.gasp_reference import CASES, largest_error


def main(seeds=1, draws=2000):
    report = Report(
        "Model",
        "Mean",
        "Expected",
        "Largest error / MCSE",
        "ESS",
        "R-hat",
        "At most 1.01",
        "Divergences",
    )
    for name, case in CASES.items():
        model, rows = case.build(), []
        for seed in range(1, seeds + 1):
            idata = pm.sample(draws, model=model, chains=4, random_seed=seed, quiet=True)
            r_hat = (
                az.rhat(idata, var_names=["theta", "noise_sd"]).to_dataset().to_dataarray().max()
            )
            prediction = pc.predict(idata, model=model, random_seed=seed, **case.where)
            error = largest_error(case, idata, prediction)
            mean = idata.posterior["theta"].mean(["chain", "draw"])[0]
            size = az.ess(idata, var_names="theta")["theta"].min()
            rows.append([mean, error, size, r_hat, idata.sample_stats["diverging"].sum()])
        mean, error, size, r_hat, divergences = np.array(rows, dtype=float).T
        report.row(
            name,
            f"{mean.mean():.3f}",
            f"{case.expected['theta'][0][0]:.3f}",
            f"{error.max():.1f}",
            f"{size.min():.0f} to {size.max():.0f}",
            f"{r_hat.max():.4f}",
            f"{np.sum(r_hat <= 1.01)} of {seeds}",
            int(divergences.sum()),
        )
        report.require(error.max() < 4, f"{name} matches its reference")
        report.require(r_hat.max() <= 1.01 and not divergences.any(), f"{name} converges")
    report.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
