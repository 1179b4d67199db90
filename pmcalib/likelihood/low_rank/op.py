"""The low-rank likelihood's log density as an Op."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph import Apply, FunctionGraph, node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Tensor


class LowRankDensity(PythonCall):
    """`FlatMoments`, and the buffer unless that is given here, to the value and its gradients."""

    n_differentiable = (3, 1)

    def __init__(
        self,
        density: Callable[..., list[np.ndarray]],
        buffer: np.ndarray | None,
        *,
        gradient: bool = True,
    ) -> None:
        def function(*inputs: np.ndarray) -> list[np.ndarray]:
            with one_blas_thread():
                return density(
                    inputs[:3], inputs[3] if buffer is None else buffer, gradient=gradient
                )

        super().__init__(function, [(None,)] * 4)  # type: ignore[list-item]
        self.arguments = (density, buffer)
        self.gradient = gradient

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        if not self.gradient:
            outputs = LowRankDensity(*self.arguments)(*inputs)
        return [cotangents[0][0] * gradient for gradient in outputs[1:]]


@register_specialize
@node_rewriter([LowRankDensity])
def _skip_unused_low_rank_gradient(fgraph: FunctionGraph, node: Apply) -> Sequence[Tensor] | None:
    if not node.op.gradient or any(fgraph.clients[out] for out in node.outputs[1:]):
        return None
    return LowRankDensity(*node.op.arguments, gradient=False)(*node.inputs)
