"""Keep the pattern of an emulator's error over thousands of sites as it is at one theta.

A transform and a local error scale each cell's error by a factor that moves with theta, and the
likelihood would then multiply all its columns again at every step. But so many measurements pin
the outputs down, unless a discrepancy dwarfs that error. So often only their overall size need
move. `model/plan.py` checks that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.emulators.maps.layout import Nodes, linearised
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Values

#: With fewer sites, moving loadings are cheap enough.
FEWEST_SITES = 2500
# The overall size is read at this many nodes.
_N_READ = 64
# The likelihood stores a matrix for each distinct variance. So the factors on independent errors
# are rounded to steps of this ratio, if no more than this many levels cover them.
_STEP = 1.15
_N_LEVELS = 28


def can_hold(inner: Layout, points: Points, region: PosteriorRegion) -> bool:
    """Whether `held` is wanted, and would leave no loading that moves."""
    wanted = Shortcut.FROZEN_LOADINGS in region.allowed
    n_measured = len(np.unique(points.site[region.precision > 0]))
    return (
        wanted
        and points.unit is None
        and n_measured >= FEWEST_SITES
        and not any(term.n_moving for term in inner.terms)
    )


def held(
    inner: Layout,
    nodes: Nodes,
    transform: Transform,
    gains_at: Callable[[Points], Callable[[Values], Value]],
    region: PosteriorRegion,
) -> Layout:
    """`transformed`, with fixed loadings. `gains_at` gives the `error_gains` of any points.

    The `region` has the precision of the nodes.
    """
    points = nodes.points
    read = nodes.read
    measured = region.precision > 0
    linearise = linearised(replace(inner, white=None), nodes, transform)
    typical: Values = {"theta": region.theta[0]}
    slopes = linearise(inner.moments(typical), gains_at(points)(typical))[1]

    sample = np.random.default_rng(0).choice(np.flatnonzero(measured), _N_READ)
    x = points.x[points.site[sample]]
    gains = gains_at(replace(points, x=x, site=np.arange(_N_READ), index=None))
    weights = region.precision[sample] / (region.precision[sample] @ slopes[sample] ** 2 + 1e-300)

    steps = np.rint(np.log(np.abs(slopes) + 1e-300) / np.log(_STEP))
    rounded = np.sign(slopes) * _STEP**steps
    if len(np.unique(steps[measured])) > _N_LEVELS:
        rounded = slopes
    terms = []
    for term in inner.terms:
        own = sparse.diags_array(rounded if term.basis is None else slopes)
        terms.append(replace(term, loading=(read @ own @ term.loading).tocsr()))
    white = inner.white
    if white is not None:
        white = (read @ sparse.diags_array(rounded**2) @ white).tocsr()

    def moments(values: Values) -> Moments:
        plain = inner.moments(values)
        mean, moved, _ = linearise(plain, np.ones(points.n_sites))
        size = (weights * (moved[sample] * gains(values)) ** 2).sum()
        scales = plain.white_scale
        if white is not None:
            scales = size * (np.ones(white.shape[1]) if scales is None else scales)
        return Moments(mean, [size * own for own in plain.covariances], scales)

    what = "The pattern of the emulator's error over the sites stays as it is at the mode"
    taken = (*inner.approximations, Approximation(Shortcut.FROZEN_LOADINGS, what))
    return Layout(moments, 0.0, read, terms, white, approximations=taken)
