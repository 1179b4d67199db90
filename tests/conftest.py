import gc
import json
import os
from functools import partial
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import pmcalib as pc
from pmcalib.backend.runtime import announce

matplotlib.use("Agg")
# Collecting graphs' many small objects at the usual rate takes an eighth of the time.
gc.set_threshold(100_000, 20, 20)
# What a test prints must not depend on how long it takes.
announce._PATIENCE = float("inf")

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

_REFERENCE = Path(__file__).parent / "fixtures" / "reference"
_SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption(
        "--all-off",
        action="store_true",
        help="turn off tapes, and build with approximate=False and reparametrize=False",
    )


def pytest_configure(config):
    if config.getoption("--all-off"):
        os.environ["PMCALIB_TAPES"] = "0"
        for name in (name for name in dir(pc) if name.endswith("_model")):
            setattr(pc, name, partial(getattr(pc, name), approximate=False, reparametrize=False))


@pytest.fixture(scope="session")
def shared():
    """From the name of an outside data file to its path. It skips the test if that is absent."""

    def find(name):
        if not (_SHARED / name).exists():
            pytest.skip(f"needs {name}, which is not part of the repository")
        return _SHARED / name

    return find


@pytest.fixture(scope="session")
def reference():
    """From the name of a reference problem to its inputs and answers."""
    return lambda name: json.loads((_REFERENCE / f"{name}.json").read_text())
