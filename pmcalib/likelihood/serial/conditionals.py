"""Leave-out conditionals for a likelihood that whitens."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import spsolve_triangular

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.conditionals import Conditionals, from_precision
from pmcalib.likelihood.serial.structure import SerialLikelihood
from pmcalib.likelihood.serial.whiten import TABLES
from pmcalib.likelihood.structure import Likelihood

# With this factor on their variance, measurements say nothing of the others, to rounding.
_VAGUE = 1e40
# A row of a banded evaluation takes about as long as this many operations of a dense product.
_ROW_COST = 3000


def conditionals_of(likelihood: Likelihood, y: np.ndarray) -> Conditionals:
    """The conditionals that suit the form of the likelihood."""
    if isinstance(likelihood, SerialLikelihood):
        return SerialConditionals(likelihood, y)
    return Conditionals(likelihood, y)


class SerialConditionals(Conditionals):
    """The distribution of each measurement, experiment or site, given all the others."""

    def __init__(self, likelihood: SerialLikelihood, y: np.ndarray) -> None:
        self._serial = likelihood
        self._noise = likelihood.noise
        self._buffer = likelihood.pack(y)
        self._experiment = experiment = likelihood.noise.experiment[likelihood.order]
        self._zeros = likelihood.whitened.pack(np.zeros(len(y)))
        self._whitened = Conditionals(likelihood.whitened, np.zeros(len(y)))
        self._mixed = np.diff(experiment)[np.diff(likelihood.segment) == 0].any()

    def points(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        result = self._serial.solve(vectors, self._buffer)
        return result.solved / result.precision, 1 / result.precision

    def points_at(self, draws: Iterable[Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        residual, variance = zip(*map(self.points, draws), strict=True)
        return np.array(residual), np.array(variance)

    def log_experiments(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        likelihood = self._serial
        experiment = self._experiment
        if not self._mixed:
            whitened, _, logs = likelihood.factorise(vectors, self._buffer)
            return self._whitened.log_experiments(whitened) - np.bincount(experiment, logs)
        dense = np.sum(np.bincount(likelihood.cluster) ** 3.0)
        if dense < _ROW_COST * len(experiment) * (experiment.max() + 1):
            return self._sets(vectors, self._noise.experiment)[2]
        return np.array([self._log_set(vectors, rows) for rows in split_by(self._noise.experiment)])

    def sites(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        likelihood = self._serial
        cores = self._serial.cores
        site = self._serial.site[self._noise.cell]
        counts, ranks = np.diff(cores.clusters[:, :2], axis=0).T
        if len(counts) < likelihood.n_sites:  # correlated errors join some sites
            return self._sets(vectors, site)
        # Given the other sites, a site's whitened rows have the covariance ``I - A Q'``.
        whitened, factor, logs = likelihood.factorise(vectors, self._buffer)
        result = likelihood.whitened.solve(whitened, self._zeros)
        columns = np.zeros((len(site), 1 + 2 * ranks.max()))
        density = np.empty(len(counts))
        left = columns[:, 0]
        basis, half = np.hsplit(columns[:, 1:], 2)
        for c, (here, after) in enumerate(pairwise(cores.clusters)):
            rows = slice(here[0], after[0])
            rank = ranks[c]
            core = result.core_precision[here[3] : after[3]].reshape(rank, rank)
            own = cores.basis(c, result.moved) if 0 < rank < counts[c] else np.eye(counts[c], rank)
            core = core - own if rank == counts[c] else core
            small = np.eye(rank) + core @ (own.T @ own)
            g = result.solved[rows]
            basis[rows, :rank] = own
            half[rows, :rank] = own @ np.linalg.solve(small, core)
            left[rows] = g - half[rows, :rank] @ (g @ own)
            log_det = np.linalg.slogdet(small)[1] - len(g) * np.log(2 * np.pi)
            density[site[likelihood.order[here[0]]]] = (log_det - g @ left[rows]) / 2 - logs[
                rows
            ].sum()
        lower, steps = likelihood.factors(vectors[2], factor)
        columns[likelihood.order] = spsolve_triangular(steps, lower @ columns, unit_diagonal=True)
        white = likelihood.white @ vectors[2][self._noise.n_groups :][: likelihood.white.shape[1]]
        errors = likelihood.error_variances(vectors[2]) + white[self._noise.cell]
        return left, errors - np.vecdot(basis, half), density

    def _log_set(self, vectors: Sequence[np.ndarray], rows: np.ndarray) -> float:
        """The joint density, less that of the rest."""
        noise = self._noise
        buffer = self._buffer.copy()
        values = TABLES.view(buffer, "entry_values")
        slot = noise.group[rows]
        # The independent errors may have been fixed at nothing.
        slot = np.where(vectors[2][slot] > 0, slot, slot - noise.n_serial) % len(vectors[2])
        values[rows] *= _VAGUE
        TABLES.view(buffer, "entries")[rows, 2] = slot
        own = -np.log(2 * np.pi * values[rows] * vectors[2][slot]).sum() / 2
        whole, vague = (self._serial.log_density(vectors, b) for b in (self._buffer, buffer))
        return whole - (vague - own)

    def _sets(
        self, vectors: Sequence[np.ndarray], label: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `sites`, for the measurements with each `label`, from dense precision matrices."""
        likelihood = self._serial
        cores = self._serial.cores
        whitened, factor, _ = likelihood.factorise(vectors, self._buffer)
        result = likelihood.whitened.solve(whitened, self._zeros)
        factors = likelihood.factors(vectors[2], factor)
        residual, variance = np.empty((2, len(label)))
        density = np.empty(label.max() + 1)
        for c, (here, after) in enumerate(zip(cores.clusters, cores.clusters[1:], strict=False)):
            rows = slice(here[0], after[0])
            count, rank = (after - here)[:2]
            whitening = linalg.solve_triangular(
                *(own[rows, rows].toarray() for own in factors), lower=True, check_finite=False
            )
            core = result.core_precision[here[3] : after[3]].reshape(rank, rank)
            spread = whitening if rank == count else np.empty((0, count))
            if 0 < rank < count:
                spread = cores.basis(c, result.moved).T @ whitening
            solved = result.solved[rows] @ whitening
            measured = likelihood.order[rows]
            for own in np.unique(label[measured]):
                at = np.flatnonzero(label[measured] == own)
                precision = spread[:, at].T @ core @ spread[:, at]
                if rank < count:
                    precision += whitening[:, at].T @ whitening[:, at]
                found = from_precision(precision, solved[at])
                residual[measured[at]], variance[measured[at]], density[own] = found
        return residual, variance, density
