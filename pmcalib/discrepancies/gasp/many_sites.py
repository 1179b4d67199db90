"""A GP discrepancy at so many sites that it goes through knots among them."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.types import Value
from pmcalib.data.points import Points
from pmcalib.discrepancies.gasp.knots import coordinates_of, place_knots, sites_of
from pmcalib.discrepancies.gasp.part import PREDICTED, GaSPPart
from pmcalib.discrepancies.gasp.resolution import ALIKE, Mode, Resolution
from pmcalib.discrepancies.gasp.scaled_knots import scaled_at_knots
from pmcalib.discrepancies.gasp.site_knots import Remainder, SiteKnots, likeness
from pmcalib.likelihood.draws import blockwise, multiply
from pmcalib.likelihood.layout import Extension, Layout, Term, Values, pick_rows

# A prediction thins the index, if it must, to stay near this many pairs of a site and a knot.
_MOST_NEW = 100_000


class ManySitesPart(GaSPPart):
    """It has the parameters and priors of the exact part, and is that one if it has no knots."""

    def _prepare(self) -> None:
        settings = self._settings
        self._resolution = Resolution(
            settings.code, settings.power, self._places, self._ranges, settings.n_site_knots
        )

    @property
    def is_provisional(self) -> bool:
        return self._resolution.knots is not None

    def refine(
        self, values: Values, log_density: float, pull: np.ndarray, precision: np.ndarray
    ) -> bool:
        problem = self._problem
        noise = self._problem.noise
        layout = self.layout(problem.points)
        points = len(self._places)
        [term] = layout.terms
        [covariance] = layout.moments(values).covariances
        loading = term.loading[noise.cell]
        none = np.empty((1, 0))
        inverse = 1 / (noise.variance * np.ravel(values[problem.noise_name])[noise.group] ** 2)
        variances = np.reshape(values[f"{self._name}_sd"], (-1, 1)) ** 2
        weights = np.mean(variances * (inverse @ loading**2).reshape(-1, points), axis=0)
        pulled = term.gather(np.bincount(noise.cell, pull)[:, None], none)
        fit = term.spread(blockwise(multiply, term, covariance, pulled), none)[noise.cell, 0]

        lengthscales = self._lengths(values)
        pull = pull @ loading
        information = precision @ loading**2
        alike = self._likeness(pull, information, lengthscales)
        squares = pull[information > 0] ** 2 / information[information > 0]
        excess = (squares.mean() - 1) * np.sqrt(len(squares) / 2)
        mode = Mode(log_density, lengthscales, weights, inverse @ fit**2, *alike, excess)
        return self._resolution.refine(mode)

    def _likeness(
        self, pull: np.ndarray, information: np.ndarray, lengthscales: np.ndarray
    ) -> tuple[float, float]:
        """Those of a `Mode`, from the leave-one-out residuals at each copy's places."""
        copy, at = np.divmod(seen := np.flatnonzero(information), len(self._places))
        residuals = pull[seen] / np.sqrt(information[seen])
        places = self._places[at]
        # Neighbouring knots of one curve share measurements, so only other sites are compared.
        group = copy * len(self._knots) + self._knot[at]
        knots = self._resolution.knots

        def alike() -> float:
            units = self._ranges, lengthscales
            return max(likeness(places / unit, group, residuals) for unit in units)

        if (before := alike()) < ALIKE or knots is None:
            return before, 0.0
        for rows in split_by(copy):
            basis = knots.basis[at[rows]]
            residuals[rows] -= basis @ np.linalg.lstsq(basis.T @ basis, residuals[rows] @ basis)[0]
        return before, alike()

    def _start(self) -> np.ndarray | None:
        return self._resolution.start

    def check(self, values: Values) -> None:
        super().check(values)
        if self._resolution.is_coarse:
            warn(
                f"The {self._name.replace('_', ' ')} has finer detail than its "
                f"{len(self._resolution.knots or ())} knots among the sites can follow. That "
                "detail will pass for noise, and intervals may be too narrow. Raise "
                "`n_site_knots`, at a cost cubic in it, or use fewer sites."
            )

    def _lengths(self, values: Values) -> np.ndarray:
        return join([values[group.name] for group in self._lengthscales])

    def _scaled(self, places: np.ndarray, count: float) -> Callable[[Value], Sequence[Value]]:
        if (knots := self._resolution.knots) is None:
            return super()._scaled(places, count)
        own = self._settings
        return scaled_at_knots(own.code, own.power, knots, self._ranges, count, own.scaling).run

    def layout(self, points: Points) -> Layout:
        if (knots := self._resolution.knots) is None:
            return super().layout(points)
        loading, label, size, offset = self._loading(points)
        term = Term(loading, len(knots), len(self._counts) == 1, basis=knots.basis)
        extension = self._extension(knots, points, loading, label, size)
        return Layout(
            self._moments(knots.places[knots.rows]), offset, None, [term], None, extension
        )

    def _extension(
        self,
        knots: SiteKnots,
        points: Points,
        loading: sparse.csr_array,
        label: np.ndarray,
        size: np.ndarray,
    ) -> Extension:
        measured = len(self._problem.points)
        n = len(knots.places)
        coordinates = coordinates_of(points)[measured:]
        count = PREDICTED[coordinates.shape[1] > 1]
        count = min(count, max(len(self._knots), _MOST_NEW // points.n_sites))
        index, read = place_knots(coordinates, count)
        rows = measured + (entries := read.tocoo()).row
        pairs, new = np.unique(points.site[rows] * len(index) + entries.col, return_inverse=True)
        site, knot = np.divmod(pairs, max(1, len(index)))
        copies = loading.shape[1] // n
        width = n + len(pairs)
        to_cells = sparse.csr_array(
            (entries.data * size[rows], (rows, label[rows] * width + n + new)),
            shape=(len(points), copies * width),
        )
        known = (width * np.arange(copies)[:, None] + np.arange(n)).ravel()
        remainder = Remainder(knots, np.hstack([sites_of(points)[site], index[knot]]))
        return Extension(
            partial(self._draw, remainder), to_cells + loading @ pick_rows(known, copies * width)
        )

    def _draw(
        self,
        remainder: Remainder,
        each: Sequence[Values],
        known: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        sds = np.array([np.ravel(values[f"{self._name}_sd"]) for values in each])
        return remainder.draw(sds, np.array([*map(self._lengths, each)]), known, rng)
