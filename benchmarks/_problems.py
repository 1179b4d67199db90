"""Two real ensembles, and the large problem.

That has the size of the FlaGP paper's application, with a formula for a simulator.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import pmcalib as pc

GRID = np.linspace(0, 1, 1500)
TRUTH = np.array([0.4, 0.6, 0.5, 0.35, 0.65, 0.45, 0.55, 0.3, 0.7, 0.5, 0.6])
BOUNDS = {f"t{j}": (0, 1) for j in range(1, 12)}
_STEPS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31])


def simulate(t):
    t1, t2, t3, t4, t5, t6, t7, t8, t9, t10, t11 = np.atleast_2d(t).T[:, :, None]
    s = GRID
    front = expit((s - 0.15 - 0.1 * t4) / (0.04 + 0.02 * t5))
    return (
        (1 + 0.5 * t1 + 0.3 * t2 * t3) * front * np.exp(-(0.3 + 0.6 * t6) * s)
        + 0.3 * (0.5 + t7) * np.exp(-(((s - 0.55 - 0.1 * t8) / 0.12) ** 2))
        + 0.15 * t9 * np.sin(2 * np.pi * s * (1 + 0.3 * t10))
        + 0.2 * t11 * s**2
    )


def design(first, last):
    return np.arange(first, last + 1)[:, None] * _STEPS % 1


def large_runs(count=20_000):
    t, y = design(1, count), np.empty((count, len(GRID)))
    for start in range(0, count, 500):
        y[start : start + 500] = simulate(t[start : start + 500])
    return pc.Ensemble(t=t, y=y, index=GRID, bounds=BOUNDS)


def large_test(after=20_000):
    t = 0.025 + 0.95 * design(after + 1, after + 1000)
    return t, simulate(t)


def large_field():
    noise = np.random.default_rng(0).normal(0, 0.02, len(GRID))
    return pc.FieldData(y=simulate(TRUTH)[0] + noise, index=GRID)


def find_data(name):
    """The directory `name` in PMCALIB_DATA, or None after saying that it is skipped."""
    root = os.environ.get("PMCALIB_DATA")
    if root and Path(root, name).is_dir():
        return Path(root, name)
    print(f"{name} is skipped: set PMCALIB_DATA to the directory that holds it.", file=sys.stderr)
    return None


def al5083(directory):
    """The first 900 runs, the inputs and outputs of the last 100, and the measurements."""
    table, measured = (pd.read_csv(directory / name) for name in ("runs.csv", "field.csv"))
    t, y = table.iloc[:, :11], table.iloc[:, 11:]
    return pc.Ensemble(t=t[:900], y=y[:900]), (t[900:], y[900:].to_numpy()), measured


def cu_flyer(directory):
    """200 runs at 300 even times, and the inputs and outputs of 100 others."""
    t, times = pd.read_csv(directory / "design.csv", index_col="run"), np.linspace(0.7, 1.6, 300)
    traces = pd.read_csv(directory / "runs.csv.gz").set_index("run")
    y = np.array(
        [np.interp(times, *traces.loc[run, ["time", "velocity"]].T.values) for run in t.index]
    )
    fitted, tested = t.index % 5 == 0, t.index % 10 == 9
    return pc.Ensemble(t=t[fitted], y=y[fitted], index=times), (t[tested], y[tested])


def accuracy(prediction, truth):
    """Hold-out RMSE and the coverage of the 95% intervals, for a benchmark's row."""
    error = prediction["mean"].to_numpy() - truth
    coverage = np.mean(np.abs(error) < 1.96 * prediction["sd"].to_numpy())
    return f"RMSE {np.sqrt(np.mean(error**2)):.3g}, coverage {coverage:.2f}"
