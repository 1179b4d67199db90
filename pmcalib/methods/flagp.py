"""Modular calibration with a local GP (Hutchings, Bingham and Lawrence 2024)."""

from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm

from pmcalib.data.field import FieldData
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.basis.emulator import LocalGPEmulator
from pmcalib.methods.preset import fit_if_needed
from pmcalib.model.builder import calibration_model


def flagp_model(
    source: Any,
    field: FieldData,
    *,
    discrepancy: Discrepancy | None = None,
    trend: str | Callable[..., Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    name: str = "",
    model: pm.Model | None = None,
    **fit_options: Any,
) -> pm.Model:
    """Calibrate through an emulator that is fitted to the runs alone, and then held fixed.

    Parameters
    ----------
    source : Ensemble or a fitted emulator
    field : FieldData
    discrepancy, trend, priors, name, model
        As in `calibration_model`. There is no discrepancy by default.
    **fit_options
        For `LocalGPEmulator.fit`, such as `n_basis` and `random_seed`.
    """
    shared: dict[str, Any] = dict(
        discrepancy=discrepancy, trend=trend, priors=priors, name=name, model=model
    )
    source = fit_if_needed(source, LocalGPEmulator, fit_options, field, **shared)
    return calibration_model(source, field, **shared)
