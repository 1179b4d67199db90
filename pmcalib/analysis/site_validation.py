"""Check a calibration against field sites that it is not shown."""

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.importance import leave_out_weights, pareto_limit
from pmcalib.analysis.leave_out import Draw, LeaveOut
from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.options import require_probability
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.serial_blas import one_blas_thread


@announcing("Leaving out each site")
def leave_one_site_out(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    prob: float = 0.95,
    progressbar: bool = True,
) -> xr.Dataset:
    """Predict the measurements at each field site from those at the other sites.

    A site goes whole, with its replicates. Given the parameters the prediction is exact, and
    importance sampling takes the site's pull out of the posterior. A result of `fit_map` has one
    draw, which has seen every site, so its scores flatter a little.

    Parameters
    ----------
    idata : xarray.DataTree
        From `pm.sample`, `pm.sample_smc` or `fit_map`.
    model : pm.Model, optional
    name : str, optional
        Which calibration, if the model holds several.
    prob : float
        The probability of the central intervals.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        The numbers `rmse` and `coverage`; `true`, `mean` and `sd` (with noise) for each
        `measurement`, whose site is `measurement_site`; and each site's `pareto_k`. Sites are
        numbered as in `predict`.
    """
    require_probability(prob)
    posterior = Posterior.read(idata, model, name)
    calibration = posterior.calibration
    if calibration.varied:
        raise ValueError(
            "`leave_one_site_out` does not take a model with a `Varying` parameter. Use "
            "`compute_log_likelihood(by='experiment')` and `az.loo`."
        )
    likelihood = calibration.likelihood
    y = calibration.y
    site = likelihood.site[likelihood.noise.cell]
    if likelihood.n_sites < 2:
        raise ValueError(
            "The field data have one site, so none can be left out. Use `compute_log_likelihood` "
            "and `az.loo` to leave out single measurements."
        )
    # Each site has a dense core, or with correlated errors a matrix over all its measurements.
    blocks = likelihood.noise.blocks
    cores = likelihood.cores.clusters[-1, 3]
    size = 24.0 * len(y) * len(posterior) + 48.0 * (
        np.sum(np.bincount(site) ** 2.0) if blocks else cores
    )
    require_memory(size, f"Validating {len(y)} measurements", "Thin `idata`, or the outputs.")
    posterior.check_region()
    posterior.check_reweighting()

    leave_out = LeaveOut(posterior)
    residuals, variances, ranks = np.empty((3, len(posterior), len(y)))
    densities = np.empty((len(posterior), likelihood.n_sites))
    with one_blas_thread(), progress("Validating", len(posterior), show=progressbar) as advance:
        for i, values in enumerate(posterior):
            own, densities[i] = leave_out.sites(Draw(posterior, values))
            residuals[i] = own.residual
            variances[i] = own.total_variance()
            ranks[i] = own.cdf()
            advance()

    error, variance, rank = np.empty((3, len(y)))
    shapes = np.empty(likelihood.n_sites)
    for s, rows in enumerate(split_by(site)):
        weights, shapes[s] = leave_out_weights(densities[:, s])
        error[rows] = weights @ residuals[:, rows]
        squares = variances[:, rows] + (residuals[:, rows] - error[rows]) ** 2
        # Very heavy tails have an infinite variance, which a weight of 0 would make NaN.
        variance[rows] = np.maximum(weights, 1e-300) @ squares
        rank[rows] = weights @ ranks[:, rows]
    limit = pareto_limit(len(posterior))
    if (bad := np.flatnonzero(~(shapes <= limit))).size:
        warn(
            f"Pareto k is above {limit:.2f} for the sites {listing(bad)}, so their predictions are "
            "unreliable. Each has a strong hold on the posterior: take more draws, or sample again "
            "without the site and use `predict`."
        )
    arrays = {"true": y.copy(), "mean": y - error, "sd": np.sqrt(variance)}
    variables: dict[str, object] = {
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": np.mean(np.abs(rank - 0.5) <= prob / 2),
        **{key: ("measurement", array) for key, array in arrays.items()},
        "pareto_k": ("site", shapes),
    }
    coords = {
        "measurement": np.arange(len(y)),
        "site": np.arange(len(shapes)),
        "measurement_site": ("measurement", site),
    }
    return xr.Dataset(variables, coords, {"prob": prob})
