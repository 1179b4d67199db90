"""A model's density as a plain function of one vector, for optimisers. It compiles nothing."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import support_point
from pymc.pytensorf import collect_default_updates
from pytensor.gradient import NullTypeGradError
from scipy import optimize

from pmcalib.compiled.interpreter import Interpreter
from pmcalib.gp.descent import descend, until_flat
from pmcalib.runtime.types import Tensor

_N_PRIOR_DRAWS = 24


class Objective:
    """The negative log density of a model, over its unconstrained variables laid end to end.

    Parameters
    ----------
    jacobian : bool
        True for the density that a sampler sees, and False for that of the natural parameters.
    likelihood_only : bool
        Leave out the priors, apart from their support.
    """

    def __init__(self, model: pm.Model, *, jacobian: bool, likelihood_only: bool = False) -> None:
        if model.discrete_value_vars:
            raise ValueError("The model has discrete variables, which an optimiser cannot move.")
        self.model = model
        self.variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
        terms = model.observed_RVs + model.potentials if likelihood_only else None
        cost = -model.logp(terms, jacobian=jacobian)
        try:
            gradients = pytensor.grad(cost, self.variables, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            gradients = []
        self.smooth = bool(gradients)
        self._cost = Interpreter(self.variables, [cost, *gradients])
        self._value = Interpreter(self.variables, [cost])

        self.to_free = [self._unconstrain(rv, rv) for rv in model.free_RVs]
        self._centre = self._support_point()
        self._shapes = [np.shape(value) for value in self._centre]
        ends = np.cumsum([0, *(np.size(value) for value in self._centre)])
        #: Where each free variable lies in the vector.
        self.slices = {rv.name: slice(*ends[i : i + 2]) for i, rv in enumerate(model.free_RVs)}
        self.centre = _flatten(self._centre)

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

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        """The value of each unconstrained variable."""
        return [
            point[at].reshape(s) for at, s in zip(self.slices.values(), self._shapes, strict=True)
        ]

    def evaluator(self, outputs: Sequence[Tensor]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function from a vector to the values of the model's variables `outputs`."""
        run = Interpreter(self.variables, self.model.replace_rvs_by_values(outputs))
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

    def _support_point(self) -> list[np.ndarray]:
        rvs, free = self.model.free_RVs, []
        natural: list[np.ndarray] = []
        for i, rv in enumerate(rvs):
            point = support_point(rv)
            pair = Interpreter(rvs[:i], [point, self._unconstrain(rv, point)])(*natural)
            natural.append(pair[0])
            free.append(pair[1])
        return free


def _flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *map(np.ravel, arrays)])
