"""The layout of a parallel partial GP at many sites."""

from typing import TYPE_CHECKING

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.data.points import Points
from pmcalib.emulators.many_sites.interpolated_mean import interpolations, mean_function, trials_for
from pmcalib.emulators.many_sites.knots import PILOT_NOISE, Error, has_many_sites
from pmcalib.emulators.many_sites.new_sites import find_knots
from pmcalib.emulators.maps.layout import Nodes
from pmcalib.emulators.maps.placement import place
from pmcalib.emulators.ppgasp.algebra import Whitener
from pmcalib.emulators.ppgasp.op import Kriging, pack_runs
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise

if TYPE_CHECKING:
    from pmcalib.emulators.ppgasp.surrogate import PPGaSPSurrogate


def many_sites_layout(
    gp: "PPGaSPSurrogate", shapes: np.ndarray, points: Points, region: PosteriorRegion | None
) -> Layout | None:
    """Like `latent_layout`, with these of its `shapes`. It is None if knots would not help."""
    n = points.n_sites
    process = gp.process
    domain = gp.domain
    job = f"A PP-GaSP emulator of {len(gp.points)} runs at {n} sites"
    require_memory(24.0 * len(gp.points) * n, job, "Use fewer sites.")
    whitener = Whitener(process, gp.points)
    read = points.from_outputs(domain.index)

    def explained(queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitened = process.correlation(queries, gp.points) @ whitener.inverse.T
        gap = 1 / whitener.size - whitened @ whitener.constant
        return np.column_stack([whitened, gap]), np.column_stack([whitened, -gap])

    shapes, rest = read @ shapes, gp.variance - np.sum(shapes**2, axis=1)
    rest[rest < 1e-6 * gp.variance] = 0
    if region is None:
        seen = np.full(
            n, gp.variance.sum() / (PILOT_NOISE * gp.residuals.var(axis=0).sum() + 1e-300)
        )
    else:
        seen = np.bincount(points.site, region.precision * (read @ gp.variance))
    error = Error(process, explained, seen)
    if (knots := find_knots([error], domain, points, region, max(1, shapes.shape[1]))) is None:
        return None
    terms = knots.terms(Term(basis_loading(shapes, points.site, n), 1, shared=True))

    nodes = Nodes(domain, points)
    placement = place(domain, points)
    alpha = gp.residuals.T @ whitener.contrast.T @ whitener.contrast
    pairs = (nodes.points.site, nodes.output)
    trials = trials_for(domain, points, region)
    precision = np.ones(len(nodes.output)) * seen[0] / gp.variance.sum()
    if region is not None:
        precision = region.precision @ nodes.read
    mean, count = mean_function(process, gp.points, alpha, placement, pairs, precision, trials)
    at_knots = pack_runs(
        knots.without_nugget(process), gp.points, whitener, *knots.placed(placement)
    )

    white = read @ rest
    slot = None
    nugget = process.variance * process.nugget
    if has_many_sites(points, region):
        white *= knots.whole[0, points.site]
    else:  # each site's variance moves with theta as that of its chief knot does
        chief = knots.basis[0].argmax(axis=1)
        white *= (knots.whole[0] / knots.whole[0, knots.rows[chief]])[points.site]
        slot = chief[points.site]
    n_scales = 0 if slot is None else int(slot.max()) + 1

    def moments(values: Values) -> Moments:
        theta = placement.theta(values["theta"])
        _, error, diagonal, _ = Kriging().run(theta, at_knots)
        scales = diagonal[:n_scales] + nugget if n_scales else None
        return Moments(mean(theta), [error, np.ones(1)][: len(terms)], scales)

    layout = Layout(moments, read @ gp.mean, nodes.read, terms, white_noise(white, slot))
    return layout.listing(*interpolations([count], len(precision)))
