"""The steps from runs to a basis emulator, whatever gaps and noise they have."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import ExecutorLike
from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.runs import Runs
from pmcalib.emulators.basis.components import Block
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.basis.noisy import Components, NoisyFit, fit_mean
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.imperfect.gaps import fill_gaps
from pmcalib.emulators.imperfect.noise import RunNoise
from pmcalib.emulators.imperfect.own_sd import steady_variances
from pmcalib.emulators.imperfect.replicates import Replicates, merge_replicates
from pmcalib.emulators.maps.calibrate import calibrate
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.prepare import Prepared, prepare
from pmcalib.gp.fit import akaike_factor, unless_by_chance
from pmcalib.gp.noisy_fit import fit_noisy
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out

type _Fields = tuple[Domain, Basis, np.ndarray, np.ndarray, tuple[Process, ...]]


class ProcessChoices(NamedTuple):
    """A user's options for the GPs, whose hyperparameters come from at most `n_fitted` runs."""

    codes: tuple[int, ...]
    power: float
    rates: np.ndarray | None
    nugget: float | None
    n_fitted: int


@dataclass(frozen=True, eq=False)
class Fitting[S: BasisSurrogate]:
    """One emulator's way to fit.

    Attributes
    ----------
    decompose : callable
        From runs and `aligned=` to their blocks.
    fit_exact : callable
        For runs without noise: from the blocks, the runs, their points and the rows to fit.
    make : callable
        From the fields of a `BasisSurrogate`, and those rows.
    """

    maps: MapOptions
    choices: ProcessChoices
    decompose: Callable[..., list[Block]]
    fit_exact: Callable[[list[Block], Prepared, np.ndarray, np.ndarray], Components]
    make: Callable[[_Fields, np.ndarray], S]
    rng: np.random.Generator
    executor: ExecutorLike | None
    progressbar: bool

    def fit(self, runs: Runs) -> S:
        filled = fill_gaps(runs, fit_pilot, self.rng) if runs.has_gaps else None
        whole = runs if filled is None else filled.runs
        group = np.arange(len(runs))
        if runs.reality is None:
            prepared = prepare(whole, self.maps, self.rng)
            fitted = self._build(prepared, None)
        else:
            fitted, prepared, group = self._fit_mean(whole)
        missing = None if filled is None or runs.reality else filled.missing
        fitted = fitted.widened(*calibrate(fitted, prepared, self.rng, missing))
        return fitted if filled is None else replace(fitted, maps=filled.mark(fitted, group))

    def _fit_mean(self, runs: Runs) -> tuple[S, Prepared, np.ndarray]:
        data = merge_replicates(runs)
        options = self.maps
        with one_blas_thread():
            data = steady_variances(data, self._smooth)
            while True:
                prepared = prepare(data.runs, options, self.rng)
                fitted, prepared, suits = fit_mean(data, prepared, self._build, self.rng)
                if suits or options.transform != "auto":
                    break
                options = replace(options, transform=None)
        if not suits:
            warn(
                f"With transform={options.transform!r} the runs' noise is so large that the "
                "emulator's mean may be biased. Leave `transform` out, or replicate the runs."
            )
        if prepared.metric is None:  # nothing else allows for the fitted hyperparameters
            factor = akaike_factor(len(data.runs), fitted.points.shape[1] + 2)
            fitted = fitted.widened(np.full(len(fitted.basis.mean), factor), fitted.maps)
        return fitted, prepared, data.group

    def _smooth(self, data: Replicates) -> tuple[np.ndarray, np.ndarray]:
        """A first estimate of the simulator's mean at the runs."""
        prepared = prepare(data.runs, self.maps, self.rng)
        fitted, prepared, _ = fit_mean(data, prepared, self._build, self.rng)
        return replace(fitted, maps=prepared.maps).predict_mean(data.runs.x, data.runs.t)

    def _may_discard(self, prepared: Prepared) -> bool:
        """Whether a lesser component that its GP hardly predicts may count as noise.

        With controls it may not, since noise would average away over the field's sites.
        """
        free = self.choices.rates is None and self.choices.nugget is None
        return free and prepared.metric is not None and not prepared.runs.domain.controls

    def _build(self, prepared: Prepared, noise: RunNoise | None) -> S:
        seen = prepared.runs
        maps = prepared.maps
        rng = self.rng
        blocks = self.decompose(seen, aligned=maps.alignment)
        points = seen.placed_inputs()
        rows = spread_out(points, self.choices.n_fitted, rng)
        if noise is None:
            basis, weights, processes, shares = self.fit_exact(blocks, prepared, points, rows)
            if self._may_discard(prepared):
                later = zip(processes[1:], weights[rows].T[1:], strict=True)
                processes = processes[:1] + tuple(
                    unless_by_chance(process, points[rows], y) for process, y in later
                )
            if prepared.aligned is not None:
                basis = basis.with_error(prepared.aligned.unknown)
        else:
            fit = partial(
                fit_noisy,
                codes=self.choices.codes,
                power=self.choices.power,
                rates=self.choices.rates,
                nugget=self.choices.nugget,
                least_nugget=prepared.process_options(len(points))["least_nugget"],
            )
            noisy = NoisyFit(fit, points, rows, self.executor, self.progressbar)
            basis, weights, processes, shares = noisy.components(blocks, prepared, noise)
        fitted = self.make((seen.domain, basis, points, weights, processes), rows)
        return replace(fitted, maps=maps, noise=shares)


def fit_pilot(runs: Runs, rng: np.random.Generator) -> BasisSurrogate:
    """The default emulator, which helps to fill the gaps of other runs."""
    from pmcalib.emulators.basis.emulator import GPEmulator

    return core(GPEmulator.fit(wrap(Ensemble, runs), random_seed=rng, progressbar=False))
