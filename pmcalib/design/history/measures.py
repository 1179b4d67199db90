"""The measures of implausibility, their cut-offs, and how often they lose the truth."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import stats

from pmcalib.backend.runtime.messages import listing, warn

#: The definition, for wherever users meet the word.
MISFIT = "A misfit is the gap between a measured value and its prediction, in sds."
_NAMES = {
    "maximum": "largest misfit",
    "second": "second largest misfit",
    "multivariate": "multivariate misfit",
}
# The default takes the maximum of at most this many values, and the second largest of more. At a
# cut-off of 3, that loses the truth at most 3% of the time (validation/history.py).
_MOST_FOR_MAXIMUM = 10
# Beyond this many it raises the cut-off, so that no more of them are expected to pass it by chance.
# That holds the loss under 2% if the errors are independent, and 5% if not (the same study).
_MOST_AT_CUTOFF = 75


@dataclass(frozen=True)
class Measure:
    """One measure of `count` misfits. `cutoff` is on its own scale."""

    name: str
    count: int
    cutoff: float

    @classmethod
    def choose(cls, name: str, cutoff: float, count: int) -> "Measure":
        """From a user's `measure`, and `cutoff` in sds."""
        if name not in ("auto", *_NAMES):
            raise ValueError(
                f"measure={name!r} is unknown. Use one of {listing(['auto', *_NAMES])}."
            )
        if isinstance(cutoff, bool) or not isinstance(cutoff, Real) or not 0 < cutoff < np.inf:
            raise ValueError(f"`cutoff` is {cutoff!r}. Give a positive number of sds, such as 3.")
        if name == "second" and count < 2:
            raise ValueError(
                "measure='second' needs two measured values, and `field` has one. Use 'maximum'."
            )
        cutoff = float(cutoff)
        tail = 2 * stats.norm.sf(cutoff)
        if name == "multivariate":
            if cutoff > 10:
                raise ValueError(
                    f"`cutoff` is {cutoff:g}, but is in sds even for measure='multivariate', which "
                    "turns it into the chi-squared quantile that is as rare. Give about 3."
                )
            return cls(name, count, float(stats.chi2.isf(tail, count)))
        if name == "auto":
            name = "maximum" if count <= _MOST_FOR_MAXIMUM else "second"
            if count > _MOST_AT_CUTOFF and tail:
                cutoff = float(stats.norm.isf(tail / 2 * _MOST_AT_CUTOFF / count))
        measure = cls(name, count, cutoff)
        # A low cut-off is the user's choice. What they may not expect is how the chances add up.
        if measure.risk > max(0.05, 10 * tail):
            # The tail probability of the misfit of that rank has a beta distribution.
            safe = stats.norm.isf(stats.beta.ppf(0.01, measure.rank, count + 1 - measure.rank) / 2)
            warn(
                f"With {count} measured values, a `cutoff` of {cutoff:.3g} on the {_NAMES[name]} "
                f"rules out the true parameters {measure.risk:.0%} of the time, if the errors are "
                f"independent. For 1%, give measure={name!r} with cutoff={safe + 0.05:.1f}, or "
                f"leave both at their defaults. {MISFIT}"
            )
        return measure

    @property
    def rank(self) -> int:
        """Which misfit it takes, counted from the largest."""
        return 2 if self.name == "second" else 1

    @property
    def risk(self) -> float:
        """The chance of ruling out the truth, if the standardised errors are independent."""
        if self.name == "multivariate":
            return float(stats.chi2.sf(self.cutoff, self.count))
        return float(stats.binom.sf(self.rank - 1, self.count, 2 * stats.norm.sf(self.cutoff)))

    def __str__(self) -> str:
        return f"{_NAMES[self.name]} of {self.count}, at most {self.cutoff:.3g}"
