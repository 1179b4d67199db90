"""What a notebook shows: well formed, short, and with no user's text as markup."""

import re
from html import escape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmcalib as pc
from tests.support import PLAIN, as_sequential_result

RATE, ALLOY, LEVEL, TIME, SPEED = (f"<u>{name}&$" for name in ("k", "alloy", "Cu", "time", "v"))
BOUNDS, GRID = {RATE: (0.5, 2)}, pd.Series(np.linspace(0, 1, 5), name=TIME)
QUIET = {"progressbar": False, "random_seed": 0}


def shown(thing, *names):
    """The text of a card, which must hold these names as text."""
    html = thing._repr_html_()
    assert "<u>" not in html and not re.search(r"[;\"](color|background):(?!inherit|none)", html)
    text = " ".join(ElementTree.fromstring(html).itertext())
    assert [name for name in names if name not in text] == []
    return text


def decay(x, t):
    return np.exp(-t[0] * GRID.to_numpy())


decay.__name__ = SPEED
SIMULATOR = pc.Simulator(decay, bounds=BOUNDS, index=GRID)
FIELD = pc.FieldData(y=[decay(None, [1.0])], index=GRID, noise_sd=0.01)


@pytest.fixture(scope="module")
def runs():
    t, x = np.linspace(0.5, 2, 24), np.array([LEVEL, "Al"] * 12)
    y = np.exp(-np.outer(t, GRID)) + (x == LEVEL)[:, None]
    return pc.Ensemble(t={RATE: t}, x={ALLOY: x}, y={SPEED: y}, index=GRID, log_scale=RATE)


def test_data(runs):
    shown(runs, "24 runs", RATE, ALLOY, LEVEL, f"{TIME} from 0 to 1", SPEED, "0.5 to 2, log scale")
    field = pc.FieldData(
        x={ALLOY: [LEVEL] * 2}, y={SPEED: [1, 2], "w": [3, 4]}, noise_sd=[[0.1, 0.2]]
    )
    shown(field, ALLOY, LEVEL, SPEED, "4 measurements", "1 site", "sd 0.1 to 0.2", "1 to 4")
    dated = pc.FieldData(x={TIME: pd.to_datetime(["2020-01-02", "2021-03-04"])}, y=[1, 2])
    shown(dated, TIME, "2020-01-02 to 2021-03-04", "to be estimated")
    shown(SIMULATOR, RATE, TIME, SPEED)
    grids = {SPEED: [1, 2], "w": [1]}
    shown(pc.Simulator(print, bounds=BOUNDS, controls=ALLOY, index=grids), ALLOY, SPEED)
    shown(pc.Ensemble(t=[1000.001, 1000.002], y=[1, 2]), "1000.001 to 1000.002", "scalar")
    shown(pc.datasets.five_sources(5), "frequency = 3.14159", "source5")


@pytest.mark.parametrize("kind", [name for name in pc.__all__ if name.endswith("Emulator")])
def test_emulators(kind, runs):
    if kind == "CustomEmulator":
        emulator = pc.CustomEmulator(decay, bounds=BOUNDS, controls={ALLOY: (0, 1)}, index=GRID)
    else:
        plain = {} if kind == "NonseparableEmulator" else PLAIN | {"transform": "log"}
        emulator = getattr(pc, kind).fit(runs, **QUIET, **plain)
        shown(emulator, "24 runs", LEVEL, *["log outputs"] * bool(plain))
    shown(emulator, kind, RATE, ALLOY, TIME, SPEED)


def test_failed_runs_and_a_sequential_design(runs):
    failures = pd.DataFrame({RATE: [1, 2], "cause": "raised <u>oops"})
    rounds = pd.DataFrame({"widening": [3.0, np.nan]}, index=[12, 24])
    result = as_sequential_result(runs, failures=failures, rounds=rounds, converged=False)
    shown(result, "budget ran out", "raised <u>oops", "widening", RATE)
    assert "widening" not in shown(result.extend(runs), "48 runs", "raised <u>oops")


def test_results(runs):
    match = pc.history_match(SIMULATOR, FIELD, n_points=200, **QUIET)
    shown(match, RATE, "1 wave", f"{match.volume:.3g}")
    far = pc.FieldData(y=[decay(None, [9.0])], index=GRID, noise_sd=0.01)
    with pytest.warns(UserWarning, match="Nothing is left"):
        shown(pc.history_match(SIMULATOR, far, n_points=200, **QUIET), RATE, "Nothing is left")
    model = pc.calibration_model(SIMULATOR, FIELD, priors={RATE: pm.Uniform.dist(1.04, 2)})
    found = pc.diagnose(pc.fit_map(model, restarts=1), model=model)
    shown(found, RATE, *(finding.code for finding in found.findings))
    assert any(RATE in shown(finding, finding.code) for finding in found.findings)
    # Results that are xarray's show themselves.
    indices = pc.sobol_indices(SIMULATOR, n_samples=8, **QUIET)._repr_html_()
    assert "<u>" not in indices and escape(RATE) in indices


def test_large_data_make_a_short_card_and_stay_unread(monkeypatch):
    rng = np.random.default_rng(0)
    t = pd.DataFrame(rng.random((30, 200))).add_prefix("x" * 500)
    y = {f"v{k}": np.outer(t.iloc[:, k], np.arange(1, 9)) for k in range(200)}
    runs = pc.Ensemble(t=t, y=y)
    monkeypatch.setattr(type(runs._core.outputs), "chunks", None)
    field = pc.FieldData(
        x={"id": np.arange(2000).astype(str).astype(object) + "a"}, y=np.ones(2000)
    )
    assert len(shown(runs, "and 188 more", "and 194 more")) < 2500
    assert len(shown(field, "2000 sites", "and 1994 more")) < 300
