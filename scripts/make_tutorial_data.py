"""Write the two files of the first tutorial: runs of a heated block, and made-up measurements."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import pmcalib as pc

ROOM, RADIATION, SWITCH_OFF = 293.15, 3e-10, 10  # K, W/K⁴, minutes
TRUTH, NOISE_SD = {"conductance": 0.55, "capacity": 260.0}, 0.8


def heat(minutes, power, conductance, capacity):
    """A table of the block's temperature in °C."""

    def slope(minute, kelvin):
        loss = conductance * (kelvin - ROOM) + RADIATION * (kelvin**4 - ROOM**4)
        return 60 * (power * (minute < SWITCH_OFF) - loss) / capacity

    kelvin = solve_ivp(slope, (0, 20), [ROOM], t_eval=minutes, rtol=1e-9, atol=1e-9).y[0]
    return pd.DataFrame({"minutes": minutes, "temperature": kelvin - 273.15})


def main():
    bounds = {"power": (20, 80), "conductance": (0.3, 1.0), "capacity": (150, 400)}
    design = pc.latin_hypercube(40, bounds, random_seed=1).round({"power": 1, "capacity": 1})
    runs = pd.concat(
        heat(np.arange(21), **inputs).assign(run=run + 1, **inputs)
        for run, inputs in design.round(3).iterrows()
    )
    field = pd.concat(
        heat(np.arange(2, 21, 2), power, **TRUTH).assign(experiment=name, power=power)
        for name, power in {"A": 30, "B": 45, "C": 60}.items()
    )
    field["temperature"] += np.random.default_rng(0).normal(0, NOISE_SD, len(field))

    folder, curve = Path(__file__).parents[1] / "docs" / "tutorials", ["minutes", "temperature"]
    runs[["run", *bounds, *curve]].round(3).to_csv(folder / "runs.csv", index=False)
    field[["experiment", "power", *curve]].round(1).to_csv(folder / "field.csv", index=False)


if __name__ == "__main__":
    main()
