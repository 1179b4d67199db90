"""Choose the knots from which a prediction interpolates an emulator's error at many new sites."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.many_sites.knots import (
    Error,
    ErrorKnots,
    MeanCovariance,
    choose_knots,
    has_many_sites,
)
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.pivots import Pivots
from pmcalib.gp.process import Process
from pmcalib.likelihood.new_sites import MOST_KNOTS, TOLERANCE, Shortfall

# Fewer new sites than this are quick enough as they are.
_FEW = 40
# The knots are chosen among this many new sites, for the mean covariance at this many thetas.
_N_SAMPLED = 2 * MOST_KNOTS
_N_THETAS = 16
# Against rounding, as a share of the process variance. The whole error may be as little as 1e-11.
_JITTER = 1e-13


def has_many_new_sites(points: Points, region: PosteriorRegion | None) -> bool:
    """Whether this is a prediction that knots might speed up."""
    if region is None or region.n_measured is None or points.unit is not None:
        return False
    return points.n_sites - region.n_measured >= max(_FEW, region.n_measured)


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
    measured = region.n_measured
    thetas = _spread(region.theta)
    queries = np.array([domain.place(points.x, np.tile(theta, (n, 1))) for theta in thetas])
    new = measured + np.random.default_rng(0).permutation(n - measured)[:_N_SAMPLED]
    sample = np.append(np.arange(measured), new)
    rows = np.arange(measured)
    chosen = []
    # The measured sites are the first knots, so the data see the error as the likelihood does.
    for error in errors:
        pivots = _pivots(error, queries[:, sample], measured, rows)
        rows = np.append(rows, pivots.rows[~np.isin(pivots.rows, rows)])
        if len(rows) > 0.6 * n and n <= measured + MOST_KNOTS:
            return None
        place = np.empty(len(sample), dtype=int)
        place[rows] = np.arange(len(rows))
        chosen.append((place[pivots.rows], pivots.inverse_root()))

    rows = sample[rows]
    count = len(errors)
    job = f"An emulator's error at {n} sites"
    require_memory(8.0 * count * n * len(rows), job, "Use fewer sites at a time.")
    basis = np.zeros((count, n, len(rows)))
    left, whole = np.empty((2, count, n))
    for j, (error, (own, inverse)) in enumerate(zip(errors, chosen, strict=True)):
        at_knots = MeanCovariance(error, queries[:, rows[own]])
        for start in range(0, n, _N_SAMPLED):
            at = slice(start, start + _N_SAMPLED)
            covariance = MeanCovariance(error, queries[:, at])
            half = covariance.between(at_knots) @ inverse.T
            whole[j, at] = covariance.diagonal()
            basis[j, at][:, own] = half @ inverse
            left[j, at] = np.maximum(whole[j, at] - np.vecdot(half, half), 0)
    basis[:, rows] = np.eye(len(rows))
    left[:, rows] = 0
    nuggets = np.array([[error.process.variance * error.process.nugget] for error in errors])
    whole += nuggets
    Shortfall("The emulator's error").check(np.mean(left.sum(axis=0) / whole.sum(axis=0)))
    return ErrorKnots(rows, basis, left + nuggets, whole, _JITTER)


def _spread(theta: np.ndarray) -> np.ndarray:
    """A few of the draws, evenly from the nearest to the first of them to the farthest."""
    distance = np.sum(((theta - theta[0]) / (theta.std(axis=0) + 1e-300)) ** 2, axis=1)
    at = ((np.arange(_N_THETAS) + 0.5) * len(theta) / _N_THETAS).astype(int)
    return np.unique(theta[np.argsort(distance, kind="stable")[at]], axis=0)


def _pivots(error: Error, queries: np.ndarray, measured: int, knots: np.ndarray) -> Pivots:
    """One error's pivots: those of the `knots` that tell of it, and as many more as it needs."""
    covariance = MeanCovariance(error, queries)
    jitter = _JITTER * error.process.variance
    while True:
        try:
            return _grow(covariance, error.process, jitter, measured, knots)
        except np.linalg.LinAlgError:
            if not (jitter := 100 * jitter) < error.process.variance:
                raise


def _grow(
    covariance: MeanCovariance, process: Process, jitter: float, measured: int, knots: np.ndarray
) -> Pivots:
    site = np.arange(len(covariance.places))

    def between(a: np.ndarray, b: np.ndarray | slice) -> np.ndarray:
        return covariance.at(a).between(covariance.at(b)) + jitter * (a[:, None] == site[b])

    pivots = Pivots(between, covariance.diagonal() + jitter)
    exhaust = partial(pivots.grow, allowed=lambda count: 0.0)
    exhaust(1.0 * (site < measured), most=measured)
    given = pivots.left + process.variance * process.nugget
    weights = (site >= measured) / (given + 0.1 * np.median(given[measured:]))
    allowed = TOLERANCE * (len(site) - measured) + 3 * jitter * weights.sum()
    if weights @ pivots.left > allowed:
        exhaust(1.0 * np.isin(site, knots), most=len(knots))
    room = measured + MOST_KNOTS - len(knots)
    pivots.grow(weights, lambda count: allowed, len(pivots.rows) + room)
    return pivots
