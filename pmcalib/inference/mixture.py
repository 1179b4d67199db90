"""A rough normal mixture over some points, from which to propose moves.

Its density is ``q(x) = sum_k weights[k] N(x; means[k], roots[k] @ roots[k].T)``. Metropolis steps
correct for its errors, so it is fitted quickly, by a few rounds of hard assignment.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

# The numbers of clusters in the clusterings, which share the mixture equally. They and the rest
# were chosen by hand, and validation/history.py tests them: more clusters follow a curved
# ridge better, but cost time and are fitted to fewer points.
_CLUSTERS = (1, 4, 16, 64, 128)
_MOST_COARSE_CLUSTERS = 16
# The points that a coarse cluster needs for each dimension.
_POINTS_PER_DIMENSION = 12
_N_REASSIGNMENTS = 4


@dataclass(frozen=True, eq=False)
class Mixture:
    """`weights` is `(components,)`, `means` `(components, d)` and `roots` `(components, d, d)`."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.Generator, *, fine: bool = False) -> "Mixture":
        """Clusters at several scales, so that it follows separate pieces and curved ridges.

        `fine` allows as many as the `(points, d)` can just support, which is about two points for
        each entry of a covariance.
        """
        points = np.unique(points, axis=0)
        count, d = points.shape
        most = np.clip(count // (_POINTS_PER_DIMENSION * d), 1, _MOST_COARSE_CLUSTERS)
        if fine:
            most = max(most, count // (d * (d + 1) + 4))
        clusters = [points]
        for size in sorted({min(size, most) for size in _CLUSTERS} - {1}):
            labels = _first_labels(points, size, rng)
            for _ in range(_N_REASSIGNMENTS):
                labels = cls._of(_split(points, labels)).log_terms(points).argmax(axis=1)
            clusters += _split(points, labels)
        return cls._of(clusters)

    @classmethod
    def _of(cls, clusters: Sequence[np.ndarray]) -> "Mixture":
        """A component for each cluster of points."""
        sizes = np.array([len(cluster) for cluster in clusters])
        means = np.array([cluster.mean(axis=0) for cluster in clusters])
        return cls(sizes / sizes.sum(), means, np.array([_root(cluster) for cluster in clusters]))

    def joined(self, other: "Mixture") -> "Mixture":
        """Half of this and half of the other."""
        return Mixture(
            np.append(self.weights, other.weights) / 2,
            np.vstack([self.means, other.means]),
            np.vstack([self.roots, other.roots]),
        )

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's term of the density, `(points, components)`."""
        inverses, constants = self._whitening
        whitened = (points - self.means[:, None]) @ inverses.mT
        return constants - np.einsum("kni,kni->nk", whitened, whitened) / 2

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """`(points,)`."""
        return log_row_sums(self.log_terms(points))

    def steps(self, components: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A normal step with the covariance of each of these components, `(entries, d)`."""
        normal = rng.standard_normal((len(components), self.means.shape[1]))
        return np.einsum("nij,nj->ni", self.roots[components], normal)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, d)`."""
        components = rng.choice(len(self.weights), count, p=self.weights)
        return self.means[components] + self.steps(components, rng)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """Each root's inverse, and the log of its term at its mean."""
        log_volumes = np.linalg.slogdet(np.sqrt(2 * np.pi) * self.roots)[1]
        return np.linalg.inv(self.roots), np.log(self.weights) - log_volumes


def log_row_sums(logs: np.ndarray) -> np.ndarray:
    """SciPy's `logsumexp` along the rows, without the checks that would double a move's time."""
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


def _root(cluster: np.ndarray) -> np.ndarray:
    """A root of the covariance. It comes from QR, and so exists however thin the cluster is."""
    count, d = cluster.shape
    # Too few points to span the space get some width in the directions that they miss.
    floor = 1e-13 if count > d else 1e-3 * np.ptp(cluster) + 1e-9
    centred = (cluster - cluster.mean(axis=0)) / np.sqrt(count)
    root = np.linalg.qr(np.vstack([centred, floor * np.eye(d)]), mode="r").T
    return root * np.sqrt(1 + 2 * d / count)  # few points understate the width


def _split(points: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """The clusters that span the space, or else all the points as one."""
    clusters = [points[labels == k] for k in np.unique(labels)]
    return [cluster for cluster in clusters if len(cluster) > points.shape[1]] or [points]


def _first_labels(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Each point's nearest centre, of the `size` that k-means++ would start from."""
    squares = cdist(points[[rng.integers(len(points))]], points, "sqeuclidean")
    for _ in range(size - 1):
        least = squares.min(axis=0)
        centre = rng.choice(len(points), p=least / least.sum())
        squares = np.vstack([squares, cdist(points[[centre]], points, "sqeuclidean")])
    return squares.argmin(axis=0)
