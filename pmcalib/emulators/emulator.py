"""The interface that every emulator shares."""

import os
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import xarray as xr

from pmcalib.data.ensemble import Ensemble
from pmcalib.emulators.source import Source
from pmcalib.emulators.storage import write_emulator
from pmcalib.messages import type_of
from pmcalib.numerics.leave_out import LeftOut
from pmcalib.numerics.memory import require_memory


class Emulator(Source):
    """A fitted, immutable stand-in for a simulator. Subclasses are frozen dataclasses."""

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        if any(isinstance(value, Ensemble) for value in (*fields, *named.values())):
            raise TypeError(f"An emulator is made by fitting: use `{cls.__name__}.fit(runs)`.")
        return super().__new__(cls)

    def predict(self, *, t: Any, x: Any = None) -> xr.Dataset:
        """Predict the simulator's output.

        Parameters
        ----------
        t : (points, parameters)
        x : (points, controls), optional
            Either of `t` and `x` may have one row, which then goes with every row of the other.

        Returns
        -------
        xarray.Dataset
            `mean` and `sd`, shaped `(point,)` or `(point, index)`.
        """
        domain = self._domain
        x, t = domain.read(x, t)
        count = len(t)
        outputs = 1 if domain.index is None else len(domain.index)
        job = f"Predicting {outputs} outputs at {count} points"
        require_memory(24.0 * count * outputs, job, "Predict fewer points at a time.")
        mean, variance = self._predict(x, t)
        arrays = {"mean": mean, "sd": np.sqrt(variance, out=variance)}
        if domain.index is None:
            return xr.Dataset({name: ("point", array[:, 0]) for name, array in arrays.items()})
        variables = {name: (("point", "index"), array) for name, array in arrays.items()}
        return domain.index.label(xr.Dataset(variables))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the emulator to one netCDF file, which `load_emulator` reads.

        An existing file is replaced only once the new one is complete.
        """
        write_emulator(self, path)

    @abstractmethod
    def _predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New arrays of means and variances, `(points, outputs)`, from natural units."""

    def _run_inputs(self) -> np.ndarray:
        """The stored runs on the unit cube, `(runs, inputs)`: encoded controls, then parameters."""
        raise NotImplementedError

    def _leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        """Predict the stored runs `rows` from those outside their folds, without refitting.

        `fold` gives every stored run a number from 0. For leave-one-out, most folds hold one run.
        """
        raise NotImplementedError


def require_runs(runs: Any, least: int = 3) -> Ensemble:
    """Check the `runs` of a `fit`, and return them without exact repeats."""
    if not isinstance(runs, Ensemble):
        raise TypeError(
            f"`runs` is {type_of(runs)}. Wrap the runs in `Ensemble(t=..., y=...)` first."
        )
    distinct = runs._distinct()
    if len(distinct) < least:
        raise ValueError(
            f"`runs` has {len(distinct)} distinct runs, and an emulator needs at least {least}. "
            "About ten per input is a good start."
        )
    return distinct
