"""GaSP and S-GaSP discrepancies against dense formulas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.discrepancies.gasp.index_knots import place_knots
from pmcalib.discrepancies.gasp.robust_prior import jointly_robust
from tests.discrepancies.gasp_support import (
    FACTORS,
    assert_gradient,
    assert_moments,
    correlation,
    default_scaling,
    log_density,
    scaled,
    unstarted,
)
from tests.support import evaluate, flat_posterior, posterior_at

RNG = np.random.default_rng(3)
SITES = RNG.random((7, 2)) * [3, 40]
X = SITES[np.repeat(np.arange(7), [1, 3, 2, 1, 4, 1, 2])]
Y = X[:, 0] + np.sin(X[:, 1] / 10) + RNG.normal(0, 0.2, len(X))
WEIGHTS = RNG.uniform(0.3, 4, len(X))
LINE = pc.Simulator(lambda x, theta: theta[0] * x[:, 0], bounds={"slope": (0, 3)})
LENGTHS = np.array([1.3, 22.0])
VALUES = {"theta": [1.1], "discrepancy_sd": 0.7, "discrepancy_lengthscale": LENGTHS}


def curves(grid):
    return pc.Simulator(lambda x, t: t[0] * x * np.sin(grid), bounds={"a": (0, 3)}, index=grid)


def cells(sites, grid):
    return np.column_stack([np.repeat(sites, len(grid)), np.tile(grid, len(sites))])


@pytest.mark.parametrize("kernel", FACTORS)
@pytest.mark.parametrize("scaling", [None, "default", 30.0, 1e-9])
def test_likelihood_with_weights_and_unequal_replicates(kernel, scaling):
    discrepancy = pc.GaSP(kernel=kernel)
    if scaling:
        discrepancy = pc.SGaSP(kernel=kernel, scaling=None if scaling == "default" else scaling)
    model = unstarted(LINE, pc.FieldData(x=X, y=Y, weights=WEIGHTS), discrepancy)
    if scaling == "default":
        scaling = default_scaling(SITES, len(X), LENGTHS, 0.7, 0.3 / stats.gmean(WEIGHTS) ** 0.5)
    covariance = 0.49 * scaled(X, SITES, LENGTHS, scaling, kernel) + np.diag(0.09 / WEIGHTS)
    expected = stats.multivariate_normal(1.1 * X[:, 0], covariance).logpdf(Y)
    assert log_density(model, noise_sd=0.3, **VALUES) == pytest.approx(expected, abs=1e-9)
    assert model["y"].owner.op.likelihood.cores.largest_group == len(SITES)


@pytest.mark.parametrize("discrepancy", [pc.GaSP(), pc.SGaSP(), pc.SGaSP(scaling=3.0)], ids=repr)
@pytest.mark.parametrize("n", [7, 140])
def test_gradient(discrepancy, n):
    x = np.random.default_rng(n).random((n, 2))
    assert_gradient(unstarted(LINE, pc.FieldData(x=x, y=np.sin(5 * x[:, 1])), discrepancy))


@pytest.mark.parametrize(("shape", "rate"), [(1.5, 1.0), (4.0, 0.3)])
def test_jointly_robust_prior_is_the_papers_and_can_be_drawn(shape, rate):
    dist = jointly_robust(shape, rate, np.zeros(3))
    logs = np.array([-0.3, 0.4, -2.0])
    total = np.exp(logs).sum()
    # A Gamma total, flat shares of density 2, and the Jacobian from the logarithms.
    expected = stats.gamma(shape, scale=1 / rate).logpdf(total) + np.log(2 / total**2) + logs.sum()
    assert evaluate(pm.logp(dist, logs))[0] == pytest.approx(expected)
    terms = np.exp(pm.draw(dist, 2000, random_seed=0, mode="FAST_COMPILE"))
    assert stats.kstest(terms.sum(axis=1), stats.gamma(shape, scale=1 / rate).cdf).pvalue > 1e-3
    assert stats.kstest(terms[:, 0] / terms.sum(axis=1), stats.beta(1, 2).cdf).pvalue > 1e-3


def test_the_prior_that_a_sampler_sees_integrates_to_one():
    with pm.Model() as model:
        model.register_rv(jointly_robust(2.5, 0.3, np.full(1, 0.7)), "terms")
    objective = flat_posterior(model)
    mass = sum(np.exp(-objective(np.array([z]))[0]) for z in np.arange(-15, 15, 0.25)) / 4
    assert mass == pytest.approx(1)
    assert objective.evaluator([model["terms"]])(objective.centre)[0] == pytest.approx(0.7)


def test_terms_of_the_prior_give_the_natural_parameters():
    model = unstarted(LINE, pc.FieldData(x=X, y=Y), pc.GaSP())
    terms = np.array([0.2, 0.5, 0.04])
    found = posterior_at(model, theta=[1], noise_sd=0.3, discrepancy_log_terms=np.log(terms))
    lengthscales = np.ptp(SITES, axis=0) * 7**-0.5 / terms[:2]
    np.testing.assert_allclose(found.posterior["discrepancy_lengthscale"][0, 0], lengthscales)
    assert found.posterior["discrepancy_sd"].item() == pytest.approx(1.5)


def test_priors_fix_or_replace_hyperparameters():
    field = pc.FieldData(x=pd.DataFrame(X, columns=["u", "v"]), y=Y)
    fixed = {"discrepancy_lengthscale": {"v": 22.0, "u": 1.3}}
    model = unstarted(LINE, field, pc.SGaSP(), priors=fixed)
    assert model["discrepancy_log_terms"].type.shape == (1,)
    expected = log_density(unstarted(LINE, field, pc.SGaSP()), noise_sd=0.3, **VALUES)
    assert log_density(model, theta=[1.1], noise_sd=0.3, discrepancy_sd=0.7) == expected
    with pm.Model() as model:
        own = pm.HalfNormal("own")
        pc.sgasp_model(LINE, field, priors=fixed | {"discrepancy_sd": own})
    assert [rv.name for rv in model.free_RVs] == ["own", "theta", "noise_sd"]


@pytest.mark.parametrize("noise", ["weights", "noise_sd"])
def test_units_and_offsets_change_no_conclusion(noise):
    def in_units(unit, offset):
        simulator = pc.Simulator(
            lambda x, t: unit * (t[0] * (x[:, 0] * unit - offset) + offset), bounds={"a": (0, 3)}
        )
        given = WEIGHTS / unit**2 if noise == "weights" else 0.2 * unit / WEIGHTS**0.5
        field = pc.FieldData(x=(X + offset) / unit, y=unit * (Y + offset), **{noise: given})
        model = unstarted(simulator, field, pc.SGaSP())
        flat = flat_posterior(model)
        point = flat.centre + 0.3
        names = "theta", "discrepancy_sd", "discrepancy_lengthscale"
        theta, sd, lengthscales = flat.evaluator([model[name] for name in names])(point)
        return [*theta, sd / unit, *lengthscales * unit, *flat(point)[1]]

    np.testing.assert_allclose(in_units(1e9, 1e4), in_units(1, 0), rtol=1e-6)


@pytest.mark.parametrize("kind", [pc.GaSP, pc.SGaSP])
def test_prediction_over_sites_and_outputs(kind):
    grid = np.linspace(0, 3, 5)
    sites = np.array([0.5, 1.0, 2.0])
    new = np.array([1.0, 1.4, 3.0])
    measured = cells(sites, [0.0, 1.0, 2.25])
    rng = np.random.default_rng(0)
    y = rng.normal(size=9)
    y[4] = np.nan
    field = pc.FieldData(x=sites, y=y.reshape(3, 3), index=[0, 1, 2.25], noise_sd=0.3)
    priors = {"a": 0.0, "discrepancy_sd": 0.8, "discrepancy_lengthscale": 0.9}
    model = unstarted(curves(grid), field, kind(), priors=priors)
    posterior = posterior_at(model, discrepancy_log_terms=[np.log(2.25 / 8**0.5 / 1.6)])
    found = pc.predict(posterior, model=model, x=new, draws=6000, random_seed=1)

    measured = measured[~np.isnan(y)]
    y = y[~np.isnan(y)]
    lengths = np.array([0.9, 1.6])
    scaling = default_scaling(measured, 8, lengths, 0.8, 0.3) if kind is pc.SGaSP else None
    k = 0.64 * scaled(np.vstack([measured, cells(new, grid)]), measured, lengths, scaling)
    gain = k[8:, :8] @ np.linalg.inv(k[:8, :8] + 0.09 * np.eye(8))
    draws = found["discrepancy"].values.reshape(6000, -1)
    assert_moments(draws, gain @ y, k[8:, 8:] - gain @ k[:8, 8:])
    assert (found["observation"] - found["reality"]).std() == pytest.approx(0.3, rel=0.02)
    again = pc.predict(posterior, model=model, x=new, draws=6000, random_seed=1)
    assert again.identical(found)


def test_knots_keep_long_curves_small_and_accurate():
    grid = np.linspace(0, 3, 400)
    sites = np.array([0.5, 1.0])
    z = cells(sites, grid)
    lengths = np.array([0.9, 1.0])
    y = np.cos(2 * z[:, 1]) * z[:, 0] + np.random.default_rng(0).normal(0, 0.1, 800)
    field = pc.FieldData(x=sites, y=y.reshape(2, -1), index=grid)
    model = unstarted(curves(grid), field, pc.GaSP())
    assert model["y"].owner.op.likelihood.cores.largest_group == 128
    k = correlation(z, z, lengths)
    covariance = k + 0.01 * np.eye(800)
    values = {"discrepancy_lengthscale": [0.9], "discrepancy_index_lengthscale": [1.0]}
    found = log_density(model, theta=[0], noise_sd=0.1, discrepancy_sd=1, **values)
    expected = -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1])
    assert found == pytest.approx(expected / 2, abs=0.02)

    model = unstarted(curves(grid), field, pc.GaSP(), priors=values | {"discrepancy_sd": 1})
    posterior = posterior_at(model, theta=[0], noise_sd=0.1)
    mean = pc.predict(posterior, model=model, x=[0.7], draws=200, random_seed=0)["reality"][0, :, 0]
    exact = correlation(cells([0.7], grid), z, lengths) @ np.linalg.solve(covariance, y)
    assert np.all(np.abs(mean.mean("draw") - exact) < 4.5 * mean.std("draw") / 200**0.5)


def test_scattered_outputs_stay_exact_when_knots_would_cost_more():
    rng = np.random.default_rng(0)
    y = list(rng.normal(size=(130, 2)))
    index = list(np.sort(rng.uniform(0, 3, (130, 2))))
    field = pc.FieldData(x=rng.random(130), y=y, index=index)
    model = unstarted(curves(np.linspace(0, 3, 9)), field, pc.GaSP())
    assert model["y"].owner.op.likelihood.terms[0].size == 260


def test_too_few_knots_get_a_warning():
    grid = np.linspace(0, 3, 100)
    y = np.sin(7 * grid) + np.random.default_rng(0).normal(0, 0.05, 100)
    field = pc.FieldData(x=[1.0], y=[y], index=grid, noise_sd=0.05)
    misfit = pytest.warns(UserWarning, match="misses the field data")
    with misfit, pytest.warns(UserWarning, match="Raise `n_knots`"):
        pc.sgasp_model(curves(grid), field, discrepancy=pc.GaSP(n_knots=8))
    pc.sgasp_model(curves(grid), field, discrepancy=pc.GaSP(n_knots=30))


def test_knots_reproduce_cubics_on_images_and_stay_tame_beside_gaps():
    points = np.random.default_rng(0).random((900, 2))
    knots, read = place_knots(points, 100)
    assert len(knots) == 100
    cubic = lambda z: z[:, 0] ** 3 * z[:, 1] - z[:, 1] ** 2  # noqa: E731
    np.testing.assert_allclose(read @ cubic(knots), cubic(points), atol=1e-12)
    gappy = np.concatenate([np.linspace(0, 1, 203), np.linspace(900, 901, 200)])[:, None]
    knots, read = place_knots(gappy, 12)
    assert abs(read).sum(axis=1).max() <= 3
    np.testing.assert_allclose(read @ knots, gappy, atol=1e-9)


def test_labelled_outputs_are_independent_and_sized_by_their_noise():
    simulator = pc.Simulator(lambda x, t: t * x * [1, 1e6], bounds={"a": (0, 2)}, index=["p", "q"])
    x = np.array([[0.0], [0.4], [1.0]])
    sd = np.array([0.1, 4e4])
    y = pd.DataFrame({"p": [0.1, 0.7, 0.9], "q": [-1e5, 3e5, 1.2e6]})
    model = unstarted(simulator, pc.FieldData(x=x, y=y, noise_sd=sd), pc.GaSP())
    unit = 4 * correlation(x, x, 0.5) + np.eye(3)
    expected = sum(
        stats.multivariate_normal(size * x[:, 0], own**2 * unit).logpdf(y[label])
        for label, size, own in zip("pq", [1, 1e6], sd, strict=True)
    )
    values = {"discrepancy_sd": 2 * stats.gmean(sd), "discrepancy_lengthscale": [0.5]}
    assert log_density(model, theta=[1], **values) == pytest.approx(expected)


def test_each_output_variable_has_its_own_noise_and_discrepancy():
    grid = np.linspace(0, 1, 6)
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 6)[:, None]
    sizes = {"u": 1.0, "v": 1e6, "w": 1.0}
    runs = pc.Ensemble(t=t, y={k: s * np.sin(t + grid) for k, s in sizes.items()}, index=grid)
    emulator = pc.PPGaSPEmulator.fit(runs)
    y = {k: sizes[k] * (np.sin(0.4 + grid) + rng.normal(0, 0.1, 6)) for k in "uv"}
    model = unstarted(emulator, pc.FieldData(y=y, index=grid), pc.SGaSP())
    noise = np.array([0.1, 2e5])
    sd = np.array([0.3, 1e5])
    expected = 0
    z = grid[:, None]
    for name, own_noise, own_sd in zip("uv", noise, sd, strict=True):
        k = own_sd**2 * scaled(z, z, 0.5, default_scaling(z, 6, 0.5, own_sd, own_noise))
        normal = stats.multivariate_normal(
            sizes[name] * np.sin(0.4 + grid), k + own_noise**2 * np.eye(6)
        )
        expected += normal.logpdf(y[name])
    values = {"noise_sd": noise, "discrepancy_sd": sd, "discrepancy_index_lengthscale": [0.5]}
    assert log_density(model, theta=[0.4], **values) == pytest.approx(expected, abs=1e-3)
    assert_gradient(model, 1e-4)

    posterior = posterior_at(model, theta=[0.4], noise_sd=noise, discrepancy_log_terms=[0, 0, 0])
    found = pc.predict(posterior, model=model, index=[0.1, 0.2], draws=500, random_seed=0)
    spread = (found["observation"] - found["reality"]).sel(output=["u", "v"]).std(["draw", "index"])
    np.testing.assert_allclose(spread.values.ravel(), noise, rtol=0.1)
    assert found["reality"].sel(output="w").isnull().all()
    assert found["simulator"].notnull().all()


@pytest.mark.parametrize("kind", [pc.GaSP, pc.SGaSP])
def test_without_any_input_the_discrepancy_is_one_offset(kind):
    y = np.array([1.2, 1.5, 1.1])
    simulator = pc.Simulator(lambda x, theta: theta[0], bounds={"a": (0, 2)})
    model = unstarted(simulator, pc.FieldData(y=y), kind())
    variance = 1 / (1 + 3**0.5 / 0.5) if kind is pc.SGaSP else 1
    expected = stats.multivariate_normal(np.ones(3), variance + 0.25 * np.eye(3)).logpdf(y)
    assert log_density(model, theta=[1], noise_sd=0.5, discrepancy_sd=1) == pytest.approx(expected)
    assert_gradient(model)


def test_categories_have_no_order():
    def fn(x, theta):
        return theta[0] * x["depth"] * np.where(x["soil"] == "clay", 2, 1)

    x = pd.DataFrame({"depth": [1.0, 2, 3, 1.5], "soil": ["clay", "sand", "loam", "clay"]})
    y = np.array([2.1, 2.4, 2.7, 3.3])
    model = unstarted(pc.Simulator(fn, bounds={"a": (0, 2)}), pc.FieldData(x=x, y=y), pc.GaSP())
    z = pd.get_dummies(x).to_numpy(dtype=float)
    normal = stats.multivariate_normal(fn(x, [1]), correlation(z, z, 1.5) + 0.04 * np.eye(4))
    values = {"noise_sd": 0.2, "discrepancy_sd": 1, "discrepancy_lengthscale": [1.5] * 4}
    assert log_density(model, theta=[1], **values) == pytest.approx(normal.logpdf(y))


def test_maximum_likelihood_is_weighted_least_squares():
    model = pc.sgasp_model(
        LINE, pc.FieldData(x=X, y=Y, weights=WEIGHTS), discrepancy=None, trend="constant"
    )
    found = pc.fit_map(model, method="mle", restarts=2).posterior
    line = np.polyfit(X[:, 0], Y, 1, w=WEIGHTS**0.5)
    noise = np.sqrt(np.mean(WEIGHTS * (Y - np.polyval(line, X[:, 0])) ** 2))
    estimates = [found[name].item() for name in ("theta", "trend_coefficients", "noise_sd")]
    np.testing.assert_allclose(estimates, [*line, noise], rtol=1e-4)


def test_a_posterior_from_another_kernel_is_refused():
    field = pc.FieldData(x=X, y=Y)
    fitted = pc.fit_map(pc.sgasp_model(LINE, field), restarts=1)
    with pytest.raises(ValueError, match="different model"):
        pc.predict(fitted, model=pc.sgasp_model(LINE, field, discrepancy=pc.SGaSP(scaling=2)))


@pytest.mark.parametrize(
    "option",
    [{"scaling": 0}, {"prior_shape": -1}, {"prior_rate": "1"}, {"n_knots": 1}, {"kernel": "rbf"}],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        pc.SGaSP(**option)
