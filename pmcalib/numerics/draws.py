"""The one predictor: joint draws of the model's parts, before and after seeing the field data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pmcalib.numerics.blas import UPPER, add_scaled, dot, routine
from pmcalib.numerics.compiled import STACK, kernel
from pmcalib.numerics.gaussian import TABLES
from pmcalib.numerics.layout import Layout, Moments, Term
from pmcalib.numerics.likelihood import Likelihood
from pmcalib.numerics.noise import Noise

_dpstrf = routine("dpstrf", "lapack")


@kernel(STACK, STACK)
def _colour(covariances: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Give normals `(matrices, repeats, size)` the covariances, which may be singular."""
    size = covariances.shape[1]
    out, factor = np.zeros(normal.shape), np.empty((size, size))
    pivots, rank, work = np.empty(size, np.int32), np.empty(1, np.int32), np.empty(2 * size)
    for m in range(len(covariances)):
        for i in range(size):
            for j in range(i + 1):
                factor[i, j] = covariances[m, i, j]
        _dpstrf(UPPER, size, factor, size, pivots, rank, -1.0, work)
        for r in range(normal.shape[1]):
            for i in range(size):
                out[m, r, pivots[i] - 1] = dot(factor[i], normal[m, r], min(i + 1, rank[0]))
    return out


@kernel(STACK, STACK)
def _multiply(covariances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.zeros(vectors.shape)
    for m in range(len(covariances)):
        for r in range(vectors.shape[1]):
            for i in range(vectors.shape[2]):
                if vectors[m, r, i] != 0:
                    add_scaled(out[m, r], vectors[m, r, i], covariances[m, i], vectors.shape[2])
    return out


def _blockwise(term: Term, covariance: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, ...]:
    matrices = np.ascontiguousarray(covariance, dtype=float).reshape(-1, term.size, term.size)
    return matrices, vector.reshape(len(matrices), -1, term.size)


def count_normals(likelihood: Likelihood) -> int:
    """How many standard normals `draw_measurements` uses."""
    latent = sum(term.loading.shape[1] for term in likelihood.terms)
    return latent + len(likelihood.site) + len(likelihood.noise.cell)


def draw_measurements(
    likelihood: Likelihood,
    noise_root: sparse.csr_array,
    vectors: Sequence[np.ndarray],
    normal: np.ndarray,
) -> np.ndarray:
    """Turn standard normals into a new set of measurements, with every part drawn afresh."""
    mean, covariances, variances = vectors
    cells = likelihood.offset + likelihood.mean_map @ mean
    for term in likelihood.terms:
        own, covariances = np.split(covariances, [term.n_entries])
        latent, normal = np.split(normal, [term.loading.shape[1]])
        cells += term.loading @ _colour(*_blockwise(term, own, latent)).ravel()
    white, normal = np.split(normal, [len(cells)])
    cells += white * np.sqrt(likelihood.white * variances[likelihood.white_slot[likelihood.site]])
    noise = likelihood.noise
    return cells[noise.cell] + np.sqrt(variances[noise.group]) * (noise_root @ normal)


class Predictor:
    """Draws of every part at measured and unmeasured cells, given the measurements.

    It draws all parts from their priors and corrects them by the misfit (Matheron's rule), so the
    only system it solves is the likelihood's own.

    Parameters
    ----------
    noise : Noise
    y : (measurements,)
    site : (cells,) int
        The measured cells come first, and so do their sites.
    layouts : sequence of Layout
        At all the cells.
    """

    def __init__(
        self, noise: Noise, y: np.ndarray, site: np.ndarray, layouts: Sequence[Layout]
    ) -> None:
        self._measured = measured = int(noise.cell.max()) + 1
        self._site, self._layouts = site, layouts
        self._n_sites = int(site[:measured].max()) + 1
        # The means are handled here, so the likelihood takes the misfit as its mean.
        misfit = Layout(lambda values: Moments(), mean_map=sparse.eye_array(measured, format="csr"))
        restricted = [
            Layout(
                layout.moments,
                terms=[Term(t.loading[:measured], t.size, t.shared) for t in layout.terms],
                white=None if layout.white is None else layout.white[:measured],
            )
            for layout in layouts
        ]
        self._likelihood = likelihood = Likelihood(noise, site[:measured], [misfit, *restricted])
        self._transposed = [term.loading.T.tocsr() for term in likelihood.terms]
        self._buffer = likelihood.pack(np.zeros(len(y)))
        # Taking out the offsets first keeps the digits of data that lie far from zero.
        offset: Any = sum((layout.offset for layout in layouts), np.zeros(len(site)))
        reduction = likelihood.reduction
        self._data = reduction.statistics(y - offset[noise.cell])[0]
        self._statistics = TABLES.view(self._buffer, "data")

    def draw(
        self, moments: Sequence[Moments], noise_variances: Sequence[float], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """One joint draw: the values of each part at all the cells."""
        measured, likelihood = self._measured, self._likelihood
        parts, whites, variances = [], [], [np.ravel(noise_variances)]
        for layout, m in zip(self._layouts, moments, strict=True):
            part = np.zeros(len(self._site))
            if layout.mean_map is not None:
                part += layout.mean_map @ np.ravel(m.mean)
            for term, covariance in zip(layout.terms, m.covariances, strict=True):
                normal = rng.standard_normal(term.loading.shape[1])
                part += term.loading @ _colour(*_blockwise(term, covariance, normal)).ravel()
            white = layout.white
            if white is not None:
                scale = np.ones(self._site.max() + 1) if m.white_scale is None else m.white_scale
                white = white * scale[self._site]
                part += np.sqrt(white) * rng.standard_normal(len(part))
                variances.append(scale[: self._n_sites])
            parts.append(part)
            whites.append(white)

        if likelihood.terms or likelihood.white.any():
            noise_sd = np.sqrt(variances[0][likelihood.reduction.group])
            self._statistics[:] = self._data - noise_sd * rng.standard_normal(measured)
            covariances = [np.ravel(c) for m in moments for c in m.covariances]
            vectors = (
                sum(part[:measured] for part in parts),
                np.concatenate([np.empty(0), *covariances]),
                np.concatenate(variances),
            )
            result = likelihood.solve(vectors, self._buffer)
            transposed = iter(self._transposed)
            for layout, m, part, white in zip(self._layouts, moments, parts, whites, strict=True):
                for term, covariance in zip(layout.terms, m.covariances, strict=True):
                    pull = next(transposed) @ result.by_mean
                    part += term.loading @ _multiply(*_blockwise(term, covariance, pull)).ravel()
                if white is not None:
                    part[:measured] += white[:measured] * result.by_mean
        return [part + layout.offset for part, layout in zip(parts, self._layouts, strict=True)]
