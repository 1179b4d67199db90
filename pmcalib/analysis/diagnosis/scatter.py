"""Name the `Noise` that explains residuals of uneven size, which pass for outliers or misfit."""

import numpy as np
from scipy import stats

from pmcalib.analysis.diagnosis.arrangement import Arrangement
from pmcalib.analysis.diagnosis.context import of_source
from pmcalib.analysis.diagnosis.residuals import FitResiduals
from pmcalib.backend.runtime.rows import split_by

# The chance of needless advice from each of the two tests.
_CHANCE = 0.002
# The least rank correlation between the size of a residual and its level.
_LEAST_CORRELATION = 0.2
# Fewer measurements are not tested.
_FEWEST = 12


def advise_on_scatter(members: list[Arrangement], residuals: FitResiduals) -> list[str]:
    """Sentences for a finding. The tests are on ranks, so true outliers do not set them off."""
    sizes = np.abs(residuals.standardise(residuals.pull))
    advice = []
    sizes[residuals.aside] = sizes.max()
    for measured in members:
        problem = measured.member.problem
        options = measured.member.noise.options
        size = sizes[measured.rows]
        if problem.field.known_noise or len(size) < _FEWEST or not np.ptp(size):
            continue
        subject = f"The residuals{of_source(measured.member)}"
        level = residuals.gaussian.mean[measured.rows]
        if not options.relative and _grows(size, np.abs(level), problem.noise.group):
            advice.append(
                f"{subject} grow with the signal: if the errors do, give "
                "`noise=pc.Noise(relative=True)`."
            )
        if not options.per_output and _differs(size, measured.kind):
            advice.append(
                f"{subject} differ in size between outputs: if the errors do, give "
                "`noise=pc.Noise(per_output=True)`."
            )
    return advice


def _grows(size: np.ndarray, level: np.ndarray, group: np.ndarray) -> bool:
    """Levels are compared only within a group, which has one sd and so one unit."""
    places = np.empty(len(level))
    for rows in split_by(group):
        places[rows] = (stats.rankdata(level[rows]) - 0.5) / len(rows)
    if not np.ptp(places):
        return False
    correlation, chance = stats.spearmanr(places, size, alternative="greater")
    return bool(correlation > _LEAST_CORRELATION and chance < _CHANCE)


def _differs(size: np.ndarray, kind: np.ndarray) -> bool:
    samples = [size[rows] for rows in split_by(kind)]
    return len(samples) > 1 and bool(stats.kruskal(*samples).pvalue < _CHANCE)
