"""The record of a calibration, which rides on its observed variable and serves every analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmcalib.compiled.join import join
from pmcalib.data.points import Points
from pmcalib.discrepancies.orthogonal.tangent import Tangent, orthogonalise
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.source import Focus
from pmcalib.likelihood.layout import Layout, Values
from pmcalib.likelihood.stack import Stack
from pmcalib.likelihood.structure import Likelihood
from pmcalib.model.shared import Shared
from pmcalib.model.varying.units import Units
from pmcalib.priors.book import Priors
from pmcalib.runtime.types import Value


@dataclass(frozen=True, eq=False)
class Member:
    """One source with its field data.

    Attributes
    ----------
    parts : dict
        Its trend, discrepancy and measurement bias, where it has any, by their names in a
        prediction.
    focus : Focus or None
        What the source's layout in the likelihood was tuned to.
    name : str
        Empty if the calibration has just this source.
    theta : (parameters,) int or None
        Which of the calibration's parameters it takes, unless it takes them all in order.
    tangent : Tangent or None
        What its discrepancy is orthogonal to, if anything.
    units : Units or None
        Its parameters that vary between experiments, if any do.
    """

    problem: Problem
    parts: Mapping[str, Part]
    focus: Focus | None = None
    name: str = ""
    theta: np.ndarray | None = None
    tangent: Tangent | None = None
    units: Units | None = None

    def simulator(self, points: Points) -> Layout:
        """Its source at `points`."""
        source = self.problem.source
        if self.focus is None and points is self.problem.points:
            return self.problem.layout
        if self.units is None:
            return source.layout(points, self.focus)
        return self.units.layout(source, points, self.focus)

    def sites(self, points: Points) -> np.ndarray:
        """Each cell's site, for the likelihood."""
        return points.site if self.units is None else self.units.sites(points)

    def view(self, values: Values) -> Values:
        """The values under the names that its own parts use."""
        if not self.name:
            return values
        prefix, theta = f"{self.name}::", values["theta"]
        own = {key[len(prefix) :]: value for key, value in values.items() if key.startswith(prefix)}
        return own | {"theta": theta if self.theta is None else theta[self.theta]}

    def own_theta(self, theta: np.ndarray) -> np.ndarray:
        """Its columns of `(draws, parameters)`."""
        return theta if self.theta is None else theta[:, self.theta]

    def noise_variance(self, values: Values) -> Value:
        """What multiplies the known covariance of each of its noise groups."""
        name = self.problem.noise_name
        return values[f"{self.name}::{name}" if self.name else name] ** 2

    def focus_on(self, theta: np.ndarray, noise_variance: Value, n_cells: int = 0) -> Focus:
        """The focus for draws of the calibration's theta. Unmeasured cells have no precision."""
        noise = self.problem.noise
        precision = 1 / (noise.variance * np.ravel(noise_variance)[noise.group])
        return Focus(self.own_theta(theta), np.bincount(noise.cell, precision, n_cells))


def arrange(
    members: Sequence[Member], shared: Shared | None, points: Sequence[Points]
) -> tuple[Stack, list[tuple[str, Layout]]]:
    """Stack each member's `points`, and lay out every part there, with its name in a prediction."""
    stack = Stack(
        [member.problem.noise for member in members], [*map(Member.sites, members, points)]
    )
    layouts, orthogonal, tangents = [], [], []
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
        likelihood = Likelihood(stack.noise, stack.site, [layout for _, layout in layouts])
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

    @property
    def experiments(self) -> np.ndarray:
        """A label for each experiment: its row in the field data, after its source if any."""
        if not self.members[0].name:
            return self.problem.field.rows
        return np.array([f"{m.name}::{row}" for m in self.members for row in m.problem.field.rows])

    def noise_variances(self, values: Values) -> list[Value]:
        """For each member, what multiplies the known covariance of its noise groups."""
        return [member.noise_variance(values) for member in self.members]

    def vectors(self, values: Values) -> list[Value]:
        """The likelihood's three vectors, as arrays or tensors."""
        moments = [layout.moments(values) for layout in self.likelihood.layouts]
        return [join(p) for p in self.likelihood.pieces(moments, self.noise_variances(values))]
