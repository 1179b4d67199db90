"""`Varying`, against plain PyMC hierarchies, dense Gaussians and an analytic linear case."""

import pickle
from dataclasses import replace
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.gp import cov
from scipy import stats

import pmcalib as pc
from pmcalib.backend.runtime.facade import core
from pmcalib.emulators.maps.error_scale import ErrorScale
from pmcalib.gp.warp import Warp
from pmcalib.model.member import Member
from pmcalib.model.recipe import Recipe
from tests.contracts import pairs
from tests.support import flat_posterior, interpret, log_likelihood, mean_and_variance, posterior_at

N, SD, BIAS = 12, 0.4, cov.ExpQuad(1, 1.0) * 0.5**2
X, BATCH = np.tile([1.0, 2.0, 3.0], 4), np.repeat(list("pqrs"), 3)
Y = np.random.default_rng(0).normal(5 + 2 * X, 1.0)
KERNEL = 0.5**2 * np.exp(-(np.subtract.outer(X, X) ** 2) / 2)
FIELD = pc.FieldData(x=X, y=Y, noise_sd=SD)
LINE = pc.Simulator(lambda x, t: t[0] + t[1] * x[:, 0], bounds={"a": (-99, 99), "b": (-99, 99)})
QUIET = {"progressbar": False}


@cache
def linear(kind):
    """`a` varies by experiment, and with "nested" `b` does by batch."""
    priors = {"a": pc.Varying(mean=pm.Normal.dist(0, 20)), "b": pm.Normal.dist(0, 20)}
    if kind == "nested":
        priors["b"] = pc.Varying(mean=priors["b"], spread=0.3, by=BATCH)
    discrepancy = pc.CovarianceDiscrepancy(BIAS) if kind == "biased" else None
    return pc.calibration_model(LINE, FIELD, priors=priors, discrepancy=discrepancy)


def point(**others):
    return {"theta[a]": 5.0, "theta[b]": 2.0, "a_spread": 0.8, "a_units": Y - 2 * X} | others


def standardised(objective, z, **values):
    """The sampler's cost, and its gradient by the units' `z`, with the rest at `values`."""
    rvs = objective.model.free_RVs
    count = min(at.start for name, at in objective.slices.items() if name.endswith("_units"))
    natural = objective.evaluator(rvs)(objective.centre)
    natural = {rv.name: [values.get(rv.name, v)] for rv, v in zip(rvs, natural, strict=True)}
    rest = objective.points_of(natural)[0, :count]
    cost, gradient = objective(np.append(rest, z))
    return cost, gradient[count:]


@pytest.mark.parametrize("kind", ["biased", "nested"])
def test_in_the_linear_case_the_sampler_sees_the_marginal_and_standard_normals(kind):
    model, rng, gaps = linear(kind), np.random.default_rng(1), []
    size, same = N + 4 * (kind == "nested"), np.equal.outer(BATCH, BATCH)
    extra = 0.3**2 * same * np.outer(X, X) if kind == "nested" else KERNEL
    objective = flat_posterior(model)
    mode = float(objective.evaluator([model["a_spread"]])(np.zeros(size + 3))[0])
    # A later parameter is integrated out at the mode's spread, so only there is that exact.
    spreads = [mode] * 3 if kind == "nested" else [0.01, 0.8, 5.0]
    for (a, b), spread in zip([(5, 2), (3, 2.5), (6, 1)], spreads, strict=True):
        values = {"theta[a]": float(a), "theta[b]": float(b), "a_spread": spread}
        z = rng.standard_normal(size)
        cost, gradient = standardised(objective, z, **values)
        # The centre is off by as much as the search for the mode leaves.
        np.testing.assert_allclose(gradient, z, atol=0.1)
        covariance = (SD**2 + spread**2) * np.eye(N) + extra
        expected = stats.multivariate_normal(a + b * X, covariance).logpdf(Y)
        expected += stats.norm(0, 20).logpdf([a, b]).sum() + stats.halfnorm(0, 49.5).logpdf(spread)
        gaps.append(expected + np.log(spread) + cost - gradient @ gradient / 2)
    assert np.ptp(gaps) < (0.3 if kind == "nested" else 1e-3)


@cache
def decay():
    """Tight bounds, a log scale, two groupings, a trend and unknown noise."""
    times, rng = np.linspace(0.2, 2, 4), np.random.default_rng(2)
    rate, x = rng.uniform(0.5, 2, 6), np.array([1.0, 1, 1, 2, 2, 3])
    y = rng.normal(x[:, None] * np.exp(-np.outer(rate, times)), 0.03)
    bounds = {"rate": (0.4, 2.2), "gain": (0.8, 1.3)}
    simulator = pc.Simulator(
        lambda x, t: t[1] * x * pt.exp(-t[0] * times),
        bounds=bounds,
        index=times,
        log_scale="rate",
        symbolic=True,
    )
    priors = {
        "rate": pc.Varying(),
        "gain": pc.Varying(by="load", spread=pm.Exponential.dist(5)),
        "noise_sd": pm.HalfNormal.dist(0.1),
        "trend_coefficients": pm.Normal.dist(0, 0.1),
    }
    field = pc.FieldData(x={"load": x}, y=y, index=times)
    return pc.calibration_model(simulator, field, priors=priors, trend="constant"), x, times, y


def test_the_density_is_that_of_a_plain_pymc_hierarchy():
    model, x, times, y = decay()
    low, high = np.log([0.4, 2.2])
    with pm.Model() as plain:
        share = pm.Uniform("theta_unit", 0, 1, shape=2)
        noise, offset = pm.HalfNormal("noise_sd", 0.1), pm.Normal("trend", 0, 0.1, shape=1)
        spreads = pm.Exponential("gain_sd", 5), pm.HalfNormal("rate_sd", (high - low) / 4)
        mean = 0.8 + 0.5 * share[1], low + (high - low) * share[0]
        gain = pm.TruncatedNormal("gain", mean[0], spreads[0], lower=0.8, upper=1.3, shape=3)
        logs = pm.TruncatedNormal("logs", mean[1], spreads[1], lower=low, upper=high, shape=6)
        curves = (gain[x.astype(int) - 1] * x)[:, None] * pt.exp(-pt.exp(logs)[:, None] * times)
        pm.Normal("y", curves + offset, noise, observed=y)
    terms = [pm.logp(rv, rv, warn_rvs=False).sum() for rv in plain.free_RVs]
    expected = interpret(plain.free_RVs, [sum(terms) + pm.logp(plain["y"], y).sum()])
    natural, sampled = flat_posterior(model, jacobian=False), flat_posterior(model)
    values, rng = natural.evaluator(model.free_RVs), np.random.default_rng(0)
    for at in 2 * rng.standard_normal((3, len(natural.centre))):
        *others, rates = values(at)
        found = expected(*others, np.log(rates))[0] - np.log(rates).sum()
        np.testing.assert_allclose(-natural.cost(at), found, rtol=1e-7)
        draws = {rv.name: [value] for rv, value in zip(model.free_RVs, values(at), strict=True)}
        np.testing.assert_allclose(natural.points_of(draws), [at], atol=1e-6)
    steps = 1e-6 * np.eye(len(at))
    moves = [np.concatenate(values(at + s), axis=None) for s in (*steps, *-steps)]
    volume = np.linalg.slogdet(np.subtract(*np.split(np.array(moves), 2)) / 2e-6)[1]
    np.testing.assert_allclose(natural.cost(at) - sampled.cost(at), volume, atol=1e-4)
    slopes = [(sampled.cost(at + s) - sampled.cost(at - s)) / 2e-6 for s in steps]
    np.testing.assert_allclose(sampled(at)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["NumPy", "symbolic"])
def test_a_model_survives_pickling(kind):
    model = linear("biased") if kind == "NumPy" else decay()[0]
    values = {rv.name: np.full(rv.type.shape, 0.9) for rv in model.free_RVs}
    copy = pickle.loads(cloudpickle.dumps(model))
    assert log_likelihood(copy, **values) == log_likelihood(model, **values) > -np.inf


def test_prior_draws_and_new_units_are_truncated_normals():
    units = decay()[0]["rate_units"]
    node, ends = units.owner, np.log([0.4, 2.2])
    draw = interpret([*node.inputs], [units])
    for mean in (0.45, 2.0):
        exact = stats.truncnorm(*(ends - np.log(mean)) / 0.7, np.log(mean), 0.7)
        given = np.log(mean), 0.7, *np.ones((3, 6))
        drawn = [draw(rng, *given)[0] for rng in np.random.default_rng(0).spawn(100)]
        new = node.op.scale.draw(np.full(600, mean), np.array(0.7), np.random.default_rng(0))
        for own in (drawn, new):
            assert stats.kstest(np.log(own).ravel(), exact.cdf).pvalue > 0.01


def by_unit(source, field, **priors):
    """The source's layout with these parameters varying, without building a model."""
    pooled = Member.bind(source, field, warn=False)
    return Recipe.of([pooled], priors).members[0].problem, pooled.problem


def covariance_of(layout, values):
    moments = layout.moments(values)
    loadings, total = iter(moments.loadings), np.zeros((layout.mean_map.shape[0],) * 2)
    for term, blocks in zip(layout.terms, moments.covariances, strict=True):
        moving = np.ravel(next(loadings))[None] if term.n_moving else None
        spread = term.spread(np.eye(term.n_latent), moving).reshape(len(total), -1, term.size)
        blocks = np.reshape(blocks, (-1, term.size, term.size))
        total += np.einsum(
            "ibj,bjk,lbk->il", spread, blocks + np.zeros((term.n_blocks, 1, 1)), spread
        )
    return total


def assert_gradient(layout, values, key, tolerance=1e-3):
    """Of a random mix of all the moments."""
    units, rng = pt.vector(shape=values[key].shape), np.random.default_rng(0)

    def flat(moments):
        every = (moments.mean, *moments.covariances, moments.white_scale, *moments.loadings)
        return [own.ravel() for own in every if own is not None]

    weights = [
        rng.normal(size=own.size) / (np.abs(own).max(initial=0) or 1)
        for own in flat(layout.moments(values))
    ]
    for k, own in enumerate(flat(layout.moments(values | {key: units}))):
        if isinstance(own, np.ndarray):
            continue
        [found] = interpret([units], [pt.grad((own * weights[k]).sum(), units)])(values[key])
        up, down = (
            [flat(layout.moments(values | {key: values[key] + s}))[k] @ weights[k] for s in steps]
            for steps in (1e-3 * np.eye(len(found)), -1e-3 * np.eye(len(found)))
        )
        slopes = np.subtract(up, down) / 2e-3
        np.testing.assert_allclose(found, slopes, atol=tolerance * (np.abs(slopes).max() + 0.1))


REFUSED = {"LocalGPEmulator, paper": "algorithm='paper'", "NonseparableEmulator": "Nonseparable"}


@pytest.mark.parametrize("curve", [False, True])
@pytest.mark.parametrize("name", pairs.EMULATORS)
def test_each_emulator_gives_its_predictions_at_the_units_or_refuses(name, curve):
    emulator, field = pairs.source(name, curve), pairs.data(curve)[1]
    if name in REFUSED:
        with pytest.raises(ValueError, match=f"`Varying`.*{REFUSED[name]}"):
            pc.calibration_model(emulator, field, priors={"rate": pc.Varying()})
        return
    problem, pooled = by_unit(emulator, field, rate=pc.Varying(by=np.arange(len(field)) % 3))
    points, values = problem.points, {"theta": np.ones(1), "rate_units": np.array([0.6, 1.3, 1.9])}
    mean, variance = mean_and_variance(problem.layout, len(points), values)
    expected = emulator.predict(x=points.x, t=values["rate_units"][points.unit])
    if name == "LocalGPEmulator":  # whose runs are fixed, where `predict` takes the nearest
        assert np.all(np.abs(mean - np.ravel(expected["mean"])) < 5 * np.sqrt(variance))
    else:
        np.testing.assert_allclose(mean, np.ravel(expected["mean"]), rtol=1e-6)
        np.testing.assert_allclose(variance, np.ravel(expected["sd"]) ** 2, rtol=0.02)
    # These variances are near the nugget, where rounding shows in their differences.
    assert_gradient(problem.layout, values, "rate_units", tolerance=0.05)
    if name != "CustomEmulator":
        # Equal units have the pooled model's errors, but for a nugget that is each one's own.
        cell = np.empty(len(points), dtype=int)
        cell[problem.noise.cell] = pooled.noise.cell
        found = covariance_of(problem.layout, values | {"rate_units": np.ones(3)})
        shared = covariance_of(pooled.layout, values)[np.ix_(cell, cell)]
        site = pooled.points.site[cell]
        apart = (site[:, None] != site) | (points.site[:, None] == points.site)
        np.testing.assert_allclose(found[apart], shared[apart], atol=0.01 * shared.max())


def test_a_warp_that_mixes_inputs_and_a_local_error_have_gradients_by_unit():
    own, rng = core(pairs.source("GPEmulator", True)), np.random.default_rng(0)
    warp = Warp(np.zeros(2), np.ones(2), np.array([1.0, -2.0]), np.array([[1, 0.3], [-0.2, 1]]))
    scale = ErrorScale(np.full(2, 2.0), rng.uniform(0, 2, (9, 2)), rng.uniform(0.2, 5, 9), 0.5)
    own = replace(own, domain=replace(own.domain, warp=warp), maps=replace(own.maps, scale=scale))
    own = replace(own, processes=tuple(replace(p, nugget=1e-3) for p in own.processes))
    problem = by_unit(own, pairs.data(True)[1], rate=pc.Varying())[0]
    values = {"theta": np.ones(1), "rate_units": np.linspace(0.6, 1.9, 8)}
    variance = own.predict(problem.points.x, values["rate_units"][:, None])[1]
    np.testing.assert_allclose(
        mean_and_variance(problem.layout, 40, values)[1], variance.ravel(), rtol=0.02
    )
    assert_gradient(problem.layout, values, "rate_units")


GRID = np.array([0.5, 1.0, 2.0])
FUNCTIONS = {
    "broadcasts": (lambda x, t: t[1] * np.exp(-t[0] * x * GRID), False, 1),
    "branches": (lambda x, t: t[1] * np.exp(-(t[0] if t[0] > 0 else 0) * x * GRID), False, 30),
    # It broadcasts without an error, but to the wrong answer.
    "reduces": (lambda x, t: t[1] * np.exp(-np.max(t[0]) * x * GRID), False, 30),
    "symbolic": (lambda x, t: t[1] * pt.exp(-pt.outer(x[:, 0], t[:1].sum() * GRID)), True, 0),
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_simulator_is_called_once_only_if_that_gives_the_same(kind):
    (function, symbolic, expected), calls = FUNCTIONS[kind], []
    simulator = pc.Simulator(
        lambda x, t: calls.append(1) or function(x, t),
        bounds={"k": (0.1, 2), "c": (0, 3)},
        index=GRID,
        symbolic=symbolic,
    )
    x, group = np.random.default_rng(0).uniform(0, 1, 60), np.arange(60) % 30
    field = pc.FieldData(x=x, y=np.ones((60, 3)), index=GRID)
    layout = by_unit(simulator, field, k=pc.Varying(by=group))[0].layout
    values = {"theta": np.array([1.0, 2.0]), "k_units": np.linspace(0.2, 1.9, 30)}
    calls.clear()
    mean = layout.mean(layout.moments(values))
    assert len(calls) == expected
    np.testing.assert_allclose(
        mean, 2 * np.exp(-np.outer(values["k_units"][group] * x, GRID)).ravel()
    )
    assert_gradient(layout, values, "k_units")


def test_predict_gives_measured_units_and_new_ones():
    model, units = linear("biased"), Y - 2 * X - 0.3
    idata = posterior_at(model, 1500, **point(a_units=units))
    own = pc.predict(idata, model=model, random_seed=0, **QUIET)
    np.testing.assert_allclose(own["simulator"][0, 0], units + 2 * X)
    assert list(own["a_unit"]) == list(range(N))
    expected = KERNEL @ np.linalg.solve(KERNEL + SD**2 * np.eye(N), np.full(N, 0.3))
    np.testing.assert_allclose(own["discrepancy"].mean(["chain", "draw"]), expected, atol=0.02)

    new = pc.predict(idata, model=model, x=[1, 1.5], random_seed=0, **QUIET)["simulator"][0]
    np.testing.assert_allclose(new[:, 1] - new[:, 0], 1)
    assert stats.kstest(new[:, 0], stats.norm(7, 0.8).cdf).pvalue > 0.01
    some = pc.predict(idata, model=model, x=[1.5], unit=[7, "new"], draws=3, **QUIET)
    assert list(some["a_unit"]) == ["7", "new"]
    np.testing.assert_allclose(some["simulator"][0, :, 0], units[7] + 3)
    with pytest.raises(ValueError, match=r"`unit` has \[99\]"):
        pc.predict(idata, model=model, unit=99)


def test_a_control_names_its_unit_and_plots_keep_units_apart():
    model, x, times, y = decay()
    best = pc.fit_map(model, restarts=1, random_seed=0)
    assert best["posterior"]["rate_spread"].item() > 0.2
    assert list(best["posterior"]["gain_unit"]) == [1, 2, 3]
    own = pc.predict(best, model=model, x={"load": [2, 2.5]}, unit={"rate": 4}, **QUIET)
    assert list(own["gain_unit"]) == ["2.0", "new"]
    draw = best["posterior"].to_dataset().isel(chain=0, draw=0)
    expected = 2 * draw["gain_units"][1].item() * np.exp(-draw["rate_units"][4].item() * times)
    np.testing.assert_allclose(own["simulator"][0, 0, 0], expected)
    with pytest.raises(ValueError, match="different groups"):
        pc.predict(best, model=model, unit=1)
    field, measured = pc.FieldData(x={"load": x}, y=y, index=times), pc.predict(best, model=model)
    ax = np.ravel(pc.plot_prediction(measured.isel(site=[1]), field))[-1]
    np.testing.assert_allclose(ax.containers[0].lines[0].get_ydata(), y[1])


def test_loo_is_given_the_units_and_replicates_need_a_common_unit():
    model, values = linear("nested"), point(a_units=Y - 2 * X + 0.1, b_units=[1.9, 2, 2.1, 2.2])
    mean = values["a_units"] + np.repeat(values["b_units"], 3) * X
    idata = pc.compute_log_likelihood(posterior_at(model, **values), model=model, by="experiment")
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], stats.norm(mean, SD).logpdf(Y))
    np.testing.assert_allclose(
        log_likelihood(model, **values), stats.norm(mean, SD).logpdf(Y).sum()
    )
    field = pc.FieldData(x=[1, 1, 1, 2], y=[1, 2, np.nan, 4.0])
    for by, cells in [(None, [0, 1, 2]), (list("aabb"), [0, 0, 1])]:
        assert list(by_unit(LINE, field, a=pc.Varying(by=by))[0].noise.cell) == cells


def test_interventions_and_the_fingerprint():
    model = linear("biased")
    idata = posterior_at(model, 2, **point())
    done = pm.do(model, {"a_units": np.full(N, 4.0)})
    np.testing.assert_allclose(pc.predict(idata, model=done)["simulator"][0, 0], 4 + 2 * X)
    with pytest.warns(UserWarning, match="prior of 'a_units' depends on 'a_spread'"):
        new = pc.predict(idata, model=pm.do(model, {"a_spread": 1e-9}), x=[1.0])
    np.testing.assert_allclose(new["simulator"], 7, atol=1e-6)

    numbers = xr.Dataset({"pmcalib_fingerprint": ("n", model["pmcalib_fingerprint"].get_value())})
    idata["constant_data"] = xr.DataTree(numbers)
    with pytest.raises(ValueError, match="differ in their parameters"):
        pc.predict(idata, model=linear("nested"))


def test_diagnose_counts_the_population_in_the_width():
    model = pc.calibration_model(LINE, FIELD, priors={"a": pc.Varying(spread=1.0), "b": 2.0})
    found = pc.diagnose(pc.fit_map(model, restarts=1, random_seed=0), model=model)
    assert found.ok
    np.testing.assert_allclose(found.table.loc["a", "mean"], np.mean(Y - 2 * X), atol=1e-3)
    np.testing.assert_allclose(found.table.loc["a", "sd"], np.sqrt((1 + SD**2) / N), rtol=0.01)


def test_a_second_mode_is_reported_and_the_greater_one_is_kept():
    rng, x, group = np.random.default_rng(0), np.linspace(0.1, 1, 40), np.arange(40) // 8
    source = pc.Simulator(
        lambda x, t: t[0] ** 2 * np.exp(t[0] / 2) * x[:, 0] + t[1],
        bounds={"a": (-2, 2), "b": (-1, 1)},
    )
    y = rng.normal(0.6 * x + rng.normal(0, 0.1, 5)[group], 0.01)
    field = pc.FieldData(x=x, y=y, noise_sd=0.01)
    with pytest.warns(UserWarning, match="2 or more separate modes.*`Varying`"):
        model = pc.calibration_model(source, field, priors={"b": pc.Varying(by=group)})
    fit = pc.fit_map(model, restarts=1)
    # The slope is gentler about the negative root, which so has 70% of the mass.
    assert fit.posterior["theta"].sel(parameter="a").item() == pytest.approx(-1, abs=0.15)
    found = {f.code: f.message for f in pc.diagnose(fit, model=model).findings}
    assert "fit each in turn" in found["several_modes"]


def test_mistakes_are_explained():
    varying, one = {"a": pc.Varying()}, pc.FieldData(x=[1.0], y=[2.0])
    for message, field, options in [
        ("has 2 labels for 'a'", FIELD, {"priors": {"a": pc.Varying(by=[1, 2])}}),
        ("no label for 'a' in row 0", FIELD, {"priors": {"a": pc.Varying(by=[None, *BATCH[1:]])}}),
        ("not among the control inputs", FIELD, {"priors": {"a": pc.Varying(by="day")}}),
        ("one unit", one, {"priors": varying}),
        ("`spread` is 0", FIELD, {"priors": {"a": pc.Varying(spread=0)}}),
        ("only a calibration parameter", FIELD, {"priors": {"noise_scale": pc.Varying()}}),
        ("orthogonal=True", FIELD, {"priors": varying, "discrepancy": pc.GaSP(orthogonal=True)}),
    ]:
        with pytest.raises(ValueError, match=message):
            pc.calibration_model(LINE, field, **options)
    with pytest.raises(TypeError, match="`by` is an int"):
        pc.Varying(by=3)
    with pytest.raises(ValueError, match="method='mle'"):
        pc.fit_map(linear("biased"), method="mle")
