"""Turn a held-out run into measurements like the field's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pmcalib.analysis.closure.density import Density, Posteriors
from pmcalib.analysis.closure.truths import Truth
from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.messages import listing
from pmcalib.data.points import Points
from pmcalib.data.runs import Runs
from pmcalib.emulators.source import Surrogate
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.serial.structure import likelihood_of

#: A user's `noise_sd`: one number, or one for each output variable.
type NoiseSd = float | Mapping[str, float]

# Replicates give the noise once they have this many degrees of freedom.
_ENOUGH_REPLICATES = 10


def read_noise_sd(given: NoiseSd, points: Points, noise: Errors) -> np.ndarray:
    """A user's `noise_sd`, for each noise group."""
    names = list(points.index.variables) if points.index else []
    by_name = isinstance(given, Mapping) and given.keys() == set(names)
    try:
        values = [given[name] for name in names] if by_name else given  # type: ignore[index]
        sd = np.broadcast_to(np.asarray(values, dtype=float), noise.n_groups)
    except (TypeError, ValueError):
        sd = np.array(np.nan)
    if not np.all(np.isfinite(sd) & (sd > 0)):
        raise ValueError(
            f"`noise_sd` is {given!r}. Give a positive number"
            + (f", or a dict with one for each of {listing(names)}." if names else ".")
        )
    return sd


class NoiseChoice(NamedTuple):
    """Factors `(choices, groups)` on the noise's sd, their weights, and their origin in words."""

    sds: np.ndarray
    weights: np.ndarray | None
    origin: str


def estimate_noise(posteriors: Posteriors) -> NoiseChoice:
    """The noise of the real field data, which are calibrated only if nothing else tells."""
    density = posteriors.density
    problem = density.member.problem
    reduction = density.likelihood.reduction
    if problem.field.known_noise:
        return NoiseChoice(np.ones((1, 1)), None, "the field's known noise")
    if not is_symbolic(fixed := density.values["noise_sd"]):
        return NoiseChoice(np.reshape(fixed, (1, -1)), None, "the noise that `priors` fixes")
    squares = np.bincount(problem.noise.group, reduction.statistics(problem.y)[1] ** 2)
    if reduction.spare.min() >= _ENOUGH_REPLICATES:
        sds = np.sqrt(squares / reduction.spare)[None]
        return NoiseChoice(sds, None, "the noise of the field's replicates")
    real, sds = posteriors.sample(problem.y, "noise_sd")
    origin = "a noise sd drawn from its posterior given the field data"
    origin += "" if real.converged else " (whose chains did not converge)"
    return NoiseChoice(sds.reshape(len(sds), -1), real.weights, origin)


class Measurer:
    """Measures runs at the field's sites and outputs, with its replicates, gaps and noise.

    Parameters
    ----------
    emulator : Surrogate
        The one under test, which has not seen the truths' runs.
    carrier : Surrogate or None
        The one that carries a run to sites where it was not made.
    """

    def __init__(
        self, runs: Runs, density: Density, emulator: Surrogate, carrier: Surrogate | None
    ) -> None:
        member = density.member
        self._runs = runs
        self._emulator = emulator
        self._points, self._noise = points, noise = member.problem.points, member.problem.noise
        self._root = noise.root()
        self._trend = np.zeros(len(points))
        if "trend" in member.parts:
            # Its prior need not allow zero: the default one is centred on the field's own offset.
            values = {name: density.read(name, density.centre[None])[0] for name in density.values}
            layout = member.parts["trend"].layout(points)
            self._trend += layout.mean(layout.moments(values))
        if carrier is not None:
            self._carrier = likelihood_of(
                noise, points.site, [carrier.layout(points, member.region)]
            )

    def measure(
        self, truth: Truth, noise_sd: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The measurements, and the emulator's error at the truth's runs in its own sds."""
        noise = self._noise
        sd = np.broadcast_to(noise_sd, noise.n_groups)[noise.group]
        error = self._emulator_error(truth, 1 / (sd**2 * noise.variance))
        if truth.at_sites is None:
            clean = self._carry(truth.theta, error if np.isfinite(error) else 1.0, rng)
        else:
            outputs = self._read(truth.at_sites).ravel()
            clean = (self._points.from_sites(self._runs.index) @ outputs)[noise.cell]
        errors = sd * (self._root @ rng.standard_normal(len(sd)))
        return clean + self._trend[noise.cell] + errors, error

    def _read(self, rows: np.ndarray) -> np.ndarray:
        ordered, back = np.unique(rows, return_inverse=True)
        return self._runs.outputs.take(ordered).read()[back]

    def _emulator_error(self, truth: Truth, precision: np.ndarray) -> float:
        """Outputs count by how precisely the field measures them."""
        runs = self._runs
        rows = truth.rows if truth.at_sites is None else truth.at_sites
        mean, variance = self._emulator.predict(runs.x[rows], runs.t[rows])
        weights = np.bincount(self._noise.cell, precision) @ self._points.from_outputs(runs.index)
        made = np.isfinite(errors := self._read(rows) - mean)
        actual, claimed = (np.sum(np.where(made, v, 0) @ weights) for v in (errors**2, variance))
        return float(np.sqrt(actual / claimed)) if claimed > 0 else np.nan

    def _carry(self, theta: np.ndarray, error: float, rng: np.random.Generator) -> np.ndarray:
        """A draw from the carrier, whose own claim of accuracy is corrected by the real `error`."""
        likelihood = self._carrier
        moments = [layout.moments({"theta": theta}) for layout in likelihood.layouts]
        pieces = likelihood.pieces(moments, [np.zeros(self._noise.n_groups)])
        normal = error * rng.standard_normal(count_normals(likelihood))
        return draw_measurements(likelihood, self._root, [*map(join, pieces)], normal)
