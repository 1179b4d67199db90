"""Size a fitted emulator's variance by its leave-one-out errors.

The factor is the mean of ``squared error / predicted variance`` over runs, times the optimism that
those errors have for coming from the runs which chose the fit.
"""

from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.emulators.maps.error_scale import fit_error_scale
from pmcalib.emulators.maps.outputs import MappedSurrogate, OutputMaps
from pmcalib.emulators.maps.prepare import Prepared
from pmcalib.emulators.scales import scale_groups

# These were chosen by hand, and trade time against the factor's precision.
# Errors are taken at as many runs as make this many values,
_MOST_VALUES = 2e6
# but at no fewer than this,
_FEWEST_RUNS = 128
# and at no more in an ensemble above this size.
_MOST_RUNS = 1000
# With fewer distinct thetas, to leave one out would change the emulator too much.
_FEWEST_THETAS = 8


def calibrate(
    surrogate: MappedSurrogate,
    prepared: Prepared,
    rng: np.random.Generator,
    missing: np.ndarray | None = None,
) -> tuple[np.ndarray, OutputMaps]:
    """The factor on the variance of each output of its GPs, and its maps with any local scale.

    Each block of outputs has a factor of its own, but for those of an alignment. Values that
    were `missing` and have been filled in are too easy to predict, and so do not count.
    """
    n, outputs = prepared.transformed.shape
    aligned = prepared.aligned
    factors = np.ones(prepared.runs.outputs.shape[1])
    if prepared.metric is None:
        return factors, prepared.maps
    count = max(_FEWEST_RUNS, int(_MOST_VALUES / outputs)) if n <= _MOST_RUNS else _FEWEST_RUNS
    rows = np.sort(rng.permutation(n)[:count])
    # A calibration asks for a new theta, so all the sites that share one are left out together.
    first, fold = distinct_rows(prepared.runs.t)
    if len(first) < _FEWEST_THETAS:
        fold = distinct_rows(prepared.runs.unit_inputs())[1]
    if prepared.maps.noise is not None:
        return factors * prepared.optimism * _beside_noise(surrogate, rows, fold), prepared.maps
    mean, variance = left_out_transformed(surrogate, prepared, rows, fold)
    blocks = np.zeros(outputs, dtype=int)
    if aligned is None and prepared.runs.blocks is not None:
        blocks = prepared.runs.blocks
    groups = scale_groups(prepared.runs.index) * (blocks.max() + 1) + blocks
    # Each group of outputs counts equally in its block's ratio, `(runs, blocks)`.
    usual = np.bincount(groups, variance.mean(axis=0))[groups]
    weights = np.divide(1, usual, out=np.zeros(outputs), where=usual > 0)[:, None]
    weights = weights * (blocks[:, None] == np.unique(blocks))
    squares = (prepared.transformed.take(rows).read() - mean) ** 2
    if missing is not None:
        real = np.sum(squares, axis=0, where=~missing[rows])
        claimed = np.sum(variance, axis=0, where=~missing[rows])
        usual_ratio = np.divide(real, claimed, out=np.ones(outputs), where=claimed > 0)
        squares = np.where(missing[rows], variance * usual_ratio, squares)
    squares = squares @ weights
    expected = variance @ weights
    if not (np.all(expected > 0) and squares.any(axis=0).all()):
        return factors, prepared.maps
    ratios = squares / expected
    levels = ratios.mean(axis=0)
    scale = None
    if len(rows) == n:
        pooled = np.mean(ratios / levels, axis=1)
        points = surrogate.latent_inputs()
        level, scale = fit_error_scale(points, prepared.metric, pooled, min(outputs, 2))
        levels *= level
    factors *= prepared.optimism * (levels[blocks] if aligned is None else levels[0])
    return factors, replace(prepared.maps, scale=scale)


def left_out_transformed(
    surrogate: MappedSurrogate, prepared: Prepared, rows: np.ndarray, fold: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predictions of the transformed outputs from other folds, and their variance without noise."""
    left = surrogate.latent_leave_out(rows, fold)
    aligned = prepared.aligned
    mean = left.mean
    variance = left.variance + (0 if left.unseen is None else left.unseen)
    if left.noise is not None:
        variance = np.maximum(variance - left.noise, 0)
    if aligned is not None:
        mean, variance = aligned.alignment.backward(mean - aligned.hidden[rows], variance)
    return mean, variance


def _beside_noise(surrogate: MappedSurrogate, rows: np.ndarray, fold: np.ndarray) -> float:
    """Noise hides the emulator's own errors, so they may widen it, but never narrow it."""
    left = surrogate.latent_leave_out(rows, fold)
    weights = 1 / (left.variance.mean(axis=0) + 1e-300)
    ratios = (left.true - left.mean) ** 2 @ weights / (left.variance @ weights + 1e-300)
    return max(1.0, float(ratios.mean()))
