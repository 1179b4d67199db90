"""The matrix-normal GP with its coefficients and cross-output covariance integrated out.

A solver writes the correlation matrix as ``D + V V'``, where `D` is easy to invert. The columns of
`V` then act as regressors with standard normal coefficients, beside the mean's terms `H`, whose
coefficients are flat. So one Cholesky factor of the Gram matrix of ``[V, H, Y]`` under `D` gives
Woodbury's solves, Sylvester's determinant and generalised least squares at once.

With `n` points, `p` terms, `q` output variables and ``R = D + V V'``, the log likelihood is
equation 11 of Zhang et al. (2015), where `S` is the residuals' generalised sum of squares:

    -(q log|R| + q log|H' R^-1 H| + (n - p) log|S|) / 2
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.emulators.nonseparable.algebra.correlation import Correlation

#: From the gradients by a mean and a covariance to those by a shift of the points and by `H`.
type Pullback = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: From points and their `H` to a mean `(points, outputs)`, a covariance and their pullback.
type Joint = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, Pullback]]


def all_points(runs: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each run at each position, run after run."""
    return np.hstack([np.repeat(runs, len(positions), axis=0), np.tile(positions, (len(runs), 1))])


class Regression:
    """What follows from the Gram matrix, of which `F = [V, H]` takes the first `size` columns."""

    def __init__(self, gram: np.ndarray, n_knots: int, n_terms: int, n_points: int) -> None:
        self.n_knots = n_knots
        self.size = n_knots + n_terms
        self.freedom = n_points - n_terms
        self._gram = gram.copy()
        self._gram[np.arange(n_knots), np.arange(n_knots)] += 1
        self.factor = Factor(self._gram.copy())
        self.n_outputs = len(gram) - self.size
        #: The power of each diagonal entry of the factor in equation 11.
        self.powers = np.repeat([self.n_outputs, self.freedom], [self.size, self.n_outputs])

    def log_likelihood(self, log_det: float) -> float:
        """Equation 11, given the log determinant of `D`."""
        diagonal = np.diag(self.factor.lower)
        return float(-self.n_outputs * log_det / 2 - self.powers @ np.log(diagonal))

    def directions(self, solved: np.ndarray) -> np.ndarray:
        """From rows of ``D^-1 [V, H, Y]`` to those of `T`, where the gradient by the correlation
        matrix is ``(T T' - outputs * D^-1) / 2``."""
        return self.factor.whiten_rows(solved) * np.sqrt(self.powers)

    @cached_property
    def precision(self) -> Factor:
        """Of the coefficients of `F`, in units of the cross-output covariance."""
        return Factor(self._gram[: self.size, : self.size].copy())

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Their mean, `(size, outputs)`."""
        half = self.precision.whiten(self._gram[: self.size, self.size :])
        return self.precision.whiten(half, transposed=True)

    @cached_property
    def scatter_root(self) -> np.ndarray:
        """The Cholesky factor of the residuals' generalised sum of squares."""
        return self.factor.lower[self.size :, self.size :]

    def predict(self, features: np.ndarray, kriged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean at new points, and a root of the covariance that the coefficients add.

        `features` is `F` there, and `kriged` is what `D` alone predicts for ``[F, Y]``.
        """
        gap = features - kriged[:, : self.size]
        return kriged[:, self.size :] + gap @ self.coefficients, self.precision.whiten_rows(gap)

    def pull(self, by_mean: np.ndarray, by_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by the arguments of `predict`, from those by its results."""
        by_gap = by_mean @ self.coefficients.T + self.precision.whiten_rows(
            by_root, transposed=True
        )
        return by_gap, np.hstack([-by_gap, by_mean])

    def leave_out(self, solved: np.ndarray, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`predict` for points that are left out: their residuals, and the root.

        `solved` is their rows of ``D^-1 [F, Y]``, and `misfit` is what `D` alone fails to predict
        of ``[F, Y]`` there from the other points.
        """
        size = self.size
        left, right = (self.precision.whiten_rows(rows[:, :size]) for rows in (solved, misfit))
        rest = Factor(np.eye(size) - left.T @ right)
        residual = misfit[:, size:] - misfit[:, :size] @ self.coefficients
        root = rest.whiten_rows(right)
        return residual + root @ rest.whiten(left.T @ residual), root


class Solver(ABC):
    """The GP given its hyperparameters. Variances are in units of the cross-output covariance.

    Its data are `runs` `(runs, inputs)` and `positions` `(positions, coordinates)` on the unit
    cube, and `values`: ``[H, Y]`` at `all_points` of those.
    """

    correlation: Correlation
    regression: Regression
    log_likelihood: float

    @abstractmethod
    def gradient(self) -> np.ndarray:
        """Of `log_likelihood`, by `correlation.vector`."""

    @abstractmethod
    def predict(
        self, runs: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance, nugget included, at `all_points`, where `H` is `terms`."""

    @abstractmethod
    def average_variance(
        self, runs: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        """The variance, at each position, of the average over `runs`."""

    @abstractmethod
    def joint(self, points: np.ndarray) -> Joint:
        """The joint prediction at `points`, whose inputs may then be shifted all together."""

    @abstractmethod
    def leave_out(self, folds: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each set of runs, the residuals and variances of their points given all others."""
