"""A model's density as a plain function of one vector, for optimisers. It compiles nothing."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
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
from pmcalib.inference.guided import Straightened, unguided, unwhitened

_N_PRIOR_DRAWS = 24
# An evaluation of fewer seconds is mostly Python, and threads would only wait for the GIL.
_WORTH_THREADS = 5e-4


class Objective:
    """The negative log density of a model, over its unconstrained variables laid end to end.

    Parameters
    ----------
    jacobian : bool
        True for the density that a sampler sees, and False for that of the natural parameters.
    likelihood_only : bool
        Leave out the priors, apart from their support.
    terms : sequence of variables, optional
        The only ones whose densities count.
    free : sequence of variables, optional
        The only ones that move, and they do so under their default transforms. The others are
        held at their starts.
    """

    def __init__(
        self,
        model: pm.Model,
        *,
        jacobian: bool,
        likelihood_only: bool = False,
        terms: Sequence[Tensor] | None = None,
        free: Sequence[Tensor] | None = None,
    ) -> None:
        self.model = model = without_flows(model, free or ())
        self.free = list(model.free_RVs if free is None else free)
        if any(rv.dtype in discrete_types for rv in self.free):
            raise ValueError("The model has discrete variables, which an optimiser cannot move.")
        self.variables = [model.rvs_to_values[rv] for rv in self.free]
        starts = self._support_point()
        self._centre = [starts.pop(rv) for rv in self.free]
        self._held = {model.rvs_to_values[rv]: pt.constant(value) for rv, value in starts.items()}
        terms = model.observed_RVs + model.potentials if likelihood_only else terms
        [cost] = self._hold([-model.logp(terms, jacobian=jacobian)])
        self._symbolic_cost = cost

        self.to_free = [self._unconstrain(rv, rv) for rv in self.free]
        self._shapes = [np.shape(value) for value in self._centre]
        ends = np.cumsum([0, *(np.size(value) for value in self._centre)])
        #: Where each free variable lies in the vector.
        self.slices = {rv.name: slice(*ends[i : i + 2]) for i, rv in enumerate(self.free)}
        self.centre = _flatten(self._centre)

    @cached_property
    def _gradients(self) -> list[Tensor]:
        try:
            return pytensor.grad(self._symbolic_cost, self.variables, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return []

    @property
    def smooth(self) -> bool:
        return bool(self._gradients)

    @cached_property
    def _value(self) -> Taped:
        return Taped(self.variables, [self._symbolic_cost], self._shapes)

    @cached_property
    def _cost(self) -> Taped:
        return Taped(self.variables, [self._symbolic_cost, *self._gradients], self._shapes)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient, which is empty if the density has none."""
        cost, *gradients = self._cost(*self.split(point))
        gradient = _flatten(gradients)
        if np.isfinite(cost) and np.isfinite(gradient).all():
            return float(cost), gradient
        return np.inf, np.zeros(len(gradient))

    def value(self, point: np.ndarray) -> float:
        """The value alone, which spares a black-box simulator its finite differences."""
        [cost] = self._value(*self.split(point))
        return float(cost) if np.isfinite(cost) else np.inf

    def each_value(self, points: np.ndarray) -> np.ndarray:
        """`value` at each row, several times faster."""
        if not points.size:
            return np.array([*map(self.value, points)])
        pairs = zip(self.slices.values(), self._shapes, strict=True)
        [costs] = self._value.each(*(points[:, at].reshape(len(points), *s) for at, s in pairs))
        return np.where(np.isfinite(costs), costs, np.inf)

    def map[T, R](self, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run independent tasks that evaluate it, on all the cores if that is safe and pays."""
        with one_blas_thread():
            if self._suits_threads:
                return map_tasks(task, [(item,) for item in items])
            return [*map(task, items)]

    @cached_property
    def _suits_threads(self) -> bool:
        """A tape runs none of the user's code. The clock changes no result, only who finds it."""
        if not (self._cost.is_one_tape and self._value.is_one_tape):
            return False
        self(self.centre)  # the first call writes the tape's program
        start = time.thread_time()
        self(self.centre)
        return time.thread_time() - start > _WORTH_THREADS

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        """The value of each unconstrained variable."""
        return [
            point[at].reshape(s) for at, s in zip(self.slices.values(), self._shapes, strict=True)
        ]

    def evaluator(self, outputs: Sequence[Tensor]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function from a vector to the values of the model's variables `outputs`."""
        run = Interpreter(self.variables, self._hold(self.model.replace_rvs_by_values(outputs)))
        return lambda point: run(*self.split(point))

    def prior_draws(self, rng: np.random.Generator, count: int = _N_PRIOR_DRAWS) -> np.ndarray:
        """Vectors drawn from the prior, or scattered about its centre if it is improper."""
        draws = self.centre + rng.uniform(-1, 1, (count, len(self.centre)))
        generators = list(collect_default_updates(outputs=self.to_free))
        run = Interpreter(generators, self.to_free)
        try:
            for row in draws:
                drawn = _flatten(run(*rng.spawn(len(generators))))
                np.copyto(row, drawn, where=np.isfinite(drawn))
        except NotImplementedError:
            pass
        return draws

    def minimise(
        self, start: np.ndarray, steps: np.ndarray, *, rough: bool = False
    ) -> tuple[float, np.ndarray]:
        """Descend from `start`, in units of `steps`: one for each axis, or a matrix's columns."""
        steps = np.diag(steps) if steps.ndim == 1 else steps
        first, gradient = self(start)
        if not np.isfinite(first):
            return first, start
        if not self.smooth:
            simplex = start + np.vstack([0 * start, steps.T / 2])
            options = {"initial_simplex": simplex, "adaptive": True, "xatol": np.inf, "fatol": 1e-4}
            result = optimize.minimize(self.value, start, method="Nelder-Mead", options=options)
            return result.fun, result.x
        # A wall that line searches back away from. They cannot interpolate an infinite one.
        wall = first + 10 + abs(first)

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self(start + steps @ z) if z.any() else (first, gradient)
            return wall if np.isinf(value) else value, slope @ steps

        stop = until_flat(4, 0.01, first) if rough else None
        gtol, maxfun = (0.02, 400) if rough else (1e-6, 3000)
        result = descend(scaled, 0 * start, stop=stop, gtol=gtol, ftol=1e-13, maxfun=maxfun)
        return result.fun, start + steps @ result.x

    def _unconstrain(self, rv: Tensor, value: Tensor) -> Tensor:
        transform = self.model.rvs_to_transforms[rv]
        return value if transform is None else transform.forward(value, *rv.owner.inputs)

    def _hold(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        used = set(graph_inputs(outputs)) if self._held else set()
        held = {v: v.type.filter_variable(value) for v, value in self._held.items() if v in used}
        return graph_replace(list(outputs), held) if held else list(outputs)

    def _support_point(self) -> dict[Tensor, np.ndarray]:
        rvs = self.model.free_RVs
        free = {}
        natural: list[np.ndarray] = []
        for i, rv in enumerate(rvs):
            given = self.model.rvs_to_initial_values.get(rv)
            point = support_point(unguided(rv))
            if not isinstance(given, str | None):
                point = pt.cast(pt.broadcast_to(given, point.shape), rv.dtype)
            value, free[rv] = Interpreter(rvs[:i], [point, self._unconstrain(rv, point)])(*natural)
            transform = self.model.rvs_to_transforms[rv]
            if transform is not None and not np.isfinite(free[rv]).all():
                # Its transform rules that point out, as `ordered` does a row of equal values.
                free[rv] = np.where(np.isfinite(free[rv]), free[rv], 0.0)
                point = transform.backward(pt.constant(free[rv]), *rv.owner.inputs)
                [value] = Interpreter(rvs[:i], [point])(*natural)
            natural.append(value)
        return free


def without_flows(model: pm.Model, bare: Collection[Tensor]) -> pm.Model:
    """A view of the model with the same variables. The `bare` ones are not whitened either."""
    view = object.__new__(type(model))
    transforms = {
        rv: unwhitened(t) if rv in bare else t.before if isinstance(t, Straightened) else t
        for rv, t in model.rvs_to_transforms.items()
    }
    vars(view).update(vars(model), rvs_to_transforms=transforms)
    return view


def value_shape(model: pm.Model, rv: Tensor) -> tuple[int, ...]:
    """The shape of a free variable's unconstrained value."""
    if None not in (shape := model.rvs_to_values[rv].type.shape):
        return shape
    transform = unwhitened(model.rvs_to_transforms[rv])
    dist = unguided(rv)
    value = dist if transform is None else transform.forward(dist, *rv.owner.inputs)
    return tuple(value.shape.eval(mode="FAST_COMPILE").tolist())


def _flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *map(np.ravel, arrays)])
