"""The layout of GPs on basis weights at many sites."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pmcalib.compiled.join import join
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.basis.op import local_gp, pack_components
from pmcalib.emulators.many_sites.knots import Error, choose_knots, without_nugget
from pmcalib.emulators.many_sites.mean import Means, pack_means
from pmcalib.emulators.maps.placement import place
from pmcalib.emulators.source import Focus
from pmcalib.gp.conditioning import Conditioned
from pmcalib.likelihood.layout import Layout, Moments, Values
from pmcalib.runtime.memory import require_memory
from pmcalib.runtime.types import Value


def many_sites_layout(
    components: Sequence[Conditioned],
    precision: np.ndarray,
    domain: Domain,
    points: Points,
    focus: Focus | None,
    by_site: Callable[[Callable[[Values], Sequence[Value]]], Layout],
) -> Layout:
    """`by_site` lays out weights whose errors are independent between sites.

    `precision` is `(components, sites)`.
    """
    runs, site = sum(len(own.points) for own in components), np.arange(points.n_sites)
    job = f"An emulator's mean at {len(site)} sites"
    require_memory(24.0 * runs * len(site), job, "Use fewer sites, or fewer basis vectors.")
    errors = [
        Error(own.process, partial(_explained, own), seen)
        for own, seen in zip(components, precision, strict=True)
    ]
    knots, placement = choose_knots(errors, domain, points, focus), place(domain, points)
    smooth = [replace(own, process=without_nugget(own.process)) for own in components]
    at_knots = pack_components(smooth, *knots.placed(placement))
    buffers = [
        pack_means(own.process, own.points, own.alpha[None], placement, site, 0 * site)
        for own in components
    ]

    def weights(values: Values) -> Sequence[Value]:
        theta = placement.theta(values["theta"])
        means = join([Means().run(theta, buffer)[0] for buffer in buffers])
        return means, local_gp(theta, at_knots)[1]

    layout = by_site(weights)
    first, *more = knots.terms(layout.terms[0])

    def moments(values: Values) -> Moments:
        own = layout.moments(values)
        return own._replace(
            covariances=[*own.covariances, *[np.ones(1)] * len(more)],
            loadings=[*own.loadings, *own.loadings[: len(more)]],
        )

    return replace(layout, moments=moments, terms=[first, *layout.terms[1:], *more])


def _explained(gp: Conditioned, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whitened = gp.whiten(gp.process.correlation(queries, gp.points[: len(gp.inverse)]))
    return whitened, whitened
