"""Find the shift and stretch that carry a common template onto each run's curves.

A run is about ``offset + size * template((s - shift) / stretch)`` for each variable, with `s` from
0 to 1. The emulator models what is left, so the fit need only be a smooth function of the inputs.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from pmcalib.emulators.maps import spline

# These sizes were chosen by hand, and trade time against the error of interpolation.
# The runs are refined to this many even steps for each of their own,
_REFINE = 4
# with so many beyond each end, for the spline's sake,
_MARGIN = 4
# and at most so many in all.
_MOST_STEPS = 4000
# The most positions at which a run is compared with the template,
_MOST_COMPARED = 200
# and the most knots of the template.
_MOST_KNOTS = 500
# How many times the template and the warps are fitted in turn.
_N_TURNS = 6
#: The least and the greatest stretch.
STRETCHES = 0.1, 10.0


class _Match(NamedTuple):
    """The template under each run's warp, with the Gauss-Newton terms of the run's cost.

    Attributes
    ----------
    warps, downhill : (runs, 2)
    cost : (runs,)
    fitted : (runs, variables, positions)
    curvature : (runs, 2, 2)
    """

    warps: np.ndarray
    cost: np.ndarray
    fitted: np.ndarray
    downhill: np.ndarray
    curvature: np.ndarray


class SplineCurves:
    """Runs `(runs, variables, positions)` at increasing `positions` from 0 to 1."""

    def __init__(self, y: np.ndarray, positions: np.ndarray) -> None:
        self.y = y
        self.positions = positions
        self._steps = min(_REFINE * (len(positions) - 1), _MOST_STEPS)
        fine = np.arange(-_MARGIN, self._steps + _MARGIN + 1) / self._steps
        quintic = interpolate.make_interp_spline(positions, y, k=5, axis=-1)
        self._rows = spline.coefficients(quintic(fine))
        #: Half a typical step of the runs.
        self.step = max(0.5 / (len(positions) - 1), 1 / self._steps)

    def read(self, s: np.ndarray, runs: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The values and slopes at `(runs, m)`. Beyond its ends a run keeps its last value."""
        values, slopes = spline.read(self._rows[runs], np.clip(s, 0, 1) * self._steps + _MARGIN)
        return values, slopes * self._steps

    def aligned(self, warps: np.ndarray, most: int, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """An even grid that holds every run once `warps` `(runs, 2)` are undone, and them on it."""
        ends = (np.array([0, 1]) - warps[:, :1]) / warps[:, 1:]
        step = max(self.step, np.ptp(ends) / most)
        room = 2 * step + margin * np.ptp(ends)
        grid = np.arange(ends.min() - room, ends.max() + room + step, step)
        return grid, self.read(warps[:, :1] + warps[:, 1:] * grid)[0]


def register(curves: SplineCurves, coordinates: np.ndarray) -> np.ndarray:
    """Each run's shift and stretch, `(runs, 2)`. Runs with near `coordinates` get near ones."""
    centre = int(np.sum((coordinates - coordinates.mean(axis=0)) ** 2, axis=1).argmin())
    warps = _search(curves, coordinates, centre)
    stride = -(-len(curves.positions) // _MOST_COMPARED)
    s = curves.positions[::stride]
    y = curves.y[..., ::stride]
    target, size = _standardise(y)
    offset = y.mean(axis=-1, keepdims=True)
    gain = size
    trust = np.ones(len(y))
    for turn in range(_N_TURNS):
        grid, aligned = curves.aligned(warps, _MOST_KNOTS, 0.0)
        template = aligned[centre]
        if turn:  # a weighted least-squares fit, to the runs that reach each knot
            seen = np.abs(warps[:, :1] + warps[:, 1:] * grid - 0.5) <= 0.5
            weight = ((seen + 1e-3) * trust[:, None])[:, None] * gain / size**2
            template = np.sum(weight * (aligned - offset), 0) / (np.sum(weight * gain, 0) + 1e-300)
        warps, cost, fitted, _, _ = _descend(
            spline.coefficients(template)[None], grid, s, target, warps
        )
        shape, spread = _standardise(fitted)
        gain = np.maximum(np.sum(shape * target, axis=-1, keepdims=True), 0) * size / spread
        offset = np.mean(y - gain * fitted, axis=-1, keepdims=True)
        trust = 1 / (cost + np.median(cost) + 1e-12)
    return warps


def _standardise(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred curves of length 1, and the lengths that they had. A flat curve gives zeros."""
    centred = curves - curves.mean(axis=-1, keepdims=True)
    size = np.linalg.norm(centred, axis=-1, keepdims=True)
    size = size + 1e-12 * size.max(axis=0) + 1e-100
    return centred / size, size


def _search(curves: SplineCurves, coordinates: np.ndarray, centre: int) -> np.ndarray:
    """The best of a grid of warps of the run `centre`, for each run.

    An oscillation matches as well a whole period away. So the runs are taken from the centre
    outwards, and each prefers the warp that those before it predict.
    """
    s = np.linspace(0, 1, 100)
    values, slopes = curves.read(s[None], slice(centre, centre + 1))
    activity = np.sum((slopes / _standardise(values)[1]) ** 2, axis=(0, 1)) + 1e-100
    pivot = s @ activity / activity.sum()
    spread = (s - pivot) ** 2 @ activity / activity.sum()
    wavelength = activity.sum() ** -0.5
    grids = np.meshgrid(np.linspace(-0.5, 1.5, 121), np.exp(np.linspace(-1.2, 1.2, 21)))
    options = np.reshape(grids, (2, -1)).T
    moved = (pivot + (s - options[:, :1]) / options[:, 1:]).reshape(1, -1)
    shapes = np.array([np.interp(moved, s, row).reshape(len(options), -1) for row in values[0]])
    shapes = _standardise(shapes.swapaxes(0, 1))[0]
    runs = _standardise(curves.read(s[None])[0])[0]
    match = runs.reshape(len(runs), -1) @ shapes.reshape(len(options), -1).T / runs.shape[1]
    costs = np.log(1.05 - match)
    warps = np.tile([pivot, 1.0], (len(runs), 1))
    order = np.argsort(np.sum((coordinates - coordinates[centre]) ** 2, axis=1))
    coordinates = coordinates / (coordinates.std() + 1e-100) / np.sqrt(12)
    # In a second pass, each run is predicted from all the others.
    first_pass = list(enumerate(order))[1:]
    second_pass = [(len(order), run) for run in order[1:]]
    for k, run in first_pass + second_pass:
        known = order[:k][order[:k] != run]
        guess = _local_line(coordinates[known] - coordinates[run], warps[known])
        gaps = (options - guess) ** 2 @ [1, spread] / (wavelength * options[:, 1]) ** 2
        warps[run] = options[np.argmin(costs[run] + np.log1p(gaps) / 2)]
    return warps


def _local_line(gaps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value at zero of a line through `values`, which heeds the nearest most."""
    weight = 1 / (np.sum(gaps**2, axis=1) + 1e-9)
    weight /= weight.max()
    centre = weight @ gaps / weight.sum()
    mean = weight @ values / weight.sum()
    weighted = (gaps - centre).T * weight
    gram = weighted @ (gaps - centre) + 0.01 * np.eye(len(centre))
    return mean - centre @ np.linalg.solve(gram, weighted @ (values - mean))


def _descend(
    template: np.ndarray, grid: np.ndarray, s: np.ndarray, target: np.ndarray, warps: np.ndarray
) -> _Match:
    """Levenberg-Marquardt steps on the `warps` of all runs at once.

    A run's cost is the squared residual of its standardised `target`, at the positions `s`, after
    a regression on the warped `template`. That is a spline with knots at `grid`.
    """
    step = grid[1] - grid[0]
    usual = np.median(warps, axis=0)
    n = len(warps)
    pull = 1e-6  # settles a warp that the curve says nothing of

    def evaluate(warps: np.ndarray) -> _Match:
        places = (s - warps[:, :1]) / warps[:, 1:]
        fitted, slopes = spline.read(template, (places - grid[0]) / step)
        shape, size = _standardise(fitted)
        match = np.maximum(np.sum(shape * target, axis=-1, keepdims=True), 0)
        residual = (target - match * shape).reshape(n, -1)
        by_shift = -match / size * slopes / step / warps[:, 1:, None]
        columns = np.stack([by_shift, by_shift * places[:, None]], axis=1)
        columns -= columns.mean(axis=-1, keepdims=True)
        columns -= shape[:, None] * np.sum(columns * shape[:, None], axis=-1, keepdims=True)
        columns = columns.reshape(n, 2, -1)
        cost = np.sum(residual**2, axis=1) + pull * np.sum((warps - usual) ** 2, axis=1)
        downhill = (columns @ residual[..., None])[..., 0] - pull * (warps - usual)
        return _Match(warps, cost, fitted, downhill, columns @ columns.mT + pull * np.eye(2))

    state = evaluate(warps.copy())
    damping = np.full(n, 1e-3)
    for _ in range(4):
        curvature = state.curvature * (1 + damping[:, None, None] * np.eye(2))
        proposed = state.warps + np.linalg.solve(curvature, state.downhill[..., None])[..., 0]
        trial = evaluate(np.clip(proposed, (-1, STRETCHES[0]), (2, STRETCHES[1])))
        better = trial.cost < state.cost
        damping = np.where(better, damping / 5, 30 * damping + 0.1)
        for old, new in zip(state, trial, strict=True):
            old[better] = new[better]
    return state
