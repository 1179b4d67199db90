"""The full-scale approximation with blocks (FSA-Block).

The correlation is exact within a block, and that of the knots' predictive process between blocks:
``V V' + D``, with ``V = K(points, knots) L^-T`` and block-diagonal `D`. One block is the exact GP.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.backend.runtime.parallel import map_tasks
from pmcalib.backend.runtime.rows import split_by
from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.matrix_normal import (
    Joint,
    Pullback,
    Regression,
    Solver,
    all_points,
)
from pmcalib.emulators.nonseparable.algebra.partition import Partition

#: On the knots' diagonal. It moves variance from the low-rank part to the blocks, and adds none.
KNOT_JITTER = 1e-8
# A fixed number of partial sums makes the result independent of the number of cores.
_N_TASKS = 16
# The most correlations that a prediction holds at once. It bounds memory, and changes no result.
_ENTRIES = 2**19

type _Sums = list[Any]  # arrays and numbers


class _Block(NamedTuple):
    rows: np.ndarray
    points: np.ndarray
    low_rank: np.ndarray  # V
    factor: Factor  # of D
    whitened: np.ndarray  # [V, H, Y], whitened by that factor


class FullScale(Solver):
    """The solver for any correlation. `labels` may put the data in blocks of its own."""

    def __init__(
        self,
        correlation: Correlation,
        runs: np.ndarray,
        positions: np.ndarray,
        values: np.ndarray,
        n_terms: int,
        partition: Partition,
        labels: np.ndarray | None = None,
    ) -> None:
        self.correlation = correlation
        self.partition = partition
        self._n_positions = len(positions)
        points = all_points(runs, positions)
        knots = partition.knots
        self.labels = partition.assign(points) if labels is None else labels
        self._knots = Factor(correlation.lower(knots, KNOT_JITTER))
        members = split_by(self.labels)
        self._blocks: list[_Block] = [None] * len(members)  # type: ignore[list-item]

        def factorise(b: int) -> _Sums:
            inside = points[members[b]]
            low_rank = self._low_rank(inside)
            residual = correlation.lower(inside, correlation.nugget)
            if len(knots):
                residual -= low_rank @ low_rank.T
            factor = Factor(residual)
            whitened = factor.whiten(np.hstack([low_rank, values[members[b]]]))
            self._blocks[b] = _Block(members[b], inside, low_rank, factor, whitened)
            return [whitened.T @ whitened, factor.log_det]

        gram, log_det = _total(factorise, len(members))
        self.regression = Regression(gram, len(knots), n_terms, len(points))
        self.log_likelihood = self.regression.log_likelihood(log_det)

    def gradient(self) -> np.ndarray:
        """It has three parts: within the blocks, from them to the knots, and among the knots."""
        correlation = self.correlation
        regression = self.regression
        knots = self.partition.knots

        def pull(b: int) -> _Sums:
            block = self._blocks[b]
            directions = regression.directions(block.factor.whiten(block.whitened, transposed=True))
            weights = block.factor.inverse()
            weights *= -regression.n_outputs
            weights += directions @ directions.T
            gradient = correlation.gradient(weights, block.points)
            gradient[-1] = np.trace(weights) / 2
            # V V' counts only between blocks: take the gradient by all of it, less this block's.
            whole = regression.factor.whiten_rows(
                directions * np.sqrt(regression.powers), transposed=True
            )
            by_low_rank = -whole[:, : len(knots)] - weights @ block.low_rank
            by_cross = self._knots.whiten_rows(by_low_rank, transposed=True)
            gradient += correlation.gradient(by_cross, block.points, knots)
            return [gradient, block.low_rank.T @ by_cross]

        gradient, by_knots = _total(pull, len(self._blocks))
        by_knots = self._knots.whiten(by_knots, transposed=True)
        return gradient - correlation.gradient((by_knots + by_knots.T) / 2, knots)

    def predict(
        self, runs: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        points = all_points(runs, positions)
        mean = np.empty((len(points), self.regression.n_outputs))
        variance = np.empty(len(points))
        for block, members in self._visit(self.partition.assign(points)):
            step = max(64, _ENTRIES // len(block.rows))
            for rows in np.split(members, np.arange(step, len(members), step)):
                linear = *self._crosses(block, points[rows]), terms[rows]
                mean[rows], known, root = self._condition(block, *linear)
                variance[rows] = np.maximum(1 - _squares(known), 0) + _squares(root)
        return mean, variance + self.correlation.nugget

    def average_variance(
        self, runs: np.ndarray, positions: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        first = all_points(runs, positions[:1])
        prior = self.correlation.between(first, first)
        terms = terms.reshape(len(runs), len(positions), -1)
        variance = np.zeros(len(positions))
        for j in range(len(positions)):
            points = all_points(runs, positions[[j]])
            total = 0.0
            for block, rows in self._visit(self.partition.assign(points)):
                linear = *self._crosses(block, points[rows]), terms[rows, j]
                _, known, root = self._condition(block, *(a.sum(axis=0)[None] for a in linear))
                within = prior if len(rows) == len(runs) else prior[np.ix_(rows, rows)]
                variance[j] += max(within.sum() - np.sum(known**2), 0)
                total += root
            variance[j] += np.sum(total**2)
        return variance / len(runs) ** 2

    def joint(self, points: np.ndarray) -> Joint:
        """Each point stays in the block that it starts in."""
        correlation = self.correlation
        regression = self.regression
        knots = self.partition.knots
        visits = list(self._visit(self.partition.assign(points)))
        priors = [correlation.between(points[rows], points[rows]) for _, rows in visits]

        def moments(
            points: np.ndarray, terms: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, Pullback]:
            low_rank = self._low_rank(points)
            by_block = []
            kriged = np.empty((len(points), regression.size + regression.n_outputs))
            for block, rows in visits:
                cross = correlation.between(points[rows], block.points)
                by_block.append(block.factor.whiten_rows(cross - low_rank[rows] @ block.low_rank.T))
                kriged[rows] = by_block[-1] @ block.whitened
            mean, root = regression.predict(np.hstack([low_rank, terms]), kriged)
            covariance = root @ root.T
            for (_, rows), prior, local in zip(visits, priors, by_block, strict=True):
                known = np.hstack([low_rank[rows], local])
                covariance[rows[:, None], rows] += prior - known @ known.T
            covariance.flat[:: len(points) + 1] += correlation.nugget

            def pullback(
                by_mean: np.ndarray, by_covariance: np.ndarray
            ) -> tuple[np.ndarray, np.ndarray]:
                both = by_covariance + by_covariance.T
                shift = np.zeros(points.shape[1])
                by_features, by_kriged = regression.pull(by_mean, both @ root)
                by_low_rank, by_terms = np.split(by_features, [len(knots)], axis=1)
                for (block, rows), local in zip(visits, by_block, strict=True):
                    within = both[rows[:, None], rows]
                    by_local = by_kriged[rows] @ block.whitened.T - within @ local
                    by_cross = block.factor.whiten_rows(by_local, transposed=True)
                    by_low_rank[rows] -= within @ low_rank[rows] + by_cross @ block.low_rank
                    shift += correlation.shift_gradient(by_cross, points[rows], block.points)
                by_cross = self._knots.whiten_rows(by_low_rank, transposed=True)
                return shift + correlation.shift_gradient(by_cross, points, knots), by_terms

            return mean, covariance, pullback

        return moments

    def leave_out(self, folds: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        inverses = [block.factor.inverse() for block in self._blocks]
        solved = np.empty((len(self.labels), self._blocks[0].whitened.shape[1]))
        place = np.empty(len(self.labels), dtype=int)
        for block in self._blocks:
            solved[block.rows] = block.factor.whiten(block.whitened, transposed=True)
            place[block.rows] = np.arange(len(block.rows))
        results = []
        for runs in folds:
            rows = (runs[:, None] * self._n_positions + np.arange(self._n_positions)).ravel()
            misfit = solved[rows]
            variance = np.empty(len(rows))
            for inverse, inside in zip(
                inverses, split_by(self.labels[rows], len(inverses)), strict=True
            ):
                if len(inside):
                    at = place[rows[inside]]
                    # `gp.leave_out.leave_fold_out` takes twice as long on blocks of 40 points.
                    covariance = Factor(inverse[at[:, None], at]).inverse()
                    misfit[inside] = covariance @ misfit[inside]
                    variance[inside] = np.diag(covariance)
            residual, root = self.regression.leave_out(solved[rows], misfit)
            results.append((residual, variance + _squares(root)))
        return results

    def _low_rank(self, points: np.ndarray) -> np.ndarray:
        return self._knots.whiten_rows(self.correlation.between(points, self.partition.knots))

    def _visit(self, labels: np.ndarray) -> Iterator[tuple[_Block, np.ndarray]]:
        """Each block that some of these `labels` name, with the rows that do."""
        pairs = zip(self._blocks, split_by(labels, len(self._blocks)), strict=True)
        return ((block, rows) for block, rows in pairs if len(rows))

    def _crosses(self, block: _Block, points: np.ndarray) -> list[np.ndarray]:
        return [self.correlation.between(points, b) for b in (self.partition.knots, block.points)]

    def _condition(
        self, block: _Block, to_knots: np.ndarray, to_block: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The mean, and roots of the covariance that is removed and added. All are linear."""
        low_rank = self._knots.whiten_rows(to_knots)
        local = block.factor.whiten_rows(to_block - low_rank @ block.low_rank.T)
        mean, root = self.regression.predict(np.hstack([low_rank, terms]), local @ block.whitened)
        return mean, np.hstack([low_rank, local]), root


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def _total(function: Callable[[int], _Sums], count: int) -> _Sums:
    """The sums of the results of `function(b)` over all blocks, computed on the local cores."""

    def partial(blocks: np.ndarray) -> _Sums:
        sums = function(blocks[0])
        for b in blocks[1:]:
            sums = [total + part for total, part in zip(sums, function(b), strict=True)]
        return sums

    if count == 1:
        return function(0)
    tasks = [(blocks,) for blocks in np.array_split(np.arange(count), min(count, _N_TASKS))]
    return [sum(parts) for parts in zip(*map_tasks(partial, tasks), strict=True)]
