"""The shortcuts that an emulator takes at many sites, against the plain route."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pmcalib as pc
from pmcalib.backend.runtime.facade import core
from pmcalib.emulators.kriging import interpolated_mean
from pmcalib.emulators.many_sites import knots
from pmcalib.emulators.maps import frozen_loadings
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.warp import Warp
from pmcalib.likelihood.approximation import Shortcut
from pmcalib.model.member import Member
from tests.discrepancies.test_many_sites import BOUNDS, TIMES, curves, function
from tests.support import interpret, log_likelihood, mean_and_variance

TRUTH = np.array([1, 0.5])
RNG = np.random.default_rng(0)
X = RNG.random((300, 1))
NEAR = TRUTH + RNG.normal(0, 0.02, (200, 2))


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(knots, "MOST_EXACT_SITES", 30)
    monkeypatch.setattr(frozen_loadings, "FEWEST_SITES", 30)


def positive(x, theta):
    return np.exp(function(x, theta))


@cache
def fit(kind, simulate, count=60, transform=None):
    unit = np.random.default_rng(1).random((count, 3))
    unit[:2, 0] = 0, 1
    x, t, index = unit[:, :1], unit[:, 1:] * [2, 1], TIMES if simulate is curves else None
    runs = pc.Ensemble(x=x, t=t, y=simulate(x, t), bounds=BOUNDS, index=index)
    return core(kind.fit(runs, transform=transform, warp=None, progressbar=False))


def field_of(simulate, sd=0.05):
    y = np.random.default_rng(2).normal(simulate(X, TRUTH), sd)
    return pc.FieldData(x=X, y=y, index=TIMES if simulate is curves else None, noise_sd=sd)


def layout_of(emulator, simulate, **options):
    points = Member.bind(emulator, field_of(simulate)).problem.points
    return emulator.layout(points, PosteriorRegion(NEAR, np.full(len(points), 400.0), **options))


def predicted(emulator, theta):
    return [moment.ravel() for moment in emulator.latent_predict(X, np.tile(theta, (len(X), 1)))]


@pytest.mark.parametrize(
    ("kind", "simulate", "mixed"),
    [
        (pc.GPEmulator, function, True),
        (pc.GPEmulator, curves, False),
        (pc.PPGaSPEmulator, curves, False),
    ],
)
def test_the_interpolated_mean_is_the_emulators(kind, simulate, mixed):
    emulator = fit(kind, simulate)
    if mixed:
        warp = Warp(low=np.zeros(3), width=np.ones(3), bends=np.zeros(3), mixing=np.eye(3) + 0.1)
        emulator = replace(emulator, domain=replace(emulator.domain, warp=warp))
    layout, centre = layout_of(emulator, simulate), predicted(emulator, NEAR[0])[0]
    assert Shortcut.INTERPOLATED_MEAN in [taken.shortcut for taken in layout.approximations]
    for theta, share in (NEAR[-1], 0), (np.array([1.7, 0.2]), 0.005):
        truth, mean = predicted(emulator, theta)[0], layout.mean(layout.moments({"theta": theta}))
        assert np.linalg.norm(mean - truth) < 0.1 * 0.05 + share * np.linalg.norm(truth - centre)


def test_a_mean_that_fails_its_test_stays_exact(monkeypatch):
    monkeypatch.setattr(interpolated_mean, "_eliminate", lambda left, most: ([1], [0]))
    emulator, theta = fit(pc.GPEmulator, function), np.array([1.7, 0.2])
    layout = layout_of(emulator, function)
    mean = layout.mean(layout.moments({"theta": theta}))
    np.testing.assert_allclose(mean, predicted(emulator, theta)[0], atol=1e-7)


@pytest.mark.parametrize("simulate", [positive, curves])
def test_frozen_loadings_give_the_emulators_moments(simulate):
    emulator = fit(pc.GPEmulator, simulate, 25, "log")
    frozen = layout_of(emulator, simulate)
    moving = layout_of(emulator, simulate, allowed=frozenset(Shortcut) - {Shortcut.FROZEN_LOADINGS})
    assert moving.terms[0].n_moving and not any(term.n_moving for term in frozen.terms)
    count = len(predicted(emulator, TRUTH)[0])
    for theta in NEAR[:3]:
        ours, theirs = (
            mean_and_variance(layout, count, {"theta": theta}) for layout in (frozen, moving)
        )
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-10)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=0.25)


def test_the_gradient_with_frozen_loadings():
    layout = layout_of(fit(pc.GPEmulator, positive, 25, "log"), positive)
    assert Shortcut.FROZEN_LOADINGS in [taken.shortcut for taken in layout.approximations]

    def cost(theta):
        moments = layout.moments({"theta": theta})
        return (moments.mean**2).sum() / 300 + 1e3 * moments.covariances[0].sum()

    variable = pt.vector(shape=(2,))
    [gradient] = interpret([variable], [pytensor.grad(cost(variable), variable)])(NEAR[1])
    expected = [(cost(NEAR[1] + h) - cost(NEAR[1] - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-3)


def test_the_shortcuts_leave_the_density_and_predictions_as_they_were():
    emulator = fit(pc.GPEmulator, positive, 60, "log")
    field = field_of(positive)
    quick = pc.calibration_model(emulator, field)
    exact = pc.calibration_model(emulator, field, approximate=False)
    best = pc.fit_map(quick, restarts=1)
    mode = best["posterior"]["theta"].to_numpy().ravel()
    # About a posterior sd from the mode.
    thetas = mode + np.random.default_rng(3).normal(0, 0.001, (8, 2))
    gaps = [log_likelihood(quick, theta=t) - log_likelihood(exact, theta=t) for t in thetas]
    assert 0 < np.ptp(gaps) < 0.2
    prediction = pc.predict(best, model=quick, x=[0.3, 0.6], random_seed=0, progressbar=False)
    expected = positive(np.c_[[0.3, 0.6]], TRUTH)
    np.testing.assert_allclose(prediction["reality"].data.ravel(), expected, atol=0.05)
