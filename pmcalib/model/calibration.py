"""The record of a calibration, which rides on its observed variable and serves every analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Value
from pmcalib.data.experiments import experiment_names
from pmcalib.data.points import Points
from pmcalib.discrepancies.orthogonal.tangent import Tangent, orthogonalise
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.likelihood.layout import Layout, Moments, Values
from pmcalib.likelihood.marginals import times
from pmcalib.likelihood.serial.structure import likelihood_of
from pmcalib.likelihood.stack import Stack
from pmcalib.likelihood.structure import Likelihood
from pmcalib.likelihood.student.tails import Tails
from pmcalib.model.cluster_starts import find_cluster_starts
from pmcalib.model.noise.bound import BoundNoise
from pmcalib.model.noise.weights import LOG_WEIGHT
from pmcalib.model.shared import Shared
from pmcalib.model.varying.units import Units
from pmcalib.priors.book import Priors


@dataclass(frozen=True, eq=False)
class Member:
    """One source with its field data.

    Attributes
    ----------
    parts : dict
        Its trend, discrepancy and measurement bias, where it has any, by their names in a
        prediction.
    region : PosteriorRegion or None
        What the source's layout in the likelihood was tuned to.
    name : str
        Empty if the calibration has just this source.
    theta : (parameters,) int or None
        Which of the calibration's parameters it takes, unless it takes them all in order.
    tangent : Tangent or None
        What its discrepancy is orthogonal to, if anything.
    units : Units or None
        Its parameters that vary between experiments, if any do.
    noise : BoundNoise
    """

    problem: Problem
    parts: Mapping[str, Part]
    region: PosteriorRegion | None = None
    name: str = ""
    theta: np.ndarray | None = None
    tangent: Tangent | None = None
    units: Units | None = None
    noise: BoundNoise = field(kw_only=True)

    def simulator(self, points: Points) -> Layout:
        """Its source at `points`."""
        source = self.problem.source
        if self.region is None and points is self.problem.points:
            return self.problem.layout
        if self.units is None:
            return source.layout(points, self.region)
        return self.units.layout(source, points, self.region)

    def sites(self, points: Points) -> np.ndarray:
        """Each cell's site, for the likelihood."""
        return points.site if self.units is None else self.units.sites(points)

    def view(self, values: Values) -> Values:
        """The values under the names that its own parts use."""
        if not self.name:
            return values
        prefix = f"{self.name}::"
        theta = values["theta"]
        own = {key[len(prefix) :]: value for key, value in values.items() if key.startswith(prefix)}
        return own | {"theta": theta if self.theta is None else theta[self.theta]}

    def own_theta(self, theta: np.ndarray) -> np.ndarray:
        """Its columns of `(draws, parameters)`."""
        return theta if self.theta is None else theta[:, self.theta]

    def noise_variance(self, values: Values) -> Value:
        """What typically multiplies the known covariance of each of its problem's noise groups."""
        name = self.problem.noise_name
        return values[f"{self.name}::{name}" if self.name else name] ** 2

    def region_of(
        self, theta: np.ndarray, noise_variance: Value, n_cells: int = 0
    ) -> PosteriorRegion:
        """The region for draws of the calibration's theta. Unmeasured cells have no precision."""
        noise = self.problem.noise
        precision = 1 / (noise.variance * np.ravel(noise_variance)[noise.group])
        return PosteriorRegion(self.own_theta(theta), np.bincount(noise.cell, precision, n_cells))


def arrange(
    members: Sequence[Member], shared: Shared | None, points: Sequence[Points]
) -> tuple[Stack, list[tuple[str, Layout]]]:
    """Stack each member's `points`, and lay out every part there, with its name in a prediction."""
    stack = Stack(
        [member.noise.errors for member in members], [*map(Member.sites, members, points)]
    )
    layouts = []
    orthogonal = []
    tangents = []
    for i, (member, own) in enumerate(zip(members, points, strict=True)):
        found = {"simulator": member.simulator(own)}
        found |= {name: part.layout(own) for name, part in member.parts.items()}
        if member.tangent is not None:
            directions = member.tangent.directions(own, found.get("trend"))
            tangents.append((member.tangent, directions, stack.cells[i]))
            if "discrepancy" in found:
                orthogonal.append(stack.place(i, found.pop("discrepancy"), member.view))
        layouts += [(name, stack.place(i, layout, member.view)) for name, layout in found.items()]
    if shared is not None and tangents:
        orthogonal.append(shared.layout(points, stack))
    elif shared is not None:
        layouts.append(("discrepancy", shared.layout(points, stack)))
    if orthogonal:
        measured = int(stack.noise.cell.max()) + 1
        layouts.append(("discrepancy", orthogonalise(orthogonal, tangents, measured)))
    return stack, layouts


@dataclass(frozen=True, eq=False)
class Calibration:
    """What was built, and how to find its parameters in a posterior.

    Attributes
    ----------
    shared : Shared or None
        The discrepancy that several members have in common.
    names : dict
        The posterior's name for each sampled value.
    fixed : dict
        The values that are not sampled.
    part_names : sequence of str
        What each of the likelihood's layouts is called in a prediction.
    modes : (modes, parameters) or None
        Theta at each separate mode that the pilot found, the highest first.
    """

    members: Sequence[Member]
    shared: Shared | None
    likelihood: Likelihood
    names: Mapping[str, str]
    fixed: Mapping[str, np.ndarray]
    part_names: Sequence[str]
    modes: np.ndarray | None = None

    @classmethod
    def build(
        cls, members: Sequence[Member], shared: Shared | None, priors: Priors
    ) -> "Calibration":
        """The likelihood over the parameters that `priors` has declared."""
        stack, layouts = arrange(members, shared, [member.problem.points for member in members])
        likelihood = likelihood_of(stack.noise, stack.site, [layout for _, layout in layouts])
        fixed = {key: value for key, value in priors.values.items() if key not in priors.names}
        return cls(members, shared, likelihood, priors.names, fixed, [n for n, _ in layouts])

    @property
    def problem(self) -> Problem:
        """The first member's problem, which is usually the only one."""
        return self.members[0].problem

    @cached_property
    def y(self) -> np.ndarray:
        """The measurements, source after source and experiment after experiment."""
        return np.concatenate([member.problem.y for member in self.members])

    @cached_property
    def cluster_starts(self) -> np.ndarray:
        """Those of `find_cluster_starts`, from the members that take the whole of theta."""
        whole = [m.problem for m in self.members if m.theta is None]
        return np.vstack([*map(find_cluster_starts, whole)]) if whole else np.empty((0, 0))

    @property
    def experiments(self) -> np.ndarray:
        """A label for each experiment: its name in the field data, after its source if any."""
        if not self.members[0].name:
            return experiment_names(self.problem.field)
        return np.array(
            [f"{m.name}::{own}" for m in self.members for own in experiment_names(m.problem.field)]
        )

    @cached_property
    def tails(self) -> Tails | None:
        """The Student-t errors, if there are any."""
        return None if self.likelihood.noise.nu is None else Tails(self.likelihood)

    def vectors(self, values: Values, moments: Sequence[Moments] | None = None) -> list[Value]:
        """The likelihood's three vectors, as arrays or tensors, for the Gaussian at `values`."""
        return self.weigh(self.unweighted(values, moments), values)

    def unweighted(self, values: Values, moments: Sequence[Moments] | None = None) -> list[Value]:
        """The vectors in which a Student-t error has its squared scale as its variance."""
        moments = moments or [layout.moments(values) for layout in self.likelihood.layouts]
        means, covariances, scales = self.likelihood.pieces(moments, [])
        mean = join(means)
        groups, serial = self._noise_pieces(values, mean)
        return [mean, join(covariances), join([*groups, *scales, *serial])]

    def weigh(self, vectors: list[Value], values: Values) -> list[Value]:
        """Give Student-t errors their weights in `values`, or else their likeliest ones."""
        if (tails := self.tails) is None:
            return vectors
        logs = values[LOG_WEIGHT] if LOG_WEIGHT in values else tails.best(vectors, self.y)
        return tails.weigh(vectors, logs)

    def noise_variances(self, values: Values) -> np.ndarray:
        """The third of the `vectors`, without the white scales."""
        if self.tails is None and not any(self._levels):
            return join([own for pieces in self._noise_pieces(values, None) for own in pieces])
        white = self.likelihood.noise.n_groups + np.arange(self.likelihood.white.shape[1])
        return np.delete(self.vectors(values)[2], white)

    def _noise_pieces(self, values: Values, mean: Value | None) -> tuple[list[Value], list[Value]]:
        """What comes before the white scales in the third vector, and what comes after."""
        found = [
            member.noise.variances(member.view(values), level and times(level[1], mean) + level[0])
            for member, level in zip(self.members, self._levels, strict=True)
        ]
        groups, sizes, rates = map(list, zip(*found, strict=True))
        return groups, sizes + rates if self.likelihood.noise.n_serial else []

    @cached_property
    def _levels(self) -> list[tuple[np.ndarray, sparse.csr_array] | None]:
        """For each member with relative errors, what gives the means that they follow."""
        starts = np.cumsum([0, *(len(member.problem.y) for member in self.members)])
        return [
            self.likelihood.mean_at(start + m.noise.first) if m.noise.options.relative else None
            for m, start in zip(self.members, starts, strict=False)
        ]
