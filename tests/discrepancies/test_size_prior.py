import numpy as np
import pymc as pm
from scipy import special, stats

import pmcalib as pc
from pmcalib.discrepancies.basis.size_prior import size_prior
from tests.discrepancies.gasp_support import unstarted
from tests.support import evaluate

MISFITS = np.array([0.3, 2e6])


def test_the_density_and_the_draws_are_those_of_a_weibull_beyond_a_level():
    weibull = stats.weibull_min(0.6)
    level = 1e-4
    shares = np.array([0, 1e-7, 1e-3, 0.5, 30])[:, None]
    [found] = evaluate(pm.logp(size_prior(MISFITS), shares * 2 * MISFITS))
    expected = weibull.logpdf(shares + level) - weibull.logsf(level) - np.log(2 * MISFITS)
    np.testing.assert_allclose(found, expected)
    draws = pm.draw(size_prior(np.tile(MISFITS, (8000, 1))), random_seed=0, mode="FAST_COMPILE")
    uniform = weibull.sf(draws / 2 / MISFITS + level) / weibull.sf(level)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-4


def test_intervals_cover_when_the_discrepancy_is_barely_visible():
    x = np.linspace(0, 1, 40)
    sds = np.geomspace(1e-4, 100, 60)
    simulator = pc.Simulator(lambda _, theta: theta[0] * x[None], bounds={"a": (-3, 3)}, index=x)
    field = pc.FieldData(y=[0.5 * x], index=x, noise_sd=0.1)
    model = unstarted(simulator, field, pc.BasisDiscrepancy("constant"))
    [prior] = evaluate(pm.logp(model["discrepancy_sd"], sds))
    covariance = 0.01 * np.eye(40) + sds[:, None, None] ** 2
    precision = np.linalg.inv(covariance)
    rng = np.random.default_rng(0)
    weights = prior + np.log(sds) - np.linalg.slogdet(covariance)[1] / 2
    # With a true slope of 0, each sd gives a normal posterior in closed form.
    information = precision @ x @ x
    for size in (0.05, 0.1, 0.2):
        y = rng.normal(size, 0.1, (2000, 40))
        pulls = y @ (precision @ x).T
        squares = np.sum(y @ precision * y, axis=2).T - pulls**2 / information
        mass = special.softmax(weights - np.log(information) / 2 - squares / 2, axis=1)
        below = np.sum(mass * special.ndtr(-pulls / information**0.5), axis=1)
        assert 0.85 < np.mean((below > 0.05) & (below < 0.95)) < 0.95
