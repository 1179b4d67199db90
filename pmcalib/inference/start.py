"""Start a variable at the posterior's mode, and let the sampler see it at the posterior's scale.

Neither changes the model's density. Samplers jitter their starts by one unit of the space they
work in and learn a scale for each axis, so a thin, tilted posterior defeats them unless that space
is whitened. `Model.set_initval` would give a start too, but it makes `pm.do`, `pm.observe` and
`pm.compute_log_likelihood` refuse the model.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.transforms import Transform
from pytensor.graph import Op

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.editing import set_transform


@dataclass(frozen=True, eq=False)
class Start:
    """A variable's mode, and its posterior in the default unconstrained space.

    That posterior is about ``centre + root @ z`` for standard normal `z`; `root` is lower
    triangular, or else a vector that holds its diagonal.
    """

    value: np.ndarray
    centre: np.ndarray
    root: np.ndarray


class Whitened(Transform):
    """A variable's default transform, followed by the linear map of a `Start`."""

    name = "whitened"

    def __init__(self, base: Transform | None, start: Start, ndim_supp: int) -> None:
        self.base = base
        self.ndim_supp = ndim_supp
        self.centre = start.centre
        self.scales = start.root if start.root.ndim == 1 else np.diag(start.root)
        self.is_diagonal = start.root.ndim == 1 or start.centre.ndim != 1 or start.centre.size == 1
        self.root = self.scales if self.is_diagonal else start.root

    def _times(self, matrix: np.ndarray, value: Tensor) -> Tensor:
        if self.is_diagonal:
            return value * matrix.reshape(self.centre.shape)
        return (value[..., None, :] * matrix).sum(axis=-1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = value if self.base is None else self.base.forward(value, *inputs)
        inverse = 1 / self.root if self.is_diagonal else np.linalg.inv(self.root)
        return self._times(inverse, free - self.centre)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = self.centre + self._times(self.root, value)
        return free if self.base is None else self.base.backward(free, *inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        log_scales = np.log(self.scales).reshape(self.centre.shape)
        if self.base is None:
            return (pt.zeros_like(value) + log_scales).sum(axis=tuple(range(-self.ndim_supp, 0)))
        base = self.base.log_jac_det(self.centre + self._times(self.root, value), *inputs)
        return base + (log_scales if base.ndim == log_scales.ndim else log_scales.sum(axis=-1))


class _Started:
    """Mixed into a random variable's Op to give it another support point."""

    start: np.ndarray


@_support_point.register(_Started)
def _start_of(op: _Started, rv: Tensor, *inputs: Tensor) -> Tensor:
    return (
        pt.broadcast_to(op.start, rv.shape)
        if None in rv.type.shape
        else pt.full(rv.type.shape, op.start)
    )


@cache
def _started_type(base: type) -> type:
    return type(base)(base.__name__, (_Started, base), {})  # type: ignore[misc]


def whiten(model: pm.Model, rv: Tensor, start: Start) -> None:
    """Have a free variable begin at `start`, and be sampled at its scale.

    It is changed in place, so that everything which was built from it still is.
    """
    op = rv.owner.op
    started: Op = object.__new__(_started_type(op.__class__))
    vars(started).update(vars(op), start=start.value)
    rv.owner.op = started
    set_transform(model, rv, Whitened(model.rvs_to_transforms[rv], start, op.ndim_supp))


def is_whitened(model: pm.Model, rv: Tensor) -> bool:
    """Whether a builder has given this free variable a start."""
    return isinstance(model.rvs_to_transforms[rv], Whitened)


def unwhitened(transform: Transform | None) -> Transform | None:
    """PyMC's own transform, without what was added to suit one posterior."""
    return transform.base if isinstance(transform, Whitened) else transform
