"""Correlation functions, GP fitting, subsets and neighbours, against plain formulas."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import spatial

from pmcalib.gp import subsets
from pmcalib.gp.kernels import KERNELS, correlation
from pmcalib.gp.neighbours import nearest

CODES = range(len(KERNELS))


def plain_correlation(code, rates, a, b, power=1.9):
    u = np.abs(a[:, None] - b) * rates
    s3, s5 = np.sqrt(3) * u, np.sqrt(5) * u
    factors = [
        np.exp(-(u**2)),
        (1 + s3) * np.exp(-s3),
        (1 + s5 + s5**2 / 3) * np.exp(-s5),
        np.exp(-(u**power)),
    ]
    return factors[code].prod(axis=-1)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("rate", [1e-3, 1.0, 8.0, 1e6])
def test_correlation_equals_the_formula(code, rate):
    rng = np.random.default_rng(0)
    a, b, rates = rng.random((7, 3)), rng.random((37, 3)), rate * rng.uniform(0.5, 2, 3)
    expected = plain_correlation(code, rates, a, b)
    np.testing.assert_allclose(correlation(code, rates, a, b), expected, rtol=1e-12, atol=1e-90)


def test_nan_is_not_mistaken_for_a_far_point():
    assert np.isnan(correlation(0, np.ones(1), np.array([[np.nan]]), np.zeros((9, 1)))).all()


@pytest.mark.parametrize(("inputs", "count"), [(1, 3), (5, 20), (11, 600)])
def test_exact_search_equals_sorting(inputs, count):
    rng = np.random.default_rng(3)
    points, queries, rates = (
        rng.random((600, inputs)),
        rng.random((6, inputs)),
        rng.random((3, inputs)),
    )
    distance = np.sum(((queries[:, None, None] - points) * rates[:, None]) ** 2, axis=-1)
    expected = np.sort(np.argsort(distance)[..., :count])
    np.testing.assert_array_equal(np.sort(nearest(points, rates, queries, count)), expected)


@pytest.mark.parametrize("count", [1, 7, 50, 333])
def test_exact_search_on_a_grid_with_ties_and_repeats(count):
    rng = np.random.default_rng(count)
    points, queries = rng.integers(0, 4, (900, 3)) / 4, rng.integers(0, 8, (20, 3)) / 8
    rows = nearest(points, np.ones((1, 3)), queries, count)[:, 0]
    distance = np.sum((queries[:, None] - points) ** 2, axis=-1)
    assert np.all(np.diff(np.sort(rows)) > 0)
    found = np.take_along_axis(distance, rows, axis=1)
    np.testing.assert_array_equal(np.sort(found), np.sort(distance)[:, :count])


@pytest.mark.parametrize("unreached", [0, 2])
def test_approximate_search_fills_in_what_its_graph_missed(unreached, monkeypatch):
    class Index:
        """Stands in for PyNNDescent, which takes minutes to compile."""

        def __init__(self, points, **options):
            self.tree = spatial.KDTree(points)

        def query(self, queries, k, **options):
            distances, rows = self.tree.query(queries, k)
            rows[:unreached, -1] = -1
            return rows, distances

    monkeypatch.setitem(sys.modules, "pynndescent", SimpleNamespace(NNDescent=Index))
    rng = np.random.default_rng(7)
    arguments = rng.random((200, 4)), rng.random((2, 4)), rng.random((5, 4)), 10
    found, exact = (np.sort(nearest(*arguments, search)) for search in ("approximate", "exact"))
    np.testing.assert_array_equal(found, exact)


def test_stratified_subsets_take_one_run_from_each_stratum():
    y = np.random.default_rng(4).normal(size=500)
    rows = subsets.stratified(y, 50, np.random.default_rng(0))
    assert sorted(np.argsort(np.argsort(y))[rows] // 10) == list(range(50))


def test_block_latin_hypercube_takes_one_block_in_each_row_and_column():
    points = np.random.default_rng(5).random((2000, 2))
    points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    rows = subsets.block_latin_hypercube(points, 400, np.random.default_rng(0))
    blocks = np.unique(np.minimum(points[rows] * 5, 4).astype(int), axis=0)
    assert np.sort(blocks, axis=0).T.tolist() == [list(range(5))] * 2


def test_spread_out_fills_the_space_better_than_chance():
    points = np.random.default_rng(6).random((1000, 2))
    rows = subsets.spread_out(points, 50, np.random.default_rng(0))

    def largest_gap(chosen):
        return np.linalg.norm(points[:, None] - chosen, axis=-1).min(axis=1).max()

    assert len(set(rows)) == 50
    assert largest_gap(points[rows]) < 0.75 * largest_gap(points[:50])


@pytest.mark.parametrize("inputs", [2, 4, 10])
def test_crowding_tells_a_cluster_from_a_design_that_fills_its_box(inputs):
    rng = np.random.default_rng(0)
    points = rng.random((60, inputs))
    assert subsets.crowding(np.vstack([points, points])) == subsets.crowding(points) > 0.25
    assert subsets.crowding(np.vstack([points, rng.normal(0.5, 0.01, (8, inputs))])) < 0.1
