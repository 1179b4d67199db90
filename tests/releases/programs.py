"""One program for each preset, written against the public names alone.

`scripts/pin_release.py` saved what they gave under each release, so their data must never change.
"""

import inspect

import numpy as np
import pandas as pd

import pmcalib as pc

SITES, TIMES = np.linspace(0.2, 1, 4), np.linspace(0.5, 2, 6)
BOUNDS = {"rate": (0.5, 2.0), "size": (0.8, 1.4)}


def decay(x, theta):
    return theta[1] * np.exp(-theta[0] * x[:, :1] * TIMES)


def _spread(count, *primes):
    return np.arange(1, count + 1)[:, None] * np.sqrt(primes) % 1


def runs(*, curve=True):
    x = np.repeat(SITES, 14)
    t = [0.5, 0.8] + [1.5, 0.6] * _spread(len(x), 2, 3)
    y = t[:, 1:] * np.exp(-t[:, :1] * x[:, None] * TIMES)
    outputs = {"y": y, "index": TIMES} if curve else {"y": y[:, 2]}
    return pc.Ensemble(x={"load": x}, t=t, bounds=BOUNDS, **outputs)


def field(*, curve=True, bias=0.03, **noise):
    x = np.repeat(SITES, 2)
    y = decay(x[:, None], [1.2, 1.1]) + bias * np.cos(4 * x)[:, None]
    y += 0.06 * (_spread(y.size, 5).reshape(y.shape) - 0.5)
    outputs = {"y": y, "index": TIMES} if curve else {"y": y[:, 2]}
    return pc.FieldData(x={"load": x}, **outputs, **noise)


def simulator():
    return pc.Simulator(decay, bounds=BOUNDS, index=TIMES)


def _two_sources(**options):
    sources = {"a": (simulator(), field()), "b": (simulator(), field(bias=-0.02, noise_sd=0.02))}
    return pc.multi_source_model(sources, measurement_bias=True)


def _nonseparable(**options):
    emulator = pc.NonseparableEmulator.fit(runs(), separable=True, **options)
    return pc.calibration_model(emulator, field(noise_sd=0.02), trend="constant")


#: From a name to a function of the options of `fit`, which builds the model.
MODELS = {
    "flagp": lambda **options: pc.flagp_model(
        runs(), field(), discrepancy=pc.BasisDiscrepancy("linear"), **options
    ),
    "flagp_paper": lambda **options: pc.flagp_model(
        runs(), field(), algorithm="paper", n_neighbors=20, **options
    ),
    "sgasp": lambda **options: pc.sgasp_model(runs(), field(), trend="linear", **options),
    "sgasp_direct": lambda **options: pc.sgasp_model(simulator(), field(), priors={"size": 1.1}),
    "svdgp": lambda **options: pc.svdgp_model(runs(), field(), n_basis=2, **options),
    "svdgp_fixed": lambda **options: pc.svdgp_model(
        runs(curve=False), field(curve=False), hyperparameters="fixed", **options
    ),
    "oss": lambda **options: pc.oss_model(runs(curve=False), field(curve=False), **options),
    "multi_source": _two_sources,
    "nonseparable": _nonseparable,
}


def run_with_checkpoint(function, path):
    """A design with a category among its controls, on the calling thread's process."""
    from concurrent.futures import ThreadPoolExecutor

    design = pd.DataFrame({"metal": ["Cu", "Al"] * 3, "rate": np.linspace(0.5, 2, 6)})
    with ThreadPoolExecutor(1) as pool:
        options = {"checkpoint": path, "executor": pool, "progressbar": False}
        return pc.run_design(function, design, bounds={"rate": (0.5, 2)}, index=TIMES, **options)


def design_with_checkpoint(function, path):
    """A sequential design that uses its whole budget."""
    from concurrent.futures import ThreadPoolExecutor

    own = pc.Simulator(function, bounds=BOUNDS, index=TIMES)
    with ThreadPoolExecutor(1) as pool:
        options = {"checkpoint": path, "executor": pool, "progressbar": False, "random_seed": 0}
        return pc.sequential_design(own, field(bias=0, noise_sd=0.02), max_runs=14, **options)


def checkpointed(x, theta):
    if theta[0] > 1.9:
        raise ValueError("too fast")
    return np.exp(-theta[0] * TIMES) * (1 + (x["metal"].iloc[0] == "Cu"))


def signatures():
    """Every public callable's parameters, as `[name, kind, default]`. A property has None."""

    def describe(function):
        parameters = inspect.signature(function).parameters.values()
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in parameters
            if p.name != "self"
        ]

    public = {name: getattr(pc, name) for name in pc.__all__ if name != "datasets"}
    public |= {f"datasets.{name}": getattr(pc.datasets, name) for name in pc.datasets.__all__}
    found = {}
    for name, value in public.items():
        # A fitted emulator comes from `fit` or from a file, so its constructor is no promise.
        found[name] = None if hasattr(value, "fit") else describe(value)
        for key in dir(value) if isinstance(value, type) else ():
            if not key.startswith("_"):
                member = getattr(value, key)
                found[f"{name}.{key}"] = describe(member) if callable(member) else None
    return found
