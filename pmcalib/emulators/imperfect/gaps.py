"""Fill what a run did not produce, and measure how wrong that may be.

A run's missing outputs are regressed on its inputs and on the outputs that it has, over the nearest
runs that have them: its *donors*. Several regressions and an emulator are averaged, by their
leave-one-out errors on the donors. Those errors then stand for the error of what was filled in.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.data.runs import Runs
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.imperfect.isolation import isolation
from pmcalib.emulators.imperfect.scatter import Scatter, from_errors, level_of
from pmcalib.emulators.maps.alignment import find_positions
from pmcalib.emulators.maps.choice.cube import Cube
from pmcalib.emulators.maps.choice.options import LEAST_RUNS
from pmcalib.emulators.maps.choice.shared_gp import SharedGP
from pmcalib.emulators.maps.outputs import MappedSurrogate, OutputMaps
from pmcalib.emulators.maps.transform import Transform, candidates
from pmcalib.emulators.options import scale_groups
from pmcalib.gp.subsets import spread_out

_MOST_DONORS = 100
_MOST_FEATURES = 120
_MOST_FITTED = 200
# Gaps share their donors while that costs none of them more than this share of its own.
_MOST_LOST = 0.25
_NUGGETS = 10.0 ** np.array([-11, -9, -7, -5.5, -4, -3, -2, -1, 0, 1])
_N_KERNELS = 5
# After this many runs, a large ensemble goes on with the two regressions that have served best.
_N_TRIED = 30
_LARGE = 200
# About this many draws of the error are kept, from at most this many runs.
_N_DRAWS = 600
# Errors on the donors are too small by about this factor, since they also chose the regression.
_OPTIMISM = 1.25
# The donors whose errors stand for a run's.
_N_NEAR = 8
_REACH = 3
# So many runs may lie beyond all their donors by chance.
_FEW = 2
# An imputer is fitted to ensembles up to this size, and again while it supplies this share.
_MOST_IMPUTED = 600
_MOST_IMPUTED_VALUES = 3e5
_LEAST_SERVED = 0.1


class Imputer(Protocol):
    """An emulator's prediction of some outputs of a run, given its others."""

    def predict(
        self, rows: np.ndarray, y: np.ndarray, known: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of `columns` of the runs `rows`, given their `y` at `known`."""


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
    true, predicted, factor : (draws, sample, outputs)
        A donor's value and its prediction. Their difference times the factor is a draw of the error
        of that run, in any transform. The factor is 0 where nothing was missing.
    freedom : float
        How closely the error's level should follow that of each run.
    """

    runs: Runs
    missing: np.ndarray
    rows: np.ndarray
    true: np.ndarray
    predicted: np.ndarray
    factor: np.ndarray
    freedom: float

    def mark(self, fitted: MappedSurrogate, group: np.ndarray) -> OutputMaps:
        """The maps of an emulator of these runs, which it stores at the rows `group`."""
        maps = fitted.maps
        points = fitted.latent_inputs()
        scatter = self._scatter(maps.transform, points[group])
        if maps.noise is not None:  # the donors' errors hold their noise, which was never filled in
            whole = scatter.variance(points[group[self.rows]]).mean(axis=0) + 1e-300
            noise = maps.noise.variance(points[group[self.rows]]) * self.missing[self.rows]
            scatter = scatter.times(np.clip(1 - _OPTIMISM**2 * noise.mean(axis=0) / whole, 0.1, 1))
        produced = np.zeros((len(points), self.missing.shape[1]), dtype=bool)
        np.logical_or.at(produced, group, ~self.missing)
        return replace(maps, gaps=scatter, filled=np.flatnonzero(~produced))

    def _scatter(self, transform: Transform | None, points: np.ndarray) -> Scatter:
        """The error that the emulator inherits, given where its GPs see the runs."""
        true = self.true
        predicted = self.predicted
        if transform is not None:  # it is defined over the range of the runs
            y = self.runs.outputs.matrix
            within = np.clip([true, predicted], y.min(axis=0), y.max(axis=0))
            with np.errstate(all="ignore"):
                z = transform.forward(np.array([true, predicted]))
                true, predicted = np.nan_to_num(
                    np.where(np.isfinite(z), z, transform.forward(within)), posinf=0, neginf=0
                )
        errors = self.factor * (true - predicted)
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
    if len(rare := np.flatnonzero((~missing).sum(axis=0) < 3)):
        raise ValueError(
            f"Column {rare[0]} of `y` has a value in fewer than 3 of these runs, so its gaps "
            "cannot be filled. Drop it, or leave out `keep_partial`."
        )
    y[missing] = np.nan
    gappy = missing.any(axis=1)
    # A sample that holds a run with gaps, however rare they are.
    rows = np.union1d(rng.permutation(n)[:_N_DRAWS], gappy.argmax())
    draws = int(np.clip(_N_DRAWS // gappy[rows].sum(), 1, max(1, 2 * _N_DRAWS // len(rows))))
    filler = _Filler(runs, y, missing)
    cube = Cube(runs)
    gp = SharedGP.start(cube.unit, cube.bends, cube.continuous)
    with one_blas_thread():
        filler.sweep(gp.coordinates, rows[:0], 0, rng)
        some = spread_out(cube.unit, _MOST_FITTED, rng)
        whole = filler.standardised()
        unmixed = np.zeros(gp.mixing.shape, dtype=bool)
        gp = replace(gp, unit=cube.unit[some]).fit(whole[some], cube.continuous, unmixed, most=40)
        coordinates = replace(gp, unit=cube.unit).coordinates
        errors = filler.sweep(coordinates, rows, draws, rng)
        current = replace(runs, outputs=Outputs(y, np.arange(n)))
        for trusted in _imputers(current, gappy):
            if (
                len(trusted) == n and filler.n_isolated > _FEW
            ):  # the filled would confirm each other
                break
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
    return Filled(done, missing, rows, *errors, 10.0 if filler.n_isolated > _FEW else 1.0)


def _imputers(runs: Runs, gappy: np.ndarray) -> list[np.ndarray]:
    """Each imputer's runs: the complete ones, and then all, so that each gains from the rest."""
    n, outputs = runs.outputs.shape
    if n > _MOST_IMPUTED or n * outputs > _MOST_IMPUTED_VALUES:
        return []
    sets = [np.flatnonzero(~gappy), np.arange(n), np.arange(n)]
    unit = runs.unit_inputs()
    return [s for s in sets if 4 * len(s) >= n and len(distinct_rows(unit[s])[0]) >= LEAST_RUNS]


class _Filler:
    """Holds `y`, and improves its `missing` values in place."""

    def __init__(self, runs: Runs, y: np.ndarray, missing: np.ndarray) -> None:
        self._y = y
        self._missing = missing
        self.imputer: Imputer | None = None
        #: How many values' worth the imputer supplied in the last sweep.
        self.from_imputer = 0.0
        #: How many runs it found beyond all their donors.
        self.n_isolated = 0
        self._groups = groups = scale_groups(runs.index, "auto")
        low, high = np.full((2, groups.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(low, groups, np.nanmin(y, axis=0))
        np.maximum.at(high, groups, np.nanmax(y, axis=0))
        low = low[groups]
        high = high[groups]
        self._limits = _limits(low, high)
        self._transforms = [Transform.plain(len(low)), *candidates(low, high)[:1]]
        self._positions = positions = find_positions(runs.index)
        self._usual = np.nanmedian(y, axis=0)
        y[missing] = np.broadcast_to(self._usual, y.shape)[missing]
        if positions is not None:
            # `(variables, positions)`: the outputs in their order along each curve.
            self._curves = np.arange(len(low)).reshape(len(positions), -1)[np.argsort(positions)].T
            self._places = np.sort(positions)
        self._seen = [transform.forward(y) for transform in self._transforms]
        self._spreads = [
            np.sqrt(np.bincount(groups, z.var(axis=0)) / np.bincount(groups))[groups] + 1e-150
            for z in self._seen
        ]
        self._served = np.zeros((len(self._transforms), _N_KERNELS))
        self._tried = np.ones(self._served.shape, dtype=bool)

    def standardised(self) -> np.ndarray:
        """The outputs, under the transform that has served best."""
        best = int(self._served.sum(axis=1).argmax())
        return self._seen[best] / self._spreads[best]

    def sweep(
        self, coordinates: np.ndarray, rows: np.ndarray, draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fill each run anew. Return the `true`, `predicted` and `factor` of `Filled`."""
        y = self._y
        missing = self._missing
        self.from_imputer = 0.0
        true = np.tile(self._usual, (draws, len(rows), 1))
        predicted = true.copy()
        factor = np.zeros(true.shape)
        gappy = rng.permutation(np.flatnonzero(missing.any(axis=1)))
        isolated = set()
        for done, run in enumerate(gappy):
            if done == _N_TRIED and len(gappy) > _LARGE:
                self._tried = self._served >= np.sort(self._served.ravel())[-2]
            distance = cdist(coordinates[[run]], coordinates, "sqeuclidean")[0]
            for columns, donors in self._donors(run, distance):
                means, ratios = self._regress(run, columns, donors, coordinates)
                y[run, columns] = means[-1]
                for z, transform in zip(self._seen, self._transforms, strict=True):
                    z[run, columns] = transform.take(columns).forward(means[-1])
                if run in rows:
                    near = np.resize(rng.permutation(min(len(donors), _N_NEAR)), draws)
                    at = slice(None), np.searchsorted(rows, run), columns
                    true[at] = y[np.ix_(donors[near], columns)]
                    predicted[at] = means[near]
                    factor[at] = _OPTIMISM * np.sqrt(ratios[near])
                    if doubt := isolation(coordinates, ~missing[:, columns].any(axis=1), run):
                        isolated.add(run)
                        other = self._any_values(columns, draws, rng)
                        worse = doubt * np.abs(other - means[-1]) > factor[at] * np.abs(
                            true[at] - predicted[at]
                        )
                        for array, value in (
                            (true, other),
                            (predicted, means[-1]),
                            (factor, doubt),
                        ):
                            array[at] = np.where(worse, value, array[at])
        self.n_isolated = len(isolated)
        return true, predicted, factor

    def _any_values(self, columns: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """`(draws, columns)`: values of any run, at any output on the same scale as each column."""
        order = np.argsort(self._groups, kind="stable")
        sizes = np.bincount(self._groups)
        own = self._groups[columns]
        shape = (draws, len(columns))
        others = order[(np.cumsum(sizes) - sizes)[own] + rng.integers(sizes[own], size=shape)]
        return self._y[rng.integers(len(self._y), size=shape), others]

    def _donors(self, run: int, distance: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sets of a run's missing columns, each with its donors from the nearest on."""
        columns = np.flatnonzero(self._missing[run])
        order = np.argsort(distance)
        has = ~self._missing[:, columns][order]
        counts = has.sum(axis=0)
        start = 0
        ranked = np.argsort(-counts, kind="stable")
        while start < len(ranked):
            rest = ranked[start:]
            common = np.logical_and.accumulate(has[:, rest], axis=1)
            enough = np.clip((1 - _MOST_LOST) * counts[rest[0]], 3, 3 * _MOST_DONORS)
            size = max(1, int(np.sum(common.sum(axis=0) >= enough)))
            yield columns[rest[:size]], order[common[:, size - 1]][:_MOST_DONORS]
            start += size

    def _regress(
        self, run: int, columns: np.ndarray, donors: np.ndarray, coordinates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predictions of each donor from the others and then of the run, `(donors + 1, columns)`,
        and the run's variance over each donor's."""
        rows = np.append(donors, run)
        known = np.flatnonzero(~self._missing[run])
        apart = cdist(coordinates[rows], coordinates[rows], "sqeuclidean")
        stencil = self._stencil(run, columns)
        true = self._y[np.ix_(donors, columns)]
        low, high = self._limits[:, columns]
        fits = []
        labels = []
        for k in np.flatnonzero(self._tried.any(axis=1)):
            z = self._seen[k][rows]
            transform = self._transforms[k].take(columns)
            bases = [np.zeros((len(rows), len(columns)))]
            bases += [] if stencil is None else [np.sum(z[:, stencil[0]] * stencil[1], axis=2)]
            kernels = _kernels(apart, _features(z / self._spreads[k], known, columns))
            base = np.hstack(bases)
            values = np.tile(z[:, columns], len(bases)) - base
            for which in np.flatnonzero(self._tried[k]):
                mean, variance = _krige(kernels[which], values[:-1])
                parts = (np.hsplit(array, len(bases)) for array in (mean + base, variance))
                for own, spread in zip(*parts, strict=True):
                    natural = np.clip(transform.backward(own)[0], low, high)
                    fits.append([natural, np.log(spread[-1] / spread)])
                    labels.append((k, which))
        if self.imputer is not None:
            mean, variance = self.imputer.predict(rows, self._y[rows], known, columns)
            fits.append([np.clip(mean, low, high), np.log(variance[-1] / variance)])
        means, logs = np.swapaxes(fits, 0, 1)
        errors = np.mean(np.abs(means[:, :-1] - true), axis=1) + 1e-300
        weights = (errors.min(axis=0) / errors) ** min(8.0, len(donors) / 4)
        weights /= weights.sum(axis=0)
        np.add.at(self._served, tuple(np.transpose(labels)), weights.sum(axis=1)[: len(labels)])
        self.from_imputer += weights[len(labels) :].sum()
        mean, log = (np.sum(weights[:, None] * array, axis=0) for array in (means, logs))
        return np.clip(mean, low, high), np.exp(log)

    def _stencil(self, run: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Neighbours along the curve and their weights in a polynomial through them, each
        `(columns, 2 * _REACH)`. The weights are 0 for a column beyond the run's ends."""
        if self._positions is None:
            return None
        neighbours = np.zeros((len(columns), 2 * _REACH), dtype=int)
        weights = np.zeros(neighbours.shape)
        for k, column in enumerate(columns):
            curve = self._curves[column % len(self._curves)]
            has = ~self._missing[run, curve]
            place = self._positions[column // len(self._curves)]
            places = self._places[has]
            after = int(np.searchsorted(places, place))
            reach = min(_REACH, after, len(places) - after)
            near = slice(after - reach, after + reach)
            gaps = places[near, None] - places[near]
            others = ~np.eye(2 * reach, dtype=bool)
            shares = np.divide(place - places[near], gaps, out=np.ones(gaps.shape), where=others)
            neighbours[k, : 2 * reach] = curve[has][near]
            weights[k, : 2 * reach] = shares.prod(1)
        return (neighbours, weights) if weights.any() else None


def _limits(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """What a filled value may be. It keeps any sign or ceiling on which a transform relies."""
    span = high - low
    tiny = 1e-9 * np.maximum(-low, high)
    least = np.where(low > -tiny, np.maximum(low - span, np.minimum(low, low / 10)), low - span)
    most = np.where(high < tiny, np.minimum(high + span, np.maximum(high, high / 10)), high + span)
    for ceiling in (1.0, 100.0):
        most = np.where((0.9 * ceiling < high) & (high <= ceiling), high, most)
    return np.array([least, most])


def _features(z: np.ndarray, known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The known outputs, each weighted by how closely it follows some missing one."""
    centred = z - z[:-1].mean(axis=0)
    unit = centred[:-1] / (np.linalg.norm(centred[:-1], axis=0) + 1e-100)
    likeness = np.abs(unit[:, known].T @ unit[:, columns[:: 1 + len(columns) // 50]]).max(axis=1)
    best = np.argsort(-likeness)[:_MOST_FEATURES]
    features = centred[:, known[best]] * likeness[best] ** 2
    return features / (np.sqrt(np.mean(np.sum(features[:-1] ** 2, axis=1))) + 1e-100)


def _kernels(apart: np.ndarray, features: np.ndarray) -> list[np.ndarray]:
    """By the inputs, linear in the outputs, both, linear with slopes that drift, and nonlinear."""
    near = np.exp(-apart)
    linear = features @ features.T
    unlike = np.diag(linear)[:, None] + np.diag(linear) - 2 * linear
    drifting = (1 + linear) * np.exp(-apart / 16)
    return [near, linear, linear + 0.01 * near, drifting, np.exp(-unlike / 8 - apart / 50)]


def _krige(kernel: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and relative variances of each row of `y` given the others, and then of the kernel's
    last row given them all. Each column takes the nugget that predicts it best."""
    kernel = kernel + 1
    centre = y.mean(axis=0)
    values, vectors = linalg.eigh(kernel[:-1, :-1], driver="evd", check_finite=False)
    inverse = 1 / (np.maximum(values, 0) + _NUGGETS[:, None])
    solved = vectors @ (inverse[..., None] * (vectors.T @ (y - centre)))
    left_out = 1 / (inverse @ vectors.T**2)
    cross = kernel[-1, :-1]
    errors = solved * left_out[..., None]
    own = np.maximum(kernel[-1, -1] - inverse @ (cross @ vectors) ** 2, 0) + _NUGGETS
    best = np.abs(errors).mean(axis=1).argmin(axis=0)
    each = np.arange(y.shape[1])
    mean = np.vstack([y - errors[best, :, each].T, centre + solved[best, :, each] @ cross])
    return mean, np.column_stack([left_out, own])[best].T
