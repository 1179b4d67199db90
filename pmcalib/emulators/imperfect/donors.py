"""Regress a run's missing outputs on its inputs and on the outputs that it has.

The regressions are over the nearest runs that have those outputs: the run's *donors*. There is one
for each of five kernels and two transforms, with and without an interpolation along the curve as
its mean. They and any `Imputer` are averaged, by their leave-one-out errors on the donors.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pmcalib.data.runs import Runs
from pmcalib.emulators.imperfect.isolation import isolation
from pmcalib.emulators.maps.alignment import find_positions
from pmcalib.emulators.maps.transform import Transform, candidates
from pmcalib.emulators.scales import group_range, group_sd, scale_groups

# These were chosen by hand, and `validation/imperfect_runs.py` checks the coverage that they give.
# A regression costs the cube of its donors, and is linear in the known outputs that it uses.
_MOST_DONORS = 100
_MOST_FEATURES = 120
# Gaps share their donors while that costs none of them more than this share of its own.
_MOST_LOST = 0.25
# Each output takes the one of these that predicts its donors best.
_NUGGETS = 10.0 ** np.array([-11, -9, -7, -5.5, -4, -3, -2, -1, 0, 1])
# The length of the list that `_kernels` returns.
_N_KERNELS = 5
# With more runs to fill than this,
_LARGE = 200
# all but the first so many get only the two regressions that have served best.
_N_TRIED = 30
#: Errors on the donors are too small by about this factor, since they also chose the regression.
OPTIMISM = 1.25
# The errors of this many of the nearest donors stand for a run's.
_N_NEAR = 8
# An interpolation along the curve takes up to this many values on each side of a gap.
_REACH = 3


class Imputer(Protocol):
    """An emulator's prediction of some outputs of a run, given its others."""

    def predict(
        self, rows: np.ndarray, y: np.ndarray, known: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of `columns` of the runs `rows`, given their `y` at `known`."""


class FillErrors(NamedTuple):
    """Draws of the error of filled values, as ``factor * (true - predicted)`` in any transform.

    Each is `(draws, runs, outputs)`. `true` is a donor's value and `predicted` its leave-one-out
    prediction. The factor is 0 where nothing was missing.
    """

    true: np.ndarray
    predicted: np.ndarray
    factor: np.ndarray


class Filler:
    """Holds `y`, `(runs, outputs)`, and improves its `missing` values in place.

    Attributes
    ----------
    from_imputer : float
        How many values' worth the imputer supplied in the last sweep.
    n_isolated : int
        How many runs that sweep found beyond all their donors.
    """

    def __init__(self, runs: Runs, y: np.ndarray, missing: np.ndarray) -> None:
        self._y = y
        self._missing = missing
        self.imputer: Imputer | None = None
        self.from_imputer = 0.0
        self.n_isolated = 0
        self._groups = scale_groups(runs.index)
        low, high = group_range(np.nanmin(y, axis=0), np.nanmax(y, axis=0), self._groups)
        self._limits = _limits(low, high)
        self._transforms = [Transform.plain(len(low)), *candidates(low, high)[:1]]
        self._usual = np.nanmedian(y, axis=0)
        y[missing] = np.broadcast_to(self._usual, y.shape)[missing]
        positions = find_positions(runs.index)
        self._positions = positions
        if positions is not None:
            # `(variables, positions)`: the outputs in their order along each curve.
            self._curves = np.arange(len(low)).reshape(len(positions), -1)[np.argsort(positions)].T
            self._places = np.sort(positions)
        self._seen = [transform.forward(y) for transform in self._transforms]
        self._spreads = [group_sd(z.var(axis=0), self._groups) + 1e-150 for z in self._seen]
        # For each transform and kernel: the weight that it has had, and whether it is still used.
        self._served = np.zeros((len(self._transforms), _N_KERNELS))
        self._tried = np.ones(self._served.shape, dtype=bool)

    def standardised(self) -> np.ndarray:
        """The outputs, under the transform that has served best."""
        best = int(self._served.sum(axis=1).argmax())
        return self._seen[best] / self._spreads[best]

    def sweep(
        self, coordinates: np.ndarray, rows: np.ndarray, draws: int, rng: np.random.Generator
    ) -> FillErrors:
        """Fill each run anew, and draw the errors of the sorted `rows`.

        `coordinates` are the runs' inputs in lengthscales, `(runs, inputs)`.
        """
        y = self._y
        missing = self._missing
        self.from_imputer = 0.0
        usual = np.tile(self._usual, (draws, len(rows), 1))
        errors = FillErrors(usual, usual.copy(), np.zeros(usual.shape))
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
                if run not in rows:
                    continue
                near = np.resize(rng.permutation(min(len(donors), _N_NEAR)), draws)
                true = y[np.ix_(donors[near], columns)]
                drawn = FillErrors(true, means[near], OPTIMISM * np.sqrt(ratios[near]))
                doubt = isolation(coordinates, ~missing[:, columns].any(axis=1), run)
                if doubt:
                    isolated.add(run)
                    drawn = self._as_a_guess(drawn, run, columns, doubt, rng)
                for array, values in zip(errors, drawn, strict=True):
                    array[:, np.searchsorted(rows, run), columns] = values
        self.n_isolated = len(isolated)
        return errors

    def _as_a_guess(
        self,
        drawn: FillErrors,
        run: int,
        columns: np.ndarray,
        doubt: float,
        rng: np.random.Generator,
    ) -> FillErrors:
        """Widen an isolated run's errors to `doubt` times its distance from any other value.

        That is the value of any run, at any output on the same scale.
        """
        order = np.argsort(self._groups, kind="stable")
        sizes = np.bincount(self._groups)
        group = self._groups[columns]
        shape = drawn.true.shape
        outputs = order[(np.cumsum(sizes) - sizes)[group] + rng.integers(sizes[group], size=shape)]
        other = self._y[rng.integers(len(self._y), size=shape), outputs]
        filled = self._y[run, columns]
        worse = doubt * np.abs(other - filled) > drawn.factor * np.abs(drawn.true - drawn.predicted)
        return FillErrors(
            np.where(worse, other, drawn.true),
            np.where(worse, filled, drawn.predicted),
            np.where(worse, doubt, drawn.factor),
        )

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
            if stencil is not None:
                neighbours, weights = stencil
                bases.append(np.sum(z[:, neighbours] * weights, axis=2))
            kernels = _kernels(apart, _features(z / self._spreads[k], known, columns))
            base = np.hstack(bases)
            values = np.tile(z[:, columns], len(bases)) - base
            for which in np.flatnonzero(self._tried[k]):
                mean, variance = _krige(kernels[which], values[:-1])
                parts = (np.hsplit(array, len(bases)) for array in (mean + base, variance))
                for latent, spread in zip(*parts, strict=True):
                    natural = np.clip(transform.backward(latent)[0], low, high)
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
        mean = np.sum(weights[:, None] * means, axis=0)
        return np.clip(mean, low, high), np.exp(np.sum(weights[:, None] * logs, axis=0))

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
    kernel = kernel + 1  # for an unknown constant
    centre = y.mean(axis=0)
    values, vectors = linalg.eigh(kernel[:-1, :-1], driver="evd", check_finite=False)
    inverse = 1 / (np.maximum(values, 0) + _NUGGETS[:, None])
    solved = vectors @ (inverse[..., None] * (vectors.T @ (y - centre)))
    left_out = 1 / (inverse @ vectors.T**2)
    cross = kernel[-1, :-1]
    errors = solved * left_out[..., None]
    at_run = np.maximum(kernel[-1, -1] - inverse @ (cross @ vectors) ** 2, 0) + _NUGGETS
    best = np.abs(errors).mean(axis=1).argmin(axis=0)
    each = np.arange(y.shape[1])
    mean = np.vstack([y - errors[best, :, each].T, centre + solved[best, :, each] @ cross])
    return mean, np.column_stack([left_out, at_run])[best].T
