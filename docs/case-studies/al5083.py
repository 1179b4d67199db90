"""Make the figures and the diagnosis of the Al-5083 case study, beside this file.

Usage: python docs/case-studies/al5083.py DATA_DIR RESULTS_DIR

The emulator and the posterior are kept in RESULTS_DIR, and used again if they are there.
"""

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pmcalib as pc

data, results = common.folders(__doc__)

# --8<-- [start:read]
table = pd.read_csv(data / "runs.csv")
runs = pc.Ensemble(t=table.iloc[:, :11], y=table.iloc[:, 11:])
measured = pd.read_csv(data / "field.csv")
field = pc.FieldData(y=measured, noise_sd=0.01 * measured)
# --8<-- [end:read]

emulator = common.stored_emulator(
    results / "emulator.nc", lambda: pc.LocalGPEmulator.fit(runs, random_seed=1)
)
model = pc.flagp_model(emulator, field)
idata = common.stored_posterior(results / "posterior.nc", lambda: pc.sample(model, random_seed=1))
(common.HERE / "al5083-diagnosis.txt").write_text(f"{pc.diagnose(idata, model=model)}\n")

features = [name.removeprefix("shot").replace("S_", "\n") for name in measured]
positions, velocity = np.arange(len(features)), measured.iloc[0].to_numpy()

figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
ax.violinplot(runs.y, positions, widths=0.8, showextrema=False)["bodies"][0].set_label("runs")
ax.plot(positions, velocity, "ko", markersize=4, label="measured")
ax.set_xticks(positions, features)
ax.set(xlabel="shot and feature", ylabel="velocity (m/s)")
ax.legend()
common.save("al5083-runs")

check = pc.cross_validate(emulator, runs)
figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
ax.bar(positions - 0.2, check["rmse_by_output"], 0.4, label="emulator's RMSE")
ax.bar(positions + 0.2, 0.01 * velocity, 0.4, label="measurement's sd")
ax.set_xticks(positions, features)
ax.set(xlabel="shot and feature", ylabel="m/s")
ax.set_title(f"95% intervals cover {check['coverage']:.0%} of the left-out values")
ax.legend()
common.save("al5083-emulator")

indices = pc.sobol_indices(emulator, n_samples=512, random_seed=1)
shares = indices["total_by_output"].squeeze().transpose("input", ...)
figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
ax.set_xticks(positions, features)
ax.set_yticks(range(len(shares)), shares["input"].to_numpy())
ax.set(xlabel="shot and feature")
figure.colorbar(image, label="total Sobol' index")
common.save("al5083-sensitivity")

common.plot_marginals(idata, runs)
common.save("al5083-marginals")

pc.plot_pairs(idata, model=model, parameters=["a", "G1", "vel1"])
common.save("al5083-pairs")

prediction = pc.predict(idata, model=model, draws=250, random_seed=1)
gap = 100 * (prediction["reality"].isel(site=0) / velocity - 1)
low, middle, high = gap.quantile([0.025, 0.5, 0.975], ["chain", "draw"])
figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
ax.axhspan(-1.96, 1.96, color="0.9", label="measurement, 95%")
ax.errorbar(positions, middle, [middle - low, high - middle], fmt="o", label="calibrated, 95%")
ax.set_xticks(positions, features)
ax.set(xlabel="shot and feature", ylabel="gap from the measurement (%)")
figure.legend(loc="outside upper center", ncols=2)
common.save("al5083-fit")
