"""The exact Gaussian-process emulator."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pmcalib.data.points import Points
from pmcalib.emulators.basis.leave_out import leave_out_exact
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.source import Focus
from pmcalib.gp.conditioning import Conditioned, condition
from pmcalib.gp.leave_out import LeftOut
from pmcalib.gp.subsets import spread_out
from pmcalib.likelihood.layout import Layout
from pmcalib.runtime.memory import require_memory
from pmcalib.runtime.parallel import count_cores
from pmcalib.runtime.records import saved_as


@saved_as(domain="domain", basis="basis", points="points", weights="weights", processes="processes")
@dataclass(frozen=True, eq=False, repr=False)
class ExactSurrogate(BasisSurrogate):
    """The core of `GPEmulator`."""

    kind = "GPEmulator"

    def condition(self, j: int, rows: Any = slice(None)) -> Conditioned:
        return condition(self.processes[j], self.points[rows], self.weights[rows, j])

    def predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.transpose(
            self.each_component(lambda j: self.condition(j).predict(queries)), (1, 2, 0)
        )
        return mean, variance

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        return leave_out_exact(self, self.condition, rows, fold)

    def _near(self, j: int, points: Points, focus: Focus) -> Conditioned:
        return self.condition(j)

    def layout(self, points: Points, focus: Focus | None) -> Layout:
        require_room(len(self.points), self.n_basis)
        if focus is not None:
            return self._focused_layout(points, focus)
        rows = spread_out(self.points, len(self.points), np.random.default_rng(0))
        return self._smooth_layout(points, focus, partial(self.condition, rows=rows))


def require_room(runs: int, n_stored: int) -> None:
    """Refuse exact GPs whose `n_stored` factors cannot be held."""
    n_bytes = 8.0 * runs**2 * (2.5 * n_stored + 2 * min(count_cores(), n_stored))
    require_memory(
        n_bytes, f"An exact GP on {runs} runs", "Use `LocalGPEmulator` or `flagp_model`."
    )
