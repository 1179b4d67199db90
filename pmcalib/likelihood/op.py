"""The structured Gaussian log density as an Op."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Apply, Constant, FunctionGraph

from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.runtime.types import Tensor
from pmcalib.backend.tapes import rewrite  # noqa: F401 - registers itself with PyTensor
from pmcalib.likelihood.density import EVERYTHING, VALUE, log_density


class GaussianDensity(CompiledOp):
    """`(*FlatMoments, Likelihood.pack(y), wanted)` to the fields of an `Evaluation`.

    The gradients are outputs too, so the value and the gradient take one pass.
    """

    function = log_density
    ranks = (1,) * 8
    n_differentiable = (3, 1)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        if not _wants_everything(inputs):
            outputs = self.run(*inputs[:-1], EVERYTHING)
        return [cotangents[0][0] * gradient for gradient in outputs[1:4]]

    def lighten(self, graph: FunctionGraph, node: Apply) -> Sequence[Tensor] | None:
        """Metropolis and SMC use the value alone, which takes a third of the work."""
        if not _wants_everything(node.inputs) or any(graph.clients[o] for o in node.outputs[1:]):
            return None
        return self.run(*node.inputs[:-1], VALUE)


def _wants_everything(inputs: Sequence[Tensor]) -> bool:
    return isinstance(inputs[-1], Constant) and np.array_equal(inputs[-1].data, EVERYTHING)
