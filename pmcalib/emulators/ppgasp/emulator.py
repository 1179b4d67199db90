"""The parallel partial Gaussian-process emulator (Gu and Berger 2016)."""

from dataclasses import replace
from functools import partial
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
from pmcalib.emulators.basis.fitting import fit_imputer
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.imperfect.gaps import fill_gaps
from pmcalib.emulators.maps.calibrate import calibrate
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.prepare import prepare
from pmcalib.emulators.options import Lengthscales, read_hyperparameters
from pmcalib.emulators.ppgasp.algebra import Whitener, scale_outputs
from pmcalib.emulators.ppgasp.surrogate import PPGaSPSurrogate
from pmcalib.gp.fit import DETAILED_START, SMOOTH_START, akaike_factor, fifths, singular_error
from pmcalib.gp.hyperprior import Hyperprior, ProcessMode, best_mode, robust_prior
from pmcalib.gp.kernels import DEFAULT_POWER, kernel_code
from pmcalib.gp.marginal import Marginal
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out

# These sizes were chosen by hand, and trade time against accuracy.
# The correlation is fitted to at most this many runs. Predictions use them all.
_MOST_FITTED = 1000
# The starts climb on at most this many outputs and runs, and only the best goes on to the rest.
_SUBSAMPLE_OUTPUTS = 256
_SUBSAMPLE_RUNS = 250
# As in `gp.fit`, and first one for a function that is nearly a polynomial.
_STARTS = (0.5, 1e-6), SMOOTH_START, DETAILED_START
# The error's covariance between outputs keeps this many principal components. The rest is white.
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
        hyperprior = Hyperprior([code], power, rates, nugget)
        n, outputs = checked.outputs.shape
        require_memory(
            8.0 * n * (3 * outputs + 6 * n),
            f"A PP-GaSP emulator of {n} runs and {outputs} outputs",
            "Use `LocalGPEmulator` or `flagp_model`.",
        )
        options = MapOptions(transform, warp if rates is None else None, align)
        options = options.without("`PPGaSPEmulator`", "align")
        filled = fill_gaps(checked, fit_imputer, rng) if checked.has_gaps else None
        prepared = prepare(checked if filled is None else filled.runs, options, rng)
        seen = prepared.runs
        points = seen.placed_inputs()
        y = seen.outputs.read()
        mean = y[0].copy()  # exact for an output that never changes
        y -= mean
        # The outputs that can be predicted best set the one correlation.
        best = y if seen.blocks is None else y[:, seen.blocks == 0]
        with one_blas_thread():
            process, optimism = _search(points, best, hyperprior, rng, executor, progressbar)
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
    points: np.ndarray,
    y: np.ndarray,
    hyperprior: Hyperprior,
    rng: np.random.Generator,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> tuple[Process, float]:
    """The best mode that the starts lead to, and how much too small its variances are.

    They come from the runs that also set the lengthscales. The factor is Akaike's final prediction
    error or, if greater, what refits without each fifth of a small design show.
    """
    [code] = hyperprior.codes
    starts = [hyperprior.start(points, code, *start) for start in _STARTS]
    n_free = hyperprior.free_rates(points).sum() + (hyperprior.nugget is None)
    rows = spread_out(points, _MOST_FITTED, rng)
    first = _marginal(points, y, rows[:_SUBSAMPLE_RUNS])
    if not first.y.size:
        first = _marginal(points, y, rows)
    outputs = first.y.shape[1]
    if not n_free or not outputs:
        return starts[0], 1.0
    first = replace(first, y=first.y[:, np.sort(rng.permutation(outputs)[:_SUBSAMPLE_OUTPUTS])])
    refine = len(first) < len(rows) or outputs > _SUBSAMPLE_OUTPUTS
    folds = fifths(len(rows), _SUBSAMPLE_RUNS)
    optimism = akaike_factor(len(rows), n_free + 1)
    n_steps = len(starts) + refine + len(folds)
    with progress("Fitting the emulator", n_steps, show=progressbar) as advance:
        tasks = [(hyperprior, first, start, outputs) for start in starts]
        best = best_mode(map_tasks(_find_mode, tasks, executor=executor, advance=advance)).process
        if refine:
            whole = _marginal(points, y, rows)
            best = _find_mode(hyperprior, whole, best, whole.y.shape[1]).process
            advance()
        if folds:
            refits = [(hyperprior, first, best, outputs, out) for out in folds]
            errors = np.vstack(map_tasks(_refit_errors, refits, executor=executor, advance=advance))
            # The median, because an output that rarely moves has errors of any size.
            optimism = max(optimism, np.median(np.nanmean(errors, axis=0)))
    return best, float(optimism)


def _marginal(points: np.ndarray, y: np.ndarray, rows: np.ndarray) -> Marginal:
    """The likelihood of the outputs that vary in these runs, each with an unknown constant mean."""
    scaled = y[rows]
    varies = np.ptp(scaled, axis=0) > 0
    if not varies.all():
        scaled = scaled[:, varies]
    scaled -= scaled.mean(axis=0)
    scaled /= np.maximum(scaled.max(axis=0), -scaled.min(axis=0))
    return Marginal(points[rows], scaled, np.ones((len(rows), 1)))


def _find_mode(
    hyperprior: Hyperprior, marginal: Marginal, start: Process, outputs: int
) -> ProcessMode:
    """Under the jointly robust prior, where `marginal` stands for so many `outputs`."""
    density = partial(robust_prior, runs=len(marginal), outputs=outputs)
    return replace(hyperprior, density=density).find_mode(marginal, start)


def _refit_errors(
    hyperprior: Hyperprior, marginal: Marginal, start: Process, outputs: int, out: np.ndarray
) -> np.ndarray:
    """Squared standardised errors `(out, outputs)` of a fit that never saw the runs `out`."""
    rest = marginal.take(~out)
    varies = np.ptp(rest.y, axis=0) > 0
    errors = np.full((out.sum(), len(varies)), np.nan)
    if varies.any():
        seen = rest.y[:, varies]
        process = _find_mode(hyperprior, replace(rest, y=seen), start, outputs).process
        whitener = Whitener(process, rest.points)
        mean = whitener.mean_weights @ seen
        weights, error = whitener.krige(marginal.points[out])
        variance = np.outer(error, scale_outputs(whitener, seen - mean, 1)[0])
        misses = marginal.y[out][:, varies] - mean - weights @ seen
        errors[:, varies] = misses**2 / (variance + 1e-300)
    return errors
