"""A basis of the outputs, with a GP for each weight, as a part of the likelihood.

At each site the outputs are ``mean + vectors @ weights + leftover @ e + sqrt(white) * e``, where
the `e` are standard normal and independent between sites. The weights' errors are not.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.basis.aligned_op import aligned_layout
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.maps.alignment import Alignment
from pmcalib.likelihood.layout import Layout, Moments, Term, Values, basis_loading, white_noise


def basis_layout(
    basis: Basis,
    domain: Domain,
    points: Points,
    weights: Callable[[Values], Sequence[Value]],
    block_size: int,
    alignment: Alignment | None = None,
) -> Layout:
    """The layout of a basis whose `weights` give a mean `(vectors, sites)` and its covariances.

    Those are in blocks of `block_size`: the number of sites, or 1 if the sites are independent.
    """
    read = points.from_outputs(domain.index)
    if alignment is not None:
        return aligned_layout(basis, alignment, points.site, read.indices, weights, block_size)
    n_sites = points.n_sites
    loading = basis_loading(read @ basis.vectors, points.site, n_sites)
    terms = [Term(loading, block_size)]
    fixed = []
    if basis.leftover.size:
        leftover = basis_loading(read @ basis.leftover, points.site, n_sites)
        terms.append(Term(leftover, 1, shared=True))
        fixed.append(np.ones(1))

    def moments(values: Values) -> Moments:
        mean, covariance, *_ = weights(values)
        return Moments(mean, [covariance, *fixed])

    return Layout(moments, read @ basis.mean, loading, terms, white_noise(read @ basis.white))
