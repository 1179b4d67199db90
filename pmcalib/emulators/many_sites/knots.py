"""Choose the knots from which an emulator's error at many measured sites is interpolated.

A GP's error has the covariance ``variance * (R - A B')`` between sites, where `R` is the prior
correlation and ``A B'`` is what the runs explain. That moves with theta, so the knots and their
weights are those of its mean over a few thetas. See `gp.inducing`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from pmcalib.backend.runtime.messages import warn
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.inducing import (
    CovarianceBetween,
    Knots,
    describe_error,
    factorise,
    missed_variance,
)
from pmcalib.gp.process import Process
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import MOST_EXACT_SITES, Term

# The constants below were chosen by hand. Each trades accuracy for the time of a build or a step.
# The knots are chosen among this many sites, and the others are interpolated so many at a time.
_N_SAMPLED = 1500
# The covariance is the mean at this many thetas.
_N_THETAS = 4
# What the knots may leave of the error, as a sum of squares in noise sds, for each knot.
_TOLERANCE = 0.05
# If the most knots leave this many times as much, the user is warned.
_SLACK = 10.0
_FEWEST = 12
# The most knots in the search for the mode.
_MOST_IN_SEARCH = 48
# The most knots for one GP, and for all of them together.
_MOST = 800
_MOST_IN_ALL = 1600
#: Before the noise is known, its variance is taken as this share of an output's over the runs.
ASSUMED_NOISE = 1e-3
# What remains of the nugget at the knots, against rounding.
_JITTER = 1e-11


class Error(NamedTuple):
    """One GP's error.

    Attributes
    ----------
    explained : callable
        From queries `(sites, inputs)` to the two matrices `A` and `B`, each `(sites, runs)`.
    precision : (sites,)
        With which the noise alone lets the data see this error. It is 0 at unmeasured sites.
    """

    process: Process
    explained: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    precision: np.ndarray


class ErrorKnots(NamedTuple):
    """The knots that an emulator's GPs share.

    Attributes
    ----------
    rows : (knots,) int
        Which sites they are.
    basis : (sites, knots), or that for each GP
        The interpolation's weights.
    left : (GPs, sites)
        The variance to take as independent between sites: the nugget, and what the knots miss.
    whole : (GPs, sites)
        The typical variance of the whole error.
    approximation : Approximation
        The record of this, for `Layout.approximations`.
    jitter : float
        The nugget that a GP keeps at the knots, as a share of its variance.
    """

    rows: np.ndarray
    basis: np.ndarray
    left: np.ndarray
    whole: np.ndarray
    approximation: Approximation
    jitter: float

    def without_nugget(self, process: Process) -> Process:
        """The nugget is independent between sites, and must not be interpolated."""
        return replace(process, nugget=self.jitter)

    def terms(self, by_site: Term) -> list[Term]:
        """What replaces a term with a latent value for each site of each GP.

        The first goes through the knots. If anything is `left`, a second holds that, and its
        covariance is 1.
        """
        terms = [replace(by_site, size=len(self.rows), basis=self.basis)]
        if self.left.any():
            sds = np.resize(np.sqrt(self.left), by_site.n_latent)
            name = "loading" if by_site.inner is None else "inner"
            scaled = (getattr(by_site, name) @ sparse.diags_array(sds)).tocsr()
            terms.append(replace(by_site, size=1, shared=True, **{name: scaled}))
        return terms


def has_many_sites(points: Points, region: PosteriorRegion | None) -> bool:
    """Whether the error may go through knots, and so many sites are measured that it should."""
    if points.unit is not None or points.n_sites <= MOST_EXACT_SITES:
        return False
    if region is None:
        return True
    n_measured = len(np.unique(points.site[region.precision > 0]))
    return Shortcut.EMULATOR_KNOTS in region.allowed and n_measured > MOST_EXACT_SITES


def queries_at(domain: Domain, points: Points, thetas: np.ndarray) -> np.ndarray:
    """The GPs' inputs, `(thetas, sites, inputs)`."""
    return np.array([domain.place(points.x, np.tile(t, (points.n_sites, 1))) for t in thetas])


def mean_covariance(error: Error, queries: np.ndarray) -> tuple[CovarianceBetween, np.ndarray]:
    """The error's covariance between the sites of `queries`, averaged over theta; its diagonal."""
    process = error.process
    lefts, rights = zip(*map(error.explained, queries), strict=True)
    left = np.hstack(lefts)
    right = np.hstack(rights) / len(queries)

    def between(a: np.ndarray, b: np.ndarray | slice) -> np.ndarray:
        # The prior's correlation between sites is the same at every theta.
        prior = process.correlation(queries[0, a], queries[0, b])
        return process.variance * (prior - left[a] @ right[b].T)

    return between, process.variance * np.maximum(1 - np.vecdot(left, right), 0)


def interpolate(
    errors: Sequence[Error],
    importance: np.ndarray,
    queries: np.ndarray,
    rows: np.ndarray,
    jitter: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interpolate every site from the knots at `rows`, with weights that all the `errors` share.

    The weights are those of the covariances' sum, with each multiplied by its `importance`.

    Returns
    -------
    basis : (sites, knots)
    missed, whole : (errors, sites)
        The variance that the interpolation misses, and the whole variance. Neither has the nugget.
    """
    n = queries.shape[1]
    k = len(rows)
    basis = np.empty((n, k))
    missed, whole = np.empty((2, len(errors), n))
    for start in range(0, n, _N_SAMPLED):
        at = np.arange(start, min(start + _N_SAMPLED, n))
        inner = np.empty((len(errors), k, k))
        cross = np.empty((len(errors), len(at), k))
        for j, error in enumerate(errors):
            between, variance = mean_covariance(error, queries[:, np.append(rows, at)])
            inner[j], cross[j] = np.split(between(np.arange(k), slice(None)).T, [k])
            inner[j] += jitter * error.process.variance * np.eye(k)
            whole[j, at] = variance[k:]
        total = np.tensordot(importance, inner, 1)
        factor = factorise(total, total.max())
        half = factor.whiten_rows(np.tensordot(importance, cross, 1))
        basis[at] = factor.whiten_rows(half, transposed=True)
        missed[:, at] = missed_variance(whole[:, at], cross, inner, basis[at])
    return basis, missed, whole


def choose_knots(
    errors: Sequence[Error],
    domain: Domain,
    points: Points,
    region: PosteriorRegion | None,
    copies: int = 1,
) -> ErrorKnots:
    """The knots that the `errors` share. Each of these has this many independent `copies`."""
    if region is None:
        parameters = domain.parameters
        thetas = parameters.from_unit(qmc.Halton(len(parameters), rng=0).random(_N_THETAS))
        most = _MOST_IN_SEARCH
    else:
        thetas = region.theta[:_N_THETAS]
        most = int(np.clip(_MOST_IN_ALL // len(errors) // copies, _MOST_IN_SEARCH, _MOST))
    queries = queries_at(domain, points, thetas)
    precision = np.array([error.precision for error in errors])
    measured = precision.any(axis=0) | ~precision.any()
    n_measured = int(measured.sum())
    nuggets = np.array([error.process.variance * error.process.nugget for error in errors])
    # An error counts by the mean precision of the noise and its nugget together.
    importance = precision[:, measured].mean(axis=1) + 1e-300
    importance /= 1 + importance * nuggets
    jitter = _JITTER * float(importance @ [error.process.variance for error in errors])
    rounding = 3 * jitter * n_measured

    def allowed(count: int) -> float:
        return rounding + _TOLERANCE * count if count >= _FEWEST else 0.0

    sample = np.random.default_rng(0).permutation(points.n_sites)[:_N_SAMPLED]
    total = np.zeros((len(sample), len(sample)))
    for error, factor in zip(errors, importance, strict=True):
        between, _ = mean_covariance(error, queries[:, sample])
        total += factor * between(np.arange(len(sample)), slice(None))
    knots = Knots(lambda a, b: total[a][:, b], total.diagonal(), jitter)
    knots.grow(np.full(len(sample), n_measured / len(sample)), allowed, most)
    rows = sample[knots.rows]
    basis, missed, whole = interpolate(errors, importance, queries, rows, _JITTER)

    squares = float(importance @ missed[:, measured].sum(axis=1))
    share = squares / float(importance @ whole[:, measured].sum(axis=1) + 1e-300)
    is_too_few = len(rows) >= most and squares > rounding + _SLACK * _TOLERANCE * most
    if region is not None and is_too_few:
        warn(
            f"The emulator's error is too large and too detailed for {len(rows)} knots among these "
            f"{n_measured} sites. They miss {share:.2%} of its variance, which counts as "
            "independent between sites, so intervals may be too narrow. Add runs near the "
            "posterior, or use fewer sites."
        )
    approximation = Approximation(
        Shortcut.EMULATOR_KNOTS,
        f"The emulator's error is interpolated from {len(rows)} of the {n_measured} measured sites",
        describe_error(share, np.sqrt(squares / n_measured)),
    )
    left = missed + nuggets[:, None]
    whole += nuggets[:, None]
    # One variance for all the measured sites keeps the likelihood quick. One that is small beside
    # the error of the noise's estimate, which is sqrt(2 / n) of it, need not be there at all.
    matters = np.sum(precision * left) > 0.3 * np.sqrt(n_measured)
    left[:, measured] = left[:, measured].mean(axis=1, keepdims=True) if matters else 0.0
    whole[:, measured] = whole[:, measured].mean(axis=1, keepdims=True)
    return ErrorKnots(rows, basis, left, whole, approximation, _JITTER)
