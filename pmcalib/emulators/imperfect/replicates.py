"""Merge the runs of a stochastic simulator that have the same inputs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.data.runs import Runs
from pmcalib.data.tables.outputs import Outputs
from pmcalib.emulators.scales import group_range

# Sds that were estimated from the run itself follow its noise, and as weights would bias the mean.
# So replicates count equally, unless their variances differ by more than this factor, which was
# chosen by hand.
_UNEQUAL = 4.0


@dataclass(frozen=True, eq=False)
class Replicates:
    """The means at each distinct input, and what is known of their noise, in natural units.

    Attributes
    ----------
    runs : Runs
        The means.
    group : (given runs,) int
        The mean that each run went into.
    counts : (means,)
    variance : (means, outputs) or None
        Of each mean, from `y_sd`.
    contrasts : (given runs - means, outputs)
        Independent draws of one run's noise, at the means `owner`.
    """

    runs: Runs
    group: np.ndarray
    counts: np.ndarray
    variance: np.ndarray | None
    contrasts: np.ndarray
    owner: np.ndarray


def merge_replicates(runs: Runs) -> Replicates:
    """Average the runs at each distinct input."""
    n, outputs = runs.outputs.shape
    job = f"Finding the noise in {n} runs of {outputs} outputs"
    require_memory(80.0 * n * outputs, job, "Use fewer outputs.")
    y = runs.outputs.read()
    first, group = distinct_rows(runs.unit_inputs())
    counts = np.bincount(group)
    weights = np.ones(n)
    variance = None if runs.sd is None else runs.sd.read() ** 2
    if variance is not None:
        sizes = variance @ (1 / (variance.mean(axis=0) + 1e-300)) + 1e-12
        least, most = group_range(sizes, sizes, group)
        weights = np.where(most > _UNEQUAL * least, 1 / sizes, 1)
    weights /= np.bincount(group, weights)[group]
    average = sparse.csr_array((weights, (group, np.arange(n))))
    # About the first of each group, so that equal values keep every digit.
    shifted = y - y[first][group]
    means = y[first] + average @ shifted

    # Helmert's contrasts: each run against the mean of those before it in its group.
    order = np.argsort(group, kind="stable")
    starts = (np.cumsum(counts) - counts)[group[order]]
    before = np.arange(n) - starts
    sums = np.cumsum(shifted[order], axis=0) - shifted[order]
    later = before > 0
    k = before[later, None]
    contrasts = (shifted[order][later] - (sums - sums[starts])[later] / k) * np.sqrt(k / (k + 1))
    outputs_of_means = Outputs(means, np.arange(len(means)))
    merged = replace(runs, x=runs.x[first], t=runs.t[first], outputs=outputs_of_means, sd=None)
    of_means = None if variance is None else average.power(2) @ variance
    return Replicates(merged, group, counts, of_means, contrasts, group[order][later])
