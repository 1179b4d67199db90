import json
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

_SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """From a name under ../shared to its path. It skips the test where that is absent."""

    def find(name):
        if not (_SHARED / name).exists():
            pytest.skip(f"needs ../shared/{name}")
        return _SHARED / name

    return find


@pytest.fixture(scope="session")
def reference(shared):
    """From the name of a reference problem to its inputs and answers."""
    return lambda name: json.loads(shared(f"reference/{name}.json").read_text())
