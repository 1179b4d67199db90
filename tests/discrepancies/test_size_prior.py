import numpy as np
import pymc as pm
from scipy import stats

from pmcalib.compiled.interpreter import Interpreter
from pmcalib.discrepancies.basis.size_prior import size_prior

MISFITS = np.array([0.3, 2e6])


def test_the_density_and_the_draws_are_those_of_a_weibull_beyond_a_level():
    weibull, level = stats.weibull_min(0.6), 1e-4
    shares = np.array([0, 1e-7, 1e-3, 0.5, 30])[:, None]
    [found] = Interpreter([], [pm.logp(size_prior(MISFITS), shares * 2 * MISFITS)])()
    expected = weibull.logpdf(shares + level) - weibull.logsf(level) - np.log(2 * MISFITS)
    np.testing.assert_allclose(found, expected)
    draws = pm.draw(size_prior(np.tile(MISFITS, (2000, 1))), random_seed=0, mode="FAST_COMPILE")
    uniform = weibull.sf(draws / 2 / MISFITS + level) / weibull.sf(level)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.01
