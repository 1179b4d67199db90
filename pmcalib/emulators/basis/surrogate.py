"""What the emulators share that put an independent GP on each basis weight."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.basis.decomposition import Basis, stack_weights
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.short_variance import excess_variance, shorten
from pmcalib.emulators.many_sites.knots import ASSUMED_NOISE, has_many_sites
from pmcalib.emulators.maps.outputs import NO_MAPS, MappedSurrogate, OutputMaps
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.conditioning import Conditioned, condition
from pmcalib.gp.leave_out import LeftOut, predict_left_out
from pmcalib.gp.process import Process
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout

# These constants were chosen by hand. Each trades accuracy for the time of a build or a step.
# The search for the mode takes the variance from this many runs, if the whole would cost more than
# so many multiplications.
_SEARCH_RANK = 256
_CHEAP_TO_SEARCH = 1e6
# A short variance is judged at this many pairs of a site and a theta near the posterior.
_N_TARGETS = 256
# It is also judged at this many over the box, beside this share of the misfit there.
_N_FAR = 96
_MISFIT_SHARE = 0.5
# Up to this many components times runs cubed, the exact GPs take a second or so to factorise.
_AFFORDABLE = 2e10

# How much too large a short variance may be on average, as a share of the exact variance plus the
# noise's. Chosen by hand. On Al-5083, 0.03 halves the speed and takes a third off the error.
_TOLERANCE = 0.1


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

    #: Multiplications per evaluation beyond which the variance comes from fewer runs. By hand.
    exact_up_to: ClassVar[float] = 3e6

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
        step = 0.01
        up = alignment.backward(basis.mean + step * basis.vectors.T)[0]
        down = alignment.backward(basis.mean - step * basis.vectors.T)[0]
        return (up - down).T / (2 * step)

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
        from pmcalib.emulators.basis.layout import basis_layout
        from pmcalib.emulators.kriging.layout import krige_sites
        from pmcalib.emulators.kriging.op import Pairs

        if not self.n_basis:
            return basis_layout(self.basis, self.domain, points, lambda _: [np.empty(0)] * 2, 1)
        if region is None:
            gps = self._gps_for_search(points.n_sites)
            taken: list[Approximation] = []
            noise_variance = ASSUMED_NOISE * self.weights.var(axis=0).sum()
            precision = np.full((self.n_basis, points.n_sites), 1 / noise_variance)
        else:
            precision = self._weight_precision(points, region)
            gps, taken = self._gps_for_region(points, region, precision)
        kriged = krige_sites(
            [KrigingGP.with_known_mean(gp) for gp in gps],
            self.domain,
            points,
            region,
            pairs=Pairs.one_output(points.n_sites),
            mean_precision=precision,
            error_precision=precision,
        )
        layout = basis_layout(
            self.basis, self.domain, points, kriged.moments, kriged.block_size, self.maps.alignment
        )
        return kriged.complete(layout.listing(*taken))

    def _gps_for_search(self, n_sites: int) -> list[Conditioned]:
        gps = self.each_component(partial(self.condition, rows=self._search_rows()))
        if n_sites * sum(gp.inverse.size for gp in gps) / 2 <= _CHEAP_TO_SEARCH:
            return gps
        return [gp.cut(_SEARCH_RANK) for gp in gps]

    def _gps_for_region(
        self, points: Points, region: PosteriorRegion, precision: np.ndarray
    ) -> tuple[list[Conditioned], list[Approximation]]:
        """The likelihood's GPs, and the shortcuts that they take."""
        n_runs = len(self.points)
        floors = _noise_floors(precision)

        def prepare(j: int) -> tuple[Conditioned, float]:
            gp = self.condition(j, self._rows_for(j, points, region))
            variance = 0.0
            if len(gp.points) < n_runs:
                variance = gp.predict(self._targets(points, region.theta))[1].mean()
            if self._shortens(len(gp.points), points, region):
                gp = self._shortened(gp, floors[j], points, region)
            return gp, variance

        prepared = self.each_component(prepare)
        gps = [gp for gp, _ in prepared]
        taken = []
        if any(len(gp.points) < n_runs for gp in gps):
            most = max(len(gp.points) for gp in gps)
            what = f"The emulator is conditioned on at most {most} of its {n_runs} runs"
            error = None
            if self.n_basis * n_runs**3 > _AFFORDABLE:
                ratio = np.sqrt(np.max([variance for _, variance in prepared] / floors))
                error = (
                    "its sd about the posterior, which the likelihood includes and more runs could "
                    f"only lower, is at most {ratio:.2g} times what noise leaves in a basis weight"
                )
            taken.append(Approximation(Shortcut.NEARBY_RUNS, what, error))
        if any(len(gp.inverse) < len(gp.points) for gp in gps):
            rank = np.mean([len(gp.inverse) for gp in gps])
            what = f"The emulator's variance comes from {rank:.0f} of its runs, on average"
            taken.append(Approximation(Shortcut.SHORT_VARIANCE, what))
        return gps, taken

    def _weight_precision(self, points: Points, region: PosteriorRegion) -> np.ndarray:
        """How sharply noise alone lets the data see each weight, `(components, sites)`."""
        by_cell = region.precision * (points.from_outputs(self.domain.index) @ self.vectors).T ** 2
        return np.array([np.bincount(points.site, row, points.n_sites) for row in by_cell])

    def _targets(self, points: Points, theta: np.ndarray) -> np.ndarray:
        """Pairs of a site and a theta, as the GPs see them, that cover both sets."""
        n = points.n_sites
        turn, site = np.divmod(np.arange(max(n, min(_N_TARGETS, n * len(theta)))), n)
        # Each site starts at another theta, so that a few turns reach most of them.
        return self.domain.place(points.x[site], theta[(turn + 7 * site) % len(theta)])

    def _shortens(self, n_runs: int, points: Points, region: PosteriorRegion) -> bool:
        """Whether the variance of a GP on so many runs is to come from fewer."""
        if Shortcut.SHORT_VARIANCE not in region.allowed or points.unit is not None:
            return False
        cost = self.n_basis * points.n_sites * n_runs**2 / 2
        return cost > self.exact_up_to and not has_many_sites(points, region)

    def _shortened(
        self, gp: Conditioned, floor: float, points: Points, region: PosteriorRegion
    ) -> Conditioned:
        """`gp` with a variance from as few runs as will do, beside the noise's variance `floor`."""
        near = self._targets(points, region.theta)
        # Elsewhere in the box, the variance need only stay small beside the misfit: one as large
        # as that would make a false mode.
        parameters = self.domain.parameters
        unit = np.random.default_rng(0).random((_N_FAR, len(parameters)))
        unit[::2] = unit[::2].round()  # the corners, where it is greatest
        far = self._targets(points, parameters.from_unit(unit))[: max(_N_FAR, points.n_sites)]
        centres = self._targets(points, region.theta[:1])[np.arange(len(far)) % points.n_sites]
        misfit = gp.predict(far)[0] - gp.predict(centres)[0]
        floors = np.append(np.full(len(near), floor), floor + (_MISFIT_SHARE * misfit) ** 2)
        return shorten(gp, np.vstack([near, far]), floors, _TOLERANCE)

    def why_one_theta(self) -> str | None:
        if not self.jumps:
            return None
        return "algorithm='paper' has no gradient to move the units by. Use the default algorithm."

    def check_region(self, points: Points, region: PosteriorRegion, theta: np.ndarray) -> None:
        if self.jumps or not self.n_basis or not self._shortens(len(self.points), points, region):
            return
        points, region = self.latent_region(points, region)
        floors = _noise_floors(self._weight_precision(points, region))
        targets = self._targets(points, theta)

        def excess(j: int) -> float:
            rows = self._rows_for(j, points, region)
            if not self._shortens(len(rows), points, region):
                return 0.0
            full = self.condition(j, rows)
            short = self._shortened(full, floors[j], points, region)
            return float(excess_variance(short, full, targets, floors[j]).mean())

        worst = max(self.each_component(excess))
        if worst > 1:
            warn(
                "The posterior lies away from the runs that the emulator was tuned to when the "
                f"model was built, so the emulator's variance there is {1 + worst:.1f} times what "
                "it need be and the intervals are too wide. Data that the simulator cannot fit are "
                "drawn to such places: then add a `discrepancy`. Otherwise narrow `bounds` or "
                "`priors` to where the posterior lies, and sample again."
            )


def _noise_floors(precision: np.ndarray) -> np.ndarray:
    """The variance that noise alone leaves in an error of each weight that all the sites share."""
    return 1 / (precision.sum(axis=1) + 1e-300)
