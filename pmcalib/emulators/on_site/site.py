"""Fit the surrogate of each site to that site's runs alone."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.backend.runtime.parallel import map_tasks, progress
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.backend.runtime.types import ExecutorLike
from pmcalib.data.runs import Runs
from pmcalib.data.sites import describe_site, describe_sites
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.basis.components import decompose, fit_components
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.outputs import NO_MAPS, OutputMaps
from pmcalib.emulators.maps.prepare import prepare
from pmcalib.emulators.on_site.factors import require_room
from pmcalib.gp.fit import estimate_variance, fit_process
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.kernels import MATERN32
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out
from pmcalib.gp.warp import Warp

# Hyperparameters come from at most this many of a site's runs. Predictions use them all. Chosen by
# hand: each step of a fit costs the cube of it.
_MOST_FITTED = 1000
# The squares of larger outputs overflow.
_LARGEST = 1e150


@saved_as(
    basis="basis",
    points="points",
    weights="weights",
    processes="processes",
    warp=Key("warp", since=2),
    maps=Key("maps", since=2),
)
@dataclass(frozen=True, eq=False)
class Site:
    """One site's surrogate: a GP for each vector of its own basis. Scalar output has one.

    Attributes
    ----------
    points : (runs, parameters)
        Through `place`.
    weights : (runs, vectors)
    """

    basis: Basis
    points: np.ndarray
    weights: np.ndarray
    processes: tuple[Process, ...]
    warp: Warp | None = None
    maps: OutputMaps = NO_MAPS

    def place(self, unit: np.ndarray) -> np.ndarray:
        """From the unit cube to where its GPs see the parameters."""
        return unit if self.warp is None else self.warp.forward(unit)


def gp_numbers(sites: Sequence[Site]) -> list[range]:
    """For each site, the numbers of its GPs when those of all the sites are counted in order."""
    starts = np.cumsum([0, *(len(site.processes) for site in sites)])
    return [range(start, end) for start, end in pairwise(starts)]


@saved_as(
    codes="codes",
    power="power",
    nugget="nugget",
    n_basis="n_basis",
    scaling="scaling",
    seed="seed",
    transform=Key("transform", since=2),
    warp=Key("warp", since=2),
)
@dataclass(frozen=True, eq=False)
class SiteOptions:
    """How every site is fitted. Each gets the same `seed`, so none depends on the others."""

    codes: tuple[int, ...]
    power: float
    nugget: float | None
    n_basis: float | None
    scaling: str
    seed: int
    transform: str | None = None
    warp: str | None = None


def fit_sites(
    runs: Runs, options: SiteOptions, *, executor: ExecutorLike | None, progressbar: bool
) -> tuple[np.ndarray, tuple[Site, ...]]:
    """The distinct rows of the runs' `x`, and a surrogate for each."""
    first, group = distinct_rows(runs.x)
    x = runs.x[first]
    members = split_by(group)
    controls = runs.controls
    points = runs.parameters.encode(runs.t)
    _require_enough(runs, x, [len(np.unique(points[rows], axis=0)) for rows in members])
    require_room(map(len, members))

    tasks = []
    usable = np.ones(len(x), dtype=bool)
    domain = replace(runs.domain, controls=NO_INPUTS)
    for i, rows in enumerate(members):
        # A copy, so that a task carries no other site's outputs to its worker.
        outputs = Outputs(runs.outputs.take(rows).read(), np.arange(len(rows)))
        usable[i] = np.abs(outputs.matrix).max() < _LARGEST
        if usable[i]:
            tasks.append((Runs(domain, runs.x[rows, :0], runs.t[rows], outputs), options))
    if not usable.all():
        message = (
            f"The outputs at {describe_sites(controls, x[~usable])} pass {_LARGEST:g}, which is "
            "too large to fit. If such a value marks a failed run, replace it by NaN"
        )
        if not usable.any():
            raise ValueError(f"{message}.")
        warn(f"{message}, and add the site with `add_sites`. The other sites are kept.")
        x = x[usable]

    with progress("Fitting the sites", len(tasks), show=progressbar) as advance:
        sites, troubles = zip(
            *map_tasks(_fit_site, tasks, executor=executor, advance=advance), strict=True
        )
    hard = [i for i, trouble in enumerate(troubles) if trouble]
    if hard:
        warn(
            f"The fit failed at {counted(len(hard), 'site')}: {describe_sites(controls, x[hard])}. "
            "A GP with default lengthscales stands in there, and has wider intervals: see "
            f"`summary()`. The first cause was: {troubles[hard[0]]}"
        )
    return x, sites


def _require_enough(runs: Runs, x: np.ndarray, counts: list[int]) -> None:
    least = len(runs.parameters) + 2
    few = np.flatnonzero(np.array(counts) < least)
    if len(few):
        shown = [f"{describe_site(runs.controls, x[i])} has {counts[i]}" for i in few[:5]]
        advice = "Add runs there, or drop those sites. About ten per parameter is a good start."
        if len(few) > max(3, len(x) / 2):
            advice = "For runs that are spread over `x`, use `GPEmulator` or `LocalGPEmulator`."
        if len(few) > len(shown):
            shown.append("...")
        raise ValueError(
            f"`runs` has too few distinct runs at {len(few)} of its {len(x)} sites, where each "
            f"needs at least {least}: {', '.join(shown)}. {advice}"
        )


class _Inline(Executor):
    """The sites already keep every core busy."""

    def submit[**P, T](self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def _fit_site(runs: Runs, options: SiteOptions) -> tuple[Site, str]:
    """The surrogate, and what went wrong if its GPs are stand-ins."""
    rng = np.random.default_rng(options.seed)
    prepared = prepare(runs, MapOptions(options.transform, options.warp, None), rng)
    seen = prepared.runs
    points = seen.placed_inputs()
    blocks = decompose(seen, options.n_basis, options.scaling, rng)
    rows = spread_out(points, _MOST_FITTED, np.random.default_rng(options.seed))
    troubles = []
    least = prepared.least_nugget(len(points))
    hyperprior = Hyperprior(options.codes, options.power, None, options.nugget, least)
    # A GP's own widening knows nothing of a warp that the same runs chose, so this replaces it.
    flattery = prepared.optimism if seen.domain.warp and prepared.metric is not None else None

    def fit(y: np.ndarray) -> Process:
        try:
            process = fit_process(points[rows], y[rows], hyperprior, widen=flattery is None)
            if options.nugget is not None:
                process.factor(points)
            return replace(process, variance=process.variance * (flattery or 1))
        except Exception as error:
            troubles.append(f"{type(error).__name__}: {error}")
            # This nugget makes any design's covariance positive definite.
            safe = Process(MATERN32, options.power, np.full(points.shape[1], 2.0), 1e-3)
            return estimate_variance(safe, points[rows], y[rows])

    basis, weights, processes = fit_components(
        blocks, lambda y: (y,), fit, executor=_Inline(), progressbar=False
    )
    site = Site(basis, points, weights, processes, seen.domain.warp, prepared.maps)
    return site, troubles[0] if troubles else ""
