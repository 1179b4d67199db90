"""Decide, from the modes of successive pilots, which knots a GP discrepancy needs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pmcalib.discrepancies.gasp.site_knots import SiteKnots

# The interpolation's error, as a sum of squares in noise sds, for each knot. The error has about
# as many degrees of freedom as there are knots, so this is its size in each, beside the noise's.
_TOLERANCE = 0.05
# Fewer knots than this cost little, and must leave less: a smoother process has less certain
# lengthscales, and is more often smoother than the simulator's own slopes.
_CHEAP = 400
# Knots that leave up to this many times the tolerance still give a pilot that can be believed.
_SLACK = 4.0
_FEWEST = 32
_MOST = 2000
_MOST_ENTRIES = 60_000_000
_MOST_ROUNDS = 6
# A discrepancy whose fit has a smaller sum of squares may as well be fine-grained noise, which no
# knots can follow. The prior makes that matter most for a few sites, which can stay exact.
_FAINT = 100.0
_FEW = 1200
_EXCESS = 2.0
# Residuals whose `likeness` is greater hold a pattern. It is finer than the knots if the second
# remains after a fit by them, which by itself makes neighbours unlike.
ALIKE = 4.0
_STILL_ALIKE = 1.0


class Mode(NamedTuple):
    """What a pilot found.

    Attributes
    ----------
    lengthscales : (inputs,)
    weights : (points,)
        The process variance over the noise's.
    squares : float
        The fitted discrepancy's sum of squares, in noise sds.
    alike, still_alike : float
        The `likeness` of the residuals, before and after a least-squares fit by the knots.
    excess : float
        How far their mean square at each point is above 1, in standard errors.
    """

    log_density: float
    lengthscales: np.ndarray
    weights: np.ndarray
    squares: float
    alike: float = 0.0
    still_alike: float = 0.0
    excess: float = 0.0


class Resolution:
    """The knots of one GP, as pilots refine them.

    Parameters
    ----------
    places : (points, inputs)
    ranges : (inputs,)
    count : int or None
        The number that the user asked for.

    Attributes
    ----------
    knots : SiteKnots or None
        None once the exact process has proved the better choice.
    start : (inputs,) or None
        The lengthscales from which the next pilot should climb, if not the usual ones.
    is_coarse : bool
        Whether the last pilot needed more knots than it may have.
    """

    def __init__(
        self, code: int, power: float, places: np.ndarray, ranges: np.ndarray, count: int | None
    ) -> None:
        self._place: Callable[..., SiteKnots] = partial(SiteKnots, code, power, places)
        self._ranges = ranges
        self._count = count
        self._points = len(places)
        self._most = count or min(_MOST, max(300, _MOST_ENTRIES // len(places)))
        self.knots: SiteKnots | None = self._even(
            count or min(self._most, 64 * min(len(ranges), 3))
        )
        self.start: np.ndarray | None = None
        self.is_coarse = False
        self._rounds = 0
        self._gave_up = False
        self._unsure = False
        #: The best mode from which shorter lengthscales have been tried.
        self._tried: Mode | None = None

    def _spacing(self, count: int) -> np.ndarray:
        return self._ranges * count ** (-1 / len(self._ranges))

    def _even(self, count: int) -> SiteKnots:
        """`count` knots that are ready for detail as fine as they can follow, along any input."""
        lengthscales = np.minimum(self._ranges / 2, 8 * self._spacing(count))
        return self._place(lengthscales, np.ones(self._points), lambda count: 0.0, count)

    def _allowed(self, count: int) -> float:
        if count < _FEWEST or self._count:
            return 0.0
        # What is left passes for noise, whose variance must move by little beside its own error.
        return min(_TOLERANCE * count * min(1, count / _CHEAP) ** 2, np.sqrt(self._points / 8))

    def _misses(self, knots: SiteKnots, mode: Mode) -> bool:
        return knots.error(mode.lengthscales, mode.weights) > _SLACK * _TOLERANCE * len(knots)

    def refine(self, mode: Mode) -> bool:
        """Suit the knots to a mode. Return whether the old ones may have misled the pilot."""
        if (old := self.knots) is None:
            return False
        self._rounds += 1
        if (
            mode.squares < _FAINT
            and mode.alike < ALIKE
            and self._points <= _FEW
            and not self._count
        ):
            self.knots = None
            # An exact pilot is dear, and finds nothing new unless such detail is there to explain.
            return mode.excess > _EXCESS or self._misses(old, mode)
        spent = (len(old) >= self._most and self._rounds > 1) or self._rounds > _MOST_ROUNDS
        misled = self._misses(old, mode)
        more = min(self._most, 4 * len(old))
        hidden = mode.alike > ALIKE and mode.still_alike > _STILL_ALIKE
        if (
            (tried := self._tried)
            and mode.log_density < tried.log_density - 3
            and (spent or not (misled or hidden))
        ):
            # The model prefers to take the pattern for noise, or else these knots cannot tell.
            self._tried = None
            self._gave_up = True
            self.start = tried.lengthscales
            self._unsure = misled or hidden
            self._keep(self._place(tried.lengthscales, tried.weights, self._allowed, self._most))
            return True
        untried = hidden or (mode.alike > ALIKE and not tried)
        if untried and not (misled or spent or self._gave_up):
            # Beside a smooth fit, no slope leads to the short lengthscales that a pattern needs.
            self._tried = mode if not tried or mode.log_density > tried.log_density else tried
            self.start = self._spacing(more)
            self._keep(self._even(more))
            return True
        again = misled and not spent
        new = self._place(
            mode.lengthscales, mode.weights, self._allowed, more if again else self._most
        )
        self._keep(new)
        self.start = mode.lengthscales
        coarse = (self._unsure if self._gave_up else hidden) or self._misses(new, mode)
        self.is_coarse = coarse and self.knots is not None
        return again

    def _keep(self, knots: SiteKnots) -> None:
        self.knots = None if len(knots) > 0.7 * self._points and not self._count else knots
