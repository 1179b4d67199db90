"""Find gravity from 63 timed drops of a ball, and rank three discrepancies by LOO.

Give the directory that holds `field.csv`, with the columns `height_m` and `time_s`. The data are
from Gramacy (2020), Surrogates, chapter 8. The textbook formula ignores drag.
"""

import sys
from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmcalib as pc

if len(sys.argv) != 2:
    sys.exit(__doc__)
drops = pd.read_csv(Path(sys.argv[1]) / "field.csv")
field = pc.FieldData(x=drops[["height_m"]], y=drops["time_s"])
simulator = pc.Simulator(
    lambda x, theta: pt.sqrt(2 * x[:, 0] / theta[0]), bounds={"g": (6, 15)}, symbolic=True
)

results = {}
for name, discrepancy in {"no discrepancy": None, "GaSP": pc.GaSP(), "S-GaSP": pc.SGaSP()}.items():
    with pc.sgasp_model(simulator, field, discrepancy=discrepancy):
        idata = pm.sample(chains=4, random_seed=1, quiet=True)
        results[name] = pc.compute_log_likelihood(idata, progressbar=False)
    print(f"{name}: {idata.log_likelihood['y'].shape[-1]} pointwise values")
    print(az.summary(idata, var_names=["theta", "noise_sd"]).to_string())
print(az.compare(results).to_string())
