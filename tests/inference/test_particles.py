"""Particle moves and bridge sampling, on targets whose answers are known.

The tolerances are about four Monte Carlo errors.
"""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from pmcalib.inference.bridge import bridge_log_mass
from pmcalib.inference.mixture import Mixture
from pmcalib.inference.particles import Particles, Tempered, Truncated, hop, move, smc


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_normal_prior(cost):
    return Tempered(lambda points: (-np.sum(points**2, axis=1) / 2, cost(points)))


def last_level(target, starts, rng):
    proposal = partial(Mixture.fit, rng=rng)
    *_, last = smc(target, proposal, Particles.at(target, starts), 2000, 15, rng)
    assert last.level == 1
    return last


def test_tempering_gives_a_conjugate_posterior_and_its_evidence(rng):
    y = np.array([1.0, -0.5, 0.3])
    sd = np.array([0.01, 0.1, 1.0])
    target = with_normal_prior(lambda points: -stats.norm.logpdf(y, points, sd).sum(axis=1))
    last = last_level(target, rng.normal(size=(2000, 3)), rng)
    standard = (last.points - y / (1 + sd**2)) * np.sqrt(1 + sd**-2)
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=0.13)
    np.testing.assert_allclose(standard.std(axis=0), 1, atol=0.1)
    evidence = stats.norm.logpdf(y, 0, np.hypot(1, sd)).sum()
    assert last.log_mass == pytest.approx(evidence, abs=0.4)


def test_tempering_gives_two_narrow_modes_their_shares(rng):
    def cost(points):
        left, right = (np.sum((points - at) ** 2, axis=1) / 0.01**2 / 2 for at in (-0.7, 0.7))
        return -np.logaddexp(np.log(0.25) - left, np.log(0.75) - right)

    points = last_level(with_normal_prior(cost), rng.normal(size=(2000, 3)), rng).points
    assert np.mean(points[:, 0] > 0) == pytest.approx(0.75, abs=0.07)
    np.testing.assert_allclose(np.abs(points).std(axis=0), 0.01, rtol=0.1)


def test_truncation_gives_uniform_points_in_a_small_corner_and_its_volume(rng):
    def about_the_corner(points):  # only its size depends on the particles, which biases nothing
        size = points.max()
        return Mixture(np.ones(1), np.full((1, 3), size / 2), size / 3 * np.eye(3)[None])

    target = Truncated(lambda points, level: points.max(axis=1) / 0.01)
    first = Particles.at(target, rng.random((4000, 3)))
    *_, last = smc(target, about_the_corner, first, 4000, 15, rng)
    assert last.points.min() >= 0 and last.points.max() <= 0.01
    np.testing.assert_allclose(last.points.mean(axis=0), 0.005, atol=4e-4)
    assert last.log_mass == pytest.approx(np.log(1e-6), abs=0.7)


def test_moves_keep_the_target_under_a_wrong_proposal(rng):
    target = with_normal_prior(lambda points: np.zeros(len(points)))
    wrong = Mixture(np.array([0.8, 0.2]), np.array([[1.0], [-0.5]]), np.array([[[0.2]], [[2.0]]]))
    before = Particles.at(target, rng.normal(size=(20_000, 1)), 1.0)
    after = move(target, wrong, before, 30, rng, until=lambda particles: False)
    assert np.mean(after.points != before.points) > 0.99
    assert stats.kstest(after.points[:, 0], "norm").pvalue > 1e-5


def test_hops_give_a_mode_that_the_particles_missed_its_mass(rng):
    def cost(points):
        logs = stats.norm([0.0, 5.0], [1.0, 0.001]).logpdf(points) + np.log([0.3, 0.7])
        return -np.logaddexp(*logs.T)

    target = Tempered(lambda points: (np.zeros(len(points)), cost(points)))
    particles = Particles.at(target, rng.normal(size=(2000, 1)), 1.0)
    mode = Mixture(np.ones(1), np.array([[5.0]]), np.array([[[0.001]]]))
    assert np.mean(hop(target, mode, particles, rng).points > 4) == pytest.approx(0.7, abs=0.05)


def test_nothing_is_yielded_if_every_start_is_ruled_out(rng):
    def nowhere(points, level=None):
        return np.full(len(points), np.inf)

    for target in with_normal_prior(nowhere), Truncated(nowhere):
        assert not list(smc(target, None, Particles.at(target, rng.random((9, 2))), 9, 1, rng))


@pytest.mark.parametrize("n_proposed", [2000, 20_000])
def test_a_bridge_finds_the_mass_of_a_density_that_is_zero_in_places(n_proposed, rng):
    def log_ratio(x):
        return np.log(7) + stats.expon.logpdf(x) - stats.norm.logpdf(x, 0, 2)

    at_target = log_ratio(rng.exponential(size=4000))
    at_proposal = log_ratio(rng.normal(0, 2, n_proposed))
    assert np.exp(bridge_log_mass(at_target, at_proposal)) == pytest.approx(7, rel=0.12)
