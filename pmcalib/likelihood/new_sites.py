"""How closely a prediction at many new sites follows the correlations between them.

A process is drawn jointly at the measured sites and at some new ones, the *knots*. The rest are
interpolated, and what that leaves of their variances is drawn independently.
"""

from pmcalib.backend.runtime.messages import warn

#: What the knots may leave, as a mean share of the variance that the measured sites leave.
TOLERANCE = 1e-4
#: The most new sites that become knots.
MOST_KNOTS = 1000
_NOTICEABLE = 0.1


class Shortfall:
    """Warns, once, if the most knots are far too few for `what`."""

    def __init__(self, what: str) -> None:
        self._unsaid = [what]

    def check(self, share: float) -> None:
        if share > _NOTICEABLE:
            said = self._unsaid
            self._unsaid = []
            for what in said:
                warn(
                    f"{what} has too much detail to be drawn jointly at so many new sites, so part "
                    "of it is independent between them. Each site's own interval is right, but "
                    "that of a sum or a difference of sites may not be. For those, ask for at most "
                    f"{MOST_KNOTS} sites in `x`."
                )
