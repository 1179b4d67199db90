"""The one predictor: joint draws of the model's parts, given the field data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.compiled.tape.rowwise import Rows, Rowwise
from pmcalib.compiled.tape.taped import Taped
from pmcalib.likelihood.density import EVERYTHING
from pmcalib.likelihood.draws import blockwise, colour, count_error_normals, draw_errors, multiply
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, pick_rows, total_offset
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood, has_basis
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.op import GaussianDensity
from pmcalib.likelihood.serial.structure import SerialLikelihood, needs_whitening
from pmcalib.likelihood.structure import ZERO_DENSITY, Likelihood, suit_noise
from pmcalib.runtime.types import Value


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
    rows : Rows, optional
        The values whose slices `draw` will be given, if they are many.
    """

    def __init__(
        self,
        noise: Errors,
        y: np.ndarray,
        site: np.ndarray,
        layouts: Sequence[Layout],
        rows: Rows | None = None,
    ) -> None:
        self._measured = measured = int(noise.cell.max()) + 1
        first = pick_rows(np.arange(measured), len(site))
        low_rank = has_basis(layouts)
        serial = not low_rank and needs_whitening(noise, site[:measured], layouts)
        self._site = site
        self._layouts = [own if serial else suit_noise(own, noise, site) for own in layouts]
        self._moments = [Rowwise(partial(_flat_moments, own), rows) for own in self._layouts]
        restricted = [replace(own, offset=0.0, mean_map=None).at(first) for own in self._layouts]
        self._restricted = [[*map(_Measured.of, own.terms)] for own in restricted]
        pairs = zip(restricted, self._restricted, strict=True)
        restricted = [replace(own, terms=[m.term for m in terms]) for own, terms in pairs]
        # The means are handled here, so the likelihood takes the misfit as its mean.
        misfit = Layout(lambda values: Moments(), mean_map=sparse.eye_array(measured, format="csr"))
        kind = LowRankLikelihood if low_rank else SerialLikelihood if serial else Likelihood
        likelihood = kind(noise, site[:measured], [misfit, *restricted])
        self._likelihood = likelihood
        self._buffer = likelihood.pack(np.zeros(len(y)))
        self._solver = None if serial or low_rank else _solver(likelihood)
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
        pairs = zip(self._layouts, self._moments, strict=True)
        draws = [_PriorDraws(own, len(self._site), moments(values), rng) for own, moments in pairs]
        if self._likelihood.terms or self._likelihood.white.nnz:
            pull = self._pull(draws, noise_variances, rng)
            for prior, restricted in zip(draws, self._restricted, strict=True):
                prior.correct(pull, restricted)
        parts = []
        for layout, prior in zip(self._layouts, draws, strict=True):
            part = prior.cells(layout.terms)
            if extension := layout.extension:
                part += extension.to_cells @ extension.draw(values, prior.latents[0], rng).T
            if np.any(layout.offset):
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
        pairs = list(zip(draws, self._restricted, strict=True))
        means = np.sum([prior.measured(measured, terms) for prior, terms in pairs], axis=0)
        first = [means.T]
        for prior, terms in pairs:
            first += [own[:, term.used] for own, term in zip(prior.loadings, terms, strict=True)]
        pieces = [np.empty((count, 0)), *(c for prior in draws for c in prior.covariances)]
        groups, serial = np.hsplit(noise_variances, [likelihood.noise.n_groups])
        variances = np.hstack([groups, *(prior.scale for prior in draws), serial])
        if isinstance(likelihood, SerialLikelihood | LowRankLikelihood):
            noise, buffer, pull = likelihood.noise, self._buffer.copy(), np.empty((count, measured))
            normal = rng.standard_normal((count_error_normals(noise), count))
            data = self._data - draw_errors(noise, noise.root(), variances.T, normal).T
            means = np.ascontiguousarray(np.hstack(first))
            for i in range(count):
                likelihood.repack(buffer, data[i])
                vectors = means[i], np.concatenate([piece[i] for piece in pieces]), variances[i]
                pull[i] = likelihood.pull(vectors, buffer)
            return pull.T
        assert self._solver is not None
        noise_sd = np.sqrt(groups[:, likelihood.reduction.group])
        data = self._data - noise_sd * rng.standard_normal(noise_sd.shape)
        pieces = [piece for piece in pieces if piece.size] or pieces[:1]
        covariances = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        value, pull = self._solver.each(np.hstack([*first, data]), covariances, variances)
        if not np.isfinite(value).all():
            raise ValueError(ZERO_DENSITY)
        return pull.T


def _solver(likelihood: Likelihood) -> Taped:
    """From the vectors of `Likelihood.pack_open` to the density and its gradient by the means."""
    cells, terms = likelihood.mean_map.shape[1], likelihood.terms
    first = cells + sum(term.n_moving for term in terms) + len(likelihood.reduction.group)
    lengths = first, sum(term.n_entries for term in terms), likelihood.n_variances
    vectors = [pt.dvector() for _ in lengths]
    value, by_mean, *_ = GaussianDensity().run(*vectors, likelihood.pack_open(), EVERYTHING)
    return Taped(vectors, [value, by_mean[:cells]], [(length,) for length in lengths])


def _flat_moments(layout: Layout, values: Values) -> list[Value]:
    """The mean, the white scales, and then each term's covariances and each term's loadings."""
    moments, nothing = layout.moments(values), np.empty(0)
    mean = nothing if layout.mean_map is None else moments.mean
    scale = moments.white_scale
    if layout.white is None or scale is None:
        scale = np.ones(0 if layout.white is None else layout.white.shape[1])
    moving = iter(moments.loadings)
    loadings = [next(moving) if term.n_moving else nothing for term in layout.terms]
    return [mean, scale, *moments.covariances, *loadings]


class _Measured(NamedTuple):
    """A term at the measured cells, and which of the whole term's moving loadings reach those."""

    term: Term
    used: np.ndarray | slice

    @classmethod
    def of(cls, term: Term) -> "_Measured":
        if term.inner is None or not term.loading.nnz:
            return cls(term, slice(None))
        used = np.unique(term.loading.indices)
        return cls(replace(term, loading=term.loading[:, used], inner=term.inner[used]), used)


class _PriorDraws:
    """One part, drawn from its prior at each row of its `_flat_moments`.

    Attributes
    ----------
    covariances, loadings, latents : list of (draws, length)
        One for each term.
    scale : (draws, white scales)
    """

    def __init__(
        self, layout: Layout, cells: int, moments: Sequence[np.ndarray], rng: np.random.Generator
    ) -> None:
        (mean, self.scale, *rest), terms = moments, layout.terms
        self.covariances, self.loadings, count = rest[: len(terms)], rest[len(terms) :], len(mean)
        mean_map, self._white = layout.mean_map, None
        self._direct = np.zeros((cells, count)) if mean_map is None else mean_map @ mean.T
        self.latents = [
            blockwise(colour, term, blocks, rng.standard_normal((count, term.n_latent)))
            for term, blocks in zip(terms, self.covariances, strict=True)
        ]
        if layout.white is not None:
            self._white = white = layout.white @ self.scale.T
            self._direct += np.sqrt(white) * rng.standard_normal(white.shape)

    def measured(self, count: int, terms: Sequence[_Measured]) -> np.ndarray:
        """The first `count` cells, less the offset."""
        total = self._direct[:count].copy()
        for (term, used), latent, loading in zip(terms, self.latents, self.loadings, strict=True):
            total += term.spread(latent, loading[:, used])
        return total

    def correct(self, pull: np.ndarray, terms: Sequence[_Measured]) -> None:
        """Move the draws by their covariance with the measured cells, times `pull`."""
        for k, (term, used) in enumerate(terms):
            vectors = term.gather(pull, self.loadings[k][:, used])
            self.latents[k] += blockwise(multiply, term, self.covariances[k], vectors)
        if self._white is not None:
            self._direct[: len(pull)] += self._white[: len(pull)] * pull

    def cells(self, terms: Sequence[Term]) -> np.ndarray:
        """All the cells, less the offset. This uses up the draws."""
        for term, latent, loading in zip(terms, self.latents, self.loadings, strict=True):
            self._direct += term.spread(latent, loading)
        return self._direct
