"""On-site surrogates, where the units measured at one site each have their own theta."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.python_call import PythonGradient
from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.by_site.kriging import place_rows, predict_jointly
from pmcalib.emulators.on_site.factors import SiteFactors
from pmcalib.emulators.on_site.site import Site
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise


def on_site_by_unit(
    domain: Domain, sites: Sequence[Site], factors: SiteFactors, points: Points, matched: np.ndarray
) -> Layout:
    """Like `site_layout`. Each GP has a block, as large as the most units at any one site."""
    used, position = np.unique(matched, return_inverse=True)
    members = split_by(position)
    read = points.from_outputs(domain.index)
    size = max(map(len, members))
    slot = np.empty(points.n_sites, dtype=int)
    offset, white = np.empty((2, len(points)))
    kept = []
    leftover = []
    gps = []
    starts = np.cumsum([0, *(len(site.processes) for site in sites)])
    cells = split_by(position[points.site])
    for i, units, rows in zip(used, members, cells, strict=True):
        basis = sites[i].basis
        measure = read[rows]
        slot[units] = np.arange(len(units))
        offset[rows] = measure @ basis.mean
        white[rows] = measure @ basis.white
        kept.append(basis_loading(measure @ basis.vectors, slot[points.site[rows]], size))
        leftover.append(basis_loading(measure @ basis.leftover, slot[points.site[rows]], size))
        gps.append([factors.conditioned(j) for j in range(*starts[i : i + 2])])
    order = np.argsort(np.concatenate(cells))
    loading, rest = (sparse.block_diag(blocks, format="csr")[order] for blocks in (kept, leftover))
    terms, fixed = ([Term(rest, 1, shared=True)], [np.ones(1)]) if rest.shape[1] else ([], [])
    ends = np.cumsum([0, *map(len, gps)]).tolist()
    p = domain.parameters
    if not ends[-1]:
        return Layout(lambda values: Moments(None, fixed), offset, None, terms, white_noise(white))

    def predict(flat: np.ndarray) -> Sequence:
        thetas = flat.reshape(-1, len(p))
        pulls = []
        mean = np.zeros((ends[-1], size))
        covariance = np.tile(np.eye(size), (ends[-1], 1, 1))
        for k in np.flatnonzero(np.diff(ends)):
            own = thetas[members[k]]
            at = slice(*ends[k : k + 2])
            n = len(members[k])
            queries, back = place_rows(p, sites[used[k]].warp, own[:, :0], own)
            mean[at, :n], covariance[at, :n, :n], pull = predict_jointly(gps[k], queries)
            pulls.append((members[k], at, n, pull, back))

        def pullback(by_mean: np.ndarray, by_covariance: np.ndarray) -> np.ndarray:
            gradient = np.zeros(thetas.shape)
            for rows, at, n, pull, back in pulls:
                gradient[rows] = back(pull(by_mean[at, :n], by_covariance[at, :n, :n]))
            return gradient.ravel()

        return mean, covariance, pullback

    shapes = [(ends[-1], size), (ends[-1], size, size)]
    op = PythonGradient(predict, points.n_sites * len(p), shapes)

    def moments(values: Values) -> Moments:
        mean, covariance = op.run(values["theta"].ravel())
        return Moments(mean, [covariance, *fixed])

    return Layout(moments, offset, loading, [Term(loading, size), *terms], white_noise(white))
