"""Starts for the search for modes, at the values of theta about which a design's runs cluster.

Runs that were chosen for a posterior make its modes sharp, and leave the emulator vague elsewhere.
Climbs from the prior then end on that vague plateau, far below the modes.
"""

import numpy as np
from scipy.spatial import KDTree

from pmcalib.discrepancies.problem import Problem

# A run is in a cluster if its second neighbour is nearer than this share of the usual distance.
# Chosen by hand, so that a design which fills its box has next to none.
_CLOSE = 0.3
# Fewer distinct runs than this have no usual distance. Chosen by hand.
_FEWEST_RUNS = 10
# Chosen by hand to bound the cost: the latest runs that are looked at, those among them that are
# compared with the data, and the starts, each of which may cost a climb.
_MOST_RUNS = 2000
_MOST_TRIED = 40
_MOST_STARTS = 4
# Starts lie this far apart on the unit cube. Chosen by hand, so that each cluster gets one.
_APART = 0.15


def find_cluster_starts(problem: Problem) -> np.ndarray:
    """The clustered runs that fit the data best, one from each place: `(starts, parameters)`."""
    parameters = problem.domain.parameters
    count = len(parameters)
    runs = problem.source.run_inputs()[-_MOST_RUNS:]
    if problem.points.unit is not None or not len(runs):
        return np.empty((0, count))
    theta = parameters.low + parameters.width * np.unique(runs[:, -count:].round(9), axis=0)
    if len(theta) < _FEWEST_RUNS:
        return theta[:0]
    unit = np.where(parameters.is_logged, np.log(np.abs(theta) + 1e-300), theta)
    unit = unit / (np.ptp(unit, axis=0) + 1e-300)
    # A run's nearest neighbour is itself.
    spacing = KDTree(unit).query(unit, [3])[0][:, 0]
    rows = np.flatnonzero(spacing < _CLOSE * np.quantile(spacing, 0.9))
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_TRIED]

    def misfit(row: int) -> float:
        values = problem.source.typical_values() | {"theta": theta[row]}
        mean = problem.layout.mean(problem.layout.moments(values))
        mean = np.broadcast_to(mean, len(problem.points))
        return float(np.sum((problem.y - mean[problem.noise.cell]) ** 2 / problem.noise.variance))

    chosen: list[int] = []
    for row in sorted(rows.tolist(), key=misfit):
        if np.all(np.linalg.norm(unit[chosen] - unit[row], axis=1) > _APART):
            chosen.append(row)
    return theta[chosen[:_MOST_STARTS]]
