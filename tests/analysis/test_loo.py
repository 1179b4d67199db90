"""LOO on a linear model with fixed hyperparameters, where every refit has a closed form."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmcalib as pc
from tests.support import posterior_at

X = np.repeat(np.linspace(0.1, 1, 20), 2)
NOISE = 0.05**2 * np.eye(len(X))
DISCREPANCY = 0.5**2 * np.exp(-(((X[:, None] - X) / 0.4) ** 2))
# With theta ~ N(0, 1) integrated out.
MARGINAL = NOISE + DISCREPANCY + np.outer(X, X)
Y = np.linalg.cholesky(MARGINAL) @ np.random.default_rng(3).normal(size=len(X))
LINE = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"pente é/s": (-9, 9)}, symbolic=True)


def build(y, **options):
    priors = {"discrepancy_sd": 0.5, "discrepancy_lengthscale": 0.4, "theta": pm.Normal.dist()}
    field = pc.FieldData(x=X, y=y, noise_sd=0.05)
    return pc.calibration_model(
        LINE, field, discrepancy=pc.GaSP(kernel="gaussian"), priors=priors, **options
    )


def exact_posterior(model, draws=2000):
    solved = np.linalg.solve(MARGINAL, X)
    theta = np.random.default_rng(0).normal(solved @ Y, np.sqrt(1 - solved @ X), (1, draws, 1))
    posterior = posterior_at(model, draws, theta=[0.0])["posterior"].to_dataset()
    posterior["theta"] = posterior["theta"].copy(data=theta)
    return xr.DataTree.from_dict({"posterior": posterior})


def refits():
    """The distribution of each measurement, from a fit to the others."""
    means, sds = [], []
    for i in range(len(X)):
        rest = np.arange(len(X)) != i
        weights = np.linalg.solve(MARGINAL[np.ix_(rest, rest)], MARGINAL[rest, i])
        means.append(weights @ Y[rest])
        sds.append(np.sqrt(MARGINAL[i, i] - weights @ MARGINAL[rest, i]))
    return stats.norm(means, sds)


@pytest.fixture(scope="module")
def model():
    return build(Y)


def test_psis_loo_and_loo_pit_equal_refits(model):
    idata = exact_posterior(model)
    pit = pc.loo_pit(idata, model=model, progressbar=False)
    assert list(idata.children) == ["posterior"]
    np.testing.assert_allclose(pit["y"], refits().cdf(Y), atol=0.005)
    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    np.testing.assert_allclose(az.loo(idata, pointwise=True).elpd_i, refits().logpdf(Y), atol=0.02)


def test_named_calibrations_each_get_their_pit():
    with pm.Model() as both:
        build(Y, name="a")
        build(-Y, name="b")
    # Every draw is the same, so there is nothing to reweight.
    idata = posterior_at(both, 100, **{"a::theta": [0.3], "b::theta": [-0.3]})
    pit = pc.loo_pit(idata, model=both, progressbar=False)
    assert pit["a::y"].std() > 0.2
    np.testing.assert_allclose(pit["a::y"].values, 1 - pit["b::y"].values, atol=1e-9)


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
def test_arviz_loo_pit_equals_refits_with_our_draws(model):
    idata, options = exact_posterior(model), {"model": model, "progressbar": False}
    idata["observed_data"] = xr.Dataset({"y": ("measurement", Y)})
    assert "posterior_predictive" not in pc.compute_log_likelihood(idata, **options).children
    pc.compute_log_likelihood(idata, predictive=True, random_seed=0, **options)
    np.testing.assert_allclose(az.loo_pit(idata)["y"], refits().cdf(Y), atol=0.04)
    mean = idata.posterior["theta"].to_numpy()[0] * X
    joint = stats.multivariate_normal(cov=NOISE + DISCREPANCY).logpdf(Y - mean)
    np.testing.assert_allclose(idata.joint_log_likelihood["y"][0], joint, rtol=1e-5)
    with pytest.raises(ValueError, match="by='point'"):
        pc.compute_log_likelihood(idata, predictive=True, by="experiment", **options)


def test_loo_pit_refuses_a_point_estimate_and_warns_of_high_pareto_k(model):
    with pytest.raises(ValueError, match="at least 100 draws"):
        pc.loo_pit(posterior_at(model, theta=[0.0]), model=model)
    # Only the last measurement says anything of theta.
    field = pc.FieldData(x=[1e-3, 2e-3, 1.0], y=[0.1, -0.1, 0.0], noise_sd=0.1)
    lever = pc.calibration_model(LINE, field)
    idata = exact_posterior(lever, 1000)
    idata["posterior"]["theta"].values[:] = np.random.default_rng(0).normal(0, 0.1, (1, 1000, 1))
    with pytest.warns(UserWarning, match="Pareto k .* measurements 2 of 'y'"):
        pc.loo_pit(idata, model=lever, progressbar=False)


@pytest.fixture(scope="module")
def sampled():
    priors = {"discrepancy_sd": 0.5, "discrepancy_lengthscale": 0.4}
    with pc.calibration_model(
        pc.Simulator(
            lambda x, t: t[0] * x[:, 0] + t[1],
            bounds={"pente é/s": (-9, 9), "cost in $": (-3, 3)},
            symbolic=True,
        ),
        pc.FieldData(x=X, y=Y),
        discrepancy=pc.GaSP(kernel="gaussian"),
        priors=priors,
    ) as model:
        idata = pm.sample(500, tune=300, chains=2, random_seed=1, progressbar=False)
        pc.compute_log_likelihood(idata, progressbar=False)
    yield idata, model
    plt.close("all")


def titles(collection):
    figure = collection.viz["figure"].item()
    figure.draw_without_rendering()
    return " ".join(ax.get_title() + ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)


@pytest.mark.parametrize("plot", [az.plot_trace, az.plot_trace_dist, az.plot_pair, az.plot_dist])
def test_arviz_plots_the_posterior(sampled, plot):
    text = titles(plot(sampled[0], var_names=["theta", "noise_sd"], backend="matplotlib"))
    assert "theta" in text and "noise_sd" in text
    assert plot is az.plot_trace_dist or ("pente é/s" in text and "cost in $" in text)


def test_arviz_compares_and_plots_loo(sampled, model):
    idata, free = sampled
    exact = pc.compute_log_likelihood(exact_posterior(model), model=model, progressbar=False)
    table = az.compare({"estimated noise": idata, "true model": exact}, round_to="none")
    assert table.loc["true model", "elpd"] == pytest.approx(refits().logpdf(Y).sum(), abs=0.1)
    assert np.ptp(table["elpd"]) < 3
    assert "ELPD" in titles(az.plot_compare(table, backend="matplotlib"))
    assert "k" in titles(az.plot_khat(az.loo(idata, pointwise=True), backend="matplotlib"))
    pit = pc.loo_pit(idata, model=free, progressbar=False)
    assert "PIT" in titles(az.plot_ecdf_pit(pit, sample_dims="measurement", backend="matplotlib"))


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
def test_arviz_own_loo_pit_misses_the_dependence(sampled):
    """What the manual warns of. If this fails, the manual is out of date."""
    idata, model = sampled[0].copy(), sampled[1]
    ours = pc.loo_pit(idata, model=model, progressbar=False)["y"]
    pm.sample_posterior_predictive(
        idata, model, extend_inferencedata=True, random_seed=0, progressbar=False
    )
    theirs, expected = az.loo_pit(idata)["y"], refits().cdf(Y)
    # This model estimates the noise and an intercept, so even its true values differ a little.
    assert abs(theirs - expected).max() > 0.3 > 2 * abs(ours - expected).max()
