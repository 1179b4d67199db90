"""Calibrate two reaction rates: by solving the equations at every step, and through PP-GaSP."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmcalib as pc

solver, curves = pc.datasets.box_coutie(), pc.datasets.box_coutie(as_curve=True)
time = np.arange(1.0, 351, 3)
# The solver takes time as a control input. The emulator's runs are curves over time.
studies = {
    "solver": (pc.sgasp_model(solver.simulator, solver.field), {"x": time}),
    "emulator": (pc.sgasp_model(curves.runs, curves.field), {"index": time}),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

for name, (model, where) in studies.items():
    idata = pm.sample(model=model, random_seed=1, quiet=True)
    print(name, az.summary(idata, var_names=["theta", "noise_sd"]), sep="\n")
    reality = pc.predict(idata, model=model, random_seed=1, **where)["reality"].squeeze()
    low, middle, high = reality.quantile([0.025, 0.5, 0.975], ["chain", "draw"])
    left.plot(time, middle, label=name)
    left.fill_between(time, low, high, alpha=0.2)
    right.plot(*idata.posterior["theta"].values.reshape(-1, 2).T, ".", markersize=2, alpha=0.5)

left.set(xlabel="time", ylabel="middle substance")
right.set(xlabel="theta1", ylabel="theta2")
left.legend()
figure.savefig("box_coutie.png", dpi=120)
