"""A layout lists each shortcut that it takes, and with none allowed it is the exact GP."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.backend.runtime.facade import core
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.likelihood.approximation import Shortcut
from tests.gp.test_kernels import plain_correlation
from tests.support import PLAIN, altered, log_likelihood, mean_and_variance, set_memory

BOUNDS = {"a": (0, 1), "b": (0, 1)}
NEAR = [0.6, 0.4] + 0.01 * np.random.default_rng(0).standard_normal((100, 2))
GIVEN = {"kernel": "matern52", "nugget": 1e-5, "progressbar": False}


def simulate(x, t):
    return np.sin(3 * x * t[..., 0]) + t[..., 1] ** 2


def laid_out(emulator, x, allowed, index=None):
    """The layout at sites `x`, and the shortcuts that it lists."""
    y = np.ones(len(x) if index is None else (len(x), len(index)))
    field = pc.FieldData(x=x, y=y, index=index, noise_sd=0.05)
    points = Problem.locate(core(emulator), field).points
    region = PosteriorRegion(NEAR, np.full(len(points), 400.0), allowed=frozenset(allowed))
    layout = core(emulator).layout(points, region)
    return layout, {taken.shortcut for taken in layout.approximations}


@cache
def local(transform=None):
    unit = np.random.default_rng(1).random((500, 3))
    y = 2 + simulate(unit[:, 0], unit[:, 1:])
    runs = pc.Ensemble(x=unit[:, :1], t=unit[:, 1:], y=y, bounds=BOUNDS)
    options = GIVEN | PLAIN | {"transform": transform, "lengthscales": np.ones(3)}
    return pc.LocalGPEmulator.fit(runs, n_global=300, n_neighbors=10, **options)


def test_without_approximations_a_local_gp_is_conditioned_on_all_its_runs():
    x = np.linspace(0.1, 0.9, 6)
    y = 2 + simulate(x, NEAR[0])
    field = pc.FieldData(x=x, y=y, noise_sd=0.002)
    model = pc.calibration_model(local(), field, approximate=False)

    fitted = core(local())
    [process] = fitted.processes
    scale = fitted.basis.vectors.item()
    for theta in NEAR[1], np.array([0.1, 0.9]):
        both = np.vstack([fitted.points, fitted.domain.place(x[:, None], np.tile(theta, (6, 1)))])
        k = plain_correlation(process.code, process.rates, both, both) + 1e-5 * np.eye(506)
        gain = np.linalg.solve(k[:500, :500], k[:500, 500:]).T
        mean = fitted.basis.mean + scale * gain @ fitted.weights[:, 0]
        error = scale**2 * process.variance * (k[500:, 500:] - gain @ k[:500, 500:])
        dense = stats.multivariate_normal(mean, error + 0.002**2 * np.eye(6))
        assert log_likelihood(model, theta=theta) == pytest.approx(dense.logpdf(y), rel=1e-6)


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("shortcut", [Shortcut.NEARBY_RUNS, Shortcut.SHORT_VARIANCE])
def test_a_local_gp_lists_what_it_takes_and_only_widens(shortcut, transform):
    x = np.linspace(0.1, 0.9, 6)
    cheap, taken = laid_out(local(transform), x, [shortcut])
    assert taken == {shortcut}
    exact, _ = laid_out(local(transform), x, [])
    mean, variance = mean_and_variance(cheap, 6, {"theta": NEAR[0]})
    true_mean, true_variance = mean_and_variance(exact, 6, {"theta": NEAR[0]})
    assert np.all(np.abs(mean - true_mean) < 3 * np.sqrt(variance))
    assert np.all(variance > 0.99 * true_variance)


def test_a_posterior_away_from_a_short_variance_gets_a_warning():
    source = core(local())
    x = np.linspace(0.1, 0.9, 6)
    points = Problem.locate(source, pc.FieldData(x=x, y=np.ones(6), noise_sd=0.001)).points
    region = PosteriorRegion(NEAR, np.full(6, 1e6))
    source.check_region(points, region, NEAR)
    with pytest.warns(UserWarning, match="lies away from the runs"):
        source.check_region(points, region, 1 - NEAR / 4)
    source.check_region(points, replace(region, allowed=frozenset()), 1 - NEAR / 4)


def test_an_exact_gp_on_too_many_runs_is_refused(monkeypatch):
    set_memory(monkeypatch, 1e9)
    rng = np.random.default_rng(2)
    huge = altered(local(), points=rng.random((20_000, 3)), weights=rng.random((20_000, 1)))
    with pytest.raises(MemoryError, match=r"20000 runs.*approximate=False"):
        laid_out(huge, np.array([0.5]), [])
    layout, _ = laid_out(huge, np.array([0.5]), [Shortcut.NEARBY_RUNS])
    assert "more runs could only lower" in str(*layout.approximations)


def test_a_pp_gasp_keeps_all_its_shapes_unless_allowed():
    unit = np.random.default_rng(3).random((40, 3))
    times = np.linspace(0.5, 2, 8)
    y = simulate(unit[:, :1] * times, unit[:, None, 1:])
    runs = pc.Ensemble(x=unit[:, :1], t=unit[:, 1:], y=y, index=times, bounds=BOUNDS)
    emulator = pc.PPGaSPEmulator.fit(runs, progressbar=False, transform=None, warp=None)
    x = np.linspace(0.1, 0.9, 160)
    exact, none = laid_out(emulator, x, [], times)
    cheap, taken = laid_out(emulator, x, Shortcut, times)
    assert not none and taken == {Shortcut.FEWER_SHAPES}
    assert exact.terms[0].n_blocks == core(emulator).shapes.shape[1] > cheap.terms[0].n_blocks


def test_on_site_gps_are_exact_unless_allowed():
    design = pc.on_site_design({"x": [0.2, 0.5, 0.8]}, 60, BOUNDS, random_seed=0)
    x = design["x"].to_numpy()
    t = design[list(BOUNDS)].to_numpy()
    runs = pc.Ensemble(x=x, t=t, y=simulate(x, t), bounds=BOUNDS)
    few = pc.OnSiteEmulator.fit(runs, transform=None, warp=None, **GIVEN)
    # Its factors must be large for a shortcut to pay, and only their size matters here.
    points = np.random.default_rng(4).random((900, 2))
    sites = [
        replace(site, points=points, weights=simulate(at, points)[:, None])
        for site, at in zip(core(few).sites, [0.2, 0.5, 0.8], strict=True)
    ]
    emulator = altered(few, sites=tuple(sites))
    for shortcut in Shortcut.SHORT_VARIANCE, Shortcut.POLYNOMIALS:
        assert laid_out(emulator, np.unique(x), [shortcut])[1] == {shortcut}
    layout, taken = laid_out(emulator, np.unique(x), [])
    assert not taken
    mean, variance = mean_and_variance(layout, 3, {"theta": NEAR[0]})
    expected = emulator.predict(x=np.unique(x), t=np.tile(NEAR[0], (3, 1)))
    np.testing.assert_allclose(mean, expected["mean"], atol=1e-8)
    np.testing.assert_allclose(variance, expected["sd"] ** 2, rtol=1e-5)
