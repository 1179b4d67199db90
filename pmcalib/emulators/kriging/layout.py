"""GPs at a layout's sites: with their whole covariance, or at many sites through knots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.interpolated_mean import SiteMeans, cheapest_means, trials_for
from pmcalib.emulators.kriging.op import NO_MEANS, Pairs, krige, pack_gps
from pmcalib.emulators.many_sites.knots import Error, ErrorKnots, has_many_sites
from pmcalib.emulators.many_sites.new_sites import find_knots, has_many_new_sites
from pmcalib.emulators.maps.placement import place
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Values


@dataclass(frozen=True, eq=False)
class KrigedSites:
    """Some GPs at the sites, from which an emulator makes its layout.

    That layout's first term has a block of `block_size` for each GP and takes the covariances as
    they come. It is then passed through `complete`.

    Attributes
    ----------
    moments : callable
        From the parameters to the flat means `(GPs, pairs)`, covariances `(GPs, n, n)` and
        variances `(GPs, n)`, where `n` counts the `knots` if there are any, and else the sites.
    """

    moments: Callable[[Values], Sequence[Value]]
    block_size: int
    knots: ErrorKnots | None = None
    approximations: Sequence[Approximation] = ()

    def complete(self, layout: Layout) -> Layout:
        """Interpolate the layout's first term from any knots, and list the approximations."""
        layout = layout.listing(*self.approximations)
        if self.knots is None:
            return layout
        # What the knots miss is a last term, which has the same loadings and a covariance of 1.
        through_knots, *missed = self.knots.terms(layout.terms[0])

        def moments(values: Values) -> Moments:
            plain = layout.moments(values)
            return plain._replace(
                covariances=[*plain.covariances, *[np.ones(1)] * len(missed)],
                loadings=[*plain.loadings, *plain.loadings[: len(missed)]],
            )

        return replace(layout, moments=moments, terms=[through_knots, *layout.terms[1:], *missed])


def krige_sites(
    gps: Sequence[KrigingGP],
    domain: Domain,
    points: Points,
    region: PosteriorRegion | None,
    *,
    pairs: Pairs,
    mean_precision: np.ndarray,
    error_precision: np.ndarray,
    n_copies: int = 1,
) -> KrigedSites:
    """The `gps` at the sites of `points`, with their means at the `pairs`.

    Parameters
    ----------
    mean_precision : (GPs, pairs)
    error_precision : (GPs, sites)
        How sharply noise alone lets the data see each mean, and each GP's error. Shortcuts are
        judged against these.
    n_copies : int
        How many independent errors share each GP's covariance.
    """
    n_sites = points.n_sites
    n_runs = sum(len(gp.points) for gp in gps)
    job = f"An emulator's mean at {n_sites} sites"
    require_memory(24.0 * n_runs * n_sites, job, "Use fewer sites, or fewer basis vectors.")
    placement = place(domain, points)

    knots = None
    if has_many_sites(points, region) or has_many_new_sites(points, region):
        errors = [
            Error(gp.process, gp.explained, precision)
            for gp, precision in zip(gps, error_precision, strict=True)
        ]
        knots = find_knots(errors, domain, points, region, n_copies)
    if knots is None:
        _require_room(len(gps), points, region)
        buffer = pack_gps(gps, placement, pairs)
        return KrigedSites(lambda values: krige(placement.theta(values["theta"]), buffer), n_sites)

    smooth = [gp._replace(process=knots.without_nugget(gp.process)) for gp in gps]
    at_knots = pack_gps(smooth, placement.take(knots.rows), NO_MEANS)
    trials = trials_for(domain, points, region)
    tasks = [
        (gp, placement, pairs, precision, trials)
        for gp, precision in zip(gps, mean_precision, strict=True)
    ]
    means: list[SiteMeans] = map_tasks(cheapest_means, tasks)

    def moments(values: Values) -> Sequence[Value]:
        theta = placement.theta(values["theta"])
        _, covariances, variances = krige(theta, at_knots)
        return join([mean.evaluate(theta) for mean in means]), covariances, variances

    approximations = [knots.approximation]
    n_pairs = len(pairs.site)
    counts = [mean.n_computed for mean in means if mean.n_computed < n_pairs]
    if counts:
        what = f"The emulator's mean is interpolated from {max(counts)} of its {n_pairs} values"
        approximations.append(Approximation(Shortcut.INTERPOLATED_MEAN, what))
    return KrigedSites(moments, 1, knots, approximations)


def _require_room(n_gps: int, points: Points, region: PosteriorRegion | None) -> None:
    """Refuse covariances between all the sites if they cannot be held."""
    job = f"The emulator's covariance between {points.n_sites} sites"
    instead = "Use fewer sites at a time."
    if points.unit is not None:
        job += ", each with its own `Varying` parameter,"
        instead = "Use fewer sites or units, or else an `OnSiteEmulator` or a `Simulator`."
    elif not allows(region, Shortcut.EMULATOR_KNOTS):
        instead = "Leave out `approximate=False`, or use fewer sites at a time."
    require_memory(32.0 * n_gps * points.n_sites**2, job, instead)
