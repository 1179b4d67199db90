"""The interface of trends and discrepancies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.facade import Facade
from pmcalib.backend.runtime.types import Tensor
from pmcalib.data.points import Points
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Layout, Values
from pmcalib.priors.declaration import Priors


class Residuals(NamedTuple):
    """How the whole model fits one part's measurements, whose covariance is `V`.

    Attributes
    ----------
    log_density : float
        Of all the measurements.
    pull : (measurements,)
        ``V^-1 (y - mean)``.
    precision : (measurements,)
        The diagonal of ``V^-1``.
    """

    log_density: float
    pull: np.ndarray
    precision: np.ndarray


class Part(ABC):
    """An additive part of the model, bound to one problem. It never changes."""

    #: Whether the model takes out of its layout whatever theta and the trend could do.
    orthogonal = False

    @abstractmethod
    def declare(self, priors: Priors) -> None:
        """Declare its parameters. `theta` and the noise's are already in `priors.values`."""

    @abstractmethod
    def layout(self, points: Points) -> Layout:
        """The part at any points. For prediction, the measured sites and cells come first."""

    def exact(self) -> "Part":
        """The same parameters and priors, with an exact likelihood and exact predictions."""
        return self

    def refine(
        self, values: Values, residuals: Callable[[], Residuals | None]
    ) -> tuple["Part", bool]:
        """The part suited to the mode at `values`, and whether to search for that again.

        A part that approximates measures its error here, so its successor must always replace it.
        `residuals` costs an evaluation of the likelihood, and gives None if that fails.
        """
        return self, False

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
