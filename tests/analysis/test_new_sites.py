"""Predictions at many new sites go through knots, and must still be the dense Gaussian's."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, sparse

import pmcalib as pc
from pmcalib.data.points import Points
from pmcalib.discrepancies import grid_process
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.emulators.many_sites import new_sites
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp import inducing
from pmcalib.gp.kernels import GAUSSIAN, MATERN32, MATERN52, correlation
from pmcalib.likelihood.noise import Errors
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.product import Product
from pmcalib.model.member import as_source

MEASURED = 4
OUTPUTS = 3
NOISE = 1e-5


def dense(layout, values):
    """The mean and covariance of the cells."""
    moments = layout.moments(values)
    total = 0
    moving = iter(moments.loadings)
    for term, flat in zip(layout.terms, moments.covariances, strict=True):
        blocks = np.broadcast_to(
            np.reshape(flat, (-1, term.size, term.size)), (term.n_blocks, term.size, term.size)
        )
        if term.basis is not None:
            blocks = term.basis @ blocks @ term.basis.mT
        loading = term.loading
        if term.inner is not None:
            loading = loading @ sparse.diags_array(np.ravel(next(moving))) @ term.inner
        total += (loading @ sparse.csr_array(linalg.block_diag(*blocks)) @ loading.T).toarray()
    if layout.white is not None:
        scale = moments.white_scale
        total += np.diag(
            layout.white @ (np.ones(layout.white.shape[1]) if scale is None else scale)
        )
    return layout.mean(moments), total


@pytest.fixture(scope="module", params=["plain", "transformed", "parallel"])
def case(request):
    rng = np.random.default_rng(0)
    index = np.linspace(0.5, 1, OUTPUTS)
    x, t = rng.random((2, 25, 1))
    y = np.exp(np.sin(5 * x * index + 3 * t))
    runs = pc.Ensemble(x=x, t=t, y=y, index=index, bounds={"t": (0, 1)})
    kind = pc.PPGaSPEmulator if request.param == "parallel" else pc.GPEmulator
    transform = "log" if request.param == "transformed" else None
    source = kind.fit(runs, transform=transform, warp=None, align=None, progressbar=False)
    source = as_source(source)
    sites = np.append(np.linspace(0.2, 0.8, MEASURED), np.linspace(0.1, 0.9, 121) + 1e-3)[:, None]
    site, output = np.divmod(np.arange(len(sites) * OUTPUTS), OUTPUTS)
    points = Points(source.domain.controls, sites, site, source.domain.index.take(output))
    region = PosteriorRegion(rng.normal(0.5, 0.03, (100, 1)), (site < MEASURED) / NOISE)
    return source, points, region


def test_an_emulator_on_knots_has_the_exact_moments(case):
    source, points, region = case
    exact, quick = (source.layout(points, replace(region, n_measured=n)) for n in (None, MEASURED))
    assert quick.terms[0].size < points.n_sites / 2
    variances = []
    for theta in 0.46, 0.5, 0.53:
        (mean, wanted), (found_mean, found) = (
            dense(own, {"theta": np.array([theta])}) for own in (exact, quick)
        )
        np.testing.assert_allclose(found_mean, mean, atol=1e-8)
        sd = np.sqrt(wanted.diagonal())
        known = slice(MEASURED * OUTPUTS)
        error = np.abs(found - wanted) / np.outer(sd, sd)
        assert error[known, known].max() < 1e-3
        assert error.max() < 0.03
        variances.append((found.diagonal(), wanted.diagonal()))
    np.testing.assert_allclose(*np.mean(variances, axis=0), rtol=0.02)


def test_draws_through_an_emulators_knots_follow_the_dense_conditional(case):
    source, points, region = case
    values = {"theta": np.array([0.52])}
    n = MEASURED * OUTPUTS
    count = 2000
    mean, covariance = dense(source.layout(points, region), values)
    y = mean[:n] + np.sqrt(covariance.diagonal()[:n])
    gain = np.linalg.solve(covariance[:n, :n] + NOISE * np.eye(n), covariance[:n]).T
    mean = mean + gain @ (y - mean[:n])
    covariance = covariance - gain @ covariance[:n]

    noise = Errors(np.arange(n), points.site[:n], np.zeros(n, dtype=int), np.ones(n), [])
    layout = source.layout(points, replace(region, n_measured=MEASURED))
    predictor = Predictor(noise, y, points.site, [replace(layout, limits=None)])
    [draws] = predictor.draw([values] * count, np.full((count, 1), NOISE), np.random.default_rng(0))
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=1) - mean) / sd).max() < 0.1
    assert np.abs((np.cov(draws) - covariance) / np.outer(sd, sd)).max() < 0.15


def test_too_few_knots_for_an_emulator_keep_its_variances_and_warn(case, monkeypatch):
    source, points, region = case
    monkeypatch.setattr(new_sites, "MOST_NEW_KNOTS", 0)
    region, values = replace(region, theta=region.theta[:1]), {"theta": region.theta[0]}
    monkeypatch.setattr(inducing, "_NOTICEABLE", 0.01)
    with pytest.warns(UserWarning, match="too much detail"):
        quick = source.layout(points, replace(region, n_measured=MEASURED))
    found, wanted = (dense(own, values)[1] for own in (quick, source.layout(points, region)))
    np.testing.assert_allclose(found.diagonal(), wanted.diagonal(), rtol=1e-2)


def grid_moments(code, controls, lengthscale, **options):
    """A grid's conditional covariance, from a draw for each normal, and the dense one."""
    sites = np.random.default_rng(0).random((150, controls))
    index = np.array([[0.0], [0.7]])
    site = np.array([0, 0, 1, 2, 3])
    output = np.array([0, 1, 1, 0, 1])
    known = np.linspace(-1, 1, len(site))
    process = grid_process.GridProcess(Kernel(code, 1.9), sites, index, site, output, **options)
    # The last draw has no normals, and is the mean.
    count = 2 * len(sites) + 1
    units = np.eye(count, count - 1)
    draws = process.draw(
        np.full((count, 1), 2.0),
        np.tile([*[lengthscale] * controls, 1.0], (count, 1)),
        np.tile(known, (count, 1)),
        SimpleNamespace(standard_normal=units.reshape),
    )[:, 0]
    by_site = correlation(code, np.full(controls, 1 / lengthscale), sites, sites)
    prior = 4 * np.kron(by_site, correlation(code, np.ones(1), index, index))
    at = 2 * site + output
    gain = np.linalg.solve(prior[np.ix_(at, at)], prior[at]).T
    np.testing.assert_allclose(draws[-1], gain @ known, atol=1e-4)
    root = draws[:-1] - draws[-1]
    return root.T @ root, prior - gain @ prior[at]


@pytest.mark.parametrize(("code", "controls"), [(GAUSSIAN, 1), (MATERN52, 1), (MATERN32, 3)])
def test_a_discrepancy_at_many_new_sites_is_the_dense_conditional(code, controls):
    found, wanted = grid_moments(code, controls, 0.3)
    np.testing.assert_allclose(found.diagonal(), wanted.diagonal(), atol=1e-6)
    np.testing.assert_allclose(found, wanted, atol=1e-3 * wanted.max())


def test_too_few_knots_for_a_discrepancy_keep_its_variances_and_warn(monkeypatch):
    monkeypatch.setattr(grid_process, "MOST_NEW_KNOTS", 10)
    with pytest.warns(UserWarning, match="too much detail"):
        found, wanted = grid_moments(MATERN52, 2, 0.1)
    np.testing.assert_allclose(found.diagonal(), wanted.diagonal(), atol=1e-6)
    np.testing.assert_allclose(*grid_moments(MATERN52, 2, 0.1, is_exact=True), atol=1e-6)


def test_an_emulator_takes_no_knots_unless_they_are_allowed(case):
    source, points, region = case
    region = replace(region, n_measured=MEASURED, allowed=frozenset())
    layout = source.layout(points, region)
    assert layout.terms[0].size == points.n_sites
    assert not layout.approximations


@pytest.mark.parametrize("count", [1, 6])
def test_a_product_adds_to_each_draw(count):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((7, 5), density=0.3, rng=rng, format="csr")
    x = rng.random((count, 5))
    (out, scale) = rng.random((2, count, 7))
    wanted = out + scale * (x @ matrix.toarray().T)
    Product(matrix).add(out, x, scale)
    np.testing.assert_allclose(out, wanted)
