"""What the emulators share that put an independent GP on each basis weight."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.basis.decomposition import Basis, stack_weights
from pmcalib.emulators.maps.outputs import NO_MAPS, MappedSurrogate, OutputMaps
from pmcalib.emulators.source import PosteriorRegion, allows
from pmcalib.gp.conditioning import (
    Conditioned,
    condition,
    excess_variance,
    in_single_precision,
    shorten,
)
from pmcalib.gp.leave_out import LeftOut, predict_left_out
from pmcalib.gp.process import Process
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise

# Multiplications per evaluation below which the exact variance is cheap enough as it is.
CHEAP = 2e5
_N_TARGETS = 256
# How much too large a shortened variance may be, as a share of the exact variance plus the noise.
_TOLERANCE = 0.1
_N_FAR = 96
# The search for the mode takes the variance from this many runs, which must be spread out.
_N_PILOT = 256
# Up to this many components times runs cubed, the exact GPs take a second or so to factorise.
_AFFORDABLE = 2e10


def basis_layout(
    basis: Basis,
    domain: Domain,
    points: Points,
    weights: Callable[[Values], Sequence[Value]],
    *,
    independent_sites: bool = False,
) -> Layout:
    """The layout of a basis whose `weights` give a mean `(vectors, sites)` and its covariances."""
    read = points.from_outputs(domain.index)
    n = points.n_sites
    loading = basis_loading(read @ basis.vectors, points.site, n)
    terms = [Term(loading, 1 if independent_sites else n)]
    fixed = []
    if basis.leftover.size:
        terms.append(Term(basis_loading(read @ basis.leftover, points.site, n), 1, shared=True))
        fixed.append(np.ones(1))

    def moments(values: Values) -> Moments:
        mean, covariance = weights(values) if basis.vectors.size else (np.empty(0),) * 2
        return Moments(mean, [covariance, *fixed])

    white = white_noise(read @ basis.white)
    return Layout(moments, read @ basis.mean, loading, terms, white)


@dataclass(frozen=True, eq=False, repr=False)
class BasisSurrogate(MappedSurrogate):
    """Principal components of the outputs, with a GP for the weight of each."""

    domain: Domain
    basis: Basis
    #: `(runs, inputs)` : the encoded controls and then the parameters, through `Domain.place`.
    points: np.ndarray
    #: `(runs, components)`.
    weights: np.ndarray
    processes: tuple[Process, ...]
    maps: OutputMaps = field(default=NO_MAPS, kw_only=True)
    #: `(runs, components)`: each weight's `Conditioned.noise`, if the simulator is stochastic.
    noise: np.ndarray | None = field(default=None, kw_only=True)

    #: Multiplications per evaluation beyond which the variance comes from fewer runs.
    exact_up_to: ClassVar[float] = 15 * CHEAP

    def describe(self) -> tuple[list[str], list[str]]:
        sizes = [counted(len(self.points), "run"), counted(self.n_basis, "basis vector")]
        return sizes, self.maps.describe(self.domain)

    @property
    def n_basis(self) -> int:
        """The number of basis vectors kept."""
        return len(self.processes)

    @property
    def vectors(self) -> np.ndarray:
        """The basis vectors on the outputs' own grid. Aligned ones are taken about the mean run."""
        basis = self.basis
        alignment = self.maps.alignment
        if alignment is None:
            return basis.vectors
        up, down = (
            alignment.backward(basis.mean + step * basis.vectors.T)[0] for step in (0.01, -0.01)
        )
        return (up - down).T / 0.02

    def widened(self, factors: np.ndarray, maps: OutputMaps) -> Self:
        """With these maps, and each output's variance times its block's one of the `factors`."""
        basis = self.basis
        pairs = zip(self.processes, factors[np.abs(basis.vectors).argmax(axis=0)], strict=True)
        processes = tuple(replace(p, variance=p.variance * float(factor)) for p, factor in pairs)
        leftover = basis.leftover * np.sqrt(factors)[:, None]
        basis = replace(basis, leftover=leftover, white=basis.white * factors)
        return replace(self, basis=basis, processes=processes, maps=maps)

    @abstractmethod
    def predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, `(queries, components)`, at points of the unit cube."""

    def latent_predict(self, x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        queries = self.domain.place(x, t)
        weights = self.predict_weights(queries) if self.n_basis else stack_weights([], len(queries))
        return self.basis.predict(*weights)

    def condition(self, j: int, rows: np.ndarray | slice = slice(None)) -> Conditioned:
        """Component `j`, given these runs."""
        noise = self.noise_of(j, rows)
        return condition(self.processes[j], self.points[rows], self.weights[rows, j], noise)

    def noise_of(self, j: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray | float:
        """`Conditioned.noise` of component `j` at these runs."""
        return 0.0 if self.noise is None else self.noise[rows, j]

    def latent_leave_out(self, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
        left = self.basis.left_out(self.weights[rows], *self.leave_weights_out(rows, fold))
        if self.noise is None:
            return left
        noise = self._noise_variance(rows)
        return left._replace(noise=noise @ self.basis.vectors.T**2)

    def _noise_variance(self, rows: np.ndarray) -> np.ndarray:
        noise = np.zeros((len(rows), self.n_basis)) if self.noise is None else self.noise[rows]
        return noise * [process.variance for process in self.processes]

    def leave_weights_out(
        self, rows: np.ndarray, fold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`predict_weights` at the runs `rows`, by GPs on all the runs outside each one's fold.

        The variances include the runs' own noise.
        """
        predictions = self.each_component(
            lambda j: predict_left_out(self.condition(j), self.weights[:, j], rows, fold)
        )
        return stack_weights(predictions, len(rows))

    def latent_inputs(self) -> np.ndarray:
        return self.points

    def latent_range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.low, self.basis.high

    def each_component[T](self, function: Callable[[int], T]) -> list[T]:
        return map_tasks(function, [(j,) for j in range(self.n_basis)])

    @abstractmethod
    def _search_rows(self) -> np.ndarray:
        """The runs that serve the search for the mode. Any leading part of them is spread out."""

    def _rows_for(self, j: int, points: Points, region: PosteriorRegion) -> np.ndarray:
        """The runs on which the likelihood conditions component `j`."""
        return np.arange(len(self.points))

    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        if region is None:
            gps = self.each_component(partial(self.condition, rows=self._search_rows()))
            if points.n_sites * sum(gp.inverse.size for gp in gps) / 2 > 5 * CHEAP:
                gps = [gp.cut(_N_PILOT) for gp in gps]
            return self._smooth_layout(gps, points, region)

        def prepare(j: int) -> tuple[Conditioned, float]:
            gp = self.condition(j, self._rows_for(j, points, region))
            error = 0.0
            if len(gp.points) < len(self.points):
                targets, floor = self._judged(j, points, region, region.theta)
                error = float(np.sqrt(gp.predict(targets)[1].mean() / floor))
            return self._shortened(gp, j, points, region), error

        prepared = self.each_component(prepare)
        gps = [gp for gp, _ in prepared]
        taken = []
        if any(len(gp.points) < len(self.points) for gp in gps):
            taken.append(self._nearby_runs(gps, max(error for _, error in prepared)))
        if any(len(gp.inverse) < len(gp.points) for gp in gps):
            rank = np.mean([len(gp.inverse) for gp in gps])
            what = f"The emulator's variance comes from {rank:.0f} of its runs, on average"
            taken.append(Approximation(Shortcut.SHORT_VARIANCE, what))
        cost = sum(gp.inverse.size for gp in gps) / 2
        wanted = Shortcut.SINGLE_PRECISION in region.allowed and points.unit is None
        if wanted and points.n_sites < 3 and cost > 5 * CHEAP:
            targets = self._targets(points, region.theta)
            gps = map_tasks(in_single_precision, [(gp, targets) for gp in gps])
            if any(gp.inverse.dtype == np.float32 for gp in gps):
                what = "The emulator's variance is computed in single precision"
                taken.append(Approximation(Shortcut.SINGLE_PRECISION, what))
        return self._smooth_layout(gps, points, region).listing(*taken)

    def _nearby_runs(self, gps: Sequence[Conditioned], sd_ratio: float) -> Approximation:
        """The record of `gps` on some of the runs, whose sd is `sd_ratio` times the noise's."""
        n_runs = len(self.points)
        most = max(len(gp.points) for gp in gps)
        what = f"The emulator is conditioned on at most {most} of its {n_runs} runs"
        if self.n_basis * n_runs**3 <= _AFFORDABLE:
            return Approximation(Shortcut.NEARBY_RUNS, what)
        error = (
            "its sd about the posterior, which the likelihood includes and more runs could only "
            f"lower, is at most {sd_ratio:.2g} times what noise leaves in a basis weight"
        )
        return Approximation(Shortcut.NEARBY_RUNS, what, error)

    def _smooth_layout(
        self, components: Sequence[Conditioned], points: Points, region: PosteriorRegion | None
    ) -> Layout:
        """The layout of GPs on fixed runs."""
        from pmcalib.emulators.basis.op import local_gp, pack_components
        from pmcalib.emulators.by_site.kriging import at_queries, predict_jointly
        from pmcalib.emulators.many_sites.knots import has_many_sites
        from pmcalib.emulators.many_sites.new_sites import has_many_new_sites
        from pmcalib.emulators.maps.placement import place

        n = points.n_sites
        many = self.n_basis and (
            has_many_sites(points, region) or has_many_new_sites(points, region)
        )
        if many and (layout := self._many_sites_layout(components, points, region)):
            return layout
        job = f"The emulator's covariance between {n} sites"
        instead = "Use fewer sites at a time."
        if points.unit is not None:
            job += ", each with its own `Varying` parameter,"
            instead = "Use fewer sites or units, or else an `OnSiteEmulator` or a `Simulator`."
        elif not allows(region, Shortcut.EMULATOR_KNOTS):
            instead = "Leave out `approximate=False`, or use fewer sites at a time."
        require_memory(32.0 * self.n_basis * n * n, job, instead)
        if points.unit is not None:
            shapes = [(self.n_basis, n), (self.n_basis, n, n)]
            weights = at_queries(self.domain, points, partial(predict_jointly, components), shapes)
            return self._layout_of(points, lambda values: [w.ravel() for w in weights(values)])
        sites, shifts, placed = place(self.domain, points)
        buffer = pack_components(components, sites, shifts) if components else np.empty(0)
        return self._layout_of(points, lambda values: local_gp(placed(values["theta"]), buffer))

    def _many_sites_layout(
        self, components: Sequence[Conditioned], points: Points, region: PosteriorRegion | None
    ) -> Layout | None:
        from pmcalib.emulators.basis.many_sites import errors_of, many_sites_layout
        from pmcalib.emulators.many_sites.interpolated_mean import trials_for
        from pmcalib.emulators.many_sites.knots import PILOT_NOISE
        from pmcalib.emulators.many_sites.new_sites import find_knots
        from pmcalib.emulators.maps.placement import place

        if region is None:
            precision = np.tile(
                1 / (PILOT_NOISE * self.weights.var(axis=0).sum()), (self.n_basis, points.n_sites)
            )
        else:
            seen = region.precision * (points.from_outputs(self.domain.index) @ self.vectors).T ** 2
            precision = np.array([np.bincount(points.site, own) for own in seen])
        by_site = partial(self._layout_of, points, independent_sites=True)
        knots = find_knots(errors_of(components, precision), self.domain, points, region)
        placement = place(self.domain, points)
        trials = trials_for(self.domain, points, region)
        return knots and many_sites_layout(components, knots, placement, precision, trials, by_site)

    def _layout_of(
        self,
        points: Points,
        weights: Callable[[Values], Sequence[Value]],
        *,
        independent_sites: bool = False,
    ) -> Layout:
        """`basis_layout`, through the alignment if there is one."""
        from pmcalib.emulators.basis.aligned_op import aligned_layout

        basis = self.basis
        domain = self.domain
        alignment = self.maps.alignment
        if alignment is None:
            return basis_layout(basis, domain, points, weights, independent_sites=independent_sites)
        output = points.from_outputs(domain.index).indices
        size = 1 if independent_sites else points.n_sites
        return aligned_layout(basis, alignment, points.site, output, weights, size)

    def _targets(self, points: Points, theta: np.ndarray) -> np.ndarray:
        """Pairs of a site and a theta, as the GPs see them, that cover both sets."""
        n = points.n_sites
        turn, site = np.divmod(np.arange(max(n, min(_N_TARGETS, n * len(theta)))), n)
        return self.domain.place(points.x[site], theta[(turn + 7 * site) % len(theta)])

    def _shortens(self, n_runs: int, points: Points, region: PosteriorRegion) -> bool:
        """Whether the variance of a GP on so many runs is to come from fewer."""
        from pmcalib.emulators.many_sites.knots import has_many_sites

        if Shortcut.SHORT_VARIANCE not in region.allowed or points.unit is not None:
            return False
        cost = self.n_basis * points.n_sites * n_runs**2 / 2
        return cost > self.exact_up_to and not has_many_sites(points, region)

    def _shortened(
        self, full: Conditioned, j: int, points: Points, region: PosteriorRegion
    ) -> Conditioned:
        """Component `j`, with a variance from as few runs as will do."""
        if not self._shortens(len(full.points), points, region):
            return full
        targets, floor = self._judged(j, points, region, region.theta)
        # Elsewhere in the box, the variance need only stay small beside the misfit: one as large
        # as that would make a false mode.
        p = self.domain.parameters
        unit = np.random.default_rng(0).random((_N_FAR, len(p)))
        unit[::2] = unit[::2].round()  # the corners, where it is greatest
        box = p.from_unit(unit)
        far = self._targets(points, box)[: max(_N_FAR, points.n_sites)]
        centres = self._targets(points, region.theta[:1])[np.arange(len(far)) % points.n_sites]
        misfit = full.predict(far)[0] - full.predict(centres)[0]
        floors = np.append(np.full(len(targets), floor), floor + (0.3 * misfit) ** 2)
        return shorten(full, np.vstack([targets, far]), floors, _TOLERANCE)

    def _judged(
        self, j: int, points: Points, region: PosteriorRegion, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Targets over `theta`, and the variance that noise alone gives weight `j` at each."""
        targets = self._targets(points, theta)
        vector = points.from_outputs(self.domain.index) @ self.vectors[:, j]
        # An error that all the sites share is seen by all the measurements at once.
        return targets, np.array(1 / (region.precision @ vector**2 + 1e-300))

    def why_one_theta(self) -> str | None:
        reason = (
            "algorithm='paper' has no gradient to move the units by. Use the default algorithm."
        )
        return reason if self.jumps else None

    def check_region(self, points: Points, region: PosteriorRegion, theta: np.ndarray) -> None:
        if self.jumps or not self.n_basis or points.unit is not None:
            return

        points, region = self.latent_region(points, region)

        def excess(j: int) -> float:
            rows = self._rows_for(j, points, region)
            if not self._shortens(len(rows), points, region):
                return 0.0
            full = self.condition(j, rows)
            cheap = self._shortened(full, j, points, region)
            return float(
                excess_variance(cheap, full, *self._judged(j, points, region, theta)).mean()
            )

        worst = max(self.each_component(excess))
        if worst > 10 * _TOLERANCE:
            warn(
                "The posterior lies away from the runs that the emulator was tuned to when the "
                f"model was built, so the emulator's variance there is {1 + worst:.1f} times what "
                "it need be and the intervals are too wide. Data that the simulator cannot fit are "
                "drawn to such places: then add a `discrepancy`. Otherwise narrow `bounds` or "
                "`priors` to where the posterior lies, and sample again."
            )
