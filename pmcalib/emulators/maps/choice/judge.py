"""Compare warps, transforms and alignment by a shared GP's leave-one-out predictive density.

A calibration sees an emulator's error beside the measurements' noise. So a value `y` whose
leave-one-out prediction has mean `m` and variance `v`, in natural units, scores

    log t(y; m, v + s^2) - log t(y; y, s^2)

for Student's t and noise of sd `s`. The score is averaged over values and over a few plausible `s`.
It is 0 for an exact emulator, and negative for any other.
"""

from dataclasses import dataclass

import numpy as np

from pmcalib.emulators.maps.alignment import align, overlap
from pmcalib.emulators.maps.choice.registration import SplineCurves, register
from pmcalib.emulators.maps.choice.shared_gp import SharedGP
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.scales import group_sd

# These were chosen by hand, and `validation/unseen.py` checks them.
# Each `s` is one of these shares of an output's spread, or of its value.
_NOISE_SHARES = (1e-3, 1e-2, 1e-2)
# A value counts as at least this share of the spread, or a tail at 1e-100 would outweigh a curve.
_RELATIVE_DOWN_TO = 1e-2
# What a more complex choice must gain in score.
_TIE = 0.02
#: Alignment must gain more.
ALIGNMENT_TIE = 0.1
# The likelihood is Gaussian, so false certainty must cost much. One run still should not decide.
_FREEDOM = 20
# A more complex choice may raise the mean squared error at most this many times,
_MOST_WORSE = 1.5
# and by this share of the outputs' variance.
_TRIFLE = 0.005
# Squared errors above this share of the variance are too large to linearise,
_ROUGH = 0.03
# so there a transform or alignment must cut them to this fraction.
_LEAST_BETTER = 0.7
# No map can cut the noise of a stochastic simulator, so there it need only keep up.
_KEEPS_UP = 1.2
# With more groups of outputs than this, one transform serves them all.
_MOST_CHOICES = 30


@dataclass(frozen=True, eq=False)
class Trial:
    """One choice of maps, and how well it predicts.

    Attributes
    ----------
    seen : (runs, columns)
        The values that `gp` was fitted to.
    bent, mixed : (inputs,) and (inputs, inputs) bool
        The bends and the entries of the mixing that its climb could move.
    scores, errors : (outputs,)
        The mean score, and the mean squared error as a share of the group's variance.
    warps : (runs, 2) or None
        Each run's shift and stretch, if the curves are aligned.
    noisy : bool
        Whether the simulator is stochastic.
    """

    transform: Transform
    gp: SharedGP
    seen: np.ndarray
    bent: np.ndarray
    mixed: np.ndarray
    scores: np.ndarray
    errors: np.ndarray
    warps: np.ndarray | None = None
    noisy: bool = False

    @property
    def score(self) -> float:
        """The log density of a value, relative to that under an exact emulator."""
        return float(self.scores.mean())

    @property
    def suffices(self) -> bool:
        """Whether no other trial could be clearly better."""
        return self.score > -_TIE

    def unless(self, other: "Trial", tie: float = _TIE) -> "Trial":
        """This trial, unless `other` is clearly better."""
        return other if other.score > self.score + tie and other.is_safe(self) else self

    def is_safe(self, like: "Trial") -> bool:
        """Whether its better density does not come with a few huge misses."""
        before = like.errors.mean()
        allowed = _MOST_WORSE * before + _TRIFLE
        if self.transform is not like.transform or self.warps is not like.warps:
            factor = _KEEPS_UP if self.noisy else _LEAST_BETTER
            allowed = max(min(allowed, _ROUGH), factor * before)
        return bool(self.errors.mean() <= allowed)


class Judge:
    """Tries maps on runs `y`, `(runs, outputs)`, whose `groups` share a scale."""

    def __init__(self, y: np.ndarray, groups: np.ndarray, noisy: bool = False) -> None:
        self._noisy = noisy
        self._y = y
        self._groups = np.unique(groups, return_inverse=True)[1]
        spread = self.spread(y)
        # The measurements are not known yet, so both absolute and relative noise count.
        floors = np.broadcast_arrays(spread, np.abs(y) + _RELATIVE_DOWN_TO * spread)
        self._floors = np.concatenate([share * np.array(floors) for share in _NOISE_SHARES])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each output, the sd of its group."""
        return group_sd(values.var(axis=0), self._groups) + 1e-150

    def try_out(
        self, transform: Transform, start: SharedGP, bent: np.ndarray, mixed: np.ndarray
    ) -> Trial:
        """Fit a GP to the transformed outputs."""
        z = transform.forward(self._y)
        seen = z / self.spread(z)
        gp = start.fit(seen, bent, mixed)
        scores, errors = self._score(transform, *gp.leave_out(z))
        return Trial(transform, gp, seen, bent, mixed, scores, errors, noisy=self._noisy)

    def best_transform(self, first: Trial, options: list[Transform]) -> Trial:
        """The best of `first` and the `options`, or of a choice among them for each group."""
        trials = [first]
        for option in options:
            if not trials[-1].suffices:
                trials.append(self.try_out(option, first.gp, first.bent, first.mixed))
        trials = [trial for trial in trials if trial.is_safe(first)]
        best = first.unless(max(trials, key=lambda trial: trial.score))
        if best.suffices or not 0 < self._groups.max() < _MOST_CHOICES:
            return best
        sizes = np.bincount(self._groups)
        scores = [np.bincount(self._groups, t.scores) / sizes + _TIE * (t is best) for t in trials]
        picks = np.argmax(scores, axis=0)[self._groups]
        transform = best.transform
        for k, trial in enumerate(trials):
            transform = trial.transform.where(picks == k, transform)
        if np.array_equal(transform.codes, best.transform.codes):
            return best
        return best.unless(self.try_out(transform, best.gp, first.bent, first.mixed))

    def try_aligned(self, like: Trial, positions: np.ndarray, mixed: np.ndarray) -> Trial:
        """Align the outputs under the transform of `like`, whose GP is not mixed."""
        z = like.transform.forward(self._y)
        spread = self.spread(z)
        curves = as_curves(z / spread, positions)
        warps = register(curves, like.gp.coordinates)
        seen = overlap(curves, warps)
        start = SharedGP.start(like.gp.unit, like.gp.centre, like.bent)
        gp = start.fit(seen, like.bent, like.mixed)

        def trial(gp: SharedGP, mixed: np.ndarray) -> Trial:
            aligned = align(curves, positions, warps, gp.correlation)
            mean, variance = gp.leave_out(aligned.values)
            variance += np.sum(aligned.unknown**2, axis=0)
            mean, variance = aligned.alignment.backward(mean - aligned.hidden, variance)
            # This takes in the error of interpolation.
            variance *= np.mean((z / spread - mean) ** 2) / (np.mean(variance) + 1e-300)
            scores = self._score(like.transform, mean * spread, variance * spread**2)
            return Trial(like.transform, gp, seen, like.bent, mixed, *scores, warps, self._noisy)

        plain = trial(gp, like.mixed)
        if plain.suffices or not mixed.any() or plain.score < like.score - ALIGNMENT_TIE:
            return plain
        return plain.unless(trial(gp.fit(seen, like.bent, mixed), mixed))

    def _score(
        self, transform: Transform, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Trial.scores` and `errors`, from predictions `(runs, outputs)` in the GP's terms."""
        mean, slope = transform.backward(mean)
        with np.errstate(over="ignore", invalid="ignore"):
            total = 1 + np.maximum(variance, 0) * (slope / self._floors) ** 2
            squares = ((self._y - mean) / self._floors) ** 2 / total
            costs = np.log(total) + (_FREEDOM + 1) * np.log1p(squares / _FREEDOM)
            errors = np.mean(((self._y - mean) / self.spread(self._y)) ** 2, axis=0)
        return -np.nan_to_num(costs, nan=1e3, posinf=1e3).mean(axis=(0, 1)) / 2, errors


def as_curves(y: np.ndarray, positions: np.ndarray) -> SplineCurves:
    """Outputs `(runs, positions * variables)` in the order of their positions."""
    order = np.argsort(positions)
    return SplineCurves(
        y.reshape(len(y), len(positions), -1)[:, order].swapaxes(1, 2), positions[order]
    )
