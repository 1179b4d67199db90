"""From points of a flat posterior to runs of one source's simulator, and which runs are allowed."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.vartypes import discrete_types

from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.types import ArrayLike
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.variables import free_parents
from pmcalib.likelihood.layout import Values
from pmcalib.model.member import Member

type Constraint = Callable[[pd.DataFrame], ArrayLike]
#: From the `x` and `t` of some runs to True for each that passes.
type RunTest = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A point is tried at this many sites before it counts as forbidden. Chosen by hand: each adds a
# row to every call of the user's `constraint`.
_SITES_TRIED = 8


def require_constraint(constraint: object) -> None:
    """Check a user's `constraint`."""
    if constraint is not None and not callable(constraint):
        raise TypeError(
            f"`constraint` is {type_of(constraint)}. Give a function from a DataFrame of runs to "
            "True for each that is allowed, such as `lambda runs: runs['a'] < runs['b']`."
        )


def points_of(flat: FlatPosterior, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The points for natural values. A mode may lie on a bound, which would be infinitely far."""
    return np.nan_to_num(flat.points_of(draws), posinf=30.0, neginf=-30.0)


class RunMap:
    """A run pairs one of the field's sites with the theta that a point gives that site.

    Parameters
    ----------
    names, fixed : dict
        As in `Calibration`.
    observed : str
        The calibration's observed variable, if the model has it.

    Attributes
    ----------
    sites : (sites, controls)
        With a `Varying` parameter, each unit has sites of its own.
    parameters : list of variables
        The continuous free variables behind theta at the sites. The others are hyperparameters.
    is_parameter : (size,) bool
        Their entries in a point.
    """

    def __init__(
        self,
        flat: FlatPosterior,
        member: Member,
        names: Mapping[str, str],
        fixed: Mapping[str, np.ndarray],
        constraint: Constraint | None,
        observed: str = "y",
    ) -> None:
        self.flat = flat
        self.member = member
        self.constraint = constraint
        self.domain = member.problem.domain
        self.sites = member.problem.points.x
        self._keys = list(names)
        self._fixed = dict(fixed)

        model = flat.model
        varied = member.theta_map.varied
        keys = ["theta", *(v.spread_key for v in varied if v.spread_key in names)]
        behind = free_parents(model, [model[names[key]] for key in keys])
        # The units' own parents would include the noise, on which only their coordinates depend.
        behind += [model[names[v.key]] for v in varied]
        self.parameters = [
            rv for rv in flat.free if rv in behind and rv.dtype not in discrete_types
        ]
        self.is_parameter = flat.mask(self.parameters)

        others = [v for v in model.observed_RVs + model.potentials if v.name != observed]
        terms = [model.logp(group) if group else pt.zeros(()) for group in (flat.free, others)]
        self._log_densities = flat.batch_evaluator(terms)
        self._values = flat.batch_evaluator([model[name] for name in names.values()])

    def values(self, points: np.ndarray) -> list[Values]:
        """The calibration's values at each of `(points, size)`."""
        columns = [np.array(column, dtype=float) for column in self._values(points)]
        return [
            self._fixed | {key: c[i, ...] for key, c in zip(self._keys, columns, strict=True)}
            for i in range(len(points))
        ]

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """`(2, points)`: the log prior, and that of the potentials and other observations."""
        return np.nan_to_num(self._log_densities(points), nan=-np.inf, neginf=-np.inf)

    def thetas(self, values: Sequence[Values], sites: np.ndarray) -> np.ndarray:
        """`(draws, k, parameters)`, at `sites` that are `(k,)` for all draws or `(draws, k)`."""
        member = self.member
        sites = np.broadcast_to(sites, (len(values), sites.shape[-1]))
        thetas = np.empty((*sites.shape, len(self.domain.parameters)))
        for i, draw in enumerate(values):
            thetas[i] = member.theta_map.at_sites(member.problem.points, member.view(draw))[
                sites[i]
            ]
        return thetas

    def runs(self, points: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `x` and `t` of a run for each point, at its entry of `sites`."""
        return self.sites[sites], self.thetas(self.values(points), sites[:, None])[:, 0]

    def frame(self, x: np.ndarray, t: np.ndarray) -> pd.DataFrame:
        """Runs as the user would write them."""
        controls = (self.domain.controls or NO_INPUTS).to_frame(x)
        return pd.concat([controls, self.domain.parameters.to_frame(t)], axis=1)

    def allows(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Which of these runs lie within the bounds and obey the constraint."""
        box = self.domain.parameters
        allowed = np.all((t >= box.low) & (t <= box.high), axis=1)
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

    def passes_somewhere(self, values: Sequence[Values], test: RunTest) -> np.ndarray:
        """For each draw, whether its run passes the `test` at any of a few sites."""
        sites = np.unique(np.linspace(0, len(self.sites) - 1, _SITES_TRIED).round().astype(int))
        x = np.tile(self.sites[sites], (len(values), 1))
        t = self.thetas(values, sites).reshape(-1, len(self.domain.parameters))
        return test(x, t).reshape(-1, len(sites)).any(axis=1)
