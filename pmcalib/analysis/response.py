"""A source's mean output as a function of the inputs that a sensitivity analysis varies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.types import Bounds, TableLike
from pmcalib.data.program import Program
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.table import read_table
from pmcalib.emulators.direct.calls import at_sites, find_index
from pmcalib.emulators.direct.source import DirectSource
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.on_site.surrogate import OnSiteSurrogate
from pmcalib.emulators.source import Surrogate
from pmcalib.model.member import as_source


class Response:
    """Varies the parameters, and an emulator's control inputs too unless `x` fixes them.

    Attributes
    ----------
    inputs : Inputs
        What varies, with its ranges.
    controls : Inputs
    sites : (sites, controls) or None
        The fixed control inputs.
    index : Index or None
    captions : dict
    """

    def __init__(
        self, given: Simulator | Emulator, x: TableLike | None, bounds: Bounds | None
    ) -> None:
        source = as_source(given)
        if isinstance(source, Surrogate) and (x is not None or source.domain.controls is None):
            source = source.for_sites(x)
        self._source: Any = source
        domain = source.domain
        self.captions = source.domain.captions
        controls = domain.controls
        inputs = domain.parameters
        self.index = domain.index
        if x is None:  # an on-site emulator knows nothing between its sites
            x = source.controls.to_frame(source.x) if isinstance(source, OnSiteSurrogate) else None
        if controls is None and x is not None:
            controls = Inputs.from_table(read_table(x, "x", categories=True), "x")
        controls = controls or NO_INPUTS
        self.controls = controls
        self.sites = None if x is None and len(controls) else controls.read(x, "x")
        trusted = domain.covered
        if self.sites is None:
            inputs = _join(controls, inputs)
            trusted = _join(controls, trusted)
        else:
            domain.warn_of_sites(self.sites, "`x` has sites")
        self.inputs = inputs if bounds is None else replace(inputs, named=True).with_bounds(bounds)
        outside = trusted.outside(np.array([self.inputs.low, self.inputs.high]), margin=0.05)
        if outside and isinstance(source, Surrogate):
            warn(
                f"The bounds reach outside the design: {'; '.join(outside)}. The emulator "
                "extrapolates there, so narrow `bounds`, or add runs."
            )
        if isinstance(source, DirectSource):
            self._prepare(source.program)

    def _prepare(self, program: Program) -> None:
        """Get ready to call a simulator. A first call tells its outputs."""
        assert self.sites is not None
        x, self._place = program.arrange(self.controls, self.sites)
        self._run = at_sites(program, x)[0]
        self.index = find_index(program, x, self.inputs.centre)

    @property
    def n_sites(self) -> int:
        return 1 if self.sites is None else len(self.sites)

    @property
    def size(self) -> int:
        """How many values one point gives."""
        return self.n_sites * (1 if self.index is None else len(self.index))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Uniform numbers `(points, inputs)` as uniform or log-uniform values of the inputs."""
        values = self.inputs.from_unit(unit)
        for i, levels in self.inputs.levels.items():
            values[:, i] = np.minimum(np.floor(unit[:, i] * len(levels)), len(levels) - 1)
        return values

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The output at `(points, inputs)`, as `(points, size)` with the sites end to end."""
        source = self._source
        sites = self.sites
        if sites is None:
            y = source.predict(*np.split(values, [len(self.controls)], axis=1))[0]
        elif isinstance(source, Surrogate):
            rows = [np.broadcast_to(site, (len(values), len(site))) for site in sites]
            y = np.hstack([source.predict(x, values)[0] for x in rows])
        else:
            read = source.program.read
            n = len(sites)
            y = np.array(
                [read(self._run(t), n, self.index, t)[self._place].ravel() for t in values]
            )
        failed = ~np.isfinite(y).all(axis=1)
        if failed.any():
            where = (
                f"{n}={v:.6g}" for n, v in zip(self.inputs.names, values[failed][0], strict=True)
            )
            raise ValueError(
                f"The output is NaN or inf at {failed.sum()} of {len(y)} points, such as "
                f"{', '.join(where)}. Narrow `bounds` to where the simulator works."
            )
        return y


def _join(controls: Inputs, parameters: Inputs) -> Inputs:
    low = np.append(controls.low, parameters.low)
    high = np.append(controls.high, parameters.high)
    logged = controls.logged + tuple(len(controls) + i for i in parameters.logged)
    names = controls.names + parameters.names
    return Inputs(names, low, high, controls.levels, logged=logged, clocks=controls.clocks)
