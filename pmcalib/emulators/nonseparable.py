"""The nonseparable multi-output emulator of Zhang, Konomi, Sang, Karagiannis and Lin (2015)."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.stats import qmc

from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.index import Index
from pmcalib.data.inputs import NO_INPUTS
from pmcalib.data.interpolation import read_outputs
from pmcalib.data.options import fit_generator, require_count
from pmcalib.data.points import Points
from pmcalib.emulators import nonseparable_summaries as summaries
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.grid_runs import GridRuns
from pmcalib.emulators.interaction_options import candidates, fix, separate, show
from pmcalib.emulators.nonseparable_fit import Approximation, fit_correlation, widening
from pmcalib.emulators.source import Focus
from pmcalib.messages import counted
from pmcalib.numerics.interaction import Correlation
from pmcalib.numerics.layout import Layout
from pmcalib.numerics.leave_out import LeftOut
from pmcalib.numerics.matrix_normal import Solver, all_points
from pmcalib.numerics.memory import require_memory
from pmcalib.numerics.parallel import map_tasks
from pmcalib.numerics.partition import Partition
from pmcalib.numerics.serial_blas import one_blas_thread

_CHUNK = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class NonseparableEmulator(Emulator):
    """One GP over inputs, space and time, for a few correlated variables. Make one with `fit`.

    It needs no basis, and predicts at new places and times as well as at new inputs. Time and
    memory are linear in the number of points, which is runs times positions.
    """

    _domain: Domain
    _data: GridRuns
    _correlation: Correlation
    #: None for Kronecker algebra.
    _partition: Partition | None
    #: `(variables,)`, the factor on each predictive variance.
    _widening: np.ndarray

    @classmethod
    def fit(
        cls,
        runs: Ensemble,
        *,
        kernel: str | None = None,
        smoothness: float | None = None,
        separable: bool = False,
        time: str | None = None,
        mean: str | Callable[..., Any] = "constant",
        nugget: float | None = None,
        hyperparameters: Mapping[str, Any] | None = None,
        n_blocks: int | None = None,
        n_knots: int | None = None,
        knots: Any = None,
        random_seed: Any = None,
        progressbar: bool = True,
        executor: Any = None,
    ) -> Self:
        """Fit the emulator at the posterior mode of its hyperparameters.

        Parameters
        ----------
        runs : Ensemble
        kernel : {"input_time", "input_space", "three_way", "matern", "squared_exponential"}
            By default the marginal likelihood chooses among the first three, where they apply.
        smoothness : {0.5, 1.5, 2.5, np.inf}, optional
            Of the kernel's Matérn factor. By default it is chosen in the same way.
        separable : bool
            Fix the interaction at zero, which allows exact Kronecker algebra over the `index`.
        time : str, optional
            The coordinate of the index, or the input, that acts as time. The default is the
            coordinate called "time".
        mean : {"constant", "linear"} or callable
            A function gets a DataFrame of inputs and coordinates, and returns `(rows, terms)`.
        nugget : float, optional
            Fix it, as a share of the process variance.
        hyperparameters : dict, optional
            Fix any of those in the attribute `hyperparameters`, in natural units.
        n_blocks, n_knots : int, optional
            Of the approximation. One block is the exact GP, the default up to 2000 points.
        knots : (knots, inputs + coordinates), optional
            Your own: the columns of `x`, of `t`, and of `index`.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the kernels are tried. The blocks always use a thread for each local core.
        """
        runs, rng = require_runs(runs), fit_generator(random_seed)
        data = GridRuns.read(runs, mean)
        options = candidates(data, kernel, smoothness, time)
        if hyperparameters is not None:
            options = fix(data, options, hyperparameters, "hyperparameters")
        if nugget is not None:
            options = fix(data, options, {"nugget": nugget}, "nugget")
        if separable:
            options = separate(options, kernel)
        approximation = Approximation.read(data, n_blocks, n_knots, knots)
        with one_blas_thread():
            found = fit_correlation(
                data, options, approximation, rng, executor=executor, progressbar=progressbar
            )
            plain = cls(runs._domain, data, *found, np.ones(data.outputs.shape[2]))
            return replace(plain, _widening=widening(plain, rng))

    def __repr__(self) -> str:
        how = "exact"
        if self.n_blocks > 1:
            how = f"{self.n_blocks} blocks, {counted(self.n_knots, 'knot')}"
        runs = counted(len(self._data.inputs), "run")
        return f"NonseparableEmulator({runs}; {self.kernel} kernel; {how}; {self._domain})"

    def __getstate__(self) -> dict[str, Any]:
        # The factors are far larger than the runs, and are quick to compute again.
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    @property
    def kernel(self) -> str:
        """The family of the correlation."""
        return self._correlation.family

    @property
    def smoothness(self) -> float | None:
        """The order of the kernel's Matérn factor. The three-way kernel has none."""
        return None if self.kernel == "three_way" else self._correlation.smoothness

    @property
    def hyperparameters(self) -> xr.Dataset:
        """`lengthscale` in natural units, `nugget`, and the kernel's own, such as `interaction`."""
        return show(self._data, self._correlation)

    @property
    def n_blocks(self) -> int:
        """The number of blocks: 1 for the exact GP."""
        return 1 if self._partition is None else len(self._partition.centres)

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return 0 if self._partition is None else len(self._partition.knots)

    def predict(self, *, t: Any, x: Any = None, index: Any = None) -> xr.Dataset:
        """Predict the simulator's output.

        Parameters
        ----------
        t : (points, parameters)
        x : (points, controls), optional
            Either of `t` and `x` may have one row, which then goes with every row of the other.
        index : array, optional
            Any places and times, also beyond the runs' own, which are the default.

        Returns
        -------
        xarray.Dataset
            `mean` and `sd`, shaped `(point,)`, `(point, index)` or `(point, index, output)`.
        """
        index = read_outputs(index, self._domain.index)
        mean, variance = self._predict_at(np.hstack(self._domain.read(x, t)), index)
        arrays = {"mean": mean, "sd": np.sqrt(variance, out=variance)}
        result = xr.Dataset({name: (("point", "index"), array) for name, array in arrays.items()})
        return result.isel(index=0) if index is None else index.label(result)

    def mean_response(
        self, *, t: Any = None, x: Any = None, index: Any = None, covariance: bool = False
    ) -> xr.Dataset:
        """Average the output over a distribution of the inputs.

        Parameters
        ----------
        t, x : (samples, inputs), optional
            Samples of the distribution; one row holds those inputs fixed. The default `t` is 1024
            quasi-random points, uniform over the bounds.
        index : array, optional
            As in `predict`.
        covariance : bool
            Also return each variable's covariance between positions as the inputs vary.

        Returns
        -------
        xarray.Dataset
            `mean`; `spread`, the sd of the predicted output as the inputs vary; and `sd`, the
            emulator's own uncertainty about `mean`.
        """
        if t is None:
            p, controls = self._domain.parameters, self._domain.controls or NO_INPUTS
            count = len(controls.read(x, "x"))
            unit = qmc.Halton(len(p), rng=0).random(count if count > 1 else 1024)
            t = p.low + (p.high - p.low) * unit
        inputs, index = np.hstack(self._domain.read(x, t)), read_outputs(index, self._domain.index)
        with one_blas_thread():
            return summaries.mean_response(self, inputs, index, covariance=covariance)

    def hyperparameter_model(self, *, priors: Mapping[str, Any] | None = None) -> Any:
        """The posterior of the hyperparameters, as a new `pm.Model` for `pm.sample`.

        `priors` maps names in `hyperparameters` to a `.dist()`, or to a number that fixes them.
        Those that `fit` fixed stay fixed unless they are given here.
        """
        from pmcalib.models.hyperparameters import hyperparameter_model

        return hyperparameter_model(self, priors)

    def draw_coefficients(
        self,
        idata: Any = None,
        *,
        draws: int = 1000,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Draw what the fit integrates out: the mean's `coefficients` and `output_covariance`.

        With `idata` from `hyperparameter_model`, there is one draw for each of its own. Without,
        there are `draws` at the fitted hyperparameters.
        """
        draws, rng = require_count(draws, "draws"), np.random.default_rng(random_seed)
        with one_blas_thread():
            return summaries.draw_coefficients(self, idata, draws, rng, progressbar)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator to one netCDF file, which `load_emulator` reads."""
        if self._data.function is not None:
            raise ValueError(
                "This emulator's `mean` is a function, and our files hold no code. Fit it with "
                "'constant' or 'linear', or keep its `hyperparameters` and pass them to `fit`."
            )
        super().save(path)

    @cached_property
    def _solver(self) -> Solver:
        with one_blas_thread():
            return self._data.solver(self._correlation, self._partition)(self._correlation)

    @property
    def _output_root(self) -> np.ndarray:
        """A root of the posterior mean of the cross-output covariance, widened."""
        regression = self._solver.regression
        freedom = max(regression.freedom - regression.n_outputs - 1, 1)
        root = self._data.reduced.mixing.T @ regression.scatter_root
        return root * np.sqrt(self._widening / freedom)[:, None]

    def _predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._predict_at(np.hstack([x, t]), self._domain.index)

    def _predict_at(self, inputs: np.ndarray, index: Index | None) -> tuple[np.ndarray, np.ndarray]:
        grid, position, variable = self._data.locate(index)
        mean, variance = self._predict_grid(inputs, grid)
        scale = np.sum(self._output_root**2, axis=1)
        return mean[:, position, variable], variance[:, position] * scale[variable]

    def _predict_grid(self, inputs: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean `(runs, positions, variables)` and the relative variance `(runs, positions)`."""
        data, solver, shape = self._data, self._solver, (len(inputs), len(grid))
        count = data.outputs.shape[2]
        job = f"Predicting {shape[1] * count} outputs at {shape[0]} points"
        require_memory(40.0 * count * np.prod(shape), job, "Predict fewer points at a time.")
        mean, variance = np.empty((*shape, count)), np.empty(shape)
        step = max(1, min(_CHUNK // len(grid), 2**22 // len(data.grid), 1024))

        def fill(start: int) -> None:
            rows = slice(start, start + step)
            terms = data.terms(all_points(inputs[rows], grid))
            own, relative = solver.predict(*data.encode(inputs[rows], grid), terms)
            natural = terms @ data.reduced.trend + own @ data.reduced.mixing
            mean[rows] = natural.reshape(-1, len(grid), count)
            variance[rows] = relative.reshape(-1, len(grid))

        map_tasks(fill, [(start,) for start in range(0, len(inputs), step)])
        return mean, variance

    def _run_inputs(self) -> np.ndarray:
        return self._data.unit[0]

    def _leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        data = self._data
        folds = [np.flatnonzero(fold == label) for label in np.unique(fold[rows])]
        try:
            with one_blas_thread():
                residuals, variances = zip(*self._solver.leave_out(folds), strict=True)
        except np.linalg.LinAlgError:
            raise ValueError(
                "Without one of the folds, the other runs cannot estimate the emulator's `mean`. "
                "Use more `folds`, or a mean with fewer terms."
            ) from None
        members = np.concatenate(folds)
        at = np.argsort(members)[np.searchsorted(np.sort(members), rows)]
        residual = (np.vstack(residuals) @ data.reduced.mixing).reshape(len(members), -1)[at]
        variance = np.outer(np.concatenate(variances), np.sum(self._output_root**2, axis=1))
        true = data.outputs[rows].reshape(len(rows), -1)
        return LeftOut(true, true - residual, variance.reshape(len(members), -1)[at])

    def _output_range(self) -> tuple[np.ndarray, np.ndarray]:
        return self._data.outputs.min(axis=0).ravel(), self._data.outputs.max(axis=0).ravel()

    def _layout(self, points: Points, focus: Focus | None) -> Layout:
        from pmcalib.emulators.nonseparable_layout import nonseparable_layout

        return nonseparable_layout(self, points, focus)
