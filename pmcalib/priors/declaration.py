"""The `priors=` mechanism: every parameter of a model is declared through here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.vartypes import discrete_types
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.options import require_float64
from pmcalib.backend.runtime.types import Labels, Prior, PriorsLike, Tensor, Value
from pmcalib.data.tables.names import find_names, locate_names, tidy, tidy_names
from pmcalib.inference.start import Start
from pmcalib.priors.expression import Dims, Expression, is_random
from pmcalib.priors.varying import Varying


class Priors:
    """Creates a model's variables, from the user's priors or from defaults.

    A model is declared more than once. In a *scratch* model we check the priors and search for the
    modes. Defaults stand in there for priors that involve the user's own variables.

    Parameters
    ----------
    model : pm.Model
        Where variables are added. It must be the active context.
    given : dict
        The user's `priors`.
    owner : pm.Model or None
        The user's own model.
    scratch : bool

    Attributes
    ----------
    values : dict
        What has been declared: tensors, or arrays where fixed.
    names : dict
        The posterior's name for each value that is not fixed.
    variables : dict
        The free variables that it has added.
    starts : dict
        For those of them that the search for the modes leaves alone, where they lie.
    stand_ins : set
        The variables of a scratch model whose prior is not the one that the real model will have.
    """

    def __init__(
        self,
        model: pm.Model,
        given: PriorsLike | None,
        owner: pm.Model | None,
        *,
        scratch: bool,
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("`priors` must be a dict, as in {'noise_sd': pm.HalfNormal.dist(0.1)}.")
        require_float64()
        self.model = model
        self.is_scratch = scratch
        self._given = dict(
            zip(tidy_names(given or {}, "priors"), (given or {}).values(), strict=True)
        )
        self._foreign = set() if owner is None else set(owner.root.named_vars.values())
        self._known: list[str] = []
        self._used: set[str] = set()
        self.values: dict[str, Value] = {}
        self.names: dict[str, str] = {}
        self.variables: dict[str, Tensor] = {}
        self.starts: dict[str, Start] = {}
        self.stand_ins: set[str] = set()

    @property
    def sampled(self) -> dict[str, Tensor]:
        """The values that are not fixed."""
        return {key: self.values[key] for key in self.names}

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        """The values that are not sampled."""
        return {key: value for key, value in self.values.items() if key not in self.names}

    def given(self, name: str) -> Any:
        """The user's prior for `name`, or None. Asking makes `name` a known one."""
        if name not in self._known:
            self._known.append(name)
        key = name
        if name not in self._given:
            # A key that is another variable's exact name is not a misspelling of this one.
            keys = [key for key in self._given if key not in self._known]
            at = find_names([tidy(name)], keys)[0]
            if at < 0:
                return None
            key = keys[at]
        self._used.add(key)
        return self._given[key]

    def reserve(self, names: Sequence[str]) -> None:
        """Make several names known at once, so that those which differ by case stay apart."""
        self._known += [name for name in names if name not in self._known]

    def declare(
        self,
        name: str,
        default: Callable[[], Prior],
        *,
        dims: Dims = None,
        positive: bool = True,
    ) -> Value:
        """Declare a parameter that users may set, record it in `values`, and return its value.

        Parameters
        ----------
        default : callable
            Returns a `.dist()`, a fixed value, or an expression of variables made by `sample`. It
            is called only if needed.
        dims : dict, optional
            The labels along each dimension. A scalar prior is repeated over them.
        positive : bool
            Whether a fixed value must be positive.
        """
        value = self.create(name, self.given(name), default, dims=dims)
        if positive and not isinstance(value, Variable) and np.any(value <= 0):
            raise ValueError(f"`priors` fixes {name!r} at {value}, but it must be positive.")
        return self.record(name, value, dims=dims)

    def sample(
        self, name: str, dist: Tensor, *, dims: Dims = None, start: Start | None = None
    ) -> Tensor:
        """Add a free variable, such as a raw one behind a parameter that `declare` records."""
        self.variables[name] = self.model.register_rv(dist, name, dims=self._dims(dims))
        if start is not None:
            self.starts[name] = start
        return self.variables[name]

    def create(
        self,
        name: str,
        prior: Any,
        default: Callable[[], Prior],
        *,
        dims: Dims = None,
        label: str | None = None,
    ) -> Value:
        """The value for `prior`, which the user gave under `label`: a tensor, or a fixed array."""
        shape = tuple(map(len, (dims or {}).values()))
        label = label or name
        if isinstance(prior, Varying):
            raise ValueError(
                f"The prior for {label!r} is `Varying`, which only a calibration parameter can be, "
                "in a model with field data. Give another prior."
            )
        if self.is_scratch and self.involves_user(prior):
            if isinstance(prior, Variable):
                _require_shape(prior, shape, label)
                # A refusal must come before anything is added to the user's model.
                self._expression(prior, shape, label)
            self.stand_ins.add(name)
            prior = None
        if prior is None:
            prior = default()
        elif hasattr(prior, "create_variable"):
            self._dims(dims)
            with pm.Model(model=None, coords=self.model.coords):
                whole = prior.create_variable(name).ndim == len(shape)
            if not whole:
                raise ValueError(
                    f"The prior for {label!r} must create a variable of shape {shape}. Give it "
                    f"dims={list(dims or ())}, or set each parameter by its name."
                )
            prior = prior.create_variable(name)
        if not isinstance(prior, Variable):
            return _fixed(prior, shape, dims, label)
        _require_shape(prior, shape, label)
        if (expression := self._expression(prior, shape, label)) is not None:
            return expression.build(name, dims, self.sample).astype("float64")
        if not self._is_distribution(prior):
            whole = prior.ndim == len(shape) and (1 not in prior.type.shape or max(shape) == 1)
            return prior.astype("float64") if whole else pt.full(shape, prior, "float64")
        if prior.dtype in discrete_types:
            raise TypeError(
                f"The prior for {label!r} is a discrete `.dist()`. Give a variable of your own "
                "model instead: inside `with pm.Model():`, pass "
                f"priors={{{label!r}: pm.DiscreteUniform('k', low, high)}}."
            )
        if prior.dtype != "float64":
            raise TypeError(
                f"The prior for {label!r} is a `.dist()` of {prior.dtype}, but a calibration needs "
                "float64. Leave out its `dtype`, and make it with PyTensor's `floatX` at float64."
            )
        # Resizing makes a copy with its own random state, so one `.dist()` can serve many names.
        batch = shape[: len(shape) - prior.owner.op.ndim_supp]
        return self.sample(name, change_dist_size(prior, batch), dims=dims)

    def record(self, name: str, value: Value, *, dims: Dims = None) -> Value:
        """Make `value` available to layouts and, unless it is fixed, keep it in the posterior."""
        if isinstance(value, Variable):
            self.names[name] = full = self.model.name_for(name)
            if self.model.named_vars.get(full) is not value:
                # A copy of the model would bypass a mere alias, which `pm.do` could then not set.
                value = value * 1.0 if value in self._foreign else value
                value = pm.Deterministic(name, value, model=self.model, dims=self._dims(dims))
        self.values[name] = value
        return value

    def involves_user(self, prior: object) -> bool:
        """Whether `prior` is, or depends on, something in the user's own model."""
        if hasattr(prior, "create_variable"):
            return True
        return isinstance(prior, Variable) and not self._foreign.isdisjoint(ancestors([prior]))

    def finish(self) -> None:
        """Refuse the priors that nothing asked for."""
        unknown = [name for name in self._given if name not in self._used]
        if unknown:
            raise ValueError(
                f"`priors` has the unknown name {listing(unknown)}. The names in this model are "
                f"{listing(self._known, most=60)}."
            )

    def dimension(self, name: str, labels: Labels) -> str:
        """Add a dimension. It takes the model's prefix only if the bare name is in use."""
        root = self.model.root
        for candidate in (name, self.model.name_for(name)):
            if candidate not in root.coords and candidate not in root.named_vars:
                self.model.add_coord(candidate, labels)
            if candidate in root.coords and np.array_equal(root.coords[candidate], labels):
                return candidate
        raise ValueError(
            f"The model already uses the name {name!r} for something else. Give this calibration "
            "its own `name=`."
        )

    def _dims(self, dims: Dims) -> tuple[str, ...] | None:
        return tuple(self.dimension(*item) for item in dims.items()) if dims else None

    def _is_distribution(self, value: Variable) -> bool:
        return is_random(value) and value not in self.model.root.rvs_to_values

    def _expression(self, prior: Tensor, shape: tuple[int, ...], label: str) -> Expression | None:
        return Expression.read(prior, shape, label, {*self._foreign, *self.model.root.basic_RVs})


def _require_shape(prior: Variable, shape: tuple[int, ...], label: str) -> None:
    actual = prior.type.shape
    fits = len(actual) <= len(shape) and all(
        a in (None, 1, b) for a, b in zip(actual[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise ValueError(
            f"The prior for {label!r} has shape {actual}, but must have shape {shape}."
        )


def _fixed(value: Any, shape: tuple[int, ...], dims: Dims, label: str) -> np.ndarray:
    if dims and len(dims) == 1 and hasattr(value, "items"):
        given = dict(value.items())
        known = [str(name) for name in next(iter(dims.values()))]
        order = locate_names(tidy_names(given, "priors"), known, f"priors[{label!r}]")
        value = np.full(shape, np.nan)
        value[order] = list(given.values())
    try:
        array = np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(
            f"The prior for {label!r} is {value!r}. Give a distribution such as "
            "`pm.Uniform.dist(low, high)`, a variable of your model, or "
            + (f"finite numbers of shape {shape} to fix it." if shape else "a number to fix it.")
        )
    return array
