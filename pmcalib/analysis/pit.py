"""The leave-one-out probability integral transform, for measurements that depend on each other.

    pit_i = sum over draws s of w_is * P(a new y_i < the measured y_i | the others, draw s)

The weights `w_is` are those of `importance.py`, which take measurement `i` out of the posterior.
"""

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.importance import leave_out_weights, pareto_limit
from pmcalib.analysis.leave_out import LeaveOut
from pmcalib.analysis.log_likelihood import for_each, split_draws
from pmcalib.analysis.posterior import Posterior, find_calibrations, find_model
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread

# With fewer draws, Pareto smoothing has too short a tail to fit. Chosen by hand.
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
        pit = np.empty(len(ranks))
        pareto_k = np.empty(len(ranks))
        limit = pareto_limit(len(posterior))
        for i, (rank, log_density) in enumerate(zip(ranks, log_densities, strict=True)):
            weights, pareto_k[i] = leave_out_weights(log_density)
            pit[i] = min(weights @ rank, 1.0)
        bad = np.flatnonzero(~(pareto_k <= limit))
        if bad.size:
            warn(
                f"Pareto k is above {limit:.2f} for the measurements {listing(bad)} of "
                f"{observed!r}, so their LOO-PIT values are unreliable. Each has a strong hold on "
                "the posterior: look for outliers, take more draws, or refit without it. "
                "`FieldData.to_frame()` says which they are."
            )
        [dim] = model.named_vars_to_dims[observed]
        arrays[observed] = xr.DataArray(pit, {dim: list(model.coords[dim])}, dim)
    return xr.Dataset(arrays)


def _conditionals(posterior: Posterior, progressbar: bool) -> tuple[np.ndarray, np.ndarray]:
    """Distribution functions and log densities given the others, each `(measurements, draws)`."""
    calibration = posterior.calibration
    job = f"LOO-PIT of {len(calibration.y)} measurements at {len(posterior)} draws"
    require_memory(16.0 * len(calibration.y) * len(posterior), job, "Thin `idata`.")
    leave_out = LeaveOut(posterior)
    ranks = np.empty((len(calibration.y), len(posterior)))
    log_densities = np.empty(ranks.shape)
    batches = split_draws(posterior)

    def evaluate(batch: int) -> None:
        rows = batches[batch]
        _, predictive = leave_out.joints_and_points(posterior.rows[rows])
        ranks[:, rows] = predictive.cdf().T
        log_densities[:, rows] = predictive.log_density().T

    with one_blas_thread(), progress("LOO-PIT", len(batches), show=progressbar) as advance:
        for_each(evaluate, len(batches), advance, threads=leave_out.is_taped)
    return ranks, log_densities
