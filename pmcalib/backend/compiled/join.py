"""Lay arrays or tensors end to end, with a gradient that compiles quickly."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Op, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.rewriting.basic import register_specialize

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.types import ArrayLike, Tensor, Value

_NOTHING = np.empty(0)


def join(pieces: Sequence[Value | ArrayLike]) -> Value:
    """Flatten and concatenate arrays or tensors into one float vector."""
    if not is_symbolic(*pieces):
        return np.concatenate((_NOTHING, *pieces), axis=None)
    flat = [pt.as_tensor(piece).astype("float64").ravel() for piece in pieces]
    flat = [vector for vector in flat if vector.type.shape != (0,)] or flat[:1]
    return flat[0] if len(flat) == 1 else Concatenate()(*flat)


class Concatenate(Op):
    """`pt.concatenate` of vectors, whose own gradient takes Numba seconds to compile."""

    __props__ = ()

    def make_node(self, *vectors: Tensor) -> Apply:
        return Apply(self, vectors, [pt.concatenate(vectors).type()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        outputs[0][0] = np.concatenate(inputs)

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        [given] = cotangents
        sizes = [vector.type.shape[0] for vector in inputs]

        def start(i: int) -> int | Tensor | None:
            """Counted from whichever end needs no length at run time."""
            if None not in sizes[:i]:
                return sum(sizes[:i])
            if None not in sizes[i:]:
                return -sum(sizes[i:]) or None
            return sum(vector.shape[0] for vector in inputs[:i])

        # A length of 1 must show in the type, or it would not broadcast.
        return [
            given[start(i)][None] if size == 1 else given[start(i) : start(i + 1)]
            for i, size in enumerate(sizes)
        ]


@_vectorize_node.register(Concatenate)
def _vectorize(op: Concatenate, node: Apply, *batched: Tensor) -> Apply | list[Tensor]:
    plain = pt.concatenate(node.inputs).owner
    return _vectorize_node(plain.op, plain, *batched)


@register_specialize
@node_rewriter([Concatenate])
def _lower_pmcalib_join(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    """By this stage the gradient has been taken."""
    return [pt.concatenate(node.inputs)]
