"""The sd and lengthscales of a GP discrepancy: their names, units and default priors.

Each label or variable among the outputs has an independent *copy* of the process. Variables have an
sd each. Plain labels share one, times a size that is in proportion to their noise.

The jointly robust prior (Gu 2019) is on positive *terms*: one for each input, and one for each sd.
With `n` places in `p` inputs, and ``spacing = n^(-1/p)``,

    lengthscale = spacing * (the input's range) / term
    sd = (the typical sd of the noise) / sqrt(term)
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.discrepancies.gasp.index_knots import coordinates_of, labels_of, sites_of
from pmcalib.discrepancies.gasp.robust_prior import jointly_robust
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Values
from pmcalib.priors.declaration import Priors

# A search starts with this term for each sd, which is then near twice the noise's. Chosen by hand.
_FIRST_SD_TERM = 0.3


class _Lengthscales(NamedTuple):
    """One of the two vectors of lengthscales, with the measured range of each input."""

    name: str
    dims: dict[str, tuple[str, ...]]
    ranges: np.ndarray


class Hyperparameters:
    """Those of one discrepancy, whose names begin with `name`.

    Attributes
    ----------
    ranges : (inputs,)
        Of the controls, and then of the index's coordinates.
    variables : tuple of str
        The measured output variables, if there are any. Each has an sd of its own.
    counts : (sds,) int
        How many measurements each sd serves.
    label_sizes : dict
        The factor on each labelled output's discrepancy: its noise beside the typical noise.
    """

    def __init__(self, problem: Problem, name: str, n_places: int) -> None:
        self._problem = problem
        self.name = name
        points = problem.points
        controls = points.controls
        self._groups = []
        # An input that the measurements do not vary takes the simulator's range.
        if controls.encoded_names:
            ranges = _ranges(sites_of(points), controls.encoded_width)
            dims = {"control": controls.encoded_names}
            self._groups.append(_Lengthscales(f"{name}_lengthscale", dims, ranges))
        if points.index and points.index.axis_names:
            index = problem.domain.index or points.index
            whole = _ranges(index.numeric().coordinates, 1.0)
            ranges = _ranges(coordinates_of(points), whole)
            dims = {"coordinate": points.index.axis_names}
            self._groups.append(_Lengthscales(f"{name}_index_lengthscale", dims, ranges))
        self.ranges = join([group.ranges for group in self._groups])
        self._spacing = n_places ** (-1 / max(1, len(self.ranges)))

        # The discrepancy is measured against typical noise, so only the weights' ratios matter.
        noise = problem.noise
        self.variables = points.index.variables if points.index else ()
        labels, label = labels_of(points)
        label = label[noise.cell]
        which_sd = label if self.variables else np.zeros_like(label)
        self.counts = np.bincount(which_sd)
        log_noise = np.log(noise.variance) / 2
        self._noise_unit = np.exp(np.bincount(which_sd, log_noise) / self.counts)
        self._noise_shares = np.zeros((len(self.counts), noise.n_groups))
        np.add.at(self._noise_shares, (which_sd, noise.group), 1 / self.counts[which_sd])
        relative = log_noise - np.log(self._noise_unit)[which_sd]
        sizes = np.exp(np.bincount(label, relative) / np.bincount(label))
        self.label_sizes = dict(zip(labels, sizes, strict=True))

    def sd(self, values: Values) -> Value:
        """A number, or one for each of several variables."""
        return values[f"{self.name}_sd"]

    def lengthscales(self, values: Values) -> Value:
        """`(inputs,)`."""
        return join([values[group.name] for group in self._groups])

    def typical_noise(self, values: Values) -> Value:
        """The geometric mean of the noise's sd, for each variable if there are several."""
        scales = values[self._problem.noise_name]
        if self._noise_shares.size == 1:
            return scales * self._noise_unit[0]
        return self._noise_unit * (scales**self._noise_shares).prod(axis=1)

    def each(self, value: Value) -> list[Value]:
        """One for each sd, from a value such as `sd` or `typical_noise`."""
        n_sds = len(self.counts)
        return [value] if n_sds == 1 else [value[i] for i in range(n_sds)]

    def ridges(self, values: Values, n_places: int, scaling: float | None) -> list[Value]:
        """For each sd, the `v` of `scaled_op`, which is ``n_places * sd^2 / scaling``.

        For a copy with `n` measurements, Gu and Wang's default scaling is
        ``sqrt(n * |ranges / lengthscales|) * sd / noise_sd``.
        """
        sds = self.each(self.sd(values))
        if scaling is not None:
            return [sd**2 * (n_places / scaling) for sd in sds]
        squared_norm = 1.0
        if len(self.ranges):
            squared_norm = ((self.ranges / self.lengthscales(values)) ** 2).sum()
        noises = self.each(self.typical_noise(values))
        n_measurements = self.counts * len(self.counts) / len(self.label_sizes)
        return [
            sd * noise * squared_norm**-0.25 * (n_places / np.sqrt(n))
            for sd, noise, n in zip(sds, noises, n_measurements, strict=True)
        ]

    def loading(self, points: Points, to_cells: sparse.csr_array) -> sparse.csr_array:
        """`(cells, copies * places)`, from weights `(the first cells, places)` for one copy."""
        labels, copy = labels_of(points)
        size = np.array([self.label_sizes.get(name, 1.0) for name in labels])[copy]
        n_copies = len(self.variables) or len(labels)
        copy = np.where(copy < n_copies, copy, 0)
        entries = to_cells.tocoo()
        cell = entries.row
        width = to_cells.shape[1]
        return sparse.csr_array(
            (entries.data * size[cell], (cell, copy[cell] * width + entries.col)),
            shape=(len(points), n_copies * width),
        )

    def noise_precision(self, values: Values) -> np.ndarray:
        """`(cells,)`, summed over replicates."""
        noise = self._problem.noise
        scales = np.ravel(values[self._problem.noise_name])
        return np.bincount(noise.cell, 1 / (noise.variance * scales[noise.group] ** 2))

    def signal(self, values: Values) -> np.ndarray:
        """The process variance over the noise's, `(cells,)`."""
        points = self._problem.points
        sizes = self.loading(points, sparse.csr_array(np.ones((len(points), 1))))
        sds = sizes @ np.broadcast_to(self.sd(values), sizes.shape[1])
        return sds**2 * self.noise_precision(values)

    def declare(self, priors: Priors, shape: float, rate: float, start: np.ndarray | None) -> None:
        """Declare them all. Those that the user gives a prior have no term.

        `shape` and `rate` are those of `jointly_robust`. `start` has the lengthscales from which to
        search for the mode, if not the usual ones.
        """
        sd_name = f"{self.name}_sd"
        several = len(self.variables) > 1
        free = {group.name for group in self._groups if priors.given(group.name) is None}
        is_free = [group.name in free for group in self._groups for _ in group.ranges]
        # By default a search starts at half of each range, or at twice the spacing if that is more.
        guess = np.full(len(self.ranges), min(0.5, 2 * self._spacing))
        if start is not None:
            guess = self._spacing * self.ranges / start
        guess = guess[is_free]
        sd_terms = slice(len(guess), None) if several else len(guess)
        if priors.given(sd_name) is None:
            guess = np.append(guess, np.full(len(self.counts), _FIRST_SD_TERM))
        if len(guess):
            dist = jointly_robust(shape, rate, np.log(guess))
            log_terms = priors.sample(f"{self.name}_log_terms", dist)

        # A search for the mode also asks for a default, to stand in for the user's own variable.
        def default_sd() -> Value:
            if priors.given(sd_name) is not None:
                return pm.HalfNormal.dist(self._problem.spread())
            noise = self.typical_noise(priors.values)
            if noise.ndim and not several:
                noise = noise[0]
            return pt.exp(-0.5 * log_terms[sd_terms]) * noise

        def default_lengthscales(group: _Lengthscales, first: int) -> Value:
            if group.name not in free:
                return pm.LogNormal.dist(np.log(group.ranges / 2), 1.0)
            terms = slice(first, first + len(group.ranges))
            return pt.exp(-log_terms[terms]) * (group.ranges * self._spacing)

        priors.declare(sd_name, default_sd, dims={"output": self.variables} if several else None)
        first = 0
        for group in self._groups:
            priors.declare(group.name, partial(default_lengthscales, group, first), dims=group.dims)
            if group.name in free:
                first += len(group.ranges)


def _ranges(points: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """The range of each column, or `otherwise` for one that is constant."""
    ranges = np.ptp(points, axis=0)
    return np.where(ranges > 0, ranges, otherwise)
