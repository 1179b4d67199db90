"""The likelihood that whitens, and the Student-t quadrature, against dense and plain formulas."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from pmcalib.backend.compiled.join import join
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import pick_rows
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.serial import conditionals
from pmcalib.likelihood.serial.structure import SerialLikelihood
from pmcalib.likelihood.student.predictive import Predictive
from tests.likelihood.test_likelihood import Case, UnitNormals, random_covariances

CASES = [
    *itertools.product([9], ["none", "white", "everything", "moving"], ["weights"], [1, 3]),
    (22, "by site", "by measurement", 3),
    (22, "white", "by cell", 2),
    (22, "moving", "by measurement", 2),
    (1, "across sites", "covariance", 3),
    (4, "moving", "covariance", 3),
]


class Serial(Case):
    """Curves on uneven grids, in no order and with repeats. One experiment has none."""

    def __init__(self, *options, seed):
        super().__init__(*options, seed=seed)
        rng, noise = np.random.default_rng(seed), self.noise
        place = rng.uniform(0, 3, len(self.site)).round(1)[noise.cell]
        curve = noise.experiment - 1
        size, rate = rng.uniform(0.5, 2, noise.n_groups), np.full(noise.n_groups, 0.8)
        sd = np.sqrt(noise.variance * size[noise.group]) * (curve >= 0)
        decay = np.exp(-0.8 * np.abs(place[:, None] - place))
        self.covariance += np.outer(sd, sd) * decay * (curve[:, None] == curve)
        self.noise = replace(noise, curve=curve, place=place)
        layout = self.layout.at(pick_rows(np.arange(self.measured), len(self.site)))
        self.likelihood = SerialLikelihood(self.noise, self.site[: self.measured], [layout])
        self.vectors = [*map(join, self.likelihood.pieces([self.moments], self.variances))]
        self.vectors[2] = join([self.vectors[2], size, rate])
        self.variances = join([self.variances, size, rate])


@pytest.fixture(params=list(enumerate(CASES)), ids=lambda item: "-".join(map(str, item[1])))
def case(request):
    return Serial(*request.param[1], seed=request.param[0])


def test_density_and_gradient(case):
    likelihood, rng = case.likelihood, np.random.default_rng(1)
    buffer = likelihood.pack(case.y)
    result = likelihood.solve(case.vectors, buffer)
    assert result.value[0] == pytest.approx(case.dense(), abs=1e-8)
    directions = [rng.normal(size=len(vector)) for vector in case.vectors]
    directions[1] = join(
        [random_covariances(rng, t.n_entries // t.size**2, t.size) for t in likelihood.terms]
    )
    for position, direction in enumerate(directions):
        values = []
        for step in (1e-6, -1e-6):
            vectors = list(case.vectors)
            vectors[position] = vectors[position] + step * direction
            values.append(likelihood.log_density(vectors, buffer))
        expected = (values[0] - values[1]) / 2e-6
        assert result[1 + position] @ direction == pytest.approx(expected, rel=1e-5, abs=1e-5)
    columns = rng.normal(size=(len(case.y), 2))
    solved = likelihood.precision_times(case.vectors, columns)
    np.testing.assert_allclose(case.covariance @ solved, columns, atol=1e-8)
    case.vectors[2][0] = np.nan
    assert likelihood.log_density(case.vectors, buffer) == -np.inf


def test_conditionals_equal_brute_force(case, monkeypatch):
    own, precision = (
        conditionals.conditionals_of(case.likelihood, case.y),
        np.linalg.inv(case.covariance),
    )
    pull, experiment = precision @ (case.y - case.mean), case.noise.experiment
    residual, variance = own.points(case.vectors)
    np.testing.assert_allclose([residual, variance], [pull, 0 * pull + 1] / np.diag(precision))
    curves = [case.dense() - case.dense(experiment != e) for e in np.unique(experiment)]
    for cost in (0, np.inf):
        monkeypatch.setattr(conditionals, "_ROW_COST", cost)
        np.testing.assert_allclose(own.log_experiments(case.vectors), curves, atol=1e-8)
    residual, variance, density = own.sites(case.vectors)
    for site in range(4):
        at = case.site[case.noise.cell] == site
        covariance = np.linalg.inv(precision[at][:, at])
        np.testing.assert_allclose(residual[at], covariance @ pull[at], atol=1e-8)
        np.testing.assert_allclose(variance[at], np.diag(covariance))
        assert density[site] == pytest.approx(case.dense() - case.dense(~at))


@pytest.mark.parametrize(
    "options", [(5, "everything", "weights", 2), (4, "moving", "by measurement", 2)]
)
def test_draws_and_predictions_have_the_dense_moments(options):
    case = Serial(*options, seed=3)
    count, root = count_normals(case.likelihood), case.noise.root()
    normals = np.eye(count + 1, count)
    spread = [
        draw_measurements(case.likelihood, root, case.vectors, z) - case.mean for z in normals
    ]
    np.testing.assert_allclose(np.transpose(spread) @ spread, case.covariance, atol=1e-8)

    predictor = Predictor(case.noise, case.y, case.site, [case.layout])

    def draw(rng):
        return predictor.draw([{}], case.variances[None], rng)[0][:, 0]

    mean = draw(counter := UnitNormals(-1))
    spread = np.array([draw(UnitNormals(i)) for i in range(counter.used)]) - mean
    cross = case.cell_covariance[:, case.noise.cell]
    gain = np.linalg.solve(case.covariance, cross.T).T
    np.testing.assert_allclose(mean, case.cell_mean + gain @ (case.y - case.mean), atol=1e-8)
    np.testing.assert_allclose(spread.T @ spread, case.cell_covariance - gain @ cross.T, atol=1e-8)


def test_what_is_stored_and_factorised_grows_no_faster_than_the_curves():
    short, long = (Serial(n, "everything", "weights", 2, seed=0) for n in (50, 200))
    assert long.likelihood.cores.largest_group == short.likelihood.cores.largest_group
    sizes = [len(own.likelihood.pack(own.y)) / len(own.y) for own in (short, long)]
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize("nu", [1.0, 4.0, 50.0])
@pytest.mark.parametrize(("residual", "sd"), [(0.3, 0.5), (-4, 0.1), (300, 1), (25, 6), (-2, 30)])
def test_gaussian_plus_student_equals_their_convolution(nu, residual, sd):
    own = Predictive(*np.array([[residual], [sd**2], [1.0], [nu]], dtype=float))
    grid = np.linspace(-12 * sd, 12 * sd, 20_001)
    for found, student in (np.exp(own.log_density()), stats.t.pdf), (own.cdf(), stats.t.cdf):
        expected = integrate.trapezoid(
            stats.norm.pdf(grid, 0, sd) * student(residual - grid, nu), grid
        )
        assert found[0] == pytest.approx(expected, rel=1e-4, abs=0)
