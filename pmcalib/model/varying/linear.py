"""What the data say of the units, as a Gaussian about one point, which gives each its `Frame`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.layout import Values, pick_rows
from pmcalib.likelihood.marginals import times
from pmcalib.model.calibration import Calibration
from pmcalib.model.varying.population import Frame
from pmcalib.model.varying.units import Units, Varied

_TREND = "trend_coefficients"
# Long enough for a solver's own noise, as a share of a parameter's range.
_STEP = 1e-4
# Ties between units that change their precision by less than this share are left to the sampler.
_LOOSE = 0.1
# The noise variance is scaled by this, to see how much the units' precision owes to it.
_NOISIER = 1.1

type _Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data's log density in one parameter's units, with those of later ones integrated out.

    Attributes
    ----------
    at : dict
        The values about which it is taken.
    slope, diagonal : (units,)
        Its gradient and the diagonal of its precision, on the parameter's scale.
    axes, precisions : (units, units) or None, and (units,)
        The eigenvectors of that precision, unless it is diagonal, and the eigenvalues.
    coupling : sparse array, (units, earlier coefficients)
        How fast the gradient falls with each of `_coefficients`.
    noise : tuple
        The names of the sampled sds of the noise, and the share of the variance that is theirs.
    """

    at: _Arrays
    slope: np.ndarray
    diagonal: np.ndarray
    axes: np.ndarray | None
    precisions: np.ndarray
    coupling: sparse.csr_array
    noise: tuple[list[str], float]

    def frame(self, units: Units, k: int, values: Values) -> Frame:
        """For the `k`th varied parameter, given the `values` declared before it."""
        own = units.varied[k]
        names, share = self.noise
        start = own.scale.to(self.at[own.key])
        gain = np.float64(1)
        if names:
            ratios = join([values[name] / self.at[name] for name in names])
            gain = 1 / (1 - share + share * pt.mean(ratios**2))
        slope = self.slope
        if self.coupling.nnz:
            moved = join(_coefficients(units, k, values)) - join(_coefficients(units, k, self.at))
            slope = slope - times(self.coupling, moved)
        prior = pt.as_tensor(values[own.spread_key]) ** -2
        pull = gain * slope + prior * (own.scale.to(values["theta"][own.position]) - start)
        total = gain * self.precisions + prior
        move = pull / total if self.axes is None else pull @ self.axes / total @ self.axes.T
        return Frame(start + move, total**-0.5, (gain * self.diagonal + prior) ** -0.5)


def _coefficients(units: Units, count: int, values: Values) -> list[Value]:
    """Theta, any trend, and the units of the first `count` varied parameters, on their scales."""
    theta = values["theta"]
    for own in units.varied:
        if own.scale.logged:
            mean = theta[own.position]
            axis = np.eye(units.n_parameters)[own.position]
            theta = theta * (1 - axis) + own.scale.to(mean) * axis
    earlier = [own.scale.to(values[own.key]) for own in units.varied[:count]]
    return [theta, values.get(_TREND, np.empty(0)), *earlier]


def weigh(calibration: Calibration, units: Units, values: _Arrays) -> list[Evidence]:
    """For each varied parameter, about `values`, which are taken to be the mode."""
    names = [name for name in calibration.names if name in ("noise_sd", "noise_scale")]
    data, share = _precision(calibration, units, values, names)
    ends = np.cumsum([len(part) for part in _coefficients(units, len(units.varied), values)])[1:]
    result: list[Evidence] = []
    prior = sparse.csr_array(data.shape)
    for k, own in reversed(list(enumerate(units.varied))):
        first, last = ends[k : k + 2]
        rows, weaker = (_eliminate(data / c + prior, first, last) for c in (1, _NOISIER))
        precision = rows[:, first:]
        diagonal = np.maximum(precision.diagonal(), 0)
        spread = float(values[own.spread_key])
        axes = None
        precisions = diagonal
        if np.any(abs(precision).sum(axis=1) - diagonal > _LOOSE * (diagonal + spread**-2)):
            precisions, axes = np.linalg.eigh(precision.toarray())
        owed = share * _owed(diagonal, weaker[:, first:].diagonal())
        slope = own.scale.to(values[own.key]) - own.scale.to(values["theta"][own.position])
        result.append(
            Evidence(
                values,
                slope / spread**2,
                diagonal,
                axes,
                np.maximum(precisions, 0),
                rows[:, :first],
                (names, owed),
            )
        )
        gaps = pick_rows(np.arange(first, last), ends[-1])
        gaps = (gaps - pick_rows(np.full(last - first, own.position), ends[-1])) / spread
        prior = prior + gaps.T @ gaps
    return result[::-1]


def _owed(before: np.ndarray, after: np.ndarray) -> float:
    """The share of a variance that is the noise's, from its precision before and after."""
    if not after.sum() > 0:
        return 0.0
    return float(np.clip((before.sum() / after.sum() - 1) / (_NOISIER - 1), 0, 1))


def _eliminate(precision: sparse.csr_array, first: int, last: int) -> sparse.csr_array:
    """The rows from `first` to `last`, once all that comes after is integrated out."""
    rows = precision[first:last, :last]
    if last == precision.shape[0]:
        return rows.tocsr()
    across = precision[last:, :last].tocsc()
    solved = sparse.csr_array(spsolve(precision[last:, last:].tocsc(), across))
    return (rows - across[:, first:last].T @ solved).tocsr()


def unit_slopes(calibration: Calibration, own: Varied, values: Values) -> np.ndarray:
    """The slope of each of the likelihood's means by its own unit, on the parameter's scale."""
    scaled = own.scale.to(values[own.key])
    count = calibration.likelihood.mean_map.shape[1]
    step = _STEP * min(own.scale.width, 100 * float(values[own.spread_key]))
    pair = [own.scale.back(scaled + sign * step) for sign in (1, -1)]
    up, down = (calibration.unweighted({**values, own.key: end})[0][:count] for end in pair)
    gap = own.scale.to(pair[0]) - own.scale.to(pair[1])
    return np.nan_to_num((up - down) / gap[own.unit[_experiments(calibration)]], posinf=0, neginf=0)


def _experiments(calibration: Calibration) -> np.ndarray:
    """For each of the likelihood's means, an experiment that it enters."""
    likelihood = calibration.likelihood
    entries = likelihood.mean_map.tocoo()
    noise = likelihood.noise
    of_cell, of_mean = (np.zeros(count, dtype=int) for count in entries.shape)
    of_cell[noise.cell] = noise.experiment
    of_mean[entries.col] = of_cell[entries.row]
    return of_mean


def _shared_slopes(calibration: Calibration, units: Units, values: _Arrays) -> np.ndarray:
    """`(means, coefficients)`, for theta and any trend."""
    p = calibration.problem.domain.parameters
    count = calibration.likelihood.mean_map.shape[1]
    theta = values["theta"]
    trend = values.get(_TREND, np.empty(0))
    slopes = np.zeros((count, len(theta) + len(trend)))

    def means(key: str, i: int, value: float) -> np.ndarray:
        moved = np.where(np.arange(len(values[key])) == i, value, values[key])
        return calibration.unweighted({**values, key: moved})[0][:count]

    varied = {own.position for own in units.varied}
    for i in sorted(set(np.flatnonzero(p.high > p.low).tolist()) - varied):
        step = _STEP * (theta[i] if i in p.logged else p.width[i])
        low = min(p.low[i], theta[i])
        high = max(p.high[i], theta[i])
        a = max(theta[i] - step, low)
        b = min(theta[i] + step, high)
        if b > a:
            slopes[:, i] = (means("theta", i, b) - means("theta", i, a)) / (b - a)
    for i in range(len(trend)):
        slopes[:, len(theta) + i] = means(_TREND, i, 1.0) - means(_TREND, i, 0.0)
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _precision(
    calibration: Calibration, units: Units, values: _Arrays, noise: list[str]
) -> tuple[sparse.csr_array, float]:
    """The data's Gauss-Newton precision of all the coefficients, and the `noise`'s share in it."""
    likelihood = calibration.likelihood
    experiment = _experiments(calibration)
    buffer = likelihood.pack(calibration.y)
    count = len(experiment)

    def weighed(at: Values, columns: np.ndarray) -> np.ndarray:
        """The precision of the means times `columns`. The density's gradient is linear in them."""
        first, *rest = calibration.vectors(at)
        base = likelihood.solve([first, *rest], buffer).by_mean[:count]
        out = 0 * columns
        for k in np.flatnonzero(columns.any(axis=0)):
            moved = first.copy()
            moved[:count] += columns[:, k]
            out[:, k] = base - likelihood.solve([moved, *rest], buffer).by_mean[:count]
        return out

    shared = _shared_slopes(calibration, units, values)
    slopes = np.column_stack([unit_slopes(calibration, own, values) for own in units.varied])
    # A kind of experiment is a combination of units.
    kind = distinct_rows(np.column_stack([own.unit for own in units.varied]))[1][experiment]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], kind.max() + 1)[kind, None]
    together = weighed(values, slopes)
    plain, signed = (
        np.bincount(kind, np.sum(slopes * pulled, axis=1))
        for pulled in (together, signs * weighed(values, signs * slopes))
    )
    owners = [pick_rows(own.unit[experiment], len(own.labels)) for own in units.varied]
    by_unit = [own * column[:, None] for own, column in zip(owners, slopes.T, strict=True)]
    if np.allclose(plain, signed, rtol=_LOOSE / 10, atol=1e-9 * np.abs(signed).max()):
        # No error is shared between kinds, so one product serves them all.
        pulled = [own * column[:, None] for own, column in zip(owners, together.T, strict=True)]
    else:
        pulled = [
            sparse.csr_array(weighed(values, own.tocsc()[:, start : start + 64].toarray()))
            for own in by_unit
            for start in range(0, own.shape[1], 64)
        ]
    left = sparse.hstack([sparse.csr_array(shared), *by_unit], format="csr")
    first = sparse.csr_array(left.T @ weighed(values, shared))
    rest = (left.T @ sparse.hstack(pulled, format="csr")).tocsr()[shared.shape[1] :]
    precision = sparse.hstack([first, sparse.vstack([first[shared.shape[1] :].T, rest])]).tocsr()
    noisier = {**values, **{name: values[name] * _NOISIER**0.5 for name in noise}}
    share = _owed(signed, slopes * signs * weighed(noisier, signs * slopes)) if noise else 0.0
    return (precision + precision.T) / 2, share
