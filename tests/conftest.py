import json
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

_SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """From the name of an outside data file to its path. It skips the test if that is absent."""

    def find(name):
        if not (_SHARED / name).exists():
            pytest.skip(f"needs {name}, which is not part of the repository")
        return _SHARED / name

    return find


@pytest.fixture(scope="session")
def reference(shared):
    """From the name of a reference problem to its inputs and answers."""
    return lambda name: json.loads(shared(f"reference/{name}.json").read_text())
