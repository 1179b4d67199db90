"""Leaving runs out, and GPs on runs that each have their own noise, against dense formulas."""

import numpy as np
import pytest

from pmcalib.emulators.kriging.short_variance import shorten
from pmcalib.gp.conditioning import condition
from pmcalib.gp.kernels import MATERN52
from pmcalib.gp.leave_out import leave_out, leave_out_with_neighbours, predict_left_out
from pmcalib.gp.local_prediction import predict_with_neighbours
from pmcalib.gp.process import Process

RNG = np.random.default_rng(0)
POINTS, QUERIES, NOISE = RNG.random((40, 2)), RNG.random((5, 2)), RNG.random(40) ** 3 / 5
Y = np.sin(4 * POINTS[:, 0]) + np.sqrt(NOISE) * RNG.standard_normal(40)
GP = Process(MATERN52, 1.9, np.array([2.0, 0.7]), 1e-3, 1.7)


def dense(rows, queries):
    matrix = GP.correlation(POINTS[rows], POINTS[rows]) + np.diag(GP.nugget + NOISE[rows])
    cross = GP.correlation(queries, POINTS[rows])
    weights = np.linalg.solve(matrix, cross.T).T
    return weights @ Y[rows], GP.variance * (1 + GP.nugget - np.sum(weights * cross, axis=1))


@pytest.mark.parametrize("held", [1, 200, 10**6])
def test_each_query_takes_its_own_neighbours_however_many_are_held(held, monkeypatch):
    monkeypatch.setattr("pmcalib.gp.local_prediction._MOST_HELD", held)
    monkeypatch.setattr("pmcalib.gp.local_prediction._CHUNK", 2)
    base = condition(GP, POINTS[:25], Y[:25], NOISE[:25])
    near = np.random.default_rng(0).permuted(np.tile(np.arange(15), (5, 1)), axis=1)[:, :4]
    found = predict_with_neighbours(base, POINTS[25:], Y[25:], QUERIES, near, NOISE[25:])
    for i, own in enumerate(near):
        expected = dense(np.r_[:25, 25 + own], QUERIES[[i]])
        np.testing.assert_allclose(np.array(found)[:, i], np.ravel(expected))


def test_every_way_to_condition_counts_the_noise():
    every, full = np.arange(40), condition(GP, POINTS, Y, NOISE)
    np.testing.assert_allclose(full.predict(QUERIES), dense(every, QUERIES))
    base, near = condition(GP, POINTS[:25], Y[:25], NOISE[:25]), np.tile(np.arange(15), (5, 1))
    local = predict_with_neighbours(base, POINTS[25:], Y[25:], QUERIES, near, NOISE[25:])
    np.testing.assert_allclose(local, dense(every, QUERIES))

    short = shorten(full, QUERIES[:1], np.array(0.05), 0.1)
    rows = [np.abs(POINTS - point).sum(axis=1).argmin() for point in short.points]
    assert len(short.inverse) < 30
    np.testing.assert_array_equal(short.noise, NOISE[rows])
    expected = dense(rows[: len(short.inverse)], QUERIES)[1]
    np.testing.assert_allclose(short.predict(QUERIES), [dense(every, QUERIES)[0], expected])

    out = np.array([3, 30])
    expected = np.hstack([dense(np.delete(every, i), POINTS[[i]]) for i in out])
    expected[1] += GP.variance * NOISE[out]
    np.testing.assert_allclose(predict_left_out(full, Y, out, every), expected)
    others = [np.setdiff1d(every[25:], i) for i in out]
    found = leave_out_with_neighbours(base, every[:25], POINTS, Y, out, every, others, NOISE)
    np.testing.assert_allclose(found, expected)


def test_leave_out_equals_dense_conditioning():
    rng = np.random.default_rng(0)
    root, y, fold = rng.normal(size=(9, 12)), rng.normal(size=(9, 2)), [0, 1, 1, 2, 3, 3, 3, 1, 4]
    covariance, fold = root @ root.T, np.array(fold)
    precision = np.linalg.inv(covariance)
    residual, variance = leave_out(precision, precision @ y, fold)
    for i in range(9):
        rest = fold != fold[i]
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        np.testing.assert_allclose(residual[i], y[i] - weights @ y[rest])
        np.testing.assert_allclose(variance[i], covariance[i, i] - weights @ covariance[rest, i])
