"""Fitted on-site surrogates: their predictions and their part of the likelihood."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmcalib.backend.runtime.messages import counted
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.records import saved_as
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.data.sites import SiteInputs, locate_sites
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.emulators.basis.decomposition import stack_weights
from pmcalib.emulators.on_site.factors import SiteFactors
from pmcalib.emulators.on_site.site import Site, SiteOptions, gp_numbers
from pmcalib.emulators.source import PosteriorRegion, Surrogate
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.leave_out import LeftOut, predict_left_out
from pmcalib.likelihood.layout import Layout


@saved_as(
    domain="domain",
    x="x",
    sites="sites",
    options="options",
    tolerance="tolerance",
)
@dataclass(frozen=True, eq=False, repr=False)
class OnSiteSurrogate(Surrogate):
    """The core of `OnSiteEmulator`."""

    kind = "OnSiteEmulator"

    domain: Domain
    #: `(sites, controls)`, in natural units.
    x: np.ndarray
    sites: tuple[Site, ...]
    options: SiteOptions
    #: See `OnSiteEmulator.fit`.
    tolerance: float

    def __post_init__(self) -> None:
        domain = replace(self.domain, controls=SiteInputs(**vars(self.controls)))
        object.__setattr__(self, "domain", domain)

    def describe(self) -> tuple[list[str], list[str]]:
        runs = counted(sum(len(site.points) for site in self.sites), "run")
        chosen = Counter(words for phrases in self.describe_maps() for words in phrases)
        choices = [f"{words} at {counted(count, 'site')}" for words, count in chosen.items()]
        return [counted(len(self.sites), "site"), runs], choices

    def describe_maps(self) -> list[list[str]]:
        """What each site has chosen."""
        bare = replace(self.domain, controls=None)
        return [site.maps.describe(replace(bare, warp=site.warp)) for site in self.sites]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "factors"}

    @property
    def controls(self) -> Inputs:
        return self.domain.controls or NO_INPUTS

    @cached_property
    def factors(self) -> SiteFactors:
        return SiteFactors(
            [(p, s.points, s.weights[:, j]) for s in self.sites for j, p in enumerate(s.processes)]
        )

    def predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._predict(x, t, mapped=True)

    def _predict(
        self, x: np.ndarray, t: np.ndarray, *, mapped: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        unit = self.domain.parameters.encode(t)
        site = locate_sites(self.controls, self.x, x)
        mean, variance = np.empty((2, len(site), len(self.sites[0].basis.mean)))

        def fill(i: int, at: np.ndarray, gps: Iterator[Conditioned]) -> None:
            queries = self.sites[i].place(unit[at])
            weights = stack_weights([gp.predict(queries) for gp in gps], len(at))
            moments = self.sites[i].basis.predict(*weights)
            if mapped:
                mean[at], variance[at] = self.sites[i].maps.backward(queries, *moments)
            else:
                mean[at], variance[at] = moments

        self._each_site(site, fill)
        return mean, variance

    def _each_site(
        self, site: np.ndarray, visit: Callable[[int, np.ndarray, Iterator[Conditioned]], None]
    ) -> None:
        """Call `visit(i, where site == i, the GPs of site i)` for each site that occurs."""
        numbers = gp_numbers(self.sites)
        tasks = [
            (i, at, map(self.factors.conditioned, numbers[i]))
            for i, at in enumerate(split_by(site))
            if len(at)
        ]
        map_tasks(visit, tasks)

    def run_inputs(self) -> np.ndarray:
        x = np.repeat(self.controls.encode(self.x), [len(s.points) for s in self.sites], axis=0)
        unit = [s.points if s.warp is None else s.warp.backward(s.points) for s in self.sites]
        return np.hstack([x, np.vstack(unit)])

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        starts = np.cumsum([0, *(len(site.points) for site in self.sites)])
        site = np.searchsorted(starts, rows, side="right") - 1
        true, mean, variance, unseen = np.empty((4, len(rows), len(self.sites[0].basis.mean)))

        def fill(i: int, at: np.ndarray, gps: Iterator[Conditioned]) -> None:
            basis = self.sites[i].basis
            weights = self.sites[i].weights
            out = rows[at] - starts[i]
            folds = fold[starts[i] : starts[i + 1]]
            pairs = [predict_left_out(gp, weights[:, j], out, folds) for j, gp in enumerate(gps)]
            left = basis.left_out(weights[out], *stack_weights(pairs, len(at)))
            maps = self.sites[i].maps
            queries = self.sites[i].points[out]
            [true[at]] = maps.backward(queries, left.true)
            mean[at], variance[at], unseen[at] = maps.backward(queries, *left[1:4])  # type: ignore[arg-type]

        self._each_site(site, fill)
        return LeftOut(true, mean, variance, unseen)

    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        ends = [
            np.c_[s.basis.low, s.basis.high] if s.maps.extremes is None else s.maps.extremes
            for s in self.sites
        ]
        return np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]

    def why_one_theta(self) -> str | None:
        return None

    def exact_layout(self, points: Points) -> Layout:
        return self.layout(points, PosteriorRegion.exact(self.domain, points))

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        from pmcalib.emulators.on_site.by_unit import on_site_by_unit
        from pmcalib.emulators.on_site.layout import mapped_layout, site_layout

        matched = locate_sites(self.controls, self.x, points.x)
        typical = None
        sites = [self.sites[i] for i in matched]
        if region is not None and any(site.maps.transform for site in sites):
            theta = region.theta[:1].repeat(len(sites), axis=0)
            typical = self._predict(points.x, theta, mapped=False)[0]

        def inner(at: Points, region: PosteriorRegion | None) -> Layout:
            if at.unit is not None:
                return on_site_by_unit(self.domain, self.sites, self.factors, at, matched)
            return site_layout(
                self.domain, self.sites, self.factors, at, matched, region, self.tolerance
            )

        return mapped_layout(self.domain, sites, points, region, inner, typical)
