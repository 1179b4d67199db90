"""The misfit ``r' V^-1 r``, with the emulator's whole covariance in `V`, for many thetas."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.runtime.types import Value
from pmcalib.design.history.targets import Targets
from pmcalib.emulators.source import Source
from pmcalib.likelihood.layout import Moments, Term

# Each theta takes dense algebra on this many entries at most, and a batch of them on this many.
# Chosen by hand, to bound the time of a search over 100,000 thetas, and its memory.
_MOST_ENTRIES = 500_000
_BATCH_ENTRIES = 2_000_000


class Multivariate:
    """From `(points, parameters)` to the misfits `(points,)`, which are inf where the source fails.

    ``V = C + R R' + diag(white)``. `C` is the covariance of the noise and the discrepancy, and the
    rest is the emulator's, for a root `R` of `(cells, latent values)`.
    """

    def __init__(self, source: Source, targets: Targets) -> None:
        layout = source.exact_layout(targets.points)
        # One without terms may have left out the correlations.
        self._layout = layout if layout.terms else source.layout(targets.points, None)
        self._targets = targets
        cells = len(targets)
        latent = sum(term.n_latent for term in self._layout.terms)
        self._low_rank = targets.is_independent and latent < cells
        self._entries = cells * max(1, latent if self._low_rank else max(latent, cells))
        if self._entries > _MOST_ENTRIES:
            raise ValueError(
                f"measure='multivariate' is too slow for {cells} measured values whose errors are "
                "tied together like these. Leave `measure` at its default, or thin the field data."
            )
        self._loading_maps = [_loading_map(term.without_basis()) for term in self._layout.terms]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        step = _BATCH_ENTRIES // max(self._entries, 2000)
        return np.concatenate([self._batch(t[i : i + step]) for i in range(0, len(t), step)])

    def _batch(self, t: np.ndarray) -> np.ndarray:
        layout = self._layout
        targets = self._targets
        each = [layout.moments({"theta": theta}) for theta in t]
        residual = targets.y - np.array([layout.mean(moments) for moments in each])
        white = np.zeros_like(residual)
        if layout.white is not None:
            ones = np.ones(layout.white.shape[1])
            scales = [ones if m.white_scale is None else m.white_scale for m in each]
            white = _rows(scales) @ layout.white.T
        root = self._root(each)
        worked = np.isfinite(residual + white + root.sum(axis=2)).all(axis=1)
        residual = residual[worked, :, None]
        white = white[worked, :, None]
        root = root[worked]
        result = np.full(len(t), np.inf)
        if self._low_rank:
            # As a least-squares problem, whose two sums cannot cancel as Woodbury's would.
            sd = np.sqrt(targets.covariance.diagonal()[:, None] + white)
            residual = residual / sd
            root = root / sd
            fit = np.linalg.solve(root.mT @ root + np.eye(root.shape[2]), root.mT @ residual)
            result[worked] = np.square(np.hstack([residual - root @ fit, fit])).sum(axis=(1, 2))
        else:
            whole = root @ root.mT + targets.covariance.toarray() + white * np.eye(len(targets))
            result[worked] = np.sum(residual * np.linalg.solve(whole, residual), axis=(1, 2))
        return result

    def _root(self, each: Sequence[Moments]) -> np.ndarray:
        """`R` for each theta, `(points, cells, latent values)`."""
        count = len(each)
        cells = len(self._targets)
        roots = [np.empty((count, cells, 0))]
        moving = 0
        for k, (term, loading_map) in enumerate(
            zip(self._layout.terms, self._loading_maps, strict=True)
        ):
            if not term.n_latent:
                continue
            loading = loading_map
            if term.inner is not None:
                loading = _rows([m.loadings[moving] for m in each]) @ loading_map
                moving += 1
            blocks = _rows([m.covariances[k] for m in each])
            blocks = blocks.reshape(count, -1, term.size, term.size)
            loading = loading.reshape(-1, cells, term.n_blocks, term.size).swapaxes(1, 2)
            if term.size == 1:
                root = loading * np.sqrt(np.maximum(blocks, 0))
            else:
                values, vectors = np.linalg.eigh(np.nan_to_num(blocks))
                root = loading @ (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])
            roots.append(root.swapaxes(1, 2).reshape(count, cells, -1))
        return np.concatenate(roots, axis=2)


def _rows(values: Sequence[Value]) -> np.ndarray:
    """Each value flattened, as a row."""
    return np.array([np.ravel(value) for value in values])


def _loading_map(term: Term) -> np.ndarray | sparse.csr_array:
    """A fixed loading, or the matrix from a moving term's values to its flattened loading."""
    if term.inner is None:
        return term.loading.toarray()
    outer = term.loading.tocoo()
    inner = term.inner[outer.col].tocoo()
    rows = outer.col[inner.row]
    columns = outer.row[inner.row].astype(int) * term.n_latent + inner.col
    shape = term.n_moving, term.loading.shape[0] * term.n_latent
    return sparse.csr_array((outer.data[inner.row] * inner.data, (rows, columns)), shape)
