"""On-site surrogates as a part of the likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.layout import Nodes, error_gains, transformed
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.on_site.factors import SiteFactors
from pmcalib.emulators.on_site.op import pack_sites, site_moments
from pmcalib.emulators.on_site.polynomials import fit_polynomials
from pmcalib.emulators.on_site.short_variance import (
    UNMEASURED_FLOOR,
    Ellipsoid,
    ShortVariance,
    shorten_variance,
)
from pmcalib.emulators.on_site.site import Site, gp_numbers
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise

# Factors with fewer entries than this in all (8 MB) stay in the processor's cache, and are used
# whole.
_CHEAP = 1e6
# Beyond this many, the search for the mode takes each variance from a few runs, unchecked. That
# search only places the chains' starts and the region, outside which the variance is exact. Both
# numbers were chosen by hand, and trade the quality of those starts for the time of a build.
_CHEAP_TO_SEARCH = 1e7
_SEARCH_RANK = 32


def mapped_layout(
    domain: Domain,
    sites: Sequence[Site],
    points: Points,
    region: PosteriorRegion | None,
    inner: Callable[[Points, PosteriorRegion | None], Layout],
    typical: np.ndarray | None,
) -> Layout:
    """Carry the `inner` layout through the transforms of `sites`, one for each site of `points`.

    With a region, `typical` is the GPs' mean there, `(sites, outputs)`.
    """
    if all(site.maps.limits is None for site in sites):
        return inner(points, region)
    nodes = Nodes(domain, points)
    n_outputs = len(sites[0].basis.mean)
    at = nodes.points.site * n_outputs + nodes.output
    limits = nodes.read @ np.vstack([site.maps.limits for site in sites])[at]  # type: ignore[misc]
    if all(site.maps.is_linear for site in sites):
        return replace(inner(points, region), limits=limits)
    each = [site.maps.transform or Transform.plain(n_outputs) for site in sites]
    transform = Transform.concatenate(each).take(at)
    if region is not None and typical is not None:
        slopes = transform.backward(typical.ravel()[None, at])[1][0]
        region = replace(region, precision=region.precision @ nodes.read * slopes**2)
    gains = error_gains(None, domain, points)
    return replace(transformed(inner(nodes.points, region), nodes, transform, gains), limits=limits)


def bases_layout(
    domain: Domain,
    sites: Sequence[Site],
    points: Points,
    matched: np.ndarray,
    slot: np.ndarray,
    block_size: int,
) -> Layout:
    """The sites' bases, to which `with_weights` adds their GPs.

    Each site of `points` is the `matched` one among `sites`. Every GP of a matched site has a block
    of `block_size` values, of which that site of `points` reads the one at its `slot`.
    """
    used, position = np.unique(matched, return_inverse=True)
    cells = split_by(position[points.site])
    read = points.from_outputs(domain.index)
    offset, white = np.empty((2, len(points)))
    kept = []
    leftover = []
    for site, rows in zip(used, cells, strict=True):
        basis = sites[site].basis
        measure = read[rows]
        slots = slot[points.site[rows]]
        offset[rows] = measure @ basis.mean
        white[rows] = measure @ basis.white
        kept.append(basis_loading(measure @ basis.vectors, slots, block_size))
        leftover.append(basis_loading(measure @ basis.leftover, slots, block_size))
    order = np.argsort(np.concatenate(cells))
    loading = sparse.block_diag(kept, format="csr")[order]
    rest = sparse.block_diag(leftover, format="csr")[order]
    terms = [Term(rest, 1, shared=True)] if rest.shape[1] else []
    moments = Moments(None, [np.ones(1)] * len(terms))
    mean_map = loading if loading.shape[1] else None
    return Layout(lambda values: moments, offset, mean_map, terms, white_noise(white))


def with_weights(
    bases: Layout, weights: Callable[[Value], Sequence[Value]], block_size: int
) -> Layout:
    """Add GPs to a `bases_layout`. `weights` goes from theta to their means and covariances."""

    def moments(values: Values) -> Moments:
        mean, covariance, *_ = weights(values["theta"])
        return Moments(mean, [covariance, *bases.moments(values).covariances])

    return replace(bases, moments=moments, terms=[Term(bases.mean_map, block_size), *bases.terms])


def site_layout(
    domain: Domain,
    sites: Sequence[Site],
    factors: SiteFactors,
    points: Points,
    matched: np.ndarray,
    region: PosteriorRegion | None,
    tolerance: float,
) -> Layout:
    """The layout at `points`, whose sites are the `matched` ones among `sites`."""
    bases = bases_layout(domain, sites, points, matched, np.zeros(points.n_sites, dtype=int), 1)
    if bases.mean_map is None:
        return bases
    numbers = gp_numbers(sites)
    gps = [(j, sites[site]) for site in np.unique(matched) for j in numbers[site]]
    which = [j for j, _ in gps]
    warps = [site.warp for _, site in gps]
    encode = domain.parameters.encode
    n_entries = np.diff(factors.starts)[which].sum() if tolerance else 0

    ellipsoid = None
    shorts: list[ShortVariance | None] = [None] * len(gps)
    polynomials = None
    taken = []
    if region is None and n_entries >= _CHEAP_TO_SEARCH:
        ellipsoid = Ellipsoid.everywhere(len(domain.parameters))
        unchecked = [(factors, j, site, ellipsoid, 0.0, None, tolerance) for j, site in gps]
        shorts = map_tasks(_shorten, unchecked)
    elif region is not None and n_entries >= _CHEAP:
        draws = encode(region.theta)
        precision = region.precision @ bases.mean_map.power(2)
        floors = np.divide(1, precision, out=np.zeros(len(gps)), where=precision > 0)
        if Shortcut.SHORT_VARIANCE in region.allowed:
            ellipsoid = Ellipsoid.around(draws)
            tasks = [
                (factors, j, site, ellipsoid, floor, draws, tolerance)
                for (j, site), floor in zip(gps, floors, strict=True)
            ]
            shorts = map_tasks(_shorten, tasks)
        if any(shorts):
            count = sum(short is not None for short in shorts)
            what = f"Near the posterior, {count} on-site GPs take their variance from fewer runs"
            taken.append(Approximation(Shortcut.SHORT_VARIANCE, what))
        if Shortcut.POLYNOMIALS in region.allowed:
            buffer = pack_sites(factors, which, ellipsoid, shorts, warps)
            of_runs = site_moments(factors.packed, buffer)
            polynomials = fit_polynomials(of_runs, draws, floors, tolerance)
        if polynomials is not None and polynomials.passed.any():
            what = (
                f"Near the posterior, polynomials stand in for {polynomials.passed.sum()} of the "
                f"on-site GPs' {2 * len(gps)} means and variances"
            )
            taken.append(Approximation(Shortcut.POLYNOMIALS, what))

    buffer = pack_sites(factors, which, ellipsoid, shorts, warps, polynomials)
    moments = site_moments(factors.packed, buffer)
    return with_weights(bases, lambda theta: moments(encode(theta)), 1).listing(*taken)


def _shorten(
    factors: SiteFactors,
    j: int,
    site: Site,
    ellipsoid: Ellipsoid,
    floor: float,
    draws: np.ndarray | None,
    tolerance: float,
) -> ShortVariance | None:
    """That of GP `j`, which is of `site`: about the posterior's `draws`, or else for the search."""
    gp = factors.conditioned(j)
    if draws is not None and not floor:
        means = gp.process.correlation(site.place(draws), gp.points) @ gp.alpha
        floor = UNMEASURED_FLOOR * means.var()
    near = site.place(ellipsoid.targets)
    far = site.place(ellipsoid.far_targets)
    placed = replace(ellipsoid, targets=near, far_targets=far)
    return shorten_variance(gp, placed, floor, tolerance, _SEARCH_RANK if draws is None else None)
