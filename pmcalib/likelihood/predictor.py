"""The one predictor: joint draws of the model's parts, given the field data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pmcalib.likelihood.density import TABLES
from pmcalib.likelihood.draws import blockwise, colour, count_error_normals, draw_errors, multiply
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, pick_rows, total_offset
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood, has_basis
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.serial.structure import SerialLikelihood, needs_whitening
from pmcalib.likelihood.structure import Likelihood, suit_noise


class Predictor:
    """Draws of every part at measured and unmeasured cells, given the measurements.

    It draws all parts from their priors and corrects them by the misfit (Matheron's rule), so the
    only system it solves is the likelihood's own.

    Parameters
    ----------
    noise : Errors
    y : (measurements,)
    site : (cells,) int
        The measured cells come first, and so do their sites.
    layouts : sequence of Layout
        At all the cells.
    """

    def __init__(
        self, noise: Errors, y: np.ndarray, site: np.ndarray, layouts: Sequence[Layout]
    ) -> None:
        self._measured = measured = int(noise.cell.max()) + 1
        first = pick_rows(np.arange(measured), len(site))
        low_rank = has_basis(layouts)
        serial = not low_rank and needs_whitening(noise, site[:measured], layouts)
        self._site = site
        self._layouts = [own if serial else suit_noise(own, noise, site) for own in layouts]
        self._restricted = [
            replace(layout, offset=0.0, mean_map=None).at(first) for layout in self._layouts
        ]
        # The means are handled here, so the likelihood takes the misfit as its mean.
        misfit = Layout(lambda values: Moments(), mean_map=sparse.eye_array(measured, format="csr"))
        kind = LowRankLikelihood if low_rank else SerialLikelihood if serial else Likelihood
        likelihood = kind(noise, site[:measured], [misfit, *self._restricted])
        self._likelihood = likelihood
        self._buffer = likelihood.pack(np.zeros(len(y)))
        # Taking out the offsets first keeps the digits of data that lie far from zero.
        left = y - total_offset(layouts, len(site))[noise.cell]
        self._data = left if serial or low_rank else likelihood.reduction.statistics(left)[0]

    @property
    def size(self) -> int:
        """About how many numbers one draw holds while it is being made."""
        grids = [x.extension.to_cells.shape[1] for x in self._layouts if x.extension]
        entries = sum(term.n_entries + 3 * term.n_moving for term in self._likelihood.terms)
        return entries + sum(grids) + len(self._site) * len(self._layouts)

    def draw(
        self, values: Sequence[Values], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each part as `(cells, draws)`: one joint draw for each of `values`.

        `noise_variances` has a row for each draw: the likelihood's third vector, without the white
        scales. Several threads may call this at once.
        """
        draws = [_PriorDraws(layout, len(self._site), values, rng) for layout in self._layouts]
        if self._likelihood.terms or self._likelihood.white.nnz:
            pull = self._pull(draws, noise_variances, rng)
            for prior, restricted in zip(draws, self._restricted, strict=True):
                prior.correct(pull, restricted.terms)
        parts = []
        for layout, prior in zip(self._layouts, draws, strict=True):
            part = prior.cells(len(self._site), layout.terms)
            if extension := layout.extension:
                part += extension.to_cells @ extension.draw(values, prior.latents[0], rng).T
            part += np.reshape(layout.offset, (-1, 1))
            if layout.limits is not None:
                np.clip(part, layout.limits[:, :1], layout.limits[:, 1:], out=part)
            parts.append(part)
        return parts

    def _pull(
        self, draws: Sequence["_PriorDraws"], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The precision times the misfit of the prior draws, `(measured cells, draws)`."""
        likelihood, measured, count = self._likelihood, self._measured, len(noise_variances)
        pairs = zip(draws, self._restricted, strict=True)
        means = np.sum([prior.cells(measured, layout.terms) for prior, layout in pairs], axis=0)
        loadings = [loading for prior in draws for loading in prior.loadings]
        means = np.ascontiguousarray(np.hstack([means.T, *loadings]))
        pieces = [np.empty((count, 0)), *(c for prior in draws for c in prior.covariances)]
        groups, serial = np.hsplit(noise_variances, [likelihood.noise.n_groups])
        variances = np.hstack([groups, *(prior.scale for prior in draws), serial])
        buffer, pull = self._buffer.copy(), np.empty((count, measured))
        repack: Callable[[np.ndarray], None]
        if isinstance(likelihood, SerialLikelihood | LowRankLikelihood):
            noise, repack = likelihood.noise, partial(likelihood.repack, buffer)
            normal = rng.standard_normal((count_error_normals(noise), count))
            data = self._data - draw_errors(noise, noise.root(), variances.T, normal).T
        else:
            noise_sd = np.sqrt(groups[:, likelihood.reduction.group])
            data = self._data - noise_sd * rng.standard_normal(noise_sd.shape)
            repack = partial(np.copyto, TABLES.view(buffer, "data"))
        for i in range(count):
            repack(data[i])
            vectors = means[i], np.concatenate([piece[i] for piece in pieces]), variances[i]
            pull[i] = likelihood.pull(vectors, buffer)
        return pull.T


class _PriorDraws:
    """One part, drawn from its prior at each of several parameter values.

    Attributes
    ----------
    covariances, loadings, latents : list of (draws, length)
        One for each term.
    scale : (draws, white scales)
    """

    def __init__(
        self, layout: Layout, cells: int, values: Sequence[Values], rng: np.random.Generator
    ) -> None:
        means, count, terms = [], len(values), layout.terms
        self.covariances = [np.empty((count, term.n_entries)) for term in terms]
        self.loadings = [np.empty((count, term.n_moving)) for term in terms]
        self.scale = np.ones((count, 0 if layout.white is None else layout.white.shape[1]))
        kept = self.covariances + [loading for loading in self.loadings if loading.size]
        for i, moments in enumerate(map(layout.moments, values)):
            # Keeping one copy of the large arrays spares the time to map memory for a second.
            for rows, array in zip(kept, (*moments.covariances, *moments.loadings), strict=True):
                rows[i] = np.ravel(array)
            if self.scale.size and moments.white_scale is not None:
                self.scale[i] = np.ravel(moments.white_scale)
            means.append(moments.mean)
        self._direct, self._white = np.zeros((cells, count)), None
        if layout.mean_map is not None:
            self._direct += layout.mean_map @ np.array(means, dtype=float).reshape(count, -1).T
        self.latents = [
            blockwise(colour, term, blocks, rng.standard_normal((count, term.n_latent)))
            for term, blocks in zip(terms, self.covariances, strict=True)
        ]
        if layout.white is not None:
            self._white = white = layout.white @ self.scale.T
            self._direct += np.sqrt(white) * rng.standard_normal(white.shape)

    def cells(self, count: int, terms: Sequence[Term]) -> np.ndarray:
        """The first `count` cells, on which `terms` load, less the offset."""
        total = self._direct[:count].copy()
        for term, latent, loading in zip(terms, self.latents, self.loadings, strict=True):
            total += term.spread(latent, loading)
        return total

    def correct(self, pull: np.ndarray, terms: Sequence[Term]) -> None:
        """Move the draws by their covariance with the cells of `terms`, times `pull`."""
        for k, term in enumerate(terms):
            vectors = term.gather(pull, self.loadings[k])
            self.latents[k] += blockwise(multiply, term, self.covariances[k], vectors)
        if self._white is not None:
            self._direct[: len(pull)] += self._white[: len(pull)] * pull
