"""What a built-in problem holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.types import Bounds, IndexLike
from pmcalib.data.captions import INDEX, VALUE
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.inputs import Inputs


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


def runs_at(
    design: pd.DataFrame, y: np.ndarray, bounds: Bounds, index: IndexLike | None = None
) -> Ensemble:
    """The runs of a design, whose columns in `bounds` are the parameters."""
    t = design[list(bounds)]
    return Ensemble(x=design.drop(columns=t.columns), t=t, y=y, index=index, bounds=bounds)


def scaled(unit: np.ndarray, ranges: Bounds) -> pd.DataFrame:
    """A design on the unit cube, `(runs, inputs)`, in the `ranges` of its inputs."""
    inputs = Inputs.from_bounds(ranges)
    return inputs.to_frame(inputs.from_unit(unit))


def captioned[D: Dataset](data: D, output: str, **others: str) -> D:
    """The problem, with what its plots should call the output, and inputs or coordinates."""
    captions = {VALUE: output, **others}
    if data.runs is not None:
        runs = core(data.runs)
        if runs.index is not None and runs.index.rank == 1:
            [name] = runs.index.axis_names
            captions[INDEX] = captions.get(name, name)  # for field data on a grid with no name
        data = replace(data, runs=wrap(Ensemble, runs.captioned(captions)))
    if data.simulator is not None:
        program = replace(core(data.simulator), captions=captions)
        data = replace(data, simulator=wrap(Simulator, program))
    field = replace(core(data.field), captions={**core(data.field).captions, **captions})
    return replace(data, field=wrap(FieldData, field))
