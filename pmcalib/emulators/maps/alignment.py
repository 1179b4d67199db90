"""Curves as a shift, a stretch, and an amplitude on a grid that moves with them.

The GPs see ``[shift, stretch, *amplitude]``, with the amplitude as each variable's B-spline
coefficients. The output at position `s` is the amplitude at ``(s - shift) / stretch``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pmcalib.backend.runtime.records import saved_as
from pmcalib.data.grids.index import Index
from pmcalib.emulators.maps import spline
from pmcalib.emulators.maps.choice.registration import STRETCHES, SplineCurves

# These were chosen by hand. A shorter curve is too coarse to interpolate.
_LEAST_POSITIONS = 12
# The most knots of an amplitude, which bounds the cost of its basis.
_MOST_KNOTS = 1000
# An amplitude is extrapolated to other runs only where at least this many reach.
_LEAST_RUNS = 5


def find_positions(index: Index | None) -> np.ndarray | None:
    """The places of a curve's outputs from 0 to 1, if all its variables share one ordered axis."""
    if index is None or index.positional:
        return None
    grid = index.shared_grid() or index.numeric()
    if grid.rank != 1 or grid.labels is not None or len(grid) < _LEAST_POSITIONS:
        return None
    axes = [grid.coordinates[:, 0]]
    if axes[0].min() > 0:  # on a geometric grid, features move by factors
        axes.append(np.log(axes[0]))
    axis = min(axes, key=lambda axis: np.diff(np.sort(axis)).max() / np.ptp(axis))
    return (axis - axis.min()) / np.ptp(axis)


@saved_as(positions="positions", n_variables="n_variables", origin="origin", step="step")
@dataclass(frozen=True, eq=False)
class Alignment:
    """`positions` are those of `find_positions`. The knots begin at `origin`, `step` apart."""

    positions: np.ndarray
    n_variables: int
    origin: float
    step: float

    def backward(self, mean: np.ndarray, *variances: np.ndarray) -> list[np.ndarray]:
        """The outputs `(rows, positions * variables)`, and each of the variances carried there.

        To first order, an output's variance is that of the amplitude, plus its squared slope times
        the variance of the place at which it is read.
        """
        n = len(mean)
        stretch = np.maximum(mean[:, 1:2], STRETCHES[0] / 2)
        places = (self.positions - mean[:, :1]) / stretch

        def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = np.ascontiguousarray(rows[:, 2:]).reshape(len(rows), self.n_variables, -1)
            return spline.read(rows, (places - self.origin) / self.step)

        values, slopes = read(mean)
        results = [values]
        for variance in map(np.atleast_2d, variances):
            timing = (variance[:, :1] + variance[:, 1:2] * places**2) / (stretch * self.step) ** 2
            results.append(read(variance)[0] + slopes**2 * timing[:, None])
        return [result.swapaxes(1, 2).reshape(n, -1) for result in results]


@dataclass(frozen=True, eq=False)
class Aligned:
    """Runs under an `Alignment`.

    Attributes
    ----------
    values : (runs, 2 + variables * knots)
        Where a run does not reach, its amplitude is kriged from the runs that do.
    hidden : (runs, 2 + variables * knots)
        The leave-one-out error that those kriged values conceal, since they have seen the run.
    unknown : (k, 2 + variables * knots)
        A root of the covariance that this adds, with that of the knots which few runs reach.
    """

    alignment: Alignment
    values: np.ndarray
    hidden: np.ndarray
    unknown: np.ndarray


def overlap(curves: SplineCurves, warps: np.ndarray) -> np.ndarray:
    """What a correlation can be fitted to: the warps, and the amplitude that most runs reach."""
    grid, amplitude = curves.aligned(warps, _MOST_KNOTS // 3, 0.0)
    s = warps[:, :1] + warps[:, 1:] * grid
    share = np.mean(np.abs(s - 0.5) <= 0.5, axis=0)
    common = share >= 0.7 * share.max()
    values = amplitude[..., common]
    slopes = curves.read(s)[1][..., common]
    effects = [np.sqrt(np.sum(np.mean((slopes * arm) ** 2, axis=0))) for arm in (1, grid[common])]
    return np.hstack([warps * effects, values.reshape(len(values), -1)])


def align(
    curves: SplineCurves, positions: np.ndarray, warps: np.ndarray, correlation: np.ndarray
) -> Aligned:
    """Undo the `warps`, given the runs' `correlation`. `positions` are in the outputs' order.

    A knot that only some runs reach is kriged from those. One that hardly any reach repeats the
    last that enough do, and gets an error to match.
    """
    precision = linalg.inv(correlation, check_finite=False)
    errors = precision @ (warps - warps.mean(axis=0)) / np.sqrt(np.diag(precision))[:, None]
    # Taking the shift of the right feature makes its error independent of the stretch's.
    pivot = -(errors[:, 0] @ errors[:, 1]) / (errors[:, 1] @ errors[:, 1] + 1e-300)
    warps = warps @ np.array([[1, 0], [np.clip(pivot, -2, 2), 1]])
    grid, values = curves.aligned(warps, _MOST_KNOTS, 0.05)
    n = len(values)
    hidden = np.zeros(values.shape)
    beyond = []
    counts = np.full(len(grid), n)
    for sign, end in ((1, 1), (-1, 0)):
        reach = sign * (end - warps[:, 0]) / warps[:, 1]
        order = np.argsort(-reach)
        count = np.searchsorted(-reach[order], -sign * grid, side="right")
        kriged = np.flatnonzero((count < n) & (count >= _LEAST_RUNS))
        at = np.ix_(order, range(values.shape[1]), kriged)
        matrix = correlation[np.ix_(order, order)]
        values[at], hidden[at] = _krige(matrix, values[at], count[kriged])
        few = count < _LEAST_RUNS
        last = np.flatnonzero(count >= _LEAST_RUNS)[-1 if end else 0]
        values[..., few] = values[..., last, None]
        # There the curves may go on as far from their last values as they do nearby.
        near = ~few & (np.abs(grid - grid[last]) <= np.ptp(grid[few]))
        gaps = values[order[:_LEAST_RUNS]][..., near] - values[order[:_LEAST_RUNS], :, last, None]
        ramp = np.minimum(np.abs(grid - grid[last]) / np.ptp(grid[few]) * 2, 1) * few
        beyond.append(np.sqrt(np.mean(gaps**2, axis=(0, 2)))[:, None] * ramp)
        counts = np.minimum(counts, count)
    unknown = np.concatenate([hidden / np.sqrt(np.maximum(counts, 1)), beyond])
    beside_warps = [(0, 0), (2, 0)]
    return Aligned(
        Alignment(positions, values.shape[1], float(grid[0]), float(grid[1] - grid[0])),
        np.hstack([warps, spline.coefficients(values).reshape(n, -1)]),
        np.pad(hidden.reshape(n, -1), beside_warps),
        np.pad(unknown.reshape(len(unknown), -1), beside_warps),
    )


def _krige(
    correlation: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Complete each column, of which the first `counts` runs are known. Also `Aligned.hidden`.

    The known sets are nested, so one Cholesky factor serves them all.
    """
    factor = np.linalg.cholesky(correlation)
    inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
    known = (np.arange(len(values))[:, None] < counts)[:, None]
    mean = np.sum(values * known, axis=0) / counts
    whitened = np.tensordot(inverse, values - mean, 1) * known
    diagonals = np.cumsum(inverse**2, axis=0)
    with_known = np.where(known, diagonals[counts - 1].T[:, None], diagonals[-1][:, None, None])
    concealed = 1 / with_known - 1 / diagonals[-1][:, None, None]
    hidden = np.tensordot(inverse.T, whitened, 1) * concealed
    return np.where(known, values, mean + np.tensordot(factor, whitened, 1)), hidden
