"""The density of statistics with covariance ``B + F S F'``, for a tall `F` with few columns.

With ``G = F' B^-1 F``, generalised least squares on `F` leaves a *core* with covariance
``S + G^-1``, the only dense matrix that is factorised. If the statistics have only a few distinct
variances, `G` is a sum of stored matrices, and an evaluation just reads `F` twice.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.likelihood.low_rank.columns import Columns, solve
from pmcalib.likelihood.low_rank.group import Group
from pmcalib.likelihood.low_rank.local import Blocks, Diagonal, Vectors, batches

# Moving columns may depend on the others. This share of their own weight keeps `G` definite.
_JITTER = 1e-10
_CHUNK = 1024


class Factorised:
    """A group's covariance at given vectors. It raises `LinAlgError` unless that is definite."""

    def __init__(self, group: Group, fixed: Columns, vectors: Vectors) -> None:
        self._group = group
        self._fixed = fixed
        count = len(group.rows)
        self._local = local = (Blocks if group.local.batches else Diagonal)(group.local, vectors)
        moving = [block.columns(block.values(vectors[0]), count) for block in group.moving]
        self._moving = moving[0] if len(moving) == 1 else np.hstack([np.empty((count, 0)), *moving])
        core = np.zeros((group.size, group.size))
        for place, size, at in group.blocks:
            own = vectors[1][place : place + size**2].reshape(size, size)
            if isinstance(at, int):
                core[at : at + size, at : at + size] += own
            else:
                core[: len(at), : len(at)] += at @ own @ at.T
        self._gram = None
        if fixed.unit is not None:
            self._noise = local.variance[0] * fixed.unit[0]
            log_det = fixed.unit[1] - group.size * np.log(local.variance[0])
            core += self._noise
        else:
            # Whitened by `G`, the core needs no inverse of that, which may be huge.
            gram = self._find_gram()
            at = np.arange(group.n_fixed, group.size)
            gram[at, at] += _JITTER * (gram[at, at] + 1e-6 * gram[at, at].max(initial=1e-200))
            self._gram = Factor(gram)
            self._root = self._gram.lower
            log_det = 0.0
            core = self._root.T @ core @ self._root + np.eye(group.size)
        self._core = Factor(core)
        self.log_det = local.log_det + log_det + self._core.log_det

    def _find_gram(self) -> np.ndarray:
        group = self._group
        if group.classes is None:
            return self._columns.T @ self._solved_columns
        self._grams = []
        for at, gram in zip(group.selections, self._fixed.grams, strict=True):
            if group.moving:
                moving = self._moving[at]
                cross = moving.T @ self._fixed.matrix[at]
                gram = np.block([[gram, cross.T], [cross, moving.T @ moving]])
            self._grams.append(gram)
        variances = self._local.variance[[rows[0] for rows in group.classes]]
        return np.sum([gram / v for gram, v in zip(self._grams, variances, strict=True)], axis=0)

    @cached_property
    def _columns(self) -> np.ndarray:
        fixed = self._fixed.matrix
        return np.hstack([fixed, self._moving]) if self._group.moving else fixed

    @cached_property
    def _solved_columns(self) -> np.ndarray:
        return self._local.solve(self._columns)

    def _spread(self, latent: np.ndarray) -> np.ndarray:
        """`F` times `(columns, k)`."""
        out = self._fixed.spread(latent[: (first := self._group.n_fixed)])
        return out + self._moving @ latent[first:] if self._group.moving else out

    def _gather(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack([self._fixed.gather(columns), self._moving.T @ columns])

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The precision times `(statistics, k)`; `F'` times that; and `S` times this in turn."""
        score = self._gather(self._local.solve(columns))
        if self._gram is None:
            pull = solve(self._core, fit := self._noise @ score)
            latent = fit - self._noise @ pull
        else:
            solved = solve(self._core, fit := self._gram.whiten(score))
            pull = self._root @ solved
            latent = self._gram.whiten(fit - solved, transposed=True)
        left = columns - self._spread(latent)
        solved = self._local.solve(left)
        #: Of the last columns. As a sum of two positive terms it loses no digits.
        self.squares = float(np.vdot(left, solved) + np.vdot(latent, pull))
        return solved, pull, latent

    def polish(self, solved: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The first result of `solve`, rid of the rounding that a wide prior would magnify."""
        gap = pull - self._gather(solved)
        step = self._noise @ gap if self._gram is None else solve(self._gram, gap)
        return solved + self._local.solve(self._spread(step))

    @cached_property
    def _core_precision(self) -> np.ndarray:
        return self._core.inverse()

    @cached_property
    def _posterior(self) -> np.ndarray:
        """The covariance `H` of the coefficients of `F`, given the statistics."""
        if self._gram is None:
            half = self._core.whiten(self._noise)
            return self._noise - half.T @ half
        half = self._gram.whiten(np.eye(self._group.size) - self._core_precision, transposed=True)
        return self._gram.whiten_rows(half, transposed=True)

    @cached_property
    def _explained(self) -> np.ndarray:
        """``B^-1 F H``. The precision is ``B^-1`` less this times ``F' B^-1``."""
        return self._solved_columns @ self._posterior

    def precision(self) -> np.ndarray:
        """Its diagonal. For rounded columns, single precision serves where it keeps four digits."""
        own = self._local.inverse_diagonal()
        matrix = self._fixed.matrix
        if matrix.dtype == float:
            return own - np.einsum("ij,ij->i", self._explained, self._solved_columns)
        unit = own.mean()
        posterior = (unit * self._posterior).astype(np.float32)
        share = np.empty(len(own))
        for start in range(0, len(own), _CHUNK):
            part = matrix[start : start + _CHUNK]
            share[start : start + _CHUNK] = np.vecdot(part @ posterior, part)
        share *= own / unit
        close = ~(share < 0.9)
        part = matrix[close]
        share[close] = np.vecdot(part @ self._posterior, part) * own[close]
        return own * (1 - share)

    def precision_blocks(self, label: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each of the `batches` of `label`, with the precision between its rows."""
        own = self._local
        local = self._group.local
        if isinstance(own, Blocks):
            flat = np.concatenate([inverse.ravel() for inverse in own.inverses])
            inverse = sparse.csr_array((flat, tuple(local.pairs)))
        else:
            inverse = sparse.diags_array(own.inverse_diagonal(), format="csr")
        found = []
        for rows in batches(label):
            a, b = np.reshape(np.broadcast_arrays(rows[:, :, None], rows[:, None]), (2, -1))
            found.append((rows, inverse[a, b].reshape(*rows.shape, -1) - self._shared(rows)))
        return found

    def _shared(self, rows: np.ndarray) -> np.ndarray:
        return self._explained[rows] @ self._solved_columns[rows].transpose(0, 2, 1)

    def pull(self, solution: Sequence[np.ndarray], gradients: Vectors) -> None:
        """Add the log density's gradient, but for the means, given `solve` of the residual."""
        group = self._group
        solved, pull, latent = (own[:, 0] for own in solution)
        if self._gram is None:
            precision = self._core_precision
        else:
            half = self._core.whiten(self._root.T)
            precision = half.T @ half
        by_core = np.outer(pull, pull)
        by_core -= precision
        by_core /= 2
        for place, size, at in group.blocks:
            if isinstance(at, int):
                own = by_core[at : at + size, at : at + size]
            else:
                own = at.T @ by_core[: len(at), : len(at)] @ at
            gradients[1][place : place + size**2].reshape(size, size)[...] += own
        self._pull_local(solved, gradients)
        if not group.moving:
            return
        start = group.n_fixed
        by_columns = np.outer(solved, latent[start:])
        if group.classes is None:
            by_columns -= self._explained[:, start:]
        else:
            by_columns -= self._local.solve(self._spread(self._posterior[:, start:]))
        for block in group.moving:
            own, by_columns = np.hsplit(by_columns, [block.term.size])
            if (basis := block.term.basis) is None:
                block.pull(own[block.row, block.column], gradients[0])
            else:
                block.pull(np.vecdot(own[block.row], basis[block.column]), gradients[0])

    def _pull_local(self, solved: np.ndarray, gradients: Vectors) -> None:
        group = self._group
        local = self._local
        if isinstance(local, Blocks):
            slopes = [
                solved[rows][:, :, None] * solved[rows][:, None] - inverse + self._shared(rows)
                for rows, inverse in zip(group.local.batches, local.inverses, strict=True)
            ]
            return local.pull(np.concatenate(slopes, axis=None) / 2, gradients)
        if group.classes is None:
            return local.pull_diagonal((solved**2 - self.precision()) / 2, gradients)
        # Only the sum of the precision over each class counts, so it may be spread in any way.
        slope = solved**2 - 1 / local.variance
        for k, rows in enumerate(group.classes):
            variance = local.variance[rows[0]]
            if self._gram is None:
                explained = group.size - np.vdot(self._core_precision, self._noise)
            else:
                explained = np.vdot(self._posterior, self._grams[k]) / variance
            slope[rows[0]] += explained / variance
        return local.pull_diagonal(slope / 2, gradients)
