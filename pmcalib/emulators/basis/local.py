"""The local Gaussian-process emulator, for large ensembles."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcalib.data.points import Points
from pmcalib.emulators.basis.leave_out import leave_out_local
from pmcalib.emulators.basis.surrogate import CHEAP, BasisSurrogate, basis_layout
from pmcalib.emulators.source import Focus
from pmcalib.gp.conditioning import (
    Conditioned,
    condition,
    predict_with_neighbours,
)
from pmcalib.gp.leave_out import LeftOut
from pmcalib.gp.neighbours import nearest
from pmcalib.likelihood.layout import Layout
from pmcalib.runtime.parallel import map_tasks
from pmcalib.runtime.records import saved_as

# The most local runs that all the sites together add to the global ones.
_MOST_LOCAL = 400


@saved_as(
    domain="domain",
    basis="basis",
    points="points",
    weights="weights",
    processes="processes",
    global_rows="global",
    n_neighbors="n_neighbors",
    search="search",
    moving="moving",
)
@dataclass(frozen=True, eq=False, repr=False)
class LocalSurrogate(BasisSurrogate):
    """The core of `LocalGPEmulator`."""

    kind = "LocalGPEmulator"

    #: Rows of the global runs. The paper's algorithm uses them only to search for the mode.
    global_rows: np.ndarray
    n_neighbors: int
    search: str
    moving: bool

    exact_up_to: ClassVar[float] = CHEAP

    @property
    def jumps(self) -> bool:
        return self.moving and self.n_basis > 0

    @property
    def _rates(self) -> np.ndarray:
        return np.array([process.rates for process in self.processes])

    def others(self) -> np.ndarray:
        """Rows of the runs that are not global."""
        return np.setdiff1d(np.arange(len(self.points)), self.global_rows)

    def condition(self, j: int, local: np.ndarray | None = None) -> Conditioned:
        rows = self.global_rows if local is None else np.concatenate([self.global_rows, local])
        return condition(self.processes[j], self.points[rows], self.weights[rows, j])

    def predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.moving:
            return self._predict_as_published(queries)
        others = self.others()
        points, weights = self.points[others], self.weights[others]
        if len(others) > self.n_neighbors:
            rows = nearest(points, self._rates, queries, self.n_neighbors, self.search)

        def predict(j: int) -> tuple[np.ndarray, np.ndarray]:
            if len(others) <= self.n_neighbors:
                return self.condition(j, others).predict(queries)
            base = self.condition(j)
            return predict_with_neighbours(base, points, weights[:, j], queries, rows[:, j])

        mean, variance = np.transpose(self.each_component(predict), (1, 2, 0))
        return mean, variance

    def _predict_as_published(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours

        m = self.n_neighbors
        buffer = pack_runs(self.processes, self.points, self.weights, m, queries[:0])
        rows = nearest(self.points, self._rates, queries, m, self.search)
        starts = range(0, len(queries), 128)
        tasks = [(queries[i : i + 128], rows[i : i + 128].reshape(-1, m), buffer) for i in starts]
        mean, variance = np.concatenate(map_tasks(predict_from_neighbours, tasks), axis=1)
        return mean, variance

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        return leave_out_local(self, rows, fold)

    def layout(self, points: Points, focus: Focus | None) -> Layout:
        if focus is None or not self.n_basis:
            return self._smooth_layout(points, focus, self.condition)
        if self.moving:
            from pmcalib.emulators.basis.moving_op import MovingGP, pack_runs

            buffer = pack_runs(
                self.processes, self.points, self.weights, self.n_neighbors, points.unit_x
            )
            unit = self.domain.parameters.encode
            return basis_layout(
                self.basis,
                self.domain,
                points,
                lambda values: MovingGP().run(unit(values["theta"]), buffer),
                independent_sites=True,
            )
        return self._focused_layout(points, focus)

    def _near(self, j: int, points: Points, focus: Focus) -> Conditioned:
        """Component `j` given the global runs and those near the posterior.

        These runs stay fixed while sampling. Away from the posterior the GP loses sharpness, but
        not honesty.
        """
        others = self.others()
        if len(others) > self.n_neighbors:
            theta = self.domain.parameters.encode(focus.theta[:1])
            centres = np.hstack([points.unit_x, theta.repeat(points.n_sites, axis=0)])
            count = max(1, min(self.n_neighbors, _MOST_LOCAL // points.n_sites))
            others = others[
                np.unique(nearest(self.points[others], self._rates[[j]], centres, count))
            ]
        return self.condition(j, others)
