"""The local Gaussian-process emulator, for large ensembles.

Each basis weight's GP is conditioned on a few *global* runs, which fill the design, and on some
near the query. For `predict` those are each query's nearest. The likelihood must be smooth, so it
fixes them once, at the posterior. The paper's algorithm (`moving`) has neighbours alone, which move
with theta in the likelihood too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.emulators.basis.decomposition import stack_weights
from pmcalib.emulators.basis.exact import require_room
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.gp import shortcuts
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.leave_out import leave_out_with_neighbours, nearest_outside_fold
from pmcalib.gp.local_prediction import predict_with_neighbours
from pmcalib.gp.neighbours import nearest, pack_tiles, search_tiles
from pmcalib.gp.shortcuts import FittedRoute, Prediction, Route, Shortcuts
from pmcalib.likelihood.approximation import Shortcut
from pmcalib.likelihood.layout import Layout, Values

# These constants were chosen by hand.
# The most local runs that all the sites together add to the global ones. It trades the emulator's
# error about the posterior for the time of a step.
_MOST_LOCAL = 400
# Up to this many folds, factorising a local GP once for each is the quicker way.
_FEW_FOLDS = 20
# Fewer held-out values of theta than this cannot vouch for a shortcut.
_FEWEST_HELD = 12
# The paper's algorithm predicts this many queries in one task.
_QUERIES_PER_TASK = 128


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
    shortcuts=Key("shortcuts", since=4),
)
@dataclass(frozen=True, eq=False, repr=False)
class LocalSurrogate(BasisSurrogate):
    """The core of `LocalGPEmulator`."""

    kind = "LocalGPEmulator"

    #: Rows of the global runs. The paper's algorithm uses them only to search for the mode.
    global_rows: np.ndarray
    n_neighbors: int
    search: str
    #: Whether this is the paper's algorithm.
    moving: bool
    #: What `predict` and `emulate` take in place of the whole GPs.
    shortcuts: Shortcuts | None = None

    exact_up_to: ClassVar[float] = 2e5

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
        m = self.n_neighbors
        if len(others) <= m:
            each = self.each_component(lambda j: self._given_global(j, others).predict(queries))
            return stack_weights(each, len(queries))
        near = dict[int, np.ndarray]()
        for components, rest in self._searches():
            rows = nearest(self.points[rest], self._rates[components], queries, m, self.search)
            near.update(zip(components, rest[rows.swapaxes(0, 1)], strict=True))
        each = self.each_component(lambda j: self._predict(j, self._base(j), queries, near.get(j)))
        return stack_weights(each, len(queries))

    def _searches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Groups of the components that take neighbours, each with the rows that may be those."""
        order = self.global_rows
        sizes = np.full(self.n_basis, len(self.global_rows))
        if self.shortcuts is not None:
            order = self.shortcuts.order
            routes = self.shortcuts.components
            sizes = np.array([len(route.alpha) if route.local else 0 for route in routes])
        rows = np.arange(len(self.points))
        return [
            (np.flatnonzero(sizes == size), np.setdiff1d(rows, order[:size]))
            for size in np.unique(sizes[sizes > 0])
        ]

    def _base(self, j: int) -> Conditioned:
        """Component `j`, given the runs that all its predictions share."""
        if self.shortcuts is None:
            return self._given_global(j)
        route = self.shortcuts.components[j]
        return route.base(self.processes[j], self.points[self.shortcuts.order])

    def _predict(
        self, j: int, base: Conditioned, queries: np.ndarray, near: np.ndarray | None
    ) -> Prediction:
        """Component `j`, from its base and any rows `near` each query."""
        y = self.weights[:, j]
        noise = self.noise_of(j)
        mean, variance = (
            base.predict(queries)
            if near is None
            else predict_with_neighbours(base, self.points, y, queries, near, noise)
        )
        if self.shortcuts is not None:
            variance = self.shortcuts.components[j].rescale(base.process, variance)
        return mean, variance

    def with_shortcuts(self) -> Self:
        """With the cheapest ways to predict that do about as well on held-out runs."""
        others = self._others()
        n_global = len(self.global_rows)
        cheap = n_global <= shortcuts.FEW_GLOBAL or len(others) <= 2 * self.n_neighbors
        # Noise would hide what a shortcut loses.
        if cheap or self.moving or self.noise is not None or not self.n_basis:
            return self
        # Predictions are for a new theta, so all the runs that share one are left out together.
        fold = distinct_rows(self.run_inputs()[:, -len(self.domain.parameters) :], 1e-7)[1]
        held, rest = shortcuts.hold_out(others, fold)
        whole = np.append(self.global_rows, rest)
        queries = self.points[held]
        order = whole[~np.isin(fold[whole], fold[held])]
        if len(np.unique(fold[held])) < _FEWEST_HELD or len(order) <= n_global + self.n_neighbors:
            return self

        @cache
        def neighbours(n_fixed: int) -> np.ndarray:
            free = order[n_fixed:]
            return free[nearest(self.points[free], self._rates, queries, self.n_neighbors)]

        def attempt(j: int, route: Route) -> tuple[FittedRoute, Prediction]:
            process = self.processes[j]
            fixed = self.points[order[: route.n_fixed]]
            alpha = shortcuts.solve(process, fixed, self.weights[order[: route.n_fixed], j])
            near = neighbours(route.n_fixed)[:, j] if route.local else None
            fitted = FittedRoute(alpha, route.local)
            return fitted, self._predict(j, fitted.base(process, fixed), queries, near)

        chosen = shortcuts.choose(
            attempt,
            shortcuts.routes(n_global, len(order)),
            self.processes,
            self.weights[held],
            self.basis.vectors**2,
            self.basis.truncation_variance,
        )

        def refit(j: int) -> FittedRoute:
            rows = whole[: len(chosen[j].alpha)]
            alpha = shortcuts.solve(self.processes[j], self.points[rows], self.weights[rows, j])
            return replace(chosen[j], alpha=alpha)

        try:
            if len(order) < len(whole):
                chosen = self.each_component(refit)
        except np.linalg.LinAlgError:
            return self
        most = max(len(route.alpha) for route in chosen)
        return replace(self, shortcuts=Shortcuts(whole[:most], tuple(chosen)))

    def _predict_as_published(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours

        m = self.n_neighbors
        buffer = pack_runs(self.processes, self.points, self.weights, m, queries[:0])
        rows = nearest(self.points, self._rates, queries, m, self.search)
        starts = range(0, len(queries), _QUERIES_PER_TASK)
        parts = [slice(start, start + _QUERIES_PER_TASK) for start in starts]
        tasks = [(queries[part], rows[part].reshape(-1, m), buffer) for part in parts]
        mean, variance = np.concatenate(map_tasks(predict_from_neighbours, tasks), axis=1)
        return mean, variance

    def leave_weights_out(
        self, rows: np.ndarray, fold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the local GPs would predict if each row's fold had never been run."""
        points = self.points
        weights = self.weights
        labels = np.unique(fold[rows])
        count = min(self.n_neighbors, len(points) - int(np.bincount(fold).max()))
        if self.moving and count < 3:
            raise ValueError(
                f"Only {count} runs lie outside the largest fold, and a Student-t variance needs "
                "3. Use more `folds`, or more runs."
            )
        if self.n_basis and len(labels) <= _FEW_FOLDS:
            mean, variance = np.empty((2, len(rows), self.n_basis))
            for label in labels:
                kept = fold != label
                out = fold[rows] == label
                rest = replace(
                    self,
                    points=points[kept],
                    weights=weights[kept],
                    global_rows=(np.cumsum(kept) - 1)[self.global_rows[kept[self.global_rows]]],
                    n_neighbors=count,
                    noise=None if self.noise is None else self.noise[kept],
                    shortcuts=None,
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

    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        if region is None or not self.jumps:
            if not allows(region, Shortcut.NEARBY_RUNS):
                require_room(len(self.points), self.n_basis, "Leave out `approximate=False`.")
            return super().latent_layout(points, region)
        from pmcalib.emulators.basis.layout import basis_layout
        from pmcalib.emulators.basis.moving_op import MovingGP, pack_runs
        from pmcalib.emulators.maps.placement import place

        sites, _, placed = place(self.domain, points)
        buffer = pack_runs(self.processes, self.points, self.weights, self.n_neighbors, sites)

        def weights(values: Values) -> Sequence[Value]:
            return MovingGP().run(placed(values["theta"]), buffer)

        return basis_layout(self.basis, self.domain, points, weights, 1, self.maps.alignment)

    def exact_layout(self, points: Points) -> Layout:
        """From each theta's own neighbours, which stay fixed while it is differenced."""
        others = np.arange(len(self.points)) if self.moving else self._others()
        m = self.n_neighbors
        if not self.n_basis or not (self.moving or len(others) > m):
            return super().exact_layout(points)
        from pmcalib.emulators.basis.moving_op import pack_runs, predict_from_neighbours
        from pmcalib.emulators.direct.predicted import predicted_layout

        groups = [(np.arange(self.n_basis), others)] if self.moving else self._searches()
        tiles = [pack_tiles(self.points[rest], self._rates[group]) for group, rest in groups]
        runs = self.points
        encode = self.domain.place
        buffer = pack_runs(self.processes, runs, self.weights, m, runs[:0]) if self.moving else None
        bases = [] if self.moving else self.each_component(self._base)

        def predict(
            x: np.ndarray, t: np.ndarray, theta: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            queries = encode(x, t)
            anchors = encode(x, np.broadcast_to(theta, t.shape))
            rows = [search_tiles(packed, np.ascontiguousarray(anchors), m) for packed in tiles]
            if buffer is not None:
                queries = np.ascontiguousarray(queries)
                weights = predict_from_neighbours(queries, rows[0].reshape(-1, m), buffer)
            else:
                near = dict[int, np.ndarray]()
                for (group, rest), among_rest in zip(groups, rows, strict=True):
                    near.update(zip(group, rest[among_rest.swapaxes(0, 1)], strict=True))
                each = [self._predict(j, b, queries, near.get(j)) for j, b in enumerate(bases)]
                weights = stack_weights(each, len(queries))
            mean, variance = self.maps.backward(queries, *self.basis.predict(*weights))
            return mean, variance

        return predicted_layout(predict, self.domain, points)

    def _search_rows(self) -> np.ndarray:
        return self.global_rows

    def _rows_for(self, j: int, points: Points, region: PosteriorRegion) -> np.ndarray:
        """The global runs and those near the posterior.

        These runs stay fixed while sampling. Away from the posterior the GP loses sharpness, but
        not honesty.
        """
        others = self._others()
        if Shortcut.NEARBY_RUNS in region.allowed and len(others) > self.n_neighbors:
            typical = region.theta[:1].repeat(points.n_sites, axis=0)
            centres = self.domain.place(points.x, typical if points.unit is None else region.theta)
            count = max(1, min(self.n_neighbors, _MOST_LOCAL // points.n_sites))
            others = others[
                np.unique(nearest(self.points[others], self._rates[[j]], centres, count))
            ]
        return np.concatenate([self.global_rows, others])
