"""A posterior with what every check needs: its parameters, their prior, and a few good draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pymc as pm
from pymc.pytensorf import collect_default_updates
from scipy import stats

from pmcalib.analysis.diagnosis.convergence import varies
from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.types import Tensor
from pmcalib.emulators.imperfect.scatter import RUN_NOISE_FACTOR
from pmcalib.emulators.maps.outputs import MappedSurrogate
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.linear import Coefficients, Gaussian, Mean, scale_errors
from pmcalib.model.calibration import arrange
from pmcalib.model.member import Member

_N_PRIOR = 600
# Stands in for a factor of 0 that has to be undone.
_TINY = 1e-20
#: With fewer draws than this, a posterior is taken as a point.
FEWEST_DRAWS = 20


class Case:
    """One calibration's posterior.

    The *coefficients* are all that is sampled and moves the mean: theta, and then any trend's.

    Attributes
    ----------
    parameters : Inputs
    theta : (draws, parameters)
    coefficients, prior : (draws, coefficients)
        From the posterior, and from the prior or, if that is improper, from a wide stand-in.
    proper : bool
        Whether theta's prior is.
    logged : (coefficients,) bool
        Those whose prior is nearer to a Gaussian on a log scale.
    """

    def __init__(self, posterior: Posterior, model: pm.Model) -> None:
        self.posterior = posterior
        self.calibration = posterior.calibration
        self.theta = posterior.draws["theta"]
        #: The position of each member's simulator among the likelihood's layouts.
        self.simulators = [k for k, n in enumerate(self.calibration.part_names) if n == "simulator"]
        self.parameters = p = self.calibration.domain.parameters
        self._keys = ["theta", *(k for k in posterior.draws if k.endswith("trend_coefficients"))]
        self.coefficients = np.hstack([posterior.draws[key] for key in self._keys])

        rng = np.random.default_rng(0)
        columns = []
        self.proper = True
        for key in self._keys:
            own = posterior.draws[key]
            name = self.calibration.names[key]
            drawn = _draw(model[name], rng) if name in model else None
            if drawn is None:
                self.proper &= key != "theta"
                scale = p.width if key == "theta" else np.abs(own).max(axis=0)
                drawn = own[0] + 100 * scale * rng.standard_normal((_N_PRIOR, own.shape[1]))
            columns.append(drawn)
        self.prior = np.hstack(columns)

        self.free = varies(self.prior) | varies(self.coefficients)
        positive = self.free & (np.vstack([self.prior, self.coefficients]).min(axis=0) > 0)
        self.logged = np.zeros(len(positive), dtype=bool)
        for j in np.flatnonzero(positive & varies(self.prior)):
            draws = self.prior[:, j]
            evener = abs(stats.skew(np.log(draws))) < abs(stats.skew(draws)) - 0.5
            self.logged[j] = evener or j in p.logged

    @property
    def is_point(self) -> bool:
        """Whether there is no sample to speak of, as after `fit_map`."""
        return len(self.theta) < FEWEST_DRAWS or not varies(self.theta).any()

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
        fixed = dict(self.calibration.fixed)
        rows = np.unique(((np.arange(count) + 0.5) * total / count).astype(int))
        return [fixed | {key: own[i] for key, own in self.posterior.draws.items()} for i in rows]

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
                prefix = f"{member.name}::" if member.name else ""
                undone[prefix + RUN_NOISE_FACTOR] = 1 / factors[position]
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
            room = np.where(varies(draws), np.minimum(room, 100 * draws.std(axis=0)), room)
        return np.maximum(low, draws.min(axis=0) - room), np.minimum(high, draws.max(axis=0) + room)

    def flatten(self, values: Values) -> np.ndarray:
        """The coefficients among `values`."""
        return np.concatenate([values[key] for key in self._keys])

    def with_coefficients(self, values: Values, coefficients: np.ndarray) -> Values:
        """The inverse of `flatten`."""
        ends = np.cumsum([len(values[key]) for key in self._keys])[:-1]
        moved = {**values, **dict(zip(self._keys, np.split(coefficients, ends), strict=True))}
        for own in self.calibration.varied:
            # The units move with their mean.
            new, old = (own.scale.to(v["theta"][own.position]) for v in (moved, values))
            moved[own.key] = own.scale.back(own.scale.to(values[own.key]) + new - old)
        return moved


@dataclass(frozen=True, eq=False)
class Design:
    """The runs behind one member's emulator, beside the posterior.

    Attributes
    ----------
    x : (runs, encoded controls)
    t, theta : (runs, parameters) and (draws, parameters)
        In natural units. The draws are at most a few hundred.
    """

    member: Member
    x: np.ndarray
    t: np.ndarray
    theta: np.ndarray

    @classmethod
    def read(cls, case: Case, member: Member) -> "Design":
        p = member.problem.domain.parameters
        unit = member.problem.source.run_inputs()
        x, t = np.hsplit(unit if len(unit) else np.empty((0, len(p))), [-len(p)])
        rows = np.unique(np.linspace(0, len(case.theta) - 1, 200).astype(int))
        theta = member.theta_map.select(case.theta[rows])
        sites = member.problem.points.unit
        if sites is not None:
            # The emulator is asked at the units, and not at their mean.
            at = sites[np.random.default_rng(0).integers(len(sites), size=len(rows))]
            for own, column in zip(member.theta_map.varied, at.T, strict=True):
                theta[:, own.position] = case.posterior.draws[own.key][rows, column]
        return cls(member, x, p.low + p.width * t, theta)

    @cached_property
    def _logged(self) -> np.ndarray:
        """The parameters whose runs are spread more evenly on a log scale, declared or not."""

        def unevenness(column: np.ndarray) -> float:
            levels = np.unique(column)
            return np.abs(levels - np.linspace(levels[0], levels[-1], len(levels))).max() / np.ptp(
                levels
            )

        positive = varies(self.t) & (np.vstack([self.t, self.theta]).min(axis=0) > 0)
        return np.array(
            [
                bool(allowed and unevenness(np.log(column)) < 0.7 * unevenness(column))
                for allowed, column in zip(positive, self.t.T, strict=True)
            ]
        )

    def unit(self, t: np.ndarray) -> np.ndarray:
        """Parameters on the cube that the runs span."""
        logged = self._logged
        floor = np.where(self._logged, 1e-6 * self.t.min(axis=0), 1)
        own, runs = (np.where(logged, np.log(np.maximum(a, floor)), a) for a in (t, self.t))
        return (own - runs.min(axis=0)) / np.where(varies(self.t), np.ptp(runs, axis=0), np.inf)


def posterior_root(information: np.ndarray) -> np.ndarray:
    """A root of the posterior covariance ``(I + information)^-1``, for a standard normal prior."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    return vectors / np.sqrt(1 + np.maximum(values, 0))


def of_source(member: Member) -> str:
    """The words that name a member, if there are several."""
    return f" of the source {member.name!r}" * bool(member.name)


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
