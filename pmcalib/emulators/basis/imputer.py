"""Predict a run's gaps from an emulator of other runs, given what the run did produce.

This follows features that move, which no regression on fixed outputs can. With its maps linearised,
the emulator says that a run is ``mean + loadings @ e + sqrt(white) * e'``, for standard normal `e`
and `e'`. The outputs that the run has then inform `e`, as in a Bayesian linear regression.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.data.runs import Runs
from pmcalib.emulators.basis.surrogate import BasisSurrogate

# In sds of each weight: the step of the differences that linearise the maps. It was chosen by hand,
# to be wide enough that a spline's ripples do not set the slope.
_STEP = 0.3


class BasisImputer:
    """Each run as a Gaussian, from an emulator of the `trusted` runs that never saw its inputs."""

    def __init__(
        self, runs: Runs, trusted: np.ndarray, fit: Callable[[Runs], BasisSurrogate]
    ) -> None:
        group = distinct_rows(runs.unit_inputs())[1]
        rows = np.sort(trusted[np.unique(group[trusted], return_index=True)[1]])
        emulator = fit(replace(runs.take(rows), has_gaps=False, sd=None, reality=None))
        basis = emulator.basis
        maps = emulator.maps
        queries = emulator.domain.place(runs.x, runs.t)
        weights, variance = np.zeros((2, len(runs), emulator.n_basis))
        if emulator.n_basis:
            weights[:], variance[:] = emulator.predict_weights(queries)
            # A run at inputs that the emulator has stored gets its leave-one-out prediction.
            each = np.arange(len(rows))
            stored = np.full(group.max() + 1, -1)
            stored[group[rows]] = each
            seen = stored[group] >= 0
            left_mean, left_variance = emulator.leave_weights_out(each, each)
            weights[seen] = left_mean[stored[group[seen]]]
            variance[seen] = left_variance[stored[group[seen]]]
        latent = basis.mean + weights @ basis.vectors.T
        self._mean, white = maps.backward(queries, latent, np.tile(basis.white, (len(runs), 1)))
        gain = np.ones(len(runs)) if maps.scale is None else np.sqrt(maps.scale(queries))
        sds = np.hstack([np.sqrt(variance), np.ones((len(runs), basis.leftover.shape[1]))])
        loadings = [np.zeros(white.shape)]
        for sd, vector in zip(sds.T, np.hstack([basis.vectors, basis.leftover]).T, strict=True):
            step = _STEP * np.outer(sd * gain, vector)
            up, down = (maps.backward(queries, latent + sign * step)[0] for sign in (1, -1))
            loadings.append((up - down) / (2 * _STEP))
        #: `(runs, outputs, k)`.
        self._loadings = np.stack(loadings, axis=2)
        # The linearisation errs too, and no output may be trusted without limit.
        whole = np.sum(self._loadings**2, axis=2) + white
        self._white = white + 0.01 * whole + 1e-3 * whole.mean(axis=0) + 1e-200

    def predict(
        self, rows: np.ndarray, y: np.ndarray, known: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of `columns` of the runs `rows`, given their `y` at `known`."""
        loadings = self._loadings[rows]
        sd = np.sqrt(self._white[rows][:, known])
        seen = loadings[:, known] / sd[..., None]
        misfit = (y - self._mean[rows])[:, known] / sd
        covariance = np.linalg.inv(seen.mT @ seen + np.eye(seen.shape[2]))
        wanted = loadings[:, columns]
        at = np.ix_(rows, columns)
        scores = covariance @ (seen.mT @ misfit[..., None])
        mean = self._mean[at] + (wanted @ scores)[..., 0]
        return mean, np.sum((wanted @ covariance) * wanted, axis=2) + self._white[at]
