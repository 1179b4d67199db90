"""Calibrate a simulator that sometimes fails, with a surrogate at each field site.

It runs the design, samples the posterior, validates it site by site, and predicts at new sites from
runs of their own. The figure is saved as on_site.png.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmcalib as pc


def run_at(sites, simulator, bounds):
    """About 5% of these runs fail, and `run_design` says so."""
    return pc.run_design(simulator, pc.on_site_design(sites, 200, bounds, random_seed=1))


def main():
    data = pc.datasets.on_site_problem()
    bounds = data.runs.bounds
    emulator = pc.OnSiteEmulator.fit(run_at(data.field, data.simulator, bounds))
    print(emulator.summary().to_string())

    with pc.oss_model(emulator, data.field):
        optima = pc.fit_map(restarts=20)["optima"]
        idata = pm.sample(random_seed=1)
        left_out = pc.leave_one_site_out(idata)
    print(optima["theta"].to_pandas().assign(log_density=optima["log_density"]))
    print(az.summary(idata, var_names=["theta", "noise_sd"]), f"\nTruth: {data.theta}")
    print(f"Leaving one site out: RMSE {left_out['rmse']:.3f}, coverage {left_out['coverage']:.2f}")

    x = np.linspace(0.03, 0.97, 24)
    wider = emulator.add_sites(run_at({"x": x}, data.simulator, bounds))
    prediction = pc.predict(idata, model=pc.oss_model(wider, data.field), x=x, random_seed=1)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.scatter(*az.extract(idata, var_names="theta"), s=3, alpha=0.3, label="posterior")
    left.plot(*data.theta.values(), "k+", markersize=14, label="truth")
    left.set(xlabel="u1", ylabel="u2")
    left.legend()
    low, middle, high = prediction["reality"].quantile([0.025, 0.5, 0.975], ["chain", "draw"])
    right.errorbar(x, middle, [middle - low, high - middle], fmt=".", label="new sites, 95%")
    fine = np.linspace(0, 1, 300)
    right.plot(fine, data.reality(fine), "k", linewidth=0.7, label="reality")
    right.set(xlabel="x", ylabel="y")
    right.legend()
    figure.savefig("on_site.png", dpi=120)


if __name__ == "__main__":
    main()
