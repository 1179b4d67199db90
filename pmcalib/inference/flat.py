"""A model's posterior as a function of one flat vector, with draws of its prior.

A *point* holds the free variables, unconstrained by their transforms and laid end to end. Its
*cost* is minus the log density. Nothing here compiles.
"""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import collect_default_updates
from pymc.vartypes import discrete_types
from pytensor.gradient import NullTypeGradError
from pytensor.graph import graph_replace
from pytensor.graph.traversal import graph_inputs
from scipy import optimize

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Tensor
from pmcalib.backend.tapes.taped import Taped
from pmcalib.gp.descent import descend, until_flat
from pmcalib.inference.editing import model_view
from pmcalib.inference.start import unwhitened
from pmcalib.inference.variables import free_parents

# Chosen by hand: an evaluation of fewer seconds is mostly Python, so threads wait for the GIL.
_WORTH_THREADS = 5e-4
# Chosen by hand: this many draws take milliseconds one by one, so a resized graph saves nothing.
_FEW_DRAWS = 200


class Optimum(NamedTuple):
    """Where a climb ended."""

    cost: float
    point: np.ndarray


class FlatPosterior:
    """The cost of a point, the model's variables there, and points drawn from the prior.

    Parameters
    ----------
    jacobian : bool
        True for the density that a sampler sees, and False for that of the natural parameters.
    terms : sequence of variables, optional
        The only variables and potentials whose densities count.
    free : sequence of variables, optional
        The only variables in a point, which then has them under PyMC's own transforms, unwhitened.
        The others are held at their starts.

    Attributes
    ----------
    model : pm.Model
        A view of the one given, with the transforms that a point is under.
    slices : dict
        Where each free variable lies in a point, by name.
    centre : (size,)
        The model's initial point.
    """

    def __init__(
        self,
        model: pm.Model,
        *,
        jacobian: bool = True,
        terms: Sequence[Tensor] | None = None,
        free: Sequence[Tensor] | None = None,
    ) -> None:
        self.model = model = _with_plain_transforms(model, free or ())
        self.free = list(model.free_RVs if free is None else free)
        self._jacobian = jacobian
        self._terms = terms
        self._inputs = [model.rvs_to_values[rv] for rv in self.free]
        self._dtypes = [rv.dtype if rv.dtype in discrete_types else float for rv in self.free]

        initial = self._initial_values()
        pieces = [initial.pop(rv) for rv in self.free]
        self._held = {model.rvs_to_values[rv]: pt.constant(value) for rv, value in initial.items()}
        self._shapes = [np.shape(piece) for piece in pieces]
        ends = np.cumsum([0, *(np.size(piece) for piece in pieces)]).tolist()
        self.slices = {rv.name: slice(ends[i], ends[i + 1]) for i, rv in enumerate(self.free)}
        self.centre = _flatten(pieces)

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Each variable's unconstrained value, from one point or from `(rows, size)`."""
        layout = zip(self.slices.values(), self._shapes, self._dtypes, strict=True)
        return [
            np.asarray(points[..., at], dtype).reshape(points.shape[:-1] + shape)
            for at, shape, dtype in layout
        ]

    def mask(self, variables: Iterable[Tensor]) -> np.ndarray:
        """Which entries of a point belong to these free variables, `(size,)`."""
        mask = np.zeros(len(self.centre), dtype=bool)
        for rv in variables:
            if rv.name in self.slices:
                mask[self.slices[rv.name]] = True
        return mask

    def points_of(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The points `(rows, size)` for natural values `(rows, ...)` of the free variables."""
        rvs = [rv for rv in self.model.free_RVs if rv.name in draws]
        run = Interpreter(rvs, [self._unconstrain(rv, rv) for rv in self.free])
        rows = zip(*(np.asarray(draws[rv.name], rv.dtype) for rv in rvs), strict=True)
        return np.array([_flatten(run(*row)) for row in rows])

    def evaluator(self, outputs: Sequence[Tensor]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function from a point to `outputs`: the model's variables, or terms of its `logp`."""
        run = Interpreter(self._inputs, self._hold(self.model.replace_rvs_by_values(outputs)))
        return lambda point: run(*self.split(point))

    def batch_evaluator(
        self, outputs: Sequence[Tensor]
    ) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Like `evaluator`, from points `(rows, size)` to arrays `(rows, ...)`."""
        graph = self._hold(self.model.replace_rvs_by_values(outputs))
        taped = Taped(self._inputs, graph, self._shapes)
        return lambda points: self._each(taped, points)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient, which is empty if the density has none."""
        cost, *gradients = self._cost_and_gradients(*self.split(point))
        gradient = _flatten(gradients)
        if np.isfinite(cost) and np.isfinite(gradient).all():
            return float(cost), gradient
        return np.inf, np.zeros(len(gradient))

    def cost(self, point: np.ndarray) -> float:
        """The cost alone, which spares a black-box simulator its finite differences."""
        [cost] = self._cost_alone(*self.split(point))
        return float(cost) if np.isfinite(cost) else np.inf

    def costs(self, points: np.ndarray) -> np.ndarray:
        """The cost of each row, several times faster than one by one."""
        [costs] = self._each(self._cost_alone, points)
        return np.where(np.isfinite(costs), costs, np.inf)

    @property
    def has_gradient(self) -> bool:
        return bool(self._gradient_graphs)

    def exact_prior_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points drawn from the prior, `(count, size)`, with no regard to potentials.

        An entry is NaN if its prior cannot be drawn from, as an improper one cannot, or if its
        transform rules the draw out, as `ordered` may.
        """
        points = np.full((count, len(self.centre)), np.nan)
        rvs = [rv for rv in self.free if _can_draw(rv)]
        if not rvs or not count:
            return points
        independent = all(free_parents(self.model, [rv]) == [rv] for rv in rvs)
        resized = []
        if independent and count > _FEW_DRAWS:
            with suppress(NotImplementedError):  # not every distribution can be resized
                resized = [self._unconstrain(rv, change_dist_size(rv, count, True)) for rv in rvs]
        if resized:
            drawn = np.hstack([array.reshape(count, -1) for array in _drawer(resized)(rng)])
        else:
            draw = _drawer([self._unconstrain(rv, rv) for rv in rvs])
            drawn = np.array([_flatten(draw(rng)) for _ in range(count)])
        points[:, self.mask(rvs)] = drawn
        return points

    def prior_draws(self, rng: np.random.Generator, count: int = 24) -> np.ndarray:
        """`exact_prior_draws`, with what is not finite scattered about the centre, as PyMC does."""
        scattered = self.centre + rng.uniform(-1, 1, (count, len(self.centre)))
        draws = self.exact_prior_draws(rng, count)
        return np.where(np.isfinite(draws), draws, scattered)

    def minimise(self, start: np.ndarray, steps: np.ndarray, *, rough: bool = False) -> Optimum:
        """Descend from `start`, in units of `steps`: one for each axis, or a matrix's columns.

        It uses L-BFGS, or Nelder-Mead if there is no gradient. A `rough` descent stops once four
        steps gain under 0.01 in log density, which is far less than a posterior's width.
        """
        steps = np.diag(steps) if steps.ndim == 1 else steps
        first, gradient = self(start)
        if not np.isfinite(first):
            return Optimum(first, start)
        if not self.has_gradient:
            simplex = start + np.vstack([0 * start, steps.T / 2])
            options = {"initial_simplex": simplex, "adaptive": True, "xatol": np.inf, "fatol": 1e-4}
            result = optimize.minimize(self.cost, start, method="Nelder-Mead", options=options)
            return Optimum(result.fun, result.x)
        # A wall that line searches back away from. They cannot interpolate an infinite one.
        wall = first + 10 + abs(first)

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            cost, slope = self(start + steps @ z) if z.any() else (first, gradient)
            return wall if np.isinf(cost) else cost, slope @ steps

        stop = until_flat(4, 0.01, first) if rough else None
        gtol, maxfun = (0.02, 400) if rough else (1e-6, 3000)
        result = descend(scaled, 0 * start, stop=stop, gtol=gtol, ftol=1e-13, maxfun=maxfun)
        return Optimum(result.fun, start + steps @ result.x)

    def map[T, R](self, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run independent tasks that evaluate the cost, on all cores if that is safe and pays."""
        with one_blas_thread():
            if self._suits_threads:
                return map_tasks(task, [(item,) for item in items])
            return [task(item) for item in items]

    @cached_property
    def _suits_threads(self) -> bool:
        """A tape runs none of the user's code. The clock changes no result, only who finds it."""
        if not (self._cost_and_gradients.is_one_tape and self._cost_alone.is_one_tape):
            return False
        self(self.centre)  # the first call writes the tape's program
        start = time.thread_time()
        self(self.centre)
        return time.thread_time() - start > _WORTH_THREADS

    @cached_property
    def _cost_graph(self) -> Tensor:
        return self._hold([-self.model.logp(self._terms, jacobian=self._jacobian)])[0]

    @cached_property
    def _gradient_graphs(self) -> list[Tensor]:
        cost = self._cost_graph
        try:
            return pytensor.grad(cost, self._inputs, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return []

    @cached_property
    def _cost_alone(self) -> Taped:
        return Taped(self._inputs, [self._cost_graph], self._shapes)

    @cached_property
    def _cost_and_gradients(self) -> Taped:
        return Taped(self._inputs, [self._cost_graph, *self._gradient_graphs], self._shapes)

    def _each(self, taped: Taped, points: np.ndarray) -> list[np.ndarray]:
        if points.size:
            return taped.each(*self.split(points))
        # With no rows or no variables, one evaluation gives the shapes and any values.
        outputs = taped(*self.split(self.centre))
        return [np.broadcast_to(value, (len(points), *np.shape(value))) for value in outputs]

    def _unconstrain(self, rv: Tensor, value: Tensor) -> Tensor:
        transform = self.model.rvs_to_transforms[rv]
        return value if transform is None else transform.forward(value, *rv.owner.inputs)

    def _hold(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """The graphs, with constants in place of the variables that are not in a point."""
        used = set(graph_inputs(outputs)) if self._held else set()
        held = {v: v.type.filter_variable(value) for v, value in self._held.items() if v in used}
        return graph_replace(list(outputs), held) if held else list(outputs)

    def _initial_values(self) -> dict[Tensor, np.ndarray]:
        """Each free variable's unconstrained start. `Model.initial_point` would compile."""
        rvs = self.model.free_RVs
        unconstrained = {}
        natural: list[np.ndarray] = []
        for i, rv in enumerate(rvs):
            given = self.model.rvs_to_initial_values.get(rv)
            start = support_point(rv)
            if not isinstance(given, str | None):
                start = pt.cast(pt.broadcast_to(given, start.shape), rv.dtype)
            value, piece = Interpreter(rvs[:i], [start, self._unconstrain(rv, start)])(*natural)
            transform = self.model.rvs_to_transforms[rv]
            if transform is not None and not np.isfinite(piece).all():
                # Its transform rules that point out, as `ordered` does a row of equal values.
                piece = np.where(np.isfinite(piece), piece, 0.0)
                start = transform.backward(pt.constant(piece), *rv.owner.inputs)
                [value] = Interpreter(rvs[:i], [start])(*natural)
            unconstrained[rv] = piece
            natural.append(value)
        return unconstrained


def prior_spread(draws: np.ndarray) -> np.ndarray:
    """A robust standard deviation of each column: half the width of its central 68%."""
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


def _with_plain_transforms(model: pm.Model, bare: Collection[Tensor]) -> pm.Model:
    """A view of the model in which the `bare` variables are not whitened."""
    transforms = {
        rv: unwhitened(t) if rv in bare else t for rv, t in model.rvs_to_transforms.items()
    }
    return model_view(model, rvs_to_transforms=transforms)


def _drawer(outputs: Sequence[Tensor]) -> Callable[[np.random.Generator], list[np.ndarray]]:
    """A function that draws these random graphs jointly, once for each call."""
    generators = list(collect_default_updates(outputs=outputs))
    run = Interpreter(generators, outputs)
    return lambda rng: run(*rng.spawn(len(generators)))


def _can_draw(rv: Tensor) -> bool:
    try:
        _drawer([rv])(np.random.default_rng(0))
    except NotImplementedError:
        return False
    return True


def _flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.ravel(array) for array in arrays)])
