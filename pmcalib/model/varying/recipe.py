"""A recipe whose parameters vary, and the search that places their units.

A centred hierarchy's density has no mode: it grows without limit as the spread shrinks. In the
space of `Conditioned` it has one, which is that of the posterior with the units integrated out.
That space depends on the mode, so the two are found in turn. The pilot then holds the units still
in that space, and so has only the few other variables to look at.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import PriorsLike, Value
from pmcalib.data.tables.names import find_names, tidy_names
from pmcalib.discrepancies.problem import Problem
from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.laplace import LaplaceFit
from pmcalib.inference.modes import (
    Estimate,
    Mode,
    estimates_at,
    laplace_root,
    separate_gaussians,
    warn_of_modes,
)
from pmcalib.inference.search import ModeSearch
from pmcalib.model.calibration import Calibration, Member
from pmcalib.model.fingerprint import fingerprint
from pmcalib.model.recipe import Recipe
from pmcalib.model.varying.linear import Evidence, weigh
from pmcalib.model.varying.population import Conditioned, population
from pmcalib.model.varying.units import Pooled, Units, Varied
from pmcalib.priors.book import Priors
from pmcalib.priors.varying import Variation, Varying

_N_STARTS = 6
_N_SCANNED = 48
_MOST_ROUNDS = 10
_MOST_MODES = 3
# The search ends once a round gains less than this in log density.
_SETTLED = 0.5
# A unit jumps to another place only for this much, since its scan ignores the others.
_WORTH = 3.0

type _Arrays = dict[str, np.ndarray]
#: Declares a recipe in a model of its own.
type _Scratch = Callable[[Recipe, PriorsLike | None], Priors]


class _Peak(NamedTuple):
    """A mode. `rest` is that of all the variables but the units."""

    evidence: list[Evidence]
    mode: _Arrays
    held: _Arrays
    estimates: dict[str, Estimate]
    rest: Mode


def read_varying(
    problem: Problem, priors: PriorsLike | None
) -> tuple[list[tuple[Varied, Variation]], PriorsLike | None]:
    """The parameters that vary, coarsest first, and `priors` with their means in their place."""
    if not isinstance(priors, Mapping) or not any(isinstance(v, Varying) for v in priors.values()):
        return [], priors
    names = problem.domain.parameters.names
    rest = dict(priors)
    found: dict[int, Variation] = {}
    places = find_names(tidy_names(priors, "priors"), names)
    for (key, prior), at in zip(priors.items(), places.tolist(), strict=True):
        if isinstance(prior, Varying) and (at >= 0 or key == "theta"):
            found |= dict.fromkeys([at] if at >= 0 else range(len(names)), core(prior))
            rest[key] = core(prior).mean
    varied = [(Varied.read(problem, at, given), given) for at, given in sorted(found.items())]
    return sorted(varied, key=lambda pair: len(pair[0].labels)), rest


def with_units(
    recipe: Recipe, priors: PriorsLike | None, scratch: _Scratch
) -> tuple[Recipe, PriorsLike | None]:
    """The recipe and priors to build, which are those given unless a parameter is `Varying`."""
    # A recipe of several sources has no one problem, and `Priors` refuses for it.
    varied, rest = (
        read_varying(recipe.problem, priors) if hasattr(recipe, "problem") else ([], None)
    )
    if not varied:
        return recipe, priors
    result = _VaryingRecipe(recipe, varied)
    with one_blas_thread():
        result.search(scratch(recipe, rest), lambda: scratch(result, rest))
    return result, rest


class _VaryingRecipe(Recipe):
    def __init__(self, pooled: Recipe, varied: list[tuple[Varied, Variation]]) -> None:
        vars(self).update(vars(pooled))
        problem = pooled.problem
        if reason := problem.source.why_one_theta():
            raise ValueError(f"`priors` has a `Varying` parameter, but {reason}")
        if any(part.orthogonal for part in pooled.parts.values()):
            raise ValueError(
                "`priors` has a `Varying` parameter, but `orthogonal=True` needs one best theta "
                "for all the experiments. Leave one of them out."
            )
        most = len(varied[-1][0].labels)
        require_memory(
            64.0 * most**2 * ("discrepancy" in pooled.parts),
            f"A discrepancy that ties together {most} units of a `Varying` parameter",
            "Group the experiments with `Varying(by=...)`, or leave the discrepancy out.",
        )
        pools = "discrepancy" in pooled.parts and not (problem.layout.terms or problem.noise.blocks)
        count = len(problem.domain.parameters)
        self._units = units = Units([own for own, _ in varied], count, problem.points, pools)
        self._pooled = pooled
        self._spreads = [given.spread for _, given in varied]
        self.problem = units.split(problem)
        self.noise = pooled.noise.with_cells_of(self.problem)
        self.parts = {name: Pooled(part, units) for name, part in pooled.parts.items()}
        self._evidence: list[Evidence] = []
        #: Once the search is over: the other variables at the mode, and the units in their space.
        self._mode: _Arrays = {}
        self._held: _Arrays = {}
        #: At each separate mode. That space hides all but the first from later searches.
        self._estimates: list[dict[str, Estimate]] = []

    def declare(self, priors: Priors) -> None:
        priors.guesses = self._mode
        self._pooled.declare(priors)
        for own, prior in zip(self._units.varied, self._spreads, strict=True):
            default = pm.HalfNormal.dist(np.float64(own.scale.width / 4))
            label = f"the spread of {own.name}"
            spread = priors.create(own.spread_key, prior, lambda d=default: d, label=label)  # type: ignore[misc]
            if not is_symbolic(spread) and spread <= 0:
                raise ValueError(
                    f"`spread` is {spread} for {own.name!r}. Give a positive number, or leave "
                    "`Varying` out for a parameter that all the experiments share."
                )
            priors.record(own.spread_key, spread)
        for k, evidence in enumerate(self._evidence):
            own = self._units.varied[k]
            values = priors.values
            dims = {own.dimension: own.labels}
            frame = evidence.frame(self._units, k, values)
            mean = values["theta"][own.position]
            spread = values[own.spread_key]
            dist = population(own.scale, len(own.labels), mean, spread, frame, evidence.axes)
            if priors.is_pilot and self._held:
                transform = Conditioned(own.scale, evidence.axes)
                z = pt.constant(self._held[own.key])
                units = transform.backward(z, *frame)
                density = pm.logp(dist, units, warn_rvs=False) + transform.log_jac_det(z, *frame)
                pm.Potential(f"{own.key}_density", density)
            else:
                units = priors.sample(own.key, dist, dims=dims)
            priors.record(own.key, units, dims=dims)

    def calibration(self, priors: Priors, pilot: LaplaceFit | None) -> Calibration:
        units = replace(self._units, typical=None if pilot is None else pilot.values)
        member = Member(self.problem, self.parts, units=units, noise=self.noise)
        return self._build([member], None, self.problem.domain, priors, pilot)

    def fingerprint(self, calibration: Calibration) -> np.ndarray:
        kinds = [*self.kinds, *(own.identity for own in self._units.varied)]
        return fingerprint([self._pooled.problem], kinds, calibration.fixed)

    def modes(self, pilot: LaplaceFit) -> np.ndarray:
        if len(pilot.modes) > 1 or len(self._estimates) == 1:
            return pilot.modes
        warn_of_modes(
            self._estimates,
            "With a `Varying` parameter, samplers and `fit_map` stay in the first. Choose one with "
            "`bounds` or `priors`, or fit each in turn.",
        )
        return np.array([estimates["theta"].value for estimates in self._estimates])

    def search(self, pooled: Priors, scratch: Callable[[], Priors]) -> None:
        """Find the modes, from those of the `pooled` model, in which nothing varies."""
        rng = np.random.default_rng(0)
        objective = FlatPosterior(pooled.model, jacobian=True)
        points = [objective.centre]
        if pooled.model.free_RVs:
            # The pooled model is far too sure, so its lesser modes get their turn.
            modes = ModeSearch(objective, rng, _N_STARTS).modes(least_share=1e-100)
            points = [mode.point for mode in modes[:_MOST_MODES]]
        peaks = [self._settle(pooled, *_read(objective, pooled, at), scratch, rng) for at in points]
        peaks = [peaks[k] for k in separate_gaussians([peak.rest for peak in peaks])]
        best = peaks[0]
        self._evidence = best.evidence
        self._mode = best.mode
        self._held = best.held
        self._estimates = [peak.estimates for peak in peaks]

    def _settle(
        self,
        pooled: Priors,
        values: _Arrays,
        free: _Arrays,
        scratch: Callable[[], Priors],
        rng: np.random.Generator,
    ) -> _Peak:
        """Let the units part, from the `values` and `free` variables of a pooled mode."""
        varied = self._units.varied
        calibration = self.calibration(pooled, None)
        for own in varied:
            start = np.clip(values["theta"][own.position], own.scale.low, own.scale.high)
            values[own.key] = np.full(len(own.labels), start)
            values[own.spread_key] = np.array(own.scale.width / 4)
        for own in [*varied, *varied[: len(varied) - 1]]:
            values[own.key] = _scan(calibration, own, values, 0.0)
        for own in varied:
            spread = max(np.std(own.scale.to(values[own.key])), own.scale.width / _N_SCANNED / 2)
            free[own.spread_key] = values[own.spread_key] = np.array(spread)

        for _ in range(_MOST_ROUNDS):
            self._evidence = weigh(calibration, self._units, values)
            book = scratch()
            objective = FlatPosterior(book.model, jacobian=True)
            free |= {own.key: values[own.key] for own in varied}
            gain, point, root = _climb(objective, free, [own.key for own in varied], rng)
            values, free = _read(objective, book, point)
            for own in varied:
                scanned = _scan(calibration, own, values, _WORTH)
                gain += np.inf if np.any(scanned != values[own.key]) else 0
                values[own.key] = scanned
            if gain < _SETTLED:
                break
        held = {own.key: point[objective.slices[own.key]] for own in varied}
        mode = {name: value for name, value in free.items() if name not in held}
        rest = Mode(objective.cost(point), point[: len(root)], root)
        steps = np.pad(root, [(0, len(point) - len(root)), (0, 0)])
        estimates = estimates_at(objective, {k: book.values[k] for k in book.names}, point, steps)
        return _Peak(self._evidence, mode, held, estimates, rest)


def _read(objective: FlatPosterior, book: Priors, point: np.ndarray) -> tuple[_Arrays, _Arrays]:
    """The declared values at `point`, and the free variables."""
    sampled: dict[str, Value] = {key: book.values[key] for key in book.names}
    free = {rv.name: rv for rv in book.model.free_RVs}
    found = iter(objective.evaluator([*sampled.values(), *free.values()])(point))
    values, natural = ({key: np.asarray(next(found)) for key in own} for own in (sampled, free))
    return book.values | values, natural


def _climb(
    objective: FlatPosterior, free: _Arrays, keys: list[str], rng: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray]:
    """The gain, the optimum, and a root of the covariance of all but the units, from `free`.

    The units, `keys`, come last.
    """
    rvs = objective.model.free_RVs
    usual = objective.evaluator(rvs)(objective.centre)
    natural = {rv.name: free.get(rv.name, value) for rv, value in zip(rvs, usual, strict=True)}
    [start] = objective.points_of({name: np.asarray([value]) for name, value in natural.items()})
    first = objective.cost(start)
    count = objective.slices[keys[0]].start
    if not np.isfinite(first):  # a prior of the user's rules out our guess at a spread
        start = np.where(np.isfinite(start), start, objective.centre)

    def of_rest(rest: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(np.append(rest, start[count:]))
        return value, gradient[:count]

    steps = sparse.eye_array(len(start) - count, format="csr")
    root = np.eye(0)
    if count:
        widest = prior_spread(objective.prior_draws(rng)[:, :count])
        root = laplace_root(of_rest, start[:count], widest)
        steps = sparse.block_diag([root, steps], format="csr")
    last, point = objective.minimise(
        start, steps if objective.has_gradient else steps.toarray(), rough=True
    )
    return first - last, point, root


def _scan(calibration: Calibration, own: Varied, values: _Arrays, worth: float) -> np.ndarray:
    """Move each unit to the best place on a grid, since its data may have several optima."""
    likelihood = calibration.likelihood
    y = calibration.y
    scale = own.scale
    noise = likelihood.noise
    now = values[own.key]
    mean = scale.to(values["theta"][own.position])
    tails = calibration.tails
    buffer = likelihood.pack(y)

    def prior(units: np.ndarray) -> np.ndarray:
        return ((scale.to(units) - mean) / values[own.spread_key]) ** 2 / 2

    def costs(units: np.ndarray) -> np.ndarray:
        first, _, variances = calibration.unweighted(values | {own.key: units})
        means = first[: likelihood.mean_map.shape[1]]
        variance = likelihood.error_variances(variances)
        misfit = y - (likelihood.offset + likelihood.mean_map @ means)[noise.cell]
        squares = misfit**2 / variance
        if tails is not None:
            squares = (tails.nu + 1) * np.log1p(squares / tails.nu)
        return np.bincount(own.unit[noise.experiment], squares + np.log(variance)) / 2 + prior(
            units
        )

    def joint(units: np.ndarray) -> float:
        vectors = calibration.unweighted(values | {own.key: units})
        if tails is None:
            return likelihood.log_density(vectors, buffer) - prior(units).sum()
        return tails.log_density(vectors, y, buffer) - prior(units).sum()

    grid = scale.back(scale.ends[0] + scale.width * (np.arange(_N_SCANNED) + 0.5) / _N_SCANNED)
    options = np.array([now, *(np.full(len(now), place) for place in grid)])
    with np.errstate(all="ignore"):
        table = np.nan_to_num([costs(units) for units in options], nan=np.inf)
    table[0] -= worth
    best = options[table.argmin(axis=0), np.arange(len(now))]
    # Errors that units share can explain what the scan takes for a misfit. At the first look they
    # have swollen to explain the spread itself.
    return best if not worth or joint(best) > joint(now) else now
