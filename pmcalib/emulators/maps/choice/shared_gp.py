"""A quick GP with one correlation for all outputs, on which maps are learned and compared.

The correlation of two runs is ``exp(-|c - c'|^2)``, in the coordinates
``c = (bend(unit, bends) * rates) @ mixing``. One climb moves the warp along with the rates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from pmcalib.gp.descent import climb
from pmcalib.gp.hyperprior import weak_prior
from pmcalib.gp.kernels import DEFAULT_POWER, GAUSSIAN, correlation
from pmcalib.gp.marginal import Marginal
from pmcalib.gp.process import Process
from pmcalib.gp.warp import bend, evening_bends

# These were chosen by hand, and `validation/unseen.py` checks them.
# The GP is fitted to this many principal components. More would cost time, and count for little.
_N_COMPONENTS = 16
# Components count by the root of their error. With a variance each (0), the negligible ones would
# decide. With one for all (1), the worst alone would.
_POOLING = 0.5
# The limits of the log rates, the bends and the entries of the mixing.
_LOG_RATES = -9.0, 5.0
_BENDS = -20.0, 20.0
_MIXINGS = -10.0, 10.0
_MOST_LOG_NUGGET = 3.0
# The slopes of the log priors, which have heavy tails: on a bend, and on an entry of the mixing.
_BEND_COST = 0.5
_MIXING_COST = 1.0


def least_nugget(runs: int) -> float:
    """The smallest nugget that stays clear of the rounding in a correlation matrix."""
    return 1e-13 * max(runs, 100)


@dataclass(frozen=True, eq=False)
class SharedGP:
    """The GP at one value of its hyperparameters.

    Attributes
    ----------
    unit : (runs, inputs)
        Within the unit cube.
    centre : (inputs,)
        The bends that the prior favours.
    bends, rates : (inputs,)
    mixing : (inputs, inputs)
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
        """The runs' `c`, `(runs, inputs)`."""
        return (bend(self.unit, self.bends)[0] * self.rates) @ self.mixing

    @cached_property
    def correlation(self) -> np.ndarray:
        """The runs' correlation matrix, with the nugget."""
        matrix = correlation(GAUSSIAN, np.ones(len(self.rates)), self.coordinates, self.coordinates)
        matrix.flat[:: len(matrix) + 1] += self.nugget
        return matrix

    @cached_property
    def precision(self) -> np.ndarray:
        return linalg.inv(self.correlation, check_finite=False)

    def with_fixed_warp(self) -> "SharedGP":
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
        """Climb from here on `y`, `(runs, outputs)`, for about `most` evaluations or fewer.

        The rates and the nugget move, with the bends that `bent`, `(inputs,)`, marks and the
        entries of the mixing that `mixed`, `(inputs, inputs)`, marks.
        """
        n, inputs = self.unit.shape
        components = _components(y)
        sizes = [inputs, 1, inputs, inputs**2]

        def unpack(vector: np.ndarray) -> "SharedGP":
            return replace(
                self,
                rates=np.exp(vector[:inputs]),
                nugget=float(np.exp(vector[inputs])),
                bends=vector[inputs + 1 : 2 * inputs + 1],
                mixing=vector[2 * inputs + 1 :].reshape(inputs, inputs),
            )

        # The likelihood is flat in the log of a tiny nugget, so a climb could not raise one.
        logs = np.log(np.append(self.rates, max(self.nugget, 1e-6)))
        nuggets = np.log(least_nugget(n)), _MOST_LOG_NUGGET
        summit = climb(
            lambda vector: unpack(vector).log_posterior(components, mixed),
            np.concatenate([logs, self.bends, self.mixing.ravel()]),
            np.concatenate([np.ones(inputs + 1, dtype=bool), bent, mixed.ravel()]),
            np.repeat([_LOG_RATES, nuggets, _BENDS, _MIXINGS], sizes, axis=0),
            scale=n,
            tolerance=0.025,
            patience=4,
            most=most,
        )
        return unpack(summit.point)

    def log_posterior(self, y: np.ndarray, mixed: np.ndarray) -> tuple[float, np.ndarray]:
        """Given `y`, with its gradient by the log rates, log nugget, bends and mixing."""
        scaled, by_bend = bend(self.unit, self.bends)
        scaled *= self.rates
        coordinates = scaled @ self.mixing
        process = Process(GAUSSIAN, DEFAULT_POWER, np.ones(len(self.rates)), self.nugget)
        likelihood = Marginal(coordinates, y, pooling=_POOLING).evaluate(process)
        # The log correlation of two runs is minus their squared distance.
        pairs = likelihood.by_log_correlation + likelihood.by_log_correlation.T
        by_coordinates = 2 * (pairs @ coordinates - pairs.sum(axis=1)[:, None] * coordinates)
        by_scaled = by_coordinates @ self.mixing.T

        log_prior, by_prior = weak_prior(np.log(np.append(self.rates, self.nugget)))
        # Absolute values, rounded off at zero so that they have a gradient.
        excess = self.bends - self.centre
        excess_size = np.hypot(1, excess)
        leak = self.mixing * mixed
        leak_size = np.hypot(0.1, leak)
        log_prior -= _BEND_COST * excess_size.sum() + _MIXING_COST * leak_size.sum()
        gradient = [
            np.sum(by_scaled * scaled, axis=0) + by_prior[:-1],
            likelihood.gradient[-2:-1],
            np.sum(by_scaled * by_bend, axis=0) * self.rates - _BEND_COST * excess / excess_size,
            (scaled.T @ by_coordinates - _MIXING_COST * leak / leak_size).ravel(),
        ]
        return likelihood.value + log_prior, np.concatenate(gradient)

    def fold_errors(self, y: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The squared error of each of the runs `out`, predicted from the others."""
        gaps = self.precision[out] @ (y - y.mean(axis=0))
        return np.sum(np.linalg.solve(self.precision[np.ix_(out, out)], gaps) ** 2, axis=1)


def _components(y: np.ndarray) -> np.ndarray:
    """The leading principal components' scores, with squares that sum to about 1."""
    left, values, _ = linalg.svd(y - y.mean(axis=0), full_matrices=False, check_finite=False)
    return (left * values)[:, :_N_COMPONENTS] / (np.linalg.norm(values) + 1e-300)
