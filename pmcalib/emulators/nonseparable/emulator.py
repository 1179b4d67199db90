"""The nonseparable multi-output emulator of Zhang, Konomi, Sang, Karagiannis and Lin (2015)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr
from scipy.stats import qmc

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import wrap
from pmcalib.backend.runtime.options import fit_generator, require_count
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import (
    ExecutorLike,
    FilePath,
    IndexLike,
    PriorsLike,
    RandomSeed,
    TableLike,
)
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.grids.interpolation import read_outputs
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.emulators.emulator import Emulator, require_runs
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.nonseparable import summaries
from pmcalib.emulators.nonseparable.fit import BlockOptions, fit_correlation, widening
from pmcalib.emulators.nonseparable.grid_runs import GridRuns
from pmcalib.emulators.nonseparable.options import candidates, fix, separate, show
from pmcalib.emulators.nonseparable.surrogate import NonseparableSurrogate

if TYPE_CHECKING:
    import pymc as pm


class NonseparableEmulator(Emulator[NonseparableSurrogate]):
    """One GP over inputs, space and time, for a few correlated variables. Make one with `fit`.

    It needs no basis, and predicts at new places and times as well as at new inputs. Time and
    memory are linear in the number of points, which is runs times positions.
    """

    @classmethod
    @announcing("Fitting the emulator")
    def fit(
        cls,
        runs: Ensemble,
        *,
        kernel: str | None = None,
        smoothness: float | None = None,
        separable: bool = False,
        time: str | None = None,
        mean: str | Callable[..., TableLike] = "constant",
        nugget: float | None = None,
        hyperparameters: Mapping[str, object] | None = None,
        n_blocks: int | None = None,
        n_knots: int | None = None,
        knots: TableLike | None = None,
        transform: str | None = "auto",
        warp: str | None = "auto",
        align: str | None = "auto",
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        executor: ExecutorLike | None = None,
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
        transform, warp, align
            This emulator states its mean and hyperparameters in natural units, so "auto" finds
            none of these, and naming one is an error.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the kernels are tried. The blocks always use a thread for each local core.
        """
        checked = require_runs(runs, cls)
        rng = fit_generator(random_seed)
        MapOptions(transform, warp, align).without("`NonseparableEmulator`", "transform", "align")
        data = GridRuns.read(checked, mean)
        options = candidates(data, kernel, smoothness, time)
        if hyperparameters is not None:
            options = fix(data, options, hyperparameters, "hyperparameters")
        if nugget is not None:
            options = fix(data, options, {"nugget": nugget}, "nugget")
        if separable:
            options = separate(options, kernel)
        block_options = BlockOptions.read(data, n_blocks, n_knots, knots)
        with one_blas_thread():
            fitted = fit_correlation(
                data, options, block_options, rng, executor=executor, progressbar=progressbar
            )
            plain = NonseparableSurrogate(
                checked.domain, data, *fitted, np.ones(data.outputs.shape[2])
            )
            return wrap(cls, replace(plain, widening=widening(plain, rng)))

    @property
    def kernel(self) -> str:
        """The family of the correlation."""
        return self._core.correlation.family

    @property
    def smoothness(self) -> float | None:
        """The order of the kernel's Matérn factor. The three-way kernel has none."""
        return None if self.kernel == "three_way" else self._core.correlation.smoothness

    @property
    def hyperparameters(self) -> xr.Dataset:
        """`lengthscale` in natural units, `nugget`, and the kernel's own, such as `interaction`."""
        return show(self._core.data, self._core.correlation)

    @property
    def n_blocks(self) -> int:
        """The number of blocks: 1 for the exact GP."""
        return 1 if self._core.partition is None else len(self._core.partition.centres)

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return 0 if self._core.partition is None else len(self._core.partition.knots)

    @announcing("Predicting")
    def predict(
        self, *, t: TableLike, x: TableLike | None = None, index: IndexLike | None = None
    ) -> xr.Dataset:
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
        outputs = read_outputs(index, self._core.domain.index)
        mean, variance = self._core.predict_at(np.hstack(self._core.read_inputs(x, t)), outputs)
        arrays = {"mean": mean, "sd": np.sqrt(variance, out=variance)}
        result = xr.Dataset({name: (("point", "index"), array) for name, array in arrays.items()})
        return result.isel(index=0) if outputs is None else outputs.label(result)

    @announcing("Averaging the response")
    def mean_response(
        self,
        *,
        t: TableLike | None = None,
        x: TableLike | None = None,
        index: IndexLike | None = None,
        covariance: bool = False,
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
            parameters = self._core.domain.parameters
            controls = self._core.domain.controls or NO_INPUTS
            count = len(controls.read(x, "x"))
            unit = qmc.Halton(len(parameters), rng=0).random(count if count > 1 else 1024)
            t = parameters.from_unit(unit)
        inputs = np.hstack(self._core.domain.read(x, t))
        outputs = read_outputs(index, self._core.domain.index)
        with one_blas_thread():
            return summaries.mean_response(self._core, inputs, outputs, covariance=covariance)

    @announcing("Building the model")
    def hyperparameter_model(self, *, priors: PriorsLike | None = None) -> "pm.Model":
        """The posterior of the hyperparameters, as a new `pm.Model` for `pm.sample`.

        `priors` maps names in `hyperparameters` to a `.dist()`, or to a number that fixes them.
        Those that `fit` fixed stay fixed unless they are given here.
        """
        from pmcalib.emulators.nonseparable.hyperparameters import hyperparameter_model

        return hyperparameter_model(self._core, priors)

    @announcing("Drawing the coefficients")
    def draw_coefficients(
        self,
        idata: xr.DataTree | None = None,
        *,
        draws: int = 1000,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Draw what the fit integrates out: the mean's `coefficients` and `output_covariance`.

        With `idata` from `hyperparameter_model`, there is one draw for each of its own. Without,
        there are `draws` at the fitted hyperparameters.
        """
        draws = require_count(draws, "draws")
        rng = np.random.default_rng(random_seed)
        with one_blas_thread():
            return summaries.draw_coefficients(self._core, idata, draws, rng, progressbar)

    @announcing("Saving the emulator")
    def save(self, path: FilePath) -> None:
        """Write the emulator to one netCDF file, which `load_emulator` reads."""
        if self._core.data.function is not None:
            raise ValueError(
                "This emulator's `mean` is a function, and our files hold no code. Fit it with "
                "'constant' or 'linear', or keep its `hyperparameters` and pass them to `fit`."
            )
        super().save(path)
