"""Let an emulator's variance follow the leave-one-out errors of the nearest runs."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.backend.runtime.records import saved_as

# These were chosen by hand.
# How much a scale that varies must gain, in log density, over a constant one.
_WORTH = 3.0
# The weights reach about as far as a run's fifth nearest neighbour.
_NEIGHBOUR = 5


@saved_as(metric="metric", points="points", ratios="ratios", prior="prior")
@dataclass(frozen=True, eq=False)
class ErrorScale:
    """A factor on the variance: a mean of the runs' `ratios`, and of 1 with the weight `prior`.

    A run's weight is ``exp(-|query * metric - point|^2)``.
    """

    metric: np.ndarray
    points: np.ndarray
    ratios: np.ndarray
    prior: float

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        factors = []
        for part in np.array_split(queries, 1 + len(queries) // 4096):
            weights = np.exp(-cdist(part * self.metric, self.points, "sqeuclidean"))
            factors.append(_weighted_mean(weights, self.ratios, self.prior))
        return np.concatenate(factors)


def _weighted_mean(weights: np.ndarray, ratios: np.ndarray, prior: float) -> np.ndarray:
    return (prior + weights @ ratios) / (prior + weights.sum(axis=1))


def fit_error_scale(
    points: np.ndarray, metric: np.ndarray, ratios: np.ndarray, freedom: float
) -> tuple[float, ErrorScale | None]:
    """A constant factor, and a scale beside it if one predicts each run's ratio from the others'.

    `ratios` are squared errors over variances, taken as chi-squared with this much `freedom`.
    """
    mean = float(ratios.mean())
    ratios = ratios / mean
    distances = cdist(points * metric, points * metric, "sqeuclidean")
    usual = np.median(np.sort(distances, axis=1)[:, min(_NEIGHBOUR, len(points) - 1)]) + 1e-300
    np.fill_diagonal(distances, np.inf)
    best = _WORTH
    factor = mean
    scale = None
    for width in (0.5 * usual, usual, 2 * usual):
        weights = np.exp(-distances / width)
        for prior in (1 / freedom, 3 / freedom):
            predicted = _weighted_mean(weights, ratios, prior)
            level = float(np.mean(ratios / predicted))
            gain = -freedom / 2 * np.sum(np.log(level * predicted))
            if gain > best:
                rates = metric / np.sqrt(width)
                best = gain
                factor = mean * level
                scale = ErrorScale(rates, points * rates, ratios, prior)
    return factor, scale
