"""Standard errors that were worked out from the noisy value itself, such as the root of a count.

As weights they favour the runs whose noise made them small, and a count of 0 would be exact. Their
variance is about a quadratic in the value, so that is taken at the simulator's mean instead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmcalib.emulators.imperfect.replicates import Replicates

#: From runs to the mean and variance of an emulator of them, at their own inputs.
type Smooth = Callable[[Replicates], tuple[np.ndarray, np.ndarray]]

# These were chosen by hand. Fewer runs than this cannot show the quadratic.
_LEAST_RUNS = 12
# The quadratic must explain this many times the share of the variances that chance would.
_BEYOND_CHANCE = 5.0
# While the mean is sought, no variance is below this share of its output's average.
_FLOOR = 0.3
# The variances follow the noise if they move by this share of what the quadratic says.
_FOLLOWS = 0.4
# Gauss-Hermite quadrature with three nodes.
_STEPS = np.sqrt(3) * np.array([-1, 0, 1])
_WEIGHTS = np.array([1, 4, 1]) / 6


def steady_variances(data: Replicates, smooth: Smooth) -> Replicates:
    """The same runs, with variances that owe nothing to their own noise."""
    if data.variance is None or len(data.runs) < _LEAST_RUNS:
        return data
    y = data.runs.outputs.read()
    counts = data.counts[:, None]
    given = data.variance * counts
    usual = given.mean(axis=0)
    varies = np.ptp(given, axis=0) > 1e-6 * given.max(axis=0)
    if not varies.any():
        return data
    law = _fit_law(y, given)
    fitted = law(y)
    unexplained = np.minimum(
        (given - fitted)[:, varies].var(axis=0) / given[:, varies].var(axis=0), 1
    )
    if 1 - unexplained.mean() < min(0.8, _BEYOND_CHANCE * 2 / len(y)):
        return data

    mean, variance = smooth(replace(data, variance=np.maximum(given, _FLOOR * usual) / counts))
    nodes = [np.maximum(law(mean + step * np.sqrt(variance)), 0) for step in _STEPS]
    expected = np.tensordot(_WEIGHTS, nodes, 1)
    at_value = np.maximum(fitted, 0)
    scale = varies / (expected + 0.05 * usual + 1e-150)
    moved = (given - expected) * scale
    claimed = (at_value - expected) * scale
    if np.sum(moved * claimed) <= _FOLLOWS * np.sum(claimed**2):
        return data
    # A run keeps its ratio to the quadratic, which may be its length. Where that fits badly, it
    # changes little. Where the mean lies beyond it, the run must still not pass for exact.
    expected = np.maximum(expected, np.minimum(variance, 0.05 * usual))
    slack = 0.1 * expected
    doubt = np.abs(given - fitted) / 2
    steady = (given + slack) * ((expected + doubt) / (at_value + slack + doubt + 1e-300))
    return replace(data, variance=np.where(varies, steady, given) / counts)


def _fit_law(y: np.ndarray, variance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Each output's variance as a quadratic in its value, with errors relative to its size."""
    centre = y.mean(axis=0)
    spread = y.std(axis=0) + 1e-150
    usual = variance.mean(axis=0) + 1e-300

    def powers(values: np.ndarray) -> np.ndarray:
        return ((values - centre) / spread)[..., None] ** np.arange(3)

    design = powers(y)
    weights = np.ones(y.shape)
    for _ in range(3):
        weighted = design * weights[..., None]
        inverse = np.linalg.pinv(np.einsum("nki,nkj->kij", weighted, design), hermitian=True)
        moments = np.einsum("nki,nk->ki", weighted, variance / usual)
        terms = np.einsum("kij,kj->ki", inverse, moments)
        weights = 1 / (np.maximum(np.sum(design * terms, axis=2), 0) + 0.1) ** 2
    return lambda values: usual * np.sum(powers(values) * terms, axis=2)
