"""Take an emulator's mean at a few of many sites, and interpolate how it moves with theta.

Its changes with theta span few shapes over the sites. Empirical interpolation (Barrault and others
2004) finds those shapes, and as many sites at which to read them, from trial values of theta.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pmcalib.backend.compiled.blas import add_scaled, dot
from pmcalib.backend.compiled.function import MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.op import CompiledOp, disconnected
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.many_sites.knots import has_many_sites
from pmcalib.emulators.many_sites.mean import Means, pack_means
from pmcalib.emulators.maps.placement import Placement
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.gp.process import Process
from pmcalib.likelihood.approximation import Approximation, Shortcut

# The shapes are chosen at this many measured values, and as many others.
_N_SAMPLED = 1000
# Trials in the region and over the box. One in `_STRIDE` is kept to test the result at every site.
_N_NEAR = 192
_N_FAR = 128
_STRIDE = 16
# The root sum of squares of the error, in noise sds, is about what it adds to the log density.
_TOLERANCE = 0.02
# Away from the posterior it may be this share of the change. The search for the mode needs less.
_FAR = 1e-3
_PILOT = 1e-5
# How much larger it may prove in that test.
_SLACK = 5.0
# The cost of a kernel for each site and run, as a multiple of that of a stored factor.
_MIXED = 10

_TABLES = Tables(offset=VECTOR, shapes=MATRIX)
_read = _TABLES.reader()


class Trials(NamedTuple):
    """Values of theta, each with the share of its change from the first that may be missed."""

    theta: np.ndarray
    share: np.ndarray


def trials_for(domain: Domain, points: Points, region: PosteriorRegion | None) -> Trials | None:
    """None if the mean is to be exact."""
    if not (has_many_sites(points, region) and allows(region, Shortcut.INTERPOLATED_MEAN)):
        return None
    p = domain.parameters
    far = p.from_unit(qmc.Halton(len(p), rng=0).random(_N_FAR))
    if region is None:
        return Trials(far, np.full(len(far), _PILOT))
    near = region.theta[:_N_NEAR]
    return Trials(np.vstack([near, far]), np.repeat([0, _FAR], [len(near), len(far)]))


def mean_function(
    process: Process,
    runs: np.ndarray,
    alpha: np.ndarray,
    placement: Placement,
    pairs: tuple[np.ndarray, np.ndarray],
    precision: np.ndarray,
    trials: Trials | None,
) -> tuple[Callable[[Value], Value], int]:
    """From a placed theta to the mean at the `pairs` of `pack_means`, as cheaply as is accurate.

    Also the number of pairs at which it computes the GP.

    `precision` is the noise's at each pair, and 0 where nothing is measured.
    """

    def exact(rows: np.ndarray) -> Callable[[Value], Value]:
        used, site = np.unique(pairs[0][rows], return_inverse=True)
        sites, shifts, placed = placement
        own = Placement(sites[used], shifts[used] if len(shifts) else shifts, placed)
        buffer = pack_means(process, runs, alpha, own, site, pairs[1][rows])
        return lambda theta: Means().run(theta, buffer)[0]

    whole = exact(np.arange(len(precision)))
    measured = precision > 0
    if trials is None or not measured.any():
        return whole, len(precision)
    weights = np.sqrt(np.where(measured, precision, precision[measured].mean()))
    shuffled = np.random.default_rng(0).permutation(len(precision))
    parts = [shuffled[measured[shuffled] == flag][:_N_SAMPLED] for flag in (True, False)]
    sample = np.sort(np.concatenate(parts))
    thetas = np.array([*map(placement.theta, trials.theta)])
    tested = np.arange(len(thetas)) % _STRIDE == _STRIDE - 1

    changes = np.array([*map(exact(sample), thetas[~tested])])
    changes = (changes - changes[0]) * weights[sample] * np.sqrt(len(weights) / len(sample))
    per_pair = len(runs) * (1 + _MIXED * len(placement.shifts) / len(precision))
    most = int(min(per_pair / 3, 0.6 * len(changes), len(precision) / 4))
    found = _eliminate(changes / _allowed(changes, trials.share[~tested])[:, None], most)
    if found is None:
        return whole, len(precision)

    centre = whole(thetas[0])
    rows = np.sort(sample[found[1]])
    shapes = np.array([whole(theta) - centre for theta in thetas[~tested][found[0]]])
    shapes = np.linalg.solve(shapes[:, rows], shapes)
    few = exact(rows)
    buffer = _TABLES.pack(offset=centre - centre[rows] @ shapes, shapes=shapes)

    def interpolated(theta: Value) -> Value:
        return _Spread().run(few(theta), buffer)[0]

    for theta, share in zip(thetas[tested], trials.share[tested], strict=True):
        truth = whole(theta)
        error = np.linalg.norm((interpolated(theta) - truth) * weights)
        if not error <= _SLACK * _allowed((truth - centre) * weights, share):
            return whole, len(precision)
    return interpolated, len(rows)


def interpolations(counts: Sequence[int], n_pairs: int) -> list[Approximation]:
    """The record of means that are computed at these `counts` of the pairs."""
    few = [count for count in counts if count < n_pairs]
    if not few:
        return []
    what = f"The emulator's mean is interpolated from at most {max(few)} of its {n_pairs} values"
    return [Approximation(Shortcut.INTERPOLATED_MEAN, what)]


def _allowed(changes: np.ndarray, share: np.ndarray) -> np.ndarray:
    return _TOLERANCE + share * np.linalg.norm(changes, axis=-1)


def _eliminate(left: np.ndarray, most: int) -> tuple[list[int], list[int]] | None:
    """The pivots of Gaussian elimination that bring every row's norm under 1, if `most` will."""
    rows = list[int]()
    columns = list[int]()
    while (sizes := np.vecdot(left, left)).max() > 1 and len(rows) <= most:
        rows.append(int(sizes.argmax()))
        columns.append(int(np.abs(left[rows[-1]]).argmax()))
        left = left - np.outer(left[:, columns[-1]], left[rows[-1]] / left[rows[-1], columns[-1]])
    return (rows, columns) if 0 < len(rows) <= most else None


@compiled(VECTOR, BUFFER)
def _spread(values: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    t = _read(buffer)
    out = t.offset.copy()
    for k in range(len(values)):
        add_scaled(out, values[k], t.shapes[k], len(out))
    return (out,)


@compiled(VECTOR, BUFFER)
def _gather(by_mean: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    shapes = _read(buffer).shapes
    out = np.empty(len(shapes))
    for k in range(len(shapes)):
        out[k] = dot(shapes[k], by_mean, len(by_mean))
    return (out,)


class _Gather(CompiledOp):
    function = _gather
    ranks = (1,)


class _Spread(CompiledOp):
    """From the mean at the chosen pairs to that at all of them."""

    function = _spread
    ranks = (1,)
    n_differentiable = (1, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [_Gather()(cotangents[0], inputs[1]), *disconnected(1)]
