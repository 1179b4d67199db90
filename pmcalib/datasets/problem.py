"""What a built-in problem holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.html import card
from pmcalib.data.captions import INDEX, VALUE
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset[R: Ensemble | None, S: Simulator | None]:
    """A test problem. What a problem does not have is None, and its type says which those are.

    Attributes
    ----------
    field : FieldData
    runs : Ensemble
    simulator : Simulator
    theta : dict
        The true parameters.
    reality : callable
        From control inputs to the true output, without noise.
    """

    field: FieldData
    runs: R
    simulator: S
    theta: Mapping[str, float] | None = None
    reality: Callable[..., np.ndarray] | None = None

    def _repr_html_(self) -> str:
        facts = {}
        for name, value in vars(self).items():
            if isinstance(value, Mapping):
                items = (f"{k} = {v:.6g}" if name == "theta" else k for k, v in value.items())
                facts[name] = ", ".join(items)
            elif value is not None:
                facts[name] = "a function" if callable(value) else repr(value)
        return card("Dataset", "", [facts])


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownTruth[R: Ensemble | None, S: Simulator | None](Dataset[R, S]):
    """A problem that has `theta` and `reality`."""

    theta: Mapping[str, float]
    reality: Callable[..., np.ndarray]


def captioned[D: Dataset](data: D, output: str, **others: str) -> D:
    """The problem, with what its plots should call the output, and inputs or coordinates."""
    captions = {VALUE: output, **others}
    if data.runs and (index := core(data.runs).index) and index.rank == 1:
        [name] = index.axis_names
        captions[INDEX] = captions.get(name, name)  # for field data on a grid with no name
    field = wrap(
        FieldData, replace(core(data.field), captions={**core(data.field).captions, **captions})
    )
    runs = data.runs and wrap(Ensemble, core(data.runs).captioned(captions))
    simulator = data.simulator and wrap(Simulator, replace(core(data.simulator), captions=captions))
    return replace(data, field=field, runs=runs, simulator=simulator)
