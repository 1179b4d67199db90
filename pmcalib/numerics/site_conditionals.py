"""The distribution of each site's measurements, given those of the other sites."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from pmcalib.numerics.conditionals import Conditionals
from pmcalib.numerics.noise import split_by


class SiteConditionals(Conditionals):
    """`Conditionals` that leave out a site whole, with its replicates and all its outputs."""

    def sites(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each measurement's residual and variance, and each site's log density."""
        site = self._likelihood.site[self._noise.cell]
        if len(site) == self._likelihood.n_sites:
            residual, variance = self.points(vectors)
            each = -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2
            return residual, variance, np.bincount(site, each)
        result, solved, noise = self._solve(vectors)
        diagonal = self._likelihood.diagonal(vectors[2])
        residual, variance, density = np.empty(len(site)), np.empty(len(site)), []
        for piece in self._sites:
            rows, reduce, within = piece.rows, piece.reduce, piece.within / noise[piece.rows]
            if within.ndim == 1:
                within, reduce = np.diag(within), np.diag(reduce)
            inverse, factor, core = self._precision(piece, result, diagonal)
            precision = within + reduce.T * inverse @ reduce + factor @ core @ factor.T
            root = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
            z = root @ solved[rows]
            residual[rows], variance[rows] = z @ root, np.sum(root**2, axis=0)
            density.append(-np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum() - z @ z / 2)
        return residual, variance, np.array(density)

    @cached_property
    def _sites(self) -> list[Any]:
        return [self._piece(rows) for rows in split_by(self._likelihood.site[self._noise.cell])]
