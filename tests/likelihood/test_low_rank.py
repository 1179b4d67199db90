"""The likelihood of terms with a basis, against a dense Gaussian, for every mix of structures."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from pmcalib.backend.compiled.join import join
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import Layout, Moments, Term, basis_loading, moving_term, pick_rows
from pmcalib.likelihood.low_rank import group
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.serial.conditionals import conditionals_of
from pmcalib.likelihood.serial.structure import likelihood_of
from tests.likelihood.test_likelihood import NOISES, Case, UnitNormals, random_covariances
from tests.likelihood.test_serial import Serial

CASES = [
    *itertools.product([Case], ["fixed"], [3], ["none", "everything", "moving"], NOISES, [3]),
    *itertools.product([Case], ["fixed", "moving"], [1, 3], ["none", "by site"], ["weights"], [1]),
    (Case, "fixed", 1, "across sites", "covariance", 2),
    (Case, "apart", 4, "none", "weights", 1),
    (Case, "moving", 12, "white", "by measurement", 2),
    (Serial, "fixed", 9, "none", "weights", 3),
    (Serial, "moving", 5, "everything", "by cell", 2),
    (Serial, "fixed", 4, "moving", "by measurement", 3),
]


def widen(seed, kind, wide, *options):
    """The case, with a second part that has two blocks of two knots among the five sites."""
    case, rng = kind(*options, seed=seed), np.random.default_rng(seed)
    site, cell = case.site, case.noise.cell
    vectors, basis = rng.normal(size=(len(site), 2)), rng.normal(size=(5, 2))
    if wide == "apart":  # each block has sites of its own
        vectors *= site[:, None] % 2 == [0, 1]
    loading, covariances = basis_loading(vectors, site, 5), random_covariances(rng, 2, 2)
    term = moving_term(site, 5, 2, 1) if wide == "moving" else Term(loading, 1)
    moments = Moments(None, [covariances], None, [vectors] * (wide == "moving"))
    case.layouts = [
        case.layout,
        Layout(lambda _: moments, terms=[replace(term, size=2, basis=basis)]),
    ]
    dense = loading @ np.kron(np.eye(2), basis)
    added = dense @ linalg.block_diag(*covariances) @ dense.T
    case.cell_covariance += added
    case.covariance += added[np.ix_(cell, cell)]

    measured = [own.at(pick_rows(np.arange(case.measured), len(site))) for own in case.layouts]
    case.likelihood = likelihood = likelihood_of(case.noise, site[: case.measured], measured)
    groups, serial = np.split(case.variances, [case.noise.n_groups])
    pieces = likelihood.pieces([own.moments({}) for own in likelihood.layouts], [groups])
    case.vectors = [join(pieces[0]), join(pieces[1]), join([*pieces[2], serial])]
    return case


@pytest.fixture(params=list(enumerate(CASES)), ids=lambda item: "-".join(map(str, item[1][1:])))
def case(request):
    return widen(request.param[0], *request.param[1])


def test_density_and_gradient(case, tolerance=1e-6):
    likelihood, rng = case.likelihood, np.random.default_rng(1)
    assert isinstance(likelihood, LowRankLikelihood)
    buffer = likelihood.pack(case.y)
    value, *gradients = likelihood.evaluate(case.vectors, buffer, gradient=True)
    assert value[0] == pytest.approx(case.dense(), abs=tolerance)
    directions = [rng.normal(size=len(vector)) for vector in case.vectors]
    directions[1] = join(
        [random_covariances(rng, t.n_entries // t.size**2, t.size) for t in likelihood.terms]
    )
    if count := case.noise.n_serial // 2:
        directions[2][-count:] = 1  # the groups of one curve share their rate of decay
    for position, direction in enumerate(directions):
        values = []
        for step in (1e-5, -1e-5):
            vectors = list(case.vectors)
            vectors[position] = vectors[position] + step * direction
            values.append(likelihood.log_density(vectors, buffer))
        expected = (values[0] - values[1]) / 2e-5
        assert gradients[position] @ direction == pytest.approx(expected, rel=1e-4, abs=1e-4)
    columns = rng.normal(size=(len(case.y), 2))
    solved = likelihood.precision_times(case.vectors, columns)
    np.testing.assert_allclose(case.covariance @ solved, columns, atol=1e-6)
    case.vectors[2][0] = np.nan
    assert likelihood.evaluate(case.vectors, buffer, gradient=True)[0] == -np.inf


def test_conditionals_equal_brute_force(case):
    own, joint, rows = (
        conditionals_of(case.likelihood, case.y),
        case.dense(),
        np.arange(len(case.y)),
    )
    site = case.site[case.noise.cell]
    found = own.log_points(case.vectors)[:8], own.log_experiments(case.vectors)
    for density, label in zip(
        (*found, own.sites(case.vectors)[2]), (rows, case.noise.experiment, site), strict=True
    ):
        expected = [joint - case.dense(label != k) for k in range(len(density))]
        np.testing.assert_allclose(density, expected, atol=1e-4)


@pytest.mark.parametrize("seed", [3, 10, 16, 22, 24])
def test_draws_and_predictions_have_the_dense_moments(seed):
    case = widen(seed, *CASES[seed])
    count, root = count_normals(case.likelihood), case.noise.root()
    normals = np.eye(count + 1, count)
    spread = [
        draw_measurements(case.likelihood, root, case.vectors, z) - case.mean for z in normals
    ]
    np.testing.assert_allclose(np.transpose(spread) @ spread, case.covariance, atol=1e-8)

    predictor = Predictor(case.noise, case.y, case.site, case.layouts)

    def draw(rng):
        return sum(predictor.draw([{}], case.variances[None], rng))[:, 0]

    mean = draw(counter := UnitNormals(-1))
    spread = np.array([draw(UnitNormals(i)) for i in range(counter.used)]) - mean
    cross = case.cell_covariance[:, case.noise.cell]
    gain = np.linalg.solve(case.covariance, cross.T).T
    np.testing.assert_allclose(mean, case.cell_mean + gain @ (case.y - case.mean), atol=1e-6)
    np.testing.assert_allclose(spread.T @ spread, case.cell_covariance - gain @ cross.T, atol=1e-6)


def test_sites_that_nothing_ties_are_factorised_apart():
    likelihood = widen(0, Case, "apart", 4, "none", "weights", 1).likelihood
    assert [own.size for own in likelihood.groups] == [2, 2]


@pytest.mark.parametrize("outputs", [1, 3])
def test_columns_in_single_precision_change_little(outputs, monkeypatch):
    monkeypatch.setattr(group, "_LARGE", 0)
    case = widen(0, Case, "fixed", outputs, "none", "weights", 3)
    assert case.likelihood.groups[0].rounded.matrix.dtype == np.float32
    test_conditionals_equal_brute_force(case)
    test_density_and_gradient(case, 1e-4)
