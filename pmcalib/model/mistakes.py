"""Warn of field data that look like a slip: a wrong unit, or a code for a missing value."""

import numpy as np

from pmcalib.data.domain import Domain
from pmcalib.discrepancies.problem import Problem
from pmcalib.runtime.messages import counted, listing, warn
from pmcalib.runtime.rows import split_by


def warn_of_mistakes(problem: Problem, *, has_trend: bool) -> None:
    """Warn of field data that the runs do not reach. A trend may explain a large offset."""
    warn_outside_design(problem.domain, problem.points.x, "The field data have sites")
    _warn_of_index(problem)
    if not has_trend:
        _warn_of_values(problem)


def warn_outside_design(domain: Domain, x: np.ndarray, subject: str) -> None:
    """Warn of sites that an emulator can only extrapolate to."""
    if domain.controls and (found := domain.controls.outside(x, margin=0.05)):
        warn(
            f"{subject} outside the design: {'; '.join(found)}. The emulator extrapolates there, "
            "so check the units of `x`, or add runs."
        )


def _warn_of_index(problem: Problem) -> None:
    own, source = problem.points.index, problem.domain.index
    if own is None or source is None or own.rank != 1:
        return
    measured, grid = (np.unique(i.coordinates) for i in (own, source.as_numbers() or source))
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


def _warn_of_values(problem: Problem) -> None:
    source, field, points, noise = problem.source, problem.field, problem.points, problem.noise
    extremes = source.output_range()
    if extremes is None:
        return
    read = points.from_outputs(source.domain.index)
    low, high = ((read @ values)[noise.cell] for values in extremes)
    y, width = field.y, high - low
    distance = np.maximum(low - y, y - high) - 5 * np.sqrt(noise.variance) * field.known_noise
    # Data in too large a unit sit near zero, which may be less than a full width from the runs.
    tiny = np.abs(y) < 0.1 * np.where(low * high > 0, np.minimum(abs(low), abs(high)), 0)
    far = (distance > width) | (tiny & (distance > 0.05 * width))
    index, judged = points.index, width > 0
    kinds = np.zeros(len(y), dtype=str)
    if index is not None and index.labels is not None and index.as_numbers() is None:
        kinds = index.labels[noise.cell]
    else:
        # The quiet stretches of a curve, where noise alone leaves the runs, say nothing.
        judged &= width > 0.1 * width.max()
    suspects = [k for k in np.unique(kinds[judged]) if far[judged & (kinds == k)].mean() > 0.5]
    if suspects:
        i = int(np.argmax(far & judged & (kinds == suspects[0])))
        warn(
            f"The measurements{f' of {listing(suspects)}' * bool(suspects[0])} lie far outside all "
            f"the runs: for instance {y[i]:.6g}, where the runs give {low[i]:.6g} to "
            f"{high[i]:.6g}. Check that the field data and the runs have the same units."
        )
        return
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
            f"the rest: for instance {y[i]:.6g} in row {field.rows[noise.experiment[i]]}, where "
            f"the runs give {low[i]:.6g} to {high[i]:.6g}. If that means not measured, use NaN."
        )
