"""The inputs that a warp covers."""

import numpy as np

from pmcalib.data.runs import Runs
from pmcalib.emulators.maps.choice.shared_gp import SharedGP
from pmcalib.gp.warp import Warp, bend


class Cube:
    """The inputs that a warp covers, scaled so that both the runs and the bounds lie in [0, 1].

    Attributes
    ----------
    unit : (runs, inputs)
    bends : (inputs,)
        Those that give the logarithms which the user asked for.
    continuous : (inputs,) bool
        Which inputs take more than two values, and so can be bent.
    """

    def __init__(self, runs: Runs) -> None:
        sets = [runs.controls, runs.parameters]
        unit = runs.unit_inputs()
        self._low = np.minimum(unit.min(axis=0), 0)
        self._width = np.maximum(unit.max(axis=0), 1) - self._low
        self.unit = (unit - self._low) / self._width
        self.continuous = np.array([len(np.unique(column)) > 2 for column in unit.T])
        names = [name for inputs in sets for name in inputs.encoded_names]
        self.bends = np.zeros(len(names))
        for inputs in sets:
            for i in inputs.logged:
                at = names.index(inputs.names[i])
                least = inputs.low[i] + inputs.width[i] * self._low[at]
                self.bends[at] = np.log1p(inputs.width[i] * self._width[at] / least)

    def warp(self, gp: SharedGP) -> tuple[Warp | None, np.ndarray]:
        """The warp that a GP has found, if any, and the GP's rates in its coordinates."""
        bends = gp.bends
        mixing = gp.mixing
        rates = gp.rates
        if np.count_nonzero(mixing) > len(bends):
            mixing = rates[:, None] * mixing
            rates = np.where(
                self.continuous, np.ptp(bend(self.unit, bends)[0] @ mixing, axis=0), rates
            )
            mixing = mixing / rates
        elif not bends.any():
            return None, rates
        return Warp(self._low, self._width, bends, mixing), rates
