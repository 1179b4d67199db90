"""Choose subsets of the runs, and estimate lengthscales from bootstrapped ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from pmcalib.backend.compiled.function import INT, MATRIX, compiled
from pmcalib.gp.fit import estimate_variance, fit_process
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.marginal import Marginal
from pmcalib.gp.process import Process

# `crowding` measures spacing to this neighbour. It was chosen by hand, to be far enough that a
# random design's nearest few do not look like a cluster.
_N_NEIGHBOURS = 6


@compiled(MATRIX, INT, INT)
def farthest_first(columns: np.ndarray, kept: int, count: int) -> np.ndarray:
    """An order of the points `(inputs, points)` that keeps the first `kept` of them in place.

    Up to the `count`-th, each of the next is the farthest from those before it.
    """
    n = columns.shape[1]
    order = np.empty(n, np.int64)
    gap = np.full(n, np.inf)
    distance = np.empty(n)
    for k in range(count):
        best = k if k < kept else np.argmax(gap)
        order[k] = best
        for i in range(n):
            distance[i] = 0.0
        for d in range(len(columns)):
            row = columns[d]
            centre = columns[d, best]
            for i in range(n):
                distance[i] += (row[i] - centre) * (row[i] - centre)
        for i in range(n):
            gap[i] = distance[i] if distance[i] < gap[i] else gap[i]
        gap[best] = -1.0
    for i in range(n):
        if gap[i] >= 0:
            order[count] = i
            count = count + 1
    return order


def spread_out(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` rows such that any leading part of them fills the space.

    Farthest-point sampling alone would crowd the corners of a space of many dimensions, so it
    draws on a random pool of only a few times `count`.
    """
    count = min(count, len(points))
    pool = rng.permutation(len(points))[: 4 * count]
    return pool[farthest_first(np.ascontiguousarray(points[pool].T), 1, count)[:count]]


def crowding(points: np.ndarray) -> float:
    """The runs' spacing where they are densest, over that where they are sparse."""
    # A stride could fall in step with a grid. The last runs are the likeliest to be clustered.
    rows = np.random.default_rng(0).permutation(len(points))[:1000]
    points = np.unique(np.vstack([points[rows], points[-500:]]), axis=0)
    if len(points) <= 2 * _N_NEIGHBOURS:
        return 1.0
    spacing = KDTree(points).query(points, [_N_NEIGHBOURS + 1])[0]
    return float(spacing.min() / np.quantile(spacing, 0.9))


def stratified(y: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """One random run from each of `size` equal strata of the response."""
    edges = np.linspace(0, len(y), min(size, len(y)) + 1).astype(int)
    return rng.permutation(np.argsort(y)[rng.integers(edges[:-1], edges[1:])])


def block_latin_hypercube(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """The runs in `m` blocks of an `m` x ... x `m` grid that form a Latin hypercube.

    `m` is chosen to give about `size` runs.
    """
    points = points[:, np.ptp(points, axis=0) > 0]
    n, inputs = points.shape
    if n <= size or inputs < 2:
        return rng.permutation(n)[:size]
    m = max(2, round((n / size) ** (1 / (inputs - 1))))
    block = np.minimum(m * (points - points.min(axis=0)) / np.ptp(points, axis=0), m - 1)
    shuffled = [rng.permutation(m)[column] for column in block.astype(int).T]
    rows = np.flatnonzero(np.ptp(shuffled, axis=0) == 0)
    if len(rows) < min(size, 2 * inputs + 2):
        raise ValueError(
            f"`subsets='blhs'` finds only {len(rows)} of the {n} runs in its blocks, because there "
            f"are {inputs} inputs. Use `subsets='stratified'`."
        )
    return rng.permutation(rows)[: 2 * size]


def squared_diameter(points: np.ndarray) -> float:
    """The largest squared distance between two of `points`."""
    return float(pdist(points, "sqeuclidean").max()) or 1.0


def fit_to_subsets(
    subsets: Sequence[tuple[np.ndarray, np.ndarray]], hyperprior: Hyperprior, *, widen: bool
) -> Process:
    """The median of the posterior modes of subsets `(points, y)`. The first chooses the kernel."""
    first = fit_process(*subsets[0], hyperprior, widen=widen)
    if len(subsets) == 1:
        return first
    fits = [first]
    for points, y in subsets[1:]:
        fits.append(hyperprior.find_mode(Marginal(points, y), fits[-1], tolerance=0.05).process)
    median = np.median([np.append(fit.rates, fit.nugget) for fit in fits], axis=0)
    process = replace(first, rates=median[:-1], nugget=float(median[-1]))
    # The last subset had no part in choosing the kernel.
    process = estimate_variance(process, *subsets[-1])
    widening = first.variance / (estimate_variance(first, *subsets[0]).variance + 1e-300)
    return replace(process, variance=process.variance * max(widening, 1.0))
