"""On-site surrogates as a part of the likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.layout import Nodes, error_gains, transformed
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.on_site.factors import SiteFactors
from pmcalib.emulators.on_site.op import pack_sites, site_moments
from pmcalib.emulators.on_site.polynomials import fit_polynomials
from pmcalib.emulators.on_site.short_variance import Ellipsoid, ShortVariance, shorten_variance
from pmcalib.emulators.on_site.site import Site
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, white_noise

# Factors with fewer entries than this in all stay in the processor's cache, and are used whole.
_CHEAP = 1e6
# Beyond this many, the search for the mode takes each variance from a few runs, unchecked. That
# search only places the chains' starts and the region, outside which the variance is exact.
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
    count = len(sites[0].basis.mean)
    at = nodes.points.site * count + nodes.output
    limits = nodes.read @ np.vstack([site.maps.limits for site in sites])[at]  # type: ignore[misc]
    if all(site.maps.is_linear for site in sites):
        return replace(inner(points, region), limits=limits)
    each = [site.maps.transform or Transform.plain(count) for site in sites]
    transform = Transform.concatenate(each).take(at)
    if region is not None and typical is not None:
        slopes = transform.backward(typical.ravel()[None, at])[1][0]
        region = replace(region, precision=region.precision @ nodes.read * slopes**2)
    gains = error_gains(None, domain, points)
    return replace(transformed(inner(nodes.points, region), nodes, transform, gains), limits=limits)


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
    used, position = np.unique(matched, return_inverse=True)
    cells = split_by(position[points.site])
    read = points.from_outputs(domain.index)
    offset, white = np.empty((2, len(points)))
    kept = []
    leftover = []
    for site, rows in zip(used, cells, strict=True):
        basis = sites[site].basis
        measure = read[rows]
        offset[rows] = measure @ basis.mean
        white[rows] = measure @ basis.white
        kept.append(measure @ basis.vectors)
        leftover.append(measure @ basis.leftover)
    order = np.argsort(np.concatenate(cells))
    loading, rest = (_block_diagonal(blocks)[order] for blocks in (kept, leftover))
    terms, fixed = ([Term(rest, 1, shared=True)], [np.ones(1)]) if rest.shape[1] else ([], [])
    errors = white_noise(white)

    starts = np.cumsum([0, *(len(site.processes) for site in sites)])
    which = [j for site in used for j in range(starts[site], starts[site + 1])]
    if not which:
        return Layout(lambda values: Moments(None, fixed), offset, None, terms, errors)

    placed = domain.parameters.encode
    packed = factors.packed
    owners = [sites[site] for site in used for _ in sites[site].processes]
    warps = [site.warp for site in owners]
    entries = np.diff(factors.starts)[which].sum()
    taken = []
    wanted = allows(region, Shortcut.SHORT_VARIANCE) or allows(region, Shortcut.POLYNOMIALS)
    if not (tolerance and wanted) or entries < (_CHEAP if region else _CHEAP_TO_SEARCH):
        buffer = pack_sites(factors, which, warps=warps)
    else:
        thetas = np.empty(0) if region is None else np.array([*map(placed, region.theta)])
        floors = np.zeros(len(which))
        limit = None
        if region is None:
            ellipsoid = Ellipsoid.everywhere(len(domain.parameters))
            limit = _SEARCH_RANK
        else:
            ellipsoid = Ellipsoid.around(thetas)
            precision = region.precision @ loading.power(2)
            np.divide(1, precision, out=floors, where=precision > 0)

        def shorten(j: int, floor: float, site: Site) -> ShortVariance | None:
            gp = factors.conditioned(j)
            if region is not None and not floor:
                # Where nothing was measured, the spread that theta gives stands in for the noise.
                means = gp.process.correlation(site.place(thetas), gp.points) @ gp.alpha
                floor = 0.1 * means.var()
            near, far = map(site.place, (ellipsoid.targets, ellipsoid.far_targets))
            return shorten_variance(
                gp, replace(ellipsoid, targets=near, far_targets=far), floor, tolerance, limit
            )

        shorts: list[ShortVariance | None] = [None] * len(which)
        if allows(region, Shortcut.SHORT_VARIANCE):
            shorts = map_tasks(shorten, list(zip(which, floors, owners, strict=True)))
        if any(shorts):
            count = sum(short is not None for short in shorts)
            what = f"Near the posterior, {count} on-site GPs take their variance from fewer runs"
            taken.append(Approximation(Shortcut.SHORT_VARIANCE, what))
        buffer = pack_sites(factors, which, ellipsoid, shorts, warps)
        if region is not None and Shortcut.POLYNOMIALS in region.allowed:
            polynomials = fit_polynomials(site_moments(packed, buffer), thetas, floors, tolerance)
            buffer = pack_sites(factors, which, ellipsoid, shorts, warps, polynomials)
            if polynomials.passed.any():
                what = (
                    f"Near the posterior, polynomials stand in for {polynomials.passed.sum()} of "
                    f"the on-site GPs' {2 * len(which)} means and variances"
                )
                taken.append(Approximation(Shortcut.POLYNOMIALS, what))
    of_unit = site_moments(packed, buffer)

    def moments(values: Values) -> Moments:
        mean, variance, _ = of_unit(placed(values["theta"]))
        return Moments(mean, [variance, *fixed])

    return Layout(moments, offset, loading, [Term(loading, 1), *terms], errors).listing(*taken)


def _block_diagonal(blocks: Sequence[np.ndarray]) -> sparse.csr_array:
    return sparse.block_diag([sparse.csr_array(block) for block in blocks], format="csr")
