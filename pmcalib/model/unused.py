"""Warn of a parameter that is sampled, though no simulator uses it."""

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.types import Tensor
from pmcalib.model.calibration import Calibration


def warn_of_unused(calibration: Calibration, theta: Tensor) -> None:
    """A parameter is spared if it is fixed, or if any source uses it."""
    names = calibration.domain.parameters.names
    used: set[int] = set()
    for member in calibration.members:
        columns = member.theta_map.columns.tolist()
        asked = [i for i, column in enumerate(columns) if column not in used]
        points = member.theta_map.pool(member.problem.points)[0]
        ignored = member.problem.source.ignored(points, asked)
        used.update(columns[i] for i in asked if i not in ignored)
    if len(used) == len(names):
        return
    try:
        varies = np.ptp(pm.draw(theta, draws=50, random_seed=0, mode="FAST_COMPILE"), axis=0) > 0
    except NotImplementedError:  # an improper prior has no draws
        varies = np.ones(len(names), dtype=bool)
    if unused := [name for i, name in enumerate(names) if i not in used and varies[i]]:
        warn(
            f"The simulator ignores {listing(unused)}: no value within `bounds` changed any output "
            "at the field sites, so the data can say nothing there. Check that the function reads "
            "`theta` in the order of `bounds`. If it does, fix the value in `priors`, or drop it."
        )
