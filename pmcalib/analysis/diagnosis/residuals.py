"""The residuals of the best draw, with the coefficients free to take up what they can."""

from typing import NamedTuple

import numpy as np

from pmcalib.analysis.diagnosis.case import Case, posterior_root
from pmcalib.analysis.leave_out import Draw, LeaveOut
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.conditionals import conditionals_of

_N_CANDIDATES = 48


def best_draw(case: Case) -> Values:
    """Of a few dozen draws, the one under which the measurements are likeliest."""
    leave_out = LeaveOut(case.posterior)
    draws = case.spread_draws(_N_CANDIDATES)
    scores = [leave_out.joint(Draw(case.posterior, own)) for own in draws]
    return draws[int(np.argmax(scores))]


class Score(NamedTuple):
    """The evidence that the mean lacks some columns."""

    #: The fall in chi-squared that they would bring, and its degrees of freedom.
    gain: float
    freedom: int
    #: For each column by itself: its coefficient, and that over its standard error.
    sizes: np.ndarray
    z: np.ndarray


class Residuals:
    """At a posterior draw, the residuals have the model's covariance (Johnson 2007).

    Integrating out a linear change of the coefficients, and any measurements that are set aside,
    turns the precision `P` into ``P - U U'``.

    Attributes
    ----------
    values : dict
    residual, pull : (measurements,)
        The data less the mean, and the precision times that.
    slopes : (measurements, coefficients)
    aside : list of int
    """

    def __init__(self, case: Case, values: Values) -> None:
        calibration = case.calibration
        self._case = case
        self.values = values
        self.slopes = case.slopes(values)
        self.noise_sd = case.noise_sd(values)
        self.gaussian = gaussian = case.gaussian(values)
        self.residual = calibration.y - gaussian.mean
        self._moves = self.slopes @ case.prior_root
        solved = gaussian.solve(np.column_stack([self.residual, self._moves]))
        self._root = posterior_root(self._moves.T @ solved[:, 1:])
        self._taken = self._fitted = solved[:, 1:] @ self._root
        conditionals = conditionals_of(calibration.likelihood, calibration.y)
        self._diagonal = 1 / conditionals.points(gaussian.flat)[1]
        #: Chi-squared at the draw itself, with a degree of freedom for each measurement.
        self.plain = float(self.residual @ solved[:, 0])
        self.pull = solved[:, 0] - self._taken @ (self._taken.T @ self.residual)
        self.freedom = len(self.pull) - float(np.sum(1 - np.sum(self._root**2, axis=0)))
        self.aside: list[int] = []

    @property
    def chi_squared(self) -> float:
        return max(float(self.residual @ self.pull), 0.0)

    @property
    def precision(self) -> np.ndarray:
        """Of each measurement given the others, or 0 if they cannot check it."""
        left = self._diagonal - np.sum(self._taken**2, axis=1)
        return np.where(left > 1e-6 * self._diagonal, left, 0)

    def standardise(self, pulls: np.ndarray) -> np.ndarray:
        """From `(..., measurements)` like `pull` to leave-one-out residuals in their own sds."""
        precision = self.precision
        return pulls / np.sqrt(np.where(precision > 0, precision, np.inf))

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self.gaussian.solve(columns) - self._taken @ (self._taken.T @ columns)

    def set_aside(self, row: int) -> None:
        """Go on as if this measurement had not been made."""
        column = self.solve(np.eye(len(self.pull), 1, -row))[:, 0]
        if column[row] > 0:
            self.pull = self.pull - column * self.pull[row] / column[row]
            self._taken = np.column_stack([self._taken, column / np.sqrt(column[row])])
            self.freedom -= 1
        self.aside = [*self.aside, row]

    def refitted(self) -> Values:
        """The values after a Gauss-Newton step without the measurements that are set aside."""
        case = self._case
        picks = np.zeros((len(self.pull), len(self.aside)))
        picks[self.aside, np.arange(len(self.aside))] = 1
        solved = self.gaussian.solve(picks) - self._fitted @ self._fitted[self.aside].T
        kept = (
            self.residual - picks @ np.linalg.lstsq(solved[self.aside], self.residual @ solved)[0]
        )
        step = case.prior_root @ self._root @ (kept @ self._fitted)
        point = case.flatten(self.values)
        moved = np.where(case.logged, point * np.exp(np.clip(step, -5, 5)), point + step)
        return case.with_coefficients(self.values, np.clip(moved, *case.limits))

    def score(self, columns: np.ndarray) -> Score:
        """Test whether the mean lacks a multiple of any of `(measurements, columns)`."""
        whole = self.gaussian.information(columns)
        taken = self._taken.T @ columns
        pulls = self.pull @ columns
        scale = 1 / np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), np.inf))
        left = (whole - taken.T @ taken) * np.outer(scale, scale)
        values, vectors = np.linalg.eigh((left + left.T) / 2)
        # What the coefficients all but reproduce is no separate direction.
        kept = values > 1e-4
        gain = np.sum((pulls * scale @ vectors[:, kept]) ** 2 / values[kept])
        own = np.where(np.diag(left) > 1e-4, np.diag(left), np.inf)
        sizes = pulls * scale**2 / own
        z = pulls * scale / np.sqrt(own)
        return Score(float(gain), int(kept.sum()), sizes, z)

    def simulate(self, count: int) -> np.ndarray:
        """`(count, measurements)`: `pull`, for new data from the model at this draw."""
        likelihood = self.gaussian.likelihood
        rng = np.random.default_rng(0)
        root = likelihood.noise.root()
        normals = rng.normal(size=(count, count_normals(likelihood)))
        data = [draw_measurements(likelihood, root, self.gaussian.flat, z) for z in normals]
        return self.solve((np.array(data) - self.gaussian.mean).T).T
