"""On-site surrogates, where the units measured at one site each have their own theta.

Units that lie close together share most of a GP's error, so it must not average away. Each GP
therefore has a covariance between its site's units.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pmcalib.backend.compiled.python_call import PythonGradient
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import Inputs
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.op import Pairs, krige_with_pullback, pack_gps
from pmcalib.emulators.maps.op import WarpTheta, pack_warp
from pmcalib.emulators.maps.placement import Placement
from pmcalib.emulators.on_site.factors import SiteFactors
from pmcalib.emulators.on_site.layout import bases_layout, with_weights
from pmcalib.emulators.on_site.site import Site, gp_numbers
from pmcalib.gp.warp import Warp
from pmcalib.likelihood.layout import Layout


def on_site_by_unit(
    domain: Domain, sites: Sequence[Site], factors: SiteFactors, points: Points, matched: np.ndarray
) -> Layout:
    """Like `site_layout`. Each GP has a block, as large as the most units at any one site."""
    used, position = np.unique(matched, return_inverse=True)
    members = split_by(position)
    block_size = max(len(units) for units in members)
    n_parameters = len(domain.parameters)
    numbers = gp_numbers(sites)
    slot = np.empty(points.n_sites, dtype=int)
    # For each site that has GPs: its units, its GPs' blocks, its warp and its buffer.
    work = []
    n_gps = 0
    for site, units in zip(used, members, strict=True):
        slot[units] = np.arange(len(units))
        gps = [KrigingGP.with_known_mean(factors.conditioned(j)) for j in numbers[site]]
        if not gps:
            continue
        shifts = np.zeros((len(units), n_parameters))
        placement = Placement(shifts[:, :0], shifts, np.ravel)
        buffer = pack_gps(gps, placement, Pairs.one_output(len(units)))
        blocks = slice(n_gps, n_gps + len(gps))
        work.append((units, blocks, _placing(domain.parameters, sites[site].warp), buffer))
        n_gps += len(gps)

    bases = bases_layout(domain, sites, points, matched, slot, block_size)
    if not n_gps:
        return bases

    def predict(flat: np.ndarray) -> Sequence:
        thetas = flat.reshape(-1, n_parameters)
        mean = np.zeros((n_gps, block_size))
        covariance = np.tile(np.eye(block_size), (n_gps, 1, 1))
        saved = []
        for units, blocks, place, buffer in work:
            n = len(units)
            queries, jacobians = place(thetas[units])
            means, covariances, pull = krige_with_pullback(queries, buffer)
            mean[blocks, :n] = means.reshape(-1, n)
            covariance[blocks, :n, :n] = covariances.reshape(-1, n, n)
            saved.append((units, blocks, jacobians, pull))

        def pullback(by_mean: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
            gradient = np.zeros(thetas.shape)
            for units, blocks, jacobians, pull in saved:
                n = len(units)
                by_queries = pull(by_mean[blocks, :n], by_covariance[blocks, :n, :n])
                gradient[units] = (by_queries.reshape(n, 1, -1) @ jacobians)[:, 0]
            return gradient.ravel()

        return mean, covariance, pullback

    shapes = [(n_gps, block_size), (n_gps, block_size, block_size)]
    op = PythonGradient(predict, points.n_sites * n_parameters, shapes)
    return with_weights(bases, lambda theta: op.run(theta.ravel()), block_size)


def _placing(
    parameters: Inputs, warp: Warp | None
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From thetas `(units, parameters)` to their flat queries, and a Jacobian for each unit."""
    if warp is None:
        jacobian = np.diag(1 / parameters.width)
        return lambda thetas: (parameters.encode(thetas).ravel(), jacobian)
    buffer = pack_warp(parameters, warp, warp.mixing)

    def place(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        queries, jacobians = WarpTheta().run(thetas.ravel(), buffer)
        return queries, jacobians.reshape(len(thetas), len(parameters), -1)

    return place
