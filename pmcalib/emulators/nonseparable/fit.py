"""Fit a nonseparable emulator: choose the kernel on a subsample, then climb on all the data."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.parallel import count_cores, map_tasks, progress
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import ExecutorLike, TableLike
from pmcalib.emulators.nonseparable.algebra import partition as blocks
from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.kronecker import Lattice
from pmcalib.emulators.nonseparable.algebra.matrix_normal import all_points
from pmcalib.emulators.nonseparable.algebra.partition import Partition
from pmcalib.emulators.nonseparable.grid_runs import GridRuns
from pmcalib.emulators.nonseparable.mode import (
    MOST_EVALUATIONS,
    CorrelationMode,
    find_mode,
    off_the_plateaus,
)
from pmcalib.emulators.nonseparable.surrogate import NonseparableSurrogate
from pmcalib.gp.fit import akaike_factor
from pmcalib.gp.subsets import spread_out

# These were chosen by hand, and trade time against accuracy.
# The variance is sized by the leave-one-out errors of at most this many runs.
_N_LEFT_OUT = 200
# The kernel is chosen on so many runs and so many positions under Kronecker algebra,
_SUBSAMPLE_SIDE = 150
# and otherwise on so many points,
_SUBSAMPLE_POINTS = 300
# at so many positions.
_SUBSAMPLE_POSITIONS = 12
# The largest Kronecker factor whose eigenvectors are cheaper than the approximation.
_MOST_IN_FACTOR = 4000


@dataclass(frozen=True, eq=False)
class BlockOptions:
    """A user's `n_blocks` and `n_knots`, and `knots` on the unit cube. None leaves it to us."""

    n_blocks: int | None
    n_knots: int | None
    knots: np.ndarray | None

    @classmethod
    def read(
        cls, data: GridRuns, n_blocks: int | None, n_knots: int | None, knots: TableLike | None
    ) -> "BlockOptions":
        unit = None
        if knots is not None:
            if n_knots is not None:
                raise ValueError("`knots` already says how many there are. Leave out `n_knots`.")
            unit = np.unique(data.axes.encode(data.axes.read(knots, "knots")), axis=0)
            n_knots = len(unit)
        for value, argument, least in ((n_blocks, "n_blocks", 1), (n_knots, "n_knots", 0)):
            counted = value is not None and (knots is None or argument == "n_blocks")
            if counted and require_count(value, argument, least) > data.n_points:
                raise ValueError(
                    f"`{argument}` is {value}, but the runs have only {data.n_points} points "
                    "(runs times positions). Use fewer."
                )
        return cls(n_blocks, n_knots, unit)

    def sizes(self, data: GridRuns, like: Correlation) -> tuple[int, int] | None:
        """The numbers of blocks and of knots, or None for Kronecker algebra."""
        if self.n_blocks is None and self.n_knots is None:
            lattice = Lattice.find(like, *data.unit)
            if lattice is not None and max(lattice.shape) <= _MOST_IN_FACTOR:
                return None
        n_blocks = self.n_blocks or blocks.count_blocks(len(data.inputs), len(data.grid))
        if self.n_blocks is None and self.n_knots is not None and n_blocks == 1:
            n_blocks = max(2, round(data.n_points / blocks.BLOCK_SIZE))  # or knots would be idle
        usual = min(blocks.N_KNOTS, data.n_points // 4) if n_blocks > 1 else 0
        n_knots = usual if self.n_knots is None else self.n_knots
        _require_room(data, np.full(n_blocks, data.n_points / n_blocks), n_knots)
        return n_blocks, n_knots

    def build(
        self, data: GridRuns, like: Correlation, rng: np.random.Generator
    ) -> Partition | None:
        """The partition that suits the correlation `like`."""
        sizes = self.sizes(data, like)
        if sizes is None:
            return None
        n_blocks, n_knots = sizes
        runs, positions = data.unit
        knots = self.knots
        if knots is None:
            knots = blocks.choose_knots(runs, positions, n_knots, rng)
        whole = len(runs) <= blocks.MOST_WHOLE and n_blocks <= len(positions)
        partition = blocks.choose_blocks(
            runs, positions, like.reach(), n_blocks, knots, rng, whole=whole
        )
        _require_room(data, np.bincount(partition.assign(all_points(runs, positions))), n_knots)
        return partition


def fit_correlation(
    data: GridRuns,
    options: list[Correlation],
    block_options: BlockOptions,
    rng: np.random.Generator,
    *,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> tuple[Correlation, Partition | None]:
    """The posterior mode for the best of `options`, and the partition that it was found under."""
    block_options.sizes(data, options[0])  # refuses a job that is too large, before any work
    n_terms = len(data.reduced.trend)
    n_outputs = len(data.reduced.mixing)
    if data.n_points - n_terms < max(2 * n_outputs, 1):
        raise ValueError(
            f"`runs` has {data.n_points} points, too few to estimate {n_terms} terms of the mean "
            f"and the covariance of {n_outputs} output variables. Add runs, give the outputs a "
            "numeric `index`, or use `PPGaSPEmulator`."
        )
    separable = all(Lattice.find(option.separated(), *data.unit) for option in options)
    small = _subsample(data, separable, rng)
    tasks = [(small, option, separable) for option in options]
    with progress("Choosing the kernel", len(tasks), show=progressbar) as advance:
        modes = map_tasks(_try_kernel, tasks, executor=executor, advance=advance)
    start = max(modes, key=lambda mode: mode.log_density).correlation
    partition = block_options.build(data, start, rng)
    size = data.n_points * n_outputs
    with progress("Finding the mode", None, show=progressbar) as advance:  # type: ignore[arg-type]
        solve = data.solver(start, partition)
        mode = find_mode(solve, off_the_plateaus(start), size, 0.005 + size / 1e6, advance)
    if not np.isfinite(mode.log_density):
        raise ValueError(
            f"With a nugget of {start.nugget:g} the runs' correlation is not positive definite. "
            "Give a larger `nugget`, or leave it out to have it estimated."
        )
    if not mode.converged:
        warn(
            f"The search for the hyperparameters was still climbing after {MOST_EVALUATIONS} "
            "evaluations. Check the emulator with `cross_validate`, or fix some `hyperparameters`."
        )
    return mode.correlation, partition


def widening(emulator: NonseparableSurrogate, rng: np.random.Generator) -> np.ndarray:
    """The factor on each variable's variance for a kernel that fits badly or rests on few runs.

    It is the mean squared leave-one-run-out score, if that is above 1, times Akaike's allowance
    for the hyperparameters of the inputs. With all hyperparameters given, it is 1.
    """
    data = emulator.data
    correlation = emulator.correlation
    runs, inputs = data.unit[0].shape
    factor = np.ones(data.outputs.shape[2])
    if len(correlation.fixed) == len(correlation.values):
        return factor
    rows = np.sort(rng.permutation(runs)[:_N_LEFT_OUT])
    # A mean with a term that only one run informs has no leave-one-out score.
    with suppress(ValueError):
        left = emulator.leave_out(rows, distinct_rows(data.unit[0])[1])
        squares = (left.true - left.mean) ** 2 / np.where(left.variance > 0, left.variance, np.inf)
        factor = np.maximum(squares.reshape(-1, len(factor)).mean(axis=0), 1)
    return factor * akaike_factor(runs, inputs + 2)


def _subsample(data: GridRuns, separable: bool, rng: np.random.Generator) -> GridRuns:
    runs, positions = data.unit
    n_positions = min(len(positions), _SUBSAMPLE_SIDE if separable else _SUBSAMPLE_POSITIONS)
    n_runs = _SUBSAMPLE_SIDE if separable else _SUBSAMPLE_POINTS // n_positions
    n_runs = max(n_runs, 3 * data.reduced.values.shape[1] // n_positions)

    def spread(points: np.ndarray, count: int) -> np.ndarray:
        if count >= len(points):
            return np.arange(len(points))
        return np.sort(spread_out(points, count, rng))

    return data.take(spread(runs, n_runs), spread(positions, n_positions))


def _try_kernel(data: GridRuns, option: Correlation, separable: bool) -> CorrelationMode:
    """Fit `option`, in its separable case if that is to be used, and return it as a start."""
    start = option.separated() if separable else option
    solve = data.solver(start, None if separable else Partition.exact(len(start.groups)))
    size = data.n_points * len(data.reduced.mixing)
    mode = find_mode(solve, start, size, 0.05 + size / 2e4)
    fitted = {n: v for n, v in mode.correlation.values.items() if n not in start.fixed}
    return mode._replace(correlation=replace(option, values={**option.values, **fitted}))


def _require_room(data: GridRuns, sizes: np.ndarray, n_knots: int) -> None:
    at_once = min(count_cores(), len(sizes)) * 3 * (float(sizes.max()) + n_knots) ** 2
    require_memory(
        8.0 * (np.sum(sizes.astype(float) ** 2) + 2.0 * data.n_points * n_knots + at_once),
        f"A GP on {data.n_points} points, with {len(sizes)} blocks and {n_knots} knots,",
        "Raise `n_blocks`, lower `n_knots`, thin the grid, or use `LocalGPEmulator`.",
    )
