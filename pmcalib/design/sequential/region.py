"""Where runs may be made: at the field's sites, within the bounds, and where the user allows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import ArrayLike
from pmcalib.data.domain import Domain
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.likelihood.layout import Values
from pmcalib.model.member import Member

type Constraint = Callable[[pd.DataFrame], ArrayLike]

# A theta is tried at this many sites before it counts as forbidden.
_SITES_TRIED = 8


def require_constraint(constraint: object) -> None:
    """Check a user's `constraint`."""
    if constraint is not None and not callable(constraint):
        raise TypeError(
            f"`constraint` is {type_of(constraint)}. Give a function from a DataFrame of runs to "
            "True for each that is allowed, such as `lambda runs: runs['a'] < runs['b']`."
        )


@dataclass(frozen=True, eq=False)
class Region:
    """The runs that can be asked of one member's simulator."""

    member: Member
    constraint: Constraint | None

    @property
    def domain(self) -> Domain:
        return self.member.problem.domain

    @property
    def sites(self) -> np.ndarray:
        return self.member.problem.points.x

    def thetas(self, values: Sequence[Values]) -> np.ndarray:
        """What the simulator is given at each site, `(draws, sites, parameters)`."""
        member = self.member
        points = member.problem.points
        return np.array([member.theta_map.at_sites(points, member.view(own)) for own in values])

    def frame(self, x: np.ndarray, t: np.ndarray) -> pd.DataFrame:
        """Runs as the user would write them."""
        controls = (self.domain.controls or NO_INPUTS).to_frame(x)
        return pd.concat([controls, self.domain.parameters.to_frame(t)], axis=1)

    def allows(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Which of these runs may be made."""
        p = self.domain.parameters
        allowed = np.all((t >= p.low) & (t <= p.high), axis=1)
        if self.constraint is None or not allowed.any():
            return allowed
        answer = np.asarray(self.constraint(self.frame(x[allowed], t[allowed])))
        if answer.dtype != bool or answer.shape != (allowed.sum(),):
            raise ValueError(
                f"`constraint` returned {answer.dtype} values of shape {answer.shape} for "
                f"{allowed.sum()} runs. It must return True or False for each row of its DataFrame."
            )
        allowed[allowed] = answer
        return allowed

    def best_site(
        self, values: Sequence[Values], score: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """For each draw, the greatest `score(x, t)` at a few sites."""
        rows = np.unique(np.linspace(0, len(self.sites) - 1, _SITES_TRIED).round().astype(int))
        t = self.thetas(values)[:, rows]
        x = np.tile(self.sites[rows], (len(t), 1))
        return score(x, t.reshape(len(x), -1)).reshape(len(t), -1).max(axis=1)
