"""Reduce measurements to one value per cell with independent unit noise.

The measurements are ``y = X truth + error``, where `X` `(measurements, cells)` picks each one's
cell, and the error's covariance is a known ``L L'`` times an unknown variance. Write the whitened
design as ``L^-1 X = P' T``, where `P` `(cells, measurements)` has orthonormal rows. Then the
*statistics* ``P L^-1 y`` have the mean ``T truth`` and independent errors. The rest of ``L^-1 y``
is the *scatter* between replicates, which tells only of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.graph import components


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of the measurements: a known covariance times one unknown variance per group.

    Attributes
    ----------
    cell, experiment, group : (measurements,) int
        Every cell is measured. A group may be as small as one measurement, so that the noise can
        follow the parameters, but the measurements of a site with correlated errors share one.
    variance : (measurements,)
        The diagonal of the known covariance.
    blocks : sequence of (rows, covariance)
        Sets of measurements whose errors are correlated.
    curve, place : (measurements,), or None
        Measurements on one `curve`, unless that is -1, have a further error whose correlation
        decays exponentially with the distance between their places. Each group then has two more
        unknowns: that error's variance, and its rate of decay.
    nu : (measurements,), or None
        Where it is finite, the error that is not along a curve is Student-t: see `student.tails`.
    """

    cell: np.ndarray
    experiment: np.ndarray
    group: np.ndarray
    variance: np.ndarray
    blocks: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    curve: np.ndarray | None = None
    place: np.ndarray | None = None
    nu: np.ndarray | None = None

    @property
    def n_groups(self) -> int:
        return int(self.group.max()) + 1

    @property
    def n_serial(self) -> int:
        """How many unknowns describe the errors along curves."""
        return 0 if self.curve is None else 2 * self.n_groups

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The measurement before each on its curve, or -1, and the distance from that."""
        before = np.full(len(self.cell), -1)
        gap = np.zeros(len(self.cell))
        if self.curve is not None and self.place is not None:
            order = np.lexsort([self.place, self.curve])
            joined = (np.diff(self.curve[order]) == 0) & (self.curve[order[1:]] >= 0)
            later = order[1:][joined]
            earlier = order[:-1][joined]
            before[later] = earlier
            gap[later] = self.place[later] - self.place[earlier]
        return before, gap

    def root(self, *, inverse: bool = False) -> sparse.csr_array:
        """The Cholesky factor of the known covariance, or its inverse."""
        diagonal = self.variance ** (-0.5 if inverse else 0.5)
        pieces = []
        for rows, covariance in self.blocks:
            diagonal[rows] = 0
            factor = np.linalg.cholesky(covariance)
            if inverse:
                factor = linalg.solve_triangular(factor, np.eye(len(rows)), lower=True)
            pieces.append((rows, factor))
        return _with_blocks(diagonal, pieces)


class Reduction:
    """Sufficient statistics, so that the cost of a density does not grow with the replicates.

    The statistics ``from_measurements @ y`` have mean ``from_cells @ truth`` and independent
    errors with variance `noise variance + white * white scale`. They come in *clusters*: a site,
    or the sites that correlated errors join.

    Parameters
    ----------
    noise : Errors
        With one group for each cell.
    site, white : (cells,)
        Each cell's site, and its variance that replicates share.

    Attributes
    ----------
    whiten, project, from_cells, from_measurements : sparse arrays
        ``L^-1``, `P`, `T` and ``P L^-1``.
    """

    def __init__(self, noise: Errors, site: np.ndarray, white: np.ndarray) -> None:
        count = len(noise.cell)
        cells = len(site)
        self.noise = noise
        self.whiten = noise.root(inverse=True)
        design = self.whiten @ sparse.eye_array(cells, format="csr")[noise.cell]
        precision = (design.T @ design).tocsr()

        links = precision.tocoo()
        cluster = components(site.max() + 1, site[np.array(links.coords)])[site]

        diagonal = np.sqrt(precision.diagonal())
        inverse = 1 / diagonal
        white = white * diagonal**2
        forward = []
        backward = []
        members = split_by(cluster)
        for label in np.unique(cluster[links.row[links.row != links.col]]):
            rows = members[label]
            # One rotation makes both the noise and the white variance diagonal.
            lower = np.linalg.cholesky(precision[rows][:, rows].toarray())
            variance = white[rows] / diagonal[rows] ** 2
            rotation = np.eye(len(rows))
            if variance.any():
                white[rows], rotation = np.linalg.eigh(lower.T * variance @ lower)
            forward.append((rows, (lower @ rotation).T))
            backward.append((rows, linalg.solve_triangular(lower.T, rotation).T))
            diagonal[rows] = inverse[rows] = 0

        order = np.concatenate(members)
        self.from_cells = _with_blocks(diagonal, forward)[order]
        self.project = (_with_blocks(inverse, backward)[order] @ design.T).tocsr()
        self.from_measurements = (self.project @ self.whiten).tocsr()
        #: For each statistic, its cluster and one of that cluster's cells.
        self.cluster = cluster[order]
        self.cell = order
        self.white = np.maximum(white[order], 0)

        group = np.empty(cells, dtype=int)
        group[noise.cell] = noise.group
        self.group = group[order]
        #: Per group, the degrees of freedom between replicates.
        self.spare = np.bincount(noise.group) - np.bincount(group)
        self.log_constant = np.log(self.whiten.diagonal()).sum() - count * np.log(2 * np.pi) / 2

    def statistics(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The statistics, and the whitened scatter of the replicates about them."""
        whitened = self.whiten @ residual
        reduced = self.project @ whitened
        scatter = whitened - self.project.T @ reduced
        return reduced, np.where(self.spare[self.noise.group] > 0, scatter, 0)


def _with_blocks(
    diagonal: np.ndarray, pieces: Sequence[tuple[np.ndarray, np.ndarray]]
) -> sparse.csr_array:
    """A diagonal matrix plus dense diagonal blocks at the given positions."""
    positions = np.arange(len(diagonal))
    rows = np.concatenate([positions, *(np.repeat(at, len(at)) for at, _ in pieces)])
    columns = np.concatenate([positions, *(np.tile(at, len(at)) for at, _ in pieces)])
    values = np.concatenate([diagonal, *(block.ravel() for _, block in pieces)])
    matrix = sparse.csr_array((values, (rows, columns)), shape=(len(diagonal),) * 2)
    matrix.eliminate_zeros()
    return matrix
