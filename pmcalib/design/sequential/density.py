"""The field data's density on arrays, with the emulators' error as it is, scaled or left out."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pmcalib.likelihood.layout import Values
from pmcalib.model.calibration import Calibration

type Vectors = Sequence[np.ndarray]


class Density:
    """One calibration's likelihood. It compiles nothing."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._likelihood = (likelihood := calibration.likelihood)
        self._data = likelihood.pack(calibration.y)
        self._no_misfit = likelihood.pack(likelihood.offset[likelihood.noise.cell])
        layouts = likelihood.layouts
        emulated = np.equal(calibration.part_names, "simulator")
        entries = [sum(term.n_entries for term in layout.terms) for layout in layouts]
        whites = [0 if layout.white is None else layout.white.shape[1] for layout in layouts]
        #: Which entries of the likelihood's second and third vectors are the emulators' error.
        self._covariances = np.flatnonzero(np.repeat(emulated, entries))
        self._variances = likelihood.noise.n_groups + np.flatnonzero(np.repeat(emulated, whites))
        starts = np.cumsum([0, *entries])
        self._simulators = [(layouts[k], starts[k]) for k in np.flatnonzero(emulated).tolist()]

    def log_likelihood(self, values: Values) -> float:
        calibration = self.calibration
        vectors = calibration.unweighted(values)
        tails = calibration.tails
        if tails is None:
            return float(self._likelihood.log_density(vectors, self._data))
        return float(tails.log_density(vectors, calibration.y, self._data))

    def misfit(self, values: Values, factor: float = 1.0) -> float:
        """The squared Mahalanobis distance of the data, with the emulators' variance scaled."""
        vectors = self._scaled(values, factor)
        density = self._likelihood.log_density
        found = float(density(vectors, self._data))
        if not np.isfinite(found):
            return np.inf
        return 2 * (float(density(self._centred(vectors), self._no_misfit)) - found)

    def knots(self, member: int) -> np.ndarray | None:
        """Any sites that carry an emulator's error to the others, the foremost first."""
        basis = self._simulators[member][0].terms[0].basis
        # A knot's own row of the basis is the nearest to a unit vector.
        return None if basis is None else np.argmax(2 * basis.T - np.vecdot(basis, basis), axis=1)

    def information(self, values: Values, member: int) -> np.ndarray:
        """The precision with which the data would see each GP's error, `(GPs, sites, sites)`.

        It is ``L' C^-1 L``, for that GP's loadings `L` and the covariance `C` of all but the
        emulators. Where the data equal the mean, the density's gradient gives them all at once.
        If there are `knots`, they are the sites.
        """
        layout, start = self._simulators[member]
        term = layout.terms[0]
        sites = self.calibration.members[member].problem.points.n_sites
        solved = self._likelihood.solve(self._centred(self._scaled(values, 0.0)), self._no_misfit)
        entries = -2 * solved.by_covariance[start : start + term.n_entries]
        if term.size == sites or term.basis is not None:
            return entries.reshape(-1, term.size, term.size)
        return entries.reshape(-1, sites, 1) * np.eye(sites)

    def linearise(self, values: Sequence[Values], factor: float) -> tuple[np.ndarray, np.ndarray]:
        """``J' V^-1 J`` and ``J' V^-1 r``, with the emulators' variance scaled.

        `values` are those at a point, and then one step along each axis. `J` is in those steps.
        """
        likelihood = self._likelihood
        calibration = self.calibration
        size = likelihood.mean_map.shape[1]
        cell = likelihood.noise.cell
        weights = np.array([calibration.unweighted(own)[0][:size] for own in values])
        slopes = (likelihood.mean_map @ (weights[1:] - weights[0]).T)[cell]
        residual = calibration.y - (likelihood.offset + likelihood.mean_map @ weights[0])[cell]
        try:
            solved = likelihood.precision_times(self._scaled(values[0], factor), slopes)
        except ValueError:  # the density is zero there
            solved = np.full(slopes.shape, np.nan)
        return slopes.T @ solved, residual @ solved

    def widening(self, values: Sequence[Values], spread: np.ndarray) -> float:
        """By how much the emulators widen the posterior, in the worst direction, to first order.

        `values` are those of `linearise`, and `spread` is the prior's sd in their steps.
        """
        precisions = [
            np.eye(len(spread)) + self.linearise(values, factor)[0] * np.outer(spread, spread)
            for factor in (0.0, 1.0)
        ]
        try:
            return float(np.sqrt(max(linalg.eigvalsh(*precisions)[-1], 1.0)))
        except (linalg.LinAlgError, ValueError):
            return np.inf

    def _scaled(self, values: Values, factor: float) -> Vectors:
        mean, covariances, variances = self.calibration.vectors(values)
        covariances = covariances.copy()
        variances = variances.copy()
        covariances[self._covariances] *= factor
        variances[self._variances] *= factor
        return mean, covariances, variances

    def _centred(self, vectors: Vectors) -> Vectors:
        mean = vectors[0].copy()
        mean[: self._likelihood.mean_map.shape[1]] = 0
        return mean, *vectors[1:]
