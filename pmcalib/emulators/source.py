"""What a calibration model needs from a simulator or its stand-in."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.domain import MARGIN, Domain
from pmcalib.data.measurements import Measurements
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import Inputs
from pmcalib.gp.leave_out import LeftOut
from pmcalib.likelihood.approximation import Shortcut
from pmcalib.likelihood.layout import Layout, Values

if TYPE_CHECKING:  # fitting an emulator need not import PyMC
    from pmcalib.priors.declaration import Priors


@dataclass(frozen=True, eq=False)
class PosteriorRegion:
    """Where the posterior lies, for a source that can be faster or sharper there.

    Attributes
    ----------
    theta : (draws, parameters)
        The first is the most typical.
    precision : (cells,)
        The noise precision of each cell, against which an approximation's error is judged.
    n_measured : int or None
        How many of the sites are measured, if the layout is for `Predictor` alone. Its terms may
        then have a `basis` for each block.
    allowed : frozenset of Shortcut
        The approximations that the source may take. With none, its layout is exact.
    """

    theta: np.ndarray
    precision: np.ndarray
    n_measured: int | None = None
    allowed: frozenset[Shortcut] = frozenset(Shortcut)

    @classmethod
    def exact(cls, domain: Domain, points: Points) -> "PosteriorRegion":
        """For a layout whose mean and variance at each cell are exact at any theta."""
        # Fewer shapes change only the correlations between outputs.
        allowed = frozenset({Shortcut.FEWER_SHAPES})
        return cls(domain.parameters.centre[None], np.ones(len(points)), allowed=allowed)


def allows(region: PosteriorRegion | None, shortcut: Shortcut) -> bool:
    """Whether a layout may take the shortcut. That of the search for the mode may take any."""
    return region is None or shortcut in region.allowed


class Source(ABC):
    """The simulator's part of the model: its mean and covariance as a function of theta."""

    domain: Domain
    #: Its name in files and in posteriors' fingerprints, which must never change.
    kind: ClassVar[str]

    @property
    def identity(self) -> str:
        """Its `kind`, with any choice that changes a posterior and not its mean."""
        return self.kind

    @abstractmethod
    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        """The source at `points`. Its moments read `values["theta"]`, in natural units.

        With a region, it takes only the shortcuts that are allowed there, and lists them. Without
        one, it serves the search for the mode: it may be rough, and must have a gradient. If the
        `points` have units, that theta and the region's have a row for each site.
        """

    def why_one_theta(self) -> str | None:
        """If its layout cannot give each site a theta of its own: why not, and what to do."""
        return f"`{self.kind}` takes one theta for all the experiments. Use `GPEmulator`."

    def exact_layout(self, points: Points) -> Layout:
        """A layout with a gradient, whose mean and variance at each cell take no shortcut.

        For an emulator they are those of `predict`, at any theta.
        """
        return self.layout(points, None)

    def for_sites(self, x: TableLike | None) -> "Source":
        """The source with its controls and outputs known, which a function learns from `x`."""
        return self

    def for_field(self, field: Measurements) -> tuple["Source", Measurements]:
        """The source with its outputs known, and the field data under its names for `x`."""
        return self, field

    def control_order(self, controls: Inputs) -> np.ndarray:
        """Where each of its control inputs stands among those of some points."""
        return np.arange(len(controls))

    def inspect(self, points: Points) -> None:  # noqa: B027
        """Try a user's function over its bounds, and tell of what would spoil a fit."""

    def ignored(self, points: Points, among: list[int]) -> list[int]:
        """Which of these parameters change no output at the sites. An emulator cannot tell."""
        return []

    def declare(self, priors: "Priors") -> None:  # noqa: B027
        """Declare hyperparameters to sample, if it has any."""

    def typical_values(self) -> dict[str, np.ndarray]:
        """Plausible values of what `declare` declares, for sizing the other parts' priors."""
        return {}

    @property
    def jumps(self) -> bool:
        """Whether its layout for a region jumps with theta, and so has no gradient."""
        return False

    def output_range(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and greatest value of each output in the runs, if there are runs."""
        return None

    def run_inputs(self) -> np.ndarray:
        """Any stored runs on the unit cube, `(runs, inputs)`: encoded controls, then parameters."""
        return np.empty((0, 0))

    def as_surrogate(self, values: Values) -> "Surrogate | None":
        """The emulator that it is at these values of what it declares, if it is one."""
        return None

    def check_region(self, points: Points, region: PosteriorRegion, theta: np.ndarray) -> None:  # noqa: B027
        """Warn if the posterior draws `theta` lie where the layout for `region` is poor."""


class Surrogate(Source):
    """The core of an emulator: a source that predicts at any inputs, with an error."""

    def __repr__(self) -> str:
        sizes, choices = self.describe()
        return f"{self.kind}({'; '.join([*sizes, str(self.domain), *choices])})"

    def describe(self) -> tuple[list[str], list[str]]:
        """Phrases for its sizes, and for what its fit chose."""
        return [], []

    @abstractmethod
    def predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New arrays of means and variances, `(points, outputs)`, from natural units."""

    def predict_mean(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`predict` without the noise of a stochastic simulator, whatever reality is."""
        return self.predict(x, t)

    def run_noise(self, x: np.ndarray, t: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
        """The variance of one run about its predicted `mean`, if the simulator is stochastic."""
        return None

    def for_sites(self, x: TableLike | None) -> "Surrogate":
        return self

    def exact_layout(self, points: Points) -> Layout:
        """By default from `predict` itself, with finite differences."""
        from pmcalib.emulators.direct.predicted import predicted_layout

        return predicted_layout(lambda x, t, theta: self.predict(x, t), self.domain, points)

    def read_inputs(self, x: TableLike | None, t: TableLike) -> tuple[np.ndarray, np.ndarray]:
        """A user's inputs to `predict`, with a warning if they lie outside the design."""
        domain = self.domain
        controls, parameters = domain.read(x, t)
        if domain.covered.outside(parameters, MARGIN) or (
            domain.controls and domain.controls.outside(controls, MARGIN)
        ):
            # A few random runs stop well short of the box that they, and test points, come from:
            # n of them leave about 1/n of a range at each end, and over 6/n once in 400 times.
            runs = len(self.run_inputs())
            margin = float(np.clip(6 / runs, MARGIN, 0.3)) if runs else MARGIN
            domain.warn_of_sites(controls, "`x` has sites", margin)
            domain.warn_of_parameters(parameters, margin)
        return controls, parameters

    def as_surrogate(self, values: Values) -> "Surrogate":
        return self

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        """Predict the stored runs `rows` from those outside their folds, without refitting.

        `fold` gives every stored run a number from 0. For leave-one-out, most folds hold one run.
        """
        raise NotImplementedError
