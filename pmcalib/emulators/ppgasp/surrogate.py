"""A fitted parallel partial GP: its predictions and its part of the likelihood."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.outputs import NO_MAPS, MappedSurrogate, OutputMaps
from pmcalib.emulators.ppgasp.algebra import Whitener
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.gp.leave_out import LeftOut, leave_out
from pmcalib.gp.process import Process
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise

# In a likelihood, the most products of a shape and a site.
_MOST_LATENT = 300


@saved_as(
    domain="domain",
    process="process",
    points="points",
    mean="mean",
    variance="variance",
    residuals="residuals",
    shapes="shapes",
    maps=Key("maps", since=2),
)
@dataclass(frozen=True, eq=False, repr=False)
class PPGaSPSurrogate(MappedSurrogate):
    """The core of `PPGaSPEmulator`."""

    kind = "PPGaSPEmulator"

    domain: Domain
    process: Process
    #: `(runs, inputs)` on the unit cube: the encoded controls, then the parameters.
    points: np.ndarray
    #: `(outputs,)`: each output's constant and process variance.
    mean: np.ndarray
    variance: np.ndarray
    #: `(runs, outputs)`: the runs less `mean`.
    residuals: np.ndarray
    #: `(outputs, shapes)`: the part of the process covariance that outputs share is `S S'`.
    shapes: np.ndarray
    maps: OutputMaps = field(default=NO_MAPS, kw_only=True)

    def describe(self) -> tuple[list[str], list[str]]:
        return [counted(len(self.points), "run")], self.maps.describe(self.domain)

    def latent_predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        domain = self.domain
        process = self.process
        queries = domain.place(x, t)
        whitener = Whitener(process, self.points)
        mean = np.empty((len(queries), len(self.mean)))
        error = np.empty(len(queries))
        for start in range(0, len(queries), 2048):
            rows = slice(start, start + 2048)
            weights, error[rows] = whitener.krige(queries[rows])
            np.matmul(weights, self.residuals, out=mean[rows])
        mean += self.mean
        return mean, np.outer(error, self.variance)

    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        from pmcalib.emulators.by_site.kriging import at_queries, parallel_partial
        from pmcalib.emulators.many_sites.knots import has_many_sites
        from pmcalib.emulators.many_sites.new_sites import has_many_new_sites
        from pmcalib.emulators.maps.placement import place
        from pmcalib.emulators.ppgasp.many_sites import many_sites_layout
        from pmcalib.emulators.ppgasp.op import Kriging, pack_runs

        n = points.n_sites
        runs = len(self.points)
        # Errors at neighbouring outputs are alike. Taken as independent, they would average away.
        measured = n if region is None else len(np.unique(points.site[region.precision > 0]))
        shapes = self.shapes
        if allows(region, Shortcut.FEWER_SHAPES):
            shapes = shapes[:, : max(1, _MOST_LATENT // max(1, measured))]
        taken = []
        if shapes.shape != self.shapes.shape:
            what = (
                f"The emulator's errors are correlated between outputs along {shapes.shape[1]} of "
                f"its {self.shapes.shape[1]} shapes"
            )
            lost = (np.sum(self.shapes**2) - np.sum(shapes**2)) / self.variance.sum()
            error = f"another {100 * lost:.2g}% of their variance counts as independent"
            taken.append(Approximation(Shortcut.FEWER_SHAPES, what, error))
        if (many := has_many_sites(points, region)) or has_many_new_sites(points, region):
            layout = many_sites_layout(self, self.shapes if many else shapes, points, region)
            if layout is not None:
                return layout if many else layout.listing(*taken)
        job = f"A PP-GaSP emulator of {runs} runs at {len(points)} outputs and sites"
        job += ", each with its own `Varying` parameter," * (points.unit is not None)
        instead = "Use fewer at a time."
        if points.unit is None and not allows(region, Shortcut.EMULATOR_KNOTS):
            instead = "Leave out `approximate=False`, or use fewer at a time."
        require_memory(72.0 * runs * len(points) + 32.0 * n * n, job, instead)
        whitener = Whitener(self.process, self.points)
        read = points.from_outputs(self.domain.index)
        solved = (read @ self.residuals.T) @ whitener.contrast.T @ whitener.contrast
        columns = points.site[:, None] * runs + np.arange(runs)
        mean_map = sparse.csr_array(
            (solved.ravel(), columns.ravel(), np.arange(len(points) + 1) * runs),
            shape=(len(points), n * runs),
        )
        rest = self.variance - np.sum(shapes**2, axis=1)
        rest[rest < 1e-6 * self.variance] = 0
        term = Term(basis_loading(read @ shapes, points.site, n), n, shared=True)
        sites, shifts, placed = place(self.domain, points)
        buffer = pack_runs(self.process, self.points, whitener, sites, shifts)
        function = partial(parallel_partial, self.process, self.points, whitener)
        by_site = at_queries(self.domain, points, function, [(n, runs), (n, n), (n,)])

        def moments(values: Values) -> Moments:
            if points.unit is None:
                cross, error, diagonal, _ = Kriging().run(placed(values["theta"]), buffer)
            else:
                cross, error, diagonal = (own.ravel() for own in by_site(values))
            return Moments(cross, [error], diagonal)

        white = white_noise(read @ rest, points.site) if len(rest) > 1 else None
        return Layout(moments, read @ self.mean, mean_map, [term], white).listing(*taken)

    def why_one_theta(self) -> str | None:
        return None

    def latent_range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean + self.residuals.min(axis=0), self.mean + self.residuals.max(axis=0)

    def latent_inputs(self) -> np.ndarray:
        return self.points

    def latent_leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        contrast = Whitener(self.process, self.points).contrast
        solved = contrast.T @ (contrast @ self.residuals)
        residual, error = leave_out(contrast.T @ contrast, solved, fold)
        true = self.mean + self.residuals[rows]
        return LeftOut(true, true - residual[rows], np.outer(error[rows], self.variance))
