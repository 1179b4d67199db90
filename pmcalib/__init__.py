"""Bayesian calibration of computer models in PyMC."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Each public name's module is imported at first use, which keeps `import pmcalib` instant.
_HOMES = {
    "BasisDiscrepancy": "models.basis_discrepancy",
    "Ensemble": "data.ensemble",
    "FieldData": "data.field",
    "GPEmulator": "emulators.gp",
    "LocalGPEmulator": "emulators.local_gp",
    "calibration_model": "models.builder",
    "compute_log_likelihood": "analysis.log_likelihood",
    "datasets": "datasets",
    "fit_map": "analysis.map",
    "flagp_model": "models.flagp",
    "load_emulator": "emulators.storage",
    "predict": "analysis.predict",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcalib' has no attribute {name!r}")
    module = importlib.import_module(f"pmcalib.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
