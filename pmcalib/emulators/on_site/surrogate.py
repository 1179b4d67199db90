"""Fitted on-site surrogates: their predictions and their part of the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.data.sites import SiteInputs, locate_sites
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.emulators.on_site.factors import SiteFactors
from pmcalib.emulators.on_site.site import Site, SiteOptions
from pmcalib.emulators.source import Focus, Surrogate
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.leave_out import LeftOut, leave_out
from pmcalib.likelihood.layout import Layout
from pmcalib.runtime.messages import counted
from pmcalib.runtime.parallel import map_tasks
from pmcalib.runtime.records import saved_as
from pmcalib.runtime.rows import split_by


@saved_as(domain="domain", x="x", sites="sites", options="options", tolerance="tolerance")
@dataclass(frozen=True, eq=False, repr=False)
class OnSiteSurrogate(Surrogate):
    """The core of `OnSiteEmulator`."""

    kind = "OnSiteEmulator"

    domain: Domain
    #: `(sites, controls)`, in natural units.
    x: np.ndarray
    sites: tuple[Site, ...]
    options: SiteOptions
    tolerance: float

    def __post_init__(self) -> None:
        domain = replace(self.domain, controls=SiteInputs(**vars(self.controls)))
        object.__setattr__(self, "domain", domain)

    def __repr__(self) -> str:
        runs = counted(sum(len(site.points) for site in self.sites), "run")
        return f"OnSiteEmulator({counted(len(self.sites), 'site')}; {runs}; {self.domain})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "factors"}

    @property
    def controls(self) -> Inputs:
        return self.domain.controls or NO_INPUTS

    @cached_property
    def factors(self) -> SiteFactors:
        return SiteFactors(
            [(p, s.points, s.weights[:, j]) for s in self.sites for j, p in enumerate(s.processes)]
        )

    def _by_site(
        self, site: np.ndarray, weights: Callable[[Conditioned, int, np.ndarray], Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outputs at rows of known `site`, from each GP's `weights(gp, site, rows)`."""
        mean, variance = np.empty((2, len(site), len(self.sites[0].basis.mean)))
        starts, factors = np.cumsum([0, *(len(s.processes) for s in self.sites)]), self.factors

        def fill(i: int, rows: np.ndarray) -> None:
            found = [weights(factors.conditioned(j), i, rows) for j in range(*starts[i : i + 2])]
            m, v = np.reshape(found, (-1, 2, len(rows))).transpose(1, 2, 0)
            basis = self.sites[i].basis
            mean[rows] = basis.mean + m @ basis.vectors.T
            variance[rows] = v @ basis.vectors.T**2 + basis.truncation_variance

        map_tasks(fill, [(i, rows) for i, rows in enumerate(split_by(site)) if len(rows)])
        return mean, variance

    def predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit, site = self.domain.parameters.encode(t), locate_sites(self.controls, self.x, x)
        return self._by_site(site, lambda gp, i, rows: gp.predict(unit[rows]))

    def run_inputs(self) -> np.ndarray:
        x = np.repeat(self.controls.encode(self.x), [len(s.points) for s in self.sites], axis=0)
        return np.hstack([x, np.vstack([site.points for site in self.sites])])

    def leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        starts = np.cumsum([0, *(len(site.points) for site in self.sites)])
        site = np.searchsorted(starts, rows, side="right") - 1

        def weights(gp: Conditioned, i: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own, precision = rows[at] - starts[i], gp.inverse.T @ gp.inverse
            residual, variance = leave_out(precision, gp.alpha, fold[starts[i] : starts[i + 1]])
            return residual[own], gp.process.variance * variance[own]

        shifted, variance = self._by_site(site, weights)
        true, centre, unseen = np.empty((3, *variance.shape))
        for i, at in enumerate(split_by(site)):
            basis = self.sites[i].basis
            true[at] = self.sites[i].weights[rows[at] - starts[i]] @ basis.vectors.T + basis.mean
            centre[at], unseen[at] = basis.mean, basis.truncation_variance
        return LeftOut(true, true - (shifted - centre), variance - unseen, unseen)

    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        bases = [site.basis for site in self.sites]
        return np.min([b.low for b in bases], axis=0), np.max([b.high for b in bases], axis=0)

    def layout(self, points: Points, focus: Focus | None) -> Layout:
        from pmcalib.emulators.on_site.layout import site_layout

        matched = locate_sites(self.controls, self.x, points.x)
        return site_layout(
            self.domain, self.sites, self.factors, points, matched, focus, self.tolerance
        )
