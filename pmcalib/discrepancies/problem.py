"""Field data placed against a source: what the other parts size themselves by."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.domain import Domain
from pmcalib.data.field import FieldData
from pmcalib.data.measurements import Measurements
from pmcalib.data.points import Points
from pmcalib.emulators.source import Source
from pmcalib.likelihood.layout import Layout
from pmcalib.likelihood.noise import Errors

# The misfit before calibration is a median over this many thetas. Chosen by hand: each costs a run
# of the simulator, and only its order of magnitude matters.
_N_PROBES = 8


@dataclass(frozen=True, eq=False)
class Problem:
    """One source and its field data.

    Attributes
    ----------
    points : Points
        The measured cells.
    y : (measurements,)
    layout : Layout
        The source at `points`, without a region.
    residuals : (probes, measurements)
        The data less the source's mean, at a few values of theta spread over the bounds.
    """

    source: Source
    field: Measurements
    points: Points
    noise: Errors
    y: np.ndarray
    layout: Layout
    residuals: np.ndarray

    @property
    def captions(self) -> dict[str, str]:
        """What plots call things: the source's words, or else those of the field data."""
        return {**self.field.captions, **self.domain.captions}

    @classmethod
    def locate(cls, source: Source, data: FieldData) -> "Problem":
        """Match the field data to the source."""
        if not isinstance(data, FieldData):
            raise TypeError(
                f"`field` is {type_of(data)}. Wrap the measurements in `FieldData(y=...)`."
            )
        source, field = source.for_field(core(data))
        domain = source.domain
        points, noise = field.locate(domain.controls, domain.index, by_variable=True)
        source.inspect(points)
        layout = source.layout(points, None)
        parameters = domain.parameters
        probes = qmc.Halton(len(parameters), scramble=False).random(_N_PROBES + 1)[1:]
        probes = (probes + 0.5 - probes[0]) % 1  # the first is the centre
        typical = source.typical_values()
        thetas = [parameters.from_unit(probe) for probe in probes]
        means = [layout.mean(layout.moments(typical | {"theta": theta})) for theta in thetas]
        residuals = field.y - np.array(means)[:, noise.cell]
        return cls(source, field, points, noise, field.y, layout, residuals)

    @property
    def domain(self) -> Domain:
        return self.source.domain

    @property
    def noise_name(self) -> str:
        """The parameter that scales the noise: its sd, or a factor on an sd that is known."""
        return "noise_scale" if self.field.known_noise else "noise_sd"

    @property
    def usable_residuals(self) -> np.ndarray:
        """`residuals` without the probes at which the simulator failed."""
        worked = np.isfinite(self.residuals).all(axis=1)
        return self.residuals[worked] if worked.any() else (self.y - self.y.mean())[None]

    def spread(
        self, *, in_noise_units: bool = False, rows: np.ndarray | slice = slice(None)
    ) -> float:
        """The typical misfit before calibration, the scale of our weakly informative priors.

        It follows a change of units, and ignores an offset of both the simulator and the data.
        """
        variance = self.noise.variance[rows] if in_noise_units else 1.0
        misfit = np.median(np.sqrt(np.mean(self.usable_residuals[:, rows] ** 2 / variance, axis=1)))
        return float(misfit or np.sqrt(np.mean(self.y[rows] ** 2 / variance)) or 1.0)

    def noise_spread(self) -> np.ndarray | float:
        """`spread` in the noise's units: one number, or one for each of several noise groups."""
        groups = split_by(self.noise.group)
        spreads = np.array([self.spread(in_noise_units=True, rows=rows) for rows in groups])
        return spreads if len(spreads) > 1 else float(spreads[0])
