"""Runs as points of (inputs, space, time), each with a few output variables and a mean's terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.records import saved_as
from pmcalib.data.grids.index import Index
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.table import Table, read_table
from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.full_scale import FullScale
from pmcalib.emulators.nonseparable.algebra.kronecker import Kronecker, Lattice
from pmcalib.emulators.nonseparable.algebra.matrix_normal import Solver, all_points
from pmcalib.emulators.nonseparable.algebra.partition import Partition

# A combination of terms or of variables that is this much smaller than the largest is rounding.
# It was chosen by hand, to be above the rounding of single precision.
_DEPENDENT = 1e-6


class Reduced(NamedTuple):
    """The outputs are ``H @ trend + Y @ mixing``, with `H` the mean's terms times `whitening`.

    The columns of `values`, ``[H, Y]``, are orthogonal and have mean square 1. The likelihood does
    not change under that map, and variables that are constant or that repeat others drop out of it.
    """

    values: np.ndarray
    whitening: np.ndarray
    trend: np.ndarray
    mixing: np.ndarray


@saved_as(
    axes="axes",
    inputs="inputs",
    grid="grid",
    outputs="outputs",
    variables="variables",
    mean="mean",
    function="function",
)
@dataclass(frozen=True, eq=False)
class GridRuns:
    """The data of a nonseparable emulator, in natural units.

    Attributes
    ----------
    axes : Inputs
        The controls, the parameters, and the coordinates of the index.
    inputs : (runs, controls + parameters)
    grid : (positions, coordinates)
    outputs : (runs, positions, variables)
    variables : tuple of str
        Empty for one variable without a name.
    mean : {"constant", "linear", "function"}
    """

    axes: Inputs
    inputs: np.ndarray
    grid: np.ndarray
    outputs: np.ndarray
    variables: tuple[str, ...]
    mean: str
    function: Callable[..., object] | None = None

    @classmethod
    def read(cls, runs: Runs, mean: str | Callable[..., object]) -> "GridRuns":
        """Check a user's runs and `mean`."""
        if not callable(mean) and not (isinstance(mean, str) and mean in ("constant", "linear")):
            raise ValueError(f"`mean` is {mean!r}. Give 'constant', 'linear' or a function.")
        grid, variables = _split_index(runs.index)
        size = runs.outputs.shape[0] * runs.outputs.shape[1]
        job = f"A nonseparable emulator of {size} values"
        columns = runs.unit_inputs().shape[1] + grid.rank
        n_bytes = 64.0 * size + 24.0 * len(runs) * len(grid) * columns
        require_memory(n_bytes, job, "Thin the grid, or use `LocalGPEmulator`.")
        controls = runs.controls
        parameters = runs.parameters
        names = controls.names + parameters.names
        axes = Inputs(
            (*names, *(f"{name} (index)" if name in names else name for name in grid.axis_names)),
            np.concatenate([controls.low, parameters.low, grid.coordinates.min(axis=0)]),
            np.concatenate([controls.high, parameters.high, grid.coordinates.max(axis=0)]),
            controls.levels,
        )
        outputs = runs.outputs.read().reshape(len(runs), len(grid), -1)
        kind = ("function", mean) if callable(mean) else (mean, None)
        return cls(axes, np.hstack([runs.x, runs.t]), grid.coordinates, outputs, variables, *kind)

    @property
    def n_points(self) -> int:
        return len(self.inputs) * len(self.grid)

    @cached_property
    def unit(self) -> tuple[np.ndarray, np.ndarray]:
        """The runs and the positions on the unit cube."""
        return self.encode(self.inputs, self.grid)

    @cached_property
    def reduced(self) -> Reduced:
        terms = self.raw_terms(all_points(self.inputs, self.grid)).values
        y = self.outputs.reshape(self.n_points, -1)
        whitening = _orthogonalise(terms, 0.0, 1e-12)[0]
        terms = terms @ whitening
        trend = np.linalg.lstsq(terms, y)[0]
        residual = y - terms @ trend
        unmixing, mixing = _orthogonalise(residual, 1e-13 * np.abs(y).max(axis=0), _DEPENDENT)
        return Reduced(np.hstack([terms, residual @ unmixing]), whitening, trend, mixing)

    def take(self, runs: np.ndarray, positions: np.ndarray) -> "GridRuns":
        """Some runs at some positions, with the same scaling."""
        outputs = self.outputs[np.ix_(runs, positions)]
        return replace(self, inputs=self.inputs[runs], grid=self.grid[positions], outputs=outputs)

    def encode(self, inputs: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Any runs and positions on the unit cube."""
        count = inputs.shape[1]
        axes = self.axes
        low = self.axes.low[count:]
        width = self.axes.width[count:]
        run_axes = Inputs(axes.names[:count], axes.low[:count], axes.high[:count], axes.levels)
        # A rough correlation would tell 0.3 from 0.1 + 0.2.
        return run_axes.encode(inputs), np.round((grid - low) / width, 13)

    def raw_terms(self, points: np.ndarray) -> Table:
        """The mean's terms at `points`, `(n, axes)`. A linear mean's are on the unit cube."""
        ones = np.ones((len(points), 1))
        if self.mean == "constant":
            return Table(ones, ("constant",))
        if self.function is None:
            names = ("constant", *self.axes.encoded_names)
            return Table(np.hstack([ones, self.axes.encode(points)]), names)
        table = read_table(self.function(self.axes.to_frame(points)), "mean")
        if (
            len(table) != len(points)
            or not table.values.size
            or not np.isfinite(table.values).all()
        ):
            raise ValueError(
                f"`mean` returned an array of shape {table.values.shape} for {len(points)} points. "
                "It must give a row of finite terms for each row of its DataFrame."
            )
        return table

    def terms(self, points: np.ndarray) -> np.ndarray:
        """`H` at `points`."""
        return self.raw_terms(points).values @ self.reduced.whitening

    def locate(self, index: Index | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct positions of some outputs, and each output's position and variable."""
        if index is None:
            return self.grid, np.zeros(1, dtype=int), np.zeros(1, dtype=int)
        variable = np.zeros(len(index), dtype=int)
        if not self.variables:
            index = index.numeric()
        elif index.labels is not None:
            labels, codes = np.unique(index.labels, return_inverse=True)
            variable = np.array([self.variables.index(label) for label in labels])[codes]
        first, position = Index(index.coordinates).distinct()
        return index.coordinates[first], position, variable

    def solver(
        self, like: Correlation, partition: Partition | None, labels: np.ndarray | None = None
    ) -> Callable[[Correlation], Solver]:
        """From hyperparameters to the GP. With no `partition`, they must stay separable."""
        values = self.reduced.values
        n_terms = len(self.reduced.trend)
        if partition is None:
            lattice = Lattice.find(like, *self.unit)
            assert lattice is not None
            return lambda correlation: Kronecker(correlation, lattice, values, n_terms)
        return lambda correlation: FullScale(
            correlation, *self.unit, values, n_terms, partition, labels
        )


def _split_index(index: Index | None) -> tuple[Index, tuple[str, ...]]:
    """The grid and the variables. Plain labels are variables at a single position."""
    point = Index(np.empty((1, 0)))
    if index is None:
        return point, ()
    index = index.numeric()
    if index.labels is None:
        return index, ()
    if not index.rank:
        return point, tuple(map(str, index.labels))
    grid = index.shared_grid()
    if grid is None:
        raise ValueError(
            f"The variables {listing(index.variables)} of `runs` lie on different grids, and "
            "`NonseparableEmulator` needs one. Interpolate them, or use `GPEmulator`."
        )
    return grid, index.variables


def _orthogonalise(
    a: np.ndarray, floor: np.ndarray | float, cut: float
) -> tuple[np.ndarray, np.ndarray]:
    """Maps from `a` to orthogonal columns of mean square 1, and back. Up to `floor` counts as 0."""
    size = np.abs(a).max(axis=0)
    size = np.where(size > floor, size, 0)
    inverse = np.divide(1, size, out=np.zeros(len(size)), where=size > 0)
    _, values, right = np.linalg.svd(a * inverse / np.sqrt(len(a)), full_matrices=False)
    keep = values > cut * values[0]
    return (right[keep] * inverse).T / values[keep], values[keep, None] * right[keep] * size
