"""Warn of a parameter that is sampled, though no simulator uses it."""

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.types import Tensor
from pmcalib.model.calibration import Calibration


def warn_of_unused(calibration: Calibration, theta: Tensor) -> None:
    """A parameter is spared if it is fixed, or if any source uses it."""
    names: dict[int, str] = {}
    used: set[int] = set()
    for member in calibration.members:
        problem = member.problem
        own = problem.domain.parameters.names
        place = range(len(own)) if member.theta is None else member.theta.tolist()
        asked = [i for i, at in enumerate(place) if at not in used]
        points = problem.points if member.units is None else member.units.pooled
        ignored = problem.source.ignored(points, asked)
        names |= dict(zip(place, own, strict=True))
        used.update(place[i] for i in asked if i not in ignored)
    if used.issuperset(names):
        return
    try:
        varies = np.ptp(pm.draw(theta, draws=50, random_seed=0, mode="FAST_COMPILE"), axis=0) > 0
    except NotImplementedError:  # an improper prior has no draws
        varies = np.ones(len(names), dtype=bool)
    if unused := [name for at, name in sorted(names.items()) if at not in used and varies[at]]:
        warn(
            f"The simulator ignores {listing(unused)}: no value within `bounds` changed any output "
            "at the field sites, so the data can say nothing there. Check that the function reads "
            "`theta` in the order of `bounds`. If it does, fix the value in `priors`, or drop it."
        )
