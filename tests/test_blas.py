import numpy as np
import pytest

from pmcalib.numerics.blas import cholesky, invert_lower
from pmcalib.numerics.compiled import MATRIX, kernel


@kernel(MATRIX)
def _both(matrix):
    factor = matrix.copy()
    log_det = cholesky(factor)
    inverse = factor.copy()
    invert_lower(inverse)
    return log_det, factor, inverse


@pytest.mark.parametrize("n", [1, 7, 8, 9, 98, 200, 201])
def test_panels_agree_with_lapack_and_read_only_the_lower_triangle(n):
    points = np.random.default_rng(n).random(n)
    matrix = np.exp(-((points[:, None] - points) ** 2)) + 1e-4 * np.eye(n)
    log_det, factor, inverse = _both(np.where(np.tri(n), matrix, np.nan))
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(np.tril(factor), np.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(np.tril(inverse), np.tril(np.linalg.inv(matrix)), atol=1e-4)
    assert np.isnan(_both(matrix - 2 * np.eye(n))[0])
