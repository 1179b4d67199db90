"""The parts of one calibration, ready to be declared in a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.types import Prior, Tensor, TrendLike
from pmcalib.data.domain import Domain
from pmcalib.data.field import FieldData
from pmcalib.discrepancies.part import Discrepancy, Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.source import Source
from pmcalib.inference.laplace import LaplaceFit
from pmcalib.model.best_fit import BestFit
from pmcalib.model.calibration import Calibration, Member
from pmcalib.model.fingerprint import fingerprint
from pmcalib.model.mistakes import warn_of_misfit, warn_of_mistakes, warn_of_resampling
from pmcalib.model.noise.bound import BoundNoise
from pmcalib.model.noise.options import Noise, read_noise
from pmcalib.model.noise.weights import declare_weights
from pmcalib.model.shared import Shared
from pmcalib.model.trend import Trend
from pmcalib.priors.book import Priors
from pmcalib.priors.theta import declare_theta


class Recipe:
    """A source, field data, discrepancy and trend, checked against one another.

    Parameters
    ----------
    theta_beta : float
        The default prior of each parameter is Beta(`theta_beta`, `theta_beta`) over its bounds.
    noise_prior : callable, optional
        From the problem to the default prior of `noise_sd`, in place of the discrepancy's choice.
    integrate_trend : bool
        Integrate the trend out even without a discrepancy.
    warn : bool
        Whether to warn of field data that look like a mistake.
    """

    _best_fit: BestFit | None = None

    def __init__(
        self,
        source: Source,
        field: FieldData,
        discrepancy: Discrepancy | None,
        trend: TrendLike | None,
        *,
        noise: Noise | None = None,
        theta_beta: float = 1.0,
        noise_prior: Callable[[Problem], Tensor | None] | None = None,
        integrate_trend: bool = False,
        warn: bool = True,
    ) -> None:
        require_discrepancy(discrepancy)
        options = read_noise(noise)
        problem = Problem.locate(source, field)
        self.noise = BoundNoise(options, problem)
        #: Whether to say no more of the field data, since one warning of their cause is enough.
        self.quiet = not warn or warn_of_mistakes(
            problem, has_trend=trend is not None, has_tails=options.nu is not None
        )
        self.problem = problem = self.noise.problem
        self.parts: dict[str, Part] = {}
        if trend is not None:
            integrate = integrate_trend or discrepancy is not None
            self.parts["trend"] = Trend(trend, problem, integrate=integrate)
        if discrepancy is not None:
            self.parts["discrepancy"] = core(discrepancy).bind(problem)
            noise_prior = noise_prior or core(discrepancy).noise_prior
        self._theta_beta = theta_beta
        self._noise_prior = noise_prior
        #: The model's structure, in words, for its fingerprint.
        self.kinds = [
            problem.source.identity,
            describe(discrepancy),
            getattr(self.parts.get("trend"), "identity", ""),
            *self.noise.identity,
        ]

    @property
    def jumps(self) -> bool:
        """Whether the density jumps, and so needs a sampler without gradients."""
        return self.problem.source.jumps

    def declare(self, priors: Priors) -> None:
        """Declare every parameter."""
        declare_theta(priors, self.problem.domain, beta=self._theta_beta)
        self.declare_own(priors)
        priors.finish()

    def declare_own(self, priors: Priors) -> None:
        """Declare what belongs to this source alone, which is all but theta."""
        problem = self.problem
        priors.declare(problem.noise_name, self._default_noise, dims=self.noise.dims)
        self.noise.declare(priors)
        problem.source.declare(priors)
        for part in self.parts.values():
            part.declare(priors)

    def calibration(self, priors: Priors, pilot: LaplaceFit | None) -> Calibration:
        """The likelihood over the declared parameters, tuned to the pilot if there has been one."""
        member = Member(self.problem, self.parts, noise=self.noise)
        return self._build([member], None, self.problem.domain, priors, pilot)

    def _build(
        self,
        members: Sequence[Member],
        shared: Shared | None,
        domain: Domain,
        priors: Priors,
        pilot: LaplaceFit | None,
    ) -> Calibration:
        parts = [m.parts.get("discrepancy") if shared is None else shared.part for m in members]
        if fitted := [
            m for m, part in zip(members, parts, strict=True) if part and part.orthogonal
        ]:
            _require_least_squares(fitted)
            # Found for the first scratch model, and kept for the others.
            self._best_fit = self._best_fit or BestFit(fitted, priors, domain)
            members = [self._best_fit.attach(member) for member in members]
            if pilot is not None and not priors.is_pilot:
                self._best_fit.check(pilot.modes)
        for member in members if pilot and not priors.is_pilot else ():
            warn_of_resampling(member, pilot.values)  # type: ignore[union-attr]
        if pilot and not (priors.is_pilot or self.quiet) and _is_a_fit(pilot, domain):
            # Untuned, as the pilot saw it: its mode need not be that of a sharper emulator.
            warn_of_misfit(Calibration.build(members, shared, priors), pilot.values)
        calibration = Calibration.build([_tuned(own, pilot) for own in members], shared, priors)
        if pilot and not priors.is_pilot and (tails := calibration.tails) and tails.sampled:
            # The pilot has no weights among its variables: it takes the best ones at each point.
            start = tails.best(calibration.unweighted(pilot.values), calibration.y)
            declare_weights(priors, tails, start, len(calibration.y))
        return calibration

    def modes(self, pilot: LaplaceFit) -> np.ndarray:
        """Theta at each separate mode that is known."""
        return pilot.modes

    def fingerprint(self, calibration: Calibration) -> np.ndarray:
        """The numbers that identify this model in a posterior."""
        return fingerprint([self.problem], self.kinds, calibration.fixed)

    def _default_noise(self) -> Prior:
        if self.problem.field.known_noise:
            return 1.0
        own = self._noise_prior(self.problem) if self._noise_prior else None
        return self.noise.default_sd() if own is None else own


def _require_least_squares(members: Sequence[Member]) -> None:
    if any(member.noise.options.nu for member in members):
        raise ValueError(
            "`orthogonal=True` defines theta by a least-squares fit, which outliers would drag, so "
            "it cannot go with `Noise(nu=...)`. Leave one out, and set known outliers to NaN."
        )


def _is_a_fit(pilot: LaplaceFit, domain: Domain) -> bool:
    """Whether theta was free, and stayed in the design. Leaving that has a warning of its own."""
    inside = not domain.covered.outside(pilot.theta[:1], margin=0.02)
    return inside and bool(np.ptp(pilot.theta, axis=0).any())


def _tuned(member: Member, pilot: LaplaceFit | None) -> Member:
    """The member, focused where the pilot found the posterior."""
    if pilot is None:
        return member
    for part in member.parts.values():
        part.check(member.view(pilot.values))
    return replace(
        member, region=member.region_of(pilot.theta, member.noise_variance(pilot.values))
    )


def describe(discrepancy: Discrepancy | None) -> str:
    """What a fingerprint records of a discrepancy."""
    return "NoneType" if discrepancy is None else core(discrepancy).identity


def require_discrepancy(discrepancy: object) -> None:
    """Check a user's `discrepancy`."""
    if discrepancy is not None and not isinstance(discrepancy, Discrepancy):
        raise TypeError(
            f"`discrepancy` is {discrepancy!r}. Give None, `GaSP()`, `SGaSP()`, "
            "`BasisDiscrepancy(basis)` or `CovarianceDiscrepancy(cov_func)`."
        )
