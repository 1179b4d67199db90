"""Reweight a posterior as if some of the measurements had been left out.

    w_s  is proportional to  1 / p(the measurements left out | the others, draw s)

Pareto smoothing then replaces the largest weights by the quantiles of a tail fitted to them.
"""

import numpy as np
from scipy.special import softmax


def leave_out_weights(log_density: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed weights of the draws, and their Pareto k.

    `log_density`, `(draws,)`, is that of the measurements left out, given the others.
    """
    from arviz_stats.base import array_stats

    log_weights = -log_density
    pareto_k = 0.0
    # Weights that hardly vary need no smoothing, and have no tail to fit.
    if np.ptp(log_density) > 1e-6:
        try:
            with np.errstate(all="ignore"):
                log_weights, pareto_k = array_stats.psislw(log_density)
        except ValueError:  # too few draws, or a chain that stuck
            pareto_k = np.inf
    return softmax(log_weights), float(pareto_k)


def pareto_limit(n_draws: int) -> float:
    """The Pareto k above which the weights cannot be trusted (Vehtari et al. 2024)."""
    return min(0.7, 1 - 1 / np.log10(max(n_draws, 10)))
