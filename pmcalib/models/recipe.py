"""The parts of one calibration, ready to be declared in a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pmcalib.data.field import FieldData
from pmcalib.emulators.source import Focus, Source
from pmcalib.models.calibration import Calibration, cell_precision, noise_name
from pmcalib.models.fingerprint import fingerprint
from pmcalib.models.part import Discrepancy, Part
from pmcalib.models.pilot import Pilot
from pmcalib.models.priors import Priors
from pmcalib.models.problem import Problem
from pmcalib.models.theta import declare_theta
from pmcalib.models.trend import Trend
from pmcalib.numerics.likelihood import Likelihood


class Recipe:
    """A source, field data, discrepancy and trend, checked against one another.

    Parameters
    ----------
    theta_beta : float
        The default prior of each parameter is Beta(`theta_beta`, `theta_beta`) over its bounds.
    noise_prior : callable, optional
        From the problem to the default prior of `noise_sd`, in place of the discrepancy's choice.
    warn : bool
        Whether to warn of field data that look like a mistake.
    """

    def __init__(
        self,
        source: Source,
        field: FieldData,
        discrepancy: Discrepancy | None,
        trend: str | Callable[..., Any] | None,
        *,
        theta_beta: float = 1.0,
        noise_prior: Callable[[Problem], Any] | None = None,
        warn: bool = True,
    ) -> None:
        if discrepancy is not None and not isinstance(discrepancy, Discrepancy):
            raise TypeError(
                f"`discrepancy` is {discrepancy!r}. Give None, `GaSP()`, `SGaSP()` or "
                "`BasisDiscrepancy(basis)`."
            )
        self.problem = problem = Problem.locate(source, field)
        if warn:
            problem.warn_of_mistakes(has_trend=trend is not None)
        self.parts: dict[str, Part] = {}
        if trend is not None:
            self.parts["trend"] = Trend(trend, problem, integrate=discrepancy is not None)
        if discrepancy is not None:
            self.parts["discrepancy"] = discrepancy._bind(problem)
        self._discrepancy, self._theta_beta = discrepancy, theta_beta
        self._noise_prior = noise_prior or (discrepancy and discrepancy._noise_prior)
        self._trend = trend if isinstance(trend, str) else "function" * callable(trend)

    @property
    def jumps(self) -> bool:
        """Whether the density jumps, and so needs a sampler without gradients."""
        return self.problem.source._jumps

    def declare(self, priors: Priors) -> None:
        """Declare every parameter."""
        declare_theta(priors, self.problem.domain, beta=self._theta_beta)
        priors.declare(noise_name(self.problem), self._default_noise)
        self.problem.source._declare(priors)
        for part in self.parts.values():
            part.declare(priors)
        priors.finish()

    def calibration(self, priors: Priors, pilot: Pilot | None) -> Calibration:
        """The likelihood over the declared parameters, tuned to the pilot if there has been one."""
        problem, points = self.problem, self.problem.points
        focus, layout = None, problem.layout
        if pilot is not None:
            variance = pilot.values[noise_name(problem)] ** 2
            focus = Focus(pilot.theta, cell_precision(problem, [variance]))
            layout = problem.source._layout(points, focus)
        layouts = [layout, *(part.layout(points) for part in self.parts.values())]
        likelihood = Likelihood(problem.noise, points.site, layouts)
        fixed = {key: value for key, value in priors.values.items() if key not in priors.names}
        return Calibration(problem, self.parts, focus, likelihood, priors.names, fixed)

    def fingerprint(self, calibration: Calibration) -> np.ndarray:
        """The numbers that identify this model in a posterior."""
        kinds = [type(self.problem.source).__name__, type(self._discrepancy).__name__, self._trend]
        return fingerprint([self.problem], kinds, calibration.fixed)

    def _default_noise(self) -> Any:
        if self.problem.field._known_noise:
            return 1.0
        own = self._noise_prior(self.problem) if self._noise_prior else None
        return pm.HalfCauchy.dist(self.problem.spread(in_noise_units=True)) if own is None else own
