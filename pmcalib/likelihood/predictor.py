"""The one predictor: joint draws of the model's parts, given the field data."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.backend.tapes.rowwise import Rows
from pmcalib.backend.tapes.taped import Taped
from pmcalib.likelihood.density import EVERYTHING
from pmcalib.likelihood.draws import count_error_normals, draw_errors
from pmcalib.likelihood.layout import Layout, Moments, Values, pick_rows, total_offset
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.op import GaussianDensity
from pmcalib.likelihood.part_draws import DrawnPart, PartDraws
from pmcalib.likelihood.serial.structure import SerialLikelihood, kind_of
from pmcalib.likelihood.structure import ZERO_DENSITY, Likelihood, suit_noise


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
        kind = kind_of(noise, site[:measured], layouts)
        serial = kind is SerialLikelihood
        low_rank = kind is LowRankLikelihood
        suited = [own if serial else suit_noise(own, noise, site) for own in layouts]
        self._parts = [DrawnPart(own, first, rows) for own in suited]
        restricted = [part.measured for part in self._parts]
        # The means are handled here, so the likelihood takes the misfit as its mean.
        misfit = Layout(lambda values: Moments(), mean_map=sparse.eye_array(measured, format="csr"))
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
        return sum(part.size for part in self._parts)

    def draw(
        self, values: Sequence[Values], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each part as `(cells, draws)`: one joint draw for each of `values`.

        `noise_variances` has a row for each draw: the likelihood's third vector, without the white
        scales. Several threads may call this at once.
        """
        draws = [PartDraws(part, values, rng) for part in self._parts]
        if self._likelihood.terms or self._likelihood.white.nnz:
            pull = self._pull(draws, noise_variances, rng)
            for own in draws:
                own.correct(pull)
        return [own.finish(values, rng).T for own in draws]

    def _pull(
        self, draws: Sequence[PartDraws], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The precision times the misfit of the prior draws, `(measured cells, draws)`."""
        likelihood = self._likelihood
        measured = self._measured
        count = len(noise_variances)
        means, loadings, covariances, scales = zip(*(own.measured() for own in draws), strict=True)
        first = [np.sum(means, axis=0), *chain(*loadings)]
        pieces = [np.empty((count, 0)), *chain(*covariances)]
        groups, serial = np.hsplit(noise_variances, [likelihood.noise.n_groups])
        variances = np.hstack([groups, *scales, serial])
        if isinstance(likelihood, SerialLikelihood | LowRankLikelihood):
            noise = likelihood.noise
            buffer = self._buffer.copy()
            pull = np.empty((count, measured))
            normal = rng.standard_normal((count_error_normals(noise), count))
            data = self._data - draw_errors(noise, noise.root(), variances.T, normal).T
            vector = np.ascontiguousarray(np.hstack(first))
            for i in range(count):
                likelihood.repack(buffer, data[i])
                vectors = vector[i], np.concatenate([piece[i] for piece in pieces]), variances[i]
                pull[i] = likelihood.pull(vectors, buffer)
            return pull.T
        assert self._solver is not None
        noise_sd = np.sqrt(groups[:, likelihood.reduction.group])
        data = self._data - noise_sd * rng.standard_normal(noise_sd.shape)
        pieces = [piece for piece in pieces if piece.size] or pieces[:1]
        entries = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        value, pull = self._solver.each(np.hstack([*first, data]), entries, variances)
        if not np.isfinite(value).all():
            raise ValueError(ZERO_DENSITY)
        return pull.T


def _solver(likelihood: Likelihood) -> Taped:
    """From the vectors of `Likelihood.pack_open` to the density and its gradient by the means."""
    cells = likelihood.mean_map.shape[1]
    terms = likelihood.terms
    first = cells + sum(term.n_moving for term in terms) + len(likelihood.reduction.group)
    lengths = first, sum(term.n_entries for term in terms), likelihood.n_variances
    vectors = [pt.dvector() for _ in lengths]
    value, by_mean, *_ = GaussianDensity().run(*vectors, likelihood.pack_open(), EVERYTHING)
    return Taped(vectors, [value, by_mean[:cells]], [(length,) for length in lengths])
