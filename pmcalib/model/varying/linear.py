"""What the data say of the units, as a Gaussian about one point, which gives each its `Frame`.

About the mode `u0`, the data's log density in one parameter's units `u` has the precision `P` and
the gradient ``g - B (b - b0)``, where `b` are the coefficients that are declared before `u`. With
the population's mean `m` and spread `s`, the units given all that are about normal, with

    precision = gain P + I / s^2
    mean = u0 + precision^-1 (gain (g - B (b - b0)) + (m - u0) / s^2)

The `gain` follows a sampled noise variance away from its mode. Only a sampler's speed depends on
how good this is, and never the posterior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Value
from pmcalib.likelihood.layout import Values, pick_rows
from pmcalib.likelihood.linear import STEP, Coefficients, Gaussian, Mean, UnitSlopes
from pmcalib.likelihood.marginals import times
from pmcalib.model.calibration import Calibration
from pmcalib.model.varying.population import Frame
from pmcalib.model.varying.varied import Varied

# Ties between units that change their precision by less than this share are left to the sampler.
# Chosen by hand: following them costs a dense product with the units at each step.
_LOOSE = 0.1
# The noise variance is scaled by this, to see how much the units' precision owes to it. It is a
# finite difference, so any small factor serves.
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
        `g` and the diagonal of `P`, on the parameter's scale.
    axes, precisions : (units, units) or None, and (units,)
        The eigenvectors of `P`, unless it is diagonal, and the eigenvalues.
    coupling : sparse array, (units, earlier coefficients)
        `B`, with a column for each of `_coefficients`.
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

    def frame(self, varied: Sequence[Varied], k: int, values: Values) -> Frame:
        """For the `k`th varied parameter, given the `values` declared before it."""
        parameter = varied[k]
        names, share = self.noise
        start = parameter.scale.to(self.at[parameter.key])
        gain = np.float64(1)
        if names:
            ratios = join([values[name] / self.at[name] for name in names])
            gain = 1 / (1 - share + share * pt.mean(ratios**2))
        slope = self.slope
        if self.coupling.nnz:
            moved = join(_coefficients(varied, k, values)) - join(_coefficients(varied, k, self.at))
            slope = slope - times(self.coupling, moved)
        prior = pt.as_tensor(values[parameter.spread_key]) ** -2
        pull = gain * slope + prior * (
            parameter.scale.to(values["theta"][parameter.position]) - start
        )
        total = gain * self.precisions + prior
        move = pull / total if self.axes is None else pull @ self.axes / total @ self.axes.T
        return Frame(start + move, total**-0.5, (gain * self.diagonal + prior) ** -0.5)


def _coefficients(varied: Sequence[Varied], count: int, values: Values) -> list[Value]:
    """Theta, any trend, and the units of the first `count` varied parameters, on their scales."""
    theta = values["theta"]
    for parameter in varied:
        if parameter.scale.logged:
            i = parameter.position
            theta = join([theta[:i], parameter.scale.to(theta[i]), theta[i + 1 :]])
    earlier = [parameter.scale.to(values[parameter.key]) for parameter in varied[:count]]
    return [theta, join([values[key] for key in _trend_keys(values)]), *earlier]


def _trend_keys(values: Values) -> list[str]:
    """The names of the coefficients of each source's trend, unless that is integrated out."""
    return sorted(key for key in values if key.rpartition("::")[2] == "trend_coefficients")


def find_evidence(calibration: Calibration, values: _Arrays) -> list[Evidence]:
    """For each varied parameter, about `values`, which are taken to be the mode."""
    varied = calibration.varied
    noise_keys = [member.key(member.problem.noise_name) for member in calibration.members]
    names = [key for key in noise_keys if key in calibration.names]
    data, share = _precision(calibration, values, names)
    ends = np.cumsum([len(part) for part in _coefficients(varied, len(varied), values)])[1:]
    result: list[Evidence] = []
    prior = sparse.csr_array(data.shape)
    for k, parameter in reversed(list(enumerate(varied))):
        first, last = ends[k : k + 2]
        rows, weaker = (_eliminate(data / c + prior, first, last) for c in (1, _NOISIER))
        precision = rows[:, first:]
        diagonal = np.maximum(precision.diagonal(), 0)
        spread = float(values[parameter.spread_key])
        axes = None
        precisions = diagonal
        if np.any(abs(precision).sum(axis=1) - diagonal > _LOOSE * (diagonal + spread**-2)):
            precisions, axes = np.linalg.eigh(precision.toarray())
        owed = share * _owed(diagonal, weaker[:, first:].diagonal())
        # At the mode, the data's gradient balances the population's.
        slope = parameter.scale.to(values[parameter.key]) - parameter.scale.to(
            values["theta"][parameter.position]
        )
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
        # This population's density joins the precision of the coefficients before it.
        gaps = pick_rows(np.arange(first, last), ends[-1])
        gaps = (gaps - pick_rows(np.full(last - first, parameter.position), ends[-1])) / spread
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


def unit_slopes(calibration: Calibration, varied: Varied, values: Values) -> UnitSlopes:
    """The slope of each measurement's mean by its unit, on the parameter's scale.

    No measurement depends on two units of one parameter, so one step moves them all.
    """
    likelihood = calibration.likelihood
    scale = varied.scale
    scaled = scale.to(values[varied.key])
    step = STEP * min(scale.width, 10 * float(values[varied.spread_key]))
    down = scale.back(scaled - step)
    up = scale.back(scaled + step)
    change = Mean.of(likelihood).changes({**values, varied.key: down}, [{**values, varied.key: up}])
    unit = varied.unit[likelihood.noise.experiment]
    # A bound may have cut a unit's step short.
    slope = change[:, 0] / (scale.to(up) - scale.to(down))[unit]
    return UnitSlopes(unit, np.nan_to_num(slope, posinf=0, neginf=0), len(varied.labels))


def _shared_slopes(calibration: Calibration, values: _Arrays) -> np.ndarray:
    """`(measurements, coefficients)`, for theta and any trend."""
    parameters = calibration.domain.parameters
    count = len(parameters)
    keys = ["theta", *_trend_keys(values)]
    ends = np.cumsum([len(values[key]) for key in keys])
    point = np.concatenate([values[key] for key in keys])
    # The mean is linear in the trend's coefficients, so any box serves for them.
    room = 1 + 2 * np.abs(point[count:])
    low = np.minimum(np.append(parameters.low, -room), point)
    high = np.maximum(np.append(parameters.high, room), point)
    # A population's mean reaches the measurements only through its units.
    populations = [varied.position for varied in calibration.varied]
    low[populations] = high[populations] = point[populations]

    def to_values(moved: np.ndarray) -> Values:
        return {**values, **dict(zip(keys, np.split(moved, ends[:-1]), strict=True))}

    return Mean.of(calibration.likelihood).jacobian(Coefficients(point, low, high, to_values))


def _precision(
    calibration: Calibration, values: _Arrays, noise: list[str]
) -> tuple[sparse.csr_array, float]:
    """The data's Gauss-Newton precision of all the coefficients, and the `noise`'s share in it."""
    likelihood = calibration.likelihood
    gaussian = Gaussian(likelihood, calibration.vectors(values))
    shared = _shared_slopes(calibration, values)
    by_unit = [unit_slopes(calibration, varied, values) for varied in calibration.varied]
    precision = gaussian.information_with_units(shared, by_unit, _LOOSE / 10)
    if not noise:
        return precision, 0.0
    # With a random sign for each unit, the information estimates the sum of their precisions.
    rng = np.random.default_rng(0)
    signed = np.column_stack(
        [slopes.slope * rng.choice([-1, 1], slopes.n_units)[slopes.unit] for slopes in by_unit]
    )
    noisier = {**values, **{name: values[name] * _NOISIER**0.5 for name in noise}}
    before = gaussian.information(signed).diagonal()
    after = Gaussian(likelihood, calibration.vectors(noisier)).information(signed).diagonal()
    return precision, _owed(before, after)
