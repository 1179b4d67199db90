"""What a built-in problem holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownTruth[R: Ensemble | None, S: Simulator | None](Dataset[R, S]):
    """A problem that has `theta` and `reality`."""

    theta: Mapping[str, float]
    reality: Callable[..., np.ndarray]
