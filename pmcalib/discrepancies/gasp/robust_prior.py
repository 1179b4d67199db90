"""The priors of Gu (2019): jointly robust for ranges and nugget, and 1 / variance for the noise."""

from collections.abc import Sequence
from math import lgamma, log

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform

from pmcalib.backend.runtime.types import Tensor
from pmcalib.discrepancies.problem import Problem


def reference_noise(problem: Problem) -> Tensor:
    """A prior for `noise_sd` that is flat in its logarithm for all purposes, yet proper.

    Its constants were chosen by hand: one sd in the logarithm is a factor of 400.
    """
    return pm.LogNormal.dist(np.log(problem.noise_spread() / 4), 6.0)


class JointlyRobustRV(SymbolicRandomVariable):
    """The logarithms of positive terms whose sum is Gamma and whose shares are flat Dirichlet.

    The logarithms are the variable itself, because the terms' own mode can lie at zero.
    """

    name = "JointlyRobust"
    extended_signature = "[rng]->[rng],(k)"
    _print_name = ("JointlyRobust", "\\operatorname{JointlyRobust}")
    gamma: tuple[float, float]
    guess: np.ndarray


def jointly_robust(shape: float, rate: float, guess: np.ndarray) -> Tensor:
    """The unregistered variable. `guess` holds plausible logarithms, to start a search from."""
    rng = pytensor.shared(np.random.default_rng())
    inner = rng.type()
    shapes = np.append(np.ones(len(guess)), shape)
    next_rng, gammas = pt.random.gamma(shapes, scale=1.0, rng=inner, return_next_rng=True)
    terms = gammas[:-1] * (gammas[-1] / rate / gammas[:-1].sum())
    op = JointlyRobustRV(
        inputs=[inner], outputs=[next_rng, pt.specify_shape(pt.log(terms), len(guess))]
    )
    op.gamma = (shape, rate)
    op.guess = guess
    return op(rng)


@_logprob.register(JointlyRobustRV)
def _log_density(
    op: JointlyRobustRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: object
) -> Tensor:
    """For `k` terms of sum `t`: ``log Gamma(t) + log (k - 1)! - (k - 1) log t``, and a Jacobian."""
    [value] = values
    shape, rate = op.gamma
    count = len(op.guess)
    # The tiny term stops PyTensor from making a log-sum-exp of this, which is slow to compile.
    total = pt.exp(value).sum(axis=-1) + 1e-300
    constant = shape * log(rate) - lgamma(shape) + lgamma(count)
    return (shape - count) * pt.log(total) - rate * total + value.sum(axis=-1) + constant


@_support_point.register(JointlyRobustRV)
def _guess(op: JointlyRobustRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.as_tensor(op.guess)


class _SoftRoot(Transform):
    """Each term is ``softplus(z / 2)^2 / rate``.

    Small terms are still seen by their logarithm. But there the prior ends in a doubly exponential
    wall, on which NUTS diverges, and here it ends in a Gaussian one.
    """

    name = "softroot"
    ndim_supp = 1

    def __init__(self, rate: float) -> None:
        self._shift = log(rate)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = pt.exp((value + self._shift) / 2)
        return 2 * (root + pt.log(-pt.expm1(-root)))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return 2 * pt.log(pt.softplus(value / 2)) - self._shift

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root = pt.softplus(value / 2)
        return (value / 2 - root - pt.log(root)).sum(axis=-1)


@_default_transform.register(JointlyRobustRV)
def _transform(op: JointlyRobustRV, rv: Tensor) -> Transform:
    return _SoftRoot(op.gamma[1])
