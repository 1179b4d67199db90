"""The cheaper GPs with which a local emulator predicts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import pmcalib as pc
from pmcalib.backend.runtime.facade import wrap
from pmcalib.gp.process import Process
from pmcalib.gp.shortcuts import FittedRoute, Route, choose
from tests.gp.test_kernels import plain_correlation
from tests.support import PLAIN


def smooth(t):
    return np.sin(3 * t[:, 0] + 2 * t[:, 1] * t[:, 2]) * np.exp(t[:, 3] - t[:, 4] * t[:, 5])


def rough(t):
    return np.abs(np.sin(9 * t[:, 0] + 5 * t[:, 1] ** 2))


def both(t):
    return np.c_[smooth(t), 3 * smooth(t) + 1, rough(t)]


PROBLEMS = {"smooth": (smooth, 6, 1500), "rough": (rough, 2, 4000), "both": (both, 6, 1200)}


def fit(function, t):
    bounds = {f"t{k}": (0, 1) for k in range(t.shape[1])}
    runs = pc.Ensemble(t=t, y=function(t), bounds=bounds)
    return pc.LocalGPEmulator.fit(runs, n_global=260, kernel="matern52", **PLAIN)


@cache
def fitted(name):
    function, inputs, count = PROBLEMS[name]
    return fit(function, np.random.default_rng(0).random((count, inputs)))


def whole(emulator):
    return wrap(pc.LocalGPEmulator, replace(emulator._core, shortcuts=None))


def scores(emulator, function, t):
    found = emulator.predict(t=t)
    error = found["mean"].data - function(t)
    return np.mean(error**2), np.mean(np.abs(error) < 1.96 * found["sd"].data)


@pytest.mark.parametrize(("name", "local"), [("smooth", False), ("rough", True)])
def test_a_shortcut_is_taken_and_does_as_well_on_new_runs(name, local):
    emulator, (function, inputs, _) = fitted(name), PROBLEMS[name]
    [taken] = emulator._core.shortcuts.components
    assert taken.local == local and (len(taken.alpha) < 260) == local
    t = np.random.default_rng(1).random((1500, inputs))
    (ours, covered), (theirs, usual) = (scores(e, function, t) for e in (emulator, whole(emulator)))
    assert ours < 1.4 * theirs and covered > usual - 0.04


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_is_the_dense_gp_on_its_runs(name):
    own = fitted(name)._core
    queries = np.random.default_rng(2).random((2, own.points.shape[1]))
    mean, variance = own.predict_weights(queries)
    for j, (process, taken) in enumerate(zip(own.processes, own.shortcuts.components, strict=True)):
        fixed = own.shortcuts.order[: len(taken.alpha)]
        others = np.setdiff1d(range(len(own.points)), fixed)

        def gain(rows, query, process=process):
            at = own.points[rows]
            k = plain_correlation(2, process.rates, at, at) + process.nugget * np.eye(len(at))
            cross = plain_correlation(2, process.rates, query[None], at)[0]
            return np.linalg.solve(k, cross), cross

        for i, query in enumerate(queries):
            distance = np.sum(((own.points[others] - query) * process.rates) ** 2, axis=1)
            rows = np.append(fixed, others[np.argsort(distance)[: 50 * taken.local]])
            assert mean[i, j] == pytest.approx(
                gain(rows, query)[0] @ own.weights[rows, j], abs=1e-5
            )
            left = 1 + process.nugget - np.dot(*gain(rows if taken.local else rows[:512], query))
            expected = taken.rescale(process, process.variance * left)
            assert variance[i, j] == pytest.approx(expected, rel=1e-3)


def test_runs_that_share_their_theta_do_not_flatter_a_shortcut():
    rng, sites = np.random.default_rng(0), np.linspace(0, 1, 12)
    both = np.c_[np.tile(sites, 160), rng.random((160, 5)).repeat(12, axis=0)]
    bounds = {f"t{k}": (0, 1) for k in range(5)}
    runs = pc.Ensemble(x=both[:, 0], t=both[:, 1:], y=smooth(both), bounds=bounds)
    emulator = pc.LocalGPEmulator.fit(runs, n_global=260, kernel="matern52", **PLAIN)
    new = rng.random((600, 6))
    found = [e.predict(x=new[:, 0], t=new[:, 1:]) for e in (emulator, whole(emulator))]
    ours, theirs = ((f["mean"].data - smooth(new)) ** 2 for f in found)
    assert emulator._core.shortcuts is not None and ours.mean() < 1.4 * theirs.mean()
    assert np.mean(ours / found[0]["sd"].data ** 2) < 2 * np.mean(theirs / found[1]["sd"].data ** 2)


def test_a_cluster_keeps_its_accuracy():
    rng = np.random.default_rng(0)
    t = np.vstack([rng.random((2500, 6)), 0.3 + 0.05 * rng.random((120, 6))])
    emulator, inside = fit(smooth, t), 0.31 + 0.03 * rng.random((50, 6))
    ours, theirs = (e.predict(t=inside)["sd"].data for e in (emulator, whole(emulator)))
    assert np.median(ours / theirs) < 2


@pytest.mark.parametrize("name", ["smooth", "both"])
def test_emulate_agrees_with_predict(name):
    theta = np.linspace(0.2, 0.7, 6)
    expected = fitted(name).predict(t=[theta])
    for key, value in zip(("mean", "sd"), pc.emulate(fitted(name), theta), strict=True):
        np.testing.assert_allclose(value.eval(), expected[key], rtol=1e-4)


def test_far_from_the_runs_the_variance_is_not_shrunk():
    process, taken = (
        Process(0, 2.0, np.ones(1), 1e-8, 4.0),
        FittedRoute(np.ones(1), False, 0.01, 1e-4),
    )
    found = taken.rescale(process, 4 * np.array([1e-6, 1e-4, 1e-2, 1]))
    np.testing.assert_allclose(found, 4 * np.array([1e-8, 1e-6, 1e-3, 1]))


def test_a_small_output_is_not_sacrificed_and_a_failed_factor_is_passed_over():
    ladder = [Route(1, False), Route(2, False), Route(3, False), Route(4, True)]
    errors = np.array([[1, 1, 1, 1], [9, np.nan, 1.05, 1]]) * np.c_[[1, 1e-3]]

    def attempt(j, route):
        if np.isnan(error := errors[j, route.n_fixed - 1]):
            raise np.linalg.LinAlgError
        return FittedRoute(np.ones(route.n_fixed), route.local), (
            np.full(9, error),
            np.full(9, 0.1),
        )

    processes = [Process(0, 2.0, np.ones(1), 1e-8)] * 2
    found = choose(attempt, ladder, processes, np.zeros((9, 2)), np.eye(2), np.zeros(2))
    assert [len(own.alpha) for own in found] == [1, 3]
    assert [own.factor for own in found] == pytest.approx([1, 1.05**2])
