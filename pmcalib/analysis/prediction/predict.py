"""Predict reality, and split it into its parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from pmcalib.analysis.posterior import Posterior
from pmcalib.analysis.prediction.new_noise import NewNoise
from pmcalib.analysis.prediction.request import Request, read_request
from pmcalib.analysis.prediction.runs_only import has_only_runs, predict_simulator
from pmcalib.analysis.prediction.units import unit_coords, with_new_units
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory, reuse_freed_memory
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.parallel import map_tasks, progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.tapes.rowwise import Rowwise
from pmcalib.data.captions import attach, in_common
from pmcalib.data.grids.index import named_coords
from pmcalib.data.grids.zoned import savable
from pmcalib.likelihood.layout import Layout, pick_rows
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.product import Product
from pmcalib.likelihood.stack import Stack
from pmcalib.model.calibration import arrange
from pmcalib.model.member import Member
from pmcalib.model.varying.varied import sites_of

_REALITY = ("simulator", "trend", "discrepancy")
# Draws are made in batches that hold about this many numbers: 8 MB, chosen by hand.
_BATCH = 1_000_000
# Chosen by hand, so that even 1000 draws of a small problem keep four cores busy.
_MOST_IN_A_BATCH = 250
# The noise only scales the tolerance of shortcuts, so a few draws a chain give its typical size.
_N_NOISE_DRAWS = 9


@announcing("Predicting")
def predict(
    idata: xr.DataTree,
    *,
    model: Any = None,
    x: Any = None,
    t: Any = None,
    index: Any = None,
    unit: Any = None,
    source: str | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the calibrated simulator, the trend and the discrepancy jointly, given the field data.

    Parameters
    ----------
    idata : xarray.DataTree
        From `pm.sample`, `pm.sample_smc` or `fit_map`.
    model : pm.Model, optional
        It may have been through `pm.do`. The discrepancy, a trend that is integrated out and the
        emulator's error are then conditioned on the field data under that intervention.
    x : (sites, controls), optional
        The default is the distinct sites of the field data.
    t : (sites, parameters), optional
        For the joint `svdgp_model`: draw only `simulator`, at these inputs in place of theta.
    index : array, optional
        Coordinates or labels. The default is the simulator's own index.
    unit : label, "new", a list of these by site, or a dict by parameter, optional
        For a `Varying` parameter. "new" is one unit drawn from the population, the same at every
        site. It is the default with `x`, unless a control names the unit. Without `x` or `unit`,
        each measured unit is predicted at its own sites.
    source : str, optional
        Which source of a `multi_source_model`. The default is all, along a dimension `source`.
    name : str, optional
        Which calibration, if the model holds several.
    draws : int, optional
        Draws per chain: the posterior is thinned or, as after `fit_map`, repeated.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        `simulator`, `trend`, `discrepancy`, `reality` (their sum) and `observation` (with noise),
        each `(chain, draw, site)` or `(chain, draw, site, index)`. They include the emulator's
        uncertainty. A model's `measurement_bias` is part of `observation`, and not of `reality`.
        If it took shortcuts, the attribute `approximations` lists them.
    """
    if t is not None or has_only_runs(model, name):
        options = {"draws": draws, "random_seed": random_seed, "progressbar": progressbar}
        return predict_simulator(idata, model, name, x=x, t=t, index=index, **options)
    posterior = Posterior.read(idata, model, name)
    if draws is not None:
        posterior = posterior.resample(require_count(draws, "draws"))
    request = read_request(posterior.calibration, source, x, index, len(posterior), unit)
    posterior.check_region()
    rng = np.random.default_rng(random_seed)
    if request.unit is not None:
        posterior = with_new_units(posterior, request.varied, request.unit, rng)
    calibration = posterior.calibration
    members = _suited_members(posterior, request)
    stack, layouts = arrange(members, calibration.shared, request.points)
    arrays = _draw(posterior, request, stack, layouts, rng, progressbar)

    result = _label(arrays, posterior, request, by_source=source is None)
    asked = [calibration.members[i] for i in request.cells]
    if request.unit is not None and x is None and unit is None and len(asked) == 1:
        # Plots cannot tell by `x` alone whose measurements are whose.
        result.attrs["experiment_site"] = sites_of(asked[0].problem)
    if index is not None:
        result.attrs["index_given"] = 1
    taken = [str(approximation) for _, part in layouts for approximation in part.approximations]
    if taken:
        result.attrs["approximations"] = " ".join(taken)
    result = attach(result, in_common(member.problem.captions for member in asked))
    return savable(result if request.outputs is None else request.outputs.label(result))


def _suited_members(posterior: Posterior, request: Request) -> list[Member]:
    """The members, with their sources suited to the draws and to the new cells."""
    calibration = posterior.calibration
    theta = posterior.typical_theta()
    few = posterior.resample(_N_NOISE_DRAWS)
    members = []
    for member, points in zip(calibration.members, request.points, strict=True):
        variance = np.median([member.noise_variance(values) for values in few], axis=0)
        region = member.region_of(theta, variance, len(points), calibration.plan.allowed)
        region = replace(region, n_measured=member.problem.points.n_sites)
        members.append(replace(member, region=region))
    return members


def _draw(
    posterior: Posterior,
    request: Request,
    stack: Stack,
    layouts: Sequence[tuple[str, Layout]],
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[str, np.ndarray]:
    """Each variable of the result, as `(draws, cells asked for)`."""
    calibration = posterior.calibration
    values = posterior.rows
    part_names = [name for name, _ in layouts]
    with one_blas_thread():
        parts = [layout for _, layout in layouts]
        predictor = Predictor(stack.noise, calibration.y, stack.site, parts, values)
        noise_variances = Rowwise(lambda row: [calibration.noise_variances(row)], values)
    require_memory(32.0 * predictor.size, "One draw of this prediction", "Use fewer sites.")
    wanted = np.concatenate([stack.cells[i][cells.ravel()] for i, cells in request.cells.items()])
    picked = Product(pick_rows(wanted, len(stack.site)))
    noises = [
        NewNoise(calibration.members[i], request.points[i], cells)
        for i, cells in request.cells.items()
    ]
    names = dict.fromkeys([*_REALITY, *part_names, "reality", "observation"])
    arrays = {name: np.zeros((len(values), len(wanted))) for name in names}

    def draw_batch(rows: slice, rng: np.random.Generator) -> None:
        [variances] = noise_variances(values[rows])
        batch = {name: array[rows] for name, array in arrays.items()}
        drawn = predictor.draw(values[rows], variances, rng)
        for name, part in zip(part_names, drawn, strict=True):
            picked.add(batch[name], part.T)
        batch["reality"][:] = reduce(np.add, (batch[n] for n in _REALITY if n in part_names))
        np.add(batch["reality"], batch.get("measurement_bias", 0.0), out=batch["observation"])
        by_source = np.hsplit(batch["observation"], len(noises))
        for noise, observation in zip(noises, by_source, strict=True):
            noise.add(values[rows], observation, rng)

    step = int(np.clip(_BATCH // predictor.size, 1, _MOST_IN_A_BATCH))
    reuse_freed_memory(32.0 * step * predictor.size)
    batches = [slice(start, start + step) for start in range(0, len(values), step)]
    # Each batch has random numbers of its own, so the result does not depend on the cores.
    tasks = list(zip(batches, rng.spawn(len(batches)), strict=True))
    with progress("Predicting", len(batches), show=progressbar) as advance:
        map_tasks(draw_batch, tasks, advance=advance)
    return arrays


def _label(
    arrays: dict[str, np.ndarray], posterior: Posterior, request: Request, *, by_source: bool
) -> xr.Dataset:
    """The `arrays` along chain, draw, any source, site and any index."""
    members = posterior.calibration.members
    coords = dict(posterior.coords)
    if by_source and members[0].name:
        coords["source"] = np.array([member.name for member in members])
    coords["site"] = np.arange(len(request.sites))
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    if request.outputs is not None:
        sizes["index"] = len(request.outputs)
    variables = {name: (list(sizes), a.reshape(*sizes.values())) for name, a in arrays.items()}
    controls = request.controls
    site_coords = named_coords("site", controls.names, controls.columns(request.sites))
    result = xr.Dataset(variables, site_coords | coords)
    if request.unit is None:
        return result
    return result.assign_coords(unit_coords(request.varied, request.unit))
