"""Start a variable at the posterior's mode, and let the sampler see it at the posterior's scale.

Neither changes the model's density. Samplers jitter their starts by one unit of the space they
work in and learn a scale for each axis, so a thin, tilted posterior defeats them unless that space
is whitened. `Model.set_initval` would give a start too, but it makes `pm.do`, `pm.observe` and
`pm.compute_log_likelihood` refuse the model.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op

from pmcalib.backend.runtime.types import Tensor


@dataclass(frozen=True, eq=False)
class Start:
    """A variable's mode, and its posterior in the default unconstrained space.

    That posterior is about ``centre + root @ z`` for standard normal `z`; `root` is lower
    triangular.
    """

    value: np.ndarray
    centre: np.ndarray
    root: np.ndarray


class Whitened(Transform):
    """A variable's default transform, followed by the linear map of a `Start`."""

    name = "whitened"

    def __init__(self, base: Transform | None, start: Start, ndim_supp: int) -> None:
        self.base = base
        self.centre = start.centre
        self.root = start.root
        self.ndim_supp = ndim_supp

    def _apply(self, matrix: np.ndarray, value: Tensor) -> Tensor:
        if self.centre.ndim != 1 or len(matrix) == 1:
            return value * np.diag(matrix).reshape(self.centre.shape)
        return (value[..., None, :] * matrix).sum(axis=-1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = value if self.base is None else self.base.forward(value, *inputs)
        return self._apply(np.linalg.inv(self.root), free - self.centre)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = self.centre + self._apply(self.root, value)
        return free if self.base is None else self.base.backward(free, *inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        log_scales = np.log(np.diag(self.root)).reshape(self.centre.shape)
        if self.base is None:
            return (pt.zeros_like(value) + log_scales).sum(axis=tuple(range(-self.ndim_supp, 0)))
        base = self.base.log_jac_det(self.centre + self._apply(self.root, value), *inputs)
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


def start_at(dist: Tensor, start: Start) -> tuple[Tensor, Transform]:
    """A copy of an unregistered distribution that starts at `start`, and its transform."""
    node = dist.owner
    op: Op = object.__new__(_started_type(node.op.__class__))
    vars(op).update(vars(node.op), start=start.value)
    outputs = Apply(op, node.inputs, [output.type() for output in node.outputs]).outputs
    return outputs[dist.index], Whitened(
        _default_transform(node.op, dist), start, node.op.ndim_supp
    )
