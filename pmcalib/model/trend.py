"""A regression on the control inputs, ``trend(x) = h(x) @ beta``, added to every output alike.

By default ``beta = centre + root @ z`` for standard normal `z`. `centre` is the least-squares fit
to the misfit before calibration. `root` makes the features orthonormal over the measurements and
then widens them, so the prior does not depend on the features' units (Zellner's g-prior).
"""

import numpy as np
import pymc as pm
from scipy import sparse

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.types import Tensor, TrendLike
from pmcalib.data.points import Points
from pmcalib.data.tables.table import read_table
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Layout, Moments, Term
from pmcalib.priors.declaration import Priors

# The default prior's sd, in units of the data's spread: flat for all purposes, yet proper.
_WIDE = 100.0
# Relative to the largest, a smaller singular value is rounding: the features are collinear.
_COLLINEAR = 1e-10
# A new site's features may leave the span of the measured ones by this share, for rounding.
_UNSEEN = 1e-6


class Trend(Part):
    """The trend of one problem.

    With `integrate`, and no prior from the user, the coefficients are integrated out. Beside a
    discrepancy they trade off against its size, a funnel that NUTS would otherwise have to enter.
    """

    def __init__(self, trend: TrendLike, problem: Problem, *, integrate: bool) -> None:
        if not callable(trend) and not (isinstance(trend, str) and trend in ("constant", "linear")):
            raise ValueError(
                f"trend={trend!r} is unknown. Use None, 'constant', 'linear' or a function of x."
            )
        if trend == "linear" and not len(problem.points.controls):
            raise ValueError("trend='linear' needs control inputs `x`. Use trend='constant'.")
        self._trend = trend
        self._integrate = integrate
        self._integrated = False
        self._default = True
        features, self._labels = self._features(problem.points)
        design = features[problem.noise.cell]
        norms = np.sqrt(np.mean(design**2, axis=0))
        norms[norms == 0] = 1
        left, singular_values, right = np.linalg.svd(design / norms, full_matrices=False)
        kept = singular_values > _COLLINEAR * singular_values[0]
        if not kept.any():
            raise ValueError("`trend` is zero at every field site. Use trend=None.")
        self._norms = norms
        # The combinations of the features that the field sites determine.
        self._seen = right[kept]
        digest = np.sin(np.arange(1.0, design.size + 1)) @ design.ravel()
        #: What a fingerprint records of this trend.
        self.identity = trend if isinstance(trend, str) else f"function {digest:.3e}"
        # Coefficients for features that are orthonormal over the measurements.
        whiten = right[kept].T / singular_values[kept] / norms[:, None]
        residuals = problem.usable_residuals
        fitted = residuals @ left[:, kept]
        about_fit = residuals - fitted.mean(axis=0) @ left[:, kept].T
        scale = max(float(np.sqrt(np.mean(about_fit**2))), float(np.std(problem.y)))
        scale = scale or problem.spread()
        self._centre = whiten @ fitted.mean(axis=0)
        self._root = whiten * np.sqrt(len(design)) * _WIDE * scale

    def declare(self, priors: Priors) -> None:
        self._default = priors.given("trend_coefficients") is None
        self._integrated = self._default and self._integrate
        if self._integrated:
            return

        def default() -> Tensor:
            raw = priors.sample("trend_raw", pm.Normal.dist(shape=self._root.shape[1]))
            return self._centre + (self._root * raw).sum(axis=1)

        priors.declare(
            "trend_coefficients", default, dims={"trend_term": self._labels}, positive=False
        )

    def layout(self, points: Points) -> Layout:
        features = self._features(points)[0]
        scaled = features / self._norms
        unseen = np.abs(scaled - scaled @ self._seen.T @ self._seen).max(axis=1)
        if self._default and np.any(unseen > _UNSEEN * np.abs(scaled).max(axis=1)):
            warn(
                "The field sites do not determine the `trend` at these new sites, so its value "
                "there is arbitrary and too certain. Use a simpler trend, or give "
                "'trend_coefficients' a prior."
            )
        if self._integrated:
            term = Term(sparse.csr_array(features @ self._root), 1, shared=True)
            return Layout(
                lambda values: Moments(None, [np.ones(1)]), features @ self._centre, terms=[term]
            )
        return Layout(
            lambda values: Moments(values["trend_coefficients"]),
            mean_map=sparse.csr_array(features),
        )

    def _features(self, points: Points) -> tuple[np.ndarray, tuple[str, ...]]:
        """The features of each cell, and their names."""
        controls = points.controls
        ones = np.ones((points.n_sites, 1))
        if self._trend == "constant":
            return ones[points.site], ("constant",)
        if isinstance(self._trend, str):
            centred = (points.unit_x - 0.5) * controls.encoded_width
            return np.hstack([ones, centred])[points.site], ("constant", *controls.encoded_names)
        x = points.x.copy() if controls.are_numbers else controls.to_frame(points.x)
        table = read_table(self._trend(x), "trend(x)")
        if len(table) != points.n_sites:
            raise ValueError(
                f"`trend` returned {len(table)} rows for {points.n_sites} sites. It gets x as "
                "(sites, controls), and must return (sites,) or (sites, terms)."
            )
        table.require_finite("trend(x)")
        names = table.names or tuple(f"term{k}" for k in range(table.values.shape[1]))
        return table.values[points.site], names
