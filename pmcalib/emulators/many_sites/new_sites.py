"""Choose the knots from which a prediction interpolates an emulator's error at many new sites.

The measured sites are the first knots, so the data see the error just as the likelihood does. Each
GP has its own interpolation weights, on those of the knots that tell of it.
"""

from collections.abc import Sequence

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.many_sites.knots import (
    Error,
    ErrorKnots,
    choose_knots,
    has_many_sites,
    interpolate,
    mean_covariance,
    queries_at,
)
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.inducing import MOST_NEW_KNOTS, NEW_SITE_TOLERANCE, Knots, Shortfall
from pmcalib.likelihood.approximation import Approximation, Shortcut

# Fewer new sites than this are quick enough as they are. Chosen by hand.
_FEW = 40
# Knots at more than this share of the sites save too little time. Chosen by hand.
_WORTHWHILE = 0.6
# The knots are chosen among this many new sites. Chosen by hand, to leave a choice for the last.
_N_SAMPLED = 2 * MOST_NEW_KNOTS
# The covariance is the mean at this many thetas. Chosen by hand: each costs a kriging of all sites.
_N_THETAS = 16
# Against rounding, as a share of the process variance. The whole error may be as little as 1e-11.
_JITTER = 1e-13


def has_many_new_sites(points: Points, region: PosteriorRegion | None) -> bool:
    """Whether this is a prediction that may take knots, and that they might speed up."""
    if region is None or region.n_measured is None or points.unit is not None:
        return False
    n_new = points.n_sites - region.n_measured
    return Shortcut.EMULATOR_KNOTS in region.allowed and n_new >= max(_FEW, region.n_measured)


def find_knots(
    errors: Sequence[Error],
    domain: Domain,
    points: Points,
    region: PosteriorRegion | None,
    copies: int = 1,
) -> ErrorKnots | None:
    """Those for many measured sites, or else for many new ones if they need few enough."""
    if region is None or region.n_measured is None or has_many_sites(points, region):
        return choose_knots(errors, domain, points, region, copies)
    n = points.n_sites
    n_measured = region.n_measured
    queries = queries_at(domain, points, _spread(region.theta))
    new = n_measured + np.random.default_rng(0).permutation(n - n_measured)[:_N_SAMPLED]
    sample = np.append(np.arange(n_measured), new)
    rows = np.arange(n_measured)
    rows_by_error = []
    for error in errors:
        needed = sample[_knots_of(error, queries[:, sample], n_measured, np.isin(sample, rows))]
        rows_by_error.append(needed)
        rows = np.append(rows, needed[~np.isin(needed, rows)])
        if len(rows) > _WORTHWHILE * n and n <= n_measured + MOST_NEW_KNOTS:
            return None

    job = f"An emulator's error at {n} sites"
    require_memory(8.0 * len(errors) * n * len(rows), job, "Use fewer sites at a time.")
    basis = np.zeros((len(errors), n, len(rows)))
    missed, whole = np.empty((2, len(errors), n))
    column = np.empty(n, dtype=int)
    column[rows] = np.arange(len(rows))
    for j, needed in enumerate(rows_by_error):
        weights, missed[j], whole[j] = interpolate(
            [errors[j]], np.ones(1), queries, needed, _JITTER
        )
        basis[j][:, column[needed]] = weights
    basis[:, rows] = np.eye(len(rows))
    missed[:, rows] = 0
    nuggets = np.array([[error.process.variance * error.process.nugget] for error in errors])
    whole += nuggets
    share = np.mean(missed.sum(axis=0) / whole.sum(axis=0))
    Shortfall("The emulator's error").check(share)
    approximation = Approximation(
        Shortcut.EMULATOR_KNOTS,
        f"The emulator's error is interpolated from {len(rows)} of the {n} measured and new sites",
        f"that leaves {100 * share:.3g}% of its variance to be drawn as independent",
    )
    return ErrorKnots(rows, basis, missed + nuggets, whole, approximation, _JITTER)


def _spread(theta: np.ndarray) -> np.ndarray:
    """A few of the draws, at evenly spaced quantiles of their distance from the first."""
    distance = np.sum(((theta - theta[0]) / (theta.std(axis=0) + 1e-300)) ** 2, axis=1)
    at = ((np.arange(_N_THETAS) + 0.5) * len(theta) / _N_THETAS).astype(int)
    return np.unique(theta[np.argsort(distance, kind="stable")[at]], axis=0)


def _knots_of(
    error: Error, queries: np.ndarray, n_measured: int, is_knot: np.ndarray
) -> np.ndarray:
    """The sites that one error needs: first measured ones, then other errors' knots, then more."""
    jitter = _JITTER * error.process.variance
    knots = Knots(*mean_covariance(error, queries), jitter)
    is_new = np.arange(len(is_knot)) >= n_measured
    knots.grow(np.where(is_new, 0.0, 1.0), lambda count: 0.0, n_measured)

    # A new site's error counts as a share of the variance that the measured sites leave there.
    given = knots.left + error.process.variance * error.process.nugget
    weights = is_new / (given + 0.1 * np.median(given[is_new]))
    allowed = NEW_SITE_TOLERANCE * is_new.sum() + 3 * jitter * weights.sum()
    if weights @ knots.left > allowed:
        knots.grow(is_knot.astype(float), lambda count: 0.0, is_knot.sum())
    room = n_measured + MOST_NEW_KNOTS - is_knot.sum()
    knots.grow(weights, lambda count: allowed, len(knots.rows) + room)
    return knots.rows
