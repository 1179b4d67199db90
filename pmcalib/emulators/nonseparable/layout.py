"""The nonseparable emulator as a source: one dense covariance over the cells."""

from collections.abc import Callable

import numpy as np
from scipy import spatial
from scipy.stats import qmc

from pmcalib.backend.compiled.python_call import PythonGradient
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import Inputs
from pmcalib.emulators.nonseparable.algebra.matrix_normal import Solver, all_points
from pmcalib.emulators.nonseparable.algebra.partition import (
    MOST_WHOLE,
    Partition,
    choose_blocks,
    count_blocks,
)
from pmcalib.emulators.nonseparable.grid_runs import GridRuns
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading

# Each density factorises a matrix of the first order, and each predictive draw one of the second.
MOST_CELLS = 2000
MOST_PLACES = 6000
_NEAR_POINTS = 1500
_N_TARGETS = 256


def nonseparable_layout(
    domain: Domain,
    data: GridRuns,
    solver: Solver,
    partition: Partition | None,
    root: np.ndarray,
    points: Points,
    region: PosteriorRegion | None,
) -> Layout:
    """The emulator at `points`, given a `root` of its cross-output covariance.

    A *place* is a site and a position, with all its variables.
    """
    parameters = domain.parameters
    grid, position, variable = data.locate(points.index)
    pairs, place = np.unique(points.site * len(grid) + position, return_inverse=True)
    site, position = np.divmod(pairs, len(grid))
    variable = np.broadcast_to(variable, len(points))
    count = len(pairs)
    if region is None:
        points.from_outputs(domain.index)  # refuses measurements beyond the grid
    _require_few(len(points) if region is None else 0, count)

    thetas = region.theta if region is not None else _spread_over(parameters)
    columns = slice(points.x.shape[1], data.inputs.shape[1])
    natural = np.hstack([points.x[site], np.tile(thetas[0], (count, 1)), grid[position]])
    unit = np.hstack(data.encode(natural[:, : columns.stop], grid[position]))
    inputs = unit.shape[1] - grid.shape[1]
    theta_axes = slice(inputs - len(parameters), inputs)
    with one_blas_thread():
        joint = _smooth_solver(data, solver, partition, points.x, thetas, theta_axes).joint(unit)
    _, _, trend, mixing = data.reduced
    centre = data.outputs.mean(axis=(0, 1))
    constant = data.terms(natural)

    def terms_at(several: np.ndarray) -> np.ndarray:
        moved = np.tile(natural, (len(several), 1, 1))
        moved[:, :, columns] = several[:, None]
        return data.terms(moved.reshape(-1, natural.shape[1])).reshape(len(several), -1)

    def slopes(theta: np.ndarray) -> np.ndarray:
        """By differences within the bounds, all in one call of a function that may be slow."""
        step = np.maximum(1e-5 * parameters.width, 16 * np.spacing(np.abs(theta)))
        up = np.where(
            theta <= parameters.high, np.minimum(theta + step, parameters.high), theta + step
        )
        down = np.where(
            theta >= parameters.low, np.maximum(theta - step, parameters.low), theta - step
        )
        axes = np.eye(len(theta), dtype=bool)
        a, b = np.split(terms_at(np.vstack([np.where(axes, end, theta) for end in (up, down)])), 2)
        return (a - b) / np.where(up > down, up - down, np.inf)[:, None]

    varies = data.mean != "constant"

    def predict(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[..., np.ndarray]]:
        moved = unit.copy()
        moved[:, theta_axes] = parameters.encode(theta)
        terms = terms_at(theta[None]).reshape(constant.shape) if varies else constant
        mean, covariance, pull = joint(moved, terms)

        def pullback(by_mean: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
            by_shift, by_terms = pull(by_mean.T @ mixing.T, by_covariance)
            gradient = by_shift[theta_axes] / parameters.width
            if varies:
                by_terms = by_terms + by_mean.T @ trend.T
                gradient += slopes(theta) @ by_terms.ravel()
            return gradient

        return (terms @ trend - centre + mean @ mixing).T, covariance, pullback

    op = PythonGradient(predict, len(parameters), [(len(centre), count), (count, count)])
    errors = [Term(basis_loading(root[variable], place, count), count, True)] if root.size else []

    def moments(values: Values) -> Moments:
        mean, covariance = op.run(values["theta"])
        return Moments(mean, [covariance] * len(errors))

    pick = basis_loading(np.eye(len(centre))[variable], place, count)
    return Layout(moments, centre[variable], pick, errors)


def _require_few(cells: int, places: int) -> None:
    if cells > MOST_CELLS:
        raise ValueError(
            f"The field data measure {cells} distinct values (sites times outputs). The errors of "
            f"`NonseparableEmulator` tie them all together, so it takes at most {MOST_CELLS}. Thin "
            "or average the measurements, or use `GPEmulator`, whose cost is linear in the outputs."
        )
    if places > MOST_PLACES:
        raise ValueError(
            f"`NonseparableEmulator` draws all sites and positions jointly, and takes at most "
            f"{MOST_PLACES} pairs of them, not {places}. Ask for fewer with `x` or `index`."
        )
    job = f"The emulator's covariance between {places} points"
    require_memory(48.0 * places**2, job, "Use fewer sites or outputs.")


def _spread_over(parameters: Inputs) -> np.ndarray:
    unit = qmc.Halton(len(parameters), scramble=False).random(_N_TARGETS)
    return parameters.from_unit((unit + 0.5) % 1)


def _smooth_solver(
    data: GridRuns,
    solver: Solver,
    partition: Partition | None,
    x: np.ndarray,
    thetas: np.ndarray,
    theta_axes: slice,
) -> Solver:
    """A solver whose blocks do not depend on theta, since a change of block is a jump.

    Where the emulator's own do, the runs nearest to the sites and `thetas` move into new blocks,
    which are chosen by position alone.
    """
    if partition is None or not partition.metric[theta_axes].any():
        return solver
    correlation = solver.correlation
    runs, positions = data.unit
    reach = correlation.reach()
    turn = np.arange(max(len(x), _N_TARGETS))
    targets = np.hstack([x[turn % len(x)], thetas[turn % len(thetas)]])
    count = min(len(runs), max(MOST_WHOLE, _NEAR_POINTS // len(positions)))
    scale = reach[: runs.shape[1]]
    nearest = spatial.KDTree(runs / scale).query(
        data.encode(targets, data.grid)[0] / scale, range(1, count + 1)
    )[1]
    # Every target's nearest run, then every target's second nearest, and so on.
    candidates, first = np.unique(nearest.T, return_index=True)
    near = candidates[np.argsort(first)[:count]]
    n_blocks = count_blocks(count, len(positions))
    rng = np.random.default_rng(0)
    new = choose_blocks(runs[near], positions, reach, n_blocks, partition.knots, rng, whole=True)
    points = all_points(runs, positions)
    moves = np.repeat(np.isin(np.arange(len(runs)), near), len(positions))
    labels = np.where(moves, new.assign(points), n_blocks + partition.assign(points))
    return data.solver(correlation, new, np.unique(labels, return_inverse=True)[1])(correlation)
