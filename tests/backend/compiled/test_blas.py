import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba import types
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from pmcalib.backend.compiled.blas import cholesky, invert_lower, mirror
from pmcalib.backend.compiled.function import MATRIX, VECTOR, compiled
from pmcalib.backend.runtime.serial_blas import STEP, one_blas_thread


@compiled(MATRIX)
def _both(matrix):
    factor = matrix.copy()
    log_det = cholesky(factor)
    inverse = factor.copy()
    invert_lower(inverse)
    mirror(inverse)
    return log_det, factor, inverse


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 11, 12, 13, 24, 27, 98, 257, 640, 641])
def test_panels_agree_with_lapack_and_read_only_the_lower_triangle(n):
    points = np.random.default_rng(n).random(n)
    matrix = np.exp(-((points[:, None] - points) ** 2)) + 1e-4 * np.eye(n)
    log_det, factor, inverse = _both(np.where(np.tri(n), matrix, np.nan))
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(np.tril(factor), np.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-4)
    assert np.isnan(_both(matrix - 2 * np.eye(n))[0])


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
@pytest.mark.parametrize("at", [0, 6, 16])
def test_one_bad_pivot_anywhere_is_a_failure(at, bad):
    assert np.isnan(_both(np.diag(np.where(np.arange(17) == at, bad, 1.0)))[0])


def test_an_ill_conditioned_inverse_is_as_good_as_lapacks():
    points = np.random.default_rng(0).random(150)
    matrix = np.exp(-((points[:, None] - points) ** 2)) + 1e-10 * np.eye(150)
    _, factor, inverse = _both(matrix)
    factor, wanted = np.tril(factor), np.tril(lapack.dpotri(factor, lower=True)[0])
    assert np.abs(factor @ factor.T - matrix).max() < 1e-14
    assert np.abs(np.tril(inverse) - wanted).max() < 1e-9 * np.abs(wanted).max()


_count_threads = types.ExternalFunction("pmcalib_get_num_threads", types.int32())


@compiled(VECTOR)
def _threads_and_sum(values):
    return (np.array([_count_threads(), values.sum()]),)


@pytest.mark.skipif(STEP is None, reason="SciPy's BLAS is not OpenBLAS")
def test_linked_functions_see_one_blas_thread_and_leave_the_setting_as_it_was():
    call, _ = _threads_and_sum.link()

    @numba.njit(nogil=True)
    def most(values):
        found = np.zeros(2)
        for _ in range(200_000):
            found = np.maximum(found, call((values[::2],))[0])
        return found

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(most, np.arange(6.0)) for _ in range(4)]
        while not all(future.done() for future in futures):  # Python's limit overlaps theirs
            with one_blas_thread():
                assert _threads_and_sum(np.ones(1))[0][0] == 1
        results = [future.result() for future in futures]
        assert _threads_and_sum(np.ones(1))[0][0] == 2
    np.testing.assert_array_equal(results, [[1, 6]] * 4)


def test_a_model_is_the_same_to_the_bit_whether_or_not_its_functions_were_cached(tmp_path):
    script = """
import pmcalib as pc
data = pc.datasets.ball_drop()
model = pc.flagp_model(data.runs, data.field, progressbar=False)
print([own.root.tobytes().hex() for own in model.rvs_to_transforms.values() if own])
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", script], env=variables) for _ in "12"
    )
    assert len(cold) > 32 and cold == warm
