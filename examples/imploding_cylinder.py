"""Calibrate an imploding cylinder from three experiments with different photographs.

The set-up follows Higdon et al. (2008), but the simulator and the data are our own. The real wall
moves faster between the four detonators. The simulator is symmetric, so only the discrepancy can
show that.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmcalib as pc

data = pc.datasets.imploding_cylinder()
# Long in time, and narrow and periodic in the angle.
discrepancy = pc.BasisDiscrepancy(
    "kernels", n_kernels={"time": 3, "angle": 8}, width={"angle": 22.5}, period={"angle": 360}
)
with pc.svdgp_model(data.runs, data.field, discrepancy=discrepancy, n_basis=3):
    idata = pm.sample(random_seed=1, quiet=True)
    prediction = pc.predict(idata, draws=250, random_seed=1, progressbar=False)

print(az.summary(idata, var_names=["theta", "discrepancy_sd"], round_to=4))
print("True parameters:", data.theta)
truth, mean = data.reality(prediction["charge"]), prediction.mean(["chain", "draw"])
low, high = prediction["reality"].quantile([0.05, 0.95], ["chain", "draw"]).values
for part in ("simulator", "reality"):
    print(f"RMSE of `{part}`: {np.sqrt(np.mean((mean[part].values - truth) ** 2)):.4f} cm")
print(f"90% intervals for reality cover {np.mean((low < truth) & (truth < high)):.0%}")

figure, axes = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
time, angle = prediction["time"].values, prediction["angle"].values
late = time == 45
for site, ax in enumerate(axes[:3]):
    ax.fill_between(
        angle[late], low[site, late], high[site, late], alpha=0.25, label="90% interval"
    )
    ax.plot(angle[late], mean["reality"][site, late], label="predicted reality")
    ax.plot(angle[late], mean["simulator"][site, late], "--", label="calibrated simulator")
    ax.plot(angle[late], truth[site, late], "k", linewidth=1, label="truth")
    charge = float(prediction["charge"][site])
    ax.set(title=f"{charge} g/cm, at 45 µs", xlabel="angle (degrees)", ylabel="inner radius (cm)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
image = axes[3].tricontourf(angle, time, mean["discrepancy"][0], levels=12)
axes[3].set(title="Discrepancy, first experiment", xlabel="angle (degrees)", ylabel="time (µs)")
figure.colorbar(image, label="cm")
figure.savefig("imploding_cylinder.png", dpi=120)
