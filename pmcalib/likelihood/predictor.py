"""The one predictor: joint draws of the model's parts, given the field data.

By Matheron's rule, a draw `f` of a part from its prior becomes a draw from its posterior as

    f + Cov(f, y) C^-1 (y - y*)

where `y*` are the measurements that the prior draws of all the parts and the noise would give, and
`C` is the measurements' covariance. So the only system to solve is the likelihood's.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmcalib.backend.tapes.rowwise import Rows
from pmcalib.backend.tapes.taped import Taped
from pmcalib.likelihood.density import EVERYTHING
from pmcalib.likelihood.draws import count_error_normals, draw_errors
from pmcalib.likelihood.layout import FlatMoments, Layout, Moments, Values, pick_rows, total_offset
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.op import GaussianDensity
from pmcalib.likelihood.part_draws import DrawnPart, PartDraws
from pmcalib.likelihood.serial.structure import SerialLikelihood, kind_of
from pmcalib.likelihood.structure import ZERO_DENSITY, Likelihood, suit_noise


class Predictor:
    """Draws of every part at measured and unmeasured cells, given the measurements.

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
        measured = int(noise.cell.max()) + 1
        first = pick_rows(np.arange(measured), len(site))
        kind = kind_of(noise, site[:measured], layouts)
        suited = layouts
        if kind is not SerialLikelihood:
            suited = [suit_noise(layout, noise, site) for layout in layouts]
        self._parts = [DrawnPart(layout, first, rows) for layout in suited]
        restricted = [part.measured for part in self._parts]
        # The means are handled here, so the likelihood takes the misfit as its mean.
        misfit = Layout(lambda values: Moments(), mean_map=sparse.eye_array(measured, format="csr"))
        likelihood = kind(noise, site[:measured], [misfit, *restricted])
        self._likelihood = likelihood
        self._buffer = likelihood.pack(np.zeros(len(y)))
        self._solver = _solver(likelihood) if kind is Likelihood else None
        # Taking out the offsets first keeps the digits of data that lie far from zero.
        left = y - total_offset(layouts, len(site))[noise.cell]
        self._data = left if self._solver is None else likelihood.reduction.statistics(left)[0]

    @property
    def size(self) -> int:
        """About how many numbers one draw holds while it is being made."""
        return sum(part.size for part in self._parts)

    def draw(
        self, values: Sequence[Values], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each part as `(cells, draws)`: one joint draw for each of `values`.

        `noise_variances` has a row for each draw: `FlatMoments.variances`, without the white
        scales. Several threads may call this at once.
        """
        draws = [PartDraws(part, values, rng) for part in self._parts]
        if self._likelihood.terms or self._likelihood.white.nnz:
            pull = self._pull(draws, noise_variances, rng)
            for part in draws:
                part.correct(pull)
        return [part.finish(values, rng).T for part in draws]

    def _pull(
        self, draws: Sequence[PartDraws], noise_variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The precision times the misfit of the prior draws, `(measured cells, draws)`."""
        likelihood = self._likelihood
        noise = likelihood.noise
        count = len(noise_variances)
        # Each of these has a row for each draw.
        cells, loadings, blocks, scales = zip(*(part.measured() for part in draws), strict=True)
        means = [np.sum(cells, axis=0), *chain(*loadings)]
        covariances = [piece for piece in chain(*blocks) if piece.size] or [np.empty((count, 0))]
        groups, serial = np.hsplit(noise_variances, [noise.n_groups])
        variances = np.hstack([groups, *scales, serial])

        if self._solver is None:
            normal = rng.standard_normal((count_error_normals(noise), count))
            data = self._data - draw_errors(noise, noise.root(), variances.T, normal).T
            buffer = self._buffer.copy()
            pull = np.empty((count, likelihood.n_means))
            for i, row in enumerate(np.ascontiguousarray(np.hstack(means))):
                likelihood.repack(buffer, data[i])
                joined = np.concatenate([piece[i] for piece in covariances])
                pull[i] = likelihood.pull(FlatMoments(row, joined, variances[i]), buffer)
            return pull.T

        # The statistics have independent errors, so those are drawn in place of the measurements'.
        noise_sd = np.sqrt(groups[:, likelihood.reduction.group])
        data = self._data - noise_sd * rng.standard_normal(noise_sd.shape)
        joined = covariances[0] if len(covariances) == 1 else np.hstack(covariances)
        value, pull = self._solver.each(np.hstack([*means, data]), joined, variances)
        if not np.isfinite(value).all():
            raise ValueError(ZERO_DENSITY)
        return pull.T


def _solver(likelihood: Likelihood) -> Taped:
    """From the moments of `Likelihood.pack_open` to the density and its gradient by the means."""
    n_first = likelihood.n_means + likelihood.n_loadings + len(likelihood.reduction.group)
    shapes = [(n_first,), (likelihood.n_covariances,), (likelihood.n_variances,)]
    flat = [pt.dvector() for _ in shapes]
    value, by_mean, *_ = GaussianDensity().run(*flat, likelihood.pack_open(), EVERYTHING)
    return Taped(flat, [value, by_mean[: likelihood.n_means]], shapes)
