"""The marginal likelihood against a dense Gaussian, and the climbs and fits that rest on it."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from pmcalib.gp.descent import climb
from pmcalib.gp.fit import fit_noisy, fit_process
from pmcalib.gp.hyperprior import Hyperprior, lagp_prior, robust_prior, weak_prior
from pmcalib.gp.kernels import GAUSSIAN, KERNELS, MATERN32, MATERN52, correlation
from pmcalib.gp.marginal import KnownNoise, Marginal
from pmcalib.gp.process import Process

RNG = np.random.default_rng(0)
POINTS = RNG.random((40, 3))
Y = np.sin(3 * POINTS @ RNG.random((3, 4))) * [1, 2, 0.1, 5] + RNG.normal(0, 0.1, (40, 4))
LINEAR = np.column_stack([np.ones(40), POINTS])
PATTERN = 2 * RNG.random(40)
#: The logs of the rates, the nugget and the noise's ratio.
LOGS = np.log([1.5, 0.7, 3.0, 0.05, 0.2])

MARGINALS = {
    "one output": Marginal(POINTS, Y[:, 0]),
    "few runs": Marginal(POINTS, Y[:, 0]).take(slice(7)),
    "a variance each": Marginal(POINTS, Y),
    "one variance": Marginal(POINTS, Y, pooling=1.0),
    "between those": Marginal(POINTS, Y, pooling=0.5),
    "constant mean": Marginal(POINTS, Y, LINEAR[:, :1]),
    "linear mean": Marginal(POINTS, Y, LINEAR),
    "known noise": Marginal(POINTS, Y[:, 0], noise=KnownNoise(PATTERN, 0.3, 0.3)),
    "noise of any level": Marginal(POINTS, Y[:, 0], noise=KnownNoise(PATTERN, 1e-9, 1e3)),
    "all at once": Marginal(POINTS, Y, LINEAR, KnownNoise(PATTERN, 1e-4, 1e-3), 1.0).take(
        slice(30)
    ),
}


def differences(function, point):
    steps = 1e-5 * np.eye(len(point))
    return [(function(point + step) - function(point - step)) / 2e-5 for step in steps]


def dense(marginal, code, logs):
    """The mean log density of the contrasts, which are what a flat prior on the mean leaves."""
    n = len(marginal)
    nugget, ratio = np.exp(logs[3:])
    noise = marginal.noise or KnownNoise(np.zeros(n), 0, np.inf)
    basis = np.empty((n, 0)) if marginal.basis is None else marginal.basis
    matrix = correlation(code, np.exp(logs[:3]), marginal.points, marginal.points)
    matrix += np.diag(nugget + ratio * noise.pattern)
    contrasts = linalg.null_space(basis.T) if basis.size else np.eye(n)
    matrix = contrasts.T @ matrix @ contrasts
    y = contrasts.T @ marginal.y.reshape(n, -1)

    variances = np.mean(y * np.linalg.solve(matrix, y), axis=0)
    if marginal.pooling:
        # Each output's variance is in proportion to a power of its own estimate.
        shape = variances ** (1 - marginal.pooling)
        y = (
            y
            / np.sqrt(shape)
            * np.mean(variances**marginal.pooling) ** (0.5 / marginal.pooling - 0.5)
        )
        variances = np.full(len(shape), stats.pmean(variances, marginal.pooling))
    variances = np.clip(variances, noise.least / ratio, noise.most / ratio)
    pairs = zip(y.T, variances, strict=True)
    value = np.mean(
        [stats.multivariate_normal(cov=v * matrix).logpdf(column) for column, v in pairs]
    )
    return value - np.linalg.slogdet(basis.T @ basis)[1] / 2


@pytest.mark.parametrize("code", range(len(KERNELS)), ids=KERNELS)
@pytest.mark.parametrize("name", MARGINALS)
def test_the_marginal_likelihood_and_its_gradient(name, code):
    marginal = MARGINALS[name]
    process = Process(code, 1.9, np.exp(LOGS[:3]), np.exp(LOGS[3]))
    value, gradient, *_ = marginal.evaluate(process, np.exp(LOGS[4]))
    plain = partial(dense, marginal, code)
    assert value == pytest.approx(plain(LOGS), abs=1e-8)
    np.testing.assert_allclose(gradient, differences(plain, LOGS), rtol=1e-5, atol=1e-6)


def test_a_covariance_that_is_not_positive_definite_has_no_likelihood():
    twice = Marginal(np.zeros((2, 1)), np.array([0.0, 1.0]))
    assert twice.evaluate(Process(GAUSSIAN, 1.9, np.ones(1), -0.1)).value == -np.inf


@pytest.mark.parametrize(
    "prior",
    [weak_prior, partial(lagp_prior, diameter=2.0), partial(robust_prior, runs=30, outputs=4)],
    ids=["weak", "laGP", "robust"],
)
def test_each_prior_has_its_gradient(prior):
    expected = differences(lambda logs: prior(logs)[0], LOGS[:4])
    np.testing.assert_allclose(prior(LOGS[:4])[1], expected, rtol=1e-6, atol=1e-9)


def test_lagp_prior_is_the_gamma_density_of_the_squared_lengthscale():
    logs = np.array([[0.3, -0.2, -5], [-1.0, 0.8, -2]])
    expected = stats.gamma(1.5, scale=2 / 3.9074).logpdf(np.exp(-2 * logs[:, :2])).sum(axis=1)
    gap = lagp_prior(logs[0], 2.0)[0] - lagp_prior(logs[1], 2.0)[0]
    assert gap == pytest.approx(expected[0] - expected[1])


def test_a_climb_backs_away_from_a_wall_and_holds_what_is_fixed():
    def log_density(z):
        if z[0] > 1.5:
            return -np.inf, z
        return -5 * np.sum((z - 1) ** 2), -10 * (z - 1)

    free = np.array([True, False, True])
    limits = np.array([[-20, 20], [-20, 20], [-20, 0.5]])
    summit = climb(log_density, np.zeros(3), free, limits, scale=1.0, tolerance=1e-4)
    np.testing.assert_allclose(summit.point, [1, 0, 0.5], atol=1e-3)
    assert summit.log_density == log_density(summit.point)[0]
    blocked = climb(log_density, np.full(3, 2.0), free, limits, scale=1.0, tolerance=1e-4)
    assert blocked.log_density == -np.inf


def test_the_mode_is_that_of_the_dense_posterior():
    marginal = MARGINALS["one output"]
    hyperprior = Hyperprior([MATERN52])
    mode = hyperprior.find_mode(marginal, hyperprior.start(POINTS, MATERN52, 2.0, 0.01))

    def cost(logs):
        return -dense(marginal, MATERN52, np.append(logs, 0)) - weak_prior(logs)[0]

    logs = np.log(np.append(mode.process.rates, mode.process.nugget))
    assert mode.log_density == pytest.approx(-cost(logs))
    assert optimize.minimize(cost, logs).fun > cost(logs) - 0.1


def test_the_data_choose_the_kernel_and_the_nugget():
    rng = np.random.default_rng(2)
    x = rng.random((120, 2))
    smooth = np.sin(4 * x[:, 0]) * x[:, 1]
    kinked = np.abs(x[:, 0] - 0.4) + np.abs(x[:, 1] - 0.6) - 0.5
    fit = partial(
        fit_process, x, hyperprior=Hyperprior([GAUSSIAN, MATERN32, MATERN52]), widen=False
    )
    assert fit(smooth).code == GAUSSIAN
    assert fit(kinked).code == MATERN32
    noisy = fit(smooth + rng.normal(0, 0.1, 120))
    assert np.sqrt(noisy.nugget * noisy.variance) == pytest.approx(0.1, rel=0.25)


def test_a_constant_input_changes_nothing():
    hyperprior = Hyperprior([MATERN52])
    plain = fit_process(POINTS, Y[:, 0], hyperprior)
    padded = fit_process(np.column_stack([POINTS, np.ones(40)]), Y[:, 0], hyperprior)
    np.testing.assert_allclose(padded.rates, [*plain.rates, 1], rtol=1e-4)
    assert padded.variance == pytest.approx(plain.variance, rel=1e-3)


def test_what_the_stated_noise_cannot_explain_becomes_a_nugget():
    rng = np.random.default_rng(0)
    points = rng.random((150, 2))
    variances = 0.01 + rng.random(150) ** 3 / 5
    y = np.sin(4 * points[:, 0]) + np.sqrt(variances) * rng.standard_normal(150)

    def white(stated):
        fit = fit_noisy(points, y, stated, (1, 1), Hyperprior([GAUSSIAN]))
        assert fit.factor == pytest.approx(1)
        return fit.process.variance * fit.process.nugget

    assert white(variances) < 1e-5
    assert 0.4 < white(variances / 1000) / variances.mean() < 2.5
