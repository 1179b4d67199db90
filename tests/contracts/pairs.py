"""One problem that every source can take, with scalar or curve output."""

from functools import cache, partial

import numpy as np
from scipy.stats import qmc

import pmcalib as pc

SITES, TIMES, TRUE = np.linspace(0.2, 1, 4), np.linspace(0.5, 2, 5), 1.2
BOUNDS = {"rate": (0.5, 2.0)}
DISCREPANCIES = {
    "none": lambda: None,
    "GaSP": pc.GaSP,
    "SGaSP": pc.SGaSP,
    "BasisDiscrepancy": partial(pc.BasisDiscrepancy, "constant"),
}
EMULATORS = {
    "GPEmulator": ("GPEmulator", {}),
    "LocalGPEmulator": ("LocalGPEmulator", {"n_global": 30, "n_neighbors": 10}),
    "LocalGPEmulator, paper": ("LocalGPEmulator", {"algorithm": "paper", "n_basis": 1 - 1e-7}),
    "PPGaSPEmulator": ("PPGaSPEmulator", {}),
    "OnSiteEmulator": ("OnSiteEmulator", {}),
    "NonseparableEmulator": ("NonseparableEmulator", {}),
}
SOURCES = ["Simulator", *EMULATORS, "joint SVDGP"]


def simulate(x, rate, curve):
    y = np.exp(-np.reshape(rate, (-1, 1)) * np.reshape(x, (-1, 1)) * TIMES)
    return y if curve else y[:, 2]


@cache
def data(curve):
    """Runs at the field sites, field data with a bias, and reality at the sites."""
    x, index = np.repeat(SITES, 12), TIMES if curve else None
    t = 0.5 + 1.5 * np.concatenate([qmc.LatinHypercube(1, rng=i).random(12) for i in range(4)])
    runs = pc.Ensemble(x=x, t=t, y=simulate(x, t, curve), index=index, bounds=BOUNDS)
    reality = (simulate(SITES, TRUE, curve).T + 0.06 * np.cos(4 * SITES)).T
    rows = np.repeat(np.arange(4), 2 if curve else 6)
    y = np.random.default_rng(0).normal(reality[rows], 0.02)
    return runs, pc.FieldData(x=SITES[rows], y=y, index=index), reality


@cache
def source(name, curve):
    if name == "Simulator":
        index = TIMES if curve else None
        return pc.Simulator(lambda x, t: simulate(x, t, curve), bounds=BOUNDS, index=index)
    kind, options = EMULATORS[name]
    return getattr(pc, kind).fit(data(curve)[0], progressbar=False, **options)


def build(name, discrepancy, curve, priors=None):
    runs, field, _ = data(curve)
    options = {"discrepancy": DISCREPANCIES[discrepancy](), "priors": priors}
    if name == "joint SVDGP":
        return pc.svdgp_model(runs, field, progressbar=False, **options)
    return pc.calibration_model(source(name, curve), field, **options)
