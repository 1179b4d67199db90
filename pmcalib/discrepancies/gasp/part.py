"""A GP discrepancy bound to one problem: its latent values, priors and layout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.data.points import Points
from pmcalib.discrepancies.gasp.extension import GridProcess
from pmcalib.discrepancies.gasp.knots import (
    choose_knots,
    coordinates_of,
    labels_of,
    place_knots,
    sites_of,
)
from pmcalib.discrepancies.gasp.robust_prior import jointly_robust, reference_noise
from pmcalib.discrepancies.gasp.scaled_op import ScaledCovariance, pack_scaled
from pmcalib.discrepancies.part import Part, Specification
from pmcalib.discrepancies.problem import Problem
from pmcalib.gp.covariance_op import Covariance, pack_points
from pmcalib.likelihood.layout import MOST_EXACT_SITES, Extension, Layout, Moments, Term, Values
from pmcalib.priors.book import Priors

# The most distinct outputs that a prediction draws one by one, likewise.
PREDICTED = 200, 400


@dataclass(frozen=True)
class Settings(Specification):
    """What a user chose. See `GaSP` and `SGaSP`."""

    code: int
    power: float
    prior_shape: float
    prior_rate: float
    n_knots: int | None
    orthogonal: bool = False
    scaled: bool = False
    scaling: float | None = None
    n_site_knots: int | None = None

    @property
    def identity(self) -> str:
        name = "SGaSP" if self.scaled else "GaSP"
        name += " orthogonal" * self.orthogonal
        return f"{name} {self.code} {self.power} {self.n_knots} {self.scaling}"

    def bind(self, problem: Problem, name: str = "discrepancy") -> Part:
        from pmcalib.discrepancies.gasp.many_sites import ManySitesPart

        points = problem.points
        count = self.n_site_knots
        many = points.n_sites > MOST_EXACT_SITES if count is None else count < len(points)
        return (ManySitesPart if many and points.n_sites > 1 else GaSPPart)(self, problem, name)

    def noise_prior(self, problem: Problem) -> Tensor:
        return reference_noise(problem)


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
        self._settings = settings
        self._problem = problem
        self._name = name
        self.orthogonal = settings.orthogonal
        points = problem.points
        noise = problem.noise
        sites = sites_of(points)
        coordinates = coordinates_of(points)
        self._knots, self._read = choose_knots(points, settings.n_knots)
        pairs = points.site[self._read.row] * len(self._knots) + self._read.col
        used, self._latent = np.unique(pairs, return_inverse=True)
        self._site, self._knot = np.divmod(used, len(self._knots))
        self._places = np.hstack([sites[self._site], self._knots[self._knot]])

        # An input that the measurements do not vary takes the simulator's range.
        index = problem.domain.index
        controls = points.controls
        whole = np.ptp((index.as_numbers() or index).coordinates, axis=0) if index else np.empty(0)
        axes = points.index.axis_names if points.index else ()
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
        self._variables = points.index.variables if points.index else ()
        labels, label = labels_of(points)
        logs = np.log(noise.variance) / 2
        label = label[noise.cell]
        own = label if self._variables else 0 * label
        self._counts = np.bincount(own)
        self._noise_unit = np.exp(np.bincount(own, logs) / self._counts)
        self._noise_shares = np.zeros((len(self._counts), noise.n_groups))
        np.add.at(self._noise_shares, (own, noise.group), 1 / self._counts[own])
        relative = logs - np.log(self._noise_unit)[own]
        sizes = np.exp(np.bincount(label, relative) / np.bincount(label))
        self._sizes = dict(zip(labels, sizes, strict=True))
        self._prepare()

    def _prepare(self) -> None:
        require_memory(
            48.0 * len(self._places) ** 2,
            f"A GP discrepancy with {len(self._places)} latent values",
            "Use a smaller `n_knots` or `n_site_knots`, or `BasisDiscrepancy`.",
        )

    def _start(self) -> np.ndarray | None:
        """The lengthscales from which to search for the mode, if not the usual ones."""
        return None

    def declare(self, priors: Priors) -> None:
        settings = self._settings
        problem = self._problem
        sd = f"{self._name}_sd"
        several = len(self._variables) > 1
        spacing = len(self._site) ** (-1 / max(1, len(self._ranges)))
        free = [group for group in self._lengthscales if priors.given(group.name) is None]
        guess = [np.log(min(0.5, 2 * spacing))] * sum(len(group.ranges) for group in free)
        if (lengthscales := self._start()) is not None:
            is_free = [group in free for group in self._lengthscales for _ in group.ranges]
            guess = np.log(spacing * self._ranges / lengthscales)[is_free].tolist()
        nuggets = slice(len(guess), None) if several else len(guess)
        if priors.given(sd) is None:
            guess += [np.log(0.3)] * len(self._counts)
        if guess:
            dist = jointly_robust(settings.prior_shape, settings.prior_rate, np.array(guess))
            terms = priors.sample(f"{self._name}_log_terms", dist)

        # A default is also asked for in the pilot, to stand in for a prior from the user's model.
        def default_sd() -> Value:
            if priors.given(sd) is not None:
                return pm.HalfNormal.dist(problem.spread())
            noise = self._typical_noise(priors.values)
            return pt.exp(-0.5 * terms[nuggets]) * (
                noise if several or not noise.ndim else noise[0]
            )

        def default_lengthscale(group: _Lengthscales, start: int) -> Value:
            if group not in free:
                return pm.LogNormal.dist(np.log(group.ranges / 2), 1.0)
            return pt.exp(-terms[start : start + len(group.ranges)]) * (group.ranges * spacing)

        priors.declare(sd, default_sd, dims={"output": self._variables} if several else None)
        start = 0
        for group in self._lengthscales:
            priors.declare(group.name, partial(default_lengthscale, group, start), dims=group.dims)
            start += len(group.ranges) * (group in free)

    def check(self, values: Values) -> None:
        """Warn if, at the posterior's mode, a discrepancy that matters is finer than its knots."""
        coordinates = coordinates_of(self._problem.points)
        if self._read.nnz == len(coordinates):
            return
        lengthscales = values[f"{self._name}_index_lengthscale"]
        coarse = [
            len(knots) < len(np.unique(measured)) and own < np.median(np.diff(knots))
            for knots, measured, own in zip(
                map(np.unique, self._knots.T), coordinates.T, lengthscales, strict=True
            )
        ]
        layout = self.layout(self._problem.points)
        [covariance] = layout.moments(values).covariances
        size = layout.terms[0].size
        variance = covariance.reshape(len(self._counts), -1)[:, :: size + 1].mean(axis=1)
        if any(coarse) and np.any(variance > self._typical_noise(values) ** 2):
            warn(
                f"The {self._name.replace('_', ' ')} varies faster along the index than its "
                f"{len(self._knots)} knots can follow, so part of it will pass for noise. Raise "
                "`n_knots`."
            )

    def _typical_noise(self, values: Values) -> Value:
        """The geometric mean of the noise's sd, for each variable if there are several."""
        scales = values[self._problem.noise_name]
        if self._noise_shares.size == 1:
            return scales * self._noise_unit[0]
        return self._noise_unit * (scales**self._noise_shares).prod(axis=1)

    def _moments(self, places: np.ndarray) -> Callable[[Values], Moments]:
        """The covariance at the latent `places`: one matrix, or one for each variable."""
        settings = self._settings
        sd = f"{self._name}_sd"
        if settings.scaled:
            counts = self._counts * len(self._counts) / len(self._sizes)
            functions = [self._scaled(places, count) for count in counts]
        else:
            buffer = pack_points(settings.code, places, settings.power)
            functions = [lambda parameters: Covariance().run(parameters, buffer)] * len(
                self._counts
            )

        def moments(values: Values) -> Moments:
            sds = [self._typical_noise(values), values[sd]] if settings.scaled else [values[sd]]
            lengthscales = [values[group.name] for group in self._lengthscales]
            if len(functions) == 1:
                return Moments(None, functions[0](join([*sds, *lengthscales]))[:1])
            each = [
                function(join([*(own[v] for own in sds), *lengthscales]))[0]
                for v, function in enumerate(functions)
            ]
            return Moments(None, [join(each)])

        return moments

    def _scaled(self, places: np.ndarray, count: float) -> Callable[[Value], Sequence[Value]]:
        own = self._settings
        buffer = pack_scaled(own.code, own.power, places, self._ranges, count, own.scaling)
        return lambda parameters: ScaledCovariance().run(parameters, buffer)

    def _loading(
        self, points: Points
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray | float]:
        """That of the measured cells; and each cell's copy of the process, size and offset."""
        n = len(self._site)
        labels, label = labels_of(points)
        size = np.array([self._sizes.get(name, 1.0) for name in labels])[label]
        offset: np.ndarray | float = 0.0
        if self._variables:
            # A variable that was never measured has no scale, so its discrepancy is unknown.
            labels = labels[: len(self._variables)]
            unknown = label >= len(self._variables)
            offset = np.where(unknown, np.nan, 0)
            label = np.where(unknown, 0, label)
        rows = self._read.row
        loading = sparse.csr_array(
            (self._read.data * size[rows], (rows, label[rows] * n + self._latent)),
            shape=(len(points), len(labels) * n),
        )
        return loading, label, size, offset

    def layout(self, points: Points) -> Layout:
        settings = self._settings
        n = len(self._site)
        measured = len(self._problem.points)
        loading, label, size, offset = self._loading(points)
        sites = sites_of(points)
        moments = self._moments(np.hstack([sites[self._site], self._knots[self._knot]]))
        terms = [Term(loading, n, shared=len(self._counts) == 1)]
        if len(points) == measured:
            return Layout(moments, terms=terms)

        names = [f"{self._name}_sd", *(group.name for group in self._lengthscales)]
        # Scaling acts on the measured values alone, so given those both processes are the same.
        coordinates = coordinates_of(points)[measured:]
        new, read = place_knots(coordinates, PREDICTED[coordinates.shape[1] > 1])
        knots, position = np.unique(np.vstack([self._knots, new]), axis=0, return_inverse=True)
        position = position.ravel()
        entries = read.tocoo()
        rows = measured + entries.row
        curve = label[rows] * len(sites) + points.site[rows]
        to_cells = sparse.csr_array(
            (
                entries.data * size[rows],
                (rows, curve * len(knots) + position[len(self._knots) + entries.col]),
            ),
            shape=(len(points), terms[0].n_blocks * len(sites) * len(knots)),
        )
        grid = GridProcess(
            settings.code, settings.power, sites, knots, self._site, position[self._knot]
        )

        def draw(each: Sequence[Values], known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            return grid.draw(
                np.array([join([v[name] for name in names]) for v in each]), known, rng
            )

        return Layout(moments, offset, terms=terms, extension=Extension(draw, to_cells))
