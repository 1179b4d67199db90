"""An error of the transformed outputs that lies beside that of the GPs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.records import saved_as
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.imperfect.level import Level, fit_level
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

_MOST_SHAPES = 12
# One group of outputs is cut into this many parts, each with a level of its own.
_N_PARTS = 6
_MOST_PARTS = 30


@saved_as(shapes="shapes", white="white", level="level")
@dataclass(frozen=True, eq=False)
class Scatter:
    """At each site, ``sqrt(level) * (shapes @ e + sqrt(white) * e)``.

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
        own = white_noise(self.white[output], slot)
        before = inner.white
        whites = [white for white in (before, own) if white is not None]
        site_gains = None if level is None else _site_gains(level, domain, nodes)

        def moments(values: Values) -> Moments:
            plain = inner.moments(values)
            gains = np.ones(1)
            loadings = []
            factor = values.get(RUN_NOISE_FACTOR, 1.0) if is_noise else 1.0
            if site_gains is not None:
                gains = site_gains(values).ravel()
                loadings = [gains[slot][:, None] * shapes] * len(terms)
            scales = [] if own is None else [factor * gains[: own.shape[1]] ** 2]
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
    from pmcalib.emulators.maps.placement import place

    placement = place(domain, points)

    def gains(values: Values) -> Value:
        queries = placement.queries(placement.theta(values["theta"]))
        return np.e ** (level.logs(queries) / 2)

    return gains


def split_outputs(groups: np.ndarray) -> np.ndarray:
    """A part for each output: its group of one scale, or a stretch of that group."""
    count = groups.max() + 1
    if count > _MOST_PARTS:
        groups = np.zeros_like(groups)
        count = 1
    pieces = max(1, _N_PARTS // count)
    part = np.empty(len(groups), dtype=int)
    for group in range(count):
        size = np.sum(groups == group)
        part[groups == group] = group * pieces + np.arange(size) * pieces // size
    return np.unique(part, return_inverse=True)[1]


def level_of(
    points: np.ndarray, squares: np.ndarray, freedom: np.ndarray, part: np.ndarray
) -> Level | None:
    """`fit_level` from `squares` `(runs, outputs)`, whose `freedom` is `(runs, 1 + parts)`."""
    usual = squares.mean(axis=0)
    members = np.column_stack(
        [usual > 0, (part[:, None] == np.unique(part)) & (usual > 0)[:, None]]
    )
    pooled = squares / np.where(usual > 0, usual, 1) @ members / np.maximum(members.sum(axis=0), 1)
    return fit_level(points, np.where(members.any(axis=0), pooled, 1), freedom, part)


def independent_outputs(errors: np.ndarray, part: np.ndarray) -> np.ndarray:
    """How many independent values one row of `errors` is worth: in all, then in each part."""
    unit = errors / (np.sqrt(np.mean(errors**2, axis=0)) + 1e-300)
    counts = []
    for own in (unit, *(unit[:, part == k] for k in np.unique(part))):
        gram = own @ own.T
        sizes = np.diag(gram)
        pairs = max(len(gram) * (len(gram) - 1), 1)
        # Different rows give an estimate that has no bias when the rows are few.
        across = (np.sum(gram**2) - sizes @ sizes) / pairs
        alike = (sizes.sum() ** 2 - sizes @ sizes) / pairs
        counts.append(np.clip(alike / (across + 1e-300), 1, own.shape[1]))
    return np.array(counts)


def from_errors(errors: np.ndarray, level: Level | None) -> Scatter:
    """The scatter of which `errors`, `(draws, outputs)`, are draws where the level is 1.

    It keeps the correlations that stand clear of those which so few draws show by chance.
    """
    sd = np.sqrt(np.mean(errors**2, axis=0))
    unit = errors / np.where(sd > 0, sd, 1)
    live = np.count_nonzero(sd)
    _, values, right = linalg.svd(unit / np.sqrt(len(unit)), full_matrices=False)
    shares = values[: max(0, min(_MOST_SHAPES, live - 1, len(unit) // 2))] ** 2
    left = live - np.arange(len(shares))
    # The mean eigenvalue after each, and Marchenko and Pastur's edge.
    rest = np.maximum(live - np.cumsum(shares), 0) / (left - 1)
    edge = (1 + np.sqrt(left / len(unit))) ** 2 * (shares + rest * (left - 1)) / left
    count = int(np.cumprod((shares > 1.05 * edge) & (shares > 1e-9)).sum())
    shapes = right[:count].T * np.sqrt(shares[:count] - (rest[count - 1] if count else 0))
    white = np.maximum(1 - np.sum(shapes**2, axis=1), 0)
    return Scatter(shapes * sd[:, None], white * sd**2, level)
