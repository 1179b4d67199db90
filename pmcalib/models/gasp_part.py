"""A GP discrepancy bound to one problem: its latent values, priors and layout."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.data.points import Points
from pmcalib.models.calibration import noise_name
from pmcalib.models.part import Part
from pmcalib.models.priors import Priors
from pmcalib.models.problem import Problem
from pmcalib.models.robust_prior import jointly_robust
from pmcalib.numerics.extension import Extended, Extension
from pmcalib.numerics.knots import place_knots
from pmcalib.numerics.layout import Layout, Moments, Term, Values
from pmcalib.numerics.memory import require_memory
from pmcalib.ops.base import join
from pmcalib.ops.covariance import Covariance, pack_points
from pmcalib.ops.scaled_covariance import ScaledCovariance, pack_scaled

# The most cells that get a latent value each, which is also what knots aim to stay under.
_EXACT = 250
# The fewest and the most knots, for curves and for images.
_KNOTS = (8, 64), (25, 144)
# The most distinct outputs that a prediction draws one by one, likewise.
_PREDICTED = 200, 400


class Settings(NamedTuple):
    """What a user chose. See `GaSP` and `SGaSP`."""

    code: int
    power: float
    prior_shape: float
    prior_rate: float
    n_knots: int | None
    scaled: bool = False
    scaling: float | None = None


@dataclass(frozen=True, eq=False)
class _Lengthscales:
    """One of the two vectors of lengthscales, with the measured range of each input."""

    name: str
    dims: dict[str, tuple[str, ...]]
    ranges: np.ndarray


class GaSPPart(Part):
    """The process lives on pairs of a site and a knot, once for each label.

    Parameters
    ----------
    name : str
        What its parameters' names begin with.
    """

    def __init__(self, settings: Settings, problem: Problem, name: str = "discrepancy") -> None:
        self._settings, self._problem, self._name = settings, problem, name
        points, noise = problem.points, problem.noise
        sites, coordinates = _sites(points), _coordinates(points)
        count = settings.n_knots or len(points)
        if settings.n_knots is None and len(points) > _EXACT:
            fewest, most = _KNOTS[coordinates.shape[1] > 1]
            curves = len(np.unique(np.column_stack([points.site, _labels(points)[1]]), axis=0))
            count = int(np.clip(_EXACT // curves, fewest, most))
        self._knots, read = place_knots(coordinates, count)
        self._read = entries = read.tocoo()
        pairs = points.site[entries.row] * len(self._knots) + entries.col
        used, self._latent = np.unique(pairs, return_inverse=True)
        self._site, self._knot = np.divmod(used, len(self._knots))
        require_memory(
            48.0 * len(used) ** 2,
            f"A GP discrepancy with {len(used)} latent values",
            "Use fewer distinct sites, a smaller `n_knots`, or `BasisDiscrepancy`.",
        )

        # An input that the measurements do not vary takes the simulator's range.
        index, controls = problem.domain.index, points.controls
        whole = np.ptp((index.as_numbers() or index).coordinates, axis=0) if index else np.empty(0)
        axes = (points.index.names if points.index else None) or _axis_names(coordinates.shape[1])
        groups = [
            ("lengthscale", "control", controls.encoded_names, sites, controls.encoded_width),
            ("index_lengthscale", "coordinate", axes, coordinates, np.where(whole > 0, whole, 1)),
        ]
        self._lengthscales = [
            _Lengthscales(
                f"{name}_{suffix}", {dim: labels}, np.where(np.ptp(z, axis=0), np.ptp(z, axis=0), w)
            )
            for suffix, dim, labels, z, w in groups
            if len(labels)
        ]
        self._ranges = join([group.ranges for group in self._lengthscales])

        # The discrepancy is measured against typical noise, so only the weights' ratios matter.
        logs = np.log(noise.variance) / 2
        self._noise_unit = np.exp(logs.mean())
        labels, label = _labels(points)
        means = np.bincount(label[noise.cell], logs) / np.bincount(label[noise.cell])
        self._sizes = dict(zip(labels, np.exp(means - logs.mean()), strict=True))

    def declare(self, priors: Priors) -> None:
        settings, sd = self._settings, f"{self._name}_sd"
        spacing = len(self._site) ** (-1 / max(1, len(self._ranges)))
        free = [group for group in self._lengthscales if priors.given(group.name) is None]
        guess = [np.log(min(0.5, 2 * spacing))] * sum(len(group.ranges) for group in free)
        if priors.given(sd) is None:
            guess.append(np.log(0.3))
        if guess:
            dist = jointly_robust(settings.prior_shape, settings.prior_rate, np.array(guess))
            terms = priors.sample(f"{self._name}_log_terms", dist)

        # A default is also asked for in the pilot, to stand in for a prior from the user's model.
        def default_sd() -> Any:
            if priors.given(sd) is not None:
                return pm.HalfNormal.dist(self._problem.spread())
            noise = priors.values[noise_name(self._problem)] * self._noise_unit
            return pt.exp(-0.5 * terms[len(guess) - 1]) * noise

        def default_lengthscale(group: _Lengthscales, start: int) -> Any:
            if group not in free:
                return pm.LogNormal.dist(np.log(group.ranges / 2), 1.0)
            return pt.exp(-terms[start : start + len(group.ranges)]) * (group.ranges * spacing)

        priors.declare(sd, default_sd)
        start = 0
        for group in self._lengthscales:
            priors.declare(group.name, partial(default_lengthscale, group, start), dims=group.dims)
            start += len(group.ranges) * (group in free)

    def layout(self, points: Points) -> Layout:
        settings, n, measured = self._settings, len(self._site), len(self._problem.points)
        labels, label = _labels(points)
        size = np.array([self._sizes.get(name, 1.0) for name in labels])[label]
        rows, sites = self._read.row, _sites(points)
        loading = sparse.csr_array(
            (self._read.data * size[rows], (rows, label[rows] * n + self._latent)),
            shape=(len(points), len(labels) * n),
        )
        places = np.hstack([sites[self._site], self._knots[self._knot]])
        names = [f"{self._name}_sd", *(group.name for group in self._lengthscales)]
        op: Any = Covariance()
        inputs, buffer = names, pack_points(settings.code, places, settings.power)
        if settings.scaled:
            op, inputs = ScaledCovariance(), [noise_name(self._problem), *names]
            count = len(self._problem.y) / len(self._sizes) / self._noise_unit**2
            buffer = pack_scaled(
                settings.code, settings.power, places, self._ranges, count, settings.scaling
            )

        def moments(values: Values) -> Moments:
            return Moments(None, op.run(join([values[name] for name in inputs]), buffer)[:1])

        terms = [Term(loading, n, shared=True)]
        if len(points) == measured:
            return Layout(moments, terms=terms)

        # Scaling acts on the measured values alone, so given those both processes are the same.
        coordinates = _coordinates(points)[measured:]
        new, read = place_knots(coordinates, _PREDICTED[coordinates.shape[1] > 1])
        knots, position = np.unique(np.vstack([self._knots, new]), axis=0, return_inverse=True)
        position, entries = position.ravel(), read.tocoo()
        rows = measured + entries.row
        curve = label[rows] * len(sites) + points.site[rows]
        to_cells = sparse.csr_array(
            (
                entries.data * size[rows],
                (rows, curve * len(knots) + position[len(self._knots) + entries.col]),
            ),
            shape=(len(points), len(labels) * len(sites) * len(knots)),
        )
        extension = Extension(
            settings.code, settings.power, sites, knots, self._site, position[self._knot], to_cells
        )
        return Extended(
            moments,
            terms=terms,
            extension=extension,
            parameters=lambda values: join([values[name] for name in names]),
        )


def _sites(points: Points) -> np.ndarray:
    return points.unit_x * points.controls.encoded_width


def _coordinates(points: Points) -> np.ndarray:
    return np.empty((len(points), 0)) if points.index is None else points.index.coordinates


def _labels(points: Points) -> tuple[list[str], np.ndarray]:
    """The distinct labels, and which each cell has."""
    if points.index is None or points.index.labels is None:
        return [""], np.zeros(len(points), dtype=int)
    labels, label = np.unique(points.index.labels, return_inverse=True)
    return labels.tolist(), label


def _axis_names(count: int) -> tuple[str, ...]:
    return ("index",) if count == 1 else tuple(f"index{k}" for k in range(count))
