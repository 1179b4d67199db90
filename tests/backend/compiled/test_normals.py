"""The normals of predictions."""

import numpy as np
from scipy import stats

from pmcalib.backend.compiled.normals import standard_normal


def test_they_are_box_and_mullers():
    found = standard_normal(np.random.default_rng(0), (3, 33_333))
    first, second = np.random.default_rng(0).random((2, 50_000))
    pairs = np.sqrt(-2 * np.log1p(-first)) * np.exp(2j * np.pi * (second - 0.5))
    np.testing.assert_allclose(found.ravel(), np.append(pairs.real, pairs.imag)[:-1], atol=1e-12)
    assert stats.kstest(found.ravel(), "norm").pvalue > 0.01
