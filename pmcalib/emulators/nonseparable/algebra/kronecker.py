"""The exact GP for a separable correlation on a full grid.

The correlation matrix is a Kronecker product, over the runs and one or more sets of positions, plus
the nugget. The factors' eigenvectors make it diagonal. With ``R_f = U_f diag(s_f) U_f'``,

    R = (U_0 x U_1 ...) diag(s_0 x s_1 ... + nugget) (U_0 x U_1 ...)'

so a solve rotates each axis of the data by its `U_f`, and divides.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from pmcalib.backend.compiled.function import INTEGERS, MATRIX, STACK, compiled
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.matrix_normal import (
    Joint,
    Pullback,
    Regression,
    Solver,
    all_points,
)

# The most values in a temporary array. It bounds memory, and changes no result.
_ENTRIES = 2**22


class Lattice:
    """A grid as a product of sets of points.

    Attributes
    ----------
    masks : list of (coordinates,) bool
        The coordinates of each set. The first set is the runs.
    sets : list of (size, coordinates)
        With zeros in the other sets' coordinates.
    order : (positions,) int
        The positions in the order of the product.
    """

    def __init__(self, runs: np.ndarray, positions: np.ndarray, labels: np.ndarray) -> None:
        inputs = runs.shape[1]
        points = np.pad(positions, [(0, 0), (inputs, 0)])
        rest = np.arange(len(labels)) >= inputs
        self.masks = [~rest]
        self.sets = [np.pad(runs, [(0, 0), (0, positions.shape[1])])]
        for label in np.unique(labels[inputs:]):
            mask = rest & (labels == label)
            sizes = [len(np.unique(points * m, axis=0)) for m in (mask, rest & ~mask, rest)]
            if (rest & ~mask).any() and sizes[0] * sizes[1] == sizes[2]:
                self.masks.append(mask)
                rest = rest & ~mask
        self.masks.append(rest)
        uniques = [np.unique(points * m, axis=0, return_inverse=True) for m in self.masks[1:]]
        self.sets += [distinct for distinct, _ in uniques]
        self.order = np.lexsort([codes.ravel() for _, codes in uniques[::-1]])
        self.shape = tuple(map(len, self.sets))

    @classmethod
    def find(
        cls, correlation: Correlation, runs: np.ndarray, positions: np.ndarray
    ) -> "Lattice | None":
        """The lattice, if the correlation separates the runs from several positions."""
        labels = correlation.factors()
        tied = np.intersect1d(labels[: runs.shape[1]], labels[runs.shape[1] :]).size
        if tied or len(positions) == 1:
            return None
        lattice = cls(runs, positions, labels)
        return lattice if np.prod(lattice.shape[1:]) == len(positions) else None


class Kronecker(Solver):
    """The solver for a `Lattice`. Arrays over the data have the lattice's shape, then columns."""

    def __init__(
        self, correlation: Correlation, lattice: Lattice, values: np.ndarray, n_terms: int
    ) -> None:
        self.correlation = correlation
        self._lattice = lattice
        pairs = [np.linalg.eigh(correlation.lower(points, 0.0)) for points in lattice.sets]
        self._spectra = [np.maximum(spectrum, 0) for spectrum, _ in pairs]
        self._vectors = [vectors for _, vectors in pairs]
        self._variances = reduce(np.multiply.outer, self._spectra) + correlation.nugget
        if not self._variances.min() > 1e-15 * self._variances.max():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        values = values.reshape(lattice.shape[0], len(lattice.order), -1)[:, lattice.order]
        rotated = _multiply([v.T for v in self._vectors], values.reshape(*lattice.shape, -1))
        self._solved = rotated / self._variances[..., None]
        gram = _flat(rotated).T @ _flat(self._solved)
        self.regression = Regression(gram, 0, n_terms, self._variances.size)
        self.log_likelihood = self.regression.log_likelihood(np.log(self._variances).sum())

    def gradient(self) -> np.ndarray:
        """The gradient by `R_f` is that by `R`, summed against the other factors.

        After the rotation those are diagonal, so each only weights its axis by its `s`.
        """
        directions = self.regression.directions(_flat(self._solved)).reshape(self._solved.shape)
        precision = self.regression.n_outputs / self._variances
        gradient = np.zeros(len(self.correlation.vector))
        gradient[-1] = (np.sum(directions**2) - precision.sum()) / 2
        for f, (points, vectors) in enumerate(zip(self._lattice.sets, self._vectors, strict=True)):
            spectra = [np.ones(len(s)) if g == f else s for g, s in enumerate(self._spectra)]
            others = reduce(np.multiply.outer, spectra)
            root = _unfold(directions * np.sqrt(others)[..., None], f)
            diagonal = _unfold(precision * others, f).sum(axis=1)
            weights = vectors @ (root @ root.T - np.diag(diagonal)) @ vectors.T
            gradient += self.correlation.gradient(weights, points)
        return gradient

    def predict(
        self, runs: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        along = self._to_runs(all_points(runs, positions[:1]))
        mean, known, added = self._condition(along, positions, terms)
        return mean, np.maximum(1 - known, 0) + added + self.correlation.nugget

    def average_variance(
        self, runs: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        terms = terms.reshape(len(runs), len(positions), -1).mean(axis=0)
        first = all_points(runs, positions[:1])
        _, known, added = self._condition(self._to_runs(first).mean(axis=0)[None], positions, terms)
        prior = self.correlation.between(first, first).mean()
        return np.maximum(prior - known, 0) + added

    def joint(self, points: np.ndarray) -> Joint:
        correlation = self.correlation
        regression = self.regression
        lattice = self._lattice
        inputs = int(lattice.masks[0].sum())
        n_runs = lattice.shape[0]
        _, first, site = np.unique(
            points[:, :inputs], axis=0, return_index=True, return_inverse=True
        )
        positions, position = np.unique(points[:, inputs:], axis=0, return_inverse=True)
        site = site.ravel()
        position = position.ravel()
        require_memory(
            8.0 * len(positions) * (n_runs * len(positions) + 2 * len(lattice.order)),
            f"The emulator's covariance between {len(positions)} outputs",
            "Use fewer outputs.",
        )
        # Whatever involves only the positions is the same for every theta.
        across = self._to_positions(positions)
        products = np.empty((len(positions), len(positions), n_runs))
        for a, variances in enumerate(self._variances.reshape(n_runs, -1)):
            products[:, :, a] = across / variances @ across.T
        solved = self._solved.reshape(n_runs, len(lattice.order), -1)
        carried = (across @ solved).transpose(1, 2, 0)[position]
        prior = correlation.between(points, points) + correlation.nugget * np.eye(len(points))

        def moments(
            points: np.ndarray, terms: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, Pullback]:
            along = self._to_runs(points[first])[site]
            mean, root = regression.predict(terms, np.einsum("cka,ca->ck", carried, along))

            def pullback(
                by_mean: np.ndarray, by_covariance: np.ndarray
            ) -> tuple[np.ndarray, np.ndarray]:
                both = by_covariance + by_covariance.T
                by_terms, by_kriged = regression.pull(by_mean, both @ root)
                by_along = np.einsum("cka,ck->ca", carried, by_kriged)
                by_along -= _explained_pullback(along, products, position, both)
                by_sites = np.zeros((len(first), n_runs))
                np.add.at(by_sites, site, by_along)
                sites = points[first] * lattice.masks[0]
                weights = by_sites @ self._vectors[0].T
                return correlation.shift_gradient(weights, sites, lattice.sets[0]), by_terms

            return mean, prior - _explained(along, products, position) + root @ root.T, pullback

        return moments

    def leave_out(self, folds: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        shape = self._lattice.shape
        back = np.argsort(self._lattice.order)
        precision = 1 / self._variances.reshape(shape[0], -1).T
        results = []
        by_run = _multiply(self._vectors[:1], self._solved).reshape(shape[0], len(back), -1)

        def restore(matrices: Sequence[np.ndarray], rotated: np.ndarray) -> np.ndarray:
            """From `(runs, rotated positions, columns)` to `(points, columns)`."""
            grid = _multiply(matrices, rotated.reshape(len(rotated), *shape[1:], -1), first=1)
            return _flat(grid.reshape(rotated.shape)[:, back])

        for runs in folds:
            # The rotated positions are independent GPs over the runs.
            rows = self._vectors[0][runs]
            solved = by_run[runs]
            misfit = np.empty(solved.shape)
            variance = np.empty((*solved.shape[:2], 1))
            step = max(1, _ENTRIES // rows.size)
            for at in (slice(start, start + step) for start in range(0, len(back), step)):
                covariance = np.linalg.inv(rows * precision[at, None] @ rows.T)
                misfit[:, at] = (covariance @ solved[:, at].swapaxes(0, 1)).swapaxes(0, 1)
                variance[:, at, 0] = np.einsum("bii->ib", covariance)
            residual, root = self.regression.leave_out(
                *(restore(self._vectors[1:], array) for array in (solved, misfit))
            )
            kriging = restore([vectors**2 for vectors in self._vectors[1:]], variance)[:, 0]
            results.append((residual, kriging + np.sum(root**2, axis=1)))
        return results

    def _to_runs(self, points: np.ndarray) -> np.ndarray:
        """The correlations of the points' inputs with the runs, times `U_0`: `(points, runs)`."""
        inputs = points * self._lattice.masks[0]
        return self.correlation.between(inputs, self._lattice.sets[0]) @ self._vectors[0]

    def _to_positions(self, positions: np.ndarray) -> np.ndarray:
        """The correlations of new positions with the stored ones, times ``U_1 x U_2 ...``."""
        masks = self._lattice.masks
        sets = self._lattice.sets
        points = np.pad(positions, [(0, 0), (len(masks[0]) - positions.shape[1], 0)])
        factors = [
            vectors.T @ self.correlation.between(members, points * mask)
            for mask, members, vectors in zip(masks[1:], sets[1:], self._vectors[1:], strict=True)
        ]
        return reduce(linalg.khatri_rao, factors).T

    def _condition(
        self, along: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The mean, and the variance that is removed and added, from `_to_runs`."""
        n_runs = self._lattice.shape[0]
        count = len(self._lattice.order)
        solved = (along @ self._solved.reshape(n_runs, -1)).reshape(len(along), count, -1)
        precision = along**2 @ (1 / self._variances.reshape(n_runs, -1))
        kriged = []
        known = []
        step = max(1, _ENTRIES // count)
        for start in range(0, len(positions), step):
            across = self._to_positions(positions[start : start + step])
            kriged.append(np.tensordot(solved, across, (1, 1)).swapaxes(1, 2))
            known.append(precision @ (across**2).T)
        mean, root = self.regression.predict(terms, _flat(np.concatenate(kriged, axis=1)))
        return mean, np.hstack(known).ravel(), np.sum(root**2, axis=1)


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def _unfold(array: np.ndarray, axis: int) -> np.ndarray:
    """The matrix with a row for each entry along `axis`."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def _multiply(matrices: Sequence[np.ndarray], array: np.ndarray, first: int = 0) -> np.ndarray:
    """Multiply successive axes of `array`, from `first` on, by one matrix each."""
    for axis, matrix in enumerate(matrices, first):
        array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    return np.ascontiguousarray(array)


@compiled(MATRIX, STACK, INTEGERS)
def _explained(along: np.ndarray, products: np.ndarray, position: np.ndarray) -> np.ndarray:
    """``out[c, d] = sum_a along[c, a] along[d, a] products[position[c], position[d], a]``."""
    count, n_runs = along.shape
    out = np.empty((count, count))
    for c in range(count):
        for d in range(c + 1):
            product = products[position[c], position[d]]
            total = 0.0
            for a in range(n_runs):
                total += along[c, a] * along[d, a] * product[a]
            out[c, d] = out[d, c] = total
    return out


@compiled(MATRIX, STACK, INTEGERS, MATRIX)
def _explained_pullback(
    along: np.ndarray, products: np.ndarray, position: np.ndarray, both: np.ndarray
) -> np.ndarray:
    """The gradient by `along`, where `both` is that by `_explained` plus its transpose."""
    out = np.zeros(along.shape)
    for c in range(len(along)):
        for d in range(len(along)):
            product = products[position[c], position[d]]
            weight = both[c, d]
            for a in range(len(product)):
                out[c, a] += weight * along[d, a] * product[a]
    return out
