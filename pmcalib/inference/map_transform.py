"""The learned map as PyMC transforms, each of which reads the variables that come before its own.

PyMC hands a transform only the inputs of its own variable. So the variable is wrapped in an Op
that has the earlier ones as a further input, and ignores them. PyMC takes those inputs for
dependences, so this is done only to a private copy of a model, for a sampler.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply

from pmcalib.backend.compiled.interpreter import Passing
from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.editing import set_transform
from pmcalib.inference.flow.op import FromNormal, ToNormal
from pmcalib.inference.start import unwhitened


class Straightened(Transform):
    """From standard normal values through one block of a flow, and then PyMC's own transform.

    Its methods take the wrapper's inputs: the variable's distribution `dist`, and the
    unconstrained values `earlier` of the variables before it, end to end.

    Parameters
    ----------
    block : array
        From `pack_flow`.
    base : Transform or None
        PyMC's own.
    shape : tuple of int
        Of the unconstrained value.
    """

    name = "straightened"

    def __init__(self, block: np.ndarray, base: Transform | None, shape: tuple[int, ...]) -> None:
        self.block = block
        self.base = base
        self.shape = shape

    def unconstrain(self, value: Tensor, dist: Tensor) -> Tensor:
        """PyMC's own transform alone."""
        return value if self.base is None else self.base.forward(value, *dist.owner.inputs)

    def forward(self, value: Tensor, dist: Tensor, earlier: Tensor) -> Tensor:
        joined = join([earlier, self.unconstrain(value, dist)])
        return self._split(ToNormal().run(joined, self.block)[0])[0]

    def backward(self, value: Tensor, dist: Tensor, earlier: Tensor) -> Tensor:
        free, _ = self._from_normal(value, earlier)
        # PyMC renames the result, so that must be a variable of its own.
        return free.copy() if self.base is None else self.base.backward(free, *dist.owner.inputs)

    def log_jac_det(self, value: Tensor, dist: Tensor, earlier: Tensor) -> Tensor:
        free, log_jacobian = self._from_normal(value, earlier)
        if self.base is None:
            return log_jacobian
        return log_jacobian + self.base.log_jac_det(free, *dist.owner.inputs).sum()

    def _from_normal(self, value: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
        return self._split(FromNormal().run(join([earlier, value]), self.block)[0])

    def _split(self, result: Tensor) -> tuple[Tensor, Tensor]:
        """A flow's result holds the block's values, and then the log of its Jacobian."""
        if len(self.shape) == 1:
            values = pt.specify_shape(result[:-1], self.shape)
        else:
            values = result[:-1].reshape(self.shape) if self.shape else result[0]
        return values, result[-1]


class _MappedRV(SymbolicRandomVariable, Passing):
    """From `(dist, earlier)` to a draw of `dist`."""

    transform: Straightened


@_logprob.register(_MappedRV)
def _log_density(
    op: _MappedRV, values: Sequence[Tensor], dist: Tensor, earlier: Tensor, **kwargs: object
) -> Tensor:
    return pm.logp(dist, values[0], warn_rvs=False)


@_support_point.register(_MappedRV)
def _median(op: _MappedRV, rv: Tensor, dist: Tensor, earlier: Tensor) -> Tensor:
    return op.transform.backward(pt.zeros(op.transform.shape), dist, earlier)


def straighten(
    model: pm.Model,
    variables: Sequence[Tensor],
    blocks: Sequence[np.ndarray],
    shapes: Sequence[tuple[int, ...]],
) -> None:
    """Give free variables the `blocks` of one flow. Each must follow those that its prior reads.

    They are changed in place, so that everything which was built from them still is.
    """
    earlier: list[Tensor] = []
    for rv, block, shape in zip(variables, blocks, shapes, strict=True):
        transform = Straightened(block, unwhitened(model.rvs_to_transforms[rv]), shape)
        node = rv.owner
        dist = Apply(node.op, node.inputs, [out.type() for out in node.outputs]).outputs[rv.index]
        given = pt.as_tensor(join(earlier))
        inputs = [dist.type(), given.type()]
        op = _MappedRV(inputs=inputs, outputs=[inputs[0].copy()], ndim_supp=node.op.ndim_supp)
        op.transform = transform
        rv.owner = None
        rv.index = None
        Apply(op, [dist, given], [rv])
        set_transform(model, rv, transform)
        earlier.append(transform.unconstrain(rv, dist))
