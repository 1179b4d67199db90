"""Turn a held-out run into measurements like the field's: ``y = run + trend + errors``."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pmcalib.analysis.closure.calibrate import Calibrated
from pmcalib.analysis.closure.truths import Truth
from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.messages import listing
from pmcalib.data.runs import Runs
from pmcalib.emulators.source import Surrogate
from pmcalib.inference.flat import FlatPosterior
from pmcalib.likelihood.draws import (
    count_error_normals,
    count_normals,
    draw_errors,
    draw_measurements,
)
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.structure import likelihood_of
from pmcalib.model.calibration import Calibration
from pmcalib.model.noise.bound import CORRELATION, LENGTHSCALE, BoundNoise
from pmcalib.model.recipe import Recipe

#: A user's `noise_sd`: one number, or one for each output variable or group.
type NoiseSd = float | Mapping[str, float]

# Replicates give the noise once they have this many degrees of freedom, and so its sd to
# 1 / sqrt(2 * 10) = 22%.
_ENOUGH_REPLICATES = 10


def read_noise_sd(given: NoiseSd, noise: BoundNoise) -> np.ndarray:
    """A user's `noise_sd`, in the shape that the model's has."""
    index = noise.problem.points.index
    [labels] = noise.dims.values() if noise.dims else [index.variables if index else ()]
    names = list(labels)
    by_name = isinstance(given, Mapping) and given.keys() == set(names)
    try:
        values = [given[name] for name in names] if by_name else given  # type: ignore[index]
        sd = np.broadcast_to(np.asarray(values, dtype=float), noise.problem.noise.n_groups)
    except (TypeError, ValueError):
        sd = np.array(np.nan)
    if not np.all(np.isfinite(sd) & (sd > 0)):
        by_group = f", or a dict with one for each of {listing(names)}" if names else ""
        raise ValueError(f"`noise_sd` is {given!r}. Give a positive number{by_group}.")
    return sd.squeeze()


class NoiseEstimate(NamedTuple):
    """The noise's `known` values, posterior `draws` of the others, and their `origin` in words."""

    known: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    origin: str

    def draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The values for one test."""
        share = rng.random()
        return self.known | {key: rows[int(share * len(rows))] for key, rows in self.draws.items()}


def estimate_noise(
    calibration: Calibration, noise_sd: np.ndarray | None, calibrate: Callable[[], Calibrated]
) -> NoiseEstimate:
    """The noise of the real field data, which are calibrated only if nothing else tells."""
    [member] = calibration.members
    problem = member.problem
    keys = [problem.noise_name]
    if member.noise.options.autocorrelated:
        keys += [CORRELATION, LENGTHSCALE]
    known = {key: calibration.fixed[key] for key in keys if key in calibration.fixed}
    replicate_sd = _replicate_sd(calibration)

    origin = "a noise sd"
    if problem.field.known_noise:
        known["noise_scale"] = np.ones(problem.noise.n_groups).squeeze()
        origin = "the field's known noise"
    elif noise_sd is not None:
        known["noise_sd"] = noise_sd
        origin = "the given `noise_sd`"
    elif "noise_sd" in known:
        origin = "the noise that `priors` fixes"
    elif replicate_sd is not None:
        known["noise_sd"] = replicate_sd
        origin = "the noise of the field's replicates"
    unknown = [key for key in keys if key not in known]
    if not unknown:
        return NoiseEstimate(known, {}, origin)

    real = calibrate()
    if unknown != ["noise_sd"]:
        origin += " and a correlation"
    origin += " drawn from the posterior given the field data"
    if not real.converged:
        origin += " (whose chains did not converge)"
    return NoiseEstimate(known, {key: real.draws[key] for key in unknown}, origin)


def _replicate_sd(calibration: Calibration) -> np.ndarray | None:
    """Each group's pooled sd, if the errors are plain and the replicates are enough."""
    [member] = calibration.members
    options = member.noise.options
    if options.relative or options.autocorrelated or options.nu:
        return None
    reduction = calibration.likelihood.reduction
    if reduction.spare.min() < _ENOUGH_REPLICATES:
        return None
    deviations = reduction.statistics(calibration.y)[1]
    squares = np.bincount(member.problem.noise.group, deviations**2)
    return np.sqrt(squares / reduction.spare).squeeze()


class Measurer:
    """Measures runs at the field's sites and outputs, with its replicates, gaps and noise.

    Parameters
    ----------
    recipe : Recipe
        With the real field data.
    emulator : Surrogate
        The one under test, which has not seen the truths' runs.
    carrier : Surrogate or None
        The one that carries a run to sites where it was not made.

    Attributes
    ----------
    calibration : Calibration
        The recipe's.
    """

    def __init__(
        self, runs: Runs, recipe: Recipe, emulator: Surrogate, carrier: Surrogate | None
    ) -> None:
        self._runs = runs
        self._emulator = emulator
        self._carrier = carrier
        [self._member] = recipe.members
        self._problem = self._member.problem
        self._root = self._problem.noise.root()
        priors = recipe.scratch_priors()
        self.calibration = recipe.calibration(priors)
        flat = FlatPosterior(priors.model)
        centre = flat.evaluator([priors.values[key] for key in priors.names])(flat.centre)
        # The trend is added at its prior's centre, since that prior need not allow zero.
        self._centre = priors.fixed | dict(zip(priors.names, centre, strict=True))

    def measure(
        self, truth: Truth, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The measurements, and the emulator's error at the truth's runs in its own sds.

        `values` describe the errors, and have the units of any `Varying` parameter.
        """
        points = self._problem.points
        cell = self._problem.noise.cell
        values = {**self._centre, **values, "theta": truth.theta}
        error = self._emulator_error(truth, values)
        if truth.at_sites is None:
            y = self._carry(values, error if np.isfinite(error) else 1.0, rng)
        else:
            y = (points.from_sites(self._runs.index) @ self._read(truth.at_sites).ravel())[cell]
        if "trend" in self._member.parts:
            trend = self._member.part_layout("trend", points)
            y = y + np.broadcast_to(trend.mean(trend.moments(values)), len(points))[cell]
        return y + self._errors(values, rng), error

    def _errors(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """`(measurements,)`, drawn as the model says that they arise."""
        noise = self.calibration.likelihood.noise
        tails = self.calibration.tails
        vectors = self.calibration.unweighted(values)
        if tails is not None:
            vectors = tails.draw(vectors, rng.standard_gamma(tails.nu / 2))
        normal = rng.standard_normal((count_error_normals(noise), 1))
        return draw_errors(noise, noise.root(), vectors[2][:, None], normal)[:, 0]

    def _read(self, rows: np.ndarray) -> np.ndarray:
        ordered, back = np.unique(rows, return_inverse=True)
        return self._runs.outputs.take(ordered).read()[back]

    def _emulator_error(self, truth: Truth, values: Values) -> float:
        """``sqrt(sum(w * error^2) / sum(w * variance))``, for the field's precisions `w`."""
        runs = self._runs
        rows = truth.rows if truth.at_sites is None else truth.at_sites
        mean, variance = self._emulator.predict(runs.x[rows], runs.t[rows])
        noise = self._problem.noise
        factor = np.ravel(self._member.noise_variance(values))[noise.group]
        by_cell = np.bincount(noise.cell, 1 / (factor * noise.variance))
        weights = by_cell @ self._problem.points.from_outputs(runs.index)
        errors = self._read(rows) - mean
        is_made = np.isfinite(errors)
        actual = np.sum(np.where(is_made, errors**2, 0) @ weights)
        claimed = np.sum(np.where(is_made, variance, 0) @ weights)
        return float(np.sqrt(actual / claimed)) if claimed > 0 else np.nan

    def _carry(self, values: Values, error: float, rng: np.random.Generator) -> np.ndarray:
        """A draw from the carrier, whose own claim of accuracy is corrected by the real `error`."""
        assert self._carrier is not None
        member = self._member
        points = self._problem.points
        noise = self._problem.noise
        region = member.region_of(values["theta"][None], member.noise_variance(values))
        layout = member.theta_map.centred_at(values).layout(self._carrier, points, region)
        likelihood = likelihood_of(noise, points.site, [layout])
        moments = [part.moments(values) for part in likelihood.layouts]
        pieces = likelihood.pieces(moments, [np.zeros(noise.n_groups)])
        normal = error * rng.standard_normal(count_normals(likelihood))
        return draw_measurements(likelihood, self._root, [join(p) for p in pieces], normal)
