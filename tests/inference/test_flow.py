"""The learned change of variables: it is exact, it helps, and it leaves the model as it was."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logit, ndtr

import pmcalib as pc
from pmcalib.analysis.sample.landscape import Landscape
from pmcalib.inference import target
from pmcalib.inference.bridge import mode_shares
from pmcalib.inference.flow.anneal import Proposal, Stage, anneal
from pmcalib.inference.flow.density_drops import SAFE, safest, share_beyond_drops
from pmcalib.inference.flow.fit import choose_order, fit_flow
from pmcalib.inference.flow.map import Flow
from pmcalib.inference.flow.op import FromNormal, ToNormal, pack_flow
from pmcalib.model.reparametrise import with_learned_map
from tests.support import interpret, log_likelihood, posterior_at

BOUNDS = {"a": (0, 1), "b": (0, 1)}
SINE = pc.Simulator(lambda x, t: t[1] - 0.3 * pm.math.sin(6 * t[0]), bounds=BOUNDS, symbolic=True)
FIELD = pc.FieldData(y=[0.5], noise_sd=0.005)


def slopes(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps]).T


@pytest.fixture(scope="module")
def flow():
    """With a skewed axis, a funnel, and a thin ridge that is straight between its bounds."""
    a, b, c, d = np.random.default_rng(0).standard_normal((4, 3000))
    ridge = stats.norm.ppf(0.1 + 0.4 * ndtr(a) + 0.4 * ndtr(b) + 0.002 * d)
    points = np.column_stack([b, a, np.exp(a / 2) * (c + 0.3 * c**2), ridge])
    bounded = np.array([True, True, False, True])
    fitted = fit_flow(points, np.full((4, 3000), 1 / 3000), np.array([1, 0, 2, 3]), bounded)
    assert fitted.axes[3].stretch > 0 and len(fitted.conditionals[2].log_scale.rows)
    return fitted


@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize("first", [0, 2, 3])
def test_the_ops_are_inverses_with_the_right_jacobian(flow, first, slow):
    buffer = pack_flow(flow, slice(first, 4), slow=slow)
    for point in np.random.default_rng(1).normal(size=(6, 4)) * np.c_[[1, 1, 1, 3, 3, 10]]:
        out, jacobian = FromNormal().run(point, buffer)
        differences = slopes(lambda p: FromNormal().run(p, buffer)[0], point)
        np.testing.assert_allclose(jacobian, differences, rtol=1e-4, atol=1e-6)
        assert out[-1] == pytest.approx(np.linalg.slogdet(differences[:-1, first:])[1], abs=1e-4)
        back = ToNormal().run(np.r_[point[:first], out[:-1]], buffer)[0]
        np.testing.assert_allclose(back[:-1], point[first:], atol=1e-6)


def test_the_op_is_the_map_that_was_fitted(flow):
    x = np.random.default_rng(2).normal(size=(8, 4))
    z = (0.15 * x + 1.7 * np.arctan(x / 2))[:, flow.order]
    points = flow.push(z)
    np.testing.assert_allclose(flow.pull(points)[0], z, atol=1e-6)
    points[:, [0, 1, 3]] = logit(ndtr(points[:, [0, 1, 3]]))
    found = [FromNormal().run(row, pack_flow(flow, slice(0, 4)))[0][:-1] for row in x]
    np.testing.assert_allclose(found, points, atol=1e-3)


def test_cooling_finds_a_lobe_and_its_mass():
    def log_density(p):
        lobes = [
            np.log(0.8) + stats.norm.logpdf(p[:, 0], 1, 0.3),
            np.log(0.2) + stats.norm.logpdf(p[:, 0], -1, 0.4),
        ]
        return np.logaddexp(*lobes) + stats.norm.logpdf(p[:, 1], p[:, 0] ** 2, 0.02)

    free = np.zeros(2, dtype=bool)
    first, rng = Flow.independent(np.ones(2), np.full(2, 1.5), free), np.random.default_rng(0)
    *_, last = anneal(log_density, first, [slice(0, 2)], free, rng)
    assert last.power == 1 and list(last.flow.order) == [0, 1]
    draws = last.flow.push(rng.standard_normal((4000, 2)))
    assert np.mean(draws[:, 0] < 0) == pytest.approx(0.2, abs=0.04)
    ratios = np.exp(log_density(draws) - last.flow.log_density(draws))
    assert ratios.mean() == pytest.approx(1, abs=0.03) and ratios.std() < 0.5


def test_a_proposal_has_the_density_that_it_claims():
    points = stats.norm.ppf(np.random.default_rng(0).uniform(0.3, 0.6, (2000, 1)))
    flow = fit_flow(points, np.full((1, 2000), 1 / 2000), np.array([0]), np.array([True]))
    proposal, grid = Proposal(flow, np.ones((1, 1)), 40_000), np.linspace(-3, 3, 6001)
    mass = np.cumsum(np.exp(proposal.log_intensity(grid[:, None])))
    draws = np.sort(proposal.draw(np.random.default_rng(1))[:, 0])
    np.testing.assert_allclose(np.searchsorted(draws, grid) / 40_000, mass / mass[-1], atol=0.01)
    assert np.mean(draws > points.max() + 0.05) > 0.01  # it looks beyond a sharp edge


def test_a_coordinate_that_a_bound_cuts_off_is_not_last():
    rng = np.random.default_rng(0)
    cut = rng.uniform(0.001, 0.999, 1500)
    # The first coordinate is the more closely predicted, but spans its whole range.
    points = stats.norm.ppf(np.c_[cut, 0.3 + 0.4 * cut + rng.normal(0, 0.004, 1500)])
    for columns in [0, 1], [1, 0]:
        order = choose_order(points[:, columns], np.full(1500, 1 / 1500), [slice(0, 2)], [True] * 2)
        assert columns[order[0]] == 0


def test_the_flow_with_less_beyond_a_drop_is_chosen():
    def log_density(p):
        return -np.sum(p**2, axis=1) / 2 - 1e3 * (p[:, 0] > 3.6)

    free, rng = np.zeros(2, dtype=bool), np.random.default_rng(0)
    wide, narrow = (Flow.independent(np.zeros(2), np.array([sd, 1]), free) for sd in (1, 0.8))
    shares = [share_beyond_drops(log_density, wide, rng) for _ in range(20)]
    assert np.mean(shares) == pytest.approx(stats.norm.sf(3.6), rel=0.3)
    points, weights = rng.standard_normal((500, 2)), np.full(500, 1 / 500)
    stages = [Stage(flow, points, weights, 1.0) for flow in (narrow, wide)]
    chosen, share = safest(log_density, stages, [slice(0, 2)], free)
    assert chosen is narrow and share < SAFE


def test_the_shares_of_a_curved_mode_and_a_round_one():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 1000, 2))
    samples = [np.c_[a[:, 0], a[:, 0] ** 2 + 0.01 * a[:, 1]], b * 0.5 + [0, -8]]

    def cost(p):
        curved = np.log(0.3 / 0.01) - (p[0] ** 2 + ((p[1] - p[0] ** 2) / 0.01) ** 2) / 2
        return -np.logaddexp(curved, np.log(0.7 / 0.25) - (p[0] ** 2 + (p[1] + 8) ** 2) / 0.5)

    np.testing.assert_allclose(mode_shares(cost, samples, rng), [0.3, 0.7], atol=0.01)


def by_name():
    # Given b there are several values of a, so a must come first though it is declared last.
    source = pc.Simulator(
        lambda x, t: t[0] - 0.3 * pm.math.sin(6 * t[1]),
        bounds={"b": (0, 1), "a": (0, 1)},
        symbolic=True,
    )
    priors = {"a": pm.Beta.dist(2, 2), "b": pm.TruncatedNormal.dist(0.5, 0.3, lower=0, upper=1)}
    return pc.calibration_model(source, FIELD, priors=priors)


def hierarchy():
    with pm.Model() as model:
        centre = pm.Normal("centre", 0.5, 0.1)
        own = pm.TruncatedNormal("own", centre, 0.2, lower=0, upper=1)
        pc.calibration_model(SINE, FIELD, priors={"a": own, "b": pm.Normal.dist(centre, 0.12)})
    return model


BUILDS = {
    "default": lambda: pc.calibration_model(SINE, FIELD),
    "by name": by_name,
    "hierarchy": hierarchy,
}


@pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
def test_a_thin_ridge_becomes_round_and_keeps_its_density(build):
    model = with_learned_map(build())
    rvs, values = model.free_RVs, model.value_vars
    assert {model.rvs_to_transforms[rv].name for rv in rvs} == {"straightened"}
    run = interpret(values, [model.logp(), *model.replace_rvs_by_values(rvs)])
    natural = interpret(rvs, [pm.logp(rv, rv, warn_rvs=False).sum() for rv in rvs])
    ends = np.cumsum([np.prod(v.type.shape, dtype=int) for v in values])

    def at(x):
        return run(
            *(p.reshape(v.type.shape) for p, v in zip(np.split(x, ends), values, strict=False))
        )

    # Samplers find a value by its name, which learning the flow must leave alone.
    assert [v.name for v in values] == [f"{rv.name}_straightened__" for rv in rvs]
    ratios = []
    for x in np.random.default_rng(0).standard_normal((40, ends[-1])):
        density, *point = at(x)
        jacobian = slopes(lambda x: np.concatenate(at(x)[1:], axis=None), x)
        likelihood = log_likelihood(model, **{rv.name: v for rv, v in zip(rvs, point, strict=True)})
        expected = likelihood + sum(natural(*point)) + np.linalg.slogdet(jacobian)[1]
        assert density == pytest.approx(expected, abs=1e-3)
        ratios.append(density + x @ x / 2)
    # Under any linear map, this is in the hundreds.
    assert np.std(ratios) < 0.7


def test_the_map_is_learned_once_and_only_for_a_sampler(monkeypatch):
    calls = []
    monkeypatch.setattr(target, "anneal", lambda *args: calls.append(1) or anneal(*args))
    model = pc.calibration_model(SINE, FIELD)
    pc.predict(pc.fit_map(model, restarts=1), model=model, draws=2)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    model.logp()
    assert not calls
    mapped = [with_learned_map(m) for m in (model, model, copy)]
    first, again, other = (interpret(m.value_vars, [m.logp()])(np.ones(2))[0] for m in mapped)
    assert first == again == other and len(calls) == 2


def test_the_map_heeds_terms_and_data_that_change_later():
    def one_sd_up():
        mapped = with_learned_map(model)
        theta = interpret(mapped.value_vars, mapped.replace_rvs_by_values([mapped["theta"]]))
        return theta(np.ones(2))[0][0]

    with pc.calibration_model(SINE, FIELD) as model:
        one_sd_up()
        pm.Normal("other", model["theta"][0], 0.002, observed=pm.Data("seen", 0.9))
        assert one_sd_up() == pytest.approx(0.902, abs=0.001)
        pm.set_data({"seen": 0.3})
        assert one_sd_up() == pytest.approx(0.302, abs=0.001)


def test_priors_and_interventions_are_as_they_were():
    model = hierarchy()
    assert "own ~ TruncatedNormal(centre, 0.2, 0, 1)" in model.str_repr()
    centre, b = pm.draw(
        [model["centre"], model["theta[b]"]], 500, random_seed=0, mode="FAST_COMPILE"
    )
    assert stats.kstest((b - centre) / 0.12, "norm").pvalue > 1e-3
    tail = pm.logcdf(model["centre"], 0.6), pm.icdf(model["centre"], 0.9)
    expected = stats.norm.logcdf(1), stats.norm.ppf(0.9, 0.5, 0.1)
    np.testing.assert_allclose(interpret([], tail)(), expected, rtol=1e-6)
    posterior = posterior_at(model, centre=0.5, own=0.3, **{"theta[b]": 0.8})
    fixed = pm.do(model, {"own": 2.0})
    found = pc.predict(posterior, model=fixed)["simulator"]
    assert found.item() == pytest.approx(0.8 - 0.3 * np.sin(12))
    assert np.isfinite(interpret(fixed.value_vars, [fixed.logp()])(np.zeros(()), np.zeros(()))[0])


def test_an_initval_does_not_stop_a_copy_for_one_mode():
    with pm.Model() as model:
        pc.calibration_model(SINE, FIELD, priors={"a": pm.Uniform("own", initval=0.3)})
    copy = Landscape.search(model, 1).about(0)
    assert [rv.name for rv in copy.free_RVs] == [rv.name for rv in model.free_RVs]
    assert model.rvs_to_initial_values[model["own"]] == 0.3


def test_a_plain_posterior_and_a_discrete_variable_get_no_flow():
    line = pc.Simulator(lambda x, t: t[0] * x[:, 0] ** t[1], bounds={"c": (0, 3), "n": (1, 6)})
    x = np.linspace(0.1, 2, 30)
    field = pc.FieldData(x=x, y=np.random.default_rng(0).normal(1.5 * x**3, 0.05), noise_sd=0.05)
    plain = pc.calibration_model(line, field)
    assert with_learned_map(plain) is plain
    with pm.Model() as model:
        pc.calibration_model(line, field, priors={"n": pm.DiscreteUniform("power", 1, 6)})
    assert with_learned_map(model) is model


def test_smc_does_without_the_map():
    model = pc.calibration_model(SINE, FIELD)
    idata = pm.sample_smc(
        1000,
        chains=1,
        model=model,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )
    a, b = idata.posterior["theta"].transpose("parameter", ...).to_numpy()
    assert np.std(b - 0.3 * np.sin(6 * a)) == pytest.approx(0.005, rel=0.15)
    assert np.std(a) == pytest.approx(12**-0.5, rel=0.1)


def test_a_curved_ridge_on_log_scales_is_straightened():
    bounds = {"a": (0.01, 1), "b": (0.01, 1)}
    source = pc.Simulator(lambda x, t: t[0] * t[1] ** 2, bounds=bounds, log_scale=["a", "b"])
    model = pc.calibration_model(source, pc.FieldData(y=[1e-3], noise_sd=1e-5))
    assert with_learned_map(model).value_vars[0].name == "theta_unit_straightened__"
