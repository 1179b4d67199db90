"""The structured algebra against a dense Gaussian, for random mixes of every structure."""

import itertools

import numpy as np
import pytest
from scipy import linalg, sparse, stats

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.rows import split_by
from pmcalib.likelihood.conditionals import Conditionals
from pmcalib.likelihood.density import EVERYTHING, VALUE, log_density
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import (
    Layout,
    Moments,
    Term,
    basis_loading,
    moving_term,
    pick_rows,
    white_noise,
)
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.structure import Likelihood

STRUCTURES = ["none", "white", "by site", "across sites", "everything", "moving"]
NOISES = ["weights", "covariance", "by cell", "by measurement"]
CASES = list(itertools.product([1, 3, 22], STRUCTURES, NOISES, [1, 3]))


def random_covariances(rng, count, size, rank=None):
    root = rng.normal(size=(count, size, rank or size + 2))
    return root @ root.transpose(0, 2, 1) / size


class Case:
    """Four measured sites and one new one, with missing points and unequal replicates."""

    def __init__(self, outputs, structure, noise, replicates, seed=0):
        rng = np.random.default_rng(seed)
        experiment_site = rng.permutation(np.repeat(range(4), rng.integers(1, replicates + 1, 4)))
        measured = rng.random((len(experiment_site), outputs)) < 0.8
        measured[:, 0] = True
        experiment, output = np.nonzero(measured)
        keys, cell = np.unique(experiment_site[experiment] * outputs + output, return_inverse=True)
        self.measured = len(keys)
        self.site = site = np.concatenate([keys // outputs, np.full(outputs, 4)])
        cells, count = len(site), len(cell)

        self.known = np.diag(rng.uniform(0.5, 2, count))
        blocks = []
        if noise == "covariance":
            for rows in [np.arange(count)] if outputs == 1 else split_by(experiment):
                blocks.append((rows, random_covariances(rng, 1, len(rows))[0] + np.eye(len(rows))))
                self.known[np.ix_(rows, rows)] = blocks[-1][1]
        # Uncorrelated noise has two groups, as with two output variables.
        group = output % 2 * (noise == "weights")
        group = {"by cell": cell, "by measurement": np.arange(count)}.get(noise, group)
        self.variances = rng.uniform(0.3, 0.8, group.max() + 1)
        self.noise = Errors(cell, experiment, group, np.diag(self.known), blocks)

        basis = rng.normal(size=(cells, 2))
        terms, covariances = [], []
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
        dense, loadings = [term.loading for term in terms], []
        if structure == "moving":
            terms += [moving_term(site, 5, 3, 5), moving_term(site, 5, 2, 1, shared=True)]
            covariances += [random_covariances(rng, 3, 5), random_covariances(rng, 1, 1)]
            # One column is zero and one repeats another, as where a curve is flat.
            loadings = [rng.normal(size=(cells, 3)) * [1, 0, 1], basis]
            loadings[0][:, 2] = basis[:, 0]
            dense += [basis_loading(loading, site, 5) for loading in loadings]
        white, slot = np.zeros(cells), np.arange(cells) if structure == "moving" else site
        if structure in ("white", "everything", "moving"):
            white = rng.uniform(0, 1, cells) * (np.arange(cells) != 1)
        scale = rng.uniform(0.5, 2, slot.max() + 1)
        self.moments = Moments(rng.normal(size=3), covariances, scale, loadings)
        self.layout = Layout(
            lambda values: self.moments,
            offset=rng.normal(size=cells),
            mean_map=sparse.csr_array(rng.normal(size=(cells, 3))),
            terms=terms,
            white=white_noise(white, slot),
        )

        self.cell_mean = self.layout.mean(self.moments)
        self.cell_covariance = np.zeros((cells, cells))
        for term, loading, matrices in zip(terms, dense, covariances, strict=True):
            matrices = np.broadcast_to(matrices, (term.n_blocks, term.size, term.size))
            latent = linalg.block_diag(*matrices)
            self.cell_covariance += loading @ latent @ loading.T
        self.cell_covariance += np.diag(white * scale[slot])
        self.mean = self.cell_mean[cell]
        self.covariance = (
            self.cell_covariance[np.ix_(cell, cell)] + self.variances[group] * self.known
        )
        self.y = rng.multivariate_normal(self.mean, self.covariance)

        layout = self.layout.at(pick_rows(np.arange(self.measured), cells))
        self.likelihood = Likelihood(self.noise, site[: self.measured], [layout])
        moments = self.likelihood.layouts[0].moments({})
        self.vectors = [join(piece) for piece in self.likelihood.pieces([moments], self.variances)]

    def dense(self, keep=slice(None)):
        normal = stats.multivariate_normal(self.mean[keep], self.covariance[keep][:, keep])
        return normal.logpdf(self.y[keep])


@pytest.fixture(params=list(enumerate(CASES)), ids=lambda item: "-".join(map(str, item[1])))
def case(request):
    return Case(*request.param[1], seed=request.param[0])


def test_density_equals_dense(case):
    value = log_density(*case.vectors, case.likelihood.pack(case.y), EVERYTHING)[0][0]
    assert value == pytest.approx(case.dense(), abs=1e-8)


def test_gradient_equals_finite_differences(case):
    rng = np.random.default_rng(1)
    buffer = case.likelihood.pack(case.y)
    gradients = log_density(*case.vectors, buffer, EVERYTHING)[1:4]
    symmetric = [
        random_covariances(rng, term.n_entries // term.size**2, term.size)
        for term in case.likelihood.terms
    ]
    directions = [rng.normal(size=len(vector)) for vector in case.vectors]
    directions[1] = join(symmetric)
    for position, direction in enumerate(directions):
        values = []
        for step in (1e-6, -1e-6):
            vectors = list(case.vectors)
            vectors[position] = vectors[position] + step * direction
            values.append(log_density(*vectors, buffer, VALUE)[0][0])
        expected = (values[0] - values[1]) / 2e-6
        assert gradients[position] @ direction == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_conditionals_equal_brute_force(case):
    conditionals = Conditionals(case.likelihood, case.y)
    joint, rows = case.dense(), np.arange(len(case.y))
    points = [joint - case.dense(rows != i) for i in rows[:25]]
    np.testing.assert_allclose(conditionals.log_points(case.vectors)[:25], points, atol=1e-8)
    experiment = case.noise.experiment
    curves = [joint - case.dense(experiment != e) for e in np.unique(experiment)]
    np.testing.assert_allclose(conditionals.log_experiments(case.vectors), curves, atol=1e-8)
    site = case.site[case.noise.cell]
    residual, variance, density = conditionals.sites(case.vectors)
    precision = np.linalg.inv(case.covariance)
    for s in np.unique(site):
        own = np.linalg.inv(precision[np.ix_(at := site == s, at)])
        np.testing.assert_allclose(
            residual[at], own @ precision[at] @ (case.y - case.mean), atol=1e-7
        )
        np.testing.assert_allclose(variance[at], own.diagonal())
        assert density[s] == pytest.approx(joint - case.dense(~at))


def test_measurement_draws_have_the_dense_moments(case):
    # A draw is affine in the normals, so unit vectors give its covariance exactly.
    count, root = count_normals(case.likelihood), case.noise.root()
    draws = np.array(
        [
            draw_measurements(case.likelihood, root, case.vectors, z)
            for z in np.eye(count + 1, count)
        ]
    )
    np.testing.assert_allclose(draws[-1], case.mean, atol=1e-10)
    spread = draws[:-1] - case.mean
    np.testing.assert_allclose(spread.T @ spread, case.covariance, atol=1e-8)


def as_uniforms(normal):
    """Those that Box and Muller's transform turns into these zeros and ones, `(2, pairs)`."""
    return np.array([-np.expm1(-normal.sum(axis=0) / 2), 0.5 + normal[1] / 4])


class UnitNormals:
    """Stands in for a generator: all its normals are 0, but for one that is 1."""

    def __init__(self, position):
        self.position, self.used = position, 0

    def random(self, shape):
        return as_uniforms(self.standard_normal(shape))

    def standard_normal(self, shape):
        start, self.used = self.used, self.used + np.prod(shape)
        return (np.arange(start, self.used) == self.position).astype(float).reshape(shape)


def test_predictions_have_the_dense_conditional_moments(case):
    predictor = Predictor(case.noise, case.y, case.site, [case.layout])

    def draw(rng):
        return predictor.draw([{}], case.variances[None], rng)[0][:, 0]

    mean = draw(counter := UnitNormals(-1))
    draws = [draw(UnitNormals(i)) for i in range(counter.used)]
    spread = np.reshape(draws, (-1, len(mean))) - mean

    cross = case.cell_covariance[:, case.noise.cell]
    gain = np.linalg.solve(case.covariance, cross.T).T
    np.testing.assert_allclose(mean, case.cell_mean + gain @ (case.y - case.mean), atol=1e-8)
    np.testing.assert_allclose(spread.T @ spread, case.cell_covariance - gain @ cross.T, atol=1e-8)


@pytest.mark.parametrize(
    ("structure", "order"), [("none", 0), ("by site", 2), ("across sites", 12)]
)
def test_factorised_size_does_not_grow_with_outputs_or_replicates(structure, order):
    assert Case(200, structure, "weights", 3).likelihood.cores.largest_group == order


@pytest.mark.parametrize("position", range(3))
def test_nan_rejects_the_point(position):
    case = Case(3, "everything", "weights", 1)
    case.vectors[position][0] = np.nan
    assert log_density(*case.vectors, case.likelihood.pack(case.y), EVERYTHING)[0][0] == -np.inf


@pytest.mark.parametrize("outputs", [3, 22])
def test_nan_in_a_moving_loading_rejects_the_point(outputs):
    case = Case(outputs, "moving", "weights", 1)
    case.vectors[0][3] = np.nan
    assert log_density(*case.vectors, case.likelihood.pack(case.y), EVERYTHING)[0][0] == -np.inf
