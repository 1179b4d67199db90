"""The calibration as a linear Gaussian model about one point.

For some coefficients `b` (theta, a trend's, the units of a varying parameter) near `b0`,

    y ~ Normal(m + J (b - b0), C)

where `m` and `C` are the measurements' mean and covariance at `b0`. `Mean` gives the Jacobian `J`.
`Gaussian` gives `m`, products with ``C^-1``, the information ``J' C^-1 J`` and the score
``J' C^-1 (y - m)``. How `C` changes with `b` is left out, as in a Gauss-Newton step. All of it
works on arrays, and compiles no graph.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.likelihood.differences import Differences
from pmcalib.likelihood.layout import Flat, FlatMoments, Layout, Values, pick_rows, side_by_side
from pmcalib.likelihood.structure import Likelihood

#: The usual step of a finite difference, as a share of the coefficient's scale. Chosen by hand:
#: long enough to drown an ODE solver's noise, while the truncation error is about its square.
STEP = 1e-3
# How many units' columns are dense at one time. Chosen by hand, to bound the memory.
_BATCH = 64


class Coefficients(NamedTuple):
    """What a Jacobian is taken by.

    Attributes
    ----------
    point : (coefficients,)
        Where it is taken.
    low, high : (coefficients,)
        No step leaves this box. A coefficient with no room in it gets a slope of zero.
    to_values : callable
        From a vector like `point` to the values that the layouts read.
    """

    point: np.ndarray
    low: np.ndarray
    high: np.ndarray
    to_values: Callable[[np.ndarray], Values]


class Mean:
    """How the summed mean of some layouts moves with the parameters.

    Differences are taken of the layouts' `Moments.mean`, before the maps to the cells. So neither
    an offset nor a much larger part costs any digits.

    Parameters
    ----------
    layouts : sequence of Layout
    cell : (rows,) int
        The cell of each row of the results.
    """

    def __init__(self, layouts: Sequence[Layout], cell: np.ndarray) -> None:
        self._layouts = [layout for layout in layouts if layout.mean_map is not None]
        maps = [layout.mean_map[cell] for layout in layouts if layout.mean_map is not None]
        self._to_rows = side_by_side(len(cell), maps)

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Mean":
        """The mean of the measurements."""
        return cls(likelihood.layouts, likelihood.noise.cell)

    def changes(self, start: Values, ends: Iterable[Values]) -> np.ndarray:
        """The mean at each of `ends` less that at `start`, as `(rows, ends)`."""
        moved = np.array([self._flat(end) for end in ends]) - self._flat(start)
        return self._to_rows @ moved.T

    def jacobian(self, by: Coefficients, steps: np.ndarray | None = None) -> np.ndarray:
        """`J`, as `(rows, coefficients)`. Each of `steps` takes the place of `STEP`."""
        steps = np.full(len(by.point), STEP) if steps is None else steps
        function, value = self._function(by)
        slopes = Differences(function, by.low, by.high, steps).jacobian(by.point, value)
        return self._to_rows @ slopes

    def best_steps(self, by: Coefficients) -> np.ndarray | None:
        """The `steps` that make `jacobian` most accurate, at 16 evaluations a coefficient."""
        return Differences(self._function(by)[0], by.low, by.high).tuned(by.point).ratios

    def _flat(self, values: Values) -> np.ndarray:
        means = [layout.moments(values).mean for layout in self._layouts]
        return np.concatenate(
            [np.empty(0), *(np.ravel(mean) for mean in means if mean is not None)]
        )

    def _function(self, by: Coefficients) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """The means as a function of `(points, coefficients)`, and their value at `by.point`."""
        value = self._flat(by.to_values(by.point))
        # A simulator that fails at one site must not spoil the slopes at the others.
        failed = ~np.isfinite(value)

        def function(points: np.ndarray) -> np.ndarray:
            return np.where(failed, 0, [self._flat(by.to_values(point)) for point in points])

        return function, np.where(failed, 0, value)


class UnitSlopes(NamedTuple):
    """Columns of `J` that have no row in common: each measurement moves with one unit alone.

    Attributes
    ----------
    unit : (measurements,) int
    slope : (measurements,)
        By that unit. It is zero for a measurement that belongs to none.
    """

    unit: np.ndarray
    slope: np.ndarray
    n_units: int

    def columns(self, entries: np.ndarray) -> sparse.csr_array:
        """`(measurements, units)`, with one of `entries` in each row, under the row's unit."""
        return sparse.diags_array(entries) @ pick_rows(self.unit, self.n_units)


class Gaussian:
    """The distribution ``Normal(m, C)`` of the measurements, at fixed values of the parameters.

    Every product with ``C^-1`` raises a `ValueError` if the density is zero there.
    """

    def __init__(self, likelihood: Likelihood, flat: Flat) -> None:
        self.likelihood = likelihood
        self.flat = flat

    @cached_property
    def mean(self) -> np.ndarray:
        """`m`, as `(measurements,)`."""
        return self.likelihood.mean(self.flat)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """``C^-1`` times `(measurements, columns)`."""
        return self.likelihood.precision_times(self.flat, columns)

    def chi_squared(self, buffer: np.ndarray) -> float:
        """``(y - m)' C^-1 (y - m)`` for the buffer ``likelihood.pack(y)``, or inf."""
        likelihood = self.likelihood
        at_data = float(likelihood.log_density(self.flat, buffer))
        if not np.isfinite(at_data):
            return np.inf
        at_mean = likelihood.log_density(likelihood.centred(self.flat), likelihood.no_misfit)
        return 2 * (float(at_mean) - at_data)

    def score(self, jacobian: np.ndarray | sparse.sparray, y: np.ndarray) -> np.ndarray:
        """``J' C^-1 (y - m)``, the log density's gradient by the coefficients."""
        return self.solve((y - self.mean)[:, None])[:, 0] @ jacobian

    def information(self, jacobian: np.ndarray) -> np.ndarray:
        """``J' C^-1 J``, for `J` as `(measurements, coefficients)`."""
        product = jacobian.T @ self.solve(jacobian)
        return (product + product.T) / 2

    def information_with_units(
        self, jacobian: np.ndarray, units: Sequence[UnitSlopes], tolerance: float = 1e-9
    ) -> sparse.csr_array:
        """``J' C^-1 J`` for the columns of `jacobian`, followed by those of each of `units`.

        If no error ties one unit's measurements to another's, one solve serves all their columns
        and the result is sparse. Ties that are below a share `tolerance` are ignored for that.
        """
        blocks = [slopes.columns(slopes.slope) for slopes in units]
        whole = sparse.hstack([sparse.csr_array(jacobian), *blocks], format="csr")
        products = [sparse.csr_array(whole.T @ self.solve(jacobian))]
        for slopes in units:
            batches = self._solve_units(slopes, tolerance)
            products += [sparse.csr_array(whole.T @ solved) for solved in batches]
        product = sparse.hstack(products, format="csr")
        return (product + product.T) / 2

    def _solve_units(
        self, units: UnitSlopes, tolerance: float
    ) -> Iterator[np.ndarray | sparse.csr_array]:
        """``C^-1`` times the units' columns, some at a time."""
        # Without ties, scaling each unit's slopes by its own factor scales its solution likewise.
        factors = np.linspace(1, 2, units.n_units) * (-1) ** np.arange(units.n_units)
        factor = np.random.default_rng(0).permutation(factors)[units.unit]
        plain, scaled = self.solve(np.column_stack([units.slope, factor * units.slope])).T
        size = np.bincount(units.unit, np.abs(plain * units.slope))
        tie = np.bincount(units.unit, np.abs((scaled / factor - plain) * units.slope))
        if np.all(tie <= tolerance * size + 1e-12 * size.max()):
            yield units.columns(plain)
            return
        columns = units.columns(units.slope).tocsc()
        for start in range(0, units.n_units, _BATCH):
            yield self.solve(columns[:, start : start + _BATCH].toarray())


def scale_errors(likelihood: Likelihood, flat: Flat, factors: Mapping[int, float]) -> FlatMoments:
    """`flat`, with the variance of some layouts multiplied by `factors`, keyed by their position.

    A factor of 0 takes a part's uncertainty out of `C`, which shows what that part costs.
    """
    means, covariances, variances = flat
    covariances = covariances.copy()
    variances = variances.copy()
    for position, factor in factors.items():
        covariances[likelihood.covariance_slices[position]] *= factor
        variances[likelihood.white_slices[position]] *= factor
    return FlatMoments(means, covariances, variances)
