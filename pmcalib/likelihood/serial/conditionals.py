"""Leave-out conditionals for a likelihood that whitens.

The measurements' precision is ``P = T' V^-1 T``, where ``T = L^-1 W`` is the whitening and `V` is
the covariance of the whitened rows. A set that `T` does not mix with other rows can be left out
after whitening, and its density then gains log det `T`.
"""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import spsolve_triangular

from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.conditionals import Conditionals, LeftOutSets, collect, from_precision
from pmcalib.likelihood.cores import CORE
from pmcalib.likelihood.layout import Flat
from pmcalib.likelihood.serial.structure import SerialLikelihood
from pmcalib.likelihood.serial.whiten import TABLES
from pmcalib.likelihood.structure import Likelihood

# With this factor on their variance, measurements say nothing of the others, to rounding.
_VAGUE = 1e40
# A row of a banded evaluation takes about as long as this many operations of a dense product. It is
# a rough figure, chosen by hand, and only picks the quicker of two exact routes.
_ROW_COST = 3000


def conditionals_of(
    likelihood: Likelihood, y: np.ndarray, site: np.ndarray | None = None
) -> Conditionals:
    """The `Conditionals` that suit the form of the likelihood."""
    kind = SerialConditionals if isinstance(likelihood, SerialLikelihood) else Conditionals
    return kind(likelihood, y, site)


class SerialConditionals(Conditionals):
    """The distribution of each measurement, experiment or site, given all the others."""

    _likelihood: SerialLikelihood

    def _prepare(self, y: np.ndarray) -> None:
        self._whitened = Conditionals(self._likelihood.whitened, np.zeros(len(y)))

    def points(self, flat: Flat) -> tuple[np.ndarray, np.ndarray]:
        result = self._likelihood.solve(flat, self._buffer)
        return result.solved / result.precision, 1 / result.precision

    def log_experiments(self, flat: Flat) -> np.ndarray:
        likelihood = self._likelihood
        experiment = self._noise.experiment[likelihood.order]
        mixed = np.diff(experiment)[np.diff(likelihood.segment) == 0].any()
        if not mixed:
            whitened, _, logs = likelihood.factorise(flat, self._buffer)
            return self._whitened.log_experiments(whitened) - np.bincount(experiment, logs)
        dense_cost = np.sum(np.bincount(likelihood.cluster) ** 3.0)
        if dense_cost < _ROW_COST * len(experiment) * (experiment.max() + 1):
            return self._dense_sets(flat, self._noise.experiment).log_density
        return np.array([self._log_set(flat, rows) for rows in split_by(self._noise.experiment)])

    def sites(self, flat: Flat) -> LeftOutSets:
        likelihood = self._likelihood
        site = self.site[likelihood.order]
        if np.any((np.diff(site) != 0) != (np.diff(likelihood.cluster) != 0)):
            return self._dense_sets(flat, self.site)

        # Each cluster is a site. Its whitened rows have the precision I + Q M Q', and so given the
        # other sites they have the covariance I - B Q', with B = Q (I + M Q' Q)^-1 M.
        _, _, variances = flat
        cores = likelihood.cores
        whitened, factor, logs = likelihood.factorise(flat, self._buffer)
        result = likelihood.whitened.solve(whitened, likelihood.whitened.no_misfit)
        # The residual, Q and B lie side by side, so that one solve unwhitens them all.
        columns = np.zeros((len(site), 1 + 2 * np.diff(cores.clusters[:, CORE]).max()))
        residual = columns[:, 0]
        bases, halves = np.hsplit(columns[:, 1:], 2)
        density = -np.bincount(site, logs)
        for number in range(len(density)):
            rows, basis, core = cores.cluster(number, result.core_precision, result.moved)
            rank = len(core)
            if basis is None:
                basis = np.eye(rank)
                core = core - basis
            small = np.eye(rank) + core @ (basis.T @ basis)
            solved = result.solved[rows]
            bases[rows, :rank] = basis
            halves[rows, :rank] = basis @ np.linalg.solve(small, core)
            residual[rows] = solved - halves[rows, :rank] @ (solved @ basis)
            log_det = np.linalg.slogdet(small)[1] - len(solved) * np.log(2 * np.pi)
            density[site[rows.start]] += (log_det - solved @ residual[rows]) / 2
        lower, steps = likelihood.factors(variances, factor)
        columns[likelihood.order] = spsolve_triangular(steps, lower @ columns, unit_diagonal=True)
        white = likelihood.white_variances(variances)[self._noise.cell]
        variance = likelihood.error_variances(variances) + white - np.vecdot(bases, halves)
        return LeftOutSets(residual, variance, density)

    def _log_set(self, flat: Flat, rows: np.ndarray) -> float:
        """The joint density less that of the rest, which comes of making these `rows` vague."""
        _, _, variances = flat
        noise = self._noise
        buffer = self._buffer.copy()
        slot = noise.group[rows]
        # The independent errors may have been fixed at nothing. Those along curves then serve.
        slot = np.where(variances[slot] > 0, slot, slot - noise.n_serial) % len(variances)
        TABLES.view(buffer, "entries")[rows, 2] = slot
        values = TABLES.view(buffer, "entry_values")
        values[rows] *= _VAGUE
        of_vague = -np.log(2 * np.pi * values[rows] * variances[slot]).sum() / 2
        of_rest = self._likelihood.log_density(flat, buffer) - of_vague
        return self._likelihood.log_density(flat, self._buffer) - of_rest

    def _dense_sets(self, flat: Flat, label: np.ndarray) -> LeftOutSets:
        """The measurements with each `label`, from a dense `T` for each cluster."""
        _, _, variances = flat
        likelihood = self._likelihood
        cores = likelihood.cores
        whitened, factor, _ = likelihood.factorise(flat, self._buffer)
        result = likelihood.whitened.solve(whitened, likelihood.whitened.no_misfit)
        lower, steps = likelihood.factors(variances, factor)
        sets = {}
        for number in range(len(cores.clusters) - 1):
            rows, basis, core = cores.cluster(number, result.core_precision, result.moved)
            whitening = linalg.solve_triangular(
                lower[rows, rows].toarray(), steps[rows, rows].toarray(), lower=True
            )
            spread = whitening if basis is None else basis.T @ whitening
            solved = result.solved[rows] @ whitening
            measured = likelihood.order[rows]
            for name in np.unique(label[measured]):
                at = np.flatnonzero(label[measured] == name)
                precision = spread[:, at].T @ core @ spread[:, at]
                if basis is not None:
                    precision += whitening[:, at].T @ whitening[:, at]
                sets[name] = (measured[at], from_precision(precision, solved[at]))
        return collect((sets[name] for name in sorted(sets)), len(label))
