"""One problem that every source can take, with scalar or curve output."""

from functools import cache, partial

import numpy as np
from pymc.gp import cov
from scipy.stats import qmc

import pmcalib as pc

SITES, TIMES, TRUE = np.linspace(0.2, 1, 4), np.linspace(0.5, 2, 5), 1.2
BOUNDS = {"rate": (0.5, 2.0)}


def simulate(x, rate, curve):
    y = np.exp(-np.reshape(rate, (-1, 1)) * np.reshape(x, (-1, 1)) * TIMES)
    return y if curve else y[:, 2]


def fitted(kind, **options):
    return lambda curve: getattr(pc, kind).fit(data(curve)[0], progressbar=False, **options)


def guess(x, t, curve):
    """The simulator, with an error that depends on theta and is correlated along a curve."""
    mean = simulate(x, t, curve)
    factor = {"factor": 0.0002 * np.dstack([mean, t * np.sin(TIMES)])} if curve else {}
    return {"mean": mean, "sd": 0.0003 * (mean.T + t[:, 0]).T, **factor}


def custom(curve):
    index = TIMES if curve else None
    return pc.CustomEmulator(partial(guess, curve=curve), bounds=BOUNDS, index=index)


def covariance(curve):
    return pc.CovarianceDiscrepancy(0.05**2 * cov.Matern52(1 + curve, [0.4, 2.0][: 1 + curve]))


# One line in either table puts a new part through every test here. Each takes `curve`.
EMULATORS = {
    "GPEmulator": fitted("GPEmulator"),
    "LocalGPEmulator": fitted("LocalGPEmulator", n_global=30, n_neighbors=10),
    "LocalGPEmulator, paper": fitted("LocalGPEmulator", algorithm="paper", n_basis=1 - 1e-7),
    "PPGaSPEmulator": fitted("PPGaSPEmulator"),
    "OnSiteEmulator": fitted("OnSiteEmulator"),
    "NonseparableEmulator": fitted("NonseparableEmulator"),
    "CustomEmulator": custom,
}
DISCREPANCIES = {
    "none": lambda curve: None,
    "GaSP": lambda curve: pc.GaSP(),
    "SGaSP": lambda curve: pc.SGaSP(),
    "BasisDiscrepancy": lambda curve: pc.BasisDiscrepancy("constant"),
    "CovarianceDiscrepancy": covariance,
    # The scalar case takes one kind and the curve the other, to keep the suite short.
    "orthogonal": lambda curve: (
        pc.BasisDiscrepancy("constant", orthogonal=True) if curve else pc.GaSP(orthogonal=True)
    ),
}
SOURCES = ["Simulator", *EMULATORS, "joint SVDGP"]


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
    return EMULATORS[name](curve)


def build(name, discrepancy, curve, priors=None):
    runs, field, _ = data(curve)
    options = {"discrepancy": DISCREPANCIES[discrepancy](curve), "priors": priors}
    if name == "joint SVDGP":
        return pc.svdgp_model(runs, field, progressbar=False, **options)
    return pc.calibration_model(source(name, curve), field, **options)


@cache
def free_model(name, discrepancy, curve):
    """The model with its default priors."""
    return build(name, discrepancy, curve)
