"""The steps from runs to a basis emulator, whatever gaps and noise they have.

1. Fill any gaps, and merge the replicates of a stochastic simulator (`emulators.imperfect`).
2. Choose the maps of the inputs and outputs (`maps.prepare`).
3. Take principal components, and fit a GP to the weight of each.
4. Size the variance by leave-one-out errors (`maps.calibrate`).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import ExecutorLike
from pmcalib.data.runs import Runs
from pmcalib.emulators.basis.components import decompose, fit_components
from pmcalib.emulators.basis.exact import ExactSurrogate
from pmcalib.emulators.basis.imputer import BasisImputer
from pmcalib.emulators.basis.local import LocalSurrogate
from pmcalib.emulators.basis.noisy import fit_mean, fit_noisy_components
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.imperfect.gaps import fill_gaps
from pmcalib.emulators.imperfect.noise import RunNoise
from pmcalib.emulators.imperfect.plug_in_sd import steady_variances
from pmcalib.emulators.imperfect.replicates import Replicates, merge_replicates
from pmcalib.emulators.maps.calibrate import calibrate
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.prepare import Prepared, prepare
from pmcalib.emulators.options import AUTO_KERNELS
from pmcalib.gp import subsets
from pmcalib.gp.fit import akaike_factor, unless_by_chance
from pmcalib.gp.hyperprior import Hyperprior, lagp_prior
from pmcalib.gp.process import Process

# Hyperparameters come from at most this many runs, and predictions from them all. It was chosen by
# hand: more runs cost their cube, and move the estimates little.
_MOST_FITTED = 1500


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitting:
    """The checked options of `GPEmulator.fit`, and the fit that they lead to."""

    maps: MapOptions
    hyperprior: Hyperprior
    rng: np.random.Generator
    n_basis: int | float | None = None
    scaling: str = "auto"
    center: bool = True
    n_fitted: int = _MOST_FITTED
    executor: ExecutorLike | None = None
    progressbar: bool = False

    def fit(self, runs: Runs) -> BasisSurrogate:
        filled = fill_gaps(runs, fit_imputer, self.rng) if runs.has_gaps else None
        whole = runs if filled is None else filled.runs
        if runs.reality is None:
            group = np.arange(len(runs))
            prepared = prepare(whole, self.maps, self.rng)
            fitted = self._build(prepared, None)
        else:
            replicates = merge_replicates(whole)
            group = replicates.group
            fitted, prepared = self._fit_mean(replicates)
        missing = None if filled is None or runs.reality else filled.missing
        fitted = fitted.widened(*calibrate(fitted, prepared, self.rng, missing))
        return fitted if filled is None else replace(fitted, maps=filled.mark(fitted, group))

    def _fit_mean(self, data: Replicates) -> tuple[BasisSurrogate, Prepared]:
        """Emulate the mean of a stochastic simulator, without a transform if one would bias it."""
        with one_blas_thread():
            data = steady_variances(data, self._smooth)
            fitted, prepared, suits = fit_mean(data, self.maps, self._build, self.rng)
            if not suits and self.maps.transform == "auto":
                untransformed = replace(self.maps, transform=None)
                fitted, prepared, suits = fit_mean(data, untransformed, self._build, self.rng)
        if not suits:
            warn(
                f"With transform={self.maps.transform!r} the runs' noise is so large that the "
                "emulator's mean may be biased. Leave `transform` out, or replicate the runs."
            )
        if not prepared.is_calibrated:  # nothing else allows for the fitted hyperparameters
            factor = akaike_factor(len(data.runs), fitted.points.shape[1] + 2)
            fitted = fitted.widened(np.full(len(fitted.basis.mean), factor), fitted.maps)
        return fitted, prepared

    def _smooth(self, data: Replicates) -> tuple[np.ndarray, np.ndarray]:
        """A first estimate of the simulator's mean at the runs, and its variance."""
        fitted, prepared, _ = fit_mean(data, self.maps, self._build, self.rng)
        return replace(fitted, maps=prepared.maps).predict_mean(data.runs.x, data.runs.t)

    def _build(self, prepared: Prepared, noise: RunNoise | None) -> BasisSurrogate:
        """The basis and its GPs, with a variance that is not calibrated yet."""
        runs = prepared.runs
        alignment = prepared.maps.alignment
        blocks = decompose(
            runs, self.n_basis, self.scaling, self.rng, center=self.center, aligned=alignment
        )
        points = runs.placed_inputs()
        rows = subsets.spread_out(points, self.n_fitted, self.rng)
        hyperprior = self._hyperprior(prepared, points, rows)
        shares = None
        if noise is None:
            basis, weights, processes = fit_components(
                blocks,
                lambda y: ([(points[at], y[at]) for at in self._subsets(points, y, rows)],),
                partial(
                    subsets.fit_to_subsets, hyperprior=hyperprior, widen=not prepared.is_calibrated
                ),
                executor=self.executor,
                progressbar=self.progressbar,
            )
            processes = self._without_chance_fits(prepared, processes, points[rows], weights[rows])
            if prepared.aligned is not None:
                basis = basis.with_error(prepared.aligned.unknown)
        else:
            basis, weights, processes, shares = fit_noisy_components(
                blocks, prepared, noise, rows, hyperprior, self.executor, self.progressbar
            )
        exact = ExactSurrogate(
            runs.domain, basis, points, weights, processes, maps=prepared.maps, noise=shares
        )
        return self._surrogate(exact, rows)

    def _without_chance_fits(
        self,
        prepared: Prepared,
        processes: tuple[Process, ...],
        points: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[Process, ...]:
        """Count as noise each lesser component that its GP hardly predicts.

        With controls none may be, since noise would average away over the field's sites.
        """
        free = self.hyperprior.rates is None and self.hyperprior.nugget is None
        if not free or not prepared.is_calibrated or prepared.runs.domain.controls:
            return processes
        lesser = zip(processes[1:], weights.T[1:], strict=True)
        return processes[:1] + tuple(unless_by_chance(gp, points, y) for gp, y in lesser)

    def _hyperprior(self, prepared: Prepared, points: np.ndarray, rows: np.ndarray) -> Hyperprior:
        """That of each GP, where `rows` of the `points` are a space-filling set."""
        return replace(self.hyperprior, least_nugget=prepared.least_nugget(len(points)))

    def _subsets(self, points: np.ndarray, y: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The sets of runs from which the GP of the weights `y` takes its hyperparameters."""
        return [rows]

    def _surrogate(self, exact: ExactSurrogate, rows: np.ndarray) -> BasisSurrogate:
        """The kind of surrogate that these options ask for."""
        return exact


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalFitting(Fitting):
    """The checked options of `LocalGPEmulator.fit`, whose `n_global` is `n_fitted`."""

    n_neighbors: int
    search: str
    paper: bool
    subsets: str | None
    subset_size: int
    n_subsets: int

    def fit(self, runs: Runs) -> LocalSurrogate:
        fitted = super().fit(runs)
        assert isinstance(fitted, LocalSurrogate)
        return fitted.with_shortcuts()

    def _hyperprior(self, prepared: Prepared, points: np.ndarray, rows: np.ndarray) -> Hyperprior:
        hyperprior = super()._hyperprior(prepared, points[rows], rows)
        if not self.paper:
            return hyperprior
        diameter = subsets.squared_diameter(points[rows])
        return replace(hyperprior, density=partial(lagp_prior, diameter=diameter))

    def _subsets(self, points: np.ndarray, y: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        if self.subsets is None:
            return [rows]
        draw = partial(subsets.stratified, y)
        if self.subsets == "blhs":
            draw = partial(subsets.block_latin_hypercube, points)
        return [draw(self.subset_size, self.rng) for _ in range(self.n_subsets)]

    def _surrogate(self, exact: ExactSurrogate, rows: np.ndarray) -> LocalSurrogate:
        gps = exact.domain, exact.basis, exact.points, exact.weights, exact.processes
        local = rows, self.n_neighbors, self.search, self.paper
        return LocalSurrogate(*gps, *local, maps=exact.maps, noise=exact.noise)


def fit_imputer(runs: Runs, trusted: np.ndarray, rng: np.random.Generator) -> BasisImputer:
    """An imputer for these runs, from the default emulator of the `trusted` ones."""
    maps = MapOptions("auto", "auto", "auto")
    return BasisImputer(
        runs, trusted, Fitting(maps=maps, hyperprior=Hyperprior(AUTO_KERNELS), rng=rng).fit
    )
