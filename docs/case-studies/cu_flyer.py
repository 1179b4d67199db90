"""Make the figures and the diagnosis of the copper flyer's case study, beside this file.

Usage: python docs/case-studies/cu_flyer.py DATA_DIR RESULTS_DIR

The emulator and the posterior are kept in RESULTS_DIR, and used again if they are there.
"""

import common
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pmcalib as pc

data, results = common.folders(__doc__)

# --8<-- [start:read]
design, traces = pd.read_csv(data / "design.csv"), pd.read_csv(data / "runs.csv.gz")
runs = pc.Ensemble.from_long(traces, t=design, log_scale="gamma")
field = pc.FieldData.from_long(pd.read_csv(data / "field.csv"))
# --8<-- [end:read]

emulator = common.stored_emulator(
    results / "emulator.nc", lambda: pc.LocalGPEmulator.fit(runs, random_seed=1)
)

# --8<-- [start:model]
with pm.Model() as model:
    s0 = pm.Uniform("s0", *runs.bounds["s0"])
    sinf, y0, y1 = pm.Uniform("sinf", 1e-3, s0), pm.Uniform("y0", 0, s0), pm.Uniform("y1", s0, 0.1)
    yinf = pm.Uniform("yinf", 0, pm.math.minimum(y0, sinf))
    pc.flagp_model(emulator, field, priors={v.name: v for v in (s0, sinf, y0, y1, yinf)})
# --8<-- [end:model]

idata = common.stored_posterior(results / "posterior.nc", lambda: pc.sample(model, random_seed=1))
(common.HERE / "cu_flyer-diagnosis.txt").write_text(f"{pc.diagnose(idata, model=model)}\n")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax in axes:
    pc.plot_runs(runs, field, ax=ax)
    ax.set(xlabel="time (µs)", ylabel="velocity (m/s)")
axes[1].set(xlim=(0.8, 1.02), ylabel="", title="The front")
axes[1].get_legend().remove()
axes[0].set(title="The whole trace")
common.save("cu_flyer-runs")

check = pc.cross_validate(emulator, runs)
figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.semilogy(runs.index, check["rmse_by_output"], label="emulator's RMSE")
noise = idata.posterior["noise_sd"].median()
ax.axhline(noise, color="black", linestyle=":", label="estimated noise sd")
ax.set(xlabel="time (µs)", ylabel="m/s")
ax.set_title(f"95% intervals cover {check['coverage']:.0%} of the left-out values")
ax.legend()
common.save("cu_flyer-emulator")

common.plot_marginals(idata, runs, log_scale=["gamma"])
common.save("cu_flyer-marginals")

figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
for ax, pair in zip(axes, [["s0", "sinf"], ["gamma", "y2"]], strict=True):
    pc.plot_pairs(idata, model=model, parameters=pair, ax=ax)
axes[1].get_legend().remove()
common.save("cu_flyer-pairs")

prediction = pc.predict(idata, model=model, draws=50, random_seed=1)
for ax in pc.plot_prediction(prediction, field, residuals=True).flat:
    ax.set(xlabel="time (µs)", ylabel="velocity (m/s)", xlim=(0.8, 1.6))
common.save("cu_flyer-fit")
