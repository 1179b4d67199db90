"""Compute a GP's mean at a few of many sites, and interpolate how it moves with theta.

Its changes with theta span few shapes over the sites. Empirical interpolation (Barrault and others
2004) finds those shapes from trial values of theta, and as many sites at which to read them:

    mean(theta) = mean(theta_0) + (mean(theta) - mean(theta_0))[chosen] @ shapes

The `shapes` are `(chosen, all)`, and are the identity at the chosen sites.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pmcalib.backend.compiled.blas import add_scaled, dot
from pmcalib.backend.compiled.function import MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.op import Pairs, krige, pack_gps
from pmcalib.emulators.many_sites.knots import has_many_sites
from pmcalib.emulators.maps.placement import Placement
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.likelihood.approximation import Shortcut

# These constants were chosen by hand. Each trades accuracy for the time of a build or a step.
# The shapes are chosen at this many measured values, and as many unmeasured ones.
_N_SAMPLED = 1000
# The trials in the posterior's region, and those over the whole box.
_N_NEAR = 192
_N_FAR = 128
# One trial in this many is held out, to test the result at every site.
_HOLD_OUT_EVERY = 16
# The error's root sum of squares, in noise sds. That is about what it adds to the log density.
_TOLERANCE = 0.02
# Away from the posterior, the error may also be this share of the change from `theta_0`.
_FAR_SHARE = 1e-3
# The same for the search for the mode, which does not know where the posterior is.
_SEARCH_SHARE = 1e-5
# A held-out trial may have this many times the error that is allowed of the others.
_SLACK = 5.0
# The cost of a kernel for each site and run, as a multiple of that of a stored factor.
_KERNEL_COST = 10

_TABLES = Tables(offset=VECTOR, shapes=MATRIX)
_read = _TABLES.reader()


class Trials(NamedTuple):
    """Values of theta, each with the share of its change from the first that may be missed."""

    theta: np.ndarray
    share: np.ndarray


class SiteMeans(NamedTuple):
    """A function from a placed theta to the means, and at how many pairs it computes the GP."""

    evaluate: Callable[[Value], Value]
    n_computed: int


def trials_for(domain: Domain, points: Points, region: PosteriorRegion | None) -> Trials | None:
    """None if the mean is to be exact."""
    if not (has_many_sites(points, region) and allows(region, Shortcut.INTERPOLATED_MEAN)):
        return None
    parameters = domain.parameters
    far = parameters.from_unit(qmc.Halton(len(parameters), rng=0).random(_N_FAR))
    if region is None:
        return Trials(far, np.full(len(far), _SEARCH_SHARE))
    near = region.theta[:_N_NEAR]
    return Trials(np.vstack([near, far]), np.repeat([0, _FAR_SHARE], [len(near), len(far)]))


def cheapest_means(
    gp: KrigingGP, placement: Placement, pairs: Pairs, precision: np.ndarray, trials: Trials | None
) -> SiteMeans:
    """The GP's means at the `pairs`: interpolated, if that saves work and passes the `trials`.

    `precision` is the noise's at each pair, and 0 where nothing is measured.
    """

    def exact_at(rows: np.ndarray) -> SiteMeans:
        used, site = np.unique(pairs.site[rows], return_inverse=True)
        wanted = Pairs(site, pairs.output[rows])
        buffer = pack_gps([gp], placement.take(used), wanted, covariance=False)
        return SiteMeans(lambda theta: krige(theta, buffer)[0], len(rows))

    n_pairs = len(precision)
    exact = exact_at(np.arange(n_pairs))
    measured = precision > 0
    if trials is None or not measured.any():
        return exact
    weights = np.sqrt(np.where(measured, precision, precision[measured].mean()))
    shuffled = np.random.default_rng(0).permutation(n_pairs)
    parts = [shuffled[measured[shuffled] == flag][:_N_SAMPLED] for flag in (True, False)]
    sample = np.sort(np.concatenate(parts))
    thetas = np.array([placement.theta(theta) for theta in trials.theta])
    held_out = np.arange(len(thetas)) % _HOLD_OUT_EVERY == _HOLD_OUT_EVERY - 1

    at_sample = exact_at(sample).evaluate
    changes = np.array([at_sample(theta) for theta in thetas[~held_out]])
    changes = (changes - changes[0]) * weights[sample] * np.sqrt(n_pairs / len(sample))
    # More shapes than this would save too little, or leave too few trials to vouch for them.
    cost_per_pair = len(gp.points) * (1 + _KERNEL_COST * len(placement.shifts) / n_pairs)
    most = int(min(cost_per_pair / 3, 0.6 * len(changes), n_pairs / 4))
    pivots = _eliminate(changes / _allowed(changes, trials.share[~held_out])[:, None], most)
    if pivots is None:
        return exact

    pivot_trials, pivot_pairs = pivots
    centre = exact.evaluate(thetas[0])
    chosen = np.sort(sample[pivot_pairs])
    shapes = np.array([exact.evaluate(theta) - centre for theta in thetas[~held_out][pivot_trials]])
    shapes = np.linalg.solve(shapes[:, chosen], shapes)
    at_chosen = exact_at(chosen).evaluate
    buffer = _TABLES.pack(offset=centre - centre[chosen] @ shapes, shapes=shapes)

    def interpolated(theta: Value) -> Value:
        return _Interpolate().run(at_chosen(theta), buffer)[0]

    for theta, share in zip(thetas[held_out], trials.share[held_out], strict=True):
        truth = exact.evaluate(theta)
        error = np.linalg.norm((interpolated(theta) - truth) * weights)
        if not error <= _SLACK * _allowed((truth - centre) * weights, share):
            return exact
    return SiteMeans(interpolated, len(chosen))


def _allowed(changes: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The error that each row of `changes` may have, in noise sds."""
    return _TOLERANCE + share * np.linalg.norm(changes, axis=-1)


def _eliminate(left: np.ndarray, most: int) -> tuple[list[int], list[int]] | None:
    """The rows and columns of up to `most` Gaussian pivots that bring each row's norm under 1."""
    rows: list[int] = []
    columns: list[int] = []
    while len(rows) <= most:
        sizes = np.vecdot(left, left)
        if not sizes.max() > 1:
            return (rows, columns) if rows else None
        row = int(sizes.argmax())
        column = int(np.abs(left[row]).argmax())
        left = left - np.outer(left[:, column], left[row] / left[row, column])
        rows.append(row)
        columns.append(column)
    return None


@compiled(VECTOR, BUFFER)
def _interpolate(values: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    t = _read(buffer)
    out = t.offset.copy()
    for k in range(len(values)):
        add_scaled(out, values[k], t.shapes[k], len(out))
    return (out,)


@compiled(VECTOR, BUFFER, VECTOR)
def _pullback(values: np.ndarray, buffer: np.ndarray, by_mean: np.ndarray) -> tuple[np.ndarray]:
    shapes = _read(buffer).shapes
    gradient = np.empty(len(values))
    for k in range(len(values)):
        gradient[k] = dot(shapes[k], by_mean, len(by_mean))
    return (gradient,)


class _Interpolate(CompiledOp):
    """From the mean at the chosen pairs to that at all of them: ``offset + values @ shapes``."""

    function = _interpolate
    gradient_function = _pullback
    ranks = (1,)
    n_differentiable = (1, 1)
