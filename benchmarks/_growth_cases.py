"""The problems of `_growth.py`, at any size."""

import tempfile
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from harness import PLAIN

import pmcalib as pc

QUIET, NOISE_SD = {"progressbar": False}, 0.05
FOLDER = tempfile.TemporaryDirectory()


def bounds(parameters=2):
    return {f"t{k}": (0.0, 1.0) for k in range(parameters)}


def simulate(x, t, outputs=1):
    """Rows of one control and of any number of parameters, to curves."""
    x, t, s = np.reshape(x, (-1, 1)), np.atleast_2d(t), np.linspace(1, 0.2, outputs)
    rest = t[:, 1:] @ (1 / np.arange(1, t.shape[1]))[:, None]
    y = np.sin(3 * s * x + 2 * t[:, :1]) + rest * s * (1 + x**2)
    return y[:, 0] if outputs == 1 else y


def grid(outputs):
    return None if outputs == 1 else np.linspace(0, 1, outputs)


def arrays(runs=60, outputs=1, parameters=2, seed=0):
    unit = np.random.default_rng(seed).random((runs, 1 + parameters))
    unit[:2, 0] = 0, 1
    x, t = pd.DataFrame({"x": unit[:, 0]}), pd.DataFrame(unit[:, 1:], columns=[*bounds(parameters)])
    y = simulate(unit[:, 0], unit[:, 1:], outputs)
    return {"x": x, "t": t, "y": y, "index": grid(outputs), "bounds": bounds(parameters)}


def ensemble(**sizes):
    return pc.Ensemble(**arrays(**sizes))


def places(sites):
    return pd.DataFrame({"x": np.linspace(0.01, 0.99, sites)})


def measured(sites=5, outputs=1, parameters=2, replicates=1, **options):
    x = places(sites).loc[np.repeat(range(sites), replicates)].reset_index(drop=True)
    y = simulate(x, np.full(parameters, 0.4), outputs)
    y = y + np.random.default_rng(1).normal(0, NOISE_SD, y.shape)
    return pc.FieldData(x=x, y=y, index=grid(outputs), **options)


def simulator(outputs=1, parameters=2):
    def function(x, t):
        return simulate(x, np.transpose(t), outputs)

    return pc.Simulator(function, bounds=bounds(parameters), controls=["x"], index=grid(outputs))


def on_site_runs(sites, runs=12):
    x = places(sites).loc[np.repeat(range(sites), runs)].reset_index(drop=True)
    t = arrays(sites * runs)["t"]
    return pc.Ensemble(x=x, t=t, y=simulate(x, t), bounds=bounds())


@cache
def emulator(kind=pc.LocalGPEmulator, **sizes):
    if kind is pc.CustomEmulator:
        return kind(lambda x, t: (simulate(x, t), 0.01), bounds=bounds(), controls=["x"])
    return kind.fit(ensemble(**sizes), **PLAIN, **QUIET)


@cache
def on_site(sites):
    runs = on_site_runs(sites, 40)
    return pc.OnSiteEmulator.fit(runs, kernel="gaussian", nugget=1e-6, **PLAIN, **QUIET)


def variables(count, runs=40):
    given = arrays(runs, 10)
    y = {f"v{k}": given["y"] * (k + 1) + k for k in range(count)}
    return given | {"y": y, "index": dict.fromkeys(y, given["index"])}


def long_table(runs=50, outputs=50, count=1, ragged=False):
    given = arrays(runs, outputs)
    table = pd.concat([given["x"], given["t"]], axis=1).rename_axis("run").reset_index()
    table = table.loc[np.repeat(range(runs), outputs)].assign(value=given["y"].ravel())
    table["time"] = np.tile(given["index"], runs) ** (1 + ragged * table["t0"] / 10)
    if count > 1:
        table = pd.concat([table.assign(variable=f"v{k}") for k in range(count)])
    return table.sample(frac=1, random_state=0, ignore_index=True)


def build(sites=5, outputs=1, parameters=2, replicates=1, runs=60, gp=False, units=False, **noise):
    field, options = measured(sites, outputs, parameters, replicates), {}
    source = emulator(runs=runs, outputs=outputs, parameters=parameters) if runs else None
    options["discrepancy"] = pc.GaSP(n_site_knots=20) if gp else None
    options["priors"] = {"t0": pc.Varying()} if units else None
    options["noise"] = pc.Noise(**noise) if noise else None
    return partial(pc.calibration_model, source or simulator(outputs, parameters), field, **options)


def build_sources(count):
    sources = {f"s{k}": (emulator(), measured(5 + k % 2)) for k in range(count)}
    return partial(pc.multi_source_model, sources, discrepancy=None)


@cache
def solved(sources=0, on_sites=0, **sizes):
    if on_sites:
        model = pc.oss_model(on_site(on_sites), measured(on_sites), restarts=2)
    else:
        model = (build_sources(sources) if sources else build(**sizes))()
    return model, pc.fit_map(model, restarts=1)


def after(function, draws=100, options=None, **sizes):
    """`function` of draws that are scattered about the mode, which costs less than sampling."""
    (model, best), rng = solved(**sizes), np.random.default_rng(0)
    tiled = best["posterior"].to_dataset().isel(chain=[0, 0], draw=[0] * (draws // 2))
    tiled = tiled.map(lambda v: v * (1 + 0.002 * rng.standard_normal(v.shape)))
    groups = {key: own.to_dataset() for key, own in best.children.items() if key != "optima"}
    groups["posterior"] = tiled.assign_coords(chain=[0, 1], draw=range(draws // 2))
    return partial(function, xr.DataTree.from_dict(groups), model=model, **options or {})


def drawn(plot, *given, **options):
    def draw():
        plot(*given, **options)
        plt.gcf().canvas.draw()
        plt.close("all")

    return draw


def path():
    return Path(tempfile.mkdtemp(dir=FOLDER.name)) / "file"
