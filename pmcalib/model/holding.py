"""At thousands of sites, hold an emulator's loadings still, if the posterior stays as it is."""

import warnings
from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.inference.pilot import Pilot
from pmcalib.model.calibration import Calibration, Member
from pmcalib.priors.book import Priors

#: With fewer sites, moving loadings are cheap enough.
FEWEST_SITES = 2500
_N_DRAWS = 32
# The most sd of the change in log density. That bounds the shift of any mean, in its own sds.
_TOLERANCE = 0.08


def held_if_harmless(moving: Calibration, priors: Priors, pilot: Pilot) -> Calibration:
    """The calibration with `Focus.holds`, if its density is nearly the same about the mode."""
    members = [*map(_holding, moving.members)]
    wanted = any(member.focus and member.focus.holds for member in members)
    if not wanted or not _n_moving(moving) or len(pilot.modes) > 1:
        return moving
    with warnings.catch_warnings(action="ignore"):  # building `moving` gave any already
        held = Calibration.build(members, moving.shared, priors)
    if _n_moving(held) == _n_moving(moving):
        return moving
    exact, rough = (_densities(own, pilot) for own in (moving, held))
    # The pilot's draws are too wide, and on a curved ridge most of them miss it.
    best = np.argsort(-exact)[: max(len(exact) // 2, 1)]
    with np.errstate(invalid="ignore"):
        return held if np.std(rough[best] - exact[best]) <= _TOLERANCE else moving


def _holding(member: Member) -> Member:
    if member.focus is None or member.units or member.problem.points.n_sites < FEWEST_SITES:
        return member
    return replace(member, focus=replace(member.focus, holds=True))


def _n_moving(calibration: Calibration) -> int:
    return sum(term.n_moving for term in calibration.likelihood.terms)


def _densities(calibration: Calibration, pilot: Pilot) -> np.ndarray:
    likelihood = calibration.likelihood
    buffer = calibration.likelihood.pack(calibration.y)
    each = (calibration.vectors(pilot.values | {"theta": own}) for own in pilot.theta[:_N_DRAWS])
    with one_blas_thread():
        return np.array([likelihood.log_density(vectors, buffer) for vectors in each])
