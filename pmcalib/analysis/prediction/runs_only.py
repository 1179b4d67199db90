"""Draw the simulator at any inputs from the joint SVDGP, averaged over its hyperparameters."""

from typing import Any

import numpy as np
import xarray as xr

from pmcalib.analysis.draws import current_draws
from pmcalib.analysis.posterior import find_model, require_posterior
from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.data.captions import attach
from pmcalib.data.grids.index import named_coords
from pmcalib.data.grids.interpolation import read_outputs
from pmcalib.data.grids.zoned import savable
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import NO_INPUTS, pair_rows
from pmcalib.emulators.joint.observed import NAME, RunsRV
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.structure import Likelihood
from pmcalib.model.observed import FieldRV


def _find_runs(model: Any, name: str | None) -> dict[str, RunsRV]:
    """The joint emulators in a model, or the one called `name`, by the prefix of their names."""
    emulators = {
        rv.name.removesuffix(NAME): rv.owner.op
        for rv in model.basic_RVs
        if isinstance(rv.owner.op, RunsRV)
    }
    return {key: op for key, op in emulators.items() if name in (None, key.removesuffix("::"))}


def has_only_runs(model: Any, name: str | None) -> bool:
    """Whether `name`, or else the whole model, is an emulator without field data."""
    model = find_model(model)
    emulators = _find_runs(model, name)
    if name is None:
        return bool(emulators) and not any(
            isinstance(rv.owner.op, FieldRV) for rv in model.basic_RVs
        )
    return any(f"{prefix}y" not in model.named_vars for prefix in emulators)


def predict_simulator(
    idata: xr.DataTree,
    model: Any,
    name: str | None,
    *,
    x: Any,
    t: Any,
    index: Any,
    draws: int | None,
    random_seed: Any,
    progressbar: bool,
) -> xr.Dataset:
    """`predict` for the simulator alone, given the runs: at `t`, or else at each draw's theta."""
    op, posterior = _read_posterior(idata, find_model(model), name)
    if draws is not None:
        count = require_count(draws, "draws")
        length = posterior.sizes["draw"]
        posterior = posterior.isel(draw=np.arange(count) * length // count)
        posterior = posterior if count <= length else posterior.assign_coords(draw=np.arange(count))
    domain = op.emulator.domain
    controls = domain.controls or NO_INPUTS
    parameters = domain.parameters
    outputs = domain.index
    x = controls.read(x, "x")
    t = np.empty((1, 0)) if t is None else parameters.read(t, "t")
    x, t = pair_rows(x, t)
    n = len(x)
    domain.warn_of_sites(x, "`x` has sites")
    domain.warn_of_parameters(t)
    outputs = read_outputs(index, outputs)
    shape = [posterior.sizes["chain"], posterior.sizes["draw"], n]
    shape += [] if outputs is None else [len(outputs)]
    total = shape[0] * shape[1]
    cells = int(np.prod(shape[2:]))
    job = f"Predicting {cells} values at {total} draws"
    require_memory(16.0 * cells * total, job, "Use fewer `draws`, sites or outputs.")

    site, output = np.divmod(np.arange(cells), cells // n)
    points = Points(controls, x, site, None if outputs is None else outputs.take(output))
    if t.size:
        sites = domain.place(x, t)
        layout = op.emulator.layout_at(points, sites, lambda values: np.empty(0))
    else:
        layout = op.emulator.layout(points, None)
    # These are measurements of the emulator alone, with a noise variance of zero.
    noise = Errors(np.arange(cells), site, np.zeros(cells, dtype=int), np.ones(cells), [])
    likelihood = Likelihood(noise, site, [layout])
    root = noise.root()
    arrays = {key: posterior[key].to_numpy() for key in op.names}
    out = np.empty((*shape[:2], cells))
    rng = np.random.default_rng(random_seed)
    with one_blas_thread(), progress("Predicting", total, show=progressbar) as advance:
        for at in np.ndindex(*shape[:2]):
            values = dict(op.fixed) | {key: array[at] for key, array in arrays.items()}
            vectors = [join(p) for p in likelihood.pieces([layout.moments(values)], [0.0])]
            normal = rng.standard_normal(count_normals(likelihood))
            out[at] = draw_measurements(likelihood, root, vectors, normal)
            advance()

    columns = controls.columns(x)
    names = controls.names + (parameters.names if t.size else ())
    coords = named_coords("site", names, [*columns, *t.T]) | {"site": np.arange(n)}
    coords |= {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    dims = ("chain", "draw", "site", "index")[: len(shape)]
    result = xr.Dataset({"simulator": (dims, out.reshape(shape))}, coords)
    result = attach(result, domain.captions)
    return savable(result if outputs is None else outputs.label(result))


def _read_posterior(idata: Any, model: Any, name: str | None) -> tuple[RunsRV, xr.Dataset]:
    emulators = _find_runs(model, name)
    if not emulators:
        called = "" if name is None else f" called {name!r}"
        raise ValueError(
            "`t` applies to an emulator whose hyperparameters `svdgp_model` samples, and there is "
            f"none{called} in this model. For a fitted emulator, "
            "use its own `predict(t=..., x=...)`."
        )
    if len(emulators) > 1:
        names = listing(key.removesuffix("::") for key in emulators)
        raise ValueError(f"The model holds several emulators: {names}. Say which with `name=`.")
    [(prefix, op)] = emulators.items()
    require_posterior(idata)
    observed: Any = idata.get("observed_data") or {}
    statistics = op.runs.statistics
    seen = observed.get(prefix + NAME, statistics)
    if seen.shape != statistics.shape or not np.allclose(seen, statistics, atol=1e-4):
        raise ValueError("`idata` comes from a different model: the runs differ. Sample this one.")
    draws = current_draws(idata, model, op.names, op.definitions)
    arrays = {
        key: (["chain", "draw", *(f"{key}_{k}" for k in range(2, array.ndim))], array)
        for key, array in draws.values.items()
    }
    return op, xr.Dataset(arrays, draws.coords)
