"""The maps' fast paths against plain formulas."""

import numpy as np
import pytest
from scipy import interpolate

from pmcalib.emulators.maps import alignment, spline
from pmcalib.emulators.maps.choice import shared_gp
from pmcalib.emulators.maps.choice.registration import SplineCurves, register
from pmcalib.emulators.maps.error_scale import ErrorScale, fit_error_scale
from pmcalib.emulators.maps.op import WARP, ErrorGain, WarpTheta, pack_scale
from pmcalib.emulators.maps.transform import candidates
from pmcalib.gp.warp import Warp, bend, evening_bends

UNIT = np.random.default_rng(0).random((25, 3))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.transpose([(function(point + s) - function(point - s)) / (2 * step) for s in steps])


def test_a_bend_is_the_logarithm_and_an_even_design_finds_it():
    t = np.geomspace(0.01, 10, 50)
    unit = np.column_stack([(t - 0.01) / 9.99, 1 - (t - 0.01) / 9.99, np.linspace(0, 1, 50)])
    even = np.linspace(0, 1, 50)
    bends = np.log([1e3, 1e-3, 1])
    np.testing.assert_allclose(bend(unit, bends)[0].T, [even, 1 - even, even], atol=1e-6)
    np.testing.assert_allclose(evening_bends(unit), bends, atol=0.8)
    slopes = (bend(unit, bends + 1e-3)[0] - bend(unit, bends - 1e-3)[0]) / 2e-3
    np.testing.assert_allclose(bend(unit, bends)[1], slopes, atol=1e-5)


@pytest.mark.parametrize("theta", [[0.2, 0.7, 0.4], [-0.1, 1.3, 1.1]], ids=["inside", "outside"])
def test_the_warp_has_an_inverse_and_its_op_agrees(theta, rng):
    warp = Warp(np.zeros(3), np.array([1, 1.2, 1]), np.array([3.0, -2, 0]), rng.normal(size=(3, 3)))
    np.testing.assert_allclose(warp.backward(warp.forward(UNIT)), UNIT, atol=1e-9)
    value, jacobian = WarpTheta().run(theta := np.array(theta), WARP.pack(**vars(warp)))
    np.testing.assert_allclose(value, warp.forward(theta[None])[0])
    expected = differences(lambda t: warp.forward(t[None])[0], theta)
    np.testing.assert_allclose(jacobian, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("ends", [(1e-6, 0.9), (0, 100), (-3, -0.01), (-2, 5), (0, 0)])
def test_each_transform_returns_its_outputs_with_the_right_slope(ends):
    y = np.linspace(*ends, 9)[:, None]
    transforms = candidates(y[0], y[-1])
    assert bool(transforms) == (ends != (0, 0))
    for transform in transforms:
        back, slope = transform.backward(z := transform.forward(y))
        np.testing.assert_allclose(back, y, atol=1e-12)
        expected = (transform.backward(z + 1e-6)[0] - transform.backward(z - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-9)


def test_the_shared_gp_has_the_gradient_and_leave_out_of_a_dense_one(rng):
    y = np.sin(3 * UNIT @ rng.random((3, 2)))
    mixed = ~np.eye(3, dtype=bool)

    def log_posterior(vector):
        rates, nugget, bends, mixing = np.split(vector, [3, 4, 7])
        gp = shared_gp.SharedGP(
            UNIT, np.ones(3), bends, np.exp(rates), mixing.reshape(3, 3), np.exp(nugget[0])
        )
        return gp.log_posterior(y, mixed)

    at = np.concatenate([np.log([0.7, 2, 1.2, 0.01]), [2, -1, 0.5], (np.eye(3) + 0.2).ravel()])
    expected = differences(lambda vector: log_posterior(vector)[0], at)
    np.testing.assert_allclose(log_posterior(at)[1], expected, rtol=1e-5, atol=1e-6)
    gp = shared_gp.SharedGP.start(UNIT, np.zeros(3), np.zeros(3, dtype=bool))
    matrix, centred = gp.correlation, y - y.mean(axis=0)
    slow = y.mean(axis=0) + matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], centred[1:])
    np.testing.assert_allclose(gp.leave_out(y)[0][0], slow)


def test_nested_kriging_equals_one_solve_for_each_column(rng):
    matrix = np.exp(-np.sum((UNIT[:, None] - UNIT) ** 2, axis=2)) + 1e-3 * np.eye(25)
    values, counts = rng.normal(size=(25, 2, 3)), np.array([6, 17, 24])
    filled, hidden = alignment._krige(matrix, values, counts)
    for k, n in enumerate(counts):
        mean, precision = values[:n, :, k].mean(axis=0), np.linalg.inv(matrix[:n, :n])
        solved = precision @ (values[:n, :, k] - mean)
        np.testing.assert_allclose(filled[..., k], mean + matrix[:, :n] @ solved, atol=1e-8)
        whole = np.linalg.inv(matrix)
        seen = whole @ (filled[..., k] - mean) / np.diag(whole)[:, None]
        honest = solved / np.diag(precision)[:, None]
        np.testing.assert_allclose(seen[:n] + hidden[:n, :, k], honest, atol=1e-7)


def test_splines_agree_with_scipy(rng):
    rows, places = rng.normal(size=(2, 1, 12)), rng.uniform(1, 10, (2, 7))
    values, slopes = spline.read(rows, places)
    for i in range(2):
        plain = interpolate.BSpline(np.arange(-2.0, 14), rows[i, 0], 3)
        np.testing.assert_allclose(
            [values[i, 0], slopes[i, 0]], [plain(places[i]), plain(places[i], 1)]
        )


def test_registration_follows_a_phase_through_more_than_a_period():
    s, frequency = np.linspace(0, 1, 80), 18 + 14 * UNIT[:, 0]
    y = np.cos(frequency[:, None] * s + 2 * UNIT[:, 1:2]) * (1 + UNIT[:, 2:])
    warps = register(SplineCurves(y[:, None], s), UNIT)
    assert np.ptp(warps[:, 1] * frequency) < 0.02 * np.mean(warps[:, 1] * frequency)
    assert np.ptp(warps[:, 0] * frequency + 2 * UNIT[:, 1]) < 0.2


def test_the_error_scale_finds_a_rough_region_and_no_other(rng):
    points, noise = rng.random((300, 2)), rng.chisquare(2, 300) / 2
    assert fit_error_scale(points, np.ones(2), noise, 2) == (pytest.approx(noise.mean()), None)
    factor, scale = fit_error_scale(
        points, np.ones(2), noise * np.where(points[:, 0] > 0.7, 20, 1), 2
    )
    quiet, rough = (factor * scale(np.c_[np.full(9, x), np.linspace(0, 1, 9)]) for x in (0.2, 0.9))
    assert 0.5 < quiet.mean() < 3 and 12 < rough.mean() < 30


@pytest.mark.parametrize("mixed", [False, True])
def test_the_error_scale_op_agrees(mixed, rng):
    scale, x = ErrorScale(np.array([2.0, 3, 1]), 2 * UNIT, rng.random(25), 0.5), rng.random((2, 3))
    sites, shifts = (x[:, :0], x) if mixed else (x[:, :1], np.zeros((1, 2)))

    def plain(theta):
        queries = x + theta if mixed else np.column_stack([sites, [theta] * 2])
        return np.sqrt(scale(queries))

    theta = np.array([0.1, -0.2, 0.3])[: shifts.shape[1]]
    value, jacobian = ErrorGain().run(theta, pack_scale(scale, sites, shifts))
    np.testing.assert_allclose(value, plain(theta))
    np.testing.assert_allclose(jacobian, differences(plain, theta), rtol=1e-5)
