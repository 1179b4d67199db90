"""NonseparableEmulator as a user sees it. Its algebra is in test_fsa.py."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.emulators.nonseparable.mode import LIMITS, LOG_NORMAL
from pmcalib.emulators.source import PosteriorRegion
from tests.support import flat_posterior, log_likelihood, posterior_at

TIME = np.linspace(0, 2, 6)
BOUNDS = {"rate": (1.0, 3.0), "phase": (0.0, 1.0)}
DESIGN = qmc.LatinHypercube(3, rng=0).random(24) * [1, 2, 1] + [0, 1, 0]
NEW = np.random.default_rng(1).uniform(0.1, 0.9, (30, 3)) * [1, 2, 1] + [0, 1, 0]
THETA = np.array([1.8, 0.4])
EQUATION_3 = {"kernel": "input_time", "smoothness": 0.5}
SMOOTH = {"kernel": "input_time", "smoothness": 2.5}
GIVEN = {"lengthscale": [2.0, 3.0, 2.5, 1.5], "interaction": 0.7, "exponent": 0.8, "nugget": 1e-4}


def simulate(design, time=TIME):
    x, rate, phase = np.atleast_2d(design).T[:, :, None]
    wave = np.sin(rate * time + phase)
    return np.stack([wave + x, 100 * (wave + np.exp(-rate * time) * (1 + x))], axis=-1)


def ensemble(design=DESIGN, y=None, time=TIME):
    y = simulate(design, time) if y is None else y
    named = dict(zip("uvwz", np.moveaxis(y, 2, 0), strict=False))
    index = pd.Series(time, name="time")
    return pc.Ensemble(x={"x": design[:, 0]}, t=design[:, 1:], y=named, index=index, bounds=BOUNDS)


def fit(runs=None, **options):
    return pc.NonseparableEmulator.fit(runs or ensemble(), progressbar=False, **options)


def predict(emulator, design=NEW, **options):
    return emulator.predict(x=design[:, 0], t=design[:, 1:], **options)


def measure(time=(0.3, 0.8, 1.7), x=(0.3, 0.7, 0.3), sd=0.03):
    design = np.column_stack([x, np.tile(THETA, (len(x), 1))])
    y = simulate(design, np.array(time))
    y += np.random.default_rng(2).normal(0, [sd, 100 * sd], y.shape)
    y[1, 0, 1] = np.nan
    noise = {"u": sd, "v": 100 * sd}
    return pc.FieldData(x=x, y={"v": y[..., 1], "u": y[..., 0]}, index=time, noise_sd=noise)


def quadratic(points):
    _, rate, _, time = points.to_numpy().T
    return np.column_stack([np.ones(len(rate)), rate**2 * time])


WAYS = {
    "exact": {},
    "kronecker": {"separable": True, "mean": "linear"},
    "blocks of whole runs": {"n_blocks": 2, "n_knots": 20, "mean": quadratic},
    "blocks that split runs": {"n_blocks": 7, "n_knots": 40},
}


@pytest.fixture(scope="module", params=WAYS)
def emulator(request):
    return fit(**SMOOTH, **WAYS[request.param])


@pytest.fixture(scope="module")
def exact():
    return fit(**SMOOTH)


class Dense:
    """Equations 3 and 9 to 13 in natural units, with a linear mean."""

    def __init__(self, **given):
        self.given, self.points = GIVEN | given, self.grid(DESIGN, TIME)
        y, self.h = simulate(DESIGN).reshape(-1, 2), self.terms(self.points)
        matrix = self.rho(self.points, self.points) + self.given["nugget"] * np.eye(len(y))
        self.inverse = np.linalg.inv(matrix)
        self.spread = np.linalg.inv(self.h.T @ self.inverse @ self.h)
        self.coefficients = self.spread @ self.h.T @ self.inverse @ y
        self.residual = y - self.h @ self.coefficients
        scatter = self.residual.T @ self.inverse @ self.residual
        self.sigma = scatter / (len(y) - 5 - 2 - 1)
        dets = [np.linalg.slogdet(m)[1] for m in (matrix, self.spread, scatter)]
        self.log_likelihood = np.dot([-1, 1, -(len(y) - 5) / 2], dets)

    def grid(self, design, time):
        return np.array([[*row, when] for row in design for when in time])

    def terms(self, points):
        return np.column_stack([np.ones(len(points)), points])

    def rho(self, a, b):
        gaps = np.abs(a[:, None] - b) / self.given["lengthscale"]
        psi = gaps[..., 3] ** (2 * self.given["exponent"]) + 1
        distance = np.linalg.norm(gaps[..., :3], axis=-1)
        return psi**-1.5 * np.exp(-distance / psi ** (self.given["interaction"] / 2))

    def at(self, design, time):
        new = self.grid(design, time)
        weights = self.rho(new, self.points) @ self.inverse
        gap = self.terms(new) - weights @ self.h
        covariance = self.rho(new, new) - weights @ self.rho(self.points, new)
        covariance += gap @ self.spread @ gap.T + self.given["nugget"] * np.eye(len(new))
        return self.terms(new) @ self.coefficients + weights @ self.residual, covariance


@pytest.fixture(scope="module")
def pair():
    return fit(**EQUATION_3, mean="linear", hyperparameters=GIVEN), Dense()


def test_predictions_are_the_papers_in_natural_units(pair):
    emulator, dense = pair
    time = [2.5, 0.1, 0.4]
    found, (mean, covariance) = predict(emulator, index=time), dense.at(NEW, time)
    assert found["mean"].dims == ("point", "index", "output")
    assert (list(found["index"]), list(found["output"])) == (time, ["u", "v"])
    np.testing.assert_allclose(found["mean"].data.reshape(-1, 2), mean, rtol=1e-8)
    variance = np.outer(np.diag(covariance), np.diag(dense.sigma))
    np.testing.assert_allclose(found["sd"].data.reshape(-1, 2) ** 2, variance, rtol=1e-8)


def test_mean_response_is_equations_14_and_15(pair):
    emulator, dense = pair
    found = emulator.mean_response(x=NEW[:, 0], t=NEW[:, 1:], index=[0.1, 1.0], covariance=True)
    mean, covariance = dense.at(NEW, [0.1, 1.0])
    mean = mean.reshape(-1, 2, 2)
    np.testing.assert_allclose(found["mean"], mean.mean(axis=0), rtol=1e-8)
    np.testing.assert_allclose(found["spread"], mean.std(axis=0), rtol=1e-8)
    np.testing.assert_allclose(found["covariance"].sel(output="v"), np.cov(mean[..., 1].T, ddof=0))
    own = np.einsum("ajbj->j", (covariance - 1e-4 * np.eye(60)).reshape(30, 2, 30, 2)) / 900
    np.testing.assert_allclose(found["sd"] ** 2, np.outer(own, np.diag(dense.sigma)), rtol=1e-6)


def test_the_default_mean_response_is_over_the_bounds(exact):
    unit = qmc.Sobol(2, rng=0).random(2**13)
    truth = simulate(np.column_stack([np.full(len(unit), 0.5), unit * [2, 1] + [1, 0]]))
    found = exact.mean_response(x=0.5)
    assert (abs(found["mean"] - truth.mean(axis=0)) < 4 * found["sd"]).all()
    np.testing.assert_allclose(found["spread"], truth.std(axis=0), rtol=0.1)


def test_coefficients_and_covariance_are_drawn_from_their_posterior(pair):
    emulator, dense = pair
    draws = emulator.draw_coefficients(draws=3000, random_seed=0).isel(chain=0)
    assert list(draws["term"]) == ["constant", "x", "rate", "phase", "time"]
    sd = np.sqrt(np.outer(np.diag(dense.spread), np.diag(dense.sigma)))
    assert (abs(draws["coefficients"].mean("draw") - dense.coefficients) < 0.08 * sd).all()
    np.testing.assert_allclose(draws["coefficients"].std("draw"), sd, rtol=0.06)
    np.testing.assert_allclose(draws["output_covariance"].mean("draw"), dense.sigma, rtol=0.01)
    spread = draws["output_covariance"].std("draw")[0, 0] / dense.sigma[0, 0]
    assert spread == pytest.approx(np.sqrt(2 / (144 - 5 - 2 - 3)), rel=0.06)


def test_the_hyperparameter_model_is_equation_11(pair):
    priors = {"interaction": pm.Uniform.dist(), "lengthscale": pm.LogNormal.dist(1, 0.5)}
    objective = flat_posterior(pair[0].hyperparameter_model(priors=priors), jacobian=False)
    values = objective.evaluator([objective.model[name] for name in priors])
    gaps = []
    for point in np.random.default_rng(0).normal(size=(3, 5)):
        given = dict(zip(priors, values(point), strict=True))
        prior = stats.lognorm.logpdf(given["lengthscale"], 0.5, scale=np.e).sum()
        cost, gradient = objective(point)
        gaps.append(Dense(**given).log_likelihood + prior + cost)
        slopes = [
            (objective(point + e)[0] - objective(point - e)[0]) / 2e-4 for e in 1e-4 * np.eye(5)
        ]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-5)
    assert np.ptp(gaps) < 1e-6


def test_fit_finds_the_mode(emulator):
    found = emulator._core.correlation
    solve = emulator._core.data.solver(found, emulator._core.partition)

    def density(values):
        centre, spread = LOG_NORMAL["lengthscale"]
        prior = stats.norm.logpdf(np.log(values["lengthscale"]), centre, spread).sum()
        return solve(replace(found, values=values)).log_likelihood + prior

    best, rng = density(found.values), np.random.default_rng(0)
    for _ in range(10):
        moved = {n: v * np.exp(rng.normal(0, 0.02, len(v))) for n, v in found.values.items()}
        assert density({n: np.clip(v, *LIMITS[n]) for n, v in moved.items()}) < best + 0.05


def test_it_predicts_new_runs_and_reproduces_its_own(emulator):
    found, truth = predict(emulator), simulate(NEW)
    error = (found["mean"] - truth).data
    assert (np.sqrt(np.mean(error**2, axis=(0, 1))) < 0.25 * truth.std(axis=0).mean(axis=0)).all()
    assert np.mean(abs(error) < 2 * found["sd"].data) > 0.88
    own = predict(emulator, DESIGN)
    assert (own["sd"] >= 0).all()
    assert (abs(own["mean"] - simulate(DESIGN)) <= 3 * own["sd"]).all()
    assert (own["sd"].mean("point") < 0.5 * found["sd"].mean("point")).all()


def test_cross_validation_equals_dropping_the_runs(exact):
    fold = np.arange(24) % 4
    left = exact._core.leave_out(np.array([1, 2, 5]), fold)
    kept = replace(exact._core, data=exact._core.data.take(np.flatnonzero(fold != 1), np.arange(6)))
    mean, variance = kept.predict(DESIGN[[1, 5], :1], DESIGN[[1, 5], 1:])
    np.testing.assert_array_equal(left.true, simulate(DESIGN[[1, 2, 5]]).reshape(3, -1))
    np.testing.assert_allclose(left.mean[[0, 2]], mean, rtol=1e-6, atol=1e-6)
    # The cross-output covariance is kept, like the hyperparameters.
    ratio = np.sum(exact._core.output_root**2, axis=1) / np.sum(kept.output_root**2, axis=1)
    np.testing.assert_allclose(left.variance[[0, 2]], variance * np.tile(ratio, 6), rtol=1e-5)
    assert pc.cross_validate(exact)["rmse_by_output"].dims == ("index", "output")


def test_units_and_offsets_change_nothing(exact):
    def convert(design):
        return design * [1e9, 1e-9, 1] + [0, 0, 1e6]

    design, (scale, shift) = convert(DESIGN), np.array([[1e-9, 1], [0, 1e7]])
    runs = pc.Ensemble(
        x=design[:, 0],
        t=design[:, 1:],
        y=simulate(DESIGN)[:, ::-1] * scale + shift,
        index=1e9 * TIME[::-1] + 1e12,
        bounds={"a": (1e-9, 3e-9), "b": (1e6, 1e6 + 1)},
    )
    found, usual = predict(fit(runs, **SMOOTH), convert(NEW)), predict(exact)
    gap = (found["mean"].data[:, ::-1] - shift) / scale - usual["mean"].data
    assert (abs(gap) < 0.05 * usual["sd"].data).all()
    np.testing.assert_allclose(found["sd"].data[:, ::-1] / scale, usual["sd"], rtol=0.03)


def test_constant_and_repeated_variables_add_nothing(exact):
    y = simulate(DESIGN)
    more = np.concatenate([y, 0 * y[..., :1] + 7.1, y[..., :1] - y[..., 1:]], axis=-1)
    found, usual = predict(fit(ensemble(y=more), **SMOOTH)), predict(exact)
    assert (abs(found["mean"][..., :2] - usual["mean"]) < 0.05 * usual["sd"]).all()
    np.testing.assert_allclose(found["mean"][..., 2], 7.1, rtol=1e-12)
    np.testing.assert_array_equal(found["sd"][..., 2], 0)
    np.testing.assert_allclose(found["mean"][..., 3], found["mean"][..., 0] - found["mean"][..., 1])
    flat = predict(fit(ensemble(y=0 * y + 3), **SMOOTH))
    np.testing.assert_allclose([flat["mean"] - 3, flat["sd"]], 0, atol=1e-12)


@pytest.mark.parametrize("kind", ["scalar", "labels", "header", "category", "space and time"])
def test_other_kinds_of_data(kind):
    def data(design):
        y, x = simulate(design), design[:, 0]
        if kind == "scalar":
            return {"x": x, "y": y[:, 2, 0]}
        if kind == "labels":
            return {"x": x, "y": pd.DataFrame(y[:, 2], columns=["p", "q"])}
        if kind == "header":
            return {"x": x, "y": pd.DataFrame(y[..., 0], columns=TIME.astype(str))}
        if kind == "category":
            return {
                "x": np.where(x > 0.5, "hot", "cold"),
                "y": y[..., 0] - (x - (x > 0.5))[:, None],
            }
        index = pd.DataFrame({"Time": np.repeat(TIME, 3), "depth": np.tile([0, 0.5, 1], 6)})
        curves = np.repeat(y[..., 0], 3, axis=1) * np.exp(-index["depth"].to_numpy())
        return {"x": x, "y": curves, "index": index}

    options = {"kernel": "three_way"} if kind == "space and time" else {"smoothness": 2.5}
    mean = "linear" if kind == "category" else "constant"
    emulator = fit(pc.Ensemble(t=DESIGN[:, 1:], **data(DESIGN)), mean=mean, **options)
    new = data(NEW)
    found, truth = emulator.predict(t=NEW[:, 1:], x=new["x"]), np.asarray(new["y"])
    assert found["mean"].shape == truth.shape
    assert (np.std(found["mean"].data - truth, axis=0) < 0.15 * truth.std(axis=0)).all()
    response = emulator.mean_response(t=NEW[:, 1:], x=new["x"])
    np.testing.assert_allclose(response["mean"], found["mean"].mean("point"))
    assert "interaction" in emulator.hyperparameters


def test_the_default_kernel_suits_the_output():
    rng, design = np.random.default_rng(0), np.linspace(0, 1, 40)
    walk = np.cumsum(rng.normal(size=(40, 1)), axis=0)
    smooth, rough = (
        fit(pc.Ensemble(t=design, y=y * np.exp(TIME[:4]), index=TIME[:4]), kernel="input_time")
        for y in (np.sin(9 * design)[:, None], walk)
    )
    assert (smooth.smoothness, rough.smoothness) == (np.inf, 0.5)


def test_knots_seeds_and_executors():
    knots = pd.DataFrame({"time": [0.2, 1.0], "phase": 0.5, "rate": [1.5, 3.0], "x": DESIGN[0, 0]})
    own = fit(**SMOOTH, knots=knots, n_blocks=3, hyperparameters=GIVEN)
    np.testing.assert_allclose(own._core.partition.knots[:, 1:], [[0.25, 0.5, 0.1], [1, 0.5, 0.5]])
    assert "3 blocks, 2 knots" in repr(own)
    options = {"smoothness": 1.5, "n_blocks": 2, "n_knots": 9, "random_seed": 3}
    with ThreadPoolExecutor(1) as executor:
        first, second = fit(**options), fit(**options, executor=executor)
    assert predict(first).identical(predict(second))
    again = fit(**options, kernel=first.kernel, hyperparameters=first.hyperparameters)
    np.testing.assert_allclose(again._core.correlation.vector, first._core.correlation.vector)


def test_saving(emulator, tmp_path):
    assert predict(pickle.loads(pickle.dumps(emulator))).identical(predict(emulator))
    if emulator._core.data.mean == "function":
        with pytest.raises(ValueError, match="hold no code"):
            emulator.save(tmp_path / "emulator.nc")
        return
    emulator.save(tmp_path / "emulator.nc")
    assert predict(pc.load_emulator(tmp_path / "emulator.nc")).identical(predict(emulator))


def test_the_first_file_format_still_opens():
    stored = pc.load_emulator(Path(__file__).parents[2] / "fixtures" / "NonseparableEmulator-1.nc")
    assert (stored.n_blocks, stored.n_knots) == (2, 20)
    np.testing.assert_allclose(predict(stored, DESIGN)["mean"], simulate(DESIGN), atol=0.1)


def test_the_likelihood_is_the_dense_one(pair):
    emulator, dense = pair
    field = measure()
    model = pc.calibration_model(emulator, field)
    mean, covariance = dense.at([[0.3, *THETA], [0.7, *THETA]], (0.3, 0.8, 1.7))
    # Two experiments share a site; the field lists v before u; one value is missing.
    cells = [(3 * s + j, k) for s in (0, 1, 0) for j in range(3) for k in (1, 0)]
    place, variable = np.delete(cells, 6, axis=0).T
    total = covariance[np.ix_(place, place)] * dense.sigma[np.ix_(variable, variable)]
    total += np.diag(np.array([0.03, 3])[variable] ** 2)
    expected = stats.multivariate_normal.logpdf(field._core.y, mean[place, variable], total)
    assert log_likelihood(model, theta=THETA) == pytest.approx(expected, abs=1e-7)

    idata = posterior_at(model, theta=THETA)
    pc.compute_log_likelihood(idata, model=model)
    precision = np.linalg.inv(total)
    sd = np.diag(precision) ** -0.5
    pointwise = stats.norm.logpdf(
        precision @ (field._core.y - mean[place, variable]) * sd**2, 0, sd
    )
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], pointwise, atol=1e-7)


def test_calibration_has_a_gradient_and_finds_theta(emulator):
    model = pc.calibration_model(emulator, measure(sd=0.005))
    objective = flat_posterior(model)
    for point in np.random.default_rng(0).normal(0, 3, (3, 2)):
        slopes = [
            (objective(point + e)[0] - objective(point - e)[0]) / 2e-3 for e in 1e-3 * np.eye(2)
        ]
        np.testing.assert_allclose(objective(point)[1], slopes, rtol=2e-3, atol=2e-3)
    best = objective.evaluator([model["theta"]])(objective.centre)[0]
    np.testing.assert_allclose(best, THETA, atol=0.05)
    idata = posterior_at(model, theta=best)
    draws = pc.predict(idata, model=model, x=[0.5], index=[1.0], draws=50, random_seed=0)
    found = draws["reality"].mean(["chain", "draw"])[0]
    assert (abs(found - simulate([0.5, *THETA], np.ones(1))[0]) < [0.1, 10]).all()


def test_many_runs_give_a_source_without_jumps():
    design = qmc.LatinHypercube(3, rng=0).random(400) * [1, 2, 1] + [0, 1, 0]
    emulator = fit(ensemble(design), **SMOOTH, n_knots=20, hyperparameters=GIVEN)
    points, _ = measure(x=(0.5, 0.5))._core.locate(
        emulator._core.domain.controls, emulator._core.domain.index
    )
    layout = emulator._core.layout(points, PosteriorRegion(THETA[None], np.ones(len(points))))
    path = np.column_stack([np.full(200, 0.5), np.linspace([1.4, 0.2], [2.2, 0.6], 200)])
    means = np.array([layout.mean(layout.moments({"theta": row[1:]})) for row in path])[:, 1::2]
    own = predict(emulator, path, index=[0.3, 0.8, 1.7])["mean"].sel(output="u").data
    kinks = [np.abs(np.diff(curve, 2, axis=0)).max() for curve in (means, own)]
    assert kinks[0] < 1e-4 < kinks[1] / 10
    truth = simulate(path, np.array([0.3, 0.8, 1.7]))[..., 0]
    assert np.abs(means - truth).mean() < 1.5 * np.abs(own - truth).mean()


def test_regrouped_runs_are_listed_and_can_be_refused():
    design = qmc.LatinHypercube(3, rng=0).random(400) * [1, 2, 1] + [0, 1, 0]
    emulator = fit(ensemble(design), **SMOOTH, n_knots=20, hyperparameters=GIVEN)
    domain = emulator._core.domain
    points, _ = measure()._core.locate(domain.controls, domain.index)

    def layout(theta, **options):
        region = PosteriorRegion(np.array([theta]), np.ones(len(points)), **options)
        return emulator._core.layout(points, region)

    [listed] = layout(THETA).approximations
    assert "256 of its 400 runs" in listed.what
    assert "differs from that of `predict`" in listed.error

    # With nothing allowed, it does not matter where the posterior was thought to be.
    exact = [layout(theta, allowed=frozenset()) for theta in (THETA, [2.9, 0.95])]
    assert not exact[0].approximations
    here, there = (each.mean(each.moments({"theta": THETA})) for each in exact)
    np.testing.assert_allclose(here, there, rtol=1e-9)


def test_sampling_a_calibration(exact):
    with pc.calibration_model(exact, measure()) as model:
        idata = pm.sample(150, tune=100, chains=2, random_seed=0, quiet=True)
    theta = idata.posterior["theta"]
    assert (abs(theta.mean(["chain", "draw"]) - THETA) < 3 * theta.std(["chain", "draw"])).all()
    assert az.ess(idata)["theta"].min() > 60
    pc.compute_log_likelihood(idata, model=model)
    assert idata.log_likelihood["y"].shape == (2, 150, 17)


def test_sampling_recovers_an_interaction():
    rng = np.random.default_rng(0)
    design = np.linspace(0, 3, 10) + rng.uniform(0, 0.1, 10)
    u, v = (a[:, None] - a for a in (np.repeat(design, 6), np.tile(TIME, 10)))
    psi = (v / 0.6) ** 2 + 1
    matrix = np.exp(-((u / 0.8) ** 2) / psi**0.7) / psi + 1e-6 * np.eye(60)  # equation 16
    y = (np.linalg.cholesky(matrix) @ rng.normal(size=(60, 3))).reshape(10, 6, 3)
    runs = pc.Ensemble(t=design, y=y, index=TIME)
    emulator = fit(runs, kernel="input_time", smoothness=np.inf, nugget=1e-6)
    model = emulator.hyperparameter_model()
    idata = pm.sample(100, tune=100, chains=2, model=model, random_seed=0, quiet=True)
    interaction = idata.posterior["interaction"]
    assert abs(interaction.mean() - 0.7) < 3 * interaction.std()
    assert interaction.std() < 0.15  # half the prior's
    lengthscale = idata.posterior["lengthscale"].mean(["chain", "draw"])
    spread = idata.posterior["lengthscale"].std(["chain", "draw"])
    assert (abs(lengthscale - [0.8, 0.6]) < 3 * spread).all()
    assert (spread < 0.2 * lengthscale).all()  # long chains give 0.023 and 0.155
    draws = emulator.draw_coefficients(idata, random_seed=0, progressbar=False)
    assert draws["output_covariance"].shape == (2, 100, 3, 3)
    covariance = draws["output_covariance"].mean(["chain", "draw"])
    np.testing.assert_allclose(covariance, np.eye(3), atol=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gneiting"}, "kernel='gneiting' is unknown"),
        ({"kernel": "three_way"}, "needs inputs, space and time"),
        ({"smoothness": 1}, "smoothness=1 is unknown"),
        ({"kernel": "squared_exponential", "smoothness": 0.5}, "has no `smoothness`"),
        ({"time": "hour"}, "`time` has the unknown name 'hour'"),
        ({"mean": "cubic"}, "`mean` is 'cubic'"),
        ({"mean": lambda points: np.ones(3)}, "`mean` returned"),
        ({"nugget": -1}, "`nugget` is -1"),
        ({"hyperparameters": {"beta": 1}}, "unknown name 'beta'"),
        ({"hyperparameters": {"interaction": 2}}, r"in \[0, 1\]"),
        ({"hyperparameters": {"lengthscale": [1, 2]}}, "4 numbers"),
        ({"hyperparameters": {"interaction": 1}, "separable": True}, "do not give another"),
        ({"kernel": "matern", "separable": True}, "no separable case"),
        ({"n_blocks": 0}, "`n_blocks` is 0"),
        ({"n_knots": 145}, "only 144 points"),
        ({"knots": np.ones((2, 3))}, "must have 4"),
        ({"knots": np.ones((2, 4)), "n_knots": 2}, "Leave out `n_knots`"),
        (
            {"kernel": "matern", "smoothness": np.inf, "n_blocks": 1}
            | {"hyperparameters": {"nugget": 0, "lengthscale": 1e4}},
            "not positive definite",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_unsuitable_jobs_are_refused(exact):
    y = simulate(DESIGN)
    own = pc.Ensemble(t=DESIGN, y={"u": y[..., 0], "v": y[..., 1]}, index={"u": TIME, "v": -TIME})
    with pytest.raises(ValueError, match="different grids"):
        fit(own)
    noise = np.random.default_rng(0).normal(size=(24, 20))
    with pytest.raises(ValueError, match="too few"):
        fit(pc.Ensemble(t=DESIGN, y=noise, index=list("abcdefghijklmnopqrst")))
    with pytest.raises(MemoryError, match="Raise `n_blocks`"):
        fit(ensemble(time=np.linspace(0, 2, 20000)), n_blocks=1)
    with pytest.raises(ValueError, match=r"2399 distinct values.*at most 2000"):
        pc.calibration_model(exact, measure(np.linspace(0, 2, 600)))
    with pytest.raises(ValueError, match="outside the simulator's grid"):
        pc.calibration_model(exact, measure((1.0, 2.5)), trend="constant")
    with pytest.raises(ValueError, match="does not hold this emulator's hyperparameters"):
        exact.draw_coefficients(posterior_at(pc.calibration_model(exact, measure()), theta=THETA))
    with pytest.raises(ValueError, match=r"priors\['exponent'\]"):
        exact.hyperparameter_model(priors={"exponent": 3})


def test_kraichnan_orszag_solves_its_equations():
    problem = pc.datasets.kraichnan_orszag(20)
    y, (xi1, xi2) = problem.runs.y, problem.runs.t.to_numpy().T[:, :, None]
    assert y.shape == (20, 10, 3)
    # The system conserves its energy and the product of its first two modes.
    np.testing.assert_allclose(np.sum(y**2, axis=2) / (1 + 0.01 * xi1**2 + xi2**2), 1, rtol=1e-8)
    np.testing.assert_allclose(y[..., 0] * y[..., 1] / (0.1 * xi1), 1, rtol=1e-6)
    np.testing.assert_allclose(problem.reality([0, 0], 2.0)[0, 0], [1 / np.cosh(2), 0, -np.tanh(2)])
