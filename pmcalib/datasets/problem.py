"""What a built-in problem holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset:
    """A test problem. What a problem does not have is None.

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

    field: FieldData | None = None
    runs: Ensemble | None = None
    simulator: Any = None
    theta: Mapping[str, float] | None = None
    reality: Callable[..., Any] | None = None
