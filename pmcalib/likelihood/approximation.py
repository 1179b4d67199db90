"""Every way in which a likelihood may depart from the exact one, and the record of each.

A part of the model has an exact form, and may have cheaper ones. It takes one only where its
`PosteriorRegion` allows, and then lists it in `Layout.approximations`. `model/plan.py` has the
last word on which are kept.
"""

from dataclasses import dataclass
from enum import StrEnum


class Shortcut(StrEnum):
    """The kinds of approximation. `approximate=False` allows none."""

    #: A GP discrepancy is interpolated from some of its sites.
    DISCREPANCY_KNOTS = "discrepancy_knots"
    #: An emulator's error is interpolated from some of the sites.
    EMULATOR_KNOTS = "emulator_knots"
    #: An emulator is conditioned on only the runs that matter to the posterior.
    NEARBY_RUNS = "nearby_runs"
    #: An emulator's variance comes from fewer runs than its mean.
    SHORT_VARIANCE = "short_variance"
    #: Polynomials stand in for on-site GPs near the posterior.
    POLYNOMIALS = "polynomials"
    #: A PP-GaSP's errors are correlated between outputs along only its leading shapes.
    FEWER_SHAPES = "fewer_shapes"
    #: An emulator's mean is computed at a few sites, and interpolated.
    INTERPOLATED_MEAN = "interpolated_mean"
    #: The pattern of an emulator's error over the sites stays as it is at the mode.
    FROZEN_LOADINGS = "frozen_loadings"
    #: The weights that interpolate from knots are stored as float32. It comes only with knots.
    SINGLE_PRECISION = "single_precision"


@dataclass(frozen=True)
class Approximation:
    """One shortcut that was taken.

    Attributes
    ----------
    what : str
        What was done, as a sentence for users without its full stop, such as "The discrepancy is
        interpolated from 300 of its 5000 sites".
    error : str or None
        Its measured error, as a phrase that follows a semicolon. Leave it None if the exact form
        can be evaluated: the plan then measures the change in the log density, and may refuse it.
    """

    shortcut: Shortcut
    what: str
    error: str | None = None

    def __str__(self) -> str:
        return f"{self.what}." if self.error is None else f"{self.what}; {self.error}."
