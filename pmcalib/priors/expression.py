"""Priors that are built from `.dist()`s, such as ``pm.math.exp(pm.Uniform.dist(-7, 0))``.

Each `.dist()` inside becomes a free variable of the model, and the parameter is computed from
them. So the expression needs no inverse and no density of its own, and means what `pm.draw` draws.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from math import prod
from typing import Protocol

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pmcalib.backend.runtime.types import Labels, Tensor

#: The labels along each dimension.
type Dims = Mapping[str, Labels] | None


class _Sample(Protocol):
    def __call__(self, name: str, dist: Tensor, *, dims: Dims = None) -> Tensor:
        """Add a `.dist()` to the model, and return its variable."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A prior that depends on `.dist()`s which belong to no model.

    Attributes
    ----------
    repeats : tuple of int
        The leading dimensions of the parameter that `prior` lacks. Each element of them gets
        variables of its own, as it does from a plain `.dist()`.
    dists : dict
        From each `.dist()` to those that its parameters depend on, which come before it.
    """

    prior: Tensor
    repeats: tuple[int, ...]
    dists: Mapping[Tensor, Sequence[Tensor]]

    @classmethod
    def read(
        cls, prior: Tensor, shape: tuple[int, ...], label: str, known: Collection[Tensor]
    ) -> "Expression | None":
        """None for a plain `.dist()`, and for a function of the model's `known` variables alone."""
        dists: dict[Tensor, Sequence[Tensor]] = {}

        def visit(dist: Tensor) -> None:
            if dist not in dists:
                _require_usable(dist, label)
                parents = _parents(dist, known, label)
                for parent in parents:
                    visit(parent)
                dists[dist] = parents

        plain = is_random(prior) and prior not in known
        for dist in _parents(prior, known, label) if plain else _nearest([prior], known, label):
            visit(dist)
        if not dists:
            return None
        if plain:
            visit(prior)
        given = _shape(prior)
        # Drop leading axes of length 1, until what is left matches the end of `shape`.
        trailing = given
        while trailing != shape[len(shape) - len(trailing) :]:
            if trailing[0] != 1:
                raise ValueError(
                    f"The prior for {label!r} has shape {given}, but must have shape {shape}. "
                    "Give its `.dist()`s that `shape=`."
                )
            prior = prior[0]
            trailing = trailing[1:]
        return cls(prior, shape[: len(shape) - len(trailing)], dists)

    def build(self, name: str, dims: Dims, sample: _Sample) -> Tensor:
        """The prior in terms of new variables: `name_raw`, `name_raw_1` and so on."""
        names = (f"{name}_raw_{k}" if k else f"{name}_raw" for k in count())

        def copy() -> Tensor:
            added: dict[Tensor, Tensor] = {}
            for dist in self.dists:
                # In this order, because resizing a `CustomDist` restores its first parameters.
                new = _replaced(_fresh(dist), added)
                if dist is self.prior and not self.repeats:
                    return sample(name, new, dims=dims)
                added[dist] = sample(next(names), new)
            return _replaced(self.prior, added)

        if not self.repeats:
            return copy()
        if any(self.dists.values()):
            # Not every distribution can be rebuilt with parameters of another shape.
            copies = [copy() for _ in range(prod(self.repeats))]
            return pt.stack(copies).reshape((*self.repeats, *_shape(self.prior)))
        added = {dist: sample(next(names), _fresh(dist, self.repeats)) for dist in self.dists}
        return vectorize_graph(self.prior, added)


def is_random(variable: Tensor) -> bool:
    """Whether this is a `.dist()`, or a random variable of some model."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _nearest(outputs: Sequence[Tensor], known: Collection[Tensor], label: str) -> list[Tensor]:
    """The `.dist()`s whose values `outputs` are computed from, without looking past them."""

    def inputs(variable: Tensor) -> Sequence[Tensor]:
        node = variable.owner
        if node is None or is_random(variable) or isinstance(node.op, Shape | Shape_i):
            return []
        if variable in known:
            if _nearest(node.inputs, known, label):
                raise ValueError(
                    f"The prior for {label!r} depends on {variable.name!r}, which your model "
                    "computes from a `.dist()`. Make that a named variable of your model, or put "
                    "the expression itself in `priors`."
                )
            return []
        if any(isinstance(given.type, RandomType) for given in node.inputs):
            raise ValueError(
                f"The prior for {label!r} draws random numbers inside a loop or another Op, where "
                "they cannot be sampled. Make the `.dist()`s outside it, and pass them in."
            )
        return node.inputs

    return [v for v in walk(outputs, inputs) if is_random(v) and v not in known]


def _parents(dist: Tensor, known: Collection[Tensor], label: str) -> list[Tensor]:
    """The `.dist()`s in the parameters of `dist`.

    The components of a mixture or of a censored distribution are inputs too, but only their
    parameters are left in its density.
    """
    inputs = [v for v in dist.owner.inputs if not isinstance(v.type, RandomType)]
    nearest = _nearest(inputs, known, label)
    if not nearest:
        return []
    try:
        density = pm.logp(dist, dist.type(), warn_rvs=False)
    except NotImplementedError:
        return nearest
    # PyMC may derive a density from a copy of the graph, which keeps only the random states.
    left = {state for v in _nearest([density], known, label) for state in _states(v)}
    below = (v for v in ancestors(inputs, blockers=known) if is_random(v) and v not in known)
    return [v for v in below if not left.isdisjoint(_states(v))]


def _states(dist: Tensor) -> list[Tensor]:
    """What tells a `.dist()` from others: its random states, or itself if it has none."""
    return [v for v in dist.owner.inputs if isinstance(v.type, RandomType)] or [dist]


def _require_usable(dist: Tensor, label: str) -> None:
    kind = getattr(dist.owner.op, "name", None) or type(dist.owner.op).__name__
    if dist.name is not None:
        raise ValueError(
            f"The prior for {label!r} depends on {dist.name!r}, which is not a variable of the "
            "model that the calibration is added to. Build the calibration in that variable's "
            "`with pm.Model():` block, pass that model as `model=`, or use a `.dist()`."
        )
    if not dist.dtype.startswith("float"):
        raise TypeError(
            f"The prior for {label!r} depends on a discrete `.dist()` ({kind}). Use continuous "
            "ones, as in `pm.Mixture.dist`, or make it a named variable of your model."
        )
    try:
        pm.logp(dist, dist.type(), warn_rvs=False)
    except NotImplementedError:
        raise ValueError(
            f"The prior for {label!r} depends on a `.dist()` that has no density ({kind}). Give "
            "it a `logp`, or use another distribution."
        ) from None


def _shape(variable: Tensor) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(variable.shape.eval(mode="FAST_COMPILE").tolist())


def _fresh(dist: Tensor, repeats: tuple[int, ...] = ()) -> Tensor:
    """A copy with its own random state, so that one expression can serve many names."""
    shape = _shape(dist)
    return change_dist_size(dist, (*repeats, *shape[: len(shape) - dist.owner.op.ndim_supp]))


def _replaced(variable: Tensor, added: Mapping[Tensor, Tensor]) -> Tensor:
    if variable in added:
        return added[variable]
    return graph_replace(variable, dict(added), strict=False) if added else variable
