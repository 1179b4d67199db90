"""A user's `predict` as the source of a model."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.domain import Domain
from pmcalib.data.measurements import Measurements
from pmcalib.data.points import Points
from pmcalib.data.program import Program
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.table import Table
from pmcalib.emulators.custom.answer import Answer, CustomCall
from pmcalib.emulators.direct.checks import (
    check_jacobian,
    name_columns,
    probes,
    read_sites,
    require_index,
)
from pmcalib.emulators.direct.op import BlackBox, SiteBox
from pmcalib.emulators.direct.predicted import OFF_CENTRE
from pmcalib.emulators.source import PosteriorRegion, Surrogate
from pmcalib.likelihood.differences import Differences
from pmcalib.likelihood.layout import Layout, Moments, Values, moving_term, white_noise

# A first look takes this many values of theta, or fewer if they would give more outputs than this.
# Both were chosen by hand, and trade the time of a build for the failures that it finds.
_N_PROBES = 64
_MOST_PROBED = 1_000_000


class CustomSurrogate(Surrogate):
    """The core of `CustomEmulator`. What the user left unsaid is settled by `for_sites`."""

    kind = "CustomEmulator"

    def __init__(self, program: Program, domain: Domain) -> None:
        self.program = program
        self.domain = domain
        self._has_warned = False

    def __repr__(self) -> str:
        if self.domain.index is None:  # which need not mean scalar output
            return f"{self.kind}(parameters {listing(self.domain.parameters.names, most=4)})"
        return f"{self.kind}({self.domain})"

    def for_sites(self, x: TableLike | Table | None) -> "CustomSurrogate":
        controls = self.domain.controls
        index = self.domain.index
        if controls is None:
            controls, sites = read_sites(self.program, x)
        else:
            sites = controls.read(x, "x")
        if index is None:
            # Two numbers of rows, so that a transposed answer cannot pass for a square one.
            thetas = probes(self.domain.parameters, 3)
            for count in (2, 3):
                call = CustomCall(self.program, controls, sites[[0] * count], thetas[:count])
                index = index or call.index()
                call.answer(index, finite=False)
        return CustomSurrogate(self.program, replace(self.domain, controls=controls, index=index))

    def for_field(self, field: Measurements) -> tuple["CustomSurrogate", Measurements]:
        if field.x is not None:
            field = replace(field, x=name_columns(self.program, field.x))
        elif self.program.controls:
            raise ValueError(
                f"The `CustomEmulator` has the controls {listing(self.program.controls)}, but the "
                "field data have no `x`. Give `FieldData` the value of each in each experiment."
            )
        index = self.for_sites(field.x).domain.index
        require_index(field, index, self.kind)
        return CustomSurrogate(self.program, replace(self.domain, index=index)), field

    def control_order(self, controls: Inputs) -> np.ndarray:
        return self.program.order(controls)

    def predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        answer = CustomCall(self.program, self.domain.controls or NO_INPUTS, x, t).answer(
            self.domain.index
        )
        return answer.mean, answer.variance

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        cells = _Cells(self, points, region)
        n = len(points)
        terms = []
        if cells.rank:
            terms.append(moving_term(points.site, points.n_sites, cells.rank, 1, shared=True))

        def moments(values: Values) -> Moments:
            theta = values["theta"]
            flat = cells.op(theta) if is_symbolic(theta) else cells(theta)
            count = len(terms)
            return Moments(flat[:n], [np.ones(1)] * count, flat[n : 2 * n], [flat[2 * n :]] * count)

        identity = sparse.eye_array(n, format="csr")
        white = white_noise(np.ones(n), np.arange(n))
        return Layout(moments, 0.0, identity, terms, white)

    def why_one_theta(self) -> str | None:
        return None

    def exact_layout(self, points: Points) -> Layout:
        return self.layout(points, None)

    def inspect(self, points: Points) -> None:
        _Cells(self, points, None).inspect()

    def tell_of_failure(self, theta: np.ndarray) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The `CustomEmulator` returned NaN or inf at {self.program.describe(theta)}. "
                "Such points are rejected while fitting, and give NaN in a prediction."
            )


class _Cells:
    """The means, white variances and loadings at some cells, end to end, as a function of theta."""

    def __init__(
        self, source: CustomSurrogate, points: Points, region: PosteriorRegion | None
    ) -> None:
        self._source = source
        self._points = points
        p = source.domain.parameters
        off_centre = p.from_unit(np.full(len(p), OFF_CENTRE))
        self._typical = off_centre if region is None else region.theta[0]
        self._read = points.from_sites(source.domain.index)
        first = self._ask(self._typical[None])
        self.rank = first.factor.shape[2]
        self._single = first.single
        self._has_jacobian = first.jacobian is not None
        self._size = len(points) * (2 + self.rank)
        self._site = np.concatenate([points.site, points.site, points.site.repeat(self.rank)])

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """`theta` may have a row for each site."""
        if np.isfinite(theta).all():
            [values] = self._batch(theta[None])
            finite = np.isfinite(values)
            if finite.all():
                return values
            self._source.tell_of_failure(
                theta[self._site[finite.argmin()]] if theta.ndim > 1 else theta
            )
        return np.full(self._size, np.nan)

    @cached_property
    def op(self) -> BlackBox | SiteBox:
        differences = self._differences()
        n = len(self._points)
        if self._points.unit is not None:
            return SiteBox(self, self._site, self._points.n_sites, differences)

        def jacobian(theta: np.ndarray, value: np.ndarray) -> np.ndarray:
            slopes = differences.jacobian(theta, value)
            if self._has_jacobian:
                slopes[:n] = self._given_jacobian(theta)
            return slopes

        return BlackBox(self, jacobian, self._size, self._source.domain.parameters)

    def inspect(self) -> None:
        """Try the function over its bounds, and tell the user of what would spoil a fit."""
        program = self._source.program
        n = len(self._points)
        count = np.clip(_MOST_PROBED // (self._read.shape[1] * (2 + self.rank)), 4, _N_PROBES)
        thetas = probes(program.parameters, count)
        means = self._batch(thetas, finite=True)[:, :n]
        theta = thetas[-1]
        spread = float(np.std(means))
        value = self(theta)
        rounding = 1e-4 * spread + 1e-5 * np.abs(value[:n])
        if np.any(np.abs(self(theta)[:n] - value[:n]) > rounding):
            warn(
                f"The `CustomEmulator` gave two different answers at {program.describe(theta)}. "
                "A sampler needs the same one each time: fix its seed, or turn dropout off."
            )
        elif np.any(np.abs(means[-1] - value[:n]) > 0.01 * spread + rounding):
            raise ValueError(
                "The `CustomEmulator`'s answer at one point depends on the other points in the "
                "call. Each row of `t` goes with that row of `x`: take a parameter as `t[:, 0]`, "
                "and scale the inputs by fixed numbers, not by those of the batch."
            )
        elif self._has_jacobian:
            differenced = self._differences().jacobian(theta, value)[:n]
            check_jacobian(program, theta, self._given_jacobian(theta), differenced, spread)

    def _ask(self, thetas: np.ndarray, *, finite: bool = False) -> Answer:
        """The answer at every site, for one theta after another."""
        source = self._source
        points = self._points
        t = np.repeat(thetas, points.n_sites, axis=0) if thetas.ndim == 2 else np.vstack([*thetas])
        x = np.tile(points.x, (len(thetas), 1))
        return CustomCall(source.program, points.controls, x, t).answer(
            source.domain.index, finite=finite
        )

    def _batch(self, thetas: np.ndarray, *, finite: bool = False) -> np.ndarray:
        answer = self._ask(thetas, finite=finite)
        count = len(thetas)
        if answer.factor.shape[2] != self.rank:
            raise ValueError(
                f"The `CustomEmulator`'s `factor` had rank {self.rank}, and now has rank "
                f"{answer.factor.shape[2]}. Keep it the same, with columns of zeros if need be."
            )
        stacked = np.dstack([answer.mean, answer.variance, answer.factor])
        by_output = stacked.reshape(count, -1, 2 + self.rank).swapaxes(0, 1)
        at_cells = self._read @ by_output.reshape(len(by_output), -1)
        at_cells = at_cells.reshape(-1, count, 2 + self.rank).swapaxes(0, 1)
        mean = at_cells[..., 0]
        variance = at_cells[..., 1]
        factor = at_cells[..., 2:]
        # Interpolating the errors would shrink them between outputs, so the total is interpolated.
        with np.errstate(invalid="ignore", over="ignore"):
            white = np.maximum(variance - np.sum(factor**2, axis=2), 0)
        return np.hstack([mean, white, factor.reshape(count, -1)])

    def _differences(self) -> Differences:
        p = self._source.domain.parameters
        return Differences(self._batch, p.low, p.high, single=self._single).tuned(self._typical)

    def _given_jacobian(self, theta: np.ndarray) -> np.ndarray:
        jacobian = self._ask(theta[None]).jacobian
        if jacobian is None:
            raise ValueError(
                "The `CustomEmulator` returned a `jacobian` before, but none at "
                f"{self._source.program.describe(theta)}. Return it always, or never."
            )
        return self._read @ jacobian.reshape(-1, len(theta))
