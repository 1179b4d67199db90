"""A rough normal mixture over some points, from which to propose moves."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

# Clusterings from coarse to fine, which share the mixture equally.
_SIZES = (1, 4, 16, 64, 128)


@dataclass(frozen=True, eq=False)
class Mixture:
    """`weights` is `(components,)`, `means` is `(components, d)`, and `roots` are lower factors."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    inverses: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, rng: np.random.Generator, *, fine: bool = False) -> "Mixture":
        """Clusters at several scales, so that it follows separate pieces and curved ridges.

        `fine` allows as many as the points can just support.
        """
        points = np.unique(points, axis=0)
        count, d = points.shape
        most = max(1, min(16, count // (12 * d)), fine * count // (d * (d + 1) + 4))
        groups = []
        for size in sorted({min(size, most) for size in _SIZES}):
            label = _nearest_of_spread_centres(points, size, rng)
            for _ in range(4 * (size > 1)):
                label = cls._of(_split(points, label)).log_parts(points).argmax(axis=1)
            groups += _split(points, label)
        return cls._of(groups)

    @classmethod
    def _of(cls, groups: list[np.ndarray]) -> "Mixture":
        sizes = np.array([len(group) for group in groups])
        d = groups[0].shape[1]
        roots = []
        for group in groups:
            # A factor from QR exists however thin the group is. Few points understate its width.
            floor = 1e-13 if len(group) > d else 1e-3 * np.ptp(group) + 1e-9
            centred = (group - group.mean(axis=0)) / np.sqrt(len(group))
            root = np.linalg.qr(np.vstack([centred, floor * np.eye(d)]), mode="r").T
            roots.append(root * np.sqrt(1 + 2 * d / len(group)))
        means = np.array([group.mean(axis=0) for group in groups])
        inverses = [linalg.solve_triangular(root, np.eye(d), lower=True) for root in roots]
        return cls(sizes / sizes.sum(), means, np.array(roots), np.array(inverses))

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """Each component's term of the density, `(points, components)`."""
        whitened = (points - self.means[:, None]) @ self.inverses.mT
        scales = np.log(np.abs(np.diagonal(self.roots, axis1=1, axis2=2))).sum(axis=1)
        constant = np.log(self.weights) - scales - points.shape[1] / 2 * np.log(2 * np.pi)
        return constant - np.einsum("kni,kni->nk", whitened, whitened) / 2

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_total(self.log_parts(points))

    def steps(self, component: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A normal step for each entry, with that component's covariance."""
        normal = rng.standard_normal((len(component), self.means.shape[1]))
        for k, root in enumerate(self.roots):
            normal[component == k] = normal[component == k] @ root.T
        return normal

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        component = rng.choice(len(self.weights), count, p=self.weights)
        return self.means[component] + self.steps(component, rng)


def log_total(parts: np.ndarray) -> np.ndarray:
    """The log of the sum of each row's exponentials."""
    top = parts.max(axis=1)
    return top + np.log(np.exp(parts - top[:, None]).sum(axis=1))


def _split(points: np.ndarray, label: np.ndarray) -> list[np.ndarray]:
    groups = [points[label == k] for k in np.unique(label)]
    return [group for group in groups if len(group) > points.shape[1]] or [points]


def _nearest_of_spread_centres(
    points: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Each point's nearest centre, of those that k-means++ would start from."""
    squares = cdist(points[[rng.integers(len(points))]], points, "sqeuclidean")
    for _ in range(size - 1):
        least = squares.min(axis=0)
        centre = rng.choice(len(points), p=least / least.sum())
        squares = np.vstack([squares, cdist(points[[centre]], points, "sqeuclidean")])
    return squares.argmin(axis=0)
