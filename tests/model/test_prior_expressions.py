"""Priors written as expressions of `.dist()`s."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.priors.declaration import Priors
from tests.support import interpret, posterior_at, values_at

X = np.linspace(0.1, 2, 8)
Y = 2 * X / (0.3 + X) + 0.05 * np.random.default_rng(0).standard_normal(8)
FIELD = pc.FieldData(x=X, y=Y)
SIMULATOR = pc.Simulator(
    lambda x, t: t[0] * x[:, 0] / (t[1] + x[:, 0]), bounds={"top": (1e-3, 50), "half": (1e-3, 50)}
)
norm, halfnorm = stats.norm.logpdf, stats.halfnorm.logpdf


def evaluate(model, outputs, values):
    """`outputs` at natural values of the free variables, which `values` must name exactly."""
    assert {rv.name for rv in model.free_RVs} == set(values)
    return values_at(model, outputs, values)


def density(model, values):
    """The model's own joint density, without Jacobians."""
    free = [
        rv if (to := model.rvs_to_transforms[rv]) is None else to.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    run = interpret(
        [model.rvs_to_values[rv] for rv in model.free_RVs], [model.logp(jacobian=False)]
    )
    return float(run(*evaluate(model, free, values))[0])


def declared(prior, *shape):
    with pm.Model() as model:
        dims = {f"axis{k}": range(n) for k, n in enumerate(shape)}
        Priors(model, {"a": prior}, None, scratch=True).declare("a", None, dims=dims)
    return model


def draws(variables):
    return pm.draw(variables, 1000, random_seed=1, mode="FAST_COMPILE")


def twice():
    u = pm.Uniform.dist(0, 2)
    return u * u


def centred():
    centre = pm.Normal.dist(1, 2)
    return centre + pm.Normal.dist(centre, 3)


CASES = {
    "exp": (lambda: pm.math.exp(pm.Uniform.dist(-3, 1)), [-1], np.exp(-1), -np.log(4)),
    "power": (lambda: 10 ** pm.Uniform.dist(-3, 1), [-2], 0.01, -np.log(4)),
    "shift": (lambda: 1 + pm.HalfNormal.dist(2), [0.5], 1.5, halfnorm(0.5, 0, 2)),
    "sum": (
        lambda: pm.HalfNormal.dist(2) + pm.Uniform.dist(0, 3),
        [0.5, 1],
        1.5,
        halfnorm(0.5, 0, 2) - np.log(3),
    ),
    "twice": (twice, [0.5], 0.25, -np.log(2)),
    "nested": (centred, [0.5, 2], 2.5, norm(0.5, 1, 2) + norm(2, 0.5, 3)),
    "vector": (lambda: pm.Normal.dist(shape=2).sum(), [[1, 2]], 3, norm([1, 2]).sum()),
    "simplex": (lambda: pm.Dirichlet.dist([1, 1, 1])[0], [[0.2, 0.3, 0.5]], 0.2, np.log(2)),
    "mixture": (
        lambda: 2 * pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Normal.dist(3)]),
        [1],
        2,
        np.logaddexp(norm(1), norm(1, 3)) - np.log(2),
    ),
    "nested mixture": (
        lambda: (
            2 * pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Normal.dist(pm.Normal.dist(3))])
        ),
        [2.5, 1],
        2,
        norm(2.5, 3) + np.logaddexp(norm(1), norm(1, 2.5)) - np.log(2),
    ),
    "nested truncation": (
        lambda: 2 * pm.Truncated.dist(pm.Laplace.dist(0, pm.HalfNormal.dist()), lower=0),
        [0.5, 1],
        2,
        halfnorm(0.5) + stats.expon.logpdf(1, 0, 0.5),
    ),
    "custom": (
        lambda: (
            2
            * pm.CustomDist.dist(
                pm.Normal.dist(), dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, size=size))
            )
        ),
        [0.5, 1],
        2,
        norm(0.5) + norm(0, 0.5),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_plain_formula(case):
    make, raws, value, expected = CASES[case]
    model = declared(make())
    values = dict(zip(["a_raw", "a_raw_1"], raws, strict=False))
    assert density(model, values) == pytest.approx(expected)
    assert evaluate(model, [model["a"]], values)[0] == pytest.approx(value)


@pytest.mark.parametrize("case", CASES)
def test_each_element_of_a_vector_is_an_independent_copy(case):
    prior = CASES[case][0]()
    model = declared(prior, 2)
    found = draws(model["a"])
    assert abs(stats.spearmanr(found).statistic) < 0.12
    assert stats.ks_2samp(found[:, 1], draws(prior)).pvalue > 1e-3
    model.logp()


def test_a_dist_may_be_the_parameter_of_a_dist():
    model = declared(pm.Uniform.dist(0, pm.Uniform.dist(1, 3)))
    assert density(model, {"a_raw": 2.5, "a": 1}) == pytest.approx(-np.log(2 * 2.5))
    custom = pm.CustomDist.dist(
        pm.Normal.dist(), dist=lambda mu, size: pt.exp(pm.Normal.dist(mu, size=size))
    )
    found = density(declared(custom), {"a_raw": 0.5, "a": 1})
    assert found == pytest.approx(norm(0.5) + norm(0, 0.5))


def test_components_are_not_variables():
    mixture = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Normal.dist(3)])
    for prior in (mixture, pm.Censored.dist(pm.Normal.dist(), 0, None)):
        assert [rv.name for rv in declared(prior, 2).free_RVs] == ["a"]
    nested = pm.Censored.dist(pm.Normal.dist(pm.Normal.dist(3)), 0, None)
    assert density(declared(nested), {"a_raw": 2, "a": 1}) == pytest.approx(2 * norm(1))


def test_shapes():
    row = pm.math.exp(pm.Normal.dist([0, 5, 10], 0.1))
    for prior in (row, row[None]):
        found = np.log(draws(declared(prior, 2, 3)["a"]))
        np.testing.assert_allclose(found.mean(axis=0), [[0, 5, 10]] * 2, atol=0.02)
        assert abs(np.corrcoef(found[:, :, 0].T)[0, 1]) < 0.12
    tied = draws(declared(pm.HalfNormal.dist() * np.array([1, 2]), 2)["a"])
    np.testing.assert_allclose(tied[:, 1], 2 * tied[:, 0])
    for prior in (row[:2, None], pm.math.exp(pm.Normal.dist(shape=4))):
        with pytest.raises(ValueError, match=r"'a' has shape.*must have shape \(2, 3\)"):
            declared(prior, 2, 3)


def test_one_expression_serves_several_names_and_every_analysis():
    prior = pm.math.exp(pm.Uniform.dist(-5, 2))
    names = "theta[top]_raw", "theta[half]_raw", "noise_sd_raw"
    model = pc.calibration_model(
        SIMULATOR, FIELD, priors=dict.fromkeys(["top", "half", "noise_sd"], prior)
    )
    values = dict(zip(names, np.log([2, 0.3, 0.05]), strict=True))
    pointwise = norm(Y, 2 * X / (0.3 + X), 0.05)
    assert density(model, values) == pytest.approx(pointwise.sum() - 3 * np.log(7))

    idata = posterior_at(model, **values)
    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], pointwise)
    found = pc.predict(idata, model=model, x=[0.3], progressbar=False)
    assert found["simulator"].item() == pytest.approx(1)
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    drawn = pm.sample_prior_predictive(500, model=model, **options)
    logs = np.log(np.c_[drawn["prior"]["theta"][0], drawn["prior"]["noise_sd"][0]])
    np.testing.assert_allclose(np.corrcoef(logs.T), np.eye(3), atol=0.15)
    assert drawn["prior_predictive"]["y"].shape == (1, 500, 8)


def test_the_chains_start_at_the_mode():
    priors = {"theta": 10 ** pm.Uniform.dist(-2, 1), "noise_sd": pm.math.exp(pm.Normal.dist(0, 3))}
    model = pc.calibration_model(SIMULATOR, FIELD, priors=priors)
    start = {rv.name: rv.owner.op.start for rv in model.free_RVs}
    np.testing.assert_allclose(10 ** start["theta_raw"], [2, 0.3], rtol=0.15)
    assert 0.02 < np.exp(start["noise_sd_raw"]) < 0.06


def test_an_expression_may_use_the_users_variables():
    with pm.Model() as model:
        centre = pm.Normal("centre", 0, 0.5)
        priors = {
            "theta": pm.math.exp(centre + 0.5 * pm.Normal.dist()),
            "noise_sd": pm.HalfNormal.dist(pm.math.exp(pm.Normal.dist(centre))),
        }
        pc.calibration_model(SIMULATOR, FIELD, priors=priors, name="c")
    values = {"centre": 0.1, "c::theta_raw": [1, -2], "c::noise_sd_raw": -1, "c::noise_sd": 0.2}
    top, half = np.exp([0.6, -0.9])
    expected = (
        norm(0.1, 0, 0.5) + norm([1, -2]).sum() + norm(-1, 0.1) + halfnorm(0.2, 0, np.exp(-1))
    )
    expected += norm(Y, top * X / (half + X), 0.2).sum()
    assert density(model, values) == pytest.approx(expected)


def test_an_expression_serves_each_of_several_sources():
    sources = {"a": (SIMULATOR, FIELD), "b": (SIMULATOR, FIELD)}
    priors = {"noise_sd": 0.01 + pm.HalfNormal.dist(0.1)}
    model = pc.multi_source_model(sources, discrepancy=None, priors=priors)
    assert {rv.name for rv in model.free_RVs} == {"theta", "a::noise_sd_raw", "b::noise_sd_raw"}


def test_an_expression_that_leaves_the_bounds_gets_the_warning():
    with pytest.warns(UserWarning, match="outside the design.*half"):
        pc.calibration_model(SIMULATOR, FIELD, priors={"half": 10 ** pm.Uniform.dist(-2, 3)})


def test_what_cannot_work_is_refused_by_name_and_adds_nothing():
    with pm.Model():
        stranger = pm.HalfNormal("stranger")

    def step(last, rng):
        rng, value = pt.random.normal(last, rng=rng, return_next_rng=True)
        return value, rng

    first = [pt.zeros(()), pytensor.shared(np.random.default_rng(0))]
    walk, _ = pytensor.scan(step, outputs_info=first, n_steps=2, return_updates=False)
    with pm.Model() as model:
        own = pm.HalfNormal("own")
        refused = {
            "discrete": own + pm.Poisson.dist(2),
            "'stranger', which is not a variable": 2 * stranger,
            "no density": 1 + pm.CustomDist.dist(random=lambda rng, size: rng.random(size)),
            "inside a loop": pt.exp(walk[-1]),
            "'derived'.*named variable": pm.Deterministic("derived", 1 + pm.HalfNormal.dist()),
        }
        for cause, prior in refused.items():
            with pytest.raises((TypeError, ValueError), match=f"'half'.*{cause}"):
                pc.calibration_model(SIMULATOR, FIELD, priors={"half": prior})
    assert set(model.named_vars) == {"own", "derived"}
