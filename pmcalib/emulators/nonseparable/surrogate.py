"""A fitted nonseparable GP: its predictions and its leave-out errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.records import saved_as
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.data.domain import Domain
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.matrix_normal import Solver, all_points
from pmcalib.emulators.nonseparable.algebra.partition import Partition
from pmcalib.emulators.nonseparable.grid_runs import GridRuns
from pmcalib.emulators.source import PosteriorRegion, Surrogate
from pmcalib.gp.leave_out import LeftOut
from pmcalib.likelihood.layout import Layout

# The points of one task of a prediction. It bounds memory, and changes no result.
_CHUNK = 2**15


@saved_as(
    domain="domain",
    data="data",
    correlation="correlation",
    partition="partition",
    widening="widening",
)
@dataclass(frozen=True, eq=False, repr=False)
class NonseparableSurrogate(Surrogate):
    """The core of `NonseparableEmulator`."""

    kind = "NonseparableEmulator"

    domain: Domain
    data: GridRuns
    correlation: Correlation
    #: None for Kronecker algebra.
    partition: Partition | None
    #: `(variables,)`, the factor on each predictive variance.
    widening: np.ndarray

    def describe(self) -> tuple[list[str], list[str]]:
        how = "exact"
        partition = self.partition
        if partition is not None and len(partition.centres) > 1:
            how = f"{len(partition.centres)} blocks, {counted(len(partition.knots), 'knot')}"
        runs = counted(len(self.data.inputs), "run")
        return [runs, f"{self.correlation.family} kernel", how], []

    def __getstate__(self) -> dict[str, object]:
        # The factors are far larger than the runs, and are quick to compute again.
        return {name: value for name, value in vars(self).items() if name != "solver"}

    @cached_property
    def solver(self) -> Solver:
        with one_blas_thread():
            return self.data.solver(self.correlation, self.partition)(self.correlation)

    @property
    def output_root(self) -> np.ndarray:
        """A root of the posterior mean of the cross-output covariance, widened."""
        regression = self.solver.regression
        freedom = max(regression.freedom - regression.n_outputs - 1, 1)
        root = self.data.reduced.mixing.T @ regression.scatter_root
        return root * np.sqrt(self.widening / freedom)[:, None]

    @property
    def output_variances(self) -> np.ndarray:
        """The diagonal of that covariance, `(variables,)`."""
        return np.sum(self.output_root**2, axis=1)

    def predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.predict_at(np.hstack([x, t]), self.domain.index)

    def predict_at(self, inputs: np.ndarray, index: Index | None) -> tuple[np.ndarray, np.ndarray]:
        grid, position, variable = self.data.locate(index)
        mean, variance = self.predict_grid(inputs, grid)
        return mean[:, position, variable], variance[:, position] * self.output_variances[variable]

    def predict_grid(self, inputs: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean `(runs, positions, variables)` and the relative variance `(runs, positions)`."""
        data = self.data
        solver = self.solver
        shape = (len(inputs), len(grid))
        count = data.outputs.shape[2]
        job = f"Predicting {shape[1] * count} outputs at {shape[0]} points"
        require_memory(40.0 * count * np.prod(shape), job, "Predict fewer points at a time.")
        mean = np.empty((*shape, count))
        variance = np.empty(shape)
        step = max(1, min(_CHUNK // len(grid), 2**22 // len(data.grid), 1024))

        def fill(start: int) -> None:
            rows = slice(start, start + step)
            terms = data.terms(all_points(inputs[rows], grid))
            reduced, relative = solver.predict(*data.encode(inputs[rows], grid), terms)
            natural = terms @ data.reduced.trend + reduced @ data.reduced.mixing
            mean[rows] = natural.reshape(-1, len(grid), count)
            variance[rows] = relative.reshape(-1, len(grid))

        map_tasks(fill, [(start,) for start in range(0, len(inputs), step)])
        return mean, variance

    def run_inputs(self) -> np.ndarray:
        return self.data.unit[0]

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        data = self.data
        folds = [np.flatnonzero(fold == label) for label in np.unique(fold[rows])]
        try:
            with one_blas_thread():
                residuals, variances = zip(*self.solver.leave_out(folds), strict=True)
        except np.linalg.LinAlgError:
            raise ValueError(
                "Without one of the folds, the other runs cannot estimate the emulator's `mean`. "
                "Use more `folds`, or a mean with fewer terms."
            ) from None
        members = np.concatenate(folds)
        at = np.argsort(members)[np.searchsorted(np.sort(members), rows)]
        residual = (np.vstack(residuals) @ data.reduced.mixing).reshape(len(members), -1)[at]
        variance = np.outer(np.concatenate(variances), self.output_variances)
        true = data.outputs[rows].reshape(len(rows), -1)
        return LeftOut(true, true - residual, variance.reshape(len(members), -1)[at])

    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data.outputs.min(axis=0).ravel(), self.data.outputs.max(axis=0).ravel()

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        from pmcalib.emulators.nonseparable.layout import nonseparable_layout

        return nonseparable_layout(
            self.domain, self.data, self.solver, self.partition, self.output_root, points, region
        )
