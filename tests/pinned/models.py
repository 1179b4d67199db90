"""Models of every kind, and what is measured of each, through the public names alone.

`scripts/pin_behaviour.py` recorded the measurements at commit a0a747e, so these must not change.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.gp import cov
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile.mode import Mode

import pmcalib as pc
from tests.releases.programs import BOUNDS, TIMES, decay, field, runs, simulator

FOLDER = Path(__file__).parents[1] / "fixtures" / "behaviour-a0a747e"
QUIET = {"progressbar": False}
N_DRAWS = 500
NEW_SITES = [[0.3], [0.9]]

#: Each emulator was fitted once and saved, so that no pin rests on where an optimiser stops.
FITS = {
    "GPEmulator": {},
    "LocalGPEmulator": {"n_global": 30, "n_neighbors": 10},
    "PPGaSPEmulator": {},
    "OnSiteEmulator": {},
    "NonseparableEmulator": {"separable": True},
}


def fit(kind):
    return getattr(pc, kind).fit(runs(), random_seed=0, **FITS[kind], **QUIET)


@cache
def saved(kind):
    return pc.load_emulator(FOLDER / f"{kind}.nc")


def guess(x, t):
    mean = t[:, 1:] * np.exp(-t[:, :1] * np.asarray(x)[:, :1] * TIMES)
    return {"mean": mean, "sd": 0.01 * mean}


def direct(data=None, **options):
    return pc.calibration_model(simulator(), data or field(), **options)


def emulated(kind, **options):
    return pc.calibration_model(saved(kind), field(), **options)


def two_sources(**options):
    known = field(bias=-0.02, noise_sd=0.02)
    sources = {"a": (simulator(), field()), "b": (saved("GPEmulator"), known)}
    return pc.multi_source_model(sources, **options)


def hierarchy():
    with pm.Model():
        typical = pm.Normal("typical", 1.2, 0.2)
        rate = pm.TruncatedNormal.dist(typical, 0.3, lower=0.5, upper=2)
        return direct(priors={"rate": rate, "noise_sd": pm.HalfNormal.dist(0.1)})


def fixed_covariance():
    return pc.CovarianceDiscrepancy(0.05**2 * cov.Matern52(2, [0.4, 2.0]))


def custom():
    return pc.calibration_model(pc.CustomEmulator(guess, bounds=BOUNDS, index=TIMES), field())


def log_scale():
    logged = pc.Simulator(decay, bounds=BOUNDS, index=TIMES, log_scale=["rate"])
    return pc.calibration_model(logged, field(noise_sd=0.03), trend="constant")


MODELS = {
    "simulator": direct,
    "log_scale": log_scale,
    "hierarchy": hierarchy,
    "gasp": lambda: direct(discrepancy=pc.GaSP(), trend="linear"),
    "sgasp": lambda: pc.sgasp_model(simulator(), field()),
    "basis": lambda: direct(discrepancy=pc.BasisDiscrepancy("linear")),
    "orthogonal": lambda: direct(discrepancy=pc.GaSP(orthogonal=True)),
    "covariance": lambda: direct(discrepancy=fixed_covariance()),
    "relative_noise": lambda: direct(noise=pc.Noise(relative=True)),
    "student_noise": lambda: direct(noise=pc.Noise(nu=4)),
    "varying": lambda: direct(priors={"size": pc.Varying(by="load")}),
    "varying_emulator": lambda: emulated(
        "GPEmulator", priors={"size": pc.Varying(by="load")}, discrepancy=fixed_covariance()
    ),
    "custom": custom,
    **{kind: partial(emulated, kind) for kind in FITS},
    "emulator_and_gasp": lambda: emulated("PPGaSPEmulator", discrepancy=pc.SGaSP()),
    "two_sources": two_sources,
    "measurement_bias": lambda: two_sources(measurement_bias=True),
}


def evaluate(model, outputs, point):
    """`outputs` of a model without transforms, at the natural values `point`."""
    run = pytensor.function(
        model.value_vars, outputs, mode=Mode("py", None), on_unused_input="ignore"
    )
    return run(*(np.asarray(point[v.name]) for v in model.value_vars))


def measure(name, model, point):
    """The density, its gradient, LOO and a prediction, where the free variables are `point`."""
    plain = remove_value_transforms(model)
    variables = plain.free_RVs + plain.deterministics
    density = plain.logp()
    slopes = pytensor.grad(density, plain.value_vars)
    found = evaluate(plain, [density, *slopes, *plain.replace_rvs_by_values(variables)], point)
    names = [v.name for v in plain.value_vars]
    gradient = dict(zip(names, found[1 : 1 + len(names)], strict=True))

    posterior = {}
    for variable, value in zip(variables, found[1 + len(names) :], strict=True):
        unnamed = [f"{variable.name}_{k}" for k in range(value.ndim)]
        dims = model.named_vars_to_dims.get(variable.name, unnamed)
        coords = {dim: list(model.coords[dim]) for dim in dims if dim in model.coords}
        posterior[variable.name] = xr.DataArray(value[None, None], coords, ("chain", "draw", *dims))
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, {"chain": [0], "draw": [0]})})
    pc.compute_log_likelihood(idata, model=model, **QUIET)

    x = None if name == "OnSiteEmulator" else NEW_SITES
    reality = pc.predict(idata, model=model, x=x, draws=N_DRAWS, random_seed=0, **QUIET)["reality"]
    return {
        "variables": sorted(posterior),
        "log_density": float(found[0]),
        "gradient": np.concatenate([gradient[name] for name in sorted(names)], None).tolist(),
        "leave_one_out": idata["log_likelihood"]["y"].to_numpy().ravel().tolist(),
        "reality_mean": reality.mean(["chain", "draw"]).to_numpy().ravel().tolist(),
        "reality_sd": reality.std(["chain", "draw"]).to_numpy().ravel().tolist(),
    }
