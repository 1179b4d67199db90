"""A `Simulator` as the source of a model: no stand-in, so no error."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.domain import Domain
from pmcalib.data.grids.index import Index
from pmcalib.data.measurements import Measurements
from pmcalib.data.points import Points
from pmcalib.data.program import Program
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.emulators.direct.by_unit import simulator_by_unit
from pmcalib.emulators.direct.calls import at_sites, find_index
from pmcalib.emulators.direct.checks import (
    check_jacobian,
    find_ignored,
    name_columns,
    probes,
    read_sites,
    require_index,
)
from pmcalib.emulators.direct.op import BlackBox
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.likelihood.differences import Differences
from pmcalib.likelihood.layout import Layout, Moments, Values

# A first look tries this many thetas. Chosen by hand: it trades calls for the failures it finds.
_N_PROBES = 64


class DirectSource(Source):
    """A simulator that is called at the field sites."""

    kind = "DirectSource"

    def __init__(self, program: Program, index: Index | None = None) -> None:
        self.program = program
        self._has_warned = False
        self._known_index = index
        p = program.parameters
        self.domain = Domain(p, None, index or program.index, p, captions=program.captions)

    def for_sites(self, x: TableLike | None) -> "DirectSource":
        controls, sites = read_sites(self.program, x)
        source = DirectSource(self.program, self._known_index or self._find_index(controls, sites))
        source.domain = replace(source.domain, controls=controls)
        return source

    def for_field(self, field: Measurements) -> tuple["DirectSource", Measurements]:
        program = self.program
        index = self._known_index
        if field.x is not None:
            field = replace(field, x=name_columns(program, field.x))
        # Scalar data leave the shape to be judged as that of a scalar simulator.
        if index is None and field.index is not None:
            controls = NO_INPUTS if field.x is None else Inputs.from_table(field.x, "x")
            x = np.empty((1, 0)) if field.x is None else controls.read(field.x, "x")
            index = self._find_index(controls, x, several=len(field.index) > 1)
            require_index(field, index, "Simulator")
        return DirectSource(program, index), field

    def _find_index(self, controls: Inputs, x: np.ndarray, several: bool = False) -> Index | None:
        sites = self.program.arrange(controls, x[distinct_rows(x)[0]])[0]
        return find_index(self.program, sites, self.domain.parameters.centre, several=several)

    def control_order(self, controls: Inputs) -> np.ndarray:
        return self.program.order(controls)

    def why_one_theta(self) -> str | None:
        return None

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        typical = self.domain.parameters.centre if region is None else region.theta[0]
        if points.unit is not None:
            index = self.domain.index
            return simulator_by_unit(self.program, index, points, typical, self.tell_of_failure)
        cells = _Cells(self, points, typical)

        def moments(values: Values) -> Moments:
            theta = values["theta"]
            if is_symbolic(theta):
                return Moments(cells.graph(theta))
            return Moments(cells.outputs(theta) if self.program.symbolic else cells(theta))

        identity = sparse.eye_array(len(points), format="csr")
        return Layout(moments, mean_map=cells.read if self.program.symbolic else identity)

    def inspect(self, points: Points) -> None:
        cells = _Cells(self, points, self.domain.parameters.centre)
        thetas = probes(self.domain.parameters, _N_PROBES)
        self._has_warned = True
        values = np.array([cells(theta) for theta in thetas])
        failed = ~np.isfinite(values).all(axis=1)
        self._has_warned = bool(failed.any())
        if failed.any():
            warn(
                f"The simulator returned NaN or inf at {failed.sum()} of {len(thetas)} points "
                f"within `bounds`, such as {self.program.describe(thetas[failed][0])}. Such "
                "points are rejected, and a sampler may count them as divergences."
            )
        if not failed.all():
            cells.inspect(thetas[~failed][0], np.std(values[~failed]))

    def ignored(self, points: Points, among: list[int]) -> list[int]:
        return find_ignored(
            _Cells(self, points, self.domain.parameters.centre).outputs,
            self.domain.parameters,
            among,
        )

    def tell_of_failure(self, theta: np.ndarray) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The simulator returned NaN or inf at {self.program.describe(theta)}. Such "
                "points are rejected while fitting, and give NaN in a prediction."
            )


class _Cells:
    """The simulator at some cells, as a function of theta. Its steps are tuned at `typical`."""

    def __init__(self, source: DirectSource, points: Points, typical: np.ndarray) -> None:
        self._source = source
        self.program = source.program
        self._index = source.domain.index
        self._typical = typical
        self._x, place = self.program.arrange(points.controls, points.x)
        self._run, self._graph = at_sites(self.program, self._x)
        #: From the flattened outputs at the sorted sites to the cells.
        self.read = replace(points, site=place[points.site]).from_sites(self._index)
        self._shape = len(self._x), self.read.shape[1] // len(self._x)

    def outputs(self, theta: np.ndarray) -> np.ndarray:
        """All that the simulator returns, flattened."""
        return self.program.read(self._run(theta), len(self._x), self._index, theta).ravel()

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        if not np.isfinite(theta).all():
            return np.full(self.read.shape[0], np.nan)
        values = self.read @ self.outputs(theta)
        if not np.isfinite(values).all():
            self._source.tell_of_failure(theta)
        return values

    def graph(self, theta: Any) -> Any:
        """The tensor that the layout's `mean_map` reads."""
        if self._graph is not None:
            return self._graph(theta)
        given = self.program.jacobian is not None
        jacobian = self._given_jacobian if given else self._differences.jacobian
        return BlackBox(self, jacobian, self.read.shape[0], self.program.parameters)(theta)

    def inspect(self, theta: np.ndarray, spread: float) -> None:
        """Check, at a theta that works, that `fn` is a function of each site and of theta."""
        program = self.program
        n = len(self._x)
        first = self.outputs(theta).reshape(self._shape)
        if np.any(np.abs(self.outputs(theta) - first.ravel()) > 1e-6 * spread):
            warn(
                f"The simulator gave two different answers at {program.describe(theta)}. A "
                "sampler needs the same one each time: fix its seed, or fit an emulator to runs."
            )
        if n > 1:
            fewer = at_sites(program, self._x[1:])[0](theta)
            fewer = program.read(fewer, n - 1, self._index, theta)
            if np.any(np.abs(fewer - first[1:]) > 0.05 * spread):
                warn(
                    "The simulator's answer at one row of `x` depends on the other rows, so "
                    "predictions will be wrong. An ODE solve must start at its own initial time, "
                    "not at the first row of `x`."
                )
        if program.jacobian is not None:
            value = self(theta)
            given = self._given_jacobian(theta, value)
            differenced = self._differences.tuned(theta).jacobian(theta, value)
            check_jacobian(program, theta, given, differenced, spread)

    @cached_property
    def _differences(self) -> Differences:
        p = self.program.parameters
        return Differences(self._each, p.low, p.high).tuned(self._typical)

    def _each(self, thetas: np.ndarray) -> np.ndarray:
        return np.array([self(theta) for theta in thetas])

    def _given_jacobian(self, theta: np.ndarray, value: np.ndarray) -> np.ndarray:
        program = self.program
        given = program.derivatives(self._x, theta)
        wanted = (*self._shape[: 1 + (self._index is not None)], len(theta))
        if np.squeeze(given).shape != tuple(length for length in wanted if length > 1):
            raise ValueError(
                f"The simulator's `jacobian` returned shape {given.shape} at "
                f"{program.describe(theta)}. It must return {wanted}, with the parameters last."
            )
        return self.read @ given.reshape(-1, len(theta))
