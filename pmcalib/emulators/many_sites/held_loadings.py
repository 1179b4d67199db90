"""Keep the pattern of an emulator's error over thousands of sites as it is at one theta.

A transform and a local error scale each cell's error by a factor that moves with theta, and the
likelihood would then multiply all its columns again at every step. But so many measurements pin
the outputs down, unless a discrepancy dwarfs that error. So often only their overall size need
move. `model/holding.py` checks that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.emulators.maps.layout import Nodes, linearised
from pmcalib.emulators.maps.transform import Transform
from pmcalib.emulators.source import Focus
from pmcalib.likelihood.layout import Layout, Moments, Values

# The overall size is read at this many nodes.
_N_READ = 64
# The likelihood stores a matrix for each distinct variance. So the factors on independent errors
# are rounded to steps of this ratio, if no more than this many levels cover them.
_STEP = 1.15
_N_LEVELS = 28


def can_hold(inner: Layout, focus: Focus) -> bool:
    """Whether `held` is wanted, and would leave no loading that moves."""
    return focus.holds and not any(term.n_moving for term in inner.terms)


def held(
    inner: Layout,
    nodes: Nodes,
    transform: Transform,
    gains_at: Callable[[Points], Callable[[Values], Value]],
    focus: Focus,
) -> Layout:
    """`transformed`, with fixed loadings. `gains_at` gives the `error_gains` of any points.

    The `focus` has the precision of the nodes.
    """
    points = nodes.points
    read = nodes.read
    measured = focus.precision > 0
    linearise = linearised(replace(inner, white=None), nodes, transform)
    typical: Values = {"theta": focus.theta[0]}
    slopes = linearise(inner.moments(typical), gains_at(points)(typical))[1]

    sample = np.random.default_rng(0).choice(np.flatnonzero(measured), _N_READ)
    x = points.x[points.site[sample]]
    gains = gains_at(replace(points, x=x, site=np.arange(_N_READ), index=None))
    weights = focus.precision[sample] / (focus.precision[sample] @ slopes[sample] ** 2 + 1e-300)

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

    return Layout(moments, 0.0, read, terms, white)
