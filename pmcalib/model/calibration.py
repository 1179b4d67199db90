"""The record of a calibration, which rides on its observed variable and serves every analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.experiments import experiment_names
from pmcalib.data.points import Points
from pmcalib.discrepancies.orthogonal.tangent import orthogonalise
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import FlatMoments, Layout, Moments, Values
from pmcalib.likelihood.marginals import times
from pmcalib.likelihood.serial.structure import likelihood_of
from pmcalib.likelihood.stack import Stack
from pmcalib.likelihood.structure import Likelihood
from pmcalib.likelihood.student.tails import Tails
from pmcalib.model.cluster_starts import find_cluster_starts
from pmcalib.model.member import Member
from pmcalib.model.noise.weights import LOG_WEIGHT
from pmcalib.model.plan import Plan
from pmcalib.model.shared import Shared
from pmcalib.model.varying.varied import Varied
from pmcalib.priors.declaration import Priors


def arrange(
    members: Sequence[Member], shared: Shared | None, points: Sequence[Points]
) -> tuple[Stack, list[tuple[str, Layout]]]:
    """Stack each member's `points`, and lay out every part there, with its name in a prediction."""
    sites = [m.theta_map.likelihood_sites(at) for m, at in zip(members, points, strict=True)]
    stack = Stack([member.noise.errors for member in members], sites)
    layouts = []
    # The discrepancies that are to be made orthogonal, and what to.
    orthogonal = []
    tangents = []
    for i, (member, at) in enumerate(zip(members, points, strict=True)):
        named = {"simulator": member.simulator(at)}
        named |= {name: member.part_layout(name, at) for name in member.parts}
        if member.tangent is not None:
            directions = member.tangent.directions(at, named.get("trend"))
            tangents.append((member.tangent, directions, stack.cells[i]))
            if "discrepancy" in named:
                orthogonal.append(stack.place(i, named.pop("discrepancy"), member.view))
        layouts += [(name, stack.place(i, layout, member.view)) for name, layout in named.items()]
    if shared is not None and tangents:
        orthogonal.append(shared.layout(points, stack))
    elif shared is not None:
        layouts.append(("discrepancy", shared.layout(points, stack)))
    if orthogonal:
        n_measured = int(stack.noise.cell.max()) + 1
        layouts.append(("discrepancy", orthogonalise(orthogonal, tangents, n_measured)))
    return stack, layouts


def _measured_likelihood(
    members: Sequence[Member], shared: Shared | None
) -> tuple[Likelihood, list[str]]:
    """The likelihood at the measured cells, and the name of each of its layouts."""
    stack, layouts = arrange(members, shared, [member.problem.points for member in members])
    likelihood = likelihood_of(stack.noise, stack.site, [layout for _, layout in layouts])
    return likelihood, [name for name, _ in layouts]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What was built, and how to find its parameters in a posterior.

    Attributes
    ----------
    members, shared, domain, varied
        As in `Recipe`.
    names : dict
        The posterior's name for each sampled value.
    fixed : dict
        The values that are not sampled.
    part_names : sequence of str
        What each of the likelihood's layouts is called in a prediction.
    plan : Plan
    """

    members: Sequence[Member]
    shared: Shared | None
    domain: Domain
    varied: Sequence[Varied]
    likelihood: Likelihood
    names: Mapping[str, str]
    fixed: Mapping[str, np.ndarray]
    part_names: Sequence[str]
    plan: Plan = field(default_factory=Plan)

    @classmethod
    def build(
        cls,
        members: Sequence[Member],
        shared: Shared | None,
        domain: Domain,
        varied: Sequence[Varied],
        priors: Priors,
    ) -> "Calibration":
        """The likelihood over the parameters that `priors` has declared."""
        likelihood, part_names = _measured_likelihood(members, shared)
        return cls(
            members, shared, domain, varied, likelihood, priors.names, priors.fixed, part_names
        )

    def with_members(self, members: Sequence[Member]) -> "Calibration":
        """The same calibration, for members whose sources lay out the same cells differently."""
        likelihood, _ = _measured_likelihood(members, self.shared)
        return replace(self, members=members, likelihood=likelihood)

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
        whole = [m.problem for m in self.members if m.theta_map.takes_all]
        return np.vstack([*map(find_cluster_starts, whole)]) if whole else np.empty((0, 0))

    @property
    def experiments(self) -> np.ndarray:
        """A label for each experiment: its name in the field data, after its source if any."""
        if not self.members[0].name:
            return experiment_names(self.problem.field)
        return np.array(
            [m.key(label) for m in self.members for label in experiment_names(m.problem.field)]
        )

    @cached_property
    def tails(self) -> Tails | None:
        """The Student-t errors, if there are any."""
        return None if self.likelihood.noise.nu is None else Tails(self.likelihood)

    def vectors(self, values: Values, moments: Sequence[Moments] | None = None) -> FlatMoments:
        """The means, covariances and noise variances of the Gaussian likelihood at `values`.

        `moments` are those of the likelihood's layouts there, if the caller has them already.
        """
        return self.weigh(self.unweighted(values, moments), values)

    def unweighted(self, values: Values, moments: Sequence[Moments] | None = None) -> FlatMoments:
        """Like `vectors`, but a Student-t error has its squared scale for its variance."""
        moments = moments or [layout.moments(values) for layout in self.likelihood.layouts]
        means, covariances, white_scales = self.likelihood.pieces(moments, [])
        mean = join(means)
        independent, serial = self._noise_pieces(values, mean)
        return FlatMoments(mean, join(covariances), join([*independent, *white_scales, *serial]))

    def weigh(self, unweighted: FlatMoments, values: Values) -> FlatMoments:
        """Divide each Student-t variance by its weight in `values`, or else by its likeliest."""
        tails = self.tails
        if tails is None:
            return unweighted
        logs = values[LOG_WEIGHT] if LOG_WEIGHT in values else tails.best(unweighted, self.y)
        return tails.weigh(unweighted, logs)

    def noise_variances(self, values: Values) -> np.ndarray:
        """What scales the measurements' errors at `values`, without the parts' own white noise.

        That is the independent variance of each noise group, `(groups,)`. With errors along curves
        it is `(3 * groups,)`: each group's variance of those follows, and then its rate of decay.
        """
        if self.tails is None and not any(self._relative_means):
            independent, serial = self._noise_pieces(values, None)
            return join([*independent, *serial])
        white = self.likelihood.noise.n_groups + np.arange(self.likelihood.white.shape[1])
        return np.delete(self.vectors(values).variances, white)

    def _noise_pieces(self, values: Values, mean: Value | None) -> tuple[list[Value], list[Value]]:
        """The members' independent variances; and any variances along curves, then their rates."""
        independent = []
        serial = []
        rates = []
        for member, reader in zip(self.members, self._relative_means, strict=True):
            level = None if reader is None else reader[0] + times(reader[1], mean)
            variances = member.noise.variances(member.view(values), level)
            independent.append(variances[0])
            serial.append(variances[1])
            rates.append(variances[2])
        return independent, serial + rates if self.likelihood.noise.n_serial else []

    @cached_property
    def _relative_means(self) -> list[tuple[np.ndarray, sparse.csr_array] | None]:
        """For a member with relative errors, `(b, A)`: its groups' means are ``b + A @ mean``."""
        starts = np.cumsum([0, *(len(member.problem.y) for member in self.members)])
        return [
            self.likelihood.mean_at(start + m.noise.first) if m.noise.options.relative else None
            for m, start in zip(self.members, starts, strict=False)
        ]
