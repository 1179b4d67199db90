"""The gain of a run, and the widening by an emulator, against plain formulas."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, logit

import pmcalib as pc
from pmcalib.analysis.posterior import find_calibrations
from pmcalib.backend.runtime.facade import core
from pmcalib.design.sequential.errors import error_gps
from pmcalib.design.sequential.gain import Gain
from pmcalib.design.sequential.run_map import RunMap
from pmcalib.design.sequential.stopping import Verdict, widenings
from pmcalib.design.sequential.survey import Survey
from pmcalib.inference.flat import prior_spread
from tests.support import PLAIN, flat_posterior

SITES, TIMES = np.array([[0.2], [0.5], [0.9]]), np.linspace(0.3, 3, 6)
BOUNDS, THETAS = {"a": (0.5, 3.0), "b": (1.0, 2.0)}, np.array([[1.4, 1.3], [2.1, 1.8]])


def simulate(x, t):
    return t[:, 1:] * np.exp(np.sin(t[:, :1] * TIMES * (1 + x)))


def survey_of(model):
    """With just what the algebra needs. The prior's draws set the scale of a widening."""
    [calibration] = find_calibrations(model).values()
    flat = flat_posterior(model, free=model.free_RVs)
    run_map = RunMap(flat, calibration.members[0], calibration.names, calibration.fixed, None)
    draws = flat.prior_draws(np.random.default_rng(0), 50)
    return Survey(run_map, calibration, None, draws, run_map.is_parameter, [])


def values_at(survey, thetas):
    return [dict(survey.calibration.fixed) | {"theta": theta} for theta in thetas]


def gps_at(survey, surrogate, thetas, sites):
    values = values_at(survey, thetas)
    return error_gps(surrogate, survey.calibration, survey.run_map, values, sites)


def gain_of(gp, sites, thetas, x, t):
    return Gain(gp, sites[gp.sites], np.repeat(thetas[:, None], len(gp.sites), axis=1), x, t)


@cache
def case(transform):
    """The survey, the emulator, and the dense covariance of the errors."""
    design = pc.latin_hypercube(14, {"x": (0.1, 1), **BOUNDS}, random_seed=0).to_numpy()
    x, t = design[:, :1], design[:, 1:]
    runs = pc.Ensemble(x=x, t=t, y=simulate(x, t), index=TIMES, bounds=BOUNDS)
    options = {"transform": transform, "warp": None, "align": None, "nugget": 1e-5}
    emulator = pc.GPEmulator.fit(runs, n_basis=3, progressbar=False, **options)
    noise = 0.1**2 * (np.eye(6) + 0.5 * np.exp(-np.abs(TIMES - TIMES[:, None])))
    field = pc.FieldData(x=SITES, y=simulate(SITES, THETAS[:1]), index=TIMES, noise_cov=noise)
    model = pc.calibration_model(emulator, field, approximate=False)
    return survey_of(model), core(emulator), np.kron(np.eye(3), noise)


def loadings(surrogate, theta, j):
    """Of the measurements on one GP's values at the sites, by differences."""
    queries = surrogate.domain.place(SITES, np.tile(theta, (3, 1)))
    weights, columns = surrogate.predict_weights(queries)[0], []
    for site in range(3):
        step = np.zeros(weights.shape)
        step[site, j] = 1e-6
        up, down = (
            surrogate.maps.backward(queries, surrogate.basis.predict(at, 0 * at)[0])[0]
            for at in (weights + step, weights - step)
        )
        columns.append((up - down).ravel() / 2e-6)
    return np.transpose(columns)


def entropy(surrogate, noise, theta, j, more):
    """Of the data under one GP's error, with the GP conditioned afresh on `more` runs too."""
    process, points = surrogate.processes[j], np.vstack([surrogate.points, *more])
    queries = surrogate.domain.place(SITES, np.tile(theta, (3, 1)))
    among = process.correlation(points, points) + process.nugget * np.eye(len(points))
    cross = process.correlation(queries, points)
    error = process.correlation(queries, queries) - cross @ np.linalg.solve(among, cross.T)
    error = process.variance * (error + process.nugget * np.eye(3))
    loading = loadings(surrogate, theta, j)
    return np.linalg.slogdet(noise + loading @ error @ loading.T)[1] / 2


@pytest.mark.parametrize("transform", [None, "log"])
def test_each_gain_of_a_batch_is_the_fall_in_entropy_from_adding_the_run(transform):
    survey, surrogate, noise = case(transform)
    rng = np.random.default_rng(0)
    x, t = SITES[[0, 1, 2, 1, 0]], THETAS[[0, 0, 1, 1, 0]] + rng.normal(0, 0.1, (5, 2))
    placed = surrogate.domain.place(x, t)
    gps = gps_at(survey, surrogate, THETAS, np.arange(3))
    assert len(gps) == 3
    for j, gp in enumerate(gps):
        gain, taken = gain_of(gp, SITES, THETAS, x, t), []
        for choice in (1, 4, 2):
            expected = [
                [
                    entropy(surrogate, noise, theta, j, taken)
                    - entropy(surrogate, noise, theta, j, [*taken, run])
                    for run in placed
                ]
                for theta in THETAS
            ]
            assert np.max(expected) > 0.01
            np.testing.assert_allclose(gain(), expected, rtol=1e-4, atol=1e-7)
            gain.take(choice)
            taken.append(placed[choice])


def test_at_many_sites_the_gain_through_knots_is_the_fall_in_entropy():
    rng, sites = np.random.default_rng(0), np.linspace(0.16, 0.99, 520)[:, None]
    design = pc.latin_hypercube(14, {"x": (0.1, 1), **BOUNDS}, random_seed=0).to_numpy()
    x, t = design[:, :1], design[:, 1:]
    runs = pc.Ensemble(x=x, t=t, y=simulate(x, t)[:, 1], bounds=BOUNDS)
    emulator = pc.GPEmulator.fit(runs, nugget=1e-8, kernel="gaussian", progressbar=False, **PLAIN)
    field = pc.FieldData(x=sites, y=simulate(sites, THETAS[:1])[:, 1], noise_sd=0.3)
    surrogate = core(emulator)
    survey = survey_of(pc.calibration_model(emulator, field))
    [gp] = gps_at(survey, surrogate, THETAS[:1], np.arange(64))
    assert len(gp.sites) < 64 and np.ptp(gp.sites) > 400
    x, t = sites[::130], THETAS[0] + rng.normal(0, 0.1, (4, 2))

    [process], place = surrogate.processes, surrogate.domain.place
    queries = place(sites, np.tile(THETAS[0], (len(sites), 1)))
    scale = process.variance * (surrogate.basis.vectors.item() / 0.3) ** 2

    def dense(*more):
        points = np.vstack([surrogate.points, *more])
        among = process.correlation(points, points) + process.nugget * np.eye(len(points))
        cross = process.correlation(queries, points)
        error = process.correlation(queries, queries) - cross @ np.linalg.solve(among, cross.T)
        return np.linalg.slogdet(np.eye(len(sites)) + scale * error)[1] / 2

    expected = [dense() - dense(run) for run in place(x, t)]
    assert max(expected) > 0.1
    np.testing.assert_allclose(gain_of(gp, sites, THETAS[:1], x, t)()[0], expected, 0.02)


def test_a_noisy_run_gains_less_and_can_be_worth_repeating():
    survey, surrogate, _ = case(None)
    exact = gps_at(survey, surrogate, THETAS[:1], np.arange(3))[0]
    found = []
    for gp in exact, replace(exact, noise=exact.noise + 0.5):
        gain = gain_of(gp, SITES, THETAS[:1], SITES[:1], THETAS[:1])
        first = gain().item()
        gain.take(0)
        found.append(gain().item() / first)
    assert found[0] < 0.01 < 0.2 < found[1] < 1


@pytest.mark.parametrize("transform", [None, "log"])
def test_misfit_and_widening_agree_with_dense_matrices(transform):
    survey, surrogate, noise = case(transform)
    theta, y = THETAS[0] + 0.05, survey.calibration.y
    [member] = survey.calibration.members
    layout = member.simulator(member.problem.points)
    moments = layout.moments({"theta": theta})
    error, moving = np.zeros((18, 18)), iter(moments.loadings)
    for term, blocks in zip(layout.terms, moments.covariances, strict=True):
        moved = np.zeros(0) if term.inner is None else np.ravel(next(moving))[None]
        loading = term.spread(np.eye(term.n_latent), moved)
        blocks = np.broadcast_to(
            np.reshape(blocks, (-1, term.size, term.size)), (term.n_blocks, term.size, term.size)
        )
        parts = zip(np.hsplit(loading, term.n_blocks), blocks, strict=True)
        error += sum(part @ block @ part.T for part, block in parts)
    mean, variance = surrogate.predict(SITES, np.tile(theta, (3, 1)))
    error += np.diag(variance.ravel() - np.diag(error))
    residual = y - mean.ravel()
    [values] = values_at(survey, [theta])
    for factor in 0, 1, 4:
        expected = residual @ np.linalg.solve(noise + factor * error, residual)
        assert survey.chi_squared(values, factor) == pytest.approx(expected, rel=1e-6)

    # The parameters are uniform over their bounds, and a point has their logits.
    low, high = np.transpose(list(BOUNDS.values()))
    point = logit((theta - low) / (high - low))
    moved = low + (high - low) * expit(point + 1e-5 * np.eye(2))
    slopes = [(surrogate.predict(SITES, np.tile(t, (3, 1)))[0] - mean).ravel() for t in moved]
    slopes = np.transpose(slopes) / 1e-5
    prior = prior_spread(survey.prior_draws) ** -2
    exact, rough = (
        np.diag(prior) + slopes.T @ np.linalg.solve(v, slopes) for v in (noise, noise + error)
    )
    expected = np.sqrt(np.linalg.eigvals(np.linalg.solve(rough, exact)).max())
    assert expected > 1.5
    assert widenings(survey, point[None]) == pytest.approx(expected, rel=1e-3)


def test_priors_for_many_points_at_once_are_those_of_pymc():
    with pm.Model() as model:
        scale = pm.Normal("scale", 1, 1)
        a = pm.Truncated("a", pm.LogNormal.dist(0, 1), 0.5, 3)
        b = pm.Normal("b", 0, scale, shape=2)  # a negative scale fails its own row alone
        pm.Deterministic("theta", pm.math.stack([a, b.sum()]))
        pm.Potential("order", pm.math.switch(a > b[0], 0, -np.inf))
    member = case(None)[0].run_map.member
    run_map = RunMap(flat_posterior(model), member, {"theta": "theta"}, {}, None)
    points = np.random.default_rng(0).normal(0.5, 1.2, (30, 4))
    prior, rest = run_map.log_densities(points)
    values = run_map.values(points)
    logp = model.compile_logp(mode="FAST_COMPILE")
    expected = [logp({"scale": p[0], "a_interval__": p[1], "b": p[2:]}) for p in points]
    assert 5 < np.isfinite(expected).sum() < 25 and np.isinf(rest).any()
    np.testing.assert_allclose(prior + rest, expected)
    np.testing.assert_allclose([draw["theta"][1] for draw in values], points[:, 2:].sum(axis=1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"widening": 1.1}, "widens"),
        ({"widening": np.nan}, "widens"),
        ({"unresolved": 0.2}, "another mode"),
        ({"surprise": np.nan}, "tested"),
        ({"surprise": 4.0}, "missed"),
    ],
)
def test_each_condition_alone_keeps_the_design_going(change, words):
    good = Verdict(1.01, 0.0, 1.0, 1.0)
    [objection] = good._replace(**change).objections()
    assert words in objection and not good.objections()
