"""Fill what a run did not produce, and measure how wrong that may be.

`donors` does the filling. Its errors on the runs that have the outputs then stand for the error of
what was filled in, which the emulator adds to its own as a `Scatter`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.data.runs import Runs
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.imperfect.donors import OPTIMISM, Filler, FillErrors, Imputer
from pmcalib.emulators.imperfect.fit_scatter import from_errors, level_of
from pmcalib.emulators.maps.choice.cube import Cube
from pmcalib.emulators.maps.choice.options import LEAST_RUNS
from pmcalib.emulators.maps.choice.shared_gp import SharedGP
from pmcalib.emulators.maps.outputs import MappedSurrogate, OutputMaps
from pmcalib.emulators.maps.scatter import Scatter
from pmcalib.emulators.maps.transform import Transform
from pmcalib.gp.subsets import spread_out

# These were chosen by hand, and `validation/imperfect_runs.py` checks the coverage that they give.
# The lengthscales that say which runs are near come from at most this many.
_MOST_FITTED = 200
# About this many draws of the error are kept, from at most this many runs.
_N_DRAWS = 600
# So many runs may lie beyond all their donors by chance.
_FEW = 2
# An imputer costs a whole fit, so it is made for at most this many runs,
_MOST_IMPUTED = 600
# of this many values in all,
_MOST_IMPUTED_VALUES = 3e5
# and again only while it supplies this share of the filled values.
_LEAST_SERVED = 0.1

#: From all the runs, and the rows of those that an emulator may be fitted to.
type FitImputer = Callable[[Runs, np.ndarray, np.random.Generator], Imputer]


@dataclass(frozen=True, eq=False)
class Filled:
    """Runs without gaps.

    Attributes
    ----------
    missing : (runs, outputs) bool
    rows : (sample,) int
        Some of the runs, with or without gaps.
    errors : FillErrors
        At those runs.
    freedom : float
        How closely the error's level should follow that of each run.
    """

    runs: Runs
    missing: np.ndarray
    rows: np.ndarray
    errors: FillErrors
    freedom: float

    def mark(self, fitted: MappedSurrogate, group: np.ndarray) -> OutputMaps:
        """The maps of an emulator of these runs, which it stores at the rows `group`."""
        maps = fitted.maps
        points = fitted.latent_inputs()
        scatter = self._scatter(maps.transform, points[group])
        if maps.noise is not None:  # the donors' errors hold their noise, which was never filled in
            whole = scatter.variance(points[group[self.rows]]).mean(axis=0) + 1e-300
            noise = maps.noise.variance(points[group[self.rows]]) * self.missing[self.rows]
            scatter = scatter.times(np.clip(1 - OPTIMISM**2 * noise.mean(axis=0) / whole, 0.1, 1))
        produced = np.zeros((len(points), self.missing.shape[1]), dtype=bool)
        np.logical_or.at(produced, group, ~self.missing)
        return replace(maps, gaps=scatter, filled=np.flatnonzero(~produced))

    def _scatter(self, transform: Transform | None, points: np.ndarray) -> Scatter:
        """The error that the emulator inherits, given where its GPs see the runs."""
        true, predicted, factor = self.errors
        if transform is not None:  # it is defined over the range of the runs
            y = self.runs.outputs.matrix
            within = np.clip([true, predicted], y.min(axis=0), y.max(axis=0))
            with np.errstate(all="ignore"):
                z = transform.forward(np.array([true, predicted]))
                true, predicted = np.nan_to_num(
                    np.where(np.isfinite(z), z, transform.forward(within)), posinf=0, neginf=0
                )
        errors = factor * (true - predicted)
        squares = np.mean(errors**2, axis=0)
        part = np.zeros(errors.shape[2], dtype=int)
        # The gaps of a run count as one output: how many it has matters, not which.
        total = squares @ (1 / (squares.mean(axis=0) + 1e-300))
        total = (total + 1e-4 * total.mean())[:, None]
        level = level_of(points[self.rows], total, np.full((len(total), 2), self.freedom), part[:1])
        if level is not None:
            errors = errors / np.sqrt(level(points[self.rows]))
            level = replace(level, part=part)
        rows = errors[:, self.missing[self.rows].any(axis=1)].reshape(-1, len(part))
        return from_errors(rows * np.sqrt(len(rows) / errors[..., 0].size), level)


def fill_gaps(runs: Runs, fit_imputer: FitImputer, rng: np.random.Generator) -> Filled:
    """Complete the runs. A `sd` gets its output's usual one where the run had no value."""
    n, outputs = runs.outputs.shape
    job = f"Filling the gaps of {n} runs of {outputs} outputs"
    require_memory(40.0 * outputs * (n + 6 * _N_DRAWS), job, "Leave out `keep_partial`.")
    y = runs.outputs.read()
    missing = ~np.isfinite(y)
    rare = np.flatnonzero((~missing).sum(axis=0) < 3)
    if len(rare):
        raise ValueError(
            f"Column {rare[0]} of `y` has a value in fewer than 3 of these runs, so its gaps "
            "cannot be filled. Drop it, or leave out `keep_partial`."
        )
    y[missing] = np.nan
    gappy = missing.any(axis=1)
    # A sample that holds a run with gaps, however rare they are.
    rows = np.union1d(rng.permutation(n)[:_N_DRAWS], gappy.argmax())
    draws = int(np.clip(_N_DRAWS // gappy[rows].sum(), 1, max(1, 2 * _N_DRAWS // len(rows))))
    filler = Filler(runs, y, missing)
    cube = Cube(runs)
    gp = SharedGP.start(cube.unit, cube.bends, cube.continuous)
    with one_blas_thread():
        # A first sweep gives complete runs, from which the lengthscales can be learned.
        filler.sweep(gp.coordinates, rows[:0], 0, rng)
        some = spread_out(cube.unit, _MOST_FITTED, rng)
        whole = filler.standardised()
        unmixed = np.zeros(gp.mixing.shape, dtype=bool)
        gp = replace(gp, unit=cube.unit[some]).fit(whole[some], cube.continuous, unmixed, most=40)
        coordinates = replace(gp, unit=cube.unit).coordinates
        errors = filler.sweep(coordinates, rows, draws, rng)
        current = replace(runs, outputs=Outputs(y, np.arange(n)))
        for trusted in _trusted_runs(current, gappy):
            if len(trusted) == n and filler.n_isolated > _FEW:
                break  # the filled values would confirm each other
            filler.imputer = fit_imputer(current, trusted, rng)
            errors = filler.sweep(coordinates, rows, draws, rng)
            if filler.from_imputer < _LEAST_SERVED * missing.sum():
                break
    if filler.n_isolated > _FEW:
        warn(
            f"{counted(filler.n_isolated, 'run')} lack outputs in a region of the inputs where no "
            "run has them, so there the emulator can only guess those outputs. Its intervals are "
            "wide there, but may still be too narrow. If the posterior lies there, complete some "
            "of those runs, or leave those outputs out of the field data."
        )
    sd = runs.sd
    if sd is not None:
        given = sd.read()
        usual = np.sqrt(np.mean(given**2, axis=0, where=~missing))
        sd = Outputs(np.where(missing, usual, given), np.arange(n))
    done = replace(runs, outputs=Outputs(y, np.arange(n)), sd=sd, has_gaps=False)
    return Filled(done, missing, rows, errors, 10.0 if filler.n_isolated > _FEW else 1.0)


def _trusted_runs(runs: Runs, gappy: np.ndarray) -> list[np.ndarray]:
    """Each imputer's runs: the complete ones, and then all, so that each gains from the rest."""
    n, outputs = runs.outputs.shape
    if n > _MOST_IMPUTED or n * outputs > _MOST_IMPUTED_VALUES:
        return []
    sets = [np.flatnonzero(~gappy), np.arange(n), np.arange(n)]
    unit = runs.unit_inputs()
    return [s for s in sets if 4 * len(s) >= n and len(distinct_rows(unit[s])[0]) >= LEAST_RUNS]
