"""The parallel partial emulator against dense formulas."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import pmcalib as pc
from tests.discrepancies.gasp_support import assert_gradient, correlation, log_density, unstarted
from tests.support import PLAIN

GRID = np.linspace(0, 1, 30)
U = qmc.LatinHypercube(3, rng=0).random(25)
BOUNDS = {"a": (0, 1), "b": (0, 1)}


def simulate(u, grid=GRID):
    return np.tanh((grid - u[:, [1]]) * (3 + 20 * u[:, [2]])) * (1 + u[:, [0]])


def ensemble(y, u=U, **options):
    return pc.Ensemble(x=u[:, 0], t=u[:, 1:], y=y, bounds=BOUNDS, **options)


@pytest.fixture(scope="module")
def emulator():
    return pc.PPGaSPEmulator.fit(ensemble(simulate(U), index=GRID), **PLAIN)


def kriging(process, points, y, queries):
    """The mean and the error's correlation, with an unknown constant, from the bordered system."""
    n, lengths = len(points), 1 / process.rates
    system = np.ones((n + 1, n + 1))
    system[:n, :n], system[n, n] = (
        correlation(points, points, lengths) + process.nugget * np.eye(n),
        0,
    )
    cross = np.column_stack([correlation(queries, points, lengths), np.ones(len(queries))])
    weights = np.linalg.solve(system, cross.T).T
    prior = correlation(queries, queries, lengths) + process.nugget * np.eye(len(queries))
    return weights[:, :n] @ y, prior - weights @ cross.T


def unit(emulator, x, t):
    return np.column_stack([emulator._core.domain.controls.encode(np.reshape(x, (-1, 1))), t])


def test_the_fit_is_a_mode_of_the_marginal_posterior(emulator):
    points = emulator._core.points
    best = emulator._core.process
    y = simulate(U)

    def log_posterior(rates):
        matrix = correlation(points, points, 1 / rates) + best.nugget * np.eye(25)
        inverse = np.linalg.inv(matrix)
        contrasts = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        log_det = np.linalg.slogdet(matrix)[1] + np.log(inverse.sum())
        squares = np.sum(y * (contrasts @ y), axis=0)
        spacing = 25 ** (-1 / 3)
        total = spacing * rates.sum() + best.nugget
        robust_prior = 0.2 * np.log(total) - 3.2 * spacing * total
        return -15 * log_det - 12 * np.log(squares).sum() + robust_prior

    for factor in np.exp(0.1 * np.vstack([np.eye(3), -np.eye(3)])):
        assert log_posterior(best.rates * factor) < log_posterior(best.rates)


def test_predictions_are_universal_kriging(emulator):
    u = np.random.default_rng(0).uniform(0.1, 0.9, (300, 3))
    found = emulator.predict(x=u[:, 0], t=u[:, 1:])
    queries = unit(emulator, u[:, 0], u[:, 1:])
    mean, error = kriging(emulator._core.process, emulator._core.points, simulate(U), queries)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-8)
    np.testing.assert_allclose(
        found["sd"] ** 2, np.outer(np.diag(error), emulator._core.variance), 1e-6
    )
    assert 0.88 < np.mean(np.abs(simulate(u) - mean) < 1.96 * found["sd"]) < 0.995


def test_leave_out_is_prediction_without_the_fold(emulator):
    fold, y = np.arange(25) % 4, simulate(U)
    rows, points = np.flatnonzero(fold == 1), emulator._core.points
    left = emulator._core.leave_out(rows, fold)
    mean, error = kriging(emulator._core.process, points[fold != 1], y[fold != 1], points[rows])
    np.testing.assert_allclose([left.true, left.mean], [y[rows], mean], atol=1e-8)
    np.testing.assert_allclose(
        left.variance, np.outer(np.diag(error), emulator._core.variance), 1e-6
    )


@pytest.mark.parametrize("scalar", [False, True])
def test_calibration_carries_the_emulators_error(emulator, scalar):
    y = simulate(U)[:, 12:13] if scalar else simulate(U)
    emulator = pc.PPGaSPEmulator.fit(ensemble(y[:, 0]), **PLAIN) if scalar else emulator
    sites, theta, rows = np.array([0.2, 0.7]), np.array([0.4, 0.6]), [0, 1, 1]
    data = np.random.default_rng(0).normal(size=(3, y.shape[1]))
    field = pc.FieldData(x=sites[rows], y=data[:, 0] if scalar else data)
    model = unstarted(emulator, field)
    queries = unit(emulator, sites, np.tile(theta, (2, 1)))
    mean, error = kriging(emulator._core.process, emulator._core.points, y, queries)
    shared = emulator._core.shapes @ emulator._core.shapes.T
    rest = emulator._core.variance - np.diag(shared)
    assert rest.min() > -1e-9
    assert scalar or rest.max() > 1e-4
    k = np.kron(error, shared) + np.kron(np.diag(np.diag(error)), np.diag(rest))
    cell = np.arange(mean.size).reshape(2, -1)[rows].ravel()
    normal = stats.multivariate_normal(
        mean[rows].ravel(), k[cell][:, cell] + 0.25 * np.eye(len(cell))
    )
    assert log_density(model, theta=theta, noise_sd=0.5) == pytest.approx(
        normal.logpdf(data.ravel())
    )
    assert_gradient(model)


def test_each_output_keeps_its_own_units(emulator):
    scale = np.geomspace(1e-9, 1e9, 30)
    y = np.column_stack([(simulate(U) + 1e4) * scale, np.full(25, 0.1)])
    found = pc.PPGaSPEmulator.fit(ensemble(y), **PLAIN).predict(x=[0.3], t=[0.5, 0.5])
    expected = emulator.predict(x=[0.3], t=[0.5, 0.5])
    np.testing.assert_allclose(found["mean"][0, :30] / scale - 1e4, expected["mean"][0], atol=1e-3)
    np.testing.assert_allclose(found["sd"][0, :30] / scale, expected["sd"][0], rtol=1e-2)
    assert (found["mean"][0, 30], found["sd"][0, 30]) == (0.1, 0)


def test_a_hundred_thousand_outputs(emulator):
    grid = np.linspace(0, 1, 100_000)
    large = pc.PPGaSPEmulator.fit(
        ensemble(simulate(U, grid), index=grid), progressbar=False, **PLAIN
    )
    np.testing.assert_allclose(large._core.process.rates, emulator._core.process.rates, rtol=0.1)
    found = large.predict(x=U[3, :1], t=U[3, 1:])
    np.testing.assert_allclose(found["mean"], simulate(U[3:4], grid), atol=0.02)


def test_fixed_hyperparameters_and_bad_input():
    runs = ensemble(simulate(U))
    fixed = pc.PPGaSPEmulator.fit(runs, lengthscales={"b": 4, "a": 2, "x0": 1}, nugget=0.01)
    np.testing.assert_allclose(
        [*fixed._core.process.rates[1:], fixed._core.process.nugget], [0.5, 0.25, 0.01]
    )
    with pytest.raises(ValueError, match="larger nugget"):
        pc.PPGaSPEmulator.fit(runs, kernel="gaussian", lengthscales=[1e4] * 3, nugget=0)
    with pytest.raises(ValueError, match="at least 4"):
        pc.PPGaSPEmulator.fit(ensemble(simulate(U[:3]), U[:3]))


def test_saved_files_predict_alike(emulator, tmp_path):
    emulator.save(tmp_path / "emulator.nc")
    at = {"x": [0.3], "t": [0.5, 0.5]}
    assert (
        pc.load_emulator(tmp_path / "emulator.nc").predict(**at).identical(emulator.predict(**at))
    )
    old = pc.load_emulator(Path(__file__).parents[1] / "fixtures" / "PPGaSPEmulator-1.nc")
    np.testing.assert_allclose(old.predict(**at)["mean"], emulator.predict(**at)["mean"], atol=1e-2)
