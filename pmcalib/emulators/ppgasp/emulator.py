"""The parallel partial Gaussian-process emulator (Gu and Berger 2016)."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import wrap
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.options import fit_generator
from pmcalib.backend.runtime.parallel import map_tasks, progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import ExecutorLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.emulators.basis.fitting import fit_pilot
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.imperfect.gaps import fill_gaps
from pmcalib.emulators.maps.calibrate import calibrate
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.prepare import prepare
from pmcalib.emulators.options import Lengthscales, read_hyperparameters
from pmcalib.emulators.ppgasp.algebra import Whitener, find_mode, refit_errors, scale_outputs
from pmcalib.emulators.ppgasp.surrogate import PPGaSPSurrogate
from pmcalib.gp.fit import akaike_factor, fifths, singular_error
from pmcalib.gp.kernels import DEFAULT_POWER, kernel_code
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out

# The correlation is fitted to at most this many runs. Predictions use them all.
_MOST_FITTED = 1000
# The starts climb on at most this many outputs and runs, and only the best goes on to the rest.
_PILOT_OUTPUTS = 256
_PILOT_RUNS = 250
# The rate, times the root of the number of inputs, and the nugget.
_STARTS = ((0.5, 1e-6), (2.0, 1e-3), (10.0, 1e-5))
_MOST_SHAPES = 12


class PPGaSPEmulator(Emulator[PPGaSPSurrogate]):
    """A GP for every output, all with one correlation over the inputs. Make one with `fit`.

    It needs no basis, so it truncates nothing, and its cost is linear in the outputs. Time is cubic
    in the runs: beyond a few thousand, use `LocalGPEmulator`.
    """

    @classmethod
    @announcing("Fitting the emulator")
    def fit(
        cls,
        runs: Ensemble,
        *,
        kernel: str = "matern52",
        power: float = DEFAULT_POWER,
        lengthscales: Lengthscales | None = None,
        nugget: float | None = None,
        transform: str | None = "auto",
        warp: str | None = "auto",
        align: str | None = "auto",
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        executor: ExecutorLike | None = None,
    ) -> Self:
        """Fit the correlation at its marginal posterior mode, under the jointly robust prior.

        Parameters
        ----------
        runs : Ensemble
        kernel : {"matern52", "matern32", "power_exponential", "gaussian"}
        power : float
            The exponent of the power-exponential kernel.
        lengthscales : dict or (inputs,), optional
            Fix them, in natural units: the columns of `x`, then those of `t`.
        nugget : float, optional
            Fix it, as a share of the process variance.
        transform, warp, align
            As in `GPEmulator.fit`, but this emulator never aligns.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the starts of the search run. The default is a thread for each local core.
        """
        checked = require_runs(runs, cls, 4, gaps=True)
        rng = fit_generator(random_seed)
        code = kernel_code(kernel, power)
        rates = read_hyperparameters(checked, lengthscales, nugget)
        n, outputs = checked.outputs.shape
        require_memory(
            8.0 * n * (3 * outputs + 6 * n),
            f"A PP-GaSP emulator of {n} runs and {outputs} outputs",
            "Use `LocalGPEmulator` or `flagp_model`.",
        )
        options = MapOptions(transform, warp if rates is None else None, align)
        options = options.without("`PPGaSPEmulator`", "align")
        filled = fill_gaps(checked, fit_pilot, rng) if checked.has_gaps else None
        prepared = prepare(checked if filled is None else filled.runs, options, rng)
        seen = prepared.runs
        points = seen.placed_inputs()
        y = seen.outputs.read()
        mean = y[0].copy()  # exact for an output that never changes
        y -= mean
        inputs = points.shape[1]
        starts = [
            Process(
                code,
                power,
                np.full(inputs, rate / np.sqrt(inputs)) if rates is None else rates,
                guess if nugget is None else nugget,
            )
            for rate, guess in _STARTS
        ]
        free = np.append(np.full(inputs, rates is None), nugget is None)
        # The outputs that can be predicted best set the one correlation.
        best = y if seen.blocks is None else y[:, seen.blocks == 0]
        with one_blas_thread():
            process, optimism = _search(starts, points, best, free, rng, executor, progressbar)
            try:
                whitener = Whitener(process, points)
            except linalg.LinAlgError:
                raise singular_error(nugget) from None
            shift = whitener.mean_weights @ y
            y -= shift
            variance, shapes = scale_outputs(whitener, y, _MOST_SHAPES)
        fitted = PPGaSPSurrogate(seen.domain, process, points, mean + shift, variance, y, shapes)
        factors, maps = calibrate(fitted, prepared, rng, None if filled is None else filled.missing)
        factors *= optimism if prepared.metric is None else 1.0
        variance = variance * factors
        shapes = shapes * np.sqrt(factors)[:, None]
        fitted = replace(fitted, variance=variance, shapes=shapes, maps=maps)
        if filled is not None:
            fitted = replace(fitted, maps=filled.mark(fitted, np.arange(n)))
        return wrap(cls, fitted)


def _search(
    starts: list[Process],
    points: np.ndarray,
    y: np.ndarray,
    free: np.ndarray,
    rng: np.random.Generator,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> tuple[Process, float]:
    """The best mode that the starts lead to, and how much too small its variances are.

    They come from the runs that also set the lengthscales. The factor is Akaike's final prediction
    error or, if greater, what refits without each fifth of a small design show.
    """

    def varying(rows: np.ndarray) -> np.ndarray:
        scaled = y[rows]
        moves = np.ptp(scaled, axis=0) > 0
        scaled = scaled if moves.all() else scaled[:, moves]
        scaled -= scaled.mean(axis=0)
        scaled /= np.maximum(scaled.max(axis=0), -scaled.min(axis=0))
        return scaled

    rows = spread_out(points, _MOST_FITTED, rng)
    first = rows[:_PILOT_RUNS]
    pilot = varying(first)
    if not pilot.size:
        pilot = varying(first := rows)
    if not free.any() or not pilot.size:
        return starts[0], 1.0
    total = pilot.shape[1]
    pilot = pilot[:, np.sort(rng.permutation(total)[:_PILOT_OUTPUTS])]
    refine = len(first) < len(rows) or total > _PILOT_OUTPUTS
    problem = points[first], pilot, free, total / pilot.shape[1]
    n = len(rows)
    folds = fifths(n, _PILOT_RUNS)
    optimism = akaike_factor(n, free.sum() + 1)
    tasks = [(start, *problem) for start in starts]
    with progress(
        "Fitting the emulator", len(tasks) + refine + len(folds), show=progressbar
    ) as advance:
        modes = map_tasks(find_mode, tasks, executor=executor, advance=advance)
        best = max(modes, key=lambda pair: pair[0])[1]
        if refine:
            best = find_mode(best, points[rows], varying(rows), free)[1]
            advance()
        if folds:
            refits = [(best, *problem, out) for out in folds]
            errors = np.vstack(map_tasks(refit_errors, refits, executor=executor, advance=advance))
            # The median, because an output that rarely moves has errors of any size.
            optimism = max(optimism, np.median(np.nanmean(errors, axis=0)))
    return best, float(optimism)
