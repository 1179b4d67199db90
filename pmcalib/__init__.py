"""Bayesian calibration of computer models in PyMC."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Each public name's module is imported at first use, which keeps `import pmcalib` instant.
_HOMES = {
    "BasisDiscrepancy": "discrepancies.basis.discrepancy",
    "Ensemble": "data.ensemble",
    "FieldData": "data.field",
    "GPEmulator": "emulators.basis.emulator",
    "GaSP": "discrepancies.gasp.discrepancy",
    "LocalGPEmulator": "emulators.basis.emulator",
    "NonseparableEmulator": "emulators.nonseparable.emulator",
    "OnSiteEmulator": "emulators.on_site.emulator",
    "PPGaSPEmulator": "emulators.ppgasp.emulator",
    "SGaSP": "discrepancies.gasp.discrepancy",
    "Simulator": "data.simulator",
    "calibration_model": "model.builder",
    "compute_log_likelihood": "analysis.log_likelihood",
    "cross_validate": "analysis.validation",
    "datasets": "datasets",
    "fit_map": "analysis.map",
    "flagp_model": "methods.flagp",
    "latin_hypercube": "design.latin",
    "leave_one_site_out": "analysis.site_validation",
    "load_emulator": "emulators.storage",
    "loo_pit": "analysis.pit",
    "multi_source_model": "methods.multi_source",
    "on_site_design": "design.on_site",
    "oss_model": "methods.oss",
    "plot_basis": "plots.basis",
    "plot_main_effects": "plots.effects",
    "plot_prediction": "plots.prediction",
    "plot_runs": "plots.runs",
    "plot_validation": "plots.validation",
    "predict": "analysis.prediction.predict",
    "run_design": "design.run",
    "sgasp_model": "methods.sgasp",
    "sobol_indices": "analysis.sensitivity",
    "svdgp_model": "methods.svdgp",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcalib' has no attribute {name!r}")
    module = importlib.import_module(f"pmcalib.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
