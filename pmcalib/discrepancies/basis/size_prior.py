"""The default prior of a basis discrepancy's sd.

The share of a discrepancy that mimics theta is invisible, so its size is inferred from the rest,
which is often a few numbers. A prior that is flat in the logarithm of the sd, or that favours some
small value, then takes "too faint to see" for "absent", and theta's intervals are too short. One
that is flat in the sd itself makes them needlessly long. This one lies between: up to the misfit
before calibration its distribution function is a power of the sd, so it treats every level of noise
alike. `validation/basis_coverage.py` measures the result.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pmcalib.backend.runtime.types import Tensor

# The Weibull's shape, and its scale in units of the misfit. Chosen by hand, and checked by
# `validation/basis_coverage.py`.
_SHAPE = 0.6
_SCALE = 2.0
# Below this share of the scale the density levels off. A Weibull's pole would trap an optimiser.
_LEVEL = 1e-4


def size_prior(misfit: np.ndarray | float) -> Tensor:
    """The `.dist()` of `discrepancy_sd`, given the misfit before calibration."""
    return _BoundedWeibull.dist([pt.as_tensor(_SCALE * np.asarray(misfit))])


def _from_hazard(hazard: Tensor | float) -> Tensor | float:
    """The value, over the scale, at which ``-log(survival)`` is `hazard`."""
    return (hazard + _LEVEL**_SHAPE) ** (1 / _SHAPE) - _LEVEL


class _BoundedWeibullRV(SymbolicRandomVariable):
    name = "bounded_weibull"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("BoundedWeibull", "\\operatorname{BoundedWeibull}")

    @classmethod
    def rv_op(cls, scale: Tensor, *, size: object = None, rng: Tensor | None = None) -> Tensor:
        rng = normalize_rng_param(rng)
        shape = normalize_size_param(size)
        if rv_size_is_none(shape):
            shape = implicit_size_from_params(scale, ndims_params=cls.ndims_params)
        next_rng, hazard = pt.random.exponential(size=shape, rng=rng, return_next_rng=True)
        inputs = [rng, shape, scale]
        return cls(inputs=inputs, outputs=[next_rng, scale * _from_hazard(hazard)])(*inputs)


class _BoundedWeibull(PositiveContinuous):
    """By how much a Weibull variable exceeds a tiny level, given that it does."""

    rv_type = _BoundedWeibullRV
    rv_op = _BoundedWeibullRV.rv_op

    # PyMC registers these two as plain functions.
    def support_point(rv: Tensor, size: Tensor, scale: Tensor) -> Tensor:
        start = scale * _from_hazard(0.2)
        return start if rv_size_is_none(size) else pt.full(size, start)

    def logp(value: Tensor, scale: Tensor) -> Tensor:
        shifted = value / scale + _LEVEL
        hazard = shifted**_SHAPE - _LEVEL**_SHAPE
        density = pt.log(_SHAPE / scale) + (_SHAPE - 1) * pt.log(shifted) - hazard
        return pt.switch(value < 0, -np.inf, density)
