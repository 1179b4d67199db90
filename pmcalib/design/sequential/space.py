"""A model's free variables as vectors, with its priors evaluated for many of them at once."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import collect_default_updates
from pymc.vartypes import discrete_types
from pytensor.graph import rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.variables import free_parents, value_shape
from pmcalib.likelihood.layout import Values


class Space:
    """A *point* holds a model's free variables, unconstrained and laid end to end.

    Parameters
    ----------
    names, fixed : dict
        As in `Calibration`.
    steering : sequence of str
        The keys of the values that reach the simulator.
    observed : str or None
        The calibration's own observed variable, whose density is left out.
    whole : bool
        Whether all variables may move. Otherwise only those do that reach the simulator.

    Attributes
    ----------
    steers, moves : (dimensions,) bool
        The continuous entries that reach the simulator, and those that may move.
    """

    def __init__(
        self,
        model: pm.Model,
        names: Mapping[str, str],
        fixed: Mapping[str, np.ndarray],
        *,
        steering: Sequence[str] = ("theta",),
        observed: str | None = None,
        whole: bool = False,
    ) -> None:
        self._model = model = FlatPosterior(model, free=model.free_RVs).model
        self._fixed = dict(fixed)
        self._keys = list(names)
        self._inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self._shapes = [value_shape(model, rv) for rv in model.free_RVs]
        self._sizes = [int(np.prod(shape)) for shape in self._shapes]

        parents = free_parents(model, [model[names[key]] for key in steering])
        self._moving = moving = list(model.free_RVs) if whole else parents
        continuous = self._mask([rv for rv in model.free_RVs if rv.dtype not in discrete_types])
        self.steers, self.moves = self._mask(parents) & continuous, self._mask(moving) & continuous

        others = [v for v in model.basic_RVs + model.potentials if v not in moving]
        others = [v for v in others if v.name != observed]
        moved = {model.rvs_to_values[rv] for rv in moving}
        terms = model.logp(others, sum=False) if others else []
        reached = [term.sum() for term in terms if moved.intersection(graph_inputs([term]))]
        prior = model.logp(moving) if moving else pt.zeros(())
        values = model.replace_rvs_by_values([model[name] for name in names.values()])
        self._run = _Batched(self._inputs, [prior, sum(reached, pt.zeros(())), *values])

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Values]]:
        """Each point's log prior, the log density of its constraints, and its declared values.

        The constraints are the model's potentials, and whatever else depends on what moves.
        """
        pieces = zip(np.hsplit(points, np.cumsum(self._sizes)), self._shapes, strict=False)
        prior, rest, *arrays = self._run([own.reshape(len(points), *s) for own, s in pieces])
        rows = zip(*(np.asarray(array, dtype=float) for array in arrays), strict=True)
        values = [
            self._fixed | {key: np.array(own) for key, own in zip(self._keys, row, strict=True)}
            for row in rows
        ]
        prior, rest = (np.where(np.isfinite(own), own, -np.inf) for own in (prior, rest))
        return prior, rest, list(values)

    def read(self, natural: Mapping[str, np.ndarray]) -> np.ndarray:
        """The points for draws `(draws, ...)` of each free variable, by name."""
        free = self._model.free_RVs
        run = Interpreter(free, [*map(self._unconstrained, free)])
        rows = zip(*(np.asarray(natural[rv.name], rv.dtype) for rv in free), strict=True)
        return np.array([_flatten(run(*row)) for row in rows])

    def draw(
        self, count: int, rng: np.random.Generator, about: np.ndarray | None = None
    ) -> np.ndarray:
        """Points like `about`, in which all that may move comes from the prior.

        A variable whose prior cannot be drawn from is scattered about that point instead.
        """
        points = np.tile(np.zeros(sum(self._sizes)) if about is None else about, (count, 1))
        drawable = [rv for rv in self._moving if _can_draw(rv, rng)]
        scattered = self.moves & ~self._mask(drawable)
        points[:, scattered] += rng.normal(0, 2, (count, scattered.sum()))
        if drawable and count:
            outputs = [*map(self._unconstrained, drawable)]
            generators = list(collect_default_updates(outputs=outputs))
            run = Interpreter(generators, outputs)
            drawn = np.array([_flatten(run(*rng.spawn(len(generators)))) for _ in range(count)])
            at = self._mask(drawable)
            points[:, at] = np.where(np.isfinite(drawn), drawn, points[:, at])
        return points

    def _mask(self, variables: Sequence[Tensor]) -> np.ndarray:
        return np.repeat([rv in variables for rv in self._model.free_RVs], self._sizes).astype(bool)

    def _unconstrained(self, rv: Tensor) -> Tensor:
        transform = self._model.rvs_to_transforms[rv]
        return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


class _Batched:
    """A graph evaluated for many rows of its inputs, in one pass if its Ops allow that."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._inputs = inputs
        self._ranks = [output.ndim for output in outputs]
        self._single = Interpreter(inputs, outputs)
        self._many = None
        batches = {v: pt.tensor(shape=(None, *v.type.shape), dtype=v.dtype) for v in inputs}
        try:
            # One row's failed check must not fail the others.
            switched = in2out(local_check_parameter_to_ninf_switch)
            outputs = rewrite_graph(list(outputs), include=(), custom_rewrite=switched, clone=True)
            by_name = {v.name: batch for v, batch in batches.items()}
            leaves = {v: by_name[v.name] for v in graph_inputs(outputs) if v.name in by_name}
            self._many = Interpreter(list(batches.values()), vectorize_graph(outputs, leaves))
        except Exception:  # a user's graph may hold any Op
            self._many = None

    def __call__(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        arrays = [np.asarray(a, v.dtype) for a, v in zip(arrays, self._inputs, strict=True)]
        if self._many is not None:
            try:
                results = zip(self._many(*arrays), self._ranks, strict=True)
                return [
                    np.broadcast_to(own, (len(arrays[0]), *np.shape(own)[np.ndim(own) - rank :]))
                    for own, rank in results
                ]
            except Exception:  # a real error shows again below
                self._many = None
        rows = [self._single(*map(np.asarray, row)) for row in zip(*arrays, strict=True)]
        return [np.array(column) for column in zip(*rows, strict=True)]


def _can_draw(rv: Tensor, rng: np.random.Generator) -> bool:
    try:
        generators = list(collect_default_updates(outputs=[rv]))
        Interpreter(generators, [rv])(*rng.spawn(len(generators)))
    except NotImplementedError:
        return False
    return True


def _flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)
