"""The residuals of the best draw, with the coefficients free to take up what they can."""

from typing import NamedTuple

import numpy as np

from pmcalib.analysis.diagnosis.context import DiagnosticContext, posterior_root
from pmcalib.analysis.leave_out import Draw, LeaveOut
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.conditionals import conditionals_of

#: The chance of a false alarm from each of the five kinds of test, however many it makes.
FALSE_ALARM = 0.005
# The best of this many draws is in the top 5% of the posterior, nine times in ten.
_N_CANDIDATES = 48


def best_draw(context: DiagnosticContext) -> Values:
    """Of a few dozen draws, the one under which the measurements are likeliest."""
    leave_out = LeaveOut(context.posterior)
    draws = context.spread_draws(_N_CANDIDATES)
    scores = [leave_out.joint(Draw(context.posterior, values)) for values in draws]
    return draws[int(np.argmax(scores))]


class Score(NamedTuple):
    """The evidence that the mean lacks some columns."""

    #: The fall in chi-squared that they would bring, and its degrees of freedom.
    gain: float
    freedom: int
    #: For each column by itself: its coefficient, and that over its standard error.
    sizes: np.ndarray
    z: np.ndarray


class FitResiduals:
    """At a posterior draw, the residuals have the model's covariance (Johnson 2007).

    The coefficients may change by ``R z``, where `R` is the root of their prior's covariance and
    `z` is standard normal. That moves the mean by ``G z``, with ``G = J R``. Integrating `z` out
    turns the measurements' precision `P` into

        P - U U',   U = P G (I + G' P G)^-1/2

    Setting a measurement aside adds a column to `U`.

    Attributes
    ----------
    values : dict
    gaussian : Gaussian
    noise_sd : (measurements,)
    residual, pull : (measurements,)
        The data less the mean, and ``P - U U'`` times that.
    freedom : float
        The degrees of freedom of `chi_squared`.
    slopes : (measurements, coefficients)
    aside : list of int
        The measurements that are set aside.
    """

    def __init__(self, context: DiagnosticContext, values: Values) -> None:
        calibration = context.calibration
        self._context = context
        self.values = values
        self.slopes = context.slopes(values)
        self.noise_sd = context.noise_sd(values)
        gaussian = context.gaussian(values)
        self.gaussian = gaussian
        self.residual = calibration.y - gaussian.mean
        moves = self.slopes @ context.prior_root
        solved = gaussian.solve(np.column_stack([self.residual, moves]))
        self._root = posterior_root(moves.T @ solved[:, 1:])
        # `U` for the coefficients alone, and with the columns of what is set aside.
        self._fitted = solved[:, 1:] @ self._root
        self._taken = self._fitted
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
        """``P - U U'`` times `(measurements, columns)`."""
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
        context = self._context
        picks = np.zeros((len(self.pull), len(self.aside)))
        picks[self.aside, np.arange(len(self.aside))] = 1
        solved = self.gaussian.solve(picks) - self._fitted @ self._fitted[self.aside].T
        kept = (
            self.residual - picks @ np.linalg.lstsq(solved[self.aside], self.residual @ solved)[0]
        )
        step = context.prior_root @ self._root @ (kept @ self._fitted)
        point = context.flatten(self.values)
        moved = np.where(context.logged, point * np.exp(np.clip(step, -5, 5)), point + step)
        return context.with_coefficients(self.values, np.clip(moved, *context.limits))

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
        alone = np.where(np.diag(left) > 1e-4, np.diag(left), np.inf)
        sizes = pulls * scale**2 / alone
        z = pulls * scale / np.sqrt(alone)
        return Score(float(gain), int(kept.sum()), sizes, z)

    def simulate(self, count: int) -> np.ndarray:
        """`(count, measurements)`: `pull`, for new data from the model at this draw."""
        likelihood = self.gaussian.likelihood
        rng = np.random.default_rng(0)
        root = likelihood.noise.root()
        normals = rng.normal(size=(count, count_normals(likelihood)))
        data = [draw_measurements(likelihood, root, self.gaussian.flat, z) for z in normals]
        return self.solve((np.array(data) - self.gaussian.mean).T).T
