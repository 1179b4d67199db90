"""The local Gaussian-process emulator, for large ensembles."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from pmcalib.data.ensemble import Ensemble
from pmcalib.data.options import fit_generator, require_count
from pmcalib.data.points import Points
from pmcalib.emulators.basis_emulator import CHEAP, BasisEmulator, basis_layout
from pmcalib.emulators.basis_leave_out import leave_out_local
from pmcalib.emulators.components import decompose, fit_components
from pmcalib.emulators.emulator import require_runs
from pmcalib.emulators.options import kernel_choices, read_hyperparameters
from pmcalib.emulators.source import Focus
from pmcalib.messages import listing
from pmcalib.numerics import subsets as sampling
from pmcalib.numerics.conditioning import (
    Conditioned,
    condition,
    predict_with_neighbours,
)
from pmcalib.numerics.kernels import DEFAULT_POWER
from pmcalib.numerics.layout import Layout
from pmcalib.numerics.leave_out import LeftOut
from pmcalib.numerics.neighbours import SEARCHES, nearest
from pmcalib.numerics.parallel import map_tasks

# The most local runs that all the sites together add to the global ones.
_MOST_LOCAL = 400


@dataclass(frozen=True, eq=False, repr=False)
class LocalGPEmulator(BasisEmulator):
    """Principal components of the outputs, with a local GP for each. Make one with `fit`.

    A prediction uses a fixed space-filling set of runs and the nearest of the others, so its cost
    hardly grows with the ensemble. `algorithm="paper"` uses the nearest runs alone, as in FlaGP
    (Hutchings, Bingham and Lawrence 2024).
    """

    #: Rows of the global runs. The paper's algorithm uses them only to search for the mode.
    _global: np.ndarray
    _n_neighbors: int
    _search: str
    _moving: bool

    _exact_up_to: ClassVar[float] = CHEAP

    @classmethod
    def fit(
        cls,
        runs: Ensemble,
        *,
        n_basis: int | float | None = None,
        kernel: str | None = None,
        n_neighbors: int = 50,
        algorithm: str = "global_local",
        n_global: int = 1000,
        search: str = "auto",
        subsets: str | None = None,
        subset_size: int = 256,
        n_subsets: int = 5,
        power: float = DEFAULT_POWER,
        scaling: str = "auto",
        center: bool = True,
        lengthscales: Any = None,
        nugget: float | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        executor: Any = None,
    ) -> Self:
        """Fit the emulator to a simulator's runs. `GPEmulator.fit` describes the other options.

        Parameters
        ----------
        n_neighbors : int
            How many nearby runs each prediction uses.
        algorithm : {"global_local", "paper"}
            "paper" makes Student-t predictions from the neighbours alone. Its defaults are the
            Gaussian kernel, stratified subsets and 99% of the variance.
        n_global : int
            The size of the space-filling set. An ensemble this small gets an exact GP.
        search : {"auto", "exact", "approximate"}
            How `predict` finds neighbours. "approximate" is PyNNDescent, which "auto" uses where
            the exact search would take minutes. Calibration always searches exactly.
        subsets : {"stratified", "blhs"}, optional
            Take the lengthscales as medians over `n_subsets` random subsets of about `subset_size`
            runs: stratified by the response, or block Latin hypercubes. By default they are fitted
            to the space-filling set.
        center : bool
            Whether to subtract the mean run.
        """
        for name, value, known in [
            ("algorithm", algorithm, ("global_local", "paper")),
            ("search", search, SEARCHES),
            ("subsets", subsets, (None, "stratified", "blhs")),
        ]:
            if value not in known:
                raise ValueError(f"{name}={value!r} is unknown. Use one of {listing(known)}.")
        runs, rng, paper = require_runs(runs), fit_generator(random_seed), algorithm == "paper"
        n_neighbors = min(require_count(n_neighbors, "n_neighbors", 3), len(runs))
        require_count(n_global, "n_global", 10)
        require_count(subset_size, "subset_size", 10)
        require_count(n_subsets, "n_subsets")
        if paper:
            kernel, subsets = kernel or "gaussian", subsets or "stratified"
            n_basis, n_global = 0.99 if n_basis is None else n_basis, min(n_global, 300)
        codes, rates = (
            kernel_choices(kernel, power),
            read_hyperparameters(runs, lengthscales, nugget),
        )

        points = runs._unit_inputs()
        found, count = decompose(runs, n_basis, scaling, rng, center=center)
        base = sampling.spread_out(points, n_global, rng)
        diameter = sampling.squared_diameter(points[base]) if paper else None

        def task(y: np.ndarray) -> tuple[Any, ...]:
            drawn = [base]
            if subsets == "blhs":
                drawn = [
                    sampling.block_latin_hypercube(points, subset_size, rng)
                    for _ in range(n_subsets)
                ]
            elif subsets == "stratified":
                drawn = [sampling.stratified(y, subset_size, rng) for _ in range(n_subsets)]
            return (
                [(points[rows], y[rows]) for rows in drawn],
                codes,
                power,
                rates,
                nugget,
                diameter,
            )

        basis, weights, processes = fit_components(
            found, count, task, sampling.fit_to_subsets, executor=executor, progressbar=progressbar
        )
        return cls(
            runs._domain, basis, points, weights, processes, base, n_neighbors, search, paper
        )

    @property
    def _jumps(self) -> bool:
        return self._moving and self.n_basis > 0

    @property
    def _rates(self) -> np.ndarray:
        return np.array([process.rates for process in self._processes])

    def _others(self) -> np.ndarray:
        """Rows of the runs that are not global."""
        return np.setdiff1d(np.arange(len(self._points)), self._global)

    def _condition(self, j: int, local: np.ndarray | None = None) -> Conditioned:
        rows = self._global if local is None else np.concatenate([self._global, local])
        return condition(self._processes[j], self._points[rows], self._weights[rows, j])

    def _predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._moving:
            return self._predict_as_published(queries)
        others = self._others()
        points, weights = self._points[others], self._weights[others]
        if len(others) > self._n_neighbors:
            rows = nearest(points, self._rates, queries, self._n_neighbors, self._search)

        def predict(j: int) -> tuple[np.ndarray, np.ndarray]:
            if len(others) <= self._n_neighbors:
                return self._condition(j, others).predict(queries)
            base = self._condition(j)
            return predict_with_neighbours(base, points, weights[:, j], queries, rows[:, j])

        mean, variance = np.transpose(self._each_component(predict), (1, 2, 0))
        return mean, variance

    def _predict_as_published(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from pmcalib.ops.moving_gp import pack_runs, predict_from_neighbours

        m = self._n_neighbors
        buffer = pack_runs(self._processes, self._points, self._weights, m, queries[:0])
        rows = nearest(self._points, self._rates, queries, m, self._search)
        starts = range(0, len(queries), 128)
        tasks = [(queries[i : i + 128], rows[i : i + 128].reshape(-1, m), buffer) for i in starts]
        mean, variance = np.concatenate(map_tasks(predict_from_neighbours, tasks), axis=1)
        return mean, variance

    def _leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        return leave_out_local(self, rows, fold)

    def _layout(self, points: Points, focus: Focus | None) -> Layout:
        if focus is None or not self.n_basis:
            return self._smooth_layout(points, focus, self._condition)
        if self._moving:
            from pmcalib.ops.moving_gp import MovingGP, pack_runs

            buffer = pack_runs(
                self._processes, self._points, self._weights, self._n_neighbors, points.unit_x
            )
            unit = self._domain.parameters.encode
            return basis_layout(
                self._basis,
                self._domain,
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
        others = self._others()
        if len(others) > self._n_neighbors:
            theta = self._domain.parameters.encode(focus.theta[:1])
            centres = np.hstack([points.unit_x, theta.repeat(points.n_sites, axis=0)])
            count = max(1, min(self._n_neighbors, _MOST_LOCAL // points.n_sites))
            others = others[
                np.unique(nearest(self._points[others], self._rates[[j]], centres, count))
            ]
        return self._condition(j, others)
