"""Recover the forcing and all 1600 states of Lorenz-96 from 80 noisy measurements.

In scenario 1 the simulator is right. In scenario 2 reality has a term that it lacks.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pmcalib as pc

grid = pd.MultiIndex.from_product([0.05 * np.arange(1, 41), range(1, 41)], names=["time", "state"])
x = grid.to_frame(index=False)
discrepancies = {"no discrepancy": None, "GaSP": pc.GaSP(), "S-GaSP": pc.SGaSP()}
figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")

print("| Scenario | Model | Force (95%) | RMSE of reality |\n|---|---|---|---|")
for scenario, row in zip((1, 2), axes, strict=True):
    data = pc.datasets.lorenz96(scenario)
    for ax, (name, discrepancy) in zip(row, discrepancies.items(), strict=True):
        with pc.sgasp_model(data.simulator, data.field, discrepancy=discrepancy):
            idata = pm.sample(500, chains=2, random_seed=1, quiet=True)
            reality = pc.predict(idata, x=x, draws=50, random_seed=1, progressbar=False)["reality"]
        error = reality.mean(["chain", "draw"]).values - data.reality(x)
        force = idata.posterior["theta"].quantile([0.5, 0.025, 0.975]).values
        print(
            f"| {scenario} | {name} | {force[0]:.2f} ({force[1]:.2f}, {force[2]:.2f}) | "
            f"{np.sqrt(np.mean(error**2)):.2f} |"
        )
        image = ax.pcolormesh(*grid.levels, error.reshape(40, 40).T, cmap="RdBu", vmin=-4, vmax=4)
        ax.set_title(f"scenario {scenario}, {name}")

figure.supxlabel("time")
figure.supylabel("state")
figure.colorbar(image, ax=axes, label="prediction - reality")
figure.savefig("lorenz96.png", dpi=120)
