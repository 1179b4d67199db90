"""One source of a calibration, with its field data and the parts that are its alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import Prior, Tensor, TrendLike, Value
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.points import Points
from pmcalib.data.simulator import Simulator
from pmcalib.discrepancies.orthogonal.tangent import Tangent
from pmcalib.discrepancies.part import Discrepancy, Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.likelihood.approximation import Shortcut
from pmcalib.likelihood.layout import Layout, Values, pick_rows
from pmcalib.model.mistakes import warn_of_mistakes
from pmcalib.model.noise.bound import BoundNoise
from pmcalib.model.noise.options import Noise, read_noise
from pmcalib.model.theta_map import ThetaMap
from pmcalib.model.trend import Trend
from pmcalib.priors.declaration import Priors

#: From a problem to the default prior of `noise_sd`, or to None for the usual one.
type NoisePrior = Callable[[Problem], Tensor | None]


@dataclass(frozen=True, eq=False)
class Member:
    """The model ``y = simulator(x, theta) + trend(x) + discrepancy(x) + noise`` for one source.

    Attributes
    ----------
    noise : BoundNoise
        The measurements' errors. It holds the `problem`.
    parts : dict
        Any trend, discrepancy and measurement bias, by their names in a prediction.
    theta_map : ThetaMap
    kinds : tuple of str
        Its structure in words, for the fingerprint.
    noise_prior : callable or None
    name : str
        Empty unless it came from `multi_source_model`.
    quiet : bool
        Whether to say no more of the field data, since one warning of a mistake is enough.
    tangent : Tangent or None
        What its discrepancy is orthogonal to, if anything.
    region : PosteriorRegion or None
        Where the posterior lies, and which shortcuts the source may take there. It is None during
        the search for the mode.
    """

    noise: BoundNoise
    parts: Mapping[str, Part]
    theta_map: ThetaMap
    kinds: tuple[str, ...] = ()
    noise_prior: NoisePrior | None = None
    name: str = ""
    quiet: bool = False
    tangent: Tangent | None = None
    region: PosteriorRegion | None = None

    @classmethod
    def bind(
        cls,
        source: object,
        field: FieldData,
        discrepancy: Discrepancy | None = None,
        trend: TrendLike | None = None,
        noise: Noise | None = None,
        *,
        noise_prior: NoisePrior | None = None,
        integrate_trend: bool = False,
        warn: bool = True,
    ) -> "Member":
        """Check a user's arguments against one another.

        Parameters
        ----------
        noise_prior : callable, optional
            It takes the place of the discrepancy's choice.
        integrate_trend : bool
            Integrate the trend out even without a discrepancy.
        warn : bool
            Whether to warn of field data that look like a mistake.
        """
        source = as_source(source)
        require_discrepancy(discrepancy)
        options = read_noise(noise)
        problem = Problem.locate(source, field)
        errors = BoundNoise(options, problem)
        quiet = not warn or warn_of_mistakes(
            problem, has_trend=trend is not None, has_tails=options.nu is not None
        )

        parts: dict[str, Part] = {}
        trend_kind = ""
        if trend is not None:
            integrate = integrate_trend or discrepancy is not None
            parts["trend"] = bound_trend = Trend(trend, errors.problem, integrate=integrate)
            trend_kind = bound_trend.identity
        if discrepancy is not None:
            parts["discrepancy"] = core(discrepancy).bind(errors.problem)
            noise_prior = noise_prior or core(discrepancy).noise_prior

        kinds = (problem.source.identity, describe(discrepancy), trend_kind, *errors.identity)
        count = len(problem.domain.parameters)
        theta_map = ThetaMap.of(np.arange(count), count)
        return cls(errors, parts, theta_map, kinds, noise_prior, quiet=quiet)

    @property
    def problem(self) -> Problem:
        """Its source, placed against its field data."""
        return self.noise.problem

    def key(self, name: str) -> str:
        """The calibration's name for one of the member's values, such as "gps::noise_sd"."""
        return f"{self.name}::{name}" if self.name else name

    def declare(self, priors: Priors) -> None:
        """Declare what belongs to this source alone, which is all but theta."""
        priors.declare(self.problem.noise_name, self._default_noise, dims=self.noise.dims)
        self.noise.declare(priors)
        self.problem.source.declare(priors)
        for part in self.parts.values():
            part.declare(priors)

    def view(self, values: Values) -> Values:
        """The calibration's values, under the names that the member's source and parts use."""
        if not self.name:
            return values
        prefix = self.key("")
        seen = {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
        seen |= {v.key: values[v.key] for v in self.theta_map.varied if v.key in values}
        return seen | {"theta": self.theta_map.select(values["theta"])}

    def simulator(self, points: Points) -> Layout:
        """Its source at `points`."""
        if points is self.problem.points:
            return self._measured_simulator
        return self.theta_map.layout(self.problem.source, points, self.region)

    def part_layout(self, name: str, points: Points) -> Layout:
        """One of its parts at `points`. Cells that differ only in theta get the same value."""
        pooled, cell = self.theta_map.pool(points)
        layout = self.parts[name].layout(pooled)
        return layout if pooled is points else layout.at(pick_rows(cell, len(pooled)))

    def noise_variance(self, values: Values) -> Value:
        """What typically multiplies the known covariance of each of its noise groups."""
        return values[self.key(self.problem.noise_name)] ** 2

    def region_of(
        self,
        theta: np.ndarray,
        noise_variance: Value,
        n_cells: int = 0,
        allowed: frozenset[Shortcut] = frozenset(Shortcut),
    ) -> PosteriorRegion:
        """The region for draws of the calibration's theta. Unmeasured cells have no precision."""
        noise = self.problem.noise
        precision = 1 / (noise.variance * np.ravel(noise_variance)[noise.group])
        by_cell = np.bincount(noise.cell, precision, n_cells)
        return PosteriorRegion(self.theta_map.select(theta), by_cell, allowed=allowed)

    @cached_property
    def _measured_simulator(self) -> Layout:
        """Kept, since suiting an emulator to a region can take many seconds."""
        if self.region is None:
            return self.problem.layout
        return self.theta_map.layout(self.problem.source, self.problem.points, self.region)

    def _default_noise(self) -> Prior:
        if self.problem.field.known_noise:
            return 1.0
        prescribed = self.noise_prior(self.problem) if self.noise_prior else None
        return self.noise.default_sd() if prescribed is None else prescribed


def as_source(source: object) -> Source:
    """Check a user's `source`."""
    if isinstance(source, Source):
        return source
    if isinstance(source, Emulator):
        return core(source)
    if isinstance(source, Simulator):
        return DirectSource(core(source))
    advice = "Give a `Simulator` or a fitted emulator."
    if isinstance(source, Ensemble):
        advice = "Fit an emulator first, as in `GPEmulator.fit(runs)`, or use `flagp_model`."
    raise TypeError(f"`source` is {type_of(source)}. {advice}")


def require_discrepancy(discrepancy: object) -> None:
    """Check a user's `discrepancy`."""
    if discrepancy is not None and not isinstance(discrepancy, Discrepancy):
        raise TypeError(
            f"`discrepancy` is {discrepancy!r}. Give None, `GaSP()`, `SGaSP()`, "
            "`BasisDiscrepancy(basis)` or `CovarianceDiscrepancy(cov_func)`."
        )


def describe(discrepancy: Discrepancy | None) -> str:
    """What a fingerprint records of a discrepancy."""
    return "NoneType" if discrepancy is None else core(discrepancy).identity
