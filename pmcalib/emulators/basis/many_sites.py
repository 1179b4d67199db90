"""The layout of GPs on basis weights at many sites."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.types import Value
from pmcalib.emulators.basis.op import local_gp, pack_components
from pmcalib.emulators.many_sites.interpolated_mean import Trials, interpolations, mean_function
from pmcalib.emulators.many_sites.knots import Error, ErrorKnots
from pmcalib.emulators.maps.placement import Placement
from pmcalib.gp.conditioning import Conditioned
from pmcalib.likelihood.layout import Layout, Moments, Values


def errors_of(components: Sequence[Conditioned], precision: np.ndarray) -> list[Error]:
    """`precision` is `(components, sites)`."""
    runs = sum(len(own.points) for own in components)
    sites = precision.shape[1]
    job = f"An emulator's mean at {sites} sites"
    require_memory(24.0 * runs * sites, job, "Use fewer sites, or fewer basis vectors.")
    return [
        Error(own.process, partial(_explained, own), seen)
        for own, seen in zip(components, precision, strict=True)
    ]


def many_sites_layout(
    components: Sequence[Conditioned],
    knots: ErrorKnots,
    placement: Placement,
    precision: np.ndarray,
    trials: Trials | None,
    by_site: Callable[[Callable[[Values], Sequence[Value]]], Layout],
) -> Layout:
    """`by_site` lays out weights whose errors are independent between sites."""
    site = np.arange(len(placement.sites))
    smooth = [replace(own, process=knots.without_nugget(own.process)) for own in components]
    at_knots = pack_components(smooth, *knots.placed(placement))
    pairs = site, 0 * site
    tasks = [
        (own.process, own.points, own.alpha[None], placement, pairs, seen, trials)
        for own, seen in zip(components, precision, strict=True)
    ]
    means, counts = zip(*map_tasks(mean_function, tasks), strict=True)

    def weights(values: Values) -> Sequence[Value]:
        theta = placement.theta(values["theta"])
        return join([mean(theta) for mean in means]), local_gp(theta, at_knots)[1]

    layout = by_site(weights).listing(*interpolations(counts, len(site)))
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
