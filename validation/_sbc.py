"""Simulation-based calibration (Talts et al. 2018) with NUTS, on a model compiled once.

If parameters come from the prior and data from the likelihood, the rank of each true value among
its posterior draws is uniform. Each data set replaces the packed measurements inside the compiled
model. The sampler's start and scaling stay those of the first data set, and warm-up adapts them.
"""

from unittest import mock

import numpy as np
import nutpie
import pymc as pm
from scipy import stats

N_BINS, N_KEPT, THIN, N_TUNE = 10, 79, 3, 150


class Refitter:
    """Samples a model for any values of its measurements, with the likelihood to any power."""

    def __init__(self, model):
        y = model["y"]
        self._likelihood, observed = y.owner.op.likelihood, y.owner.op.calibration.y
        with model:
            pm.Potential("extra", pm.Data("extra_power", 0.0) * pm.logp(y, observed))
        with mock.patch("pmcalib.ops.base._LARGEST_CONSTANT", 100):  # so that they can be replaced
            self._compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
        packed, self._names = self._likelihood.pack(observed), []
        for variable in self._compiled.shared_var_keys:
            if np.array_equal(variable.get_value(), packed):
                variable.name = f"packed{len(self._names)}"
                self._names.append(variable.name)
        assert len(self._names) == 2, "one for the likelihood, and one for its extra power"

    def sample(self, y, seed, power):
        """Thinned draws of theta `(draws, parameters)`, and the number of divergences."""
        data = dict.fromkeys(self._names, self._likelihood.pack(np.ravel(y)))
        trace = nutpie.sample(
            self._compiled.with_data(extra_power=power - 1.0, **data),
            draws=N_KEPT * THIN,
            tune=N_TUNE,
            chains=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
        )
        theta = trace.posterior["theta"].to_numpy()[0, ::THIN]
        return theta, int(trace.sample_stats["diverging"].sum())


def check(refitter, simulate, n_sets, *, power=1.0):
    """Rank the true theta in `n_sets` data sets from ``theta, y = simulate(rng)``.

    Returns
    -------
    counts : (parameters, N_BINS)
        The histograms of the ranks.
    p : (parameters,)
        The p-values of chi-squared tests of uniformity.
    shrinkage : (parameters,)
        The mean posterior sd over the prior's. A posterior that ignored the data would have
        uniform ranks too, and 1 here.
    divergent : float
        The share of draws that diverged.
    """
    truths, draws, divergences = [], [], 0
    for seed in range(n_sets):
        theta, y = simulate(np.random.default_rng(seed))
        found, divergent = refitter.sample(y, seed + 1, power)
        truths.append(theta)
        draws.append(found)
        divergences += divergent
    truths, draws = np.array(truths), np.array(draws)
    bins = np.sum(draws < truths[:, None], axis=1) * N_BINS // (N_KEPT + 1)
    counts = np.array([np.bincount(column, minlength=N_BINS) for column in bins.T])
    shrinkage = draws.std(axis=1).mean(axis=0) / truths.std(axis=0)
    p = stats.chisquare(counts, axis=1).pvalue
    return counts, p, shrinkage, divergences / (n_sets * N_KEPT * THIN)
