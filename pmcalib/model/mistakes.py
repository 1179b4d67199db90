"""Warn of field data that look like a slip: a wrong unit or order, or a code for a missing value.

These are the gross cases, for users who never call `diagnose`.
"""

import numpy as np
from scipy import stats

from pmcalib.backend.runtime.messages import counted, listing, warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.conditionals import conditionals_of
from pmcalib.model.calibration import Calibration, Member

# A gross misfit, as a root mean square in the sds that the model allows.
_GROSS = 5.0
# Stray values miss by this many times the usual residual, and this many times any other.
_STRAY = 10.0
_GAP = 3.0
# The share of the noise sd, as a root mean square, that an error of interpolation may have.
_INTERPOLATION = 0.3


def warn_of_mistakes(problem: Problem, *, has_trend: bool, has_tails: bool) -> bool:
    """Warn of field data that the runs do not reach, and say whether there was a warning.

    A trend may explain a large offset, and heavy tails a stray value.
    """
    sites = problem.domain.warn_of_sites(problem.points.x, "The field data have sites")
    sites |= _warn_of_index(problem)
    return sites | (not has_trend and _warn_of_values(problem, strays=not has_tails))


def warn_of_resampling(member: Member, values: Values) -> None:
    """Warn if the error of putting the runs on one grid matters beside the noise at `values`."""
    problem = member.problem
    noise = member.problem.noise
    if (error := problem.domain.resampling_error) is None:
        return
    error = (problem.points.from_outputs(problem.domain.index) @ error)[noise.cell]
    sd = np.sqrt(noise.variance * np.ravel(member.noise_variance(values))[noise.group])
    if np.mean((error / sd) ** 2) > _INTERPOLATION**2 and problem.points.index:
        i = int(np.argmax(error / sd))
        warn(
            f"The error of interpolating the runs to a common grid matters beside the noise: at "
            f"{problem.points.index.describe(noise.cell[i])} it is about {error[i]:.2g}, and the "
            f"noise sd is {sd[i]:.2g}. The model does not count it, so the posterior may be "
            "biased. Have the simulator report more steps there, or give `Ensemble` a `grid` that "
            "holds the measured points."
        )


def warn_of_misfit(calibration: Calibration, values: Values) -> None:
    """Warn if the best fit that the pilot found, at `values`, is far from the data."""
    likelihood = calibration.likelihood
    unweighted = calibration.unweighted(values)
    vectors = calibration.weigh(unweighted, values)
    try:
        left_out, variance = conditionals_of(likelihood, calibration.y).points(vectors)
    except ValueError:  # fixed values at which the simulator fails
        return
    centre = vectors[0][: likelihood.mean_map.shape[1]]
    fit = (likelihood.offset + likelihood.mean_map @ centre)[likelihood.noise.cell]
    z = left_out / np.sqrt(variance)
    squares = (calibration.y - fit) * left_out / variance
    # The weights of Student-t errors would hide a misfit of any size.
    squares *= likelihood.error_variances(vectors[2]) / likelihood.error_variances(unweighted[2])
    ends = np.cumsum([len(member.problem.y) for member in calibration.members])[:-1]
    pieces = (np.split(array, ends) for array in (fit, np.abs(z), squares))
    for member, *own in zip(calibration.members, *pieces, strict=True):
        prefix = f"{member.name}::" * bool(member.name)
        known = prefix + member.problem.noise_name in calibration.fixed
        if _warn_of_fit(member, *own, known=known):
            return


def _warn_of_fit(
    member: Member, fit: np.ndarray, z: np.ndarray, squares: np.ndarray, *, known: bool
) -> bool:
    """`z` has the sizes of the leave-one-out residuals, and `squares` sums to chi-squared."""
    problem = member.problem
    n = len(z)
    order = np.argsort(-z)
    data = "field data" + f" of {member.name!r}" * bool(member.name)
    i = order[0]
    ranked = z[order]
    row = problem.field.describe(problem.noise.experiment[i])
    index = problem.points.index
    where = "" if index is None else f" at {index.describe(problem.noise.cell[i])}"
    example = f"{problem.y[i]:.6g} in {row}{where}, where the best fit gives {fit[i]:.6g}"

    usual = max(1.4826 * float(np.median(z)), float(known))
    most = n // 8
    stray = ranked[:most] > np.maximum(max(_STRAY * usual, 2), _GAP * ranked[1 : most + 1])
    if stray.any() and not member.noise.options.nu:
        warn(
            f"The {data} have {counted(int(np.flatnonzero(stray)[-1]) + 1, 'value')} far from the "
            f"runs and from the rest: for instance {example}. If that means not measured, use NaN. "
            "To discount outliers, give `noise=pc.Noise(nu=4)`."
        )
        return True
    square = squares.mean()
    measure = "root mean square"
    if member.noise.options.nu:
        square = np.median(squares)
        measure = "median"
    if known and square > max(_GROSS**2, stats.chi2.isf(1e-9, n) / n):
        warn(
            f"The best fit misses the {data} by {np.sqrt(square):.3g} noise sds ({measure}): "
            f"for instance {example}. With so poor a fit, theta will look precise and be "
            "wrong. Check the units and order of the data, and `bounds`. Otherwise add a "
            "`discrepancy`, or have the noise estimated. `pc.diagnose` says more."
        )
        return True
    return False


def _warn_of_index(problem: Problem) -> bool:
    own = problem.points.index
    source = problem.domain.index
    if own is None or source is None or own.rank != 1:
        return False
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
        return True
    return False


def _warn_of_values(problem: Problem, *, strays: bool) -> bool:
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
        warn(
            f"The measurements{f' of {listing(suspects)}' * bool(suspects[0])} lie far outside all "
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
