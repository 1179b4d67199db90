"""The exact Gaussian-process emulator."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from pmcalib.data.ensemble import Ensemble
from pmcalib.data.options import fit_generator
from pmcalib.data.points import Points
from pmcalib.emulators.basis_emulator import BasisEmulator
from pmcalib.emulators.basis_leave_out import leave_out_exact
from pmcalib.emulators.components import decompose, fit_components
from pmcalib.emulators.emulator import require_runs
from pmcalib.emulators.options import kernel_choices, read_hyperparameters
from pmcalib.emulators.source import Focus
from pmcalib.numerics.conditioning import Conditioned, condition
from pmcalib.numerics.gp_fit import fit_process
from pmcalib.numerics.kernels import DEFAULT_POWER
from pmcalib.numerics.layout import Layout
from pmcalib.numerics.leave_out import LeftOut
from pmcalib.numerics.memory import require_memory
from pmcalib.numerics.parallel import count_cores
from pmcalib.numerics.subsets import spread_out

# Hyperparameters come from at most this many runs. Predictions use them all.
_MOST_FITTED = 1500


@dataclass(frozen=True, eq=False, repr=False)
class GPEmulator(BasisEmulator):
    """Principal components of the outputs, with an exact GP for each. Make one with `fit`.

    Time is cubic and memory quadratic in the runs. Beyond a few thousand, use `LocalGPEmulator`.
    """

    @classmethod
    def fit(
        cls,
        runs: Ensemble,
        *,
        n_basis: int | float | None = None,
        kernel: str | None = None,
        power: float = DEFAULT_POWER,
        scaling: str = "auto",
        lengthscales: Any = None,
        nugget: float | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        executor: Any = None,
    ) -> Self:
        """Fit the emulator to a simulator's runs.

        Parameters
        ----------
        runs : Ensemble
        n_basis : int or float, optional
            A number of basis vectors, or the share of the variance that they must explain. By
            default, vectors are added until the rest is small beside the GPs' own error.
        kernel : {"gaussian", "matern32", "matern52", "power_exponential"}, optional
            By default the marginal likelihood picks one of the first three for each vector.
        power : float
            The exponent of the power-exponential kernel.
        scaling : {"auto", "pooled", "per_output"}
            One scale for all outputs, or one for each. "auto" pools outputs on a numeric `index`.
        lengthscales : dict or (inputs,), optional
            Fix them, in natural units: the columns of `x`, then those of `t`.
        nugget : float, optional
            Fix it, as a share of the process variance.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the vectors are fitted. The default is a thread for each local core.
        """
        runs, rng = require_runs(runs), fit_generator(random_seed)
        codes, rates = (
            kernel_choices(kernel, power),
            read_hyperparameters(runs, lengthscales, nugget),
        )
        _require_room(len(runs), 1)
        found, count = decompose(runs, n_basis, scaling, rng)
        points = runs._unit_inputs()
        rows = spread_out(points, _MOST_FITTED, rng)
        fitted = fit_components(
            found,
            count,
            lambda weights: (points[rows], weights[rows], codes),
            partial(fit_process, power=power, rates=rates, nugget=nugget),
            executor=executor,
            progressbar=progressbar,
        )
        return cls(runs._domain, fitted[0], points, *fitted[1:])

    def _condition(self, j: int, rows: Any = slice(None)) -> Conditioned:
        return condition(self._processes[j], self._points[rows], self._weights[rows, j])

    def _predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.transpose(
            self._each_component(lambda j: self._condition(j).predict(queries)), (1, 2, 0)
        )
        return mean, variance

    def _leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        return leave_out_exact(self, self._condition, rows, fold)

    def _near(self, j: int, points: Points, focus: Focus) -> Conditioned:
        return self._condition(j)

    def _layout(self, points: Points, focus: Focus | None) -> Layout:
        _require_room(len(self._points), self.n_basis)
        if focus is not None:
            return self._focused_layout(points, focus)
        rows = spread_out(self._points, len(self._points), np.random.default_rng(0))
        return self._smooth_layout(points, focus, partial(self._condition, rows=rows))


def _require_room(runs: int, n_stored: int) -> None:
    n_bytes = 8.0 * runs**2 * (2.5 * n_stored + 2 * min(count_cores(), n_stored))
    require_memory(
        n_bytes, f"An exact GP on {runs} runs", "Use `LocalGPEmulator` or `flagp_model`."
    )
