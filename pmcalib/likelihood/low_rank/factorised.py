"""The density of statistics with covariance ``B + F S F'``, for a tall `F` with few columns.

`B` is block diagonal (`low_rank.local`), `F` is `(statistics, size)`, and `S` is `(size, size)`.
With ``G = F' B^-1 F``, generalised least squares on `F` leaves the *core* ``G^-1 F' B^-1 r``. Its
covariance ``S + G^-1`` is the only dense matrix that is factorised:

    log det = log det B + log det G + log det (S + G^-1)
    precision = B^-1 - B^-1 F H F' B^-1,  with  H = (S^-1 + G)^-1

`S` may be singular, and is never inverted. If the statistics have only a few distinct variances,
`G` is a sum of stored matrices, and an evaluation just reads `F` twice. If they have one, ``G^-1``
is a multiple of a stored matrix. Otherwise, with ``G = L L'``, the core is whitened, to have the
covariance ``L' S L + I``.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.cholesky import Factor
from pmcalib.likelihood.layout import FlatMoments
from pmcalib.likelihood.low_rank.columns import FixedColumns, solve
from pmcalib.likelihood.low_rank.group import Group
from pmcalib.likelihood.low_rank.local import Blocks, Diagonal, batches

# Moving columns may depend on the others. This share of their weight keeps `G` definite. Chosen by
# hand, to lie well above rounding and well below what changes a density.
_JITTER = 1e-10
# Rows in one single-precision product. Chosen by hand, to bound the memory.
_CHUNK = 1024
# Where the columns explain more of a precision than this, a subtraction would cost a digit.
_MOSTLY_EXPLAINED = 0.9


class Factorised:
    """A group's covariance at given moments. It raises `LinAlgError` unless that is definite."""

    def __init__(self, group: Group, fixed: FixedColumns, flat: FlatMoments) -> None:
        self._group = group
        self._fixed = fixed
        count = len(group.rows)
        local = Blocks(group.local, flat) if group.local.batches else Diagonal(group.local, flat)
        self._local = local
        moving = [block.columns(block.values(flat.means), count) for block in group.moving]
        self._moving = moving[0] if len(moving) == 1 else np.hstack([np.empty((count, 0)), *moving])
        core = np.zeros((group.size, group.size))
        for place, size, at in group.blocks:
            covariance = flat.covariances[place : place + size**2].reshape(size, size)
            if isinstance(at, int):
                core[at : at + size, at : at + size] += covariance
            else:
                core[: len(at), : len(at)] += at @ covariance @ at.T
        self._gram = None
        if fixed.unit is not None:
            # G^-1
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
        """`G`."""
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
        first = self._group.n_fixed
        out = self._fixed.spread(latent[:first])
        return out + self._moving @ latent[first:] if self._group.moving else out

    def _gather(self, columns: np.ndarray) -> np.ndarray:
        """`F'` times `(statistics, k)`."""
        return np.vstack([self._fixed.gather(columns), self._moving.T @ columns])

    def solve(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The precision times `(statistics, k)`; `F'` times that; and `S` times this in turn."""
        score = self._gather(self._local.solve(columns))
        if self._gram is None:
            fit = self._noise @ score
            pull = solve(self._core, fit)
            latent = fit - self._noise @ pull
        else:
            fit = self._gram.whiten(score)
            solved = solve(self._core, fit)
            pull = self._root @ solved
            latent = self._gram.whiten(fit - solved, transposed=True)
        left = columns - self._spread(latent)
        solved = self._local.solve(left)
        #: The quadratic form of the last `columns`. A sum of two positive terms loses no digits.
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
        inverse = self._local.inverse_diagonal()
        matrix = self._fixed.matrix
        if matrix.dtype == float:
            return inverse - np.einsum("ij,ij->i", self._explained, self._solved_columns)
        unit = inverse.mean()
        posterior = (unit * self._posterior).astype(np.float32)
        share = np.empty(len(inverse))
        for start in range(0, len(inverse), _CHUNK):
            part = matrix[start : start + _CHUNK]
            share[start : start + _CHUNK] = np.vecdot(part @ posterior, part)
        share *= inverse / unit
        close = ~(share < _MOSTLY_EXPLAINED)
        part = matrix[close]
        share[close] = np.vecdot(part @ self._posterior, part) * inverse[close]
        return inverse * (1 - share)

    def precision_blocks(self, label: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each of the `batches` of `label`, with the precision between its rows."""
        factorised = self._local
        local = self._group.local
        if isinstance(factorised, Blocks):
            flat = np.concatenate([inverse.ravel() for inverse in factorised.inverses])
            inverse = sparse.csr_array((flat, tuple(local.pairs)))
        else:
            inverse = sparse.diags_array(factorised.inverse_diagonal(), format="csr")
        blocks = []
        for rows in batches(label):
            a, b = np.reshape(np.broadcast_arrays(rows[:, :, None], rows[:, None]), (2, -1))
            blocks.append((rows, inverse[a, b].reshape(*rows.shape, -1) - self._shared(rows)))
        return blocks

    def _shared(self, rows: np.ndarray) -> np.ndarray:
        """The blocks of ``B^-1 F H F' B^-1`` between each of `rows`, `(blocks, size)`."""
        return self._explained[rows] @ self._solved_columns[rows].transpose(0, 2, 1)

    def pull(self, solution: Sequence[np.ndarray], gradients: FlatMoments) -> None:
        """Add the log density's gradient, but for the means, given `solve` of the residual."""
        group = self._group
        solved, pull, latent = (column[:, 0] for column in solution)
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
                by_block = by_core[at : at + size, at : at + size]
            else:
                by_block = at.T @ by_core[: len(at), : len(at)] @ at
            gradients.covariances[place : place + size**2].reshape(size, size)[...] += by_block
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
            by_block, by_columns = np.hsplit(by_columns, [block.term.size])
            basis = block.term.basis
            if basis is None:
                block.pull(by_block[block.row, block.column], gradients.means)
            else:
                block.pull(np.vecdot(by_block[block.row], basis[block.column]), gradients.means)

    def _pull_local(self, solved: np.ndarray, gradients: FlatMoments) -> None:
        """Add the gradient through `B`, by which it is ``(g g' - precision) / 2``."""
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
