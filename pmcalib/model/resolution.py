"""Let parts that approximate suit themselves to the mode that a pilot has found."""

import numpy as np

from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.conditionals import conditionals_of
from pmcalib.model.calibration import Calibration


def refine(calibration: Calibration, values: Values) -> bool:
    """Return whether the pilot, whose mode is at `values`, should be run again."""
    members = calibration.members
    shared = calibration.shared
    ends = np.cumsum([0, *(len(member.problem.y) for member in members)])
    parts = [
        (part, member.view, slice(*ends[i : i + 2]))
        for i, member in enumerate(members)
        for part in member.parts.values()
    ]
    parts += [] if shared is None else [(shared.part, shared.view, slice(None))]
    if not (parts := [own for own in parts if own[0].is_provisional]):
        return False
    try:
        conditionals = conditionals_of(calibration.likelihood, calibration.y)
        residual, variance = conditionals.points(vectors := calibration.vectors(values))
    except ValueError:  # fixed values at which the simulator fails
        return False
    likelihood = calibration.likelihood
    pull = residual / variance
    density = float(likelihood.log_density(vectors, likelihood.pack(calibration.y)))
    again = [
        part.refine(view(values), density, pull[at], 1 / variance[at]) for part, view, at in parts
    ]
    return any(again)
