"""Draw a variable from a model's prior, with the constraints that forward sampling ignores.

Those are its `pm.Potential`s, and transforms such as `ordered`. Each weighs the draws.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.variables import free_parents

# Chosen by hand: enough for a smooth histogram of a pair.
_N_DRAWS = 20_000
# Fewer if each needs a call to a distribution or a simulator. Chosen by hand, to take a second.
_N_COSTLY = 3000
# Weights that are worth fewer draws than this show nothing but noise. Chosen by hand.
_LEAST_EFFECTIVE = 50


class PriorDraws(NamedTuple):
    """Weighted draws of a vector.

    Attributes
    ----------
    values : (draws, size)
        NaN in the columns whose prior cannot be drawn from, such as an improper one.
    weights : (draws,)
        They add up to 1.
    complete : bool
        False if the weights had to leave out a constraint.
    """

    values: np.ndarray
    weights: np.ndarray
    complete: bool

    @property
    def effective(self) -> float:
        """How many independent draws they are worth."""
        return float(1 / np.sum(self.weights**2))


def draw_prior(model: pm.Model, variable: Tensor, rng: np.random.Generator) -> PriorDraws:
    """The prior of `variable`, which no observed variable informs."""
    model = model.root
    rvs, potentials = _bearing_on(model, variable)
    count = _N_COSTLY if _is_costly(model, rvs, [variable, *potentials]) else _N_DRAWS
    flat = FlatPosterior(model, free=rvs)
    points = flat.exact_prior_draws(rng, count)
    values, *terms = flat.batch_evaluator([variable, *(p.sum() for p in potentials)])(points)
    values = np.array(values, dtype=float)

    # What is NaN in every draw cannot be drawn. What is NaN in some has been ruled out there.
    logs = np.column_stack([np.where(np.isnan(points), np.nan, 0.0), *terms])
    known = ~np.isnan(logs).all(axis=0)
    total = np.where(np.isnan(logs), -np.inf, logs)[:, known].sum(axis=1)
    if np.isfinite(total.max()):
        weights = np.exp(total - total.max())
        kept = weights > 0
        complete = bool(known[points.shape[1] :].all())
        draws = PriorDraws(values[kept], weights[kept] / weights.sum(), complete)
        if draws.effective >= _LEAST_EFFECTIVE:
            return draws
    return PriorDraws(values, np.full(count, 1 / count), complete=False)


def _bearing_on(model: pm.Model, variable: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The free variables that shape its prior, and the potentials that tie them."""
    observed = set(model.observed_RVs)
    others = [term for term in model.potentials if observed.isdisjoint(ancestors([term]))]
    potentials: list[Tensor] = []
    while True:
        rvs = free_parents(model, [variable, *potentials])
        tied = [term for term in others if not set(rvs).isdisjoint(free_parents(model, [term]))]
        if len(tied) == len(potentials):
            return rvs, potentials
        potentials = tied


def _is_costly(model: pm.Model, rvs: list[Tensor], outputs: list[Tensor]) -> bool:
    """Whether the variables form a hierarchy, or the outputs run one of this package's Ops."""
    nodes = [v.owner for v in ancestors(outputs, blockers=rvs) if v.owner and v not in rvs]
    is_hierarchy = any(len(free_parents(model, [rv])) > 1 for rv in rvs)
    return is_hierarchy or any(type(node.op).__module__.startswith("pmcalib") for node in nodes)
