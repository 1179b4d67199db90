"""The weights that make Gaussian errors Student-t ones (Geweke 1993).

An error whose variance is divided by a weight from Gamma(nu / 2, rate nu / 2) has the Student-t
distribution. Maximising over the weights' logarithms, in place of integrating, gives exactly that
density up to a constant if nothing else is uncertain at the measurement. Otherwise it gives the
mean-field bound, which serves the search for the mode, and the sampler takes the weights.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import sparse
from scipy.special import gammaln

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.layout import Flat, FlatMoments, pick_rows
from pmcalib.likelihood.marginals import times
from pmcalib.likelihood.structure import Likelihood

# When `Tails._settle` stops. Both are chosen by hand: the density is flat in the weights at their
# optimum, so an error there costs only its square.
_MOST_STEPS = 30
_TOLERANCE = 2e-3


class Tails:
    """The measurements of a likelihood that have Student-t errors, each in a group of its own.

    Attributes
    ----------
    rows : (weights,) int
        Those measurements.
    nu : (weights,)
    sampled : bool
        Whether Gaussian terms reach any of them, so that the weights have to be sampled.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        noise = likelihood.noise
        assert noise.nu is not None
        rows = np.flatnonzero(np.isfinite(noise.nu))
        self.rows = rows
        self.nu = noise.nu[rows]
        self._variance = noise.variance[rows]
        self._likelihood = likelihood
        self._slots = noise.group[rows]
        self._pick = pick_rows(self._slots, likelihood.n_variances)
        self._spread = sparse.coo_array(self._pick.T)
        loadings = [likelihood.white, *(term.loading for term in likelihood.terms)]
        self.sampled = any(loading[noise.cell[rows]].count_nonzero() for loading in loadings) or (
            noise.curve is not None and bool(np.any(noise.curve[rows] >= 0))
        )
        self._offset, self._mean_map = likelihood.mean_at(rows)

    def squared_scales(self, variances: Value) -> Value:
        """Of the Student-t errors, from `FlatMoments.variances` before they are weighted."""
        return times(self._pick, variances) * self._variance

    def weigh(self, flat: Flat, log_weights: Value) -> FlatMoments:
        """The moments of the Gaussian that these weights give."""
        means, covariances, variances = flat
        logs = times(self._spread, log_weights)
        exp = pt.exp if is_symbolic(logs) else np.exp
        return FlatMoments(means, covariances, variances * exp(-logs))

    def draw(self, flat: Flat, gammas: np.ndarray) -> FlatMoments:
        """`weigh` with new weights, from standard gamma variates of shape `nu / 2`."""
        return self.weigh(flat, np.log(np.maximum(gammas * 2 / self.nu, 1e-200)))

    def best(self, flat: Flat, y: Value) -> Value:
        """The logarithms of the likeliest weights."""
        if not self.sampled:
            return self._alone(flat, y)
        if not is_symbolic(*flat, y):
            return self._settle(flat, y)
        # The density is flat in the weights there, so its gradient need not follow them.
        settle = PythonCall(lambda *given: [self._settle(given[:3], given[3])], [self.rows.shape])
        return disconnected_grad(settle(*flat, y))

    def log_density(self, flat: Flat, y: Value, buffer: Value) -> Value:
        """The density at the `best` weights, which is exact unless they have to be `sampled`."""
        logs = self.best(flat, y)
        nu = self.nu
        # What makes the maximum over a weight equal the Student-t density.
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu / 2) / 2
        constant += (1 - (nu + 1) * np.log1p(1 / nu)) / 2
        prior = (logs - (pt if is_symbolic(logs) else np).expm1(logs)) * (nu / 2)
        gaussian = self._likelihood.log_density(self.weigh(flat, logs), buffer)
        return gaussian + prior.sum() + constant.sum()

    def _alone(self, flat: Flat, y: Value) -> Value:
        """The log of ``(nu + 1) / (nu + (residual / scale)^2)``, as if that were all error."""
        means, _, variances = flat
        residual = y[self.rows] - self._offset - times(self._mean_map, means)
        squares = residual**2 / self.squared_scales(variances)
        return -(pt if is_symbolic(squares) else np).log((squares + self.nu) / (self.nu + 1))

    def _settle(self, flat: Flat, y: np.ndarray) -> np.ndarray:
        """Expectation maximisation of the weights.

        An error of variance `v` has the posterior mean square ``v (1 + 2 v slope)``, where `slope`
        is the log density's gradient by `v`.
        """
        means, covariances, unweighted = flat
        likelihood = self._likelihood
        slots = self._slots
        nu = self.nu
        buffer = likelihood.pack(y)
        variances = unweighted.copy()
        weights = np.ones(len(nu))
        for _ in range(_MOST_STEPS):
            variances[slots] = unweighted[slots] / weights
            try:
                slope = likelihood.solve((means, covariances, variances), buffer).by_variance[slots]
            except ValueError:  # the density is zero whatever the weights
                break
            old = weights
            weights = (nu + 1) / (nu + np.maximum(1 + 2 * variances[slots] * slope, 0) / weights)
            if np.abs(weights / old - 1).max() < _TOLERANCE:
                break
        return np.log(weights)
