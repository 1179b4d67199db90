"""What the other measurements say of those left out, at each draw of a posterior."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.runtime.types import Value
from pmcalib.backend.tapes.rowwise import Rows, Rowwise
from pmcalib.likelihood.conditionals import log_normal
from pmcalib.likelihood.density import EVERYTHING
from pmcalib.likelihood.layout import FlatMoments, Values
from pmcalib.likelihood.op import GaussianDensity
from pmcalib.likelihood.serial.conditionals import conditionals_of
from pmcalib.likelihood.stack import Stack
from pmcalib.likelihood.structure import ZERO_DENSITY, Evaluation, Likelihood
from pmcalib.likelihood.student.predictive import Predictive
from pmcalib.model.noise.weights import LOG_WEIGHT


class Draw:
    """One draw as a Gaussian model.

    Attributes
    ----------
    unweighted, flat : FlatMoments
        The likelihood's, before and after the weights of any Student-t errors.
    """

    def __init__(self, posterior: Posterior, values: Values) -> None:
        self.unweighted = posterior.calibration.unweighted(values)
        self.flat = posterior.calibration.weigh(self.unweighted, values)


class LeaveOut:
    """Leave-out distributions in which a Student-t error has a new weight.

    Given its own sampled weight, an outlier would look as if it had been foreseen.

    Attributes
    ----------
    site : (measurements,) int
        Each one's site, as `predict` numbers them. Units at one `x` are separate sites.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        calibration = posterior.calibration
        self._likelihood = calibration.likelihood
        self._y = calibration.y
        self._tails = calibration.tails
        members = calibration.members
        stack = Stack([m.noise.errors for m in members], [m.problem.points.site for m in members])
        self.site = stack.site[stack.noise.cell]
        self._conditionals = conditionals_of(self._likelihood, self._y, self.site)
        self._buffer = self._likelihood.pack(self._y)

    def joint(self, draw: Draw) -> float:
        """The log density of all the measurements, as the model has it."""
        if self._tails is not None and not self._tails.sampled:
            return float(self._tails.log_density(draw.unweighted, self._y, self._buffer))
        return float(self._likelihood.log_density(draw.flat, self._buffer))

    def points(self, draws: Iterable[Draw]) -> Predictive:
        """Of each measurement, `(draws, measurements)`."""
        variances = []

        def moments() -> Iterator[FlatMoments]:
            # One at a time, since the covariances may be large.
            for draw in draws:
                variances.append((draw.unweighted.variances, draw.flat.variances))
                yield draw.flat

        return self._renew(*self._conditionals.points_at(moments()), variances)

    def joints_and_points(self, rows: Rows) -> tuple[np.ndarray, Predictive]:
        """`joint` and `points` at a slice of the posterior's `rows`."""
        if self._solutions is None:
            joints: list[float] = []

            def draws() -> Iterator[Draw]:
                for values in rows:
                    draw = Draw(self._posterior, values)
                    joints.append(self.joint(draw))
                    yield draw

            points = self.points(draws())
            return np.array(joints), points
        joint, *solutions = self._solutions(rows)
        if not np.isfinite(joint).all():
            raise ValueError(ZERO_DENSITY)
        return joint[:, 0], Predictive(*self._conditionals.points_from(*solutions))

    @cached_property
    def _solutions(self) -> Rowwise | None:
        """With plain Gaussian errors, one pass of the density gives all that a draw needs."""
        likelihood = self._likelihood
        if type(likelihood) is not Likelihood or self._tails or likelihood.noise.blocks:
            return None

        def solve(values: Values) -> list[Value]:
            flat = self._posterior.calibration.unweighted(values)
            result = Evaluation(*GaussianDensity().run(*flat, self._buffer, EVERYTHING))
            return [result.value, result.solved, result.precision, flat.variances]

        return Rowwise(solve, self._posterior.rows)

    @property
    def is_taped(self) -> bool:
        """Whether `joints_and_points` runs without Python, and so gains from threads."""
        return self._solutions is not None and self._solutions.is_taped

    def log_experiments(self, draw: Draw) -> np.ndarray:
        """The log density of each experiment."""
        density = self._conditionals.log_experiments(draw.flat)
        return density + self._correction(draw, self._likelihood.noise.experiment)

    def sites(self, draw: Draw) -> tuple[Predictive, np.ndarray]:
        """Of each measurement without its site, `(1, measurements)`; and each site's density."""
        residual, variance, density = self._conditionals.sites(draw.flat)
        predictive = self._renew(
            residual[None], variance[None], [(draw.unweighted.variances, draw.flat.variances)]
        )
        return predictive, density + self._correction(draw, self.site)

    def _renew(
        self,
        residual: np.ndarray,
        variance: np.ndarray,
        variances: Sequence[tuple[np.ndarray, np.ndarray]],
    ) -> Predictive:
        """Put a Student-t error in the place of each weighted one.

        `variances` has each draw's `FlatMoments.variances`, without and with its weights.
        """
        tails = self._tails
        if tails is None:
            return Predictive(residual, variance)
        rows = tails.rows
        squared_scale = np.zeros(variance.shape)
        squared_scale[:, rows] = [tails.squared_scales(plain) for plain, _ in variances]
        errors = np.array([tails.squared_scales(weighted) for _, weighted in variances])
        # Unless a Gaussian term reaches these rows, their errors are all of their variance.
        variance[:, rows] = np.maximum(variance[:, rows] - errors, 0) if tails.sampled else 0
        return Predictive(residual, variance, squared_scale, self._likelihood.noise.nu)

    def _correction(self, draw: Draw, label: np.ndarray) -> np.ndarray | float:
        """What takes the weights of each set of measurements out of its density.

        For any distribution q of those weights that does not depend on their drawn values, the
        density times prior / q gives valid importance ratios (Gelfand and Dey 1994). Here q is
        each weight's posterior when the others are typical. If the errors are all that the set's
        measurements leave uncertain, that is the exact integral.
        """
        tails = self._tails
        if tails is None:
            return 0.0
        typical = tails.weigh(draw.unweighted, self._typical) if tails.sampled else draw.flat
        residual, variance = self._conditionals.points_at([typical])
        renewed = self._renew(residual, variance, [(draw.unweighted.variances, typical.variances)])
        rows = tails.rows
        drawn = renewed.variance[0, rows] + tails.squared_scales(draw.flat.variances)
        gain = renewed.log_density()[0, rows] - log_normal(residual[0, rows], drawn)
        return np.bincount(label[rows], gain, label.max() + 1)

    @cached_property
    def _typical(self) -> np.ndarray:
        return self._posterior.draws[LOG_WEIGHT].mean(axis=0)
