"""Choose the knots and blocks of the full-scale approximation."""

from dataclasses import dataclass

import numpy as np
from scipy import spatial
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from pmcalib.backend.runtime.records import saved_as
from pmcalib.emulators.nonseparable.algebra.matrix_normal import all_points

# These were chosen by hand, and trade time against accuracy.
#: The exact GP is the default up to this many points.
MOST_EXACT = 2000
#: Beyond that, the default number of knots,
N_KNOTS = 256
#: and of points in a block.
BLOCK_SIZE = 320
#: With at most this many runs, each block holds them all.
MOST_WHOLE = 256
# Fewer positions in such a block would interpolate poorly between them.
_LEAST_POSITIONS = 3


@saved_as(knots="knots", centres="centres", metric="metric")
@dataclass(frozen=True, eq=False)
class Partition:
    """Knots `(knots, coordinates)`, and blocks of the points that are nearest to each centre.

    `metric` multiplies the coordinates before distances are taken; `centres` are so multiplied.
    """

    knots: np.ndarray
    centres: np.ndarray
    metric: np.ndarray

    @classmethod
    def exact(cls, coordinates: int) -> "Partition":
        """One block and no knots."""
        return cls(np.empty((0, coordinates)), np.zeros((1, coordinates)), np.zeros(coordinates))

    def assign(self, points: np.ndarray) -> np.ndarray:
        """The block of each point."""
        if len(self.centres) == 1:
            return np.zeros(len(points), dtype=int)
        used = self.metric > 0
        return spatial.KDTree(self.centres[:, used]).query((points * self.metric)[:, used])[1]


def count_blocks(n_runs: int, n_positions: int) -> int:
    """The default number of blocks."""
    if n_runs <= MOST_WHOLE or n_runs * n_positions <= MOST_EXACT:
        return count_whole_blocks(n_runs, n_positions)
    return round(n_runs * n_positions / BLOCK_SIZE)


def count_whole_blocks(n_runs: int, n_positions: int) -> int:
    """The default number of blocks that each hold all the runs."""
    if n_runs * n_positions <= MOST_EXACT:
        return 1
    return max(1, round(n_positions / max(_LEAST_POSITIONS, BLOCK_SIZE / n_runs)))


def choose_blocks(
    runs: np.ndarray,
    positions: np.ndarray,
    reach: np.ndarray,
    count: int,
    knots: np.ndarray,
    rng: np.random.Generator,
    *,
    whole: bool,
) -> Partition:
    """Cluster the points by k-means, with each coordinate in units of its correlation's `reach`.

    With `whole`, only the positions are clustered. A new run's block then holds all runs at its
    own position, which say the most about it, and predictions do not jump as the inputs change.
    """
    if count == 1:
        return Partition(knots, np.zeros((1, len(reach))), np.zeros(len(reach)))
    from sklearn.cluster import KMeans

    metric = np.where(whole & (np.arange(len(reach)) < runs.shape[1]), 0, 1 / reach)
    metric /= metric.max()
    points = np.unique(all_points(runs[:1] if whole else runs, positions) * metric, axis=0)
    points = points[rng.permutation(len(points))[: 64 * count]]
    search = KMeans(
        min(count, len(points)), n_init=1, max_iter=50, random_state=rng.integers(2**31)
    )
    with threadpool_limits(1):  # the sums of several threads round differently from run to run
        centres = search.fit(points).cluster_centers_
    # On a grid many points lie midway between centres, where rounding would choose the block.
    centres = centres + 1e-7 * metric * rng.uniform(-1, 1, centres.shape)
    used = np.unique(Partition(knots, centres, metric).assign(all_points(runs, positions)))
    return Partition(knots, centres[used], metric)


def choose_knots(
    runs: np.ndarray, positions: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """A Latin hypercube, each of whose points moves to the nearest data point that is still free.

    Knots then lie where the data do, whatever the shape of the design or of the grid.
    """
    low = np.append(runs.min(axis=0), positions.min(axis=0))
    high = np.append(runs.max(axis=0), positions.max(axis=0))
    taken: list[int] = []
    for target in low + (high - low) * qmc.LatinHypercube(len(low), rng=rng).random(count):
        to_runs = np.sum((runs - target[: runs.shape[1]]) ** 2, axis=1)
        to_positions = np.sum((positions - target[runs.shape[1] :]) ** 2, axis=1)
        distance = np.add.outer(to_runs, to_positions).ravel()
        distance[taken] = np.inf
        taken.append(int(distance.argmin()))
    run, position = np.divmod(np.array(taken, dtype=int), len(positions))
    return np.hstack([runs[run], positions[position]])
