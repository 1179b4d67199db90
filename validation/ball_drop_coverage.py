"""Over 100 ball-drop data sets, 95% intervals for the drag coefficient cover 90 to 99%.

Each data set has its own design of 242 runs and its own noise, and gets its own `flagp_model` with
every default. The posterior of its two parameters is integrated on a grid, from the density that
the sampler would get, so nothing is compiled.
"""

import numpy as np
from _quadrature import grid_posterior, quantiles
from _report import Report

import pmcalib as pc

N_SETS = 100


def main():
    limits = np.empty((N_SETS, 3))
    for seed in range(N_SETS):
        data = pc.datasets.ball_drop(random_seed=seed)
        model = pc.flagp_model(data.runs, data.field, progressbar=False)
        theta, weights = grid_posterior(model, "theta", [25, 11])
        limits[seed] = quantiles(theta[:, 0, 0], weights.sum(axis=1), [0.025, 0.5, 0.975])
    (low, median, high), true = limits.T, data.theta["C"]
    coverage = np.mean((low <= true) & (true <= high))
    report = Report("Data sets", "Coverage of 95% intervals", "Mean width", "RMSE of the median")
    error = np.sqrt(np.mean((median - true) ** 2))
    report.row(N_SETS, f"{coverage:.0%}", f"{np.mean(high - low):.3g}", f"{error:.3g}")
    report.require(0.9 <= coverage <= 0.99, f"the intervals cover {coverage:.0%}")
    report.finish()


if __name__ == "__main__":
    main()
