"""The leave-one-out probability integral transform, for measurements that depend on each other."""

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.importance import leave_out_weights, pareto_limit
from pmcalib.analysis.leave_out import Draw, LeaveOut
from pmcalib.analysis.posterior import Posterior, find_calibrations, find_model
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread

_LEAST_DRAWS = 100


@announcing("Computing LOO-PIT")
def loo_pit(
    idata: xr.DataTree, *, model: pm.Model | None = None, progressbar: bool = True
) -> xr.Dataset:
    """Where each measurement falls in its distribution given all the others.

    If the model is right, the values are about uniform on (0, 1). `az.loo_pit` estimates the same,
    with more noise, after `compute_log_likelihood(predictive=True)`. It is wrong with PyMC's
    posterior predictive draws, which each have a new discrepancy and a new emulator error.

    Parameters
    ----------
    idata : xarray.DataTree
        From `pm.sample`. It needs only the posterior, and is not changed.
    model : pm.Model, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        One variable for each calibration's `y`, as from `az.loo_pit`. Plot it with
        ``az.plot_ecdf_pit(pit, sample_dims="measurement")``.
    """
    model = find_model(model)
    arrays = {}
    for observed in find_calibrations(model):
        posterior = Posterior.read(idata, model, observed.rpartition("::")[0])
        if len(posterior) < _LEAST_DRAWS:
            raise ValueError(
                f"Leaving a measurement out reweights the posterior, which needs at least "
                f"{_LEAST_DRAWS} draws, and `idata` has {len(posterior)}. Use `pm.sample`."
            )
        posterior.check_region()
        posterior.check_reweighting()
        ranks, log_densities = _conditionals(posterior, progressbar)
        pit, shape = np.empty((2, len(ranks)))
        limit = pareto_limit(len(posterior))
        for i, (rank, log_density) in enumerate(zip(ranks, log_densities, strict=True)):
            weights, shape[i] = leave_out_weights(log_density)
            pit[i] = min(weights @ rank, 1.0)
        if (bad := np.flatnonzero(~(shape <= limit))).size:
            warn(
                f"Pareto k is above {limit:.2f} for the measurements {listing(bad)} of "
                f"{observed!r}, so their LOO-PIT values are unreliable. Each has a strong hold on "
                "the posterior: look for outliers, take more draws, or refit without it. "
                "`FieldData.to_frame()` says which they are."
            )
        [dim] = model.named_vars_to_dims[observed]
        arrays[observed] = xr.DataArray(pit, {dim: list(model.coords[dim])}, dim)
    return xr.Dataset(arrays)


def _conditionals(posterior: Posterior, progressbar: bool) -> np.ndarray:
    """Distribution functions and log densities given the others, `(2, measurements, draws)`."""
    calibration = posterior.calibration
    job = f"LOO-PIT of {len(calibration.y)} measurements at {len(posterior)} draws"
    require_memory(16.0 * len(calibration.y) * len(posterior), job, "Thin `idata`.")
    leave_out = LeaveOut(posterior)
    out = np.empty((2, len(calibration.y), len(posterior)))
    with one_blas_thread(), progress("LOO-PIT", len(posterior), show=progressbar) as advance:
        for i, values in enumerate(posterior):
            predictive = leave_out.points([Draw(posterior, values)])
            out[:, :, i] = predictive.cdf()[0], predictive.log_density()[0]
            advance()
    return out
