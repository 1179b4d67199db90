"""The means of GPs that share their runs and kernel, at many sites, as a function of theta."""

from collections.abc import Sequence

import numpy as np

from pmcalib.backend.compiled.blas import dot
from pmcalib.backend.compiled.function import FLOAT, INT, INTEGERS, MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.op import CompiledOp, disconnected
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.types import Tensor
from pmcalib.emulators.maps.op import shifted
from pmcalib.emulators.maps.placement import Placement
from pmcalib.gp.kernels import add_slopes, correlation_row
from pmcalib.gp.process import Process

_TABLES = Tables(
    code=INT,
    power=FLOAT,
    rates=VECTOR,
    shifts=MATRIX,  # added to theta: one row for all the sites, or one for each
    columns=MATRIX,
    site_factors=MATRIX,  # a row for each site, or else one for all
    alpha=MATRIX,
    site=INTEGERS,
    output=INTEGERS,
)
_read = _TABLES.reader()


def pack_means(
    process: Process,
    runs: np.ndarray,
    alpha: np.ndarray,
    placement: Placement,
    site: np.ndarray,
    output: np.ndarray,
) -> np.ndarray:
    """The buffer for each pair of a `site`, in increasing order, and a row `output` of `alpha`."""
    sites, shifts, _ = placement
    x = slice(sites.shape[1])
    t = slice(sites.shape[1], None)
    return _TABLES.pack(
        code=process.code,
        power=process.power,
        rates=process.rates[t],
        shifts=shifts if len(shifts) else np.zeros((1, shifts.shape[1])),
        columns=runs[:, t].T,
        site_factors=process.correlation(sites[:1] if len(shifts) else sites, runs[:, x], x),
        alpha=alpha,
        site=site,
        output=output,
    )


@compiled(VECTOR, BUFFER)
def _means(theta: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray]:
    t = _read(buffer)
    runs = t.alpha.shape[1]
    queries = shifted(theta, t.shifts)
    out = np.empty(len(t.site))
    own = np.empty(runs)
    work = np.empty(runs)
    site = t.site
    output = t.output
    factors = t.site_factors
    for i in range(len(site)):
        moved = i == 0 or (len(queries) > 1 and site[i - 1] != site[i])
        if moved:
            query = queries[min(site[i], len(queries) - 1)]
            correlation_row(t.code, t.power, t.rates, query, t.columns, runs, own, work)
        if moved or output[i - 1] != output[i]:
            alpha = t.alpha[output[i]]
            for r in range(runs):
                work[r] = own[r] * alpha[r]
        out[i] = dot(factors[min(site[i], len(factors) - 1)], work, runs)
    return (out,)


@compiled(VECTOR, VECTOR, BUFFER)
def _means_pullback(
    theta: np.ndarray, by_mean: np.ndarray, buffer: np.ndarray
) -> tuple[np.ndarray]:
    t = _read(buffer)
    runs = t.alpha.shape[1]
    queries = shifted(theta, t.shifts)
    count = len(t.site)
    weights = np.zeros(runs)
    own = np.empty(runs)
    work = np.empty(runs)
    gradient = np.zeros(len(theta))
    unused = np.zeros(len(theta))
    for i in range(count):
        factors = t.site_factors[min(t.site[i], len(t.site_factors) - 1)]
        alpha = t.alpha[t.output[i]]
        scale = by_mean[i]
        for r in range(runs):
            weights[r] += scale * factors[r] * alpha[r]
        if i == count - 1 or (len(queries) > 1 and t.site[i + 1] != t.site[i]):
            query = queries[min(t.site[i], len(queries) - 1)]
            correlation_row(t.code, t.power, t.rates, query, t.columns, runs, own, work)
            for r in range(runs):
                own[r] = own[r] * weights[r]
                weights[r] = 0.0
            add_slopes(t.code, t.power, t.rates, query, t.columns, runs, own, gradient, unused)
    return (gradient,)


class _MeansPullback(CompiledOp):
    function = _means_pullback
    ranks = (1,)


class Means(CompiledOp):
    """`(placed theta, pack_means(...))` to the mean at each pair."""

    function = _means
    ranks = (1,)
    n_differentiable = (1, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [_MeansPullback()(inputs[0], cotangents[0], inputs[1]), *disconnected(1)]
