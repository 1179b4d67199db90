"""Knots, their interpolation and its error, against dense algebra."""

import numpy as np
import pytest

from pmcalib.gp.inducing import Knots, factorise, missed_variance

POINTS = np.random.default_rng(0).random(300)


def exponential(lengthscale):
    return np.exp(-np.abs(POINTS[:, None] - POINTS) / lengthscale)


def knots_of(matrix, nugget=0.0):
    return Knots(lambda a, b: matrix[a][:, b], matrix.diagonal(), nugget)


@pytest.mark.parametrize("nugget", [0.0, 0.01])
def test_the_weights_and_what_is_left_are_those_of_kriging(nugget):
    knots = knots_of(exponential(0.3), nugget)
    knots.add(np.array([7, 3]))
    knots.grow(np.ones(300), lambda count: 0.0, 30)
    rows = knots.rows
    assert len(set(rows)) == 30
    matrix = exponential(0.3) + nugget * np.eye(300)
    weights = np.linalg.solve(matrix[np.ix_(rows, rows)], matrix[rows]).T
    np.testing.assert_allclose(knots.features.T @ knots.inverse_root(), weights, atol=1e-8)
    np.testing.assert_allclose(knots.left, np.diag(matrix - weights @ matrix[rows]), atol=1e-8)


def test_knots_go_where_the_weights_are_and_stop_when_they_may():
    weights = np.where(POINTS < 0.5, 1.0, 0.0)
    knots = knots_of(exponential(0.3))
    knots.grow(weights, lambda count: 5.0, 300)
    assert np.all(POINTS[knots.rows] < 0.5)
    assert 2.5 < weights @ knots.left <= 5.0


def test_a_covariance_of_low_rank_takes_few_knots():
    vectors = np.vander(POINTS, 3)
    knots = knots_of(vectors @ vectors.T)
    knots.grow(np.ones(300), lambda count: 0.0, 300)
    assert 3 <= len(knots.rows) < 20  # a few more may follow the jitter


def test_the_missed_variance_holds_for_any_weights():
    matrix = exponential(0.1)
    basis = np.random.default_rng(1).normal(size=(300, 5))
    error = np.eye(300)
    error[:, :5] -= basis
    missed = missed_variance(1.0, matrix[:, :5], matrix[:5, :5], basis)
    np.testing.assert_allclose(missed, np.diag(error @ matrix @ error.T))


def test_jitter_mends_rounding_but_not_nan():
    lower = factorise(np.ones((4, 4)) - 1e-10 * np.eye(4), 1.0).lower
    np.testing.assert_allclose(lower @ lower.T, 1, atol=1e-8)
    with pytest.raises(np.linalg.LinAlgError):
        factorise(np.full((2, 2), np.nan), 1.0)
