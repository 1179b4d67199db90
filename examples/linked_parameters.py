"""Shared, hierarchical and constrained parameters, through `priors=` and `name=`.

Three batches of steel are tested with one explosive. They share its energy. Each has its own
strength, drawn from a common population. The last batch was annealed, so it is known to be weaker
than the first.
"""

import arviz as az
import numpy as np
import pymc as pm

import pmcalib as pc
from pmcalib.datasets.svdgp import inner_radius

rng = np.random.default_rng(0)
times, bounds = np.linspace(5, 50, 10), {"energy": (0.12, 0.2), "strength": (0.6, 1.2)}
design = pc.latin_hypercube(60, {"charge": (20, 40)} | bounds, random_seed=rng)
y = inner_radius(times, design["charge"], design["energy"], design["strength"])
runs = pc.Ensemble(x=design[["charge"]], t=design[list(bounds)], y=y, index=times, bounds=bounds)
emulator = pc.GPEmulator.fit(runs)

truth, charges = {"first": 0.92, "second": 1.0, "annealed": 0.85}, [25.0, 35.0]
fields = {
    batch: pc.FieldData(
        x={"charge": charges},
        y=rng.normal(inner_radius(times, charges, 0.16, strength), 0.02),
        index=times,
        noise_sd=0.02,
    )
    for batch, strength in truth.items()
}

with pm.Model():
    energy = pm.Uniform("energy", *bounds["energy"])
    centre, scatter = pm.Uniform("centre", 0.7, 1.1), pm.LogNormal("scatter", np.log(0.1), 0.5)
    first = pm.TruncatedNormal("first_strength", centre, scatter, lower=0.6, upper=1.2)
    strengths = {
        "first": first,
        "second": pm.TruncatedNormal("second_strength", centre, scatter, lower=0.6, upper=1.2),
        "annealed": pm.Uniform("annealed_strength", 0.6, first),
    }
    for batch, field in fields.items():
        priors = {"energy": energy, "strength": strengths[batch]}
        pc.svdgp_model(emulator, field, priors=priors, name=batch)
    idata = pm.sample(random_seed=1, quiet=True)
    prediction = pc.predict(idata, name="annealed", x=[30.0], draws=200, random_seed=1)

names = ["energy", "centre", "scatter", *(f"{batch}_strength" for batch in truth)]
print(az.summary(idata, var_names=names, round_to=3))
print("True energy: 0.16. True strengths:", truth)
final = prediction["reality"].isel(index=-1)
print(f"Annealed steel under 30 g/cm ends at {final.mean():.3f} ± {final.std():.3f} cm")
