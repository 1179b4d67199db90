"""Fit the surrogate of each site to that site's runs alone."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.data.runs import Runs
from pmcalib.data.sites import describe_site, describe_sites
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.basis.components import Block, decompose, fit_components
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.prepare import Prepared, prepare
from pmcalib.emulators.on_site.factors import require_room
from pmcalib.gp.fit import fit_process, score
from pmcalib.gp.kernels import MATERN32
from pmcalib.gp.process import Process
from pmcalib.gp.subsets import spread_out
from pmcalib.runtime.messages import counted, warn
from pmcalib.runtime.parallel import map_tasks, progress
from pmcalib.runtime.records import Key, saved_as
from pmcalib.runtime.rows import distinct_rows, split_by
from pmcalib.runtime.serial_blas import one_blas_thread
from pmcalib.runtime.types import ExecutorLike

# Hyperparameters come from at most this many of a site's runs. Predictions use them all.
_MOST_FITTED = 1000
# The maps are chosen on this many sites, with at most this many runs each.
_N_CHOOSING, _MOST_CHOOSING = 3, 80
# The squares of larger outputs overflow.
_LARGEST = 1e150


@saved_as(basis="basis", points="points", weights="weights", processes="processes")
@dataclass(frozen=True, eq=False)
class Site:
    """One site's surrogate: a GP for each vector of its own basis. Scalar output has one.

    Attributes
    ----------
    points : (runs, parameters)
        On the unit cube.
    weights : (runs, vectors)
    """

    basis: Basis
    points: np.ndarray
    weights: np.ndarray
    processes: tuple[Process, ...]


@saved_as(
    codes="codes",
    power="power",
    nugget="nugget",
    n_basis="n_basis",
    scaling="scaling",
    seed="seed",
    blocks=Key("blocks", since=2),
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
    #: As in `Runs`.
    blocks: np.ndarray | None = None


def fit_sites(
    runs: Runs, options: SiteOptions, *, executor: ExecutorLike | None, progressbar: bool
) -> tuple[np.ndarray, tuple[Site, ...]]:
    """The distinct rows of the runs' `x`, and a surrogate for each."""
    first, group = distinct_rows(runs.x)
    x, members, controls = runs.x[first], split_by(group), runs.controls
    points = runs.placed_inputs()[:, -len(runs.parameters) :]
    _require_enough(runs, x, [len(np.unique(points[rows], axis=0)) for rows in members])
    require_room(map(len, members))

    tasks, usable = [], np.ones(len(x), dtype=bool)
    with one_blas_thread():
        for i, rows in enumerate(members):
            at_site = runs.take(rows)
            # A copy, so that a task carries no other site's outputs to its worker.
            at_site = replace(
                at_site, outputs=Outputs(at_site.outputs.read(), np.arange(len(rows)))
            )
            usable[i] = np.abs(at_site.outputs.matrix).max() < _LARGEST
            if usable[i]:
                rng = np.random.default_rng(options.seed)
                blocks = decompose(at_site, options.n_basis, options.scaling, rng)
                tasks.append((points[rows], blocks, options))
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
    if hard := [i for i, trouble in enumerate(troubles) if trouble]:
        warn(
            f"The fit failed at {counted(len(hard), 'site')}: {describe_sites(controls, x[hard])}. "
            "A GP with default lengthscales stands in there, and has wider intervals: see "
            f"`summary()`. The first cause was: {troubles[hard[0]]}"
        )
    return x, sites


def prepare_sites(runs: Runs, options: MapOptions, seed: int) -> Prepared:
    """The maps that all the sites share, chosen on a few of those with the most runs."""
    members = split_by(distinct_rows(runs.x)[1])
    sizes = [np.abs(runs.outputs.take(rows).read()).max() for rows in members]
    if max(sizes) >= _LARGEST:
        options = MapOptions(None, None, None)
    rng, points = np.random.default_rng(seed), runs.parameters.encode(runs.t)
    chosen = sorted(members, key=len, reverse=True)[:_N_CHOOSING]
    chosen = [rows[spread_out(points[rows], _MOST_CHOOSING, rng)] for rows in chosen]
    rows, site = np.concatenate(chosen), np.repeat(np.eye(len(chosen)), [*map(len, chosen)], axis=0)
    return prepare(runs, options, rng, mix=False, sample=(np.sort(rows), site[np.argsort(rows)]))


def _require_enough(runs: Runs, x: np.ndarray, counts: list[int]) -> None:
    least = len(runs.parameters) + 2
    few = np.flatnonzero(np.array(counts) < least)
    if len(few):
        shown = [f"{describe_site(runs.controls, x[i])} has {counts[i]}" for i in few[:5]]
        advice = "Add runs there, or drop those sites. About ten per parameter is a good start."
        if len(few) > max(3, len(x) / 2):
            advice = "For runs that are spread over `x`, use `GPEmulator` or `LocalGPEmulator`."
        raise ValueError(
            f"`runs` has too few distinct runs at {len(few)} of its {len(x)} sites, where each "
            f"needs at least {least}: {', '.join(shown)}{', ...' * (len(few) > 5)}. {advice}"
        )


class _Inline(Executor):
    """The sites already keep every core busy."""

    def submit[**P, T](self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def _fit_site(points: np.ndarray, blocks: list[Block], options: SiteOptions) -> tuple[Site, str]:
    """The surrogate, and what went wrong if its GPs are stand-ins."""
    rows = spread_out(points, _MOST_FITTED, np.random.default_rng(options.seed))
    troubles = []

    def fit(y: np.ndarray) -> Process:
        try:
            process = fit_process(
                points[rows], y[rows], options.codes, power=options.power, nugget=options.nugget
            )
            if options.nugget is not None:
                process.factor(points)
            return process
        except Exception as error:
            troubles.append(f"{type(error).__name__}: {error}")
            # This nugget makes any design's covariance positive definite.
            safe = Process(MATERN32, options.power, np.full(points.shape[1], 2.0), 1e-3)
            return score(safe, points[rows], y[rows])[1]

    basis, weights, processes = fit_components(
        blocks, lambda y: (y,), fit, executor=_Inline(), progressbar=False
    )
    return Site(basis, points, weights, processes), "".join(troubles[:1])
