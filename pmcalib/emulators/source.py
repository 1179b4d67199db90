"""What a calibration model needs from a simulator or its stand-in."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.numerics.layout import Layout


@dataclass(frozen=True, eq=False)
class Focus:
    """Where the posterior lies, for a source that can be faster or sharper there.

    Attributes
    ----------
    theta : (draws, parameters)
        The first is the most typical.
    precision : (cells,)
        The noise precision of each cell, against which an approximation's error is judged.
    """

    theta: np.ndarray
    precision: np.ndarray


class Source(ABC):
    """The simulator's part of the model: its mean and covariance as a function of theta."""

    _domain: Domain

    @abstractmethod
    def _layout(self, points: Points, focus: Focus | None) -> Layout:
        """The source at `points`. Its moments read `values["theta"]`, in natural units.

        Without a focus, the layout serves the search for the mode and must have a gradient.
        """

    def _declare(self, priors: Any) -> None:  # noqa: B027
        """Declare hyperparameters to sample, on a `models.priors.Priors`."""

    def _typical_values(self) -> dict[str, np.ndarray]:
        """Plausible values of what `_declare` declares, for sizing the other parts' priors."""
        return {}

    @property
    def _jumps(self) -> bool:
        """Whether the focused layout jumps with theta, and so has no gradient."""
        return False

    def _output_range(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and greatest value of each output in the runs, if there are runs."""
        return None

    def _check_focus(self, points: Points, focus: Focus, theta: np.ndarray) -> None:  # noqa: B027
        """Warn if the posterior draws `theta` lie where the focused layout is poor."""
