"""Adaptive Metropolis, for densities that jump."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import join_nonshared_inputs, make_shared_replacements
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.traversal import ancestors

from pmcalib.backend.runtime.types import RandomSeed, Tensor

# A well-tuned random walk needs about three moves per dimension for one independent draw.
_MOVES_PER_DIMENSION = 4


@dataclass_state
class _State(StepMethodState):
    tune: bool
    log_scale: float
    root: np.ndarray
    history: list[np.ndarray]


class AdaptiveMetropolis(ArrayStepShared):
    """A joint random walk that learns its covariance while tuning (Haario and others, 2001).

    Each draw is several moves apart, so that PyMC's default number of draws is enough.
    """

    name = "adaptive_metropolis"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "accept": (np.float64, []),
        "scaling": (np.float64, []),
    }
    _state_class = _State

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: dict[str, np.ndarray] | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        blocked: bool = True,
        rng: RandomSeed = None,
    ) -> None:
        model = pm.modelcontext(model)
        variables = pm.util.get_value_vars_from_user_vars(vars or model.value_vars, model)
        point = initial_point or model.initial_point()
        shared = make_shared_replacements(point, variables, model)
        [density], joined = join_nonshared_inputs(point, [model.logp()], variables, shared)
        self._density = compile_function([joined], density, **(compile_kwargs or {}))
        self._density.trust_input = True
        self._size = sum(np.size(point[variable.name]) for variable in variables)
        self.tune = True
        self.reset_tuning()
        super().__init__(variables, shared, blocked=blocked, rng=rng)

    def reset_tuning(self) -> None:
        self.log_scale, self.root = float(np.log(2.38 / np.sqrt(self._size))), np.eye(self._size)
        self.history: list[np.ndarray] = []

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, float]]]:
        point = q0.data
        moves = _MOVES_PER_DIMENSION * self._size
        accepted = 0
        current = self._density(point)
        jumps = np.exp(self.log_scale) * self.rng.standard_normal((moves, self._size)) @ self.root.T
        for jump, threshold in zip(jumps, -self.rng.standard_exponential(moves), strict=True):
            proposed = self._density(point + jump)
            if proposed > current + threshold:
                point = point + jump
                current = proposed
                accepted = accepted + 1
        if self.tune:
            self._adapt(point, accepted / moves)
        stats = {"accept": accepted / moves, "scaling": float(np.exp(self.log_scale))}
        return RaveledVars(point, q0.point_map_info), [stats]

    def _adapt(self, point: np.ndarray, rate: float) -> None:
        self.history.append(point)
        count = len(self.history)
        self.log_scale += 3 * (rate - 0.234 - 0.2 / self._size) / count**0.6
        if count >= 50 and count % 25 == 0:
            recent = np.array(self.history[count // 3 :])
            # The old shape keeps the new one full rank.
            weight = self._size / (len(recent) + self._size)
            learnt = np.atleast_2d(np.cov(recent.T))
            self.root = np.linalg.cholesky((1 - weight) * learnt + weight * self.root @ self.root.T)

    @staticmethod
    def competence(var: Tensor, has_grad: bool = False) -> Competence:
        jumps = getattr(var.tag, "pmcalib_jumps", False) and var.dtype == "float64"
        return Competence.IDEAL if jumps else Competence.INCOMPATIBLE


def prefer_metropolis(model: pm.Model, observed: Tensor) -> None:
    """Have `pm.sample` choose `AdaptiveMetropolis` for the variables that `observed` depends on.

    It is incompatible with every other variable, so listing it changes no other model.
    """
    for rv in set(model.root.free_RVs).intersection(ancestors([observed])):
        rv.tag.pmcalib_jumps = True
    if AdaptiveMetropolis not in STEP_METHODS:
        STEP_METHODS.append(AdaptiveMetropolis)
