"""Predict reality, and split it into its parts."""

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
from pmcalib.likelihood.layout import pick_rows
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.product import Product
from pmcalib.model.calibration import arrange
from pmcalib.model.varying.varied import sites_of

_REALITY = ("simulator", "trend", "discrepancy")
# Draws are made in batches that hold about this many numbers.
_BATCH = 1_000_000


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
    arrays = _draw(posterior, request, rng, progressbar)

    members = [posterior.calibration.members[i] for i in request.cells]
    controls = request.controls
    outputs = request.outputs
    columns = controls.columns(request.sites)
    coords = dict(posterior.coords)
    if source is None and posterior.calibration.members[0].name:
        coords["source"] = np.array([member.name for member in posterior.calibration.members])
    coords["site"] = np.arange(len(request.sites))
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    sizes |= {} if outputs is None else {"index": len(outputs)}
    variables = {key: (list(sizes), a.reshape(*sizes.values())) for key, a in arrays.items()}
    result = xr.Dataset(variables, named_coords("site", controls.names, columns) | coords)
    if request.unit is not None:
        result = result.assign_coords(unit_coords(request.varied, request.unit))
        if x is None and unit is None and len(members) == 1:
            # Plots cannot tell by `x` alone whose measurements are whose.
            result.attrs["experiment_site"] = sites_of(members[0].problem)
    if index is not None:
        result.attrs["index_given"] = 1
    result = attach(result, in_common(member.problem.captions for member in members))
    return savable(result if outputs is None else outputs.label(result))


def _draw(
    posterior: Posterior, request: Request, rng: np.random.Generator, progressbar: bool
) -> dict[str, np.ndarray]:
    """Each variable of the result, as `(draws, cells)`."""
    calibration = posterior.calibration
    values = posterior.rows
    theta = posterior.typical_theta()
    members = []
    for member, points in zip(calibration.members, request.points, strict=True):
        variance = np.median([member.noise_variance(v) for v in posterior.resample(9)], axis=0)
        region = member.region_of(theta, variance, len(points), calibration.plan.allowed)
        region = replace(region, n_measured=member.problem.points.n_sites)
        members.append(replace(member, region=region))
    stack, layouts = arrange(members, calibration.shared, request.points)
    with one_blas_thread():
        predictor = Predictor(
            stack.noise, calibration.y, stack.site, [own for _, own in layouts], values
        )
        noise_variances = Rowwise(lambda own: [calibration.noise_variances(own)], values)
    require_memory(32.0 * predictor.size, "One draw of this prediction", "Use fewer sites.")
    wanted = np.concatenate([stack.cells[i][cells.ravel()] for i, cells in request.cells.items()])
    picked = Product(pick_rows(wanted, len(stack.site)))
    noises = [NewNoise(members[i], request.points[i], own) for i, own in request.cells.items()]
    names = [*_REALITY, *(key for key, _ in layouts), "reality", "observation"]
    out = {key: np.zeros((len(values), len(wanted))) for key in dict.fromkeys(names)}

    def draw(rows: slice, rng: np.random.Generator) -> None:
        [variances] = noise_variances(values[rows])
        parts = predictor.draw(values[rows], variances, rng)
        found = {key: own[rows] for key, own in out.items()}
        reality = found["reality"]
        observation = found["observation"]
        for (key, _), part in zip(layouts, parts, strict=True):
            picked.add(found[key], part.T)
        reality[:] = reduce(np.add, (found[key] for key in _REALITY if key in dict(layouts)))
        np.add(reality, found.get("measurement_bias", 0.0), out=observation)
        for noise, own in zip(noises, np.hsplit(observation, len(noises)), strict=True):
            noise.add(values[rows], own, rng)

    step = int(np.clip(_BATCH // predictor.size, 1, 250))
    reuse_freed_memory(32.0 * step * predictor.size)
    batches = [slice(start, start + step) for start in range(0, len(values), step)]
    with progress("Predicting", len(batches), show=progressbar) as advance:
        map_tasks(draw, list(zip(batches, rng.spawn(len(batches)), strict=True)), advance=advance)
    return out
