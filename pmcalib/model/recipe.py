"""Step 1 of `builder.py`: what the user asked for, checked and ready to be declared.

A calibration is always a list of sources, each with a map from the parameters to its theta. The
builders differ only in how they fill in that list.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcalib.backend.runtime.types import PriorsLike
from pmcalib.data.domain import Domain
from pmcalib.data.tables.names import find_names
from pmcalib.likelihood.layout import Values
from pmcalib.model.calibration import Calibration
from pmcalib.model.common_domain import common_domain
from pmcalib.model.fingerprint import fingerprint
from pmcalib.model.member import Member
from pmcalib.model.observed import observe
from pmcalib.model.shared import Shared
from pmcalib.model.theta_map import ThetaMap
from pmcalib.model.varying.declare import UnitPlacement, declare_units
from pmcalib.model.varying.units import with_units
from pmcalib.model.varying.varied import Varied, read_varying
from pmcalib.priors.declaration import Priors
from pmcalib.priors.scope import Scope
from pmcalib.priors.theta import declare_theta


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that defines a calibration's density.

    Attributes
    ----------
    members : sequence of Member
    shared : Shared or None
        The discrepancy that the members have in common.
    domain : Domain
        It has the parameters of all the members.
    given : dict or None
        The user's `priors`, with the prior of its mean in place of each `Varying`.
    owner : pm.Model or None
        The user's own model, to whose variables those may refer.
    theta_beta : float
        The default prior of each parameter is Beta(`theta_beta`, `theta_beta`) over its bounds.
    varied : sequence of Varied
        The parameters that differ between experiments, coarsest first.
    pooled : Recipe or None
        If there are any, the same recipe without their units.
    placement : UnitPlacement or None
        Where those units lie, once that is known. It changes their coordinates and not the density.
    """

    members: Sequence[Member]
    shared: Shared | None
    domain: Domain
    given: PriorsLike | None
    owner: pm.Model | None
    theta_beta: float = 1.0
    varied: Sequence[Varied] = ()
    pooled: "Recipe | None" = None
    placement: UnitPlacement | None = None

    @classmethod
    def of(
        cls,
        members: Sequence[Member],
        priors: PriorsLike | None = None,
        owner: pm.Model | None = None,
        *,
        shared: Shared | None = None,
        theta_beta: float = 1.0,
    ) -> "Recipe":
        """Join the members' parameters by name, and give each member its theta map."""
        problems = {member.name: member.problem for member in members}
        domain = common_domain({name: problem.domain for name, problem in problems.items()})
        names = domain.parameters.names
        mapped = []
        for member in members:
            columns = find_names(member.problem.domain.parameters.names, names)
            mapped.append(replace(member, theta_map=ThetaMap.of(columns, len(names))))
        varied, given = read_varying(problems, domain.parameters, priors)
        recipe = cls(mapped, shared, domain, given, owner, theta_beta)
        if not varied:
            return recipe
        split = with_units(mapped, varied, None if shared is None else shared.part)
        return replace(recipe, members=split, varied=varied, pooled=recipe)

    def declare(self, model: pm.Model, *, scratch: bool) -> Priors:
        """Declare every parameter in `model`, which must be the active context."""
        priors = Priors(model, self.given, self.owner, scratch=scratch)
        declare_theta(priors, self.domain, beta=self.theta_beta)
        for member in self.members:
            scope = (
                Scope(priors, member.name, member.view(priors.values)) if member.name else priors
            )
            member.declare(scope)
        if self.shared is not None:
            self.shared.declare(priors)
        priors.finish()
        declare_units(priors, self.varied, self.placement)
        self._report_noise(priors)
        return priors

    def calibration(self, priors: Priors) -> Calibration:
        """The likelihood over the parameters that `priors` has declared."""
        return Calibration.build(self.members, self.shared, self.domain, self.varied, priors)

    def scratch_priors(self) -> Priors:
        """The parameters alone, in a model of their own. That checks the user's `priors`."""
        with pm.Model(model=None) as model:
            return self.declare(model, scratch=True)

    def scratch_model(self) -> tuple[Priors, Calibration]:
        """The parameters and the observed variable, in a model that leaves the user's untouched."""
        priors = self.scratch_priors()
        with priors.model:
            calibration = self.calibration(priors)
            observe(priors, calibration)
        return priors, calibration

    def check_parts(self, mode: Values) -> None:
        """Warn of any part that does not suit the values at the posterior's `mode`."""
        for member in self.members:
            for part in member.parts.values():
                part.check(member.view(mode))
        if self.shared is not None:
            self.shared.part.check(self.shared.view(mode))

    def fingerprint(self, fixed: Mapping[str, np.ndarray]) -> np.ndarray:
        """The numbers that identify this model, with these fixed values, in a posterior."""
        kinds = [kind for member in self.members for kind in member.kinds]
        if self.shared is not None:
            kinds.append(self.shared.kind)
        kinds += [parameter.identity for parameter in self.varied]
        problems = [member.problem for member in (self.pooled or self).members]
        return fingerprint(problems, kinds, fixed)

    def _report_noise(self, priors: Priors) -> None:
        """Gather the named sources' noise sds in one vector, for users to read."""
        sds = {
            member.name: priors.values[member.key("noise_sd")]
            for member in self.members
            if member.name
            and member.key("noise_sd") in priors.names
            and member.problem.noise.n_groups == 1
        }
        if sds:
            dims = priors.dimension("source", list(sds))
            pm.Deterministic("noise_sd", pt.stack(list(sds.values())), dims=dims)
