"""An emulator's error as independent GPs over the inputs, and how well the field data see each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from pmcalib.data.sites import locate_sites
from pmcalib.design.sequential.density import Density
from pmcalib.design.sequential.region import Region
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.nonseparable.surrogate import NonseparableSurrogate
from pmcalib.emulators.on_site.surrogate import OnSiteSurrogate
from pmcalib.emulators.ppgasp.surrogate import PPGaSPSurrogate
from pmcalib.emulators.source import Source, Surrogate
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out
from pmcalib.likelihood.layout import Values

# A GP is conditioned on at most this many runs: the nearest, and some from all over.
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


def error_gps(
    surrogate: Surrogate,
    density: Density,
    region: Region,
    values: Sequence[Values],
    sites: np.ndarray,
) -> list[ErrorGP]:
    """The GPs as they are seen at some `sites`, for each of the draws `values`."""
    domain = surrogate.domain
    if isinstance(surrogate, BasisSurrogate):
        if not surrogate.n_basis:
            return []
        member = density.calibration.members.index(region.member)
        at = sites
        if (knots := density.knots(member)) is not None:
            at = np.arange(min(len(knots), len(sites)))
            sites = knots[at]
        seen = np.array([density.information(own, member)[:, at][..., at] for own in values])
        return [
            ErrorGP(
                domain.place,
                process.correlation,
                surrogate.points,
                process.nugget,
                np.zeros(len(surrogate.points)) + surrogate.noise_of(j),
                sites,
                process.variance * seen[:, j],
            )
            for j, process in enumerate(surrogate.processes)
        ]

    def whole(
        place: Callable, process: "Process | _AlongInputs", runs: np.ndarray, at: np.ndarray
    ) -> ErrorGP:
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

    ratios = _ratios(surrogate, region, values, sites)
    everywhere = np.arange(len(sites))
    if isinstance(surrogate, PPGaSPSurrogate):
        return [whole(domain.place, surrogate.process, surrogate.points, everywhere)]
    if isinstance(surrogate, NonseparableSurrogate):
        along = _AlongInputs(surrogate)
        return [whole(along.place, along, surrogate.run_inputs(), everywhere)]
    assert isinstance(surrogate, OnSiteSurrogate)
    matched = locate_sites(surrogate.controls, surrogate.x, region.sites[sites])
    found = []
    for i in np.unique(matched):
        if (site := surrogate.sites[i]).processes:
            errors = [p.error * share for p, share in zip(site.processes, site.basis.shares)]  # noqa: B905
            place = partial(lambda site, x, t: site.place(domain.parameters.encode(t)), site)
            worst = site.processes[int(np.argmax(errors))]
            found.append(whole(place, worst, site.points, np.flatnonzero(matched == i)))
    return found


def noise_precision(region: Region, values: Values) -> np.ndarray:
    """That of the measurements on each of the simulator's outputs, `(sites, outputs)`."""
    member = region.member
    points = region.member.problem.points
    near = member.region_of(values["theta"][None], member.noise_variance(values), len(points))
    return (near.precision @ points.from_sites(region.domain.index)).reshape(points.n_sites, -1)


def _ratios(
    surrogate: Surrogate, region: Region, values: Sequence[Values], sites: np.ndarray
) -> np.ndarray:
    """The emulator's variance over the noise's, summed over outputs: `(draws, sites)`."""
    precision = np.abs(noise_precision(region, values[0])[sites])
    thetas = region.thetas(values)[:, sites]
    x = region.sites[sites]
    parts = np.array_split(thetas, 1 + len(thetas) * precision.size // 2**21)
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
