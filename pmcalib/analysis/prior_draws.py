"""Draw a variable from a model's prior, with the constraints that forward sampling ignores.

Those are its `pm.Potential`s, and transforms such as `ordered`. Each weighs the draws.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import collect_default_updates
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.guided import unguided, unwhitened

# There are fewer draws if each needs a call of its own to a distribution, or to a simulator.
_N_DRAWS = 20_000
_N_COSTLY = 3000
# Weights that are worth fewer draws than this show nothing but noise.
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
    rvs, terms = _bearing_on(model, variable)
    nodes = [v.owner for v in ancestors([variable, *terms], blockers=rvs) if v not in rvs]
    costly = any(_parents([unguided(rv)], rvs, own=rv) for rv in rvs) or any(
        type(node.op).__module__.startswith("pmcalib") for node in nodes if node is not None
    )
    count = _N_COSTLY if costly else _N_DRAWS
    drawn = dict[Tensor, np.ndarray]()
    for rv in rvs:
        drawn[rv] = _draw(rv, drawn, count, rng)
    drawable = [rv for rv in rvs if not np.isnan(drawn[rv]).all()]
    terms += [term for rv in drawable for term in _support(model, rv)]

    run = Interpreter(rvs, [variable, *(term.sum() for term in terms)])
    rows = [run(*(drawn[rv][i] for rv in rvs)) for i in range(count)]
    values = np.array([row[0] for row in rows], dtype=float)
    logs = np.array([row[1:] for row in rows], dtype=float)
    usable = ~np.isnan(logs).all(axis=0)
    total = np.where(np.isnan(logs), -np.inf, logs)[:, usable].sum(axis=1)
    if np.isfinite(total.max()):
        weights = np.exp(total - total.max())
        kept = weights > 0
        found = PriorDraws(values[kept], weights[kept] / weights.sum(), bool(usable.all()))
        if found.effective >= _LEAST_EFFECTIVE:
            return found
    return PriorDraws(values, np.full(count, 1 / count), False)


def _parents(
    outputs: Iterable[Tensor], among: Collection[Tensor], own: Tensor | None = None
) -> list[Tensor]:
    """The nearest ancestors `among` these variables, apart from `own`."""
    others = [v for v in among if v is not own]
    found = set(ancestors(outputs, blockers=others))
    return [v for v in others if v in found]


def _bearing_on(model: pm.Model, variable: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The free variables that shape its prior, parents first, and the potentials on them."""
    every = model.basic_RVs
    observed = set(model.observed_RVs)
    ties = {term: set(_parents([term], every)) for term in model.potentials}
    ties = {term: own for term, own in ties.items() if not own & observed}
    needed = set(_parents([variable], every))
    count = -1
    while count < len(needed):
        count = len(needed)
        needed.update(*(own for own in ties.values() if own & needed))
        needed.update(*(_parents([unguided(rv)], every, own=rv) for rv in needed))
    order = [rv for rv in every if rv in needed]
    order.sort(key=lambda rv: len(needed.intersection(ancestors([rv]))))
    return order, [term for term, own in ties.items() if own & needed]


def _draw(
    rv: Tensor, drawn: Mapping[Tensor, np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """A draw for each of its parents' draws, or NaN if it or they cannot be drawn from."""
    dist = unguided(rv)
    parents = _parents([dist], drawn)
    inputs = {parent: parent.type() for parent in parents}
    dist = graph_replace(dist, inputs) if inputs else dist

    def sample(output: Tensor, given: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
        generators = list(collect_default_updates(outputs=[output]))
        run = Interpreter([*generators, *inputs.values()], [output])
        return [run(*rng.spawn(len(generators)), *own)[0] for own in given]

    try:
        if not parents:
            return sample(change_dist_size(dist, count, expand=True), [()])[0]
        if not any(np.isnan(drawn[parent]).any() for parent in parents):
            return np.array(sample(dist, zip(*(drawn[p] for p in parents), strict=True)))
    except NotImplementedError:
        pass
    [point] = sample(support_point(dist), [[drawn[parent][0] for parent in parents]])
    return np.full((count, *np.shape(point)), np.nan)


def _support(model: pm.Model, rv: Tensor) -> list[Tensor]:
    """A term that is -inf where its transform cannot reach, if it has one."""
    if (transform := unwhitened(model.rvs_to_transforms.get(rv))) is None:
        return []
    return [pt.where(pt.isnan(transform.forward(rv, *rv.owner.inputs)), -np.inf, 0.0)]
