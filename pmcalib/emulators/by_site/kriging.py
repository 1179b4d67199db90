"""GPs at sites that each have their own theta, with the correlations of their errors.

Units that lie close together share most of an emulator's error, so it must not average away.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.backend.compiled.function import FLOAT, INT, MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.python_call import PythonGradient
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import Inputs
from pmcalib.emulators.maps.error_scale import ErrorScale
from pmcalib.emulators.ppgasp.algebra import Whitener
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.kernels import add_slopes
from pmcalib.gp.process import Process
from pmcalib.gp.warp import LEAST_BEND, Warp
from pmcalib.likelihood.layout import Values

type _Pull = Callable[..., np.ndarray]
#: From the GPs' queries to some outputs, followed by the function that gives the queries' gradient.
type OfQueries = Callable[[np.ndarray], Sequence]


@compiled(INT, FLOAT, VECTOR, MATRIX, MATRIX, MATRIX)
def _row_slopes(
    code: int,
    power: float,
    rates: np.ndarray,
    queries: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    out = np.zeros(queries.shape)
    unused = np.zeros(len(rates))
    for s in range(len(queries)):
        count = columns.shape[1]
        add_slopes(code, power, rates, queries[s], columns, count, weights[s], out[s], unused)
    return out


def _slopes(
    gp: Process, queries: np.ndarray, others: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The gradient of ``sum(weights * log(correlation))`` by each query."""
    arrays = (np.ascontiguousarray(a, dtype=float) for a in (gp.rates, queries, others.T, weights))
    return _row_slopes(gp.code, gp.power, *arrays)


class Kriged(NamedTuple):
    """The correlations with the runs, those of the errors, and the pullback from both."""

    cross: np.ndarray
    error: np.ndarray
    pull: _Pull


def krige(
    gp: Process,
    runs: np.ndarray,
    inverse: np.ndarray,
    queries: np.ndarray,
    level: Whitener | None = None,
) -> Kriged:
    """`inverse` is that of `Conditioned`. With `level`, the GP has an unknown constant."""
    rank = len(inverse)
    cross = gp.correlation(queries, runs)
    among = gp.correlation(queries, queries)
    whitened = cross[:, :rank] @ inverse.T
    error = among - whitened @ whitened.T
    error.flat[:: len(error) + 1] += gp.nugget
    if level is not None:
        gap = 1 / level.size - whitened @ level.constant
        error += np.outer(gap, gap)

    def pull(by_cross: np.ndarray, by_error: np.ndarray) -> np.ndarray:
        both = by_error + by_error.T
        by_whitened = both @ whitened
        if level is not None:
            by_whitened += np.outer(both @ gap, level.constant)
        weights = np.array(by_cross)
        weights[:, :rank] -= by_whitened @ inverse
        from_runs = _slopes(gp, queries, runs, weights * cross)
        return from_runs + _slopes(gp, queries, queries, both * among)

    return Kriged(cross, error, pull)


def predict_jointly(gps: Sequence[Conditioned], queries: np.ndarray) -> Sequence:
    """Means `(gps, queries)`, covariances `(gps, queries, queries)`, and their pullback."""
    each = [(gp, krige(gp.process, gp.points, gp.inverse, queries)) for gp in gps]

    def pull(by_mean: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
        gradient = np.zeros(queries.shape)
        for (gp, own), mean, covariance in zip(each, by_mean, by_covariance, strict=True):
            gradient += own.pull(np.outer(mean, gp.alpha), gp.process.variance * covariance)
        return gradient

    means = np.array([own.cross @ gp.alpha for gp, own in each])
    return means, np.array([gp.process.variance * own.error for gp, own in each]), pull


def place_rows(
    parameters: Inputs, warp: Warp | None, sites: np.ndarray, thetas: np.ndarray
) -> tuple[np.ndarray, _Pull]:
    """`Domain.place` for encoded `sites`, and the pullback from its result to `thetas`."""
    unit = np.hstack([sites, parameters.encode(thetas)])
    count = len(parameters)
    if warp is None:
        return unit, lambda given: given[:, -count:] / parameters.width
    t = slice(-count, None)
    size = np.maximum(np.abs(warp.bends[t]), LEAST_BEND)
    within = unit[:, t] - warp.low[t]
    within = np.clip(within / warp.width[t], 0, 1)
    near = np.where(warp.bends[t] < 0, 1 - within, within)
    growth = np.expm1(size)
    slope = growth / size / (1 + growth * near) / warp.width[t] / parameters.width
    return warp.forward(unit), lambda given: given[:, -len(warp) :] @ warp.mixing[t].T * slope


def at_queries(
    domain: Domain, points: Points, function: OfQueries, shapes: list[tuple[int, ...]]
) -> Callable[[Values], Sequence[Value]]:
    """From the values, with theta as `(sites, parameters)`, to the outputs of `function`."""
    sites = points.unit_x
    p = domain.parameters

    def differentiable(flat: np.ndarray) -> Sequence:
        queries, back = place_rows(p, domain.warp, sites, flat.reshape(len(sites), -1))
        *outputs, pull = function(queries)
        return *outputs, lambda *given: back(pull(*given)).ravel()

    op = PythonGradient(differentiable, len(sites) * len(p), shapes)
    return lambda values: op.run(values["theta"].ravel())


def error_gain(scale: ErrorScale, queries: np.ndarray) -> Sequence:
    """Each query's factor on the emulator's sd, and its pullback."""
    placed = queries * scale.metric
    weights = np.exp(-cdist(placed, scale.points, "sqeuclidean"))
    top = scale.prior + weights @ scale.ratios
    bottom = scale.prior + weights.sum(axis=1)
    gain = np.sqrt(top / bottom)

    def pull(given: np.ndarray) -> np.ndarray:
        each = weights * (1 / bottom[:, None] - scale.ratios / top[:, None])
        gaps = each.sum(axis=1)[:, None] * placed - each @ scale.points
        return (given * gain)[:, None] * gaps * scale.metric

    return gain, pull


def parallel_partial(
    gp: Process, runs: np.ndarray, level: Whitener, queries: np.ndarray
) -> Sequence:
    """What `ppgasp.op.Kriging` gives, and its pullback."""
    own = krige(gp, runs, level.inverse, queries, level)

    def pull(by_cross: np.ndarray, by_error: np.ndarray, by_diagonal: np.ndarray) -> np.ndarray:
        return own.pull(by_cross, by_error + np.diag(by_diagonal))

    return own.cross, own.error, np.maximum(np.diag(own.error), 0), pull
