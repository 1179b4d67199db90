"""The field data as history matching sees them: one value for each cell, with a known error."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.domain import Domain
from pmcalib.data.measurements import Measurements
from pmcalib.data.points import Points
from pmcalib.data.sites import describe_site


@dataclass(frozen=True, eq=False)
class Targets:
    """Replicates are averaged, which lessens their noise but not the discrepancy that they share.

    Attributes
    ----------
    y : (cells,)
        The generalised least-squares mean of each cell's measurements.
    covariance : sparse array, (cells, cells)
        Of the noise in `y`, plus the discrepancy.
    """

    points: Points
    y: np.ndarray
    covariance: sparse.csr_array

    @classmethod
    def locate(cls, domain: Domain, field: Measurements, discrepancy_sd: TableLike) -> "Targets":
        """For noise of covariance `N`, and the matrix `A` that gives each measurement its cell:

        ``covariance = (A' N^-1 A)^-1`` and ``y = covariance A' N^-1 field.y``.
        """
        points, noise = field.locate(domain.controls, domain.index)
        if not field.known_noise:
            raise ValueError(_unknown_noise(field, noise.cell))
        squares = field.read_sizes(discrepancy_sd, "discrepancy_sd") ** 2
        discrepancy = np.bincount(noise.cell, squares) / np.bincount(noise.cell)
        whiten = noise.root(inverse=True)
        design = whiten @ sparse.eye_array(len(points), format="csr")[noise.cell]
        covariance = _inverse((design.T @ design).tocsr())
        # About a first estimate, so that a large offset costs no digits.
        rough = np.bincount(noise.cell, field.y) / np.bincount(noise.cell)
        y = rough + covariance @ (design.T @ (whiten @ (field.y - rough[noise.cell])))
        return cls(points, y, (covariance + sparse.diags_array(discrepancy)).tocsr())

    def __len__(self) -> int:
        return len(self.y)

    @property
    def is_independent(self) -> bool:
        return self.covariance.count_nonzero() == len(self)

    def describe(self, cell: int) -> str:
        """One measured value and its place, for a message."""
        points = self.points
        words = f"{self.y[cell]:.6g}"
        if points.index is not None:
            words += f" at {points.index.describe(cell)}"
        if len(points.controls):
            words += f" for {describe_site(points.controls, points.x[points.site[cell]])}"
        return words


def _inverse(precision: sparse.csr_array) -> sparse.csr_array:
    """Invert each set of cells that correlated errors join."""
    label = connected_components(precision, directed=False)[1]
    alone = np.bincount(label)[label] == 1
    sets = [rows for rows in split_by(label) if len(rows) > 1]
    blocks = [np.linalg.inv(precision[rows][:, rows].toarray()) for rows in sets]
    inverse = sparse.block_diag([sparse.diags_array(1 / precision.diagonal()[alone]), *blocks])
    order = np.argsort(np.concatenate([np.flatnonzero(alone), *sets]))
    return sparse.csr_array(inverse)[order][:, order]


def _unknown_noise(field: Measurements, cell: np.ndarray) -> str:
    """The refusal, with an estimate from any replicates."""
    weights = 1 / field.variance
    spare = len(cell) - int(cell.max()) - 1
    estimate = (
        "To estimate it, calibrate once with the noise left unknown, as with `flagp_model`, and "
        "take the upper end of the posterior of `noise_sd`."
    )
    if spare and not (field.index and (field.index.variables or not field.index.rank)):
        mean = np.bincount(cell, weights * field.y) / np.bincount(cell, weights)
        sd = np.sqrt(weights @ (field.y - mean[cell]) ** 2 / spare)
        if sd:
            estimate = f"The replicates suggest {sd:.3g}, on {spare} degrees of freedom."
    return (
        "`field` has no known noise, and history matching cannot estimate it: it judges each "
        "prediction by an error that you state. Give `FieldData` its `noise_sd` or `noise_cov`. "
        f"If in doubt give the largest that is credible, which only rules out less. {estimate}"
    )
