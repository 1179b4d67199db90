"""The interface of trends and discrepancies."""

from abc import ABC, abstractmethod

import numpy as np

from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.types import Tensor
from pmcalib.data.points import Points
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Layout, Values
from pmcalib.priors.book import Priors


class Part(ABC):
    """An additive part of the model, bound to one problem."""

    #: Whether the model takes out of its layout whatever theta and the trend could do.
    orthogonal = False

    @abstractmethod
    def declare(self, priors: Priors) -> None:
        """Declare its parameters. `theta` and the noise's are already in `priors.values`."""

    @abstractmethod
    def layout(self, points: Points) -> Layout:
        """The part at any points. For prediction, the measured sites and cells come first."""

    def exact(self) -> "Part":
        """The same part with no approximation, which declares the same parameters and priors."""
        return self

    @property
    def is_provisional(self) -> bool:
        """Whether it is an approximation, which `refine` suits to the posterior."""
        return False

    def refine(
        self, values: Values, log_density: float, pull: np.ndarray, precision: np.ndarray
    ) -> bool:
        """Suit it to the mode at `values`. Return whether the search for that must be repeated.

        `pull` is the measurements' precision times their residuals, and `precision` its diagonal.
        """
        return False

    def check(self, values: Values) -> None:  # noqa: B027
        """Warn if the part does not suit the `values` at the posterior's mode."""

    def require_modular(self) -> None:  # noqa: B027
        """Refuse if a modular fit cannot fix its hyperparameters."""


class Specification(ABC):
    """The core of a discrepancy: what the user chose, before it meets a problem."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """What shapes the likelihood, in words that a saved posterior's fingerprint relies on."""

    @abstractmethod
    def bind(self, problem: Problem) -> Part:
        """Check this discrepancy against the problem, and size its priors."""

    def noise_prior(self, problem: Problem) -> Tensor | None:
        """A `.dist()` for `noise_sd`, if this discrepancy's method prescribes one."""
        return None


class Discrepancy[Core: Specification](Facade[Core]):
    """A user's description of how the simulator may differ from reality."""
