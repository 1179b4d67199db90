"""Predict reality, and split it into its parts."""

from typing import Any

import numpy as np
import xarray as xr

from pmcalib.analysis.new_noise import new_noise
from pmcalib.analysis.posterior import Posterior
from pmcalib.data.index import Index, named_coords, read_index
from pmcalib.data.interpolation import conform
from pmcalib.data.points import Points
from pmcalib.emulators.emulator import require_count
from pmcalib.emulators.source import Focus
from pmcalib.models.calibration import cell_precision
from pmcalib.models.problem import Problem, warn_outside_design
from pmcalib.numerics.memory import require_memory
from pmcalib.numerics.parallel import map_tasks, progress
from pmcalib.numerics.predictor import Predictor


def predict(
    idata: xr.DataTree,
    *,
    model: Any = None,
    x: Any = None,
    index: Any = None,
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
    x : (sites, controls), optional
        The default is the distinct sites of the field data.
    index : array, optional
        Coordinates or labels. The default is the simulator's own index.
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
        uncertainty.
    """
    posterior = Posterior.read(idata, model, name)
    if draws is not None:
        posterior = posterior.resample(require_count(draws, "draws"))
    calibration, rng = posterior.calibration, np.random.default_rng(random_seed)
    problem = calibration.problem
    sites = problem.points.x if x is None else problem.points.controls.read(x, "x")
    outputs = _read_outputs(index, problem.domain.index)
    points, cells = _extend(problem.points, sites, outputs)
    job = f"Predicting {cells.size} values at {len(posterior)} draws"
    require_memory(40.0 * cells.size * len(posterior), job, "Use fewer `draws`, sites or outputs.")
    if x is not None:
        warn_outside_design(problem.domain, sites, "`x` has sites")
    posterior.check_focus()

    layouts = calibration.layouts(points, _focus(posterior, problem, len(points)))
    predictor = Predictor(problem.noise, problem.y, points.site, list(layouts.values()))
    noise_root = new_noise(problem, points, cells).root()
    names = dict.fromkeys(["simulator", "trend", "discrepancy", *layouts, "reality", "observation"])
    out = {key: np.zeros((len(posterior), cells.size)) for key in names}
    values = list(posterior)

    def draw(rows: slice, rng: np.random.Generator) -> None:
        variances = np.array([calibration.noise_variances(v) for v in values[rows]])
        for key, part in zip(layouts, predictor.draw(values[rows], variances, rng), strict=True):
            out[key][rows] = part[cells.ravel()].T
        noise = noise_root @ rng.standard_normal((cells.size, len(variances)))
        out["observation"][rows] = np.sqrt(variances) * noise.T

    step = int(np.clip(500_000 // predictor.size, 1, 250))
    batches = [slice(start, start + step) for start in range(0, len(values), step)]
    with progress("Predicting", len(batches), show=progressbar) as advance:
        map_tasks(draw, list(zip(batches, rng.spawn(len(batches)), strict=True)), advance=advance)
    for key in layouts:
        out["reality"] += out[key]
    out["observation"] += out["reality"]

    frame = points.controls.to_frame(sites)
    columns = [
        frame[n].to_numpy(dtype=str if i in points.controls.levels else float)
        for i, n in enumerate(frame)
    ]
    coords = posterior.coords | {"site": np.arange(len(sites))}
    dims, shape = ["chain", "draw", "site"], [*posterior.shape, len(sites)]
    if outputs is not None:
        dims.append("index")
        shape.append(len(outputs))
    coords = named_coords("site", points.controls.names, columns) | coords
    result = xr.Dataset({key: (dims, array.reshape(shape)) for key, array in out.items()}, coords)
    if index is not None:
        result.attrs["index_given"] = 1
    return result if outputs is None else outputs.label(result)


def _read_outputs(index: Any, source: Index | None) -> Index | None:
    if index is None:
        return source
    if source is None:
        raise ValueError("`index` was given, but the simulator's output is scalar. Leave it out.")
    return conform(read_index(index), source)


def _extend(field: Points, sites: np.ndarray, outputs: Index | None) -> tuple[Points, np.ndarray]:
    """The measured cells followed by the new ones, and the cell of each `(site, output)`."""
    count = 1 if outputs is None else len(outputs)
    site, output = np.divmod(np.arange(len(sites) * count), count)
    index = None
    if field.index is not None and outputs is not None:
        both = [field.index, outputs.take(output)]
        if (field.index.labels is None) != (outputs.labels is None):
            both = [part.as_numbers() or part for part in both]
        index = Index.concatenate(both)
    rows = np.concatenate([field.site, field.n_sites + site])
    points, cell = Points.distinct(
        field.controls, np.vstack([field.x, sites]), rows, index, kept=field
    )
    return points, cell[len(field) :].reshape(len(sites), count)


def _focus(posterior: Posterior, problem: Problem, n_cells: int) -> Focus:
    variances = np.median(
        [posterior.calibration.noise_variances(v) for v in posterior.resample(9)], axis=0
    )
    precision = np.zeros(n_cells)
    precision[: len(problem.points)] = cell_precision(problem, variances)
    return Focus(posterior.typical_theta(), precision)
