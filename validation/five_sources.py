"""Modelling five biased sources separately beats averaging them, over many data sets.

To afford the repeats it uses 30 sites and the posterior's mode. `examples/five_sources.py` samples
one data set.
"""

import warnings

import numpy as np
from _report import Report

import pmcalib as pc

N_SITES, N_DATA_SETS = 30, 8
X = np.linspace(0, 1, N_SITES)


def errors(data, model):
    """The RMSE of reality and of the discrepancy."""
    fitted = pc.fit_map(model, restarts=2)
    mean = pc.predict(fitted, model=model, draws=200, random_seed=0, progressbar=False).mean("draw")
    parts = "reality", "discrepancy"
    return [np.sqrt(np.mean((mean[name].values - getattr(data, name)(X)) ** 2)) for name in parts]


def main():
    warnings.filterwarnings("ignore", "The posterior has .* separate modes")
    found = []
    for seed in range(N_DATA_SETS):
        data = pc.datasets.five_sources(N_SITES, random_seed=seed)
        separate = pc.multi_source_model(data.sources, measurement_bias=True)
        averaged = pc.sgasp_model(data.simulator, data.field)
        found.append([errors(data, separate), errors(data, averaged)])
    report = Report("Mean RMSE", "Separate", "Averaged", "Separate is better in")
    for name, (separate, averaged) in zip(
        ("reality", "discrepancy"), np.transpose(found), strict=True
    ):
        wins = f"{np.sum(separate < averaged)} of {N_DATA_SETS}"
        report.row(name, f"{separate.mean():.3f}", f"{averaged.mean():.3f}", wins)
        report.require(separate.mean() < averaged.mean(), f"separate sources predict {name} better")
    report.finish()


if __name__ == "__main__":
    main()
