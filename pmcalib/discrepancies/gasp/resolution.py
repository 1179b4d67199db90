"""Decide which knots among the sites a GP discrepancy needs, from what is found at the mode.

The first search for the mode has a few evenly spread knots. After each search the first of these
rules that applies gives the next knots:

1. The data show almost no discrepancy, and the sites are few: use the exact process.
2. A trial of short lengthscales has given a worse mode: go back to the mode before it, for good.
3. The knots were far too few for the mode's lengthscales: take more, and search again.
4. The residuals hold a pattern: try more knots, and search again from short lengthscales.
5. Otherwise: choose the final knots for the mode's lengthscales.

`validation/sites.py` compares the resulting posteriors with exact ones.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pmcalib.backend.runtime.rows import split_by
from pmcalib.discrepancies.gasp.site_knots import SiteKnots
from pmcalib.discrepancies.kernel import Kernel

# The constants below were chosen by hand, and `validation/sites.py` measures their joint effect.
# The interpolation's error, as a sum of squares in noise sds, for each knot. The error has about
# as many degrees of freedom as there are knots, so this is its size in each, beside the noise's.
_TOLERANCE = 0.05
# Fewer knots than this cost little, and must leave less: a smoother process has less certain
# lengthscales, and is more often smoother than the simulator's own slopes.
_CHEAP = 400
# Knots that leave up to this many times the tolerance still give a mode that can be believed.
_SLACK = 4.0
_FEWEST = 32
# A step costs the cube of the knots, and their number times that of the places.
_MOST = 2000
_MOST_ENTRIES = 60_000_000
# Each repeated search has up to this many times the knots of the last.
_GROWTH = 4
_MOST_REPEATS = 6
# Knots at more than this share of the places save too little time.
_WORTHWHILE = 0.7
# A discrepancy whose fit has a smaller sum of squares may as well be fine-grained noise, which no
# knots can follow. The prior makes that matter most for a few places, which can stay exact.
_FAINT = 100.0
_FEW = 1200
# Residuals whose mean square is this many standard errors above 1 may hold such fine detail.
_EXCESS = 2.0
# Residuals whose neighbours are alike by this many standard errors hold a pattern.
_ALIKE = 4.0
# It is finer than the knots if this remains after a fit by them, which makes neighbours unlike.
_STILL_ALIKE = 1.0
# A mode whose log density is lower by this much is worse.
_WORSE = 3.0


class Fit(NamedTuple):
    """The discrepancy at the mode. It has a *copy* for each label or variable among the outputs.

    Attributes
    ----------
    lengthscales : (inputs,)
    weights : (places,)
        The process variance over the noise's.
    squares : float
        The fitted discrepancy's sum of squares, in noise sds.
    residuals : (copies, places)
        Standardised leave-one-out residuals, which are NaN where a copy has no measurement.
    """

    log_density: float
    lengthscales: np.ndarray
    weights: np.ndarray
    squares: float
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class Resolution:
    """The knots of one GP, and what the searches so far have shown.

    Attributes
    ----------
    places : (places, inputs)
    output : (places,) int
        Each place's knot along the index.
    ranges : (inputs,)
    n_requested : int or None
        The user's `n_site_knots`.
    knots : SiteKnots or None
        None for the exact process.
    start : (inputs,) or None
        The lengthscales from which the next search should climb, if not the usual ones.
    fallback : Fit or None
        The best mode from which short lengthscales have been tried.
    is_final : bool
        Whether no further search can change the knots.
    is_coarse : bool
        Whether the discrepancy needs more knots than it may have.
    """

    kernel: Kernel
    places: np.ndarray
    output: np.ndarray
    ranges: np.ndarray
    n_requested: int | None
    knots: SiteKnots | None = None
    start: np.ndarray | None = None
    n_searches: int = 0
    fallback: Fit | None = None
    is_final: bool = False
    is_coarse: bool = False

    def with_first_knots(self) -> "Resolution":
        """Ready for the first search."""
        count = self.n_requested or min(self._most, 64 * min(len(self.ranges), 3))
        return replace(self, knots=self._even_knots(count))

    def refine(self, fit: Fit) -> tuple["Resolution", bool]:
        """Apply the module's rules. Also return whether the search must be repeated."""
        knots = self.knots
        if knots is None or self.is_final:
            return self, False
        too_few = self._are_too_few(knots, fit)
        has_pattern, is_finer = self._pattern(knots, fit)
        is_full = len(knots) >= self._most and self.n_searches > 0
        can_grow = not is_full and self.n_searches < _MOST_REPEATS
        more = min(self._most, _GROWTH * len(knots))

        is_small = len(self.places) <= _FEW and not self.n_requested
        if is_small and fit.squares < _FAINT and not has_pattern:
            # An exact search is dear, and finds nothing new unless fine detail is there to explain.
            squares = fit.residuals[~np.isnan(fit.residuals)] ** 2
            excess = (squares.mean() - 1) * np.sqrt(len(squares) / 2)
            return replace(self, knots=None), too_few or bool(excess > _EXCESS)

        fallback = self.fallback
        is_unsure = too_few or is_finer
        is_worse = fallback is not None and fit.log_density < fallback.log_density - _WORSE
        if fallback is not None and is_worse and not (is_unsure and can_grow):
            # The model prefers to take the pattern for noise, or else these knots cannot tell.
            return self._final(fallback, is_unsure), True

        if can_grow and too_few:
            return self._next(self._suited_knots(fit, more), fit.lengthscales), True

        if can_grow and (is_finer or (has_pattern and fallback is None)):
            # Beside a smooth fit, no slope leads to the short lengthscales that a pattern needs.
            best = fit if fallback is None or fit.log_density > fallback.log_density else fallback
            trial = self._next(self._even_knots(more), self._spacing(more))
            return replace(trial, fallback=best), True

        return self._final(fit, is_finer), False

    @property
    def _most(self) -> int:
        return self.n_requested or min(_MOST, max(300, _MOST_ENTRIES // len(self.places)))

    def _spacing(self, count: int) -> np.ndarray:
        """Along each input, between so many knots on a grid."""
        return self.ranges * count ** (-1 / len(self.ranges))

    def _even_knots(self, count: int) -> SiteKnots:
        """`count` knots that are ready for detail as fine as they can follow, along any input."""
        lengthscales = np.minimum(self.ranges / 2, 8 * self._spacing(count))
        weights = np.ones(len(self.places))
        return SiteKnots.choose(self.kernel, self.places, lengthscales, weights, lambda _: 0, count)

    def _suited_knots(self, fit: Fit, most: int) -> SiteKnots:
        """As many as the `fit` needs, up to `most`."""
        return SiteKnots.choose(
            self.kernel, self.places, fit.lengthscales, fit.weights, self._allowed, most
        )

    def _allowed(self, count: int) -> float:
        """The sum of squares, in noise sds, that so many knots may miss."""
        if count < _FEWEST or self.n_requested:
            return 0.0
        # What is left passes for noise, whose variance must move by little beside its own error.
        return min(_TOLERANCE * count * min(1, count / _CHEAP) ** 2, np.sqrt(len(self.places) / 8))

    def _are_too_few(self, knots: SiteKnots, fit: Fit) -> bool:
        missed = knots.missed_share(fit.lengthscales, fit.weights) * fit.weights.sum()
        return bool(missed > _SLACK * _TOLERANCE * len(knots))

    def _next(self, knots: SiteKnots, start: np.ndarray) -> "Resolution":
        """With these knots, unless they are so many that the exact process is as cheap."""
        is_kept = self.n_requested or len(knots) <= _WORTHWHILE * len(self.places)
        return replace(
            self, knots=knots if is_kept else None, start=start, n_searches=self.n_searches + 1
        )

    def _final(self, fit: Fit, is_unsure: bool) -> "Resolution":
        final = self._next(self._suited_knots(fit, self._most), fit.lengthscales)
        is_coarse = final.knots is not None and (is_unsure or self._are_too_few(final.knots, fit))
        return replace(final, is_final=True, is_coarse=is_coarse)

    def _pattern(self, knots: SiteKnots, fit: Fit) -> tuple[bool, bool]:
        """Whether the residuals hold a pattern, and whether that is finer than the knots."""
        copy, place = np.nonzero(~np.isnan(fit.residuals))
        residuals = fit.residuals[copy, place]
        # Neighbouring knots of one curve share measurements, so only other sites are compared.
        group = copy * (self.output.max() + 1) + self.output[place]
        metrics = [self.places[place] / unit for unit in (self.ranges, fit.lengthscales)]
        if max(_likeness(points, group, residuals) for points in metrics) < _ALIKE:
            return False, False
        for rows in split_by(copy):
            basis = knots.basis[place[rows]]
            residuals[rows] -= basis @ np.linalg.lstsq(basis.T @ basis, residuals[rows] @ basis)[0]
        return True, max(_likeness(points, group, residuals) for points in metrics) > _STILL_ALIKE


def _likeness(points: np.ndarray, group: np.ndarray, residuals: np.ndarray) -> float:
    """How alike the residuals of near neighbours in each `group` are, in standard errors.

    It is the greater of two sums of products: with the 2 nearest neighbours, and with the 12.
    """
    apart = np.column_stack([points, group * (1 + 2 * np.ptp(points, axis=0).sum())])
    near = KDTree(apart).query(apart, k=min(13, len(apart)))[1][:, 1:]
    clipped = np.clip(residuals, *np.quantile(residuals, [0.01, 0.99]))
    products = clipped[:, None] * clipped[near] * (group[:, None] == group[near])
    # Most pairs appear twice, which doubles the sum's variance.
    return max(
        float(terms.sum() / np.sqrt(2 * np.sum(terms**2) + 1e-300))
        for terms in (products[:, :2], products)
    )
