"""The on-site surrogates' part of the Schur complement, as a function of theta.

In the joint covariance of all runs and field data, site i's runs touch only its own measurements.
Eliminating them leaves the mean ``k' alpha`` and the variance ``prior - variance * |F k|^2`` at
that site, with `k` the correlations of theta with its runs and `F` their inverse Cholesky factor.
The shared likelihood adds the discrepancy and the noise, and factorises the result.

Reading every `F` is the main cost. So in an ellipsoid about the posterior each site uses a
`ShortVariance`, and the exact variance takes over smoothly at the ellipsoid's edge. Likewise,
a smaller ellipsoid has `Polynomials` in place of most means and variances.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pmcalib.backend.compiled.blas import add_scaled, dot
from pmcalib.backend.compiled.function import (
    INTEGER_MATRIX,
    INTEGERS,
    MATRIX,
    VECTOR,
    compiled,
    helper,
)
from pmcalib.backend.compiled.op import (
    CompiledOp,
    dense_cotangent,
    is_symbolic,
)
from pmcalib.backend.compiled.python_call import CapturedArrays
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.emulators.maps.op import warp_point
from pmcalib.emulators.on_site.factors import SiteFactors, pack_lower
from pmcalib.emulators.on_site.polynomials import Polynomials, monomials
from pmcalib.emulators.on_site.short_variance import MARGIN, Ellipsoid, ShortVariance
from pmcalib.gp.kernels import add_slopes, correlation_row
from pmcalib.gp.warp import Warp

# The squared radius within which an ellipsoid's shortcut has all the weight: that of its draws.
_INNER = MARGIN**-2
# Factors with more entries than this (80 MB) stay out of a graph, whose arrays a sampler copies
# twice. Chosen by hand: outside a tape, such a call goes through Python.
_MOST_COPIED = 1e7

# The columns of `sizes`. A GP with no short variance has a `_RANK` of -1, and one with no warp a
# `_FIRST_WARP` of -1. Each "first" is where its share of an array starts.
_CODE, _N_RUNS, _FIRST_RUN, _FIRST_FACTOR = range(4)
_RANK, _FIRST_SHORT_RUN, _FIRST_SHORT_FACTOR, _FIRST_WARP = range(4, 8)
# The columns of `numbers`. The last two are those of `ShortVariance`.
_POWER, _VARIANCE, _NUGGET, _SCALE, _REACH = range(5)

_TABLES = Tables(
    sizes=INTEGER_MATRIX,
    numbers=MATRIX,
    rates=MATRIX,
    warps=MATRIX,  # for each: the rows low, width and bends, then the mixing
    columns=VECTOR,
    alpha=VECTOR,
    short_columns=VECTOR,
    short_factors=VECTOR,
    centre=VECTOR,  # with the next: the `Ellipsoid` of the short variances
    whiten=MATRIX,
    # The fields of `Polynomials`.
    polynomial_centre=VECTOR,
    polynomial_whiten=MATRIX,
    steps=INTEGER_MATRIX,
    coefficients=MATRIX,
    passed=INTEGERS,
)
_read = _TABLES.reader()


def pack_sites(
    factors: SiteFactors,
    which: Sequence[int],
    ellipsoid: Ellipsoid | None = None,
    shorts: Sequence[ShortVariance | None] | None = None,
    warps: Sequence[Warp | None] | None = None,
    polynomials: Polynomials | None = None,
) -> np.ndarray:
    """The buffer for the GPs `which`, with their short variances in `ellipsoid` if there is one."""
    factors.prepare(which)
    gps = [factors.gps[j] for j in which]
    shorts = shorts or [None] * len(which)
    warps = warps or [None] * len(which)
    sizes = []
    numbers = []
    warp_rows: list[np.ndarray] = []
    first = 0
    short_first = 0
    short_start = 0
    for j, (process, points, _), short, warp in zip(which, gps, shorts, warps, strict=True):
        rank = len(short.points) if short else -1
        first_warp = len(warp_rows) if warp else -1
        exact = [process.code, len(points), first, factors.starts[j]]
        sizes.append([*exact, rank, short_first, short_start, first_warp])
        extent = [short.scale, short.reach] if short else [1.0, 1.0]
        numbers.append([process.power, process.variance, process.nugget, *extent])
        first += len(points)
        if short:
            short_first += rank
            short_start += rank * (rank + 1) // 2
        if warp:
            warp_rows += [warp.low, warp.width, warp.bends, *warp.mixing]
    present = [short for short in shorts if short]
    inputs = gps[0][1].shape[1]
    polynomials = polynomials or Polynomials.none(len(which), inputs)
    return _TABLES.pack(
        sizes=sizes,
        numbers=numbers,
        rates=[process.rates for process, *_ in gps],
        warps=np.reshape(warp_rows, (-1, inputs)),
        columns=np.concatenate([points.T.ravel() for _, points, _ in gps]),
        alpha=np.concatenate([factors.alpha[j] for j in which]),
        short_columns=np.concatenate([[], *(short.points.T.ravel() for short in present)]),
        short_factors=np.concatenate([[], *(pack_lower(short.inverse) for short in present)]),
        centre=np.zeros(inputs) if ellipsoid is None else ellipsoid.centre,
        whiten=np.zeros((0, inputs)) if ellipsoid is None else ellipsoid.whiten,
        polynomial_centre=polynomials.centre,
        polynomial_whiten=polynomials.whiten,
        steps=polynomials.steps,
        coefficients=polynomials.coefficients,
        passed=polynomials.passed,
    )


@helper
def _unexplained(factor: np.ndarray, k: np.ndarray, count: int, weights: np.ndarray) -> float:
    """``1 - |F k|^2``, and in `weights` its gradient by ``log(k)``, from one pass over `F`."""
    total = 1.0
    for i in range(count):
        row = factor[i * (i + 1) // 2 :]
        weights[i] = 0.0
        value = dot(row, k, i + 1)
        add_scaled(weights, value, row, i + 1)
        total -= value * value
    for i in range(count):
        weights[i] *= -2 * k[i]
    return total


@helper
def _squared_radius(
    theta: np.ndarray, centre: np.ndarray, whiten: np.ndarray, slope: np.ndarray
) -> float:
    """``|whiten @ (theta - centre)|^2``, which is 1 at the edge. Its gradient goes into `slope`."""
    squared = 0.0
    for row in range(len(whiten)):
        z = 0.0
        for d in range(len(theta)):
            z += whiten[row, d] * (theta[d] - centre[d])
        squared += z * z
        add_scaled(slope, 2 * z, whiten[row], len(theta))
    return squared


@helper
def _exact_share(squared: float, reach: float) -> tuple[float, float]:
    """The exact form's weight, a smooth step from 0 to 1, and its slope by the squared radius."""
    edge = reach * reach
    s = min(max((squared / edge - _INNER) / (1 - _INNER), 0.0), 1.0)
    return s * s * (3 - 2 * s), 6 * s * (1 - s) / (edge * (1 - _INNER))


@helper
def _carry_back(gradient: np.ndarray, chain: np.ndarray) -> None:
    """From a gradient by warped coordinates to one by theta, in place."""
    given = gradient.copy()
    gradient[:] = 0.0
    for k in range(len(chain)):
        add_scaled(gradient, given[k], chain[k], len(gradient))


@helper
def _from_runs(
    theta: np.ndarray, factors: np.ndarray, buffer: np.ndarray, skipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and then the variances, and their Jacobian. Those that are `skipped` are 0."""
    t = _read(buffer)
    count = len(t.sizes)
    inputs = len(theta)
    most = 0
    for j in range(count):
        most = max(most, t.sizes[j, _N_RUNS])
    values = np.zeros(2 * count)
    jacobian = np.zeros((2 * count, inputs))
    slopes = np.zeros((4, inputs))
    k = np.empty(most)
    weights = np.empty(most)
    by_radius = slopes[0]
    by_exact = slopes[1]
    by_short = slopes[2]
    unused = slopes[3]
    squared = _squared_radius(theta, t.centre, t.whiten, by_radius)
    unit = theta.copy()
    unchained = np.empty((0, inputs))
    for j in range(count):
        if skipped[j] and skipped[count + j]:
            continue
        size = t.sizes[j]
        numbers = t.numbers[j]
        rates = t.rates[j]
        code = size[_CODE]
        runs = size[_N_RUNS]
        first = size[_FIRST_RUN]
        rank = size[_RANK]
        power = numbers[_POWER]
        query = unit
        chain = unchained
        at = size[_FIRST_WARP]
        if at >= 0:
            w = t.warps[at : at + 3 + inputs]
            query, chain = warp_point(theta, w[0], w[1], w[2], w[3:])
        columns = t.columns[first * inputs : (first + runs) * inputs].reshape((inputs, runs))
        share, slope = (1.0, 0.0) if rank < 0 else _exact_share(squared, numbers[_REACH])
        if share > 0 or not skipped[j]:
            correlation_row(code, power, rates, query, columns, runs, k, weights)
        if not skipped[j]:
            alpha = t.alpha[first:]
            values[j] = dot(k, alpha, runs)
            for i in range(runs):
                weights[i] = k[i] * alpha[i]
            add_slopes(code, power, rates, query, columns, runs, weights, jacobian[j], unused)
            if len(chain):
                _carry_back(jacobian[j], chain)
        if skipped[count + j]:
            continue

        exact = 0.0
        short = 0.0
        for d in range(inputs):
            by_exact[d] = 0.0
            by_short[d] = 0.0
        if share > 0:
            exact = _unexplained(factors[size[_FIRST_FACTOR] :], k, runs, weights)
            add_slopes(code, power, rates, query, columns, runs, weights, by_exact, unused)
        if share < 1:
            at = size[_FIRST_SHORT_RUN] * inputs
            columns = t.short_columns[at : at + rank * inputs].reshape((inputs, rank))
            correlation_row(code, power, rates, query, columns, rank, k, weights)
            short = numbers[_SCALE] * _unexplained(
                t.short_factors[size[_FIRST_SHORT_FACTOR] :], k, rank, weights
            )
            add_slopes(code, power, rates, query, columns, rank, weights, by_short, unused)
        if len(chain):
            _carry_back(by_exact, chain)
            _carry_back(by_short, chain)
        latent = share * exact + (1 - share) * short
        out = jacobian[count + j]
        # Rounding can take the latent variance below zero at a run.
        values[count + j] = numbers[_VARIANCE] * (
            numbers[_NUGGET] + (0.0 if latent < 0 else latent)
        )
        if latent > 0:
            add_scaled(out, numbers[_VARIANCE] * share, by_exact, inputs)
            add_scaled(out, numbers[_VARIANCE] * (1 - share) * numbers[_SCALE], by_short, inputs)
            add_scaled(out, numbers[_VARIANCE] * (exact - short) * slope, by_radius, inputs)
    return values, jacobian


@compiled(VECTOR, VECTOR, BUFFER)
def _moments(theta: np.ndarray, factors: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, ...]:
    """``share * _from_runs + (1 - share) * polynomial``, where a polynomial has passed."""
    t = _read(buffer)
    count = len(t.sizes)
    by_radius = np.zeros(len(theta))
    squared = _squared_radius(theta, t.polynomial_centre, t.polynomial_whiten, by_radius)
    share, slope = _exact_share(squared, 1.0)
    skipped = np.empty(2 * count, dtype=np.bool_)
    for j in range(2 * count):
        skipped[j] = t.passed[j] != 0 and share == 0
    values, jacobian = _from_runs(theta, factors, buffer, skipped)
    terms = monomials(theta, t.polynomial_centre, t.polynomial_whiten, t.steps)
    for j in range(2 * count if share < 1 else 0):
        if t.passed[j]:
            row = t.coefficients[j]
            value = dot(row, terms[0], len(row))
            chain = 1.0
            if j >= count:  # a log variance
                value = np.exp(value)
                chain = value
            for d in range(len(theta)):
                by_theta = chain * dot(row, terms[1 + d], len(row))
                jacobian[j, d] = share * jacobian[j, d] + (1 - share) * by_theta
                jacobian[j, d] += (values[j] - value) * slope * by_radius[d]
            values[j] = share * values[j] + (1 - share) * value
    return values[:count].copy(), values[count:].copy(), jacobian


@compiled(MATRIX, VECTOR, VECTOR)
def _pullback(
    jacobian: np.ndarray, by_mean: np.ndarray, by_variance: np.ndarray
) -> tuple[np.ndarray]:
    count = len(by_mean)
    inputs = jacobian.shape[1]
    gradient = np.zeros(inputs)
    for j in range(count):
        add_scaled(gradient, by_mean[j], jacobian[j], inputs)
        add_scaled(gradient, by_variance[j], jacobian[count + j], inputs)
    return (gradient,)


class _OnSitePullback(CompiledOp):
    function = _pullback
    ranks = (1,)


class OnSite(CompiledOp):
    """From `(unit theta, SiteFactors.packed, pack_sites(...))` to each GP's mean and variance.

    The third output is their Jacobian, `(2 * GPs, parameters)`.
    """

    function = _moments
    ranks = (1, 1, 2)
    n_differentiable = (1, 2)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [_gradient(outputs, cotangents)]


class _OnSiteByReference(CapturedArrays):
    """`OnSite` as a function of theta alone."""

    n_differentiable = (1, 2)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [_gradient(outputs, cotangents)]


def _gradient(outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Tensor:
    return _OnSitePullback()(outputs[2], *map(dense_cotangent, cotangents[:2], outputs[:2]))


def site_moments(packed: np.ndarray, buffer: np.ndarray) -> Callable[[Value], Sequence[Value]]:
    """`OnSite` with these fixed arrays, for a tensor or an array."""
    count, inputs = _TABLES.view(buffer, "rates").shape
    shapes = [(count,), (count,), (2 * count, inputs)]
    by_reference = _OnSiteByReference(OnSite(), [packed, buffer], shapes)

    def moments(unit: Value) -> Sequence[Value]:
        if is_symbolic(unit) and len(packed) > _MOST_COPIED:
            return by_reference.make_node(unit).outputs
        return OnSite().run(unit, packed, buffer)

    return moments
