"""Log-likelihoods for leave-one-out cross-validation."""

from itertools import islice

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.posterior import Posterior, find_calibrations, find_model
from pmcalib.likelihood.conditionals import Conditionals, log_normal
from pmcalib.runtime.memory import require_memory
from pmcalib.runtime.parallel import progress
from pmcalib.runtime.serial_blas import one_blas_thread

# Draws are evaluated in batches of about this many measurements.
_BATCH = 100_000


def compute_log_likelihood(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    by: str = "point",
    progressbar: bool = True,
) -> xr.DataTree:
    """Add the `log_likelihood` group that `az.loo` and `az.compare` need, in place.

    Each value is log p(y_i | the other measurements, parameters) in the data's own units, which is
    what LOO needs when a discrepancy or the emulator's error makes the measurements dependent.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model, optional
    by : {"point", "experiment"}
        Leave out single measurements, or whole experiments.
    progressbar : bool

    Returns
    -------
    xarray.DataTree
        `idata` itself.
    """
    if by not in ("point", "experiment"):
        raise ValueError(f"by={by!r} is unknown. Use 'point' or 'experiment'.")
    model, arrays = find_model(model), {}
    for observed in find_calibrations(model):
        prefix = observed.removesuffix("y")
        posterior = Posterior.read(idata, model, prefix.removesuffix("::"))
        posterior.check_focus()
        calibration = posterior.calibration
        if by == "point":
            [dim] = model.named_vars_to_dims[observed]
            labels = np.arange(len(calibration.y))
        else:
            dim, labels = f"{prefix}experiment", calibration.experiments
        job = f"The log-likelihood of {len(labels)} points at {len(posterior)} draws"
        require_memory(
            8.0 * len(labels) * len(posterior), job, "Use by='experiment', or thin `idata`."
        )
        out = _evaluate(posterior, len(labels), progressbar)
        coords = posterior.coords | {dim: labels}
        arrays[observed] = xr.DataArray(out.reshape(*posterior.shape, -1), coords, tuple(coords))

    # Values of the user's own observed variables stay.
    old = idata["log_likelihood"].data_vars if "log_likelihood" in idata.children else {}
    idata["log_likelihood"] = xr.DataTree(xr.Dataset({**old, **arrays}))
    return idata


def _evaluate(posterior: Posterior, count: int, progressbar: bool) -> np.ndarray:
    """`(draws, count)`: by point if there are as many points, and otherwise by experiment."""
    calibration, out = posterior.calibration, np.empty((len(posterior), count))
    conditionals = Conditionals(calibration.likelihood, calibration.y)
    draws = map(calibration.vectors, posterior)
    step = int(np.clip(_BATCH // len(calibration.y), 1, 100))
    starts = range(0, len(out), step)
    with one_blas_thread(), progress("Log-likelihood", len(starts), show=progressbar) as advance:
        for start in starts:
            batch, rows = islice(draws, step), slice(start, start + step)
            if count == len(calibration.y):
                out[rows] = log_normal(*conditionals.points_at(batch))
            else:
                out[rows] = [conditionals.log_experiments(vectors) for vectors in batch]
            advance()
    return out
