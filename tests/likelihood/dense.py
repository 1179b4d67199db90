"""Random likelihoods of every structure, each beside its dense mean and covariance."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse, stats

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.layout import (
    FlatMoments,
    Layout,
    Moments,
    Term,
    basis_loading,
    moving_term,
    pick_rows,
    white_noise,
)
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.serial.structure import likelihood_of


def random_covariances(rng, count, size, rank=None):
    root = rng.normal(size=(count, size, rank or size + 2))
    return root @ root.transpose(0, 2, 1) / size


class Example:
    """Four measured sites and one new one, with missing points and unequal replicates.

    `structure` names the terms of its first part, and `noise` its errors. `serial` adds errors
    along curves. `knots` adds a second part that goes through a basis.
    """

    def __init__(
        self,
        outputs,
        structure,
        noise,
        replicates,
        *,
        serial=False,
        knots=None,
        kind=likelihood_of,
        seed=0,
    ):
        self.rng = np.random.default_rng(seed)
        self._measure(outputs, noise, replicates)
        self._add_first_part(structure)
        if serial:
            self._add_serial_errors()
        if knots:
            self._add_knots(knots)
        cell = self.noise.cell
        self.mean = self.cell_mean[cell]
        self.covariance = self.cell_covariance[np.ix_(cell, cell)] + self.error_covariance
        self.y = self.mean + np.linalg.cholesky(self.covariance) @ self.rng.normal(size=len(cell))

        measured = pick_rows(np.arange(cell.max() + 1), len(self.site))
        layouts = [layout.at(measured) for layout in self.layouts]
        self.likelihood = kind(self.noise, self.site[: cell.max() + 1], layouts)
        groups, along_curves = np.split(self.variances, [self.noise.n_groups])
        moments = [layout.moments({}) for layout in self.likelihood.layouts]
        means, covariances, variances = self.likelihood.pieces(moments, [groups])
        self.flat = FlatMoments(join(means), join(covariances), join([*variances, along_curves]))

    def log_density(self, keep=slice(None)):
        normal = stats.multivariate_normal(self.mean[keep], self.covariance[keep][:, keep])
        return normal.logpdf(self.y[keep])

    def _measure(self, outputs, noise, replicates):
        rng = self.rng
        experiment_site = rng.permutation(np.repeat(range(4), rng.integers(1, replicates + 1, 4)))
        measured = rng.random((len(experiment_site), outputs)) < 0.8
        measured[:, 0] = True
        experiment, output = np.nonzero(measured)
        keys, cell = np.unique(experiment_site[experiment] * outputs + output, return_inverse=True)
        self.site = np.concatenate([keys // outputs, np.full(outputs, 4)])
        count = len(cell)

        known = np.diag(rng.uniform(0.5, 2, count))
        blocks = []
        if noise == "covariance":
            for rows in [np.arange(count)] if outputs == 1 else split_by(experiment):
                block = random_covariances(rng, 1, len(rows))[0] + np.eye(len(rows))
                blocks.append((rows, block))
                known[np.ix_(rows, rows)] = block
        group = {
            "weights": output % 2,  # as with two output variables
            "covariance": np.zeros(count, int),
            "by cell": cell,
            "by measurement": np.arange(count),
        }[noise]
        self.variances = rng.uniform(0.3, 0.8, group.max() + 1)
        self.noise = Errors(cell, experiment, group, np.diag(known), blocks)
        self.error_covariance = self.variances[group] * known

    def _add_first_part(self, structure):
        rng = self.rng
        site = self.site
        cells = len(site)
        basis = rng.normal(size=(cells, 2))
        terms = []
        covariances = []
        if structure in ("by site", "everything"):
            terms.append(Term(basis_loading(basis, site, 5), 1))
            covariances.append(random_covariances(rng, 10, 1))
        if structure in ("across sites", "everything", "moving"):
            terms.append(Term(basis_loading(rng.normal(size=(cells, 3)), site, 5), 5))
            covariances.append(random_covariances(rng, 3, 5, rank=3))
        if structure == "everything":
            terms.append(Term(basis_loading(basis, site, 5), 5, shared=True))
            terms.append(Term(basis_loading(rng.normal(size=(cells, 4)), site, 5), 20))
            covariances += [random_covariances(rng, 1, 5), random_covariances(rng, 1, 20)]
        whole_loadings = [term.loading for term in terms]
        loadings = []
        if structure == "moving":
            terms += [moving_term(site, 5, 3, 5), moving_term(site, 5, 2, 1, shared=True)]
            covariances += [random_covariances(rng, 3, 5), random_covariances(rng, 1, 1)]
            # One column is zero and one repeats another, as where a curve is flat.
            loadings = [rng.normal(size=(cells, 3)) * [1, 0, 1], basis]
            loadings[0][:, 2] = basis[:, 0]
            whole_loadings += [basis_loading(loading, site, 5) for loading in loadings]
        white = np.zeros(cells)
        if structure in ("white", "everything", "moving"):
            white = rng.uniform(0, 1, cells) * (np.arange(cells) != 1)
        slot = np.arange(cells) if structure == "moving" else site
        scale = rng.uniform(0.5, 2, slot.max() + 1)
        moments = Moments(rng.normal(size=3), covariances, scale, loadings)
        offset = rng.normal(size=cells)
        mean_map = sparse.csr_array(rng.normal(size=(cells, 3)))
        self.layouts = [
            Layout(lambda _: moments, offset, mean_map, terms, white_noise(white, slot))
        ]

        self.cell_mean = offset + mean_map @ moments.mean
        self.cell_covariance = np.diag(white * scale[slot])
        for term, loading, blocks in zip(terms, whole_loadings, covariances, strict=True):
            blocks = np.broadcast_to(blocks, (term.n_blocks, term.size, term.size))
            self.cell_covariance += loading @ linalg.block_diag(*blocks) @ loading.T

    def _add_serial_errors(self):
        """Curves on uneven grids, in no order and with repeats. One experiment has none."""
        noise = self.noise
        place = self.rng.uniform(0, 3, len(self.site)).round(1)[noise.cell]
        curve = noise.experiment - 1
        size = self.rng.uniform(0.5, 2, noise.n_groups)
        sd = np.sqrt(noise.variance * size[noise.group]) * (curve >= 0)
        decay = np.exp(-0.8 * np.abs(place[:, None] - place))
        self.error_covariance += np.outer(sd, sd) * decay * (curve[:, None] == curve)
        self.noise = replace(noise, curve=curve, place=place)
        self.variances = np.concatenate([self.variances, size, np.full(noise.n_groups, 0.8)])

    def _add_knots(self, knots):
        """Two blocks of two knots among the five sites."""
        site = self.site
        vectors = self.rng.normal(size=(len(site), 2))
        basis = self.rng.normal(size=(5, 2))
        if knots == "apart":  # no site has both blocks
            vectors *= site[:, None] % 2 == [0, 1]
        loading = basis_loading(vectors, site, 5)
        covariances = random_covariances(self.rng, 2, 2)
        term = moving_term(site, 5, 2, 1) if knots == "moving" else Term(loading, 1)
        moments = Moments(None, [covariances], None, [vectors] if knots == "moving" else [])
        self.layouts.append(Layout(lambda _: moments, terms=[replace(term, size=2, basis=basis)]))
        whole = loading @ np.kron(np.eye(2), basis)
        self.cell_covariance += whole @ linalg.block_diag(*covariances) @ whole.T


class UnitNormals:
    """Stands in for a generator: all its normals are 0, but for one that is 1."""

    def __init__(self, position):
        self.position = position
        self.used = 0

    def random(self, shape):
        return as_uniforms(self.standard_normal(shape))

    def standard_normal(self, shape):
        start = self.used
        self.used += np.prod(shape)
        return (np.arange(start, self.used) == self.position).astype(float).reshape(shape)


def as_uniforms(normal):
    """Those that Box and Muller's transform turns into these zeros and ones, `(2, pairs)`."""
    return np.array([-np.expm1(-normal.sum(axis=0) / 2), 0.5 + normal[1] / 4])
