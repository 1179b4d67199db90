"""The one likelihood: field data that are Gaussian, with noise plus structured terms.

    y ~ Normal(X (offset + mean_map @ means),  X (sum of A K A' + white) X' + noise)

`X` picks each measurement's cell, each term has a loading `A` and a covariance `K`, and `Errors`
describes the noise. `Likelihood` holds all that is fixed, and solves by `likelihood.density`. Its
subclasses in `serial/` and `low_rank/` solve the same model in other ways, and `likelihood_of`
chooses among the three.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.approximation import Approximation
from pmcalib.likelihood.cores import Cores
from pmcalib.likelihood.density import EVERYTHING, TABLES, VALUE, log_density
from pmcalib.likelihood.layout import (
    Flat,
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
    """What `likelihood.density.log_density` returns, in its notation.

    Attributes
    ----------
    value : (1,)
        The log density.
    by_mean, by_covariance, by_variance
        Its gradients by the three vectors of `FlatMoments`.
    solved, precision : (statistics,)
        ``V^-1 r``, and the diagonal of ``V^-1``.
    core_precision
        The `ClusterPrecision.precision` of each cluster, flattened.
    moved
        If `A` moves, the entries of `R` and then each `Q'`.
    """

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

    The parameters enter as `FlatMoments`, and the measurements as a buffer from `pack`.

    Parameters
    ----------
    noise : Errors
    site : (cells,) int
    layouts : sequence of Layout
        At most one may have white variance at any cell.

    Attributes
    ----------
    offset : (cells,)
    mean_map, white : sparse arrays, (cells, n_means) and (cells, white scales)
        Those of all the layouts, side by side.
    covariance_slices, white_slices : list of slice
        Each layout's share of `FlatMoments.covariances`, and of `FlatMoments.variances`.
    """

    #: The solver's own, beyond those of the layouts.
    approximations: tuple[Approximation, ...] = ()

    def __init__(self, noise: Errors, site: np.ndarray, layouts: Sequence[Layout]) -> None:
        layouts = [suit_noise(layout, noise, site) for layout in layouts]
        if splits_cells(noise) or noise.curve is not None:
            # Replicates that no fixed average can stand for get cells of their own.
            kind = noise.group if noise.curve is None else np.arange(len(noise.cell))
            pairs, cell = np.unique(noise.cell * (kind.max() + 1) + kind, return_inverse=True)
            source = pairs // (kind.max() + 1)
            layouts = [layout.at(pick_rows(source, len(site))) for layout in layouts]
            noise = replace(noise, cell=cell)
            site = site[source]
        cells = len(site)
        self._describe(noise, site, layouts)
        reduction = Reduction(noise, site, self.white.sum(axis=1))
        self.reduction = reduction

        # Correlated errors mix a cluster's cells, which then all have the one white scale.
        slot = np.zeros(cells, dtype=int)
        entries = self.white.tocoo()
        slot[entries.row] = noise.n_groups + entries.col
        slot = slot[reduction.cell]
        usual = np.zeros(cells, dtype=int)
        np.maximum.at(usual, reduction.cluster, slot)
        #: From the parts' means to those of the statistics.
        self.to_means = (reduction.from_cells @ self.mean_map).tocsr()
        self._tables: dict[str, Any] = {
            "constant": reduction.log_constant,
            "spare": reduction.spare,
            "noise_slot": reduction.group,
            "white_slot": np.where(slot, slot, usual[reduction.cluster]),
            "white": reduction.white,
        }
        self._arrange()

    def _arrange(self) -> None:
        """Find how to factorise the statistics' covariance."""
        terms = [term.without_basis() for term in self.terms]
        self.cores = Cores(self.reduction, terms, self.n_means)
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
        self.n_means = self.mean_map.shape[1]
        self.n_loadings = sum(term.n_moving for term in self.terms)
        self.n_covariances = sum(term.n_entries for term in self.terms)
        self.n_variances = noise.n_groups + self.white.shape[1] + noise.n_serial
        entries = [sum(term.n_entries for term in layout.terms) for layout in layouts]
        scales = [0 if layout.white is None else layout.white.shape[1] for layout in layouts]
        self.covariance_slices = _slices(0, entries)
        self.white_slices = _slices(noise.n_groups, scales)

    def mean(self, flat: Flat) -> np.ndarray:
        """The expected value of each measurement."""
        means, _, _ = flat
        return (self.offset + self.mean_map @ means[: self.n_means])[self.noise.cell]

    def centred(self, flat: Flat) -> FlatMoments:
        """The moments with the same covariance, and no mean but the offsets."""
        means, covariances, variances = flat
        means = means.copy()
        means[: self.n_means] = 0
        return FlatMoments(means, covariances, variances)

    def mean_at(self, rows: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """An offset and a matrix, which give these measurements' means from `FlatMoments.means`."""
        cell = self.noise.cell[rows]
        moving = sparse.csr_array((len(cell), self.n_loadings))
        return self.offset[cell], sparse.hstack([self.mean_map[cell], moving], format="csr")

    def error_variances(self, variances: np.ndarray) -> np.ndarray:
        """Of each measurement's whole error, from `FlatMoments.variances`."""
        noise = self.noise
        total = variances[noise.group]
        if noise.curve is not None:
            total = total + np.where(noise.curve >= 0, variances[-noise.n_serial :][noise.group], 0)
        return noise.variance * total

    def white_variances(self, variances: np.ndarray) -> np.ndarray:
        """The parts' white variance at each cell, from `FlatMoments.variances`."""
        return self.white @ variances[self.noise.n_groups :][: self.white.shape[1]]

    def diagonal(self, variances: np.ndarray) -> np.ndarray:
        """The independent variance `D` of each statistic, from `FlatMoments.variances`."""
        t = self._tables
        return variances[t["noise_slot"]] + t["white"] * variances[t["white_slot"]]

    def pack(self, y: np.ndarray) -> np.ndarray:
        """The buffer that `log_density` needs for the measurements `y`."""
        buffer = self._new_buffer()
        self.repack(buffer, y - self.offset[self.noise.cell])
        return buffer

    def repack(self, buffer: np.ndarray, residual: np.ndarray) -> None:
        """Put other measurements, less their offsets, in a buffer."""
        data, squares = self._data_in(buffer)
        data[:], scatter = self.reduction.statistics(residual)
        squares[:] = np.bincount(self.noise.group, scatter**2)

    def pack_open(self) -> np.ndarray:
        """A buffer without data, for `FlatMoments.means` that end with the data's statistics."""
        count = self.to_means.shape[0]
        columns = [sparse.csr_array((count, self.n_loadings)), -sparse.eye_array(count)]
        return self._pack_tables(sparse.hstack([self.to_means, *columns], format="csr"))

    @cached_property
    def no_misfit(self) -> np.ndarray:
        """The buffer of measurements that equal the offsets. Copy it before any change."""
        return self.pack(self.offset[self.noise.cell])

    def _new_buffer(self) -> np.ndarray:
        return self._pack_tables(self.to_means)

    def _pack_tables(self, to_means: sparse.csr_array) -> np.ndarray:
        return TABLES.pack(
            data=np.zeros(to_means.shape[0]),
            scatter=np.zeros(self.noise.n_groups),
            mean_starts=to_means.indptr,
            mean_columns=to_means.indices,
            mean_values=to_means.data,
            **self._tables,
        )

    def _data_in(self, buffer: np.ndarray) -> Sequence[np.ndarray]:
        """Views of a buffer's statistics, and of each noise group's sum of squared scatter."""
        return TABLES.view(buffer, "data"), TABLES.view(buffer, "scatter")

    def pieces(
        self, moments: Sequence[Moments], noise_variances: Sequence[Value]
    ) -> tuple[list[Value], list[Value], list[Value]]:
        """What to flatten and join for each field of `FlatMoments`, as arrays or tensors."""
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

    def log_density(self, flat: Flat, buffer: Value) -> Value:
        """The Gaussian log density, as a number or a tensor."""
        wanted = EVERYTHING if is_symbolic(*flat, buffer) else VALUE
        return GaussianDensity().run(*flat, buffer, wanted)[0][0]

    def solve(self, flat: Flat, buffer: np.ndarray) -> Evaluation:
        """The density and its by-products at a posterior draw, where it must be finite."""
        result = Evaluation(*log_density(*flat, buffer, EVERYTHING))
        if not np.isfinite(result.value[0]):
            raise ValueError(ZERO_DENSITY)
        return result

    def pull(self, flat: Flat, buffer: np.ndarray) -> np.ndarray:
        """The gradient by the parts' means."""
        return self.solve(flat, buffer).by_mean[: self.n_means]

    def precision_times(self, flat: Flat, columns: np.ndarray) -> np.ndarray:
        """The precision of the measurements times `(measurements, columns)`.

        The statistics and the scatter between replicates are independent, so each has a share.
        """
        reduction = self.reduction
        group = self.noise.group
        centred = self.centred(flat)
        whitened = reduction.whiten @ columns
        reduced = reduction.project @ whitened
        solved = self._solve_statistics(centred, reduced)
        between = np.where(reduction.spare[group] > 0, centred.variances[group], np.inf)
        scatter = (whitened - reduction.project.T @ reduced) / between[:, None]
        return reduction.whiten.T @ scatter + reduction.from_measurements.T @ solved

    def _solve_statistics(self, centred: Flat, columns: np.ndarray) -> np.ndarray:
        """The precision of the statistics times `(statistics, columns)`."""
        buffer = self.no_misfit.copy()
        data, _ = self._data_in(buffer)
        solved = np.empty(columns.shape)
        for k, column in enumerate(columns.T):
            data[:] = column
            solved[:, k] = self.solve(centred, buffer).solved
        return solved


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
