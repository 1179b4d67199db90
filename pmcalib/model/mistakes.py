"""Warn of field data that look like a slip: a wrong unit or order, or a code for a missing value.

These are the gross cases, for users who never call `diagnose`. They need no fit: the data are held
against the range of the runs. The thresholds are chosen by hand, far beyond what sound data give.
"""

import numpy as np

from pmcalib.backend.runtime.messages import counted, listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.discrepancies.problem import Problem


def warn_of_mistakes(problem: Problem, *, has_trend: bool, has_tails: bool) -> bool:
    """Warn of field data that the runs do not reach, and say whether there was a warning.

    A trend may explain a large offset, and heavy tails a stray value.
    """
    sites = problem.domain.warn_of_sites(problem.points.x, "The field data have sites")
    sites |= _warn_of_index(problem)
    return sites | (not has_trend and _warn_of_values(problem, strays=not has_tails))


def _warn_of_index(problem: Problem) -> bool:
    """Whether all the measured times or places fall between two of the simulator's."""
    field_index = problem.points.index
    source = problem.domain.index
    if field_index is None or source is None or field_index.rank != 1:
        return False
    measured, grid = (np.unique(i.coordinates) for i in (field_index, source.numeric()))
    if (
        min(len(measured), len(grid)) >= 3
        and np.ptp(measured) < 0.02 * np.ptp(grid)
        and not np.any((grid > measured[0]) & (grid < measured[-1]))
    ):
        warn(
            f"The field's `index` spans only {measured[0]:.6g} to {measured[-1]:.6g}, within one "
            f"step of the simulator's, which spans {grid[0]:.6g} to {grid[-1]:.6g}. Check that "
            "they have the same units, or run the simulator on a finer grid."
        )
        return True
    return False


def _warn_of_values(problem: Problem, *, strays: bool) -> bool:
    """Whether most values of one output, or else a few `strays`, lie far outside the runs."""
    source = problem.source
    field = problem.field
    points = problem.points
    noise = problem.noise
    extremes = source.output_range()
    if extremes is None:
        return False
    read = points.from_outputs(source.domain.index)
    low, high = ((read @ values)[noise.cell] for values in extremes)
    y = field.y
    width = high - low
    distance = np.maximum(low - y, y - high) - 5 * np.sqrt(noise.variance) * field.known_noise
    # Data in too large a unit sit near zero, which may be less than a full width from the runs.
    tiny = np.abs(y) < 0.1 * np.where(low * high > 0, np.minimum(abs(low), abs(high)), 0)
    far = (distance > width) | (tiny & (distance > 0.05 * width))
    index = points.index
    judged = width > 0
    kinds = np.zeros(len(y), dtype=str)
    if index is not None and index.labels is not None and index.as_numbers() is None:
        kinds = index.labels[noise.cell]
    else:
        # The quiet stretches of a curve, where noise alone leaves the runs, say nothing.
        judged &= width > 0.1 * width.max()
    suspects = [k for k in np.unique(kinds[judged]) if far[judged & (kinds == k)].mean() > 0.5]
    if suspects:
        i = int(np.argmax(far & judged & (kinds == suspects[0])))
        which = f" of {listing(suspects)}" if suspects[0] else ""
        warn(
            f"The measurements{which} lie far outside all "
            f"the runs: for instance {y[i]:.6g}, where the runs give {low[i]:.6g} to "
            f"{high[i]:.6g}. Check that the field data and the runs have the same units."
        )
        return True
    if not strays:
        return False
    # A stray value is far from the runs by their own measure, and by that of the other values.
    stray = np.zeros(len(y), dtype=bool)
    for rows in split_by(np.unique(kinds, return_inverse=True)[1]):
        centres = (low + high)[rows] / 2, np.median(y[rows])
        typical = min(np.median(np.abs(y[rows] - centre)) for centre in centres)
        slack = np.sqrt(np.maximum(noise.variance[rows] / np.median(noise.variance[rows]), 1))
        stray[rows] = distance[rows] > np.maximum(width[rows].max(), 8 * typical * slack)
    if stray.any():
        i = int(stray.argmax())
        warn(
            f"The field data have {counted(int(stray.sum()), 'value')} far from the runs and from "
            f"the rest: for instance {y[i]:.6g} in {field.describe(noise.experiment[i])}, where "
            f"the runs give {low[i]:.6g} to {high[i]:.6g}. If that means not measured, use NaN. "
            "To discount outliers, give `noise=pc.Noise(nu=4)`."
        )
    return bool(stray.any())
