"""The waves so far, over the first one's box."""

from dataclasses import dataclass

import numpy as np

from pmcalib.data.tables.inputs import Inputs
from pmcalib.design.history.wave import Wave


@dataclass(frozen=True, eq=False)
class Waves:
    """The unit cube has an axis for each parameter whose bounds differ, on its own scale."""

    box: Inputs
    each: tuple[Wave, ...]

    @property
    def free(self) -> np.ndarray:
        """The parameter on each axis."""
        return np.flatnonzero(self.box.high > self.box.low)

    @property
    def cutoff(self) -> float:
        return self.each[-1].measure.cutoff

    def natural(self, unit: np.ndarray) -> np.ndarray:
        """From the unit cube to `(points, parameters)`."""
        whole = np.zeros((len(unit), len(self.box)))
        whole[:, self.free] = unit
        return self.box.from_unit(whole)

    def implausibility(self, t: np.ndarray) -> np.ndarray:
        """The greatest over the waves, each scaled so that its cut-off falls on the last one's."""
        values = [w.implausibility(t) * (self.cutoff / w.measure.cutoff) for w in self.each]
        return np.max(values, axis=0)

    def score(self, unit: np.ndarray, level: float) -> np.ndarray:
        """The last wave's implausibility over its cut-off, or inf where an earlier one rules out.

        Those are asked only about the points that are within `level`.
        """
        t = self.natural(unit)
        scores = self.each[-1].implausibility(t) / self.cutoff
        for wave in self.each[-2::-1]:
            rows = np.flatnonzero(scores <= min(level, np.finfo(float).max))
            scores[rows[wave.implausibility(t[rows]) > wave.measure.cutoff]] = np.inf
        return scores
