"""An emulator's predictions as a layout, for one that has no exact layout of its own."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.direct.op import BlackBox
from pmcalib.likelihood.differences import Differences
from pmcalib.likelihood.layout import Layout, Moments, Values, white_noise

#: Where in the unit cube to tune finite differences: at the golden section, since at the centre a
#: symmetric function would have no slope to tune them by.
OFF_CENTRE = 0.382

#: From `x`, `t` and one theta to means and variances that are smooth in `t` about that theta. The
#: rows run over the same sites for one value of `t` after another.
type Predict = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def predicted_layout(predict: Predict, domain: Domain, points: Points) -> Layout:
    """The mean and variance at each cell, without their correlations."""
    n = len(points)
    p = domain.parameters
    read = points.from_sites(domain.index)

    def about(theta: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        def batch(thetas: np.ndarray) -> np.ndarray:
            x = np.tile(points.x, (len(thetas), 1))
            t = np.repeat(thetas, points.n_sites, axis=0)
            return np.hstack([a.reshape(len(thetas), -1) @ read.T for a in predict(x, t, theta)])

        return batch

    def value(theta: np.ndarray) -> np.ndarray:
        return about(theta)(theta[None])[0] if np.isfinite(theta).all() else np.full(2 * n, np.nan)

    def op() -> BlackBox:
        typical = p.from_unit(np.full(len(p), OFF_CENTRE))
        ratios = Differences(about(typical), p.low, p.high).tuned(typical).ratios

        def jacobian(theta: np.ndarray, at: np.ndarray) -> np.ndarray:
            return Differences(about(theta), p.low, p.high, ratios).jacobian(theta, at)

        return BlackBox(value, jacobian, 2 * n, p)

    def moments(values: Values) -> Moments:
        theta = values["theta"]
        flat = op()(theta) if is_symbolic(theta) else value(theta)
        return Moments(flat[:n], white_scale=flat[n:])

    white = white_noise(np.ones(n), np.arange(n))
    return Layout(moments, mean_map=sparse.eye_array(n, format="csr"), white=white)
