"""What a built-in problem holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.runtime.html import card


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
