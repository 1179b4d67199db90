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


def calibrate(
    surrogate: MappedSurrogate, prepared: Prepared, rng: np.random.Generator
) -> tuple[float, OutputMaps]:
    """The factor that its variances need, and its maps with any local scale that errors show."""
    if prepared.metric is None:
        return 1.0, prepared.maps
    n, outputs = prepared.transformed.shape
    count = min(
        n if n <= _MOST_RUNS else _FEWEST_RUNS, max(_FEWEST_RUNS, int(_MOST_VALUES / outputs))
    )
    rows, points = np.sort(rng.permutation(n)[:count]), surrogate.latent_inputs()
    left = surrogate.latent_leave_out(rows, distinct_rows(prepared.runs.unit_inputs())[1])
    mean, variance = left.mean, left.variance + (0 if left.unseen is None else left.unseen)
    if (aligned := prepared.aligned) is not None:
        mean, variance = aligned.alignment.backward(mean - aligned.hidden[rows], variance)
    groups = scale_groups(prepared.runs.index, "auto")
    if prepared.runs.blocks is not None and aligned is None:
        groups = groups * (prepared.runs.blocks.max() + 1) + prepared.runs.blocks
    usual = np.bincount(groups, variance.mean(axis=0))[groups]
    weights = np.divide(1, usual, out=np.zeros(outputs), where=usual > 0)
    squares, expected = (
        (prepared.transformed.take(rows).read() - mean) ** 2 @ weights,
        variance @ weights,
    )
    if not (np.all(expected > 0) and squares.any()):
        return 1.0, prepared.maps
    ratios = squares / expected
    factor, scale = float(ratios.mean()), None
    if len(rows) == n:
        factor, scale = fit_error_scale(points, prepared.metric, ratios, min(outputs, 2))
    return factor * prepared.optimism, replace(prepared.maps, scale=scale)
