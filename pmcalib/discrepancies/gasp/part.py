"""A GP discrepancy bound to one problem: its latent values and its layout.

Each copy of the process (see `hyperparameters`) has these values at the cells:

    discrepancy = size * to_cells @ basis @ latent,    latent ~ N(0, sd^2 R)

where `to_cells` interpolates along the index (`index_knots`), `basis` interpolates among many sites
(`site_knots`), and `R` is the correlation between the latent values, scaled for an S-GaSP. The
exact form has neither interpolation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.types import Tensor
from pmcalib.data.points import Points
from pmcalib.discrepancies.gasp.hyperparameters import Hyperparameters
from pmcalib.discrepancies.gasp.index_knots import Places, coordinates_of, labels_of, sites_of
from pmcalib.discrepancies.gasp.resolution import Fit, Resolution
from pmcalib.discrepancies.gasp.robust_prior import reference_noise
from pmcalib.discrepancies.gasp.scaled_op import IDENTITY, ScaledCovariance
from pmcalib.discrepancies.gasp.site_knots import BetweenKnots, SiteKnots
from pmcalib.discrepancies.grid_process import GridProcess
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.discrepancies.part import Part, Residuals, Specification
from pmcalib.discrepancies.problem import Problem
from pmcalib.gp.covariance_op import Covariance, pack_points
from pmcalib.gp.inducing import describe_error
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import (
    MOST_EXACT_SITES,
    Extension,
    Layout,
    Moments,
    Term,
    Values,
    pick_rows,
)
from pmcalib.priors.declaration import Priors

# The most knots along the index in a prediction. Chosen by hand, as about three times the
# likelihood's: each draw costs their cube.
_PREDICTED_FOR_CURVES = 200
_PREDICTED_FOR_IMAGES = 400
# At many sites a prediction takes fewer, to stay near this many new places. Chosen by hand.
_MOST_NEW_PLACES = 100_000


@dataclass(frozen=True)
class Settings(Specification):
    """What a user chose. See `GaSP` and `SGaSP`."""

    kernel: Kernel
    prior_shape: float
    prior_rate: float
    n_knots: int | None
    n_site_knots: int | None
    orthogonal: bool
    scaled: bool = False
    scaling: float | None = None

    @property
    def identity(self) -> str:
        name = "SGaSP" if self.scaled else "GaSP"
        if self.orthogonal:
            name += " orthogonal"
        return f"{name} {self.kernel.code} {self.kernel.power} {self.n_knots} {self.scaling}"

    def bind(self, problem: Problem, name: str = "discrepancy") -> Part:
        n_sites = problem.points.n_sites
        places = Places.for_likelihood(problem.points, self.n_knots)
        hyperparameters = Hyperparameters(problem, name, len(places))
        resolution = Resolution(
            self.kernel, places.inputs, places.knot, hyperparameters.ranges, self.n_site_knots
        )
        if self.n_site_knots is None:
            takes_knots = n_sites > MOST_EXACT_SITES
        else:
            takes_knots = n_sites > 1 and self.n_site_knots < len(places)
        if takes_knots:
            resolution = resolution.with_first_knots()
        return GaSPPart(self, problem, hyperparameters, places, resolution, self.orthogonal)

    def noise_prior(self, problem: Problem) -> Tensor:
        return reference_noise(problem)


@dataclass(frozen=True, eq=False)
class GaSPPart(Part):
    """The process at one problem's cells.

    Attributes
    ----------
    is_exact : bool
        Whether its predictions, too, must take no knots.
    mode : Values or None
        The values at which its approximations are measured.
    """

    settings: Settings
    problem: Problem
    hyperparameters: Hyperparameters
    places: Places
    resolution: Resolution
    orthogonal: bool = False
    is_exact: bool = False
    mode: Values | None = None

    def __post_init__(self) -> None:
        if self.resolution.knots is None:
            instead = "Use a smaller `n_knots` or `n_site_knots`, or `BasisDiscrepancy`."
            if self.is_exact:
                instead = "Leave out `approximate=False`, or use fewer sites or outputs."
            job = f"A GP discrepancy with {len(self.places)} latent values"
            require_memory(48.0 * len(self.places) ** 2, job, instead)

    def declare(self, priors: Priors) -> None:
        settings = self.settings
        self.hyperparameters.declare(
            priors, settings.prior_shape, settings.prior_rate, self.resolution.start
        )

    def exact(self) -> Part:
        for argument, count, is_approximate in (
            ("n_knots", self.settings.n_knots, not self.places.are_exact),
            ("n_site_knots", self.settings.n_site_knots, self.resolution.knots is not None),
        ):
            if count is not None and is_approximate:
                raise ValueError(
                    f"`{argument}={count}` asks to interpolate the {self._title}, but "
                    "`approximate=False` allows no approximation. Leave one of them out."
                )
        points = self.problem.points
        places = Places.of(points, len(points))
        resolution = replace(self.resolution, knots=None)
        return replace(self, places=places, resolution=resolution, is_exact=True)

    def layout(self, points: Points) -> Layout:
        knots = self.resolution.knots
        loading = self.hyperparameters.loading(points, self.places.to_cells)
        shared = len(self.hyperparameters.counts) == 1
        if knots is None:
            term = Term(loading, len(self.places), shared)
            is_prediction = len(points) > len(self.problem.points)
            extension = self._extension_to_grid(points) if is_prediction else None
        else:
            term = Term(loading, len(knots), shared, basis=knots.basis)
            extension = self._extension_from_knots(points, knots)
        # A variable that was never measured has no scale, so its discrepancy is unknown.
        n_variables = len(self.hyperparameters.variables)
        offset = np.where(labels_of(points)[1] < n_variables, 0, np.nan) if n_variables else 0.0
        return Layout(
            self._moments(),
            offset,
            terms=[term],
            extension=extension,
            approximations=self._approximations,
        )

    def refine(
        self, values: Values, residuals: Callable[[], Residuals | None]
    ) -> tuple[Part, bool]:
        knots = self.resolution.knots
        if knots is None and self.places.are_exact:
            return self, False
        resolution = self.resolution
        search_again = False
        at_mode = None if knots is None else residuals()
        if knots is not None and at_mode is not None:
            resolution, search_again = resolution.refine(self._fit(knots, values, at_mode))
        return replace(self, resolution=resolution, mode=values), search_again

    def check(self, values: Values) -> None:
        """Warn if, at the posterior's mode, a discrepancy that matters is finer than its knots."""
        if not self.places.are_exact and self._is_finer_than_index_knots(values):
            warn(
                f"The {self._title} varies faster along the index than its "
                f"{len(self.places.index_knots)} knots can follow, so part of it will pass for "
                "noise. Raise `n_knots`."
            )
        if self.resolution.knots is not None and self.resolution.is_coarse:
            warn(
                f"The {self._title} has finer detail than its {len(self.resolution.knots)} knots "
                "among the sites can follow. That detail will pass for noise, and intervals may be "
                "too narrow. Raise `n_site_knots`, at a cost cubic in it, or use fewer sites."
            )

    @property
    def _title(self) -> str:
        return self.hyperparameters.name.replace("_", " ")

    def _moments(self) -> Callable[[Values], Moments]:
        """The covariance of the latent values: one matrix, or one for each variable."""
        settings = self.settings
        hyperparameters = self.hyperparameters
        knots = self.resolution.knots
        inputs = self.places.inputs if knots is None else knots.inputs
        buffer = pack_points(settings.kernel.code, inputs, settings.kernel.power)

        def moments(values: Values) -> Moments:
            lengthscales = hyperparameters.lengthscales(values)
            matrices = [
                Covariance().run(join([sd, lengthscales]), buffer)[0]
                for sd in hyperparameters.each(hyperparameters.sd(values))
            ]
            if settings.scaled:
                inverse_gram = IDENTITY if knots is None else knots.inverse_gram
                ridges = hyperparameters.ridges(values, len(self.places), settings.scaling)
                matrices = [
                    ScaledCovariance().run(plain, join([ridge]), inverse_gram)[0]
                    for plain, ridge in zip(matrices, ridges, strict=True)
                ]
            return Moments(None, matrices if len(matrices) == 1 else [join(matrices)])

        return moments

    # An S-GaSP's scaling acts on the measured values alone. Given those it is a plain GP, so the
    # two extensions below serve both.

    def _new_places(self, points: Points, most_knots: int) -> Places:
        is_image = self.places.index_knots.shape[1] > 1
        if not self.is_exact:
            most_knots = min(
                most_knots, _PREDICTED_FOR_IMAGES if is_image else _PREDICTED_FOR_CURVES
            )
        return Places.of(points, most_knots, start=len(self.problem.points))

    def _extension(
        self, points: Points, process: GridProcess | BetweenKnots, to_cells: sparse.csr_array
    ) -> Extension:
        def draw(each: Sequence[Values], known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            sds = np.array([np.ravel(self.hyperparameters.sd(values)) for values in each])
            lengthscales = np.array([self.hyperparameters.lengthscales(values) for values in each])
            return process.draw(sds, lengthscales, known, rng).reshape(len(each), -1)

        return Extension(draw, self.hyperparameters.loading(points, to_cells))

    def _extension_to_grid(self, points: Points) -> Extension:
        """From the measured places to the grid of all the sites and all the index's knots."""
        measured = self.places
        new = self._new_places(points, len(points))
        both = np.vstack([measured.index_knots, new.index_knots])
        index, position = np.unique(both, axis=0, return_inverse=True)
        measured_output, new_output = np.split(position.ravel(), [len(measured.index_knots)])
        process = GridProcess(
            self.settings.kernel,
            sites_of(points),
            index,
            measured.site,
            measured_output[measured.knot],
            self.is_exact,
        )
        width = points.n_sites * len(index)
        to_new = new.to_cells @ pick_rows(new.site * len(index) + new_output[new.knot], width)
        to_cells = sparse.vstack([sparse.csr_array((len(self.problem.points), width)), to_new])
        return self._extension(points, process, to_cells)

    def _extension_from_knots(self, points: Points, knots: SiteKnots) -> Extension:
        """From the knots to what they miss at the measured places, and to the new places."""
        most_knots = max(len(self.places.index_knots), _MOST_NEW_PLACES // points.n_sites)
        new = self._new_places(points, most_knots)
        to_cells = sparse.block_diag([self.places.to_cells, new.to_cells])
        return self._extension(points, BetweenKnots(knots, new.inputs), to_cells)

    # The rest judges the knots at the posterior's mode.

    def _fit(self, knots: SiteKnots, values: Values, residuals: Residuals) -> Fit:
        cell = self.problem.noise.cell
        loading = self.hyperparameters.loading(self.problem.points, self.places.to_cells)
        pull = (residuals.pull @ loading[cell]).reshape(-1, len(self.places))
        information = (residuals.precision @ loading[cell] ** 2).reshape(pull.shape)
        # The posterior mean of the latent values is their covariance times the pull on them.
        [covariance] = self._moments()(values).covariances
        latent = covariance.reshape(-1, len(knots), len(knots)) @ (pull @ knots.basis)[:, :, None]
        fitted = loading @ (latent[:, :, 0] @ knots.basis.T).ravel()
        return Fit(
            residuals.log_density,
            self.hyperparameters.lengthscales(values),
            self.hyperparameters.signal(values) @ self.places.to_cells**2 / len(pull),
            self.hyperparameters.noise_precision(values) @ fitted**2,
            pull / np.sqrt(np.where(information > 0, information, np.nan)),
        )

    @cached_property
    def _approximations(self) -> tuple[Approximation, ...]:
        """Each interpolation, with its error at the `mode`. Until that is known there is none."""
        if self.mode is None:
            return ()
        places = self.places
        knots = self.resolution.knots
        signal = self.hyperparameters.signal(self.mode)
        lengthscales = self.hyperparameters.lengthscales(self.mode)
        shares = {}
        if not places.are_exact:
            coordinates = coordinates_of(self.problem.points)
            along_index = lengthscales[-coordinates.shape[1] :]
            source = f"{len(places.index_knots)} knots along the output index"
            if self.settings.scaled:
                source += ", at which its scaling is also applied"
            shares[source] = self.settings.kernel.missed_share(
                coordinates, places.index_knots, places.index_basis, along_index, signal
            )
        if knots is not None:
            kind = "sites" if len(places.index_knots) == 1 else "pairs of a site and an output"
            source = f"{len(knots)} of its {len(places)} {kind}"
            shares[source] = knots.missed_share(lengthscales, signal @ places.to_cells**2)
        mean_signal = signal.sum() / len(self.problem.y)
        return tuple(
            Approximation(
                Shortcut.DISCREPANCY_KNOTS,
                f"The {self._title} is interpolated from {source}",
                f"at the mode, {describe_error(share, np.sqrt(share * mean_signal))}",
            )
            for source, share in shares.items()
        )

    def _is_finer_than_index_knots(self, values: Values) -> bool:
        """Whether a lengthscale is below the knots' spacing, and the process above the noise."""
        measured = coordinates_of(self.problem.points)
        lengthscales = self.hyperparameters.lengthscales(values)[-measured.shape[1] :]
        axes = [np.unique(column) for column in self.places.index_knots.T]
        is_finer = any(
            len(axis) < len(np.unique(column)) and lengthscale < np.median(np.diff(axis))
            for axis, column, lengthscale in zip(axes, measured.T, lengthscales, strict=True)
        )
        size = len(self.resolution.knots or self.places)
        [covariance] = self._moments()(values).covariances
        variance = np.trace(covariance.reshape(-1, size, size), axis1=1, axis2=2) / size
        return is_finer and bool(np.any(variance > self.hyperparameters.typical_noise(values) ** 2))
