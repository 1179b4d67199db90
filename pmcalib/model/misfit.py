"""Warn of gross trouble at the posterior's mode, for users who never call `diagnose`."""

import numpy as np
from scipy import stats

from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.conditionals import conditionals_of
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member

# These were chosen by hand, to be far beyond what a sound model gives by chance.
# A gross misfit, as a root mean square in the sds that the model allows.
_GROSS = 5.0
# Stray values miss by this many times the usual residual, and this many times any other.
_STRAY = 10.0
_GAP = 3.0
# The share of the noise sd, as a root mean square, that an error of interpolation may have.
_INTERPOLATION = 0.3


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
    """Warn if the best fit that the search found, at `values`, is far from the data."""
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
    for member, *arrays in zip(calibration.members, *pieces, strict=True):
        known = member.key(member.problem.noise_name) in calibration.fixed
        if _warn_of_fit(member, *arrays, known=known):
            return


def _warn_of_fit(
    member: Member, fit: np.ndarray, z: np.ndarray, squares: np.ndarray, *, known: bool
) -> bool:
    """`z` has the sizes of the leave-one-out residuals, and `squares` sums to chi-squared."""
    problem = member.problem
    n = len(z)
    order = np.argsort(-z)
    data = f"field data of {member.name!r}" if member.name else "field data"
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
