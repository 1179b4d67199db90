"""One small problem for each kind of output, with names that are hard to draw."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import qmc

import pmcalib as pc

KINDS = ("scalar", "curve", "labels", "image", "variables")
# Two dollar signs would start a formula, and a leading underscore would hide a legend's entry.
COST, RATE, CONTROL = "coût $_$/kg", "_rate", "débit $^$ m/s"
TIME, DEPTH, LABELS = "temps $\\x$/s", "z $_$", ["prix $_$", "_m/s", "é"]
THETA = np.array([1.4, 0.6])
BOUNDS = {COST: (1.0, 2.0), RATE: (0.0, 1.0)}


def outputs(kind, x, t):
    """The simulator's `y`, and its `index`."""
    x, a, b = x[:, None], t[:, :1], t[:, 1:]
    s = np.linspace(0, 2, 15)
    curve = a * np.exp(-b * s) + x * s
    if kind == "scalar":
        return (a * np.sin(3 * x) + b * x)[:, 0], None
    if kind == "curve":
        return curve, pd.Series(s, name=TIME)
    if kind == "labels":
        return np.hstack([1000 * (a + x), 0.01 * (b + a * x), a * b - x]), LABELS
    if kind == "image":
        s, z = (grid.ravel() for grid in np.meshgrid(s[::2], np.linspace(10, 60, 6)))
        return a * np.exp(-b * s) * np.sin(z / 20) + x * s, pd.DataFrame({TIME: s, DEPTH: z})
    return np.stack([curve, 100 * (np.sin(a * s) + b * x)], axis=-1), pd.Series(s, name=TIME)


@cache
def problem(kind):
    """The runs, the field data and a fitted emulator."""
    unit, rng = qmc.LatinHypercube(3, rng=1).random(40), np.random.default_rng(2)
    t = pd.DataFrame(unit[:, 1:] + [1, 0], columns=list(BOUNDS))
    y, index = outputs(kind, unit[:, 0], t.to_numpy())

    def named(y):
        return dict(zip(LABELS, np.moveaxis(y, -1, 0), strict=False)) if y.ndim == 3 else y

    runs = pc.Ensemble(x={CONTROL: unit[:, 0]}, t=t, y=named(y), index=index, bounds=BOUNDS)
    x = np.linspace(0.1, 0.9, 9 if kind == "scalar" else 3)
    sd = 0.1 * y.std(axis=0)
    truth = outputs(kind, x, np.tile(THETA, (len(x), 1)))[0]
    measured = truth + sd * (rng.normal(size=truth.shape) + 3)
    sd = named(np.broadcast_to(sd, truth.shape))
    field = pc.FieldData(x={CONTROL: x}, y=named(measured), index=index, noise_sd=sd)
    emulator = pc.GPEmulator.fit(runs, kernel="gaussian", progressbar=False)
    return runs, field, emulator
