"""A fitted parallel partial GP: its predictions and its part of the likelihood."""

from dataclasses import dataclass, field

import numpy as np

from pmcalib.backend.runtime.messages import counted
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.many_sites.knots import ASSUMED_NOISE, has_many_sites
from pmcalib.emulators.maps.outputs import NO_MAPS, MappedSurrogate, OutputMaps
from pmcalib.emulators.ppgasp.algebra import Whitener
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.gp.leave_out import LeftOut, leave_out
from pmcalib.gp.process import Process
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise

# The most latent values in a likelihood, which has one for each shape at each site. Chosen by
# hand: the cost of a step grows as their cube.
_MOST_LATENT = 300
# A share of an output's variance below this is rounding.
_ROUNDING = 1e-6
# Queries are predicted this many at a time, which bounds the memory of their correlations.
_CHUNK = 2048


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
        for start in range(0, len(queries), _CHUNK):
            rows = slice(start, start + _CHUNK)
            weights, error[rows] = whitener.krige(queries[rows])
            np.matmul(weights, self.residuals, out=mean[rows])
        mean += self.mean
        return mean, np.outer(error, self.variance)

    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        """The error is the GP's, between sites, times ``S S' + diag(rest)`` between outputs.

        Errors at neighbouring outputs are alike, and would average away if they were taken as
        independent. So only the `rest` of the variance, which the shapes `S` leave, is white.
        """
        from pmcalib.emulators.kriging.layout import krige_sites
        from pmcalib.emulators.kriging.op import Pairs
        from pmcalib.emulators.maps.layout import Nodes

        n_sites = points.n_sites
        read = points.from_outputs(self.domain.index)
        nodes = Nodes(self.domain, points)
        if region is None:
            noise_variance = ASSUMED_NOISE * self.residuals.var(axis=0).sum() + 1e-300
            mean_precision = np.full(len(nodes.output), 1 / noise_variance)
            error_precision = np.full(n_sites, self.variance.sum() / noise_variance)
            n_measured = n_sites
        else:
            mean_precision = region.precision @ nodes.read
            error_precision = np.bincount(points.site, region.precision * (read @ self.variance))
            n_measured = len(np.unique(points.site[region.precision > 0]))
        many_measured = has_many_sites(points, region)
        shapes = self.shapes
        if allows(region, Shortcut.FEWER_SHAPES) and not many_measured:
            shapes = shapes[:, : max(1, _MOST_LATENT // max(1, n_measured))]

        outputs, output = np.unique(nodes.output, return_inverse=True)
        kriged = krige_sites(
            [Whitener(self.process, self.points).kriging_gp(self.residuals[:, outputs])],
            self.domain,
            points,
            region,
            pairs=Pairs(nodes.points.site, output),
            mean_precision=mean_precision[None],
            error_precision=error_precision[None],
            n_copies=max(1, shapes.shape[1]),
        )
        rest = self.variance - np.sum(shapes**2, axis=1)
        rest[rest < _ROUNDING * self.variance] = 0

        # At each site the white variance is `rest` times a `factor`. Unless that is all, it is also
        # times the GP's variance at the site or knot `slot`, which moves with theta.
        knots = kriged.knots
        slot: np.ndarray | None = np.arange(n_sites)
        factor = np.ones(n_sites)
        nugget = 0.0
        if knots is not None and many_measured:
            slot = None
            factor = knots.whole[0]
        elif knots is not None:
            slot = knots.basis[0].argmax(axis=1)
            factor = knots.whole[0] / knots.whole[0, knots.rows[slot]]
            nugget = self.process.nugget
        n_scales = 0 if slot is None else int(slot.max()) + 1

        def moments(values: Values) -> Moments:
            mean, error, variances = kriged.moments(values)
            return Moments(mean, [error], variances[:n_scales] + nugget if n_scales else None)

        loading = basis_loading(read @ shapes, points.site, n_sites)
        white = (read @ rest) * factor[points.site]
        layout = Layout(
            moments,
            read @ self.mean,
            nodes.read,
            [Term(loading, kriged.block_size, shared=True)],
            white_noise(white, None if slot is None else slot[points.site]),
            approximations=self._fewer_shapes(shapes),
        )
        return kriged.complete(layout)

    def _fewer_shapes(self, kept: np.ndarray) -> tuple[Approximation, ...]:
        """The record of keeping only these leading shapes, if there are others."""
        if kept.shape == self.shapes.shape:
            return ()
        what = (
            f"The emulator's errors are correlated between outputs along {kept.shape[1]} of its "
            f"{self.shapes.shape[1]} shapes"
        )
        lost = (np.sum(self.shapes**2) - np.sum(kept**2)) / self.variance.sum()
        error = f"another {100 * lost:.2g}% of their variance counts as independent"
        return (Approximation(Shortcut.FEWER_SHAPES, what, error),)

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
