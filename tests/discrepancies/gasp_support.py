"""The GaSP and S-GaSP models in plain dense algebra, and a quick way to evaluate ours."""

from dataclasses import replace

import numpy as np

from pmcalib.model.member import Member
from pmcalib.model.presets.multi_source import read_sources
from pmcalib.model.recipe import Recipe
from pmcalib.model.search import with_tangents
from tests.support import flat_posterior

FACTORS = {
    "matern52": lambda u: (1 + 5**0.5 * u + 5 * u**2 / 3) * np.exp(-(5**0.5) * u),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "power_exponential": lambda u: np.exp(-(u**1.9)),
    "gaussian": lambda u: np.exp(-(u**2)),
}


def correlation(a, b, lengthscales, kernel="matern52"):
    return FACTORS[kernel](np.abs(a[:, None] - b) / lengthscales).prod(axis=-1)


def scaled(z, measured, lengthscales, scaling, kernel="matern52"):
    """Equation 10 of Gu's paper at `z`. Without a scaling, the plain correlation."""
    plain = correlation(z, z, lengthscales, kernel)
    if scaling is None:
        return plain
    n = len(measured)
    cross = correlation(z, measured, lengthscales, kernel)
    inner = correlation(measured, measured, lengthscales, kernel) + n / scaling * np.eye(n)
    return plain - cross @ np.linalg.solve(inner, cross.T)


def default_scaling(measured, count, lengthscales, sd, noise_sd):
    return np.sqrt(count * np.linalg.norm(np.ptp(measured, axis=0) / lengthscales)) * sd / noise_sd


def declared(recipe, priors=None):
    """The model of a recipe, without the search for its mode."""
    return with_tangents(replace(recipe, given=priors))[0].scratch_model()[0].model


def unstarted(source, field, discrepancy=None, trend=None, priors=None):
    return declared(Recipe.of([Member.bind(source, field, discrepancy, trend)]), priors)


def unstarted_sources(sources, discrepancy, measurement_bias, trend=None, priors=None):
    return declared(read_sources(sources, discrepancy, measurement_bias, trend), priors)


def log_density(model, **values):
    """The likelihood at values given by their names in `priors=`."""
    calibration = model["y"].owner.op.calibration
    values = dict(calibration.fixed) | {key: np.array(v, float) for key, v in values.items()}
    buffer = calibration.likelihood.pack(calibration.y)
    return calibration.likelihood.solve(calibration.vectors(values), buffer).value[0]


def assert_gradient(model, tolerance=1e-5):
    objective = flat_posterior(model)
    point = objective.centre + 0.3 * np.cos(np.arange(len(objective.centre)))
    steps = 1e-4 * np.eye(len(point))
    expected = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-4 for h in steps]
    gradient = objective(point)[1]
    assert np.all(gradient != 0)
    np.testing.assert_allclose(gradient, expected, rtol=tolerance, atol=tolerance)


def assert_moments(draws, mean, covariance):
    """Draws `(count, values)` have this mean and covariance, within five standard errors."""
    count = len(draws)
    sd = np.sqrt(np.maximum(np.diag(covariance), 0)) + 1e-9
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 5 * sd / count**0.5)
    assert np.all(np.abs(np.cov(draws.T) - covariance) < 5 * np.outer(sd, sd) * (2 / count) ** 0.5)
