"""A discrepancy reports the knots that it takes, and `approximate=False` turns them off."""

import re

import numpy as np
import pytest
from scipy import stats

import pmcalib as pc
from tests.discrepancies.gasp_support import (
    assert_moments,
    correlation,
    default_scaling,
    log_density,
    scaled,
)
from tests.support import posterior_at, set_memory

SD = 0.3
NOISE = 0.05
LENGTH = 0.2
FIXED = {"noise_sd": NOISE, "discrepancy_sd": SD, "discrepancy_lengthscale": LENGTH}
GRID = np.linspace(0, 1, 90)


def problem(kind):
    """A simulator that is 0 at theta = 0, its field data, fixed values, and each cell's inputs."""
    rng = np.random.default_rng(0)
    if kind == "sites":
        z = rng.random((520, 1))
        y = SD * np.cos(7 * z[:, 0]) + rng.normal(0, NOISE, len(z))
        simulator = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (-2, 2)})
        return simulator, pc.FieldData(x=z, y=y), FIXED, z, y
    sites = np.linspace(0.1, 0.9, 6)
    z = np.column_stack([np.repeat(sites, len(GRID)), np.tile(GRID, len(sites))])
    y = SD * np.cos(7 * z[:, 0] + 5 * z[:, 1]) + rng.normal(0, NOISE, len(z))
    simulator = pc.Simulator(lambda x, t: t[0] * x * GRID, bounds={"a": (-2, 2)}, index=GRID)
    field = pc.FieldData(x=sites, y=y.reshape(len(sites), -1), index=GRID)
    return simulator, field, FIXED | {"discrepancy_index_lengthscale": LENGTH}, z, y


def build(kind, discrepancy, **options):
    simulator, field, fixed, *_ = problem(kind)
    options.setdefault("priors", fixed)
    return pc.calibration_model(simulator, field, discrepancy=discrepancy, **options)


def calibration_of(model):
    return model["y"].owner.op.calibration


@pytest.mark.parametrize("kind", ["sites", "curves"])
@pytest.mark.parametrize("discrepancy", [pc.GaSP, pc.SGaSP])
def test_the_exact_density_is_the_dense_gaussians(kind, discrepancy):
    *_, z, y = problem(kind)
    model = build(kind, discrepancy(), approximate=False)
    assert not calibration_of(model).plan.approximations
    scaling = default_scaling(z, len(z), LENGTH, SD, NOISE) if discrepancy is pc.SGaSP else None
    covariance = SD**2 * scaled(z, z, LENGTH, scaling) + NOISE**2 * np.eye(len(z))
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert log_density(model, theta=[0]) == pytest.approx(expected, abs=1e-7)


def test_the_exact_form_predicts_as_the_dense_gaussian_at_many_new_sites():
    *_, z, y = problem("sites")
    model = build("sites", pc.GaSP(), approximate=False)
    new = np.linspace(0.5, 1.5, 140)[:, None]
    posterior = posterior_at(model, theta=[0.0])
    draws = pc.predict(posterior, model=model, x=new, draws=150, random_seed=0, progressbar=False)
    cross = SD**2 * correlation(z, new, LENGTH)
    gain = np.linalg.solve(SD**2 * correlation(z, z, LENGTH) + NOISE**2 * np.eye(len(z)), cross).T
    covariance = SD**2 * correlation(new, new, LENGTH) - gain @ cross
    assert_moments(draws["discrepancy"].to_numpy().reshape(150, -1), gain @ y, covariance)


def test_the_exact_form_has_the_same_priors():
    fixed = {"noise_sd": NOISE, "discrepancy_sd": SD, "discrepancy_lengthscale": LENGTH}
    lengthscales = [
        posterior_at(
            build("curves", pc.GaSP(), priors=fixed | {"a": 0.0}, approximate=approximate),
            discrepancy_log_terms=[-1.0],
        )["posterior"]["discrepancy_index_lengthscale"].item()
        for approximate in (True, False)
    ]
    assert lengthscales[0] == pytest.approx(lengthscales[1], rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "words"),
    [("sites", r"from \d+ of its 520 sites"), ("curves", "41 knots along the output index")],
)
def test_the_reported_error_is_that_of_the_interpolation(kind, words):
    *_, z, _ = problem(kind)
    calibration = calibration_of(build(kind, pc.GaSP()))
    [sentence] = map(str, calibration.plan.approximations)
    assert re.search(words, sentence)
    percent, in_noise_sds = re.search(r"misses (\S+)% .* or (\S+) noise sds", sentence).groups()

    [term] = calibration.likelihood.terms
    weights = term.spread(np.eye(term.n_latent), np.empty((1, 0)))
    # The knots are the cells that read one latent value alone.
    knots = [np.abs(weights - unit).sum(axis=1).argmin() for unit in np.eye(term.size)]
    error = np.eye(len(z))
    error[:, knots] -= weights
    share = np.mean(np.diag(error @ correlation(z, z, LENGTH) @ error.T))
    assert float(percent) == pytest.approx(100 * share, rel=0.05)
    assert float(in_noise_sds) == pytest.approx(np.sqrt(share) * SD / NOISE, rel=0.08)


@pytest.mark.parametrize(("kind", "argument"), [("sites", "n_site_knots"), ("curves", "n_knots")])
def test_a_number_of_knots_is_refused(kind, argument):
    with pytest.raises(ValueError, match=f"`{argument}=40` .* `approximate=False`"):
        build(kind, pc.GaSP(**{argument: 40}), approximate=False)


def test_the_memory_guard_names_the_argument(monkeypatch):
    set_memory(monkeypatch, 1.2e7)
    with pytest.raises(MemoryError, match=r"520 latent values.*`approximate=False`"):
        build("sites", pc.GaSP(), approximate=False)
