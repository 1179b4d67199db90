import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, linalg, optimize, stats

import pmcalib as pc
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import Inputs
from pmcalib.discrepancies.orthogonal.shares import cell_shares
from tests.discrepancies.gasp_support import (
    assert_gradient,
    assert_moments,
    correlation,
    log_density,
    scaled,
    unstarted,
    unstarted_sources,
)
from tests.support import posterior_at

X, TIMES = np.array([0.1, 0.2, 0.5, 0.6, 0.85, 1.0]), np.array([0.5, 1.0, 2.0, 2.5])
BOUNDS, THETA, SD = {"height": (0.5, 4.0), "rate": (0.2, 3.0)}, np.array([2.0, 1.1]), 0.05
HYPER = {"discrepancy_sd": 0.3, "discrepancy_lengthscale": [0.4]}
QUIET = {"random_seed": 0, "progressbar": False}


def decay(x, theta, times=1.0):
    return theta[0] * np.exp(-theta[1] * x * times)


def slopes(x, theta, times=1.0):
    value = decay(x, theta, times)
    return np.column_stack([value / theta[0], -x * times * value])


SCALAR = pc.Simulator(lambda x, theta: decay(x[:, 0], theta), bounds=BOUNDS)
CURVES = pc.Simulator(lambda x, theta: decay(x, theta, TIMES), bounds=BOUNDS, index=TIMES)
Y = np.random.default_rng(0).normal(decay(X, THETA) + 0.2 * np.sin(7 * X), SD)
FIELD = pc.FieldData(x=X, y=Y, noise_sd=SD)


def trapezoid(x):
    weights = np.trapezoid(np.eye(len(x)), x)
    return weights / weights.mean()


def least_squares(residuals, weights, start=THETA):
    return optimize.least_squares(lambda t: weights**0.5 * residuals(t), start, gtol=1e-13).x


def projected(covariance, directions, weights):
    """Without the fit by `directions` to the first cells, which have these `weights`."""
    seen = directions[: len(weights)]
    projection = np.eye(len(covariance))
    projection[:, : len(weights)] -= directions @ np.linalg.solve(
        seen.T * weights @ seen, seen.T * weights
    )
    return projection @ covariance @ projection.T


def normal(residual, covariance, sd=SD):
    density = stats.multivariate_normal(cov=covariance + sd**2 * np.eye(len(residual)))
    return pytest.approx(density.logpdf(residual), abs=2e-3)


def kernel(x, name="matern52"):
    return 0.09 * correlation(x[:, None], x[:, None], 0.4, name)


def assert_predicted(draws, covariance, residual):
    """The `draws` are those of the cells after the measured ones."""
    n = len(residual)
    gain = np.linalg.solve(covariance[:n, :n] + SD**2 * np.eye(n), covariance[:n, n:]).T
    found = draws.values.reshape(draws.sizes["draw"], -1)
    assert_moments(found, gain @ residual, covariance[n:, n:] - gain @ covariance[:n, n:])


BEST = least_squares(lambda t: Y - decay(X, t), trapezoid(X))


def test_a_gp_is_the_dense_projected_gaussian_in_density_loo_and_prediction():
    model = unstarted(SCALAR, FIELD, pc.GaSP(orthogonal=True), priors=HYPER)
    every, residual = np.append(X, [0.0, 0.35, 0.5, 1.2]), Y - decay(X, THETA)
    covariance = projected(kernel(every), slopes(every, BEST), trapezoid(X))
    assert log_density(model, theta=THETA) == normal(residual, covariance[:6, :6])
    idata = posterior_at(model, theta=THETA)
    found = pc.predict(idata, model=model, x=every[6:], draws=2000, **QUIET)
    assert_predicted(found["discrepancy"], covariance, residual)
    at_sites = pc.predict(idata, model=model, draws=5, **QUIET)["discrepancy"].values
    np.testing.assert_allclose(at_sites * trapezoid(X) @ slopes(X, BEST), 0, atol=1e-4)

    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    precision = np.linalg.inv(covariance[:6, :6] + SD**2 * np.eye(6))
    expected = stats.norm(0, np.diag(precision) ** -0.5).logpdf(
        precision @ residual / np.diag(precision)
    )
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, atol=2e-3)


def test_a_scaled_gp_is_projected_after_its_scaling():
    model = unstarted(SCALAR, FIELD, pc.SGaSP(scaling=20, orthogonal=True))
    plain = 0.09 * scaled(X[:, None], X[:, None], 0.4, 20)
    covariance = projected(plain, slopes(X, BEST), trapezoid(X))
    assert log_density(model, theta=THETA, **HYPER) == normal(Y - decay(X, THETA), covariance)
    assert_gradient(model, 1e-4)


@pytest.mark.parametrize("kind", ["basis", "GaSP"])
def test_curves_at_new_sites_and_outputs(kind):
    sites, times, new = X[[0, 2, 3, 5]], TIMES[[0, 1, 3]], np.array([0.3, 0.5])
    x = np.append(np.repeat(sites, 3), np.repeat(new, 4))
    at = np.append(np.tile(times, 4), np.tile(TIMES, 2))
    y = (decay(x, THETA, at) + 0.2 * np.sin(5 * x + at))[:12]
    if kind == "basis":
        groups = {"shift": "constant", "bend": pc.BasisDiscrepancy(TIMES**2, kernel="matern32")}
        discrepancy, priors = pc.BasisDiscrepancy(groups, orthogonal=True), HYPER
        plain = kernel(x, "gaussian")
        plain += kernel(x, "matern32") * np.outer(at**2, at**2) / np.mean(TIMES**4)
    else:
        discrepancy = pc.GaSP(orthogonal=True)
        priors = HYPER | {"discrepancy_index_lengthscale": 0.4}
        plain = kernel(x) * kernel(at) / 0.09
    field = pc.FieldData(x=sites, y=y.reshape(4, 3), index=times, noise_sd=SD)
    model = unstarted(CURVES, field, discrepancy, priors=priors)
    weights = np.kron(trapezoid(sites), trapezoid(times))
    best = least_squares(lambda t: y - decay(x, t, at)[:12], weights)
    covariance = projected(plain, slopes(x, best, at), weights)
    residual = y - decay(x, THETA, at)[:12]
    assert log_density(model, theta=THETA) == normal(residual, covariance[:12, :12])
    found = pc.predict(posterior_at(model, theta=THETA), model=model, x=new, draws=2000, **QUIET)
    assert_predicted(found["discrepancy"], covariance, residual)
    assert_gradient(unstarted(CURVES, field, discrepancy), 1e-4)


@pytest.mark.parametrize("given", [1.5, pm.Uniform.dist(1.4999, 1.5001)], ids=["fixed", "narrow"])
def test_a_parameter_that_cannot_move_is_left_to_the_discrepancy(given):
    model = unstarted(SCALAR, FIELD, pc.GaSP(orthogonal=True), priors={"rate": given})
    covariance = projected(kernel(X), np.exp(-1.5 * X)[:, None], trapezoid(X))
    expected = normal(Y - decay(X, [2.0, 1.5]), covariance)
    assert log_density(model, theta=[2.0, 1.5], **HYPER) == expected


def test_with_all_parameters_fixed_nothing_is_taken_out():
    model = unstarted(SCALAR, FIELD, pc.GaSP(orthogonal=True), priors={"theta": THETA})
    assert log_density(model, theta=THETA, **HYPER) == normal(Y - decay(X, THETA), kernel(X))


@pytest.mark.parametrize("prior", [None, pm.Normal.dist(0, 5), 0.25], ids=["flat", "own", "fixed"])
def test_a_trend_is_fitted_with_theta_unless_it_is_fixed(prior):
    fixed, every = isinstance(prior, float), np.append(X, 0.35)
    priors = HYPER | {"rate": 1.1, "trend_coefficients": prior}
    model = unstarted(SCALAR, FIELD, pc.GaSP(orthogonal=True), "constant", priors)
    directions = np.column_stack([np.exp(-1.1 * every), np.ones(7)])[:, : 2 - fixed]
    covariance = projected(kernel(every), directions, trapezoid(X))
    residual = Y - decay(X, THETA) - 0.25
    if prior is None:
        covariance = covariance + 1e4
    else:
        found = log_density(model, theta=THETA, trend_coefficients=[0.25])
        assert found == normal(residual, covariance[:6, :6])
    idata = posterior_at(model, theta_default=[2.0], trend_coefficients=[0.25])
    found = pc.predict(idata, model=model, x=[0.35], draws=2000, **QUIET)
    assert_predicted(found["discrepancy"] + found["trend"] - 0.25, covariance, residual)


@pytest.mark.parametrize("shared", [False, True])
def test_several_sources_are_orthogonal_together(shared):
    other, y = X[[0, 2, 4, 5]], np.array([0.3, 0.4, 1.1, 1.0])
    line = pc.Simulator(lambda x, theta: theta[0] * x[:, 0], bounds={"rate": BOUNDS["rate"]})
    sources = {"a": (SCALAR, FIELD), "b": (line, pc.FieldData(x=other, y=y, noise_sd=2 * SD))}
    bias = {"measurement_bias_sd": 1e-8, "measurement_bias_lengthscale": 1.0} if shared else {}
    model = unstarted_sources(sources, pc.GaSP(orthogonal=True), shared, priors=HYPER | bias)

    def residuals(theta):
        return np.append(Y - decay(X, theta), y - theta[1] * other)

    weights, sd = np.append(trapezoid(X), trapezoid(other) / 4), SD * np.repeat([1, 2], [6, 4])
    every = np.concatenate([X, other, [0.3]])
    directions = np.vstack(
        [slopes(X, least_squares(residuals, weights)), np.outer(every[6:], [0, 1])]
    )
    plain = kernel(every) if shared else linalg.block_diag(kernel(X), kernel(every[6:]))
    covariance = projected(plain, directions, weights)
    assert log_density(model, theta=THETA) == normal(residuals(THETA), covariance[:10, :10], sd)
    idata = posterior_at(model, theta=THETA)
    found = pc.predict(idata, model=model, source="b", x=[0.3], draws=2000, **QUIET)
    covariance[:10, :10] += np.diag(sd**2 - SD**2)
    assert_predicted(found["discrepancy"], covariance, residuals(THETA))


@pytest.mark.parametrize("discrepancy", [pc.GaSP, lambda **o: pc.BasisDiscrepancy("linear", **o)])
def test_the_units_of_an_output_variable_change_nothing(discrepancy):
    t, grid, found = np.linspace(1, 2, 8)[:, None], np.linspace(0, 1, 6), []
    for unit in (1.0, 1e9):
        runs = pc.Ensemble(t=t, y={"p": unit * t * (1 + grid), "v": t**2 * grid}, index=grid)
        y = {"p": [unit * (1.7 + 1.2 * grid + 0.05 * np.sin(9 * grid))], "v": [2.4 * grid**1.3]}
        priors = {"noise_sd": [0.05 * unit, 0.1], "discrepancy_sd": [0.2 * unit, 0.3]}
        priors |= {"discrepancy_index_lengthscale": 0.5} if discrepancy is pc.GaSP else {}
        emulator, field = pc.GPEmulator.fit(runs), pc.FieldData(y=y, index=grid)
        model = unstarted(emulator, field, discrepancy(orthogonal=True), priors=priors)
        draws = pc.predict(posterior_at(model, theta=[1.5]), model=model, draws=20_000, **QUIET)
        draws = draws["discrepancy"] / [unit, 1]
        found.append([draws.mean("draw"), draws.std("draw")])
    # Rounding may pivot the singular covariance otherwise, so allow four standard errors.
    np.testing.assert_allclose(*found, atol=0.012)


def test_theta_concentrates_at_the_best_fit_where_a_plain_gp_does_not():
    def reality(x):  # Plumlee's (2017) example
        return 4 * x + x * np.sin(5 * x)

    best = 3 * integrate.quad(lambda x: x * reality(x), 0, 1)[0]
    line = pc.Simulator(lambda x, theta: theta[0] * x[:, 0], bounds={"slope": (0, 8)})
    # The sites crowd at one end, so the plain least-squares slope is far from the best.
    x, grid = np.linspace(0, 1, 40) ** 2, np.linspace(0, 8, 801)
    y = reality(x)
    assert x @ y / (x @ x) - best > 0.05
    sds = []
    for orthogonal in (False, True):
        field = pc.FieldData(x=x, y=y, noise_sd=0.02)
        model = unstarted(line, field, pc.GaSP(orthogonal=orthogonal), priors=HYPER)
        mass = np.exp([log_density(model, theta=[theta]) for theta in grid])
        mean = np.average(grid, weights=mass)
        sds.append(np.average((grid - mean) ** 2, weights=mass) ** 0.5)
    assert abs(mean - best) < 2.5 * sds[1] < 0.025 and sds[0] > 0.25


def test_shares_are_the_volumes_nearest_each_site():
    def shares(x):
        controls = Inputs(("a", "b"), x.min(axis=0), x.max(axis=0))
        return cell_shares(Points(controls, x, np.arange(len(x)), None))

    grid = np.array([(a, b) for a in X[::-1] for b in TIMES])
    np.testing.assert_allclose(shares(grid), np.kron(trapezoid(X)[::-1], trapezoid(TIMES)))
    # The centre of a square is nearest to half of it.
    square = np.array([[0, 0], [0, 9], [1, 0], [1, 9], [0.5, 4.5]])
    np.testing.assert_allclose(shares(square) / 5, [1 / 8] * 4 + [1 / 2], atol=3e-3)
    scattered = np.random.default_rng(0).random((20, 2))
    np.testing.assert_allclose(shares(scattered), shares(scattered[::-1, ::-1] * [3, 1e6])[::-1])


def test_each_level_of_a_categorical_control_has_its_own_shares():
    x = pd.DataFrame({"x": np.append(X, X[:3]), "metal": ["tin"] * 6 + ["lead"] * 3})
    simulator = pc.Simulator(lambda x, theta: decay(x["x"].to_numpy(), theta), bounds=BOUNDS)
    model = unstarted(simulator, pc.FieldData(x=x, y=np.append(Y, Y[:3])))
    found = cell_shares(model["y"].owner.op.calibration.problem.points)
    np.testing.assert_allclose(found, np.append(trapezoid(X), trapezoid(X[:3])))


def test_a_posterior_belongs_to_one_setting_and_the_model_can_be_pickled():
    for kind in (pc.GaSP, lambda **options: pc.BasisDiscrepancy("constant", **options)):
        plain, orthogonal = (
            pc.calibration_model(SCALAR, FIELD, discrepancy=kind(orthogonal=flag), priors=HYPER)
            for flag in (False, True)
        )
        idata = pc.fit_map(orthogonal, restarts=1)
        np.testing.assert_allclose(idata.posterior["theta"][0, 0], BEST, atol=0.03)
        pc.predict(idata, model=pickle.loads(cloudpickle.dumps(orthogonal)), **QUIET)
        with pytest.raises(ValueError, match="trend or discrepancy"):
            pc.predict(idata, model=plain, **QUIET)


def test_a_best_fit_beyond_the_bounds_is_told():
    priors = HYPER | {"height": pm.Uniform.dist(0.5, 1.5)}
    misfit = pytest.warns(UserWarning, match="misses the field data")
    with misfit, pytest.warns(UserWarning, match="hold theta at height=1.5.*`orthogonal`"):
        pc.calibration_model(SCALAR, FIELD, discrepancy=pc.GaSP(orthogonal=True), priors=priors)


def test_a_mode_far_from_the_best_fit_is_told():
    x = np.linspace(0, 1, 25)
    wave = pc.Simulator(lambda x, theta: np.sin(theta[0] * x[:, 0]), bounds={"rate": (1, 30)})
    # The wave at 6 fits best, but a smooth discrepancy leaves only the one at 25 to theta.
    field = pc.FieldData(x=x, y=2 * np.sin(6 * x) + np.sin(25 * x), noise_sd=0.1)
    priors = {"discrepancy_sd": 2.0, "discrepancy_lengthscale": 0.4}
    with pytest.warns(UserWarning) as caught:
        pc.calibration_model(wave, field, discrepancy=pc.GaSP(orthogonal=True), priors=priors)
    assert any("holds only near there" in str(warning.message) for warning in caught)


def test_misplaced_options_are_refused():
    with pytest.raises(ValueError, match="`orthogonal` is 'yes'"):
        pc.GaSP(orthogonal="yes")
    with pytest.raises(ValueError, match="outer `BasisDiscrepancy`"):
        pc.BasisDiscrepancy({"a": pc.BasisDiscrepancy("linear", orthogonal=True), "b": "constant"})
    with pytest.raises(ValueError, match="`measurement_bias` has `orthogonal=True`"):
        pc.multi_source_model({"a": (SCALAR, FIELD)}, measurement_bias=pc.GaSP(orthogonal=True))
