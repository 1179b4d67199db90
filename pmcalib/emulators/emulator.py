"""The interface that every emulator shares."""

from typing import Never

import numpy as np
import xarray as xr

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import Facade, core, wrap
from pmcalib.backend.runtime.html import card
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import type_of
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import FilePath, TableLike
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.overview import domain_blocks
from pmcalib.data.runs import Runs
from pmcalib.emulators.source import Surrogate
from pmcalib.emulators.storage import read_emulator, write_emulator


class Emulator[Core: Surrogate](Facade[Core]):
    """An immutable stand-in for a simulator."""

    def __init__(self, *arguments: Never, **named: Never) -> None:
        raise TypeError(f"An emulator is made by fitting: use `{type(self).__name__}.fit(runs)`.")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"An emulator cannot be changed, so {name!r} cannot be set.")

    def __repr__(self) -> str:
        return repr(self._core)

    def _repr_html_(self) -> str:
        sizes, choices = self._core.describe()
        blocks = domain_blocks(
            self._core.domain, {"fitted with": "; ".join(choices)} if choices else {}
        )
        return card(self._core.kind, ", ".join(sizes), blocks)

    @announcing("Predicting")
    def predict(self, *, t: TableLike, x: TableLike | None = None) -> xr.Dataset:
        """Predict the simulator's output. Inputs well outside the design give a warning.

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
        surrogate = self._core.for_sites(x)
        domain = surrogate.domain
        controls, parameters = surrogate.read_inputs(x, t)
        count = len(parameters)
        outputs = 1 if domain.index is None else len(domain.index)
        job = f"Predicting {outputs} outputs at {count} points"
        require_memory(24.0 * count * outputs, job, "Predict fewer points at a time.")
        mean, variance = surrogate.predict(controls, parameters)
        arrays = {"mean": mean, "sd": np.sqrt(variance, out=variance)}
        if domain.index is None:
            return xr.Dataset({name: ("point", array[:, 0]) for name, array in arrays.items()})
        variables = {name: (("point", "index"), array) for name, array in arrays.items()}
        return domain.index.label(xr.Dataset(variables))

    @announcing("Saving the emulator")
    def save(self, path: FilePath) -> None:
        """Write the emulator to one netCDF file, which `load_emulator` reads.

        An existing file is replaced only once the new one is complete.
        """
        write_emulator(self._core, path)


@announcing("Loading the emulator")
def load_emulator(path: FilePath) -> Emulator:
    """Read an emulator that `emulator.save(path)` wrote, in this release or an earlier one.

    It has the class that was saved. A type checker learns which from an `isinstance` check.
    """
    return wrap(*read_emulator(path))


def require_runs(
    runs: object, kind: type | str, least: int = 3, *, gaps: bool = False, noise: bool = False
) -> Runs:
    """Check the `runs` of a `fit`, and return them without exact repeats.

    `gaps` and `noise` say what this `kind` of emulator can take.
    """
    if not isinstance(runs, Ensemble):
        raise TypeError(
            f"`runs` is {type_of(runs)}. Wrap the runs in `Ensemble(t=..., y=...)` first."
        )
    given = core(runs)
    name = kind if isinstance(kind, str) else kind.__name__
    if given.has_gaps and not gaps:
        raise ValueError(
            f"`{name}` cannot take runs with gaps. Leave out `keep_partial`, or use `GPEmulator`, "
            "`LocalGPEmulator` or `PPGaSPEmulator`."
        )
    if given.reality and not noise:
        raise ValueError(
            f"`{name}` cannot take runs with `y_sd` or `reality`. Use `GPEmulator` or "
            "`LocalGPEmulator`, or leave both out to count the runs' noise as part of reality."
        )
    # Equal replicates of a stochastic simulator, such as counts, are evidence like any other.
    distinct = given if given.reality else given.distinct()
    count = len(distinct_rows(given.unit_inputs())[0] if given.reality else distinct)
    if count < least:
        raise ValueError(
            f"`runs` has {count} distinct runs, and an emulator needs at least {least}. "
            "About ten per input is a good start."
        )
    return distinct
