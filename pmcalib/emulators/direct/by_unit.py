"""A `Simulator` at sites that each have their own theta.

Its function takes one theta, so in general it is called once for each unit. But most functions
broadcast: given a column in place of each parameter, they answer for all the sites in one call.
That is used if it reproduces the separate calls all over the bounds.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.data.program import Program, in_turn
from pmcalib.emulators.direct.calls import at_sites
from pmcalib.emulators.direct.op import BySite, SiteBox
from pmcalib.likelihood.differences import Differences
from pmcalib.likelihood.layout import Layout, Moments, Values

# Broadcasting is tried on this many sites first, since a wrong guess may square the output's size.
# The number is a prime, which the function's own axes are unlikely to match.
_FEW_SITES = 7
# It is then checked at this many sets of thetas, on at most this many units. Both were chosen by
# hand, and trade the chance of missing a difference for calls of the simulator.
_N_TRIALS = 4
_MOST_CHECKED = 24

#: From the sites as `fn` takes them, and their thetas, to the flattened outputs.
type _Way = Callable[[np.ndarray | pd.DataFrame, Value], Value]


def simulator_by_unit(
    program: Program,
    index: Index | None,
    points: Points,
    typical: np.ndarray,
    tell_of_failure: Callable[[np.ndarray], None],
) -> Layout:
    """The layout, whose moments read theta as `(sites, parameters)`.

    Finite differences are tuned at the `typical` theta. One that gives NaN is told of.
    """
    sites = _Sites(program, index, points, typical, tell_of_failure)

    def moments(values: Values) -> Moments:
        thetas = values["theta"]
        return Moments(sites.graph(thetas) if is_symbolic(thetas) else sites(thetas))

    return Layout(moments, mean_map=points.from_sites(index))


class _Sites:
    """All that the simulator returns, site after site."""

    def __init__(
        self,
        program: Program,
        index: Index | None,
        points: Points,
        typical: np.ndarray,
        tell_of_failure: Callable[[np.ndarray], None],
    ) -> None:
        assert points.unit is not None
        self._tell_of_failure = tell_of_failure
        self._points = points
        self._typical = typical
        self._program = program
        self._index = index
        self._width = 1 if self._index is None else len(self._index)
        self._unit = distinct_rows(points.unit, tolerance=0)[1]
        #: For each unit: its sites as `fn` takes them, and which of all the sites each one is.
        self._calls = []
        for rows in split_by(self._unit):
            x, place = self._program.arrange(points.controls, points.x[rows])
            self._calls.append((x, rows[np.argsort(place)]))
        self._runs: dict[int, Callable[[np.ndarray], object]] = {}
        self._way, self._together = self._find_way()

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        if not np.isfinite(thetas).all():
            return np.full(len(thetas) * self._width, np.nan)
        values = None
        if self._together is not None:
            with suppress(Exception):  # the separate calls will say which theta is at fault
                values = in_turn(self._together, thetas)
        values = in_turn(self._apart, thetas) if values is None else values
        finite = np.isfinite(values)
        if not finite.all():
            self._tell_of_failure(thetas[finite.argmin() // self._width])
        return values

    def graph(self, thetas: Tensor) -> Tensor:
        if self._program.symbolic and self._way is not None:
            return self._way(self._columns(slice(None)), thetas)
        return self._op(thetas)

    @cached_property
    def _op(self) -> SiteBox:
        p = self._program.parameters
        n = self._points.n_sites

        def of_first(thetas: np.ndarray) -> np.ndarray:
            return np.array([self._one_unit(0, theta).ravel() for theta in thetas])

        differences = Differences(of_first, p.low, p.high).tuned(self._typical)
        given = self._program.jacobian is not None and self._together is None
        site = np.arange(n).repeat(self._width)
        return SiteBox(self, site, n, differences, self._jacobian if given else None)

    def _columns(self, rows: np.ndarray | slice) -> np.ndarray | pd.DataFrame:
        return self._program.columns(self._points.controls, self._points.x[rows])

    def _one_unit(self, k: int, theta: np.ndarray) -> np.ndarray:
        """The checked outputs at the sites of unit `k`."""
        x = self._calls[k][0]
        if k not in self._runs:
            self._runs[k] = at_sites(self._program, x)[0]
        return self._program.read(self._runs[k](theta), len(x), self._index, theta)

    def _apart(self, thetas: np.ndarray) -> np.ndarray:
        """One call for each unit. Checks would cost more than a quick function, so few are made."""
        program = self._program
        width = self._width
        pieces = []
        for k, theta in enumerate(thetas[self._first_sites]):
            x = self._calls[k][0]
            try:
                result = None if program.symbolic else program.fn(x.copy(), theta)
            except Exception:
                result = None
            if result is None:
                result = self._one_unit(k, theta)
            elif (
                type(result) is not np.ndarray
                or result.dtype != float
                or result.size != len(x) * width
            ):
                result = program.read(result, len(x), self._index, theta)
            pieces.append(result.flatten())
        return np.concatenate(pieces).reshape(-1, width)[self._order].ravel()

    @cached_property
    def _first_sites(self) -> np.ndarray:
        return np.array([rows[0] for _, rows in self._calls])

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate([rows for _, rows in self._calls]))

    def _jacobian(self, thetas: np.ndarray) -> np.ndarray:
        program = self._program
        out = np.empty((len(thetas), self._width, thetas.shape[1]))
        for x, rows in self._calls:
            theta = thetas[rows[0]]
            out[rows] = program.derivatives(x, theta).reshape(len(rows), self._width, -1)
        return out.reshape(-1, thetas.shape[1])

    def _ways(self) -> Iterator[_Way]:
        """The ways to answer for all the sites in one call, of which `fn` may suit one."""
        for column, transposed in ((False, False), (True, False), (False, True)):
            yield partial(self._broadcast, column=column, transposed=transposed)
        if self._program.symbolic:
            yield self._vectorised

    def _broadcast(
        self, x: np.ndarray | pd.DataFrame, thetas: Value, *, column: bool, transposed: bool
    ) -> Value:
        """Give `fn` each parameter as a row or a `column`. Its result may come `transposed`."""
        program = self._program
        theta = thetas.T[:, :, None] if column else thetas.T
        if program.symbolic:
            sites = x.copy() if isinstance(x, pd.DataFrame) else pt.constant(x.copy())
            result = pt.as_tensor(program.fn(sites, theta)).astype("float64")
        else:
            result = program.fn(x.copy(), theta.copy())
            if isinstance(result, np.ndarray):
                result = program.numbers(result, thetas[0])
            else:
                result = program.read(result, len(x), self._index, thetas[0])
        if transposed:
            result = result.reshape((self._width, len(x))).T
        return result.reshape((len(x) * self._width,))

    def _vectorised(self, x: np.ndarray | pd.DataFrame, thetas: Tensor) -> Tensor:
        """PyTensor repeats the graph of one site."""
        site = pt.matrix(shape=(1, x.shape[1]), dtype="float64")
        theta = pt.vector(shape=(len(self._program.parameters),), dtype="float64")
        one = pt.as_tensor(self._program.fn(site, theta)).astype("float64")
        batched = {site: pt.constant(np.array(x, dtype=float)[:, None]), theta: thetas}
        return vectorize_graph(one, batched).reshape((len(x) * self._width,))

    def _prepare(self, way: _Way, rows: np.ndarray) -> BySite:
        """The `way` at these sites, as a function of arrays."""
        if not self._program.symbolic:
            return partial(way, self._columns(rows))
        thetas = pt.matrix(shape=(len(rows), len(self._program.parameters)), dtype="float64")
        run = Interpreter([thetas], [way(self._columns(rows), thetas)])
        return lambda values: run(values)[0]

    def _find_way(self) -> tuple[_Way | None, BySite | None]:
        """The first way that reproduces the separate calls, and that way on arrays, if any does."""
        p = self._program.parameters
        n = self._points.n_sites
        count = len(self._calls)
        shares = np.random.default_rng(0).random((_N_TRIALS, count, len(p)))
        shares[-1] = np.where(shares[-1] < 0.5, 0.001, 0.999)  # corners, where branches act
        trials = p.from_unit(shares)[:, self._unit]
        checked = np.unique(np.linspace(0, count - 1, _MOST_CHECKED).astype(int)).tolist()
        expected: dict[tuple[int, int], np.ndarray] = {}

        def agrees(run: BySite, i: int) -> bool:
            try:
                for k in checked:
                    if (i, k) not in expected:
                        expected[i, k] = self._one_unit(k, trials[i, self._calls[k][1][0]])
            except RuntimeError:  # it cannot run there, which a fit may never notice
                return i > 0
            by_site = in_turn(run, trials[i]).reshape(n, self._width)
            together = np.vstack([by_site[self._calls[k][1]] for k in checked])
            wanted = np.vstack([expected[i, k] for k in checked])
            floor = 1e-13 * np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
            return np.allclose(together, wanted, rtol=1e-11, atol=floor, equal_nan=True)

        for way in self._ways():
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("error")
                few = np.arange(min(n, _FEW_SITES))
                in_turn(self._prepare(way, few), trials[0, few])
                run = self._prepare(way, np.arange(n))
                if all(agrees(run, i) for i in range(_N_TRIALS)):
                    return way, run
        return None, None
