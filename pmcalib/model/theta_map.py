"""From a calibration's parameters to the theta that one source sees at each of its sites."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.likelihood.layout import Layout, Values
from pmcalib.model.varying.varied import Varied


@dataclass(frozen=True, eq=False)
class ThetaMap:
    """Every site has the same theta: all of the calibration's parameters, or some of them.

    `varying.units.UnitMap` is the map under which sites differ.

    Attributes
    ----------
    columns : (source's parameters,) int
        Where each of the source's parameters stands in the calibration's theta.
    takes_all : bool
        Whether those are all the parameters, in order.
    varied : sequence of Varied
        The source's parameters that differ between experiments, in its own numbering.
    """

    columns: np.ndarray
    takes_all: bool
    varied: Sequence[Varied] = ()

    @classmethod
    def of(cls, columns: np.ndarray, n_parameters: int) -> "ThetaMap":
        """For a source that takes these `columns` of a theta of `n_parameters`."""
        return cls(columns, np.array_equal(columns, np.arange(n_parameters)))

    def select(self, theta: Value) -> Value:
        """The source's entries of the calibration's theta, along the last axis."""
        return theta if self.takes_all else theta[..., self.columns]

    def at_sites(self, points: Points, values: Values) -> np.ndarray:
        """Theta as `(sites, source's parameters)`, from `values` as the source sees them."""
        return np.tile(values["theta"], (points.n_sites, 1))

    def layout(self, source: Source, points: Points, region: PosteriorRegion | None) -> Layout:
        """The source at `points`, as a function of the values that it sees."""
        return source.layout(points, region)

    def pool(self, points: Points) -> tuple[Points, np.ndarray]:
        """The cells that differ in more than their theta, and which of them each cell is."""
        return points, np.arange(len(points))

    def likelihood_sites(self, points: Points) -> np.ndarray:
        """`(cells,)`: the groups within which the likelihood reduces the cells together."""
        return points.site

    def centred_at(self, values: Values) -> "ThetaMap":
        """The same map, knowing the `values` at the posterior's mode."""
        return self
