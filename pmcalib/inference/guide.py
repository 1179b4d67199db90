"""Choose the variables that share a flow, and learn it when a sampler first needs it.

The flow only changes the coordinates that a sampler sees, so a poor one costs speed and no more.
It is learned late so that building stays quick, and so that it suits the finished model, with the
user's own variables and terms.
"""

import threading
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm

from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flow.cliffs import SAFE, STEEP
from pmcalib.inference.flow.op import pack_flow
from pmcalib.inference.guided import Straightened, attach, unguided
from pmcalib.inference.start import Start
from pmcalib.inference.target import (
    MOST_DIMENSIONS,
    Region,
    Target,
    can_guide,
    count_values,
    is_tuned,
)
from pmcalib.inference.variables import free_parents, value_shape

_LOCK = threading.RLock()


class Guide:
    """One flow over some of a model's free variables.

    Attributes
    ----------
    variables : list
        In the flow's order.
    starts : dict
        By name, for those whose posterior is roughly known.
    """

    def __init__(self, model: pm.Model, region: Region | None = None) -> None:
        self.variables: list[Tensor] = []
        self.starts: dict[str, Start] = {}
        self._model: pm.Model | None = model
        self._region = region
        self._buffers = list[np.ndarray]()

    @property
    def is_open(self) -> bool:
        """Whether it can still take more variables."""
        return self._model is not None

    def add(self, variables: Sequence[Tensor]) -> None:
        """Give these their transforms. Each must come after those that its prior depends on."""
        assert self._model is not None
        for rv in variables:
            before = self._model.rvs_to_transforms[rv]
            shape = value_shape(self._model, rv)
            transform = Straightened(partial(self.buffer, len(self.variables)), before, shape)
            attach(self._model, rv, transform, self.variables)
            rv.owner.op.guide = self
            self.variables.append(rv)

    def buffer(self, index: int) -> np.ndarray:
        """The flow's block for one of the variables."""
        with _LOCK:
            if self._model is not None:
                with one_blas_thread():
                    target = Target(self._model, self.variables, self.starts, self._region)
                    flow, beyond = target.learn()
                blocks = target.blocks[: len(self.variables)]
                pack = partial(pack_flow, slow=beyond > SAFE, steep=beyond > STEEP)
                self._buffers = [pack(flow, block) for block in blocks]
                self._model = None
                self._region = None
                self.variables = []
        return self._buffers[index]


def guide_variables(
    model: pm.Model,
    first: Sequence[Tensor],
    rest: Sequence[Tensor],
    starts: Mapping[str, Start],
    *,
    reorder: bool = False,
    region: Region | None = None,
) -> None:
    """Put these free variables under a flow, if they are few enough and all can be.

    They join the flow of any that already has one. With `reorder`, a trial decides in which order
    the `first` ones come: on a thin ridge, those that the others fix must be last.
    """
    every = list(dict.fromkeys([*first, *rest]))
    guides = [rv.owner.op.guide for rv in every if unguided(rv) is not rv]
    guide = next((g for g in guides if g.is_open), None) or Guide(model, region)
    # What is whitened but has no start is settled by other data, and stays as it is.
    new = [
        rv for rv in every if unguided(rv) is rv and (rv.name in starts or not is_tuned(model, rv))
    ]
    if not new or not all(map(can_guide, new)):
        return
    if count_values(model, [*guide.variables, *new]) > MOST_DIMENSIONS:
        return
    guide.starts.update(starts)
    leading = [rv for rv in new if rv in first]
    if reorder and len(leading) > 1 and not guides:
        with one_blas_thread():
            target = Target(model, new, guide.starts, region)
            new = target.trial_order(len(leading)) + new[len(leading) :]
    guide.add(_parents_first(model, new))


def choose_variables(model: pm.Model, first: Sequence[Tensor]) -> list[Tensor]:
    """As many free variables as a flow can take, the `first` and the small ones before the others.

    It is empty unless all that are left over have starts at which to hold them.
    """
    chosen: list[Tensor] = []
    for rv in sorted(
        model.free_RVs,
        key=lambda rv: (is_tuned(model, rv), rv not in first, count_values(model, [rv])),
    ):
        if can_guide(unguided(rv)) and count_values(model, [*chosen, rv]) <= MOST_DIMENSIONS:
            chosen.append(rv)
        elif not is_tuned(model, rv):
            return []
    return [rv for rv in model.free_RVs if rv in chosen]


def _parents_first(model: pm.Model, variables: Sequence[Tensor]) -> list[Tensor]:
    ordered = (p for rv in variables for p in free_parents(model, [rv]) if p in variables)
    return list(dict.fromkeys(ordered))
