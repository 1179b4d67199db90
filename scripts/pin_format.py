"""Save an emulator of each kind in the current format, which every later release must open.

Usage: python -m scripts.pin_format
It leaves every file that exists as it is.
"""

import json
import warnings

import numpy as np
import pandas as pd

import pmcalib as pc
from pmcalib.emulators.storage import FORMAT_VERSION
from tests.emulators.maps.test_defaults import case, on_site
from tests.emulators.test_imperfect import fitted
from tests.emulators.test_shortcuts import fitted as with_shortcuts
from tests.emulators.test_storage import FIXTURES, awkward_runs, probe
from tests.releases import programs


def beside_noise():
    runs = awkward_runs()
    y = np.c_[runs.y, np.random.default_rng(0).normal(size=90)]
    return pc.GPEmulator.fit(pc.Ensemble(t=runs.t, x=runs.x, y=y, log_scale="k (W/m K)"))


def dated():
    """Runs on their own grids of zoned dates, one of which failed."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2024-03-28", tz="Europe/Berlin")
    t, days = (
        rng.random((30, 2)),
        [np.r_[0, np.sort(rng.uniform(0, 6, 20 + i)), 6] for i in range(30)],
    )
    y = [(1 + a) * np.exp(-b * own) for (a, b), own in zip(t, days, strict=True)]
    y[7] = np.full(len(y[7]), np.nan)
    index = [start + pd.to_timedelta(own, "D") for own in days]
    with warnings.catch_warnings(action="ignore"):
        return pc.GPEmulator.fit(pc.Ensemble(t=t, y=y, index=index))


# Between them they hold every kind of map.
MAKERS = {
    "GPEmulator-{}": beside_noise,
    "GPEmulator-{}-aligned": lambda: case("aligned log"),
    "GPEmulator-{}-dated": dated,
    "GPEmulator-{}-gaps": lambda: fitted("gaps"),
    "LocalGPEmulator-{}-noise": lambda: fitted("noise"),
    "LocalGPEmulator-{}-shortcuts": lambda: with_shortcuts("both"),
    "LocalGPEmulator-{}": lambda: case("log"),
    "PPGaSPEmulator-{}": lambda: case("mixed PP-GaSP"),
    "OnSiteEmulator-{}": on_site,
    "NonseparableEmulator-{}": lambda: pc.NonseparableEmulator.fit(programs.runs(), separable=True),
}

listing = FIXTURES / "predictions.json"
saved = json.loads(listing.read_text())
for pattern, make in MAKERS.items():
    name = pattern.format(FORMAT_VERSION)
    if not (path := FIXTURES / f"{name}.nc").exists():
        emulator = make()
        emulator.save(path)
        found = probe(emulator)
        saved[name] = {key: [float(f"{v:.10g}") for v in found[key].data.ravel()] for key in found}
        print(emulator)
rows = [f" {json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(saved.items())]
listing.write_text("{\n" + ",\n".join(rows) + "\n}\n")
