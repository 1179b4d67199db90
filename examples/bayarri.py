"""Calibrate a simulator that is known to be wrong, with no discrepancy, GaSP and S-GaSP."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmcalib as pc

data = pc.datasets.bayarri()
time = np.linspace(0, 5, 200)
truth = data.reality(time)
discrepancies = {"no discrepancy": None, "GaSP": pc.GaSP(), "S-GaSP": pc.SGaSP()}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")

print("| Model | Rate (95%) | RMSE, simulator + trend | RMSE, reality | Coverage | Length |")
print("|---|---|---|---|---|---|")
results = {}
for ax, (name, discrepancy) in zip(axes, discrepancies.items(), strict=True):
    with pc.sgasp_model(data.simulator, data.field, discrepancy=discrepancy, trend="constant"):
        idata = pm.sample(chains=4, random_seed=1, quiet=True)
        results[name] = pc.compute_log_likelihood(idata, progressbar=False)
        prediction = pc.predict(idata, x=time, random_seed=1, progressbar=False)

    rate = idata.posterior["theta"].quantile([0.5, 0.025, 0.975]).values
    mean = prediction.mean(["chain", "draw"])
    low, high = prediction["reality"].quantile([0.025, 0.975], ["chain", "draw"]).values
    fits = mean["simulator"] + mean["trend"], mean["reality"]
    errors = [np.sqrt(np.mean((fit.values - truth) ** 2)) for fit in fits]
    print(
        f"| {name} | {rate[0]:.2f} ({rate[1]:.2f}, {rate[2]:.2f}) | {errors[0]:.3f} | "
        f"{errors[1]:.3f} | {np.mean((low < truth) & (truth < high)):.3f} | "
        f"{np.mean(high - low):.2f} |"
    )
    ax.fill_between(time, low, high, alpha=0.25, label="95% interval")
    ax.plot(time, mean["reality"], label="predicted reality")
    ax.plot(time, fits[0], "--", label="simulator + trend")
    ax.plot(time, truth, "k", linewidth=1, label="truth")
    ax.set(title=name, xlabel="time")

print(az.compare(results))
axes[0].legend()
figure.savefig("bayarri.png", dpi=120)
