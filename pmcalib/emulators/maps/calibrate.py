"""Size a fitted emulator's variance by its leave-one-out errors."""

from dataclasses import replace

import numpy as np

from pmcalib.emulators.maps.error_scale import fit_error_scale
from pmcalib.emulators.maps.outputs import MappedSurrogate, OutputMaps
from pmcalib.emulators.maps.prepare import Prepared
from pmcalib.emulators.options import scale_groups
from pmcalib.runtime.rows import distinct_rows

# The most values, and the most runs, whose errors are taken.
_MOST_VALUES, _MOST_RUNS, _FEWEST_RUNS = 2e6, 1000, 128
_FEWEST_THETAS = 8


def calibrate(
    surrogate: MappedSurrogate, prepared: Prepared, rng: np.random.Generator
) -> tuple[np.ndarray, OutputMaps]:
    """The factor on the variance of each output of its GPs, and its maps with any local scale.

    Each block of outputs has a factor of its own, but for those of an alignment.
    """
    (n, outputs), aligned = prepared.transformed.shape, prepared.aligned
    factors = np.ones(prepared.runs.outputs.shape[1])
    if prepared.metric is None:
        return factors, prepared.maps
    count = max(_FEWEST_RUNS, int(_MOST_VALUES / outputs)) if n <= _MOST_RUNS else _FEWEST_RUNS
    rows = np.sort(rng.permutation(n)[:count])
    # A calibration asks for a new theta, so all the sites that share one are left out together.
    first, fold = distinct_rows(prepared.runs.t)
    if len(first) < _FEWEST_THETAS:
        fold = distinct_rows(prepared.runs.unit_inputs())[1]
    left = surrogate.latent_leave_out(rows, fold)
    mean, variance = left.mean, left.variance + (0 if left.unseen is None else left.unseen)
    blocks = np.zeros(outputs, dtype=int)
    if aligned is not None:
        mean, variance = aligned.alignment.backward(mean - aligned.hidden[rows], variance)
    elif prepared.runs.blocks is not None:
        blocks = prepared.runs.blocks
    groups = scale_groups(prepared.runs.index, "auto") * (blocks.max() + 1) + blocks
    usual = np.bincount(groups, variance.mean(axis=0))[groups]
    weights = np.divide(1, usual, out=np.zeros(outputs), where=usual > 0)[:, None]
    weights = weights * (blocks[:, None] == np.unique(blocks))
    squares = (prepared.transformed.take(rows).read() - mean) ** 2 @ weights
    expected = variance @ weights
    if not (np.all(expected > 0) and squares.any(axis=0).all()):
        return factors, prepared.maps
    ratios = squares / expected
    levels, scale = ratios.mean(axis=0), None
    if len(rows) == n:
        pooled, points = np.mean(ratios / levels, axis=1), surrogate.latent_inputs()
        level, scale = fit_error_scale(points, prepared.metric, pooled, min(outputs, 2))
        levels *= level
    factors *= prepared.optimism * (levels[blocks] if aligned is None else levels[0])
    return factors, replace(prepared.maps, scale=scale)
