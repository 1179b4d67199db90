"""The papers' test problems. Each is a function that returns its data."""

import importlib
from typing import Any

_HOMES = {
    "ball_drop": "flagp",
    "bayarri": "gasp",
    "box_coutie": "gasp",
    "five_sources": "gasp",
    "imploding_cylinder": "svdgp",
    "kraichnan_orszag": "nonseparable",
    "lorenz96": "gasp",
    "on_site_problem": "oss",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcalib.datasets' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pmcalib.datasets.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
