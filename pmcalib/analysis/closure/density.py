"""One compiled posterior density, whose measurements can be swapped."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.graph import graph_replace, rewrite_graph

from pmcalib.analysis.closure.chains import Sample, sample
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.types import PriorsLike
from pmcalib.data.field import FieldData
from pmcalib.inference.flat import FlatPosterior
from pmcalib.model.member import Member
from pmcalib.model.recipe import Recipe
from pmcalib.model.search import with_tangents

# Noise that is still unknown counts as this share of the misfit, so that no short cut relies on it.
_LEAST_NOISE = 1e-3
# The prior draws on which the emulator is focused.
_N_FOCUS = 256


class Density(FlatPosterior):
    """A recipe's posterior, given the measurements that were last passed to `observe`.

    Nothing in it is tuned to one posterior: the transforms are the plain ones, and the emulator is
    focused on `prior`, which holds draws of theta. The measurements enter by `Likelihood.pack`.
    """

    def __init__(self, member: Member, priors: PriorsLike | None, prior: np.ndarray) -> None:
        recipe = with_tangents(Recipe.of([member], priors))[0]
        problem = member.problem
        noise = 1.0 if problem.field.known_noise else _LEAST_NOISE * problem.noise_spread()
        with pm.Model(model=None) as model:
            book = recipe.declare(model, scratch=False)
            [member] = recipe.members
            self.member = replace(member, region=member.region_of(prior, np.square(noise)))
            calibration = replace(recipe, members=[self.member]).calibration(book)
            self.likelihood = calibration.likelihood
            self._buffer = pytensor.shared(self.likelihood.pack(problem.y))
            vectors = calibration.vectors(book.values)
            pm.Potential("y", self.likelihood.log_density(vectors, self._buffer))
        super().__init__(model, jacobian=True)
        #: The declared values: tensors, or arrays where they are fixed.
        self.values = book.values
        #: Since the measurements were last swapped.
        self.n_evaluations = 0
        self._readers = {
            name: self.evaluator([value])
            for name, value in book.values.items()
            if is_symbolic(value)
        }

        point = pt.vector(shape=self.centre.shape)
        places = zip(self._inputs, self.slices.values(), self.split(self.centre), strict=True)
        pieces = {
            v: v.type.filter_variable(point[at].reshape(like.shape)) for v, at, like in places
        }
        cost = graph_replace(-model.logp(), pieces)
        cost = rewrite_graph(cost, include=["canonicalize", "stabilize"])
        self._compiled = compile_function([point], [cost, pt.grad(cost, point)], trust_input=True)

    def observe(self, y: np.ndarray) -> None:
        """Put these measurements in the place of the field's."""
        self._buffer.set_value(self.likelihood.pack(y), borrow=True)
        self.n_evaluations = 0

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.n_evaluations += 1
        cost, gradient = self._compiled(np.ascontiguousarray(point))
        if np.isfinite(cost + gradient.sum()):
            return float(cost), gradient
        return np.inf, np.zeros(len(point))

    def cost(self, point: np.ndarray) -> float:
        return self(point)[0]

    def read(self, name: str, points: np.ndarray) -> np.ndarray:
        """A declared value at each row of `points`, in natural units."""
        if name not in self._readers:
            return np.array([self.values[name]] * len(points))
        return np.array([self._readers[name](point)[0] for point in points])


class Posteriors:
    """Samples the posterior that follows from any measurements like the field's.

    Attributes
    ----------
    density : Density
        The one that serves them all, unless `rebuilds`.
    rebuilds : bool
        An orthogonal discrepancy is laid out about the best fit to the data, which cannot be
        swapped. Each set of measurements then has a density of its own.
    n_evaluations : int
        The work so far.
    """

    def __init__(
        self,
        recipe: Callable[[FieldData], Member],
        field: FieldData,
        priors: PriorsLike | None,
        prior: np.ndarray,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._build = lambda data: Density(recipe(data), priors, prior[:_N_FOCUS])
        self._field = field
        self._draws = draws
        self._rng = rng
        self.density = self._build(field)
        self.n_evaluations = 0
        self.rebuilds = any(part.orthogonal for part in self.density.member.parts.values())

    def sample(self, y: np.ndarray, name: str) -> tuple[Sample, np.ndarray]:
        """The posterior given `y`, and its draws of the declared value `name`."""
        density = self.density
        if self.rebuilds and y is not density.member.problem.y:
            density = self._build(wrap(FieldData, replace(core(self._field), y=y)))
        density.observe(y)
        found = sample(density, self._draws, self._rng)
        self.n_evaluations += density.n_evaluations
        return found, density.read(name, found.points)
