"""A quick GP with one correlation for all outputs, on which maps are learned and compared."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from pmcalib.gp.descent import descend, until_flat
from pmcalib.gp.fit import weak_prior
from pmcalib.gp.warp import bend, evening_bends

_N_COMPONENTS = 16
_MOST_BEND = 20.0
# The slopes of the priors, which have heavy tails: on a bend, and on an entry of the mixing.
_BEND_COST = 0.5
_MIXING_COST = 1.0


def least_nugget(runs: int) -> float:
    """The smallest nugget that stays clear of the rounding in a correlation matrix."""
    return 1e-13 * max(runs, 100)


@dataclass(frozen=True, eq=False)
class SharedGP:
    """A Gaussian correlation in ``(bend(unit, bends) * rates) @ mixing``.

    Attributes
    ----------
    unit : (runs, inputs)
        Within the unit cube.
    centre : (inputs,)
        The bends that the prior favours.
    """

    unit: np.ndarray
    centre: np.ndarray
    bends: np.ndarray
    rates: np.ndarray
    mixing: np.ndarray
    nugget: float

    @classmethod
    def start(cls, unit: np.ndarray, bends: np.ndarray, learned: np.ndarray) -> "SharedGP":
        """With the given `bends`, but those `learned` begin by evening out the design."""
        inputs = unit.shape[1]
        bends = np.where(learned, evening_bends(unit), bends)
        return cls(unit, bends, bends, np.full(inputs, 1.5 / np.sqrt(inputs)), np.eye(inputs), 1e-3)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """Of the runs, in lengthscales."""
        return (bend(self.unit, self.bends)[0] * self.rates) @ self.mixing

    @cached_property
    def correlation(self) -> np.ndarray:
        """With the nugget."""
        matrix = _gaussian(self.coordinates)
        matrix.flat[:: len(matrix) + 1] += self.nugget
        return matrix

    @cached_property
    def precision(self) -> np.ndarray:
        return linalg.inv(self.correlation, check_finite=False)

    def frozen(self) -> "SharedGP":
        """The same GP, with its warp taken into `unit`, where new rates cannot turn the mixing."""
        spans = np.ptp(self.coordinates, axis=0) + 1e-9
        flat = np.zeros(len(self.bends))
        unit = (self.coordinates - self.coordinates.min(axis=0)) / spans
        return SharedGP(unit, flat, flat, spans, np.eye(len(flat)), self.nugget)

    def leave_out(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each run's mean and variance given the others, both shaped like `y`."""
        diagonal = np.diag(self.precision)[:, None]
        error = self.precision @ (y - y.mean(axis=0)) / diagonal
        return y - error, np.mean(error**2 * diagonal, axis=0) / diagonal

    def fit(
        self, y: np.ndarray, bent: np.ndarray, mixed: np.ndarray, *, most: int = 100
    ) -> "SharedGP":
        """Climb from here, moving the bends and the entries of the mixing that the masks mark.

        The principal components of `y` count by the root of their error. Equal shares would let
        the negligible ones decide, and one pooled variance would heed the worst alone.
        """
        n, inputs = self.unit.shape
        weights = _components(y)
        free = np.concatenate([np.ones(inputs + 1, dtype=bool), bent, mixed.ravel()])
        least = least_nugget(n)
        # The likelihood is flat in the log of a tiny nugget, so a climb could not raise one.
        logs = np.log(np.append(self.rates, max(self.nugget, 1e-6)))
        origin = np.concatenate([logs, self.bends, self.mixing.ravel()])
        ranges = [(-9, 5), (np.log(least), 3), (-_MOST_BEND, _MOST_BEND), (-10, 10)]
        limits = np.repeat(ranges, [inputs, 1, inputs, inputs**2], axis=0)

        def unpack(z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
            vector = origin.copy()
            vector[free] = z
            bends = vector[inputs + 1 : 2 * inputs + 1]
            mixing = vector[2 * inputs + 1 :]
            return vector[:inputs], np.exp(vector[inputs]), bends, mixing.reshape(inputs, inputs)

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            log_rates, nugget, bends, mixing = unpack(z)
            scaled, by_bend = bend(self.unit, bends)
            rates = np.exp(log_rates)
            scaled *= rates
            coordinates = scaled @ mixing
            value, by_coordinates, by_nugget = _log_likelihood(coordinates, nugget, weights)
            by_scaled = by_coordinates @ mixing.T
            prior, by_prior = weak_prior(log_rates)
            excess = bends - self.centre
            leak = mixing * mixed
            far = np.hypot(1, excess)
            leaky = np.hypot(0.1, leak)
            value += prior - _BEND_COST * far.sum() - _MIXING_COST * leaky.sum()
            gradient = [
                np.sum(by_scaled * scaled, axis=0) + by_prior,
                [by_nugget],
                np.sum(by_scaled * by_bend, axis=0) * rates - _BEND_COST * excess / far,
                (scaled.T @ by_coordinates - _MIXING_COST * leak / leaky).ravel(),
            ]
            return -value, -np.concatenate(gradient)[free]

        options = {"maxfun": most, "maxls": 8, "ftol": 0.0, "gtol": 0.05}
        stop = until_flat(4, 0.1)
        z = descend(cost, origin[free], limits=limits[free], scale=n, stop=stop, **options).x
        log_rates, nugget, bends, mixing = unpack(z)
        return replace(self, bends=bends, rates=np.exp(log_rates), mixing=mixing, nugget=nugget)

    def fold_errors(self, y: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The squared error of each of the runs `out`, predicted from the others."""
        gaps = self.precision[out] @ (y - y.mean(axis=0))
        return np.sum(np.linalg.solve(self.precision[np.ix_(out, out)], gaps) ** 2, axis=1)


def _components(y: np.ndarray) -> np.ndarray:
    """The leading principal components' scores, with squares that sum to about 1."""
    left, values, _ = linalg.svd(y - y.mean(axis=0), full_matrices=False, check_finite=False)
    return (left * values)[:, :_N_COMPONENTS] / (np.linalg.norm(values) + 1e-300)


def _gaussian(coordinates: np.ndarray) -> np.ndarray:
    centred = coordinates - coordinates.mean(axis=0)
    matrix = centred @ (2 * centred.T)
    squares = np.diag(matrix) / 2
    matrix -= squares
    matrix -= squares[:, None]
    # The floor keeps slow subnormal numbers out of the factor.
    return np.exp(np.clip(matrix, -100, 0, out=matrix), out=matrix)


def _log_likelihood(
    coordinates: np.ndarray, nugget: float, weights: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """With the variances profiled out, and its gradients by the coordinates and the log nugget."""
    n = len(weights)
    matrix = _gaussian(coordinates)
    matrix.flat[:: n + 1] += nugget
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True)
    if failed:
        return -1e3 * n, 0 * coordinates, 0.0
    half = linalg.lapack.dtrtri(factor, lower=True)[0]
    whitened = half @ weights
    solved = half.T @ whitened
    roots = np.linalg.norm(whitened, axis=0) + 1e-150
    twice = (solved * (n / roots / roots.sum())) @ solved.T - half.T @ half
    by_nugget = nugget * np.trace(twice) / 2
    twice *= matrix
    by_coordinates = 2 * (twice @ coordinates - twice.sum(axis=1)[:, None] * coordinates)
    return -n * np.log(roots.sum()) - np.log(np.diag(factor)).sum(), by_coordinates, by_nugget
