"""What a type checker tells a user of the package."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import pmcalib as pc
from pmcalib.emulators.joint.source import JointEmulator

ROOT = Path(__file__).parents[1]

# Every line with a comment must give that error, and no other line may give any.
SNIPPET = """
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import assert_type

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import pmcalib as pc

data = pc.datasets.ball_drop()
runs, field = data.runs, data.field
assert_type(runs, pc.Ensemble)
assert_type(pc.datasets.bayarri().simulator, pc.Simulator)
assert_type(pc.datasets.box_coutie(as_curve=True).runs, pc.Ensemble)
assert_type(pc.GPEmulator.fit(runs, n_basis=3), pc.GPEmulator)
assert_type(pc.load_emulator(Path("a.nc")).predict(t={"C": 0.1}, x=[[0.2]]), xr.Dataset)

bounds, mixed = {"a": (0, 1), "b": (0, 2)}, {"a": 1.0, "b": [1, 2]}
pc.Ensemble(t=pd.DataFrame(), y=xr.Dataset(), x=mixed, index=range(3), bounds=bounds)
pc.FieldData(y=[np.ones(2), np.ones(3)], index=[[1, 2], [1, 2, 3]], noise_sd={"u": 0.1})
pc.latin_hypercube(10, {"a": [0, 1]}, random_seed=np.random.default_rng())
pc.flagp_model(runs, field, priors=mixed, n_neighbors=20, executor=ThreadPoolExecutor())
pc.svdgp_model(runs, field, discrepancy=pc.BasisDiscrepancy("kernels", period=[None, 360]))
simulator = pc.Simulator(lambda x, theta: x @ theta, bounds=bounds)
pc.run_design(simulator, pd.DataFrame()).failures
sources = {"a": (simulator, field), "b": (pc.GPEmulator.fit(runs), field)}
pc.multi_source_model(sources, discrepancy={"a": pc.GaSP(), "b": None})
pc.cross_validate(pc.GPEmulator, runs, n_basis=3)
pc.plot_runs(runs, field, ax=plt.subplots()[1]).set_title("Runs")

pc.GPEmulater  # attr-defined
pc.datasets.ball_drops  # attr-defined
pc.GPEmulator.fit(runs, n_bases=3)  # call-arg
pc.GPEmulator.fit(field)  # arg-type
pc.GPEmulator.fit(runs, random_seed="one")  # arg-type
pc.GPEmulator.fit(pc.datasets.bayarri().runs)  # arg-type
pc.flagp_model(runs, field, n_neighbours=20)  # call-arg
pc.sgasp_model(runs, field, n_basis=3)  # call-arg
pc.oss_model(runs, field, tolerance="low")  # arg-type
pc.calibration_model(runs, field)  # arg-type
pc.load_emulator("a.nc").predicts  # attr-defined
"""


def test_mypy_reports_a_users_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    readme = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    programs = {path.stem: path.read_text() for path in (ROOT / "examples").glob("*.py")}
    programs |= {"readme": "\n".join(readme), "snippet": SNIPPET}
    for name, text in programs.items():
        (tmp_path / f"{name}.py").write_text(f"{text}\n# mypy: allow-untyped-defs\n")

    # From the root, mypy has the project's settings and reuses its cache.
    command = [sys.executable, "-m", "mypy", *tmp_path.glob("*.py")]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    # mypy cannot tell which keys a plain `**dict` has, whatever the function that gets it.
    pattern = r'(\w+)\.py:(\d+): error: (?!.*"\*\*dict\[).*\[([\w-]+)\]$'
    errors = re.findall(pattern, report.stdout, re.MULTILINE)
    expected = {
        ("snippet", str(number), line.partition("  # ")[2])
        for number, line in enumerate(SNIPPET.splitlines(), 1)
        if "  # " in line
    }
    assert set(errors) == expected, report.stdout + report.stderr


@pytest.mark.parametrize(
    ("preset", "emulators"),
    [
        (pc.flagp_model, [pc.LocalGPEmulator]),
        (pc.sgasp_model, [pc.PPGaSPEmulator]),
        (pc.oss_model, [pc.OnSiteEmulator]),
        (pc.svdgp_model, [pc.GPEmulator, JointEmulator]),
    ],
)
def test_a_presets_fit_options_are_those_of_fit(preset, emulators):
    [options] = typing.get_args(preset.__annotations__["fit_options"])
    keywords = {
        name: parameter.annotation
        for emulator in reversed(emulators)
        for name, parameter in inspect.signature(emulator.fit).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    assert options.__annotations__ == keywords
    assert not options.__required_keys__


def test_importing_the_package_loads_no_heavy_library():
    program = "import sys, pmcalib; pmcalib.datasets; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
