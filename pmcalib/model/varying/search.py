"""Find where the units of the `Varying` parameters lie, before the search for the modes.

A centred hierarchy's density has no mode: it grows without limit as the spread shrinks. In the
space of `UnitTransform` it has one, which is that of the posterior with the units integrated out.
That space depends on the mode, so the two are found in turn. Later searches hold the units still
in that space, and so have only the few other variables to look at.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.modes import Estimate, Mode, estimates_at, laplace_root, separate_gaussians
from pmcalib.inference.search import ModeSearch
from pmcalib.model.calibration import Calibration
from pmcalib.model.recipe import Recipe
from pmcalib.model.varying.declare import UnitPlacement
from pmcalib.model.varying.linear import find_evidence
from pmcalib.model.varying.varied import Varied
from pmcalib.priors.declaration import Priors

# These four were chosen by hand: more of each is safer, and makes building slower.
_N_STARTS = 6
# The places over its range at which each unit is tried.
_N_SCANNED = 48
_MOST_ROUNDS = 10
_MOST_MODES = 3
# The search ends once a round gains less than this in log density, as one sd of one variable does.
_SETTLED = 0.5
# A unit jumps to another place only for this gain in log density, as its scan ignores the others.
_WORTH_A_JUMP = 3.0

type _Arrays = dict[str, np.ndarray]


class _Peak(NamedTuple):
    """A mode. `rest` is that of all the variables but the units."""

    placement: UnitPlacement
    estimates: dict[str, Estimate]
    rest: Mode


def place_units(recipe: Recipe) -> tuple[UnitPlacement, list[dict[str, Estimate]]]:
    """The units at the greatest mode, and the values at each. That placement hides the others.

    The search begins from the modes of the pooled model, in which nothing varies.
    """
    assert recipe.pooled is not None
    rng = np.random.default_rng(0)
    pooled = recipe.pooled.scratch_model()[0]
    posterior = FlatPosterior(pooled.model)
    points = [posterior.centre]
    if pooled.model.free_RVs:
        # The pooled model is far too sure, so its lesser modes get their turn.
        modes = ModeSearch(posterior, rng, _N_STARTS).modes(least_share=1e-100)
        points = [mode.point for mode in modes[:_MOST_MODES]]

    calibration = recipe.calibration(pooled)
    peaks = [_settle(recipe, calibration, *_read(posterior, pooled, at), rng) for at in points]
    peaks = [peaks[k] for k in separate_gaussians([peak.rest for peak in peaks])]
    return peaks[0].placement, [peak.estimates for peak in peaks]


def _settle(
    recipe: Recipe,
    calibration: Calibration,
    values: _Arrays,
    free: _Arrays,
    rng: np.random.Generator,
) -> _Peak:
    """Let the units part, from the declared `values` and `free` variables of a pooled mode."""
    varied = recipe.varied
    keys = [parameter.key for parameter in varied]
    values = _first_guess(calibration, varied, values)
    free = free | {parameter.spread_key: values[parameter.spread_key] for parameter in varied}

    for _ in range(_MOST_ROUNDS):
        placement = UnitPlacement(find_evidence(calibration, values))
        priors = replace(recipe, placement=placement).scratch_model()[0]
        posterior = FlatPosterior(priors.model)
        gain, point, root = _climb(posterior, free | {key: values[key] for key in keys}, keys, rng)
        values, free = _read(posterior, priors, point)
        jumped = False
        for parameter in varied:
            scanned = _scan(calibration, parameter, values, _WORTH_A_JUMP)
            jumped |= bool(np.any(scanned != values[parameter.key]))
            values[parameter.key] = scanned
        if gain < _SETTLED and not jumped:
            break

    held = {key: point[posterior.slices[key]] for key in keys}
    mode = {name: value for name, value in free.items() if name not in held}
    rest = Mode(posterior.cost(point), point[: len(root)], root)
    steps = np.pad(root, [(0, len(point) - len(root)), (0, 0)])
    estimates = estimates_at(posterior, priors.sampled, point, steps)
    return _Peak(replace(placement, mode=mode, held=held), estimates, rest)


def _first_guess(calibration: Calibration, varied: Sequence[Varied], pooled: _Arrays) -> _Arrays:
    """The `pooled` values, with each unit where its own data put it, and the spread of those."""
    values = dict(pooled)
    for parameter in varied:
        scale = parameter.scale
        start = np.clip(values["theta"][parameter.position], scale.low, scale.high)
        values[parameter.key] = np.full(len(parameter.labels), start)
        values[parameter.spread_key] = np.array(scale.width / 4)
    # All but the last are scanned again, now that the later ones have moved.
    for parameter in [*varied, *varied[:-1]]:
        values[parameter.key] = _scan(calibration, parameter, values, 0.0)
    for parameter in varied:
        half_step = parameter.scale.width / _N_SCANNED / 2
        spread = np.std(parameter.scale.to(values[parameter.key]))
        values[parameter.spread_key] = np.array(max(spread, half_step))
    return values


def _read(posterior: FlatPosterior, priors: Priors, point: np.ndarray) -> tuple[_Arrays, _Arrays]:
    """The declared values at `point`, and the free variables."""
    sampled = priors.sampled
    free = {rv.name: rv for rv in priors.model.free_RVs}
    arrays = posterior.evaluator([*sampled.values(), *free.values()])(point)
    arrays = [np.asarray(array) for array in arrays]
    values = priors.values | dict(zip(sampled, arrays, strict=False))
    return values, dict(zip(free, arrays[len(sampled) :], strict=True))


def _climb(
    posterior: FlatPosterior, free: _Arrays, keys: list[str], rng: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray]:
    """The gain, the optimum, and a root of the covariance of all but the units, from `free`.

    The units, `keys`, come last.
    """
    rvs = posterior.model.free_RVs
    usual = posterior.evaluator(rvs)(posterior.centre)
    natural = {rv.name: free.get(rv.name, value) for rv, value in zip(rvs, usual, strict=True)}
    [start] = posterior.points_of({name: np.asarray([value]) for name, value in natural.items()})
    first = posterior.cost(start)
    count = posterior.slices[keys[0]].start
    if not np.isfinite(first):  # a prior of the user's rules out our guess at a spread
        start = np.where(np.isfinite(start), start, posterior.centre)

    def of_rest(rest: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = posterior(np.append(rest, start[count:]))
        return value, gradient[:count]

    steps = sparse.eye_array(len(start) - count, format="csr")
    root = np.eye(0)
    if count:
        widest = prior_spread(posterior.prior_draws(rng)[:, :count])
        root = laplace_root(of_rest, start[:count], widest)
        steps = sparse.block_diag([root, steps], format="csr")
    last, point = posterior.minimise(
        start, steps if posterior.has_gradient else steps.toarray(), rough=True
    )
    return first - last, point, root


def _scan(calibration: Calibration, parameter: Varied, values: _Arrays, worth: float) -> np.ndarray:
    """Move each unit to the best place on a grid, since its data may have several optima.

    Each is judged by its own measurements, as if their errors were independent. It moves only if
    that gains `worth` in log density.
    """
    likelihood = calibration.likelihood
    noise = likelihood.noise
    tails = calibration.tails
    y = calibration.y
    buffer = likelihood.pack(y)
    scale = parameter.scale
    mean = scale.to(values["theta"][parameter.position])

    def prior_costs(units: np.ndarray) -> np.ndarray:
        return ((scale.to(units) - mean) / values[parameter.spread_key]) ** 2 / 2

    def costs(units: np.ndarray) -> np.ndarray:
        means, _, variances = calibration.unweighted(values | {parameter.key: units})
        fit = likelihood.offset + likelihood.mean_map @ means[: likelihood.mean_map.shape[1]]
        variance = likelihood.error_variances(variances)
        squares = (y - fit[noise.cell]) ** 2 / variance
        if tails is not None:
            squares = (tails.nu + 1) * np.log1p(squares / tails.nu)
        by_unit = np.bincount(parameter.unit[noise.experiment], squares + np.log(variance))
        return by_unit / 2 + prior_costs(units)

    def log_density(units: np.ndarray) -> float:
        vectors = calibration.unweighted(values | {parameter.key: units})
        if tails is None:
            return likelihood.log_density(vectors, buffer) - prior_costs(units).sum()
        return tails.log_density(vectors, y, buffer) - prior_costs(units).sum()

    now = values[parameter.key]
    grid = scale.back(scale.ends[0] + scale.width * (np.arange(_N_SCANNED) + 0.5) / _N_SCANNED)
    options = np.array([now, *(np.full(len(now), place) for place in grid)])
    with np.errstate(all="ignore"):
        table = np.nan_to_num([costs(units) for units in options], nan=np.inf)
    table[0] -= worth
    best = options[table.argmin(axis=0), np.arange(len(now))]
    # Errors that units share can explain what the scan takes for a misfit. At the first look they
    # have swollen to explain the spread itself.
    return best if not worth or log_density(best) > log_density(now) else now
