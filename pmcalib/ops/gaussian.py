"""The structured Gaussian log density as an Op."""

from collections.abc import Sequence
from typing import Any

from pmcalib.numerics.gaussian import log_density
from pmcalib.ops.base import KernelOp, disconnected


class GaussianDensity(KernelOp):
    """`(mean, covariances, variances, Likelihood.pack(y))` to a `likelihood.Evaluation`.

    The gradients are outputs too, so the value and the gradient take one pass.
    """

    kernel = log_density
    ranks = (1,) * 7
    n_differentiable = (3, 1)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        return [*(cotangents[0][0] * gradient for gradient in outputs[1:4]), *disconnected(1)]
