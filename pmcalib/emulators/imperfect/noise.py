"""Learn the noise of a stochastic simulator: from `y_sd`, from replicates, or from residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmcalib.emulators.imperfect.fit_scatter import (
    from_errors,
    independent_outputs,
    level_of,
    split_outputs,
)
from pmcalib.emulators.imperfect.replicates import Replicates
from pmcalib.emulators.maps.scatter import Scatter
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.scales import scale_groups

# These were chosen by hand, and `validation/imperfect_runs.py` checks the coverage that they give.
# Replicates measure the noise if there are this many spare runs,
_LEAST_SPARE = 10
# at this share of the distinct inputs.
_LEAST_SHARE = 0.2
# The most draws of the noise that are used, which bounds the time.
_MOST_DRAWS = 1500
# Where only residuals show the noise, this share of each run's variance is the average one.
_EVENED = 0.3


@dataclass(frozen=True, eq=False)
class RunNoise:
    """The noise of the transformed outputs.

    Attributes
    ----------
    variance : (means, outputs)
        Of each mean of replicates.
    doubt : float
        The factor by which that may be wrong: 1 from `y_sd`, and inf if only its pattern is known.
    draws, claimed : (draws, outputs)
        Noise that replicates have shown, correlations and all, and the variance expected of it.
    scatter : Scatter
        Of one run at any inputs.
    """

    variance: np.ndarray
    doubt: float
    draws: np.ndarray
    claimed: np.ndarray
    scatter: Scatter

    def project(self, columns: np.ndarray, projection: np.ndarray) -> np.ndarray:
        """The variance `(means, k)` of the weights ``outputs[columns] @ projection``."""
        variance = self.variance[:, columns] @ projection**2
        if len(self.draws):
            expected = self.claimed[:, columns] @ projection**2 + 1e-300
            ratio = np.mean((self.draws[:, columns] @ projection) ** 2 / expected, axis=0)
            variance *= ratio
        return variance


@dataclass(frozen=True, eq=False)
class RunResiduals:
    """Some `rows` of the transformed means, less their leave-one-out predictions.

    `variance` is that of the predictions, without noise. Both arrays are `(rows, outputs)`.
    `nugget` is the part of it, for each output, that the GPs could put down to neither the inputs
    nor the noise.
    """

    rows: np.ndarray
    errors: np.ndarray
    variance: np.ndarray
    nugget: np.ndarray


def learn_noise(
    data: Replicates, points: np.ndarray, slope: np.ndarray, residuals: RunResiduals | None
) -> RunNoise:
    """`slope` is that of the transform at each mean. A first guess needs no `residuals`."""
    counts = data.counts[:, None]
    part = split_outputs(scale_groups(data.runs.index))
    some = np.random.default_rng(0).permutation(len(data.owner))[:_MOST_DRAWS]
    draws = data.contrasts[some] / slope[data.owner[some]]
    owner = data.owner[some]
    if data.variance is not None:
        variance = data.variance / slope**2
        return _stated_noise(variance, counts, points, part, draws, owner, residuals)

    measured = len(draws) >= _LEAST_SPARE and np.mean(counts > 1) >= _LEAST_SHARE
    doubt = _doubt(draws) if measured else np.inf
    if not measured:
        if residuals is None:
            spread = np.var(data.runs.outputs.read() / slope.mean(axis=0), axis=0)
            guess = Scatter(np.empty((len(part), 0)), spread)
            return RunNoise(spread / counts, doubt, draws[:0], draws[:0], guess)
        draws = np.vstack([draws, _noise_in(residuals, counts[residuals.rows])])
        owner = np.append(owner, residuals.rows)
    at, which, number = np.unique(owner, return_inverse=True, return_counts=True)
    average = sparse.csr_array((1 / number[which], (which, np.arange(len(owner)))))
    freedom = number[:, None] * independent_outputs(draws, part)
    level = level_of(points[at], average @ draws**2, freedom, part)
    scatter = from_errors(draws if level is None else draws / np.sqrt(level(points[owner])), level)
    single = scatter.variance(points)
    if measured:
        return RunNoise(single / counts, doubt, draws, single[owner], scatter)
    # Residuals that happen to be small would make their own runs look exact.
    single = (1 - _EVENED) * single + _EVENED * single.mean(axis=0)
    return RunNoise(single / counts, doubt, draws[:0], draws[:0], scatter)


def _stated_noise(
    variance: np.ndarray,
    counts: np.ndarray,
    points: np.ndarray,
    part: np.ndarray,
    draws: np.ndarray,
    owner: np.ndarray,
    residuals: RunResiduals | None,
) -> RunNoise:
    """The noise when `y_sd` gives the `variance` of each mean, `(means, outputs)`.

    That says nothing of correlations between outputs. They come from the `draws` that replicates
    gave at the means `owner`, or else from the residuals.
    """
    single = variance * counts
    few = slice(None, None, 1 + len(points) // _MOST_DRAWS)
    exact = np.full((len(points), part.max() + 2), np.inf)
    level = level_of(points[few], single[few], exact[few], part)
    factor = np.ones(single.shape) if level is None else level(points)
    if len(draws) < _LEAST_SPARE or not draws.any():  # copies of one run show no noise
        if residuals is None or not _is_correlated(residuals, variance[residuals.rows]):
            scatter = Scatter(np.empty((len(part), 0)), np.mean(single / factor, axis=0), level)
            return RunNoise(variance, 1.0, draws[:0], draws[:0], scatter)
        owner = residuals.rows
        unit = residuals.errors / np.sqrt(variance[owner] + residuals.variance + 1e-300)
        draws = unit * np.sqrt(single[owner] / (np.mean(unit**2, axis=0) + 1e-300))
    scatter = from_errors(draws / np.sqrt(factor[owner]), level)
    floor = 1e-3 * single.mean(axis=0)
    return RunNoise(variance, _doubt(draws), draws, single[owner] + floor, scatter)


def _doubt(draws: np.ndarray) -> float:
    """One plus two standard errors of a variance from these draws, relative to its size."""
    return 1 + 2 * np.sqrt(2 / len(draws))


def _is_correlated(residuals: RunResiduals, noise: np.ndarray) -> bool:
    """Whether the GPs' nuggets are `noise` that several outputs share, and so adds up in a weight.

    Were they a roughness of the mean instead, they would add to the error of each output.
    """
    if noise.shape[1] < 2:
        return False
    weights = 1 / (noise + residuals.variance + 1e-300)
    rough = np.mean(residuals.nugget * weights)
    return bool(rough > 0.02 and np.mean(residuals.errors**2 * weights) < 1 - rough / 2)


def _noise_in(residuals: RunResiduals, counts: np.ndarray) -> np.ndarray:
    """The residuals, shrunk to the size of one run's noise."""
    squares = residuals.errors**2 * counts
    emulation = residuals.variance * counts
    noise = squares.mean(axis=0) / 2 + 1e-300
    for _ in range(10):  # runs at which the emulator is unsure say little of the noise
        share = noise / (noise + emulation)
        weights = share**2 + 1e-12
        estimate = np.sum(weights * (squares - emulation), axis=0) / weights.sum(axis=0)
        noise = np.maximum(estimate, 0.02 * np.median(squares, axis=0)) + 1e-300
    share = noise / (noise + emulation)
    errors = residuals.errors * np.sqrt(counts * share)
    return errors * np.sqrt(noise / (np.mean(errors**2, axis=0) + 1e-300))


def bias_of(transform: Transform, z: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How far the transform of the mean lies above the mean `z` of the noisy transformed values.

    The mean of a logarithm is not the logarithm of the mean, however many runs there are.
    """
    sd = np.sqrt(variance)
    slope = transform.backward(z)[1]
    up, down = (transform.backward(z + step)[1] for step in (sd, -sd))
    return sd * (up - down) / 4 / np.where(slope == 0, np.inf, slope)
