"""The parallel partial Gaussian-process emulator (Gu and Berger 2016)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.options import fit_generator
from pmcalib.data.points import Points
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.options import read_hyperparameters
from pmcalib.emulators.source import Focus
from pmcalib.messages import counted
from pmcalib.numerics.gp import Process
from pmcalib.numerics.gp_fit import akaike_factor, singular_error
from pmcalib.numerics.kernels import DEFAULT_POWER, kernel_code
from pmcalib.numerics.layout import Layout, Moments, Term, Values, basis_loading
from pmcalib.numerics.leave_out import LeftOut, leave_out
from pmcalib.numerics.memory import require_memory
from pmcalib.numerics.parallel import map_tasks, progress
from pmcalib.numerics.ppgasp import Whitener, find_mode, refit_errors, scale_outputs
from pmcalib.numerics.serial_blas import one_blas_thread
from pmcalib.numerics.subsets import spread_out

# The correlation is fitted to at most this many runs. Predictions use them all.
_MOST_FITTED = 1000
# The starts climb on at most this many outputs and runs, and only the best goes on to the rest.
_PILOT_OUTPUTS, _PILOT_RUNS = 256, 250
# The rate, times the root of the number of inputs, and the nugget.
_STARTS = ((0.5, 1e-6), (2.0, 1e-3), (10.0, 1e-5))
_MOST_SHAPES = 12
# In a likelihood, the most products of a shape and a site.
_MOST_LATENT = 300


@dataclass(frozen=True, eq=False, repr=False)
class PPGaSPEmulator(Emulator):
    """A GP for every output, all with one correlation over the inputs. Make one with `fit`.

    It needs no basis, so it truncates nothing, and its cost is linear in the outputs. Time is cubic
    in the runs: beyond a few thousand, use `LocalGPEmulator`.
    """

    _domain: Domain
    _process: Process
    #: `(runs, inputs)` on the unit cube: the encoded controls, then the parameters.
    _points: np.ndarray
    #: `(outputs,)`: each output's constant and process variance.
    _mean: np.ndarray
    _variance: np.ndarray
    #: `(runs, outputs)`: the runs less `_mean`.
    _residuals: np.ndarray
    #: `(outputs, shapes)`: the part of the process covariance that outputs share is `S S'`.
    _shapes: np.ndarray

    @classmethod
    def fit(
        cls,
        runs: Ensemble,
        *,
        kernel: str = "matern52",
        power: float = DEFAULT_POWER,
        lengthscales: Any = None,
        nugget: float | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        executor: Any = None,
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
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the starts of the search run. The default is a thread for each local core.
        """
        runs, rng = require_runs(runs, least=4), fit_generator(random_seed)
        code, rates = kernel_code(kernel, power), read_hyperparameters(runs, lengthscales, nugget)
        n, outputs = runs._outputs.shape
        require_memory(
            8.0 * n * (3 * outputs + 6 * n),
            f"A PP-GaSP emulator of {n} runs and {outputs} outputs",
            "Use `LocalGPEmulator` or `flagp_model`.",
        )
        points, y = runs._unit_inputs(), runs._outputs.read()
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
        with one_blas_thread():
            process, optimism = _search(starts, points, y, free, rng, executor, progressbar)
            try:
                whitener = Whitener(process, points)
            except linalg.LinAlgError:
                raise singular_error(nugget) from None
            shift = whitener.mean_weights @ y
            y -= shift
            variance, shapes = scale_outputs(whitener, y, _MOST_SHAPES)
        variance, shapes = variance * optimism, shapes * optimism**0.5
        return cls(runs._domain, process, points, mean + shift, variance, y, shapes)

    def __repr__(self) -> str:
        return f"PPGaSPEmulator({counted(len(self._points), 'run')}; {self._domain})"

    def _predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        domain, process = self._domain, self._process
        queries = domain.encode(x, t)
        whitener = Whitener(process, self._points)
        mean, error = np.empty((len(queries), len(self._mean))), np.empty(len(queries))
        for start in range(0, len(queries), 2048):
            rows = slice(start, start + 2048)
            weights, error[rows] = whitener.krige(queries[rows])
            np.matmul(weights, self._residuals, out=mean[rows])
        mean += self._mean
        return mean, np.outer(error, self._variance)

    def _layout(self, points: Points, focus: Focus | None) -> Layout:
        from pmcalib.ops.ppgasp import Kriging, pack_runs

        n, runs = points.n_sites, len(self._points)
        job = f"A PP-GaSP emulator of {runs} runs at {len(points)} outputs and sites"
        require_memory(72.0 * runs * len(points) + 32.0 * n * n, job, "Use fewer at a time.")
        whitener = Whitener(self._process, self._points)
        read = points.from_outputs(self._domain.index)
        solved = (read @ self._residuals.T) @ whitener.contrast.T @ whitener.contrast
        columns = points.site[:, None] * runs + np.arange(runs)
        mean_map = sparse.csr_array(
            (solved.ravel(), columns.ravel(), np.arange(len(points) + 1) * runs),
            shape=(len(points), n * runs),
        )
        # Errors at neighbouring outputs are alike. Taken as independent, they would average away.
        measured = n if focus is None else len(np.unique(points.site[focus.precision > 0]))
        shapes = self._shapes[:, : max(1, _MOST_LATENT // max(1, measured))]
        rest = self._variance - np.sum(shapes**2, axis=1)
        rest[rest < 1e-6 * self._variance] = 0
        term = Term(basis_loading(read @ shapes, points.site, n), n, shared=True)
        buffer = pack_runs(self._process, self._points, whitener, points.unit_x)
        unit = self._domain.parameters.encode

        def moments(values: Values) -> Moments:
            cross, error, diagonal, _ = Kriging().run(unit(values["theta"]), buffer)
            return Moments(cross, [error], diagonal)

        white = read @ rest if rest.any() and len(rest) > 1 else None
        return Layout(moments, read @ self._mean, mean_map, [term], white)

    def _output_range(self) -> tuple[np.ndarray, np.ndarray]:
        return self._mean + self._residuals.min(axis=0), self._mean + self._residuals.max(axis=0)

    def _run_inputs(self) -> np.ndarray:
        return self._points

    def _leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        contrast = Whitener(self._process, self._points).contrast
        solved = contrast.T @ (contrast @ self._residuals)
        residual, error = leave_out(contrast.T @ contrast, solved, fold)
        true = self._mean + self._residuals[rows]
        return LeftOut(true, true - residual[rows], np.outer(error[rows], self._variance))


def _search(
    starts: list[Process],
    points: np.ndarray,
    y: np.ndarray,
    free: np.ndarray,
    rng: np.random.Generator,
    executor: Any,
    progressbar: bool,
) -> tuple[Process, float]:
    """The best mode that the starts lead to, and how much too small its variances are.

    They come from the runs that also set the lengthscales. The factor is Akaike's final prediction
    error or, if greater, what refits without each fifth of a small design show.
    """

    def varying(rows: np.ndarray) -> np.ndarray:
        own = y[rows]
        moves = np.ptp(own, axis=0) > 0
        own = own if moves.all() else own[:, moves]
        own -= own.mean(axis=0)
        own /= np.maximum(own.max(axis=0), -own.min(axis=0))
        return own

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
    folds = [np.arange(n) % 5 == k for k in range(5) if 10 <= n <= _PILOT_RUNS]
    optimism, tasks = akaike_factor(n, free.sum() + 1), [(start, *problem) for start in starts]
    with progress(
        "Fitting the emulator", len(tasks) + refine + len(folds), show=progressbar
    ) as advance:
        found = map_tasks(find_mode, tasks, executor=executor, advance=advance)
        best = max(found, key=lambda pair: pair[0])[1]
        if refine:
            best = find_mode(best, points[rows], varying(rows), free)[1]
            advance()
        if folds:
            refits = [(best, *problem, out) for out in folds]
            errors = np.vstack(map_tasks(refit_errors, refits, executor=executor, advance=advance))
            # The median, because an output that rarely moves has errors of any size.
            optimism = max(optimism, np.median(np.nanmean(errors, axis=0)))
    return best, float(optimism)
