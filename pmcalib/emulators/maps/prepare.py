"""Choose the maps, and put the runs in the terms of the GPs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.data.runs import Runs
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.maps.alignment import Aligned, align
from pmcalib.emulators.maps.choice import screening
from pmcalib.emulators.maps.choice.confirm import confirm
from pmcalib.emulators.maps.choice.cube import Cube
from pmcalib.emulators.maps.choice.design import is_whole_grid, shares_lines
from pmcalib.emulators.maps.choice.judge import Judge, Trial, as_curves
from pmcalib.emulators.maps.choice.options import (
    LEAST_RUNS,
    MapOptions,
    positions_to_align,
    transforms_to_try,
)
from pmcalib.emulators.maps.choice.registration import register
from pmcalib.emulators.maps.choice.search import MapSearch
from pmcalib.emulators.maps.choice.shared_gp import SharedGP, least_nugget
from pmcalib.emulators.maps.outputs import NO_MAPS, OutputMaps
from pmcalib.emulators.maps.transform import Transform, limits
from pmcalib.emulators.scales import group_range, scale_groups
from pmcalib.gp.fit import akaike_factor
from pmcalib.gp.process import MIN_NUGGET
from pmcalib.gp.subsets import spread_out
from pmcalib.gp.warp import bend

# These were chosen by hand. The maps are chosen on at most this many runs, which bounds the time.
_MOST_RUNS = 250
# With fewer runs than this, a mixing of the inputs would fit by chance.
_LEAST_MIXED = 20


@dataclass(frozen=True, eq=False)
class Prepared:
    """Runs with their maps.

    Attributes
    ----------
    runs : Runs
        In the terms of the GPs. Aligned outputs no longer lie on the domain's index.
    transformed : Outputs
        Before alignment.
    metric : (inputs,) or None
        The inverse lengthscales of the GPs' coordinates, if the variance is to be calibrated.
    optimism : float
        How much too small leave-one-out errors are, since those runs also chose the fit.
    warp_optimism : float
        The part of that which refits measured, if a warp was learned.
    unpredictable : (outputs,) int or None
        1 for each output that the inputs do not explain, if there is one.
    realign : callable or None
        Aligns other transformed outputs by the same shifts and stretches.
    """

    runs: Runs
    transformed: Outputs
    maps: OutputMaps = NO_MAPS
    aligned: Aligned | None = None
    metric: np.ndarray | None = None
    optimism: float = 1.0
    warp_optimism: float = 1.0
    unpredictable: np.ndarray | None = None
    realign: Callable[[np.ndarray], Aligned] | None = None

    def with_transformed(self, z: np.ndarray) -> "Prepared":
        """With these transformed outputs in place of its own."""
        rows = np.arange(len(z))
        aligned = self.realign(z) if self.realign else None
        runs = replace(self.runs, outputs=Outputs(z if aligned is None else aligned.values, rows))
        maps = replace(self.maps, alignment=None if aligned is None else aligned.alignment)
        return replace(self, runs=runs, transformed=Outputs(z, rows), maps=maps, aligned=aligned)

    @property
    def is_calibrated(self) -> bool:
        """Whether `calibrate` will size the variance, in place of each GP's own widening."""
        return self.metric is not None

    def least_nugget(self, fitted: int) -> float:
        """For GPs on this many runs. A calibrated variance can do with less than the usual."""
        return least_nugget(fitted) if self.is_calibrated else MIN_NUGGET


class _Choice(NamedTuple):
    """What the trials on a subsample of the runs led to.

    Attributes
    ----------
    trial : Trial
        The one whose warp and alignment are taken.
    transform : Transform
    optimism : float
        See `confirm`.
    errors : (outputs,)
        Each output's leave-one-out error, over its sd.
    """

    trial: Trial
    transform: Transform
    optimism: float
    errors: np.ndarray


def prepare(
    runs: Runs, options: MapOptions, rng: np.random.Generator, *, mix: bool = True
) -> Prepared:
    """Choose the maps, with `mix` among them a mixing of the inputs."""
    if options.is_plain:
        return _as_declared(runs)
    [rng] = rng.spawn(1)  # the fit keeps its own random numbers, whatever is tried here
    on_lines = shares_lines(runs.t)
    if on_lines and not is_whole_grid(runs.t):
        options = replace(options.only_if_named(), warp=options.warp)
    extremes = _extremes(runs.outputs)
    low, high = group_range(extremes[:, 0], extremes[:, 1], scale_groups(runs.index))
    transforms = transforms_to_try(options.transform, low, high)
    positions = positions_to_align(runs, options.align)
    cube = Cube(runs)
    rows = spread_out(cube.unit, _MOST_RUNS, rng)
    rows = rows[np.argsort(np.sin(1 + cube.unit[rows]).sum(axis=1))]  # however the runs were listed

    bends = cube.bends
    bent = cube.continuous & (options.warp is not None)
    unbent = np.zeros_like(bent)
    if on_lines:  # a few levels say nothing of the shape between them, but their spacing does
        bends = SharedGP.start(cube.unit[rows], bends, bent).bends
        bent = unbent
    # Mixing has a number for each pair of inputs. A curve says about twice as much as a scalar.
    enough = len(rows) >= max(_LEAST_MIXED, (bent.sum() + 1) ** 2 / min(len(low), 2))
    mixed = np.outer(bent, bent) & ~np.eye(len(bent), dtype=bool) & (mix and enough)
    start = SharedGP.start(cube.unit[rows], bends, unbent)
    search = MapSearch(start, bent, mixed, noisy=runs.reality is not None)
    with one_blas_thread():
        choice = _choose(runs, rows, search, transforms, positions, options.align == "affine")

    warp, metric = cube.warp(start if choice is None else choice.trial.gp)
    transform = transforms[0] if choice is None else choice.transform
    chosen = transform if transform.codes.any() else None
    outputs = replace(runs.outputs, through=chosen.forward if chosen else None)
    maps = OutputMaps(extremes, limits(low, high, chosen), chosen)
    runs = replace(runs, domain=replace(runs.domain, warp=warp), outputs=outputs, blocks=None)
    if choice is None:
        return Prepared(runs, outputs, maps)

    trial = choice.trial
    optimism = 1 + (choice.optimism - 1) * len(rows) / len(runs)  # the other runs were not seen
    unpredictable = (choice.errors > 0) & ~screening.worth_fitting(choice.errors)
    prepared = Prepared(
        runs,
        outputs,
        maps,
        metric=None if on_lines else metric,
        optimism=optimism * akaike_factor(len(runs), len(cube.bends) + 2),
        warp_optimism=optimism if trial.bent.any() else 1.0,
        unpredictable=unpredictable.astype(int) if unpredictable.any() else None,
    )
    if trial.warps is None or positions is None:
        return replace(prepared, runs=replace(runs, blocks=screening.find_blocks(choice.errors)))
    with one_blas_thread():
        return _with_alignment(prepared, trial, positions, cube.unit, rows)


def _choose(
    runs: Runs,
    rows: np.ndarray,
    search: MapSearch,
    transforms: list[Transform],
    positions: np.ndarray | None,
    must_align: bool,
) -> _Choice | None:
    """Try the maps on the runs `rows`. None if those are too few, or their outputs never change."""
    y = runs.outputs.take(np.sort(rows)).read()[np.argsort(np.argsort(rows))]
    groups = scale_groups(runs.index)
    evened = SharedGP.start(search.start.unit, search.start.bends, search.bent)
    # What only a transform makes predictable is no useless output.
    errors = np.min([screening.rough_errors(t.forward(y), evened) for t in transforms[:2]], axis=0)
    if len(rows) < LEAST_RUNS or not errors.any():
        return None
    if positions is not None and (
        must_align or screening.are_curves(y, errors, groups, search.noisy)
    ):
        judge = Judge(y, groups, search.noisy)
        trial = search.choose(judge, transforms, positions, must_align=must_align)
        transform = trial.transform
    else:
        trial, transform = search.choose_by_block(y, groups, errors, transforms)
    trial, optimism = confirm(trial, search.start, _thetas(runs.t[rows]), len(runs))
    if trial.warps is None:
        z = transform.forward(y)
        errors = np.minimum(
            screening.rough_errors(z, evened), screening.relative_errors(z, trial.gp)
        )
    return _Choice(trial, transform, optimism, errors)


def _as_declared(runs: Runs) -> Prepared:
    """With no map but the logarithms of `log_scale`."""
    warp = None
    if runs.parameters.logged or runs.controls.logged:
        cube = Cube(runs)
        warp = cube.warp(SharedGP.start(cube.unit, cube.bends, np.zeros(len(cube.bends), bool)))[0]
    return Prepared(replace(runs, domain=replace(runs.domain, warp=warp)), runs.outputs)


def _with_alignment(
    prepared: Prepared, best: Trial, positions: np.ndarray, unit: np.ndarray, rows: np.ndarray
) -> Prepared:
    """Align all the runs, at `unit`, as the trial did its `rows` of them."""
    z = prepared.transformed.read()
    gp = replace(best.gp, unit=unit)
    warps = best.warps
    curves = as_curves(z, positions)
    if warps is None or len(warps) < len(z):
        warps = register(curves, bend(unit, gp.bends)[0] * gp.rates)
        gp = replace(gp, nugget=max(gp.nugget, least_nugget(len(z))))
    else:
        warps = warps[np.argsort(rows)]

    def realign(z: np.ndarray) -> Aligned:
        return align(as_curves(z, positions), positions, warps, gp.correlation)

    prepared = replace(prepared, realign=realign).with_transformed(z)
    # The shift and the stretch are each a block, beside the amplitude.
    blocks = np.append([1, 2], np.zeros(prepared.runs.outputs.shape[1] - 2, dtype=int))
    return replace(prepared, runs=replace(prepared.runs, blocks=blocks))


def _thetas(t: np.ndarray) -> np.ndarray:
    """A number for each distinct row, in the order in which they come."""
    first, group = distinct_rows(t)
    return np.argsort(np.argsort(first))[group]


def _extremes(outputs: Outputs) -> np.ndarray:
    """The least and greatest value of each output, `(outputs, 2)`."""
    ends = np.array([(chunk.min(axis=0), chunk.max(axis=0)) for chunk in outputs.chunks()])
    return np.column_stack([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
