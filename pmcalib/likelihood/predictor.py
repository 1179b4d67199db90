"""The one predictor: joint draws of the model's parts, given the field data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pmcalib.likelihood.density import TABLES
from pmcalib.likelihood.draws import blockwise, colour, multiply
from pmcalib.likelihood.extension import Extended
from pmcalib.likelihood.layout import Layout, Moments, Term, Values
from pmcalib.likelihood.noise import Noise
from pmcalib.likelihood.structure import Likelihood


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
        self._transposed = [[t.loading.T.tocsr() for t in layout.terms] for layout in restricted]
        self._buffer = likelihood.pack(np.zeros(len(y)))
        # Taking out the offsets first keeps the digits of data that lie far from zero.
        offset: Any = sum((layout.offset for layout in layouts), np.zeros(len(site)))
        self._data = likelihood.reduction.statistics(y - offset[noise.cell])[0]

    @property
    def size(self) -> int:
        """About how many numbers one draw holds while it is being made."""
        grids = [x.extension.to_cells.shape[1] for x in self._layouts if isinstance(x, Extended)]
        entries = sum(term.n_entries for term in self._likelihood.terms)
        return entries + sum(grids) + len(self._site) * len(self._layouts)

    def draw(
        self, values: Sequence[Values], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each part as `(cells, draws)`: one joint draw for each of `values`.

        `noise_variances` is `(draws, groups)`. Several threads may call this at once.
        """
        draws = [_PriorDraws(layout, self._site, values, rng) for layout in self._layouts]
        if self._likelihood.terms or self._likelihood.white.any():
            pull = self._pull(draws, noise_variances, rng)
            for own, transposed in zip(draws, self._transposed, strict=True):
                own.correct(pull, transposed)
        parts = []
        for layout, own in zip(self._layouts, draws, strict=True):
            part = own.cells(len(self._site))
            if isinstance(layout, Extended):
                parameters = np.array([layout.parameters(v) for v in values])
                part += layout.extension.draw(parameters, own.latents[0], rng)
            parts.append(part + np.reshape(layout.offset, (-1, 1)))
        return parts

    def _pull(
        self, draws: Sequence["_PriorDraws"], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The precision times the misfit of the prior draws, `(measured cells, draws)`."""
        likelihood, measured, count = self._likelihood, self._measured, len(noise_variances)
        means = np.ascontiguousarray(np.sum([own.cells(measured) for own in draws], axis=0).T)
        pieces = [np.empty((count, 0)), *(c for own in draws for c in own.covariances)]
        scales = [own.scale[:, : likelihood.n_sites] for own in draws if own.scale is not None]
        variances = np.hstack([noise_variances, *scales])
        noise_sd = np.sqrt(noise_variances[:, likelihood.reduction.group])
        data = self._data - noise_sd * rng.standard_normal((count, measured))
        buffer = self._buffer.copy()
        statistics, pull = TABLES.view(buffer, "data"), np.empty((count, measured))
        for i in range(count):
            statistics[:] = data[i]
            covariances = np.concatenate([piece[i] for piece in pieces])
            pull[i] = likelihood.solve((means[i], covariances, variances[i]), buffer).by_mean
        return pull.T


class _PriorDraws:
    """One part, drawn from its prior at each of several parameter values."""

    def __init__(
        self, layout: Layout, site: np.ndarray, values: Sequence[Values], rng: np.random.Generator
    ) -> None:
        moments, count = [], len(values)
        self.covariances = [np.empty((count, term.n_entries)) for term in layout.terms]
        for i, found in enumerate(map(layout.moments, values)):
            # Keeping one copy of the large arrays spares the time to map memory for a second.
            for kept, covariance in zip(self.covariances, found.covariances, strict=True):
                kept[i] = np.ravel(covariance)
            moments.append(Moments(found.mean, (), found.white_scale))
        self._layout, self._direct = layout, np.zeros((len(site), count))
        if layout.mean_map is not None:
            self._direct += layout.mean_map @ _rows([m.mean for m in moments]).T
        #: For each term, `(draws, latent values)`.
        self.latents = [
            blockwise(colour, term, own, rng.standard_normal((count, term.loading.shape[1])))
            for term, own in zip(layout.terms, self.covariances, strict=True)
        ]
        self.scale = None
        if layout.white is not None:
            ones = np.ones(site.max() + 1)
            self.scale = _rows([ones if m.white_scale is None else m.white_scale for m in moments])
            self._white = layout.white[:, None] * self.scale.T[site]
            self._direct += np.sqrt(self._white) * rng.standard_normal(self._white.shape)

    def cells(self, count: int) -> np.ndarray:
        """The first `count` cells, less the offset."""
        total = self._direct[:count].copy()
        for term, latent in zip(self._layout.terms, self.latents, strict=True):
            total += (
                term.loading if count == len(self._direct) else term.loading[:count]
            ) @ latent.T
        return total

    def correct(self, pull: np.ndarray, transposed: Sequence[sparse.csr_array]) -> None:
        """Move the draws by their covariance with the measured cells times `pull`."""
        for k, term in enumerate(self._layout.terms):
            vectors = (transposed[k] @ pull).T
            self.latents[k] += blockwise(multiply, term, self.covariances[k], vectors)
        if self.scale is not None:
            self._direct[: len(pull)] += self._white[: len(pull)] * pull


def _rows(arrays: Sequence[Any]) -> np.ndarray:
    return np.array(arrays, dtype=float).reshape(len(arrays), -1)
