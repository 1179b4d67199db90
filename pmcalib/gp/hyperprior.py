"""Priors on a GP's hyperparameters, and the posterior mode that one gives with a `Marginal`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmcalib.gp.descent import LogDensity, climb
from pmcalib.gp.kernels import DEFAULT_POWER
from pmcalib.gp.marginal import Marginal
from pmcalib.gp.process import MIN_NUGGET, Process

# The limits of the search, chosen by hand. Beyond these rates an input of the unit cube is idle, or
# makes every run independent of the others.
_RATES = 1e-4, 300.0
#: With this nugget a process is noise.
MOST_NUGGET = 1e3
# The process variance of noisy runs, whose mean square is about 1.
_VARIANCES = 1e-4, 1e6


def weak_prior(logs: np.ndarray) -> tuple[float, np.ndarray]:
    """``log(rate) ~ Normal(-0.5, 2)``: about the input's range, give or take a factor of 50.

    Like each of these priors, it takes the logs of the rates and then of the nugget,
    `(inputs + 1,)`, and returns a log density and its gradient.
    """
    z = (logs + 0.5) / 2
    z[-1] = 0
    return -float(z @ z) / 2, -z / 2


def lagp_prior(logs: np.ndarray, diameter: float) -> tuple[float, np.ndarray]:
    """laGP's ``rate^-2 ~ Gamma(1.5, 3.9074 / diameter)``, for the design's squared `diameter`.

    As in laGP, there is no Jacobian.
    """
    terms = 3.9074 / diameter * np.exp(-2 * logs[:-1])
    return -float(np.sum(logs[:-1] + terms)), np.append(2 * terms - 1, 0)


def robust_prior(logs: np.ndarray, runs: int, outputs: int) -> tuple[float, np.ndarray]:
    """Gu's (2019) jointly robust prior, ``t^a exp(-b t)``, shared out among the `outputs`.

    With ``c = runs^(-1 / inputs)``, ``t = c sum(rates) + nugget`` and ``b = c (a + inputs)``.
    """
    exponent = 0.2  # the `a` that the paper recommends for emulation
    inputs = len(logs) - 1
    spacing = runs ** (-1 / inputs)
    terms = np.exp(logs)
    terms[:-1] *= spacing
    rate = spacing * (exponent + inputs)
    total = terms.sum()
    value = exponent * np.log(total) - rate * total
    return value / outputs, terms * (exponent / total - rate) / outputs


class ProcessMode(NamedTuple):
    """Where a climb ended. The log density is -inf if the covariance was singular at its start.

    `ratio` is that of `Marginal.evaluate`.
    """

    log_density: float
    process: Process
    ratio: float


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """What is assumed of a GP before its runs are seen.

    Attributes
    ----------
    codes, power
        The kernels to choose from. See `gp.kernels`.
    rates : (inputs,) or None
    nugget : float or None
        Either stays fixed if it is given.
    density : callable
        One of this module's priors.
    """

    codes: Sequence[int]
    power: float = DEFAULT_POWER
    rates: np.ndarray | None = None
    nugget: float | None = None
    least_nugget: float = MIN_NUGGET
    density: LogDensity = weak_prior

    def free_rates(self, points: np.ndarray) -> np.ndarray:
        """Which rates these runs can estimate. A constant input says nothing of its own."""
        return (np.ptp(points, axis=0) > 0) & (self.rates is None)

    def start(self, points: np.ndarray, code: int, rate: float, nugget: float) -> Process:
        """A process with this nugget and equal rates of this norm, but for what is fixed."""
        rates = self.rates
        if rates is None:
            free = self.free_rates(points)
            rates = np.where(free, rate / np.sqrt(max(free.sum(), 1)), 1.0)
        return Process(code, self.power, rates, nugget if self.nugget is None else self.nugget)

    def find_mode(
        self, marginal: Marginal, start: Process, ratio: float = 1.0, *, tolerance: float = 0.01
    ) -> ProcessMode:
        """`climb` the posterior of the logs of the rates, the nugget and the noise's `ratio`."""
        noise = marginal.noise
        ratios = 1.0, 1.0
        if noise is not None:
            highest = np.clip(1, noise.least, noise.most)
            ratios = noise.least / _VARIANCES[1], highest / _VARIANCES[0]
        limits = [*[_RATES] * len(start.rates), (self.least_nugget, MOST_NUGGET), ratios]
        free = np.append(self.free_rates(marginal.points), [self.nugget is None, noise is not None])
        initial = np.append(start.rates, [start.nugget, ratio])

        def unpack(logs: np.ndarray) -> tuple[Process, float]:
            values = np.where(free, np.exp(logs), initial)
            return replace(start, rates=values[:-2], nugget=float(values[-2])), float(values[-1])

        def log_density(logs: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _, _ = marginal.evaluate(*unpack(logs))
            log_prior, slope = self.density(logs[:-1])
            gradient[:-1] += slope
            return value + log_prior, gradient

        logs = np.log(np.maximum(initial, 1e-300))  # a nugget may be fixed at zero
        summit = climb(
            log_density, logs, free, np.log(limits), scale=len(marginal), tolerance=tolerance
        )
        return ProcessMode(summit.log_density, *unpack(summit.point))


def best_mode(modes: Sequence[ProcessMode]) -> ProcessMode:
    """The highest, or the first of those that tie."""
    return max(modes, key=lambda mode: mode.log_density)
