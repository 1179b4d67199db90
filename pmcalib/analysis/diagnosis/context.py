"""A posterior with what every check needs: its parameters, their prior, and a few good draws."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pymc as pm
from pymc.pytensorf import collect_default_updates
from scipy import stats

from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.types import Tensor
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.emulators.maps.outputs import MappedSurrogate
from pmcalib.emulators.maps.scatter import RUN_NOISE_FACTOR
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.linear import Coefficients, Gaussian, Mean, scale_errors
from pmcalib.model.calibration import arrange
from pmcalib.model.member import Member

# Draws of the prior. They give its sd to about 3%.
_N_PRIOR = 600
# An improper prior is replaced by a normal that is this many times as wide as the bounds.
_VAGUE = 100
# A prior is nearer to a Gaussian on a log scale if that takes this much off its skewness.
_LESS_SKEWED = 0.5
# Finite differences are scaled to a box of at most this many posterior sds.
_BOX_SDS = 100
# Stands in for a factor of 0 that has to be undone.
_TINY = 1e-20
# With fewer draws than this, a posterior is taken as a point.
_FEWEST_DRAWS = 20


class DiagnosticContext:
    """One calibration's posterior.

    The *coefficients* are all that is sampled and moves the mean: theta, and then any trend's.

    Attributes
    ----------
    parameters : Inputs
    theta : (draws, parameters)
    coefficients, prior : (draws, coefficients)
        From the posterior, and from the prior or, if that is improper, from a wide stand-in.
    free : (coefficients,) bool
        Those that are not fixed.
    proper : bool
        Whether theta's prior is proper.
    logged : (coefficients,) bool
        Those whose prior is nearer to a Gaussian on a log scale.
    """

    def __init__(self, posterior: Posterior, model: pm.Model) -> None:
        self.posterior = posterior
        self.calibration = posterior.calibration
        self.theta = posterior.draws["theta"]
        #: The position of each member's simulator among the likelihood's layouts.
        self.simulators = [k for k, n in enumerate(self.calibration.part_names) if n == "simulator"]
        self.parameters = self.calibration.domain.parameters
        self._keys = ["theta", *(k for k in posterior.draws if k.endswith("trend_coefficients"))]
        self.coefficients = np.hstack([posterior.draws[key] for key in self._keys])

        rng = np.random.default_rng(0)
        columns = []
        self.proper = True
        for key in self._keys:
            name = self.calibration.names[key]
            drawn = _draw(model[name], rng) if name in model else None
            if drawn is None:
                draws = posterior.draws[key]
                scale = np.abs(draws).max(axis=0)
                if key == "theta":
                    self.proper = False
                    scale = self.parameters.width
                drawn = draws[0] + _VAGUE * scale * rng.standard_normal((_N_PRIOR, len(scale)))
            columns.append(drawn)
        self.prior = np.hstack(columns)

        self.free = varies(self.prior) | varies(self.coefficients)
        positive = self.free & (np.vstack([self.prior, self.coefficients]).min(axis=0) > 0)
        self.logged = np.zeros(len(positive), dtype=bool)
        for j in np.flatnonzero(positive & varies(self.prior)):
            draws = self.prior[:, j]
            evener = abs(stats.skew(np.log(draws))) < abs(stats.skew(draws)) - _LESS_SKEWED
            self.logged[j] = evener or j in self.parameters.logged

    @property
    def noise_is_known(self) -> bool:
        """Whether no size of the noise is sampled."""
        return not any(key.endswith(("noise_sd", "noise_scale")) for key in self.calibration.names)

    @property
    def is_emulated(self) -> bool:
        """Whether any source is an emulator."""
        sources = [member.problem.source for member in self.calibration.members]
        return not all(isinstance(source, DirectSource) for source in sources)

    @property
    def is_point(self) -> bool:
        """Whether there is no sample to speak of, as after `fit_map`."""
        return len(self.theta) < _FEWEST_DRAWS or not varies(self.theta).any()

    def scaled(self, coefficients: np.ndarray) -> np.ndarray:
        """The first coefficients, or all, with the `logged` ones as logarithms."""
        logged = self.logged[: coefficients.shape[-1]]
        return np.where(logged, np.log(np.where(logged, coefficients, 1)), coefficients)

    @cached_property
    def prior_root(self) -> np.ndarray:
        """A root `(coefficients, directions)` of the `scaled` prior's covariance."""
        draws = self.scaled(self.prior)
        low, centre, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        # A heavy tail would otherwise set the scale.
        draws = np.clip(draws - centre, 3 * (low - high), 3 * (high - low))
        sd = draws.std(axis=0) * self.free
        unit = (draws - draws.mean(axis=0)) * self.free / np.where(sd > 0, sd, 1)
        _, values, vectors = np.linalg.svd(unit / np.sqrt(len(unit)), full_matrices=False)
        return sd[:, None] * (vectors.T * values)[:, values > 1e-6]

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of each coefficient, within which the simulator may be called."""
        both = np.vstack([self.prior, self.coefficients])
        return both.min(axis=0), both.max(axis=0)

    def spread_draws(self, count: int) -> list[Values]:
        """The values at up to `count` draws, from all along the chains."""
        total = len(self.theta)
        rows = np.unique(((np.arange(count) + 0.5) * total / count).astype(int))
        draws = self.posterior.draws
        return [{**self.calibration.fixed, **{key: draws[key][i] for key in draws}} for i in rows]

    def gaussian(self, values: Values, factors: Mapping[int, float] | None = None) -> Gaussian:
        """The measurements' distribution at one draw. Student-t errors count with their weights.

        `factors` multiply the variance of some of the likelihood's layouts, given by position.
        """
        calibration = self.calibration
        factors = dict(factors or {})
        undone = dict(values)
        for member, position in zip(calibration.members, self.simulators, strict=True):
            source = member.problem.source
            run_is_reality = isinstance(source, MappedSurrogate) and source.maps.reality == "run"
            if run_is_reality and position in factors:
                # That run's noise is no error of the emulator's, so it must keep its size.
                factors[position] = max(factors[position], _TINY)
                undone[member.key(RUN_NOISE_FACTOR)] = 1 / factors[position]
        flat = scale_errors(calibration.likelihood, calibration.unweighted(undone), factors)
        return Gaussian(calibration.likelihood, calibration.weigh(flat, values))

    def noise_sd(self, values: Values) -> np.ndarray:
        """Of each measurement, without Student-t weights, which follow the residuals."""
        *_, variances = self.calibration.unweighted(values)
        return np.sqrt(self.calibration.likelihood.error_variances(variances))

    def slopes(self, values: Values) -> np.ndarray:
        """The Jacobian `(measurements, coefficients)` by the `scaled` coefficients."""
        point = self.flatten(values)
        low, high = np.where(self.free, self._step_box, point)
        by = Coefficients(point, low, high, partial(self.with_coefficients, values))
        return self._smooth_mean.jacobian(by) * np.where(self.logged, point, 1)

    @cached_property
    def _smooth_mean(self) -> Mean:
        """The measurements' mean, without any approximation that makes it jump."""
        members = self.calibration.members
        if not any(member.problem.source.jumps for member in members):
            return Mean.of(self.calibration.likelihood)
        smooth = [replace(member, region=None) for member in members]
        stack, named = arrange(smooth, None, [member.problem.points for member in members])
        return Mean([layout for _, layout in named], stack.noise.cell)

    @cached_property
    def _step_box(self) -> tuple[np.ndarray, np.ndarray]:
        """A box about the posterior, so that a vague prior does not set the steps of `slopes`."""
        draws = self.coefficients
        low, high = self.limits
        room = high - low
        room[: len(self.parameters)] = self.parameters.width
        if not self.is_point:
            room = np.where(varies(draws), np.minimum(room, _BOX_SDS * draws.std(axis=0)), room)
        return np.maximum(low, draws.min(axis=0) - room), np.minimum(high, draws.max(axis=0) + room)

    def flatten(self, values: Values) -> np.ndarray:
        """The coefficients among `values`."""
        return np.concatenate([values[key] for key in self._keys])

    def with_coefficients(self, values: Values, coefficients: np.ndarray) -> Values:
        """The inverse of `flatten`."""
        ends = np.cumsum([len(values[key]) for key in self._keys])[:-1]
        moved = {**values, **dict(zip(self._keys, np.split(coefficients, ends), strict=True))}
        for varied in self.calibration.varied:
            # The units move with their mean.
            scale = varied.scale
            shift = scale.to(moved["theta"][varied.position]) - scale.to(
                values["theta"][varied.position]
            )
            moved[varied.key] = scale.back(scale.to(values[varied.key]) + shift)
        return moved


def posterior_root(information: np.ndarray) -> np.ndarray:
    """A root of the posterior covariance ``(I + information)^-1``, for a standard normal prior."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors / np.sqrt(1 + np.maximum(values, 0))


def of_source(member: Member) -> str:
    """The words that name a member, if there are several."""
    return f" of the source {member.name!r}" if member.name else ""


def _draw(variable: Tensor, rng: np.random.Generator) -> np.ndarray | None:
    """Draws of a vector from its prior, if that can be drawn from."""
    generators = list(collect_default_updates(outputs=[variable]))
    try:
        run = Interpreter(generators, [variable])
        draws = np.array([run(*rng.spawn(len(generators)))[0] for _ in range(_N_PRIOR)], float)
    except NotImplementedError:
        return None
    draws = draws[np.isfinite(draws).all(axis=1)]
    return draws[np.arange(_N_PRIOR) % len(draws)] if len(draws) else None
