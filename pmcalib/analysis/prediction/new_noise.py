"""The noise of a new measurement, which borrows from the nearest real one."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import spatial

from pmcalib.backend.compiled.normals import standard_normal
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.tapes.rowwise import Rows
from pmcalib.data.points import Points
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.draws import count_error_normals, draw_errors
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.product import Product
from pmcalib.model.member import Member
from pmcalib.model.noise.bound import CORRELATION, LENGTHSCALE
from pmcalib.model.noise.groups import groups_at


class NewNoise:
    """Draws the errors of new experiments at `cells`, `(sites, outputs)`, of one source."""

    def __init__(self, member: Member, points: Points, cells: np.ndarray) -> None:
        self._member = member
        self._options = member.noise.options
        problem = member.problem
        errors = _borrow(problem, points, cells)
        self._sd = errors.group
        if self._options.per_output:
            self._sd = groups_at(problem, self._options.per_output, points, errors.cell)
        if self._options.autocorrelated:
            self._variable = member.noise.variable_of(points)[errors.cell]
        self._errors = member.noise.shaped(replace(errors, group=np.arange(cells.size)), points)
        self._root = errors.root()
        self._product = Product(self._root)

    def add(self, values: Rows, cells: np.ndarray, rng: np.random.Generator) -> None:
        """Add errors to `cells`, `(draws, cells)`: NaN where their sd was never estimated."""
        options = self._options
        count = len(values)

        def read(name: str, at: np.ndarray) -> np.ndarray:
            """`(draws, cells)`: each cell's entry of a value, or NaN where `at` is -1."""
            table = values.column(self._member.key(name))
            return np.column_stack([table, np.full(count, np.nan)]).take(at, axis=1)

        sd = read(self._member.problem.noise_name, self._sd)
        if options.relative:
            sd *= np.abs(cells)
        variance = sd**2 if options.autocorrelated else None
        if options.nu:
            sd /= np.sqrt(rng.gamma(options.nu / 2, 2 / options.nu, sd.shape))
        normal = standard_normal(rng, (count, count_error_normals(self._errors)))
        if variance is None:
            self._product.add(cells, normal, sd)
            return
        share = read(CORRELATION, self._variable)
        rows = [sd**2 * (1 - share), variance * share, 1 / read(LENGTHSCALE, self._variable)]
        cells += draw_errors(self._errors, self._root, np.hstack(rows).T, normal.T).T


def _borrow(problem: Problem, points: Points, cells: np.ndarray) -> Errors:
    """The known covariance of new measurements.

    Each has the weight or known variance of the nearest measurement with the same label, or the
    mean one if there is none. Outputs measured at the nearest site keep their correlation.
    The group is -1 for an output variable whose noise is neither known nor estimated.
    """
    noise = replace(problem.noise, variance=problem.field.variance)
    flat = cells.ravel()
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    variance = _nearest_variances(noise, points, flat)
    blocks = _nearest_blocks(noise, points, problem.points.n_sites, flat, rows, variance)
    group = np.zeros(len(flat), dtype=int)
    measured = problem.points.index
    if measured and measured.variables and points.index and not problem.field.known_noise:
        group = pd.Index(measured.variables).get_indexer(points.index.labels)[flat]
    return Errors(flat, rows, group, variance, blocks)


def _nearest_variances(noise: Errors, points: Points, cells: np.ndarray) -> np.ndarray:
    """`(cells,)`: the known variance at the nearest measured cell that has the same label."""
    variance = np.full(len(cells), noise.variance.mean())
    if not np.ptp(noise.variance):
        return variance
    where = [points.unit_x[points.site], np.zeros(len(points))]
    labels = np.zeros(len(points))
    if points.index is not None:
        grid = points.index.coordinates
        # The output counts for more than the site: noise usually follows what is measured.
        where.append(1e3 * (grid - grid.min(axis=0)) / (np.ptp(grid, axis=0) + 1e-300))
        labels = labels if points.index.labels is None else points.index.labels
    place = np.column_stack(where)
    by_cell = np.bincount(noise.cell, noise.variance) / np.bincount(noise.cell)
    for label in np.unique(labels[: len(by_cell)]):
        known = np.flatnonzero(labels[: len(by_cell)] == label)
        wanted = labels[cells] == label
        nearest = spatial.KDTree(place[known]).query(place[cells[wanted]])[1]
        variance[wanted] = by_cell[known[nearest]]
    return variance


def _nearest_blocks(
    noise: Errors,
    points: Points,
    n_measured: int,
    cells: np.ndarray,
    experiment: np.ndarray,
    variance: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`Errors.blocks` for new `cells`: the correlations at the nearest of the measured sites."""
    if not noise.blocks or points.index is None:
        return []
    output = points.index.distinct()[1]
    sites = points.unit_x
    at_site = defaultdict(list)
    for measurements, covariance in noise.blocks:
        at_site[points.site[noise.cell[measurements[0]]]].append((measurements, covariance))
    blocks = []
    for rows in split_by(experiment):
        gaps = sites[:n_measured] - sites[points.site[cells[rows[0]]]]
        for measurements, covariance in at_site[int(np.sum(gaps**2, axis=1).argmin())]:
            _, new, old = np.intersect1d(
                output[cells[rows]], output[noise.cell[measurements]], return_indices=True
            )
            if len(new):
                scale = np.sqrt(variance[rows[new]] / np.diag(covariance)[old])
                blocks.append((rows[new], covariance[np.ix_(old, old)] * np.outer(scale, scale)))
                rows = np.delete(rows, new)
    return blocks
