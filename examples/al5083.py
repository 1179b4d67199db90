"""Calibrate the FLAG hydrocode's 11 inputs to flyer-plate impacts on aluminium 5083.

Usage: python examples/al5083.py DATA_DIR

DATA_DIR holds runs.csv (11 inputs, then 12 velocity features) and field.csv (those features as
measured). The data are from Walters et al. 2018, J. Appl. Phys. 124, 205105, and ship with SEPIA.
"""

import os
import sys
from pathlib import Path

import arviz as az
import pandas as pd

import pmcalib as pc


def main(directory):
    table = pd.read_csv(directory / "runs.csv")
    runs = pc.Ensemble(t=table.iloc[:, :11], y=table.iloc[:, 11:])
    measured = pd.read_csv(directory / "field.csv")
    field = pc.FieldData(y=measured, noise_sd=0.01 * measured)

    with pc.flagp_model(runs, field, random_seed=1) as model:
        idata = pc.sample(cores=os.cpu_count(), random_seed=1)

    summary = az.summary(idata, var_names="theta", round_to=4)
    print(summary.to_string())
    print(f"Largest R-hat {summary.r_hat.max():.3f}, least bulk ESS {summary.ess_bulk.min():.0f}\n")

    reality = pc.predict(idata, model=model, draws=100, random_seed=1)["reality"].sel(site=0)
    draws = ("chain", "draw")
    columns = {"measured": measured.iloc[0], "predicted": reality.mean(draws).to_series()}
    print(pd.DataFrame(columns | {"sd": reality.std(draws).to_series()}).round(1))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
