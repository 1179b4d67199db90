"""Carry an emulator's layout through its transform and its error's scale.

The GPs are taken at *nodes*: the simulator's own outputs that the cells are interpolated from. The
transform is linearised about their mean there, and the field data stay in their own units. With
`z` the GPs' mean at a node, `e` their error and `h` the inverse of the transform:

    output = h(z) + h'(z) * gain(site, theta) * e

The factor on `e` depends on theta, so every term of the result is a moving one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.data.points import Points
from pmcalib.emulators.maps.error_scale import ErrorScale
from pmcalib.emulators.maps.op import TRANSFORM, ErrorGain, Linearise, pack_scale
from pmcalib.emulators.maps.placement import place
from pmcalib.emulators.maps.transform import Transform
from pmcalib.likelihood.layout import Layout, Moments, Values


class Nodes:
    """The nodes of some cells.

    Attributes
    ----------
    points : Points
        The nodes as cells, in order of site and then of output.
    output : (nodes,) int
        Which of the simulator's outputs each is.
    read : sparse array, (cells, nodes)
        Interpolates from the nodes to the cells.
    """

    def __init__(self, domain: Domain, cells: Points) -> None:
        read = cells.from_outputs(domain.index).tocoo()
        keys = cells.site[read.row].astype(np.int64) * read.shape[1] + read.col
        keys, node = np.unique(keys, return_inverse=True)
        site, self.output = np.divmod(keys, read.shape[1])
        index = None if domain.index is None else domain.index.take(self.output)
        self.points = replace(cells, site=site, index=index)
        self.read = sparse.csr_array((read.data, (read.row, node)), (len(cells), len(keys)))


def error_gains(
    scale: ErrorScale | None, domain: Domain, points: Points
) -> Callable[[Values], Value]:
    """From the parameters to each site's factor on the emulator's sd."""
    if scale is None:
        return lambda values: np.ones(points.n_sites)
    placement = place(domain, points)
    buffer = pack_scale(scale, placement.distinct_sites, placement.shifts)
    return lambda values: ErrorGain().run(placement.theta(values["theta"]), buffer)[0]


def linearised(
    inner: Layout, nodes: Nodes, transform: Transform
) -> Callable[[Moments, Value], Sequence[Value]]:
    """From the `inner` layout's moments and the sites' gains, to the results of `Linearise`."""
    read = nodes.read
    n_cells, n_nodes = nodes.read.shape
    mean_map = sparse.csr_array((n_nodes, 0)) if inner.mean_map is None else inner.mean_map
    white = (sparse.csr_array((n_nodes, 0)) if inner.white is None else inner.white).tocoo()
    spread = read.tocsc()[:, white.row].tocoo()
    buffer = TRANSFORM.pack(
        offset=np.broadcast_to(inner.offset, n_nodes),
        starts=mean_map.indptr,
        columns=mean_map.indices,
        values=mean_map.data,
        site=nodes.points.site,
        n_cells=n_cells,
        white_cells=spread.row,
        white_nodes=white.row[spread.col],
        white_slots=mean_map.shape[1] + white.col[spread.col],
        white_values=spread.data * white.data[spread.col],
        codes=transform.codes,
        origins=transform.origins,
        units=transform.units,
    )

    def linearise(plain: Moments, gains: Value) -> Sequence[Value]:
        scales = np.ones(white.shape[1]) if plain.white_scale is None else plain.white_scale
        vector = join([np.empty(0) if plain.mean is None else plain.mean, scales])
        return Linearise().run(vector, gains, buffer)

    return linearise


def transformed(
    inner: Layout, nodes: Nodes, transform: Transform, gains: Callable[[Values], Value]
) -> Layout:
    """The layout at the cells, from the `inner` one at their nodes and each node's transform."""
    read = nodes.read
    linearise = linearised(inner, nodes, transform)
    # A term that moves already is a `moving_term`, whose values lie node after node.
    terms = [
        replace(term, loading=read, inner=term.loading)
        if term.inner is None
        else replace(term, loading=read @ term.loading)
        for term in inner.terms
    ]

    def moments(values: Values) -> Moments:
        plain = inner.moments(values)
        mean, slopes, variance = linearise(plain, gains(values))
        moving = iter(plain.loadings)
        loadings = [
            slopes if term.inner is None else next(moving) * slopes[:, None] for term in inner.terms
        ]
        return Moments(mean, plain.covariances, variance, loadings)

    has_white = inner.white is not None and inner.white.nnz
    cells = sparse.eye_array(read.shape[0], format="csr") if has_white else None
    return Layout(moments, 0.0, read, terms, cells, approximations=inner.approximations)
