"""Check a calibration against field sites that it is not shown."""

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.importance import leave_out_weights, pareto_limit
from pmcalib.analysis.leave_out import LeaveOut
from pmcalib.analysis.lone_units import LoneUnits
from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.options import require_probability
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.rows import split_by
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.likelihood.cores import SQUARE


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

    With a `Varying` parameter, each unit at an `x` is a site. A unit that has other sites is
    predicted from those. One that has none is predicted as a new unit from the population.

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
    likelihood = calibration.likelihood
    y = calibration.y
    leave_out = LeaveOut(posterior)
    site = leave_out.site
    n_sites = int(site.max()) + 1
    if n_sites < 2:
        raise ValueError(
            "The field data have one site, so none can be left out. Use `compute_log_likelihood` "
            "and `az.loo` to leave out single measurements."
        )
    lone_units = LoneUnits(posterior, leave_out)
    repeats = lone_units.repeats
    # Each site has a dense core, or with correlated errors a matrix over all its measurements.
    entries = likelihood.cores.clusters[-1, SQUARE]
    if likelihood.noise.blocks:
        entries = np.sum(np.bincount(site) ** 2.0)
    size = 24.0 * len(y) * len(posterior) * repeats + 48.0 * entries
    require_memory(size, f"Validating {len(y)} measurements", "Thin `idata`, or the outputs.")
    posterior.check_region()
    posterior.check_reweighting()

    residuals, variances, ranks = np.empty((3, len(posterior) * repeats, len(y)))
    densities = np.empty((len(posterior), n_sites))
    with one_blas_thread(), progress("Validating", len(posterior), show=progressbar) as advance:
        for i, values in enumerate(posterior):
            predictions, densities[i] = lone_units.predict(values)
            for row, predictive in enumerate(predictions, start=i * repeats):
                residuals[row] = predictive.residual
                variances[row] = predictive.total_variance()
                ranks[row] = predictive.cdf()
            advance()

    error, variance, rank = np.empty((3, len(y)))
    shapes = np.empty(n_sites)
    for s, rows in enumerate(split_by(site)):
        weights, shapes[s] = leave_out_weights(densities[:, s])
        weights = np.repeat(weights, repeats) / repeats
        error[rows] = weights @ residuals[:, rows]
        squares = variances[:, rows] + (residuals[:, rows] - error[rows]) ** 2
        # Very heavy tails have an infinite variance, which a weight of 0 would make NaN.
        variance[rows] = np.maximum(weights, 1e-300) @ squares
        rank[rows] = weights @ ranks[:, rows]
    limit = pareto_limit(len(posterior))
    bad = np.flatnonzero(~(shapes <= limit))
    if bad.size:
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
