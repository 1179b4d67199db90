"""Let a variable's transform depend on other variables, without changing its distribution.

PyMC hands a transform only the inputs of its own variable. So the variable is wrapped in an Op
that has the others as a further input, and ignores them.
"""

import traceback
from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _icdf, _logcdf, _logprob
from pymc.logprob.transforms import Transform
from pymc.model.core import FrozenModel
from pytensor.graph import Apply

from pmcalib.backend.compiled.interpreter import Passing
from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flow.op import FromNormal, ToNormal
from pmcalib.inference.start import Whitened


class _Inner(Transform):
    """A transform of the wrapped distribution, called with the wrapper's inputs."""

    def __init__(self, own: Transform | None) -> None:
        self.own = own
        self.name = "" if own is None else own.name

    def forward(self, value: Tensor, dist: Tensor, given: Tensor) -> Tensor:
        return value if self.own is None else self.own.forward(value, *dist.owner.inputs)

    def backward(self, value: Tensor, dist: Tensor, given: Tensor) -> Tensor:
        # PyMC renames the result, so that must not be the model's own value variable.
        return value.copy() if self.own is None else self.own.backward(value, *dist.owner.inputs)

    def log_jac_det(self, value: Tensor, dist: Tensor, given: Tensor) -> Tensor:
        if self.own is None:
            return pt.zeros(())
        return self.own.log_jac_det(value, *dist.owner.inputs).sum()


class Straightened(Transform):
    """A variable's default transform, and then its block of a flow.

    Parameters
    ----------
    buffer : callable
        Returns the result of `pack_flow`. It is first called when a graph needs the transform.
    before : Transform or None
        The one that this replaces.
    shape : tuple of int
        Of the transformed value.
    """

    name = "straightened"

    def __init__(
        self, buffer: Callable[[], np.ndarray], before: Transform | None, shape: tuple[int, ...]
    ) -> None:
        self.buffer = buffer
        self.shape = shape
        self.before = _Inner(before)
        self.base = _Inner(unwhitened(before))

    def forward(self, value: Tensor, dist: Tensor, given: Tensor) -> Tensor:
        free = self.base.forward(value, dist, given)
        if _within_smc():
            return free
        return self._block(ToNormal().run(join([given, free]), self.buffer())[0])

    def backward(self, value: Tensor, dist: Tensor, given: Tensor) -> Tensor:
        free = value if _within_smc() else self._block(self._push(value, given))
        return self.base.backward(free, dist, given)

    def log_jac_det(self, value: Tensor, dist: Tensor, given: Tensor) -> Tensor:
        if _within_smc():
            return self.base.log_jac_det(value, dist, given)
        pushed = self._push(value, given)
        return pushed[-1] + self.base.log_jac_det(self._block(pushed), dist, given)

    def _push(self, value: Tensor, given: Tensor) -> Tensor:
        return FromNormal().run(join([given, value]), self.buffer())[0]

    def _block(self, out: Tensor) -> Tensor:
        if len(self.shape) == 1:
            return pt.specify_shape(out[:-1], self.shape)
        return out[:-1].reshape(self.shape) if self.shape else out[0]


def _within_smc() -> bool:
    """Whether `pm.sample_smc` is building the graph, which PyMC gives no other way to tell.

    It begins at the prior, which a flow that suits the posterior would distort beyond its moves.
    A frozen model keeps its flow, since it shares its graphs between samplers.
    """
    models = [
        frame.f_locals.get("model")
        for frame, _ in traceback.walk_stack(None)
        if str(frame.f_globals.get("__name__")).startswith("pymc.smc")
    ]
    return bool(models) and not any(isinstance(model, FrozenModel) for model in models)


class _GuidedRV(SymbolicRandomVariable, Passing):
    """`(dist, given)` to a draw of `dist`."""

    transform: Straightened
    #: The inputs that its distribution depends on.
    n_defining = 1

    def dist_params(self, node: Apply) -> Sequence[Tensor]:
        inner = node.inputs[0].owner
        return inner.op.dist_params(inner)


@_logprob.register(_GuidedRV)
def _log_density(
    op: _GuidedRV, values: Sequence[Tensor], dist: Tensor, given: Tensor, **kwargs: object
) -> Tensor:
    return pm.logp(dist, values[0], warn_rvs=False)


@_logcdf.register(_GuidedRV)
def _log_cdf(op: _GuidedRV, value: Tensor, dist: Tensor, given: Tensor, **kwargs: object) -> Tensor:
    return pm.logcdf(dist, value, warn_rvs=False)


@_icdf.register(_GuidedRV)
def _quantile(
    op: _GuidedRV, value: Tensor, dist: Tensor, given: Tensor, **kwargs: object
) -> Tensor:
    return pm.icdf(dist, value, warn_rvs=False)


@_support_point.register(_GuidedRV)
def _median(op: _GuidedRV, rv: Tensor, dist: Tensor, given: Tensor) -> Tensor:
    return op.transform.backward(pt.zeros(op.transform.shape), dist, given)


@_change_dist_size.register(_GuidedRV)
def _resize(op: _GuidedRV, rv: Tensor, new_size: object, expand: bool = False) -> Tensor:
    return change_dist_size(unguided(rv), new_size, expand)


def attach(model: pm.Model, rv: Tensor, transform: Straightened, earlier: Sequence[Tensor]) -> None:
    """Give a free variable this transform, which reads the `earlier` ones that were attached.

    It changes `rv` in place, so that everything which was built from it still is.
    """
    node = rv.owner
    dist = Apply(node.op, node.inputs, [out.type() for out in node.outputs]).outputs[rv.index]
    pieces = [v.owner.op.transform.base.forward(v, *v.owner.inputs) for v in earlier]
    given = pt.as_tensor(join(pieces))
    inputs = [dist.type(), given.type()]
    op = _GuidedRV(inputs=inputs, outputs=[inputs[0].copy()], ndim_supp=node.op.ndim_supp)
    op.transform = transform
    op.name = getattr(node.op, "name", None)
    op._print_name = getattr(node.op, "_print_name", None)  # noqa: SLF001
    rv.owner = rv.index = None
    Apply(op, [dist, given], [rv])
    _set_transform(model, rv, transform)


def detached_copy(model: pm.Model) -> pm.Model:
    """A copy with every `attach` undone, and without the `initval`s that PyMC refuses to copy."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), rvs_to_initial_values={})
    detach(copy := view.copy())
    return copy


def detach(model: pm.Model) -> None:
    """Undo `attach` for every variable of the model."""
    for rv in model.free_RVs:
        if (dist := unguided(rv)) is not rv:
            before = rv.owner.op.transform.before.own
            node = dist.owner
            rv.owner = rv.index = None
            Apply(node.op, node.inputs, [rv if v is dist else v.type() for v in node.outputs])
            _set_transform(model, rv, before)


def _set_transform(model: pm.Model, rv: Tensor, transform: Transform | None) -> None:
    value = model.rvs_to_values[rv]
    value.name = rv.name if transform is None else f"{rv.name}_{transform.name}__"
    model.rvs_to_transforms[rv] = value.tag.transform = transform


def unguided(variable: Tensor) -> Tensor:
    """The variable or, if it has been wrapped, its distribution, whose inputs are its real ones."""
    wrapped = variable.owner is not None and isinstance(variable.owner.op, _GuidedRV)
    return variable.owner.inputs[0] if wrapped else variable


def unwhitened(transform: Transform | None) -> Transform | None:
    """The transform without what was added to suit one posterior."""
    return transform.base if isinstance(transform, Whitened | Straightened) else transform
