"""The record of a calibration, which rides on its observed variable and serves every analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcalib.data.points import Points
from pmcalib.emulators.source import Focus
from pmcalib.models.part import Part
from pmcalib.models.problem import Problem
from pmcalib.numerics.layout import Layout, Values
from pmcalib.numerics.likelihood import Likelihood
from pmcalib.ops.base import join


@dataclass(frozen=True, eq=False)
class Calibration:
    """What was built, and how to find its parameters in a posterior.

    Attributes
    ----------
    parts : dict
        The trend and the discrepancy, where there are any, by their names in a prediction.
    focus : Focus or None
        What the source's layout in `likelihood` was tuned to.
    names : dict
        The posterior's name for each sampled value.
    fixed : dict
        The values that are not sampled.
    """

    problem: Problem
    parts: Mapping[str, Part]
    focus: Focus | None
    likelihood: Likelihood
    names: Mapping[str, str]
    fixed: Mapping[str, np.ndarray]

    @property
    def y(self) -> np.ndarray:
        """The measurements, experiment after experiment."""
        return self.problem.y

    def noise_variances(self, values: Values) -> list[Any]:
        """What multiplies the known covariance of each noise group."""
        return [values[noise_name(self.problem)] ** 2]

    def vectors(self, values: Values) -> list[Any]:
        """The likelihood's three vectors, as arrays or tensors."""
        moments = [layout.moments(values) for layout in self.likelihood.layouts]
        return [join(p) for p in self.likelihood.pieces(moments, self.noise_variances(values))]

    def layouts(self, points: Points, focus: Focus) -> dict[str, Layout]:
        """Every part at `points`, by its name in a prediction."""
        source = self.problem.source._layout(points, focus)
        return {"simulator": source} | {n: part.layout(points) for n, part in self.parts.items()}


def noise_name(problem: Problem) -> str:
    """The parameter that scales the noise: its sd, or a factor on an sd that is known."""
    return "noise_scale" if problem.field._known_noise else "noise_sd"


def cell_precision(problem: Problem, noise_variances: Any) -> np.ndarray:
    """The noise precision of each measured cell, over its replicates."""
    noise = problem.noise
    return np.bincount(noise.cell, 1 / (noise.variance * np.ravel(noise_variances)[noise.group]))
