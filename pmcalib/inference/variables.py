"""What a model's graph says of its variables: which are calibrated, and what lies behind each."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.start import unwhitened


@runtime_checkable
class CalibrationOp(Protocol):
    """The Op of a calibration's observed variable."""

    def theta_name(self) -> str:
        """The name of its theta in the model."""

    def cluster_starts(self) -> np.ndarray:
        """Values of theta at which narrow modes may lie, `(starts, parameters)`."""


def calibrations(model: pm.Model) -> list[tuple[Tensor, CalibrationOp]]:
    """The theta of each calibration in the model, with the Op of its observed variable."""
    ops = [rv.owner.op for rv in model.observed_RVs if isinstance(rv.owner.op, CalibrationOp)]
    named = model.named_vars
    return [(named[op.theta_name()], op) for op in ops if op.theta_name() in named]


def thetas(model: pm.Model) -> list[Tensor]:
    """The theta of each calibration in the model."""
    return [theta for theta, _ in calibrations(model)]


def free_parents(model: pm.Model, outputs: Sequence[Tensor]) -> list[Tensor]:
    """The free variables among `outputs` or behind them, in the model's order."""
    behind = set(ancestors(outputs))
    return [rv for rv in model.free_RVs if rv in behind]


def value_shape(model: pm.Model, rv: Tensor) -> tuple[int, ...]:
    """The shape of a free variable's unconstrained value."""
    shape = model.rvs_to_values[rv].type.shape
    if None not in shape:
        return shape
    transform = unwhitened(model.rvs_to_transforms[rv])
    value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    return tuple(value.shape.eval(mode="FAST_COMPILE").tolist())
