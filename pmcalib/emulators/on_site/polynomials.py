"""Polynomials that stand in for the GPs' means and log variances, at the heart of the posterior.

Many sites make that heart small beside the gaps between runs, so that most GPs are smooth across
it. A polynomial is kept only if it passes a check at points that it was not fitted to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from pmcalib.backend.compiled.function import INTEGER_MATRIX, MATRIX, VECTOR, compiled, helper
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.emulators.on_site.short_variance import Ellipsoid, in_unit_ball

_MOST_TERMS = 300
_HIGHEST_DEGREE = 8
_N_FITTED = 192
_N_CHECKED = 256
# The heart is this many times as wide as the nearer half of the draws.
_WIDER = 1.5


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
    """

    centre: np.ndarray
    whiten: np.ndarray
    steps: np.ndarray
    coefficients: np.ndarray
    passed: np.ndarray

    @classmethod
    def none(cls, count: int, inputs: int) -> "Polynomials":
        """For `count` GPs that all speak for themselves."""
        nowhere = np.zeros(inputs), np.zeros((0, inputs))
        return cls(*nowhere, np.zeros((0, 2), int), np.zeros((0, 1)), np.zeros(2 * count, bool))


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
    ellipsoid = _heart(draws)
    degree = max(d for d in range(_HIGHEST_DEGREE + 1) if comb(inputs + d, d) <= _MOST_TERMS)
    steps = _steps(inputs, degree)
    root = np.linalg.inv(ellipsoid.whiten)
    z = in_unit_ball(_N_FITTED + _N_CHECKED, inputs)
    found = map_tasks(moments, [(u,) for u in ellipsoid.centre + z @ root.T])
    mean, variance, jacobian = map(np.array, zip(*found, strict=True))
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
        design, wanted = (np.concatenate(own[fitted] * weights) for own in (terms, wanted))
        coefficients = np.linalg.pinv(design) @ wanted
        means, logs = np.hsplit(terms[checked, 0] @ coefficients, 2)
        # Where nothing was measured, the spread that theta gives stands in for the noise.
        whole = variance[checked] + np.where(floors > 0, floors, 0.1 * mean.var(axis=0))
        of_means = np.abs(means - mean[checked]) / np.sqrt(whole / count)
        # The variances already have an error of their own.
        of_variances = 2 * np.abs(np.exp(logs) - variance[checked]) / whole
        passed = np.hstack([of_means, of_variances]).max(axis=0) <= tolerance
    return Polynomials(ellipsoid.centre, ellipsoid.whiten, steps, coefficients.T, passed)


def _heart(draws: np.ndarray) -> Ellipsoid:
    """The farther draws may be there only in case the posterior has long tails."""
    ellipsoid = Ellipsoid.around(draws)
    for _ in range(3):
        radii = np.linalg.norm((draws - ellipsoid.centre) @ ellipsoid.whiten.T, axis=1)
        nearer = draws[radii <= np.median(radii)]
        ellipsoid = Ellipsoid.around(_WIDER * nearer + (1 - _WIDER) * nearer.mean(axis=0))
    return ellipsoid


def _steps(inputs: int, degree: int) -> np.ndarray:
    terms = [t for d in range(degree + 1) for t in combinations_with_replacement(range(inputs), d)]
    position = {term: k for k, term in enumerate(terms)}
    return np.array([(position[t[:-1]], t[-1]) for t in terms[1:]], dtype=np.int64).reshape(-1, 2)
