"""Keep the pattern of an emulator's error over thousands of sites as it is at one theta.

A transform and a local error scale each node's error by a factor ``f(theta)``, and the likelihood
would then multiply all its columns again at every step. But so many measurements pin the outputs
down, unless a discrepancy dwarfs that error. So often only the factors' overall size need move:

    f(theta) ~ f(mode) * sqrt(size),   size = sum(p f(theta)^2) / sum(p f(mode)^2)

Here `p` is the noise's precision, and the sums are over a few nodes. The plan checks the result.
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

# These constants were chosen by hand. Each trades accuracy for the time of a step.
#: With fewer measured sites, moving loadings are cheap enough.
FEWEST_SITES = 2500
# The overall size is read at this many nodes.
_N_READ = 64
# The likelihood stores a matrix for each distinct variance. So the factors on independent errors
# are rounded to steps of this ratio, if no more than this many levels cover them.
_STEP = 1.15
_N_LEVELS = 28


def can_freeze(inner: Layout, points: Points, region: PosteriorRegion) -> bool:
    """Whether `frozen` is allowed and worth while, and would leave no loading that moves."""
    n_measured = len(np.unique(points.site[region.precision > 0]))
    return (
        Shortcut.FROZEN_LOADINGS in region.allowed
        and points.unit is None
        and n_measured >= FEWEST_SITES
        and not any(term.n_moving for term in inner.terms)
    )


def frozen(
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
    mode: Values = {"theta": region.theta[0]}
    factors = linearise(inner.moments(mode), gains_at(points)(mode))[1]

    sample = np.random.default_rng(0).choice(np.flatnonzero(measured), _N_READ)
    x = points.x[points.site[sample]]
    gains = gains_at(replace(points, x=x, site=np.arange(_N_READ), index=None))
    weights = region.precision[sample] / (region.precision[sample] @ factors[sample] ** 2 + 1e-300)

    steps = np.rint(np.log(np.abs(factors) + 1e-300) / np.log(_STEP))
    rounded = np.sign(factors) * _STEP**steps
    if len(np.unique(steps[measured])) > _N_LEVELS:
        rounded = factors
    terms = []
    for term in inner.terms:
        scaling = sparse.diags_array(rounded if term.basis is None else factors)
        terms.append(replace(term, loading=(read @ scaling @ term.loading).tocsr()))
    white = inner.white
    if white is not None:
        white = (read @ sparse.diags_array(rounded**2) @ white).tocsr()

    def moments(values: Values) -> Moments:
        plain = inner.moments(values)
        mean, slopes, _ = linearise(plain, np.ones(points.n_sites))
        size = (weights * (slopes[sample] * gains(values)) ** 2).sum()
        scales = plain.white_scale
        if white is not None:
            scales = size * (np.ones(white.shape[1]) if scales is None else scales)
        return Moments(mean, [size * covariance for covariance in plain.covariances], scales)

    what = "The pattern of the emulator's error over the sites stays as it is at the mode"
    taken = (*inner.approximations, Approximation(Shortcut.FROZEN_LOADINGS, what))
    return Layout(moments, 0.0, read, terms, white, approximations=taken)
