"""Simulation-based calibration (Talts et al. 2018) with NUTS, on a model compiled once.

If parameters come from the prior and data from the likelihood, the rank of each true value among
its posterior draws is uniform.
"""

import numpy as np
from scipy import stats

N_BINS, N_KEPT, THIN, N_TUNE = 10, 79, 3, 150


def check(refitter, simulate, n_sets, *, power=1.0, names=("theta",)):
    """Rank the true theta in `n_sets` data sets from ``theta, y = simulate(rng)``.

    With other `names`, `simulate` gives those variables end to end in place of theta.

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
        trace = refitter.sample(y, power=power, draws=N_KEPT * THIN, tune=N_TUNE, seed=seed + 1)
        truths.append(theta)
        draws.append(np.column_stack([trace.posterior[name][0, ::THIN] for name in names]))
        divergences += int(trace.sample_stats["diverging"].sum())
    truths, draws = np.array(truths), np.array(draws)
    bins = np.sum(draws < truths[:, None], axis=1) * N_BINS // (N_KEPT + 1)
    counts = np.array([np.bincount(column, minlength=N_BINS) for column in bins.T])
    shrinkage = draws.std(axis=1).mean(axis=0) / truths.std(axis=0)
    p = stats.chisquare(counts, axis=1).pvalue
    return counts, p, shrinkage, divergences / (n_sets * N_KEPT * THIN)
