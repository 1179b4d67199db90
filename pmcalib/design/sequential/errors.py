"""An emulator's error as independent GPs over the inputs, and how well the field data see each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pmcalib.data.sites import locate_sites
from pmcalib.design.sequential.run_map import RunMap
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.nonseparable.surrogate import NonseparableSurrogate
from pmcalib.emulators.on_site.surrogate import OnSiteSurrogate
from pmcalib.emulators.ppgasp.surrogate import PPGaSPSurrogate
from pmcalib.emulators.source import Source, Surrogate
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.linear import Gaussian, scale_errors
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member

# A GP is conditioned on at most this many runs: the nearest, and some from all over. Chosen by
# hand, since the time grows as its cube.
_MOST_RUNS = 600


@dataclass(frozen=True, eq=False)
class ErrorGP:
    """A GP of unit variance.

    Attributes
    ----------
    place : callable
        From `x` and `t` to its coordinates.
    runs : (runs, coordinates)
    noise : (runs,)
        The variance of each run's own noise, beside the `nugget`.
    sites : (sites,) int
        The field's sites that it reaches. Runs at others tell it nothing, if it is `on_site`.
    information : (draws, sites, sites) or (draws, sites)
        The precision with which the data see it there. Or else each site's ratio of the emulator's
        whole variance to the noise's, if this GP stands for all of that.
    """

    place: Callable[[np.ndarray, np.ndarray], np.ndarray]
    correlation: Callable[[np.ndarray, np.ndarray], np.ndarray]
    runs: np.ndarray
    nugget: float
    noise: np.ndarray
    sites: np.ndarray
    information: np.ndarray
    on_site: bool = False

    def whitener(self, queries: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From points to `w`, such that their covariance is ``correlation - w @ w.T``."""
        runs = self.runs
        noise = self.noise
        if len(runs) > _MOST_RUNS:
            rng = np.random.default_rng(0)
            some = queries[rng.permutation(len(queries))[:32]]
            # By rank, so that every query has its neighbours.
            closeness = self.correlation(some, runs) - 1e-9 * cdist(some, runs)
            ranks = np.argsort(np.argsort(-closeness, axis=1), axis=1).min(axis=0)
            ranks[spread_out(runs, _MOST_RUNS // 3, rng)] = -1
            rows = np.argsort(ranks, kind="stable")[:_MOST_RUNS]
            runs = runs[rows]
            noise = noise[rows]
        matrix = self.correlation(runs, runs) + np.diag(noise + max(self.nugget, 1e-13 * len(runs)))
        factor = linalg.cholesky(matrix, lower=True)

        def whiten(points: np.ndarray) -> np.ndarray:
            cross = self.correlation(points, runs).T
            return linalg.solve_triangular(factor, cross, lower=True, check_finite=False).T

        return whiten


def find_surrogate(source: Source, values: Values) -> Surrogate | None:
    """The emulator behind a source, if it is one that further runs would improve."""
    surrogate = source.as_surrogate(values)
    kinds = BasisSurrogate | PPGaSPSurrogate | OnSiteSurrogate | NonseparableSurrogate
    return surrogate if isinstance(surrogate, kinds) else None


def with_emulator_error(calibration: Calibration, values: Values, factor: float) -> Gaussian:
    """The distribution of the field data, with the emulators' variance multiplied by `factor`."""
    likelihood = calibration.likelihood
    factors = dict.fromkeys(_emulator_layouts(calibration), factor)
    return Gaussian(likelihood, scale_errors(likelihood, calibration.vectors(values), factors))


def error_gps(
    surrogate: Surrogate,
    calibration: Calibration,
    run_map: RunMap,
    values: Sequence[Values],
    sites: np.ndarray,
) -> list[ErrorGP]:
    """The GPs as they are seen at some `sites`, for each of the draws `values`."""
    domain = surrogate.domain
    if isinstance(surrogate, BasisSurrogate):
        if not surrogate.n_basis:
            return []
        sites, information = _basis_information(calibration, run_map.member, values, sites)
        return [
            ErrorGP(
                domain.place,
                process.correlation,
                surrogate.points,
                process.nugget,
                np.zeros(len(surrogate.points)) + surrogate.noise_of(j),
                sites,
                process.variance * information[:, j],
            )
            for j, process in enumerate(surrogate.processes)
        ]

    ratios = _ratios(surrogate, run_map, values, sites)

    def whole(
        place: Callable, process: "Process | _AlongInputs", runs: np.ndarray, at: np.ndarray
    ) -> ErrorGP:
        """One GP that stands for all the outputs, at the sites `at`."""
        noise = np.zeros(len(runs))
        on_site = isinstance(surrogate, OnSiteSurrogate)
        return ErrorGP(
            place,
            process.correlation,
            runs,
            process.nugget,
            noise,
            sites[at],
            ratios[:, at],
            on_site,
        )

    everywhere = np.arange(len(sites))
    if isinstance(surrogate, PPGaSPSurrogate):
        return [whole(domain.place, surrogate.process, surrogate.points, everywhere)]
    if isinstance(surrogate, NonseparableSurrogate):
        along = _AlongInputs(surrogate)
        return [whole(along.place, along, surrogate.run_inputs(), everywhere)]
    assert isinstance(surrogate, OnSiteSurrogate)
    matched = locate_sites(surrogate.controls, surrogate.x, run_map.sites[sites])
    gps = []
    for i in np.unique(matched):
        site = surrogate.sites[i]
        if site.processes:
            errors = [p.error * share for p, share in zip(site.processes, site.basis.shares)]  # noqa: B905
            place = partial(lambda site, x, t: site.place(domain.parameters.encode(t)), site)
            worst = site.processes[int(np.argmax(errors))]
            gps.append(whole(place, worst, site.points, np.flatnonzero(matched == i)))
    return gps


def noise_precision(member: Member, values: Values) -> np.ndarray:
    """That of the measurements on each of the simulator's outputs, `(sites, outputs)`."""
    points = member.problem.points
    region = member.region_of(values["theta"][None], member.noise_variance(values), len(points))
    precision = region.precision @ points.from_sites(member.problem.domain.index)
    return np.abs(precision).reshape(points.n_sites, -1)


def _emulator_layouts(calibration: Calibration) -> list[int]:
    """The position of each member's source among the likelihood's layouts."""
    return [k for k, name in enumerate(calibration.part_names) if name == "simulator"]


def _basis_information(
    calibration: Calibration, member: Member, values: Sequence[Values], sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some sites, and the precision with which the data see each GP: `(draws, GPs, sites, sites)`.

    It is ``L' C^-1 L``, for that GP's loadings `L` and the covariance `C` of all but the emulators.
    Where the data equal their mean, that is -2 times the gradient of the log density by the GP's
    covariance. If knots carry the error to the other sites, the foremost replace `sites`.
    """
    likelihood = calibration.likelihood
    position = _emulator_layouts(calibration)[calibration.members.index(member)]
    term = likelihood.layouts[position].terms[0]
    n_sites = member.problem.points.n_sites
    rows = sites
    if term.basis is not None:
        # A knot's own row of the basis is the nearest to a unit vector.
        knots = np.argmax(2 * term.basis.T - np.vecdot(term.basis, term.basis), axis=1)
        sites = knots[: len(sites)]
        rows = np.arange(len(sites))

    def information(draw: Values) -> np.ndarray:
        exact = with_emulator_error(calibration, draw, 0.0)
        solved = likelihood.solve(likelihood.centred(exact.flat), likelihood.no_misfit)
        entries = (
            -2 * solved.by_covariance[likelihood.covariance_slices[position]][: term.n_entries]
        )
        if term.size == n_sites or term.basis is not None:
            return entries.reshape(-1, term.size, term.size)[:, rows][..., rows]
        return entries.reshape(-1, n_sites, 1)[:, rows] * np.eye(len(rows))

    return sites, np.array([information(draw) for draw in values])


def _ratios(
    surrogate: Surrogate, run_map: RunMap, values: Sequence[Values], sites: np.ndarray
) -> np.ndarray:
    """The emulator's variance over the noise's, summed over outputs: `(draws, sites)`."""
    precision = noise_precision(run_map.member, values[0])[sites]
    thetas = run_map.thetas(values, sites)
    x = run_map.sites[sites]
    parts = np.array_split(thetas, 1 + len(thetas) * precision.size // 2**21)  # to bound memory
    ratios = []
    for t in filter(len, parts):
        variance = surrogate.predict(np.tile(x, (len(t), 1)), np.concatenate(t))[1]
        ratios.append(np.sum(variance.reshape(-1, *precision.shape) * precision, axis=2))
    return np.vstack(ratios)


class _AlongInputs:
    """A nonseparable emulator's correlation between runs, at one place on their grid."""

    def __init__(self, surrogate: NonseparableSurrogate) -> None:
        self._data = surrogate.data
        self._correlation = surrogate.correlation
        self.nugget = surrogate.correlation.nugget

    def place(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._data.encode(np.hstack([x, t]), self._data.grid)[0]

    def correlation(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        width = [(0, 0), (0, self._data.grid.shape[1])]
        return self._correlation.between(np.pad(a, width), np.pad(b, width))
