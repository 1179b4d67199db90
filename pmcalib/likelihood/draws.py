"""Draw the likelihood's latent terms, and new measurements, from their prior."""

import numpy as np
from scipy import linalg, sparse

from pmcalib.backend.compiled.blas import UPPER, add_scaled, cholesky, copy_lower, dot, routine
from pmcalib.backend.compiled.function import STACK, Compiled, compiled
from pmcalib.likelihood.layout import Flat, Term
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.structure import Likelihood

_dpstrf = routine("dpstrf", "lapack")


@compiled(STACK, STACK)
def colour(covariances: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Give normals `(matrices, repeats, size)` the covariances, which may be singular."""
    size = covariances.shape[1]
    out = np.zeros(normal.shape)
    factor = np.empty((size, size))
    pivots = np.empty(size, np.int32)
    rank = np.empty(1, np.int32)
    work = np.empty(2 * size)
    for m in range(len(covariances)):
        copy_lower(covariances[m], factor)
        rank[0] = size
        for i in range(size):
            pivots[i] = i + 1
        if np.isnan(cholesky(factor)):  # pivoting takes several times as long
            copy_lower(covariances[m], factor)
            _dpstrf(UPPER, size, factor, size, pivots, rank, -1.0, work)
        for r in range(normal.shape[1]):
            for i in range(size):
                out[m, r, pivots[i] - 1] = dot(factor[i], normal[m, r], min(i + 1, rank[0]))
    return out


@compiled(STACK, STACK)
def multiply(covariances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each of the symmetric `(matrices, size, size)` times its `(matrices, repeats, size)`."""
    out = np.zeros(vectors.shape)
    for m in range(len(covariances)):
        for r in range(vectors.shape[1]):
            for i in range(vectors.shape[2]):
                if vectors[m, r, i] != 0:
                    add_scaled(out[m, r], vectors[m, r, i], covariances[m, i], vectors.shape[2])
    return out


def blockwise(
    function: Compiled, term: Term, covariances: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """`colour` or `multiply` for the latent values of `term`, with or without an axis of draws."""
    if not vectors.size:
        return vectors
    matrices = np.ascontiguousarray(covariances, dtype=float).reshape(-1, term.size, term.size)
    blocks = np.ascontiguousarray(vectors).reshape(len(matrices), -1, term.size)
    return function(matrices, blocks).reshape(vectors.shape)


def count_normals(likelihood: Likelihood) -> int:
    """How many standard normals `draw_measurements` uses."""
    latent = sum(term.n_latent for term in likelihood.terms)
    return latent + len(likelihood.site) + count_error_normals(likelihood.noise)


def count_error_normals(noise: Errors) -> int:
    """How many standard normals each draw of `draw_errors` uses."""
    return len(noise.cell) * (1 if noise.curve is None else 2)


def draw_errors(
    noise: Errors, root: sparse.csr_array, variances: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """Gaussian errors `(measurements, draws)`, from standard normals `(normals, draws)`.

    `root` is ``noise.root()``. `variances` has a column of `FlatMoments.variances` for each draw,
    with or without the white scales. Along a curve, each error is `decay` times the one before,
    plus ``sqrt(1 - decay^2)`` times a new normal, before it is scaled to its variance.
    """
    count = len(noise.cell)
    errors = np.sqrt(variances[noise.group]) * (root @ normal[:count])
    if noise.curve is None or noise.place is None:
        return errors
    size, rate = (half[noise.group] for half in np.split(variances[-noise.n_serial :], 2))
    before, gap = noise.steps()
    order = np.lexsort([noise.place, noise.curve])
    decay = np.where(before[:, None] < 0, 0, np.exp(-gap[:, None] * np.nan_to_num(rate)))[order]
    # One bidiagonal system runs every curve of every draw.
    bands = np.ones((2, decay.size))
    bands[1, :-1] = -decay.T.ravel()[1:]
    new = (np.sqrt(1 - decay**2) * normal[count:]).T.ravel()
    unit = linalg.solve_banded((1, 0), bands, new).reshape(-1, count).T
    known = np.where(noise.curve >= 0, noise.variance, 0)
    errors[order] += np.sqrt(size * known[:, None])[order] * unit
    return errors


def draw_measurements(
    likelihood: Likelihood,
    noise_root: sparse.csr_array,
    flat: Flat,
    normal: np.ndarray,
) -> np.ndarray:
    """Turn standard normals into a new set of measurements, with every part drawn afresh."""
    means, covariances, variances = flat
    noise = likelihood.noise
    means, loadings = np.split(means, [likelihood.n_means])
    cells = likelihood.offset + likelihood.mean_map @ means
    for term in likelihood.terms:
        blocks, covariances = np.split(covariances, [term.n_entries])
        latent, normal = np.split(normal, [term.n_latent])
        loading, loadings = np.split(loadings, [term.n_moving])
        cells += term.spread(blockwise(colour, term, blocks, latent)[None], loading[None])[:, 0]
    white, normal = np.split(normal, [len(cells)])
    cells += white * np.sqrt(likelihood.white_variances(variances))
    errors = draw_errors(noise, noise_root, variances[:, None], normal[:, None])
    return cells[noise.cell] + errors[:, 0]
