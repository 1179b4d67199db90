"""The local Gaussian-process emulator, for large ensembles."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pmcalib.data.points import Points
from pmcalib.emulators.basis.decomposition import stack_weights
from pmcalib.emulators.basis.surrogate import CHEAP, BasisSurrogate
from pmcalib.emulators.source import Focus
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.leave_out import leave_out_with_neighbours, nearest_outside_fold
from pmcalib.gp.local_prediction import predict_with_neighbours
from pmcalib.gp.neighbours import nearest, pack_tiles, search_tiles
from pmcalib.likelihood.layout import Layout
from pmcalib.runtime.parallel import map_tasks
from pmcalib.runtime.records import Key, saved_as

# The most local runs that all the sites together add to the global ones.
_MOST_LOCAL = 400
# Up to this many folds, factorising a local GP once for each is the quicker way.
_FEW_FOLDS = 20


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
    maps=Key("maps", since=2),
    noise=Key("noise", since=3),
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

    def _others(self) -> np.ndarray:
        """Rows of the runs that are not global."""
        return np.setdiff1d(np.arange(len(self.points)), self.global_rows)

    def _given_global(self, j: int, *local: np.ndarray) -> Conditioned:
        return self.condition(j, np.concatenate([self.global_rows, *local]))

    def predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.moving:
            return self._predict_as_published(queries)
        others = self._others()
        points, weights = self.points[others], self.weights[others]
        if len(others) > self.n_neighbors:
            rows = nearest(points, self._rates, queries, self.n_neighbors, self.search)

        def predict(j: int) -> tuple[np.ndarray, np.ndarray]:
            if len(others) <= self.n_neighbors:
                return self._given_global(j, others).predict(queries)
            base = self._given_global(j)
            return predict_with_neighbours(
                base, points, weights[:, j], queries, rows[:, j], self.noise_of(j, others)
            )

        return stack_weights(self.each_component(predict), len(queries))

    def _predict_as_published(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours

        m = self.n_neighbors
        buffer = pack_runs(self.processes, self.points, self.weights, m, queries[:0])
        rows = nearest(self.points, self._rates, queries, m, self.search)
        starts = range(0, len(queries), 128)
        tasks = [(queries[i : i + 128], rows[i : i + 128].reshape(-1, m), buffer) for i in starts]
        mean, variance = np.concatenate(map_tasks(predict_from_neighbours, tasks), axis=1)
        return mean, variance

    def leave_weights_out(
        self, rows: np.ndarray, fold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the local GPs would predict if each row's fold had never been run."""
        points, weights, labels = self.points, self.weights, np.unique(fold[rows])
        count = min(self.n_neighbors, len(points) - int(np.bincount(fold).max()))
        if self.moving and count < 3:
            raise ValueError(
                f"Only {count} runs lie outside the largest fold, and a Student-t variance needs "
                "3. Use more `folds`, or more runs."
            )
        if self.n_basis and len(labels) <= _FEW_FOLDS:
            mean, variance = np.empty((2, len(rows), self.n_basis))
            for label in labels:
                kept, out = fold != label, fold[rows] == label
                rest = replace(
                    self,
                    points=points[kept],
                    weights=weights[kept],
                    global_rows=(np.cumsum(kept) - 1)[self.global_rows[kept[self.global_rows]]],
                    n_neighbors=count,
                    noise=None if self.noise is None else self.noise[kept],
                )
                mean[out], variance[out] = rest.predict_weights(points[rows[out]])
            return mean, variance + self._noise_variance(rows)

        others = np.arange(len(points)) if self.moving else self._others()
        if not len(others):
            return super().leave_weights_out(rows, fold)

        def predict(j: int) -> tuple[np.ndarray, np.ndarray]:
            process = self.processes[j]
            near = nearest_outside_fold(points, process.rates, others, rows, fold, count)
            if not self.moving:
                return leave_out_with_neighbours(
                    self._given_global(j),
                    self.global_rows,
                    points,
                    weights[:, j],
                    rows,
                    fold,
                    near,
                    self.noise_of(j),
                )
            from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours

            buffer = pack_runs([process], points, weights[:, [j]], count, points[:0])
            mean, variance = predict_from_neighbours(points[rows], np.array(near), buffer)
            return mean[:, 0], variance[:, 0]

        return stack_weights(self.each_component(predict), len(rows))

    def latent_layout(self, points: Points, focus: Focus | None) -> Layout:
        if focus is None or not self.n_basis:
            return self._smooth_layout(points, focus, self._given_global)
        if self.moving:
            from pmcalib.emulators.basis.moving_op import MovingGP, pack_runs
            from pmcalib.emulators.maps.placement import place

            sites, _, placed = place(self.domain, points)
            buffer = pack_runs(self.processes, self.points, self.weights, self.n_neighbors, sites)
            return self._layout_of(
                points,
                lambda values: MovingGP().run(placed(values["theta"]), buffer),
                independent_sites=True,
            )
        return self._focused_layout(points, focus)

    def exact_layout(self, points: Points) -> Layout:
        """From each theta's own neighbours, which stay fixed while it is differenced."""
        others, m = np.arange(len(self.points)) if self.moving else self._others(), self.n_neighbors
        if not self.n_basis or not (self.moving or len(others) > m):
            return super().exact_layout(points)
        from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours
        from pmcalib.emulators.direct.predicted import predicted_layout

        runs, weights, encode = self.points[others], self.weights[others], self.domain.place
        tiles = pack_tiles(runs, self._rates)
        buffer = pack_runs(self.processes, runs, weights, m, runs[:0]) if self.moving else None
        bases = [] if self.moving else self.each_component(self._given_global)

        def predict(
            x: np.ndarray, t: np.ndarray, theta: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            queries, anchors = encode(x, t), encode(x, np.broadcast_to(theta, t.shape))
            rows = search_tiles(tiles, np.ascontiguousarray(anchors), m)
            if buffer is not None:
                queries = np.ascontiguousarray(queries)
                own = predict_from_neighbours(queries, rows.reshape(-1, m), buffer)
            else:
                each = [
                    predict_with_neighbours(
                        base, runs, weights[:, j], queries, rows[:, j], self.noise_of(j, others)
                    )
                    for j, base in enumerate(bases)
                ]
                own = stack_weights(each, len(queries))
            mean, variance = self.maps.backward(queries, *self.basis.predict(*own))
            return mean, variance

        return predicted_layout(predict, self.domain, points)

    def _near(self, j: int, points: Points, focus: Focus) -> Conditioned:
        """Component `j` given the global runs and those near the posterior.

        These runs stay fixed while sampling. Away from the posterior the GP loses sharpness, but
        not honesty.
        """
        others = self._others()
        if len(others) > self.n_neighbors:
            typical = focus.theta[:1].repeat(points.n_sites, axis=0)
            centres = self.domain.place(points.x, typical if points.unit is None else focus.theta)
            count = max(1, min(self.n_neighbors, _MOST_LOCAL // points.n_sites))
            others = others[
                np.unique(nearest(self.points[others], self._rates[[j]], centres, count))
            ]
        return self._given_global(j, others)
