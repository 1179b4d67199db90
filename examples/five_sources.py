"""Five biased instruments: model each one, or calibrate against their average.

It uses 40 sites. `python five_sources.py 100` uses the paper's number, and takes much longer.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmcalib as pc

x = np.linspace(0, 1, int(sys.argv[1]) if sys.argv[1:] else 40)
data = pc.datasets.five_sources(len(x))
truths = {name: getattr(data, name)(x) for name in ("reality", "discrepancy", "measurement_bias")}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

print("| Sources | Frequency | RMSE, reality | RMSE, discrepancy | RMSE, bias |")
print("|---|---|---|---|---|")
for name in ("separate", "averaged"):
    if name == "separate":
        model = pc.multi_source_model(data.sources, measurement_bias=True)
    else:
        model = pc.sgasp_model(data.simulator, data.field)
    idata = pm.sample(400, model=model, chains=2, random_seed=1, quiet=True)
    if name == "separate":
        y = idata.observed_data["y"].values.reshape(5, -1)
    mean = pc.predict(idata, model=model, draws=200, random_seed=1, progressbar=False)
    mean = mean.mean(["chain", "draw"])
    if name == "averaged":
        # All that is left to call a source's bias is its residual.
        mean["measurement_bias"] = ("source", "site"), y - mean["reality"].values
    errors = [np.sqrt(np.mean((mean[key].values - truth) ** 2)) for key, truth in truths.items()]
    cells = [float(idata.posterior["theta"].mean()), *errors]
    print(f"| {name} | " + " | ".join(f"{cell:.3f}" for cell in cells) + " |")
    for ax, key in zip(axes, truths, strict=True):
        ax.plot(x, np.atleast_2d(mean[key])[0], label=name)

for ax, (key, truth) in zip(axes, truths.items(), strict=True):
    ax.plot(x, np.atleast_2d(truth)[0], "k", linewidth=1, label="truth")
    ax.set(xlabel="x", title=key.replace("measurement_bias", "bias of the first source"))
axes[0].legend()
figure.savefig("five_sources.png", dpi=120)
