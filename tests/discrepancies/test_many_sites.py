"""GP discrepancies and emulators' errors through knots among the sites, against dense algebra."""

import pickle
from dataclasses import replace

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.facade import core
from pmcalib.discrepancies.gasp import part, resolution
from pmcalib.discrepancies.kernel import Kernel
from pmcalib.emulators.many_sites import knots
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.warp import Warp
from pmcalib.model.member import Member
from pmcalib.model.recipe import Recipe
from tests.discrepancies.gasp_support import (
    assert_gradient,
    assert_moments,
    correlation,
    declared,
    default_scaling,
    log_density,
    scaled,
    unstarted,
)
from tests.support import posterior_at

BOUNDS = {"a": (0, 2), "b": (0, 1)}
QUIET = {"progressbar": False}
VALUES = {
    "theta": np.array([1.1, 0.4]),
    "noise_sd": np.array(0.06),
    "discrepancy_sd": np.array(0.3),
}
TIMES = np.linspace(0, 1, 4)


def function(x, theta):
    return theta[..., 0] * np.sin(4 * x[:, 0]) + np.exp(theta[..., 1] * x[:, -1])


def curves(x, theta):
    return function(x, theta)[:, None] * np.cos(theta[..., 1:] * TIMES * 2) + 3


SIMULATOR = pc.Simulator(function, bounds=BOUNDS)


def measure(n, controls=1, noise=0.05, fine=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, controls))
    discrepancy = 0.3 * np.cos(7 * x[:, 0]) + fine * np.sin(250 * x[:, 0])
    return x, function(x, np.array([1, 0.5])) + discrepancy + rng.normal(0, noise, n)


def calibration_of(model):
    return model["y"].owner.op.calibration


def n_knots(model):
    return [t.size for t in calibration_of(model).likelihood.terms if t.basis is not None]


@pytest.fixture
def few_are_many(monkeypatch):
    for module in part, knots:
        monkeypatch.setattr(module, "MOST_EXACT_SITES", 30)


@pytest.mark.parametrize("kind", [pc.GaSP, pc.SGaSP])
@pytest.mark.parametrize(("controls", "count", "error"), [(1, 40, 0.01), (2, 119, 0.01)])
def test_the_density_is_nearly_the_dense_one(kind, controls, count, error):
    x, y = measure(120, controls)
    model = unstarted(SIMULATOR, pc.FieldData(x=x, y=y), kind(n_site_knots=count))
    assert n_knots(model) == [count]
    lengthscales = np.full(controls, 0.6)
    scaling = default_scaling(x, len(x), lengthscales, 0.3, 0.06) if kind is pc.SGaSP else None
    covariance = 0.3**2 * scaled(x, x, lengthscales, scaling) + 0.06**2 * np.eye(len(x))
    expected = stats.multivariate_normal(function(x, VALUES["theta"]), covariance).logpdf(y)
    found = log_density(model, **VALUES, discrepancy_lengthscale=lengthscales)
    assert found == pytest.approx(expected, abs=error)
    assert_gradient(model, 1e-4)


def test_the_switch_is_by_size_and_keeps_the_fingerprint():
    for n, count, expected in (500, None, []), (501, None, [64]), (501, 501, []):
        x, y = measure(n)
        recipes = [
            Recipe.of([Member.bind(SIMULATOR, pc.FieldData(x=x, y=y), pc.GaSP(n_site_knots=own))])
            for own in (count, n)
        ]
        models = [*map(declared, recipes)]
        assert n_knots(models[0]) == expected
        assert list(models[0].named_vars) == list(models[1].named_vars)
        np.testing.assert_array_equal(
            *(
                own.fingerprint(calibration_of(m).fixed)
                for own, m in zip(recipes, models, strict=True)
            )
        )


@pytest.mark.parametrize("noise", [0.05, 1e-4])
def test_predictions_have_the_dense_moments_far_away_and_beside_a_wide_trend(noise):
    x, y = measure(150, noise=noise)
    priors = {"noise_sd": noise, "discrepancy_sd": 0.3, "discrepancy_lengthscale": 0.7}
    field = pc.FieldData(x=x, y=y)
    model = unstarted(SIMULATOR, field, pc.GaSP(n_site_knots=140), "constant", priors)
    z = np.vstack([x, [[0.31], [1.2], [1.25], [4.0]]])
    at = [0, 1, 150, 151, 152, 153]
    posterior = posterior_at(model, theta=VALUES["theta"])
    draws = pc.predict(posterior, model=model, x=z[at], draws=300, random_seed=0, **QUIET)

    prior = 0.3**2 * correlation(z, z, 0.7) + 1e2
    gain = np.linalg.solve(prior[:150, :150] + noise**2 * np.eye(150), prior[:150, at]).T
    mean = function(z, VALUES["theta"])
    expected = mean[at] + gain @ (y - mean[:150]), prior[np.ix_(at, at)] - gain @ prior[:150, at]
    assert_moments(draws["reality"].to_numpy().reshape(300, -1), *expected)


def test_knots_find_a_pattern_that_the_first_ones_miss(few_are_many, monkeypatch):
    def noise_at_the_mode():
        field = pc.FieldData(x=x, y=y)
        priors = {"theta": [1, 0.5]}
        model = pc.calibration_model(SIMULATOR, field, discrepancy=pc.GaSP(), priors=priors)
        return pc.fit_map(model, restarts=1, random_seed=0)["posterior"]["noise_sd"].item()

    x, y = measure(400, fine=0.3, noise=0.15)
    assert noise_at_the_mode() == pytest.approx(0.15, rel=0.15)  # a smooth fit leaves 0.26
    monkeypatch.setattr(resolution, "_MOST", 40)
    x, y = measure(400, fine=0.3)
    with pytest.warns(UserWarning, match="finer detail than its .* `n_site_knots`"):
        noise_at_the_mode()


@pytest.mark.parametrize(
    ("squares", "size", "is_exact", "again"),
    [(20.0, 1.0, True, False), (20.0, 1.5, True, True), (2000.0, 1.0, False, False)],
)
def test_a_faint_discrepancy_at_few_sites_stays_exact(squares, size, is_exact, again):
    places = np.linspace(0, 1, 600)[:, None]
    first = resolution.Resolution(Kernel(2, 1.9), places, np.zeros(600, int), np.ones(1), None)
    residuals = size * (-1.0) ** np.arange(600)[None]
    fit = resolution.Fit(0.0, np.ones(1), np.ones(600), squares, residuals)
    refined, search_again = first.with_first_knots().refine(fit)
    assert search_again == again
    assert (refined.knots is None) == is_exact


@pytest.mark.parametrize("log_density", [-50.0, 50.0])
def test_a_trial_of_short_lengthscales_is_kept_only_if_its_mode_is_no_worse(log_density):
    places = np.linspace(0, 1, 2000)[:, None]
    first = resolution.Resolution(Kernel(2, 1.9), places, np.zeros(2000, int), np.ones(1), None)
    smooth = resolution.Fit(0.0, np.ones(1), np.ones(2000), 1e4, np.sin(900 * places.T))
    trial, search_again = first.with_first_knots().refine(smooth)
    assert search_again
    assert len(trial.knots) == 256
    assert trial.start < 0.01

    unlike = (-1.0) ** np.arange(2000)[None]
    fine = resolution.Fit(log_density, np.array([0.1]), np.ones(2000), 1e4, unlike)
    final, search_again = trial.refine(fine)
    is_worse = log_density < 0
    assert search_again == is_worse
    assert final.start == (smooth if is_worse else fine).lengthscales
    assert not final.is_coarse
    assert final.refine(smooth) == (final, False)


def fit(kind, simulate, **options):
    rng = np.random.default_rng(0)
    x = rng.random((30, 1))
    t = rng.random((30, 2)) * [2, 1]
    index = {"index": TIMES} if simulate is curves else {}
    runs = pc.Ensemble(x=x, t=t, y=simulate(x, t), bounds=BOUNDS, **index)
    return kind.fit(runs, **{"transform": None, "warp": None} | options)


@pytest.mark.parametrize(
    ("kind", "simulate", "options"),
    [
        (pc.GPEmulator, function, {}),
        (pc.GPEmulator, curves, {"transform": "log", "align": None}),
        (pc.PPGaSPEmulator, function, {"nugget": 1e-3}),
        (pc.PPGaSPEmulator, curves, {}),
    ],
)
def test_an_emulators_error_keeps_its_correlation_and_nugget(kind, simulate, options, monkeypatch):
    emulator = fit(kind, simulate, **options)
    x = np.random.default_rng(1).random((60, 1))
    index = {"index": TIMES} if simulate is curves else {}
    field = pc.FieldData(x=x, y=simulate(x, np.array([1, 0.5])), **index)
    points = Member.bind(emulator, field).problem.points
    theta = np.array([1, 0.5]) + np.random.default_rng(2).normal(0, 0.03, (5, 2))
    region = PosteriorRegion(theta, np.full(len(points), 1e6))
    found = []
    for most in 500, 30:
        monkeypatch.setattr(knots, "MOST_EXACT_SITES", most)
        layout = core(emulator).layout(points, region)
        moments = layout.moments({"theta": theta[4]})
        moving = iter(moments.loadings)
        total = np.zeros((len(points),) * 2)
        for term, own in zip(layout.terms, moments.covariances, strict=True):
            loadings = np.ravel(next(moving))[None] if term.n_moving else np.empty((1, 0))
            dense = term.spread(np.eye(term.n_latent), loadings).reshape(len(points), -1, term.size)
            blocks = np.broadcast_to(
                join([own]).reshape(-1, *[term.size] * 2), (term.n_blocks, term.size, term.size)
            )
            total += np.einsum("abi,bij,cbj->ac", dense, blocks, dense, optimize=True)
        found.append((layout.mean(moments), total))
    assert layout.terms[0].size < 50
    assert f"from {layout.terms[0].size} of the 60 measured sites; that" in str(
        layout.approximations[0]
    )
    np.testing.assert_allclose(found[1][0], found[0][0], atol=1e-7)
    # Beside the noise and the error itself, what differs is small in every direction.
    root = np.linalg.inv(np.linalg.cholesky(found[0][1] + 1e-6 * np.eye(len(points))))
    assert np.linalg.norm(root @ (found[1][1] - found[0][1]) @ root.T, 2) < 0.3
    assert_gradient(unstarted(emulator, field, pc.GaSP(n_site_knots=12)), 1e-3)


def mixed_inputs():
    emulator = core(fit(pc.GPEmulator, function))
    warp = Warp(low=np.zeros(3), width=np.ones(3), bends=np.zeros(3), mixing=np.eye(3) + 0.1)
    return replace(emulator, domain=replace(emulator.domain, warp=warp))


@pytest.mark.parametrize("name", ["mixed inputs", "custom", "variables"])
def test_other_sources_give_the_density_that_they_do_below_the_switch(name, monkeypatch):
    (x, y) = measure(48)
    values = VALUES | {"discrepancy_lengthscale": [0.5]}
    field = pc.FieldData(x=x, y=y)
    if name == "variables":
        source = pc.Simulator(
            lambda *at: {"u": curves(*at), "v": 2 * curves(*at)}, bounds=BOUNDS, index=TIMES
        )
        y = curves(x, np.array([1, 0.5])) + np.random.default_rng(0).normal(0, 0.05, (48, 4))
        field = pc.FieldData(x=x, y={"u": y, "v": 2 * y}, index=TIMES)
        values |= {"noise_sd": [0.05, 0.1], "discrepancy_sd": [0.3, 0.5]}
        values["discrepancy_index_lengthscale"] = [1.0]
    elif name == "custom":
        source = pc.CustomEmulator(
            lambda x, t: (function(x, t), 0.02 + 0.01 * t[:, 0]),
            bounds=BOUNDS,
            controls={"x0": (0, 1)},
        )
    else:
        source = mixed_inputs()
    exact = log_density(unstarted(source, field, pc.SGaSP(), "constant"), **values)
    for module in part, knots:
        monkeypatch.setattr(module, "MOST_EXACT_SITES", 30)
    model = unstarted(source, field, pc.SGaSP(), "constant")
    assert n_knots(model)
    assert log_density(model, **values) == pytest.approx(exact, abs=0.01)
    assert_gradient(model, 2e-3)


def variants():
    x, y = measure(40)
    rng = np.random.default_rng(0)
    gasp = pc.GaSP(n_site_knots=16)
    plain = pc.FieldData(x=x, y=y)
    twice = pc.FieldData(x=np.vstack([x, x[:9]]), y=np.append(y, y[:9] + rng.normal(0, 0.05, 9)))
    values = (
        curves(x, np.array([1, 0.5])) + 0.3 * np.cos(5 * x + TIMES) + rng.normal(0, 0.05, (40, 4))
    )
    curved = (
        pc.Simulator(curves, bounds=BOUNDS, index=TIMES),
        pc.FieldData(x=x, y=values, index=TIMES),
    )
    more = pc.GaSP(n_site_knots=60)
    fixed = {"discrepancy_sd": 0.3, "discrepancy_lengthscale": 0.4}
    bias = {"measurement_bias_sd": 0.05, "measurement_bias_lengthscale": 0.5}

    def model(source=SIMULATOR, field=plain, discrepancy=gasp, **options):
        return pc.calibration_model(source, field, discrepancy=discrepancy, **options)

    def sources(**options):
        other = pc.FieldData(x=x[::-1] * 0.99, y=y[::-1] + rng.normal(0, 0.03, 40))
        both = {"one": (SIMULATOR, plain), "two": (SIMULATOR, other)}
        return pc.multi_source_model(both, discrepancy=pc.SGaSP(n_site_knots=30), **options)

    return {
        "replicates": lambda: model(field=twice, trend="linear"),
        "orthogonal": lambda: model(discrepancy=pc.GaSP(n_site_knots=16, orthogonal=True)),
        "outliers": lambda: model(noise=pc.Noise(nu=4, relative=True), priors=fixed),
        "autocorrelated": lambda: model(*curved, more, noise=pc.Noise(autocorrelated=True)),
        "emulator": lambda: model(fit(pc.GPEmulator, function)),
        "varying": lambda: model(field=twice, priors={"a": pc.Varying(), "b": 0.5} | fixed),
        "sources": lambda: sources(measurement_bias=gasp, priors=fixed | bias),
    }


@pytest.mark.parametrize("name", variants())
def test_it_combines_with_the_other_features(name, few_are_many):
    model = pickle.loads(cloudpickle.dumps(variants()[name]()))
    assert n_knots(model)
    mode = pc.fit_map(model, restarts=1) if name != "varying" else None
    if mode is None:
        mode = pm.sample_prior_predictive(
            4, model=model, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        mode["posterior"] = mode["prior"]
    prediction = pc.predict(mode, model=model, draws=20, random_seed=0, **QUIET)
    assert np.isfinite(prediction["observation"]).all()
    if name not in ("varying", "sources"):
        reality = prediction["reality"].mean(["chain", "draw"]).to_numpy().ravel()
        assert np.std(reality - calibration_of(model).y[: len(reality)]) < 0.08
        far = pc.predict(mode, model=model, x=[0.5], draws=20, random_seed=0, **QUIET)
        assert 0 < far["reality"].std("draw").max() < 0.05
