"""The interface of trends and discrepancies."""

from abc import ABC, abstractmethod
from typing import Any

from pmcalib.data.points import Points
from pmcalib.models.priors import Priors
from pmcalib.models.problem import Problem
from pmcalib.numerics.layout import Layout


class Part(ABC):
    """An additive part of the model, bound to one problem."""

    @abstractmethod
    def declare(self, priors: Priors) -> None:
        """Declare its parameters. `theta` and the noise's are already in `priors.values`."""

    @abstractmethod
    def layout(self, points: Points) -> Layout:
        """The part at any points. For prediction, the measured sites and cells come first."""


class Discrepancy(ABC):
    """A user's description of how the simulator may differ from reality."""

    @abstractmethod
    def _bind(self, problem: Problem) -> Part:
        """Check this discrepancy against the problem, and size its priors."""

    def _noise_prior(self, problem: Problem) -> Any:
        """A `.dist()` for `noise_sd`, if this discrepancy's method prescribes one."""
        return None
