"""Polynomials in theta that stand in for the GPs' means and log variances, near the posterior.

Many sites make the posterior small beside the gaps between runs, so that most GPs are smooth across
it. Each polynomial is fitted by least squares to a GP's values and slopes at points of an
ellipsoid, and is kept only if it passes a check at others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from pmcalib.backend.compiled.function import INTEGER_MATRIX, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.emulators.on_site.short_variance import UNMEASURED_FLOOR, Ellipsoid, in_unit_ball

# These constants were chosen by hand. Each trades accuracy for the time of a build or a step.
# The degree is the highest that has no more than this many terms, up to a limit.
_MOST_TERMS = 300
_HIGHEST_DEGREE = 8
# The points of the fit, each of which gives a value and a slope for each parameter, and the check.
_N_FITTED = 192
_N_CHECKED = 256
# The ellipsoid holds the draws within the median radius, once stretched by this factor. With its
# margin, that covers about 97% of the draws of a Gaussian in four parameters.
_STRETCH = 1.5


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Functions of ``z = whiten @ (u - centre)``, for ``|z| <= 1``.

    Attributes
    ----------
    steps : (terms - 1, 2) int
        Each term after the constant is an earlier one times an entry of `z`.
    coefficients : (2 * GPs, terms)
        Of the means, and then of the log variances.
    passed : (2 * GPs,) bool
        Which of them are accurate enough to use.
    """

    centre: np.ndarray
    whiten: np.ndarray
    steps: np.ndarray
    coefficients: np.ndarray
    passed: np.ndarray

    @classmethod
    def none(cls, count: int, inputs: int) -> "Polynomials":
        """No polynomial for any of `count` GPs."""
        return cls(
            centre=np.zeros(inputs),
            whiten=np.zeros((0, inputs)),
            steps=np.zeros((0, 2), dtype=int),
            coefficients=np.zeros((0, 1)),
            passed=np.zeros(2 * count, dtype=bool),
        )


@helper
def monomials(
    u: np.ndarray, centre: np.ndarray, whiten: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """`(1 + inputs, terms)`: the terms, and then their slopes by each entry of `u`."""
    terms = np.zeros((1 + len(u), 1 + len(steps)))
    z = np.zeros(len(whiten))
    for row in range(len(whiten)):
        for d in range(len(u)):
            z[row] += whiten[row, d] * (u[d] - centre[d])
    terms[0, 0] = 1.0
    for k in range(len(steps)):
        earlier = steps[k, 0]
        axis = steps[k, 1]
        value = terms[0, earlier]
        terms[0, k + 1] = value * z[axis]
        for d in range(len(u)):
            terms[1 + d, k + 1] = terms[1 + d, earlier] * z[axis] + value * whiten[axis, d]
    return terms


@compiled(VECTOR, VECTOR, MATRIX, INTEGER_MATRIX)
def _monomials(
    u: np.ndarray, centre: np.ndarray, whiten: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    return monomials(u, centre, whiten, steps)


def fit_polynomials(
    moments: Callable[[np.ndarray], Sequence[np.ndarray]],
    draws: np.ndarray,
    floors: np.ndarray,
    tolerance: float,
) -> Polynomials:
    """`moments` gives the GPs' means, variances and Jacobian at a point of the unit cube.

    Errors are judged beside each variance plus its floor. Together, those of the means come to
    at most `tolerance` sds, so that they cannot move the posterior by more.
    """
    inputs = draws.shape[1]
    count = len(floors)
    ellipsoid = _around_most(draws)
    degree = max(d for d in range(_HIGHEST_DEGREE + 1) if comb(inputs + d, d) <= _MOST_TERMS)
    steps = _steps(inputs, degree)
    root = np.linalg.inv(ellipsoid.whiten)
    z = in_unit_ball(_N_FITTED + _N_CHECKED, inputs)
    results = map_tasks(moments, [(u,) for u in ellipsoid.centre + z @ root.T])
    mean, variance, jacobian = (np.array(part) for part in zip(*results, strict=True))
    terms = np.array([_monomials(at, np.zeros(inputs), np.eye(inputs), steps) for at in z])
    fitted = slice(_N_FITTED)
    checked = slice(_N_FITTED, None)
    # A variance of zero has no logarithm, and so fails the check.
    with np.errstate(all="ignore"):
        jacobian[:, count:] /= variance[..., None]
        values = np.hstack([mean, np.log(variance)])[:, None]
        wanted = np.concatenate([values, (jacobian @ root).mT], axis=1)
        # A term's slope is about its degree times its value.
        weights = np.r_[1 + degree, np.ones(inputs)][:, None]
        design = np.concatenate(terms[fitted] * weights)
        coefficients = np.linalg.pinv(design) @ np.concatenate(wanted[fitted] * weights)
        means, logs = np.hsplit(terms[checked, 0] @ coefficients, 2)
        noise = np.where(floors > 0, floors, UNMEASURED_FLOOR * mean.var(axis=0))
        whole = variance[checked] + noise
        of_means = np.abs(means - mean[checked]) / np.sqrt(whole / count)
        # A short variance may have erred by the tolerance already, so these get only half of it.
        of_variances = 2 * np.abs(np.exp(logs) - variance[checked]) / whole
        passed = np.hstack([of_means, of_variances]).max(axis=0) <= tolerance
    return Polynomials(ellipsoid.centre, ellipsoid.whiten, steps, coefficients.T, passed)


def _around_most(draws: np.ndarray) -> Ellipsoid:
    """An ellipsoid about most of the draws. The farthest are there in case of long tails."""
    ellipsoid = Ellipsoid.around(draws)
    for _ in range(3):
        radii = np.linalg.norm((draws - ellipsoid.centre) @ ellipsoid.whiten.T, axis=1)
        nearer = draws[radii <= np.median(radii)]
        ellipsoid = Ellipsoid.around(_STRETCH * nearer + (1 - _STRETCH) * nearer.mean(axis=0))
    return ellipsoid


def _steps(inputs: int, degree: int) -> np.ndarray:
    """`Polynomials.steps` for all the monomials up to this degree."""
    terms = [t for d in range(degree + 1) for t in combinations_with_replacement(range(inputs), d)]
    position = {term: k for k, term in enumerate(terms)}
    return np.array([(position[t[:-1]], t[-1]) for t in terms[1:]], dtype=np.int64).reshape(-1, 2)
