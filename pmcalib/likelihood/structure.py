"""The one likelihood: field data that are Gaussian, with noise plus structured terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.cores import Cores
from pmcalib.likelihood.density import EVERYTHING, TABLES, VALUE, log_density
from pmcalib.likelihood.layout import (
    FlatMoments,
    Layout,
    Moments,
    pick_rows,
    side_by_side,
    total_offset,
)
from pmcalib.likelihood.noise import Errors, Reduction
from pmcalib.likelihood.op import GaussianDensity

ZERO_DENSITY = (
    "The field data have zero density at one of the draws in `idata`. "
    "Pass the posterior that was sampled from this model."
)


class Evaluation(NamedTuple):
    """What `likelihood.density.log_density` returns."""

    value: np.ndarray
    by_mean: np.ndarray
    by_covariance: np.ndarray
    by_variance: np.ndarray
    solved: np.ndarray
    precision: np.ndarray
    core_precision: np.ndarray
    moved: np.ndarray


class Likelihood:
    """The fixed structure of the density of the measurements, given the parts' layouts.

    The density takes three flat vectors, which `pieces` collects: the parts' means and then their
    moving loadings, their covariances, and the variances (of each noise group, then the white
    scales, then what describes any errors along curves).

    Parameters
    ----------
    noise : Errors
    site : (cells,) int
    layouts : sequence of Layout
        At most one may have white variance at any cell.
    """

    def __init__(self, noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> None:
        layouts = [suit_noise(layout, noise, site) for layout in layouts]
        if splits_cells(noise) or noise.curve is not None:
            own = noise.group if noise.curve is None else np.arange(len(noise.cell))
            pairs, cell = np.unique(noise.cell * (own.max() + 1) + own, return_inverse=True)
            source = pairs // (own.max() + 1)
            layouts = [layout.at(pick_rows(source, len(site))) for layout in layouts]
            noise = replace(noise, cell=cell)
            site = site[source]
        cells = len(site)
        self._describe(noise, site, layouts)
        self.reduction = reduction = Reduction(noise, site, self.white.sum(axis=1))

        # Correlated errors mix a cluster's cells, which then all have the one white scale.
        slot = np.zeros(cells, dtype=int)
        entries = self.white.tocoo()
        slot[entries.row] = noise.n_groups + entries.col
        slot = slot[reduction.cell]
        usual = np.zeros(cells, dtype=int)
        np.maximum.at(usual, reduction.cluster, slot)
        mean_map = (reduction.from_cells @ self.mean_map).tocsr()
        self._tables: dict[str, Any] = {
            "constant": reduction.log_constant,
            "spare": reduction.spare,
            "mean_starts": mean_map.indptr,
            "mean_columns": mean_map.indices,
            "mean_values": mean_map.data,
            "noise_slot": reduction.group,
            "white_slot": np.where(slot, slot, usual[reduction.cluster]),
            "white": reduction.white,
        }
        self._arrange()

    def _arrange(self) -> None:
        """Find how to factorise the statistics' covariance."""
        terms = [term.without_basis() for term in self.terms]
        self.cores = Cores(self.reduction, terms, self.mean_map.shape[1])
        self._tables |= self.cores.tables

    def _describe(self, noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> None:
        cells = len(site)
        self.noise = noise
        self.site = site
        self.layouts = layouts
        self.n_sites = int(site.max()) + 1
        self.offset = total_offset(layouts, cells)
        self.terms = [term for layout in layouts for term in layout.terms]
        self.mean_map = side_by_side(cells, [layout.mean_map for layout in layouts])
        self.white = side_by_side(cells, [layout.white for layout in layouts])
        self.n_variances = noise.n_groups + self.white.shape[1] + noise.n_serial
        entries = [sum(term.n_entries for term in layout.terms) for layout in layouts]
        scales = [0 if layout.white is None else layout.white.shape[1] for layout in layouts]
        #: Each layout's share of `FlatMoments.covariances`, and of `FlatMoments.variances`.
        self.covariance_slices = _slices(0, entries)
        self.white_slices = _slices(noise.n_groups, scales)

    def mean(self, flat: Sequence[np.ndarray]) -> np.ndarray:
        """The expected value of each measurement."""
        means = flat[0][: self.mean_map.shape[1]]
        return (self.offset + self.mean_map @ means)[self.noise.cell]

    def centred(self, flat: Sequence[np.ndarray]) -> FlatMoments:
        """The moments with the same covariance, and no mean but the offsets."""
        means, covariances, variances = flat
        means = means.copy()
        means[: self.mean_map.shape[1]] = 0
        return FlatMoments(means, covariances, variances)

    def mean_at(self, rows: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """An offset and a matrix, which give these measurements' means from the first vector."""
        cell = self.noise.cell[rows]
        moving = sparse.csr_array((len(cell), sum(term.n_moving for term in self.terms)))
        return self.offset[cell], sparse.hstack([self.mean_map[cell], moving], format="csr")

    def error_variances(self, variances: np.ndarray) -> np.ndarray:
        """Of each measurement's whole error, from the third vector."""
        noise = self.noise
        serial = variances[-noise.n_serial :][noise.group] if noise.n_serial else 0.0
        serial = serial if noise.curve is None else serial * (noise.curve >= 0)
        return noise.variance * (variances[noise.group] + serial)

    def pack(self, y: np.ndarray) -> np.ndarray:
        """The buffer that `log_density` needs for the measurements `y`."""
        data, scatter = self.reduction.statistics(y - self.offset[self.noise.cell])
        squares = np.bincount(self.noise.group, scatter**2)
        return TABLES.pack(data=data, scatter=squares, **self._tables)

    def pack_open(self) -> np.ndarray:
        """A buffer without data, for a first vector that ends with the statistics of a misfit."""
        t = self._tables
        n_first = self.mean_map.shape[1] + sum(own.n_moving for own in self.terms)
        count = len(t["mean_starts"]) - 1
        means = sparse.csr_array(
            (t["mean_values"], t["mean_columns"], t["mean_starts"]), (count, n_first)
        )
        both = sparse.hstack([means, -sparse.eye_array(count)], format="csr")
        t = t | {"mean_starts": both.indptr, "mean_columns": both.indices, "mean_values": both.data}
        return TABLES.pack(data=np.zeros(count), scatter=np.zeros(len(t["spare"])), **t)

    def pieces(
        self, moments: Sequence[Moments], noise_variances: Sequence[Value]
    ) -> tuple[list[Value], list[Value], list[Value]]:
        """What to flatten and join for each of the three vectors, as arrays or tensors."""
        pairs = list(zip(self.layouts, moments, strict=True))
        means = [m.mean for layout, m in pairs if not (layout.mean_map is None or m.mean is None)]
        scales = [
            np.ones(layout.white.shape[1]) if m.white_scale is None else m.white_scale
            for layout, m in pairs
            if layout.white is not None
        ]
        return (
            [*means, *(loading for m in moments for loading in m.loadings)],
            [covariance for m in moments for covariance in m.covariances],
            [*noise_variances, *scales],
        )

    def log_density(self, vectors: Sequence[Value], buffer: Value) -> Value:
        """The Gaussian log density, as a number or a tensor."""
        wanted = EVERYTHING if is_symbolic(*vectors, buffer) else VALUE
        return GaussianDensity().run(*vectors, buffer, wanted)[0][0]

    def solve(self, vectors: Sequence[np.ndarray], buffer: np.ndarray) -> Evaluation:
        """The density and its by-products at a posterior draw, where it must be finite."""
        result = Evaluation(*log_density(*vectors, buffer, EVERYTHING))
        if not np.isfinite(result.value[0]):
            raise ValueError(ZERO_DENSITY)
        return result

    def pull(self, vectors: Sequence[np.ndarray], buffer: np.ndarray) -> np.ndarray:
        """The gradient by the parts' means."""
        return self.solve(vectors, buffer).by_mean[: self.mean_map.shape[1]]

    def precision_times(self, vectors: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
        """The precision of the measurements times `(measurements, columns)`."""
        reduction = self.reduction
        vectors = self.centred(vectors)
        whitened = reduction.whiten @ columns
        reduced = reduction.project @ whitened
        solved = self._solve_statistics(vectors, reduced)
        group = self.noise.group
        between = 1 / np.where(reduction.spare[group] > 0, vectors[2][group], np.inf)
        scatter = (whitened - reduction.project.T @ reduced) * between[:, None]
        return reduction.whiten.T @ scatter + reduction.from_measurements.T @ solved

    @cached_property
    def no_misfit(self) -> np.ndarray:
        """The buffer of measurements that equal the offsets. Copy it before any change."""
        return self.pack(self.offset[self.noise.cell])

    def _solve_statistics(self, vectors: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
        buffer = self.no_misfit.copy()
        solved = np.empty(columns.shape)
        for k in range(columns.shape[1]):
            TABLES.view(buffer, "data")[:] = columns[:, k]
            solved[:, k] = self.solve(vectors, buffer).solved
        return solved

    def diagonal(self, variances: np.ndarray) -> np.ndarray:
        """The independent variance of each statistic."""
        t = self._tables
        return variances[t["noise_slot"]] + t["white"] * variances[t["white_slot"]]


def suit_noise(layout: Layout, noise: Errors, site: np.ndarray) -> Layout:
    """The layout, with its white variance as a term if the statistics cannot keep it diagonal."""
    if layout.white is None:
        return layout
    slot = np.full(len(site), -1)
    entries = layout.white.tocoo()
    slot[entries.row] = entries.col
    mixed = (slot[np.isin(site, site[noise.cell[rows]])] for rows, _ in noise.blocks)
    split = splits_cells(noise) or noise.curve is not None
    if split or any(len(np.unique(slots[slots >= 0])) > 1 for slots in mixed):
        return layout.without_white()
    return layout


def splits_cells(noise: Errors) -> bool:
    """Whether some replicates have different variances, so that no fixed average serves them."""
    group = np.empty(noise.cell.max() + 1, dtype=int)
    group[noise.cell] = noise.group
    return bool(np.any(group[noise.cell] != noise.group))


def _slices(start: int, lengths: Sequence[int]) -> list[slice]:
    """Where pieces of these lengths lie, end to end from `start`."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=start))]
