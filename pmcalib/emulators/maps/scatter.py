"""An error of the transformed outputs that lies beside that of the GPs.

It is the noise of a stochastic simulator, or the error of values that were filled into gaps.
`imperfect.fit_scatter` estimates it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.records import saved_as
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.likelihood.layout import (
    Layout,
    Moments,
    Term,
    Values,
    basis_loading,
    moving_term,
    white_noise,
)

#: Among a layout's values, a factor on the variance of run noise. With it, an analysis can scale
#: the emulator's error and leave alone the noise, which more runs would not reduce.
RUN_NOISE_FACTOR = "run_noise_factor"


@saved_as(
    centres="centres",
    sharpness="sharpness",
    heights="heights",
    slopes="slopes",
    offsets="offsets",
    part="part",
)
@dataclass(frozen=True, eq=False)
class Level:
    """A factor on the variance of each part of the outputs. Its log is a plane plus bumps.

    Attributes
    ----------
    centres, sharpness : (bumps, inputs)
        A bump is ``exp(-sum(sharpness * (query - centre)^2))``.
    heights : (bumps, parts)
    slopes : (inputs, parts)
    offsets : (parts,)
    part : (outputs,) int
    """

    centres: np.ndarray
    sharpness: np.ndarray
    heights: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    part: np.ndarray

    def logs(self, queries: Value) -> Value:
        """`(queries, parts)`, from an array or a tensor."""
        logs = queries @ self.slopes + self.offsets
        if len(self.centres):
            logs = logs + bumps(queries, self.centres, self.sharpness) @ self.heights
        return logs

    def __call__(self, queries: np.ndarray) -> np.ndarray:
        """The factors `(queries, outputs)`."""
        return np.exp(self.logs(queries))[:, self.part]


def bumps(queries: Value, centres: np.ndarray, sharpness: np.ndarray) -> Value:
    """The value of each of a `Level`'s bumps, `(queries, bumps)`."""
    inner = queries @ (2 * sharpness * centres).T - queries**2 @ sharpness.T
    return np.e ** (inner - np.sum(sharpness * centres**2, axis=1))


@saved_as(shapes="shapes", white="white", level="level")
@dataclass(frozen=True, eq=False)
class Scatter:
    """At each site, ``sqrt(level) * (shapes @ e + sqrt(white) * e')``, for standard normal errors.

    Attributes
    ----------
    shapes : (outputs, k)
    white : (outputs,)
    """

    shapes: np.ndarray
    white: np.ndarray
    level: Level | None = None

    def variance(self, queries: np.ndarray) -> np.ndarray:
        """`(queries, outputs)`, in the GPs' coordinates."""
        factor = np.ones((len(queries), 1)) if self.level is None else self.level(queries)
        return factor * (np.sum(self.shapes**2, axis=1) + self.white)

    def times(self, factors: np.ndarray) -> "Scatter":
        """With each output's variance multiplied."""
        return Scatter(self.shapes * np.sqrt(factors)[:, None], self.white * factors, self.level)

    def add_to(
        self, inner: Layout, domain: Domain, nodes: Points, output: np.ndarray, *, is_noise: bool
    ) -> Layout:
        """The layout `inner` with this error. Each of the `nodes` is the simulator's `output`."""
        level = self.level
        shapes = self.shapes[output]
        n = nodes.n_sites
        count = shapes.shape[1]
        slot = np.zeros(len(output), dtype=int)
        if level is None:
            terms = [Term(basis_loading(shapes, nodes.site, n), 1, shared=True)] if count else []
        else:
            terms = [moving_term(nodes.site, n, count, 1, shared=True)] if count else []
            slot = nodes.site * len(level.offsets) + level.part[output]
        added = white_noise(self.white[output], slot)
        before = inner.white
        whites = [white for white in (before, added) if white is not None]
        site_gains = None if level is None else _site_gains(level, domain, nodes)

        def moments(values: Values) -> Moments:
            plain = inner.moments(values)
            gains = np.ones(1)
            loadings = []
            factor = values.get(RUN_NOISE_FACTOR, 1.0) if is_noise else 1.0
            if site_gains is not None:
                gains = site_gains(values).ravel()
                loadings = [gains[slot][:, None] * shapes] * len(terms)
            scales = [] if added is None else [factor * gains[: added.shape[1]] ** 2]
            if before is not None:
                given = plain.white_scale
                scales.insert(0, np.ones(before.shape[1]) if given is None else given)
            return Moments(
                plain.mean,
                [*plain.covariances, *[np.full(1, factor)] * len(terms)],
                join(scales) if scales else None,
                [*plain.loadings, *loadings],
            )

        white = sparse.hstack(whites, format="csr") if whites else None
        return replace(inner, moments=moments, terms=[*inner.terms, *terms], white=white)


def _site_gains(level: Level, domain: Domain, points: Points) -> Callable[[Values], Value]:
    """From the parameters to the factors on the sd, `(sites, parts)`."""
    from pmcalib.emulators.maps.placement import place  # which imports PyTensor

    placement = place(domain, points)

    def gains(values: Values) -> Value:
        queries = placement.queries(placement.theta(values["theta"]))
        return np.e ** (level.logs(queries) / 2)

    return gains
