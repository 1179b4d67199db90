"""Choose the sites from which an emulator's error at the others is interpolated."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import qmc

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.runtime.messages import warn
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.placement import Placement
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.pivots import Pivots
from pmcalib.gp.process import Process
from pmcalib.likelihood.layout import MOST_EXACT_SITES, Term

# The knots are chosen among this many sites, for the mean covariance at this many thetas.
_N_SAMPLED = 1500
_N_THETAS = 4
# What the knots may leave of the error, as a sum of squares in noise sds, for each knot.
_TOLERANCE = 0.05
_SLACK = 10.0
# The fewest knots; the most in the search for the mode; the most for one GP; and for all.
_FEWEST = 12
_PILOT = 48
_MOST = 800
_MOST_IN_ALL = 1600
# Before the noise is known, its variance is taken as this share of an output's over the runs.
PILOT_NOISE = 1e-3
# What remains of the nugget at the knots, against rounding.
_JITTER = 1e-11


class Error(NamedTuple):
    """One GP's error.

    Attributes
    ----------
    explained : callable
        From queries to two matrices `A` and `B`, such that the runs take ``A B'`` off the prior.
    precision : (sites,)
        With which the noise alone lets the data see this error. It is 0 at unmeasured sites.
    """

    process: Process
    explained: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    precision: np.ndarray


class ErrorKnots(NamedTuple):
    """
    Attributes
    ----------
    rows : (knots,) int
    basis : (sites, knots), or that for each GP
    left : (GPs, sites)
        The variance to take as independent between sites: the nugget, and what the knots miss.
    whole : (GPs, sites)
        The typical variance of the whole error.
    """

    rows: np.ndarray
    basis: np.ndarray
    left: np.ndarray
    whole: np.ndarray
    jitter: float = _JITTER

    def without_nugget(self, process: Process) -> Process:
        """The nugget is independent between sites, and must not be interpolated."""
        return replace(process, nugget=self.jitter)

    def placed(self, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
        """The knots' own `sites` and `shifts`."""
        sites, shifts, _ = placement
        return sites[self.rows], shifts[self.rows] if len(shifts) else shifts

    def terms(self, by_site: Term) -> list[Term]:
        """In place of a term with a latent value for each site of each GP: that through the knots
        and, if anything is `left`, one for that, whose covariance is 1."""
        terms = [replace(by_site, size=len(self.rows), basis=self.basis)]
        if self.left.any():
            sds = np.resize(np.sqrt(self.left), by_site.n_latent)
            name = "loading" if by_site.inner is None else "inner"
            scaled = (getattr(by_site, name) @ sparse.diags_array(sds)).tocsr()
            terms.append(replace(by_site, size=1, shared=True, **{name: scaled}))
        return terms


def has_many_sites(points: Points, region: PosteriorRegion | None) -> bool:
    """Whether too many sites are measured for the error's covariance between them all."""
    if points.unit is not None or points.n_sites <= MOST_EXACT_SITES:
        return False
    return region is None or len(np.unique(points.site[region.precision > 0])) > MOST_EXACT_SITES


class MeanCovariance:
    """The mean covariance of one error over several thetas, given `(thetas, sites, inputs)`."""

    def __init__(self, error: Error, queries: np.ndarray) -> None:
        self._process = error.process
        self.places = queries[0]
        left, right = zip(*map(error.explained, queries), strict=True)
        self._left = np.hstack(left)
        self.right = np.hstack(right) / len(queries)

    def between(self, other: "MeanCovariance") -> np.ndarray:
        prior = self._process.correlation(self.places, other.places)
        return self._process.variance * (prior - self._left @ other.right.T)

    def at(self, rows: np.ndarray | slice) -> "MeanCovariance":
        """At some of its sites."""
        own = copy(self)
        own.places, own._left, own.right = self.places[rows], self._left[rows], self.right[rows]  # noqa: SLF001
        return own

    def diagonal(self) -> np.ndarray:
        return self._process.variance * np.maximum(1 - np.vecdot(self._left, self.right), 0)


def choose_knots(
    errors: Sequence[Error],
    domain: Domain,
    points: Points,
    region: PosteriorRegion | None,
    copies: int = 1,
) -> ErrorKnots:
    """The knots that the `errors` share. Each of these has this many independent `copies`."""
    n = points.n_sites
    p = domain.parameters
    box = p.from_unit(qmc.Halton(len(p), rng=0).random(_N_THETAS))
    thetas = box if region is None else region.theta[:_N_THETAS]
    queries = np.array([domain.place(points.x, np.tile(theta, (n, 1))) for theta in thetas])
    precision = np.array([error.precision for error in errors])
    measured = precision.any(axis=0) | ~precision.any()
    nuggets = np.array([error.process.variance * error.process.nugget for error in errors])
    usual = precision[:, measured].mean(axis=1) + 1e-300
    usual /= 1 + usual * nuggets
    jitter = _JITTER * (usual @ [error.process.variance for error in errors])

    sample = np.random.default_rng(0).permutation(n)[:_N_SAMPLED]
    matrix = jitter * np.eye(len(sample))
    for error, scale in zip(errors, usual, strict=True):
        own = MeanCovariance(error, queries[:, sample])
        matrix += scale * own.between(own)
    pivots = Pivots(lambda a, b: matrix[a][:, b], matrix.diagonal())
    most = (
        _PILOT if region is None else np.clip(_MOST_IN_ALL // len(errors) // copies, _PILOT, _MOST)
    )
    weights = np.full(len(sample), measured.sum() / len(sample))
    floor = float(3 * jitter * weights.sum())
    pivots.grow(weights, lambda count: (floor + _TOLERANCE * count) * (count >= _FEWEST), most)

    rows = sample[pivots.rows]
    basis = np.empty((n, len(rows)))
    left, whole = np.empty((2, len(errors), n))
    at_knots = [MeanCovariance(error, queries[:, rows]) for error in errors]
    inner = [own.between(own) for own in at_knots]
    factor = Factor(np.tensordot(usual, inner, 1) + jitter * np.eye(len(rows)))
    for start in range(0, n, _N_SAMPLED):
        at = slice(start, start + _N_SAMPLED)
        crosses = []
        for j, error in enumerate(errors):
            own = MeanCovariance(error, queries[:, at])
            crosses.append(own.between(at_knots[j]))
            whole[j, at] = own.diagonal()
        half = factor.whiten_rows(np.tensordot(usual, crosses, 1))
        basis[at] = part = factor.whiten_rows(half, transposed=True)
        for j, cross in enumerate(crosses):
            left[j, at] = np.maximum(whole[j, at] + np.vecdot(part @ inner[j] - 2 * cross, part), 0)

    missed = usual @ left[:, measured].sum(axis=1)
    if (
        region is not None
        and len(rows) >= most
        and missed > floor + _SLACK * _TOLERANCE * len(rows)
    ):
        share = usual @ left.sum(axis=1) / (usual @ whole.sum(axis=1))
        warn(
            f"The emulator's error is too large and too detailed for {len(rows)} knots among these "
            f"{measured.sum()} sites. They miss {share:.2%} of its variance, which counts as "
            "independent between sites, so intervals may be too narrow. Add runs near the "
            "posterior, or use fewer sites."
        )
    left = left + nuggets[:, None]
    whole = whole + nuggets[:, None]
    # One variance for all the measured sites keeps the likelihood quick. One that is small beside
    # the error of the noise's own estimate need not be there at all.
    matters = np.sum(precision * left) > 0.3 * np.sqrt(measured.sum())
    left[:, measured] = matters * left[:, measured].mean(axis=1, keepdims=True)
    whole[:, measured] = whole[:, measured].mean(axis=1, keepdims=True)
    return ErrorKnots(rows, basis, left, whole)
