"""The nonseparable emulator as a source: one dense covariance over the cells.

A *site* is a value of `x`, and a *position* a point of the output grid. A *place* is one of each,
and a cell is one output variable at a place. Given theta, the values `(places, variables)` are
matrix normal:

    Y ~ MN(terms @ trend + mean @ mixing, K, root @ root')

`terms` are the regression's features at the places. `mean` and `K` are the GP's given the runs, for
a few combinations of the variables that `mixing` takes back to them all.

With many runs, the GP keeps exact covariances only within blocks of pairs of a run and a position
(see `algebra/partition.py`). A place would change its block as theta moves, so the runs near the
posterior are regrouped into *whole* blocks, each of which has all of those runs at some positions.
"""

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
    count_whole_blocks,
)
from pmcalib.emulators.nonseparable.grid_runs import GridRuns
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.differences import Differences
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading

# These were chosen by hand, to bound the time.
#: Each density factorises a matrix of this order at most,
MOST_CELLS = 2000
#: and each predictive draw one of this.
MOST_PLACES = 6000
# The runs that are regrouped about the posterior make at least this many points.
_NEAR_POINTS = 1500
# They are the nearest to this many thetas.
_N_TARGETS = 256
# The error of that is measured at about this many places.
_N_CHECKED = 200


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

    Without a `region` the points are the measured cells, and the layout is for the search for the
    mode. Only then are the limits on the field data checked.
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
    _, _, trend, mixing = data.reduced
    centre = data.outputs.mean(axis=(0, 1))
    typical_terms = data.terms(natural)
    taken = []
    with one_blas_thread():
        smooth = solver
        # A change of block is a jump, so no block may depend on theta.
        if partition is not None and partition.metric[theta_axes].any():
            n_runs = len(data.inputs)
            near = np.arange(n_runs)
            if allows(region, Shortcut.NEARBY_RUNS):
                near = _nearest_runs(data, solver, points.x, thetas)
            smooth = _regrouped(data, solver, partition, near)
            if region is not None and len(near) < n_runs:
                what = f"The emulator regroups {len(near)} of its {n_runs} runs about the posterior"
                error = _regrouping_error(solver, smooth, mixing, root, unit, typical_terms)
                taken.append(Approximation(Shortcut.NEARBY_RUNS, what, error))
        joint = smooth.joint(unit)

    def terms_at(several: np.ndarray) -> np.ndarray:
        """The mean's terms at every place, flattened, for each of `several` thetas."""
        moved = np.tile(natural, (len(several), 1, 1))
        moved[:, :, columns] = several[:, None]
        return data.terms(moved.reshape(-1, natural.shape[1])).reshape(len(several), -1)

    differences = Differences(terms_at, parameters.low, parameters.high)
    varies = data.mean != "constant"

    def predict(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[..., np.ndarray]]:
        moved = unit.copy()
        moved[:, theta_axes] = parameters.encode(theta)
        terms = terms_at(theta[None]).reshape(typical_terms.shape) if varies else typical_terms
        mean, covariance, pull = joint(moved, terms)

        def pullback(by_mean: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
            by_shift, by_terms = pull(by_mean.T @ mixing.T, by_covariance)
            gradient = by_shift[theta_axes] / parameters.width
            if varies:
                by_terms = by_terms + by_mean.T @ trend.T
                gradient += by_terms.ravel() @ differences.jacobian(theta, terms.ravel())
            return gradient

        return (terms @ trend - centre + mean @ mixing).T, covariance, pullback

    op = PythonGradient(predict, len(parameters), [(len(centre), count), (count, count)])
    errors = (
        [Term(basis_loading(root[variable], place, count), count, shared=True)] if root.size else []
    )

    def moments(values: Values) -> Moments:
        mean, covariance = op.run(values["theta"])
        return Moments(mean, [covariance] * len(errors))

    pick = basis_loading(np.eye(len(centre))[variable], place, count)
    return Layout(moments, centre[variable], pick, errors).listing(*taken)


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
    # The shift makes the first point the centre, as the first of a region is its most typical.
    return parameters.from_unit((unit + 0.5) % 1)


def _nearest_runs(data: GridRuns, solver: Solver, x: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """The runs nearest to the sites `x` and the `thetas`: as many as whole blocks can afford."""
    runs, positions = data.unit
    turn = np.arange(max(len(x), _N_TARGETS))
    targets = data.encode(np.hstack([x[turn % len(x)], thetas[turn % len(thetas)]]), data.grid)[0]
    count = min(len(runs), max(MOST_WHOLE, _NEAR_POINTS // len(positions)))
    scale = solver.correlation.reach()[: runs.shape[1]]
    nearest = spatial.KDTree(runs / scale).query(targets / scale, range(1, count + 1))[1]
    # Every target's nearest run, then every target's second nearest, and so on.
    candidates, first = np.unique(nearest.T, return_index=True)
    return candidates[np.argsort(first)[:count]]


def _regrouped(data: GridRuns, solver: Solver, partition: Partition, near: np.ndarray) -> Solver:
    """The solver in which the runs `near` move into new blocks, chosen by position alone.

    Every place joins one of those, whatever theta is. The other runs reach it through the knots.
    """
    correlation = solver.correlation
    runs, positions = data.unit
    n_blocks = count_whole_blocks(len(near), len(positions))
    size = len(near) * len(positions) / n_blocks
    require_memory(
        8.0 * (n_blocks + 3) * size**2,
        f"Conditioning the emulator on {len(near)} runs at once",
        "Leave out `approximate=False`, or use fewer runs.",
    )
    rng = np.random.default_rng(0)
    reach = correlation.reach()
    new = choose_blocks(runs[near], positions, reach, n_blocks, partition.knots, rng, whole=True)
    points = all_points(runs, positions)
    moves = np.repeat(np.isin(np.arange(len(runs)), near), len(positions))
    labels = np.where(moves, new.assign(points), n_blocks + partition.assign(points))
    # The blocks are laid out once, and can then be factorised for any correlation.
    factorise = data.solver(correlation, new, np.unique(labels, return_inverse=True)[1])
    return factorise(correlation)


def _regrouping_error(
    fitted: Solver,
    regrouped: Solver,
    mixing: np.ndarray,
    root: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
) -> str:
    """How far the regrouped mean at some of the `places` is from the fitted one, as a phrase."""
    some = slice(None, None, 1 + len(places) // _N_CHECKED)
    before, covariance, _ = fitted.joint(places[some])(places[some], terms[some])
    after, _, _ = regrouped.joint(places[some])(places[some], terms[some])
    variance = np.outer(np.maximum(np.diag(covariance), 0), np.sum(root**2, axis=1))
    shift = np.max(np.abs((after - before) @ mixing) / np.sqrt(variance + 1e-300))
    return f"at the mode, its mean differs from that of `predict` by up to {shift:.2g} of its sd"
